"""The densities of a standardized residual z: of valid values, gross errors and batches."""

import numpy as np
from scipy import special

from .._core import Array

# The inverse degrees of freedom that a side of g can have: eight, from 96 degrees of freedom down
# to 1.5, which the long tail of weeks worked in a year needs.
TAILS = np.linspace(0, 1, 9)[1:] ** 2 / 1.5
# Gross errors have Cauchy tails of this scale. At half of it they absorb the tails of real studies.
GROSS_SCALE = 15.0
# Batches are estimated on a grid of arcsinh(z / 2), which reaches 20,000 standard deviations. Near
# 0 the kernel is a third as wide as a batch of normal values, and further out it widens with z.
BANDWIDTH = 3.0
_GRID_STEP, _GRID_CENTRE = 0.05, 200
_GRID = _GRID_STEP * np.arange(-_GRID_CENTRE, _GRID_CENTRE + 1)
_KERNEL = np.exp(-0.5 * (_GRID / (_GRID_STEP * BANDWIDTH)) ** 2) / (np.sqrt(2 * np.pi) * BANDWIDTH)
_KERNEL = _KERNEL[_KERNEL > 1e-6]
# The grid's indices from one standard deviation outwards, for each side. A local minimum that is
# nearer to 0 divides the valid values, and does not separate a batch.
_OUTER_INDICES = _GRID_CENTRE + np.outer(
    [-1, 1], np.flatnonzero(2 * np.sinh(_GRID[_GRID_CENTRE:]) >= 1)
)
# A rise of the density starts to count at this many of its standard errors, and counts fully at one
# more. Five adjacent values, far from all others, just start to count.
MIN_RISE = 2.5


def compute_valid_densities(z: Array, widths: Array, tails: Array = TAILS) -> tuple[Array, Array]:
    """Return g for each of these ``tails``, along a first axis, and its slope by the log width.

    g is the asymmetric t of Zhu and Galbraith (2010). The ``widths`` of its left and right sides
    are their masses over the height at 0, so the halves meet whatever their tails.
    """
    tails = tails.reshape(-1, *[1] * z.ndim)
    squares = (z / np.where(z > 0, widths[1], widths[0])) ** 2
    power = 0.5 + 0.5 / tails
    base = squares * (special.beta(0.5 / tails, 0.5) / 2) ** 2
    # These are the largest arrays of a fit, so the steps work in place.
    density = np.log(np.add(base, 1, out=base))
    density *= -power
    density -= np.log(widths.sum())
    return np.exp(density, out=density), np.subtract(2 * power, 2 * power / base, out=base)


def compute_valid_masses(limits: Array, widths: Array, tails: Array) -> tuple[Array, Array]:
    """Return g's mass below each limit as (tails, sides, limits), and its slope by log width."""
    tails, is_right = tails[:, None], limits > 0
    side_widths = widths[is_right.astype(np.intp)]
    unit = special.beta(0.5 / tails, 0.5) / (2 * np.sqrt(tails) * side_widths)
    beyond = 2 * special.stdtr(1 / tails, -np.abs(limits) * unit)
    masses = np.stack([np.where(is_right, 1, beyond), is_right * (1 - beyond)], axis=1)
    masses *= (widths / widths.sum())[:, None]
    edges = limits * compute_valid_densities(limits, widths, tails)[0]
    return masses, masses - edges[:, None] * [~is_right, is_right]


def compute_gross_density(z: Array) -> Array:
    """Return Cauchy tails without mass at the centre, where they would absorb valid values."""
    denominator = GROSS_SCALE**2 + z * z
    return (2 * GROSS_SCALE / np.pi) * (z * z / denominator) / denominator


def estimate_batch_table(z: Array, weights: Array) -> Array:
    """Return the rise of the density of z beyond a local minimum, as shares of rows on the grid.

    A monotone tail has no batch, however skewed it is.
    """
    # Linear binning keeps the table continuous in z.
    index, fraction = _locate_on_grid(z)
    upper_weights = fraction * weights
    histogram = np.bincount(index, weights - upper_weights, len(_GRID))
    histogram[1:] += np.bincount(index, upper_weights, len(_GRID))[:-1]
    sides = np.convolve(histogram, _KERNEL, "same")[_OUTER_INDICES]
    rise = sides - np.minimum.accumulate(sides, axis=1)
    std_errors = np.sqrt(sides / (2 * np.sqrt(np.pi) * BANDWIDTH)) + 1e-300
    table = np.zeros(len(_GRID))
    table[_OUTER_INDICES] = rise * np.clip(rise / std_errors - MIN_RISE, 0, 1) / (weights.sum() + 1)
    return np.convolve(table, _KERNEL, "same")


def truncate_batch_table(table: Array, min_distance: float) -> Array:
    """Return the part of a table of batches that lies beyond this size of z."""
    return table * np.clip(np.abs(2 * np.sinh(_GRID)) - min_distance + 1, 0, 1)


def compute_batch_density(z: Array, table: Array) -> Array:
    """Return the density of z that a table of batches holds, times its share of the rows."""
    if not table.any():
        return np.zeros(z.shape)
    index, fraction = _locate_on_grid(z)
    masses = table[index] + fraction * np.diff(table, append=0)[index]
    return masses / (2 * _GRID_STEP * np.sqrt(1 + (z / 2) ** 2))


def _locate_on_grid(z: Array) -> tuple[Array, Array]:
    """Return the index of the grid point below each z, and the fraction of the step to the next."""
    position = np.fmin(np.fmax(np.arcsinh(z / 2) / _GRID_STEP, -_GRID_CENTRE), _GRID_CENTRE)
    position += _GRID_CENTRE
    index = position.astype(np.intp)
    return index, position - index
