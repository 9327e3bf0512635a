"""Intervals for a new value: the family's quantiles, at levels that the fit's own rows calibrate.

Each row is forecast from its subject's earlier ones, and placed in that forecast's distribution.
If the distribution is right, the places are uniform.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from ..._core import Array, Family
from ..._core.families import Poisson
from ..._outliers.residuals import invert_deviance
from .forecaster import Forecast

# The formula counts for this many rows beside those of the study, and so decides far out.
_PRIOR_ROWS = 100
_GRID = np.linspace(-8, 8, 801)
# One less a smaller probability would round to 1.
_LEAST = 1e-15
# A limit within this factor of a zero's residual is that zero.
_HAIR = 1 - 1e-3


@dataclass(frozen=True, eq=False)
class Predictive:
    """Values of these means and dispersions, whose normal scores follow Student's t."""

    family: Family
    mean: Array
    dispersion: Array
    df: Array

    @classmethod
    def of(cls, family: Family, forecast: Forecast, new: bool = True) -> Predictive:
        """The variance of the estimates adds to a new row's, and takes from a fitted row's."""
        own, prediction_variance = forecast.dispersion, forecast.prediction_variance
        dispersion = (
            own * (1 + forecast.overfit) ** 2 + prediction_variance
            if new
            else own**2 / (own + prediction_variance)
        )
        return cls(family, forecast.mean, dispersion, forecast.df)

    def scores(self, y: Array) -> Array:
        """Return scores that are standard normal if the distribution is right.

        A whole number is placed evenly within its own probability (Dunn and Smyth, 1996).
        """
        family, mean = self.family, self.mean
        if family.binary or family.counts:
            places = (np.arange(len(y)) * (np.sqrt(5) - 1) / 2 + 0.5) % 1
            whole = np.rint(y * self._trials if family.binary else y)
            below, up_to = self._up_to(whole - 1), self._up_to(whole)
            z = special.ndtri(np.clip(below + places * (up_to - below), _LEAST, 1 - _LEAST))
        else:
            z = family.deviance_residuals(y, mean) / np.sqrt(self.dispersion) + self._shift
        return np.sign(z) * np.sqrt(self._tails * np.log1p(z * z / self.df))

    def quantile(self, scores: Array) -> Array:
        z = np.sign(scores) * np.sqrt(self.df * np.expm1(scores**2 / self._tails))
        family, mean, level = self.family, self.mean, np.clip(special.ndtr(z), _LEAST, 1 - _LEAST)
        if family.binary:
            return stats.binom.ppf(level, self._trials, mean) / self._trials
        if family.counts:
            return Poisson().quantile(level, mean, self._over_poisson)
        residuals = (z - self._shift) * np.sqrt(self.dispersion)
        zero = family.has_atom and residuals <= family.deviance_residuals(0 * mean, mean) * _HAIR
        return np.where(zero, 0.0, invert_deviance(family, mean, residuals))

    @property
    def _tails(self) -> Array:
        """With this factor, the logarithm turns Student's t into a normal."""
        return self.df - 0.5

    @property
    def _shift(self) -> Array:
        """A deviance residual falls short by a sixth of the skewness (Pierce and Schafer, 1986).

        However skewed, its mean stays above that of a negative half normal.
        """
        slope = self.family.variance_slope(self.mean) / self.family.deviation(self.mean)
        most = np.sqrt(2 / np.pi)
        return most * np.tanh(np.sqrt(self.dispersion) * slope / (6 * most))

    def _up_to(self, whole: Array) -> Array:
        if self.family.binary:
            return stats.binom.cdf(whole, self._trials, self.mean)
        return Poisson().partial_moments(whole, self.mean, self._over_poisson)[0]

    @property
    def _trials(self) -> Array:
        return np.clip(np.rint(1 / self.dispersion), 1, 1e9)

    @property
    def _over_poisson(self) -> Array:
        return np.maximum(self.dispersion * self.family.deviation(self.mean) ** 2 / self.mean, 1)


@dataclass(frozen=True, eq=False)
class Calibration:
    """For each end of the fit's own scores, the shares beyond some scores, and those scores."""

    ends: tuple[tuple[Array, Array], ...]

    @classmethod
    def of(cls, scores: Array, weights: Array) -> Calibration:
        """``weights`` say how much each score counts."""
        prior = np.diff(special.ndtr(np.append(_GRID - 0.01, np.inf))) * _PRIOR_ROWS
        weights, ends = np.append(weights, prior), []
        for sign in (1, -1):
            order = np.argsort(both := np.append(sign * scores, _GRID))
            below = np.cumsum(weights[order]) - weights[order] / 2
            ends.append((below / weights.sum(), sign * both[order]))
        return cls(tuple(ends))

    def limits(self, level: float) -> list[float]:
        """Return the scores that leave half of the remaining share on each side."""
        return [np.interp((1 - level) / 2, *end) for end in self.ends]

    def condensed(self) -> tuple[tuple[Array, Array], ...]:
        """Return the ends at a fixed set of shares, so that their size does not follow the rows."""
        tail = np.append(np.geomspace(1e-6, 1e-4, 20, endpoint=False), np.arange(1, 500) / 1e4)
        shares = np.append(tail, np.arange(50, 501) / 1e3)
        return tuple((shares, np.interp(shares, *end)) for end in self.ends)
