"""Signs that a regression's root or its sandwich is not what the user takes it for."""

import numpy as np
from scipy import special

from .._core import Array, Clusters, Note, Problem, inverse
from .._core.correlation import Independence
from .linearization import GEELinearization

# A mean is at the edge when it is this share of the way from a bound to the average mean.
_EDGE = 1e-3
# The level of the test: the probability of a warning for weights that are unrelated to the
# residuals.
_CHANCE = 1e-3


def edge_notes(fit: GEELinearization) -> list[Note]:
    """Return a warning if a mean has run up against a bound that its link does not guard.

    Such a row has a variance near zero, and so nearly all the weight.
    """
    family, link, mu = fit.problem.family, fit.problem.link, fit.terms.mu
    if not family.can_separate:
        return []
    for bound in filter(np.isfinite, family.bounds):
        gaps = np.abs(mu - bound)
        if np.isfinite(link.apply(np.array(bound))) and gaps.min() < _EDGE * gaps.mean():
            message = (
                f"With link={link.name!r} the fit ends at the edge of what is possible, a fitted "
                f"{'risk' if family.binary else 'mean'} of {bound:g}. Its standard errors and "
                f"tests are not valid there. {family.edge_advice}"
            )
            return [Note("mean_at_bound", "inference", message)]
    return []


def weights_meet(problem: Problem, weights: Array | None) -> bool:
    """Say whether a working correlation joins rows of different weights."""
    clusters = problem.clusters
    if weights is None or isinstance(problem.correlation.structure, Independence):
        return False
    return varies_within(clusters, weights)


def varies_within(clusters: Clusters, weights: Array) -> bool:
    return not np.allclose(weights, clusters.repeat(weights[clusters.starts]), rtol=1e-9, atol=0)


def informative_weight_notes(fit: GEELinearization, weights: Array) -> list[Note]:
    """Return a warning if precision weights follow the residuals, as probability weights do.

    This is the score test for adding the weights, and their products with X, to the model.
    """
    problem, terms = fit.problem, fit.terms
    if problem.penalty is not None or not weights_meet(problem, weights):
        return []
    counts = np.array([weights, weights * problem.y])
    if problem.family.binary and np.allclose(counts, counts.round(), rtol=0, atol=0.01):
        return []  # The weights are numbers of trials.
    slope = 1.0 if terms.slope is None else terms.slope
    bounded = weights / (weights + np.median(weights))
    bounded = (bounded - bounded.mean()) * slope
    psi_slope = 1.0 if terms.psi_slope is None else terms.psi_slope
    fitted = problem.design.weighted_gram(bounded * slope * psi_slope) @ inverse(fit.bread)
    sums = np.hstack(list(problem.cluster_sums(bounded * terms.residual)))
    width, added = problem.design.width, sums - fitted @ fit.all_scores()
    total, meat = added.sum(axis=1), added @ added.T
    if not special.chdtrc(width, total @ inverse(meat) @ total) < _CHANCE:
        return []
    message = (
        "sample_weight varies within clusters and is related to the residuals, as survey and "
        "inverse-probability weights are. It was taken as precision, which biases a fit with a "
        "working correlation. Set weight_kind='probability' and correlation='independence'."
    )
    return [Note("informative_weights", "data", message)]
