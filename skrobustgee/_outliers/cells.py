"""Stage 1: each numeric column of X, against the population and against the subject's other rows.

The mixture has no batches, misfiled values or changes of units here. A real covariate can mimic
them all.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core import DEFAULT_CUTOFF, Array, Clusters
from .._core.clusters import run_bounds
from .._inputs.covariates import Covariates
from .error_kinds import SIGN_SLIPS, is_missing_code
from .mixture import ErrorMixture, fit_error_mixture
from .prediction import ArcsinhTransform, Prediction
from .remoteness import FEW_VALUES

# The scale and the skewness are read from these quantiles, which a fifth of wrong values cannot
# reach.
_QUANTILE_LEVELS = np.array([0.2, 0.5, 0.8])
# The transform's knee is at a quarter of the distance from its origin to the median.
_KNEE_DIVISOR = 4.0
# The skewness that chance can give, times the root of the number of values.
_CHANCE_SKEWNESS = 1.5
# A column is examined if a table of normal columns would have so extreme a value with less than
# this probability.
EXAMINED_LEVEL = 0.2
# The valid density of a column is at least this share as wide as its quantiles imply.
MIN_COLUMN_WIDTH = 0.8
# Within a subject, a column's standard deviation is at least this share of its total.
MIN_WITHIN_SHARE = 0.1
# A subject's other rows start to count at this correlation, and count fully at twice that.
MIN_CORRELATION = 0.3
# A slip affects at most this share of the cells that hold a given correct value. Each further
# subject that shares a value lowers its log odds by SHARED_VALUE_COST.
MAX_SLIP_RATE, SHARED_VALUE_COST = 0.15, 3.0
# A subject whose different values are all extreme would need a slip in each. That costs this much.
REPEATED_SLIP_COST = 5.0
_SLIP_FACTORS = np.array([10, 100, 1000, 0.1, 0.01, -1])[:, None]
# A shared value is plausible up to this many times the size of a column's large values.
PLAUSIBLE_RATIO = 2.0
# Log odds below this change no weight at any cutoff.
_NEGLIGIBLE_LOG_ODDS = -6.5


@dataclass(frozen=True, eq=False)
class CellOdds:
    """Each row's largest log odds of a wrong cell, and the index of that cell's column."""

    log_odds: Array
    column: Array

    @classmethod
    def build_empty(cls, row_count: int) -> CellOdds:
        return cls(np.full(row_count, -np.inf), np.zeros(row_count, np.intp))

    def limit_probability(self, limits: Array) -> CellOdds:
        """Limits outside the range from 0 to 1 are clipped to it."""
        log_odds, rows = self.log_odds.copy(), np.flatnonzero(self.log_odds > -np.inf)
        log_odds[rows] = np.minimum(log_odds[rows], special.logit(np.clip(limits[rows], 0, 1)))
        return CellOdds(log_odds, self.column)


def screen_cells(
    covariates: Covariates,
    columns: Iterable[int],
    clusters: Clusters,
    cutoff: float = DEFAULT_CUTOFF,
) -> CellOdds:
    """Examine these columns. A value that most rows of a factor's level hold is valid."""
    cells = CellOdds.build_empty(clusters.n_rows)
    level = EXAMINED_LEVEL / max(len(covariates.used), 1)
    for index in columns:
        log_odds = _screen_column(covariates.column(index), clusters, cutoff, level)
        if log_odds is None or not (log_odds > _NEGLIGIBLE_LOG_ODDS).any():
            continue
        is_suspect = log_odds > -2
        for is_in_level in covariates.levels():
            if is_suspect[is_in_level].mean() > 0.5:
                log_odds[is_in_level] = -np.inf
        rows = np.flatnonzero(log_odds > np.maximum(cells.log_odds, _NEGLIGIBLE_LOG_ODDS))
        cells.log_odds[rows], cells.column[rows] = log_odds[rows], index
    return cells


