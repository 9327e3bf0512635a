"""The resistant fit to a 0/1 response, whose rows cannot be trimmed by their residuals."""

from dataclasses import replace

import numpy as np

from ..._core import DEFAULT_CUTOFF, Array, Control, Problem, solve
from ..._core.problem import PsiFunction
from ..._inputs.covariates import Covariates
from ..robust.estimate import RobustEstimate
from ..robust.leverage import class_screening
from ..robust.screening import Screening, loses_precision
from .huber import at_root, outcome_bounds


def screened_binary(
    problem: Problem, covariates: Covariates, cutoff: float = DEFAULT_CUTOFF, h: int = 0
) -> Screening:
    """Apply the automatic leverage rule to a 0/1 response."""
    rows = problem.clusters, problem.y.astype(np.intp), problem.shares
    return class_screening(problem.design, covariates, *rows, cutoff, h)


def fit_screened_binary(
    problem: Problem, screening: Screening | None, bound: float, cutoff: float, control: Control
) -> tuple[RobustEstimate, Array]:
    """Return ``_fit_binary`` under the screening's weights, which are rounded up if they leak."""
    if screening is None:
        return _fit_binary(problem, None, bound, cutoff, control)
    found = _fit_binary(problem, screening.weights, bound, cutoff, control)
    if found[0].separated or not loses_precision(problem, screening, found[0]):
        return found
    return _fit_binary(problem, screening.keep * 1.0, bound, cutoff, control)


def _fit_binary(
    problem: Problem, weights: Array | None, bound: float, cutoff: float, control: Control
) -> tuple[RobustEstimate, Array]:
    """Fit a 0/1 response with these leverage weights and Huber's bound on the residuals.

    Also return the coefficients without that bound.
    """
    part = problem.weighted(weights)
    start = solve(part, control)
    psi_function = binary_psi(bound, part.y, part.spent(start.beta))
    root = start if start.separated else solve(part, control, start.beta, psi_function=psi_function)
    with np.errstate(all="ignore"):
        outliers = ~(
            np.abs(problem.family.stabilized(problem.y, problem.mean(root.beta))) <= cutoff
        )
    if weights is not None:
        outliers |= weights == 0
    if start.separated:
        estimate = RobustEstimate.of(root, outliers=outliers)
    else:
        estimate = at_root(root, part, psi_function, outliers)
    # A 0/1 response has no free dispersion, and an estimate of it would follow the outliers.
    return replace(estimate, scale=1.0, weights=weights), start.beta


def binary_weights(problem: Problem, estimate: RobustEstimate) -> Array:
    """Return a 0/1 fit's weights for the covariates, times its factor on each residual."""
    if estimate.residual is None:
        return estimate.robustness
    part = estimate.equation(problem)
    factors = estimate.residual / part.solved_terms(estimate.beta).residual
    weights = estimate.robustness
    weights[estimate.counted_rows] *= np.clip(np.nan_to_num(factors, nan=1.0), 0, 1)
    return weights


def binary_psi(bound: float, y: Array, width: float) -> PsiFunction:
    """Return Huber's corrected residual ((1 - mu) w1 + mu w0) e for a 0/1 response.

    w1 and w0 are the weights that the row would get as a 1 and as a 0.
    """
    bound_one, bound_zero = outcome_bounds(bound, np.array([y.sum(), len(y) - y.sum()]), width)

    def psi_function(residual: Array, mu: Array) -> tuple[Array, Array]:
        root_odds = np.sqrt(mu / (1 - mu))
        psi_slope = (1 - mu) * np.minimum(1, bound_one * root_odds)
        psi_slope += mu * np.minimum(1, bound_zero / root_odds)
        return psi_slope * residual, psi_slope

    return psi_function
