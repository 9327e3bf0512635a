"""Penalized fits against scikit-learn, their equations written densely, and planted outliers."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import each, fit, quietly, sample
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, PoissonRegressor, Ridge
from sklearn.utils import Bunch

from skrobustgee import (
    GEEClassifier,
    GEERegressor,
    IRLTSGEERegressor,
    OrdinalGEEClassifier,
    compare_models,
    pool,
)
from skrobustgee.exceptions import InferenceWarning

PENALIZED = [GEERegressor, IRLTSGEERegressor, GEEClassifier, OrdinalGEEClassifier]
EXACT = {"tol": 1e-13, "max_iter": 1_000_000}


def wide(rows=200, columns=12, seed=0, units=True):
    """Five effects among columns of unlike units and centres, in clusters of four."""
    rng = np.random.default_rng(seed)
    X, groups = rng.normal(size=(rows, columns)), np.arange(rows) // 4
    coef = np.pad([3, 2, -2, 1.5, 1], (0, columns - 5))
    y = X @ coef + 0.5 * rng.normal(size=rows // 4)[groups] + 0.7 * rng.normal(size=rows)
    X = X * rng.uniform(0.5, 3, columns) + rng.normal(size=columns) if units else X
    return Bunch(X=X, y=y, groups=groups, time=np.arange(rows) % 4, coef=coef, rng=rng)


def assert_equal_fits(ours, theirs):
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-7)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)


def assert_stationary(score, coef, alpha, l1_ratio):
    """The mean score of the slopes must balance the penalty."""
    rest, chosen = score - alpha * (1 - l1_ratio) * coef, coef != 0
    assert_allclose(rest[chosen], alpha * l1_ratio * np.sign(coef[chosen]), atol=1e-6)
    assert 0 < chosen.sum() < len(coef)
    assert np.abs(rest[~chosen]).max() <= alpha * l1_ratio + 1e-9


@pytest.mark.parametrize("shape", [(200, 12), (40, 90)])
@pytest.mark.parametrize("l1_ratio", [0.3, 1.0])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("weighted", [True, False])
def test_elastic_net(shape, l1_ratio, intercept, weighted):
    data = wide(*shape)
    weights = data.rng.integers(0, 4, shape[0]) if weighted else None
    options = {"alpha": 0.2, "l1_ratio": l1_ratio, "fit_intercept": intercept}
    ours = fit(
        GEERegressor, data, {"sample_weight": weights}, correlation="independence", **options
    )
    assert_equal_fits(ours, ElasticNet(**options, **EXACT).fit(data.X, data.y, weights))


def test_ridge_takes_constant_and_repeated_columns_without_a_warning():
    data = wide()
    X = np.column_stack([data.X, data.X[:, 0], np.full(200, 7.0)])
    ours = fit(GEERegressor, data, {"X": X}, correlation="independence", alpha=0.5)
    assert_allclose(ours.predict(X + 1), Ridge(0.5 * 200).fit(X, data.y).predict(X + 1))


def test_poisson():
    data = wide()
    counts = data.rng.poisson(np.exp(1 + data.y / 6))
    ours = GEERegressor("poisson", correlation="independence", alpha=0.3).fit(
        data.X, counts, range(200)
    )
    theirs = PoissonRegressor(alpha=0.3, solver="newton-cholesky", tol=1e-12)
    assert_equal_fits(ours, theirs.fit(data.X, counts))


@pytest.mark.parametrize("columns", [12, 300])
def test_logistic_ridge_is_finite_under_separation(columns):
    data = wide(columns=columns)
    labels = data.X[:, 0] > 0
    theirs = LogisticRegression(alpha=0.02 * 200, solver="newton-cholesky", tol=1e-12)
    theirs.fit(data.X, labels)
    ours = GEEClassifier(correlation="independence", alpha=0.02).fit(data.X, labels, range(200))
    assert_equal_fits(ours, theirs)
    ordinal = OrdinalGEEClassifier(association="independence", alpha=0.02).fit(
        data.X, labels, range(200)
    )
    assert_allclose(ordinal.predict_proba(data.X), theirs.predict_proba(data.X), atol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_the_penalized_gee(family, correlation):
    data = wide()
    y = data.y if family == "gaussian" else 1.0 * (data.y > 0)
    options = {"family": family, "correlation": correlation, "alpha": 0.06, "l1_ratio": 0.8}
    model = fit(GEERegressor, data, {"y": y}, **options)
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    R = model.correlation_ ** (lags if correlation == "ar1" else np.sign(lags))
    mu = model.predict(data.X)
    deviation = np.sqrt(mu * (1 - mu)) if family == "binomial" else 1.0
    scores = deviation * np.linalg.solve(np.kron(np.eye(50), R), (y - mu) / deviation)
    assert abs(scores.mean()) < 1e-7
    assert_stationary(scores @ data.X / 200, model.coef_, 0.06, 0.8)


def test_the_ordinal_lasso_maximizes_the_penalized_likelihood():
    data = wide()
    ranks = np.digitize(data.y, [-3, 0, 3])
    model = fit(
        OrdinalGEEClassifier, data, {"y": ranks}, association="independence", alpha=0.05, l1_ratio=1
    )

    def likelihood(numbers):
        cuts, eta = np.r_[-np.inf, numbers[:3], np.inf], data.X @ numbers[3:]
        return np.log(
            special.expit(cuts[ranks + 1] - eta) - special.expit(cuts[ranks] - eta)
        ).mean()

    score = optimize.approx_fprime(np.r_[model.thresholds_, model.coef_], likelihood)
    assert_allclose(score[:3], 0, atol=1e-6)
    assert_stationary(score[3:], model.coef_, 0.05, 1)


@each(PENALIZED)
def test_a_tiny_penalty_changes_nothing_and_a_huge_one_leaves_the_intercept(estimator):
    data = sample(estimator, subjects=60, contamination=0.1)
    tiny = fit(estimator, data, alpha=1e-9, l1_ratio=0.5)
    assert_allclose(tiny.coef_, fit(estimator, data).coef_, atol=1e-4)
    with quietly():
        assert not fit(estimator, data, alpha=1e4, l1_ratio=1).coef_.any()


def test_the_raw_fit_is_the_best_lasso_of_any_subset():
    data = wide(rows=12, columns=15, units=False)
    data.y[:2] += 25
    options = {"correlation": "independence", "reweight": False, "h": 10}
    model = fit(IRLTSGEERegressor, data, alpha=0.5, l1_ratio=1, **options)

    def solved(rows):
        X, y = data.X[list(rows)], data.y[list(rows)]
        lasso = Lasso(0.5, **EXACT).fit(X, y)
        return np.mean((y - lasso.predict(X)) ** 2) + np.abs(lasso.coef_).sum(), lasso

    best = min(map(solved, combinations(range(12), 10)), key=lambda pair: pair[0])[1]
    assert_equal_fits(model, best)


@pytest.mark.parametrize("alpha, l1_ratio", [(0.05, 1.0), (0.3, 1.0), (0.2, 0.5)])
@pytest.mark.slow(but="0.3")
def test_more_columns_than_rows_with_wrong_ones(alpha, l1_ratio):
    data = wide(rows=100, columns=150, seed=1, units=False)
    wrong = data.rng.random(100) < 0.15
    options = {"alpha": alpha, "l1_ratio": l1_ratio}
    robust = fit(IRLTSGEERegressor, data, {"y": data.y + 20 * wrong}, **options)
    oracle = GEERegressor(**options).fit(data.X[~wrong], data.y[~wrong], data.groups[~wrong])
    assert robust.outliers_[wrong].all() and robust.outliers_[~wrong].mean() < 0.03
    assert np.linalg.norm(robust.coef_ - oracle.coef_) < 0.3


def test_a_large_effect_of_a_small_level_is_not_taken_for_outliers():
    data = wide(units=False)
    level = data.groups < 8
    changes = {"X": np.column_stack([data.X, level]), "y": data.y + 12 * level}
    model = fit(IRLTSGEERegressor, data, changes, alpha=0.05, l1_ratio=1)
    assert model.coef_[-1] > 10 and model.outliers_.sum() <= 2


@pytest.mark.parametrize("family", ["poisson", "gamma", "negative_binomial"])
def test_robust_counts_and_amounts(family):
    data = wide(rows=400, columns=20, units=False)
    mean, wrong = np.exp(2 + data.X @ data.coef / 8), data.rng.random(400) < 0.05
    y = data.rng.gamma(20, mean / 20) if family == "gamma" else data.rng.poisson(mean)
    options = {"family": family, "link": "log", "alpha": 0.02, "l1_ratio": 1}
    robust = fit(IRLTSGEERegressor, data, {"y": y + 200 * wrong}, **options)
    oracle = fit(GEERegressor, data, {"y": y, "sample_weight": 1.0 * ~wrong}, **options)
    assert_allclose(robust.coef_, oracle.coef_, atol=0.02)  # Two standard errors.


@each([GEEClassifier, OrdinalGEEClassifier])
def test_resistant_classifiers_take_more_columns_than_rows(estimator):
    data = wide(rows=120, columns=150, units=False)
    model = fit(estimator, data, {"y": data.y > 0}, resistant=True, alpha=0.08, l1_ratio=1)
    assert set(np.abs(model.coef_).ravel().argsort()[-3:]) == {0, 1, 2}


@each(PENALIZED)
def test_no_table_has_an_error_and_each_says_why(estimator):
    data = sample(estimator)
    X = pd.DataFrame(data.X, columns=["a", "b"]).assign(arm=np.where(data.groups % 2, "x", "y"))
    model = fit(estimator, data, {"X": X}, alpha=0.01, l1_ratio=0.5, cov_type="cr2")
    shared, reason = pickle.loads(pickle.dumps(model.without_data())), "penalized.*refit.*alpha=0"
    assert_array_equal(shared.predict(X), model.predict(X))
    for table in (
        model.coef_table,
        shared.coef_table,
        lambda: model.contrasts("arm", adjust="holm"),
        lambda: model.marginal_means("arm"),
        lambda: model.marginal_effects("a"),
    ):
        with pytest.warns(InferenceWarning, match=reason):
            found = table()
        assert found["estimate"].notna().all()
        assert found.drop(columns="estimate").isna().all(axis=None)
    with pytest.warns(InferenceWarning, match=reason):
        assert model.predict_interval(X).filter(like="ci_").isna().all(axis=None)
    for refused in (
        lambda: model.wald_test("a"),
        model.anova,
        model.criteria,
        model.dfbeta,
        model.cooks_distance,
        model.effective_clusters,
        lambda: pool([model, model]),
    ):
        with pytest.raises(ValueError, match=reason):
            refused()
    text = " ".join(str(model.summary()).split())
    assert "of 3 slopes are not 0" in text and "refit the chosen" in text and "p_value" not in text
    assert np.isnan(model.covariance_).all()
    assert compare_models([model], ["estimate"]).notna().all(axis=None)
    assert len(model.outlier_report(top=3)) == 3


def test_leverages_are_those_of_ridge_regression():
    data = wide(rows=40, columns=60)
    model, X = (
        fit(GEERegressor, data, correlation="independence", alpha=2.0),
        data.X - data.X.mean(0),
    )
    hat = X @ np.linalg.solve(X.T @ X + 80 * np.eye(60), X.T)
    assert_allclose(model.leverage_values(), hat.diagonal() + 1 / 40)
    assert_allclose(model.feature_importances_, np.abs(model.coef_) * X.std(axis=0))


@each(PENALIZED[:2])
def test_forecasts_and_checks_of_new_rows(estimator):
    data = wide(rows=800, columns=30)
    old, new = data.time < 3, data.time == 3
    model = estimator(alpha=0.05, l1_ratio=1, random_state=0)
    model.fit(data.X[old], data.y[old], data.groups[old], time=data.time[old])
    who = {"groups": data.groups[new], "time": data.time[new]}
    limits, y = model.predict_interval(data.X[new], kind="observation", **who), data.y[new]
    assert 0.9 < np.mean((limits["ci_lower"] < y) & (y < limits["ci_upper"])) < 0.99
    flagged = model.check_rows(data.X[new], y + 8 * (np.arange(200) < 5), **who)["flagged"]
    assert flagged[:5].all() and flagged[5:].mean() < 0.03


@pytest.mark.parametrize("name, value", [("alpha", -1), ("alpha", np.inf), ("l1_ratio", 1.5)])
def test_bad_settings(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        fit(GEERegressor, sample(), **{name: value})


def test_a_lasso_by_column_is_one_of_rescaled_columns():
    data, weights = wide(), np.linspace(0.02, 0.5, 12)
    model = fit(GEERegressor, data, correlation="independence", alpha=weights, l1_ratio=1.0)
    assert_allclose(
        model.coef_, Lasso(1.0, **EXACT).fit(data.X / weights, data.y).coef_ / weights, atol=1e-7
    )


@pytest.mark.parametrize("intercept", [True, False])
def test_a_term_without_a_penalty_is_profiled_out(intercept):
    data = wide()
    X = pd.DataFrame(data.X).add_prefix("c").assign(arm=np.array([*"abc"])[data.groups % 3])
    y, alpha = data.y + 2 * (X["arm"] == "b"), dict.fromkeys(X.columns[1:-1], 0.2)
    model = GEERegressor(
        correlation="independence", alpha=alpha, l1_ratio=0.7, fit_intercept=intercept
    )
    model = pickle.loads(pickle.dumps(model.fit(X, y, data.groups)))
    free = pd.get_dummies(X[["c0", "arm"]], dtype=float).to_numpy()
    rest = np.eye(len(y)) - free @ np.linalg.pinv(free)
    right = ElasticNet(0.2, l1_ratio=0.7, fit_intercept=False, **EXACT).fit(
        rest @ data.X[:, 1:], rest @ y
    )
    assert_allclose(model.coef_[1:12], right.coef_, atol=1e-7)
    assert_allclose(free.T @ (y - model.predict(X)), 0, atol=1e-5)
    assert model.summary().facts["Penalty"].startswith("alpha=0 to 0.2,")


@each(PENALIZED)
def test_a_free_treatment_keeps_its_effect_under_any_penalty(estimator):
    data = sample(
        estimator,
        subjects=100,
        coef=[0.0, 2.0],
        contamination=0.1 * (estimator is IRLTSGEERegressor),
    )
    X = np.column_stack([data.X[:, 1], np.random.default_rng(0).normal(size=(400, 100))])
    model = fit(estimator, data, {"X": X}, alpha=[0] + [1e3] * 100, l1_ratio=1.0)
    alone = fit(estimator, data, {"X": X[:, :1]})
    assert_allclose(model.coef_.ravel(), np.pad(alone.coef_.ravel(), (0, 100)), rtol=0.01)


def test_bad_weights_of_a_penalty_are_refused():
    for alpha, cause in (
        ({"dose": 1.0}, "'dose', which is no term"),
        ([1.0, 2.0, 3.0], "has 3 values, but needs one for each of the 2"),
        ({"x0": -1.0}, "alpha must be"),
        (np.ones((2, 2)), "alpha must be"),
    ):
        with pytest.raises(ValueError, match=cause):
            fit(GEERegressor, sample(), alpha=alpha)
    assert fit(GEERegressor, sample(), alpha={"x0": 0}).coef_table()["std_error"].notna().all()
