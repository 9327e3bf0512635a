"""Other estimators beside ours in one grid."""

import numpy as np
import pytest
from helpers import assert_same_fit, sample
from numpy.testing import assert_allclose
from sklearn.base import clone, is_classifier
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from skrobustgee import GEEClassifier, GEERegressor, IRLTSGEERegressor, metrics
from skrobustgee.exceptions import DataWarning, MissingGroupsWarning
from skrobustgee.model_selection import LaterVisitsSplit, Ungrouped


@pytest.mark.parametrize("inner", [KNeighborsRegressor(), LogisticRegression()], ids=str)
@pytest.mark.filterwarnings("ignore")
def test_estimator_checks(inner):
    results = check_estimator(Ungrouped(inner), on_fail=None)
    assert [it["check_name"] for it in results if it["status"] == "failed"] == []


@pytest.mark.parametrize("scoring", [None, metrics.capped_squared_error_scorer])
def test_a_grid_of_last_steps(scoring, routing):
    data, rivals = sample(subjects=60), [Ridge(), HistGradientBoostingRegressor(max_iter=5)]
    grid = [
        {"model": [*map(Ungrouped, rivals), IRLTSGEERegressor(random_state=0)]},
        {"model": [Ungrouped(Ridge())], "model__estimator__alpha": [1e4]},
    ]
    pipeline = Pipeline([("scale", StandardScaler()), ("model", Ungrouped(Ridge()))])
    search = GridSearchCV(pipeline, grid, scoring=scoring, cv=GroupKFold(3), error_score="raise")
    search.fit(data.X, data.y, groups=data.groups, time=data.time)
    folds = list(GroupKFold(3).split(data.X, groups=data.groups))
    expected = [
        cross_val_score(
            make_pipeline(StandardScaler(), it),
            data.X,
            data.y,
            cv=folds,
            scoring=scoring,
            params={},
        ).mean()
        for it in [*rivals, Ridge(1e4)]
    ]
    assert_allclose(search.cv_results_["mean_test_score"][[0, 1, 3]], expected)


def test_a_plain_step_in_the_template_keeps_groups_from_every_candidate(routing):
    data, grid = sample(), {"ridge": [IRLTSGEERegressor(correlation="independence")]}
    with pytest.warns(MissingGroupsWarning, match="wrap that step in Ungrouped"):
        GridSearchCV(make_pipeline(Ridge()), grid, cv=GroupKFold(2)).fit(
            data.X, data.y, groups=data.groups
        )


def test_weights_are_handed_on_and_an_offset_is_not_dropped(routing):
    data = sample()
    given, pipeline = {"groups": data.groups, "time": data.time}, make_pipeline(Ungrouped(Ridge()))
    found = clone(pipeline).fit(data.X, data.y, sample_weight=data.time, **given)
    assert_allclose(
        found.predict(data.X, **given), Ridge().fit(data.X, data.y, data.time).predict(data.X)
    )
    with pytest.raises(TypeError, match="offset"):
        pipeline.fit(data.X, data.y, offset=data.time)
    options = {"cv": LaterVisitsSplit(2), "scoring": metrics.make_forecast_scorer()}
    assert np.isfinite(cross_val_score(pipeline, data.X, data.y, params=given, **options)).all()


def test_a_classifier(routing):
    data, model = sample(GEEClassifier), Ungrouped(LogisticRegression())
    assert is_classifier(model) and not hasattr(Ungrouped(Ridge()), "predict_proba")
    options = {"cv": GroupKFold(2), "params": {"groups": data.groups}}
    scores = [
        cross_val_score(it, data.X, data.y, scoring=metrics.capped_log_loss_scorer, **options)
        for it in (model, LogisticRegression())
    ]
    assert_allclose(*scores)


@pytest.mark.parametrize("name", ["offset", "sample_weight"])
def test_a_template_hands_on_what_only_the_candidates_take(name, routing):
    data, pipeline = sample(), Pipeline([("model", Ungrouped(KNeighborsRegressor()))])
    given = {"groups": data.groups, name: 1.0 + data.groups % 3}
    search = GridSearchCV(pipeline, {"model": [GEERegressor()]}, cv=GroupKFold(2))
    found = search.set_params(scoring=metrics.capped_squared_error_scorer)
    found.fit(data.X, data.y, **given)
    assert_same_fit(found.best_estimator_[-1], GEERegressor().fit(data.X, data.y, **given))


@pytest.mark.parametrize("scoring", [None, metrics.capped_squared_error_scorer])
def test_wrapping_changes_neither_fit_nor_score(scoring, routing):
    data = sample()

    def ridge(request):
        return Ridge().set_fit_request(sample_weight=request).set_score_request(sample_weight=True)

    for model, more in (
        (ridge(True), {}),
        (ridge(False), {}),
        (ridge("precision"), {"precision": 9.0**data.time}),
        (make_pipeline(ridge(True)), {}),
        (GridSearchCV(ridge(True), {"alpha": [1, 100]}, cv=GroupKFold(2)), {}),
        (GEERegressor(), {"offset": np.cos(data.groups), "time": data.time}),
    ):
        if scoring is None and isinstance(model, GridSearchCV):  # It routes nothing to its score.
            continue
        params = {"groups": data.groups, "sample_weight": 1.0 + data.groups % 3} | more
        options = {"cv": GroupKFold(2), "scoring": scoring, "error_score": "raise"}
        bare, wrapped = (
            cross_val_score(it, data.X, data.y, params=params, **options)
            for it in (model, Ungrouped(model))
        )
        assert_allclose(wrapped, bare)


def test_weights_that_the_estimator_cannot_take_are_warned_of(routing):
    data = sample()
    with pytest.warns(DataWarning, match="KNeighborsRegressor takes no sample_weight"):
        Ungrouped(KNeighborsRegressor()).fit(data.X, data.y, sample_weight=data.time)
