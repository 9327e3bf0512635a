"""The distribution of the valid rows around their means, and what clipping does to it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize, special

from .._core import Array, Problem
from .._core.families import TrimmableFamily

# Moments of counts are interpolated from this many means when there are more rows than that.
_GRID = 4096
# With a spread that varies, the grid has this many means and as many dispersions.
_SIDE = 64
# An event is no surprise in a row with a larger mean than this.
_RARE = 0.1

# Computes moments, as rows, from means and their dispersions.
_Moments = Callable[[Array, Array], Array]


def compute_truncated_variance(cut: float) -> float:
    """Return the variance of a standard normal that is kept within +-cut."""
    return float(special.gammainc(1.5, cut**2 / 2) / special.gammainc(0.5, cut**2 / 2))


def compute_event_scores(y: Array, mu: Array) -> Array:
    """Return how unlikely it is that a count is not 0, as a normal score; for most rows 0.

    A count of 1 is never far from its mean. But at an exposure near zero it cannot happen: all the
    rows of no larger mean hardly expect one event between them.
    """
    size, rare = np.zeros(len(y)), (mu > 0) & (mu < _RARE)
    if (events := np.flatnonzero(rare & (y >= 1))).size:
        ordered = np.sort(mu[rare])
        expected = np.cumsum(ordered)[np.searchsorted(ordered, mu[events], side="right") - 1]
        size[events] = -special.ndtri(np.minimum(expected, 0.5))
    return size


@dataclass(frozen=True, eq=False)
class Noise:
    """Responses with variance (base + growth * mu) * spread * V(mu). Only counts have growth.

    ``spread`` has a factor for each row, or is None where they are all 1.
    """

    family: TrimmableFamily
    base: float
    growth: float = 0.0
    spread: Array | None = None

    def take(self, rows: Array) -> Noise:
        return self if self.spread is None else replace(self, spread=self.spread[rows])

    def compute_dispersion(self, mu: Array) -> Array:
        common = self.base + self.growth * mu if self.growth else np.array([self.base])
        if self.spread is None:
            return common
        return np.maximum(common * self.spread, 1.0 if self.family.counts else 0.0)

    def standardize(self, y: Array, mu: Array) -> Array:
        """Return residuals that are roughly standard normal; infinite where mu is impossible."""
        with np.errstate(all="ignore"):
            z = self.family.stabilized(y, mu) / np.sqrt(self.compute_dispersion(mu))
        z[~self.family.valid(mu)] = np.inf
        return z

    def compute_scores(self, y: Array, mu: Array) -> Array:
        """Return standardized residuals that are also large for an event that cannot happen."""
        z = self.standardize(y, mu)
        if not self.family.counts:
            return z
        size = compute_event_scores(y, mu)
        return np.where(size > 0, np.maximum(z, size), z)

    def compute_window_moments(self, mu: Array, cut: float) -> Array:
        """Return E[e] and E[e**2] given a standardized residual within +-cut.

        Here and below e is (y - mu) / sd(y). A single column holds for every row.
        """
        if self.family.normal and cut > 0.01:
            return np.array([[0.0], [compute_truncated_variance(cut)]])

        def compute_moments(mu: Array, dispersion: Array) -> Array:
            reach = cut * np.sqrt(dispersion)
            low, high = (
                self.family.partial_moments(self.family.unstabilized(end, mu), mu, dispersion)
                for end in (-reach, reach)
            )
            inside = high - low
            empty = inside[0] < 1e-6
            return np.where(empty, [[0.0], [1.0]], inside[1:] / np.where(empty, 1, inside[0]))

        return self._tabulate_moments(compute_moments, mu)

    def compute_huber_moments(self, mu: Array, cut: float) -> Array:
        """Return E[psi], E[psi e] and P(|e| <= cut), where psi is e clipped at +-cut."""

        def compute_moments(mu: Array, dispersion: Array) -> Array:
            reach = cut * np.sqrt(dispersion) * self.family.deviation(mu)
            low, high = (
                self.family.partial_moments(mu + end, mu, dispersion) for end in (-reach, reach)
            )
            inside = high - low
            mean = inside[1] + cut * (1 - high[0] - low[0])
            return np.array([mean, inside[2] - cut * (high[1] + low[1]), inside[0]])

        return self._tabulate_moments(compute_moments, mu)

    def _tabulate_moments(self, moments: _Moments, mu: Array) -> Array:
        if self.family.normal:  # e is standard normal in every row.
            return moments(np.zeros(1), np.array([self.base]))
        dispersion = self.compute_dispersion(mu)
        if self.family.same_shape:
            mu = np.ones(len(dispersion))
        if len(mu) <= _GRID:
            return moments(mu, dispersion)
        if self.spread is not None:
            return _interpolate_moments(moments, mu, dispersion)
        logs = np.log(mu)
        grid = np.linspace(logs.min(), logs.max() + 1e-9, _GRID)
        position = (logs - grid[0]) * ((_GRID - 1) / (grid[-1] - grid[0]))
        cell = np.minimum(position.astype(np.intp), _GRID - 2)
        position -= cell
        table = moments(np.exp(grid), self.compute_dispersion(np.exp(grid)))
        return np.array([row[cell] + position * np.diff(row)[cell] for row in table])

    def fit_dispersion(
        self, squares: Array, mu: Array, min_dispersion: float, shares: Array | None
    ) -> Noise:
        """Return the noise whose dispersion fits these estimates of it, one per row."""
        if not self.family.counts:
            return replace(
                self, base=max(float(np.average(squares, weights=shares)), min_dispersion)
            )
        # Weighted least squares for the excess over Poisson; neither part can be negative.
        weight = (
            np.ones_like(mu) if shares is None else np.sqrt(shares)
        ) / self.compute_dispersion(mu)
        unit = mu.mean()
        regressors = np.array([weight, weight * mu / unit])
        root = np.linalg.cholesky(regressors @ regressors.T * (1 + 1e-9 * np.eye(2)))
        target = np.linalg.solve(root, regressors @ ((squares - 1) * weight))
        if not np.isfinite(target).all():
            raise FloatingPointError
        excess, growth = optimize.nnls(root.T, target)[0]
        return replace(self, base=1 + float(excess), growth=float(growth / unit))


def estimate_valid_noise(
    problem: Problem, beta: Array, shares: Array, variance: Array | None
) -> Noise:
    """Return the noise of rows that count by these shares, in the shape of a ``variance``."""
    family = problem.family
    assert isinstance(family, TrimmableFamily)
    rows = family.valid(mu := problem.mean(beta)) & (shares > 0)
    if variance is None:
        variance = np.ones(len(mu)) if problem.precisions is None else 1 / problem.precisions
    spread = variance / np.median(variance)
    if not rows.any():
        return Noise(family, 1.0, spread=spread)
    mu, shares = mu[rows], shares[rows] * (1.0 if problem.shares is None else problem.shares[rows])
    squares = ((problem.y[rows] - mu) / family.deviation(mu)) ** 2 / spread[rows]
    if not np.isfinite(squares).all():
        raise FloatingPointError
    noise = Noise(family, 1.0)
    for _ in range(3 if family.counts else 1):  # Counts are weighted by the noise itself.
        noise = noise.fit_dispersion(squares, mu, 1e-290, shares)
    return replace(noise, spread=spread if np.ptp(spread) else None)


def _interpolate_moments(moments: _Moments, mu: Array, dispersion: Array) -> Array:
    """Read the moments off a grid over the logarithms of the mean and of the dispersion."""
    logs = np.log([mu, dispersion])
    low, high = logs.min(axis=1), logs.max(axis=1) + 1e-9
    nodes = np.meshgrid(*np.exp(np.linspace(low, high, _SIDE)).T, indexing="ij")
    tables = moments(nodes[0].ravel(), nodes[1].ravel()).reshape(-1, _SIDE, _SIDE)
    positions = (logs - low[:, None]) * ((_SIDE - 1) / (high - low))[:, None]
    return np.array(
        [ndimage.map_coordinates(table, positions, order=1, mode="nearest") for table in tables]
    )
