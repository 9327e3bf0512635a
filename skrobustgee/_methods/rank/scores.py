"""Wilcoxon scores and the median, and the result of a fit to them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._core import Array, Problem
from ..robust.estimate import RobustEstimate


@dataclass(frozen=True, eq=False, kw_only=True)
class RankEstimate(RobustEstimate):
    """``residual`` holds the scores."""

    # The residual of the median that is the intercept, if there is one.
    median_residual: Array | None = None
    # Each row's standard deviation over the usual one, if that varies.
    relative_spread: Array | None = None

    def moved(self, part: Problem, beta: Array) -> RankEstimate:
        moved = super().moved(part, beta)
        if self.median_residual is None:
            return moved
        unit = 1.0 if self.relative_spread is None else self.relative_spread
        shift = part.design.dot(self.beta - beta) / unit
        return replace(moved, median_residual=self.median_residual + shift)


def median_weights(problem: Problem) -> Array | None:
    """Return each row's weight in the median: its share, or its inverse standard deviation."""
    return problem.weights if problem.sampled else problem.root_weights


def wilcoxon_scores(
    residual: Array, blur: float, window: float, shares: Array | None = None
) -> tuple[Array, float]:
    """Return Wilcoxon scores, and the scale tau = 1 / (sqrt(12) int f**2).

    A score is sqrt(3) times the mean sign of a residual's differences from the others. Differences
    below ``blur`` count in proportion, which makes the scores continuous and the equation solvable.
    The integral is the density of the differences at 0, counted within ``window``.
    """
    order = np.argsort(residual)
    ordered, counts = residual[order], np.ones(len(order)) if shares is None else shares[order]
    below = np.concatenate([[0], np.cumsum(counts)])
    close = counts @ (below[np.searchsorted(ordered, ordered + window, "right")] - below[1:])
    tau = (below[-1] ** 2 - counts @ counts) * window / (np.sqrt(12) * max(close, 1))
    # Closing the wide gaps changes no score, and keeps wild values out of the running sum.
    place = np.concatenate([[0], np.cumsum(np.minimum(np.diff(ordered) / blur, 2.0))])
    total = np.concatenate([[0], np.cumsum(place * counts)])
    first, last = np.searchsorted(place, place - 1), np.searchsorted(place, place + 1)
    signs = below[first] - (below[-1] - below[last])
    signs += (below[last] - below[first]) * place - (total[last] - total[first])
    scores = np.empty(len(order))
    scores[order] = np.sqrt(3) * signs / below[-1]
    return scores, float(tau)


def _quantiles(values: Array, levels: list[float], weights: Array | None) -> Array:
    if weights is None:
        return np.quantile(values, levels)
    order = np.argsort(values)
    places = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp(levels, places, values[order])


def weighted_median(values: Array, weights: Array | None) -> float:
    return float(np.median(values) if weights is None else _quantiles(values, [0.5], weights)[0])


def median_scale(residual: Array, shares: Array | None) -> float:
    """Return 1 / (2 f(median)), from the gap between two quantiles (Bofinger's bandwidth)."""
    reach = min(0.65 * len(residual) ** -0.2, 0.25)
    low, high = _quantiles(residual, [0.5 - reach, 0.5 + reach], shares)
    # Exact for a normal density, where the plain difference quotient would be too large.
    return float((high - low) / (2 * special.ndtri(0.5 + reach)) * np.sqrt(np.pi / 2))
