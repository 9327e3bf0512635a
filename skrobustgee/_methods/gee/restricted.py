"""The regression under a linear hypothesis, from which the score test takes one step."""

from dataclasses import replace

import numpy as np

from ..._core import Array, Control, Estimate, Problem, inverse, solve
from ..._core.problem import PsiFunction
from .held import held_equation


def restricted_regression(
    problem: Problem, estimate: Estimate, allowed: Array, control: Control
) -> Estimate:
    """Solve the equation for coefficients in the span of the columns of ``allowed``.

    A robust fit does not judge its rows again: under a false hypothesis it would discard those that
    hold the evidence. Its weights and correlation are held, and its residuals move with the mean.
    """
    counted = estimate.equation(problem)
    part, psi_function = held_equation(problem, estimate)
    if psi_function is None:
        narrow = replace(counted, design=counted.design.within(allowed))
        root = _root(narrow, control, held=None if estimate.precision is None else estimate)
        found = {name: getattr(root, name) for name in ("alpha", "scale", "converged")}
        return replace(estimate, beta=allowed @ root.beta, **found)
    bread = part.information(part.solved_terms(estimate.beta, psi_function), estimate.alpha)
    start = inverse(allowed.T @ bread @ allowed) @ allowed.T @ bread @ estimate.beta
    root = _root(
        replace(part, design=part.design.within(allowed)), control, start, psi_function, estimate
    )
    scale = estimate.scale or root.scale  # An exact fit has no spread to hold.
    moved = estimate.moved(counted, allowed @ root.beta)
    return replace(moved, converged=root.converged, scale=scale)


def _root(
    problem: Problem,
    control: Control,
    start: Array | None = None,
    psi_function: PsiFunction | None = None,
    held: Estimate | None = None,
) -> Estimate:
    alpha = problem.correlation.neutral if held is None else held.alpha
    if problem.design.width:
        return solve(
            problem,
            control,
            start,
            psi_function=psi_function,
            alpha=alpha,
            hold_alpha=held is not None,
        )
    # The hypothesis leaves no coefficient.
    residual = problem.solved_terms(np.empty(0), psi_function).residual
    scale = problem.dispersion(residual)
    if held is None and scale:
        alpha = problem.correlation.estimate(
            residual / np.sqrt(scale), problem.pair_weights, alpha
        )[0]
    return Estimate(np.empty(0), alpha, scale, 0, True)
