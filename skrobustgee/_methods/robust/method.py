"""What the robust regressions share: how they take weights, and dropout."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..._core import Array, Problem, product
from ..._core.attendance import Attendance
from ..._inputs.covariates import Covariates
from ..._inputs.dataset import Layout
from ..._outliers.remoteness import REMOTE_DISTANCE, measure_remoteness
from ..gee.held import with_correlation
from ..gee.method import Classical, Regression
from .dropout import robust_odds_of_staying, wrong_responses
from .estimate import RobustEstimate


@dataclass(frozen=True, eq=False)
class Robust[Fit: RobustEstimate](Regression[Fit]):
    """A subclass writes ``fit_robust``, and never sees a row of weight 0."""

    @property
    def resists(self) -> bool:
        return True

    def classical(self) -> Classical:
        return Classical(self.marginal, control=self.control)

    @abstractmethod
    def fit_robust(self, problem: Problem, covariates: Covariates, intercept: bool) -> Fit:
        """Return the estimate for a problem whose weights, if it has any, have a mean of 1."""

    def solve(self, problem: Problem, layout: Layout) -> Fit:
        return self.solve_with(problem, layout, layout.sorted(layout.data.weights))

    def solve_with(self, problem: Problem, layout: Layout, given: Array | None) -> Fit:
        """Return the estimate under these weights."""
        covariates, intercept = self.covariates(layout), layout.basis.intercept
        if given is None:
            return self.fit_robust(problem, covariates, intercept)
        used = given > 0
        rows, relative = np.flatnonzero(used), given[used] / given[used].mean()
        part = problem.take(rows).weighted(relative if np.ptp(relative) > 1e-12 else None)
        estimate = self.fit_robust(part, covariates.only(rows), intercept)
        return replace(estimate.among(used), given=given.copy())

    def solve_with_dropout(self, problem: Problem, layout: Layout, visits: Attendance) -> Fit:
        """Find the wrong rows, model staying without them, and judge again under its weights."""
        independent, history = problem.independent(), layout.sorted(layout.data.history)
        own = product(visits.seen * 1.0, visits.shares, visits.precisions)
        first = self.solve_with(independent, layout, own)
        wrong = wrong_responses(first, self.flag_cutoff, problem.family.binary)
        # Covariates are taken for wrong if they lie further out than those of any row that the fit
        # kept.
        distance = measure_remoteness(self.covariates(layout), problem.clusters)[0].distance
        remote = distance > distance[first.trusted > 0].max(initial=REMOTE_DISTANCE)
        uses_previous = layout.data.uses_previous
        assert uses_previous is not None
        chances = robust_odds_of_staying(
            problem, visits, first, history, uses_previous, wrong, remote, self.control
        )
        given, staying = chances.weighted(visits, self.marginal.max_weight)
        known = visits.precisions
        known = None if known is None else known / known[given > 0].mean()
        estimate = self.solve_with(replace(independent, sampled=True, known=known), layout, given)
        assert estimate.counted is not None
        # The covariates of a row that does not count still enter the equation, so must be right.
        usable = ~remote & problem.family.valid(problem.mean(estimate.beta))
        staying = replace(staying, planned=(estimate.counted > 0) | (usable & staying.planned))
        estimate = replace(estimate, staying=staying, notes=estimate.notes + chances.notes)
        return self.correlated(problem, estimate)

    def correlated(self, problem: Problem, estimate: Fit) -> Fit:
        """Bring in the working correlation over the planned rows."""
        return with_correlation(problem, estimate, self.control)
