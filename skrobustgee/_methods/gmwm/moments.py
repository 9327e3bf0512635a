"""The weighted moments of the multinomial logit, at given coefficients.

Class 0 is the reference. Coefficients are a vector: those of class 1, then of class 2, and so on.
"""

from dataclasses import dataclass

import numpy as np

from ..._core import Array, inverse, row_blocks
from ..._core.arrays import pairs
from ..._core.classes import ClassProblem

# With this many columns, one pair of classes at a time fills the cache.
_WIDE = 32


@dataclass(frozen=True, eq=False)
class Moments:
    """A block of rows. Arrays over the classes are (classes, rows).

    ``distances`` and ``weights`` hold what each row would get in each class.
    """

    x: Array
    y: Array
    probabilities: Array
    distances: Array
    weights: Array

    def residuals(self) -> Array:
        """Return w (y - pi) less its expectation, without the reference class."""
        pi = self.probabilities
        excess = ((self.y == np.arange(len(pi))[:, None]) - pi) * self.weights
        return excess[1:] - pi[1:] * excess.sum(axis=0)

    def covariances(self) -> Array:
        """Return the covariance of ``residuals`` for each pair of classes, under the model."""
        pi, (first, second, _) = self.probabilities, pairs(len(self.probabilities) - 1)
        weighted = pi * self.weights
        mean = (weighted - pi * weighted.sum(axis=0))[1:]
        return _spreads(pi, weighted * self.weights) - mean[first] * mean[second]

    def information(self) -> Array:
        """Sum pi_k w_k (e_k - pi)(e_k - pi)' (x) x x' over the classes k and the rows."""
        pi = self.probabilities
        return summed(_spreads(pi, pi * self.weights), self.x)


def expand(by_class: Array, x: Array) -> Array:
    """Return each row's Kronecker product of a vector over the classes with x."""
    return (by_class[:, None, :] * x).reshape(-1, x.shape[1])


def _spreads(pi: Array, weighted: Array) -> Array:
    """Sum weighted_k (e_k - pi)(e_k - pi)' over the classes, as (pairs, rows)."""
    first, second, cells = pairs(len(pi) - 1)
    if weighted is pi:
        spreads = -pi[1:][first] * pi[1:][second]
    else:
        half = pi[1:] * (weighted.sum(axis=0) / 2) - weighted[1:]
        spreads = half[first] * pi[1:][second] + half[second] * pi[1:][first]
    spreads[cells.diagonal()] += weighted[1:]
    return spreads


def _unpacked(by_pair: Array) -> Array:
    """Turn a first axis over the pairs into two over the classes."""
    return by_pair[pairs(int(np.sqrt(2 * len(by_pair))))[2]]


