"""What the fitted models of several classes share: their rows' probabilities and residuals."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array, Family, product
from ..._core.families import Binomial
from ..._core.links import LINKS, Link
from ..._inference.criteria import information_criteria
from ..._inputs.parameters import check
from ..._methods.gmwm.solver import MomentEstimate
from ..._methods.multiclass.likelihood import unlikely
from ..._methods.multiclass.method import ClassMethod, odds_ratio_table
from ..._methods.ordinal.method import OrdinalEstimate
from ..._outliers.result import REASONS, Reason
from ..storage.digest import remembered
from .model import FittedModel
from .regression import has_offset, staying_table


@dataclass(frozen=True, eq=False, repr=False)
class FittedClasses[M: ClassMethod, R: MomentEstimate | OrdinalEstimate](FittedModel[M, R]):
    @property
    def classes(self) -> Array:
        assert self.labels.classes is not None
        return self.labels.classes

    @property
    @abstractmethod
    def order(self) -> Array:
        """The position among the classes of each class code."""

    @abstractmethod
    def log_proba(self, X: Array, offset: Array | float | None) -> Array:
        """Return the logarithms of the classes' probabilities, for coded rows."""

    @property
    def observed(self) -> Array:
        """The position among the classes of each training row's label."""
        return self.order[self.data.y]

    @property
    def flagged(self) -> Array | None:
        outliers = self.estimate.outliers
        return None if outliers is None else self.unsorted(outliers)

    @property
    def family(self) -> Family:
        return Binomial()

    @property
    def link(self) -> Link:
        return LINKS["logit"]

    @property
    def takes_offset(self) -> bool:
        # Format 2 had no offsets here, and so no word of them in its digest.
        return self.can_give(has_offset) and has_offset(self)

    @property
    def misses_visits(self) -> bool:
        return self.method.dropout is not None

    def wrong_covariates(self) -> Array:
        weights = self.estimate.weights
        return (
            np.zeros(len(self.data.y), dtype=bool)
            if weights is None
            else self.unsorted(weights == 0)
        )

    def robustness_weights(self) -> Array:
        assert self.estimate.weights is not None
        return self.unsorted(self.estimate.weights)

    def probabilities(self) -> Array:
        """Return the class probabilities of the training rows."""
        return np.exp(self.log_proba(self.data.X, self.data.offset))

    def deviance_residuals(self) -> Array:
        logs = self.log_proba(self.data.X, self.data.offset)
        return np.where(
            self.data.seen, np.sqrt(np.abs(2 * logs[np.arange(len(logs)), self.observed])), np.nan
        )

    def row_report(self) -> tuple[dict[str, Array], Array]:
        fitted, flagged, estimate = self.probabilities(), self.flagged, self.estimate
        columns = {
            "observed": self.classes[self.observed],
            "expected": self.classes[fitted.argmax(axis=1)],
            "probability": fitted[np.arange(len(fitted)), self.observed],
            "residual": self.deviance_residuals(),
        }
        if flagged is None:
            flagged = unlikely(columns["probability"], class_shares(self)[self.observed])
            flagged &= self.used_rows()
        if estimate.leverages is not None and estimate.weights is not None:
            columns["leverage"] = self.unsorted(estimate.leverages)
            columns["weight"] = self.unsorted(estimate.weights)
        reasons = np.select([self.wrong_covariates(), flagged], [Reason.COVARIATE, Reason.RESPONSE])
        return columns | {"reason": np.array(REASONS, dtype=object)[reasons]}, flagged

    def describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        listed = self.order if self.labels.ranking is not None else np.arange(len(self.classes))
        counts = zip(
            self.classes[listed], np.bincount(self.observed[self.used_rows()])[listed], strict=True
        )
        facts = {
            "Response": self.labels.response,
            "Classes": ", ".join(f"{label} ({count})" for label, count in counts),
        }
        if (association := self.estimate.association) is not None:
            ratios = odds_ratio_table(association, self.data, self.labels)
            low, high = f"{ratios.min():.3g}", f"{ratios.max():.3g}"
            size = f"ratio {low}" if low == high else f"ratios {low} to {high}"
            facts["Association"] = f"{self.method.association}, local odds {size}"
        return facts, staying_table(self)

    def to_remember(self) -> list[Callable[[Any], Any]]:
        return [class_shares, criteria, has_offset, is_weighted]


def fitted_values(model: FittedClasses) -> pd.DataFrame:
    """Return the class probabilities of the training rows.

    Returns
    -------
    DataFrame of shape (n_samples, n_classes)
        With X's index.
    """
    return _by_class(model, model.probabilities())


def _by_class(model: FittedClasses, values: Array) -> pd.DataFrame:
    index = model.labels.given_index(len(values))
    return pd.DataFrame(model.labels.aligned(values), index, model.classes.copy())


def residuals(model: FittedClasses, kind: str = "response") -> pd.DataFrame | pd.Series:
    """Return the residuals of the training rows.

    Parameters
    ----------
    kind : {"response", "pearson", "standardized"}, default="response"
        "response" is the class indicator less the probability p, and "pearson" divides that
        by sqrt(p (1 - p)). "standardized" is one number a row: the deviance residual
        sqrt(-2 log p) of its own label.

    Returns
    -------
    DataFrame of shape (n_samples, n_classes), or Series for "standardized"
        With X's index.
    """
    check("kind", kind)
    if kind.startswith("standard"):
        return model.per_row(model.deviance_residuals(), kind)
    fitted = model.probabilities()
    misses = (model.observed[:, None] == np.arange(len(model.classes))) - fitted
    misses[~model.data.seen] = np.nan
    if kind == "pearson":
        misses /= np.sqrt(np.maximum(fitted * (1 - fitted), 1e-300))
    return _by_class(model, misses)


@remembered
def class_shares(model: Any) -> Array:
    counts = np.bincount(model.observed, product(model.data.seen * 1.0, model.data.weights))
    return counts / counts.sum()


@remembered
def is_weighted(model: FittedModel) -> bool:
    weights = model.estimate.weights
    return weights is not None and bool(weights.min() < 1)


@remembered
def criteria(model: FittedClasses) -> pd.Series:
    """Return QIC, QICu and CIC, from the log-likelihood of the rows that are not flagged.

    QIC and QICu only compare with those of a fit that flags the same rows.

    Returns
    -------
    Series
        ``QIC``, ``QICu`` and ``CIC``.
    """
    model.refuse_penalty("criteria")
    problem, outliers = model.posed()[1], model.estimate.outliers
    if outliers is not None:
        problem = problem.take(np.flatnonzero(~outliers))
    value, _, information = problem.likelihood(model.estimate.beta)
    return information_criteria(value, information, model.covariance.matrix)
