"""The growth model's parameters, the rows that it reads, and the weights that it gives them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._core import Array, Problem
from .._core.arrays import block_rows
from .._covariance.growth import GrowthDesign
from .._inputs.parameters import Switches
from .spread import Spread
from .weights import convert_odds_to_weights

# A block has at most this many rows, since dozens of arrays of that length are in use together.
_BLOCK_ROWS = 12_000
# Beyond these log odds a row has the weight 0 or 1.
MAX_LOG_ODDS = 25.0
_ROW_FIELDS = (
    "spread_leverage",
    "cell_log_odds",
    "subject_log_odds",
    "remote_count",
    "isolation",
    "point_mass",
)


@dataclass(frozen=True, eq=False)
class Parameters:
    """The valid rows have the mean of ``beta``, and the scale matrix s S(theta) s of a t."""

    beta: Array
    theta: Array
    # s is ``unit`` times the exponential of these coefficients' terms.
    spread: Array
    unit: float
    df: float
    # For counts: the share of extra zeros, and the overdispersion that their deviance allows for.
    extra_zeros: float = 0.0
    overdispersion: float = 0.0
    # The table of batches among the rows.
    batches: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Deletion:
    """The log odds that each row is wrong, and the variance that they multiply."""

    log_odds: Array
    variance: Array | float


@dataclass(frozen=True, eq=False)
class Panel:
    """Whole subjects, with all that the growth model reads of their rows."""

    problem: Problem
    switches: Switches
    # The standardized time, and the terms of the log spread as (terms, rows).
    time: Array | None
    spread_terms: Array
    # Each row's share in the estimate of its own variance.
    spread_leverage: Array
    # The results of stages 1 and 2, which this model does not change.
    cell_log_odds: Array
    subject_log_odds: Array
    # How many rows are remote in the same column as this one.
    remote_count: Array
    # How far a gap separates one of its covariates from the others, from 0 to 1.
    isolation: Array
    point_mass: Array
    rounding: float
    spread: Spread
    has_drift: bool

    @cached_property
    def growth(self) -> GrowthDesign:
        return GrowthDesign.of(self.problem.clusters, self.time, self.has_drift)

    @cached_property
    def zeros(self) -> Array | None:
        """The counts that may be extra zeros."""
        is_possible = self.problem.family.counts and self.switches.keep_piles
        return self.problem.y == 0 if is_possible else None

    @cached_property
    def subject_weights(self) -> Array:
        """Each subject's weight, which is 0 if all its rows share a wrong level."""
        return convert_odds_to_weights(self.problem.clusters.extremes(self.subject_log_odds)[0])

    @cached_property
    def row_weights(self) -> Array:
        """Each row's weight in the distribution of the residuals."""
        log_odds = np.maximum(self.cell_log_odds, self.subject_log_odds)
        return convert_odds_to_weights(log_odds) * ~self.point_mass * (1 - self.isolation)

    def compute_scales(self, parameters: Parameters) -> Array:
        """Return s. A precision weight divides the variance, unless its term undoes that."""
        scales = parameters.unit * np.exp(parameters.spread @ self.spread_terms)
        root_weights = self.problem.root_weights
        return scales if root_weights is None else scales / root_weights

    def take(self, rows: Array) -> Panel:
        problem = self.problem.take(rows)
        return self._select_rows(replace(problem, design=problem.design.copied()), rows)

    def _select_rows(self, problem: Problem, rows: Array | slice) -> Panel:
        return replace(
            self,
            problem=problem,
            time=None if self.time is None else self.time[rows],
            spread_terms=self.spread_terms[:, rows],
            **{name: getattr(self, name)[rows] for name in _ROW_FIELDS},
        )

    def split_blocks(self) -> list[Panel]:
        """Split into runs of whole subjects whose temporaries fit the cache."""
        size = min(block_rows(self.problem.design.width // 2), _BLOCK_ROWS)
        if self.problem.n_rows <= size and self.problem.design.rows is None:
            return [self]
        return [
            self._select_rows(self.problem.run(rows, clusters), rows)
            for rows, clusters in self.problem.clusters.blocks(size)
        ]
