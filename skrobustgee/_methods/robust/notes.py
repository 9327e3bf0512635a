"""Warnings on the trimming: h keeps wrong rows, a real tail may be lost, remote rows decide."""

import numpy as np

from ..._core import Array, Control, Note, Problem, inverse, solve
from ..._outliers.result import OutlierResult, Reason
from ..._outliers.weights import convert_odds_to_weights
from ..robust.estimate import RobustEstimate
from .weights import NEGLIGIBLE

# A row that is left out may belong to a real tail unless it is wrong with this probability.
_SURE = 0.99
# Remote rows that narrow a standard error by this factor all but decide it.
_DECISIVE = 6.0


def check_h_binding(
    log_odds: Array, flagged: Array, weights: Array, min_h: int
) -> tuple[Note, ...]:
    """Return a warning if h has raised the weights of flagged rows. ``min_h`` is the lowest h."""
    unbounded_weights = convert_odds_to_weights(log_odds)
    if not (count := np.count_nonzero(flagged & (weights > unbounded_weights + NEGLIGIBLE))):
        return ()
    enough = np.floor(100 * np.floor(unbounded_weights.sum()) / len(unbounded_weights)) / 100
    remedy = f"With h={enough:g} or less they would be left out."
    if unbounded_weights.sum() < min_h:
        remedy = "No h is lower, so check the model: it takes half the rows for wrong ones."
    message = (
        f"h makes the fit keep {count} of the {flagged.sum()} rows that it has flagged, wholly or "
        f"in part, and they move it towards the classical fit. {remedy}"
    )
    return (Note("h_binds", "data", message),)


def check_real_tail(problem: Problem, estimate: RobustEstimate) -> tuple[Note, ...]:
    """Return a warning if the rows that may be a real tail would move a coefficient far.

    Far means by more than its standard error.
    """
    detection, weights = estimate.detection, estimate.robustness
    if detection is None or detection.probability is None or estimate.separated or problem.penalty:
        return ()
    tail = (weights < 1) & (detection.probability < _SURE) & (detection.reasons != Reason.COVARIATE)
    if not (tail & detection.flagged).any() or estimate.scale == 0:
        return ()
    subset, alpha = problem.weighted((weights > 0.5) | tail), estimate.alpha
    with_tail = solve(subset, Control().rough(), estimate.beta, alpha=alpha, hold_alpha=True)
    terms = subset.solved_terms(with_tail.beta)
    if len(subset.clusters) > subset.design.width:
        errors = np.linalg.norm(subset.influences(terms, alpha), axis=1)
    else:  # The clusters' scores sum to 0, so with this few the sandwich is singular.
        errors = np.sqrt(with_tail.scale * inverse(subset.information(terms, alpha)).diagonal())
    if not (move := np.max(np.abs(with_tail.beta - estimate.beta) / errors)) > 1:
        return ()
    message = (
        f"{np.sum(tail & detection.flagged)} of the rows that were left out may be a real tail of "
        f"y, and with them a coefficient would move by {move:.1f} standard errors. See "
        "compare_classical() and outlier_report(). If the values are real, raise cutoff or use the "
        "classical fit."
    )
    return (Note("real_tail", "data", message),)


def measure_remote_influence(problem: Problem, weights: Array, remote: Array) -> tuple[int, float]:
    """Return how many isolated rows count, and how far they narrow any standard error."""
    if problem.penalty or not (count := int(np.count_nonzero(remote & (weights > 0)))):
        return 0, 1.0
    without, every = (
        problem.design.weighted_gram(row_weights) for row_weights in (weights * ~remote, weights)
    )
    ratios = inverse(without).diagonal() / inverse(every).diagonal()
    return count, float(np.sqrt(np.abs(ratios).max()))


def format_factor(factor: float) -> str:
    """Where the other rows leave a coefficient open, the factor is rounding error."""
    return f"{factor:.2g} times as large" if factor < 99 else "a hundred or more times as large"


def check_remote_rows(detection: OutlierResult) -> tuple[Note, ...]:
    """Return a warning if isolated rows decide a coefficient."""
    count, factor = detection.remote
    if factor < _DECISIVE:
        return ()
    message = (
        f"{count} rows with remote covariates decide a coefficient: without them a standard "
        f"error would be {format_factor(factor)}, and the other rows cannot tell whether they "
        "are right. Check them for slips and for codes such as 999; OutlierMapDisplay shows them."
    )
    return (Note("remote_rows_decide", "data", message),)
