"""The scale on which stage 2 compares the subjects, and its robust regression on that scale."""

import numpy as np
from scipy import special

from .._core import Array, Problem, inverse
from .prediction import ArcsinhTransform

# The knees that the transform can have, except for counts, as multiples of the typical response.
# The first is linear, and its log likelihood is raised by LINEAR_PRIOR.
KNEES, LINEAR_PRIOR = np.array([30, 1, 0.3, 0.03]), 3.0
# The start is fitted to about this many rows, and its errors are Cauchy with at least this share.
_SAMPLE_ROWS, _START_ITERATIONS, _MIN_ERROR_SHARE = 1500, 3, 0.02


def invert_gram(gram: Array) -> Array:
    """The ridge gives a coefficient that no row determines a large but finite variance."""
    return inverse(gram + 1e-8 * np.eye(len(gram)))


def fit_transformed_start(
    problem: Problem, design: Array, weights: Array, is_inlier: Array
) -> tuple[ArcsinhTransform, Array, float]:
    """Return the transform, and the coefficients and the scale of the valid rows on its scale.

    The knee is the posterior mean of its logarithm. The inliers of a linear start would favour the
    linear scale, so each candidate reweights the rows for itself.
    """
    rows = np.flatnonzero(weights)
    if len(rows) > (size := max(_SAMPLE_ROWS, 20 * len(design))):
        rows = rows[np.argsort(problem.y[rows])[:: len(rows) // size]]
    y, design, weights = problem.y[rows], design[:, rows], weights[rows]
    validity = weights * is_inlier[rows]
    typical = np.median(np.abs(y)) or np.abs(y).mean() or 1.0
    knee = 1.0
    low, lower_quartile, median, upper_quartile, high = np.quantile(
        y, [0.05, 0.25, 0.5, 0.75, 0.95]
    )
    # A logarithmic scale does not suit values of both signs.
    factors = np.maximum(
        KNEES, 3 * min(-low, high) / typical, where=low < 0 < high, out=KNEES.copy()
    )
    spread = upper_quartile - lower_quartile or typical
    error_share = 1 - validity.sum() / weights.sum() + _MIN_ERROR_SHARE
    error_density = error_share * spread / np.pi / (spread**2 + (y - median) ** 2)

    def fit_knee(knee: float) -> tuple[float, Array, float]:
        transform, row_weights = ArcsinhTransform(0.0, knee), validity
        target, slopes = transform.apply(y), transform.compute_slope(y)
        for _ in range(_START_ITERATIONS):
            weighted = design * row_weights
            beta = invert_gram(weighted @ design.T) @ (weighted @ target)
            residuals = target - beta @ design
            variance = row_weights @ residuals**2 / max(row_weights.sum() - len(beta), 1) + 1e-24
            density = _compute_normal_density(residuals, variance) * slopes
            row_weights = weights * density / (density + error_density)
        # The errors may be a shifted batch. Without its density, the scale that absorbs it wins.
        error_weights = weights - row_weights + 1e-100
        residuals -= np.average(residuals, weights=error_weights)
        batch_variance = max(np.average(residuals**2, weights=error_weights), variance)
        batch_share = error_weights.sum() / weights.sum()
        batch_density = batch_share * _compute_normal_density(residuals, batch_variance) * slopes
        total_density = (1 - batch_share) * density + np.maximum(error_density, batch_density)
        return weights @ np.log(total_density), beta, variance**0.5

    if not problem.family.counts:
        log_posterior = np.array([fit_knee(factor * typical)[0] for factor in factors])
        log_posterior[0] += LINEAR_PRIOR
        knee = typical * np.exp(special.softmax(log_posterior) @ np.log(factors))
    return ArcsinhTransform(0.0, float(knee)), *fit_knee(knee)[1:]


def _compute_normal_density(residuals: Array, variance: float) -> Array:
    return np.exp(residuals**2 / (-2 * variance)) / np.sqrt(2 * np.pi * variance)
