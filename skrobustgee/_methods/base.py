"""What a method provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._core import Array, Control, Note
from .._core.design import Basis
from .._inference.linearization import Linearization
from .._inputs.dataset import Dataset, Labels, Layout


@dataclass(frozen=True, eq=False)
class Method[Posed, Result](ABC):
    """Poses a problem on sorted data and solves it. Fits, refits and the bootstrap all call it."""

    control: Control = field(default=Control(), kw_only=True)

    # The dataclass that ``solve`` returns, into which a pickle's fields are read back.
    result: ClassVar[type]

    @property
    def resists(self) -> bool:
        """Whether the method limits the influence of wrong rows."""
        return False

    def classical(self) -> Method:
        """Return the method that fits the same model without resistance."""
        return self

    @property
    def keeps_outliers(self) -> bool:
        """Whether rows that are flagged for their response still influence the fit."""
        return False

    @property
    def weights_count_rows(self) -> bool:
        """Whether a row's weight says how many rows it stands for."""
        return False

    def check(self, layout: Layout, labels: Labels) -> list[Note]:
        """Refuse data that the method cannot use; return notes on data that it can."""
        return []

    @abstractmethod
    def pose(self, layout: Layout) -> Posed:
        """Return the problem that the solver sees."""

    @abstractmethod
    def solve(self, problem: Posed, layout: Layout) -> Result:
        """Return the estimate."""

    def fit(self, problem: Posed, layout: Layout) -> Result:
        """Return the estimate, after any steps that all methods of a kind share."""
        return self.solve(problem, layout)

    def step(self, problem: Posed) -> float:
        """Return the gap in time that the correlation's parameter refers to."""
        return 1.0

    def at_estimate(self, problem: Posed, estimate: Result) -> Posed:
        """Return the problem with any part of the model that the fit estimated."""
        return problem

    @abstractmethod
    def linearize(self, problem: Posed, estimate: Result) -> Linearization:
        """Return the estimating equation at the estimate."""

    @abstractmethod
    def restricted(self, problem: Posed, estimate: Result, allowed: Array) -> Result:
        """Return the estimate whose coefficients are held to the span of these columns."""

    def to_user(self, basis: Basis, size: int) -> Array:
        """Return the map from this many working coefficients to the rows of the table."""
        return basis.for_equations(size)

    def review(self, fit: Any, estimate: Result) -> list[Note]:
        """Return notes on the solved equation, as ``linearize`` gave it."""
        return []

    @abstractmethod
    def attributes(
        self, problem: Posed, layout: Layout, labels: Labels, estimate: Result
    ) -> dict[str, Any]:
        """Return the estimator's fitted attributes that come from this method."""

    def rows_in(self, estimate: Any) -> Array | slice:
        """Return the sorted rows that ``linearize`` covers."""
        return slice(None) if estimate.weights is None else estimate.weights > 0

    def downweighted(self, estimate: Result) -> Array | None:
        """Return the sorted rows that count less than fully, if the method has smooth weights."""
        return None

    def facts(self, estimate: Result) -> dict[str, str]:
        """Return the summary's lines on this method's settings."""
        return {}

    def quiet(self) -> Self:
        return replace(self, control=replace(self.control, verbose=False))

    def for_resamples(self, n_rows: int) -> Self:
        """Return the method that refits bootstrap resamples of this many rows."""
        return self.quiet()

    def can_refit(self, resample: Layout, data: Dataset) -> bool:
        """Say whether a resample of the data determines every coefficient."""
        weights = resample.sorted(resample.data.weights)
        design = resample.design
        return (design if weights is None else design.take(np.flatnonzero(weights))).has_full_rank


def inverse_probabilities(estimate: Any, n_rows: int) -> Array:
    """Return each sorted row's inverse probability of being seen."""
    return np.ones(n_rows) if estimate.staying is None else estimate.staying.inverse


def dropout_facts(formula: str | None, most: float | None, estimate: Any) -> dict[str, str]:
    """Return the summary's lines on the weights for dropout, and on what they assume."""
    if (staying := estimate.staying) is None:
        return {} if formula is None else {"Dropout": f"{formula}; no planned row was missed"}
    inverse = estimate.given if staying.inverse is None else staying.inverse
    capped, missed = np.count_nonzero(inverse >= (most or np.inf)), np.count_nonzero(inverse == 0)
    facts = {
        "Dropout": f"{formula}; {missed} of the planned rows were missed",
        "Largest weight": f"{inverse.max():.3g}" + f", the cap of {capped} rows" * bool(capped),
        "Assumes": "that leaving depends only on what that formula holds",
    }
    if staying.gaps is not None:
        facts["Assumes"] += (
            ", and that late entry and visits missed before a return are unrelated to the response"
        )
    return facts
