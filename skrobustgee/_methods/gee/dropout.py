"""The GEE over all planned visits, with inverse probability weights for dropout.

The equation is sum_i D_i' R_i^-1 W_i e_i = 0. W stands on one side only, and D and R cover the
missed visits too. That is what makes it unbiased under any working correlation.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._core import Array, Control, Estimate, Note, Problem, placed, product, solve
from ..._core import inverse as invert
from ..._core.attendance import Attendance
from ..._core.correlation import Alpha, Independence
from ..._core.design import standardize
from ..._core.estimate import DropoutModel
from ..._core.families import Binomial
from ..._core.links import LINKS
from ..._core.problem import PsiFunction

# A probability of staying below this means that nobody of that kind stays.
_HOPELESS = 1e-4
# The model of staying has converged when no subject's probability moves by more than this.
_SETTLED = 1e-7


@dataclass(frozen=True, eq=False)
class OddsOfStaying:
    """Each row's log odds of staying after the row before; infinite where none was modelled."""

    odds: Array
    staying: DropoutModel
    notes: tuple[Note, ...]

    def weighted(self, attendance: Attendance, most: float | None) -> tuple[Array, DropoutModel]:
        """Return the weights: inverse probabilities up to ``most``, times the caller's."""
        inverse = attendance.seen * np.exp(attendance.so_far(np.logaddexp(0, -self.odds)))
        inverse, staying = np.minimum(inverse, most or np.inf), self.staying
        # Capped weights follow no model, so the standard errors take no credit for estimating it.
        if inverse.max() == most:
            staying = replace(staying, scores=staying.scores[:0])
        given = inverse
        if (own := product(attendance.shares, attendance.precisions)) is not None:
            given = inverse * own / np.average(own, weights=inverse)
        return given, replace(staying, inverse=inverse)


def weighting_psi(inverse: Array) -> PsiFunction:
    return lambda residual, mu: (inverse * residual, inverse)


def model_of_staying(
    attendance: Attendance, history: Array, modelled: Array, control: Control
) -> OddsOfStaying:
    """Regress staying on the columns ``history``, over the rows in a mask."""
    clusters, odds, stays = attendance.clusters, np.full(len(modelled), np.inf), attendance.stays
    shares = None if attendance.shares is None else attendance.shares[attendance.before]
    rows = np.flatnonzero(modelled if shares is None else modelled & (shares > 0))
    gaps = stays & ~attendance.seen
    nothing = np.empty((0, len(clusters))), np.full((2, history.shape[1] + 1), np.nan)
    staying = DropoutModel(attendance.planned, *nothing, gaps if gaps.any() else None)
    if stays[rows].all():
        return OddsOfStaying(odds, staying, ())
    basis, design = standardize(history[rows], None, True)
    stayed, structure = stays[rows] * 1.0, Independence(clusters.take(rows))
    shares = None if shares is None else shares[rows]
    problem = Problem(design, stayed, None, shares, Binomial(), LINKS["logit"], structure)
    overlooked, quiet, beta = attendance.overlooked[rows], replace(control, verbose=False), None
    # The EM algorithm: a subject who was not seen again has stayed with the probability that the
    # last iteration gives.
    for _ in range(control.max_iter):
        terms = problem.solved_terms(beta := solve(problem, quiet, beta).beta)
        hidden = terms.mu * overlooked
        expected = np.maximum(stayed, hidden / (1 - terms.mu + hidden))
        if np.abs(expected - problem.y).max() < _SETTLED:
            break
        problem = replace(problem, y=expected)
    odds[rows] = terms.eta
    scores = np.zeros((design.width, len(clusters)))
    at_risk = np.searchsorted(clusters.ids, problem.clusters.ids)
    scores[:, at_risk] = problem.cluster_scores(terms, 0.0)
    # This bread is not the problem's own: it lacks what the EM's filled-in responses would hold.
    unknown = design.weighted_gram(product(problem.y * (1 - problem.y), shares))
    covariance = invert(problem.information(terms, 0.0) - unknown)
    if shares is not None or clusters.subgroups is not None:  # Then it is no likelihood.
        covariance = covariance @ scores @ scores.T @ covariance
    errors = np.sqrt(np.abs((basis.to_user @ covariance @ basis.to_user.T).diagonal()))
    notes: tuple[Note, ...] = ()
    if terms.mu.min() < _HOPELESS:
        message = (
            "In the model of dropout, some subjects have a probability of staying near 0, so "
            "nobody who was seen can stand for them and the weights cannot remove the bias. "
            "Simplify dropout, or impute."
        )
        notes = (Note("large_dropout_weights", "inference", message),)
    table = np.array([basis.to_user @ beta, np.where(basis.aliased, np.nan, errors)])
    return OddsOfStaying(odds, replace(staying, scores=scores, table=table), notes)


def planned_correlation(
    problem: Problem, staying: DropoutModel, e: Array, weights: Array, near: Alpha
) -> tuple[Alpha, Note | None]:
    """Estimate the correlation from all rows' residuals, of unit variance under the weights."""
    rows = np.flatnonzero(staying.accounted)
    return problem.take(rows).correlation.estimate_planned(e[rows], weights[rows], near)


def solve_weighted(
    problem: Problem, weights: Array, staying: DropoutModel, control: Control
) -> Estimate:
    """Alternate between the correlation and the coefficients, from the fit under independence."""
    root = solve(problem.independent().weighted(weights), control)
    alpha: Alpha = problem.correlation.neutral
    if root.separated or root.scale == 0:
        return replace(root, alpha=alpha)
    part, psi_function = problem.weighted(staying.planned), weighting_psi(weights[staying.planned])
    for n_iter in range(1, control.max_iter + 1):
        e = placed(part.solved_terms(root.beta).residual, staying.planned) * (weights > 0)
        scale = float(weights @ e**2 / staying.accounted.sum())
        alpha, repair = planned_correlation(problem, staying, e / np.sqrt(scale), weights, alpha)
        root = solve(
            part, control, root.beta, psi_function=psi_function, alpha=alpha, hold_alpha=True
        )
        notes: tuple[Note, ...] = () if repair is None else (repair,)
        root = replace(root, scale=scale, notes=root.notes + notes)
        if root.n_iter == 1 or root.separated:  # The new correlation moved nothing.
            return replace(root, n_iter=n_iter)
    return replace(root, n_iter=control.max_iter, converged=False)
