"""The design matrix in well-conditioned coordinates, and the map back to the caller's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, inverse, null_space, row_blocks, symmetric_product
from .penalty import Penalty

# A column is aliased when less than this share of its length is new, as in R's lm.
_ALIAS_TOLERANCE = 1e-7
# Rows that suffice to find a rough centre and unit for each column.
_SAMPLE = 256
# The share of its diagonal that determines a plain regression on a penalized design.
_RIDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Design:
    """A design stored as (coefficients, rows). ``rows`` selects rows without copying them."""

    columns: Array
    rows: Array | None = None
    penalty: Penalty | None = None

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def n_free(self) -> int:
        """How many coefficients the rows alone must determine."""
        return self.width if self.penalty is None else int(self.penalty.free.sum())

    @property
    def n_rows(self) -> int:
        return self.columns.shape[1] if self.rows is None else len(self.rows)

    def dot(self, beta: Array) -> Array:
        """Return X beta, for one vector of coefficients or for each row of a matrix."""
        eta = beta @ self.columns
        return eta if self.rows is None else eta.take(self.rows, axis=-1)

    def transposed_dot(self, values: Array) -> Array:
        """Return X' values."""
        if self.rows is None:
            return self.columns @ values
        spread = np.zeros(self.columns.shape[1])
        spread[self.rows] = values
        return self.columns @ spread

    def block(self, rows: slice | Array) -> Array:
        """Return some rows as a (coefficients, rows) array, which the caller must not change."""
        if self.rows is None:
            return self.columns[:, rows]
        return self.columns.take(self.rows[rows], axis=1)

    def take(self, rows: Array) -> Design:
        return Design(self.columns, rows if self.rows is None else self.rows[rows], self.penalty)

    def run(self, rows: slice) -> Design:
        return Design(self.block(rows), None, self.penalty)

    def only(self, columns: Array) -> Design:
        """Keep the columns at these increasing positions."""
        if len(columns) == self.width:
            return self
        return Design(self.columns[columns], self.rows, self.penalty and self.penalty.only(columns))

    def copied(self) -> Design:
        """Return the selected rows on their own, which is faster if they are few or much used."""
        return self if self.rows is None else self.run(slice(None))

    def within(self, allowed: Array) -> Design:
        """Return the design for coefficients in the span of the columns of ``allowed``."""
        return Design(allowed.T @ self.columns, self.rows)

    def weighted_gram(self, weights: Array | None) -> Array:
        """Return X' diag(weights) X."""
        gram = np.zeros((self.width, self.width))
        for rows in row_blocks(self.n_rows, self.width):
            block = self.block(rows)
            gram += symmetric_product(block if weights is None else block * weights[rows], block)
        return gram

    @cached_property
    def gram(self) -> Array:
        return self.weighted_gram(None)

    @cached_property
    def _between(self) -> dict[int, Array]:
        return {}

    def between_gram(self, size: int) -> Array:
        """Return the Gram matrix of the sums over runs of this many rows."""
        if size not in self._between:
            sums = self.block(slice(None)).reshape(self.width, -1, size) @ np.ones(size)
            self._between[size] = symmetric_product(sums, sums)
        return self._between[size]

    def regression(self, target: Array) -> Array:
        """Return the coefficients of least squares, whatever the penalty."""
        ridge = 0.0 if self.penalty is None else _RIDGE * np.diag(~self.penalty.free) * self.gram
        return inverse(self.gram + ridge) @ self.transposed_dot(target)

    @property
    def has_full_rank(self) -> bool:
        """Whether the rows, with any penalty, determine every coefficient."""
        return not null_space(self.gram).size if self.penalty is None else self.n_rows > 0

    def with_full_rank(self, keep: Array, cost: Array, per_direction: int = 1) -> Array:
        """Extend a mask of rows, cheapest first, until they determine every coefficient."""
        for _ in range(self.width * (self.penalty is None)):
            null = null_space(self.take(np.flatnonzero(keep)).gram)
            if not null.size:
                break
            useful = np.flatnonzero(~keep & (np.abs(self.dot(null[:, 0])) > 1e-6))
            if not useful.size:
                break
            keep = keep.copy()
            keep[useful[np.argsort(cost[useful], kind="stable")[:per_direction]]] = True
        return keep


