"""A robust fit beside the classical fit to the same rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array, Note
from ..._inputs.dataset import Layout
from ..models.classes import class_shares
from ..models.model import FittedModel

# Weights that take less than this share from the kept rows are not worth a second fit.
_LEAST_TAKEN = 1e-3
# A fit is clearly worse if it loses this share of what the classical fit gains over the class
# shares, and a unit of log likelihood for each coefficient, which chance alone can cost. A
# smaller share is lost on labels that are really wrong.
_CLEARLY = 0.5


def compare_classical(model: FittedModel) -> pd.DataFrame:
    """Fit the classical model to all the rows, and set its coefficients beside these.

    Returns
    -------
    DataFrame
        By term: ``classical``, ``robust``, their ``difference`` (robust minus classical), and the
        ``std_error`` of the difference. That is a sandwich of the differences between each
        cluster's influences on the two fits, with the robustness weights held fixed. It is NaN for
        a penalized fit.
    """
    if not model.method.resists:
        raise ValueError("This is the classical fit. compare_classical needs a robust one.")
    method, prefix = model.method.classical(), "In the classical fit: "
    other = model.refitted(prefix=prefix, method=method, cov_type="robust")
    to_user, index = model.coefficients()
    classical, robust = (to_user @ each.estimate.beta for each in (other, model))
    errors = np.full(len(index), np.nan)
    if not model.penalized and other.covariance.n_clusters > 1:
        changes = to_user @ (_influences(model) - _influences(other))
        errors = np.where(to_user.any(axis=1), np.linalg.norm(changes, axis=1), np.nan)
    columns = {"classical": classical, "robust": robust, "difference": robust - classical}
    return pd.DataFrame(columns | {"std_error": errors}, index)


def worse_fit_notes(model: Any) -> tuple[Note, ...]:
    """Return a warning if a robust classifier fits its kept rows worse than the classical one."""
    if not model.method.resists or not model.estimate.converged:
        return ()
    own = model.robustness_weights()
    kept = model.used_rows() & (own > 0)
    if own[kept].mean() > 1 - _LEAST_TAKEN:
        return ()
    method = replace(model.method.classical().quiet(), control=model.method.control.rough())
    layout = Layout.of(model.data, model.basis)
    with np.errstate(all="ignore"):
        other = replace(model, estimate=method.fit(method.pose(layout), layout))
    weights, labels = model.data.weights, model.observed[kept]
    weights = None if weights is None else weights[kept]
    robust, classical = (
        -np.average(each.log_proba(each.data.X, each.data.offset)[kept, labels], weights=weights)
        for each in (model, other)
    )
    guess = -np.average(np.log(class_shares(model)[labels]), weights=weights)
    allowed = _CLEARLY * max(guess - classical, 0) + len(model.estimate.beta) / len(labels)
    if not (other.estimate.converged and robust - classical > allowed):
        return ()
    message = (
        "The robust fit is clearly worse than the classical one on the rows that it kept: their "
        f"log loss is {robust:.3f} against {classical:.3f}; the class shares have {guess:.3f}. "
        "Its weights are probably taking rows that are right, and that the model fits badly. See "
        "compare_classical(). Transform skewed covariates, or resist less: raise distance_cutoff, "
        "or set resistant=False."
    )
    return (Note("worse_than_classical", "data", message),)


def _influences(model: FittedModel) -> Array:
    """Return each cluster's first-order effect on the working coefficients, by cluster code."""
    fit = model.linearized()
    influences = np.zeros((len(fit.bread), model.data.groups.max() + 1))
    influences[:, fit.clusters.ids] = fit.influences()
    return influences
