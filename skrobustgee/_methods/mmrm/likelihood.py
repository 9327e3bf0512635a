"""The normal likelihood of the subjects, plain or restricted, with the mean profiled out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core import Array, inverse
from ..._covariance.structures import Structure
from .subjects import SubjectStack, forms, pair_traces, traces

# The step by which a structure's derivatives are differentiated once more.
_DIFFERENCE = 1e-7


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Derivatives of the deviance, which is -2 times the log likelihood, by the parameters."""

    gradient: Array
    # The second derivatives: their expectation, and what they are.
    expected: Array
    observed: Array
    # The part of the observed ones that is there because the matrix is not linear.
    curvature: Array
    # The diagonal of the expected ones if the mean were known.
    complete: Array
    # X' P D_i P X for each parameter, with P the inverse of the covariance.
    moves: Array


def _factored(matrices: Array) -> tuple[Array, Array, Array]:
    """Return the matrices that differ from the one before, who has which, and Cholesky's pivots."""
    new = np.append(True, (matrices[1:] != matrices[:-1]).any(axis=(1, 2)))
    distinct = matrices[new]
    return distinct, np.cumsum(new) - 1, np.linalg.cholesky(distinct).diagonal(axis1=1, axis2=2)


class Likelihood:
    """The fit at given parameters. Raises LinAlgError unless every matrix is positive definite."""

    def __init__(
        self, stacks: list[SubjectStack], structure: Structure, theta: Array, reml: bool
    ) -> None:
        self.stacks, self.structure, self.theta, self.reml = stacks, structure, theta, reml
        self._inverses, self._solved = [], []
        # The least variance of a row given its subject's earlier ones, and its column.
        self.least_variance = np.inf, 0
        gram, self.deviance = np.zeros((stacks[0].table.shape[2],) * 2), 0.0
        for stack in stacks:
            both, size = stack.seen[:, :, None] & stack.seen[:, None], stack.seen.shape[1]
            matrices = np.where(both, stack.matrices(structure, theta)[0], np.eye(size))
            distinct, which, pivots = _factored(matrices)
            least = pivots.min(axis=0)
            self.least_variance = min(self.least_variance, (least.min() ** 2, int(least.argmin())))
            if stack.extra.any():  # Only now: the structure must be a covariance without them.
                np.einsum("kii->ki", matrices)[:] += stack.extra * stack.seen
                distinct, which, pivots = _factored(matrices)
            self.deviance += 2 * np.log(pivots).sum(axis=1)[which].sum()
            self._inverses.append(np.linalg.inv(distinct)[which] * both)
            self._solved.append(self._inverses[-1] @ stack.table)
            gram += stack.table.reshape(-1, len(gram)).T @ self._solved[-1].reshape(-1, len(gram))
        self._profile(gram)

    def _profile(self, gram: Array) -> None:
        """Fit the mean, from the weighted cross products of the design and the response."""
        self.covariance = inverse(gram[:-1, :-1])
        self.beta = self.covariance @ gram[:-1, -1]
        self.deviance += gram[-1, -1] - self.beta @ gram[:-1, -1]
        self.deviance += self.reml * np.linalg.slogdet(gram[:-1, :-1])[1]

    def distances(self, unweighted: list[SubjectStack]) -> Array:
        """Return each subject's squared Mahalanobis distance, and its effective number of rows."""
        found = np.empty((2, sum(len(it.who) for it in unweighted)))
        for stack, precision in zip(unweighted, self._inverses, strict=True):
            residual = stack.table @ np.append(-self.beta, 1.0)
            found[0, stack.who] = np.einsum("ka,kab,kb->k", residual, precision, residual)
            lost = stack.extra * precision.diagonal(axis1=1, axis2=2)
            found[1, stack.who] = (stack.seen - lost).sum(axis=1)
        return np.maximum(found, 0)

    @cached_property
    def slopes(self) -> Derivatives:
        count, width = len(self.theta), len(self.beta)
        gradient, (plain, fitted, average, curvature) = np.zeros(count), np.zeros((4, count, count))
        moves = np.zeros((count, width + 1, width + 1))
        for stack, precision, solved in zip(self.stacks, self._inverses, self._solved, strict=True):
            derivatives, design = stack.matrices(self.structure, self.theta)[1], solved[:, :, :-1]
            residual = solved @ np.append(-self.beta, 1.0)[:, None]
            squares = residual * residual.swapaxes(1, 2)
            hat = (design @ self.covariance) @ design.swapaxes(1, 2) * self.reml
            excess = precision - hat - squares
            gradient += (own := traces(derivatives, excess))
            sums = pair_traces(derivatives, precision, [precision, hat, squares])
            plain, fitted, average = plain + sums[0], fitted + sums[1], average + sums[2]
            moves += forms(derivatives, np.concatenate([design, residual], axis=2))
            curvature += self._curvature(stack, excess, own)
        by_residual, moves = moves[:, :-1, -1], moves[:, :-1, :-1]
        turned = self.covariance @ moves
        crossed = turned.reshape(count, -1) @ turned.swapaxes(1, 2).reshape(count, -1).T
        expected = plain - 2 * fitted + self.reml * crossed
        observed = (
            2 * (average - by_residual @ self.covariance @ by_residual.T) - expected + curvature
        )
        return Derivatives(gradient, expected, observed, curvature, plain.diagonal(), moves)

    def _curvature(self, stack: SubjectStack, excess: Array, gradient: Array) -> Array:
        count = len(self.theta)
        first = count - stack.terms.shape[2] if self.structure.linear else 0
        curvature = np.zeros((count, count))
        excess = excess.sum(axis=0, keepdims=True) if len(stack.places) == 1 else excess
        for at in range(first, count):
            moved = stack.matrices(self.structure, self.theta + _DIFFERENCE * np.eye(count)[at])[1]
            curvature[at] = curvature[:, at] = (traces(moved, excess) - gradient) / _DIFFERENCE
        return curvature

    def kenward_roger_adjustment(self, cov_root: Array) -> Array:
        """Return Kenward and Roger's (1997) adjustment to beta's covariance, in its linear form.

        The covariance of theta is ``cov_root @ cov_root.T``.
        """
        moves = np.tensordot(cov_root.T, self.slopes.moves, 1)
        total = self._second_order(cov_root) - (moves @ self.covariance @ moves).sum(axis=0)
        return 2 * self.covariance @ total @ self.covariance

    def _second_order(self, cov_root: Array) -> Array:
        """Return the sum of X' P D P D P X, where D is the derivative along a column of these."""
        total = np.zeros_like(self.covariance)
        for stack, precision, solved in zip(self.stacks, self._inverses, self._solved, strict=True):
            derivatives, design = stack.matrices(self.structure, self.theta)[1], solved[:, :, :-1]
            errors = np.tensordot(cov_root.T, derivatives, (1, 1))
            inner = sum((it @ precision @ it for it in errors), 0 * precision)
            total += np.tensordot(design, inner @ design, ((0, 1), (0, 1)))
        return total
