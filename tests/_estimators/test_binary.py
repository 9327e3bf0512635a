"""The classifier of two classes, and the tools that need probabilities."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import CLASSIFIERS, assert_same_fit, each, fit, sample
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, TunedThresholdClassifierCV, cross_validate

from skrobustgee import GEEClassifier, GEERegressor, ResistantGEERegressor, compare_models

DATA = sample(subjects=150, family="binomial")
ANSWERS = np.where(DATA.y, "ill", "well")


@pytest.mark.parametrize("resistant", [False, True])
@pytest.mark.parametrize(
    ("link", "correlation"),
    [("logit", "exchangeable"), ("probit", "ar1"), ("cloglog", "unstructured")],
)
def test_it_gives_the_regressors_numbers_for_the_declared_event(resistant, link, correlation):
    options = {"link": link, "correlation": correlation}
    kind = ResistantGEERegressor if resistant else GEERegressor
    regressor = fit(kind, DATA, family="binomial", **options)
    for y, event in ((DATA.y, 1), (pd.Categorical(ANSWERS, ["well", "ill"]), "ill")):
        model = fit(GEEClassifier, DATA, {"y": y}, resistant=resistant, **options)
        assert_same_fit(model, regressor, rtol=1e-12)
        column = model.classes_.tolist().index(event)
        assert_allclose(model.predict_proba(DATA.X)[:, column], regressor.predict(DATA.X))
        assert_allclose(model.predict_interval(DATA.X)[event], regressor.predict_interval(DATA.X))
        assert_allclose(model.marginal_effects("x0"), regressor.marginal_effects("x0"))
        assert_allclose(model.coef_, [regressor.coef_ * (1 if column else -1)])
        assert (
            (model.decision_function(DATA.X) > 0) == (model.predict(DATA.X) == model.classes_[1])
        ).all()
    assert "the event is 'ill', against 'well'" in model.summary().facts["Response"]
    report = model.outlier_report(5)
    assert report["observed"].tolist() == ANSWERS[report.index].tolist()
    assert (report["observed"] != report["expected"]).all()
    assert compare_models([model, regressor]).shape == (3, 4)


def test_more_classes_are_sent_elsewhere():
    with pytest.raises(ValueError, match="3 classes: use OrdinalGEEClassifier"):
        fit(GEEClassifier, DATA, {"y": np.arange(600) % 3})


@each(CLASSIFIERS)
def test_groups_and_time_are_routed_beside_roc_auc(estimator):
    order = np.random.default_rng(0).permutation(600)
    X, y, groups, time = (each[order] for each in (DATA.X, ANSWERS, DATA.groups, DATA.time))
    y = pd.Series(pd.Categorical(y, ["well", "ill"], ordered=True))
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(
            estimator(),
            X,
            y,
            cv=GroupKFold(2),
            scoring="roc_auc",
            params={"groups": groups, "time": time},
            return_estimator=True,
            return_indices=True,
        )
    model, (train, _), (test, _) = found["estimator"][0], *found["indices"].values()
    assert model.n_groups_ == 75
    assert model.outlier_report(len(train)).sort_index()["time"].tolist() == time[train].tolist()
    expected = roc_auc_score(y[test] == "well", model.predict_proba(X[test])[:, 1])
    assert found["test_score"][0] == pytest.approx(expected)
    assert expected > 0.55


def test_calibration_and_threshold_tuning():
    cv, model = GroupKFold(3), GEEClassifier(resistant=True)
    with sklearn.config_context(enable_metadata_routing=True):
        calibrated = CalibratedClassifierCV(model, cv=cv).fit(DATA.X, ANSWERS, groups=DATA.groups)
        tuned = TunedThresholdClassifierCV(model, cv=cv).fit(DATA.X, ANSWERS, groups=DATA.groups)
    assert calibrated.predict_proba(DATA.X)[:, 0].mean() == pytest.approx(DATA.y.mean(), abs=0.02)
    assert 0.3 < tuned.best_threshold_ < 0.7
    assert tuned.estimator_.n_groups_ == 150
