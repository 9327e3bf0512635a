"""What the regressors share: the steps of ``fit``, and the methods that take new rows."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from .._core import Array
from .._core.families import FAMILIES
from .._inputs.arguments import Arguments
from .._inputs.dropout import filled, read_regression
from .._inputs.features import Features, learn_seen_features
from .._inputs.missing import any_of, blanked
from .._inputs.parameters import check, one_of
from .._inputs.responses import read_response
from .._inputs.types import Column, Table
from .._inputs.vectors import read_target, scored_weights
from .._postfit.forecasts import checking, forecasts
from .._postfit.forecasts.new_rows import NewRows
from .._postfit.forecasts.predictions import deviance_explained, mean_intervals
from .._postfit.forecasts.scoring import find_wrong_rows
from .._postfit.forecasts.subjects import Subjects
from .._postfit.models import regression
from .._postfit.models.regression import FittedRegression
from .._postfit.tables import correlation
from .base import BaseModel, RobustReports, as_method
from .callbacks import report_to_callbacks
from .docstrings import documented


class BaseRegressor(RegressorMixin, BaseModel):
    """A GEE for any family, link and working correlation. Subclasses name how it is solved."""

    __metadata_request__fit = dict.fromkeys(
        ["groups", "time", "offset", "sample_weight", "subgroups"], True
    )
    __metadata_request__predict = dict.fromkeys(["offset", "groups", "time"], True)
    __metadata_request__score = dict.fromkeys(["offset", "sample_weight", "groups", "time"], True)

    _model_kind: ClassVar[type[FittedRegression]] = FittedRegression
    fitted_model_: FittedRegression
    coef_: Array
    intercept_: float

    fitted_values = as_method(regression.fitted_values)
    residuals = as_method(regression.residuals)
    criteria = as_method(regression.criteria)
    correlation_table = as_method(correlation.correlation_table)
    subject_effects = as_method(forecasts.subject_effects)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        family = FAMILIES.get(str(getattr(self, "family", None)))
        tags.target_tags.positive_only = family is not None and family.bounds[0] >= 0
        return tags

    @report_to_callbacks
    @documented
    def fit(
        self,
        X: Table,
        y: Column,
        groups: Column | None = None,
        *,
        time: Column | None = None,
        offset: Column | None = None,
        sample_weight: Column | None = None,
        subgroups: Column | None = None,
    ) -> Self:
        """Fit the model. The rows may come in any order.

        Parameters
        ----------
        {panel}
        sample_weight : array-like of shape (n_samples,), default=None
            Weights of the kind ``weight_kind``, such as the trials behind a proportion. Rows of
            weight 0 are left out, and the others keep their times.
        {subgroups}

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._fitting() as analysis:
            given = self._training_rows(
                X,
                y=y,
                groups=groups,
                time=time,
                offset=offset,
                sample_weight=sample_weight,
                subgroups=subgroups,
            )
            marginal, formula = analysis.method.marginal, self._fit_parameters.get("formula")
            if marginal.misses_visits and marginal.dropout is None:
                features, given = learn_seen_features(given, formula, analysis.intercept)
            else:
                features = self._learn_X(given)
            study = read_regression(features, given, marginal)
            return self._adopt(*self._model_kind.fit(analysis, study))

    def _mean(self, X: Features, offset: Array | float) -> Array:
        return self.fitted_model_.link.inverse(X.values @ self.coef_ + self.intercept_ + offset)

    def _read_new_rows(
        self, X: Features, given: Arguments, offsets: Array | float
    ) -> NewRows[Subjects]:
        """Read new rows whose spread matters, and so their weights."""
        new_rows = NewRows.read(Subjects, self.fitted_model_, X, given.groups, given.time, offsets)
        weights = new_rows.subjects.precisions(given.sample_weight, len(X), X.index)
        return replace(new_rows, rows=replace(new_rows.rows, weights=weights))

    def _answered(
        self, X: Table, any_level: bool, **vectors: Column | None
    ) -> tuple[NewRows[Subjects], Array]:
        """Read new rows with their responses. Also return those of rows that lack another value."""
        features, given = self._new_rows(X, True, any_level, **vectors)
        new_rows = self._read_new_rows(features, given, self._offsets(features, given))
        response, seen = self._read_y(given.y, features)
        seen = seen & (new_rows.rows.weights > 0)
        return new_rows.with_responses(np.where(seen, response, np.nan)), response

    def _read_y(self, y: Column, X: Features) -> tuple[Array, Array]:
        """Return the response of new rows, and which are neither missed visits nor lack a value."""
        model, target = self.fitted_model_, read_target(y, len(X), X.index)
        seen, lacking = ~np.asarray(pd.isna(target)), False if X.lacking is None else X.lacking
        if not (seen | ~(model.misses_visits | np.asarray(lacking))).any():
            return np.full(len(X), np.nan), seen
        if model.misses_visits:
            target = filled(target, len(X), None)[0]
        response = read_response(target, model.family, model.labels.outcomes)
        return np.where(seen, response, np.nan), seen & ~np.asarray(lacking)

    @documented
    def predict(
        self,
        X: Table,
        *,
        offset: Column | None = None,
        groups: Column | None = None,
        time: Column | None = None,
    ) -> Array:
        """Predict the mean response: the population's, or with ``groups`` each subject's own.

        Parameters
        ----------
        {new_rows}
        {new_offset}
        {subjects}

        Returns
        -------
        ndarray of shape (n_samples,)
            The means.
        """
        subjects = {} if groups is None else {"groups": groups, "time": time}
        features, given = self._new_rows(X, groups is not None, False, offset=offset, **subjects)
        means = self._predict_means(features, given, self._offsets(features, given))
        return blanked(means, features.lacking)

    def _predict_means(self, X: Features, given: Arguments, offsets: Array | float) -> Array:
        model, means = self.fitted_model_, self._mean(X, offsets)
        model.warn_if_impossible(means if X.lacking is None else means[~X.lacking])
        if given.groups is None:
            return means
        new_rows = NewRows.read(Subjects, model, X, given.groups, given.time, offsets, True)
        return forecasts.forecast_means(new_rows, means)

    @documented
    def predict_interval(
        self,
        X: Table,
        *,
        offset: Column | None = None,
        groups: Column | None = None,
        time: Column | None = None,
        kind: str = "mean",
        level: float = 0.95,
        sample_weight: Column | None = None,
    ) -> pd.DataFrame:
        """Predict the mean response, with an interval for it or for the value that will be seen.

        Parameters
        ----------
        {new_rows}
        {new_offset}
        {subjects}
        kind : {"mean", "observation"}, default="mean"
            "mean" gives a confidence interval for the mean of the population, built on the link's
            scale, or with ``groups`` for that of subjects with such a history. "observation" gives
            one for the new value, assuming that it is recorded correctly. It needs the training
            rows.
        level : float, default=0.95
            The confidence level.
        {new_weights}

        Returns
        -------
        DataFrame
            ``mean``, ``ci_lower`` and ``ci_upper``, inside the family's range.
        """
        check("level", level)
        check("kind", kind, one_of(["mean", "observation"]))
        plain = groups is None and kind == "mean"
        subjects = {} if plain else {"groups": groups, "time": time}
        subjects |= {"sample_weight": sample_weight} if kind == "observation" else {}
        features, given = self._new_rows(X, not plain, False, offset=offset, **subjects)
        model, offsets = self.fitted_model_, self._offsets(features, given)
        if plain:
            return blanked(mean_intervals(model, features, offsets, level), features.lacking)
        model.warn_if_impossible(self._mean(features, offsets))
        if kind == "observation":
            new_rows = self._read_new_rows(features, given, offsets)
            lacking = any_of(features.lacking, new_rows.rows.weights == 0)
            return blanked(forecasts.observation_intervals(new_rows, level), lacking)
        new_rows = NewRows.read(Subjects, model, features, given.groups, given.time, offsets)
        population = mean_intervals(model, features, offsets, level)
        return blanked(forecasts.subject_intervals(new_rows, population, level), features.lacking)

    @documented
    def check_rows(
        self,
        X: Table,
        y: Column,
        *,
        groups: Column | None = None,
        time: Column | None = None,
        offset: Column | None = None,
        sample_weight: Column | None = None,
    ) -> pd.DataFrame:
        """Judge new rows against the fit and their subjects' rows. Nothing is fitted again.

        Parameters
        ----------
        {new_rows}
        y : array-like of shape (n_samples,)
            The response.
        {subjects}
        {new_offset}
        {new_weights}

        Returns
        -------
        DataFrame
            A row for each of X, with the columns of ``outlier_report`` and ``flagged``. Without
            a growth model there is no ``outlier_probability``, and a row is flagged
            when its ``subject_residual`` passes 3, or ``cutoff``. A row with a level that the fit
            never saw is flagged with the reason "unseen level", and its ``column``.
        """
        found = self._answered(
            X, True, y=y, groups=groups, time=time, offset=offset, sample_weight=sample_weight
        )
        return checking.check_rows(self.fitted_model_, *found)

    @documented
    def with_history(
        self,
        X: Table,
        y: Column,
        *,
        groups: Column,
        time: Column | None = None,
        offset: Column | None = None,
        sample_weight: Column | None = None,
    ) -> Self:
        """Return a copy that knows these rows too, and forecasts and checks later ones by them.

        A robust fit gives little or no weight to the rows that ``check_rows`` flags. If a subject
        has no rows yet, its rows are judged together, as in ``fit``. The coefficients, the tables
        and all earlier flags stay the same.

        Parameters
        ----------
        {new_rows}
        y : array-like of shape (n_samples,)
            The response.
        {subjects}
        {new_offset}
        {new_weights}

        Returns
        -------
        estimator
            The copy. This estimator is unchanged.
        """
        new_rows, _ = self._answered(
            X, False, y=y, groups=groups, time=time, offset=offset, sample_weight=sample_weight
        )
        return self._with_model(checking.with_history(self.fitted_model_, new_rows))

    @documented
    def score(
        self,
        X: Table,
        y: Column,
        sample_weight: Column | None = None,
        *,
        offset: Column | None = None,
        groups: Column | None = None,
        time: Column | None = None,
    ) -> float:
        """Return R squared, or for other families than the Gaussian the deviance explained.

        It scores what ``predict`` gives with these arguments. A robust estimator leaves out the
        test rows that are wrong, and takes the same rows whatever its ``h`` and ``cutoff``.

        Parameters
        ----------
        {new_rows}
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            The rows' weights.
        {scored_offset}
        {subjects}

        Returns
        -------
        float
            1 less the ratio of the model's deviance to that of a constant mean.
        """
        subjects = self._select_scored_metadata(offset, groups, time)
        features, given = self._new_rows(
            X,
            "groups" in subjects,
            False,
            y=y,
            offset=offset,
            sample_weight=sample_weight,
            **subjects,
        )
        model, offsets = self.fitted_model_, self._offsets(features, given)
        means = self._predict_means(features, given, offsets)
        response, seen = self._read_y(given.y, features)
        weights = scored_weights(given.sample_weight, seen, features.index)
        wrong = find_wrong_rows(
            model, features, response, offsets, weights, given.groups, given.time
        )
        rows = seen & ~wrong
        return deviance_explained(model, response[rows], means[rows], weights[rows])


class RobustRegressor(RobustReports, BaseRegressor):
    """A regressor that can weight rows down, and shows what that does."""
