"""Correlations given as a matrix over the visits: one inverse per pattern of visits seen."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core import Array, Clusters, Note
from ..._core.correlation import Correlation

# The most distinct times for which an unstructured correlation is estimated.
MAX_VISITS = 100
# An estimate whose smallest eigenvalue is below this is shrunk towards independence.
_LEAST_EIGENVALUE = 1e-3
# Clusters are solved in blocks whose inverses hold about this many numbers.
_BLOCK_CELLS = 1_000_000


def made_definite(alpha: Array) -> tuple[Array, bool]:
    """Shrink a matrix that is not positive definite towards independence, and say if it was."""
    least = float(np.linalg.eigvalsh(alpha)[0])
    if least >= _LEAST_EIGENVALUE:
        return alpha, False
    # The further it is from positive definite, the less it is trusted.
    target = min(max(-least, _LEAST_EIGENVALUE), 0.2)
    alpha = alpha * ((1 - target) / (1 - least))
    np.fill_diagonal(alpha, 1.0)
    return alpha, True


@dataclass(frozen=True, eq=False)
class _Patterned(Correlation):
    """Row and column v of the matrix belong to the time ``visits[v]``."""

    visits: Array

    uses_time = True
    by_visit = True

    @cached_property
    def _visit(self) -> Array:
        return np.searchsorted(self.visits, self.clusters.time)

    @cached_property
    def _batches(self) -> list[tuple[Array, Array, Array]]:
        """Clusters of one size together: their rows, their distinct patterns, and who has which."""
        batches = []
        clusters = self.clusters
        for size in np.unique(clusters.sizes):
            starts = clusters.starts[clusters.sizes == size]
            for part in np.array_split(starts, 1 + len(starts) * size**2 // _BLOCK_CELLS):
                rows = part[:, None] + np.arange(size)
                seen = self._visit[rows]
                key: Array
                if len(self.visits) < 63:
                    key = (np.int64(1) << seen).sum(axis=1)
                else:
                    key = seen.view(f"V{size * seen.itemsize}").ravel()
                _, first, which = np.unique(key, return_index=True, return_inverse=True)
                batches.append((rows, seen[first], which))
        return batches

    def solve(self, alpha: Array, values: Array) -> Array:
        solved = np.empty_like(values)
        for rows, patterns, which in self._batches:
            inverses = np.linalg.inv(alpha[patterns[:, :, None], patterns[:, None, :]])
            block = values.take(rows, axis=-1)
            if len(patterns) == 1:
                solved[..., rows] = block @ inverses[0]
            elif values.ndim == 1:
                solved[rows] = np.einsum("kij,kj->ki", inverses[which], block)
            else:
                solved[:, rows] = (block.swapaxes(0, 1) @ inverses[which]).swapaxes(0, 1)
        return solved

    def unexplained(self, alpha: Array) -> Array:
        return 1 / np.linalg.inv(alpha).diagonal()[self._visit]

    def solve_downweighted(self, alpha: Array, values: Array, kept: Array) -> Array:
        solved, root = np.empty_like(values), np.sqrt(kept)
        extra = (1 - kept) * self.unexplained(alpha)
        for rows, patterns, which in self._batches:
            roots, visits = root[rows], patterns[which]
            matrices = alpha[visits[:, :, None], visits[:, None, :]] * roots[:, :, None]
            matrices *= roots[:, None, :]
            np.einsum("kii->ki", matrices)[:] += extra[rows]
            block = (np.atleast_2d(values).take(rows, axis=-1) * roots).transpose(1, 2, 0)
            solved[..., rows] = np.linalg.solve(matrices, block).transpose(2, 0, 1) * roots
        return solved

    def between(self, alpha: Array, earlier: Array, later: Array) -> Array:
        return alpha[np.searchsorted(self.visits, earlier), np.searchsorted(self.visits, later)]

    def reported(self, alpha: Array) -> Array:
        return alpha.copy()


@dataclass(frozen=True, eq=False)
class Fixed(_Patterned):
    matrix: Array

    name = "fixed"

    @classmethod
    def build(cls, clusters: Clusters, choice: Any, visits: Array | None) -> Fixed:
        assert visits is not None
        return cls(clusters, visits, np.array(choice, dtype=float))

    @property
    def neutral(self) -> Array:
        return self.matrix


class Unstructured(_Patterned):
    name = "unstructured"

    @classmethod
    def build(cls, clusters: Clusters, choice: Any, visits: Array | None) -> Unstructured:
        assert visits is not None
        return cls(clusters, visits)

    @property
    def neutral(self) -> Array:
        return np.eye(len(self.visits))

    def _table(self, values: Array) -> Array:
        """Lay the values out as (visits, clusters), with zeros where a visit is missing."""
        table = np.zeros((len(self.visits), len(self.clusters)))
        table[self._visit, self.clusters.repeat(np.arange(len(self.clusters)))] = values
        return table

    @cached_property
    def _parts(self) -> list[tuple[slice, Unstructured]]:
        blocks = self.clusters.blocks(_BLOCK_CELLS // (2 * len(self.visits)))
        return [(rows, replace(self, clusters=part)) for rows, part in blocks]

    def _products(self, values: Array) -> Array:
        tables = (part._table(values[rows]) for rows, part in self._parts)
        return sum((table @ table.T for table in tables), np.zeros_like(self.neutral))

    @cached_property
    def _pair_counts(self) -> Array:
        return self._products(np.ones(self.clusters.n_rows))

    def estimate(self, e: Array, weights: Array | None, near: Array) -> tuple[Array, Note | None]:
        if self.clusters.largest == 1:
            return self.neutral, None
        counts = self._pair_counts if weights is None else self._products(weights)
        alpha = self._products(e if weights is None else e * weights) / np.where(counts, counts, 1)
        np.fill_diagonal(alpha, 1.0)
        n_visits, n_clusters = len(alpha), len(self.clusters)
        faults = []
        seen = counts.diagonal() > 0
        if (unseen := np.argwhere((counts == 0) & seen & seen[:, None])).size:
            first, second = self.visits[unseen[0]]
            faults.append(
                f"{len(unseen) // 2} pair(s) of visits, such as times {first:g} and {second:g}, "
                "are never seen together in a cluster, and are taken as uncorrelated"
            )
        if n_clusters <= n_visits:
            faults.append(f"{n_clusters} clusters are too few for {n_visits} visits")
        alpha, repaired = made_definite(alpha)
        if repaired:
            faults.append(
                "the estimate is not positive definite (too few clusters, or a variance that "
                "differs between visits) and was shrunk towards independence"
            )
        if not faults:
            return alpha, None
        message = f"Unstructured correlation: {'; '.join(faults)}. Try 'ar1' or 'exchangeable'."
        return alpha, Note("correlation_repaired", "correlation", message)

    def parameters(self, alpha: Array) -> Array:
        return alpha[np.triu_indices(len(alpha), 1)]

    def pair_sums(self, alpha: Array, a: Array, b: Array) -> Array:
        first, second = np.triu_indices(len(alpha), 1)
        a, b = self._table(a), self._table(b)
        return a[first] * b[second] + a[second] * b[first]
