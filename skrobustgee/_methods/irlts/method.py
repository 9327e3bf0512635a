"""Iteratively reweighted least trimmed squares."""

from dataclasses import dataclass, replace
from math import ceil
from numbers import Integral
from typing import Any

import numpy as np

from ..._core import DEFAULT_CUTOFF, Array, Note, Problem, placed, solve
from ..._core.clusters import restore_order
from ..._inputs.covariates import Covariates
from ..._inputs.dataset import Labels, Layout
from ..._inputs.parameters import Switches
from ..._inputs.vectors import check_binary
from ..._outliers.detector import DetectorOptions, detect_outliers
from ..._outliers.lts import Search, fit_lts
from ..._outliers.lts_sample import compute_min_h
from ..._outliers.point_masses import refuse_exact_zeros
from ..._outliers.start import restrict_search
from ..._outliers.weights import convert_odds_to_weights
from ..gee.held import with_dropout_weights
from ..resistant.binary import binary_weights, fit_screened_binary, screened_binary
from ..resistant.huber import HUBER
from ..robust.detected import attach_outliers, check_whole_counts
from ..robust.estimate import RobustEstimate
from ..robust.method import Robust
from ..robust.notes import check_h_binding, check_real_tail
from ..robust.weights import classical_fit, robustness_weights
from .raw import build_raw_estimate


@dataclass(frozen=True, eq=False, kw_only=True)
class TrimmedEstimate(RobustEstimate):
    """The final fit, and the raw one with its rows."""

    raw_beta: Array
    raw_support: Array

    def among(self, used: Array) -> TrimmedEstimate:
        return replace(super().among(used), raw_support=placed(self.raw_support, used))


def get_probabilities(estimate: RobustEstimate) -> Array:
    """Return each sorted row's probability of being wrong; NaN where no model gives one."""
    if estimate.detection is None or estimate.detection.probability is None:
        return np.full(len(estimate.outliers), np.nan)
    return estimate.detection.probability


def keeps_all(h: float, n_rows: int) -> bool:
    return h == (n_rows if isinstance(h, Integral) else 1)


def kept_rows(h: float, n_rows: int, width: int) -> int:
    """Return h as a count, raised to the least that a fit of this many coefficients can keep."""
    count = h if isinstance(h, Integral) else ceil(h * n_rows - 1e-9)
    if count > n_rows:
        raise ValueError(f"h={h} is more than the number of rows, n_samples={n_rows}.")
    return max(int(count), compute_min_h(n_rows, width))


def resampled_h(h: float, n_rows: int) -> float:
    """Resamples of ragged clusters differ in their rows, so a count becomes a share."""
    return max(int(h) / n_rows, 0.5) if isinstance(h, Integral) else h


def left_out_words(estimate: RobustEstimate, classical: str) -> str:
    """Say in one sentence what a fit estimates, and how many rows it leaves out."""
    weights = (
        estimate.robustness if estimate.given is None else estimate.robustness[estimate.given > 0]
    )
    lighter = np.sum((weights >= 0.5) & (weights < 1))
    return (
        f"the mean of the rows that are not wrong, by the classical {classical} with "
        f"{np.sum(weights < 0.5)} of {len(weights)} rows left out"
        + f" and {lighter} weighted down"
        * bool(lighter)
    )


