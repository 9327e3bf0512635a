"""The likelihood for long subjects on irregular times, in time that is linear in the rows.

The first derivatives are exact, by complex steps (Squire and Trapp, 1998), and the second are their
differences. The average information (Gilmour, Thompson and Cullis, 1995) stands in for the expected
one, which would need the whole inverse. It only steers the steps, so the maximum is the same.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..._core import Array, inverse
from ..._covariance.banded import BandedCovariance
from ..._covariance.structures import Structure
from .likelihood import Derivatives, Likelihood
from .subjects import LongSubjects

# The imaginary step cancels nothing and can be tiny. The real one leaves about six digits.
_IMAGINARY, _DIFFERENCE = 1e-30, 1e-7


class LongLikelihood(Likelihood):
    stacks: list[Any]

    def __init__(self, stacks: list[Any], structure: Structure, theta: Array, reml: bool) -> None:
        self.stacks, self.structure, self.theta, self.reml = stacks, structure, theta, reml
        self._table = np.hstack([stack.table.T for stack in stacks])
        self._matrices = [self._covariance(stack, theta) for stack in stacks]
        self.least_variance = min(matrix.least_variance for matrix, _ in self._matrices), 0
        solved, self.deviance = self._solve(self._matrices)
        self._profile(solved @ self._table.T)

    def _covariance(
        self, stack: LongSubjects, theta: Array, extra_factor: complex = 1.0
    ) -> tuple[BandedCovariance, Array]:
        """Return the structure's matrices, and the standard deviations that multiply them."""
        theta = theta if stack.own is None else theta[stack.own]
        own, shared = np.split(theta, [len(theta) - stack.terms.shape[1]])
        roots = np.exp(stack.terms @ shared / 2) if len(shared) else np.ones(1)
        parts, extra = self.structure.components(own), stack.extra * extra_factor / roots**2
        return BandedCovariance(stack.clusters, stack.places, parts, extra), roots

    def _solve(self, matrices: list[tuple[BandedCovariance, Array]]) -> tuple[Array, Any]:
        """Return the inverse times the design and the response, and the log determinant."""
        solved, total = [], 0.0
        for stack, (matrix, roots) in zip(self.stacks, matrices, strict=True):
            own, determinants = matrix.solve(stack.table.T / roots)
            solved.append(own / roots if stack.terms.size else own)
            total += determinants.sum() + 2 * np.log(roots).sum()
        return np.hstack(solved), total

    def _multiply(self, values: Array) -> Array:
        parts = np.split(values, np.cumsum([len(it.table) for it in self.stacks])[:-1], axis=1)
        pairs = zip(self._matrices, parts, strict=True)
        return np.hstack([matrix.multiply(own * roots) * roots for (matrix, roots), own in pairs])

    def _derivative(self, theta: Array, direction: Array) -> tuple[float, Array]:
        """Differentiate the deviance, and the inverse times the design and the response."""
        moved = theta + 1j * _IMAGINARY * direction
        solved, determinant = self._solve([self._covariance(stack, moved) for stack in self.stacks])
        gram, change = solved.real @ self._table.T, solved.imag / _IMAGINARY
        covariance, moves = inverse(gram[:-1, :-1]), change @ self._table.T
        mix = np.append(-covariance @ gram[:-1, -1], 1.0)
        restricted = self.reml * np.sum(covariance * moves[:-1, :-1])
        return determinant.imag / _IMAGINARY + mix @ moves @ mix + restricted, change

    def distances(self, unweighted: list[Any]) -> Array:
        found = np.empty((2, sum(len(it.who) for it in unweighted)))
        for stack in unweighted:
            # The rows that downweighting takes from a subject are the derivative of its log
            # determinant by a factor on the extra variances.
            matrix, roots = self._covariance(stack, self.theta, 1 + 1j * _IMAGINARY)
            residual = stack.table @ np.append(-self.beta, 1.0) / roots
            solved, determinants = matrix.solve(residual[None])
            found[0, stack.who] = stack.clusters.sum(solved[0].real * residual)
            found[1, stack.who] = stack.clusters.sizes - determinants.imag / _IMAGINARY
        return np.maximum(found, 0)

    @cached_property
    def slopes(self) -> Derivatives:
        axes, mix = np.eye(len(self.theta)), np.append(-self.beta, 1.0)
        gradient, changes = map(
            np.array, zip(*(self._derivative(self.theta, it) for it in axes), strict=True)
        )
        moves, variates = -changes @ self._table.T, mix @ changes
        crossed, observed = moves[:, :-1] @ mix, np.empty_like(axes)
        average = variates @ self._multiply(variates).T - crossed @ self.covariance @ crossed.T
        for i, j in zip(*np.tril_indices(len(axes)), strict=True):
            ahead = self._derivative(self.theta + _DIFFERENCE * axes[i], axes[j])[0]
            observed[i, j] = observed[j, i] = (ahead - gradient[j]) / _DIFFERENCE
        sizes = np.abs(average.diagonal())
        return Derivatives(
            gradient, average, observed, observed - average, sizes, moves[:, :-1, :-1]
        )

    def _second_order(self, cov_root: Array) -> Array:
        changes = (self._derivative(self.theta, it)[1][:-1] for it in cov_root.T)
        return sum((it @ self._multiply(it).T for it in changes), np.zeros_like(self.covariance))
