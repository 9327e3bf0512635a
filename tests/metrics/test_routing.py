"""A score is that of the routed prediction, or there is a clear error."""

import numpy as np
import pytest
from helpers import sample
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingRegressor, StackingRegressor, VotingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    GroupKFold,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline

from skrobustgee import GEEClassifier, GEERegressor, metrics
from skrobustgee.model_selection import LaterVisitsSplit, Ungrouped

pytestmark = pytest.mark.usefixtures("routing")
DATA = sample()
GIVEN = {"groups": DATA.groups, "offset": np.cos(np.arange(160))}
FORECAST = metrics.make_forecast_scorer()


class Within(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X, groups=None):
        return X if groups is None else X + groups[:, None] % 3

    def fit_transform(self, X, y=None, groups=None):
        return self.transform(X, groups)


def searched(model):
    return GridSearchCV(model, {}, cv=GroupKFold(2), scoring=metrics.capped_squared_error_scorer)


def score_of(predictions):
    return -metrics.capped_deviance(DATA.y, predictions, family="gaussian")


@pytest.mark.parametrize("outer", [make_pipeline, searched, Ungrouped, FrozenEstimator])
@pytest.mark.parametrize("inner", [make_pipeline, searched, Ungrouped, TransformedTargetRegressor])
def test_a_wrapper_that_changes_no_prediction_changes_no_score(outer, inner):
    bare, model = GEERegressor().fit(DATA.X, DATA.y, **GIVEN), inner(GEERegressor())
    if outer is FrozenEstimator:
        model = outer(model.fit(DATA.X, DATA.y, **GIVEN))
    else:
        model = outer(model).fit(DATA.X, DATA.y, **GIVEN)
    assert_allclose(
        FORECAST(model, DATA.X, DATA.y, **GIVEN), score_of(bare.predict(DATA.X, **GIVEN))
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: make_pipeline(Within().set_transform_request(groups=True), GEERegressor()),
        lambda: make_pipeline(Within().set_transform_request(groups=True), Ridge()),
        lambda: StackingRegressor([("gee", GEERegressor())], final_estimator=GEERegressor()),
    ],
    ids=["transformer", "transformer alone", "stacking"],
)
@pytest.mark.filterwarnings("ignore::skrobustgee.exceptions.RobustGEEWarning")
def test_the_outermost_predict_is_scored(build):
    model = build().fit(DATA.X, DATA.y, groups=DATA.groups)
    found = FORECAST(model, DATA.X, DATA.y, groups=DATA.groups)
    assert_allclose(found, score_of(model.predict(DATA.X, groups=DATA.groups)))
    assert not np.isclose(found, score_of(model.predict(DATA.X)))


def test_a_request_of_false_is_followed():
    model = make_pipeline(GEERegressor().set_predict_request(groups=False))
    model.fit(DATA.X, DATA.y, groups=DATA.groups)
    found = FORECAST(model, DATA.X, DATA.y, groups=DATA.groups)
    assert_allclose(found, score_of(model.predict(DATA.X)))


def test_an_ensemble_is_scored_by_its_routed_prediction_or_refused():
    model = VotingRegressor([("gee", GEERegressor())]).fit(DATA.X, DATA.y, groups=DATA.groups)
    with pytest.raises(ValueError, match="predict does not hand groups on"):
        FORECAST(model, DATA.X, DATA.y, groups=DATA.groups)
    found = metrics.capped_squared_error_scorer(model, DATA.X, DATA.y)
    assert_allclose(found, score_of(model.predict(DATA.X)))
    bagged = BaggingRegressor(GEERegressor(), 2, random_state=0).fit(DATA.X, DATA.y, **GIVEN)
    found = FORECAST(bagged, DATA.X, DATA.y, **GIVEN)
    assert_allclose(found, score_of(bagged.predict(DATA.X, **GIVEN)))


def test_a_threshold_changes_no_log_loss():
    y, scorer = DATA.y + GIVEN["offset"] > np.median(DATA.y), metrics.capped_log_loss_scorer
    options = {"cv": GroupKFold(2), "scoring": scorer, "params": GIVEN}
    models = GEEClassifier(), FixedThresholdClassifier(GEEClassifier())
    assert_allclose(*(cross_val_score(it, DATA.X, y, **options) for it in models))
    frozen = FrozenEstimator(GEEClassifier().fit(DATA.X, y, **GIVEN))
    with pytest.warns(UserWarning, match="offset"):
        calibrated = CalibratedClassifierCV(frozen, cv=2).fit(DATA.X, y)
    with pytest.raises(ValueError, match="does not hand offset on"):
        scorer(calibrated, DATA.X, y, offset=GIVEN["offset"])


@pytest.mark.parametrize("wrap", [make_pipeline, lambda it: it], ids=["pipeline", "bare"])
def test_an_alias_is_followed_once_the_scorer_has_it(wrap):
    def scores(model, scorer, **params):
        options = {"cv": LaterVisitsSplit(2), "scoring": scorer, "error_score": "raise"}
        return cross_val_score(wrap(model), DATA.X, DATA.y, params=params, **options)

    aliases = {"groups": "subject", "offset": "exposure"}
    model = GEERegressor().set_fit_request(**aliases).set_predict_request(**aliases)
    params = {"groups": DATA.groups, "subject": DATA.groups, "exposure": GIVEN["offset"]}
    with pytest.raises(ValueError, match=r"set_score_request\(offset='exposure'\)"):
        scores(model, FORECAST, **params)
    scorer = metrics.make_forecast_scorer().set_score_request(**aliases)
    assert_allclose(scores(model, scorer, **params), scores(GEERegressor(), FORECAST, **GIVEN))
