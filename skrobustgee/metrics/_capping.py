"""Where to cap the losses of test rows, so that outliers cost every candidate the same."""

from functools import cache

import numpy as np
from scipy import special

from .._core import Array

_CHI2_MEDIAN = 0.4549
# A row's weight in the first scale falls smoothly to nothing at this many standard deviations.
_REACH = 4.0
# The final scale gives full weight to the rows within the smaller of these numbers of standard
# deviations, and none to those beyond the larger.
_WIDE = (3.5, 4.5)
_ROUNDS = 15
# A label that is this much less likely than its class's share is never capped sooner.
_UNLIKELY = 0.1


def _biweight(squares: Array) -> Array:
    return np.maximum(1 - squares / _REACH**2, 0) ** 2


@cache
def _normal_mean_square() -> float:
    squares = special.ndtri((np.arange(20_000) + 0.5) / 20_000) ** 2
    return float(np.average(squares, weights=_biweight(squares)))


def robust_dispersion(deviances: Array, weights: Array, least: float = 0.0) -> float:
    """Return the mean of the deviances that are not outlying, taking them as scaled chi-squared."""
    finite = np.isfinite(deviances) & (weights > 0)
    if 2 * weights[finite].sum() <= weights.sum():
        return np.inf
    order = np.argsort(deviances[finite])
    deviances, shares = deviances[finite][order], weights[finite][order] / weights.sum()
    dispersion = deviances[np.searchsorted(np.cumsum(shares), 0.5 - 1e-12)] / _CHI2_MEDIAN
    if dispersion <= 0:  # Most rows fit exactly. The cap must not make the others free.
        return least or float(deviances[deviances > 0].min(initial=np.inf))
    for _ in range(_ROUNDS):
        row_weights = shares * _biweight(np.minimum(deviances, _REACH**2 * dispersion) / dispersion)
        dispersion = (
            row_weights @ deviances / row_weights.sum() / _normal_mean_square() or dispersion
        )
    # That scale moves from one candidate to the next by more than their losses differ, and every
    # outlier's cost with it. A plain mean over nearly all the good rows moves only as they do.
    row_weights = shares * np.interp(deviances, np.square(_WIDE) * dispersion, [1.0, 0.0])
    return max(float(row_weights @ deviances / row_weights.sum() or dispersion), least)


def count_dispersion(y: Array, deviances: Array, weights: Array) -> float:
    """Return the robust dispersion of counts: at least 1, and wide enough for any extra zeros.

    Zeros are extra when there are many and hardly any ones. A cap that suited only them, or only
    the positive counts, would favour the mean of that part.
    """
    zeros, ones, total = weights[y == 0].sum(), weights[y == 1].sum(), weights.sum()
    extra = zeros > 0.1 * total and ones < 0.1 * min(zeros, total - zeros)
    parts = (weights * (y == 0), weights * (y > 0)) if extra else (weights,)
    return max(robust_dispersion(deviances, part, least=1.0) for part in parts)


def label_caps(codes: Array, weights: Array, cap: float) -> Array:
    """Return each label's largest log loss. That of a rare class is larger: it is never likely."""
    shares = np.bincount(codes, weights)[codes] / weights.sum()
    return np.maximum(cap**2 / 2, -np.log(_UNLIKELY * np.maximum(shares, 1e-300)))
