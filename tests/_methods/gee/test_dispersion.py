"""A model of the dispersion, against geepack and under outliers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import REGRESSORS, ROBUST, assert_same_fit, each, estimates, sample, stored
from numpy.testing import assert_allclose

from skrobustgee import GEERegressor, IRLTSGEERegressor, ResistantGEERegressor
from skrobustgee.exceptions import InferenceWarning

R = stored("structures")
DATA = pd.DataFrame(R["data"]).sample(frac=1, random_state=0)


@pytest.mark.parametrize("case", R["dispersion"], ids=lambda case: case["family"])
@pytest.mark.parametrize("cov_type", ["robust", "naive"])
def test_against_geepack(case, cov_type):
    options = {"formula": "x", "dispersion": "time + side", "cov_type": cov_type, "tol": 1e-12}
    model = GEERegressor(case["family"], correlation="exchangeable", **options).fit(
        DATA, DATA[case["family"]], DATA["id"]
    )
    table, scale = model.coef_table(), model.summary().tables["Log dispersion"]
    assert_allclose(table[["estimate", "std_error"]].T, [case["estimate"], case[cov_type]], 1e-6)
    assert_allclose([model.correlation_, *scale["estimate"]], [case["alpha"], *case["gamma"]], 1e-6)
    # geepack's errors also allow for the mean's coefficients.
    assert_allclose(scale["std_error"], case["gamma_error"], rtol=0.06)
    logs = np.c_[np.ones(len(DATA)), DATA[["time", "side"]]] @ case["gamma"]
    assert_allclose(np.log(model.dispersion_), logs, atol=1e-6)


def fit(estimator, data, rows=slice(None), **options):
    X = pd.DataFrame({"a": data.X[:, 0], "b": data.X[:, 1], "time": data.time}).iloc[rows]
    model = estimator(formula="a + b", random_state=0, **options)
    return model.fit(X, data.y[rows], data.groups[rows], time=data.time[rows])


def test_a_constant_dispersion_is_the_plain_fit():
    data = sample(dropout=0.1)
    plain, model = (fit(GEERegressor, data, dispersion=each) for each in (None, "1"))
    assert_same_fit(model, plain)
    assert_allclose(model.dispersion_, plain.scale_)


@each(ROBUST)
def test_robust_fits_find_the_weighted_fit_to_the_good_rows(estimator):
    data = sample(subjects=500, spread=8, contamination=0.04, outlier_size=20)
    model = pickle.loads(pickle.dumps(fit(estimator, data, dispersion="C(time)")))
    oracle = fit(GEERegressor, data, ~data.outliers, dispersion="C(time)")
    assert_allclose(model.coef_, oracle.coef_, atol=0.03)
    assert_allclose(model.dispersion_[~data.outliers], oracle.dispersion_, rtol=0.1)
    assert np.trace(model.covariance_) < np.trace(fit(estimator, data).covariance_) / 3
    if estimator is ResistantGEERegressor:
        assert set(model.leverage_weights_.round()) <= {0, 1}
    if estimator is IRLTSGEERegressor:
        assert_allclose(estimates(model), estimates(oracle), atol=0.03)


@each(REGRESSORS)
@pytest.mark.slow(but="^IRLTS")
def test_everything_after_the_fit(estimator):
    data = sample(subjects=300, spread=8)
    data.y = data.y - data.coef[1] * data.X[:, 1]
    model = fit(estimator, data, dispersion="time")
    assert model.residuals("standardized").groupby(data.time).std().between(0.75, 1.25).all()
    assert model.leverage_values().sum() == pytest.approx(3)
    wald, score = (
        model.anova(type=3, test=test).loc["b", "statistic"] for test in ("wald", "score")
    )
    assert score == pytest.approx(wald, rel=0.05, abs=0.01)
    resampled = fit(estimator, data, dispersion="time", cov_type="bootstrap", n_bootstrap=30)
    assert_allclose(
        resampled.covariance_.diagonal() ** 0.5, model.covariance_.diagonal() ** 0.5, 0.4
    )
    bare = model.without_data()
    assert bare.summary().tables["Log dispersion"].index.tolist() == ["intercept", "time"]
    assert not hasattr(bare, "dispersion_")


def test_a_level_that_is_fitted_exactly_does_not_take_all_the_weight():
    table = DATA.assign(y=DATA["gaussian"].where(DATA["time"] > 1, 0.0), first=DATA["time"] == 1)
    with pytest.warns(InferenceWarning, match="Simplify dispersion"):
        model = GEERegressor(correlation="independence", formula="first", dispersion="first")
        model.fit(table, table["y"], table["id"])
    assert np.isfinite(model.coef_table()).all(axis=None)


def test_refusals():
    data = sample(family="binomial")
    for estimator, options, words in (
        (GEERegressor, {"family": "binomial"}, "not supported with family='binomial'"),
        (IRLTSGEERegressor, {"reweight": False}, "not supported with reweight=False"),
        (GEERegressor, {"dispersion": "visit"}, "In dispersion='visit': formula names 'visit'"),
    ):
        with pytest.raises(ValueError, match=words):
            fit(estimator, data, **{"dispersion": "time"} | options)


def test_proportions_have_a_dispersion():
    rng, (ids, time) = np.random.default_rng(0), np.divmod(np.arange(4000), 4)
    trials, arm = rng.integers(20, 40, 4000), ids % 2
    # In one arm each event is counted twice, which doubles the variance.
    y = rng.binomial(2 * trials // (1 + arm), 0.3) / (2 * trials // (1 + arm))
    model = GEERegressor("binomial", dispersion="x0")
    model.fit(np.column_stack([arm, time]), y, ids, sample_weight=2 * trials)
    assert_allclose(model.dispersion_, 1 + arm, rtol=0.08)
