"""Degrees of freedom: CR2 (Bell and McCaffrey, 2002) and HTZ (Pustejovsky and Tipton, 2018).

They match the first two moments of the corrected sandwich under the working model.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._core import Array
from .cr2_moments import CondensedClusters, FactoredClusters, factor_clusters
from .factors import UNIT_LEVERAGE_TOLERANCE
from .linearization import Linearization
from .reference import Reference, unit_rows

# Temporaries hold about this many numbers.
_CELLS = 2_000_000
# A joint test is exact up to this many coefficients times restrictions, whose square is the size of
# the array that it needs.
_MAX_EXACT_JOINT_SIZE = 1500

type _Block = FactoredClusters | CondensedClusters


@dataclass(frozen=True, eq=False)
class Cr2(Reference):
    """``root`` whitens the information. ``blocks`` goes through the clusters, each time anew."""

    root: Array
    blocks: Callable[[], Iterable[_Block]]

    varies = True

    @classmethod
    def of(cls, fit: Linearization, dof: float) -> Cr2:
        total = fit.least_squares_information()
        unit = 1 / np.sqrt(np.abs(np.diagonal(total)) + 1e-300)
        values, axes = np.linalg.eigh((total + total.T) / 2 * np.outer(unit, unit))
        root = unit[:, None] * axes / np.sqrt(np.maximum(values, 1e-14))
        return cls(dof, root, partial(factor_clusters, fit, root))

    def condense(self) -> CondensedClusters:
        """Return one block that gives the same results, and holds no single cluster's matrices."""
        return CondensedClusters.from_blocks(self.blocks(), len(self.root))

    def dofs(self, rows: Array) -> Array:
        columns, size = self._whiten(rows).T, len(self.root)
        # Condensing costs about as much as evaluating a contrast for each pair of coefficients.
        blocks = [self.condense()] if len(rows) > size**2 + 100 else self.blocks()
        parts = np.array_split(columns, 1 + len(rows) * size**2 // (2 * _CELLS), axis=1)
        if len(parts) > 1:
            blocks = list(blocks)
        means, variances = np.hstack([_compute_moments(blocks, part) for part in parts])
        return np.maximum(self._ratio(means**2, variances), 1.0)

    def expected_shares(self, rows: Array) -> Array:
        """Return the part of each contrast's variance that shows in the clusters' residuals."""
        white = self._whiten(rows)
        means = white @ sum(block.sum_informations() for block in self.blocks()) * white
        return means.sum(axis=1) / np.maximum((white**2).sum(axis=1), 1)

    def joint(self, rows: Array) -> tuple[float, float]:
        """Return NaN where the clusters leave the test no degrees of freedom."""
        blocks = list(self.blocks())
        information = sum(block.sum_informations() for block in blocks)
        if (columns := _standardize_restrictions(rows, self.root, information)) is None:
            return np.nan, np.nan
        count, variance = len(rows), _compute_total_variance(blocks, columns)
        return _convert_to_f(max(count * (count + 1) / variance, 1.0), count)

    def _whiten(self, rows: Array) -> Array:
        return unit_rows(unit_rows(rows) @ self.root)


@dataclass(frozen=True, eq=False)
class ConservativeCr2(Reference):
    """Degrees of freedom from the sums of T and of B alone, for models with many coefficients.

    By the Cauchy-Schwarz inequality, a cluster's (w'Tw)^2 is at most w'w w'Bw. The result is exact
    for the mean of equal clusters, and errs towards too few degrees of freedom otherwise.
    """

    root: Array
    information: Array
    squared: Array
    cluster_count: int

    varies = True

    def dofs(self, rows: Array) -> Array:
        white = unit_rows(unit_rows(rows) @ self.root)
        means = (white @ self.information * white).sum(axis=1)
        variances = (white @ self.squared * white).sum(axis=1) * (white**2).sum(axis=1)
        return np.clip(self._ratio(means**2, variances), 1.0, max(self.cluster_count - 1, 1))

    def joint(self, rows: Array) -> tuple[float, float]:
        columns = _standardize_restrictions(rows, self.root, self.information)
        if columns is None:
            return np.nan, np.nan
        count = len(rows)
        variance = 2 * np.sum((columns.T @ self.squared @ columns) * (columns.T @ columns))
        wishart_dof = np.clip(count * (count + 1) / variance, 1, max(self.cluster_count - 1, 1))
        return _convert_to_f(float(wishart_dof), count)


def _standardize_restrictions(rows: Array, root: Array, information: Array) -> Array | None:
    """Return whitened columns whose estimated covariance has the mean I; None if it is singular."""
    columns = np.linalg.qr((unit_rows(rows) @ root).T)[0]
    values, axes = np.linalg.eigh(columns.T @ information @ columns)
    return None if values[0] < UNIT_LEVERAGE_TOLERANCE else columns @ axes / np.sqrt(values)


def _convert_to_f(wishart_dof: float, count: int) -> tuple[float, float]:
    """Return the factor on Wald's F for ``count`` restrictions, and its second df."""
    dof = wishart_dof - count + 1
    return (dof / wishart_dof, dof) if dof > 0 else (np.nan, np.nan)


def _compute_moments(blocks: Iterable[_Block], columns: Array) -> Array:
    """Return the mean of each contrast's estimated variance, and half of its variance."""
    size, count = columns.shape
    moments, crossed = np.zeros((2, count)), np.zeros((count, size, size))
    for block in blocks:
        step = max(_CELLS // (len(block) * size), 1)
        for start in range(0, count, step):
            chunk = slice(start, start + step)
            means, squares, moved = block.evaluate_contrasts(columns[:, chunk])
            moments[:, chunk] += means, squares
            by_contrast = np.ascontiguousarray(moved.T)
            crossed[chunk] += by_contrast @ by_contrast.mT
    moments[1] += np.einsum("mab,mab->m", crossed, crossed)
    return moments


def _compute_total_variance(blocks: Iterable[_Block], columns: Array) -> float:
    """Return the sum of the variances of all entries in the restrictions' estimated covariance.

    With X = (G_i W)'(G_j W), each pair of clusters adds tr(X)^2 + tr(X X). In a large test that
    is replaced by 2 tr(X'X), which is equal for a single restriction and needs only p x p sums.
    """
    size, count = columns.shape
    exact = columns.size <= _MAX_EXACT_JOINT_SIZE
    width = columns.size if exact else size
    variance, crossed = 0.0, np.zeros((width, width))
    for block in blocks:
        total, squared, moved = block.evaluate_hypothesis(columns)
        variance += _sum_squares(total)
        if exact:
            variance -= _sum_squares(squared)
            flat = moved.reshape(len(moved), -1)
        else:
            variance -= 2 * np.sum(squared**2)
            flat = moved.mT.reshape(-1, size)
        crossed += flat.T @ flat
    if not exact:
        return float(variance + 2 * np.sum(crossed**2))
    crossed = crossed.reshape(size, count, size, count)
    return float(variance + np.einsum("asbt,bsat->", crossed, crossed) + np.sum(crossed**2))


def _sum_squares(stack: Array) -> float:
    return float(np.sum(stack**2) + np.sum(np.trace(stack, axis1=1, axis2=2) ** 2))
