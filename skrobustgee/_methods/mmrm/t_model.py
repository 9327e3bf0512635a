"""The multivariate t model of Lange, Little and Taylor (1989).

It is fitted by turns: the subjects' weights, and a step of the rest. Scaling the weights to a
mean of 1 speeds that up (Kent, Tyler and Vardi, 1994).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._core import Array, Control
from ..._covariance.structures import Structure
from .optimiser import Maximum, maximise
from .subjects import SubjectStack

# The degrees of freedom are averaged over these by their likelihood, and so never jump.
_GRID = np.geomspace(3, 200, 16)[:, None]


@dataclass(frozen=True, eq=False)
class TWeights:
    """The degrees of freedom, and for each subject what the equation of the mean needs."""

    df: float
    subject_weight: Array
    # The fall of its weight for a unit more of its squared distance, over the squared weight.
    weight_slope: Array


def maximise_t(
    stacks: list[SubjectStack],
    structure: Structure,
    theta: Array,
    reml: bool,
    control: Control,
    tail_df: float | str,
) -> tuple[Maximum, TWeights]:
    """Start from the normal fit. The degrees of freedom are a number, or "auto"."""
    weights, settled = np.ones(sum(len(stack.who) for stack in stacks)), control.tol**0.5
    one_step = replace(control, max_iter=1, verbose=False)
    for n_iter in range(1, control.max_iter + 1):
        weighted = [stack.weighted(weights) for stack in stacks]
        found = maximise(
            weighted, structure, theta, reml, one_step if n_iter > 1 else control.rough()
        )
        theta, (distances, sizes) = found.likelihood.theta, found.likelihood.distances(stacks)
        df = _degrees(distances, sizes) if isinstance(tail_df, str) else float(tail_df)
        before, weights = weights, (df + sizes) / (df + distances)
        weights /= weights.mean()
        change = np.abs(weights - before).max()
        control.report(f"weights of the subjects, round {n_iter}: change {change:.1e}")
        if found.singular or change < settled:
            break
    if not found.singular:
        found = maximise(weighted, structure, theta, reml, control.rough(1e-6))
    tails = TWeights(df, (df + sizes) / (df + distances), 1 / (df + sizes))
    converged = found.converged and bool(change < settled)
    return replace(found, n_iter=n_iter, converged=converged), tails


def _degrees(distances: Array, sizes: Array) -> float:
    halves = (_GRID + sizes) / 2
    logs = special.gammaln(halves) - special.gammaln(_GRID / 2) - sizes / 2 * np.log(_GRID)
    logs -= halves * np.log1p(distances / _GRID)
    return float(np.exp(special.softmax(logs.sum(axis=1)) @ np.log(_GRID[:, 0])))
