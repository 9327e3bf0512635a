"""Concentration steps under a penalty, as in sparse LTS (Alfons, Croux and Gelper, 2013)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._core import Array, Problem
from .._core.arrays import smallest
from .lts_sample import Ranking, Sample

# A random start passes through at most this many rows, so that some are free of outliers.
_START_ROWS = 10
# With many columns a start takes this share of the noise's level. All of it hides weak effects.
_NOISE_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class SparseSample(Sample):
    """Each candidate takes its own step, over the columns that it has chosen."""

    def _solve_regressions(
        self, betas: Array, weights: Array, weighted_target: Array, sizes: Array
    ) -> Array:
        assert self.penalty is not None
        steps, scores = np.zeros_like(betas), weighted_target @ self.columns.T
        for step, beta, score, row_weights, size in zip(
            steps, betas, scores, weights, sizes, strict=True
        ):
            if np.isfinite(score).all() and np.isfinite(row_weights).all():
                step[:] = self.penalty.times(size).step(
                    beta, score, partial(self._compute_gram, row_weights)
                )[0]
        return steps

    def _compute_gram(self, weights: Array, columns: Array) -> Array:
        rows = np.flatnonzero(weights)
        half = self.columns[columns].take(rows, axis=1) * np.sqrt(weights[rows])
        return half @ half.T

    def draw_starts(self, count: int, rng: np.random.Generator) -> Array:
        """Return the shortest slopes that pass through a few rows, from the median."""
        assert self.penalty is not None
        free, size = self.penalty.free, min(len(self.columns), _START_ROWS)
        centre = (free & (self.columns == 1).all(axis=1)) * np.median(self.linked)
        picks = rng.integers(len(self.y), size=(count, size))
        rows = self.columns.T[picks]
        inner = rows @ rows.swapaxes(1, 2)
        inner += 1e-9 * (inner + 1) * np.eye(size)
        residuals = (self.linked[picks] - rows @ centre)[:, :, None]
        return centre + (rows.swapaxes(1, 2) @ np.linalg.solve(inner, residuals))[:, :, 0]

    def refit_starts(self, betas: Array) -> Array:
        """Return the penalized fit to the rows that each start fits best."""
        with np.errstate(all="ignore"):
            losses = self.ranking.compute_losses(self.y, self._compute_means(betas)[1])
        return self.fit_subsets(smallest(losses, self.h)[0])


def build_sample(problem: Problem, rows: Array, ranking: Ranking, share: float) -> Sample:
    """Return the sample of the kind that the problem needs."""
    return (Sample if problem.penalty is None else SparseSample).from_problem(
        problem, rows, ranking, share
    )


def raise_penalty_to_noise(problem: Problem, beta: Array) -> Problem:
    """Return the problem with a lasso that noise like the residuals at ``beta`` seldom overcomes.

    That is the level of the scaled lasso (Sun and Zhang, 2012). Under a weaker one, many columns
    can fit any wrong row and so mask it. It fades as the columns become few for the rows.
    """
    design, n_rows = problem.design, problem.n_rows
    if design.penalty is None or (terms := problem.terms_at(problem.predictor(beta))) is None:
        return problem
    noise = np.mean(problem.independent().row_scores(terms, 0.0)[0] ** 2)
    squares = np.einsum("pn,pn->p", design.columns, design.columns) / design.columns.shape[1]
    level = np.sqrt(2 * np.log(design.width) * noise * squares / n_rows)
    level *= min(design.width / n_rows, _NOISE_SHARE) * ~design.penalty.free
    penalty = replace(design.penalty, lasso=np.maximum(design.penalty.lasso, level))
    return replace(problem, design=replace(design, penalty=penalty))


def relax_penalty(problem: Problem) -> Problem:
    """Return the problem with a penalty that fades in the same way.

    Rows are tested against that mean. Shrinkage would leave real effects in their residuals.
    """
    design = problem.design
    share = min(design.width / problem.n_rows / _NOISE_SHARE, 1.0)
    return replace(
        problem, design=replace(design, penalty=design.penalty and design.penalty.times(share))
    )
