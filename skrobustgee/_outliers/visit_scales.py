"""A scale of its own for each visit, where the growth model's smooth spread does not fit.

A scale that is not modelled makes the valid density so heavy-tailed that it hides gross errors.
"""

import numpy as np
import pandas as pd

from .._core import Array

# A visit can have a scale of its own if it has this many rows.
MIN_VISIT_ROWS = 20
# Sizes of z are clipped to this range before their logarithms are averaged.
_MIN_SIZE, _MAX_SIZE = 0.02, 4.0


def estimate_visit_scales(time: Array, z: Array, weights: Array) -> Array:
    """Return the visits' times and the logarithms of their scales, as two rows.

    The logarithms are shrunk by empirical Bayes, and are 0 unless they vary by clearly more than
    their standard errors explain.
    """
    visits, times = pd.factorize(time, sort=True)
    is_large = np.bincount(visits) >= MIN_VISIT_ROWS
    if np.count_nonzero(is_large) < 2:
        return np.zeros((2, 0))
    log_sizes = np.log(np.fmin(np.maximum(np.abs(z), _MIN_SIZE), _MAX_SIZE))
    log_sizes -= np.average(log_sizes, weights=weights + 1e-300)
    totals = np.bincount(visits, weights)[is_large] + 1
    means = np.bincount(visits, weights * log_sizes)[is_large] / totals
    variances = np.average(log_sizes**2, weights=weights + 1e-300) / totals
    noise = variances.mean() * (1 + 3 * np.sqrt(2 / len(means)))
    signal = max(np.mean(means**2) - noise, 0.0)
    if not signal:
        return np.zeros((2, 0))
    return np.array([times[is_large], means * signal / (signal + variances)])


def get_visit_factors(visit_scales: Array, time: Array) -> Array:
    """Return the factor on each row's scale, which is 1 at a time that has none."""
    times, log_scales = visit_scales
    if not times.size:
        return np.ones(len(time))
    index = np.searchsorted(times[:-1], time)
    return np.where(times[index] == time, np.exp(log_scales)[index], 1.0)
