"""The raw estimator of least trimmed squares."""

import numpy as np

from ..._core import Problem
from ..._outliers.lts import RawFit
from ..._outliers.reweighting import check_ties, compute_trimmed_variance, estimate_raw_noise
from ..robust.estimate import RobustEstimate


def build_raw_estimate(problem: Problem, raw: RawFit, cutoff: float) -> RobustEstimate:
    """Return the raw fit, with its scale and its derivative corrected for the trimming."""
    noise = estimate_raw_noise(problem, raw)
    subset = problem.take(np.flatnonzero(raw.support))
    terms = subset.solved_terms(raw.estimate.beta)
    factor = compute_trimmed_variance(subset.size / problem.size)
    z = noise.standardize(problem.y, problem.mean(raw.estimate.beta))
    if problem.precisions is not None:
        z *= np.sqrt(problem.precisions)
    return RobustEstimate.of(
        raw.estimate,
        scale=raw.estimate.scale / factor,
        notes=raw.estimate.notes + check_ties(problem, raw.estimate, raw.support),
        weights=raw.support,
        residual=terms.residual,
        psi_slope=np.full(subset.n_rows, factor),
        outliers=~(np.abs(z) <= cutoff),
        noise=(noise.base, noise.growth),
    )
