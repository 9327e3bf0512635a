"""The rank fit's equations at their root. The intercept has the equation of a median."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._core import Array, Clusters, Problem
from ..._inference.linearization import GEELinearization
from ..gee.held import DropoutLinearization
from .scores import RankEstimate, median_weights


class MedianLinearization(GEELinearization):
    """The rank fit, whose intercept solves sum sign(residual) = 0 in place of its GEE equation."""

    centred = True

    def __init__(self, problem: Problem, estimate: RankEstimate) -> None:
        super().__init__(problem, estimate)
        assert estimate.median_residual is not None
        part = self.problem
        psi_slope = 1.0 if self.terms.psi_slope is None else self.terms.psi_slope
        row_weights, spread = median_weights(part), np.ones(part.n_rows)
        if estimate.relative_spread is not None:
            spread = self._on_rows(estimate.relative_spread, 1.0)
        self._signs = self._on_rows(estimate.median_residual, 0.0)
        self._sign_scores = self._signs * psi_slope * (1.0 if row_weights is None else row_weights)
        self._slopes = (1.0 if part.shares is None else np.sqrt(part.shares)) / spread
        self._constant = part.design.transposed_dot(
            part.row_scores(replace(self.terms, residual=spread * psi_slope), self.alpha)[0]
        )

    def _rows(self) -> Iterator[tuple[Clusters, Array, Array, Array]]:
        # The slopes' equations lose their part along the spread, which ranks cannot see.
        along = (self._constant / self._constant[0])[:, None]
        done = 0
        for clusters, left, right, scores in super()._rows():
            left, scores = left - along * left[0], scores - along * scores[0]
            rows = slice(done, done + clusters.n_rows)
            left[0], scores[0] = self._slopes[rows], self._sign_scores[rows]
            done += clusters.n_rows
            yield clusters, left, right, scores

    @cached_property
    def bread(self) -> Array:
        return np.sum([left @ right.T for _, left, right, _ in self._rows()], axis=0)

    def scores(self) -> Iterator[Array]:
        return (clusters.sum(scores) for clusters, _, _, scores in self._rows())

    def naive_covariance(self) -> Array:
        covariance = super().naive_covariance()
        extra = self.problem.dispersion(self._signs) - self.problem.dispersion(self.terms.residual)
        covariance[0, 0] += extra / self._constant[0]
        return covariance


class MedianDropoutLinearization(DropoutLinearization, MedianLinearization):
    """The rank fit under dropout."""
