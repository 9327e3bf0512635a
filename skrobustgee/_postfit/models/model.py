"""The fitted model: the one object that tables, summaries and displays read."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._core import Array, Family, Note, placed
from ..._core.clusters import restore_order, sort_rows
from ..._core.design import Basis
from ..._core.links import Link
from ..._covariance.working.unequal import BY_LIKELIHOOD
from ..._inference.covariances import Covariance
from ..._inference.effective import effective_clusters, too_few_notes
from ..._inference.linearization import Linearization
from ..._inputs.dataset import Dataset, Labels, Layout
from ..._inputs.notes import warn
from ..._inputs.schema import Schema
from ..._inputs.study import Study
from ..._methods.analysis import Analysis
from ..._methods.base import Method
from ..._outliers.cells import screen_cells
from ..._outliers.remoteness import Remoteness, measure_remoteness
from ..forecasts.history import Batch
from ..storage.digest import NO_ROWS

NO_INFERENCE = (
    "A penalized fit has no standard errors, intervals or p-values: the penalty biases the "
    "estimates and chooses the columns, so they would be false. For those, refit the chosen "
    "columns, coef_names_[coef_.ravel() != 0], with alpha=0, and on other subjects than those that "
    "chose them."
)


_NAMELESS_COLUMNS = (
    " Columns without names are called x0, x1 and so on; in a Pipeline, "
    'set_output(transform="pandas") keeps the names.'
)


@dataclass(eq=False, repr=False)
class InferenceState:
    """What has been read of a fit's inference so far. Copies of the model share it."""

    covariance: Covariance | None = None
    has_warned: bool = False
    coefficient_dofs: Array | float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel[M: Method, R: Any](ABC):
    """An analysis, its training rows and its result. Per-row values come in the caller's order."""

    analysis: Analysis[M]
    schema: Schema
    labels: Labels
    rows: Dataset | None
    basis: Basis
    estimate: R
    notes: tuple[Note, ...]
    # What is remembered in place of the rows, once they are removed.
    digest: dict[str, Any] | None = None
    # The rows that with_history added after the fit.
    added: tuple[Batch, ...] = ()
    inference: InferenceState = field(default_factory=InferenceState)
    # What would cost a pass over the training rows to find again. It is not stored.
    cache: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def fit(cls, analysis: Analysis, study: Study) -> tuple[Self, dict[str, Any]]:
        """Return the model, and the attributes that a fitted estimator shows."""
        solution, attributes = analysis.run(study)
        # Copied only now that the working design is gone, which halves the peak of memory.
        data = study.data.copy()
        return cls(analysis, study.schema, study.labels, data, **vars(solution)), attributes

    @property
    def data(self) -> Dataset:
        """The training rows. If they were removed, this raises the error that users see."""
        if self.rows is None:
            raise ValueError(NO_ROWS)
        return self.rows

    def can_give(self, remembered: Callable[[Any], Any]) -> bool:
        """Say whether the rows or the digest have this result. An older pickle's may not."""
        return self.digest is None or remembered.__name__ in self.digest

    @property
    def covariance(self) -> Covariance:
        """The covariance of the working coefficients, which is computed when first read."""
        if self.inference.covariance is None:
            with np.errstate(all="ignore"):
                fit = self.linearized()
            self.inference.covariance = self.analysis.compute_covariance(fit, self.data, self.basis)
        return self.inference.covariance

    @property
    def score_test_cov_type(self) -> str:
        """A score test is conservative in small samples, so by default it takes no correction."""
        if self.analysis.cov_type == "auto":
            return "robust"
        return self.covariance.kind

    def collect_notes(self) -> list[Note]:
        """Return all notes. Those that name columns use their present names."""
        return [*self._describe_aliasing(), *self.notes, *self._review_covariance()]

    def _review_covariance(self) -> list[Note]:
        notes = list(self.covariance.notes)
        if any(note.category == "separation" for note in self.notes):  # No standard error is valid.
            return notes
        return notes + too_few_notes(
            self.covariance, self.slope_clusters(), self.coefficient_names()
        )

    def _describe_aliasing(self) -> list[Note]:
        if not self.basis.aliased.any():
            return []
        names = np.array(self.schema.coded_names)[self.basis.aliased[int(self.basis.intercept) :]]
        message = (
            "These columns of X are aliased (constant, or a combination of earlier ones): "
            f"{names.tolist()}. Their coefficients are 0 and their standard errors NaN."
        )
        return [Note("aliased_columns", "data", message)]

    def warn_of_fit(self, prefix: str = "", ignored_codes: Collection[str] = ()) -> None:
        """Issue the warnings that the fit itself found. They need no covariance."""
        # The likelihood's estimate of the correlation is a correct result, which only the summary
        # mentions.
        ignored_codes = {BY_LIKELIHOOD.code, *ignored_codes}
        for code, category, message in self.notes:
            if code not in ignored_codes:
                warn(code, category, prefix + message)

    def warn_of_inference(self, prefix: str = "") -> None:
        """Issue the warnings about the standard errors, the first time that any are shown."""
        if self.penalized:
            warn("penalized", "inference", NO_INFERENCE)
        if self.inference.has_warned:
            return
        nameless = all(re.fullmatch(r"x\d+", term.name) for term in self.schema.terms)
        for code, category, message in self._describe_aliasing() + self._review_covariance():
            if nameless and code in ("aliased_columns", "few_effective_clusters"):
                message += _NAMELESS_COLUMNS
            warn(code, category, prefix + message)
        self.inference.has_warned = True

    @property
    def penalized(self) -> bool:
        return self.basis.shrinkage is not None

    def refuse_penalty(self, what: str) -> None:
        """Raise if the fit has a penalty, for a result that rests on its standard errors."""
        if self.penalized:
            raise ValueError(f"{what} needs a fit with alpha=0. {NO_INFERENCE}")

    def refitted(
        self,
        study: Study | None = None,
        prefix: str = "",
        ignored_codes: Collection[str] = (),
        **changes: Any,
    ) -> Self:
        """Fit again, to other data or with changes to the analysis, and issue the fit's warnings.

        They start with ``prefix``, which says what fit they are about.
        """
        analysis = replace(self.analysis, **changes)
        analysis = replace(analysis, method=analysis.method.quiet())
        model, _ = self.fit(analysis, study or Study(self.data, self.schema, self.labels))
        model.warn_of_fit(prefix, ignored_codes)
        return model

    def renamed(self, names: Any) -> Self:
        """Return the same fit, with these names for the columns of X."""
        return replace(self, schema=self.schema.renamed(names))

    @property
    def misses_visits(self) -> bool:
        """Whether a response of NaN is a missed visit, and not refused."""
        return False

    @property
    def method(self) -> M:
        return self.analysis.method

    def posed(self) -> tuple[Layout, Any]:
        """Rebuild the sorted training data and the method's problem."""
        layout = Layout.of(self.data, self.basis)
        return layout, self.method.at_estimate(self.method.pose(layout), self.estimate)

    def linearized(self) -> Linearization:
        return self.method.linearize(self.posed()[1], self.estimate)

    def coefficients(self) -> tuple[Array, pd.Index]:
        """Return the map from working coefficients to the rows of the table, and its index."""
        to_user = self.method.to_user(self.basis, len(self.estimate.beta))
        return to_user, self.index(self.term_names())

    @property
    def stacking(self) -> Array:
        """The matrix from the working coefficients to those of each linear predictor in turn."""
        return np.eye(len(self.estimate.beta))

    def equations(self) -> Array:
        """Return the working coefficients of each linear predictor, as rows."""
        return (self.stacking @ self.estimate.beta).reshape(-1, self.basis.matrix.shape[1])

    def shifts(self, offset: Array | float | None) -> Array | float:
        """Return what an offset adds to an array of (predictors, rows)."""
        return 0.0 if offset is None else np.transpose(offset)

    def compared_at(self, eta: Array) -> tuple[Array, Array]:
        """Return the predictors that users compare on the link's scale, like ``outcomes_at``."""
        return eta, np.eye(len(eta))[:, :, None] * np.ones(eta.shape[1])

    def term_names(self) -> list[str]:
        """Return the names of one equation's coefficients."""
        names = self.schema.coded_names
        return [self.schema.intercept_name, *names] if self.basis.intercept else names

    def coefficient_names(self) -> list[str]:
        """Return a name for each row of the table."""
        return self.term_names()

    def effective_clusters(self) -> Array:
        if self.covariance.effective is not None:
            return self.covariance.effective
        return effective_clusters(self.linearized(), self.coefficients()[0])

    def slope_clusters(self) -> Array:
        """Return the effective clusters, with NaN for intercepts, which depend on where X is 0."""
        if self.covariance.ample:
            return np.full(len(self.coefficient_names()), np.nan)
        counts = self.effective_clusters().reshape(-1, len(self.term_names())).copy()
        constants = counts.shape[1] - len(self.schema.coded_names)
        if np.isfinite(counts[:, constants:]).any():
            counts[:, :constants] = np.nan
        return counts.ravel()

    def unsorted(self, values: Array) -> Array:
        """Put values of the sorted rows into the caller's order."""
        return restore_order(values, sort_rows(self.data.groups, self.data.time)[0])

    def per_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(
            self.labels.aligned(values), self.labels.given_index(len(values)), name=name
        )

    def used_rows(self) -> Array:
        """Return the rows that were seen, and have a weight."""
        seen = self.data.seen
        return seen if self.data.weights is None else seen & (self.data.weights > 0)

    @np.errstate(all="ignore")
    def remoteness(self) -> Remoteness:
        """Return how far out each row's covariates are, among the rows that were used."""
        layout = Layout.of(self.data, self.basis)
        used, timed = layout.sorted(self.used_rows()), self.data.time is not None
        rows = np.flatnonzero(used)
        covariates = replace(layout.covariates, timed=timed).only(rows)
        clusters = layout.clusters.take(rows)
        found, columns = measure_remoteness(covariates, clusters)
        # A slip or a code is named before a real value that lies further out in another column.
        cells = screen_cells(covariates, columns, clusters)
        found = replace(found, column=np.where(cells.log_odds > 0, cells.column, found.column))
        return Remoteness(
            *(restore_order(placed(each, used), layout.order) for each in vars(found).values())
        )

    def averaged_rows(self) -> Array:
        """Return the rows that averages count: not those of weight 0 or with wrong covariates."""
        weights, rows = self.data.weights, ~self.wrong_covariates()
        return rows if weights is None else rows & (weights > 0)

    def mean_interval(self, eta: Array, margin: Array) -> Array:
        """Return the means and their limits, as rows, from intervals on the link's scale."""
        mean = self.link.inverse(eta)
        low, high = np.sort(self.link.inverse(np.array([eta - margin, eta + margin])), axis=0)
        # Where an interval spans a pole of the link, it is unbounded on the mean's side.
        lower = np.select([mean < low, mean > high], [-np.inf, high], low)
        upper = np.select([mean < low, mean > high], [low, np.inf], high)
        return np.array([mean, *np.clip([lower, upper], *self.family.bounds)])

    def warn_if_impossible(self, mu: Array) -> None:
        if impossible := np.count_nonzero(~self.family.valid(mu)):
            warn(
                "impossible_means",
                "data",
                f"{impossible} predicted means are impossible for family={self.family.name!r}: "
                f"link={self.link.name!r} does not hold so far from the data that were fitted.",
            )

    @property
    @abstractmethod
    def family(self) -> Family:
        """The family of one outcome: the response, or a class against all the others."""

    @property
    @abstractmethod
    def link(self) -> Link:
        """The link on whose scale an outcome's mean gets its interval."""

    @property
    @abstractmethod
    def takes_offset(self) -> bool:
        """Whether the fit had an offset."""

    @abstractmethod
    def outcome_levels(self, scale: str) -> list[tuple[str, list[Any]]]:
        """Return the index's levels for the linear predictors ("link") or for the outcomes."""

    @abstractmethod
    def outcomes_at(self, eta: Array) -> tuple[Array, Array]:
        """Turn (predictors, rows) into means as (outcomes, rows), and give their derivatives.

        Those are (outcomes, predictors, rows).
        """

    @abstractmethod
    def linked_at(self, eta: Array) -> tuple[Array, Array]:
        """Return what ``outcomes_at`` does, with each mean on the scale of ``link``."""

    @abstractmethod
    def wrong_covariates(self) -> Array:
        """Return the rows that are flagged for their covariates."""

    @property
    def downweighted(self) -> Array | None:
        """The rows that count less than fully; None for a method without smooth weights."""
        rows = self.method.downweighted(self.estimate)
        return None if rows is None else self.unsorted(rows)

    @property
    @abstractmethod
    def flagged(self) -> Array | None:
        """The rows that are flagged; None for a method that flags nothing."""

    @abstractmethod
    def index(self, names: list[str]) -> pd.Index:
        """Return the index of the coefficient table, given one equation's names."""

    @abstractmethod
    def score_coefficients(self) -> Array:
        """Return the working coefficients of each linear predictor, free of a reference class."""

    @property
    def coefficient_link(self) -> Link:
        """The link on whose scale the coefficients are."""
        return self.link

    @abstractmethod
    def row_report(self) -> tuple[dict[str, Array], Array]:
        """Return the outlier report's own columns for all rows, and the rows that it lists."""

    @abstractmethod
    def describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        """Return the summary's facts and tables on the response and its model."""

    @abstractmethod
    def to_remember(self) -> list[Callable[[Any], Any]]:
        """Return this kind of model's functions whose results outlive the rows."""

    @abstractmethod
    def hints(self) -> list[str]:
        """Return the summary's advice on the choice of model. It is no cause for a warning."""

    def slips(self, columns: dict[str, Array], time: Array | None) -> dict[str, Array]:
        """Return the columns that name slips, given the others of a report."""
        return {}

    def find_partly_weighted(self) -> Array:
        """Return the rows whose probability of being wrong gives them a weight below 1."""
        return np.zeros(len(self.data.y), dtype=bool)

    def weight_columns(self) -> dict[str, Array]:
        """Return the report's columns on each row's weight, and on what that does to the fit."""
        return {}

    def describe_judging(self) -> dict[str, str]:
        """Return the summary's facts on the model of the good rows, if there is one."""
        return {}
