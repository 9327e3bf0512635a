"""The cumulative model of ordered classes, by GEE."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from ..._core import Array, Control, Note
from ..._core.classes import ClassEstimate
from ..._core.clusters import restore_order
from ..._core.design import Basis
from ..._covariance.association import estimate_association
from ..._inputs.covariates import Covariates
from ..._inputs.dataset import Labels, Layout
from ..multiclass.equation import ClassEquation, ClassRoot, Weighing
from ..multiclass.likelihood import (
    FALLBACK_RIDGE,
    is_separated,
    maximize,
    shrunk_weights,
    spread_penalty,
)
from ..multiclass.linearization import ClassLinearization, class_linearization
from ..multiclass.method import ClassMethod, odds_ratio_table
from .cumulative import Cumulative, Distribution

_SEPARATION = Note(
    "separation",
    "separation",
    "The classes show complete or quasi-complete separation: among the rows that count, some "
    "covariates put them in order exactly (a level with only the lowest class, for example). A "
    "coefficient then has no finite estimate. A small penalty keeps the fit finite, but its "
    "standard errors are not valid. Drop or merge the covariate or level.",
)


@dataclass(frozen=True, eq=False)
class OrdinalEstimate(ClassEstimate):
    """An ordinal fit in working coordinates."""

    beta: Array
    n_iter: int
    converged: bool
    notes: tuple[Note, ...]
    penalty: Array
    # The log odds ratios of two rows of a cluster; None for independence.
    association: Array | None
    # A resistant fit has each class's bound.
    cutoffs: Array | None = None
    leverage_cutoff: float = np.inf


@dataclass(frozen=True, eq=False)
class Ordinal(ClassMethod[Cumulative, OrdinalEstimate]):
    distribution: Distribution

    result = OrdinalEstimate

    def pose(self, layout: Layout) -> Cumulative:
        y = layout.sorted(layout.data.y)
        offset = layout.sorted(layout.data.offset)
        shifts = None if offset is None else -offset[None]
        return Cumulative(
            layout.design, y, int(y.max()) + 1, layout.clusters, self.distribution, shifts=shifts
        )

    def solve_rows(
        self, problem: Cumulative, covariates: Covariates, layout: Layout
    ) -> OrdinalEstimate:
        return self.solved(problem, None)

    def weighing(self, bounds: Array | None) -> Weighing | None:
        """Return the weights of the labels under these bounds. The classical fit has none."""
        return None

    def solved(self, problem: Cumulative, bounds: Array | None) -> OrdinalEstimate:
        """Estimate the association, and solve the equation under it."""
        odds, notes, size = None, tuple[Note, ...](), problem.size
        if self.association != "independence":
            ranks = np.arange(problem.n_classes)
            odds, notes = estimate_association(self.association, ranks, problem)
        equation = ClassEquation(problem, np.zeros((size, size)), odds, self.weighing(bounds))
        if (root := solve_ordinal(equation, self.control)).stopped:
            slopes = np.pad(spread_penalty(problem, True), (problem.n_classes - 2, 0))
            equation = replace(equation, penalty=FALLBACK_RIDGE * slopes, association=None)
            root = solve_ordinal(equation, self.control)
            root = replace(root, converged=False, notes=(_SEPARATION,))
        found = root.beta, root.n_iter, root.converged, notes + root.notes
        return OrdinalEstimate(*found, equation.penalty, root.association, bounds)

    def equation(self, problem: Cumulative, estimate: OrdinalEstimate) -> ClassEquation:
        """Return the equation that an estimate solves, on the rows that count."""
        part, weighing = estimate.part(problem), self.weighing(estimate.cutoffs)
        return ClassEquation(part, estimate.penalty, estimate.association, weighing)

    def linearize(self, problem: Cumulative, estimate: OrdinalEstimate) -> ClassLinearization:
        equation = self.equation(problem, estimate)
        return class_linearization(equation, estimate.beta, estimate.staying)

    def restricted(
        self, problem: Cumulative, estimate: OrdinalEstimate, allowed: Array
    ) -> OrdinalEstimate:
        """Solve the ordinal equation with free thresholds, and slopes in that span."""
        slopes = linalg.orth(allowed[1:], 1e-9) if allowed.shape[1] > 1 else allowed[1:, :0]
        equation = self.equation(problem, estimate)
        design = equation.problem.design.within(linalg.block_diag(1.0, slopes))
        every = linalg.block_diag(np.eye(problem.n_classes - 1), slopes)
        narrow = replace(equation.problem, design=design)
        root = solve_ordinal(
            replace(equation, problem=narrow, penalty=every.T @ estimate.penalty @ every),
            self.control,
        )
        return replace(
            estimate, beta=every @ root.beta, converged=root.converged, association=root.association
        )

    def to_user(self, basis: Basis, size: int) -> Array:
        cuts = size - basis.to_user.shape[1] + 1
        matrix = linalg.block_diag(np.eye(cuts), basis.to_user[1:, 1:])
        matrix[:cuts, cuts:] = -basis.to_user[0, 1:]
        return matrix

    def facts(self, estimate: OrdinalEstimate) -> dict[str, str]:
        model = f"cumulative {self.distribution.link}; a positive coefficient means higher classes"
        facts = {"Model": model} | super().facts(estimate)
        if estimate.association is None:
            facts["Association"] = "not modelled; the sandwich allows for it"
        return facts

    def attributes(
        self, problem: Cumulative, layout: Layout, labels: Labels, estimate: OrdinalEstimate
    ) -> dict[str, Any]:
        assert labels.classes is not None
        numbers = self.to_user(layout.basis, problem.size) @ estimate.beta
        attributes = {
            "classes_": labels.classes.copy(),
            "ordered_classes_": labels.classes[np.array(labels.ranking)],
            "thresholds_": numbers[: problem.n_classes - 1],
            "coef_": numbers[problem.n_classes - 1 :],
            "local_odds_ratios_": odds_ratio_table(estimate.association, layout.data, labels),
        }
        if estimate.outliers is not None:
            attributes["outliers_"] = restore_order(estimate.outliers, layout.order)
        return attributes | self.weights(estimate, layout)


def solve_ordinal(equation: ClassEquation, control: Control) -> ClassRoot:
    """Solve from the maximum of the likelihood."""
    problem, penalty = equation.problem, equation.penalty
    uninformed = problem.likelihood(problem.start(), shrunk_weights(problem.design))[2]
    start = maximize(problem, uninformed, penalty, control.rough())
    if start.stopped:
        return start
    root = equation.solve(start.beta, control)
    if problem.penalty is not None:
        return replace(root, stopped=False)
    if root.stopped or is_separated(problem.likelihood(root.beta)[2] + penalty, uninformed):
        return replace(start, stopped=True)
    return root
