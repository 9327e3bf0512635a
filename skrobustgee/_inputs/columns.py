"""The argument X: numbers are checked, and categories are coded."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_array

from .._core import Array
from .frames import foreign_frame, plain_frame
from .levels import as_factor, levels_of, places_among
from .notes import warn
from .schema import Schema, Term
from .text import (
    is_blank,
    is_placeholder,
    is_qualified,
    looks_like_date,
    looks_like_number,
    respellings,
)
from .vectors import (
    LARGEST,
    as_floats,
    check_finite,
    first_rows,
    is_missing,
    number_as_text,
    refuse_missing,
)

MAX_LEVELS = 200
MAX_COEFFICIENTS = 2000
MAX_SPARSE_CELLS = 100_000_000
# Up to this many distinct texts such as "10 mg" are labels. More are measurements.
_FEW_LABELS = 8
_IF_LABELS = " If these really are labels, make the column astype('category')."


def as_table(X: Any) -> Array | pd.DataFrame:
    """Return X as a 2-D array of numbers, or as a DataFrame if it may hold anything else."""
    if (frame := foreign_frame(X)) is not None:
        X = frame
    if isinstance(X, pd.DataFrame):
        if not X.size:
            raise ValueError(f"X needs at least one row and one column, but has shape {X.shape}.")
        if not X.columns.is_unique:
            repeated = X.columns[X.columns.duplicated()][0]
            raise ValueError(f"X has more than one column named {repeated!r}.")
        return plain_frame(X)
    if sparse.issparse(X):
        X = _densified(X)
    if np.ma.is_masked(X):
        X = X.astype(float).filled(np.nan)
    if not (type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in "fiub"):
        listed = isinstance(X, list | tuple)
        array = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
        X = np.array(X, dtype=object) if listed and array.dtype.kind == "U" else array
    return X if X.dtype.kind in "fiub" else pd.DataFrame(X).infer_objects()


def _densified(X: Any) -> Array:
    if (cells := math.prod(X.shape)) > MAX_SPARSE_CELLS:
        raise ValueError(
            f"X is sparse, and would hold {cells:,} numbers once dense; the limit is "
            f"{MAX_SPARSE_CELLS:,}. If there is memory for it, pass it dense, as with "
            "OneHotEncoder(sparse_output=False) or ColumnTransformer(sparse_threshold=0)."
        )
    return X.toarray()


def check_size(n_coefficients: int, bound: str = "") -> None:
    if n_coefficients > MAX_COEFFICIENTS:
        raise ValueError(
            f"X would give {bound}{n_coefficients} coefficients; the limit is {MAX_COEFFICIENTS}."
        )


def is_named(table: Array | pd.DataFrame) -> bool:
    return isinstance(table, pd.DataFrame) and not all(map(pd.api.types.is_integer, table.columns))


def column_names(table: Any) -> list[str]:
    """Return the columns' own names. Those that have only a number are x0, x1, and so on."""
    labels = table.columns if isinstance(table, pd.DataFrame) else range(table.shape[1])
    return [f"x{label}" if pd.api.types.is_integer(label) else str(label) for label in labels]


def spelt_among(name: object, names: Collection[str]) -> object:
    """Let a column that is labelled 3 answer to 3 as well as to x3."""
    numbered = str(name).isdigit() and name not in names and f"x{name}" in names
    return f"x{name}" if numbered else name


def select(table: Array | pd.DataFrame, names: list[str], wanted: Sequence[str]) -> pd.DataFrame:
    """Return a new frame of the wanted columns, each once, from a table with these names."""
    check_known(names, wanted)
    wanted = list(dict.fromkeys(wanted))
    frame = pd.DataFrame(table, copy=False).take([names.index(name) for name in wanted], axis=1)
    return frame.set_axis(wanted, axis=1)


def check_known(names: list[str], wanted: Sequence[str]) -> None:
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(
            f"formula names {unknown[0]!r}, which is not a column of X. The columns are {names}. "
            "Put a name that is not a plain word in backticks, as in `body weight`."
        )


def learn_schema(table: Array | pd.DataFrame, intercept: bool) -> Schema:
    """Decide which columns are factors, and find their levels."""
    check_size(table.shape[1] + intercept)
    if isinstance(table, np.ndarray):
        return Schema(tuple(map(Term, column_names(table))))
    terms, spanned = [], intercept
    for index, (name, dtype) in enumerate(zip(column_names(table), table.dtypes, strict=True)):
        if re.fullmatch(r"Unnamed: \d+|__index_level_\d+__", name):
            warn(
                "saved_index",
                "data",
                f"X has a column {name!r}, which is usually a saved row index. Drop it.",
            )
        levels = (
            None if dtype.kind in "fiubcmM" else _levels(_described(name), table.iloc[:, index])
        )
        if levels is None:
            terms.append(Term(name))
        else:
            # Without an intercept, the first factor has a dummy for every level.
            terms.append(Term(name, levels, int(spanned and len(levels) > 1)))
            spanned = True
    return Schema(tuple(terms))


