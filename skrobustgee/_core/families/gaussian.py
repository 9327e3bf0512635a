"""Measurements that are normally distributed."""

import numpy as np
from scipy import special

from ..arrays import Array
from .base import TrimmableFamily


class Gaussian(TrimmableFamily):
    name = "gaussian"
    links = ("identity", "log", "inverse")
    range_text = "finite"
    bounds = (-np.inf, np.inf)
    normal = True

    def deviation(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def variance_slope(self, mu: Array) -> Array:
        return np.zeros_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def quasi_likelihood(self, y: Array, mu: Array) -> Array:
        return -self.deviance(y, mu) / 2

    def quantile(self, level: Array, mu: Array, dispersion: Array) -> Array:
        return mu + np.sqrt(dispersion) * special.ndtri(level)

    def stabilized(self, y: Array, mu: Array) -> Array:
        return y - mu

    def unstabilized(self, residual: Array, mu: Array) -> Array:
        return mu + residual

    def partial_moments(self, limit: Array, mu: Array, dispersion: Array) -> Array:
        z = (limit - mu) / np.sqrt(dispersion)
        mass, density = special.ndtr(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return np.array([mass, -density, mass - z * density])
