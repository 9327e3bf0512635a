"""Fits that start from the detector's result."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..._core import Array, Control, Note, Problem, solve
from ..._inputs.covariates import Covariates
from ..._inputs.parameters import Switches
from ..._outliers.detector import DetectorOptions, detect_outliers
from ..._outliers.lts_sample import compute_min_h
from ..._outliers.noise import estimate_valid_noise
from ..._outliers.result import OutlierResult
from .estimate import RobustEstimate, ValidRows
from .notes import check_remote_rows, measure_remote_influence
from .weights import classical_fit, robustness_weights

# A start for another method need not be closer to its root than this.
_START_TOLERANCE = 1e-6

_NOT_COUNTS = Note(
    "fractional_counts",
    "data",
    "y is not whole numbers, but a robust Poisson fit tests rows by the distribution of counts. "
    "For rates, pass the counts with offset=log(exposure); for amounts, use family='gamma' or "
    "'tweedie'.",
)


def check_whole_counts(problem: Problem) -> tuple[Note, ...]:
    is_fractional = problem.family.counts and (problem.y != np.rint(problem.y)).any()
    return (_NOT_COUNTS,) if is_fractional else ()


def attach_outliers[Fit: RobustEstimate](
    problem: Problem, estimate: Fit, result: OutlierResult, weights: Array
) -> tuple[Fit, ValidRows]:
    """Add the detector's result to a fit under these weights, and describe its valid rows."""
    centre = result.beta if result.point_mass.any() else estimate.beta
    variance = None if result.spread is None else result.variance
    noise = estimate_valid_noise(problem, centre, weights * ~result.point_mass, variance)
    detection = replace(
        result.drop_fit_inputs(),
        widest=1.0 if noise.spread is None else float(noise.spread[weights > 0].max()),
        remote=measure_remote_influence(problem, weights, result.isolated),
    )
    # The growth model allows for ties, so they matter only to an exact fit and to a robust scale.
    notes = tuple(
        note for note in result.notes if note.code != "heavy_ties" or result.outlier_model is None
    )
    estimate = replace(
        estimate,
        n_iter=max(result.n_iter, estimate.n_iter),
        converged=result.converged and estimate.converged,
        notes=estimate.notes + notes + check_remote_rows(detection),
        noise=(noise.base, noise.growth),
        detection=detection,
    )
    return estimate, ValidRows(centre, noise, result.point_mass, detection)


def fit_robust_start(
    problem: Problem, covariates: Covariates, switches: Switches, control: Control
) -> tuple[RobustEstimate, ValidRows | None]:
    """Return the fit without the detected rows at a fixed seed, for other methods to start from.

    They need a robust scale, so a row has no more weight than it has in the growth model.
    """
    h = compute_min_h(problem.n_rows, problem.design.n_free)
    control = replace(control, tol=_START_TOLERANCE)
    if h >= problem.n_rows:
        outliers = np.zeros(problem.n_rows, dtype=bool)
        return RobustEstimate.of(solve(problem, control), outliers=outliers), None
    result = detect_outliers(problem, covariates, DetectorOptions(switches, control=control))
    is_data = result.point_mass | (problem.family.counts & (problem.y == 0))
    growth_log_odds = np.where(is_data, -np.inf, -special.logit(result.growth_weight))
    weights = robustness_weights(np.maximum(result.log_odds, growth_log_odds), h, problem.design)
    estimate = classical_fit(problem, weights, result.flagged, control)
    estimate, valid_rows = attach_outliers(problem, estimate, result, weights)
    notes = estimate.notes + (
        check_whole_counts(problem) if problem.family.counts else result.notes
    )
    return replace(estimate, notes=tuple(dict.fromkeys(notes))), valid_rows
