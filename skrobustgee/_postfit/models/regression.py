"""A fitted regression: its means, its residuals and its account of itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._core import DEFAULT_CUTOFF, Array, Control, Estimate, Family, inverse, product, solve
from ..._core.clusters import restore_order
from ..._core.families import Poisson, TrimmableFamily
from ..._core.links import Link
from ..._inference.criteria import information_criteria
from ..._inference.linearization import GEELinearization
from ..._inference.returns import return_steps
from ..._inference.wald import wald_table
from ..._inputs.parameters import check
from ..._inputs.study import Study
from ..._methods.analysis import Analysis
from ..._methods.gee.method import Regression
from ..._methods.irlts.method import Trimmed
from ..._methods.robust.estimate import RobustEstimate
from ..._methods.robust.notes import format_factor
from ..._methods.robust.weights import refit_with_returned_rows
from ..._outliers.noise import Noise
from ..._outliers.residuals import get_residual_family
from ..._outliers.result import REASONS, OutlierResult, Reason
from ..._outliers.spread import SpreadSource
from ..diagnostics.influence import leverages
from ..diagnostics.slips import slip_columns
from ..storage.digest import remembered
from ..tables.correlation import correlation_table, describe_correlation
from .model import FittedModel

# The summary names remote rows that narrow a standard error by this factor.
_NOTABLE_NARROWING = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class FittedRegression(FittedModel[Regression, Estimate]):
    # The correlation by which known subjects are forecast, if it is not that of the fit.
    forecast_correlation: str | None = None

    @classmethod
    def fit(cls, analysis: Analysis, study: Study) -> tuple[Self, dict[str, Any]]:
        model, attributes = super().fit(analysis, study)
        if model.method.ignores_correlation and study.labels.ids is not None:
            model = replace(model, forecast_correlation="exchangeable")
        return model, attributes

    @property
    def family(self) -> Family:
        return self.method.family_at(self.estimate)

    @property
    def link(self) -> Link:
        return self.method.marginal.link

    @property
    def misses_visits(self) -> bool:
        return self.method.marginal.misses_visits

    @property
    def robust(self) -> RobustEstimate | None:
        return self.estimate if isinstance(self.estimate, RobustEstimate) else None

    @property
    def detection(self) -> OutlierResult | None:
        return None if self.robust is None else self.robust.detection

    @property
    def flagged(self) -> Array | None:
        return None if self.robust is None else self.unsorted(self.robust.outliers)

    def index(self, names: list[str]) -> pd.Index:
        return pd.Index(names, name="term")

    @property
    def takes_offset(self) -> bool:
        return has_offset(self)

    def outcome_levels(self, scale: str) -> list[tuple[str, list[Any]]]:
        return []

    def outcomes_at(self, eta: Array) -> tuple[Array, Array]:
        mu = self.link.inverse(eta)
        return mu, self.link.slope(eta, mu)[None]

    def linked_at(self, eta: Array) -> tuple[Array, Array]:
        return eta, np.ones_like(eta)[None]

    def wrong_covariates(self) -> Array:
        if self.detection is not None:
            return self.unsorted(self.detection.reasons == Reason.COVARIATE)
        extreme = self.method.extreme_rows(self.estimate)
        return np.zeros(len(self.data.y), dtype=bool) if extreme is None else self.unsorted(extreme)

    def score_coefficients(self) -> Array:
        return self.estimate.beta[None]

    def means(self) -> Array:
        """Return the fitted means of the training rows."""
        return self.means_at(self.data.X, self.data.offset)

    def means_at(self, X: Array, offset: Array | float | None = None) -> Array:
        """Return the population's means for coded rows."""
        intercept, slopes = self.basis.split(self.estimate.beta)
        return self.link.inverse(X @ slopes + intercept + (0.0 if offset is None else offset))

    @property
    def residual_family(self) -> Family:
        """The family whose deviance residuals judged the rows."""
        outlier_model = None if self.detection is None else self.detection.outlier_model
        if outlier_model is None:
            return self.family
        return get_residual_family(self.family, outlier_model.parameters.overdispersion)

    def slips(self, columns: dict[str, Array], time: Array | None) -> dict[str, Array]:
        outlier_model = None if self.detection is None else self.detection.outlier_model
        return slip_columns(columns, self.residual_family, outlier_model, time)

    def robustness_weights(self) -> Array:
        layout, problem = self.posed()
        return restore_order(self.method.robustness(problem, self.estimate), layout.order)

    def find_partly_weighted(self) -> Array:
        estimate = self.robust
        if estimate is None or not estimate.has_probabilities or estimate.residual is not None:
            return super().find_partly_weighted()
        return self.unsorted(estimate.robustness < 1) & self.used_rows()

    @np.errstate(all="ignore")
    def weight_columns(self) -> dict[str, Array]:
        if (estimate := self.robust) is None:
            return {}
        layout, problem = self.posed()
        weights, used = self.method.robustness(problem, estimate), layout.sorted(self.used_rows())
        shifts = np.full(len(weights), np.nan if self.penalized else 0.0)
        if (lighter := used & (weights < 1)).any() and not self.penalized:
            subject_weight = (
                estimate.subject_weight if estimate.residual is None else None
            )  # Only a t model weights its subjects.
            part = problem.weighted(
                product(used, estimate.precision, estimate.given, subject_weight)
            )
            steps = return_steps(part, estimate.beta, estimate.alpha, weights[used])
            if isinstance(self.method, Trimmed) and estimate.has_probabilities:
                steps = refit_with_returned_rows(part, estimate, weights[used], steps)
            to_user = self.basis.to_user[~self.basis.aliased]
            errors = np.sqrt(np.abs((to_user @ self.covariance.matrix * to_user).sum(axis=1)))
            shifts[lighter] = np.max(np.abs(to_user @ steps) / errors[:, None], axis=0, initial=0)
        columns = {"weight": weights, "shift": shifts}
        return {name: restore_order(values, layout.order) for name, values in columns.items()}

    def robust_residuals(self, y: Array, mu: Array) -> Array | None:
        """Return any rows' residuals in robust standard deviations; None for a classical fit.

        Where the spread varies this takes the widest, since new rows come without their times.
        """
        family, estimate = self.family, self.robust
        if estimate is None or (estimate.residual is None and estimate.detection is None):
            return None
        if not isinstance(family, TrimmableFamily):
            with np.errstate(all="ignore"):
                return np.where(family.valid(mu), family.stabilized(y, mu), np.inf)
        if estimate.noise is None:
            return None
        base, growth = estimate.noise
        if (detection := estimate.detection) is not None:
            base, growth = base * detection.widest, growth * detection.widest
            base = max(base, estimate.scale) if detection.point_masses else base
        # The noise of any counts is measured against the Poisson variance.
        return Noise(Poisson() if family.counts else family, base, growth).compute_scores(y, mu)

    def pearson_residuals(self) -> Array:
        data, mu = self.data, self.means()
        weights = 1.0 if data.weights is None else data.weights
        if self.method.marginal.sampled:
            weights = np.sign(weights)
        with np.errstate(all="ignore"):
            residuals = (data.y - mu) * np.sqrt(weights) / self.family.deviation(mu)
        return np.where(self.family.valid(mu), residuals, np.nan)

    def normalized_residuals(self) -> Array:
        raise ValueError("Only MMRMRegressor has normalized residuals. Take kind='standardized'.")

    def standardized_residuals(self) -> Array:
        y, weights = self.data.y, self.data.weights
        if self.detection is not None:
            return np.where(np.isnan(y), np.nan, self.unsorted(self.detection.residual))
        if (robust := self.robust_residuals(y, self.means())) is not None:
            if weights is None:
                return robust
            relative = weights / weights[weights > 0].mean()
            return np.where(weights, robust, 0) * (
                1 if self.method.weights_count_rows else relative**0.5
            )
        residuals = self.pearson_residuals()
        if self.estimate.precision is not None:
            residuals = residuals * np.sqrt(self.unsorted(self.estimate.precision))
        # Not the fit's scale: with weights that is a weighted mean, and shrinks as they all grow.
        counted = residuals if weights is None else residuals[weights > 0]
        scale = (self.estimate.scale and np.nanmean(counted**2)) or np.inf
        return residuals / np.sqrt(scale * np.maximum(1 - leverages(self), 1e-8))

    def row_report(self) -> tuple[dict[str, Array], Array]:
        residuals, flagged = self.standardized_residuals(), self.flagged
        if flagged is None:
            flagged = np.abs(residuals) > DEFAULT_CUTOFF
        columns = {"observed": self.data.y, "expected": self.means(), "residual": residuals}
        reasons = np.where(flagged, Reason.RESPONSE, Reason.NONE)
        extreme = self.method.extreme_rows(self.estimate)
        if extreme is not None and extreme.any():
            columns["extreme_x"] = self.unsorted(extreme)
            reasons[columns["extreme_x"] & flagged] = Reason.COVARIATE
        if self.detection is not None:
            reasons = self.unsorted(self.detection.reasons)
            columns |= self._subjects_view(self.detection)
        return columns | {"reason": np.array(REASONS, dtype=object)[reasons]}, flagged

    def _subjects_view(self, detection: OutlierResult) -> dict[str, Array]:
        names = "subject_expected", "subject_residual"
        columns = {
            name: getattr(detection, name) for name in names if detection.subject_expected.size
        }
        if detection.probability is not None:
            columns["outlier_probability"] = detection.probability
        return {name: self.unsorted(values) for name, values in columns.items()}

    def describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        correlation, tables = describe_correlation(self)
        response = self.labels.response
        if self.labels.outcomes is not None:
            response += "; the event is {1!r}, against {0!r}".format(*self.labels.outcomes)
        facts = {
            "Response": response,
            "Family": f"{self.family.description}, {self.link.name} link",
            "Describes": self.method.estimand(self.estimate),
            "Correlation": correlation,
            "Scale": f"{self.estimate.scale:.5g}",
        }
        tables |= staying_table(self)
        if self.estimate.dispersion is not None:
            facts["Scale"] = f"follows {self.method.marginal.dispersion}, and weights the fit"
            tables["Log dispersion"] = side_table(self.estimate.dispersion, self.labels.dispersion)
        return facts, tables

    def to_remember(self) -> list[Callable[[Any], Any]]:
        return [correlation_table, criteria, has_offset]

    def hints(self) -> list[str]:
        if not self.labels.ordered:
            return []
        return [
            "y holds ordered categories, which were fitted as numbers. That takes the steps "
            "between them at face value; OrdinalGEEClassifier does not."
        ]

    def describe_judging(self) -> dict[str, str]:
        detection, facts = self.detection, {}
        if detection is None:
            return {}
        if detection.components:
            parts = (f"{name} {share:.0%}" for name, share in detection.components)
            facts["Variance"] = ", ".join(parts)
        if detection.probability is not None:
            facts["Tails"] = f"t with {detection.df:.3g} degrees of freedom, in the growth model"
            facts["Wrong rows"] = (
                f"about {np.nanmean(detection.probability):.1%}: the mean probability, flagged or "
                "not"
            )
        if detection.spread is not None:
            effects = [
                f"{ratio:.3g} times as wide where {self._where(key, place)}"
                for key, ratio, place in detection.spread
            ]
            facts["Spread"] = "; ".join(effects) or "no sign that it varies"
        if detection.point_masses:
            point_masses = [
                f"{np.sum(self.data.y == value)} rows at {value:.4g}"
                for value in detection.point_masses
            ]
            where = " and ".join(point_masses)
            facts["Piled up"] = f"{where}, taken as a point mass and never flagged"
        count, factor = detection.remote
        if factor >= _NOTABLE_NARROWING:
            facts["Remote covariates"] = (
                f"{count} rows agree with the rest and are kept; without them a standard error "
                "would be " + format_factor(factor)
            )
        return facts

    def _where(self, key: SpreadSource, place: str) -> str:
        """Name the rows in which something is "low", "middle" or "high"."""
        place = "in the middle" if place == "middle" else place
        if isinstance(key, str):
            return f"{self.labels.time_name if key == 'time' else f'the {key}'} is {place}"
        term, span = next(pair for pair in self.schema.spans() if key < pair[1].stop)
        if term.levels is None:
            values = np.unique(self.data.originals[:, key])
            value = values[0 if place == "low" else -1]
            return f"{term.name} is {value:.4g}" if len(values) == 2 else f"{term.name} is {place}"
        code = term.omitted + key - span.start
        if place == "low" and len(term.levels) > 2:
            return f"{term.name} is not {term.levels[code]}"
        return f"{term.name} is {term.levels[1 - code if place == 'low' else code]}"


