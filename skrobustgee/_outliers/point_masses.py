"""Tied responses that are data: point masses at a limit, rounding, and a mode of tied values."""

import numpy as np

from .._core import Array, Problem
from .._core.clusters import run_bounds
from .residuals import NORMAL_MAD
from .reweighting import WINDOW

# A floor or a ceiling holds at least this many rows and this share of them. Fewer cannot distort
# the model of the others.
MIN_MASS_ROWS, MIN_MASS_SHARE = 5, 0.05
# A further limit holds this many times as many rows as any value beyond it.
_PEAK_RATIO = 10
# The trimmed search needs this many rows for each coefficient.
MIN_ROWS_PER_COEFFICIENT = 3


def select_point_masses(problem: Problem, keep_piles: bool) -> Array:
    """Return the rows at a limit, if they are to be kept and the others are enough to search."""
    none = np.zeros(problem.n_rows, dtype=bool)
    if not keep_piles:
        refuse_exact_zeros(problem, "keep_piles=True")
        return none
    point_mass, design = _find_point_masses(problem), problem.design
    if not point_mass.any():
        return none
    others = np.flatnonzero(~point_mass)
    if len(others) > MIN_ROWS_PER_COEFFICIENT * design.n_free and design.take(others).has_full_rank:
        return point_mass
    refuse_exact_zeros(problem, "enough positive amounts at every level")
    return none


def refuse_exact_zeros(problem: Problem, requirement: str) -> None:
    """Raise if a search would see an amount's exact zeros, since it could converge to them."""
    if problem.family.has_atom and not problem.y.all():
        raise ValueError(
            f"A robust fit with family={problem.family.name!r} keeps the zeros of y and tests the "
            f"other rows, so it needs {requirement}. Otherwise use GEERegressor."
        )


def _find_point_masses(problem: Problem) -> Array:
    """Return the rows at a floor or a ceiling, and an amount's zeros. Counts have neither."""
    y = problem.y
    if problem.family.counts:
        return np.zeros(len(y), dtype=bool)
    point_mass = problem.family.has_atom & (y == 0)
    values, counts = _count_values(y)
    for sign in (1, -1):
        heavy = np.flatnonzero(counts[::sign] >= max(MIN_MASS_ROWS, MIN_MASS_SHARE * len(y)))
        ordered_values, ordered_counts = sign * values[::sign], counts[::sign]
        if heavy.size and _is_floor(ordered_values, ordered_counts, heavy[0]):
            point_mass |= y == sign * ordered_values[heavy[0]]
        # Continuous values can have several limits, as two assays do.
        for index in heavy[1:] if ordered_counts[0] >= MIN_MASS_SHARE * len(y) else ():
            is_peak = ordered_counts[index] > _PEAK_RATIO * ordered_counts[index + 1 :].max(
                initial=1
            )
            if is_peak and _is_floor(ordered_values[index:], ordered_counts[index:], 0):
                point_mass |= y == sign * ordered_values[index]
    return point_mass


def _count_values(y: Array) -> tuple[Array, Array]:
    ordered = np.sort(y)
    bounds = run_bounds(ordered)
    return ordered[bounds[:-1]], np.diff(bounds)


def _is_floor(values: Array, counts: Array, index: int) -> bool:
    """Say whether the values above extend down to this one, form a point mass at it, and stop.

    A code for a missing value, such as -99, is separated from the others and is no floor.
    """
    distances, sizes = values[index + 1 :] - values[index], counts[index + 1 :]
    if len(distances) < 2 or counts[index] <= sizes[0] or counts[:index].sum() >= sizes.sum():
        return False
    levels = np.array([MIN_MASS_SHARE, 0.5]) * sizes.sum()
    first, middle = np.searchsorted(np.cumsum(sizes), levels)
    width = 0.0
    if first + 1 < len(distances):
        width = distances[max(middle, first + 1)] - distances[first]
    is_adjacent = distances[first] <= width * (1 + 1e-6)
    return bool(is_adjacent and (index == 0 or values[index] - values[index - 1] > 2 * width))


def estimate_rounding(problem: Problem, point_mass: Array, trusted: Array, z: Array) -> float:
    """Return the variance that ties hide from a robust scale. ``z`` are the start's residuals."""
    if problem.family.counts:
        return 0.0
    y, is_inlier = problem.y[~point_mass], trusted & (np.abs(z) <= WINDOW)
    variance = _estimate_mode_variance(
        problem, y, problem.y[is_inlier if is_inlier.any() else trusted]
    )
    return max(variance, _estimate_rounding_variance(y)) if problem.family.normal else variance


def _estimate_rounding_variance(y: Array) -> float:
    """Return the largest variance of rounding, if most values are repeated as ratings are.

    That is a quarter of the square of the typical step between repeated values.
    """
    values, counts = _count_values(y)
    values, counts = values[counts > 1], counts[counts > 1]
    if len(values) < 2 or 2 * counts.sum() <= len(y):
        return 0.0
    steps = np.diff(values)
    nearest = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))
    return float(np.median(nearest.repeat(counts)) / 2) ** 2


def _estimate_mode_variance(problem: Problem, y: Array, inliers: Array) -> float:
    """Return the variance that a mode of tied values hides, such as weekly hours at exactly 40.

    The mode is the most frequent of the ``inliers``. The standard deviation is its share of the
    rows, times the other rows' robust distance from it.
    """
    values, counts = _count_values(inliers)
    mode = values[counts.argmax()]
    if counts.max() == 1 or not (others := y[y != mode]).size:
        return 0.0
    residuals = problem.family.deviance_residuals(others, np.full(len(others), mode))
    return float((1 - len(others) / len(y)) * np.median(np.abs(residuals)) / NORMAL_MAD) ** 2
