"""Resistant GEE: Mallows weights for covariates, and debiased Huber weights for residuals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..._core import DEFAULT_CUTOFF, Array, Control, Note, Problem, product, solve
from ..._core.clusters import restore_order
from ..._core.families import TrimmableFamily
from ..._inputs.covariates import Covariates
from ..._inputs.dataset import Labels, Layout
from ..._inputs.parameters import Switches
from ..._inputs.vectors import check_binary
from ..robust.detected import fit_robust_start
from ..robust.estimate import RobustEstimate, ValidRows
from ..robust.leverage import automatic_screening
from ..robust.method import Robust
from ..robust.screening import Screening, loses_precision
from .binary import binary_weights, fit_screened_binary, screened_binary
from .huber import at_root, clipped, huber_psi, narrow_counts, winsorized


@dataclass(frozen=True, eq=False, kw_only=True)
class ResistantEstimate(RobustEstimate):
    """The weights are the Mallows weights."""

    # Where the standardized residuals were clipped, if not at the bound that was asked for.
    clipped_at: float | None = None


@dataclass(frozen=True, eq=False)
class Resistant(Robust[ResistantEstimate]):
    """An infinite ``bound`` clips no residual."""

    mallows: bool
    bound: float
    steps: Switches

    result = ResistantEstimate

    @property
    def keeps_outliers(self) -> bool:
        return not self.marginal.family.binary

    def estimand(self, estimate: ResistantEstimate) -> str:
        return "the mean of all rows, with the influence of each bounded"

    def check(self, layout: Layout, labels: Labels) -> list[Note]:
        if self.marginal.family.binary:
            check_binary(layout.data.y)
        return super().check(layout, labels)

    def fit_robust(
        self, problem: Problem, covariates: Covariates, intercept: bool
    ) -> ResistantEstimate:
        """Fit from a trimmed start, which also supplies the scale and the working correlation."""
        mallows, bound, control = self.mallows, self.bound, self.control
        if isinstance(problem.family, TrimmableFamily):
            start, valid_rows = fit_robust_start(problem, covariates, self.steps, control)
            screening, weights = _screened(problem, covariates, start) if mallows else None, None
            if screening is not None:
                weights = (
                    1.0 * screening.keep
                    if loses_precision(problem, screening, start)
                    else screening.weights
                )
            estimate = _fit_from_start(problem, start, valid_rows, weights, bound, control)
        else:
            screening = screened_binary(problem, covariates) if mallows else None
            estimate = fit_screened_binary(problem, screening, bound, DEFAULT_CUTOFF, control)[0]
        notes = estimate.notes + (() if screening is None else screening.notes)
        return ResistantEstimate.of(estimate, notes=notes)

    def attributes(
        self, problem: Problem, layout: Layout, labels: Labels, estimate: ResistantEstimate
    ) -> dict[str, Any]:
        weights = np.ones(problem.n_rows) if estimate.weights is None else estimate.weights * 1.0
        attributes = super().attributes(problem, layout, labels, estimate)
        return attributes | {"leverage_weights_": restore_order(weights, layout.order)}

    def robustness(self, problem: Problem, estimate: ResistantEstimate) -> Array:
        """Return Mallows' weight times Huber's."""
        if problem.family.binary:
            return binary_weights(problem, estimate)
        if estimate.detection is None:
            return estimate.robustness
        sizes = np.abs(estimate.detection.residual) / (estimate.clipped_at or self.bound)
        return estimate.robustness / np.fmax(sizes, 1)

    def extreme_rows(self, estimate: ResistantEstimate) -> Array | None:
        return None if estimate.weights is None else estimate.weights == 0

    def downweighted(self, estimate: ResistantEstimate) -> Array | None:
        if estimate.detection is None:  # For 0/1 rows the weight follows the mean, not the row's y.
            return None
        clipped = np.abs(estimate.detection.residual) > (estimate.clipped_at or self.bound)
        return clipped if estimate.weights is None else clipped | (estimate.weights < 1)


def _screened(problem: Problem, covariates: Covariates, start: RobustEstimate) -> Screening:
    """Apply the leverage rule, with the start's log odds as the evidence against a remote row."""
    against = np.where(start.outliers, np.inf, -np.inf)
    if start.detection is not None and start.detection.probability is not None:
        against = special.logit(start.detection.probability)
    return automatic_screening(
        problem.design, covariates, problem.clusters, None, lambda *_: against
    )


def _fit_from_start(
    problem: Problem,
    start: RobustEstimate,
    valid_rows: ValidRows | None,
    weights: Array | None,
    bound: float,
    control: Control,
) -> RobustEstimate:
    if valid_rows is None or (start.scale == 0 and np.isfinite(bound)):
        return _exact(problem, start, weights)
    bounded, psi_function, cut = problem, None, None
    if np.isfinite(bound) and (problem.family.has_atom or narrow_counts(problem, valid_rows)):
        cut = max(bound, DEFAULT_CUTOFF)
        bounded = replace(problem, y=clipped(problem, valid_rows, cut))
    elif np.isfinite(bound) and not valid_rows.point_mass.any():
        shares = None if problem.shares is None else problem.weighted(weights).shares
        noise = valid_rows.noise if weights is None else valid_rows.noise.take(weights > 0)
        psi_function = huber_psi(noise, bound, shares)
    elif np.isfinite(bound):
        bounded = replace(problem, y=winsorized(problem, valid_rows, bound))
    part = bounded.weighted(weights)
    estimate = solve(
        part, control, start.beta, psi_function=psi_function, alpha=start.alpha, hold_alpha=True
    )
    detection = valid_rows.detection
    notes = tuple(dict.fromkeys(start.notes + estimate.notes))
    if (
        weights is not None and not weights.all()
    ):  # Then the remote rows that the start kept are out.
        detection = replace(detection.flag_covariates(weights == 0), remote=(0, 1.0))
        notes = tuple(note for note in notes if note.code != "remote_rows_decide")
    return ResistantEstimate.of(
        at_root(estimate, part, psi_function, detection.flagged),
        clipped_at=cut,
        converged=estimate.converged and start.converged,
        scale=start.scale,
        notes=notes,
        weights=weights,
        noise=start.noise,
        detection=detection,
    )


def _exact(problem: Problem, start: RobustEstimate, weights: Array | None) -> RobustEstimate:
    """Return a start that leaves no spread to clip by, under the weights for the covariates."""
    if start.scale != 0:  # There were too few rows to trim, and so too few to screen.
        return RobustEstimate.of(start)
    detection, outliers = start.detection, start.outliers
    if weights is not None and detection is not None:
        detection = detection.flag_covariates(weights == 0)
        outliers = detection.flagged
    if not (possible := problem.family.valid(problem.mean(start.beta))).all():
        weights = product(weights, possible * 1.0)
    zeros = np.zeros(problem.n_rows if weights is None else np.count_nonzero(weights))
    return RobustEstimate.of(
        start,
        weights=weights,
        residual=zeros,
        psi_slope=None,
        outliers=outliers,
        detection=detection,
    )
