"""The mixed model for repeated measures."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..._core import Array, Clusters, Note, Problem, inverse, placed
from ..._core.attendance import Attendance
from ..._core.clusters import restore_order
from ..._covariance.fitted import working
from ..._covariance.structures import (
    COUNTING_VISITS,
    STRUCTURES,
    ExchangeableCovariance,
    Exponential,
    Growth,
    IndependenceCovariance,
    Structure,
)
from ..._inference.between import between_subject_notes
from ..._inference.linearization import GEELinearization
from ..._inputs.dataset import Labels, Layout
from ..._inputs.notes import MISSING_GROUPS
from ..._inputs.repeats import check_distinct_times, repeat_notes
from ..._inputs.visits import SCHEDULED_SHARE, spanned
from ..gee.method import Regression
from .fit import MixedEstimate, fit_mixed
from .t_model import TWeights

# Times count as visits if there are at most this many, and if the subject with the most rows has
# enough of them.
MAX_MMRM_VISITS = 30


@dataclass(frozen=True, eq=False)
class Mixed(Regression[MixedEstimate]):
    """``adjust`` asks for Kenward and Roger's term. A missed visit is a row of weight 0."""

    covariance: str
    reml: bool
    adjust: bool

    result: ClassVar[type] = MixedEstimate

    @property
    def ignores_correlation(self) -> bool:
        """The covariance is a model of the data here, so forecasts follow it even if diagonal."""
        return False

    def structure(self, layout: Layout, rows: Array | None = None) -> Structure:
        """Return the structure that was asked for, or the nearest that the rows' times allow."""
        seen, timed = _seen(layout, rows), layout.data.time is not None
        kind, visits = STRUCTURES[self.covariance], np.unique(seen.time)
        scheduled = len(visits) <= min(MAX_MMRM_VISITS, seen.largest / SCHEDULED_SHARE)
        scheduled &= not seen.repeated_times().any()
        if seen.largest == 1:
            kind, scheduled = IndependenceCovariance, False
        elif kind.needs_visits and not (scheduled and (timed or layout.clusters.balanced)):
            kind, scheduled = Growth if timed else ExchangeableCovariance, False
        if scheduled and kind.counts_lags and layout.data.visits is not None:
            visits = spanned(layout.data.visits, visits)
        return kind(visits if scheduled else None, seen.time.mean(), seen.time.std() or 1.0)

    def check(self, layout: Layout, labels: Labels) -> list[Note]:
        if layout.data.subgroups is not None:
            raise ValueError("MMRMRegressor takes no subgroups. Use correlation='nested' in a GEE.")
        if labels.ids is None:
            return [MISSING_GROUPS]
        seen = _seen(layout)
        if self.covariance in (*COUNTING_VISITS, Exponential.name):
            check_distinct_times(seen, labels.ids, f"The {self.covariance} covariance", layout)
        notes = repeat_notes(layout, seen)
        if (used := self.structure(layout)).name == self.covariance:
            return notes if used.visits is None else notes + labels.visit_notes()
        if isinstance(used, IndependenceCovariance):
            cause, remedy = "no subject has two rows", "Check groups."
        elif layout.data.time is None:
            cause, remedy = "there is no time, and the subjects differ in their rows", "Pass time."
        else:
            cause = (
                f"time has {len(np.unique(seen.time))} values, and a subject {seen.largest} at most"
            )
            remedy = (
                f"Round time to at most {MAX_MMRM_VISITS} visits, or set covariance={used.name!r}."
            )
        message = f"There are no visits to tell apart: {cause}. The structure used is {used.name}."
        return [*notes, Note("structure_replaced", "correlation", f"{message} {remedy}")]

    def pose(self, layout: Layout) -> Problem:
        correlation = working(self.structure(layout), layout.clusters)
        return replace(super().pose(layout), correlation=correlation)

    def fit(self, problem: Problem, layout: Layout) -> MixedEstimate:
        return self.solve(problem, layout)

    def solve(self, problem: Problem, layout: Layout) -> MixedEstimate:
        given = layout.sorted(layout.data.weights)
        found, _ = self.maximised(problem.weighted(given), layout, seen_rows(layout))
        return replace(found, given=None if given is None else given.copy())

    def maximised(
        self, part: Problem, layout: Layout, rows: Array, **options: Any
    ) -> tuple[MixedEstimate, TWeights | None]:
        """Fit the rows in a mask, which ``part`` holds. The others get a precision of 1."""
        columns, structure = layout.sorted(layout.data.dispersion), self.structure(layout, rows)
        columns = None if columns is None else columns[rows]
        found, tails = fit_mixed(
            part, structure, columns, self.reml, self.control, self.adjust, **options
        )
        assert found.precision is not None
        return replace(found, precision=placed(found.precision, rows, 1.0)), tails

    def solve_with_dropout(
        self, problem: Problem, layout: Layout, visits: Attendance
    ) -> MixedEstimate:
        raise AssertionError("A likelihood needs no model of dropout.")

    def linearize(self, problem: Problem, estimate: MixedEstimate) -> GEELinearization:
        return MixedLinearization(problem, estimate)

    def review(self, fit: GEELinearization, estimate: MixedEstimate) -> list[Note]:
        return super().review(fit, estimate) if _weighted(estimate) else between_subject_notes(fit)

    def facts(self, estimate: MixedEstimate) -> dict[str, str]:
        return super().facts(estimate) if _weighted(estimate) else {}

    def attributes(
        self, problem: Problem, layout: Layout, labels: Labels, estimate: MixedEstimate
    ) -> dict[str, Any]:
        attributes = super().attributes(problem, layout, labels, estimate)
        if estimate.by_visit is not None:
            attributes["correlation_"][np.isnan(estimate.by_visit[..., 0, :, :])] = np.nan
        if (counted := estimate.counted) is not None:
            attributes["dispersion_"][restore_order(counted == 0, layout.order)] = np.nan
        return attributes


def seen_rows(layout: Layout) -> Array:
    given = layout.sorted(layout.data.weights)
    return np.ones(layout.clusters.n_rows, dtype=bool) if given is None else given > 0


def _seen(layout: Layout, rows: Array | None = None) -> Clusters:
    rows = seen_rows(layout) if rows is None else rows
    return layout.clusters if rows.all() else layout.clusters.take(np.flatnonzero(rows))


def _weighted(estimate: MixedEstimate) -> bool:
    """Say whether the caller gave weights, beyond those that mark missed visits."""
    return estimate.given is not None and not np.isin(estimate.given, (0, 1)).all()


class MixedLinearization(GEELinearization):
    def __init__(self, problem: Problem, estimate: MixedEstimate) -> None:
        super().__init__(problem, estimate)
        self.cov_derivatives, self.kenward_roger_adjustment = (
            estimate.cov_derivatives,
            estimate.kenward_roger_adjustment,
        )

    def naive_covariance(self) -> Array:
        return self.scale * inverse(self.bread)
