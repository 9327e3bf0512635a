"""The array type and the small linear algebra that every layer shares."""

from collections.abc import Iterator
from functools import cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

type Array = NDArray[Any]

EPS = float(np.finfo(float).eps)

# Matrix work goes through the rows in blocks of about this many numbers, so that temporaries stay
# in the processor's cache and never grow with the data.
BLOCK_CELLS = 100_000
_NARROW, _LONG = 16, 3000


def block_rows(width: int) -> int:
    """Return how many rows of ``width`` numbers make a block."""
    return max(BLOCK_CELLS // max(width, 1), 512)


def row_blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Yield consecutive slices that cover the rows."""
    size = block_rows(width)
    for start in range(0, n_rows, size):
        yield slice(start, min(start + size, n_rows))


def spaced_rows(n_rows: int, count: int) -> Array:
    """Return about ``count`` increasing positions, in step with no pattern of visits."""
    places = np.arange(count) * ((np.sqrt(5) - 1) / 2)
    rows = np.sort(((places - np.floor(places)) * n_rows).astype(np.intp))
    return rows[np.diff(rows, prepend=-1) > 0]


def product(*factors: Array | None) -> Array | None:
    """Multiply weights or masks, of which None stands for all ones."""
    given = [factor for factor in factors if factor is not None]
    return reduce(np.multiply, given) if given else None


def placed(values: Array, mask: Array, fill: float | str = 0) -> Array:
    """Return an array that holds the values where the mask is set, and ``fill`` elsewhere."""
    whole = np.full((len(mask), *values.shape[1:]), fill, values.dtype)
    whole[mask] = values
    return whole


def logistic(values: Any) -> Array:
    """Return 1 / (1 + exp(-values)). On many, NumPy is several times as fast as SciPy."""
    if np.size(values) < _LONG:
        return special.expit(values)
    with np.errstate(over="ignore"):
        odds = np.exp(-values)
    odds += 1
    return np.reciprocal(odds, out=odds)


def symmetric_product(left: Array, right: Array) -> Array:
    """Return left @ right.T, which is known to be symmetric.

    For a few long rows, products with one vector at a time take half as long.
    """
    if len(left) > _NARROW or left.shape[1] < _LONG:
        return left @ right.T
    gram = np.empty((len(left),) * 2)
    for at, row in enumerate(left):
        gram[at, at:] = gram[at:, at] = right[at:] @ row
    return gram


def inverse(matrix: Array) -> Array:
    """Invert one information matrix or a stack of them, whatever the units of the coefficients.

    A ridge at the level of rounding keeps the result finite when the matrix is singular.
    """
    if matrix.shape == (1, 1) and abs(matrix[0, 0]) > 1e-300:
        return 1 / matrix
    root = np.sqrt(np.abs(matrix.diagonal(axis1=-2, axis2=-1)))
    root[root < 1e-150] = 1.0
    outer = root[..., :, None] * root[..., None, :]
    unit = matrix / outer
    identity = np.eye(unit.shape[-1])
    try:
        return np.linalg.inv(unit + 1e-14 * identity) / outer
    except np.linalg.LinAlgError:
        return np.linalg.inv(unit + 1e-8 * identity) / outer


def absolute(matrix: Array) -> Array:
    """Make the eigenvalues of a symmetric matrix positive. Its lower triangle is enough."""
    if not matrix.any():
        return matrix
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.abs(values)) @ axes.T


def null_space(gram: Array) -> Array:
    """Return, as columns, the directions in which a Gram matrix holds no information."""
    root = np.sqrt(gram.diagonal())
    root[root == 0] = 1.0
    values, vectors = np.linalg.eigh(gram / np.outer(root, root))
    null = vectors[:, values < 1e-11] / root[:, None]
    return null / np.linalg.norm(null, axis=0)


@cache
def pairs(count: int) -> tuple[Array, Array, Array]:
    """Return the pairs a <= b of this many things, and where each (a, b) lies among them."""
    first, second = np.triu_indices(count)
    cells = np.zeros((count, count), dtype=np.intp)
    cells[first, second] = cells[second, first] = np.arange(len(first))
    return first, second, cells


def smallest(losses: Array, h: int) -> tuple[Array, Array]:
    """Return a mask of the h smallest losses along the last axis, and their sum.

    This is the selection of every concentration step (Rousseeuw and Van Driessen, 2006). Losses
    that are tied with the largest of the h are all in the mask.
    """
    kept = np.partition(losses, h - 1)[..., :h]
    return losses <= kept[..., -1:], kept.sum(axis=-1)
