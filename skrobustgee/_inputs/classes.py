"""The labels of a classifier."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import type_of_target

from .._core import Array
from .levels import levels_of
from .notes import warn
from .text import is_blank, respellings
from .vectors import check_finite, one_column, refuse_missing

MAX_CLASSES = 50
_NUMBER_WORDS = (
    "zero",
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
)


def read_classes(y: Any, reference: Any) -> tuple[Array, Array, int]:
    """Return codes with the reference as 0, the sorted classes, and the reference's position.

    The reference is by default the first level, which need not be the first of the sorted classes.
    """
    refuse_missing("y", np.asarray(pd.isna(y)))
    labels = np.asarray(y)
    if labels.dtype == object:
        kind = pd.api.types.infer_dtype(labels)
        if kind in ("integer", "floating", "boolean"):
            labels = np.array(labels.tolist())
        elif kind != "string":
            raise ValueError("Unknown label type: y must hold only text, or only whole numbers.")
    if labels.dtype.kind == "f":
        check_finite("y", labels.astype(float))
    codes, classes = pd.factorize(labels, sort=True)
    classes = np.asarray(classes, dtype=labels.dtype)
    if classes.dtype.kind in "fc" and type_of_target(classes) == "continuous":
        raise ValueError(
            "Unknown label type: y is continuous, and a classifier needs classes. Recode a rating "
            "such as 1.5 as a whole number."
        )
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {classes.tolist()[0]!r}; at least 2 are needed.")
    if len(classes) > MAX_CLASSES:
        raise ValueError(f"y has {len(classes)} classes; the limit is {MAX_CLASSES}.")
    names = classes.tolist()
    refuse_missing("y", np.array([is_blank(name) for name in names])[codes])
    if found := respellings(names):
        warn(
            "similar_classes",
            "data",
            f"Some classes in y {found}. They are taken as different classes.",
        )
    if reference is not None and not (np.ndim(reference) == 0 and reference in names):
        raise ValueError(f"reference_class must be None or one of {names}. Got {reference!r}.")
    position = names.index(levels_of(y)[0] if reference is None else reference)
    return np.argsort(class_order(len(classes), position))[codes], classes, position


def count_equations(y: Any) -> int:
    """Return how many classes are set against the reference; 1 for a y that will be refused."""
    try:
        count = pd.Series(one_column("y", y, len(y))).nunique()
    except TypeError, ValueError:
        return 1
    return count - 1 if 1 < count <= MAX_CLASSES else 1


def class_order(n_classes: int, reference: int) -> Array:
    """Return the position in ``classes_`` of each class code."""
    return np.array([reference, *(at for at in range(n_classes) if at != reference)])


def read_ranks(y: Any) -> tuple[Array, Array, tuple[int, ...]]:
    """Return each row's rank, the sorted classes, and their positions from lowest to highest."""
    declared = isinstance(y.dtype, pd.CategoricalDtype) and y.dtype.ordered
    codes, classes, reference = read_classes(y, None)
    positions, names = class_order(len(classes), reference)[codes], classes.tolist()
    if declared:
        places = y.dtype.categories.get_indexer(classes)
    elif not isinstance(names[0], str):
        places = np.arange(len(names))
    elif all(name.lower() in _NUMBER_WORDS for name in names):
        places = np.array([_NUMBER_WORDS.index(name.lower()) for name in names])
    else:
        raise ValueError(
            f"y holds text, {names[:6]}, which has no order of its own. Pass numbers, or "
            "pandas.Categorical(y, categories=[...], ordered=True) with the lowest class first."
        )
    ranking = np.argsort(places)
    return np.argsort(ranking)[positions], classes, tuple(ranking.tolist())
