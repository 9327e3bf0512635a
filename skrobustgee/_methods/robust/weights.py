"""Each row's weight, and the classical fit under those weights."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize

from ..._core import Array, Control, Design, Problem, solve
from ..._core.correlation import Independence
from ..._outliers.weights import convert_odds_to_weights
from .estimate import RobustEstimate

# A flagged row keeps this weight if no other row determines one of the coefficients.
NEGLIGIBLE = 1e-6
# A report refits at most this many times, and about this many rows in all.
_MAX_REFITS, _REFIT_BUDGET = 50, 500_000


def robustness_weights(log_odds: Array, h: int, design: Design) -> Array:
    """Return weights that sum to at least h. Where that binds, all log odds fall by one amount."""
    weights = convert_odds_to_weights(log_odds)
    if (spare := len(weights) - h) < np.sum(1 - weights):
        suspect = log_odds[weights < 1]

        def excess(shift: float) -> float:
            return np.sum(1 - convert_odds_to_weights(suspect - shift)) - spare

        weights = convert_odds_to_weights(
            log_odds - optimize.brentq(excess, 0, suspect.max() + 1, xtol=1e-13, maxiter=500)
        )
    if weights.all():
        return weights
    return np.maximum(
        weights, NEGLIGIBLE * (design.with_full_rank(weights > 0, log_odds) & (weights == 0))
    )


def in_equation(problem: Problem, weights: Array) -> dict[str, Any]:
    """Return the fields by which an estimate's equation has these weights.

    A weight between 0 and 1 acts as extra noise, which under independence is a plain weight.
    """
    used = weights > 0
    if (weights == used).all():
        return {"weights": used, "kept": None}
    if isinstance(problem.correlation, Independence):
        return {"weights": weights, "kept": None}
    return {"weights": used, "kept": np.where(used, weights, 1.0)}


def classical_fit(
    problem: Problem, weights: Array, flagged: Array, control: Control
) -> RobustEstimate:
    """Solve the classical equation from its own start, so that whole weights give its numbers."""
    held = RobustEstimate(
        np.empty(0), None, 0.0, 0, False, outliers=flagged, **in_equation(problem, weights)
    )
    subset = held.equation(problem)
    control.report(f"refitting {subset.n_rows} of {problem.n_rows} rows")
    root = solve(subset, control)
    return RobustEstimate.of(root, outliers=flagged, weights=held.weights, kept=held.kept)


def refit_with_returned_rows(
    problem: Problem, estimate: RobustEstimate, weights: Array, steps: Array
) -> Array:
    """Replace the scoring ``steps`` of the rows of weight below 1 by the changes in refits.

    A step holds the working correlation fixed, and a large residual can act mainly through that.
    So the rows with the largest residuals are refitted, as many as ``_REFIT_BUDGET`` allows.
    """
    is_held = estimate.staying is not None or estimate.residual is not None
    if isinstance(problem.correlation, Independence) or is_held:
        return steps
    rows, steps = np.flatnonzero(weights < 1), steps.copy()
    mu = problem.mean(estimate.beta)[rows]
    sizes = np.abs(problem.y[rows] - mu) / problem.family.deviation(mu) * (1 - weights[rows])
    count = np.clip(_REFIT_BUDGET // problem.n_rows, 3, _MAX_REFITS)
    for index in np.argsort(-np.nan_to_num(sizes), kind="stable")[:count]:
        returned = weights.copy()
        returned[rows[index]] = 1.0
        # A row that no fit can include keeps its scoring step.
        with suppress(ValueError, FloatingPointError):
            refit = classical_fit(problem, returned, returned < 0.5, Control().rough())
            steps[:, index] = refit.beta - estimate.beta
    return steps
