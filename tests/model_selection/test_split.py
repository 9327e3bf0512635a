"""Forecasts are judged on later visits, and only when a search asks for that."""

import pickle

import numpy as np
import pytest
from helpers import fit, rows_of, sample
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skrobustgee import GEERegressor
from skrobustgee.exceptions import MissingGroupsWarning
from skrobustgee.metrics import capped_squared_error, make_forecast_scorer
from skrobustgee.model_selection import LaterVisitsSplit


@pytest.mark.parametrize("seed", range(5))
def test_each_split_tests_one_visit_and_trains_on_all_that_came_before(seed):
    rng = np.random.default_rng(seed)
    groups, time = rng.integers(40, size=150), rng.integers(8, size=150)
    splits = list(LaterVisitsSplit(3).split(groups, groups=groups, time=time))
    assert len(splits) == LaterVisitsSplit(3).get_n_splits() == 3
    for back, (train, test) in zip((3, 2, 1), splits, strict=True):
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            visits = np.unique(time[rows])
            tested = visits[-back] if len(visits) > back else visits[0] + 0.5
            assert_array_equal(np.intersect1d(train, rows), rows[time[rows] < tested])
            assert_array_equal(np.intersect1d(test, rows), rows[time[rows] == tested])


def test_a_split_says_what_it_lacks():
    with pytest.raises(ValueError, match="needs groups"):
        next(LaterVisitsSplit().split([1, 2]))
    with pytest.raises(ValueError, match="needs a subject with 4 visits"):
        next(LaterVisitsSplit().split([1, 2], groups=[0, 0], time=[0, 1]))
    with pytest.raises(ValueError, match="n_splits"):
        LaterVisitsSplit(0)
    with pytest.warns(MissingGroupsWarning, match="enable_metadata_routing"):
        assert_array_equal(next(LaterVisitsSplit(1).split([1, 2], groups=[0, 0])), [[0], [1]])
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        make_forecast_scorer()(Ridge(), [[1]], [1])


@pytest.mark.usefixtures("routing")
def test_the_scorer_hands_over_the_ids_where_they_are_taken():
    data = sample(subjects=80, correlation="ar1", rho=0.8)
    old, new = rows_of(data, data.time < 4), rows_of(data, data.time == 4)
    ours, params = GEERegressor(correlation="ar1"), {"groups": data.groups, "time": data.time}
    forecast = fit(GEERegressor, old, correlation="ar1").predict(
        new.X, **{k: new[k] for k in params}
    )
    piped = make_pipeline(StandardScaler(), ours).fit(**old)
    assert_allclose(piped.predict(new.X, groups=new.groups, time=new.time), forecast)
    wrapped = TransformedTargetRegressor(ours, func=np.negative, inverse_func=np.negative)
    plain = Ridge().fit(old.X, old.y).predict(new.X)
    options = {"cv": LaterVisitsSplit(1), "scoring": make_forecast_scorer(), "params": params}
    for model, expected in (
        (ours, forecast),
        (piped, forecast),
        (wrapped, forecast),
        (Ridge(), plain),
    ):
        score = cross_validate(model, data.X, data.y, **options)["test_score"]
        assert_allclose(score, -capped_squared_error(new.y, expected))


@pytest.mark.usefixtures("routing")
def test_a_search_for_forecasts_finds_the_true_correlation():
    data = sample(subjects=150, visits=6, correlation="ar1", rho=0.8)
    grid = {"correlation": ["exchangeable", "ar1"]}
    search = GridSearchCV(
        GEERegressor(), grid, cv=LaterVisitsSplit(), scoring=make_forecast_scorer()
    )
    search.fit(data.X, data.y, groups=data.groups, time=data.time)
    assert pickle.loads(pickle.dumps(search)).cv_results_["rank_test_score"].tolist() == [2, 1]


@pytest.mark.usefixtures("routing")
def test_other_searches_still_predict_the_population():
    data, folds = sample(rho=0.8), KFold(2, shuffle=True, random_state=0)
    options = {"cv": folds, "params": {"groups": data.groups, "time": data.time}}
    predicted = cross_val_predict(GEERegressor(), data.X, data.y, **options)
    scoring = ["r2", "neg_mean_squared_error"]
    scores = cross_validate(GEERegressor(), data.X, data.y, scoring=scoring, **options)
    for at, (train, test) in enumerate(folds.split(data.X)):
        expected = fit(GEERegressor, rows_of(data, train)).predict(data.X[test])
        assert_allclose(predicted[test], expected)
        loss = np.mean((expected - data.y[test]) ** 2)
        assert scores["test_neg_mean_squared_error"][at] == pytest.approx(-loss)
