"""A subject's covariance at any times, and what its rows then say of one that was not seen.

The forecast is the best linear one, S_no S_oo^-1 r.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from .._core import Array, Clusters, row_blocks
from .._core.clusters import by_size
from .banded import Components
from .fitted import correlations
from .growth import DRIFT, NOISE, RATE, GrowthCovariance, GrowthDesign, effects_factor
from .working.patterned import made_definite
from .working.unequal import MOST_NEGATIVE

# A noise of 0 is taken as this, so that the covariance has an inverse.
NOTHING = 1e-10
# Between visits the correlation fades at most this fast, over the smallest gap between two.
_FASTEST = 3.0


@dataclass(frozen=True, eq=False)
class Conditional:
    """For a row that was not seen, its expected values and its variance. ``solved`` holds the
    values of those that were seen times the inverse of their covariance, and 0 for the others."""

    expected: Array
    variance: Array
    solved: Array

    def widened(self, clusters: Clusters, values: Array, mix: Array) -> Conditional:
        """Add d d' to each subject's covariance, for d = mix @ values, by Sherman and Morrison."""
        along, solved = mix @ values, mix @ self.solved
        left, size = along - mix @ self.expected, 1 + clusters.repeat(clusters.sum(along * solved))
        amounts = clusters.repeat(clusters.sum(values * solved)) / size
        return Conditional(
            self.expected + amounts * left,
            self.variance + left**2 / size,
            self.solved - amounts * solved,
        )


class Kernel(ABC):
    """``n_parameters`` says how many parameters shape a forecast."""

    n_parameters: int

    @property
    def timed(self) -> bool:
        """Whether times matter."""
        return True

    @abstractmethod
    def variances(self, time: Array) -> Array:
        """Return the variance of a row."""

    @abstractmethod
    def between(self, first: Array, second: Array) -> Array:
        """Return the covariance of two different rows. The times broadcast."""

    @abstractmethod
    def given(self, clusters: Clusters, extra: Array, values: Array) -> Conditional:
        """Condition on rows that have this ``extra`` variance, which is infinite if not seen."""


@dataclass(frozen=True)
class ExchangeableKernel(Kernel):
    """One correlation for all pairs, which may be negative."""

    alpha: float

    n_parameters = 1

    @property
    def timed(self) -> bool:
        return False

    def variances(self, time: Array) -> Array:
        return np.ones_like(time)

    def between(self, first: Array, second: Array) -> Array:
        return self.alpha + 0 * (first + second)

    def given(self, clusters: Clusters, extra: Array, values: Array) -> Conditional:
        weights = 1 / (1 - self.alpha + extra)
        total, sums = clusters.sum(weights), clusters.sum(weights * values)
        # A negative correlation cannot hold for more rows than some number, and weakens there.
        alpha = np.maximum(self.alpha, -MOST_NEGATIVE / (total + 1 / (1 - self.alpha)))
        share = alpha / (1 + alpha * total)
        expected, variance = clusters.repeat(share * sums), clusters.repeat(1 - self.alpha + share)
        return Conditional(expected, variance, weights * (values - expected))


@dataclass(frozen=True, eq=False)
class GrowthKernel(Kernel):
    """The growth structure, in the time whose origin and unit are the ``clock``."""

    theta: Array
    clock: tuple[float, float] | None
    drifts: bool
    n_parameters: int
    # Whether the drift changes its sign with each unit of time, as a negative AR(1) does.
    alternates: bool = False

    @classmethod
    def of(
        cls,
        clock: tuple[float, float] | None,
        n_parameters: int,
        parts: Components,
        alternates: bool = False,
    ) -> GrowthKernel:
        (level, both), (_, slope) = parts.effects
        variances = np.array([level, slope, parts.drift, max(parts.noise, NOTHING), parts.rate])
        variances = np.maximum(variances, 1e-100)
        correlation = np.clip(both / np.sqrt(variances[0] * variances[1]), NOTHING - 1, 1 - NOTHING)
        theta = np.append(np.log(variances), np.arctanh(correlation))
        return cls(theta, clock, parts.drift > 0, n_parameters, alternates)

    @property
    def timed(self) -> bool:
        return self.clock is not None

    def standard(self, time: Array) -> Array | None:
        return None if self.clock is None else (time - self.clock[0]) / self.clock[1]

    def _signs(self, gaps: Array) -> Array | float:
        if not self.alternates or self.clock is None:
            return 1.0
        return 1 - 2 * (np.floor(gaps / self.clock[1] + 0.5 + 1e-6) % 2)

    @property
    def factor(self) -> Array:
        return effects_factor(self.theta)

    def variances(self, time: Array) -> Array:
        return self.between(time, time) + np.exp(self.theta[NOISE])

    def between(self, first: Array, second: Array) -> Array:
        drift, rate = np.exp(self.theta[[DRIFT, RATE]])
        drift = drift * self.drifts * self._signs(first - second)
        origin, unit = self.clock or (0.0, np.inf)
        parts = Components(self.factor.T @ self.factor, drift, rate)
        return parts.between((first - origin) / unit, (second - origin) / unit)

    def covariance(self, clusters: Clusters, extra: Array) -> GrowthCovariance:
        growth = GrowthDesign.of(clusters, self.standard(clusters.time), self.drifts)
        return GrowthCovariance(growth, self.theta, extra)

    def given(self, clusters: Clusters, extra: Array, values: Array) -> Conditional:
        covariance = self.covariance(clusters, extra)
        signs = self._signs(clusters.time - clusters.repeat(clusters.time[clusters.starts]))
        conditional = covariance.smooth_out(values * signs) * signs
        return Conditional(
            values - conditional,
            covariance.noise + covariance.signal,
            covariance.weights * conditional,
        )


@dataclass(frozen=True, eq=False)
class VisitKernel(Kernel):
    """A matrix over the visits, in which NaN is a pair that was never seen together.

    Other times follow the nearest stationary kernel, a level and a drift, which is bent so that it
    passes through the matrix.
    """

    visits: Array
    matrix: Array
    n_parameters: int

    @cached_property
    def _deviations(self) -> Array:
        return np.sqrt(self.matrix.diagonal())

    def _deviation(self, time: Array) -> Array:
        """Beyond the visits a spread that was widening goes on so, and any other holds."""
        visits, deviations = self.visits, self._deviations
        found = np.interp(time, visits, deviations)
        for end, inner in ((0, 1), (-1, -2)) if len(visits) > 1 else ():
            gaps = np.maximum((time - visits[end]) / (visits[end] - visits[inner]), 0)
            found += gaps * max(deviations[end] - deviations[inner], 0)
        return found

    @cached_property
    def _correlations(self) -> Array:
        return correlations(self.matrix)

    @cached_property
    def _nearest(self) -> tuple[float, float]:
        """The level's share, and the rate at which the rest fades, by least squares."""
        pairs = np.triu(np.isfinite(self._correlations), 1)
        if not pairs.any():
            return 0.0, 1.0
        unit = np.diff(self.visits).min()
        gaps = np.abs(self.visits[:, None] - self.visits)[pairs] / unit

        def misses(point: Array) -> Array:
            fitted = point[0] + (1 - point[0]) * np.exp(-point[1] * gaps)
            return fitted - self._correlations[pairs]

        # Finite differences would amplify rounding to 1e-8, and tie forecasts to the platform.
        def compute_jacobian(point: Array) -> Array:
            decay = np.exp(-point[1] * gaps)
            return np.column_stack([1 - decay, (point[0] - 1) * gaps * decay])

        bounds = [0.0, 1e-4], [0.999, _FASTEST]
        level, rate = optimize.least_squares(
            misses, [0.3, 0.5], jac=compute_jacobian, bounds=bounds
        ).x
        return level, rate / unit

    def _stationary(self, first: Array, second: Array) -> Array:
        level, rate = self._nearest
        return level + (1 - level) * np.exp(-rate * np.abs(first - second))

    @cached_property
    def _whole(self) -> Array:
        """The correlations of the visits, with every pair."""
        matrix = self._correlations
        if np.isnan(matrix).any():
            own = self._stationary(self.visits[:, None], self.visits)
            matrix = np.where(np.isnan(matrix), own, matrix)
        return matrix if np.linalg.eigvalsh(matrix)[0] > 0 else made_definite(matrix)[0]

    @cached_property
    def _bending(self) -> Array:
        own = self._stationary(self.visits[:, None], self.visits)
        return np.linalg.solve(own, np.linalg.solve(own, self._whole - own).T)

    def variances(self, time: Array) -> Array:
        return self.between(time, time)

    def between(self, first: Array, second: Array) -> Array:
        here, there = (np.searchsorted(self.visits[:-1], each) for each in (first, second))
        if np.all(self.visits[here] == first) and np.all(self.visits[there] == second):
            shares = self._whole[here, there]
        else:
            left, right = (self._stationary(it[..., None], self.visits) for it in (first, second))
            bent = np.einsum("...v,...v->...", left @ self._bending, right)
            shares = self._stationary(first, second) + bent
        return shares * self._deviation(first) * self._deviation(second)

    def given(self, clusters: Clusters, extra: Array, values: Array) -> Conditional:
        time, seen = clusters.time, np.flatnonzero(np.isfinite(extra))
        expected, variance = np.zeros_like(values), self.variances(time)
        owner, every = clusters.repeat(np.arange(len(clusters))), np.zeros_like(values)
        wanted, own = np.flatnonzero(np.isinf(extra)), extra + NOTHING * variance
        for _, at in by_size(clusters.take(seen), len(values)) if len(seen) else ():
            rows = seen[at]
            matrices = self.between(time[rows][:, :, None], time[rows][:, None])
            np.einsum("kii->ki", matrices)[:] += own[rows]
            inverses, subjects = np.linalg.inv(matrices), owner[rows[:, 0]]
            every.T[rows] = solved = inverses @ values.T[rows]
            targets = wanted[np.isin(owner[wanted], subjects)]
            for part in row_blocks(len(targets), rows.shape[1] ** 2):
                new = targets[part]
                which = np.searchsorted(subjects, owner[new])
                cross = self.between(time[new, None], time[rows[which]])
                expected[:, new] = np.einsum("tj,tjv->vt", cross, solved[which])
                variance[new] -= np.einsum("tj,tjk,tk->t", cross, inverses[which], cross)
        return Conditional(expected, np.maximum(variance, NOTHING * self.variances(time)), every)
