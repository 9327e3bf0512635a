"""The GEE of a response with several classes, sum_i D_i' V_i^-1 psi_i = 0.

A row's indicators, of all its classes, are divided by the roots of their probabilities. Its own
block of V can then be taken as the identity: D and psi have no part in the direction that differs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._core import Array, Clusters, Control, Note
from ..._core.classes import ClassProblem
from ..._core.iteration import Root, Scoring, Step
from ..._core.penalty import scoring_step
from ..._covariance.association import scalings
from .stacks import MatrixStack

# With an association, a cluster's rows times the classes may be at most this many.
MAX_CLUSTER_CELLS = 1000
# A block's largest array holds about this many numbers.
_CELLS = 600_000
# No indicator may keep less than this share of its variance, given those before it in V. Until none
# does, the association is multiplied by that.
_LEAST_PIVOT, _SHRINKAGE = 1e-3, 0.75

# From coefficients to a function that turns rows' probabilities into their weight in each class.
Weighing = Callable[[Array], Callable[[slice, Array], Array]]


@dataclass(frozen=True, eq=False)
class ClassBlock:
    """Some whole clusters. Arrays are (classes, rows) or (classes, coefficients, rows)."""

    clusters: Clusters
    y: Array
    root: Array
    slopes: Array
    weights: Array | None
    association: Array | None

    def weighted(self, values: Array) -> Array:
        """Turn the residuals' terms into those of w (y - pi) less its expectation."""
        if self.weights is None:
            return values
        mixing = (
            np.eye(len(self.root))[:, :, None] - self.root[:, None] * self.root
        ) * self.weights
        return np.einsum("jkn,kpn->jpn", mixing, values)

    @cached_property
    def psi(self) -> Array:
        residuals = (self.y == np.arange(len(self.root))[:, None]) / self.root - self.root
        return self.weighted(residuals[:, None])[:, 0]

    @cached_property
    def psi_derivative(self) -> Array:
        """Minus the expected derivative of psi."""
        return self.weighted(self.slopes)

    @cached_property
    def left(self) -> Array:
        return self.through(MatrixStack.solve, self.slopes)

    def through(self, operation: Callable[[MatrixStack, Array], Array], values: Array) -> Array:
        """Apply each cluster's V to (classes, columns, rows), by solving or by multiplying."""
        if self.association is None:
            return values
        (n_classes, width, _), size = values.shape, self.clusters.largest
        if self.clusters.balanced and size > 1:  # Then no row has to be picked out.
            split = values.reshape(n_classes, width, -1, size).transpose(3, 0, 1, 2)
            done = operation(self.covariances[0][1], split.reshape(size * n_classes, width, -1))
            return done.reshape(split.shape).transpose(1, 2, 3, 0).reshape(values.shape)
        result = values.copy()
        for rows, stack in self.covariances:
            stacked = (
                values.take(rows, axis=2).transpose(2, 0, 1, 3).reshape(-1, width, rows.shape[1])
            )
            done = operation(stack, stacked).reshape(len(rows), n_classes, width, -1)
            result[:, :, rows] = done.transpose(1, 2, 0, 3)
        return result

    @cached_property
    def covariances(self) -> list[tuple[Array, MatrixStack]]:
        """For each size of cluster above 1: its (size, clusters) rows, and their matrices V."""
        if self.association is None:
            return []
        sizes, starts = self.clusters.sizes, self.clusters.starts
        groups = (
            starts[sizes == size] + np.arange(size)[:, None] for size in np.unique(sizes[sizes > 1])
        )
        return [
            (rows, _covariances(self.association, self.root.take(rows, axis=1))) for rows in groups
        ]

    def is_definite(self) -> bool:
        return all(stack.least_pivot() > _LEAST_PIVOT for _, stack in self.covariances)

    def most_variance(self) -> float:
        """Bound the trace of any cluster's G' V^-1 G, where G is ``psi_derivative``."""
        squares = np.einsum("jpn,jpn->n", self.psi_derivative, self.psi_derivative)
        for rows, stack in self.covariances:
            squares[rows] *= stack.largest_precision()
        return float(self.clusters.sum(squares).max())

    def score(self) -> Array:
        """Return the equation's value, which needs one solve with V where the bread needs many."""
        solved = self.through(MatrixStack.solve, self.psi[:, None])
        return (self.slopes @ solved.swapaxes(1, 2)).sum(axis=0)[:, 0]

    def row_scores(self) -> Array:
        return np.einsum("jpn,jn->pn", self.left, self.psi)

    def information(self) -> Array:
        return (self.left @ self.psi_derivative.swapaxes(1, 2)).sum(axis=0)


