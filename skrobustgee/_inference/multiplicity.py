"""Comparisons between levels, and tests and intervals that hold for a family of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from .._core import Array
from .wald import ratio

METHODS = ("reference", "pairwise", "consecutive")
ADJUSTMENTS = (None, "tukey", "dunnett", "holm", "bonferroni")
SIDES = {"two-sided": 0, "greater": 1, "less": -1}
# This many points for each comparison give Dunnett's probabilities to about 1e-5.
_POINTS = 5000
# A statistic beyond _FAR is as good as infinite, and a t on _NORMAL degrees of freedom as good as
# normal.
_FAR, _NORMAL = 1e3, 1e7


@dataclass(frozen=True, eq=False)
class Comparisons:
    """Comparisons that are adjusted together share a code. ``n_means`` are those compared there."""

    adjust: str | None
    codes: Array
    n_means: Array
    # The comparisons' derivatives by the coefficients, and the covariance of those.
    gradients: Array
    covariance: Array

    def correlation(self, rows: Array) -> Array:
        matrix = self.gradients[rows] @ self.covariance @ self.gradients[rows].T
        return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def compared(method: str, count: int, reference: int = 0) -> list[tuple[int, int]]:
    """Return the pairs of positions whose difference, first less second, is wanted."""
    if method == "pairwise":
        return list(combinations(range(count), 2))
    if method == "consecutive":
        return [(at + 1, at) for at in range(count - 1)]
    return [(at, reference) for at in range(count) if at != reference]


def inferred(
    table: pd.DataFrame, family: Comparisons, side: int, value: float, level: float, dof: Any
) -> pd.DataFrame:
    """Return the table with tests against ``value``, and intervals, that hold within each family.

    ``side`` is that of the alternative: 1 or -1, or 0 for both.
    """
    estimate, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    dof, tails = np.broadcast_to(dof, len(table)), 1 if side else 2
    statistic = ratio(estimate - value, error)
    far = side * statistic if side else np.abs(statistic)
    p_value, critical = tails * stats.t.sf(far, dof), stats.t.isf((1 - level) / tails, dof)
    members = pd.Series(family.codes).groupby(family.codes).indices.values()
    for rows in members if family.adjust else ():
        size, count = len(rows), int(family.n_means[rows[0]])
        rows = rows[~np.isnan(p_value[rows])]  # Tests that are NaN still count in the size.
        own, order = p_value[rows], np.argsort(p_value[rows])
        # Holm's steps give no intervals, so it has Bonferroni's.
        factors = size - np.arange(len(order)) if family.adjust == "holm" else size
        p_value[rows[order]] = np.minimum(np.maximum.accumulate(own[order] * factors), 1)
        critical[rows] = stats.t.isf((1 - level) / (tails * size), dof[rows])
        if family.adjust == "tukey" and size > 1 and len(rows):
            ranges = np.minimum(np.sqrt(2) * far[rows], 1e6)
            found = stats.studentized_range.sf(ranges, count, dof[rows])
            critical[rows] = [_range_quantile(level, count, it) / np.sqrt(2) for it in dof[rows]]
        elif family.adjust == "dunnett" and len(rows) > 1 and error[rows].all():
            tail = partial(_largest_tail, family.correlation(rows), tails)
            found = np.array([tail(dof[row], far[row]) for row in rows])
            critical[rows] = [_quantile(tail, dof[row], level, critical[row]) for row in rows]
        elif family.adjust == "dunnett":
            found, critical[rows] = own, stats.t.isf((1 - level) / tails, dof[rows])
        else:
            continue
        # Far out the quadrature is rounding error, and these two bounds are sharper.
        p_value[rows] = np.clip(found, own, p_value[rows])
    limits = {
        "ci_lower": estimate - (np.inf if side < 0 else critical * error),
        "ci_upper": estimate + (np.inf if side > 0 else critical * error),
    }
    return table.assign(statistic=statistic, p_value=p_value, **limits)


def _largest_tail(correlation: Array, tails: int, dof: float, limit: float) -> float:
    """Return the probability that the largest of some correlated t statistics passes the limit.

    With two ``tails`` that is the largest in size. The integration has a fixed seed.
    """
    limits = np.full(len(correlation), np.clip(limit, -_FAR, _FAR))
    inside = stats.multivariate_t.cdf(
        limits,
        shape=correlation,
        df=min(dof, _NORMAL),
        allow_singular=True,
        maxpts=_POINTS * len(limits),
        lower_limit=-limits if tails == 2 else None,
        random_state=0,
    )
    return 1 - float(inside)


def _quantile(
    tail: Callable[[float, float], float], dof: float, level: float, most: float
) -> float:
    """Return the critical value. It is capped at ``most``, which is Bonferroni's."""
    if tail(dof, most) >= 1 - level:
        return most
    return float(
        optimize.brentq(
            lambda it: tail(dof, it) - (1 - level),
            0.0 if tail(dof, 0.0) > 1 - level else -_FAR,
            most,
            xtol=1e-5,
        )
    )


@lru_cache(maxsize=64)
def _range_quantile(level: float, n_means: int, dof: float) -> float:
    return float(stats.studentized_range.ppf(level, n_means, dof))
