"""The exchangeable correlation in clusters so unequal that its moment estimate fails.

The moment estimate counts pairs, and so is decided by the largest clusters, while the scale counts
rows.
"""

import numpy as np
from scipy import optimize

from ..._core import Array, Clusters, Note
from ..._core.correlation import CEILING

BY_LIKELIHOOD = Note(
    "correlation_by_likelihood",
    "correlation",
    "The clusters are so unequal in size that the moment estimate of the correlation was "
    "impossible, or nearly so. The normal likelihood's estimate takes its place, as in a mixed "
    "model, so the coefficients differ from geepack's.",
)
# A negative estimate may use this share of the room that the largest cluster leaves. With more,
# that cluster would get nearly all the weight.
MOST_NEGATIVE = 0.95
# A positive one must leave this share of the variance that is seen within the clusters.
_LEAST_WITHIN = 0.1
# At this many standard errors a negative correlation is real, and no fault of the sizes.
_REAL = 4.0


class LikelihoodEstimate(float):
    """The likelihood's estimate. An iteration that has reached one keeps to it, or would cycle."""


def possible_estimate(
    moment: float, near: float, e: Array, weights: Array | None, clusters: Clusters
) -> float:
    """Return the moment estimate, or the likelihood's where that one is impossible, or nearly."""
    if isinstance(near, LikelihoodEstimate):
        return SumsOfSquares(e, weights, clusters).by_likelihood()
    negative = -moment * (clusters.largest - 1)
    if clusters.balanced or (negative <= MOST_NEGATIVE and moment <= 1 - _LEAST_WITHIN):
        return moment
    squares = SumsOfSquares(e, weights, clusters)
    if not squares.within > 1e-12 * squares.each.sum():
        return moment
    if moment > 0:
        fails = 1 - moment < _LEAST_WITHIN * squares.within / (squares.counts - 1).sum()
    else:
        fails = squares.z() > -_REAL
    return squares.by_likelihood() if fails else moment


class SumsOfSquares:
    """The sums of squares of the residuals ``e``, within the clusters and between them."""

    def __init__(self, e: Array, weights: Array | None, clusters: Clusters) -> None:
        w = np.ones(len(e)) if weights is None else weights / weights[weights > 0].mean()
        sums = np.array([clusters.sum(each) for each in ((w > 0) * 1.0, w, w * e, w * e * e)])
        self.counts, self.sizes, totals, self.each = sums[:, sums[0] > 0]
        self.between = totals**2 / self.sizes
        self.within = float(np.sum(self.each - self.between))

    def z(self) -> float:
        """Without correlation, a cluster's mean carries one part in its count of the squares."""
        variance = 2 * np.sum(1 - 1 / self.counts) * (self.each.sum() / self.counts.sum()) ** 2
        return float(np.sum(self.between - self.each / self.counts) / np.sqrt(variance))

    def slope(self, alpha: float) -> float:
        """Return the derivative of the profile log likelihood, up to a positive factor."""
        shrinkage = 1 / (1 + self.sizes * alpha / (1 - alpha))
        scale = (self.within + self.between @ shrinkage) / self.counts.sum()
        return float((self.sizes * shrinkage) @ (self.between * shrinkage / scale - 1))

    def by_likelihood(self) -> LikelihoodEstimate:
        if self.slope(0.0) <= 0:
            return LikelihoodEstimate(0.0)
        if self.slope(CEILING) >= 0:
            return LikelihoodEstimate(CEILING)
        return LikelihoodEstimate(optimize.brentq(self.slope, 0.0, CEILING, xtol=1e-14))