@dataclass(frozen=True, eq=False)
class Trimmed(Robust[TrimmedEstimate]):
    """Without starts, the search begins at the classical fit."""

    h: float = 0.5
    reweight: bool = True
    cutoff: float = DEFAULT_CUTOFF
    stabilized: bool = True
    n_starts: int = 500
    seed: int = 0
    steps: Switches = Switches()
    check_tails: bool = True

    result = TrimmedEstimate

    @property
    def flag_cutoff(self) -> float:
        return self.cutoff

    def check(self, layout: Layout, labels: Labels) -> list[Note]:
        if self.marginal.family.binary and not keeps_all(self.h, len(layout.data.y)):
            check_binary(layout.data.y)
        return super().check(layout, labels)

    def fit_robust(
        self, problem: Problem, covariates: Covariates, intercept: bool
    ) -> TrimmedEstimate:
        h = kept_rows(self.h, problem.n_rows, problem.design.n_free)
        # The default fit still tests the rows where a share below 1 rounds up to all of them.
        detects = self.reweight and not problem.family.binary
        detects &= compute_min_h(problem.n_rows, problem.design.n_free) < problem.n_rows
        if keeps_all(self.h, problem.n_rows) or (h == problem.n_rows and not detects):
            estimate, everything = solve(problem, self.control), np.ones(problem.n_rows, dtype=bool)
            return TrimmedEstimate.of(
                estimate, outliers=~everything, raw_beta=estimate.beta, raw_support=everything
            )
        if problem.family.binary:
            return self._solve_binary(problem, covariates, h)
        search = Search(h, self.stabilized, self.n_starts, self.seed)
        if self.reweight:
            estimate, raw_beta, support = self._fit_without_outliers(problem, covariates, search)
        else:  # This is the estimator of Nisa and Herawati.
            refuse_exact_zeros(problem, "reweight=True")
            raw = fit_lts(problem, search, self.control)
            estimate = build_raw_estimate(problem, raw, self.cutoff)
            raw_beta, support = raw.estimate.beta, raw.support
        notes = estimate.notes + check_whole_counts(problem)
        return TrimmedEstimate.of(estimate, notes=notes, raw_beta=raw_beta, raw_support=support)

    def _fit_without_outliers(
        self, problem: Problem, covariates: Covariates, search: Search
    ) -> tuple[RobustEstimate, Array, Array]:
        """Return the classical fit without the rows that are probably wrong. At least h remain.

        Also return the coefficients and the rows of the raw fit.
        """
        control = self.control
        options = DetectorOptions(self.steps, self.cutoff, search, control)
        result = detect_outliers(problem, covariates, options)
        weights = robustness_weights(result.log_odds, search.h, problem.design)
        estimate = classical_fit(problem, weights, result.flagged, control)
        estimate = attach_outliers(problem, estimate, result, weights)[0]
        min_h = compute_min_h(problem.n_rows, problem.design.n_free)
        notes = estimate.notes + check_h_binding(result.log_odds, result.flagged, weights, min_h)
        if self.check_tails:
            notes += check_real_tail(problem, estimate)

        raw_beta, support = result.raw_beta, result.raw_support
        subset, search = restrict_search(problem, result.searched, search)
        if search.h > support.sum():  # The detector started from the best half.
            raw = fit_lts(subset.unweighted().independent(), search, control)
            raw_beta, support = raw.estimate.beta, placed(raw.support, result.searched)
        raw_beta = solve(problem.unweighted().weighted(support), control.rough(), raw_beta).beta
        return replace(estimate, notes=notes), raw_beta, support

    def _solve_binary(self, problem: Problem, covariates: Covariates, h: int) -> TrimmedEstimate:
        """Trim the rows for their covariates, and bound the others' residuals."""
        screening = screened_binary(problem, covariates, self.cutoff, h)
        bound = HUBER if self.reweight else np.inf
        estimate, raw = fit_screened_binary(problem, screening, bound, self.cutoff, self.control)
        assert screening.log_odds is not None
        odds, min_h = screening.log_odds, compute_min_h(problem.n_rows, problem.design.n_free)
        notes = estimate.notes + check_h_binding(
            odds, convert_odds_to_weights(odds) == 0, screening.weights, min_h
        )
        notes += screening.notes if self.cutoff >= DEFAULT_CUTOFF else ()
        return TrimmedEstimate.of(estimate, notes=notes, raw_beta=raw, raw_support=screening.keep)

    def attributes(
        self, problem: Problem, layout: Layout, labels: Labels, estimate: TrimmedEstimate
    ) -> dict[str, Any]:
        intercept, slopes = layout.basis.split(estimate.raw_beta)
        return super().attributes(problem, layout, labels, estimate) | {
            "outlier_probability_": restore_order(get_probabilities(estimate), layout.order),
            "raw_coef_": slopes,
            "raw_intercept_": intercept,
            "raw_support_": restore_order(estimate.raw_support, layout.order),
        }

    def extreme_rows(self, estimate: TrimmedEstimate) -> Array | None:
        if not self.marginal.family.binary:
            return None
        return ~estimate.raw_support & (estimate.given is None or estimate.given > 0)

    def estimand(self, estimate: TrimmedEstimate) -> str:
        if self._is_classical(estimate):
            return self.classical().estimand(estimate)
        if estimate.residual is None and not self.marginal.family.binary:
            return left_out_words(estimate, "GEE")
        weighted = (
            estimate.subject_weight is not None and estimate.subject_weight.max() > 1
        )  # As format 3 did.
        return super().estimand(estimate) + ", with erratic subjects weighted down" * bool(weighted)

    def correlated(self, problem: Problem, estimate: TrimmedEstimate) -> TrimmedEstimate:
        if estimate.residual is not None or estimate.separated:
            return super().correlated(problem, estimate)
        return with_dropout_weights(problem, estimate, self.control)

    def robustness(self, problem: Problem, estimate: TrimmedEstimate) -> Array:
        binary = problem.family.binary
        return binary_weights(problem, estimate) if binary else estimate.robustness

    def _is_classical(self, estimate: TrimmedEstimate) -> bool:
        return keeps_all(self.h, self._n_used(estimate))

    @staticmethod
    def _n_used(estimate: TrimmedEstimate) -> int:
        return len(estimate.outliers) if estimate.given is None else int(np.sum(estimate.given > 0))

    def facts(self, estimate: TrimmedEstimate) -> dict[str, str]:
        count, h = estimate.raw_support.sum(), f"h={self.h}"
        limit = f"{self.cutoff:g} standard deviations"
        if self._is_classical(estimate):
            words = f"none, since {h} keeps every row: this is the classical fit"
        elif self.marginal.family.binary:
            words = (
                f"keeps the {count} rows without extreme covariates ({h}, cutoff={self.cutoff:g})"
            )
            words += ", and bounds the influence of each" * self.reweight
        elif estimate.has_probabilities:
            words = (
                "weights each row by its probability of being wrong "
                f"(cutoff={self.cutoff:g}), and keeps at least {h} of the rows"
            )
        elif self.reweight:
            words = (
                f"starts from the {count} rows that fit best ({h}), then refits all but the "
                f"flagged rows, at a cutoff of {limit}"
            )
        else:
            words = f"fits only the {count} rows that fit best ({h}), and flags at {limit}"
        return super().facts(estimate) | {"Trimming": words}

    def for_resamples(self, n_rows: int) -> Trimmed:
        return replace(self.quiet(), h=resampled_h(self.h, n_rows), check_tails=False)
