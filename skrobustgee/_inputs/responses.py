"""The response of a regression: numbers, or the two words of a binary outcome."""

from typing import Any

import numpy as np
import pandas as pd

from .._core import Array, Family
from .levels import levels_of
from .text import is_blank, is_placeholder, looks_like_number, respellings
from .vectors import as_floats, check_range, first_rows, refuse_missing


def is_ordered(values: Any) -> bool:
    """Say whether a column holds more than two ordered categories."""
    dtype = values.dtype
    return isinstance(dtype, pd.CategoricalDtype) and dtype.ordered and len(dtype.categories) > 2


def _holds_words(values: Any) -> bool:
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    return pd.api.types.infer_dtype(values.dtype.categories if declared else values) == "string"


def learn_outcomes(values: Any, family: Family) -> tuple[Any, ...] | None:
    """Return the words that stand for 0 and 1, or None if y is to be read as numbers.

    As in R, the event is the second category, or the second in the alphabet.
    """
    if not _holds_words(values):
        return None
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    codes, uniques = pd.factorize(values)
    words = levels_of(uniques)
    refuse_missing("y", np.array([*map(is_blank, uniques), True])[codes])
    if declared and len(words) == 1:
        words = values.dtype.categories.tolist()
    if is_ordered(values) and len(words) > 2:
        raise ValueError(
            "y holds ordered categories, such as a rating. Give a regressor their scores, "
            "y.cat.codes, or with family='binomial' one cut, such as y >= 'level'. "
            "OrdinalGEEClassifier takes them as they are."
        )
    if not family.binary or (not declared and any(map(looks_like_number, words))):
        return None
    fault = respellings(words) or ("" if len(words) == 2 else f"number {len(words)}: {words[:6]}")
    if any(map(is_placeholder, words)):
        fault = f"include a mark for a missing value: {words[:6]}"
    if fault:
        raise ValueError(
            f"For family={family.name!r}, y as text needs two outcomes, but its values {fault}. "
            "Pass y == 'event', or use a classifier."
        )
    return tuple(words)


def read_response(values: Any, family: Family, outcomes: tuple[Any, ...] | None) -> Array:
    """Return y as numbers in the family's range."""
    response = as_floats("y", coded_outcomes(values, outcomes))
    check_range("y", response, family)
    return response


def coded_outcomes(values: Any, outcomes: tuple[Any, ...] | None) -> Any:
    """Turn the words of a binary response into 0 and 1, and leave numbers as they are."""
    return coded_labels(values, outcomes) if outcomes and _holds_words(values) else values


def coded_labels(values: Any, outcomes: Any) -> Array:
    words = np.asarray(values, dtype=object)
    refuse_missing("y", pd.isna(words))
    codes = pd.Index(outcomes, dtype=object).get_indexer(words)
    if (codes < 0).any():
        raise ValueError(
            f"y must be one of {list(outcomes)}, as in fit. It is not in {first_rows(codes < 0)}."
        )
    return codes
