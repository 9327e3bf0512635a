"""The levels of a column and their order: one rule for X, y, formulas and displays."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array


def levels_of(column: Any) -> list[Any]:
    """Return an array's values. The first is the reference, and of two the second is the event.

    A pandas Categorical keeps the order of its categories, as a factor does in R. Text is in
    alphabetical order whatever its case, and anything else ascends.
    """
    distinct = pd.Series(column, copy=False).unique()
    distinct = distinct[~pd.isna(distinct)]
    if isinstance(distinct, pd.Categorical):
        names = distinct.categories.tolist()
        return [_plain(names[code]) for code in np.sort(distinct.codes)]
    values = list(dict.fromkeys(map(_plain, pd.Index(distinct, tupleize_cols=False).tolist())))
    if any(isinstance(value, str) for value in values):
        return sorted(values, key=lambda value: (str(value).strip().casefold(), str(value)))
    return sorted(values)


def places_among(levels: Sequence[Any], values: Sequence[Any]) -> Array:
    """Return each value's position among the levels, or -1."""
    known = {_plain(level): place for place, level in enumerate(levels)}
    return np.array([known.get(_plain(value), -1) for value in values], dtype=np.intp)


def as_factor(column: Any, levels: Sequence[Any] | None = None) -> pd.Categorical:
    """Return the column with these levels, or with its own. Any other value becomes missing."""
    codes, uniques = pd.Series(column, copy=False).factorize()
    levels = levels_of(uniques) if levels is None else levels
    places = np.append(places_among(levels, uniques.tolist()), -1)
    return pd.Categorical.from_codes(places[codes], pd.Index(levels, tupleize_cols=False))


def _plain(value: Any) -> Any:
    return float(value) if isinstance(value, Decimal) else value