def _described(name: str) -> str:
    return f"Column {name!r} of X"


def _levels(name: str, column: pd.Series) -> tuple[Any, ...] | None:
    """Return the levels that occur in a factor, or None for a column of numbers."""
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not declared and pd.api.types.infer_dtype(column) not in (
        "string",
        "mixed-integer",
        "mixed",
    ):
        return None
    if not declared and not any(isinstance(value, str) for value in column):
        return None
    codes, uniques = pd.factorize(column)
    refuse_missing(name, codes < 0)
    counts = np.bincount(codes)
    if not declared:
        _refuse_disguised(name, uniques[:1000].tolist(), counts[:1000])
    count = len(uniques)
    if count > MAX_LEVELS or count > max(len(column) / 2, 10) or count == len(column) > 3:
        raise ValueError(
            f"{name} has {count} levels in {len(column)} rows, so it looks like an id. Ids belong "
            f"in groups, not in X. A column may have at most {MAX_LEVELS} levels, with two rows "
            "for each on average."
        )
    levels = uniques.tolist()
    refuse_missing(name, np.array([is_blank(level) for level in levels])[codes])
    if found := respellings(levels):
        message = f"{name} has levels that {found}."
        if not declared:
            remedy = "" if "Unicode" in found else " Clean it with .str.strip().str.lower()."
            raise ValueError(f"{message}{remedy}{_IF_LABELS}")
        warn("similar_levels", "data", f"{message} They are taken as different levels.")
    if marks := [level for level in levels if is_placeholder(level)]:
        warn(
            "placeholder_level",
            "data",
            f"{name} has the level {marks[0]!r}, which may stand for a missing value.",
        )
    elif not declared and counts.min() == 1 < count:
        single = levels[counts.argmin()]
        warn(
            "single_row_level",
            "data",
            f"{name} has the level {single!r} in one row only. Is it a slip?{_IF_LABELS}",
        )
    return tuple(levels_of(uniques))


def _refuse_disguised(name: str, values: list[Any], counts: Array) -> None:
    """Refuse text in which half the rows, or half the distinct values, are dates or numbers."""

    def mostly(marks: list[bool]) -> bool:
        return 2 * sum(marks) > len(marks) or 2 * counts[marks].sum() >= counts.sum()

    if mostly(dates := [looks_like_date(value) for value in values]):
        raise ValueError(
            f"{name} holds dates as text, such as {values[dates.index(True)]!r}. Convert it with "
            f"pandas.to_datetime and then to a number, such as days since the start.{_IF_LABELS}"
        )
    few = len(values) <= _FEW_LABELS and counts.mean() >= 2
    if mostly([looks_like_number(value) and not (few and is_qualified(value)) for value in values]):
        raise number_as_text(name, values, _IF_LABELS)


def encode(table: Array | pd.DataFrame, schema: Schema) -> Array:
    """Return the coded variables as finite floats. It may share memory with the table."""
    numeric = bool(schema.terms) and all(term.levels is None for term in schema.terms)
    if numeric and isinstance(table, pd.DataFrame):
        numeric = all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in table.dtypes)
    if numeric:
        coded = np.asarray(table, dtype=float)
        if not np.vdot(cells := coded.ravel("K"), cells) <= LARGEST**2:
            for term, column in zip(schema.terms, coded.T, strict=True):
                check_finite(_described(term.name), column)
        return coded
    coded = np.empty((len(table), len(schema.variable_names)), order="F")
    for (term, span), (_, column) in zip(schema.spans(), pd.DataFrame(table).items(), strict=True):
        values = values_of(column, term)
        if term.levels is None:
            coded[:, span.start] = values
        else:
            coded[:, span] = values[:, None] == np.arange(term.omitted, len(term.levels))
    return coded


def unseen_levels(table: Array | pd.DataFrame, schema: Schema) -> Array | None:
    """Return for each row a column whose level the fit never saw, or ""; None if no row has one."""
    found = np.full(len(table), "", dtype=object)
    for at, term in enumerate(schema.terms):
        if term.levels is not None:
            column = pd.DataFrame(table).iloc[:, at]
            found[as_factor(column, term.levels).isna() & ~is_missing(column)] = term.name
    return found if (found != "").any() else None


def values_of(column: pd.Series, term: Term) -> Array:
    """Return a variable's numbers, or the codes of its levels."""
    name = _described(term.name)
    return (
        as_floats(name, column) if term.levels is None else _level_codes(name, column, term.levels)
    )


def _level_codes(name: str, column: pd.Series, levels: tuple[Any, ...]) -> Array:
    codes, uniques = pd.factorize(column)
    refuse_missing(name, codes < 0)
    values = uniques.tolist()
    translated = places_among(levels, values)
    if (translated < 0).any():
        unseen = int(translated.argmin())
        raise ValueError(
            f"{name} has the level {values[unseen]!r}, which was not seen in fit, in "
            f"{first_rows(codes == unseen)}. Its levels are {list(levels)}."
        )
    return translated[codes]
