"""How the coefficients would move if a row that is weighted down counted fully."""

import numpy as np

from .._core import Array, Problem, inverse
from .._core.correlation import Alpha

# A row that is left out is given this weight, so that the equation still predicts it.
_TRACE = 1e-5
# The rows of a cluster are probed in this many turns. Those of one turn disturb each other only in
# a cluster with more such rows than that, where each row says little of another.
_TURNS = 16


def return_steps(problem: Problem, beta: Array, alpha: Alpha, weights: Array) -> Array:
    """Return one scoring step for each row of weight below 1, as (coefficients, those rows).

    Taking a row's extra noise e off the diagonal adds c p p' to the precision matrix P, where p is
    the row's column of P and c = e / (1 - e P_jj). The step follows by Sherman and Morrison.
    """
    eta, out, rows = problem.predictor(beta), weights == 0, np.flatnonzero(weights < 1)
    mu, kept = problem.link.inverse(eta), np.maximum(weights, _TRACE)
    factor = (
        1.0 if problem.root_weights is None else problem.root_weights
    ) / problem.family.deviation(mu)
    values = np.vstack(
        [problem.design.block(slice(None)) * problem.link.slope(eta, mu), problem.y - mu]
    )
    values *= factor
    counted, working, clusters = np.where(out, 0.0, values), problem.correlation, problem.clusters
    solved = working.solve_downweighted(alpha, counted, kept)
    bread = inverse(solved[:-1] @ counted[:-1].T)

    subjects = np.searchsorted(clusters.bounds, rows, "right")
    turns = (np.arange(len(rows)) - np.searchsorted(subjects, subjects)) % _TURNS
    diagonal = 0.0 * rows
    for turn in np.unique(turns):
        probe = np.bincount(at := rows[turns == turn], minlength=problem.n_rows) * 1.0
        diagonal[turns == turn] = working.solve_downweighted(alpha, probe, kept)[at]
    own = solved[:, rows] + diagonal * np.where(out[rows], values[:, rows], 0.0)
    extra = (working.unexplained(alpha) * (1 / kept - 1))[rows]
    directions = bread @ own[:-1]
    return (
        directions * own[-1] / (1 / extra - diagonal + np.einsum("pn,pn->n", own[:-1], directions))
    )
