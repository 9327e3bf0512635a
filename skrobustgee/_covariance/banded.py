"""The mixed structures on irregular times, solved in time that is linear in a subject's rows.

Every one of them is a random level and slope, plus a drift, plus noise. Differencing each row from
its prediction by the row before makes the drift and the noise tridiagonal, and Woodbury's formula
then adds the level and the slope.

``growth.py`` solves the same matrix in another way, and neither can replace the other. That one
deletes rows by an infinite variance and gives each row's leave-one-out prediction, for which it
divides by the noise. This one allows no noise and a negative covariance, as a likelihood must.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from .._core import Array, Clusters

# A row's added variance is capped here, where the tridiagonal matrix keeps half of its digits.
_MOST_EXTRA = 1e8


@dataclass(frozen=True, eq=False)
class Components:
    """The covariance of the level and the slope, two variances, and the drift's rate of decay."""

    effects: Array = field(default_factory=lambda: np.zeros((2, 2)))
    drift: Any = 0.0
    rate: Any = 1.0
    noise: Any = 0.0

    def variances(self, time: Array) -> Array:
        (level, both), (_, slope) = self.effects
        return level + (2 * both + slope * time) * time + self.drift + self.noise

    def between(self, first: Array, second: Array) -> Array:
        """Return the covariance of two different rows. The times broadcast."""
        (level, both), (_, slope) = self.effects
        drift = self.drift * np.exp(-self.rate * np.abs(first - second))
        return level + both * (first + second) + slope * first * second + drift


class BandedCovariance:
    """The subjects' matrices, with ``extra`` variance added to each row. Rows lie on the last axis.

    The arithmetic also holds for complex parameters, so derivatives can be taken by complex steps.
    """

    def __init__(self, clusters: Clusters, time: Array, parts: Components, extra: Array) -> None:
        self._clusters, self._effects = clusters, parts.effects
        self._basis, gaps = np.array([np.ones(len(time)), time]), np.abs(np.diff(time, prepend=0))
        # Most complex steps are in the level or the slope, and leave the costly part real.
        drift, rate, noise = (
            it if it.imag else it.real for it in (parts.drift, parts.rate, parts.noise)
        )
        change = np.expm1(-rate * gaps)
        change[clusters.starts] = -1
        # The drift's correlation with the row before, and the variance that this row adds to it.
        self._decay, self._innovation = 1 + change, -drift * change * (2 + change)
        self._noise = noise + np.where(extra.real < _MOST_EXTRA, extra, _MOST_EXTRA)
        self.least_variance = float(np.min((self._innovation + noise).real))

    def solve(self, values: Array) -> tuple[Array, Array]:
        """Return the inverse times each row of a matrix, and each subject's log determinant."""
        clusters, decay, noise = self._clusters, self._decay, self._noise
        # The last column is a spare one, since LAPACK takes no matrix of one row.
        kind = np.result_type(values, noise, self._innovation)
        right = np.zeros((len(values) + 2, len(decay) + 1), kind)
        right[:2, :-1], right[2:, :-1] = self._basis, values
        right[:, 1:-1] -= decay[1:] * right[:, :-2]
        beside = np.append(-decay[1:] * noise[:-1], 0)
        diagonal = np.append(self._innovation + noise + decay**2 * np.roll(noise, 1), 1)
        solver = linalg.get_lapack_funcs("gtsv", (diagonal, right))
        _, pivots, _, solved, failed = solver(beside, diagonal, beside, right.T, overwrite_b=True)
        solved, pivots = solved.T[:, :-1], pivots[:-1]
        solved[:, :-1] -= decay[1:] * solved[:, 1:]
        sums = np.array([clusters.sum(solved), clusters.sum(solved * self._basis[1])])
        sums = sums.transpose(2, 0, 1)
        inner = np.eye(2) + self._effects @ sums[:, :, :2]
        volumes = inner[:, 0, 0] * inner[:, 1, 1] - inner[:, 0, 1] * inner[:, 1, 0]
        if failed or not (self.least_variance > 0 and volumes.real.min() > 0):
            raise np.linalg.LinAlgError("A subject's covariance is not positive definite.")
        effects = np.linalg.solve(inner, self._effects @ sums[:, :, 2:]).transpose(1, 2, 0)
        fitted = clusters.repeat(effects[0]) * solved[0]
        fitted += clusters.repeat(effects[1]) * solved[1]
        determinants = clusters.sum(np.log(pivots * np.sign(pivots.real))) + np.log(volumes)
        return np.subtract(solved[2:], fitted, out=fitted), determinants

    def multiply(self, values: Array) -> Array:
        """Return the covariance times each row of a matrix."""
        clusters, ones = self._clusters, np.ones(len(self._decay))
        later = linalg.solve_banded((0, 1), [-self._decay, ones], values.T).T * self._innovation
        drift = linalg.solve_banded((1, 0), [ones, np.roll(-self._decay, -1)], later.T).T
        effects = self._effects @ clusters.sum(values[:, None] * self._basis)
        return drift + self._noise * values + (clusters.repeat(effects) * self._basis).sum(axis=1)
