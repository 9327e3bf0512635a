"""The parameters that maximise the likelihood: Fisher's scoring from afar, then Newton's steps.

This is not the scoring loop of the coefficients, which are profiled out here. It chooses between
two kinds of step, and its test of convergence allows for a covariance that becomes singular.
"""

from dataclasses import dataclass

import numpy as np

from ..._core import Array, Control
from ..._core.arrays import EPS, absolute
from ..._covariance.structures import Structure
from .likelihood import Derivatives, Likelihood
from .long import LongLikelihood
from .subjects import LongSubjects, SubjectStack

# Newton's steps take over once a step promises less than this fall of the deviance.
_NEAR = 10.0
# A row whose variance given the earlier rows is below SINGULAR is fitted exactly. Below _TINY,
# rounding can hide that the variance is still falling.
SINGULAR, _TINY = 1e-9, 1e-4
# Information below this share of a parameter's own is rounding error.
_FLAT = 1e-11
# A gain below this that no step realises is hidden by rounding.
_HIDDEN = 1e-6
# Unless the matrix is linear in them, no parameter moves further than this in a step.
_LONGEST_STEP, _HALVINGS = 2.0, 30


@dataclass(frozen=True, eq=False)
class Maximum:
    likelihood: Likelihood
    n_iter: int
    converged: bool
    # Whether the likelihood grows without bound as a matrix becomes singular.
    singular: bool = False


def maximise(
    stacks: list[SubjectStack], structure: Structure, theta: Array, reml: bool, control: Control
) -> Maximum:
    kind = LongLikelihood if isinstance(stacks[0], LongSubjects) else Likelihood
    now, n_rows = kind(stacks, structure, theta, reml), sum(it.seen.sum() for it in stacks)
    promise = np.inf
    for n_iter in range(1, control.max_iter + 1):
        if now.least_variance[0] < SINGULAR:
            return Maximum(now, n_iter, False, True)
        slopes, before = now.slopes, promise
        steps = [_step(slopes, slopes.expected + absolute(slopes.curvature))]
        if (promise := -float(slopes.gradient @ steps[0])) < _NEAR:
            steps.insert(0, _step(slopes, slopes.observed))
        control.report(f"likelihood, iteration {n_iter}: it can still gain {promise / 4:.1e}")
        rounding = n_rows * max(1e-12, 10 * EPS / now.least_variance[0])
        if promise <= n_rows * control.tol**2 or before <= promise < max(_HIDDEN, rounding):
            # Near a singular matrix the information loses a direction, and the steps end too soon.
            singular = structure.linear and bool(
                now.least_variance[0] < _TINY
                and inverse_root(slopes, slopes.expected).shape[1] < np.sum(slopes.complete > 0)
            )
            return Maximum(now, n_iter, not singular, singular)
        if slopes.curvature.any():
            steps = [step / max(np.abs(step).max() / _LONGEST_STEP, 1) for step in steps]
        tried = [*steps[:-1], *(steps[-1] / 2**count for count in range(_HALVINGS))]
        if (better := _first_gain(now, tried, rounding)) is None:
            return Maximum(now, n_iter, bool(promise < max(_HIDDEN, rounding)))
        now = better
    return Maximum(now, n_iter, False)


def _first_gain(now: Likelihood, steps: list[Array], rounding: float) -> Likelihood | None:
    for step in steps:
        try:
            moved = type(now)(now.stacks, now.structure, now.theta + step, now.reml)
        except np.linalg.LinAlgError:
            continue
        if moved.deviance < now.deviance + rounding:
            return moved
    return None


def _step(slopes: Derivatives, information: Array) -> Array:
    root = inverse_root(slopes, information)
    return -root @ (root.T @ slopes.gradient)


def inverse_root(slopes: Derivatives, information: Array) -> Array:
    """Return columns whose products invert it, but for the directions in which it is flat."""
    size = np.sqrt(slopes.complete + np.abs(slopes.curvature.diagonal()))
    unit = np.divide(1, size, out=np.zeros_like(size), where=size > 1e-6)
    values, axes = np.linalg.eigh(information * np.outer(unit, unit))
    kept = np.abs(values) > _FLAT
    return unit[:, None] * axes[:, kept] / np.sqrt(np.abs(values[kept]))
