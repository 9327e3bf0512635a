"""What the regression methods share: the marginal model, and how its problem is posed."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core import DEFAULT_CUTOFF, Array, Estimate, Family, Note, Problem, solve
from ..._core.attendance import Attendance
from ..._core.clusters import restore_order
from ..._core.correlation import Independence
from ..._core.families import NegativeBinomial, Poisson
from ..._covariance.working import structure_of
from ..._inference.between import between_subject_notes, two_estimates_notes
from ..._inference.linearization import GEELinearization
from ..._inference.validity import edge_notes, informative_weight_notes, weights_meet
from ..._inputs.covariates import Covariates
from ..._inputs.dataset import Labels, Layout
from ..._inputs.notes import MISSING_GROUPS
from ..._inputs.repeats import check_distinct_times, repeat_notes
from ..._inputs.study import Marginal
from ..base import Method, dropout_facts, inverse_probabilities
from .dispersion import refit_with_dispersion
from .dropout import model_of_staying, solve_weighted
from .held import DropoutLinearization
from .overdispersion import refit_negative_binomial
from .restricted import restricted_regression


@dataclass(frozen=True, eq=False)
class Regression[Fit: Estimate](Method[Problem, Fit]):
    """A way to solve the GEE of a marginal model.

    In the problem a missed visit has some possible response, which its weight of 0 hides.
    """

    marginal: Marginal

    @property
    def flag_cutoff(self) -> float:
        """The standardized residual beyond which a row is outlying."""
        return DEFAULT_CUTOFF

    @property
    def weights_count_rows(self) -> bool:
        return self.marginal.sampled or self.marginal.family.binary

    @property
    def ignores_correlation(self) -> bool:
        """Whether the equation treats a cluster's rows as independent."""
        return structure_of(self.marginal.correlation) is Independence

    def check(self, layout: Layout, labels: Labels) -> list[Note]:
        structure = structure_of(self.marginal.correlation)
        if self.marginal.sampled and layout.data.weights is not None:
            problem = self.pose(layout).weighted(
                layout.sorted(layout.data.weights * layout.data.seen)
            )
            if weights_meet(problem, problem.weights):
                raise ValueError(
                    "With weight_kind='probability', weights that vary within a cluster bias a fit "
                    "that has a working correlation. Set correlation='independence'; the standard "
                    "errors still allow for the clusters."
                )
        if (
            self.marginal.dispersion
            and self.marginal.family.binary
            and np.isin(layout.data.y[layout.data.seen], (0, 1)).all()
        ):
            raise ValueError(
                "dispersion is not supported with family='binomial' and a y of 0 and 1, whose "
                "variance follows from the mean. It is for proportions of several trials."
            )
        if labels.ids is None:
            return [MISSING_GROUPS]
        if structure.uses_time:
            check_distinct_times(
                layout.clusters, labels.ids, f"The {structure.name} correlation", layout
            )
        notes = labels.visit_notes()
        # With subgroups, a cluster rightly repeats its times.
        if layout.data.subgroups is not None:
            return notes
        return notes + repeat_notes(layout, layout.clusters)

    def pose(self, layout: Layout) -> Problem:
        data, y = layout.data, np.ascontiguousarray(layout.sorted(layout.data.y))
        return Problem(
            layout.design,
            np.where(np.isnan(y), np.nanmean(y), y) if self.marginal.misses_visits else y,
            layout.sorted(data.offset),
            None,
            self.marginal.family,
            self.marginal.link,
            self.marginal.structure(layout.clusters, data.visits),
            self.marginal.sampled or (self.marginal.dropout is not None and data.weights is None),
        )

    @abstractmethod
    def solve_with_dropout(self, problem: Problem, layout: Layout, visits: Attendance) -> Fit:
        """Return the estimate that is weighted for the visits that were not seen."""

    def fit(self, problem: Problem, layout: Layout) -> Fit:
        """Solve, and then refit for each further part of the model, with the weights held."""
        overdispersed = isinstance(problem.family, NegativeBinomial)
        plain = replace(problem, family=Poisson()) if overdispersed else problem
        if (visits := layout.attendance(self.marginal.sampled)) is None:
            estimate = self.solve(plain, layout)
        else:
            estimate = self.solve_with_dropout(plain, layout, visits)
        holding = self.keeps_outliers, self.control
        if overdispersed:
            estimate = refit_negative_binomial(problem, estimate, self.flag_cutoff, *holding)
        if layout.data.dispersion is None:
            return estimate
        return refit_with_dispersion(
            self.at_estimate(problem, estimate),
            estimate,
            layout.sorted(layout.data.dispersion),
            None if self.marginal.sampled else layout.sorted(layout.data.weights),
            float(estimate.retained_variance(self.flag_cutoff)),
            *holding,
        )

    def family_at(self, estimate: Fit) -> Family:
        """Return the family with the theta that was fitted, if it has one."""
        family = self.marginal.family
        if isinstance(family, NegativeBinomial) and estimate.theta is not None:
            return replace(family, theta=estimate.theta)
        return family

    def step(self, problem: Problem) -> float:
        return problem.correlation.step

    def at_estimate(self, problem: Problem, estimate: Fit) -> Problem:
        return (
            problem if estimate.theta is None else replace(problem, family=self.family_at(estimate))
        )

    def covariates(self, layout: Layout) -> Covariates:
        return replace(layout.covariates, timed=layout.data.time is not None)

    def linearize(self, problem: Problem, estimate: Fit) -> GEELinearization:
        kind = GEELinearization if estimate.staying is None else DropoutLinearization
        return kind(problem, estimate)

    def rows_in(self, estimate: Fit) -> Array | slice:
        if estimate.staying is not None:
            return estimate.staying.planned
        return estimate.counted_rows

    def restricted(self, problem: Problem, estimate: Fit, allowed: Array) -> Any:
        return restricted_regression(problem, estimate, allowed, self.control)

    def review(self, fit: GEELinearization, estimate: Fit) -> list[Note]:
        notes = list[Note]()
        if not (estimate.given is None or self.marginal.sampled or estimate.staying):
            notes = informative_weight_notes(fit, estimate.given[self.rows_in(estimate)])
        return edge_notes(fit) + (notes or between_subject_notes(fit) or two_estimates_notes(fit))

    def estimand(self, estimate: Fit) -> str:
        """Say what the coefficients describe."""
        return "the mean of the rows that are not wrong" if self.resists else "the mean of all rows"

    def facts(self, estimate: Fit) -> dict[str, str]:
        given, marginal = estimate.given, self.marginal
        facts = dropout_facts(marginal.dropout, marginal.max_weight, estimate)
        if given is None or estimate.staying is not None:
            return facts
        kind = "probability" if marginal.sampled else "precision"
        return facts | {
            "Weights": f"{kind}, from {given[given > 0].min():.3g} to {given.max():.3g}"
        }

    def attributes(
        self, problem: Problem, layout: Layout, labels: Labels, estimate: Fit
    ) -> dict[str, Any]:
        intercept, slopes = layout.basis.split(estimate.beta)
        attributes = {
            "coef_": slopes,
            "intercept_": intercept,
            "scale_": estimate.scale,
            "correlation_": problem.correlation.reported(estimate.alpha),
        }
        if estimate.precision is not None:
            attributes["dispersion_"] = restore_order(
                estimate.scale / estimate.precision, layout.order
            )
        if self.marginal.dropout is not None:
            attributes["weights_"] = restore_order(
                inverse_probabilities(estimate, problem.n_rows), layout.order
            )
        if estimate.theta is not None:
            attributes["theta_"] = estimate.theta
        if estimate.flagged is not None:
            attributes["outliers_"] = restore_order(estimate.flagged, layout.order)
        return attributes

    def robustness(self, problem: Problem, estimate: Any) -> Array:
        """Return the weight that a robust fit gives each sorted row."""
        return estimate.robustness

    def extreme_rows(self, estimate: Fit) -> Array | None:
        """Return the sorted rows that a leverage rule left out, if the method has one."""
        return None


@dataclass(frozen=True, eq=False)
class Classical(Regression[Estimate]):
    result = Estimate

    def solve(self, problem: Problem, layout: Layout) -> Estimate:
        weights = layout.sorted(layout.data.weights)
        estimate = solve(problem.weighted(weights), self.control)
        return estimate if weights is None else replace(estimate, given=weights.copy())

    def solve_with_dropout(self, problem: Problem, layout: Layout, visits: Attendance) -> Estimate:
        chances = model_of_staying(
            visits, layout.sorted(layout.data.history), visits.at_risk, self.control
        )
        given, staying = chances.weighted(visits, self.marginal.max_weight)
        root = solve_weighted(problem, given, staying, self.control)
        return replace(root, notes=root.notes + chances.notes, given=given, staying=staying)
