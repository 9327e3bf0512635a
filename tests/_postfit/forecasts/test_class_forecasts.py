"""A classifier's forecasts of the subjects that it knows."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import CLASSIFIERS, each, fit, rows_of
from scipy import special
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Bunch

from skrobustgee import GEEClassifier, GMWMMultinomialClassifier
from skrobustgee.metrics import capped_log_loss, make_forecast_scorer

LEVEL_SD, VISITS = 2.0, 6


def habits(estimator=GEEClassifier, subjects=80):
    """Return classes from a logistic model with a normal level for each subject."""
    rng, cuts = np.random.default_rng(0), [0] if estimator is GEEClassifier else [-1, 1]
    groups, time = np.divmod(np.arange(subjects * VISITS), VISITS)
    X = rng.normal(size=(len(time), 1))
    latent = X[:, 0] + rng.normal(0, LEVEL_SD, subjects)[groups] + rng.logistic(size=len(time))
    return Bunch(X=X, y=np.digitize(latent, cuts), groups=groups, time=time)


def forecast(model, rows):
    return model.predict_proba(rows.X, groups=rows.groups, time=rows.time)


def extended(model, rows):
    return model.with_history(rows.X, rows.y, groups=rows.groups, time=rows.time)


def test_forecasts_are_near_the_true_posterior_and_calibrated():
    data = habits(subjects=3000)
    past, last = rows_of(data, data.time < VISITS - 1), rows_of(data, data.time == VISITS - 1)
    levels, weights = special.roots_hermitenorm(40)
    chances = special.expit(data.X + LEVEL_SD * levels).reshape(3000, VISITS, -1)
    seen = data.y.reshape(3000, VISITS, 1)
    posterior = weights * np.where(seen, chances, 1 - chances)[:, :-1].prod(axis=1)
    best = (posterior * chances[:, -1]).sum(axis=1) / posterior.sum(axis=1)

    model = fit(GEEClassifier, past)
    own, population = forecast(model, last)[:, 1], model.predict_proba(last.X)[:, 1]
    losses = [log_loss(last.y, each) for each in (population, own, best)]
    assert losses[0] - losses[1] > 0.95 * (losses[0] - losses[2])
    by_fifth = pd.Series(last.y - own).groupby(pd.qcut(own, 5), observed=True).mean()
    assert by_fifth.abs().max() < 0.05


@each(CLASSIFIERS)
def test_no_forecast_uses_its_own_row_or_a_later_one(estimator):
    data = habits(estimator)
    model, later = fit(estimator, rows_of(data, data.time < 3)), rows_of(data, data.time >= 3)
    third, fourth = rows_of(data, data.time == 3), rows_of(data, data.time == 4)
    knows_all = extended(model, later)
    np.testing.assert_allclose(forecast(knows_all, third), forecast(model, third))
    np.testing.assert_allclose(
        forecast(knows_all, fourth), forecast(extended(model, third), fourth)
    )
    assert np.abs(forecast(knows_all, fourth) - forecast(model, fourth)).mean() > 0.02
    # The same holds for the fit's own rows: the first of them have no past.
    first = rows_of(data, data.time == 0)
    np.testing.assert_allclose(forecast(model, first), model.predict_proba(first.X))


@each(CLASSIFIERS)
def test_known_subjects_gain_and_unknown_ones_get_the_populations(estimator):
    data = habits(estimator)
    model, last = fit(estimator, rows_of(data, data.time < 5)), rows_of(data, data.time == 5)
    own, population = forecast(model, last), model.predict_proba(last.X)
    assert log_loss(last.y, own) < 0.9 * log_loss(last.y, population)
    np.testing.assert_allclose(own.sum(axis=1), 1)
    chosen = model.predict(last.X, groups=last.groups, time=last.time)
    np.testing.assert_array_equal(chosen, model.classes_[own.argmax(axis=1)])
    last.groups = np.where(last.groups % 2, last.groups + 1000, last.groups)
    np.testing.assert_allclose(forecast(model, last)[1::2], population[1::2])
    np.testing.assert_allclose(forecast(model, last)[::2], own[::2])


@each(CLASSIFIERS)
def test_forecasts_do_not_depend_on_labels_the_order_of_rows_or_a_pickle(estimator):
    data = habits(estimator)
    past, fourth, last = (rows_of(data, np.clip(data.time, 3, 5) == at) for at in (3, 4, 5))
    expected = forecast(extended(fit(estimator, past), fourth), last)
    for rows in (past, fourth):
        rows.update(rows_of(rows, np.random.default_rng(0).permutation(len(rows.y))))
        rows.y = 10 * rows.y + 5
    model = pickle.loads(pickle.dumps(extended(fit(estimator, past), fourth)))
    np.testing.assert_allclose(forecast(model, last), expected, atol=1e-4)


def test_an_offset_counts_in_the_past_and_in_the_forecast():
    data = habits()
    past, last = rows_of(data, data.time < 5), rows_of(data, data.time == 5)
    model = fit(GEEClassifier, past, {"offset": 3 * past.X[:, 0]})
    own = model.predict_proba(last.X, offset=3 * last.X[:, 0], groups=last.groups, time=last.time)
    np.testing.assert_allclose(own, forecast(fit(GEEClassifier, past), last), atol=1e-4)


def test_the_scorer_scores_the_forecasts_of_a_pipeline(routing):
    data = habits(GMWMMultinomialClassifier)
    past, last = rows_of(data, data.time < 5), rows_of(data, data.time == 5)
    expected = capped_log_loss(last.y, forecast(fit(GMWMMultinomialClassifier, past), last))
    scores = cross_val_score(
        make_pipeline(StandardScaler(), GMWMMultinomialClassifier()),
        data.X,
        data.y,
        cv=[(np.flatnonzero(data.time < 5), np.flatnonzero(data.time == 5))],
        scoring=make_forecast_scorer("log_loss"),
        params={"groups": data.groups, "time": data.time},
    )
    assert scores == pytest.approx([-expected], rel=1e-4)


@each(CLASSIFIERS)
def test_bad_new_rows_are_refused_by_name(estimator):
    data = habits(estimator)
    model, last = fit(estimator, rows_of(data, data.time < 5)), rows_of(data, data.time == 5)
    with pytest.raises(ValueError, match="Pass time here too"):
        model.predict(last.X, groups=last.groups)
    with pytest.raises(ValueError, match="already in the history"):
        extended(model, rows_of(data, data.time == 4))
    with pytest.raises(ValueError, match="y must be one of"):
        extended(model, Bunch(**last | {"y": np.full(len(last.y), 7)}))
