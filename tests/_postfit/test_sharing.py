"""A model without its data gives the same answers, and gives no row away."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import (
    CLASSIFIERS,
    ESTIMATORS,
    ROBUST,
    each,
    fit,
    quietly,
    read_inference,
    rows_of,
    sample,
)
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import NotFittedError

from skrobustgee import (
    GEERegressor,
    GMWMMultinomialClassifier,
    IRLTSGEERegressor,
    MMRMRegressor,
    plotting,
)
from skrobustgee.exceptions import MissingOffsetWarning


def study(estimator, **options):
    data = sample(estimator, subjects=61, contamination=0.05)
    data.X[8:12, 1] += 30 * (estimator is not GEERegressor)
    X = pd.DataFrame({"dose": data.X[:, 1], "arm": np.where(data.groups % 2, "a", "b")})
    X.index = pd.Index([f"record{row}" for row in X.index], name="records")
    ids, model = [f"patient{group}" for group in data.groups], estimator(random_state=0, **options)
    if estimator in CLASSIFIERS:
        model.set_params(**{} if estimator is GMWMMultinomialClassifier else {"resistant": True})
        return model.fit(X, data.y, ids), X, data.y
    data.y[data.groups == 7] += 40
    days = pd.to_datetime(data.groups + 7 * data.time, unit="D")
    return model.fit(X, data.y, ids, time=days), X, data.y


@each(ESTIMATORS)
@pytest.mark.parametrize("options", [{}, {"cov_type": "mancl-derouen", "formula": "arm * dose"}])
@pytest.mark.crossed
def test_it_answers_as_before(estimator, options):
    with quietly():
        model, X, y = study(estimator, **options)
        bare = pickle.loads(pickle.dumps(model.without_data().without_data()))
        read_inference(bare)
        assert bare.score(X, y) == model.score(X, y)
    assert (bare.predict(X) == model.predict(X)).all()
    assert_allclose(bare.predict_interval(X), model.predict_interval(X))
    assert_allclose(bare.feature_importances_, model.feature_importances_)
    assert bare.wald_test("arm").p_value == pytest.approx(model.wald_test("arm").p_value)
    own = "odds_ratios" if hasattr(model, "classes_") else "correlation_table"
    for name in ("coef_table", "criteria", "effective_clusters", own):
        pd.testing.assert_frame_equal(*(pd.DataFrame(getattr(m, name)()) for m in (bare, model)))
    before, after = model.summary(0.9), bare.summary(0.9)
    before.facts.pop("Concentrated in", None)
    assert after.facts == before.facts | {"Training rows": "removed"}
    assert after.notes == before.notes
    assert len(model.residuals()) == len(X)


@each(ESTIMATORS)
def test_its_pickle_holds_no_row(estimator):
    with quietly(), sklearn.config_context(enable_metadata_routing=True):
        model, X, y = study(estimator)
        read_inference(model).set_fit_request(groups=True)
    stored = pickle.dumps(model.without_data())
    assert b"patient" not in stored
    assert b"records" not in stored
    assert b"record1" not in stored
    assert b"1970" not in stored
    measured = X["dose"] if hasattr(model, "classes_") else np.r_[X["dose"], y]
    assert not any(value.tobytes() in stored for value in np.asarray(measured))


@each(ESTIMATORS)
def test_its_size_does_not_grow_with_the_rows(estimator):
    sizes = []
    for subjects in (100, 3000):
        data = sample(estimator, subjects)
        model = estimator(random_state=0).fit(data.X, data.y, data.groups)
        sizes.append(len(pickle.dumps(model.without_data())))
    assert sizes[1] < sizes[0] + 300


@each(ESTIMATORS)
def test_what_needs_the_rows_says_so(estimator):
    with quietly():
        bare = study(estimator)[0].without_data()
    names = "fitted_values residuals leverage_values dfbeta cooks_distance outlier_report anova"
    calls = [getattr(bare, name) for name in names.split()]
    for call in [*calls, lambda: plotting.OutlierMapDisplay.from_estimator(bare)]:
        with pytest.raises(ValueError, match=r"needs the training rows, which without_data\(\)"):
            call()
    assert not hasattr(bare, "outliers_")


def test_it_remembers_an_offset_and_its_visits_and_can_be_fitted_again():
    data = sample()
    model = GEERegressor(correlation="unstructured")
    with pytest.raises(NotFittedError):
        model.without_data()
    bare = model.fit(data.X, data.y, data.groups, offset=data.time / 20).without_data()
    with pytest.warns(MissingOffsetWarning):
        bare.predict(data.X)
    heading = "Correlation between visits"
    pd.testing.assert_frame_equal(bare.summary().tables[heading], model.summary().tables[heading])
    assert len(bare.fit(data.X, data.y, data.groups).residuals()) == len(data.y)


SERVED = [
    (GEERegressor, {"correlation": "ar1", "dispersion": "x1"}),
    (GEERegressor, {"correlation": "unstructured", "alpha": 0.01}),
    (IRLTSGEERegressor, {}),
    (MMRMRegressor, {"resistant": True, "covariance": "toeplitz"}),
    (MMRMRegressor, {"covariance": "growth"}),
    *((it, {}) for it in ESTIMATORS[2:]),
]


@pytest.mark.parametrize(("estimator", "options"), SERVED)
def test_given_a_subjects_rows_it_forecasts_and_checks_as_the_whole_model(estimator, options):
    data = sample(estimator, subjects=80, visits=5)
    if estimator in ROBUST or options.get("resistant"):
        data.y[::17] *= 10
        data.X[8, 1] += 999 * (estimator is IRLTSGEERegressor)
    data.time = pd.Series(pd.to_datetime(7 * data.time, unit="D", utc=True))
    old, new = (rows_of(data, (np.arange(400) % 5 == 4) == last) for last in (False, True))
    model = fit(estimator, old, **options)
    bare = pickle.loads(pickle.dumps(model.without_data()))
    served, where = bare.with_history(**old), {"groups": new.groups, "time": new.time}
    if estimator in CLASSIFIERS:
        assert_allclose(*(it.predict_proba(new.X, **where) for it in (served, model)))
    else:
        for level in (0.8, 0.95, 0.9876):
            found, right = (
                it.predict_interval(new.X, kind="observation", level=level, **where)
                for it in (served, model)
            )
            deviations = np.ptp(right, axis=1) / (2 * stats.norm.isf((1 - level) / 2))
            assert ((found - right).abs().max(axis=1) < 0.02 * deviations).all()
        found, right = (it.check_rows(**new) for it in (served, model))
        # The fit also left each row out of its own spread, which matters beside a borderline one.
        gaps = (found["subject_residual"] - right["subject_residual"]).abs()
        assert gaps.quantile(0.95) < 0.02 and gaps.max() < 0.1
        assert found["reason"].equals(right["reason"])
    assert (bare.predict(new.X, **where) == model.predict(new.X)).all()
    assert len(pickle.dumps(served.without_data())) < len(pickle.dumps(bare)) + 300


@each([GEERegressor, IRLTSGEERegressor, MMRMRegressor])
@pytest.mark.slow(but="^IRLTS")
def test_irregular_times_and_weights_do_not_make_it_grow(estimator):
    sizes, options = [], {"covariance": "growth"} if estimator is MMRMRegressor else {}
    for subjects in (100, 1500):
        data, rng = sample(estimator, subjects), np.random.default_rng(0)
        time, weights = data.time + rng.random(len(data.y)), rng.uniform(1, 2, subjects)
        changes = {"time": time, "sample_weight": weights[data.groups]}
        sizes.append(
            len(stored := pickle.dumps(fit(estimator, data, changes, **options).without_data()))
        )
        values = np.concatenate([time, data.y, data.X[:, 1]])
        assert not any(it.tobytes() in stored or it.tobytes()[::-1] in stored for it in values)
    assert sizes[1] < sizes[0] + 300
