"""The multinomial logit by weighted moments."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ..._core import Array, Control, Note, inverse
from ..._core.clusters import restore_order
from ..._covariance.association import estimate_association
from ..._inference.linearization import Linearization
from ..._inputs.classes import class_order
from ..._inputs.covariates import Covariates
from ..._inputs.dataset import Labels, Layout
from ..multiclass.likelihood import FALLBACK_RIDGE, maximize, unlikely
from ..multiclass.linearization import class_linearization
from ..multiclass.method import ClassMethod, odds_ratio_table
from ..robust.distances import robust_distances
from ..robust.leverage import screened_classes
from ..robust.screening import Screening, screen
from .linearization import MomentLinearization
from .moments import Multinomial
from .ridge import automatic_penalty, near_separation, ridge_penalty
from .solver import MomentEstimate, moment_equation, solve_moments, uninformed_information

# The distances average the number of coefficients, and the automatic cutoff is this times as much.
# At half of it, the long tails of real covariates are weighted down and predicted badly.
_AUTOMATIC_CUTOFF = 100.0
# A class rarer than this has its distance cutoff raised in proportion: its rows are all distant.
_RARE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class WeightedMoments(ClassMethod[Multinomial, MomentEstimate]):
    distance_cutoff: float | Literal["auto"]
    leverage: str | None
    leverage_cutoff: float | None
    ridge: float | Literal["auto"]

    result = MomentEstimate

    @property
    def resists(self) -> bool:
        return self.leverage is not None or self.distance_cutoff != np.inf

    def classical(self) -> WeightedMoments:
        return replace(self, distance_cutoff=np.inf, leverage=None)

    def cutoff_for(self, size: int) -> float:
        """Return the distance cutoff of a model with this many coefficients."""
        automatic = self.distance_cutoff == "auto"
        return _AUTOMATIC_CUTOFF * size if automatic else float(self.distance_cutoff)

    def expects_groups(self, layout: Layout) -> bool:
        """The method was designed for independent rows, so only a sign of clusters counts."""
        return self.association != "independence" or layout.data.time is not None

    def pose(self, layout: Layout) -> Multinomial:
        y = layout.sorted(layout.data.y)
        shifts = None if layout.data.offset is None else layout.sorted(layout.data.offset).T
        return Multinomial(layout.design, y, int(y.max()) + 1, layout.clusters, shifts=shifts)

    def check(self, layout: Layout, labels: Labels) -> list[Note]:
        if self.association == "uniform" and layout.data.ranks is None:
            raise ValueError(
                "association='uniform' needs classes with an order. Pass y as an ordered "
                "Categorical, or use association='exchangeable'."
            )
        return super().check(layout, labels)

    def solve_rows(
        self, problem: Multinomial, covariates: Covariates, layout: Layout
    ) -> MomentEstimate:
        """Screen the rows for leverage, then solve the weighted moment equations on the rest."""
        intercept = layout.basis.intercept
        control = self.control
        leverage_cutoff = self.leverage_cutoff
        penalty = None  # The automatic one follows the rows that are kept.
        if self.ridge != "auto":
            slopes = layout.basis.to_user[int(intercept) :] * np.sqrt(self.ridge)
            penalty = ridge_penalty(problem.n_classes, slopes)
        shares = problem.counts / problem.total
        cutoffs = self.cutoff_for(problem.size) * np.maximum(1, _RARE_SHARE / shares)
        screening = self._screen(problem, covariates, penalty, intercept)
        part = problem.times(screening.fractions).take(np.flatnonzero(screening.keep))
        if penalty is None:
            penalty = automatic_penalty(part, intercept)
        notes = (
            list(screening.notes)
            if self.leverage in ("auto", "mcd") and not leverage_cutoff
            else []
        )
        if leverage_cutoff is not None and screening.cutoff > leverage_cutoff:
            cause = f"leverage_cutoff={leverage_cutoff:g} would remove most of a class"
            notes.append(
                Note(
                    "leverage_cutoff_raised",
                    "data",
                    f"{cause}, so it was raised to {screening.cutoff:.4g}.",
                )
            )
        root, stage = solve_moments(part, cutoffs, penalty, control)
        if self.association != "independence" and not root.stopped:
            ranks = np.arange(part.n_classes) if layout.data.ranks is None else layout.data.ranks
            odds, found = estimate_association(self.association, ranks, part)
            root = moment_equation(part, cutoffs, penalty, odds).solve(root.beta, control)
            notes += found + root.notes
        if root.stopped:
            penalty = penalty + FALLBACK_RIDGE * automatic_penalty(part, intercept)
            root, _ = solve_moments(part, cutoffs, penalty, control)
            root = replace(root, converged=False)
            when = "" if stage == "likelihood" and part is problem else " once rows are weighted"
            message = (
                f"The classes show complete or quasi-complete separation{when}, so some "
                "coefficients have no finite estimate. A small penalty keeps the fit finite, but "
                "its standard errors are not valid. Set ridge='auto', or to a positive value."
            )
            notes.append(Note("separation", "separation", message))
        information = part.information(root.beta)
        if root.converged and not penalty.any():
            notes += near_separation(
                root.beta, information, automatic_penalty(part, intercept), part
            )
        metric = part.metric(information + penalty)
        own, plain = np.empty((3, problem.n_rows)), replace(problem, weights=None)
        for rows in problem.blocks():
            moments = plain.moments(root.beta, rows, metric, cutoffs)
            cells = moments.y, np.arange(len(moments.y))
            own[:, rows] = (
                moments.weights[cells],
                moments.distances[cells],
                moments.probabilities[cells],
            )
        weights = own[0] * screening.weights
        return MomentEstimate(
            beta=root.beta,
            n_iter=root.n_iter,
            converged=root.converged,
            notes=tuple(notes),
            penalty=penalty,
            cutoffs=cutoffs,
            leverage_cutoff=screening.cutoff,
            weights=weights,
            distances=own[1].copy(),
            leverages=screening.leverages,
            leverage_weights=screening.fractions,
            outliers=~screening.keep | (unlikely(own[2], shares[problem.y]) & (own[0] < 1)),
            association=root.association,
            metric=metric,
        )

    def _screen(
        self, problem: Multinomial, covariates: Covariates, penalty: Array | None, intercept: bool
    ) -> Screening:
        """Apply the leverage rule. The hat matrix takes the ``penalty``, or the automatic one."""
        rule, cutoff = self.leverage, self.leverage_cutoff
        if rule == "auto" and cutoff is None:
            return screened_classes(problem, covariates)
        if rule == "hat":
            automatic = automatic_penalty(problem, intercept)
            penalty = automatic if penalty is None else penalty
            uninformed = uninformed_information(problem)
            root = maximize(problem, uninformed, penalty, Control(tol=1e-6))
            if root.stopped:
                penalty = penalty + FALLBACK_RIDGE * automatic
                root = maximize(problem, uninformed, penalty, Control(tol=1e-6))
            metric = inverse(problem.information(root.beta) + penalty)
            leverages = np.empty(problem.n_rows)
            for rows in problem.blocks():
                # The trace of a row's hat matrix is its expected distance.
                moments = problem.moments(root.beta, rows, metric, np.ones(problem.n_classes))
                leverages[rows] = (moments.probabilities * moments.distances).sum(axis=0)
            usual = 2 * problem.size / problem.total
        else:
            leverages, usual = robust_distances(covariates)
        if rule is None:
            return Screening(leverages, np.inf, np.ones(problem.n_rows, dtype=bool))
        return screen(leverages, cutoff or usual, problem.design, covariates, problem.outcomes)

    def linearize(self, problem: Multinomial, estimate: MomentEstimate) -> Linearization:
        if estimate.association is None and estimate.staying is None:
            return MomentLinearization(problem, estimate)
        part = estimate.part(problem)
        equation = moment_equation(part, estimate.cutoffs, estimate.penalty, estimate.association)
        return class_linearization(equation, estimate.beta, estimate.staying)

    def restricted(
        self, problem: Multinomial, estimate: MomentEstimate, allowed: Array
    ) -> MomentEstimate:
        """Solve the moment equations in that span for every class, on the rows that were kept."""
        if not allowed.size:
            return replace(estimate, beta=np.zeros(problem.size), metric=None)
        part = estimate.part(problem)
        every = np.kron(np.eye(problem.n_classes - 1), allowed)
        narrow = replace(part, design=part.design.within(allowed))
        penalty = every.T @ estimate.penalty @ every
        root, _ = solve_moments(narrow, estimate.cutoffs, penalty, self.control)
        if estimate.association is not None and not root.stopped:
            equation = moment_equation(narrow, estimate.cutoffs, penalty, estimate.association)
            root = equation.solve(root.beta, self.control)
        estimate = replace(estimate, metric=None)
        return replace(
            estimate, beta=every @ root.beta, converged=root.converged, association=root.association
        )

    def facts(self, estimate: MomentEstimate) -> dict[str, str]:
        left_out = np.count_nonzero(estimate.weights == 0)
        rule = (
            f"leaves out {left_out} rows for extreme covariates ({self.leverage}, cutoff "
            f"{estimate.leverage_cutoff:.4g})"
        )
        if self.leverage == "auto" and self.leverage_cutoff is None:
            rule = f"leaves out {left_out} rows for their covariates"
        mean, cutoff = estimate.weights.mean(), self.cutoff_for(len(estimate.beta))
        facts = super().facts(estimate) | {
            "Leverage rule": rule if self.leverage else "none",
            "Distance cutoff": f"{cutoff:g}: a row with a larger distance counts less; "
            f"the mean weight is {mean:.2f}",
        }
        if estimate.association is None:
            facts["Correlation"] = "not modelled; the sandwich allows for it. There is no scale."
        ridge = self.ridge if self.ridge == "auto" else f"{self.ridge:g}"
        return facts | ({"Ridge": ridge} if self.ridge else {})

    def attributes(
        self, problem: Multinomial, layout: Layout, labels: Labels, estimate: MomentEstimate
    ) -> dict[str, Any]:
        assert labels.classes is not None
        basis, n_classes = layout.basis, problem.n_classes
        table = np.zeros((n_classes, 1 + layout.data.X.shape[1]))
        rows = class_order(n_classes, labels.reference)[1:]
        coefficients = estimate.beta.reshape(n_classes - 1, -1) @ basis.to_user.T
        table[rows, int(not basis.intercept) :] = coefficients
        if n_classes == 2:
            table = table[1:] - table[:1]
        per_row = ("distances", "leverages", "outliers")
        return (
            {
                "classes_": labels.classes.copy(),
                "coef_": table[:, 1:].copy(),
                "intercept_": table[:, 0].copy(),
                "leverage_cutoff_": estimate.leverage_cutoff,
                "local_odds_ratios_": odds_ratio_table(estimate.association, layout.data, labels),
            }
            | self.weights(estimate, layout)
            | {f"{name}_": restore_order(getattr(estimate, name), layout.order) for name in per_row}
        )
