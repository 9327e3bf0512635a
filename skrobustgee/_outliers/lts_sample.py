"""Concentration steps under independence, for many candidate fits at once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._core import Array, Family, Problem, inverse, row_blocks
from .._core.arrays import pairs, smallest
from .._core.links import Link
from .._core.penalty import Penalty

# Pairwise products of the columns are tabulated while they hold at most this many numbers.
_TABLE_CELLS = 8_000_000
# Least absolute deviations are smoothed within the share _SMOOTHED of the median residual. That
# range holds the share _WITHIN of normal rows, and only those rows resist a penalty.
_SMOOTHED, _WITHIN = 0.1, 0.054


def compute_min_h(n_rows: int, width: int) -> int:
    """Return the h with the highest breakdown point."""
    return min((n_rows + width + 1) // 2, n_rows)


def compute_penalty(penalty: Penalty | None, betas: Array, h: int) -> Array | float:
    """Return what a penalty adds to a sum of h squares."""
    return 0.0 if penalty is None else 2 * h * penalty.value(betas)


@dataclass(frozen=True)
class Ranking:
    """How residuals are compared: stabilized, or raw y - mu."""

    family: Family
    stabilized: bool

    def compute_losses(self, y: Array, mu: Array) -> Array:
        """Return squared residuals; infinite where a mean is impossible."""
        with np.errstate(all="ignore"):
            losses = self.family.stabilized(y, mu) if self.stabilized else y - mu
            np.square(losses, out=losses)
        low, high = self.family.bounds
        if np.isfinite(low) and not (low < mu.min() and mu.max() < high):
            losses[~self.family.valid(mu)] = np.inf
        return losses


@dataclass(frozen=True, eq=False)
class Selection:
    """Each candidate's mask of its h best rows and its objective, with eta and mu if known."""

    keep: Array
    objective: Array
    means: tuple[Array, Array] | None = None


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows of a problem. Candidates are the rows of a (candidates, coefficients) array."""

    columns: Array
    y: Array
    offset: Array | None
    linked: Array
    link: Link
    linear: bool
    ranking: Ranking
    h: int
    penalty: Penalty | None

    @classmethod
    def from_problem(cls, problem: Problem, rows: Array, ranking: Ranking, share: float) -> Self:
        """Take these rows, in the order given, of which ``share`` are to be kept."""
        y, link = problem.y[rows], problem.link
        offset = None if problem.offset is None else problem.offset[rows]
        linked = problem.linked_response(rows) - (0.0 if offset is None else offset)
        columns = np.ascontiguousarray(problem.design.block(rows))
        h = max(round(share * len(rows)), compute_min_h(len(rows), problem.design.n_free))
        return cls(
            columns, y, offset, linked, link, problem.linear, ranking, h, problem.design.penalty
        )

    def take(self, rows: slice) -> Sample:
        """Return some of the rows, of which the same share is to be kept."""
        y, columns = self.y[rows].copy(), self.columns[:, rows].copy()
        offset = None if self.offset is None else self.offset[rows]
        h = max(self.h * len(y) // len(self.y), 1)
        return replace(self, columns=columns, y=y, offset=offset, linked=self.linked[rows], h=h)

    @property
    def _tabulated(self) -> bool:
        return self.columns.size * (len(self.columns) + 1) // 2 <= _TABLE_CELLS

    @cached_property
    def _products(self) -> Array:
        first, second, _ = pairs(len(self.columns))
        return (self.columns[first] * self.columns[second]).T

    def _solve_regressions(
        self, betas: Array, weights: Array, weighted_target: Array, sizes: Array
    ) -> Array:
        """Solve a weighted regression per candidate; what it leaves undetermined stays near 0.

        A penalty would act on the ``betas`` plus that step, as for so many rows as ``sizes`` says.
        """
        if not self._tabulated or len(weights) < len(self.columns):
            gram = (weights[:, None, :] * self.columns) @ self.columns.T
        else:
            gram = (weights @ self._products)[:, pairs(len(self.columns))[2]]
        moments = (weighted_target @ self.columns.T)[:, :, None]
        diagonal = np.einsum("kii->ki", gram)
        diagonal *= 1 + 1e-12
        diagonal += 1e-200
        try:
            solution = np.linalg.solve(gram, moments)
        except np.linalg.LinAlgError:
            solution = inverse(np.nan_to_num(gram, posinf=0, neginf=0)) @ moments
        return np.where(np.isfinite(solution), solution, 0.0)[:, :, 0]

    def _compute_means(self, betas: Array) -> tuple[Array, Array]:
        eta = betas @ self.columns
        if self.offset is not None:
            eta += self.offset
        return eta, self.link.inverse(eta)

    def _score_step(self, betas: Array, eta: Array, mu: Array, keep: Array) -> Array:
        residual, sizes = self.y - mu, np.full(len(betas), self.h)
        if self.linear:
            weights = keep.astype(float)
            residual *= weights
            return self._solve_regressions(betas, weights, residual, sizes)
        family = self.ranking.family
        keep = keep & family.valid(mu)
        deviation = family.deviation(mu)
        slope = np.where(keep, self.link.slope(eta, mu) / deviation, 0.0)
        scores = np.where(keep, slope * residual / deviation, 0.0)
        return self._solve_regressions(betas, slope * slope, scores, sizes)

    @property
    def batch_size(self) -> int:
        """How many candidates take a step together."""
        cells = len(self.y) * (1 if self._tabulated else len(self.columns))
        return max(60_000 // cells, 4 * len(self.columns) if self._tabulated else 1)

    def select_rows(self, betas: Array) -> Selection:
        eta, mu = self._compute_means(betas)
        keep, objective = smallest(self.ranking.compute_losses(self.y, mu), self.h)
        return Selection(keep, objective + compute_penalty(self.penalty, betas, self.h), (eta, mu))

    def refit(self, betas: Array, selection: Selection) -> Array:
        """Take one scoring step on the selected rows. For a linear model that is their fit."""
        eta, mu = selection.means or self._compute_means(betas)
        return betas + self._score_step(betas, eta, mu, selection.keep)

    def select_distinct(self, betas: Array, objectives: Array) -> Array:
        """Return the first candidate, and those that lie further from it than its own rows do."""
        with np.errstate(all="ignore"):
            mu = self._compute_means(betas)[1]
            near = self.ranking.compute_losses(mu[0], mu[1:]).mean(axis=1) < objectives[0] / self.h
        return np.vstack([betas[:1], betas[1:][~near]])

    def fit_subsets(self, keep: Array) -> Array:
        """Fit the model to each row of masks."""
        betas, sizes = np.zeros((len(keep), len(self.columns))), np.full(len(keep), self.h)
        with np.errstate(all="ignore"):
            for indices in row_blocks(len(keep), self.columns.size):
                batch, rows = betas[indices], keep[indices]
                batch += self._solve_regressions(
                    batch, rows * 1.0, rows * self.linked, sizes[indices]
                )
                for _ in range(0 if self.linear else 8):
                    batch += self._score_step(batch, *self._compute_means(batch), rows)
        return betas

    def fit_deterministic_starts(self) -> Array:
        """Return least squares, the median, and least absolute deviations, all on the link scale.

        With many coefficients no random start is free of outliers, and these take over.
        """
        ones, sizes = np.ones((2, len(self.y))), np.full(2, len(self.y))
        targets = ones * [self.linked, ones[0] * np.median(self.linked)]
        starts = self._solve_regressions(np.zeros((2, len(self.columns))), ones, targets, sizes)
        beta = starts[1:]
        for _ in range(8):
            residual = self.linked - beta @ self.columns
            size = np.abs(residual)
            middle = np.partition(size[0], len(self.y) // 2)[len(self.y) // 2]
            floor = _SMOOTHED * middle or size.max()
            weights = 1 / np.maximum(size / (floor or 1.0), 1.0)
            beta = beta + self._solve_regressions(
                beta, weights, weights * residual, _WITHIN * sizes[1:]
            )
        return np.vstack([starts, beta])

    def draw_starts(self, count: int, rng: np.random.Generator) -> Array:
        """Return exact fits to as many random rows as there are coefficients, at full rank."""
        rows = np.ascontiguousarray(self.columns.T)
        n_rows, width = rows.shape
        lengths = np.einsum("ij,ij->i", rows, rows)
        betas = np.zeros((count, width))
        size = max(2_000_000 // max(width * width, n_rows), 1)
        for first in range(0, count, size):
            beta = betas[first : first + size]
            # Orthonormal vectors that span each candidate's rows so far.
            span = np.zeros((len(beta), width, width))
            for rank in range(width):
                picks = rng.integers(n_rows, size=len(beta))
                new = _orthogonalize(rows[picks], span[:, :rank])
                dependent = np.flatnonzero(
                    np.einsum("ij,ij->i", new, new) <= 1e-14 * lengths[picks]
                )
                if dependent.size:
                    # Draw again among the rows that reach into a direction not yet covered.
                    gap = _orthogonalize(
                        rng.normal(size=(len(dependent), width)), span[dependent, :rank]
                    )
                    useful = (gap @ self.columns) ** 2 > 1e-14 * lengths
                    picks[dependent] = (useful * rng.random(useful.shape)).argmax(axis=1)
                    new[dependent] = _orthogonalize(rows[picks[dependent]], span[dependent, :rank])
                length = np.sqrt(np.einsum("ij,ij->i", new, new))
                length[length < 1e-100] = np.inf
                span[:, rank] = new / length[:, None]
                residual = self.linked[picks] - np.einsum("ij,ij->i", rows[picks], beta)
                beta += span[:, rank] * (residual / length)[:, None]
        return betas


def _orthogonalize(vectors: Array, span: Array) -> Array:
    """Remove from each vector its part in that candidate's span."""
    if not span.size:
        return vectors
    return vectors - np.einsum("kr,krj->kj", np.einsum("krj,kj->kr", span, vectors), span)