def _covariances(association: Array, roots: Array) -> MatrixStack:
    """Return the matrices V, from the roots of (classes, size, clusters) probabilities."""
    n_classes, size, n_clusters = roots.shape
    first, second = np.triu_indices(size, 1)
    a, b = (roots.take(side, axis=1).reshape(n_classes, -1) for side in (first, second))
    u, kernel, v = scalings(association, a * a, b * b)
    between = (u / a)[:, None] * kernel[:, :, None] * (v / b) - a[:, None] * b
    between = between.reshape(n_classes, n_classes, -1, n_clusters)
    matrices = np.empty((size, n_classes, size, n_classes, n_clusters))
    matrices[first, :, second] = between.transpose(2, 0, 1, 3)
    matrices[second, :, first] = between.transpose(2, 1, 0, 3)
    matrices[np.arange(size), :, np.arange(size)] = np.eye(n_classes)[:, :, None]
    return MatrixStack(matrices.reshape(size * n_classes, size * n_classes, -1))


@dataclass(frozen=True, eq=False)
class ClassRoot(Root):
    """The iteration ``stopped`` if the classes are separated, so that no finite root exists."""

    association: Array | None = None
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class ClassEquation:
    """Without an association the rows are independent, and without a weighing psi is y - pi."""

    problem: Any
    penalty: Array
    association: Array | None = None
    weighing: Weighing | None = None

    def blocks(self, beta: Array) -> Iterator[ClassBlock]:
        """Evaluate the rows, in runs of whole clusters."""
        problem: ClassProblem = self.problem
        weigh = None if self.weighing is None else self.weighing(beta)
        joint = 0 if self.association is None else problem.clusters.largest * problem.n_classes
        size = _CELLS // (problem.n_classes * max(problem.size, joint))
        for rows, clusters in problem.clusters.blocks(max(size, 1)):
            pi, slopes = problem.derivatives(beta, rows)
            root, weights = np.sqrt(pi), None if weigh is None else weigh(rows, pi)
            if problem.weights is not None:
                weights = problem.weighted(np.ones_like(pi) if weights is None else weights, rows)
            slopes /= root[:, None]
            yield ClassBlock(clusters, problem.y[rows], root, slopes, weights, self.association)

    def solve(self, start: Array, control: Control) -> ClassRoot:
        """Iterate from a fit under independence, weakening an association that is not possible."""
        share = 1.0
        while True:
            association = None if self.association is None else share * self.association
            scoring = _EquationScoring(replace(self, association=association), control)
            root = scoring.run(start)
            if scoring.definite:
                break
            share = share * _SHRINKAGE if share > 0.01 else 0.0
        message = (
            "The estimated association gives no valid covariance for some clusters, so its log "
            f"odds ratios were multiplied by {share:.2g}. The fit and its standard errors stay "
            "valid; association='independence' needs no such repair."
        )
        drifted = np.abs(root.beta).max() > 10 * (1 + np.abs(start).max())
        separated = root.stopped or bool(drifted and not root.converged)
        notes: tuple[Note, ...] = (
            (Note("association_repaired", "correlation", message),) if share < 1 else ()
        )
        return ClassRoot(root.beta, root.n_iter, root.converged, separated, association, notes)


class ClassScoring(Scoring):
    """The test of convergence and the bound on a move that all models of classes share."""

    def __init__(self, problem: ClassProblem, control: Control) -> None:
        super().__init__(control)
        self.problem = problem

    def tested(self, direction: Array, size: float, settled: bool = True) -> Step:
        """On the way to separation a step gains ever less, but it does not become shorter."""
        small = size <= self.control.tol**2 and np.abs(direction).max() < 0.05
        return Step(direction, size, small and settled)

    def move(self, beta: Array, step: Step) -> Array:
        """A move may at most double the coefficients, or a flat equation would throw them off."""
        move = super().move(beta, step)
        return move / max(1.0, np.abs(move).max() / (1 + np.abs(beta).max()))

    def allows(self, beta: Array) -> bool:
        return self.problem.allows(beta)


class _EquationScoring(ClassScoring):
    """The iteration stops if some cluster's V is not positive ``definite``."""

    def __init__(self, equation: ClassEquation, control: Control) -> None:
        super().__init__(equation.problem, control)
        self._equation, self.definite, self._stale, self._last = equation, True, True, np.inf

    def step(self, beta: Array) -> Step | None:
        score = -self._equation.penalty @ beta
        if self._stale:
            self._bread = self._equation.penalty.copy()
        for block in self._equation.blocks(beta):
            if not block.is_definite():
                self.definite = False
                return None
            score += block.score()
            if self._stale:
                self._bread += block.information()
        direction, size = scoring_step(self.problem.penalty, beta, score, self._bread)
        size /= self.problem.total
        # The bread is the costly part, and is reused while the steps shrink fast.
        self._stale, self._last = size > 1e-2 * self._last, size
        return self.tested(direction, size) if np.isfinite(size) else None
