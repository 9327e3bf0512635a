"""Wald tests and intervals, against the normal or a t distribution."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._core import Array
from .reference import Reference, unit_rows

# A column adds nothing to the earlier ones if less than this much of it is new.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class WaldTest:
    """The result of ``wald_test``.

    Attributes
    ----------
    statistic : float
        Chi-squared, or F where ``df_denominator`` is finite.
    df : int
        The number of independent restrictions.
    df_denominator : float
        Infinite unless the covariance type has a t reference distribution.
    p_value : float
        The upper tail probability of the statistic.
    estimate, std_error, ci_lower, ci_upper : float or None
        For a single contrast, its value with its standard error and its interval. Otherwise None.
    """

    statistic: float
    df: int
    df_denominator: float
    p_value: float
    _: KW_ONLY
    estimate: float | None = None
    std_error: float | None = None
    ci_lower: float | None = None
    ci_upper: float | None = None


NO_TEST = WaldTest(np.nan, 0, np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """The hypothesis ``rows @ beta = value``. All rows are over the working coefficients."""

    rows: Array
    value: Array
    beta: Array
    covariance: Array
    reference: Reference
    to_user: Array

    def test(self) -> WaldTest:
        return wald_test(self.rows, self.value, self.beta, self.covariance, self.reference)

    def pivots(self) -> list[int]:
        """Return the first coefficients of the table that the restrictions can be solved for."""
        rest, pivots = unit_rows(self._in_user_terms()), list[int]()
        while (lengths := np.linalg.norm(rest, axis=0)).max() > _ROUNDING:
            pivots.append(at := int(np.argmax(lengths > _ROUNDING)))
            rest = rest - np.outer(rest[:, at], rest[:, at] @ rest) / lengths[at] ** 2
        return pivots

    def solved_for(self, pivots: list[int]) -> Hypothesis:
        """Return the same hypothesis with a row for each of these coefficients.

        That form depends neither on the working coordinates nor on how the rows were found.
        """
        errors = standard_errors(self.to_user[pivots], self.covariance)
        solver = np.where(errors > 0, errors, 1.0)[:, None] * np.linalg.pinv(
            self._in_user_terms()[:, pivots]
        )
        return replace(self, rows=solver @ self.rows, value=solver @ self.value)

    def _in_user_terms(self) -> Array:
        """Return the rows over the table's coefficients, each in units of its standard error."""
        errors = standard_errors(self.to_user, self.covariance)
        return self.rows @ np.linalg.pinv(self.to_user / np.where(errors > 0, errors, 1.0)[:, None])


def critical_value(level: float, dof: Any) -> Any:
    """Return how many standard errors a two-sided interval reaches. ``dof`` may be an array."""
    tail = (1 + level) / 2
    return special.ndtri(tail) if np.isinf(dof).all() else special.stdtrit(dof, tail)


def with_interval(test: WaldTest, estimate: float, error: float, level: float) -> WaldTest:
    margin = float(critical_value(level, test.df_denominator)) * error
    lower, upper = estimate - margin, estimate + margin
    return replace(test, estimate=estimate, std_error=error, ci_lower=lower, ci_upper=upper)


def standard_errors(rows: Array, covariance: Array) -> Array:
    """Return the standard error of each linear combination ``rows @ beta``."""
    return np.sqrt(np.maximum(np.einsum("ij,ij->i", rows @ covariance, rows), 0))


def ratio(estimate: Array, error: Array) -> Array:
    """Divide estimates by their standard errors, taking 0 / 0 as 0."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where((estimate == 0) & (error == 0), 0.0, estimate / error)


def wald_table(
    estimate: Array, error: Array, dof: Any, level: float, index: pd.Index
) -> pd.DataFrame:
    """Return each estimate with its test against zero and its interval."""
    statistic = ratio(estimate, error)
    tail = -np.abs(statistic)
    margin = critical_value(level, dof) * error
    columns = {
        "estimate": estimate,
        "std_error": error,
        "statistic": statistic,
        "p_value": 2 * (special.ndtr(tail) if np.isinf(dof).all() else special.stdtr(dof, tail)),
        "ci_lower": estimate - margin,
        "ci_upper": estimate + margin,
    }
    return pd.DataFrame(columns, index=index)


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a table of logarithms into one of ratios. The tests stay those of the logarithms."""
    ratios, table = ["estimate", "ci_lower", "ci_upper"], table.copy()
    with np.errstate(over="ignore"):
        table[ratios] = np.exp(table[ratios])
    table["std_error"] *= table["estimate"]
    return table


def wald_test(
    rows: Array, value: Array, beta: Array, covariance: Array, reference: Reference
) -> WaldTest:
    """Test ``rows @ beta = value``. Restrictions that follow from the others count once."""
    unit = np.sqrt(np.maximum(covariance.diagonal(), 0))
    unit[unit == 0] = 1.0
    scaled = rows * unit
    length = np.linalg.norm(scaled, axis=1)
    length[length == 0] = 1.0
    left, values, right = np.linalg.svd(scaled / length[:, None], full_matrices=False)
    df = int(np.count_nonzero(values > 1e-13))
    if not df:
        raise ValueError("The hypothesis restricts no coefficient that was estimated.")
    target = value / length
    reduced = left[:, :df].T @ target
    if np.linalg.norm(target - left[:, :df] @ reduced) > 1e-8 * np.linalg.norm(target):
        raise ValueError("The restrictions of the hypothesis contradict each other.")
    gap = right[:df] @ (beta / unit) - reduced / values[:df]
    variances, axes = np.linalg.eigh(
        right[:df] @ (covariance / np.outer(unit, unit)) @ right[:df].T
    )
    if variances[0] < 1e-13 * variances[-1]:
        raise ValueError(
            f"The covariance is singular in the {df} restrictions tested, as happens with too few "
            "clusters. Test fewer at once."
        )
    statistic = float(np.sum(ratio(axes.T @ gap, np.sqrt(np.maximum(variances, 0))) ** 2))
    factor, dof = reference.joint(rows if len(rows) == df else right[:df] / unit)
    statistic *= factor
    if np.isinf(dof):
        return WaldTest(statistic, df, dof, float(special.chdtrc(df, statistic)))
    p_value = float(special.fdtrc(df, dof, statistic / df)) if statistic != np.inf else 0.0
    return WaldTest(statistic / df, df, dof, p_value)
