"""A model of class probabilities on sorted rows: what the ordinal and the nominal one share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from .arrays import Array, placed, product
from .clusters import Clusters
from .design import Design
from .estimate import DropoutModel
from .penalty import Penalty


@dataclass(frozen=True, eq=False)
class ClassProblem(ABC):
    """y holds class codes. A weight says how many rows a row stands for; a missed visit has 0."""

    design: Design
    y: Array
    n_classes: int
    clusters: Clusters
    weights: Array | None = field(default=None, kw_only=True)
    # What is added to the linear predictors, as (predictors or 1, rows).
    shifts: Array | None = field(default=None, kw_only=True)

    @property
    def n_rows(self) -> int:
        return len(self.y)

    @cached_property
    def counts(self) -> Array:
        """The weight of each class."""
        return np.bincount(self.y, self.weights, self.n_classes)

    @cached_property
    def total(self) -> float:
        return float(self.counts.sum())

    @property
    def mean_weight(self) -> float:
        return 1.0 if self.weights is None else self.total / np.count_nonzero(self.weights)

    @property
    def outcomes(self) -> Array:
        """The class codes, with one more for a missed visit."""
        return self.y if self.weights is None else np.where(self.weights, self.y, self.n_classes)

    def weighted(self, values: Array, rows: slice) -> Array:
        """Multiply values of these rows, along the last axis, by their weights."""
        return values if self.weights is None else values * self.weights[rows]

    def times(self, weights: Array | None) -> Self:
        return self if weights is None else replace(self, weights=product(self.weights, weights))

    def take(self, rows: Array) -> Self:
        if len(rows) == self.n_rows:
            return self
        return replace(
            self,
            design=self.design.take(rows),
            y=self.y[rows],
            clusters=self.clusters.take(rows),
            weights=None if self.weights is None else self.weights[rows],
            shifts=None if self.shifts is None else self.shifts[:, rows],
        )

    @property
    def penalty(self) -> Penalty | None:
        return None

    def allows(self, beta: Array) -> bool:
        return True

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coefficients."""

    @abstractmethod
    def start(self) -> Array:
        """Return coefficients under which the covariates predict nothing."""

    @abstractmethod
    def derivatives(self, beta: Array, rows: slice) -> tuple[Array, Array]:
        """Return the probabilities, and their derivatives as (classes, coefficients, rows)."""

    @abstractmethod
    def likelihood(self, beta: Array) -> tuple[float, Array, Array]:
        """Return the log-likelihood of independent rows, its gradient and the information."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassEstimate:
    """What the results of both hold. Pickled estimators store the fields by name."""

    # For each sorted row of a robust fit: its weight, which is 0 where the leverage rule left it
    # out, its leverage and its flag.
    weights: Array | None = None
    leverages: Array | None = None
    outliers: Array | None = None
    # The leverage rule's own weights, if some are between 0 and 1.
    leverage_weights: Array | None = None
    # The caller's weights. Under dropout they are multiplied by the inverse probability of being
    # seen.
    given: Array | None = None
    staying: DropoutModel | None = None

    @property
    def rows(self) -> Array | None:
        """The mask of the rows in the equation; None for all."""
        rows = None if self.given is None else self.given > 0
        rows = rows if self.staying is None else self.staying.planned
        if self.weights is None:
            return rows
        return self.weights > 0 if rows is None else rows & (self.weights > 0)

    def part[Posed: ClassProblem](self, problem: Posed) -> Posed:
        """Return the rows of the equation, with their weights for the covariates."""
        problem = problem.times(self.leverage_weights)
        return problem if (rows := self.rows) is None else problem.take(np.flatnonzero(rows))

    def among(self, rows: Array, used: Array) -> Self:
        """Return the fit to a mask of rows as one to all. Only the ``used`` ones have a label."""
        if self.weights is None or self.leverages is None or self.outliers is None:
            return self
        weights, own = placed(self.weights, rows, 1), self.leverage_weights
        return replace(
            self,
            leverage_weights=None if own is None else placed(own, rows, 1),
            weights=np.where(used, weights, np.sign(weights)),
            leverages=placed(self.leverages, rows),
            outliers=placed(self.outliers, rows) & used,
        )
