"""Counts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from ..arrays import Array
from .base import TrimmableFamily


class Poisson(TrimmableFamily):
    """Counts. Above dispersion 1 their distribution is taken to be negative binomial."""

    name = "poisson"
    links = ("log", "identity")
    range_text = "0 or more"
    bounds = (0.0, np.inf)
    can_separate = True
    counts = True
    dispersions = (1.0, np.inf)

    def start(self, y: Array) -> Array:
        return y + 0.5 * min(1.0, float(y.max()) or 1.0)

    def deviation(self, mu: Array) -> Array:
        return np.sqrt(mu)

    def variance_slope(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (special.xlogy(y, y / mu) - y + mu)

    def quasi_likelihood(self, y: Array, mu: Array) -> Array:
        return special.xlogy(y, mu) - mu

    def quantile(self, level: Array, mu: Array, dispersion: Array) -> Array:
        counts, over = np.empty(len(mu)), dispersion > 1
        counts[~over] = stats.poisson.ppf(level[~over], mu[~over])
        dispersion = dispersion[over]
        counts[over] = stats.nbinom.ppf(level[over], mu[over] / (dispersion - 1), 1 / dispersion)
        return counts

    def stabilized(self, y: Array, mu: Array) -> Array:
        return 2 * (np.sqrt(y + 0.375) - np.sqrt(mu + 0.375))

    def unstabilized(self, residual: Array, mu: Array) -> Array:
        return np.maximum(np.sqrt(mu + 0.375) + residual / 2, 0) ** 2 - 0.375

    def partial_moments(self, limit: Array, mu: Array, dispersion: Array) -> Array:
        count = np.maximum(np.floor(limit), 0)
        excess = dispersion - 1
        if np.all(excess < 1e-6):
            mass = special.pdtr(count, mu)
            log_pmf = special.xlogy(count, mu) - mu - special.gammaln(count + 1)
        else:
            excess = np.maximum(excess, 1e-6)
            size = mu / excess
            mass = special.betainc(size, count + 1, 1 / (1 + excess))
            log_pmf = count * np.log(excess) - (size + count) * np.log1p(excess)
            log_pmf -= special.betaln(size, count + 1) + np.log(size + count)
        # Both moments follow from the recurrence between neighbouring probabilities.
        deviation = np.sqrt(mu * dispersion)
        first = -(mu + excess * count) * np.exp(np.minimum(log_pmf, 0)) / deviation
        second = mass + first * (count + 1 - mu + excess) / deviation
        return np.array([mass, first, second]) * (limit >= 0)


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts of variance mu + mu**2 / theta. Unless ``fixed``, a fit replaces theta by its own."""

    theta: float = 1.0
    fixed: bool = False

    name = "negative_binomial"

    def configured(self, parameters: Mapping[str, Any]) -> NegativeBinomial:
        theta = parameters.get("theta")
        return self if theta is None else NegativeBinomial(float(theta), True)

    @property
    def description(self) -> str:
        return f"{self.name} (theta {self.theta:.4g}, {'given' if self.fixed else 'estimated'})"

    def _excess(self, mu: Array) -> Array:
        return 1 + mu / self.theta

    def deviation(self, mu: Array) -> Array:
        return np.sqrt(mu * self._excess(mu))

    def variance_slope(self, mu: Array) -> Array:
        return 1 + 2 * mu / self.theta

    def deviance(self, y: Array, mu: Array) -> Array:
        if np.isinf(self.theta):
            return super().deviance(y, mu)
        return 2 * (
            special.xlogy(y, y / mu) - (y + self.theta) * np.log1p((y - mu) / (mu + self.theta))
        )

    def quasi_likelihood(self, y: Array, mu: Array) -> Array:
        if np.isinf(self.theta):
            return super().quasi_likelihood(y, mu)
        return special.xlogy(y, mu) - (y + self.theta) * np.log1p(mu / self.theta)

    def quantile(self, level: Array, mu: Array, dispersion: Array) -> Array:
        return super().quantile(level, mu, dispersion * self._excess(mu))

    def stabilized(self, y: Array, mu: Array) -> Array:
        return super().stabilized(y, mu) / np.sqrt(self._excess(mu))

    def unstabilized(self, residual: Array, mu: Array) -> Array:
        return super().unstabilized(residual * np.sqrt(self._excess(mu)), mu)

    def partial_moments(self, limit: Array, mu: Array, dispersion: Array) -> Array:
        return super().partial_moments(limit, mu, dispersion * self._excess(mu))
