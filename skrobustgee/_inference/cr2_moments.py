"""The sums over the clusters from which CR2's degrees of freedom follow.

The total information is whitened to I, and T is a cluster's own. Each sum is quadratic in

    T,    G = T (I - T)^(-1/2),    B = G G.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._core import Array
from .._core.arrays import pairs
from .factors import SERIES_NORM, UNIT_LEVERAGE_TOLERANCE, apply_series, compute_norms
from .linearization import Linearization


@dataclass(frozen=True, eq=False)
class FactoredClusters:
    """Clusters with T = left right', as stacks of (clusters, coefficients, rank).

    ``adjusted`` is such that G = adjusted right'.
    """

    left: Array
    right: Array
    adjusted: Array

    def __len__(self) -> int:
        return len(self.left)

    def sum_informations(self) -> Array:
        """Return the sum of T."""
        return np.tensordot(self.left, self.right, ((0, 2), (0, 2)))

    def sum_squared(self) -> Array:
        """Return the sum of B."""
        scaled = self.adjusted @ (self.right.mT @ self.right)
        return np.tensordot(scaled, self.adjusted, ((0, 2), (0, 2)))

    def evaluate_contrasts(self, columns: Array) -> tuple[Array, Array, Array]:
        """For each column w, return the sums of w'Tw and of (w'Tw)^2 - (w'Bw)^2, and every Gw."""
        projected = _project(self.right, columns)
        other = projected if self.left is self.right else _project(self.left, columns)
        total = np.einsum("krm,krm->km", other, projected)
        moved = self.adjusted @ projected
        squared = np.einsum("kpm,kpm->km", moved, moved)
        return total.sum(axis=0), (total**2 - squared**2).sum(axis=0), moved

    def evaluate_hypothesis(self, columns: Array) -> tuple[Array, Array, Array]:
        """For the matrix W of ``columns``, return the stacks of W'TW, W'BW and GW."""
        projected = _project(self.right, columns)
        moved = self.adjusted @ projected
        return (columns.T @ self.left) @ projected, moved.mT @ moved, moved


@dataclass(frozen=True, eq=False)
class CondensedClusters:
    """Linear combinations of the clusters' T, B and G that give the same quadratic sums.

    Each is a row, packed as by ``pack_symmetric``. ``information`` is the sum of T.
    """

    information: Array
    total: Array
    squared: Array
    adjusted: Array

    def __len__(self) -> int:
        return len(self.adjusted)

    @classmethod
    def from_blocks(
        cls, blocks: Iterable[FactoredClusters | CondensedClusters], size: int
    ) -> CondensedClusters:
        information, identity = np.zeros((size, size)), np.eye(size)
        packed_size = size * (size + 1) // 2
        combinations = np.empty((3, 0, packed_size))
        for block in blocks:
            information += block.sum_informations()
            packed = pack_symmetric(np.array(block.evaluate_hypothesis(identity)))
            combinations = np.concatenate([combinations, packed], axis=1)
            if combinations.shape[1] > 2 * packed_size:
                combinations = np.linalg.qr(combinations, mode="r")
        return cls(information, *np.linalg.qr(combinations, mode="r"))

    def sum_informations(self) -> Array:
        return self.information

    def evaluate_contrasts(self, columns: Array) -> tuple[Array, Array, Array]:
        """Return what ``FactoredClusters.evaluate_contrasts`` does."""
        first, second, cells = pairs(len(columns))
        products = columns[first] * columns[second] * np.where(first == second, 1, 2)[:, None]
        squares = ((self.total @ products) ** 2 - (self.squared @ products) ** 2).sum(axis=0)
        means = (self.information @ columns * columns).sum(axis=0)
        return means, squares, self.adjusted[:, cells] @ columns

    def evaluate_hypothesis(self, columns: Array) -> tuple[Array, Array, Array]:
        """Return what ``FactoredClusters.evaluate_hypothesis`` does."""
        cells = pairs(len(columns))[2]
        total = columns.T @ self.total[:, cells] @ columns
        squared = columns.T @ self.squared[:, cells] @ columns
        return total, squared, self.adjusted[:, cells] @ columns


def _project(factors: Array, columns: Array) -> Array:
    """Return ``factors.mT @ columns`` by one large product in place of many small ones."""
    count, size, rank = factors.shape
    return (factors.swapaxes(0, 1).reshape(size, -1).T @ columns).reshape(count, rank, -1)


def pack_symmetric(matrices: Array) -> Array:
    """Return the upper triangle of each matrix, along the last axis."""
    first, second, _ = pairs(matrices.shape[-1])
    return matrices[..., first, second]


def factor_clusters(fit: Linearization, root: Array) -> Iterator[FactoredClusters]:
    """Yield all clusters in blocks. ``root`` whitens their information."""
    whitening = root.T
    for factors in fit.least_squares_factors():
        for _, left, right in factors.transform(whitening, whitening).stack_by_size():
            hats = right.mT @ left
            regular = compute_norms(hats) <= SERIES_NORM
            if not fit.has_symmetric_informations:
                regular[:] = False
            if not regular.all():
                yield _diagonalize(left[~regular], right[~regular])
                left, right, hats = left[regular], right[regular], hats[regular]
            if len(hats):
                multipliers = apply_series(hats, hats, 0.5, skipped_terms=1)
                multipliers += np.eye(hats.shape[1])
                yield FactoredClusters(left, right, left @ multipliers)


def _diagonalize(left: Array, right: Array) -> FactoredClusters:
    """Take the symmetric part of left right', without its negative and its unit eigenvalues."""
    basis = np.linalg.qr(np.concatenate([left, right], axis=2))[0]
    reduced = (basis.mT @ left) @ (right.mT @ basis)
    values, vectors = np.linalg.eigh((reduced + reduced.mT) / 2)
    values = np.where(values < 1 - UNIT_LEVERAGE_TOLERANCE, np.maximum(values, 0), 0)[:, None]
    factor = basis @ vectors * np.sqrt(values)
    return FactoredClusters(factor, factor, factor / np.sqrt(1 - values))
