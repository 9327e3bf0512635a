"""A fitted mixed model for repeated measures: its covariance, its likelihood and their tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array, placed
from ..._covariance.fitted import correlations
from ..._methods.mmrm.fit import MixedEstimate
from ..._methods.mmrm.method import Mixed
from ..forecasts.history import Histories
from ..forecasts.normalized import normalized
from ..forecasts.subjects import Subjects
from ..storage.digest import remembered
from . import regression
from .model import FittedModel
from .regression import FittedRegression, has_offset, side_table

LIKELIHOOD_COLUMNS = ("log_likelihood", "AIC", "BIC")
# The summary shows the matrix up to this many visits.
_LISTED_VISITS = 8


@dataclass(frozen=True, eq=False, repr=False)
class FittedMixed(FittedRegression):
    estimate: MixedEstimate

    @property
    def mixed(self) -> Mixed:
        assert isinstance(self.method, Mixed)
        return self.method

    @property
    def log_likelihood(self) -> float:
        """The restricted one depends on the coordinates, and is given in the caller's."""
        change = np.linalg.slogdet(self.basis.to_user[~self.basis.aliased])[1]
        return float(self.estimate.log_likelihood + self.mixed.reml * change)

    def visit_covariance(self) -> pd.DataFrame | None:
        if not (visits := visit_labels(self)):
            return None
        index = pd.Index(visits, name=self.labels.time_name)
        tables = [
            pd.DataFrame(np.array(it.by_visit)[0], index, index) for it in self.estimate.strata()
        ]
        return self.by_stratum(tables)

    def by_stratum(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Join the strata's tables under their levels."""
        if (schema := self.labels.strata_schema) is None:
            return tables[0]
        term = schema.terms[0]
        return pd.concat(dict(zip(term.levels or (), tables, strict=False)), names=[term.name])

    @np.errstate(all="ignore")
    def normalized_residuals(self) -> Array:
        subjects, layout = Subjects.of(self), self.posed()[0]
        rows = subjects.fitted.rows_at(np.arange(len(layout.clusters)))
        histories = Histories.of(rows, rows.take(np.arange(0)), False)
        found = normalized(subjects.forecaster, histories, rows.reasons > 0)
        return self.unsorted(placed(found, layout.sorted(self.used_rows()), np.nan))

    def describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        estimate, matrix, tables = self.estimate, self.visit_covariance(), {}
        over = "" if matrix is None else f" over {matrix.shape[1]} visits"
        over += ", by position" * (matrix is not None and self.data.time is None)
        if (strata := self.labels.strata_schema) is not None:
            over += f", for each {strata.terms[0].name}"
        asked = self.mixed.covariance
        instead = f", in place of {asked}: no visits to tell apart" * (asked != estimate.structure)
        facts = {
            "Response": self.labels.response,
            "Describes": self.method.estimand(estimate),
            "Structure": f"{estimate.structure}{over}{instead}",
            "Fitted by": "REML" if self.mixed.reml else "maximum likelihood",
        }
        if (tail_df := getattr(estimate, "tail_df", None)) is not None:
            facts["Subjects"] = f"multivariate t with {tail_df:.3g} degrees of freedom"
        if np.isfinite(estimate.log_likelihood):
            likelihood, aic, bic = likelihood_criteria(self)
            facts["Log likelihood"] = f"{likelihood:.2f} (AIC {aic:.1f}, BIC {bic:.1f})"
        levels = [f", {it}" for it in strata.terms[0].levels or ()] if strata else [""]
        parts = np.reshape(
            [f"{name} {value:.4g}" for name, value in estimate.parts], (len(estimate.strata()), -1)
        )
        for level, own, texts in zip(levels, estimate.strata(), parts, strict=False):
            facts |= {f"Parameters{level}": "; ".join(texts)} if len(texts) else {}
            if (
                matrix is not None
                and own.by_visit is not None
                and matrix.shape[1] <= _LISTED_VISITS
            ):
                names = pd.Index(matrix.columns.astype(str), name=None)
                name = "Covariance" if tail_df is None else "Scale matrix"
                tables[f"{name} between visits{level}"] = pd.DataFrame(
                    own.by_visit[0], names, names
                )
        if estimate.dispersion is not None and self.labels.dispersion is not None:
            table = side_table(estimate.dispersion, self.labels.dispersion[1:]).dropna()
            tables |= {"Log dispersion": table} if len(table) else {}
        return facts, tables

    def hints(self) -> list[str]:
        return super().hints() + ([self.estimate.remark] if self.estimate.remark else [])

    def to_remember(self) -> list[Callable[[Any], Any]]:
        return [
            has_offset,
            visit_labels,
            regression.criteria if self.method.resists else fingerprints,
        ]


@remembered
def visit_labels(model: FittedMixed) -> list[Any]:
    """Return what the caller calls the visits, if there are any. Positions count from 1."""
    axis, visits = model.labels.axis, model.estimate.schedule[0]
    if visits is None or model.estimate.by_visit is None:
        return []
    return [int(it) + 1 for it in visits] if axis is None else axis.labels(visits).tolist()


def correlation_table(model: FittedMixed) -> pd.DataFrame:
    """Return the fitted correlations between the visits.

    Returns
    -------
    DataFrame
        ``estimate`` and ``std_error`` for each pair of visits, by the delta method from the
        likelihood; with ``tail_df`` the standard errors are approximate. Empty where there are no
        visits.
    """
    visits, tables = visit_labels(model), []
    first, second = np.triu_indices(len(visits), 1)
    names = [f"{visits[a]}, {visits[b]}" for a, b in zip(first, second, strict=True)]
    for found in (it.by_visit for it in model.estimate.strata()):
        both = (
            np.empty((2, 0, 0)) if found is None else np.array([correlations(found[0]), found[1]])
        )
        tables.append(pd.DataFrame(both[:, first, second].T, names, ["estimate", "std_error"]))
    return model.by_stratum(tables)


def criteria(model: FittedMixed) -> pd.Series:
    """Return the log likelihood with Akaike's and Schwarz's criteria, of which smaller is better.

    As in SAS, they count the covariance's parameters, and by maximum likelihood the coefficients
    too; the sample size is the number of subjects. Under REML they can compare only fits with the
    same model of the mean.

    Returns
    -------
    Series
        ``log_likelihood``, ``AIC`` and ``BIC``. A resistant fit has no likelihood, and gives the
        QIC, QICu and CIC of the other robust regressors.
    """
    return regression.criteria(model) if model.method.resists else likelihood_criteria(model)


def likelihood_criteria(model: FittedMixed) -> pd.Series:
    count = model.estimate.n_parameters + (not model.mixed.reml) * len(model.estimate.beta)
    penalties = count * np.array([2, np.log(model.covariance.n_clusters)])
    values = [model.log_likelihood, *(penalties - 2 * model.log_likelihood)]
    return pd.Series(values, list(LIKELIHOOD_COLUMNS))


@remembered
def fingerprints(model: FittedMixed) -> list[Array]:
    """Return sums that differ between fits to other responses, and between those of other means."""
    rows, data = model.used_rows(), model.data
    y, X = data.y[rows], data.X[rows]
    X = np.column_stack([np.ones(len(X)), X]) if model.basis.intercept else X
    X, rest = X[:, ~model.basis.aliased], y - (0.0 if data.offset is None else data.offset[rows])
    triangle = np.abs(np.diagonal(np.linalg.qr(np.column_stack([X, rest]), mode="r")))
    # What REML has of the mean: the volume of the design, and what it leaves of the response.
    volume = np.exp(np.log(triangle[: X.shape[1]]).mean())
    return [
        np.array([len(y), np.abs(y).sum(), y.std()]),
        np.array([X.shape[1], volume, triangle[-1]]),
    ]


def compare_likelihoods(fits: Mapping[str, FittedModel]) -> pd.DataFrame:
    """Tabulate the criteria of fits whose likelihoods are of the same data."""
    models = [it for it in fits.values() if isinstance(it, FittedMixed) and not it.method.resists]
    if len(models) < len(fits):
        raise ValueError("Only an MMRMRegressor that is not resistant has a likelihood.")
    responses, means = (
        np.allclose(each, each[0], rtol=1e-9, atol=0)
        for each in zip(*map(fingerprints, models), strict=True)
    )
    if not responses:
        raise ValueError("Likelihoods compare only between fits to the same rows and response.")
    if len({it.mixed.reml for it in models}) > 1:
        raise ValueError("A REML likelihood does not compare with a plain one. Give all one reml.")
    if models[0].mixed.reml and not means:
        raise ValueError(
            "REML likelihoods do not compare across different means, since each is that of its "
            "own residuals. Fit with reml=False to compare terms, or test them with anova."
        )
    return pd.DataFrame(map(likelihood_criteria, models), pd.Index(fits, name="model"))
