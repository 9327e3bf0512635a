"""An estimating equation at its root, cluster by cluster: all that covariances need of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._core import Array, Clusters, Design, Estimate, Problem, inverse, product, row_blocks
from .._core.correlation import Independence
from .._core.penalty import inverse_bread
from .._core.problem import Terms
from .factors import RowFactors

# With hardly more clusters than coefficients the scores are near 0, and their ratio means nothing.
_MOST_WIDENING = 4.0


class Linearization(ABC):
    """Scores u_i and informations O_i of the clusters that count, with ``bread`` = sum O_i."""

    clusters: Clusters
    # What Cook's distance is divided by.
    scale = 1.0
    # Whether the equations stay the same when a covariate is shifted.
    centred = False
    # For a fit by likelihood, what ``MixedEstimate`` has under these names.
    cov_derivatives: Array | None = None
    kenward_roger_adjustment: Array | None = None

    @property
    @abstractmethod
    def bread(self) -> Array:
        """Minus the derivative of the equation."""

    @abstractmethod
    def scores(self) -> Iterator[Array]:
        """Yield blocks of scores, as (coefficients, clusters)."""

    def all_scores(self) -> Array:
        return np.hstack(list(self.scores()))

    def influences(self) -> Array:
        """Return each cluster's first-order effect on the coefficients, in the same shape."""
        return inverse(self.bread) @ self.all_scores()

    def sandwich_scores(self) -> Iterator[Array]:
        """Yield the scores as the plain sandwich takes them."""
        return self.scores()

    @abstractmethod
    def information_factors(self) -> Iterator[tuple[Array, RowFactors]]:
        """Yield blocks of (clusters, coefficients) scores, with the factors of their O_i."""

    def least_squares_factors(self) -> Iterator[RowFactors]:
        """Yield factors whose symmetric part is O_i in the closest least squares fit."""
        return (factors for _, factors in self.information_factors())

    def least_squares_information(self) -> Array:
        """Return the sum of the products of ``least_squares_factors``."""
        return sum(factors.sum_informations() for factors in self.least_squares_factors())

    @property
    @abstractmethod
    def has_symmetric_informations(self) -> bool:
        """Whether the products of ``least_squares_factors`` are known to be symmetric."""

    @abstractmethod
    def leverages(self) -> Array:
        """Return each row's part of the hat matrix's trace, the number of coefficients."""

    @abstractmethod
    def variance_shares(self, loadings: Array) -> Iterator[Array]:
        """Yield blocks of the variance of ``loadings @ u_i`` under the model, as (rows, clusters).

        They need only be right up to a common factor.
        """

    def most_variance(self) -> float:
        """Return a cheap bound on any one cluster's, for loadings of length 1."""
        return np.inf

    @abstractmethod
    def naive_covariance(self) -> Array:
        """Return the covariance that holds if the model's variances and correlations are right."""


def common_correlation(clusters: Clusters, residuals: Array) -> float:
    """Return the correlation that a fit under independence ignored, from (parts, rows) residuals.

    Every cluster has the same weight. Otherwise one huge cluster, whose residuals sum to zero,
    would hide the correlation.
    """
    several = clusters.sizes > 1
    squares = clusters.sum((residuals**2).sum(axis=0))[several]
    if not squares.any():
        return 0.0
    sizes = clusters.sizes[several]
    products = (clusters.sum(residuals) ** 2).sum(axis=0)[several] - squares
    return float(np.clip(np.sum(products / (sizes * (sizes - 1))) / np.sum(squares / sizes), 0, 1))


def largest_cluster(
    design: Design, clusters: Clusters, weights: Array | None, ignored: float
) -> float:
    """Return the largest sum of a cluster's squared rows, widened for an ignored correlation."""
    blocks = (design.block(rows) for rows in row_blocks(design.n_rows, design.width))
    lengths = np.concatenate([np.einsum("pn,pn->n", x, x) for x in blocks])
    sums = clusters.sum(lengths if weights is None else lengths * weights)
    return float(sums.max() * (1 + ignored * clusters.largest))


