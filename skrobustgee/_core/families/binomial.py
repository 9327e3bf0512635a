"""Events, and proportions of them."""

import numpy as np
from scipy import special

from ..arrays import Array
from .base import USUAL_PREDICTORS, Family


class Binomial(Family):
    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    range_text = "between 0 and 1 (for successes out of trials, pass the proportion)"
    edge_advice = (
        "For risk ratios use family='poisson', and for risk differences family='gaussian': their "
        "sandwich standard errors are valid for 0/1 rows."
    )
    bounds = (0.0, 1.0)
    can_separate = True
    binary = True
    dispersions = (1.0, 1.0)

    def usual_predictor(self, link: str) -> tuple[float, float]:
        return {"identity": (0.1, 0.1), "log": (-2.0, 0.3)}.get(link, USUAL_PREDICTORS[link])

    def start(self, y: Array) -> Array:
        return (y + 0.5) / 2

    def deviation(self, mu: Array) -> Array:
        return np.sqrt(mu * (1 - mu))

    def variance_slope(self, mu: Array) -> Array:
        return 1 - 2 * mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (self.quasi_likelihood(y, y) - self.quasi_likelihood(y, mu))

    def quasi_likelihood(self, y: Array, mu: Array) -> Array:
        return special.xlogy(y, mu) + special.xlogy(1 - y, 1 - mu)

    def quantile(self, level: Array, mu: Array, dispersion: Array) -> Array:
        return (level > 1 - mu).astype(float)
