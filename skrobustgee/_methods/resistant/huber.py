"""Residuals with a bounded influence, whose expectation stays zero for the good rows."""

import numpy as np

from ..._core import DEFAULT_CUTOFF, Array, Estimate, Problem
from ..._core.problem import PsiFunction
from ..._outliers.noise import Noise, compute_event_scores
from ..robust.estimate import RobustEstimate, ValidRows

HUBER = 1.345
# The usual rule of thumb for how many rows of each outcome a logistic model needs.
_EVENTS_PER_COEFFICIENT = 10
# Counts are narrow when their variance falls short of their mean by this share, and by this many
# standard errors.
_NARROW_SHARE, _NARROW_ERRORS = 0.1, 2.5


def outcome_bounds(bound: float, counts: Array, width: float) -> Array:
    """Return the bound on the Pearson residuals of each outcome, from how many rows have it.

    Every row of a rare outcome has a large residual, so its bound grows with the root of the odds
    against it, and again where it has too few rows to spare.
    """
    counts = np.maximum(counts, 1.0)
    rare = np.sqrt(np.maximum((counts.sum() - counts) / counts, 1.0))
    return bound * rare * np.maximum(_EVENTS_PER_COEFFICIENT * width / counts, 1.0)


def huber_psi(noise: Noise, bound: float, shares: Array | None) -> PsiFunction:
    """Return the residual clipped at ``bound`` standard deviations, less its expectation."""

    def psi_function(residual: Array, mu: Array) -> tuple[Array, Array]:
        spread = np.sqrt(noise.compute_dispersion(mu))
        e = residual / spread
        mean, psi_slope, inside = noise.compute_huber_moments(mu, bound)
        # Outliers are clipped and add nothing to the derivative, so count the rows that do.
        seen = max(float(np.average(np.abs(e) <= bound, weights=shares) / np.mean(inside)), 0.05)
        psi_slope = np.maximum(psi_slope * seen, 1e-6) * np.ones_like(e)
        return (np.clip(e, -bound, bound) - mean) * spread, psi_slope

    return psi_function


def narrow_counts(problem: Problem, valid_rows: ValidRows) -> bool:
    """Say whether the good rows are counts that vary less than Poisson ones, as 0/1 rows do."""
    if not problem.family.counts:
        return False
    kept = np.abs(valid_rows.compute_residuals(problem)) <= DEFAULT_CUTOFF
    y, mu = problem.y[kept], problem.mean(valid_rows.beta)[kept]
    shortfall = mu.sum() - np.sum((y - mu) ** 2)
    chance = _NARROW_ERRORS * np.sqrt(np.sum(2 * mu**2))
    narrow = shortfall > max(_NARROW_SHARE * mu.sum(), chance) and not valid_rows.point_mass.any()
    return bool(narrow or np.all(y <= 1))


def clipped(problem: Problem, valid_rows: ValidRows, cut: float) -> Array:
    """Return the responses, drawn in to the furthest good row. That needs no correction."""
    mu, noise = problem.mean(valid_rows.beta), valid_rows.noise
    z = valid_rows.compute_residuals(problem)
    inside = np.abs(z) <= cut
    reach = np.clip(z, z[inside].min(initial=0), z[inside].max(initial=0))
    drawn_in = noise.family.unstabilized(reach * np.sqrt(noise.compute_dispersion(mu)), mu)
    if noise.family.counts:
        drawn_in[compute_event_scores(problem.y, mu) > cut] = 0.0
    return np.where(inside | ~noise.family.valid(mu), problem.y, drawn_in)


def winsorized(problem: Problem, valid_rows: ValidRows, bound: float) -> Array:
    """Return responses whose classical fit is one step of Huber's from the good rows' own mean.

    A spread that leaves out a point mass only holds around that mean.
    """
    y, mu = problem.y.copy(), problem.mean(valid_rows.beta)
    if problem.family.counts:  # At such a mean the slope of psi vanishes, and undoes the clipping.
        y[compute_event_scores(y, mu) > DEFAULT_CUTOFF] = 0.0
    rows = np.flatnonzero(~valid_rows.point_mass & problem.family.valid(mu))
    if not len(rows):
        return y
    mu, deviation = mu[rows], problem.family.deviation(mu[rows])
    shares = None if problem.shares is None else problem.shares[rows]
    psi_function = huber_psi(valid_rows.noise.take(rows), bound, shares)
    psi, psi_slope = psi_function((y[rows] - mu) / deviation, mu)
    y[rows] = mu + deviation * psi / psi_slope
    return y


def at_root(
    estimate: Estimate, part: Problem, psi_function: PsiFunction | None, outliers: Array
) -> RobustEstimate:
    terms = part.solved_terms(estimate.beta, psi_function)
    return RobustEstimate.of(
        estimate, residual=terms.residual, psi_slope=terms.psi_slope, outliers=outliers
    )
