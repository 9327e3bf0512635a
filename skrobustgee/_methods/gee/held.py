"""A fit's equation with its robustness weights held fixed.

The refits for dropout, for theta and for the dispersion all solve it, whatever the method.
"""

from dataclasses import replace

import numpy as np

from ..._core import Array, Control, Estimate, Note, Problem, placed, product, solve
from ..._core.correlation import Alpha
from ..._core.problem import PsiFunction, Terms
from ..._inference.dropout import WithEstimatedWeights
from ..._inference.linearization import GEELinearization
from .dropout import planned_correlation, solve_weighted, weighting_psi


def held_equation(problem: Problem, estimate: Estimate) -> tuple[Problem, PsiFunction | None]:
    """Return any fit's equation with its weights held, and its residuals linear in the mean.

    Under dropout it covers the planned rows, and the psi function weights the residuals.
    """
    held = estimate.held_psi(estimate.equation(problem)) if estimate.has_psi else None
    if (staying := estimate.staying) is None:
        return estimate.equation(problem), held
    part = problem.weighted(product(staying.planned, estimate.precision))
    weights = _one_sided(estimate)[staying.planned]
    if held is None:
        return part, weighting_psi(weights)
    rows = weights > 0

    def psi_function(residual: Array, mu: Array) -> tuple[Array, Array]:
        psi, psi_slope = held(residual[rows], mu[rows])
        return weights * placed(psi, rows), weights * (
            1 if psi_slope is None else placed(psi_slope, rows)
        )

    return part, psi_function


def _one_sided(estimate: Estimate) -> Array:
    assert estimate.given is not None
    return estimate.given if estimate.weights is None else estimate.weights * estimate.given


def correlation_at(problem: Problem, estimate: Estimate) -> tuple[Alpha, Note | None]:
    """Estimate the working correlation from the residuals of a fit that is weighted for dropout."""
    (part, psi_function) = held_equation(problem, estimate)
    staying = estimate.staying
    weights = _one_sided(estimate)
    assert staying is not None and estimate.given is not None
    psi = placed(part.solved_terms(estimate.beta, psi_function).residual, staying.planned)
    psi /= np.where(weights > 0, weights, 1)
    psi *= 1.0 if estimate.precision is None else np.sqrt(estimate.precision)
    # Pairs are counted as planned, so those that the flags took away must be made up for.
    e = psi * estimate.given[staying.planned].sum() / np.sqrt(weights @ psi**2 * weights.sum())
    return planned_correlation(problem, staying, e, weights, problem.correlation.neutral)


def solve_held[Fit: Estimate](
    problem: Problem, estimate: Fit, control: Control, hold_alpha: bool
) -> tuple[Fit, Estimate]:
    """Move a fit to the root of its held equation. Also return the solver's own result."""
    (part, psi_function), alpha, repair = held_equation(problem, estimate), estimate.alpha, None
    if estimate.staying is not None and not hold_alpha:
        (alpha, repair), hold_alpha = correlation_at(problem, estimate), True
    root = solve(
        part, control, estimate.beta, psi_function=psi_function, alpha=alpha, hold_alpha=hold_alpha
    )
    root = root if repair is None else replace(root, notes=(*root.notes, repair))
    return replace(estimate.moved(estimate.equation(problem), root.beta), alpha=root.alpha), root


def with_dropout_weights[Fit: Estimate](problem: Problem, estimate: Fit, control: Control) -> Fit:
    """Solve the classical equation for dropout, in which a row that is left out is a gap."""
    staying, weights = estimate.staying, _one_sided(estimate)
    assert staying is not None and estimate.weights is not None
    out = estimate.weights == 0
    gaps = out if staying.gaps is None else out | staying.gaps
    root = solve_weighted(problem, weights, replace(staying, gaps=gaps), control)
    notes = tuple(dict.fromkeys(estimate.notes + root.notes))
    found = {name: getattr(root, name) for name in ("beta", "alpha", "scale")}
    return replace(estimate, converged=estimate.converged and root.converged, notes=notes, **found)


def with_correlation[Fit: Estimate](problem: Problem, estimate: Fit, control: Control) -> Fit:
    """Move a weighted fit under independence to the root of the one-sided equation."""
    if estimate.separated or estimate.scale == 0:
        return replace(estimate, alpha=problem.correlation.neutral)
    moved, root = solve_held(problem, estimate, control, hold_alpha=False)
    notes = tuple(note for note in root.notes if note.category == "correlation")
    return replace(moved, converged=moved.converged and root.converged, notes=moved.notes + notes)


class DropoutLinearization(WithEstimatedWeights, GEELinearization):
    """Any of the regressions."""

    def _equation(self, problem: Problem, estimate: Estimate) -> tuple[Problem, Terms]:
        assert estimate.staying is not None and estimate.counted is not None
        part, psi_function = held_equation(problem, estimate)
        self._staying = estimate.staying.scores[:, np.isin(problem.clusters.ids, part.clusters.ids)]
        self._counted = estimate.counted[estimate.staying.planned] > 0
        return part, part.solved_terms(estimate.beta, psi_function)

    def _on_rows(self, values: Array, fill: float) -> Array:
        return placed(values, self._counted, fill)