@dataclass(frozen=True, eq=False)
class Basis:
    """Working coordinates: a row x becomes ``matrix.T @ (x - centre)``, after a leading 1."""

    intercept: bool
    centre: Array
    matrix: Array
    aliased: Array
    # The penalty's alpha and l1_ratio. With one, each coordinate is a column of the caller's.
    shrinkage: tuple[Array | float, float] | None = None

    @cached_property
    def penalty(self) -> Penalty | None:
        if self.shrinkage is None:
            return None
        (alpha, l1_ratio), first = self.shrinkage, int(self.intercept)
        return Penalty.of(alpha, l1_ratio, self.matrix.diagonal()[first:]).with_free(first)

    @cached_property
    def to_user(self) -> Array:
        """The matrix that turns working coefficients into the caller's, intercept first."""
        matrix = self.matrix.copy()
        if self.intercept:
            matrix[0] -= self.centre @ self.matrix[1:]
        return matrix

    def for_equations(self, size: int) -> Array:
        """Return ``to_user`` for ``size`` working coefficients, of one equation or several."""
        n_equations = size // self.matrix.shape[1]
        return self.to_user if n_equations == 1 else np.kron(np.eye(n_equations), self.to_user)

    def split(self, beta: Array) -> tuple[float, Array]:
        """Return one equation's intercept and slopes in the caller's units."""
        coefficients = self.to_user @ beta
        return (float(coefficients[0]), coefficients[1:]) if self.intercept else (0.0, coefficients)

    def design(self, X: Array, order: Array | None = None) -> Design:
        """Return the rows of X, taken in ``order``, in working coordinates."""
        n_rows = len(X) if order is None else len(order)
        first = int(self.intercept)
        size, width = self.matrix.shape
        diagonal = (
            size == width and np.count_nonzero(self.matrix) == size and self.matrix.diagonal().all()
        )
        columns = np.empty((width, n_rows))
        for rows in row_blocks(n_rows, size):
            block = columns[:, rows] if diagonal else np.empty((size, rows.stop - rows.start))
            block[:first] = 1.0
            given = X[rows] if order is None else X.take(order[rows], axis=0)
            np.subtract(given.T, self.centre[:, None], out=block[first:])
            if diagonal:
                block[first:] *= self.matrix.diagonal()[first:, None]
            else:
                columns[:, rows] = self.matrix.T @ block
        return Design(columns, None, self.penalty)


def standardize(
    X: Array,
    order: Array | None,
    intercept: bool,
    used: Array | None = None,
    shrinkage: tuple[Array | float, float] | None = None,
) -> tuple[Basis, Design]:
    """Choose working coordinates in which the rows ``order[used]`` have full rank, or a penalty."""
    centre, unit = _centre_and_unit(X, intercept)
    if shrinkage is not None:
        unit[np.isinf(unit)] = 1.0
    factors = np.concatenate([np.ones(int(intercept)), 1 / unit])
    basis = Basis(
        intercept, centre, np.diag(factors), np.zeros(len(factors), dtype=bool), shrinkage
    )
    design = basis.design(X, order)
    if shrinkage is not None:
        return basis, design
    counted = design if used is None else design.take(used)
    root = np.sqrt(counted.gram.diagonal())
    if root.all() and np.linalg.eigvalsh(counted.gram / (root[:, None] * root))[0] > 1e-5:
        return basis, design
    mix, aliased = _orthonormalize(counted)
    del design, counted
    basis = replace(basis, matrix=factors[:, None] * mix, aliased=aliased)
    return basis, basis.design(X, order)


def _centre_and_unit(X: Array, intercept: bool) -> tuple[Array, Array]:
    """Use medians, so that one wild value cannot squeeze the rest of its column together."""
    sample = np.sort(X[:: -(-len(X) // _SAMPLE)], axis=0)
    size = len(sample)
    centre = sample[size // 2] if intercept else np.zeros(X.shape[1])
    unit = np.maximum(np.abs(sample[size // 4] - centre), np.abs(sample[3 * size // 4] - centre))
    rounding = np.maximum(4e-15 * np.abs(centre), 1e-140)
    for column in np.flatnonzero(unit <= rounding):
        reach = np.abs(X[:, column] - centre[column]).max()
        unit[column] = reach if reach > rounding[column] else np.inf
    return centre.copy(), unit


def _orthonormalize(design: Design) -> tuple[Array, Array]:
    """Return a triangular map to orthogonal columns, and which columns add nothing new."""
    width = design.width
    triangle = np.empty((0, width))
    for rows in row_blocks(design.n_rows, width):
        block = design.block(rows)
        # Shrinking long rows keeps the rank, and stops a wild row from hiding the others.
        block = block / np.maximum(np.abs(block).max(axis=0), 1.0)
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block.T]), mode="r"))
    span = np.zeros_like(triangle)
    aliased = np.ones(width, dtype=bool)
    for index, column in enumerate(triangle.T):
        new = column - span @ (span.T @ column)
        new -= span @ (span.T @ new)
        if np.linalg.norm(new) > _ALIAS_TOLERANCE * np.linalg.norm(column):
            span[:, index] = new / np.linalg.norm(new)
            aliased[index] = False
    mix = np.zeros((width, np.count_nonzero(~aliased)))
    if not mix.size:
        raise ValueError("X is zero throughout and there is no intercept: nothing can be fitted.")
    upper = np.triu(span[:, ~aliased].T @ triangle[:, ~aliased])
    # Scaled so that a leading column of ones stays a column of ones.
    mix[~aliased] = np.linalg.inv(upper / upper[0, 0])
    return mix, aliased
