"""Intervals and scores for new rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._core import Array
from ..._inference.wald import critical_value, standard_errors
from ..._inputs.features import Features
from ..._inputs.notes import warn
from ..._methods.gmwm.moments import expand
from ..._methods.multiclass.likelihood import unlikely
from ..models.binary import FittedBinary
from ..models.classes import FittedClasses, class_shares, is_weighted
from ..models.regression import FittedRegression
from ..tables.reference import compute_prediction_dofs
from ..tables.sources import Estimates

LIMITS = ["mean", "ci_lower", "ci_upper"]


def mean_intervals(
    model: FittedRegression, X: Features, offset: Array | float, level: float
) -> pd.DataFrame:
    """Return the means with intervals that are built on the link's scale."""

    def layout(eta: Array, errors: Array, dof: Any, level: float) -> pd.DataFrame:
        limits = model.mean_interval(eta, errors * critical_value(level, dof))
        return pd.DataFrame(limits.T, X.index, LIMITS)

    model.warn_of_inference()
    cov, rows = model.covariance, model.basis.design(X.values).columns.T
    eta, errors = rows @ model.estimate.beta + offset, standard_errors(rows, cov.matrix)
    return Estimates(eta, errors, compute_prediction_dofs(model, rows), level, layout).table()


def probability_intervals(
    model: FittedClasses, X: Features, offset: Array | float, level: float
) -> pd.DataFrame:
    """Return each class's probability with an interval that is built on the logit scale."""
    model.warn_of_inference()
    cov, x = model.covariance, model.basis.design(X.values).columns
    logits, slopes = model.linked_at(model.equations() @ x + model.shifts(offset))
    errors, dofs = [], []
    for rows in (expand(it, x).T @ model.stacking for it in slopes):
        errors.append(standard_errors(rows, cov.matrix))
        dofs.append(compute_prediction_dofs(model, rows))

    def layout(logits: Array, errors: Array, dof: Any, level: float) -> pd.DataFrame:
        margin = errors * critical_value(level, dof)
        limits = special.expit([logits, logits - margin, logits + margin])
        return _by_class(limits.swapaxes(0, 1), model.outcome_levels("response")[0][1], X)

    dof = np.array(dofs) if cov.has_own_dofs else cov.dof
    return Estimates(logits, np.array(errors), dof, level, layout).table()


def binary_intervals(
    model: FittedBinary, X: Features, offset: Array | float, level: float
) -> pd.DataFrame:
    """Return the intervals for two classes, from the interval of the event's probability."""

    def layout(eta: Array, errors: Array, dof: Any, level: float) -> pd.DataFrame:
        event = model.mean_interval(eta, errors * critical_value(level, dof))[..., 0, :]
        limits = np.array([1 - event[[0, 2, 1]], event])[model.order]
        return _by_class(limits, model.classes.tolist(), X)

    model.warn_of_inference()
    cov, rows = model.covariance, model.basis.design(X.values).columns.T
    eta, errors = rows @ model.estimate.beta + offset, standard_errors(rows, cov.matrix)
    return Estimates(
        eta[None], errors[None], compute_prediction_dofs(model, rows), level, layout
    ).table()


def _by_class(limits: Array, labels: list[Any], X: Features) -> pd.DataFrame:
    """Tabulate an array of (classes, limits, rows)."""
    columns = pd.MultiIndex.from_tuples([(label, it) for label in labels for it in LIMITS])
    return pd.DataFrame(limits.reshape(len(columns), -1).T, X.index, columns)


def deviance_explained(model: FittedRegression, y: Array, mu: Array, weights: Array) -> float:
    """Return 1 less the ratio of these means' deviance to that of a constant."""
    family = model.family
    if not family.valid(mu).all():
        raise ValueError(f"Some predicted means are impossible for family={family.name!r}.")
    losses = weights * family.deviance(y, mu)
    if np.ptp(y[weights > 0]) == 0:
        return float(np.allclose(mu, y))
    constant = np.full(len(mu), np.average(y, weights=weights))
    return float(1 - losses.sum() / (weights @ family.deviance(y, constant)))


def accuracy(
    model: FittedClasses | FittedBinary, labels: Array, logs: Array, weights: Array
) -> float:
    """Return the share of labels that these log probabilities predict."""
    positions = pd.Index(model.classes.astype(object)).get_indexer(labels)
    if (positions < 0).all():
        raise ValueError(f"y holds none of the classes {model.classes.tolist()}.")
    errors = weights * (logs.argmax(axis=1) != positions)
    shares = class_shares(model)
    outlying = unlikely(np.exp(logs[np.arange(len(logs)), positions]), shares[positions])
    outlying &= positions >= 0
    if is_weighted(model) and outlying.sum() >= 5 and errors @ outlying > errors.sum() / 2:
        warn(
            "outlying_labels",
            "score",
            f"{outlying.sum()} outlying labels cause most of the misclassifications, so accuracy "
            "favours a fit that follows them. To choose between fits, use "
            "scoring=skrobustgee.metrics.capped_log_loss_scorer (or trimmed_log_loss_scorer).",
        )
    return float(1 - errors.sum() / weights.sum())
