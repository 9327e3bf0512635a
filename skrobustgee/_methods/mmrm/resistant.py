"""The mixed model without the rows that are judged wrong, or with subjects that follow a t."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core import Array, Problem, inverse, placed, solve
from ..._core.clusters import restore_order
from ..._covariance.fitted import working
from ..._covariance.structures import STRUCTURES, IndependenceCovariance
from ..._inference.linearization import GEELinearization
from ..._inputs.dataset import Labels, Layout
from ..._outliers.detector import DetectorOptions, detect_outliers
from ..._outliers.lts_sample import compute_min_h
from ..._outliers.result import OutlierResult
from ..irlts.method import get_probabilities, keeps_all, kept_rows, left_out_words, resampled_h
from ..robust.detected import attach_outliers
from ..robust.estimate import RobustEstimate
from ..robust.notes import check_h_binding, check_real_tail
from ..robust.weights import robustness_weights
from .fit import MixedEstimate
from .method import Mixed, seen_rows
from .t_model import TWeights


@dataclass(frozen=True, eq=False, kw_only=True)
class ResistantMixedEstimate(MixedEstimate, RobustEstimate):
    """A robust equation's root, whose working covariance is a fitted structure."""

    # The degrees of freedom of the t model, whose scale matrix the structure then is.
    tail_df: float | None = None


@dataclass(frozen=True, eq=False)
class ResistantMixed(Mixed):
    """The rows are judged as by IRLTS, unless ``h`` keeps them all."""

    h: float
    cutoff: float
    tail_df: float | str | None

    result = ResistantMixedEstimate

    @property
    def resists(self) -> bool:
        return True

    @property
    def flag_cutoff(self) -> float:
        return self.cutoff

    def classical(self) -> Mixed:
        return Mixed(self.marginal, self.covariance, self.reml, False, control=self.control)

    def solve(self, problem: Problem, layout: Layout) -> ResistantMixedEstimate:
        given, seen = layout.sorted(layout.data.weights), seen_rows(layout)
        part = problem.weighted(given)
        plain, min_h = (
            part.independent().unweighted(),
            compute_min_h(part.n_rows, part.design.width),
        )
        if part.weights is not None and np.ptp(part.weights):
            plain = plain.weighted(part.weights / part.weights.mean())
        h = kept_rows(self.h, part.n_rows, part.design.width)
        weights, result = np.ones(part.n_rows), None
        if min_h < part.n_rows and not keeps_all(self.h, part.n_rows):
            covariates = self.covariates(layout)
            covariates = covariates if seen.all() else covariates.only(np.flatnonzero(seen))
            options = DetectorOptions(cutoff=self.cutoff, control=self.control)
            result = detect_outliers(plain, covariates, options)
            weights = robustness_weights(result.log_odds, h, part.design)
        estimate, tails = self._weighted(part, layout, weights, result)
        if result is not None:
            estimate = attach_outliers(plain, estimate, result, weights)[0]
            assert estimate.precision is not None
            whole = self.at_estimate(part, estimate).weighted(estimate.precision[seen])
            notes = check_h_binding(result.log_odds, result.flagged, weights, min_h)
            notes += check_real_tail(whole, estimate) if tails is None else ()
            estimate = replace(estimate, notes=estimate.notes + notes)
        if given is not None:
            estimate = replace(estimate.among(seen), given=given.copy())
        if tails is None:
            return estimate
        return _with_tails(self.at_estimate(problem, estimate), estimate, tails)

    def _weighted(
        self, part: Problem, layout: Layout, weights: Array, result: OutlierResult | None
    ) -> tuple[ResistantMixedEstimate, TWeights | None]:
        """Maximise the likelihood of the kept rows, with extra noise on those that count less."""
        used, seen = weights > 0, seen_rows(layout)
        kept = None if (weights == used).all() else np.where(used, weights, 1.0)
        extra = (
            0.0
            if result is None or kept is None
            else ((1 / kept - 1) * result.conditional_variance)[used]
        )
        counted, rows = part.weighted(used), placed(used, seen)
        fit, tails = self.maximised(counted, layout, rows, extra=extra, tail_df=self.tail_df)
        if causes := [note.message for note in fit.notes if note.code == "no_maximum"]:
            raise ValueError(causes[0])
        flagged = ~np.ones_like(used) if result is None else result.flagged
        estimate = ResistantMixedEstimate.of(
            fit, outliers=flagged, weights=used, kept=kept, log_likelihood=np.nan
        )
        if tails is not None:
            subject_weight = placed(counted.clusters.repeat(tails.subject_weight), used, 1.0)
            kept = np.ones(len(used)) if kept is None else kept
            estimate = replace(
                estimate, kept=kept, subject_weight=subject_weight, tail_df=tails.df, debiasing=1.0
            )
        if kept is None or fit.scale == 0:
            return estimate, tails
        # Tests and diagnostics read the GEE that has this covariance, so the mean is its root.
        assert fit.precision is not None
        equation = replace(estimate, precision=fit.precision[seen]).equation(
            self.at_estimate(part, fit)
        )
        root = solve(equation, self.control, fit.beta, alpha=fit.alpha, hold_alpha=True)
        return replace(estimate, beta=root.beta), tails

    def at_estimate(self, problem: Problem, estimate: MixedEstimate) -> Problem:
        """The structure is that of the rows that count, among which a visit may be lacking."""
        if estimate.parameters is None and estimate.schedule[0] is None:
            return problem
        structure = STRUCTURES.get(estimate.structure, IndependenceCovariance)(*estimate.schedule)
        return replace(problem, correlation=working(structure, problem.clusters))

    def linearize(self, problem: Problem, estimate: Any) -> GEELinearization:
        if estimate.tail_df is None:
            return super().linearize(problem, estimate)
        return GEELinearization(problem, estimate)

    def estimand(self, estimate: Any) -> str:
        if estimate.tail_df is None:
            return left_out_words(estimate, "MMRM")
        typical = "the typical subject, under a multivariate t that weights erratic subjects down"
        if estimate.detection is None:
            return typical
        return f"{typical}; {np.sum(estimate.outliers)} rows are flagged as wrong"

    def attributes(
        self, problem: Problem, layout: Layout, labels: Labels, estimate: Any
    ) -> dict[str, Any]:
        chances = restore_order(get_probabilities(estimate), layout.order)
        attributes = super().attributes(problem, layout, labels, estimate)
        return attributes | {"outlier_probability_": chances}

    def for_resamples(self, n_rows: int) -> ResistantMixed:
        return replace(self.quiet(), h=resampled_h(self.h, n_rows))


def _with_tails(
    problem: Problem, estimate: ResistantMixedEstimate, tails: TWeights
) -> ResistantMixedEstimate:
    """Let the standard errors see that a subject's weight falls as the mean moves away from it.

    They also widen for the structure being estimated, as Kenward and Roger's do to first order.
    """
    fit = GEELinearization(problem, estimate)
    scores = fit.all_scores()
    bread = fit.bread - 2 * (scores * (tails.weight_slope / estimate.scale)) @ scores.T
    widening = np.eye(len(bread)) + estimate.kenward_roger_adjustment @ fit.bread / (
        2 * estimate.scale
    )
    indirect = np.zeros((len(bread), problem.clusters.ids.max() + 1))
    indirect[:, fit.clusters.ids] = (widening @ inverse(bread) - inverse(fit.bread)) @ scores
    return replace(estimate, indirect=indirect)
