"""The weighted moment equations at their root, for independent rows."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._core import Array, Clusters, inverse
from ..._core.arrays import block_rows
from ..._inference.factors import RowFactors
from ..._inference.linearization import (
    Linearization,
    common_correlation,
    largest_cluster,
)
from .moments import Moments, Multinomial, expand, summed
from .solver import MomentEstimate


class MomentLinearization(Linearization):
    """The multinomial fit, on the rows that the leverage rule kept."""

    def __init__(self, problem: Multinomial, estimate: MomentEstimate) -> None:
        self.problem = estimate.part(problem)
        self.clusters = self.problem.clusters
        self._estimate = estimate
        self._size = self.problem.blocks()[0].stop

    @cached_property
    def _metric(self) -> Array:
        if self._estimate.metric is not None:
            return self._estimate.metric
        information = self.problem.information(self._estimate.beta)
        return self.problem.metric(information + self._estimate.penalty)

    @cached_property
    def _rows(self) -> Array:
        """Every row's probabilities, distances and weights, as (3, classes, rows)."""
        beta, cutoffs = self._estimate.beta, self._estimate.cutoffs
        table = np.empty((3, self.problem.n_classes, self.problem.n_rows))
        for rows in self.problem.blocks():
            moments = self.problem.moments(beta, rows, self._metric, cutoffs)
            table[:, :, rows] = moments.probabilities, moments.distances, moments.weights
        return table

    def _blocks(self, size: int) -> Iterator[tuple[Clusters, Moments]]:
        for rows, clusters in self.clusters.blocks(size):
            x, y = self.problem.design.block(rows), self.problem.y[rows]
            yield clusters, Moments(x, y, *self._rows[:, :, rows])

    @cached_property
    def bread(self) -> Array:
        blocks = self._blocks(self._size)
        return sum((moments.information() for _, moments in blocks), self._estimate.penalty)

    def scores(self) -> Iterator[Array]:
        for clusters, moments in self._blocks(block_rows(self.problem.size)):
            yield clusters.sum(expand(moments.residuals(), moments.x))

    def information_factors(self) -> Iterator[tuple[Array, RowFactors]]:
        for clusters, moments in self._blocks(
            block_rows(self.problem.size * self.problem.n_classes)
        ):
            pi, x = moments.probabilities, moments.x
            identity = np.eye(len(pi))[:, 1:, None]
            apart = identity - pi[1:]
            inner = np.einsum("kn,kan,kbn->abn", pi * moments.weights, apart, apart)
            left = np.stack([expand(column, x) for column in inner], axis=2)
            right = np.stack([expand(column, x) for column in identity[1:]], axis=2)
            scores = clusters.sum(expand(moments.residuals(), x))
            yield scores.T, RowFactors(clusters, left, right)

    @property
    def has_symmetric_informations(self) -> bool:
        return True

    def leverages(self) -> Array:
        beta, cutoffs, bread = self._estimate.beta, self._estimate.cutoffs, inverse(self.bread)
        traces = []
        for rows in self.problem.blocks():
            moments = self.problem.moments(beta, rows, self._metric, cutoffs)
            distances = self.problem.moments(beta, rows, bread, cutoffs).distances
            traces.append((moments.probabilities * moments.weights * distances).sum(axis=0))
        return np.concatenate(traces)

    @cached_property
    def _ignored(self) -> float:
        if self.clusters.largest == 1:
            return 0.0
        residuals = np.hstack([moments.residuals() for _, moments in self._blocks(self._size)])
        return common_correlation(self.clusters, np.vstack([residuals, residuals.sum(0)]))

    def most_variance(self) -> float:
        """A row's is at most the expected squared length of its weighted residual, times x's."""
        pi, _, weights = self._rows
        lengths = np.einsum("kn,kn->n", pi[1:], pi[1:]) - 2 * pi + 1
        lengths[0] += 2 * pi[0] - 1  # The reference class has no indicator.
        expected = np.einsum("kn,kn->n", pi * weights**2, lengths)
        return largest_cluster(self.problem.design, self.clusters, expected, self._ignored)

    def variance_shares(self, loadings: Array) -> Iterator[Array]:
        problem, ignored = self.problem, self._ignored
        by_class = loadings.reshape(len(loadings), problem.n_classes - 1, -1).swapaxes(0, 1)
        stacked = by_class.reshape(-1, problem.design.width)
        for clusters, moments in self._blocks(block_rows(len(stacked))):
            pi = moments.probabilities
            projected = (stacked @ moments.x).reshape(*by_class.shape[:2], -1)
            mean = np.einsum("kpn,kn->pn", projected, pi[1:])
            projected -= mean
            weights = np.sqrt(pi) * moments.weights
            projected *= weights[1:, None]
            mean *= weights[0]
            own = clusters.sum(np.einsum("kpn,kpn->pn", projected, projected) + mean * mean)
            if ignored:
                together = (clusters.sum(projected) ** 2).sum(axis=0) + clusters.sum(mean) ** 2
                own += ignored * (together - own)
            yield own

    def naive_covariance(self) -> Array:
        blocks, bread = self._blocks(self._size), inverse(self.bread)
        return bread @ sum(summed(each.covariances(), each.x) for _, each in blocks) @ bread.T
