"""A GEE problem on sorted rows, and its estimating equation at given coefficients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array, block_rows, inverse, product
from .clusters import Clusters
from .correlation import Alpha, Correlation, Downweighted, Independence
from .design import Design
from .families import Family
from .links import Link
from .penalty import Penalty, inverse_bread

# Turns Pearson residuals and their means into a robust method's residuals psi, and their slope: how
# much of a shift in the mean shows in psi. A slope of None is 1.
PsiFunction = Callable[[Array, Array], tuple[Array, Array | None]]


@dataclass(frozen=True, eq=False)
class Terms:
    """Per-row pieces of the equation. ``slope`` is (d mu / d eta) / sqrt(V), or None for 1."""

    eta: Array
    mu: Array
    slope: Array | None
    residual: Array
    psi_slope: Array | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """The equation sum_i D_i' W_i^(1/2) R_i^-1 W_i^(1/2) psi_i = 0, with D = slope * X."""

    design: Design
    y: Array
    offset: Array | None
    weights: Array | None
    family: Family
    link: Link
    correlation: Correlation
    # Whether a weight says how many rows a row stands for, and not how little it varies.
    sampled: bool = False
    # Precisions by which such rows are judged all the same. They are already in the weights.
    known: Array | None = None

    @property
    def clusters(self) -> Clusters:
        return self.correlation.clusters

    @property
    def n_rows(self) -> int:
        return len(self.y)

    @cached_property
    def linear(self) -> bool:
        return self.family.normal and self.link.name == "identity"

    @cached_property
    def root_weights(self) -> Array | None:
        return None if self.weights is None else np.sqrt(self.weights)

    @property
    def shares(self) -> Array | None:
        """How many rows each stands for; None for 1."""
        return self.weights if self.sampled else None

    @property
    def precisions(self) -> Array | None:
        return self.known if self.sampled else self.weights

    @property
    def size(self) -> float:
        """How many rows they all stand for."""
        return self.n_rows if self.shares is None else float(self.shares.sum())

    @property
    def pair_weights(self) -> Array | None:
        """In the estimate of the correlation, a pair counts by the product of these."""
        return self.root_weights if self.sampled else self.weights

    @cached_property
    def penalty(self) -> Penalty | None:
        """The design's, for the total weight of the rows."""
        if self.design.penalty is None:
            return None
        weights = product(self.weights, self.correlation.counts)
        return self.design.penalty.times(self.n_rows if weights is None else weights.sum())

    def only(self, columns: Array) -> Problem:
        """Keep the coefficients at these increasing positions."""
        return replace(self, design=self.design.only(columns))

    def spent(self, beta: Array) -> float:
        """Return the degrees of freedom that the coefficients take from the residuals."""
        if self.penalty is None:
            return self.design.width
        part = self.only(chosen := self.penalty.chosen(beta)).independent()
        if not self.penalty.ridge.any() or (terms := self.terms_at(self.predictor(beta))) is None:
            return len(chosen)
        information = part.information(terms, 0.0)
        return float(np.sum(inverse_bread(part.penalty, beta[chosen], information) * information))

    def take(self, rows: Array) -> Problem:
        """Keep the rows at these increasing positions."""
        if len(rows) == self.n_rows:
            return self
        return replace(
            self,
            design=self.design.take(rows),
            y=self.y[rows],
            offset=None if self.offset is None else self.offset[rows],
            weights=None if self.weights is None else self.weights[rows],
            known=None if self.known is None else self.known[rows],
            correlation=self.correlation.part(self.clusters.take(rows), rows),
        )

    def weighted(self, weights: Array | None) -> Problem:
        """Multiply the rows' weights by these; rows of weight 0 are left out."""
        if weights is None:
            return self
        problem = self
        if weights.dtype != bool:
            problem = replace(self, weights=product(self.weights, weights))
        return problem.take(np.flatnonzero(weights))

    def downweighted(self, kept: Array, subject_weight: Array | None = None) -> Problem:
        """Give the rows these robustness weights, and their subjects ``subject_weight``, by row."""
        subject_weight = np.ones(len(kept)) if subject_weight is None else subject_weight
        return replace(
            self, correlation=Downweighted(self.clusters, self.correlation, kept, subject_weight)
        )

    def unweighted(self) -> Problem:
        plain = self.weights is None and self.known is None
        return self if plain else replace(self, weights=None, known=None)

    def independent(self) -> Problem:
        plain = type(self.correlation) is Independence
        return self if plain else replace(self, correlation=Independence(self.clusters))

    def predictor(self, beta: Array) -> Array:
        eta = self.design.dot(beta)
        if self.offset is not None:
            eta += self.offset
        return eta

    def mean(self, beta: Array) -> Array:
        return self.link.inverse(self.predictor(beta))

    def linked_response(self, rows: Array | slice = slice(None)) -> Array:
        """Return y on the scale of the linear predictor, moved inside the link's domain."""
        mu = self.family.start(self.y[rows])
        if self.link.name == "log" and mu.min() <= 0:
            mu = np.maximum(mu, 0.1 * np.abs(mu).mean() or 1.0)
        elif self.link.name == "inverse":
            mu = np.where(mu == 0, 0.1 * np.abs(mu).mean() or 1.0, mu)
        return self.link.apply(mu)

    @cached_property
    def order_by_residual(self) -> Array:
        """The rows in the order of their absolute least-squares residuals.

        Random draws are positions in this order, so a seed picks the same rows whatever their
        order, the names of their groups or the units of their columns.
        """
        linked = self.linked_response() - (0.0 if self.offset is None else self.offset)
        return np.argsort(np.abs(linked - self.design.dot(self.design.regression(linked))))

    def terms_at(self, eta: Array, psi_function: PsiFunction | None = None) -> Terms | None:
        """Evaluate the rows at a linear predictor; None if a mean leaves the family's range."""
        mu = self.link.inverse(eta)
        low, high = self.family.bounds
        if not (self.linear or (low < mu.min() and mu.max() < high)):
            return None
        slope, residual = None, self.y - mu
        if not self.linear:
            deviation = self.family.deviation(mu)
            residual /= deviation
            slope = self.link.slope(eta, mu) / deviation
        return Terms(
            eta,
            mu,
            slope,
            *((residual, None) if psi_function is None else psi_function(residual, mu)),
        )

    def solved_terms(self, beta: Array, psi_function: PsiFunction | None = None) -> Terms:
        """Evaluate the rows at coefficients that a solver returned."""
        terms = self.terms_at(self.predictor(beta), psi_function)
        if terms is None:
            raise ValueError(
                f"The fit lies on the edge of the range of {self.family.name} means with "
                f"link={self.link.name!r}. {self.family.edge_advice}"
            )
        return terms

    def dispersion(self, residual: Array) -> float:
        """Return the weighted mean square."""
        weights = product(self.weights, self.correlation.counts)
        if weights is None:
            return float(residual @ residual) / self.n_rows
        return float((residual * weights) @ residual / weights.sum())

    def row_factor(self, terms: Terms) -> Array | None:
        """Return what multiplies a row of X to give the row of W^(1/2) D; None for 1."""
        if terms.slope is None or self.root_weights is None:
            return self.root_weights if terms.slope is None else terms.slope
        return terms.slope * self.root_weights

    def row_scores(self, terms: Terms, alpha: Alpha) -> tuple[Array, float]:
        """Return s such that X's is the equation's value, and psi' R^-1 psi."""
        psi = terms.residual if self.weights is None else terms.residual * self.root_weights
        solved = self.correlation.solve(alpha, psi)
        factor = self.row_factor(terms)
        return solved if factor is None else solved * factor, float(solved @ psi)

    def cluster_sums(self, rows: Array) -> Iterator[Array]:
        """Yield X'rows within each cluster, in blocks of (coefficients, clusters)."""
        return (part.clusters.sum(self.design.block(at) * rows[at]) for at, part in self.blocks)

    def cluster_scores(self, terms: Terms, alpha: Alpha) -> Array:
        """Return each cluster's part of the equation, as (coefficients, clusters)."""
        return np.hstack(list(self.cluster_sums(self.row_scores(terms, alpha)[0])))

    def influences(self, terms: Terms, alpha: Alpha) -> Array:
        """Return each cluster's effect on the coefficients. The sandwich sums their squares."""
        return inverse(self.information(terms, alpha)) @ self.cluster_scores(terms, alpha)

    @cached_property
    def blocks(self) -> list[tuple[slice, Correlation]]:
        """Runs of whole clusters, each with its part of the working correlation."""
        return self.split(block_rows(self.design.width))

    def split(self, size: int) -> list[tuple[slice, Correlation]]:
        parts = self.clusters.blocks(size)
        return [(rows, self.correlation.part(clusters, rows)) for rows, clusters in parts]

    def run(self, rows: slice, clusters: Clusters) -> Problem:
        """Return a run of whole clusters, which shares the arrays."""
        offset, weights = (None if it is None else it[rows] for it in (self.offset, self.weights))
        arrays = self.design.run(rows), self.y[rows], offset, weights
        correlation = self.correlation.part(clusters, rows)
        return Problem(*arrays, self.family, self.link, correlation, self.sampled)

    def derivatives(
        self, terms: Terms, blocks: list[tuple[slice, Correlation]]
    ) -> Iterator[tuple[slice, Correlation, Array, Array]]:
        """Yield, block by block, W^(1/2) D without and with the slope of psi."""
        factor = self.row_factor(terms)
        for rows, correlation in blocks:
            plain = self.design.block(rows)
            if factor is not None:
                plain = plain * factor[rows]
            yield (
                rows,
                correlation,
                plain,
                plain if terms.psi_slope is None else plain * terms.psi_slope[rows],
            )

    def information(self, terms: Terms, alpha: Alpha) -> Array:
        """Return minus the expected derivative of the equation: the bread of the sandwich."""
        if terms.slope is None and terms.psi_slope is None and self.weights is None:
            gram = self.correlation.design_gram(alpha, self.design)
            if gram is not None:
                return gram
        total = np.zeros((self.design.width,) * 2)
        for _, correlation, plain, psi_derivative in self.derivatives(terms, self.blocks):
            total += correlation.gram(alpha, plain, psi_derivative)
        return total
