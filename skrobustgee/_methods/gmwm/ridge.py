"""The ridge penalties of the multinomial logit, and the warning that one is needed."""

import numpy as np

from ..._core import Array, Note, inverse
from ..multiclass.likelihood import spread_penalty
from .moments import Multinomial

# The automatic penalty, on the scale of ``ridge`` for uncorrelated covariates of unit variance.
_AUTOMATIC_RIDGE = 1.0
# A fit is nearly separated if one step with that penalty takes this share of its log odds' spread,
# and at least this much.
_FRAGILE, _LEAST_LOSS = 0.3, 1.0


def ridge_penalty(n_classes: int, slopes: Array) -> Array:
    """Return the penalty matrix for |slopes @ beta_k|**2, whichever class is the reference."""
    return np.kron(_class_contrast(n_classes), slopes.T @ slopes)


def _class_contrast(n_classes: int) -> Array:
    """Centre coefficients over the classes. Two classes share one vector, as in scikit-learn."""
    return np.eye(n_classes - 1) - (1 / n_classes if n_classes > 2 else 0)


def automatic_penalty(problem: Multinomial, intercept: bool) -> Array:
    """Return the penalty on the variance of the log odds, which no change of units can alter."""
    return _AUTOMATIC_RIDGE * np.kron(
        _class_contrast(problem.n_classes), spread_penalty(problem, intercept)
    )


def near_separation(
    beta: Array, information: Array, penalty: Array, problem: Multinomial
) -> list[Note]:
    """Return a warning if a weak penalty would take much of the coefficients."""
    size, loss = beta @ penalty @ beta, inverse(information + penalty) @ penalty @ beta
    if loss @ penalty @ loss <= max(
        _FRAGILE**2 * size, _LEAST_LOSS**2 * min(problem.mean_weight, 1)
    ):
        return []
    message = (
        "The classes show near separation: so few rows contradict the fit that some coefficients "
        "are probably much too large. Set ridge='auto', a weak penalty that steadies them."
    )
    return [Note("near_separation", "separation", message)]