def _screen_column(column: Array, clusters: Clusters, cutoff: float, level: float) -> Array | None:
    """Return each cell's log odds of being wrong, or None if no value is extreme."""
    ordered = np.sort(column)
    if (marginal := _fit_marginal(ordered)) is None:
        return None
    transform, location, sd = marginal
    extreme_z = np.abs(transform.apply(ordered[[0, -1]]) - location).max() / sd
    excess = extreme_z - max(-special.ndtri(level / 2 / len(column)), DEFAULT_CUTOFF)
    if extreme_z < DEFAULT_CUTOFF - 0.5 or (excess <= 0 and clusters.largest < 3):
        return None

    z = (transform.apply(column) - location) / sd
    medians = clusters.repeat(np.mean(clusters.find_middle_values(z), axis=0))
    sizes = clusters.repeat(clusters.sizes)
    is_constant = clusters.repeat(np.equal(*clusters.extremes(column)))
    within_share = _estimate_within_share((z - medians)[sizes > 2])
    correlation = 1 - within_share**2

    log_odds = np.full(len(column), -np.inf)
    if excess > 0:
        # A subject whose cells are all remote is one observation of the tail, and not many.
        weights = 1 / (1 + (sizes - 1) * correlation)
        log_odds = _compare_with_population(column, weights, marginal, cutoff)
        is_repeated = (sizes > 2) & ~is_constant & (np.abs(z - medians) < 2) & (np.abs(medians) > 2)
        log_odds += np.log(min(excess, 1.0)) - REPEATED_SLIP_COST * is_repeated

    # The subject's other rows count if they predict a cell. A cell within the population's range
    # has little leverage, and is left to stage 3.
    prediction = Prediction.from_transformed(
        column, location + sd * correlation**0.5 * medians, sd * within_share, transform
    )
    max_probability = np.clip(np.abs(z) - DEFAULT_CUTOFF + 0.5, 0, 1 - 1e-12)
    max_probability *= np.clip(correlation / MIN_CORRELATION - 1, 0, 1) * (sizes > 2)
    rows = np.flatnonzero(max_probability * (np.abs(prediction.z) > DEFAULT_CUTOFF))
    weights = 1.0 * ((sizes > 2) & ((z != medians) | is_constant))  # A median has no residual.
    if rows.size and weights.any():
        mixture = _fit_cell_mixture(prediction, weights)
        within = mixture.compute_log_odds(prediction.take(rows), cutoff)
        within = np.minimum(within, special.logit(max_probability[rows]))
        log_odds[rows] = np.maximum(log_odds[rows], within)
    # The transform stretches the short side of a skewed column, where no cell has much leverage.
    rows = np.flatnonzero(log_odds > _NEGLIGIBLE_LOG_ODDS)
    distances = np.abs(column[rows] - (median := transform.invert(np.array(location))))
    distances *= transform.compute_slope(median) / sd
    log_odds[rows] += np.log(np.clip(distances - DEFAULT_CUTOFF + 0.5, 0, 1))
    return _discount_shared_values(log_odds, column, ordered, clusters)


def _fit_cell_mixture(
    prediction: Prediction, weights: Array, extremes: Array | None = None
) -> ErrorMixture:
    mixture = fit_error_mixture(
        prediction,
        weights,
        extremes=extremes,
        min_batch_distance=np.inf,
        unit_precision=np.inf,
        min_width=MIN_COLUMN_WIDTH,
    )
    # Values of the other sign are as likely to be a real part of the column, however many they are.
    return mixture.discount_slips(slice(None), 1 / weights.sum()).discount_slips(SIGN_SLIPS, 1.0)


def _fit_marginal(ordered: Array) -> tuple[ArcsinhTransform, float, float] | None:
    """Return the shifted logarithm that makes a column symmetric, its location and its scale.

    Equal values have the weight of the square root of their number. They come from rounding, a
    design or one subject, and say less about the tails than distinct values would. Among few
    distinct values wide gaps are ordinary, so those get a larger scale.
    """
    bounds = run_bounds(ordered)
    first, last = np.array([0, len(bounds) - 1]) + is_missing_code(ordered[[0, -1]]) * [1, -1]
    if last - first < 2:
        return None
    bounds = bounds[first : last + 1]
    values = ordered[bounds[:-1]]
    totals = np.append(0, np.sqrt(np.diff(bounds)).cumsum())
    low, median, high = np.interp(
        2 * _QUANTILE_LEVELS * totals[-1], totals[:-1] + totals[1:], values
    )
    margin = (FEW_VALUES / len(values)) ** 2 * (high - low) / 2
    below, above = median - low + margin, high - median + margin
    # Bowley's skewness counts as far as chance does not explain it.
    skewness = (above - below) / (above + below)
    skewness -= np.clip(skewness, -(chance := _CHANCE_SKEWNESS / np.sqrt(totals[-1])), chance)
    curvature = 4 * skewness / ((above + below) * (1 - skewness**2))
    # A slip is a factor, and a transform that is stronger than the logarithm would hide it.
    if curvature * median > 1:
        curvature = 1 / median
    curvature = np.copysign(max(abs(curvature), 1e-4 / above), curvature)
    transform = ArcsinhTransform(median - 1 / curvature, 1 / (_KNEE_DIVISOR * abs(curvature)))
    low, location, high = transform.apply(median + np.array([-below, 0, above]))
    return transform, location, (high - low) / (2 * special.ndtri(_QUANTILE_LEVELS[-1]))


