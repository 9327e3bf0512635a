"""Skewed amounts, whose variance is a power of their mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from ..arrays import Array
from .base import TrimmableFamily
from .gaussian import Gaussian


class Gamma(TrimmableFamily):
    name = "gamma"
    links = ("inverse", "log", "identity")
    range_text = "greater than 0"
    zero_advice = " Amounts with zeros belong to the Tweedie family: use family='tweedie'."
    same_shape = True
    bounds = (0.0, np.inf)
    usual_dispersion = 0.2

    def deviation(self, mu: Array) -> Array:
        return mu

    def variance_slope(self, mu: Array) -> Array:
        return 2 * mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (y / mu - 1 - np.log(y / mu))

    def quasi_likelihood(self, y: Array, mu: Array) -> Array:
        return -y / mu - np.log(mu)

    def quantile(self, level: Array, mu: Array, dispersion: Array) -> Array:
        return mu * dispersion * special.gammaincinv(1 / dispersion, level)

    def stabilized(self, y: Array, mu: Array) -> Array:
        return 3 * (np.cbrt(y / mu) - 1)

    def unstabilized(self, residual: Array, mu: Array) -> Array:
        return mu * np.maximum(1 + residual / 3, 0) ** 3

    def partial_moments(self, limit: Array, mu: Array, dispersion: Array) -> Array:
        if np.all(dispersion < 1e-9):  # The formula below cancels, and the limit is normal.
            return Gaussian().partial_moments(limit / mu, np.ones_like(mu), dispersion)
        shape = 1 / dispersion
        x = shape * np.maximum(limit, 0) / mu
        mass = special.gammainc(shape, x)
        first = -np.exp(special.xlogy(shape, x) - x - special.gammaln(shape)) / np.sqrt(shape)
        return np.array([mass, first, mass + first * (x - shape + 1) / np.sqrt(shape)])


@dataclass(frozen=True)
class Tweedie(TrimmableFamily):
    """Amounts with zeros, of variance mu**power. The others are judged as gamma amounts."""

    power: float = 1.5

    name = "tweedie"
    links = ("log", "identity")
    range_text = "0 or more"
    bounds = (0.0, np.inf)
    can_separate = True
    has_atom = True
    usual_dispersion = 2.0

    def configured(self, parameters: Mapping[str, Any]) -> Tweedie:
        return Tweedie(float(parameters.get("power", self.power)))

    @property
    def description(self) -> str:
        return f"{self.name} (power {self.power:g})"

    def start(self, y: Array) -> Array:
        return np.where(y > 0, y, 0.1 * y.mean() or 1.0)

    def deviation(self, mu: Array) -> Array:
        return mu ** (self.power / 2)

    def variance_slope(self, mu: Array) -> Array:
        return self.power * mu ** (self.power - 1)

    def deviance(self, y: Array, mu: Array) -> Array:
        saturated = y ** (2 - self.power) / ((1 - self.power) * (2 - self.power))
        return 2 * (saturated - self.quasi_likelihood(y, mu))

    def quasi_likelihood(self, y: Array, mu: Array) -> Array:
        return mu ** (1 - self.power) * (y / (1 - self.power) - mu / (2 - self.power))

    def quantile(self, level: Array, mu: Array, dispersion: Array) -> Array:
        """Return values that have the distribution, and mostly rise with the level.

        An amount is the sum of a Poisson number of gamma ones. The level chooses that number, and
        its place within the number's range chooses the sum.
        """
        rate = mu ** (2 - self.power) / (dispersion * (2 - self.power))
        shape, count = (2 - self.power) / (self.power - 1), stats.poisson.ppf(level, rate)
        place = (level - stats.poisson.cdf(count - 1, rate)) / stats.poisson.pmf(count, rate)
        sums = special.gammaincinv(shape * np.maximum(count, 1), np.clip(place, 1e-12, 1 - 1e-12))
        return np.where(count > 0, sums * mu / (rate * shape), 0.0)

    @property
    def _root(self) -> float:
        """The cube root, as for gamma, unless a residual would then vanish with its mean."""
        return max(1 / 3, 1 - self.power / 2)

    def stabilized(self, y: Array, mu: Array) -> Array:
        return ((y / mu) ** self._root - 1) / self._root * mu ** (1 - self.power / 2)

    def unstabilized(self, residual: Array, mu: Array) -> Array:
        relative = 1 + self._root * residual / mu ** (1 - self.power / 2)
        return mu * np.maximum(relative, 0) ** (1 / self._root)

    def partial_moments(self, limit: Array, mu: Array, dispersion: Array) -> Array:
        return Gamma().partial_moments(limit, mu, dispersion * mu ** (self.power - 2))


class InverseGaussian(TrimmableFamily):
    name = "inverse_gaussian"
    links = ("log", "inverse", "identity")
    range_text = "greater than 0"
    zero_advice = Gamma.zero_advice
    bounds = (0.0, np.inf)
    usual_dispersion = 0.05

    def deviation(self, mu: Array) -> Array:
        return mu**1.5

    def variance_slope(self, mu: Array) -> Array:
        return 3 * mu**2

    def deviance(self, y: Array, mu: Array) -> Array:
        return self.stabilized(y, mu) ** 2

    def quasi_likelihood(self, y: Array, mu: Array) -> Array:
        return (1 - y / (2 * mu)) / mu

    def quantile(self, level: Array, mu: Array, dispersion: Array) -> Array:
        return stats.invgauss.ppf(level, mu * dispersion, scale=1 / dispersion)

    def stabilized(self, y: Array, mu: Array) -> Array:
        """Return the deviance residual, whose square is exactly a multiple of a chi-squared."""
        return (y / mu - 1) / np.sqrt(y)

    def unstabilized(self, residual: Array, mu: Array) -> Array:
        return mu * np.exp(2 * np.arcsinh(residual * np.sqrt(mu) / 2))

    def partial_moments(self, limit: Array, mu: Array, dispersion: Array) -> Array:
        # The limit and the variance of y / mu.
        x, variance = np.maximum(limit / mu, 1e-100), dispersion * mu
        if np.all(variance < 1e-9):  # The formula below cancels, and the limit is normal.
            return Gaussian().partial_moments(x, np.ones_like(x), variance)
        below, above = ((x + sign) / np.sqrt(variance * x) for sign in (-1, 1))
        kernel = np.exp(-below * below / 2)
        mirrored = kernel * special.erfcx(above / np.sqrt(2)) / 2
        mass = special.ndtr(below) + mirrored
        # The second moment follows from the derivative of x**2 times the density.
        boundary = 2 * kernel * np.sqrt(x / (2 * np.pi * variance))
        second = mass + (4 / variance - 2) * mirrored - boundary
        return np.array([mass, -2 * mirrored / np.sqrt(variance), second])
