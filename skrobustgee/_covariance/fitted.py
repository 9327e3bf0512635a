"""A fitted structure as a working correlation, so that all that follows a GEE follows it too."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core import Array, Clusters
from .._core.correlation import Correlation
from .banded import BandedCovariance
from .structures import Structure
from .working.patterned import Fixed


def correlations(matrices: Array) -> Array:
    deviations = np.sqrt(matrices.diagonal(axis1=-2, axis2=-1))
    return matrices / (deviations[..., None] * deviations[..., None, :])


def working(structure: Structure, clusters: Clusters) -> Correlation:
    if clusters.strata is not None:
        return _ByStratum(clusters, working(structure, replace(clusters, strata=None)))
    if structure.visits is None:
        return _ByTime(clusters, structure)
    return _ByVisit(clusters, structure.visits, np.eye(len(structure.visits)))


def parameter(structure: Structure, theta: Array, unexplained: float) -> Array:
    """Return the parameter of the working correlation that ``working`` gives."""
    if structure.visits is None:
        return np.append(theta, unexplained)
    return correlations(structure.whole(theta))


@dataclass(frozen=True, eq=False)
class _ByStratum(Correlation):
    """The ``inner`` correlation, with a parameter for each stratum."""

    inner: Correlation

    name = "fixed"

    @cached_property
    def _parts(self) -> list[tuple[int, Array | slice, Correlation]]:
        strata = enumerate(self.clusters.by_stratum())
        return [(code, rows, self.inner.on(part)) for code, (rows, part) in strata if len(part)]

    def solve(self, alpha: Array, values: Array) -> Array:
        solved = np.empty_like(values)
        for code, rows, part in self._parts:
            solved[..., rows] = part.solve(alpha[code], values[..., rows])
        return solved

    def solve_downweighted(self, alpha: Array, values: Array, kept: Array) -> Array:
        solved = np.empty_like(values)
        for code, rows, part in self._parts:
            solved[..., rows] = part.solve_downweighted(alpha[code], values[..., rows], kept[rows])
        return solved

    def unexplained(self, alpha: Array) -> Array:
        found = np.empty(self.clusters.n_rows)
        for code, rows, part in self._parts:
            found[rows] = part.unexplained(alpha[code])
        return found

    def between(self, alpha: Array, earlier: Array, later: Array) -> Array:
        """Return the mean over the strata, by their rows."""
        each = [self.inner.between(alpha[code], earlier, later) for code, _, _ in self._parts]
        return np.average(each, 0, [part.clusters.n_rows for _, _, part in self._parts])

    def reported(self, alpha: Array) -> Array | None:
        return self.inner.reported(alpha)


class _ByVisit(Fixed):
    """A row at a visit that nobody attended has a weight of 0, and may count as any."""

    @cached_property
    def _visit(self) -> Array:
        return np.searchsorted(self.visits[:-1], self.clusters.time)

    def unexplained(self, alpha: Array) -> Array:
        # Where no subject has all visits, the whole matrix need not be positive definite.
        values, axes = np.linalg.eigh(alpha)
        return 1 / (axes**2 @ (1 / np.abs(values)))[self._visit]


@dataclass(frozen=True, eq=False)
class _ByTime(Correlation):
    """The parameter is theta, then the median share of a row's variance that the others leave."""

    model: Structure

    name = "fixed"

    def solve(self, alpha: Array, values: Array) -> Array:
        return self.solve_downweighted(alpha, values, np.ones(self.clusters.n_rows))

    def unexplained(self, alpha: Array) -> float:
        return float(alpha[-1])

    def solve_downweighted(self, alpha: Array, values: Array, kept: Array) -> Array:
        parts, time = self.model.components(alpha[:-1]), self.model.place(self.clusters.time)
        variances = parts.variances(time)
        extra, roots = (1 / kept - 1) * alpha[-1] * variances, np.sqrt(variances)
        covariance = BandedCovariance(self.clusters, time, parts, extra)
        return covariance.solve(np.atleast_2d(values) * roots)[0].reshape(values.shape) * roots

    def between(self, alpha: Array, earlier: Array, later: Array) -> Array:
        parts = self.model.components(alpha[:-1])
        times = self.model.place(np.array([earlier, later]))
        return parts.between(*times) / np.sqrt(parts.variances(times).prod(axis=0))

    def reported(self, alpha: Array) -> None:
        return None