def _products(x: Array) -> Array:
    """Return x_a x_b for the pairs a <= b of the rows of x."""
    products, done = np.empty((len(x) * (len(x) + 1) // 2, x.shape[1])), 0
    for at, row in enumerate(x):
        np.multiply(x[at:], row, out=products[done : (done := done + len(x) - at)])
    return products


def summed(by_pair: Array, x: Array) -> Array:
    """Sum over the rows the Kronecker product of a symmetric matrix with x x'."""
    if len(x) < _WIDE:
        blocks = _unpacked((by_pair @ _products(x).T)[:, pairs(len(x))[2]])
    else:
        blocks = _unpacked(np.array([_weighted_gram(weights, x) for weights in by_pair]))
    return blocks.swapaxes(1, 2).reshape((len(blocks) * len(x),) * 2)


def _weighted_gram(weights: Array, x: Array) -> Array:
    """Weights of one sign make it a symmetric product, which is half the work."""
    if weights.min() < 0 < weights.max():
        return (x * weights) @ x.T
    half = x * np.sqrt(np.abs(weights))
    return np.sign(weights.sum()) * (half @ half.T)


@dataclass(frozen=True, eq=False)
class Multinomial(ClassProblem):
    """A nominal problem."""

    @property
    def size(self) -> int:
        return (self.n_classes - 1) * self.design.width

    def blocks(self) -> list[slice]:
        return list(row_blocks(self.n_rows, self.design.width + self.n_classes**2 // 2))

    def start(self) -> Array:
        return np.zeros(self.size)

    def derivatives(self, beta: Array, rows: slice) -> tuple[Array, Array]:
        x, pi = self.probabilities(beta, rows)
        slopes = pi[:, None] * (np.eye(len(pi))[:, 1:, None] - pi[1:])
        return pi, (slopes[:, :, None] * x).reshape(len(pi), self.size, -1)

    def probabilities(self, beta: Array, rows: slice) -> tuple[Array, Array]:
        """Return the rows' covariates, and their probabilities."""
        x = self.design.block(rows)
        eta = np.zeros((self.n_classes, x.shape[1]))
        np.matmul(beta.reshape(-1, len(x)), x, out=eta[1:])
        if self.shifts is not None:
            eta[1:] += self.shifts[:, rows]
        if eta.max() - eta.min() < 300:
            eta[0], eta[1:] = 1.0, np.exp(eta[1:])
        else:
            eta -= eta.max(axis=0)
            np.exp(np.maximum(eta, -300, out=eta), out=eta)
        eta /= eta.sum(axis=0)
        return x, eta

    def likelihood(self, beta: Array) -> tuple[float, Array, Array]:
        value, score, information = 0.0, np.zeros(self.size), np.zeros((self.size,) * 2)
        for rows in self.blocks():
            (x, pi), y = self.probabilities(beta, rows), self.y[rows]
            value += float(self.weighted(np.log(pi[y, np.arange(len(y))]), rows).sum())
            misses = (y == np.arange(1, self.n_classes)[:, None]) - pi[1:]
            score += (self.weighted(misses, rows) @ x.T).ravel()
            information += summed(self.weighted(_spreads(pi, pi), rows), x)
        return value, score, information

    def information(self, beta: Array) -> Array:
        total = np.zeros((self.size,) * 2)
        for rows in self.blocks():
            x, pi = self.probabilities(beta, rows)
            total += summed(self.weighted(_spreads(pi, pi), rows), x)
        return total

    def metric(self, information: Array) -> Array:
        """Return the inverse of the mean information, in which distances are measured."""
        return inverse(information) * self.total

    def lengths(self, rows: slice, metric: Array) -> Array:
        """Return G_ab = x' metric_ab x for each pair of classes and each of these rows."""
        x, (first, second, _) = self.design.block(rows), pairs(self.n_classes - 1)
        blocks = metric.reshape((self.n_classes - 1, len(x)) * 2)[first, :, second]
        if len(x) >= _WIDE:
            return np.array([np.einsum("pn,pn->n", block @ x, x) for block in blocks])
        a, b, _ = pairs(len(x))
        return (blocks[:, a, b] + blocks[:, b, a] * (a < b)) @ _products(x)

    def moments(self, beta: Array, rows: slice, metric: Array, cutoffs: Array) -> Moments:
        """Evaluate some rows, whose weights gain the factor min(1, cutoff / distance) by class."""
        return self.weighed(beta, rows, self.lengths(rows, metric), cutoffs)

    def weighed(self, beta: Array, rows: slice, lengths: Array, cutoffs: Array) -> Moments:
        """Evaluate the rows from their known ``lengths``, which are the costly part."""
        x, pi = self.probabilities(beta, rows)
        # The distance in class k is G_kk - 2 (G pi)_k + pi' G pi.
        centred = np.einsum("abn,bn->an", _unpacked(lengths), pi[1:])
        distances = np.zeros_like(pi)
        distances[1:] = lengths[pairs(len(centred))[2].diagonal()] - 2 * centred
        distances += np.einsum("kn,kn->n", pi[1:], centred)
        np.maximum(distances, 1e-100, out=distances)
        weights = self.weighted(np.minimum(cutoffs[:, None] / distances, 1.0), rows)
        return Moments(x, self.y[rows], pi, distances, weights)
