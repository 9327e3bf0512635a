"""A log-linear model of the dispersion, by which any fit is then weighted.

A robust fit's rows and residuals are held, and its model of the dispersion rests on the rows that
are not flagged.
"""

from dataclasses import replace

import numpy as np

from ..._core import Array, Control, Design, Estimate, Note, Problem, solve
from ..._core.correlation import Independence
from ..._core.design import Basis, standardize
from ..._core.families import Poisson
from ..._core.links import LINKS
from .held import solve_held

# No row's dispersion is let below this share of the mean one, or it would take all the weight.
LEAST_SHARE = 1e-4

_FLOORED = Note(
    "dispersion_floored",
    "inference",
    "The model of the dispersion gives some rows almost none, as when a level is fitted exactly. "
    f"It was raised to {LEAST_SHARE:g} of the mean there. Simplify dispersion.",
)


def refit_with_dispersion[Fit: Estimate](
    problem: Problem,
    first: Fit,
    columns: Array,
    precisions: Array | None,
    seen: float,
    hold_alpha: bool,
    control: Control,
) -> Fit:
    """Alternate between the dispersion, the correlation and the coefficients.

    A row's variance is its dispersion over the caller's ``precisions``. ``seen`` is the share of
    the variance that the rows which are not flagged show.
    """
    if first.separated or first.scale == 0:
        return first
    rows = np.arange(problem.n_rows) if first.trusted is None else np.flatnonzero(first.trusted)
    trusted, ones = problem.take(rows), np.ones(len(rows))
    weights = ones if first.trusted is None else 1.0 * first.trusted[rows]
    own = ones if precisions is None else precisions[rows]
    # A pair of rows counts by their robustness weights, and by the number of subjects that it
    # stands for.
    shares = weights / own
    pairs = shares if first.given is None else shares / np.sqrt(first.given[rows] / own)
    basis, design = standardize(columns, None, True, rows)
    hold = hold_alpha and first.has_psi
    result = first
    for n_iter in range(1, control.max_iter + 1):
        e = trusted.solved_terms(result.beta).residual * np.sqrt(own / seen)
        squares = _problem_of_squares(trusted, design.take(rows), e, shares)
        gamma = solve(squares, control.rough(0)).beta
        relative = np.exp(np.clip(design.dot(gamma), np.log(LEAST_SHARE), -np.log(LEAST_SHARE)))
        phi = relative * np.mean(e * e)
        alpha, repair = result.alpha, None
        if not (hold or first.staying):
            alpha, repair = trusted.correlation.estimate(e / np.sqrt(phi[rows]), pairs, alpha)
        # At this scale the weighted mean square of the residuals is the scale itself.
        scale = float(np.average(e * e / own, weights=weights / phi[rows]))
        result = replace(result, precision=scale / phi, alpha=alpha, scale=scale, n_iter=n_iter)
        result, root = solve_held(problem, result, control, hold or not first.staying)
        if settled := root.n_iter == 1:  # The new weights moved nothing.
            break
    notes = [note for note in first.notes if note.category != "correlation" or hold_alpha]
    notes += [note for note in root.notes if note.category == "correlation"]
    notes += [] if repair is None else [repair]
    notes += [_FLOORED] if relative.min() <= 1.001 * LEAST_SHARE else []
    table = _coefficients(squares, basis, gamma, float(np.mean(e * e)))
    return replace(result, converged=settled, notes=tuple(notes), dispersion=table)


def _problem_of_squares(part: Problem, design: Design, e: Array, shares: Array) -> Problem:
    """Return geepack's equation for the dispersion: quasi-Poisson, on squares of mean 1."""
    squares, structure = e * e / np.mean(e * e), Independence(part.clusters)
    return Problem(design, squares, None, shares, Poisson(), LINKS["log"], structure)


def _coefficients(squares: Problem, basis: Basis, gamma: Array, unit: float) -> Array:
    """Return the coefficients and their sandwich standard errors as two rows."""
    changes = basis.to_user @ squares.influences(squares.solved_terms(gamma), 0.0)
    values = basis.to_user @ gamma
    values[0] += np.log(unit)
    return np.array([values, np.where(basis.aliased, np.nan, np.linalg.norm(changes, axis=1))])
