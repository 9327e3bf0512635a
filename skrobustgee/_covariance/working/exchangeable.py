"""One correlation for every pair in a cluster, handled through cluster sums."""

import numpy as np

from ..._core import Array, Design, Note
from ..._core.arrays import symmetric_product
from ..._core.correlation import CEILING, Correlation
from .unequal import BY_LIKELIHOOD, MOST_NEGATIVE, LikelihoodEstimate, possible_estimate


class Exchangeable(Correlation):
    name = "exchangeable"

    def estimate(self, e: Array, weights: Array | None, near: float) -> tuple[float, Note | None]:
        if self.clusters.largest == 1:
            return 0.0, None
        return self._possible(self.moment(e, weights), near, e, weights)

    def moment(self, e: Array, weights: Array | None) -> float:
        sizes = self.clusters.sizes
        pairs = float(sizes @ sizes) - len(e) if weights is None else self._all_pairs(weights)
        return self._all_pairs(e if weights is None else e * weights) / pairs if pairs > 0 else 0.0

    def reported(self, alpha: float) -> float:
        return float(alpha)

    def estimate_planned(self, e: Array, inverse: Array, near: float) -> tuple[float, Note | None]:
        """Weight each pair by its later row, and divide by the planned pairs."""
        clusters, earlier = self.clusters, np.cumsum(e) - e
        earlier -= clusters.repeat(earlier[clusters.starts])
        pairs = (float(clusters.sizes @ clusters.sizes) - clusters.n_rows) / 2
        moment = float((inverse * e) @ earlier) / pairs
        return self._possible(moment, near, e, np.sqrt(inverse))

    def _possible(
        self, moment: float, near: float, e: Array, weights: Array | None
    ) -> tuple[float, Note | None]:
        alpha = possible_estimate(moment, near, e, weights, self.clusters)
        return (
            (alpha, BY_LIKELIHOOD)
            if isinstance(alpha, LikelihoodEstimate)
            else self._definite(alpha)
        )

    def _definite(self, alpha: float) -> tuple[float, Note | None]:
        clusters = self.clusters
        # R's smallest eigenvalue is 1 + (size - 1) alpha.
        lowest = -(CEILING if clusters.balanced else MOST_NEGATIVE) / (clusters.largest - 1)
        if lowest <= alpha <= CEILING:
            return alpha, None
        clipped = min(max(alpha, lowest), CEILING)
        return clipped, Note(
            "correlation_repaired",
            "correlation",
            f"The exchangeable correlation was estimated as {alpha:.4g} and clipped to "
            f"{clipped:.4g}, to stay positive definite in a cluster of {clusters.largest} rows.",
        )

    def _all_pairs(self, values: Array) -> float:
        sums = self.clusters.sum(values)
        return float(sums @ sums - values @ values)

    def _shrinkage(self, alpha: float) -> Array | float:
        sizes = self.clusters.largest if self.clusters.balanced else self.clusters.sizes
        return alpha / (1 + (sizes - 1) * alpha)

    def solve(self, alpha: float, values: Array) -> Array:
        solved = self.clusters.repeat(self.clusters.sum(values) * -self._shrinkage(alpha))
        solved += values
        solved *= 1 / (1 - alpha)
        return solved

    def largest_precision(self, alpha: float) -> float:
        return 1 / min(1 - alpha, 1 + (self.clusters.largest - 1) * alpha)

    def unexplained(self, alpha: float) -> float:
        return 1 - alpha

    def solve_downweighted(self, alpha: float, values: Array, kept: Array) -> Array:
        total = self.clusters.sum
        shrinkage = alpha / (1 + (total(kept) - 1) * alpha)
        solved = self.clusters.repeat(total(values * kept) * -shrinkage)
        solved += values
        solved *= kept / (1 - alpha)
        return solved

    def gram(self, alpha: float, left: Array, right: Array) -> Array:
        sums = self.clusters.sum(left)
        other = sums if right is left else self.clusters.sum(right)
        whole = symmetric_product(left, left) if right is left else left @ right.T
        return (whole - (sums * self._shrinkage(alpha)) @ other.T) / (1 - alpha)

    def squares(self, alpha: float, values: Array) -> Array:
        total = self.clusters.sum
        return (total(values * values) - total(values) ** 2 * self._shrinkage(alpha)) / (1 - alpha)

    def design_gram(self, alpha: float, design: Design) -> Array | None:
        if design.rows is not None or self.clusters.largest < 4:  # The sums would be large.
            return None
        if self.clusters.balanced:
            between = design.between_gram(self.clusters.largest) * self._shrinkage(alpha)
        else:
            sums = self.clusters.sum(design.columns)
            between = (sums * self._shrinkage(alpha)) @ sums.T
        return (design.gram - between) / (1 - alpha)

    def between(self, alpha: float, earlier: Array, later: Array) -> Array:
        return np.full(len(earlier), alpha)

    def parameters(self, alpha: float) -> Array:
        return np.array([alpha])

    def pair_sums(self, alpha: float, a: Array, b: Array) -> Array:
        total = self.clusters.sum
        return (total(a) * total(b) - total(a * b))[None]
