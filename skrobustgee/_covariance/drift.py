"""A drift whose correlation fades exponentially with the gap in time.

It is an Ornstein-Uhlenbeck process, so the inverse Q of its correlation is tridiagonal, and all
subjects are solved as one chain that is cut between them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._core import Array, Clusters

# Rows at one time still differ by this much in the exponent, so that Q exists.
_LEAST_FADING = 1e-6


@dataclass(frozen=True, eq=False)
class Chain:
    """The gap from each row to the next, and whether the drift joins them.

    With subgroups, each has a drift of its own, and ``order`` puts its rows together.
    """

    gaps: Array
    joined: Array
    order: Array | None

    @classmethod
    def of(cls, clusters: Clusters, time: Array) -> Chain:
        owner, order = clusters.repeat(np.arange(len(clusters))), None
        if clusters.subgroups is not None:
            owner = owner * (int(clusters.subgroups.max()) + 1) + clusters.subgroups
            order = np.argsort(owner, kind="stable")
            owner, time = owner[order], time[order]
        joined = owner[1:] == owner[:-1]
        return cls(np.diff(time) * joined, joined, order)

    def inward(self, values: Array) -> Array:
        """Put the rows in the order of the chain."""
        return values if self.order is None else values.take(self.order, axis=-1)

    def outward(self, values: Array) -> Array:
        if self.order is None:
            return values
        restored = np.empty_like(values)
        restored[..., self.order] = values
        return restored


class Drift:
    """The drift given rows that observe it with these ``weights``, their inverse variances."""

    def __init__(self, chain: Chain, variance: float, rate: float, weights: Array) -> None:
        self.chain, self._weights, self._variance = chain, weights, variance
        self._fading = rate * chain.gaps
        self._decay = np.exp(-_LEAST_FADING - self._fading) * chain.joined
        self._gain = 1 / (1 - self._decay**2)
        self._prior = (1 + _both_ends(self._gain - 1)) / variance
        self._beside = self._decay * self._gain / -variance
        diagonal = self._prior + chain.inward(weights)
        beside = self._beside if len(diagonal) > 1 else np.zeros(1)  # LAPACK takes no empty array.
        self._pivots, self._factor, _ = lapack.dpttrf(diagonal, beside)
        backward = lapack.dpttrf(diagonal[::-1], beside[::-1])[0][::-1]
        self._posterior = 1 / (self._pivots + backward - diagonal)

    @property
    def posterior_variance(self) -> Array:
        return self.chain.outward(self._posterior)

    def local_variance(self) -> tuple[Array, Array]:
        """Return the drift's variance given its neighbours, and its elasticity by the rate."""
        local = 1 / self._prior
        by_rate = (
            _both_ends(2 * self._fading * (self._decay * self._gain) ** 2) * local / self._variance
        )
        return self.chain.outward(local), self.chain.outward(by_rate)

    def smoothed(self, values: Array) -> Array:
        """Return the drift's posterior mean, for each row of a matrix of observations."""
        weighted = self.chain.inward(values * self._weights)
        solved = lapack.dpttrs(self._pivots, self._factor, weighted.T, overwrite_b=True)[0]
        return self.chain.outward(solved.T)

    def by_rate(self, mean: Array, parts: Array, counts: Array) -> tuple[float, Array]:
        """Return twice the score of the log rate, and the covariance's derivative times S^-1 r.

        The drift has the posterior ``mean``, and its second moments exceed those of this chain by
        the outer products of ``parts``. A row counts ``counts`` times.
        """
        mean, parts, counts = map(self.chain.inward, (mean, parts, counts))
        slope = -self._fading * self._decay * self._gain
        on, off = 2 * self._decay * self._gain * slope, (1 - 2 * self._gain) * slope
        squares = self._posterior + np.einsum("kn,kn->n", parts, parts)
        products = np.einsum("kn,kn->n", parts[:, 1:], parts[:, :-1])
        products -= self._factor * self._posterior[1:]
        expected = (on * (squares[1:] + squares[:-1]) + 2 * off * products) / self._variance
        moved = _both_ends(on) * mean
        moved[1:] += off * mean[:-1]
        moved[:-1] += off * mean[1:]
        variate = lapack.dptsv(self._prior, self._beside, moved / -self._variance)[2]
        return float(counts[1:] @ (on / self._gain - expected)), self.chain.outward(variate)


def _both_ends(links: Array) -> Array:
    """Give each row the sum over the links on its two sides."""
    total = np.zeros(len(links) + 1)
    total[1:] = links
    total[:-1] += links
    return total
