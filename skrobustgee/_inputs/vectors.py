"""Per-row arguments: their shape, their alignment with X, and numbers among them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import column_or_1d

from .._core import Array, Family
from .frames import foreign_column, foreign_frame, plain_column
from .notes import warn
from .text import is_blank, worst_number

# Larger values overflow when squares of products are summed.
LARGEST = 1e100
# What pandas infers for a column of numbers.
NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def first_rows(bad: Array) -> str:
    """Describe how many rows are marked, and where the first are."""
    rows = np.flatnonzero(bad)
    shown = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
    return f"{len(rows)} of {len(bad)} rows (at position {shown})"


def is_missing(column: pd.Series) -> Array:
    """Return which values are NaN, None or blank text."""
    if column.dtype.kind in "fiubmM":
        return column.isna().to_numpy()
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # Such values are refused later, by name.
        return column.isna().to_numpy()
    return np.array([*map(is_blank, values), True])[codes]


def refuse_missing(name: str, missing: Array) -> None:
    if missing.any():
        raise ValueError(
            f"{name} is missing (NaN or blank) in {first_rows(missing)}. Impute them, or give "
            "the estimator missing='drop' to leave those rows out."
        )


def check_finite(name: str, values: Array) -> None:
    if values.min() >= -LARGEST and values.max() <= LARGEST:
        return
    refuse_missing(name, np.isnan(values))
    if np.isinf(values).any():
        raise ValueError(f"{name} is infinite (inf) in {first_rows(np.isinf(values))}.")
    rows = first_rows(np.abs(values) > LARGEST)
    raise ValueError(f"{name} is too large, beyond {LARGEST:g}, in {rows}. Rescale it.")


def one_column(name: str, values: Any, n_rows: int, index: pd.Index | None = None) -> Any:
    """Return a Series or a 1-D array with a value for each row of X, which has this index."""
    if isinstance(values, str):
        raise ValueError(f"{name} must be the values, such as table[{values!r}], not their name.")
    if sparse.issparse(values):
        raise ValueError(f"{name} must be dense, not a sparse matrix.")
    for convert in (foreign_frame, foreign_column):
        if (converted := convert(values)) is not None:
            values, index = converted, None
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    elif isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        flat = values.to_flat_index() if isinstance(values, pd.MultiIndex) else values
        values, index = pd.Series(flat, dtype=flat.dtype), None
    if isinstance(values, pd.Series):
        _check_alignment(name, values.index, index)
        values = plain_column(values)
    else:
        if np.ma.is_masked(values):
            refuse_missing(name, np.ma.getmaskarray(values).ravel())
        array = np.asarray(values)
        if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
            array = np.asarray(values, dtype=object)  # Or a NaN in a list would become "nan".
        values = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
    if values.ndim != 1:
        raise ValueError(
            f"{name} must hold one value for each row of X, but has shape {values.shape}."
        )
    if len(values) != n_rows:
        raise ValueError(
            f"{name} has {len(values)} values but X has {n_rows} rows: inconsistent numbers of "
            f"samples. The first row without a partner is at position {min(len(values), n_rows)}."
        )
    return values


def _check_alignment(name: str, own: pd.Index, index: pd.Index | None) -> None:
    if index is None or len(own) != len(index) or own.equals(index):
        return
    if own.nlevels == index.nlevels and own.isin(index).all():
        warn(
            "index_order",
            "data",
            f"The index of {name} is ordered differently from X's. Rows are matched by position, "
            f"as everywhere in scikit-learn; to match by label, pass {name}.loc[X.index].",
        )


def as_floats(name: str, values: Any) -> Array:
    """Convert a Series or a 1-D array to finite floats, without a copy where it is one already."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        values, dtype = np.asarray(values, dtype=object), np.dtype(object)
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} is complex.")
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        raise ValueError(f"{name} holds dates or durations. Convert it to a number, such as days.")
    if dtype.kind not in "fiub":
        values = np.asarray(values, dtype=object)
        refuse_missing(name, pd.isna(values))
        if any(isinstance(value, str) for value in values):
            advice = (
                " Two outcomes, such as yes and no, need family='binomial'." if name == "y" else ""
            )
            raise number_as_text(name, values, advice)
        if pd.api.types.infer_dtype(values).startswith(("date", "time")):
            raise ValueError(f"{name} holds dates or times. Convert it to a number, such as days.")
        if all(isinstance(value, bytes | dict | list | np.ndarray) for value in values):
            raise ValueError(f"{name} holds {type(values[0]).__name__} values, not numbers.")
    if isinstance(values, pd.Series):
        floats = values.to_numpy(dtype=float, na_value=np.nan)
    else:
        floats = np.asarray(values, dtype=float)
    check_finite(name, floats)
    return floats


def number_as_text(name: str, values: Any, advice: str = "") -> ValueError:
    return ValueError(
        f"{name} must hold numbers but holds text, such as {str(worst_number(values))!r}. Convert "
        f"it with pandas.to_numeric, or give read_csv its decimal, thousands or na_values.{advice}"
    )


def read_numbers(name: str, values: Any, n_rows: int, index: pd.Index | None = None) -> Array:
    return as_floats(name, one_column(name, values, n_rows, index))


def read_offset(offset: Any, n_rows: int, index: pd.Index | None) -> Array | None:
    """Read an offset; a single number holds for every row."""
    if offset is None:
        return None
    if isinstance(offset, int | float | np.number):
        offset = np.full(n_rows, offset)
    return read_numbers("offset", offset, n_rows, index)


def read_weights(weights: Any, n_rows: int, index: pd.Index | None = None) -> Array | None:
    if weights is None:
        return None
    if isinstance(weights, int | float | np.number):
        weights = np.full(n_rows, weights)
    values = read_numbers("sample_weight", weights, n_rows, index)
    if values.min() < 0:
        raise ValueError(f"sample_weight is negative in {first_rows(values < 0)}.")
    if not values.any():
        raise ValueError("sample_weight must contain at least one non-zero weight; all are zero.")
    return values


def weights_or_ones(weights: Any, n_rows: int, index: pd.Index | None = None) -> Array:
    values = read_weights(weights, n_rows, index)
    return np.ones(n_rows) if values is None else values


def scored_weights(weights: Any, whole: Array, index: pd.Index | None = None) -> Array:
    """Return a score's weights, which are 0 outside the mask of the rows that lack nothing."""
    values = weights_or_ones(weights, len(whole), index) * whole
    if not values.any():
        raise ValueError("No row is left to score: each has a missing value, or no weight.")
    return values


def read_target(y: Any, n_rows: int, index: pd.Index | None) -> Any:
    """Return y as a Series or a 1-D array."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    values = one_column("y", y, n_rows, index)
    if len(getattr(y, "shape", ())) == 2:
        column_or_1d(np.zeros((1, 1)), warn=True)  # scikit-learn's warning for a column vector.
    return values


def check_range(name: str, y: Array, family: Family) -> None:
    outside = ~family.accepts(y)
    if outside.any():
        advice = "" if y[outside].any() else family.zero_advice
        raise ValueError(
            f"For family={family.name!r}, {name} must be {family.range_text}. It is not in "
            f"{first_rows(outside)}, the first being {y[outside][0]:g}.{advice}"
        )


def check_binary(y: Array) -> None:
    between = (y > 0) & (y < 1)
    if between.any():
        raise ValueError(
            f"A robust binomial fit needs y to be 0 or 1. It is not in {first_rows(between)}. For "
            "proportions, give a row to each trial, or use GEERegressor with sample_weight."
        )
