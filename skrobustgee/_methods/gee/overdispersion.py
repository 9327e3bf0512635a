"""The negative binomial fit, which follows a Poisson fit by any method.

A robust Poisson fit already judges its rows by the overdispersion that it finds. So its weights and
residuals are held, and only the equation's variance changes.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from ..._core import Array, Control, Estimate, Problem, row_blocks
from ..._core.families import NegativeBinomial, Poisson
from .held import solve_held


def refit_negative_binomial[Fit: Estimate](
    problem: Problem, first: Fit, cutoff: float, hold_alpha: bool, control: Control
) -> Fit:
    """Alternate between theta and the equation, from the Poisson fit ``first``."""
    family = problem.family
    assert isinstance(family, NegativeBinomial)
    if first.separated or first.scale == 0:
        return replace(first, theta=family.theta if family.fixed else np.inf)
    trusted = replace(problem, sampled=problem.sampled or bool(first.staying)).weighted(
        first.trusted
    )
    seen = first.retained_variance(cutoff, trusted.mean(first.beta))
    result, fitted = first, replace(problem, family=Poisson())
    previous, n_iter, hold = np.nan, 0, hold_alpha and first.has_psi
    for _ in range(control.max_iter):
        if not family.fixed:
            family = NegativeBinomial(_moment_theta(trusted, result.beta, seen))
        result = result.in_family(result.equation(fitted), family)
        fitted = replace(problem, family=family)
        result, root = solve_held(fitted, result, control, hold)
        n_iter = max(n_iter, root.n_iter)
        change, previous = abs(1 / family.theta - previous), 1 / family.theta
        still = (family.fixed and first.staying is None) or change <= control.tol * previous
        if settled := still and (first.staying is None or root.n_iter == 1):
            break
    pearson = replace(trusted, family=family).solved_terms(root.beta).residual
    kept = (note for note in first.notes if note.category != "correlation")
    return replace(
        result,
        scale=trusted.dispersion(pearson / np.sqrt(seen)) if family.fixed else 1.0,
        n_iter=n_iter,
        converged=root.converged and settled,
        notes=tuple(dict.fromkeys((*kept, *root.notes))),
        theta=family.theta,
    )


def _moment_theta(problem: Problem, beta: Array, seen: Array | float) -> float:
    """Return the theta at which the squared Pearson residuals sum to their degrees of freedom.

    It is infinite where the counts vary no more than Poisson ones.
    """
    mu = problem.mean(beta)
    squares = (problem.y - mu) ** 2 / (mu * seen)
    if problem.weights is not None:
        squares *= problem.weights * (problem.n_rows / problem.size)
    dof = max(problem.n_rows - problem.spent(beta), 1)
    if squares.sum() <= dof:
        return np.inf
    most = 2 * np.sum(squares / mu) / dof  # There the sum is at most half of dof.
    if not np.isfinite(most):
        raise FloatingPointError
    blocks = [(squares[rows], mu[rows]) for rows in row_blocks(len(mu), 4)]

    def excess(kappa: float) -> float:
        return sum(np.sum(square / (1 + kappa * mean)) for square, mean in blocks) - dof

    return 1 / optimize.brentq(excess, 0, most, xtol=1e-300, disp=False)
