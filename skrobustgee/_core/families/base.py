"""What a family provides: which y it accepts, its variance, and its distribution."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array

USUAL_PREDICTORS = {
    "identity": (1.0, 2.0),
    "inverse": (1.0, 2.0),
    "log": (0.5, 0.4),
    "logit": (-1.5, 0.5),
    "probit": (-0.9, 0.3),
    "cloglog": (-1.3, 0.3),
}


class Family(ABC):
    """What classical GEE needs to know of a response. The first of ``links`` is the default."""

    name: str
    links: tuple[str, ...]
    range_text: str
    # What to do about zeros, if the family cannot have them.
    zero_advice = ""
    # What to do when a link lets the means reach a bound.
    edge_advice = "Use the log link."
    # The open interval in which a mean must lie.
    bounds: tuple[float, float]
    # Whether y can equal a bound, which a fitted mean then chases for ever.
    can_separate = False
    # Counts have a dispersion of at least 1, which may grow with the mean.
    counts = False
    # A 0/1 response has no free dispersion, and no tails in which a wrong row would show.
    binary = False
    # A normal response has one variance and one shape at every mean, and its deviance is a square.
    normal = False
    # Whether the distribution of a Pearson residual is the same at every mean.
    same_shape = False
    # Amounts with exact zeros, which no distribution of the other amounts can judge.
    has_atom = False
    # For simulations: the dispersions that are possible, and a usual one.
    dispersions = (0.0, np.inf)
    usual_dispersion = 1.0

    def usual_predictor(self, link: str) -> tuple[float, float]:
        """Return an intercept and a sum of slopes that give usual means, for x between 1 and 5."""
        return USUAL_PREDICTORS[link]

    def configured(self, parameters: Mapping[str, Any]) -> Family:
        """Return the family with its settings, from an estimator's parameters."""
        return self

    @property
    def description(self) -> str:
        return self.name

    def accepts(self, y: Array) -> Array:
        """Return which responses the family allows."""
        low, high = self.bounds
        return (y >= low) & (y <= high) if self.can_separate else self.valid(y)

    def valid(self, mu: Array) -> Array:
        """Return which means are possible."""
        return (mu > self.bounds[0]) & (mu < self.bounds[1])

    def start(self, y: Array) -> Array:
        """Return a valid mean close to each response."""
        return y

    def stabilized(self, y: Array, mu: Array) -> Array:
        """Return residuals whose spread and symmetry depend little on the mean."""
        return self.deviance_residuals(y, mu)

    def deviance_residuals(self, y: Array, mu: Array) -> Array:
        return np.sign(y - mu) * np.sqrt(np.maximum(self.deviance(y, mu), 0))

    @abstractmethod
    def deviation(self, mu: Array) -> Array:
        """Return the square root of the variance function V."""

    @abstractmethod
    def variance_slope(self, mu: Array) -> Array:
        """Return dV / d mu."""

    @abstractmethod
    def deviance(self, y: Array, mu: Array) -> Array:
        """Return each row's deviance."""

    @abstractmethod
    def quasi_likelihood(self, y: Array, mu: Array) -> Array:
        """Return each row's log quasi-likelihood at dispersion 1."""

    @abstractmethod
    def quantile(self, level: Array, mu: Array, dispersion: Array) -> Array:
        """Return quantiles of the response with variance ``dispersion * V(mu)``."""


class TrimmableFamily(Family):
    """A family with tails, so that a residual can show that a row is wrong."""

    @abstractmethod
    def unstabilized(self, residual: Array, mu: Array) -> Array:
        """Return the y that has this stabilized residual."""

    @abstractmethod
    def partial_moments(self, limit: Array, mu: Array, dispersion: Array) -> Array:
        """Return E[e**k; y <= limit] for k = 0, 1, 2 as rows, with e = (y - mu) / sd(y)."""
