"""The arguments of a classifier's ``fit``, read together."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.class_weight import compute_class_weight

from .._core import Array, product
from .arguments import Arguments
from .classes import class_order, read_classes, read_ranks
from .columns import check_size
from .dataset import name_of
from .dropout import filled, read_regression, with_staying
from .features import Features
from .groups import id_columns
from .responses import is_ordered
from .study import Marginal, Study, read_design
from .types import ClassWeight
from .vectors import read_offset, read_target


def read_labelled(
    X: Features, given: Arguments, reference_class: object, intercept: bool, dropout: str | None
) -> Study:
    """Read the data of a nominal classifier."""
    target, seen = _target(X, given, dropout)
    codes, classes, reference = read_classes(target, reference_class)
    check_size((len(classes) - 1) * (X.values.shape[1] + intercept))
    ordered, order = is_ordered(target), class_order(len(classes), reference)
    study = read_design(X, given, codes, classes=classes, reference=reference, ordered=ordered)
    data = replace(study.data, offset=read_class_offsets(given.offset, X, order))
    if ordered or len(classes) == 2:
        places = target.dtype.categories.get_indexer(classes) if ordered else np.arange(2)
        data = replace(data, ranks=np.argsort(np.argsort(places))[order])
    previous = pd.Categorical.from_codes(codes, classes[order])
    return _with_missed(replace(study, data=data), given, seen, previous, dropout)


def read_class_offsets(offset: Any, X: Features, order: Array) -> Array | None:
    """Return what is added to each log odds against the class ``order[0]``, as columns."""
    if offset is None:
        return None
    columns = id_columns(offset, len(X)) if np.ndim(offset) == 2 else [offset]
    values = np.array([read_offset(column, len(X), X.index) for column in columns])
    if len(values) == 1 and (len(order) == 2 or not values.any()):
        values = np.arange(len(order))[:, None] * values
    if len(values) != len(order):
        raise ValueError(
            f"offset needs a column for each of the {len(order)} classes, in their sorted order: "
            "one value that is added to all of them changes no probability."
        )
    return (values[order[1:]] - values[order[0]]).T


def read_two_classes(X: Features, given: Arguments, marginal: Marginal) -> Study:
    """Read the data of a binomial regression whose outcomes are any two labels."""
    target, seen = _target(X, given, marginal.dropout)
    codes, classes, reference = read_classes(target, None)
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported. y has {len(classes)} classes: use "
            "OrdinalGEEClassifier if they have an order, and otherwise GMWMMultinomialClassifier."
        )
    events = pd.Series(np.where(seen, codes, np.nan), X.index, name=name_of(given.y, "") or None)
    study = read_regression(X, replace(given, y=events), marginal)
    outcomes = tuple(classes[class_order(2, reference)].tolist())
    labels = replace(study.labels, classes=classes, reference=reference, outcomes=outcomes)
    return replace(study, labels=labels)


def read_ranked(X: Features, given: Arguments, dropout: str | None) -> Study:
    """Read the data of an ordinal classifier."""
    target, seen = _target(X, given, dropout)
    ranks, classes, ranking = read_ranks(target)
    study = read_design(X, given, ranks, classes=classes, ranking=ranking)
    data = replace(study.data, offset=read_offset(given.offset, len(X), X.index))
    return _with_missed(replace(study, data=data), given, seen, ranks, dropout)


def apply_class_weight(study: Study, class_weight: ClassWeight) -> Study:
    """Multiply each row's weight by that of its class."""
    if class_weight is None:
        return study
    data, labels = study.data, study.labels
    assert labels.classes is not None
    order = labels.ranking or class_order(len(labels.classes), labels.reference)
    class_indices = np.asarray(order)[data.y.astype(np.intp)]
    if isinstance(class_weight, str):
        indices = np.arange(len(labels.classes))
        by_class = compute_class_weight(
            class_weight, classes=indices, y=class_indices, sample_weight=data.weights
        )
    else:
        by_class = compute_class_weight(
            dict(class_weight), classes=labels.classes, y=labels.classes
        )
    if not np.isfinite(by_class).all():
        raise ValueError("sample_weight is 0 in every row of a class. Leave those rows out.")
    return replace(
        study, data=replace(data, weights=product(by_class[class_indices], data.weights))
    )


def _target(X: Features, given: Arguments, dropout: str | None) -> tuple[Any, Array]:
    """Return the labels, with any one in place of a missed visit's, and the rows that were seen."""
    if dropout is None:
        return read_target(given.y, len(X), X.index), np.ones(len(X), dtype=bool)
    return filled(given.y, len(X), X.index)


def _with_missed(
    study: Study, given: Arguments, seen: Array, responses: Any, dropout: str | None
) -> Study:
    if dropout is None:
        return study
    study = with_staying(study, given.table, seen, responses, dropout)
    return replace(study, data=replace(study.data, missed=~seen))
