"""Warnings that effects within subjects differ from those between them.

A working correlation makes a fit follow the effects within subjects. One scoring step under another
correlation shows what that does.
"""

from dataclasses import replace

import numpy as np

from .._core import Note, Problem, product
from .._core.arrays import spaced_rows
from .._core.correlation import CEILING, Independence
from .._core.problem import Terms
from .._core.solver import independent_step
from .._covariance.working import Exchangeable
from .._covariance.working.unequal import LikelihoodEstimate, SumsOfSquares
from .linearization import GEELinearization

# A fit is far worse than another if it leaves this many times the squared error, and so loses
# this much of R squared.
_FAR_WORSE, _LEAST_LOSS = 1.4, 0.05
# The comparison uses this many rows, or so many for each coefficient, from at least this many
# clusters.
_ROWS, _ROWS_PER_COEFFICIENT, _CLUSTERS = 2000, 30, 200
# Two estimates of a correlation are compared if the largest cluster has this many times the mean
# size. They give clearly different coefficients if one moves by this many standard errors.
_UNEQUAL, _CLEARLY = 4.0, 2.0


def between_subject_notes(fit: GEELinearization) -> list[Note]:
    """Return a warning if independence would explain the rows far better, beyond chance.

    Penalized fits are skipped: a penalty has the same effect, since it shrinks the coefficients on
    which a correlated fit has little information.
    """
    if (
        isinstance(fit.problem.correlation.structure, Independence)
        or not fit.scale
        or fit.problem.penalty
    ):
        return []
    part, terms = _independent_sample(fit)
    step = independent_step(part, fit.beta, terms)
    slope = 1.0 if terms.slope is None else terms.slope
    change = part.design.dot(step)
    before = part.row_scores(terms, 0.0)[1]
    moved = replace(terms, residual=terms.residual - slope * change)
    if not before > _FAR_WORSE * (after := part.row_scores(moved, 0.0)[1]):
        return []
    # If each cluster were left out of the fit that predicts it, the squares would rise by this sum.
    fair = after + 2 * np.sum(part.cluster_scores(moved, 0.0) * part.influences(moved, 0.0))
    eta, factor = terms.eta + change, part.row_factor(terms)
    weights = np.ones(len(eta)) if factor is None else factor**2
    total = after + weights @ (eta - np.average(eta, weights=weights)) ** 2
    if not before > max(_FAR_WORSE * fair, fair + _LEAST_LOSS * total):
        return []
    message = (
        f"The fit leaves {before / after:.1f} times the squared error that independence would, and "
        "will predict new subjects badly. Some column's effect within subjects differs from that "
        "between them, and a correlated fit follows the first. To predict, use a GEE with "
        "correlation='independence'. Or give each subject's mean of that column a term of its "
        "own, as skrobustgee.preprocessing.SubjectMeans does."
    )
    return [Note("within_differs_from_between", "correlation", message)]


def two_estimates_notes(fit: GEELinearization) -> list[Note]:
    """Return a warning if it matters whether the correlation is by moments or by likelihood."""
    problem, clusters, terms = fit.problem, fit.clusters, fit.terms
    structure, weights = problem.correlation.structure, problem.pair_weights
    unequal = clusters.largest * len(clusters) > _UNEQUAL * clusters.n_rows
    if not (unequal and type(structure) is Exchangeable and fit.scale) or problem.penalty:
        return []
    e = terms.residual / np.sqrt(problem.dispersion(terms.residual))
    both = structure.moment(e, weights), SumsOfSquares(e, weights, clusters).by_likelihood()
    if not both[0] > 0:
        return []
    other = min(both[0], CEILING) if isinstance(fit.alpha, LikelihoodEstimate) else both[1]
    own, moves = (problem.influences(terms, alpha) for alpha in (fit.alpha, other))
    errors = np.maximum(*(each.std(axis=1) for each in (own, moves))) * np.sqrt(len(clusters))
    if not (move := np.max(np.abs((moves - own).sum(axis=1)) / errors)) > _CLEARLY:
        return []
    message = (
        f"The clusters are so unequal in size that the correlation is {both[0]:.2f} by moments, as "
        f"in geepack, and {both[1]:.2f} by likelihood, as in a mixed model. This fit has "
        f"{fit.alpha:.2f}, and the other would move a coefficient by {move:.1f} standard errors. "
        "Compare MMRMRegressor('exchangeable'), or use correlation='independence'."
    )
    return [Note("two_correlation_estimates", "correlation", message)]


def _independent_sample(fit: GEELinearization) -> tuple[Problem, Terms]:
    """Return enough of the clusters as independent rows, with all that weights them as weights."""
    problem, terms, clusters = fit.problem, fit.terms, fit.clusters
    share = max(_ROWS, _ROWS_PER_COEFFICIENT * problem.design.width) / problem.n_rows
    count = max(int(share * len(clusters)), _CLUSTERS)
    chosen = np.full(len(clusters), 2 * count > len(clusters))
    chosen[spaced_rows(len(clusters), min(count, len(clusters)))] = True
    weights = product(problem.weights, problem.correlation.counts, terms.psi_slope)
    chosen = clusters.repeat(chosen)
    rows = np.flatnonzero(chosen if weights is None else chosen & (weights > 0))
    part = replace(problem.independent(), weights=weights).take(rows)
    residual = terms.residual[rows] / (1.0 if terms.psi_slope is None else terms.psi_slope[rows])
    slope = None if terms.slope is None else terms.slope[rows]
    return replace(part, design=part.design.copied()), Terms(
        terms.eta[rows], terms.mu[rows], slope, residual
    )
