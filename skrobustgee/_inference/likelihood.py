"""Tests that allow for an estimated covariance: Satterthwaite's, and Kenward and Roger's."""

from dataclasses import dataclass

import numpy as np

from .._core import Array
from .reference import Reference, unit_rows


@dataclass(frozen=True, eq=False)
class Satterthwaite(Reference):
    """Satterthwaite's degrees of freedom, from the coefficients' covariance and its derivatives."""

    covariance: Array
    cov_derivatives: Array

    varies = True

    def dofs(self, rows: Array) -> Array:
        rows = unit_rows(rows) / np.sqrt(np.abs(self.covariance).max() or 1.0)
        variances, *moves = (
            (rows @ it * rows).sum(axis=1) for it in (self.covariance, *self.cov_derivatives)
        )
        return self._ratio(variances**2, sum((it**2 for it in moves), 0 * variances) / 2)

    def joint(self, rows: Array) -> tuple[float, float]:
        """Match the mean of F to that of uncorrelated contrasts' squares, as lmerTest does."""
        dofs = self.dofs(np.linalg.eigh(rows @ self.covariance @ rows.T)[1].T @ rows)
        if len(dofs) == 1 or dofs.min() <= 2:
            return 1.0, float(dofs[0]) if len(dofs) == 1 else 2.0
        return 1.0, float(2 + len(dofs) / np.sum(1 / (dofs - 2)))


class KenwardRoger(Satterthwaite):
    """For one contrast the degrees of freedom are the same (Kenward and Roger, 1997)."""

    def joint(self, rows: Array) -> tuple[float, float]:
        if (count := len(rows)) == 1:
            return super().joint(rows)
        rows = unit_rows(rows)
        variances, axes = np.linalg.eigh(rows @ self.covariance @ rows.T)
        if variances[0] <= 0:
            return np.nan, np.nan
        white = (axes / np.sqrt(variances)).T @ rows
        moves = white @ self.cov_derivatives @ white.T
        first, second = np.sum(np.trace(moves, axis1=1, axis2=2) ** 2), np.sum(moves**2)
        if not second:
            return 1.0, self.dof
        g = ((count + 1) * first - (count + 4) * second) / ((count + 2) * second)
        b = (first + 6 * second) / (2 * count) / (3 * count + 2 * (1 - g))
        # F has the mean 1 / shrinkage, and this variance over twice its squared mean.
        shrinkage = 1 - second / count
        rho = shrinkage**2 * (1 + g * b) / count
        rho /= (1 - (count - g) * b) ** 2 * (1 - (count + 2 - g) * b)
        dof = 4 + (count + 2) / (count * rho - 1)
        factor = dof * shrinkage / (dof - 2)
        return (float(factor), float(dof)) if factor > 0 and dof > 0 else (np.nan, np.nan)
