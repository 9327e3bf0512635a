"""The reference distribution of tests and intervals: its degrees of freedom."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._core import Array


@dataclass(frozen=True, eq=False)
class Reference:
    """One number for every contrast; infinite for the normal distribution.

    Contrasts are rows over the working coefficients.
    """

    dof: float

    # Whether each contrast has a number of its own. Then ``dof`` serves those without a variance.
    varies: ClassVar[bool] = False

    def dofs(self, rows: Array) -> Any:
        """Return the degrees of freedom of each row's t."""
        return self.dof

    def joint(self, rows: Array) -> tuple[float, float]:
        """Return the factor on Wald's F for these independent rows, and its second df."""
        return 1.0, self.dof

    def _ratio(self, squares: Array, halved_variances: Array) -> Array:
        """Match a chi-squared to a variance estimate, from its squared mean and its variance."""
        known = halved_variances > 0
        return np.where(known, squares / np.where(known, halved_variances, 1.0), self.dof)


def unit_rows(rows: Array) -> Array:
    """Scale the rows, so that no fourth power of them overflows. One with a NaN becomes 0."""
    size = np.abs(rows).max(axis=1, keepdims=True)
    return np.divide(rows, size, out=np.zeros_like(rows), where=(size > 0) & (size < np.inf))
