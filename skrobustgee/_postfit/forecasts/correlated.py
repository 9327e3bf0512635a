"""The correlated fit by which a model under independence forecasts its known subjects.

A subject's rows predict its next one through their correlation, and through the effects within
subjects. A fit under independence estimates neither, so they are estimated when first needed.
"""

from dataclasses import replace

import numpy as np

from ..._core import Control, Estimate, Problem
from ..._inference.validity import weights_meet
from ..._methods.gee.held import held_equation, solve_held
from ..._methods.robust.weights import in_equation
from ..models.model import InferenceState
from ..models.regression import FittedRegression


@np.errstate(all="ignore")
def fit_correlated(model: FittedRegression) -> FittedRegression:
    """Solve the model's equation under ``forecast_correlation``, with its weights held fixed."""
    assert model.forecast_correlation is not None
    marginal = replace(model.method.marginal, correlation=model.forecast_correlation)
    method = replace(model.method.quiet(), marginal=marginal)
    correlated = replace(
        model,
        analysis=replace(model.analysis, method=method, cov_type="robust"),
        inference=InferenceState(),
        forecast_correlation=None,
        cache={},
    )
    if model.estimate.separated or model.estimate.scale == 0:
        return correlated
    estimate = _solve_correlated(correlated.posed()[1], model.estimate, method.control)
    return replace(correlated, estimate=estimate)


def _solve_correlated(problem: Problem, estimate: Estimate, control: Control) -> Estimate:
    if estimate.weights is not None and not estimate.has_psi and estimate.staying is None:
        estimate = replace(estimate, **in_equation(problem, 1.0 * estimate.weights))
    equation, psi_function = held_equation(problem, estimate)
    initial_scale = equation.dispersion(equation.solved_terms(estimate.beta, psi_function).residual)
    solved, root = solve_held(problem, estimate, control, hold_alpha=False)
    # Probability weights that vary within a cluster would bias the correlated coefficients.
    if not root.converged or weights_meet(equation, equation.shares):
        first_step = solve_held(problem, estimate, replace(control, max_iter=1), hold_alpha=False)
        return replace(estimate, alpha=first_step[1].alpha)
    return replace(solved, scale=estimate.scale * root.scale / initial_scale)