class GEELinearization(Linearization):
    """Any of the regressions: O_i = D' R^-1 (psi_slope D) and u_i = D' R^-1 psi."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self.problem, terms = self._equation(problem, estimate)
        # Whether the correlation was estimated from the products of psi, under these weights.
        self.has_correlation_errors = estimate.precision is None and estimate.staying is None
        self.has_correlation_errors &= problem.design.penalty is None
        self.alpha, self.beta = estimate.alpha, estimate.beta
        self.clusters = self.problem.clusters
        if estimate.scale == 0:
            terms = replace(terms, residual=np.zeros_like(terms.residual))
        self.terms = terms
        self.scale = estimate.scale
        self._indirect, self._debiasing = estimate.weight_corrections

    def _equation(self, problem: Problem, estimate: Estimate) -> tuple[Problem, Terms]:
        """Return the rows of the equation, and their terms."""
        part = estimate.equation(problem)
        return part, estimate.terms(part)

    def _on_rows(self, values: Array, fill: float) -> Array:
        """Put values of the rows that count on the rows of the equation."""
        return values

    @cached_property
    def _information(self) -> Array:
        return self.problem.information(self.terms, self.alpha)

    @cached_property
    def bread(self) -> Array:
        return self._information

    def scores(self) -> Iterator[Array]:
        sums = self.problem.cluster_sums(self.problem.row_scores(self.terms, self.alpha)[0])
        for direct, (_, correlation) in zip(sums, self.problem.blocks, strict=True):
            yield self._with_indirect(direct, correlation.clusters)

    def sandwich_scores(self) -> Iterator[Array]:
        """Weights that follow the residuals draw the fit closer to them than a classical one is.

        So such a fit takes Kauermann and Carroll's correction to first order: u + O B^-1 u / 2.
        """
        if not self._debiasing:
            yield from self.scores()
            return
        scores, done = self.all_scores(), 0
        changes = self._debiasing / 2 * inverse(self.bread) @ scores
        for _, working, plain, psi_derivative in self.problem.derivatives(
            self.terms, self.problem.blocks
        ):
            clusters = working.clusters
            own, done = slice(done, done + len(clusters)), done + len(clusters)
            moves = np.einsum("pn,pn->n", psi_derivative, clusters.repeat(changes[:, own]))
            yield scores[:, own] + clusters.sum(plain * working.solve(self.alpha, moves))

    def _with_indirect(self, scores: Array, clusters: Clusters) -> Array:
        """Add what the clusters do to the equation by moving the robust weights."""
        if self._indirect is None:
            return scores
        return scores + self.bread @ self._indirect[:, clusters.ids]

    def _rows(self) -> Iterator[tuple[Clusters, Array, Array, Array]]:
        """Yield per-row (left, right, score): O_i sums left right', and u_i the scores."""
        return self._plain_rows()

    def _plain_rows(self) -> Iterator[tuple[Clusters, Array, Array, Array]]:
        problem, psi = self.problem, self.terms.residual
        psi = psi if problem.root_weights is None else psi * problem.root_weights
        for rows, correlation, plain, psi_derivative in problem.derivatives(
            self.terms, problem.blocks
        ):
            left = correlation.solve(self.alpha, plain)
            yield correlation.clusters, left, psi_derivative, left * psi[rows]

    def information_factors(self) -> Iterator[tuple[Array, RowFactors]]:
        for clusters, left, right, scores in self._rows():
            whole = self._with_indirect(clusters.sum(scores), clusters)
            yield whole.T, RowFactors(clusters, left[:, :, None], right[:, :, None])

    def least_squares_factors(self) -> Iterator[RowFactors]:
        for _, correlation, plain, psi_derivative in self.problem.derivatives(
            self.terms, self.problem.blocks
        ):
            left = correlation.solve(self.alpha, plain)
            right = psi_derivative[:, :, None]
            yield RowFactors(
                correlation.clusters, right if left is psi_derivative else left[:, :, None], right
            )

    def least_squares_information(self) -> Array:
        return self._information

    @property
    def has_symmetric_informations(self) -> bool:
        independent = isinstance(self.problem.correlation.structure, Independence)
        return independent or self.terms.psi_slope is None

    @cached_property
    def inverse_bread(self) -> Array:
        return inverse_bread(self.problem.penalty, self.beta, self.bread)

    def leverages(self) -> Array:
        bread = self.inverse_bread
        return np.concatenate(
            [np.einsum("pn,pn->n", right, bread @ left) for _, left, right, _ in self._rows()]
        )

    @cached_property
    def _ignored(self) -> float:
        """The correlation that a fit under independence ignores."""
        if not isinstance(self.problem.correlation.structure, Independence):
            return 0.0
        return common_correlation(self.clusters, self.terms.residual[None])

    def most_variance(self) -> float:
        problem = self.problem
        if np.isinf(precision := problem.correlation.largest_precision(self.alpha)):
            return np.inf
        factor = product(problem.row_factor(self.terms), self.terms.psi_slope)
        weights = product(factor, factor, problem.shares)
        return precision * largest_cluster(problem.design, self.clusters, weights, self._ignored)

    def variance_shares(self, loadings: Array) -> Iterator[Array]:
        problem, ignored = self.problem, self._ignored
        # The spread of psi is taken to follow its slope.
        for rows, correlation, _, psi_derivative in problem.derivatives(self.terms, problem.blocks):
            projected = loadings @ psi_derivative
            if problem.shares is not None:  # A row that stands for many is no more precise.
                projected *= np.sqrt(problem.shares[rows])
            own = correlation.squares(self.alpha, projected)
            yield (
                own + ignored * (correlation.clusters.sum(projected) ** 2 - own) if ignored else own
            )

    def naive_covariance(self) -> Array:
        problem, terms = self.problem, self.terms
        scale = problem.dispersion(terms.residual)
        bread = inverse(self._information)
        if self._indirect is not None and scale > 0:
            # Moving weights widen it by the factor that they have on the scores, on average.
            whole = self.all_scores()
            held = whole - self.bread @ self._indirect[:, self.clusters.ids]
            squares = [abs(np.sum(each * (bread @ each))) for each in (whole, held)]
            scale *= min(squares[0] / squares[1], _MOST_WIDENING) if squares[1] else 1.0
        if terms.psi_slope is None:
            return scale * bread
        # The spread of psi is taken to follow its slope.
        blocks = problem.derivatives(terms, problem.blocks)
        meat = sum(correlation.gram(self.alpha, g, g) for _, correlation, _, g in blocks)
        return scale / problem.dispersion(terms.psi_slope) * bread @ meat @ bread.T


def step_to_root(fit: Linearization) -> Array:
    """Return the step from a restricted fit towards the root of the whole equation."""
    return fit.influences().sum(axis=1)
