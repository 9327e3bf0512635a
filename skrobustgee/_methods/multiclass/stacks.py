"""Many positive definite matrices of one size, stored as (rows, columns, matrices)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core import Array


@dataclass(frozen=True, eq=False)
class MatrixStack:
    """LAPACK takes microseconds for each small matrix, so many are worked on together instead."""

    matrices: Array

    @property
    def _together(self) -> bool:
        return self.matrices.shape[2] >= 4 * len(self.matrices)

    @cached_property
    def _factor(self) -> Array:
        """The lower Cholesky factors, with NaN where a matrix has none."""
        if not self._together:
            try:
                return np.linalg.cholesky(self.matrices.transpose(2, 0, 1)).transpose(1, 2, 0)
            except np.linalg.LinAlgError:
                return np.full_like(self.matrices, np.nan)
        factor = np.empty_like(self.matrices)
        with np.errstate(all="ignore"):
            for at in range(len(factor)):
                known = np.einsum("ikc,kc->ic", factor[at:, :at], factor[at, :at])
                column = self.matrices[at:, at] - known
                factor[at:, at] = column / np.sqrt(column[0])
        return factor

    def least_pivot(self) -> float:
        """Return the least variance of a row given those before it; NaN if it is not positive."""
        return float(self._factor.diagonal().min() ** 2)

    def largest_precision(self) -> Array:
        """Bound the eigenvalues of each inverse, for matrices with a diagonal of ones.

        All but the least eigenvalue have a product below e, since they sum to less than the size.
        """
        return np.e / np.maximum(self._factor.diagonal().prod(axis=1) ** 2, 1e-150)

    def multiply(self, values: Array) -> Array:
        """Multiply (rows, columns, matrices), each by its matrix."""
        return (self.matrices.transpose(2, 0, 1) @ values.transpose(2, 0, 1)).transpose(1, 2, 0)

    def whiten(self, values: Array) -> Array:
        """Multiply (rows, columns, matrices), each by the inverse of its Cholesky factor."""
        if not self._together:
            stacked = self._factor.transpose(2, 0, 1), values.transpose(2, 0, 1)
            return np.linalg.solve(np.tril(stacked[0]), stacked[1]).transpose(1, 2, 0)
        factor, white = self._factor, values.copy()
        for at in range(len(factor)):
            white[at] -= np.einsum("kc,kpc->pc", factor[at, :at], white[:at])
            white[at] /= factor[at, at]
        return white

    def solve(self, values: Array) -> Array:
        """Multiply (rows, columns, matrices), each by the inverse of its matrix."""
        if not self._together:
            stacked = self.matrices.transpose(2, 0, 1), values.transpose(2, 0, 1)
            return np.linalg.solve(*stacked).transpose(1, 2, 0)
        factor, solved = self._factor, self.whiten(values)
        for at in reversed(range(len(factor))):
            solved[at] -= np.einsum("kc,kpc->pc", factor[at + 1 :, at], solved[at + 1 :])
            solved[at] /= factor[at, at]
        return solved
