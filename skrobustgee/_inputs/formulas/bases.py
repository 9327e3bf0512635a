"""Polynomials and splines, as R's ``poly``, ``bs`` and ``ns`` define them."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from scipy.interpolate import BSpline

from ..._core import Array

# The constants that are estimated from the training rows. For a polynomial: a centre, a unit, and
# each column's coefficients. For a spline: its degree, and its knots with the two boundaries.
Constants = tuple[Any, ...]


def learn_polynomial(x: Array, degree: int = 1, raw: bool = False) -> Constants:
    """Return powers, or polynomials that are orthonormal over these values."""
    if raw:
        return 0.0, 1.0, _tuples(np.eye(degree + 1)[1:])
    if degree >= (count := len(np.unique(x))):
        raise ValueError(f"a degree of {degree} needs more than the {count} distinct values")
    centre, unit = float(x.mean()), float(x.std())
    triangle = np.linalg.qr(polynomial.polyvander((x - centre) / unit, degree), mode="r")
    return centre, unit, _tuples((np.linalg.inv(triangle) * np.sign(np.diag(triangle))).T[1:])


def _tuples(matrix: Array) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


def learn_spline(
    x: Array,
    natural: bool,
    df: int | None = None,
    knots: tuple[float, ...] | None = None,
    degree: int = 3,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> Constants:
    """Return the degree and the knots. Unless given, they lie at evenly spaced quantiles."""
    low = x.min() if lower_bound is None else lower_bound
    high = x.max() if upper_bound is None else upper_bound
    least = 1 if natural else degree
    if knots is None:
        if df is not None and df < least:
            raise ValueError(f"df must be at least the degree, {least}")
        inside = x[(low <= x) & (x <= high)]
        if (df or least) >= (count := len(np.unique(inside))):
            raise ValueError(f"df={df or least} needs more than the {count} distinct values")
        knots = tuple(np.quantile(inside, np.linspace(0, 1, (df or least) - least + 2)[1:-1]))
    elif df not in (None, len(knots) + least):
        raise ValueError(f"{len(knots)} knots give df={len(knots) + least}; leave df out")
    points = np.array([low, *sorted(knots), high], dtype=float)
    if not (np.diff(points) > 0).all():
        raise ValueError(
            f"the knots {points[1:-1].tolist()} must differ, and lie between {low:g} and "
            f"{high:g}. Lower df, or give knots"
        )
    return degree, tuple(points.tolist())


def basis_width(kind: str, constants: Constants) -> int:
    if kind == "poly":
        return len(constants[2])
    return len(constants[1]) - 2 + (1 if kind == "ns" else constants[0])


def basis(kind: str, constants: Constants, x: Array, order: int = 0) -> Array:
    """Return the columns at these values, or with ``order`` 1 their derivatives."""
    if kind == "poly":
        centre, unit, rows = constants
        coefficients = polynomial.polyder(np.array(rows).T, order) / unit**order
        return polynomial.polyval((x - centre) / unit, coefficients).T
    degree, points = constants
    knots = np.pad(points, degree, mode="edge")
    # The first function is left to the intercept. Beyond a boundary the last piece goes on.
    spline = BSpline(knots, np.eye(len(knots) - degree - 1)[:, 1:], degree)
    if kind == "bs":
        return spline(x, order)
    # A natural spline does not bend at its boundaries, and is straight beyond them.
    unbent = np.linalg.qr(spline(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, knots[0], knots[-1])
    slope = spline(inside, 1)
    return (slope if order else spline(inside) + (x - inside)[:, None] * slope) @ unbent
