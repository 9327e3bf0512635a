"""Estimates and tests over multiple imputations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg, special

from .._core import Array
from .wald import Hypothesis, WaldTest

# As in mice, imputation is taken to cause at least this share of a variance.
_LEAST_SHARE = 1e-4


def rubin(estimates: Array, errors: Array, df_complete: Any) -> tuple[Array, Array, Array, Array]:
    """Return the estimates, standard errors, degrees of freedom and fractions of missing
    information.

    The imputations are the rows. The degrees of freedom are Barnard and Rubin's (1999).
    """
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = (errors**2).mean(axis=0) + between
    share = between / np.where(total == 0, 1.0, total)
    floored = np.clip(share, _LEAST_SHARE, 1 - 1e-12)
    df = 1 / (floored**2 / (count - 1) + 1 / (_adjusted(df_complete) * (1 - floored)))
    return estimates.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3)


def _adjusted(df_complete: Any) -> Any:
    return (df_complete + 1) / (df_complete + 3) * df_complete


def d1_test(hypotheses: Sequence[Hypothesis], df_complete: float) -> WaldTest:
    """Test one hypothesis over the imputations by D1 (Li, Raghunathan and Rubin, 1991)."""
    pivots = hypotheses[0].pivots()
    if any(len(it.pivots()) != len(pivots) for it in hypotheses):
        raise ValueError("models must be fits of one model: a test's df differ between them.")
    count, size, alike = len(hypotheses), len(pivots), [it.solved_for(pivots) for it in hypotheses]
    gaps = np.array([it.rows @ it.beta - it.value for it in alike])
    within = np.mean([it.rows @ it.covariance @ it.rows.T for it in alike], axis=0)
    white = linalg.solve_triangular(np.linalg.cholesky(within), gaps.T, lower=True)
    increase = (1 + 1 / count) * white.var(axis=1, ddof=1).mean()
    statistic = float(np.mean(white.mean(axis=1) ** 2) / (1 + increase))
    df = _denominator(max(increase, _LEAST_SHARE), size, count, df_complete)
    return WaldTest(statistic, size, df, float(special.fdtrc(size, df, statistic)))


def _denominator(increase: float, size: int, count: int, df_complete: float) -> float:
    """Return F's second degrees of freedom: in a small sample Reiter's (2007), as in mitml."""
    t = size * (count - 1)
    if t > 4:
        large = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    else:
        large = t * (1 + 1 / size) * (1 + 1 / increase) ** 2 / 2
    if np.isinf(df_complete):
        return float(large)
    complete, a = _adjusted(df_complete), increase * t / max(t - 2, 1)
    c1, c2 = complete - 2 * (1 + a), complete - 4 * (1 + a)
    if t <= 4 or c2 <= 0:  # His expansion fails here, and Barnard and Rubin's sum does not.
        return float(1 / (1 / large + (1 + increase) / complete))
    terms = c1 / ((1 + a) ** 2 * c2) + (8 * c1 / c2 + 4) / ((1 + a) * c2)
    terms += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
    return float(4 + 1 / (1 / c2 + a**2 * terms / (t - 4)))
