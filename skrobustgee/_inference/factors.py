"""Each cluster's information as a product L R' of two thin matrices.

A cluster of r rows informs at most r directions of the coefficients. So a function of its p x p hat
matrix L R' follows from the r x r matrix H = R' L, at a cost that is linear in p:

    f(L R') = I + L g(H) R',    where g(x) = (f(x) - 1) / x.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._core import Array, Clusters

# A cluster whose H has a norm below this is corrected by a power series.
SERIES_NORM = 0.3
# The series stops at terms of this size.
_SERIES_TOLERANCE = 1e-11
# A cluster whose leverage is this close to 1 has no residual in that direction.
UNIT_LEVERAGE_TOLERANCE = 1e-8
_MAX_ROOT_ITERATIONS = 25


@dataclass(frozen=True, eq=False)
class RowFactors:
    """A block of clusters. Each one's information is the sum of left right' over its rows.

    ``left`` and ``right`` are (coefficients, rows, factors of a row).
    """

    clusters: Clusters
    left: Array
    right: Array

    def transform(self, left_map: Array, right_map: Array) -> RowFactors:
        """Return the factors of ``left_map @ information @ right_map.T``."""
        left = np.tensordot(left_map, self.left, 1)
        if self.right is self.left and right_map is left_map:
            return RowFactors(self.clusters, left, left)
        return RowFactors(self.clusters, left, np.tensordot(right_map, self.right, 1))

    def sum_informations(self) -> Array:
        size = len(self.left)
        return self.left.reshape(size, -1) @ self.right.reshape(size, -1).T

    def stack_by_size(self) -> Iterator[tuple[Array | slice, Array, Array]]:
        """Yield the indices of clusters of one size, with L and R as (clusters, coefficients, r).

        r never exceeds the number of coefficients.
        """
        clusters, size = self.clusters, len(self.left)
        for row_count in np.unique(clusters.sizes):
            indices: Array | slice = slice(None)
            left, right = self.left, self.right
            if not clusters.balanced:
                indices = np.flatnonzero(clusters.sizes == row_count)
                rows = (clusters.starts[indices, None] + np.arange(row_count)).ravel()
                left = self.left.take(rows, axis=1)
                right = left if self.right is self.left else self.right.take(rows, axis=1)
            rank = row_count * left.shape[2]
            left = left.reshape(size, -1, rank).swapaxes(0, 1)
            right = (
                left if self.right is self.left else right.reshape(size, -1, rank).swapaxes(0, 1)
            )
            if rank > size:
                left = left @ right.mT
                right = np.broadcast_to(np.eye(size), left.shape)
            yield indices, left, right


def compute_norms(matrices: Array) -> Array:
    """Return the Frobenius norm of each matrix in a stack."""
    return np.sqrt(np.einsum("kij,kij->k", matrices, matrices))


def apply_series(hats: Array, values: Array, power: float, skipped_terms: int = 0) -> Array:
    """Multiply ``values`` by (I - H)^-power, for matrices H of a norm up to ``SERIES_NORM``.

    With ``skipped_terms=1`` the multiplier is g(H) for that function.
    """
    norm = float(compute_norms(hats).max(initial=_SERIES_TOLERANCE))
    term_count = int(np.ceil(np.log(_SERIES_TOLERANCE) / np.log(norm)))
    orders = np.arange(term_count)
    coefficients = np.cumprod(np.append(1.0, (power + orders) / (orders + 1)))
    coefficients = coefficients[skipped_terms:][: max(term_count - skipped_terms, 1)]
    result = coefficients[-1] * values
    for coefficient in coefficients[-2::-1]:
        result = hats @ result
        result += coefficient * values
    return result


def correct_scores(left: Array, right: Array, scores: Array, power: float) -> Array:
    """Return (I - L R')^-power u for the rows u of ``scores``. ``power`` is 1 or 1/2."""
    hats, projected = right.mT @ left, right.mT @ scores[:, :, None]
    small = compute_norms(hats) <= SERIES_NORM
    if small.all():
        change = apply_series(hats, projected, power, skipped_terms=1)
    else:
        change = np.empty_like(projected)
        change[small] = apply_series(hats[small], projected[small], power, skipped_terms=1)
        change[~small] = _compute_multipliers(hats[~small], power) @ projected[~small]
    return scores + (left @ change)[:, :, 0]


def _compute_multipliers(hats: Array, power: float) -> Array:
    """Return g(H). A direction of leverage 1 has a score of zero, and is left uncorrected."""
    identity = np.eye(hats.shape[1])
    projector = _project_on_null_space(identity - hats)
    remainder = identity - hats + projector
    if power == 0.5:  # Then 1 / g(x) = 1 - x + sqrt(1 - x).
        remainder = remainder + _compute_square_roots(remainder)
    return np.linalg.solve(remainder, identity - projector)


def _project_on_null_space(matrices: Array) -> Array:
    """Return the projector on each matrix's null space, along its range."""
    left, values, right = np.linalg.svd(matrices)
    null = values < UNIT_LEVERAGE_TOLERANCE
    left_null, right_null = left * null[:, None], right.mT * null[:, None]
    overlap = left_null.mT @ right_null + np.eye(null.shape[1]) * ~null[:, None]
    return right_null @ np.linalg.solve(overlap, left_null.mT)


def _compute_square_roots(matrices: Array) -> Array:
    """Run the iteration of Denman and Beavers, which does not need symmetric matrices."""
    root, inverse_root = matrices, np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape)
    for _ in range(_MAX_ROOT_ITERATIONS):
        previous = root
        root = (previous + np.linalg.inv(inverse_root)) / 2
        inverse_root = (inverse_root + np.linalg.inv(previous)) / 2
        # Convergence is quadratic, so the error is about the square of this step.
        if (compute_norms(root - previous) <= 1e-10 * compute_norms(root)).all():
            break
    return root
