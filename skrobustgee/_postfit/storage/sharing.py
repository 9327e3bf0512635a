"""A fitted model that holds nothing of any one row, so that it can be passed on."""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from ..._core import Array
from ..._core.design import Basis
from ..._outliers.outlier_model import OutlierModel
from ..diagnostics.importance import feature_importances
from ..forecasts.classes import ClassSubjects
from ..forecasts.known import FOR_NEW_ROWS
from ..forecasts.scoring import estimate_scoring_rule
from ..forecasts.subjects import Subjects
from ..means.estimable import aliases
from ..means.grid import reference_grid, tied_variables
from ..means.nesting import nested_cells
from ..models.model import FittedModel, InferenceState
from ..tables.anova import joint_hypotheses
from ..tables.reference import compute_wide_coefficient_dofs, condense_cr2, sum_wide_cr2
from ..tables.summary import overview
from .digest import digest_of

_REMEMBERED = (
    aliases,
    compute_wide_coefficient_dofs,
    sum_wide_cr2,
    condense_cr2,
    feature_importances,
    joint_hypotheses,
    nested_cells,
    overview,
    reference_grid,
    tied_variables,
)
# The arrays of a method's result that describe the model. Any other is taken to describe rows.
_KEPT_ARRAYS = (
    "alpha",
    "association",
    "beta",
    "by_visit",
    "cutoffs",
    "dispersion",
    "parameters",
    "penalty",
    "raw_beta",
    "table",
)
# The attributes of a fitted estimator that have a value for each row.
ROW_ATTRIBUTES = (
    "dispersion_",
    "distances_",
    "leverage_weights_",
    "leverages_",
    "missing_rows_",
    "outlier_probability_",
    "outliers_",
    "raw_support_",
    "weights_",
)


def without_rows[ModelT: FittedModel](model: ModelT) -> ModelT:
    """Return the model with a digest in place of its rows."""
    if model.digest is not None:
        return replace(model, added=())
    subjects = (ClassSubjects if model.labels.classes is not None else Subjects).of(model)
    estimate, labels = _emptied(model.estimate), model.labels
    if isinstance(subjects, Subjects) and subjects.outlier_model is not None:
        detection = replace(estimate.detection, outlier_model=_anonymized(subjects.outlier_model))
        estimate = replace(estimate, detection=detection)
    covariance = replace(model.covariance, effective=model.effective_clusters())
    rowless: dict[str, Any] = dict.fromkeys(["index", "ids", "time", "origin"], None)
    digest = digest_of(model, [*_REMEMBERED, *model.to_remember()])
    digest[FOR_NEW_ROWS] = subjects.digest()
    if isinstance(subjects, Subjects):
        if (rule := estimate_scoring_rule(subjects.model)) is not None:
            rule = replace(rule, outlier_model=_anonymized(rule.outlier_model))
        digest[estimate_scoring_rule.__name__] = "value", rule
    return replace(
        model,
        rows=None,
        added=(),
        cache={},
        digest=digest,
        labels=replace(
            labels, index_names=(None,), axis=labels.axis and labels.axis.bare(), **rowless
        ),
        basis=_recentred(model.basis, model.data.X.mean(axis=0)),
        estimate=estimate,
        inference=InferenceState(covariance, model.inference.has_warned),
    )


def _anonymized(outlier_model: OutlierModel) -> OutlierModel:
    """Two of its parts hold some row's value: the limits of the spread's terms, and y's extremes.

    The first are moved outwards by a trifle. The second are kept only if they are repeated codes.
    """
    shapes, extremes = (
        outlier_model.spread.shapes.reshape(-1, 4).copy(),
        outlier_model.mixture.extremes,
    )
    step = 1e-3 * shapes[:, 3]
    shapes[:, 0], shapes[:, 1] = (
        np.floor(shapes[:, 0] / step) * step,
        np.ceil(shapes[:, 1] / step) * step,
    )
    rows = replace(outlier_model.mixture, extremes=extremes * (extremes[1] > 0))
    return replace(outlier_model, spread=replace(outlier_model.spread, shapes=shapes), mixture=rows)


def _emptied(result: Any) -> Any:
    changes = {}
    for field in fields(result):
        value = getattr(result, field.name)
        if is_dataclass(value):
            changes[field.name] = _emptied(value)
        elif isinstance(value, np.ndarray) and field.name not in _KEPT_ARRAYS:
            changes[field.name] = np.empty(0, value.dtype)
    return replace(result, **changes)


def _recentred(basis: Basis, centre: Array) -> Basis:
    """Return the same coordinates, written around another centre. A median is some row's value."""
    if not basis.intercept:
        return basis
    matrix = basis.matrix.copy()
    matrix[0] += (centre - basis.centre) @ matrix[1:]
    return replace(basis, centre=centre, matrix=matrix)
