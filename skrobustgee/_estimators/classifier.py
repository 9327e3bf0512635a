"""What a classifier does with new rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin

from .._core import Array
from .._inputs.arguments import Arguments
from .._inputs.features import Features
from .._inputs.missing import blanked
from .._inputs.parameters import check
from .._inputs.responses import coded_labels
from .._inputs.types import Column, Table
from .._inputs.vectors import read_target, scored_weights
from .._postfit.diagnostics import comparison
from .._postfit.forecasts.classes import ClassSubjects, forecast_log_proba
from .._postfit.forecasts.new_rows import NewRows
from .._postfit.forecasts.predictions import accuracy, probability_intervals
from .._postfit.models import classes
from .._postfit.tables import coefficients
from .base import BaseModel, RobustReports, as_method
from .docstrings import documented


class BaseClassifier(ClassifierMixin, RobustReports, BaseModel):
    """A model of class probabilities."""

    __metadata_request__fit = dict.fromkeys(["groups", "time", "offset", "sample_weight"], True)
    __metadata_request__decision_function = {"offset": True}
    __metadata_request__predict = dict.fromkeys(["offset", "groups", "time"], True)
    __metadata_request__predict_log_proba = {"offset": True}
    __metadata_request__predict_proba = dict.fromkeys(["offset", "groups", "time"], True)
    __metadata_request__score = dict.fromkeys(["offset", "sample_weight", "groups", "time"], True)

    classes_: Array
    coef_: Array

    odds_ratios = as_method(coefficients.odds_ratios)
    fitted_values = as_method(classes.fitted_values)
    residuals = as_method(classes.residuals)
    criteria = as_method(classes.criteria)

    def _adopt(self, model: Any, attributes: Mapping[str, Any]) -> Self:
        notes = model.notes + comparison.worse_fit_notes(model)
        return super()._adopt(replace(model, notes=notes), attributes)

    def _log_proba(self, X: Features, offset: Array | float) -> Array:
        return self.fitted_model_.log_proba(X.values, offset)

    def _scores(self, X: Features, offset: Array | float) -> Array:
        logs = self._log_proba(X, offset)
        return logs[:, 1:] - logs[:, :1] if len(self.classes_) == 2 else logs

    def _intervals(self, X: Features, offset: Array | float, level: float) -> pd.DataFrame:
        return probability_intervals(self.fitted_model_, X, offset, level)

    def _forecast(
        self, X: Table, offset: Column | None, groups: Column | None, time: Column | None
    ) -> Array:
        """Return the log probabilities: the population's, or with ``groups`` each subject's."""
        subjects = {} if groups is None else {"groups": groups, "time": time}
        features, given = self._new_rows(X, False, False, offset=offset, **subjects)
        return blanked(self._forecast_rows(features, given), features.lacking)

    def _forecast_rows(self, X: Features, given: Arguments) -> Array:
        logs = self._log_proba(X, offsets := self._offsets(X, given))
        if given.groups is None:
            return logs
        return forecast_log_proba(self._read_new_rows(X, given, offsets), logs)

    def _read_new_rows(
        self, X: Features, given: Arguments, offsets: Array | float
    ) -> NewRows[ClassSubjects]:
        model = self.fitted_model_
        return NewRows.read(ClassSubjects, model, X, given.groups, given.time, offsets)

    def _read_y(self, y: Column, X: Features) -> tuple[Array, Array]:
        """Return the labels of new rows, and which are neither missed visits nor lack a value."""
        labels = np.asarray(read_target(y, len(X), X.index), dtype=object)
        seen = ~(pd.isna(labels) & self.fitted_model_.misses_visits)
        return labels, seen if X.lacking is None else seen & ~X.lacking

    @documented
    def decision_function(self, X: Table, *, offset: Column | None = None) -> Array:
        """Return a score for each class: its log probability, up to a constant for the row.

        Parameters
        ----------
        {new_rows}
        {new_offset}

        Returns
        -------
        ndarray of shape (n_samples, n_classes) or (n_samples,)
            For a nominal model, the log odds against the reference class. With two classes, the log
            odds of ``classes_[1]``, as everywhere in scikit-learn.
        """
        features, given = self._new_rows(X, offset=offset)
        scores = blanked(self._scores(features, self._offsets(features, given)), features.lacking)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    @documented
    def predict_log_proba(self, X: Table, *, offset: Column | None = None) -> Array:
        """Return the logarithms of the class probabilities.

        Parameters
        ----------
        {new_rows}
        {new_offset}

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The columns follow ``classes_``.
        """
        return self._forecast(X, offset, None, None)

    @documented
    def predict_proba(
        self,
        X: Table,
        *,
        offset: Column | None = None,
        groups: Column | None = None,
        time: Column | None = None,
    ) -> Array:
        """Return the class probabilities: the population's, or with ``groups`` each subject's own.

        A known subject's probabilities are forecast from its rows at earlier times. A subject
        without such rows gets the population's probabilities.

        Parameters
        ----------
        {new_rows}
        {new_offset}
        {subjects}

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The columns follow ``classes_``.
        """
        return np.exp(self._forecast(X, offset, groups, time))

    @documented
    def predict(
        self,
        X: Table,
        *,
        offset: Column | None = None,
        groups: Column | None = None,
        time: Column | None = None,
    ) -> Array:
        """Return the most probable class, under the probabilities of ``predict_proba``.

        Parameters
        ----------
        {new_rows}
        {new_offset}
        {subjects}

        Returns
        -------
        ndarray of shape (n_samples,)
            Values from ``classes_``.
        """
        logs = self._forecast(X, offset, groups, time)
        return blanked(self.classes_[logs.argmax(axis=1)], np.isnan(logs[:, 0]))

    @documented
    def with_history(
        self,
        X: Table,
        y: Column,
        *,
        groups: Column,
        time: Column | None = None,
        offset: Column | None = None,
    ) -> Self:
        """Return a copy that knows these rows too, and forecasts later ones by them.

        Nothing is fitted again, so the coefficients and the tables stay as they are.

        Parameters
        ----------
        {new_rows}
        y : array-like of shape (n_samples,)
            The labels, each one of ``classes_``.
        {subjects}
        {new_offset}

        Returns
        -------
        estimator
            The copy. This estimator is unchanged.
        """
        features, given = self._new_rows(X, y=y, groups=groups, time=time, offset=offset)
        new_rows = self._read_new_rows(features, given, self._offsets(features, given))
        (labels, seen), names = self._read_y(given.y, features), self.classes_.tolist()
        codes = np.where(seen, coded_labels(np.where(seen, labels, names[0]), names), np.nan)
        return self._with_model(new_rows.with_responses(codes).added_to(self.fitted_model_))

    @documented
    def predict_interval(
        self, X: Table, *, offset: Column | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the class probabilities with confidence intervals, built on the logit scale.

        Parameters
        ----------
        {new_rows}
        {new_offset}
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        DataFrame
            For each class, the columns ``mean``, ``ci_lower`` and ``ci_upper``.
        """
        check("level", level)
        features, given = self._new_rows(X, offset=offset)
        return blanked(
            self._intervals(features, self._offsets(features, given), level), features.lacking
        )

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
        """Return the accuracy of what ``predict`` gives with these arguments.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            The covariates.
        y : array-like of shape (n_samples,)
            The labels.
        sample_weight : array-like of shape (n_samples,), default=None
            The rows' weights.
        {scored_offset}
        {subjects}

        Returns
        -------
        float
            The weighted share of rows that are classified correctly.
        """
        subjects = self._select_scored_metadata(offset, groups, time)
        features, given = self._new_rows(
            X, False, False, y=y, offset=offset, sample_weight=sample_weight, **subjects
        )
        labels, rows = self._read_y(given.y, features)
        weights = scored_weights(given.sample_weight, rows, features.index)
        logs = self._forecast_rows(features, given)
        return accuracy(self.fitted_model_, labels[rows], logs[rows], weights[rows])
