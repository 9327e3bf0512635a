"""The elastic net penalty, and a scoring step under it.

The equation U = 0 becomes U / N = alpha (l1_ratio sign(b) + (1 - l1_ratio) b), where b holds the
caller's slopes and N is the rows' total weight. That is the penalized GEE (Wang, Zhou and Qu,
2012).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .arrays import Array, inverse

# A step lets this many columns enter, or twice as many as are in. So its cost follows the
# columns that are chosen, and not those that are offered.
_ENTERING = 32
# A step is damped by this share of the information, which determines it among aliased columns.
_DAMPING = 1e-10
# The search need only find the signs.
_SEARCH = {"maxiter": 300, "maxcor": 3, "ftol": 0.0, "gtol": 1e-4}


@dataclass(frozen=True, eq=False)
class Penalty:
    """lasso @ |beta| + ridge @ beta**2 / 2, in working coordinates, for a total weight of 1."""

    lasso: Array
    ridge: Array

    @classmethod
    def of(cls, alpha: Array | float, l1_ratio: float, units: Array) -> Penalty:
        """``units`` turn working coefficients into the caller's."""
        return cls(alpha * l1_ratio * units, alpha * (1 - l1_ratio) * units**2)

    def times(self, weight: float) -> Penalty:
        return Penalty(weight * self.lasso, weight * self.ridge)

    def with_free(self, count: int) -> Penalty:
        """Put this many free coefficients first."""
        return Penalty(np.pad(self.lasso, (count, 0)), np.pad(self.ridge, (count, 0)))

    def only(self, columns: Array) -> Penalty:
        return Penalty(self.lasso[columns], self.ridge[columns])

    @property
    def free(self) -> Array:
        return (self.lasso == 0) & (self.ridge == 0)

    def value(self, betas: Array) -> Array:
        return np.abs(betas) @ self.lasso + betas**2 @ self.ridge / 2

    def chosen(self, beta: Array) -> Array:
        """Return the positions of the coefficients that the lasso does not hold at 0."""
        return np.flatnonzero((beta != 0) | (self.lasso == 0))

    def step(
        self, beta: Array, score: Array, information: Callable[[Array], Array]
    ) -> tuple[Array, float]:
        """Return the step to the root of the linearized equation, and its squared length.

        ``information`` gives that matrix, which must be symmetric, for some increasing positions.
        """
        score, columns = score - self.ridge * beta, self.chosen(beta)
        waiting = np.flatnonzero((beta == 0) & (self.lasso > 0) & (np.abs(score) > self.lasso))
        strongest = np.argsort(self.lasso[waiting] / np.abs(score[waiting]))
        columns = np.union1d(columns, waiting[strongest[: max(_ENTERING, 2 * len(columns))]])
        step = np.zeros(len(beta))
        if not columns.size:
            return step, 0.0
        matrix = information(columns)
        if not (np.isfinite(matrix).all() and np.isfinite(score).all()):
            raise FloatingPointError
        matrix = matrix + np.diag(self.ridge[columns])
        root = np.sqrt(np.abs(matrix.diagonal()))
        root[root < 1e-150] = 1.0
        unit = matrix / np.outer(root, root) + _DAMPING * np.eye(len(root))
        start = beta[columns] * root
        linear = score[columns] / root + unit @ start
        found = _minimum(unit, linear, self.lasso[columns] / root, start)
        step[columns] = found / root - beta[columns]
        return step, abs(float(step[columns] @ matrix @ step[columns]))


def scoring_step(
    penalty: Penalty | None, beta: Array, score: Array, information: Array
) -> tuple[Array, float]:
    """Return the step, with or without a penalty, and its squared length."""
    if penalty is None:
        step = inverse(information) @ score
        return step, abs(float(step @ score))
    matrix = (information + information.T) / 2
    return penalty.step(beta, score, lambda columns: matrix[np.ix_(columns, columns)])


def inverse_bread(penalty: Penalty | None, beta: Array, information: Array) -> Array:
    """Return the derivative of the root by the score. What the lasso holds at 0 does not move."""
    if penalty is None:
        return inverse(information)
    moves, cells = np.zeros_like(information), np.ix_(*[penalty.chosen(beta)] * 2)
    moves[cells] = inverse((information + np.diag(penalty.ridge))[cells])
    return moves


def _minimum(matrix: Array, linear: Array, lasso: Array, start: Array) -> Array:
    """Minimize b' matrix b / 2 - linear @ b + lasso @ |b|."""
    beta = _with_signs_of(start, matrix, linear, lasso)
    if np.all((beta != 0) | (lasso == 0) | (np.abs(linear - matrix @ beta) <= lasso)):
        return beta
    # In the positive and the negative parts of b the objective is smooth, and has bounds at 0.
    size = np.abs(linear - matrix @ beta).max()

    def objective(parts: Array) -> tuple[float, Array]:
        b = np.subtract(*parts.reshape(2, -1))
        slope, costs = matrix @ b - linear / size, np.tile(lasso / size, 2)
        return b @ (slope - linear / size) / 2 + costs @ parts, np.append(slope, -slope) + costs

    parts = np.maximum(np.append(beta, -beta), 0) / size
    options = {"bounds": optimize.Bounds(0), "options": _SEARCH}
    parts = optimize.minimize(objective, parts, jac=True, method="L-BFGS-B", **options).x
    return _with_signs_of(size * np.subtract(*parts.reshape(2, -1)), matrix, linear, lasso)


def _with_signs_of(beta: Array, matrix: Array, linear: Array, lasso: Array) -> Array:
    """Go to the exact minimum for these signs. A coefficient that reaches 0 on the way stays."""
    beta = beta.copy()
    while (kept := np.flatnonzero((beta != 0) | (lasso == 0))).size:
        own = beta[kept]
        goal = np.linalg.solve(matrix[np.ix_(kept, kept)], (linear - lasso * np.sign(beta))[kept])
        crossing = np.flatnonzero((goal * own < 0) & (lasso[kept] > 0))
        if not crossing.size:
            beta[kept] = goal
            break
        shares = own[crossing] / (own - goal)[crossing]
        beta[kept] += shares.min() * (goal - own)
        beta[kept[crossing[shares.argmin()]]] = 0.0
    return beta
