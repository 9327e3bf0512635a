"""Forecasts of known subjects, with intervals for their mean or for the value itself."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core import Array
from ..._covariance.kernels import ExchangeableKernel
from ..._inference.wald import critical_value
from ..models.regression import FittedRegression
from ..storage.digest import NO_ROWS
from .effects import effects_of
from .forecaster import Forecast
from .history import Histories, as_index
from .new_rows import NewRows
from .predictions import LIMITS
from .subjects import Subjects


def _forecast(new_rows: NewRows[Subjects]) -> Forecast:
    return new_rows.subjects.forecaster.forecast(new_rows.histories())


@np.errstate(all="ignore")
def forecast_means(new_rows: NewRows[Subjects], population: Array) -> Array:
    if not len(new_rows.known):
        return population
    forecast = new_rows.subjects.mean_forecaster.forecast(new_rows.histories())
    return np.where(forecast.known > 0, forecast.mean, population)


@np.errstate(all="ignore")
def subject_intervals(
    new_rows: NewRows[Subjects], population: pd.DataFrame, level: float
) -> pd.DataFrame:
    """Replace the population's intervals by those for the mean of subjects with such rows."""
    found, family = _forecast(new_rows), new_rows.subjects.forecaster.family
    error = np.sqrt(
        found.prediction_variance + found.dispersion * found.overfit
    ) * family.deviation(found.mean)
    margin = error * critical_value(level, new_rows.subjects.model.covariance.dof)
    margin *= np.nan if new_rows.subjects.model.penalized else 1.0
    limits = np.column_stack([found.mean, found.mean - margin, found.mean + margin])
    known = (found.known > 0) & family.valid(found.mean)
    values = np.where(known[:, None], np.clip(limits, *family.bounds), population)
    return pd.DataFrame(values, population.index, population.columns)


@np.errstate(all="ignore")
def observation_limits(subjects: Subjects, forecast: Forecast, level: float) -> Array:
    """Return the means and their limits as columns; NaN where a mean is impossible."""
    unknown, known = (np.array(each.limits(level))[:, None] for each in subjects.calibrations)
    scores = unknown + (known - unknown) * np.minimum(forecast.known, 1)
    predictive = subjects.predictive(forecast)
    limits = np.array([predictive.quantile(each) for each in scores])
    limits[:, ~predictive.family.valid(forecast.mean)] = np.nan
    return np.column_stack([forecast.mean, *limits])


@np.errstate(all="ignore")
def observation_intervals(new_rows: NewRows[Subjects], level: float) -> pd.DataFrame:
    rows = replace(new_rows.rows, weights=new_rows.rows.weights + (new_rows.rows.weights == 0))
    limits = observation_limits(new_rows.subjects, _forecast(replace(new_rows, rows=rows)), level)
    return pd.DataFrame(limits, new_rows.index, LIMITS)


@np.errstate(all="ignore")
def subject_effects(model: FittedRegression) -> pd.DataFrame:
    """Return how far each subject's level and slope lie from the population's.

    These are best linear unbiased predictions on the link's scale, to first order. The less a
    subject's rows say about them, the more they are shrunk towards 0. Wrong rows get little or no
    weight, and rows that ``with_history`` added are used. For "random_slope" they equal lme4's
    ``ranef``. If the covariance has no random level, the nearest one that has is used.

    Returns
    -------
    DataFrame
        Indexed by the ids in ``groups``: ``level`` at time 0 (for dates, the first of the fit) and
        ``level_std_error``. If the covariance follows time, also ``slope`` for a unit of time (a
        day) and ``slope_std_error``.
    """
    if model.rows is None:
        raise ValueError(NO_ROWS)
    subjects, ids = Subjects.of(model), model.labels.ids
    forecaster = replace(subjects.mean_forecaster, beta=model.estimate.beta)
    if ids is None or forecaster.kernel == ExchangeableKernel(0.0):
        raise ValueError(
            "Without groups, or with rows that are uncorrelated, subjects have no effects. Fit "
            "with groups and a correlation, or use MMRMRegressor('random_slope')."
        )
    index = as_index(ids)
    for batch in model.added:
        if (new := index.get_indexer(as_index(batch.ids)) < 0).any():
            index = index.append(as_index(batch.ids[new]))
    rows = subjects.known(model, index.to_numpy() if model.added else ids)
    histories = Histories.of(rows, rows.take(np.arange(0)), subjects.nested)
    effects, errors = effects_of(forecaster, histories)
    columns: dict[str, Array] = {}
    for name, effect, error in zip(("level", "slope"), effects, errors, strict=False):
        columns |= {name: effect, f"{name}_std_error": error}
    table = pd.DataFrame(columns, histories.clusters.ids).reindex(range(len(index)))
    return table.set_axis(pd.Index(index.tolist(), name="group", tupleize_cols=False))
