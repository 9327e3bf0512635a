"""``missing="drop"``: rows with a missing value are left out of a fit, and predicted as NaN."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._core.clusters import restore_order, sort_rows
from .arguments import Arguments, as_argument
from .columns import column_names
from .formulas.trees import evaluate
from .schema import Schema
from .vectors import is_missing, one_column, read_weights


def missing_cells(table: Array | pd.DataFrame, columns: Sequence[int]) -> dict[str, Array]:
    """Return, for each of these columns that lacks a value, the rows in which it does."""
    if isinstance(table, np.ndarray) and not (table.dtype.kind == "f" and np.isnan(table.min())):
        return {}
    names, frame = column_names(table), pd.DataFrame(table, copy=False)
    found = {names[at]: is_missing(frame.iloc[:, at]) for at in columns}
    return {name: rows for name, rows in found.items() if rows.any()}


def missing_rows(frame: pd.DataFrame) -> Array:
    return np.any([is_missing(column) for _, column in frame.items()], axis=0)


def complete_rows(given: Arguments, columns: Sequence[int], misses_visits: bool) -> Arguments:
    """Leave out the rows that lack a value in these columns of X, or in another argument."""
    frames = given.frames()
    lacking = {name: missing_rows(frame) for name, frame in frames.items()}
    if misses_visits:
        lacking.pop("y", None)
    cells = {
        f"{name} in X" if name in lacking else name: rows
        for name, rows in missing_cells(given.table, columns).items()
    }
    cells |= {name: rows for name, rows in lacking.items() if rows.any()}
    if not cells:
        return given
    counts = tuple((name, int(rows.sum())) for name, rows in cells.items())
    kept = np.flatnonzero(~np.any(list(cells.values()), axis=0))
    if not kept.size:
        raise ValueError(
            f"Every row has a missing value (NaN or blank), so none is left: {listed(counts)}. "
            "Leave the emptiest columns out, or impute."
        )
    return _only(given, kept, counts)


def _only(given: Arguments, kept: Array, counts: tuple[tuple[str, int], ...]) -> Arguments:
    frames = given.frames()
    taken = {name: frame.take(kept) for name, frame in frames.items()}
    left = given.rebuilt(given.table.take(kept, axis=0), taken, kept)
    assert left.origin is not None
    left = replace(left, origin=replace(left.origin, missing=left.origin.missing + counts))
    if given.time is not None or "groups" not in frames:
        return left
    if given.positions is not None:
        return replace(left, positions=given.positions[kept])
    # A row that is left out still took up its visit.
    codes = pd.MultiIndex.from_frame(
        frames["groups"].set_axis(range(frames["groups"].shape[1]), axis=1)
    ).factorize()[0]
    order, clusters = sort_rows(np.where(missing_rows(frames["groups"]), len(given), codes), None)
    return replace(left, positions=restore_order(clusters.time, order)[kept])


def without_absent_levels(
    given: Arguments, schema: Schema, variables: Array
) -> tuple[Arguments, dict[str, tuple[Any, ...]]]:
    """Leave out the levels whose rows all lack y or a weight. Also return them, by their column."""
    absent: dict[str, tuple[Any, ...]] = {}
    missed = np.asarray(pd.isna(one_column("y", given.y, len(given))))
    if (weights := read_weights(given.sample_weight, len(given))) is not None:
        missed = missed | (weights == 0)
    if not missed.any() or missed.all():
        return given, absent
    values, out, table = schema.values(variables), np.zeros_like(missed), pd.DataFrame(given.table)
    for piece in (it for effect, _ in schema.effects() for it in effect.pieces):
        if piece.kind == "factor" and len(piece.variables) == 1:
            codes, name = evaluate(piece.tree, values), piece.variables[0]
            if (rows := ~np.isin(codes, codes[~missed])).any():
                column = table.iloc[rows, schema.column_names.index(name)]
                out, absent[name] = out | rows, tuple(column.drop_duplicates().tolist())
    if not absent:
        return given, absent
    return _only(
        given, np.flatnonzero(~out), (("y or weight in a whole level", int(out.sum())),)
    ), absent


def listed(counts: Sequence[tuple[str, int]]) -> str:
    return ", ".join(f"{name} {count}" for name, count in sorted(counts, key=lambda it: -it[1]))


def patched(given: Arguments) -> tuple[Arguments, dict[str, Array]]:
    """Put another row's value into each hole of new rows' arguments. Also return the holes."""
    frames, lacking, patches = given.frames(), dict[str, Array](), dict[str, Any]()
    for name, frame in frames.items():
        lacking[name] = holes = missing_rows(frame)
        if holes.all() and name != "y":
            patches[name] = {"offset": 0.0, "sample_weight": 1.0}.get(name)
        elif holes.any():
            patches[name] = as_argument(filled_in(frame, holes), given.index)
    if "time" in patches and patches["time"] is None:
        patches["groups"] = None
    return replace(given, **patches), lacking


def any_of(*masks: Array | None) -> Array | None:
    """Return the rows that are in any of these masks, or None if there are none."""
    given = [mask for mask in masks if mask is not None and mask.any()]
    return np.any(given, axis=0) if given else None


def filled_in(table: Any, holes: Array) -> Any:
    """Return the table with its first whole row in place of those in a mask."""
    return table.take(np.where(holes, holes.argmin(), np.arange(len(holes))), axis=0)


def blanked(result: Any, rows: Array | None) -> Any:
    """Return an array or a table with NaN in the rows of a mask."""
    if rows is None or not rows.any():
        return result
    if isinstance(result, pd.DataFrame):
        result = result.copy()
        result.iloc[rows] = np.nan
        return result
    result = result.astype(float if result.dtype.kind in "fiu" else object)
    result[rows] = np.nan
    return result
