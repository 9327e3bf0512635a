"""The growth structure: a level and a slope for each subject, a drift that fades, and noise.

    S_jk = (1, t_j) G (1, t_k)' + drift exp(-rate |t_j - t_k|) + noise [j = k]

Everything here takes time and memory linear in a subject's rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core import Array, Clusters
from .._core.arrays import absolute
from .drift import Chain, Drift

# The parameters, in order: the logarithms of four variances and of the drift's rate of fading, and
# Fisher's z of the correlation between level and slope.
LEVEL, SLOPE, DRIFT, NOISE, RATE, CORRELATION = range(6)
N_PARAMETERS = 6


@dataclass(frozen=True, eq=False)
class GrowthDesign:
    """The structure on given clusters. ``basis`` holds 1 and, if there is one, the time."""

    clusters: Clusters
    basis: Array
    chain: Chain | None

    @staticmethod
    def can_drift(clusters: Clusters, time: Array | None) -> bool:
        """Without times there is no slope, and a drift only as the level of each subgroup."""
        return (time is not None or clusters.subgroups is not None) and clusters.largest > 1

    @classmethod
    def of(cls, clusters: Clusters, time: Array | None, drifts: bool | None = None) -> GrowthDesign:
        """By default there is a drift if these rows can have one."""
        drifts = cls.can_drift(clusters, time) if drifts is None else drifts
        ones = np.ones(clusters.n_rows)
        chain = Chain.of(clusters, 0 * ones if time is None else time) if drifts else None
        return cls(clusters, np.array([ones] if time is None else [ones, time]), chain)

    def loadings(self, theta: Array) -> Array:
        """Return the basis times the Cholesky factor of G."""
        size = len(self.basis)
        return effects_factor(theta)[:size, :size] @ self.basis

    def variances(self, theta: Array) -> Array:
        """Return the diagonal of S."""
        loadings = self.loadings(theta)
        own = np.exp(theta[NOISE]) + (0.0 if self.chain is None else np.exp(theta[DRIFT]))
        return np.einsum("kn,kn->n", loadings, loadings) + own


def effects_factor(theta: Array) -> Array:
    """Return the upper Cholesky factor of G."""
    level, slope, z = np.exp(theta[LEVEL] / 2), np.exp(theta[SLOPE] / 2), theta[CORRELATION]
    return np.array([[level, slope * np.tanh(z)], [0.0, slope / np.cosh(z)]])


def _derivatives(theta: Array) -> Array:
    """Return the derivatives of G by the level, the slope and their correlation."""
    level, slope = np.exp(theta[[LEVEL, SLOPE]])
    both, rho = np.sqrt(level * slope), np.tanh(theta[CORRELATION])
    half, cross = rho * both / 2, (1 - rho**2) * both
    return np.array(
        [[[level, half], [half, 0]], [[0, half], [half, slope]], [[0, cross], [cross, 0]]]
    )


def curvature(theta: Array, score: Array) -> Array:
    """Return the size of what the average information lacks, since S is not linear in theta.

    Where a variance tends to zero that is all the information, and without it the steps swing.
    """
    matrix, cross = np.diag(score), score[CORRELATION]
    rho = np.tanh(theta[CORRELATION])
    shared = cross * rho * np.cosh(theta[CORRELATION]) ** 2 / 4
    matrix[[LEVEL, SLOPE], [LEVEL, SLOPE]] -= shared
    matrix[SLOPE, LEVEL], matrix[RATE, DRIFT] = shared, score[RATE]
    matrix[CORRELATION, [LEVEL, SLOPE, CORRELATION]] = cross / 2, cross / 2, -2 * rho * cross
    return absolute(matrix)


@dataclass(frozen=True, eq=False)
class MeanVariances:
    """The variances that the fitted mean adds to what the scores square: the terms of REML.

    With X the design, C the covariance of its coefficients and R X the design smoothed out, they
    are the diagonals of R X C (R X)' and X C (R X)', and for each subject B' P X C (B' P X)'.
    """

    conditional: Array
    cross: Array
    effects: Array


class GrowthCovariance:
    """S, with ``extra`` variance added to each row. An infinite one deletes the row.

    The signal is all of S but the noise. With P the inverse, P r = weights * smooth_out(r), a form
    that stays exact however much is added.
    """

    def __init__(self, growth: GrowthDesign, theta: Array, extra: Array) -> None:
        self.growth, self.theta, self.noise = growth, theta, float(np.exp(theta[NOISE]))
        self.weights = 1 / (self.noise + extra)
        self._drift, clusters = None, growth.clusters
        # Level and slope are taken out one after the other, as by Gram and Schmidt. Each has what
        # the drift leaves of it, and what the drift takes.
        loadings, signal = growth.loadings(theta), np.zeros(1)
        taken = np.zeros_like(loadings)
        if growth.chain is not None:
            variance, rate = np.exp(theta[[DRIFT, RATE]])
            self._drift = Drift(growth.chain, variance, rate, self.weights)
            taken, signal = self._drift.smoothed(loadings), self._drift.posterior_variance
        parts = np.array([loadings - taken, taken])
        for at, loading in enumerate(loadings):
            weighted = self.weights * loading
            if at:
                parts[:, 1] -= parts[:, 0] * clusters.repeat(clusters.sum(parts[0, 0] * weighted))
            parts[:, at] *= clusters.repeat((1 + clusters.sum(parts[0, at] * weighted)) ** -0.5)
        self._left, self._taken = parts
        self._weighted = self._left * self.weights
        # The signal's posterior variance, and the share of a row that the signal does not absorb.
        self.signal = signal + np.einsum("kn,kn->n", self._left, self._left)
        self.unshared = np.maximum(1 - self.weights * self.signal, 1e-12)

    def smooth_out(self, values: Array) -> Array:
        """Subtract the signal's posterior mean from each row of a matrix of observations."""
        clusters = self.growth.clusters
        conditional = values if self._drift is None else values - self._drift.smoothed(values)
        for left, weighted in zip(self._left, self._weighted, strict=True):
            fitted = clusters.repeat(clusters.sum(values * weighted))
            fitted *= left
            conditional = np.subtract(conditional, fitted, out=fitted)
        return conditional

    @cached_property
    def predictive(self) -> Array:
        """Each row's variance given the others of its subject, without its own extra."""
        return self.noise + self.signal / self.unshared

    @cached_property
    def solved_basis(self) -> Array:
        """P times 1 and time."""
        return self.smooth_out(self.growth.basis) * self.weights

    def mean_variances(self, design: Array, conditional: Array, covariance: Array) -> MeanVariances:
        """``conditional`` is the design smoothed out."""
        spread = covariance @ conditional
        along = np.array([self.growth.clusters.sum(design * each) for each in self.solved_basis])
        own, cross = (np.einsum("pn,pn->n", each, spread) for each in (conditional, design))
        return MeanVariances(
            np.abs(own), cross, np.einsum("apk,bpk->abk", along, covariance @ along)
        )

    def local_scores(self, squares: Array) -> Array:
        """Return the score of further standardized squares that belong to single rows.

        It is shared between the noise, and what the drift gains between a row and its neighbours.
        """
        score = np.zeros(N_PARAMETERS)
        if self._drift is not None:
            local, by_rate = self._drift.local_variance()
            drifts = squares * (local / (local + self.noise))
            score[DRIFT], score[RATE] = drifts.sum(), drifts @ by_rate
        score[NOISE] = squares.sum() - score[DRIFT]
        return score / 2

    def scores(
        self, r: Array, conditional: Array, by_mean: MeanVariances, counts: Array, weights: Array
    ) -> tuple[Array, Array, Array]:
        """Return the score of the parameters, the score of each row's log scale, and the variates.

        ``conditional`` is the residual r less the subject's predicted signal. A subject counts
        ``counts`` times, and its squared distance r' P r has a weight. A parameter's working
        variate is dS P r.
        """
        clusters, basis = self.growth.clusters, self.growth.basis
        solved, row_counts = conditional * self.weights, clusters.repeat(counts)
        row_weights, along = clusters.repeat(counts * weights), clusters.sum(basis * solved)
        traces = (basis * row_counts) @ self.solved_basis.T
        excess = (along * (counts * weights)) @ along.T - traces
        excess += by_mean.effects @ (counts * weights)
        score, variates = np.zeros(N_PARAMETERS), np.zeros((N_PARAMETERS, len(r)))
        effects = [LEVEL, SLOPE, CORRELATION]
        derivatives = _derivatives(self.theta)[:, : len(basis), : len(basis)]
        score[effects] = np.einsum("kab,ab->k", derivatives, excess)
        along = clusters.repeat(along)
        variates[effects] = derivatives.reshape(3, -1) @ (basis[:, None] * along).reshape(
            -1, len(r)
        )
        variates[NOISE], weighted = self.noise * solved, row_weights * solved
        by_noise = weighted * variates[NOISE]
        by_noise -= row_counts * self.noise * self.weights * self.unshared
        by_signal = weighted * (r - conditional) - row_counts * self.weights * self.signal
        row_weights *= self.weights
        by_noise += row_weights * self.noise * self.weights * by_mean.conditional
        by_signal += row_weights * (by_mean.cross - by_mean.conditional)
        score[NOISE] = by_noise.sum()
        if self._drift is not None:  # The drift is the signal less the level and the slope.
            score[DRIFT] = by_signal.sum() - score[LEVEL] - score[SLOPE]
            mean = variates[DRIFT] = r - conditional - variates[LEVEL] - variates[SLOPE]
            parts = np.vstack([self._taken, mean * clusters.repeat(np.sqrt(weights))])
            score[RATE], variates[RATE] = self._drift.by_rate(mean, parts, row_counts)
        return score / 2, by_signal + by_noise, variates
