"""The argument ``groups``: one column of ids, or several that name a cluster together."""

from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._core.clusters import run_bounds
from .frames import foreign_frame
from .notes import warn
from .text import is_blank, respellings
from .vectors import check_finite, one_column, refuse_missing


def read_groups(groups: Any, n_rows: int, index: pd.Index | None) -> tuple[Array, Array | None]:
    """Read the groups of a fit. Without them, every row has its own code."""
    if groups is None:
        return np.arange(n_rows), None
    codes, ids = read_ids(groups, n_rows, index)
    if len(ids) == n_rows and isinstance(ids[0], tuple):
        warn(
            "unique_composite_ids",
            "groups",
            "No two rows agree in all the columns of groups. Leave out time, or a row id.",
        )
    return codes, ids


def read_ids(
    groups: Any, n_rows: int, index: pd.Index | None, order: list[int] | None = None
) -> tuple[Array, Array]:
    """Return each row's code, and the sorted ids. Those of several columns are tuples."""
    if (frame := foreign_frame(groups)) is not None:
        groups, index = frame, None
    parts = [_read_column(column, n_rows, index) for column in id_columns(groups, n_rows)]
    if len(parts) == 1:
        return parts[0]
    parts = parts if order is None else [parts[at] for at in order]
    joint = np.zeros(n_rows, dtype=np.int64)
    for codes, ids in parts:
        _, first, joint = np.unique(
            joint * len(ids) + codes, return_index=True, return_inverse=True
        )
    columns = [pd.Index(ids)[codes[first]] for codes, ids in parts]
    return joint, np.fromiter(zip(*columns, strict=True), dtype=object)


def id_names(groups: Any) -> tuple[str, ...]:
    """Return the names of several columns of ids, if each has its own."""
    table = groups if (frame := foreign_frame(groups)) is None else frame
    names = getattr(table, "columns", getattr(table, "names", ()))
    if isinstance(groups, list | tuple) and groups and isinstance(groups[0], pd.Series):
        names = [getattr(column, "name", None) for column in groups]
    named = len({name for name in names if isinstance(name, str) and name}) == len(names) > 1
    return tuple(names) if named else ()


def id_columns(groups: Any, n_rows: int) -> list[Any]:
    """Split an argument into its columns, of which there may be one."""
    if isinstance(groups, pd.MultiIndex):
        return [groups.get_level_values(level) for level in range(groups.nlevels)]
    if isinstance(groups, pd.DataFrame) and groups.shape[1]:
        return [groups.iloc[:, at] for at in range(groups.shape[1])]
    if isinstance(groups, list | tuple) and groups and np.ndim(groups[0]) == 1:
        if len(groups) != n_rows:
            return list(groups)
        groups = np.array(groups, dtype=object)
    if isinstance(groups, np.ndarray) and groups.ndim == 2 and len(groups) == n_rows:
        return list(groups.T) or [groups]
    return [groups]


def _read_column(column: Any, n_rows: int, index: pd.Index | None) -> tuple[Array, Array]:
    values = one_column("groups", column, n_rows, index)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        values = np.asarray(values)
        if values.dtype.kind == "f":
            check_finite("groups", values.astype(float, copy=False))
        if np.all(values[1:] >= values[:-1]):
            bounds = run_bounds(values)
            ids = values[bounds[:-1]]
            _check_exact(ids)
            return np.arange(len(ids)).repeat(bounds[1:] - bounds[:-1]), ids
    try:
        codes, ids = pd.factorize(values, sort=True)
    except TypeError as error:
        raise ValueError(f"groups must hold ids that can be compared: {error}.") from None
    ids = np.asarray(ids)
    refuse_missing("groups", codes < 0)
    _check_exact(ids)
    if ids.dtype.kind in "OU":
        labels = ids.tolist()
        refuse_missing("groups", np.array([is_blank(label) for label in labels])[codes])
        if found := respellings(labels):
            warn(
                "similar_ids",
                "data",
                f"Some ids in groups {found}. They are taken as different clusters.",
            )
    return codes, ids


def _check_exact(ids: Array) -> None:
    """Warn of floats so large that neighbouring whole numbers round to the same one."""
    if ids.dtype == object and pd.api.types.infer_dtype(ids) == "floating":
        ids = ids.astype(float)
    if ids.dtype.kind == "f" and np.abs(ids).max() >= 2.0 ** (np.finfo(ids.dtype).nmant + 1):
        warn(
            "inexact_ids",
            "data",
            f"groups holds floats as large as {np.abs(ids).max():.3g}, which {ids.dtype} cannot "
            "hold exactly, so different ids may have merged. Read the ids as text or integers.",
        )


def read_subgroups(subgroups: Any, n_rows: int, index: pd.Index | None) -> Array | None:
    """Return each row's code. The same label in two clusters need not mean the same."""
    if subgroups is None:
        return None
    labels = pd.Series(one_column("subgroups", subgroups, n_rows, index))
    codes, names = pd.factorize(labels)
    refuse_missing("subgroups", np.append([is_blank(name) for name in names], True)[codes] > 0)
    if found := respellings(names.tolist()):
        warn("similar_subgroups", "data", f"Some subgroups {found}. They are taken as different.")
    return codes
