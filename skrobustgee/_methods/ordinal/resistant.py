"""The resistant ordinal GEE: Huber's weight for each label, and the leverage rule."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core import Array, row_blocks
from ..._inputs.covariates import Covariates
from ..._inputs.dataset import Layout
from ..multiclass.equation import Weighing
from ..multiclass.likelihood import unlikely
from ..resistant.huber import HUBER, outcome_bounds
from ..robust.leverage import screened_classes
from .cumulative import Cumulative
from .method import Ordinal, OrdinalEstimate


@dataclass(frozen=True, eq=False)
class ResistantOrdinal(Ordinal):
    @property
    def resists(self) -> bool:
        return True

    def classical(self) -> Ordinal:
        return Ordinal(**vars(self))

    def weighing(self, bounds: Array | None) -> Weighing:
        assert bounds is not None
        return lambda beta: lambda rows, pi: label_weights(bounds, pi)

    def solve_rows(
        self, problem: Cumulative, covariates: Covariates, layout: Layout
    ) -> OrdinalEstimate:
        screening = screened_classes(problem, covariates)
        part = problem.times(screening.fractions).take(np.flatnonzero(screening.keep))
        bounds = outcome_bounds(HUBER, part.counts / part.mean_weight, part.design.n_free)
        estimate, shares = self.solved(part, bounds), problem.counts / problem.total
        weights, chances = _own_weights(problem, estimate.beta, bounds)
        return replace(
            estimate,
            notes=screening.notes + estimate.notes,
            weights=weights * screening.weights,
            leverage_weights=screening.fractions,
            leverages=screening.leverages,
            leverage_cutoff=screening.cutoff,
            outliers=~screening.keep | unlikely(chances, shares[problem.y]),
        )

    def facts(self, estimate: Any) -> dict[str, str]:
        rule = f"leaves out {np.count_nonzero(estimate.weights == 0)} rows for their covariates"
        return super().facts(estimate) | {"Leverage rule": rule}


def label_weights(bounds: Array, pi: Array) -> Array:
    """Return Huber's weight for each row in each class, whose Pearson residual is the root odds."""
    return np.minimum(bounds[:, None] * np.sqrt(pi / np.maximum(1 - pi, 1e-16)), 1.0)


def _own_weights(problem: Cumulative, beta: Array, bounds: Array) -> Array:
    """Return the weight and the probability of each row's own label, as rows."""
    own = np.empty((2, problem.n_rows))
    for rows in row_blocks(problem.n_rows, problem.size * problem.n_classes):
        pi = problem.derivatives(beta, rows)[0]
        cells = problem.y[rows], np.arange(pi.shape[1])
        own[:, rows] = label_weights(bounds, pi)[cells], pi[cells]
    return own
