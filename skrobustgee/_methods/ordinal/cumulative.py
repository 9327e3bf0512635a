"""The cumulative model of ordered classes: P(Y <= k) = F(threshold_k - x'b)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..._core import Array, row_blocks
from ..._core.arrays import logistic
from ..._core.classes import ClassProblem
from ..._core.links import LINKS
from ..._core.penalty import Penalty

_Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Distribution:
    """F, 1 - F and the density, each accurate in its tail, and the range in which they are."""

    link: str
    below: _Function
    above: _Function
    density: _Function
    limits: tuple[float, float]

    def probabilities(self, eta: Array) -> tuple[Array, Array]:
        """Turn (cuts, rows) into the classes' probabilities, and give the density at each cut."""
        # All of a row's cuts move together, so that its classes keep their widths.
        low, high = self.limits
        eta = eta - np.maximum(eta[0] - high / 2, 0) - np.minimum(eta[-1] - low / 2, 0)
        eta = np.clip(eta, low, high)
        below, above, pi = self.below(eta), self.above(eta), np.empty((len(eta) + 1, eta.shape[1]))
        pi[0], pi[-1] = below[0], above[-1]
        pi[1:-1] = np.where(eta[:-1] > 0, above[:-1] - above[1:], below[1:] - below[:-1])
        return np.maximum(pi, 1e-200, out=pi), self.density(eta)


DISTRIBUTIONS = {
    each.link: each
    for each in (
        Distribution(
            "logit",
            logistic,
            lambda eta: logistic(-eta),
            lambda eta: logistic(eta) * logistic(-eta),
            (-200.0, 200.0),
        ),
        Distribution(
            "probit",
            special.ndtr,
            lambda eta: special.ndtr(-eta),
            lambda eta: np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi),
            (-28.0, 28.0),
        ),
        Distribution(
            "cloglog",
            lambda eta: -np.expm1(-np.exp(eta)),
            lambda eta: np.exp(-np.exp(eta)),
            lambda eta: np.exp(eta - np.exp(eta)),
            (-200.0, 6.0),
        ),
    )
}


def class_slopes(density: Array) -> Array:
    """Return the derivatives of the classes' probabilities in the cuts: (classes, cuts, rows)."""
    steps = np.eye(len(density) + 1, len(density)) - np.eye(len(density) + 1, len(density), -1)
    return steps[:, :, None] * density


@dataclass(frozen=True, eq=False)
class Cumulative(ClassProblem):
    """An ordinal problem on sorted rows. y holds ranks, and the design's first column is 1.

    The coefficients are the thresholds, and then the slopes of the other columns. Unless
    ``parallel``, they are instead a whole equation for each cut, eta_k = x'b_k.
    """

    distribution: Distribution
    parallel: bool = True

    @cached_property
    def stacking(self) -> Array:
        """The matrix that turns the coefficients into a whole equation for each cut."""
        cuts, width = self.n_classes - 1, self.design.width
        return shared_slopes(cuts, width) if self.parallel else np.eye(cuts * width)

    @property
    def size(self) -> int:
        cuts, width = self.n_classes - 1, self.design.width
        return cuts + width - 1 if self.parallel else cuts * width

    @cached_property
    def penalty(self) -> Penalty | None:
        penalty = self.design.penalty
        return penalty and penalty.with_free(self.n_classes - 2).times(self.total)

    def start(self) -> Array:
        counts = self.counts + 1e-3 * min(self.mean_weight, 1)
        thresholds = LINKS[self.distribution.link].apply(np.cumsum(counts)[:-1] / counts.sum())
        thresholds -= 0.0 if self.shifts is None else np.median(self.shifts)
        return np.concatenate([thresholds, np.zeros(self.design.width - 1)])

    def allows(self, beta: Array) -> bool:
        return not self.parallel or bool((np.diff(beta[: self.n_classes - 1]) > 0).all())

    def _rows(self, beta: Array, rows: slice) -> tuple[Array, Array, Array]:
        """Return the rows' covariates, their probabilities, and the density at each cut."""
        x = self.design.block(rows)
        eta = (self.stacking @ beta).reshape(-1, len(x)) @ x
        eta += 0.0 if self.shifts is None else self.shifts[:, rows]
        return x, *self.distribution.probabilities(eta)

    def derivatives(self, beta: Array, rows: slice) -> tuple[Array, Array]:
        x, pi, density = self._rows(beta, rows)
        slopes = class_slopes(density)
        if self.parallel:
            return pi, np.concatenate([slopes, -slopes.sum(axis=1, keepdims=True) * x[1:]], axis=1)
        return pi, (slopes[:, :, None] * x).reshape(len(pi), self.size, -1)

    def likelihood(self, beta: Array, weights: Array | None = None) -> tuple[float, Array, Array]:
        """These further weights act on the information alone."""
        cuts, width = self.n_classes - 1, self.design.width
        value, score, grams = 0.0, np.zeros((cuts, width)), np.zeros((2 * cuts - 1, width, width))
        for rows in row_blocks(self.n_rows, len(grams) * width):
            (x, pi, density), y = self._rows(beta, rows), self.y[rows]
            own, seen = pi[y, np.arange(len(y))], y == np.arange(cuts + 1)[:, None]
            value += float(self.weighted(np.log(own), rows).sum())
            score -= self.weighted(np.diff(seen / own, axis=0) * density, rows) @ x.T
            # A cut shares a class only with its neighbours, so a row's information is tridiagonal.
            under, over = density / pi[:-1], density / pi[1:]
            bands = np.vstack([density * (under + over), -density[1:] * over[:-1]])
            if weights is not None:
                bands *= weights[rows]
            grams += (self.weighted(bands, rows)[:, None] * x) @ x.T
        stacking = self.stacking.reshape(cuts, width, -1)
        right = grams[:cuts] @ stacking
        right[:-1] += grams[cuts:] @ stacking[1:]
        right[1:] += grams[cuts:] @ stacking[:-1]
        information = self.stacking.T @ right.reshape(cuts * width, -1)
        return value if self.allows(beta) else -np.inf, self.stacking.T @ score.ravel(), information


def shared_slopes(cuts: int, width: int) -> Array:
    """Return the matrix from thresholds and slopes b to each cut's (threshold, -b)."""
    first = np.eye(width)[:, :1]
    return np.hstack([np.kron(np.eye(cuts), first), np.tile(-np.eye(width)[:, 1:], (cuts, 1))])
