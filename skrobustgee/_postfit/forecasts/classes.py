"""The forecast of a subject's next class: the population's log odds, plus terms from its past.

The terms' coefficients are estimated by forecasting each training row from the rows before it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, sparse, special

from ..._core import Array
from ..models.binary import FittedBinary
from ..models.classes import FittedClasses
from ..models.multinomial import FittedMultinomial
from .history import MEMORY, Rows, runs
from .known import KnownRows
from .new_rows import NewRows

# A subject's count of a class is set against the count that was expected, with this added to both.
_PRIOR_COUNT = 0.3
# The counts are taken over all earlier rows, and again with weights that decay over this many usual
# gaps.
_FADING = 2.0
# A row is earlier only by more than this share of the usual gap, so rounding cannot make it so.
_SAME_TIME = 1e-3
# The ridge on a coefficient that all classes share, and on one that a single class has.
_SHARED_RIDGE, _OWN_RIDGE = 1.0, 10.0
# The forecast is estimated from about this many rows.
_LEARNT_FROM = 20_000


@dataclass(frozen=True, eq=False)
class Past:
    """Known rows, sorted by subject and time. ``seen`` and ``expected`` are (rows, classes)."""

    groups: Array
    time: Array
    seen: Array
    expected: Array

    @classmethod
    def of(cls, rows: Rows, log_proba: Array) -> Past:
        """The rows' y is the position of their class, and ``log_proba`` the population's."""
        order = np.lexsort((rows.time, rows.groups))
        seen = 1.0 * (rows.y[order, None] == np.arange(log_proba.shape[1]))
        return cls(rows.groups[order], rows.time[order], seen, np.exp(log_proba[order]))

    def usual_gap(self) -> float:
        gaps = np.diff(self.time)[np.diff(self.groups) == 0]
        return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0

    def terms(self, rows: Rows, log_proba: Array, gap: float) -> tuple[Array, Array]:
        """Return which of these rows have a past, and their terms as (rows, terms, classes)."""
        # Complex numbers sort by their real part first, and so by subject and then by time.
        limits = rows.groups + 1j * (rows.time - _SAME_TIME * gap)
        ends = np.searchsorted(self.groups + 1j * self.time, limits)
        sizes = np.minimum(ends - np.searchsorted(self.groups, rows.groups), MEMORY)
        has_past = sizes > 0
        ends, sizes = ends[has_past], sizes[has_past]
        earlier, owner = runs(ends - sizes, sizes)
        ages = (rows.time[has_past][owner] - self.time[earlier]) / gap

        def summed(weights: Array) -> tuple[Array, Array]:
            matrix = sparse.csr_array((weights, (owner, earlier)), (len(ends), len(self.time)))
            return matrix @ self.seen, matrix @ self.expected

        terms = [log_proba[has_past] - log_proba[has_past].mean(axis=1, keepdims=True)]
        for seen, expected in map(summed, (np.ones(len(ages)), np.exp(-ages / _FADING))):
            terms.append(np.log((seen + _PRIOR_COUNT) / (expected + _PRIOR_COUNT)))
        last = self.time[earlier] == self.time[ends - 1][owner]
        terms.append(summed(last / np.bincount(owner, last)[owner])[0])
        return has_past, np.stack(terms, axis=1)


@dataclass(frozen=True, eq=False)
class ClassForecaster:
    """``coefficients`` is (terms, classes, classes): from each class's term to each log odds."""

    gap: float
    coefficients: Array
    intercepts: Array

    @classmethod
    def learn(cls, rows: Rows, log_proba: Array, weights: Array) -> ClassForecaster:
        """Maximise the penalized likelihood of the rows that have a past.

        Each matrix is a multiple of the identity, and a free part that is shrunk more. So a few
        rows learn that classes persist, and many also learn which class follows which.
        """
        past, identity = Past.of(rows, log_proba), np.eye(log_proba.shape[1])
        has_past, terms = past.terms(rows, log_proba, gap := past.usual_gap())
        seen, weights = identity[rows.y[has_past].astype(np.intp)], weights[has_past]
        count, population, total = terms.shape[1], log_proba[has_past], weights.sum() + 1
        design = np.column_stack([terms.reshape(len(seen), count * len(identity)), 1 + 0 * weights])
        shared = np.array([np.kron(row[:, None], identity) for row in np.eye(count)])
        shared = np.pad(shared, ((0, 0), (0, 1), (0, 0)))
        ridge = np.append(np.full(count, _SHARED_RIDGE), np.full(shared[0].size, _OWN_RIDGE))

        def matrix(x: Array) -> Array:
            return np.tensordot(x[:count], shared, 1) + x[count:].reshape(shared[0].shape)

        def loss(x: Array) -> tuple[float, Array]:
            logs = special.log_softmax(population + design @ matrix(x), axis=1)
            slope = (design.T * weights) @ (np.exp(logs) - seen)
            gradient = np.append(np.tensordot(shared, slope), slope) + ridge * x
            return (
                ridge @ x**2 / 2 - weights @ (logs * seen).sum(axis=1)
            ) / total, gradient / total

        found = optimize.minimize(loss, 0 * ridge, jac=True, method="L-BFGS-B", tol=1e-12).x
        table = matrix(found)
        return cls(gap, table[:-1].reshape(count, *identity.shape), table[-1])

    def log_proba(self, past: Past, rows: Rows, population: Array) -> Array:
        """Return the rows' log probabilities. Those without a past keep the population's."""
        (has_past, terms), logs = past.terms(rows, population, self.gap), population.copy()
        scores = logs[has_past] + np.tensordot(terms, self.coefficients) + self.intercepts
        logs[has_past] = special.log_softmax(scores, axis=1)
        return logs


class ClassSubjects(KnownRows):
    """A row's y is the position of its class, and its probability that of wrong covariates."""

    kept_without_rows = (*KnownRows.kept_without_rows, "_learnt")

    def __init__(self, model: FittedClasses | FittedBinary) -> None:
        if isinstance(model, FittedMultinomial):
            self.offset_shape = (len(model.classes) - 1,)
        if model.rows is not None:
            self._labels = np.where(model.data.seen, model.observed, np.nan)
            self._wrong = 1.0 * model.wrong_covariates()
        super().__init__(model)

    def _read(self, positions: Array) -> Rows:
        at = self._places(positions)
        return replace(super()._read(positions), y=self._labels[at], probability=self._wrong[at])

    @property
    def forecaster(self) -> ClassForecaster:
        return ClassForecaster(*self._learnt)

    @cached_property
    def _learnt(self) -> tuple[Any, ...]:
        """A row with wrong covariates is part of its subject's past, but is not forecast."""
        rows = self.sample(_LEARNT_FROM)
        weights = rows.weights / rows.weights.mean() * (1 - rows.probability)
        found = ClassForecaster.learn(rows, self.model.log_proba(rows.X, rows.offset), weights)
        return tuple(vars(found).values())


def forecast_log_proba(new_rows: NewRows[ClassSubjects], population: Array) -> Array:
    subjects, known = new_rows.subjects, new_rows.known
    if not len(known):
        return population
    past = Past.of(known, subjects.model.log_proba(known.X, known.offset))
    return subjects.forecaster.log_proba(past, new_rows.rows, population)
