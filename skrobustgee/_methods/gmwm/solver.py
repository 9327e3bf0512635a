"""The root of the weighted moment equations.

On many rows the costly parts, the metric and the derivative, are held while the fit hardly moves.
The equations are unbiased under any metric, so a slightly stale one hardly moves the root.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._core import Array, Control, Note, inverse, placed
from ..._core.arrays import spaced_rows
from ..._core.classes import ClassEstimate
from ..._core.iteration import Step, Stepper
from ..multiclass.equation import ClassEquation, ClassRoot, ClassScoring
from ..multiclass.likelihood import is_separated, maximize, shrunk_weights
from .moments import Multinomial

# A large fit starts from a sample of at least this many rows, and this many for each coefficient.
_SAMPLE_ROWS, _SAMPLE_PER_COEFFICIENT = 4000, 40
# The size of a move is the mean square of its change in the log odds, weighted by their
# information. The derivative is renewed after a move larger than _FAR. A stale metric moves the
# root by less than the share _STALE of the move.
_FAR, _STALE = 2e-2, 1e-5
# The derivative is also renewed if every tenth step is still this large.
_SLOW = 1e-8
# The rows' lengths are kept while they are no more than this many numbers for each row.
_KEPT_LENGTHS = 15


def uninformed_information(problem: Multinomial) -> Array:
    """Return the information if the covariates predicted nothing."""
    gram = problem.design.weighted_gram(
        problem.weighted(shrunk_weights(problem.design), slice(None))
    )
    shares = problem.counts[1:] / problem.total
    return np.kron(np.diag(shares) - np.outer(shares, shares), gram)


def solve_moments(
    problem: Multinomial, cutoffs: Array, penalty: Array, control: Control
) -> tuple[ClassRoot, str]:
    """Return the root and the stage at which the iteration ended."""
    weighted = bool(np.isfinite(cutoffs).all())
    uninformed = uninformed_information(problem)
    if weighted and (near := _from_a_sample(problem, cutoffs, penalty)) is not None:
        dense = replace(problem, design=problem.design.copied())
        root = _MomentScoring(dense, cutoffs, penalty, uninformed, control, hold=True).run(near)
        if root.converged:
            return ClassRoot(**vars(root)), "moments"
    start = maximize(problem, uninformed, penalty, control.rough() if weighted else control)
    if start.stopped or not weighted:
        return start, "likelihood"
    root = _MomentScoring(problem, cutoffs, penalty, uninformed, control).run(start.beta)
    return ClassRoot(**vars(root)), "moments"


def _from_a_sample(problem: Multinomial, cutoffs: Array, penalty: Array) -> Array | None:
    """Return the rough root for a sample of the rows, if they are many and it has one."""
    size = max(_SAMPLE_ROWS, _SAMPLE_PER_COEFFICIENT * problem.size)
    if problem.n_rows < 4 * size:
        return None
    sample = problem.take(spaced_rows(problem.n_rows, size))
    if not sample.design.has_full_rank or not sample.counts.all():
        return None
    sample = replace(sample, design=sample.design.copied())
    root, _ = solve_moments(sample, cutoffs, penalty * size / problem.n_rows, Control(12, 3e-2))
    return root.beta if root.converged else None


class _MomentScoring(ClassScoring):
    """With ``hold``, the metric and the bread are renewed only when the fit has moved far."""

    problem: Multinomial

    def __init__(
        self,
        problem: Multinomial,
        cutoffs: Array,
        penalty: Array,
        uninformed: Array,
        control: Control,
        hold: bool = False,
    ) -> None:
        super().__init__(problem, control)
        self._cutoffs, self._penalty, self._uninformed = cutoffs, penalty, uninformed
        self._hold, self._count, self._new_metric, self._new_bread = hold, 0, True, True
        self._keep = hold and problem.n_classes * (problem.n_classes - 1) <= 2 * _KEPT_LENGTHS

    def step(self, beta: Array) -> Step | None:
        problem, self._count = self.problem, self._count + 1
        if self._new_metric:
            self._information, self._anchor = problem.information(beta) + self._penalty, beta
            if is_separated(self._information, self._uninformed):
                return None
            self._metric, self._lengths = problem.metric(self._information), dict[int, Array]()
        score, derivative = -self._penalty @ beta, self._penalty.copy()
        for rows in problem.blocks():
            if (lengths := self._lengths.get(rows.start)) is None:
                lengths = problem.lengths(rows, self._metric)
                self._lengths |= {rows.start: lengths} if self._keep else {}
            moments = problem.weighed(beta, rows, lengths, self._cutoffs)
            score += (moments.residuals() @ moments.x.T).ravel()
            if self._new_bread:
                derivative += moments.information()
        if self._new_bread:
            self._bread = inverse(derivative)
        direction, apart = self._bread @ score, beta - self._anchor
        size, moved = (abs(v @ self._information @ v) / problem.total for v in (direction, apart))
        slow = self._count % 10 == 0 and size > _SLOW
        self._new_bread = not self._hold or max(size, moved) > _FAR or slow
        self._new_metric = self._new_bread or size <= 10 * _STALE * moved
        return self.tested(direction, size, _STALE * moved <= self.control.tol**2)

    def move(self, beta: Array, step: Step) -> Array:
        move = super().move(beta, step)
        if self._hold and self._new_metric:  # The earlier steps belong to another equation.
            self.stepper = Stepper()
        return move


@dataclass(frozen=True, eq=False)
class MomentEstimate(ClassEstimate):
    """A multinomial fit in working coordinates."""

    beta: Array
    n_iter: int
    converged: bool
    notes: tuple[Note, ...]
    penalty: Array
    cutoffs: Array
    leverage_cutoff: float
    # Per sorted row.
    distances: Array
    weights: Array = field(kw_only=True)
    leverages: Array = field(kw_only=True)
    outliers: Array = field(kw_only=True)
    # The log odds ratios of two rows of a cluster; None for independence.
    association: Array | None = None
    # The matrix that defines the distances at ``beta``, if it is known.
    metric: Array | None = None

    def among(self, rows: Array, used: Array) -> MomentEstimate:
        return replace(super().among(rows, used), distances=placed(self.distances, rows) * used)


def moment_equation(
    problem: Multinomial, cutoffs: Array, penalty: Array, association: Array | None
) -> ClassEquation:
    """Return the GEE whose rows have the weights that they would get as independent ones."""

    def weighing(beta: Array) -> Callable[[slice, Array], Array]:
        metric = problem.metric(problem.information(beta) + penalty)
        return lambda rows, pi: (
            replace(problem, weights=None).moments(beta, rows, metric, cutoffs).weights
        )

    return ClassEquation(
        problem, penalty, association, weighing if np.isfinite(cutoffs).all() else None
    )
