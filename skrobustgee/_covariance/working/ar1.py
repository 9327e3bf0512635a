"""The correlation alpha ** gap, in time and memory linear in the rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, linalg, optimize
from scipy.linalg import blas

from ..._core import Array, Clusters, Note
from ..._core.correlation import CEILING, Correlation

# Times are regular when every gap is a whole number of steps, and the median gap is at most this
# many. Only then can the correlation be negative.
_USUAL_STEPS = 8
# Up to this many steps, lagged products come from a matrix product; beyond it, from an FFT.
_SHORT_SPAN = 48
# Stands in for alpha = 0 where the recursions divide by alpha.
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class AR1(Correlation):
    """Gaps are counted in ``unit``: the common step of regular times, or else the median gap."""

    unit: float = 1.0
    regular: bool = True

    name = "ar1"
    uses_time = True

    @classmethod
    def build(cls, clusters: Clusters, choice: Any, visits: Array | None) -> AR1:
        gaps = np.delete(np.diff(clusters.time), clusters.starts[1:] - 1)
        if not gaps.size:
            return cls(clusters)
        smallest = float(gaps.min())
        if gaps.max() <= smallest * (1 + 1e-6):
            return cls(clusters, smallest)
        median = float(np.median(gaps))
        for parts in range(1, int(_USUAL_STEPS * smallest / median + 1e-6) + 1):
            steps = gaps * (parts / smallest)
            if np.all(np.abs(steps - np.rint(steps)) <= 1e-6 * steps):
                return cls(clusters, smallest / parts)
        return cls(clusters, median, regular=False)

    @property
    def step(self) -> float:
        return self.unit

    @cached_property
    def _gaps(self) -> Array:
        """Each row's distance from the one before it; 0 where a cluster starts."""
        gaps = np.zeros(self.clusters.n_rows)
        np.subtract(self.clusters.time[1:], self.clusters.time[:-1], out=gaps[1:])
        gaps[self.clusters.starts] = 0
        gaps /= self.unit
        return np.rint(gaps) if self.regular else gaps

    @cached_property
    def _widest(self) -> float:
        return float(self._gaps.max())

    def _decay(self, alpha: float) -> Array:
        """Return each row's correlation with the one before it."""
        if self.regular and self._widest <= 1:
            return alpha * self._gaps
        if self.regular and self._widest < len(self._gaps):
            decay = (alpha ** np.arange(self._widest + 1))[self._gaps.astype(np.intp)]
        else:
            decay = np.minimum(alpha**self._gaps, 1 - 1e-10)
        decay[self.clusters.starts] = 0
        return decay

    @staticmethod
    def _innovations(decay: Array, values: Array) -> Array:
        result = np.empty_like(values)
        result[..., 0] = 0
        np.multiply(values[..., :-1], decay[1:], out=result[..., 1:])
        return np.subtract(values, result, out=result)

    def solve(self, alpha: float, values: Array) -> Array:
        decay = self._decay(alpha)
        solved = self._innovations(decay, values)
        solved /= 1 - decay * decay
        solved[..., :-1] -= decay[1:] * solved[..., 1:]
        return solved

    def unexplained(self, alpha: float) -> float:
        return (1 - alpha**2) / (1 + alpha**2)

    def solve_downweighted(self, alpha: float, values: Array, kept: Array) -> Array:
        # R^-1 is tridiagonal, and (R + E)^-1 = (I + R^-1 E)^-1 R^-1. Scaling by kept bounds E.
        decay = self._decay(alpha)
        gain = 1 / (1 - decay * decay)
        diagonal, beside = gain + np.append(gain[1:] - 1, 0), -(decay * gain)[1:]
        extra = (1 - kept) * self.unexplained(alpha)
        band = np.zeros((3, len(kept)))
        band[0, 1:], band[2, :-1] = beside * extra[1:], beside * extra[:-1]
        band[1] = kept + diagonal * extra
        right = self.solve(alpha, values).T
        return linalg.solve_banded((1, 1), band, right, True, True, check_finite=False).T * kept

    def gram(self, alpha: float, left: Array, right: Array) -> Array:
        decay = self._decay(alpha)
        new = self._innovations(decay, left)
        other = new if right is left else self._innovations(decay, right)
        return (new * (1 / (1 - decay * decay))) @ other.T

    def estimate(self, e: Array, weights: Array | None, near: float) -> tuple[float, Note | None]:
        if self.clusters.largest == 1:
            return 0.0, None
        a = e if weights is None else e * weights
        if near == 0:
            near = self._from_neighbours(e)
        lowest = -CEILING if self.regular else 1e-12
        alpha = _descend(self._equation(a, weights), near, lowest, CEILING)
        if abs(alpha) == CEILING:
            message = f"The AR(1) correlation was clipped to {alpha} to stay positive definite."
            return alpha, Note("correlation_repaired", "correlation", message)
        return (0.0 if alpha == lowest else alpha), None

    def _from_neighbours(self, e: Array) -> float:
        """Return a first guess: from pairs one step apart if most are, else from all neighbours."""
        paired = self._gaps[1:] > 0
        adjacent = self._gaps[1:] == 1
        if 4 * np.count_nonzero(adjacent) > np.count_nonzero(paired):
            paired = adjacent
        mean = float((e[1:] * e[:-1]) @ paired) / np.count_nonzero(paired)
        gap = float(self._gaps[1:] @ paired) / np.count_nonzero(paired) if self.regular else 1.0
        return float(np.sign(mean) * min(abs(mean), 0.99) ** (1 / gap))

    def _equation(self, a: Array, weights: Array | None) -> Callable[[float], float]:
        """Return minus the derivative of the least-squares criterion, as a function of alpha."""
        if self._grid is None:
            w = np.ones_like(a) if weights is None else weights

            def by_recursion(alpha: float) -> float:
                alpha = alpha or _TINY
                decay = self._decay(alpha)
                observed = a @ self._lag_sums(decay, a, 1)
                return float(observed - w @ self._lag_sums(decay * decay, w, 1)) / alpha

            return by_recursion
        products = self._by_lag(a)
        counts = self._pair_counts if weights is None else self._by_lag(weights)
        lags = np.arange(1.0, len(products) + 1)
        products, counts = products * lags, counts * lags

        def by_table(alpha: float) -> float:
            powers = alpha ** (lags - 1)
            return float(powers @ (products - counts * (alpha * powers)))

        return by_table

    @cached_property
    def _grid(self) -> tuple[Array | None, int] | None:
        """Each row's cell in a (clusters, steps) table, and its width; None if it is too sparse."""
        clusters = self.clusters
        if not self.regular:
            return None
        if clusters.balanced and self._widest <= 1:
            return None, clusters.largest
        width = int(clusters.sum(self._gaps).max()) + 1
        if width * len(clusters) > 6 * clusters.n_rows:
            return None
        steps = np.cumsum(self._gaps.astype(np.intp))
        steps += clusters.repeat(np.arange(len(clusters)) * width - steps[clusters.starts])
        return steps, width

    @cached_property
    def _pair_counts(self) -> Array:
        return np.rint(self._by_lag(np.ones(self.clusters.n_rows)))

    def _by_lag(self, values: Array) -> Array:
        """Sum the products of the pairs that are 1, 2, ... steps apart."""
        assert self._grid is not None
        cells, width = self._grid
        table = values
        if cells is not None:
            table = np.zeros(len(self.clusters) * width)
            table[cells] = values
        table = table.reshape(-1, width)
        if width <= _SHORT_SPAN:
            steps = np.arange(width)
            lags = np.abs(steps[:, None] - steps).ravel()
            return np.bincount(lags, (table.T @ table).ravel())[1:] / 2
        length = fft.next_fast_len(2 * width, real=True)
        power = np.zeros(length // 2 + 1)
        for part in np.array_split(table, min(len(table), 1 + table.size // 50_000)):
            spectrum = fft.rfft(part, length)
            power += (spectrum.real**2 + spectrum.imag**2).sum(axis=0)
        return fft.irfft(power, length)[1:width]

    def _lag_sums(self, decay: Array, values: Array, power: int) -> Array:
        """For each row j, sum lag**power R_jk values_k over earlier rows k; power is 1 or 2."""
        band = np.ones((2, len(decay)), order="F")
        band[1, :-1] = -decay[1:]

        def accumulate(source: Array) -> Array:  # s_j = decay_j s_(j-1) + source_j
            return blas.dtbsv(1, band, source, lower=1, diag=1)

        gaps = self._gaps
        plain = accumulate(decay * np.roll(values, 1))
        first = accumulate(gaps * plain)
        return first if power == 1 else accumulate(gaps * (2 * first - gaps * plain))

    def between(self, alpha: float, earlier: Array, later: Array) -> Array:
        lags = (later - earlier) / self.unit
        return alpha ** (np.rint(lags) if self.regular else lags)

    def reported(self, alpha: float) -> float:
        return float(np.sign(alpha) * abs(alpha) ** (1 / self.unit))

    def parameters(self, alpha: float) -> Array:
        return np.array([alpha])

    def pair_sums(self, alpha: float, a: Array, b: Array) -> Array:
        alpha = alpha or _TINY
        decay = self._decay(alpha)
        both = a * self._lag_sums(decay, b, 1) + b * self._lag_sums(decay, a, 1)
        return self.clusters.sum(both)[None] / alpha

    def pair_fit(self, alpha: float, weights: Array) -> tuple[Array, Array]:
        alpha = alpha or _TINY
        squared = self._decay(alpha) ** 2
        fitted, curvature = (
            2 * self.clusters.sum(weights * self._lag_sums(squared, weights, power)) / alpha**power
            for power in (1, 2)
        )
        return fitted[None], curvature[None]


def _descend(equation: Callable[[float], float], start: float, low: float, high: float) -> float:
    """Walk downhill from ``start`` to a root of the equation, or to the end of the interval."""
    here = min(max(start, low), high)
    value = equation(here)
    stride = 0.01 if value > 0 else -0.01
    while value != 0 and np.isfinite(value):
        there = min(max(here + stride, low), high)
        if there == here:
            break
        ahead = equation(there)
        if np.sign(ahead) == -np.sign(value):
            return float(optimize.brentq(equation, here, there, xtol=1e-13, disp=False))
        here, value, stride = there, ahead, 3 * stride
    return here