def side_table(numbers: Array, names: tuple[str, ...] | None) -> pd.DataFrame:
    """Tabulate a second model from its coefficients and their standard errors."""
    return wald_table(numbers[0], numbers[1], np.inf, 0.95, pd.Index(names, name="term")).iloc[
        :, :4
    ]


def staying_table(model: FittedModel) -> dict[str, pd.DataFrame]:
    """Return the summary's table of the model of dropout, if anyone left."""
    if (staying := model.estimate.staying) is None or np.isnan(staying.table).all():
        return {}
    return {"Log odds of staying": side_table(staying.table, model.labels.history)}


def fitted_values(model: FittedRegression) -> pd.Series:
    """Return the fitted means of the training rows, offset included.

    Returns
    -------
    Series of shape (n_samples,)
        With X's index.
    """
    return model.per_row(model.means(), "fitted")


def residuals(model: FittedRegression, kind: str = "response") -> pd.Series:
    """Return the residuals of the training rows, flagged ones too.

    Parameters
    ----------
    kind : {"response", "pearson", "standardized", "normalized"}, default="response"
        "response" is y - mu, and "pearson" is that times sqrt(precision weight / V(mu)).
        For a classical fit "standardized" divides the Pearson residual by
        sqrt(scale * (1 - leverage)). For a robust fit it is the residual from the good rows'
        mean over the row's own robust spread: the deviance residual, or with
        ``reweight=False`` the variance-stabilized one. It is 0 on a point mass.
        For an MMRM, "normalized" is the residual given the subject's earlier rows, over its
        standard deviation, as in nlme. Under the model those are independent and standard normal.
        A flagged row is not among the earlier ones.

    Returns
    -------
    Series of shape (n_samples,)
        With X's index.
    """
    check("kind", kind)
    if kind == "response":
        return model.per_row(model.data.y - model.means(), kind)
    if kind == "normalized":
        return model.per_row(model.normalized_residuals(), kind)
    if kind == "pearson":
        return model.per_row(model.pearson_residuals(), kind)
    return model.per_row(model.standardized_residuals(), kind)


@remembered
def has_offset(model: FittedModel) -> bool:
    return model.data.offset is not None


@remembered
def criteria(model: FittedRegression) -> pd.Series:
    """Return QIC, QICu and CIC, as geepack defines them. Smaller is better.

    CIC compares working correlations, and QICu compares covariates. A robust fit's
    quasi-likelihood leaves out the flagged rows, so its QIC and QICu only compare with those
    of a fit that flags the same rows.

    Returns
    -------
    Series
        ``QIC``, ``QICu`` and ``CIC``.
    """
    model.refuse_penalty("criteria")
    estimate = model.estimate
    problem = model.posed()[1].weighted(estimate.trusted)
    each = problem.family.quasi_likelihood(problem.y, problem.mean(estimate.beta))
    quasi = each.sum() if problem.weights is None else each @ problem.weights
    independent = problem.independent()
    fit = solve(independent, Control(), estimate.beta)
    if fit.scale == 0:
        raise ValueError("The fit is exact, so the criteria have no meaning.")
    naive = GEELinearization(independent, fit).naive_covariance()
    return information_criteria(float(quasi), inverse(naive), model.covariance.matrix)
