"""Times that a cluster repeats: rows that were entered twice, or subjects that share an id."""

import numpy as np
import pandas as pd

from .._core import Array, Clusters, Note
from .dataset import Layout

# Times are repeated too often for chance in this share of the clusters, or of the rows.
_MANY_CLUSTERS, _MANY_ROWS = 0.2, 0.05
# Rows are copies if this share of the repeats agree in X and y, which chance does this seldom.
_MOSTLY, _BY_CHANCE = 0.9, 0.01


def _repeats(clusters: Clusters) -> tuple[int, Array]:
    """Return how many rows repeat a time of their cluster, and which clusters hold them."""
    rows = np.flatnonzero(clusters.repeated_times())
    return len(rows), np.unique(np.searchsorted(clusters.bounds, rows, "right") - 1)


def _copies(layout: Layout) -> str:
    """Say that the repeated times are copies of rows, if they are."""
    data, clusters = layout.data, layout.clusters
    if not (repeated := clusters.repeated_times()).any():
        return ""
    rows = layout.sorted(np.arange(len(data.y)))
    rows = np.union1d(rows[1:][repeated], rows[:-1][repeated])
    rows = rows[data.seen[rows] if data.weights is None else data.weights[rows] > 0]
    table = pd.DataFrame(np.column_stack([data.groups[rows], data.y[rows], data.X[rows]]))
    table["time"] = np.asarray(data.clock)[rows]
    copies = table.duplicated().to_numpy()
    others = clusters.repeated_times(np.inf) & ~repeated
    chance = (np.sum(np.diff(layout.sorted(data.y))[others] == 0) + 1) / (others.sum() + 1)
    count, repeats = copies.sum(), table.duplicated([0, "time"]).sum()
    if count < _MOSTLY * repeats or chance**count > _BY_CHANCE:
        return ""
    return (
        f"{count} row(s) are copies of others, with the same group, time, X and y; the first is "
        f"at position {rows[copies][0]}. They pass for measurements without noise, which makes "
        "intervals too narrow. Remove the duplicates, as with table.drop_duplicates()."
    )


def repeat_notes(layout: Layout, clusters: Clusters) -> list[Note]:
    """Return a note on copies, or if so many clusters repeat a time that they seem to share ids."""
    if layout.data.time is None:
        return []
    if copies := _copies(layout):
        return [Note("duplicate_rows", "data", copies)]
    n_rows, owners = _repeats(clusters)
    many = len(owners) >= _MANY_CLUSTERS * len(clusters) or n_rows >= _MANY_ROWS * clusters.n_rows
    if len(owners) < 2 or not many:
        return []
    message = (
        f"time is repeated within {len(owners)} of the {len(clusters)} groups. If ids restart in "
        "each centre, different subjects are being taken as one: pass both columns, as "
        "groups=table[['centre', 'id']]. If a cluster does have several rows at a time, omit time."
    )
    return [Note("repeated_times", "data", message)]


def check_distinct_times(
    clusters: Clusters, ids: Array, user: str, layout: Layout | None = None
) -> None:
    n_rows, owners = _repeats(clusters)
    if n_rows and layout is not None and (copies := _copies(layout)):
        raise ValueError(f"time is repeated within {len(owners)} of the groups. {copies}")
    if n_rows:
        shown = ", ".join(map(repr, ids[clusters.ids[owners[:5]]].tolist()))
        raise ValueError(
            f"time is repeated within {len(owners)} of the groups, first in group {shown}. "
            f"{user} needs one row per time; a plain 'exchangeable' fit does not. "
            "Check also that no two subjects share an id: groups may be several columns."
        )
