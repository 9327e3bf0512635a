"""The terms of the log spread: time, its square, the weight, the offset and the covariates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import Array, Problem, inverse, row_blocks

# The spread does not follow a column beyond this share of its ordinary rows at each end.
CLIPPED = 0.01
# The ridge on each standardized term of the log spread is this times their number plus 2. So
# however many they are, together they are expected to move the spread by up to about 30%.
RIDGE = 10.0

# What a spread can follow: the index of a column of X, or the name of something else.
SpreadSource = int | str
Columns = Callable[[int], Array]


@dataclass(frozen=True, eq=False)
class Spread:
    """How each term is made: from which source, and its limits, mean and unit as a row."""

    sources: tuple[SpreadSource, ...]
    shapes: Array

    @property
    def keys(self) -> tuple[SpreadSource, ...]:
        """What each term follows."""
        return tuple("time" if source == "square" else source for source in self.sources)

    @classmethod
    def fit(
        cls,
        sources: list[SpreadSource],
        problem: Problem,
        time: Array | None,
        column: Columns,
        ordinary: Array,
    ) -> tuple[Spread, Array]:
        """Return the model of the spread, and its terms as (terms, rows).

        Constants give no term.
        """
        terms, kept, shapes = np.empty((len(sources), problem.n_rows)), list[SpreadSource](), []
        for source in sources:
            values = _get_values(source, problem, time, column)
            ordinary_values = values[ordinary]
            ordinary_values.partition(end := int(CLIPPED * len(ordinary_values)))
            low = ordinary_values[end]
            ordinary_values.partition(-1 - end)
            high = ordinary_values[-1 - end]
            if high - low > 1e-9 * max(abs(low), abs(high)):
                term = np.clip(values, low, high, out=terms[len(kept)])
                term -= (mean := term.mean())
                # The fourth moment gives a normal column the same unit. A column that few rows
                # carry gets a larger one, or the ridge would let the spread of those rows collapse.
                square = term * term
                unit = max(square.mean(), (square @ square / (3 * len(term))) ** 0.5) ** 0.5
                term /= unit
                kept.append(source)
                shapes.append((low, high, mean, unit))
        return cls(tuple(kept), np.array(shapes)), terms[: len(kept)]

    def build_terms(self, problem: Problem, time: Array | None, column: Columns) -> Array:
        """Return the terms of other rows."""
        terms = [
            (np.clip(_get_values(source, problem, time, column), low, high) - mean) / unit
            for source, (low, high, mean, unit) in zip(self.sources, self.shapes, strict=True)
        ]
        return np.reshape(terms, (-1, problem.n_rows))


def _get_values(source: SpreadSource, problem: Problem, time: Any, column: Columns) -> Any:
    if isinstance(source, int):
        return column(source)
    if source == "weight":
        assert problem.weights is not None
        return np.log(problem.weights)
    return problem.offset if source == "offset" else time if source == "time" else time**2


def compute_spread_ridge(count: int) -> float:
    """Return the prior precision of each of this many terms of the log spread."""
    return RIDGE * (count + 2)


def compute_spread_leverage(terms: Array) -> Array:
    """Return each row's leverage in a regression of squares on the terms and three variances."""
    count, n_rows = terms.shape
    covariance = inverse(terms @ terms.T + compute_spread_ridge(count) / 2 * np.eye(count))
    blocks = (terms[:, rows] for rows in row_blocks(n_rows, count))
    return 3 / n_rows + np.concatenate([np.einsum("kn,kn->n", z, covariance @ z) for z in blocks])