def _estimate_within_share(deviations: Array) -> float:
    """Return the standard deviation of z around the subjects' medians.

    The factor 1.1 allows for the medians being fitted to the same cells.
    """
    if not deviations.size:
        return 1.0
    within_sd = 1.1 * np.quantile(np.abs(deviations), 0.75) / special.ndtri(0.875)
    return float(np.clip(within_sd, MIN_WITHIN_SHARE, 1))


def _compare_with_population(
    column: Array, weights: Array, marginal: tuple[ArcsinhTransform, float, float], cutoff: float
) -> Array:
    transform, location, sd = marginal
    values, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
    prediction = Prediction.from_transformed(values, location, sd, transform)
    totals = np.bincount(inverse, weights)
    extremes = _find_low_code(prediction, counts)
    mixture = _fit_cell_mixture(prediction, np.minimum(totals, np.sqrt(totals)), extremes)
    log_odds = np.full(len(values), -np.inf)
    tail = np.flatnonzero(np.abs(prediction.z) > 2)
    log_odds[tail] = mixture.compute_log_odds(prediction.take(tail), cutoff)
    return log_odds[inverse]


def _find_low_code(prediction: Prediction, counts: Array) -> Array:
    """Return ``ErrorMixture.extremes`` for a lowest value such as an age of 0 or -1.

    It must lie a standard deviation from the next value, and occur far more often.
    """
    extremes, lowest = np.zeros((2, 2)), prediction.y[0]
    if lowest <= 0 and lowest == np.rint(lowest):
        gap = np.clip(2 * (prediction.z[1] - prediction.z[0]) - 1, 0, 1)
        extremes[:, 0] = lowest, gap * np.clip(np.sqrt(counts[0] / counts[1]) - 1.5, 0, 1)
    return extremes


def _discount_shared_values(
    log_odds: Array, column: Array, ordered: Array, clusters: Clusters
) -> Array:
    """A value that many subjects share is data, if it is plausible and slips do not explain it."""
    rows = np.flatnonzero(log_odds > _NEGLIGIBLE_LOG_ODDS)
    if not rows.size:
        return log_odds
    values, inverse = np.unique(column[rows], return_inverse=True)
    subject_counts = count_subjects(inverse, rows, clusters)
    corrected = values / _SLIP_FACTORS
    tolerance = 1e-6 * np.abs(corrected)
    source_counts = np.searchsorted(ordered, corrected + tolerance, "right")
    source_counts -= np.searchsorted(ordered, corrected - tolerance)
    expected = MAX_SLIP_RATE * source_counts.max(axis=0)
    excess = np.maximum(subject_counts - 2 - expected - 2 * np.sqrt(expected), 0)
    log_odds[rows] -= (SHARED_VALUE_COST * excess * is_plausible(values, ordered))[inverse]
    return log_odds


def count_subjects(codes: Array, rows: Array, clusters: Clusters) -> Array:
    """Return how many subjects have each code, given the codes of these rows."""
    code_count, subjects = codes.max() + 1, np.searchsorted(clusters.bounds, rows, "right")
    return np.bincount(np.unique(subjects * code_count + codes) % code_count)


def is_plausible(values: Array, ordered: Array) -> Array:
    """Return which values have the sign and the magnitude of a sorted column, and are no code."""
    low, high = PLAUSIBLE_RATIO * ordered[[len(ordered) // 5, -1 - len(ordered) // 5]]
    return (min(low, 0) < values) & (values < max(high, 0)) & ~is_missing_code(values)
