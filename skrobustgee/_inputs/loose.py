"""Any table as a few columns of numbers, for a fit that must never refuse one."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from sklearn.utils import indexable
lazy from sklearn.feature_selection import r_regression

from .._core import Array
from .columns import as_table, column_names, is_named

# A trimmed fit needs _ROWS_PER_COLUMN rows for each column, and is slow beyond _MOST_COLUMNS.
_ROWS_PER_COLUMN, _MOST_COLUMNS = 10, 100
# A level gets a dummy if it has this many rows. Fewer could not outvote a wrong one.
_LEAST_ROWS = 3


# How one column of numbers is made: its name, the index of its source in X, the level that it marks
# or the origin of its dates, and the number for a missing value. Pickles store these tuples.
type ColumnCoding = tuple[str, int, Any, float]


def learn_loose_columns(X: Any, y: Array) -> list[ColumnCoding]:
    """Choose the columns that follow y most closely.

    Labels become dummies, and a missing number becomes its column's median.
    """
    most, ranks = (
        min(max(len(y) // _ROWS_PER_COLUMN, 1), _MOST_COLUMNS),
        stats.rankdata(y, nan_policy="omit"),
    )
    ranks = np.nan_to_num(ranks, nan=np.count_nonzero(~np.isnan(y)) / 2)
    sources = None
    if sparse.issparse(X) and X.shape[1] > most:
        sources = _closest(sparse.csc_array(X, dtype=float), ranks, most).tolist()
    codings, columns = list[ColumnCoding](), []
    for index, (name, column) in _read_columns(X, sources)[0].items():
        for coded_name, key in _list_codes(name, column, most):
            values = _code_column(column, key)
            finite = np.isfinite(values)
            if len(values) == len(y) and np.allclose(values, y, 1e-6, 0, True):
                continue  # The response itself would explain every one of its errors.
            fill = float(np.median(values[finite])) if finite.any() else 0.0
            codings.append((coded_name, index, key, fill))
            columns.append(np.where(finite, values, fill))
    if len(codings) > most and len(columns[0]) == len(y):
        kept = _closest(stats.rankdata(np.transpose(columns), axis=0), ranks, most)
        return [codings[index] for index in kept]
    return codings


def code_loose_columns(X: Any, codings: list[ColumnCoding]) -> tuple[Array | pd.DataFrame, Array]:
    """Return the table of numbers, and the mask of the cells that were filled in."""
    sources, table = _read_columns(X, sorted({index for _, index, _, _ in codings}) or [0])
    columns = {name: _code_column(sources[index][1], key) for name, index, key, _ in codings}
    coded = pd.DataFrame(columns or {"constant": np.zeros(len(table))})
    holes = ~np.isfinite(coded)
    coded = coded.mask(holes).fillna({name: fill for name, _, _, fill in codings})
    return coded.set_axis(table.index) if is_named(table) else coded.to_numpy(), holes.to_numpy()


def _read_columns(
    X: Any, indices: list[int] | None
) -> tuple[dict[int, tuple[str, pd.Series]], Any]:
    """Return these columns by index, or all, with their names. Also return the table."""
    if sparse.issparse(X) and indices is not None:
        table = sparse.csc_array(X, dtype=float)[:, indices].toarray()
        columns = zip(indices, table.T, strict=True)
        return {index: (f"x{index}", pd.Series(values)) for index, values in columns}, table
    if len(shape := getattr(X, "shape", None) or np.asarray(X, object).shape) == 1:
        X = np.asarray(X, object).reshape(shape[0], 1)
    table = as_table(X)
    frame, names = pd.DataFrame(table).infer_objects(), column_names(table)
    chosen = range(len(names)) if indices is None else indices
    return {index: (names[index], frame.iloc[:, index]) for index in chosen}, table


def _list_codes(name: str, column: pd.Series, most: int) -> list[tuple[str, Any]]:
    """Return the name and the key of each column of numbers that this one gives."""
    if column.dtype.kind in "mM":
        return [(name, float(np.fmin.reduce(_code_column(column, 0.0))))]
    if column.dtype.kind in "fiub" or pd.api.types.infer_dtype(column) == "decimal":
        return [(name, None)]
    counts = (labels := column.astype(object).map(str)).value_counts()
    common = counts.index[(counts >= _LEAST_ROWS) & (counts < len(labels))][: most + 1]
    common = common[int(counts[common].sum() == len(labels)) :]
    return [(f"{name}[{level}]", level) for level in common]


def _code_column(column: pd.Series, key: Any) -> Array:
    if isinstance(key, str):
        return (column.astype(object).map(str) == key).to_numpy(float)
    if key is None:
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    return (column / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan) - key


def _closest(columns: Any, ranks: Array, count: int) -> Array:
    with np.errstate(all="ignore"):
        return np.sort(np.argsort(-np.abs(r_regression(columns, ranks)), kind="stable")[:count])


def some_rows(values: Any, kept: Array) -> Any:
    """Return the rows in a mask, in the same kind of container. Anything else stays as it is."""
    if hasattr(values, "__array__") and not hasattr(values, "shape"):
        values = np.asarray(values)
    shape = getattr(values, "shape", (len(values),) if isinstance(values, list | tuple) else ())
    if kept.all() or shape[:1] != kept.shape:
        return values
    rows = np.flatnonzero(kept)
    if isinstance(values, list | tuple):
        return [values[at] for at in rows]
    if hasattr(values, "take") and not isinstance(values, np.ndarray):
        return values.take(rows)
    return indexable(values)[0][rows]
