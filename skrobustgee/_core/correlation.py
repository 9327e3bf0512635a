"""What a working correlation provides. By itself it is independence."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from .arrays import Array, symmetric_product
from .clusters import Clusters
from .design import Design
from .notes import Note

# The parameter of a structure: a float, or a matrix over the visits.
Alpha = Any


# No estimate is let closer to 1 than this, so that R stays invertible.
CEILING = 0.9999


@dataclass(frozen=True, eq=False)
class Correlation:
    """A working correlation R(alpha) over given clusters. Rows lie along the last axis.

    Estimates minimize the sum over pairs j < k in a cluster of w_j w_k (e_j e_k - R_jk)**2.
    """

    clusters: Clusters

    name: ClassVar[str]
    # Whether R depends on time, so that a cluster cannot hold one time twice.
    uses_time: ClassVar[bool] = False
    # Whether R is a matrix over the distinct times.
    by_visit: ClassVar[bool] = False
    # Whether R depends on each row's subgroup.
    uses_subgroups: ClassVar[bool] = False

    @classmethod
    def build(cls, clusters: Clusters, choice: Any, visits: Array | None) -> Correlation:
        """Set the structure up for a whole data set."""
        return cls(clusters)

    def on(self, clusters: Clusters) -> Self:
        """Return the same structure over some of the rows."""
        return self if clusters is self.clusters else replace(self, clusters=clusters)

    def part(self, clusters: Clusters, rows: Array | slice) -> Correlation:
        """Return the working covariance of some rows, which may hold a value for each of them."""
        return self.on(clusters)

    @property
    def structure(self) -> Correlation:
        """The correlation itself, without the extra variance of downweighted rows."""
        return self

    @property
    def counts(self) -> Array | None:
        """How much of each row those leave; None for all."""
        return None

    @property
    def neutral(self) -> Alpha:
        """The parameter to use when the residuals say nothing about it."""
        return 0.0

    @property
    def step(self) -> float:
        """The gap in time that alpha refers to."""
        return 1.0

    def estimate(self, e: Array, weights: Array | None, near: Alpha) -> tuple[Alpha, Note | None]:
        """Estimate alpha from residuals of unit variance; also say if it had to be repaired."""
        return self.neutral, None

    def estimate_planned(self, e: Array, inverse: Array, near: Alpha) -> tuple[Alpha, Note | None]:
        """Estimate alpha under dropout, by default from the rows of positive weight."""
        rows = np.flatnonzero(inverse)
        return self.on(self.clusters.take(rows)).estimate(
            e[rows] / np.sqrt(np.mean(e[rows] ** 2)), None, near
        )

    def solve(self, alpha: Alpha, values: Array) -> Array:
        """Return R^-1 values."""
        return values

    def largest_precision(self, alpha: Alpha) -> float:
        """Return a bound on the eigenvalues of R^-1, or infinity if none is at hand."""
        return np.inf

    def unexplained(self, alpha: Alpha) -> Array | float:
        """Return the variance of a row given the others, in a long cluster."""
        return 1.0

    def solve_downweighted(self, alpha: Alpha, values: Array, kept: Array) -> Array:
        """Return (R + diag(unexplained * (1 / kept - 1)))^-1 values."""
        return values * kept

    def gram(self, alpha: Alpha, left: Array, right: Array) -> Array:
        """Return left R^-1 right'."""
        solved = self.solve(alpha, left)
        return symmetric_product(solved, left) if right is left else solved @ right.T

    def squares(self, alpha: Alpha, values: Array) -> Array:
        """Return values R^-1 values' within each cluster."""
        return self.clusters.sum(self.solve(alpha, values) * values)

    def design_gram(self, alpha: Alpha, design: Design) -> Array | None:
        """Return X' R^-1 X if it follows cheaply from X'X, which the design keeps."""
        return None

    def between(self, alpha: Alpha, earlier: Array, later: Array) -> Array:
        """Return the correlation of two different rows at each of these pairs of times."""
        return np.zeros(len(earlier))

    def reported(self, alpha: Alpha) -> Alpha:
        """Return the parameter as users see it."""
        return alpha

    def parameters(self, alpha: Alpha) -> Array:
        """Return the estimated parameters as a vector."""
        return np.empty(0)

    def parameter_names(self) -> list[str] | None:
        """Return their names, unless there is one parameter, or one for each pair of visits."""
        return None

    def pair_sums(self, alpha: Alpha, a: Array, b: Array) -> Array:
        """Sum a_j b_k dR_jk over ordered pairs j != k, as (parameters, clusters)."""
        return np.empty((0, len(self.clusters)))

    def pair_fit(self, alpha: Alpha, weights: Array) -> tuple[Array, Array]:
        """Sum w_j w_k R_jk dR_jk and w_j w_k dR_jk**2 over ordered pairs, like ``pair_sums``.

        This form holds where R is linear in its parameters.
        """
        counts = self.pair_sums(alpha, weights, weights)
        return self.parameters(alpha)[:, None] * counts, counts


class Independence(Correlation):
    name = "independence"

    def largest_precision(self, alpha: Alpha) -> float:
        return 1.0

    def design_gram(self, alpha: Alpha, design: Design) -> Array:
        return design.gram


@dataclass(frozen=True, eq=False)
class Downweighted(Correlation):
    """The working covariance (R + extra variance on the diagonal) / subject_weight.

    A row of robustness weight w, in ``kept``, gains 1 / w - 1 times its variance given the other
    rows of its cluster. A precision weight would not do: it also shrinks the row's share in its
    subject's level, which then biases the contrasts. ``subject_weight`` is constant in each
    cluster.
    """

    plain: Correlation
    kept: Array
    subject_weight: Array

    def part(self, clusters: Clusters, rows: Array | slice) -> Downweighted:
        return Downweighted(
            clusters, self.plain.on(clusters), self.kept[rows], self.subject_weight[rows]
        )

    @property
    def structure(self) -> Correlation:
        return self.plain

    @property
    def counts(self) -> Array:
        return self.kept * self.subject_weight

    @property
    def neutral(self) -> Alpha:
        return self.plain.neutral

    def estimate(self, e: Array, weights: Array | None, near: Alpha) -> tuple[Alpha, Note | None]:
        counts = self.kept * np.sqrt(self.subject_weight)
        return self.plain.estimate(e, counts if weights is None else counts * weights, near)

    def solve(self, alpha: Alpha, values: Array) -> Array:
        solved = self.plain.solve_downweighted(alpha, values, self.kept)
        solved *= self.subject_weight
        return solved
