"""Responses of any family as roughly normal residuals."""

from dataclasses import dataclass

import numpy as np

from .._core import Array, Clusters, Family, Problem
from .._core.families import NegativeBinomial

# The residual of a row whose mean is impossible. Its square is still finite.
_IMPOSSIBLE = 1e100
# The residuals of counts take out this share of their overdispersion, which is enough to make them
# symmetric. Most of it lies between subjects, and taking out all would hide a tenfold slip.
OVERDISPERSION_SHARE = 0.25
# The median size of a standard normal value.
NORMAL_MAD = 0.6745


@dataclass(frozen=True, eq=False)
class Residuals:
    """Signed deviance residuals, which are close to normal scores in every family.

    ``slope`` is (d mu / d eta) / sqrt(V), and ``counting`` the part of V that a Poisson count has.
    """

    deviance: Array
    pearson: Array
    mu: Array
    slope: Array | None = None
    counting: Array | float = 0.0
    # Far from the mean the slope overstates how fast a residual moves. This factor undoes that.
    secant: Array | float = 1.0
    valid: Array | bool = True


def get_residual_family(family: Family, overdispersion: float) -> Family:
    """Counts are taken to have the variance mu + overdispersion * mu**2."""
    if not family.counts:
        return family
    return NegativeBinomial(1 / overdispersion if overdispersion > 1e-9 else np.inf)


def compute_residuals(problem: Problem, beta: Array, overdispersion: float) -> Residuals:
    eta, y = problem.predictor(beta), problem.y
    if problem.linear:
        residual = y - eta
        return Residuals(residual, residual, eta)
    family, mu = get_residual_family(problem.family, overdispersion), problem.link.inverse(eta)
    deviation = family.deviation(mu)
    deviance = family.deviance_residuals(y, mu)
    pearson, slope = (y - mu) / deviation, problem.link.slope(eta, mu) / deviation
    valid = family.valid(mu) & (np.abs(deviance) + np.abs(pearson) + np.abs(slope) < _IMPOSSIBLE)
    tangent = np.abs((problem.linked_response() - eta) * slope)
    secant = np.fmin((np.abs(deviance) + family.counts) / tangent, 1.0)
    return Residuals(
        np.where(valid, deviance, _IMPOSSIBLE),
        np.where(valid, pearson, 0.0),
        np.where(valid, mu, 0.0),
        np.where(valid, slope, 0.0),
        np.where(valid, 1 / (1 + overdispersion * mu), 1.0) if family.counts else 0.0,
        secant,
        valid,
    )


def invert_deviance(
    family: Family, mu: Array, deviance: Array, overdispersion: float = 0.0
) -> Array:
    """Return the responses that have these deviance residuals."""
    if family.normal:
        return mu + deviance
    family = get_residual_family(family, overdispersion)
    # Newton's method on log(y / mu), by differences, in steps of at most 1.
    logs, step = np.zeros(len(mu)), 1e-6
    for _ in range(12):
        y = mu * np.exp([logs - step, logs + step])
        low, high = family.deviance_residuals(y, mu)
        move = np.nan_to_num((deviance - (low + high) / 2) * (2 * step) / (high - low))
        logs += np.clip(move, -1, 1)
    return np.where(family.valid(mu), mu * np.exp(logs), np.nan)


def compute_common_shift(z: Array, clusters: Clusters) -> Array:
    """Return how far all of a subject's residuals lie to one side; 0 if it has only one."""
    low, high = clusters.extremes(z)
    return (np.maximum(low, 0) + np.minimum(high, 0)) * (clusters.sizes > 1)
