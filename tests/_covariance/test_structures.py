"""Toeplitz and nested correlations, against geepack and in every estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import REGRESSORS, assert_same_fit, each, fit, quietly, sample, stored
from numpy.testing import assert_allclose

from skrobustgee import GEERegressor
from skrobustgee._covariance.kernels import VisitKernel
from skrobustgee.exceptions import CorrelationWarning

R = stored("structures")
DATA = pd.DataFrame(R["data"]).sample(frac=1, random_state=0)


def cases(*structures):
    chosen = [case for case in R["fits"] if case["structure"] in structures]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: str(list(case.values())[:3]))


def assert_agrees(case, options, **panel):
    model = GEERegressor(case["family"], tol=1e-12, cov_type="robust", **options)
    weights = DATA["w"] if case["weighted"] else None
    model.fit(DATA[["x"]], DATA[case["family"]], DATA["id"], sample_weight=weights, **panel)
    table, correlations = model.coef_table(), model.correlation_table()
    assert_allclose(table[["estimate", "std_error"]].T, [case["estimate"], case["std_error"]], 1e-6)
    assert_allclose(correlations["estimate"], case["alpha"], rtol=1e-6)
    if case["family"] == "gaussian":  # Elsewhere geepack's error has a slip.
        assert_allclose(correlations["std_error"], case["alpha_error"], rtol=1e-6)


@cases("toeplitz", "banded")
def test_toeplitz_against_geepack(case):
    max_lag = 2 if case["structure"] == "banded" else None
    assert_agrees(case, {"correlation": "toeplitz", "max_lag": max_lag}, time=DATA["time"])


@each(REGRESSORS)
def test_toeplitz_finds_a_decay_in_every_regressor(estimator):
    outliers = 0 if estimator is GEERegressor else 0.03
    data = sample(subjects=600, visits=5, correlation="ar1", rho=0.4, contamination=outliers)
    model = pickle.loads(pickle.dumps(fit(estimator, data, correlation="toeplitz", max_lag=2)))
    assert_allclose(model.correlation_[0], [1, 0.4, 0.16, 0, 0], atol=0.08)
    assert_allclose(model.coef_, data.coef, atol=0.08)
    assert model.summary().tables["Correlation between visits"].index.tolist() == ["lag 1", "lag 2"]
    assert model.anova(type=3, test="score")["p_value"].max() < 1e-6


def test_toeplitz_of_two_visits_is_exchangeable():
    data = sample(visits=2)
    assert_same_fit(
        fit(GEERegressor, data, correlation="toeplitz", max_lag=9),
        fit(GEERegressor, data, correlation="exchangeable"),
    )


def test_a_band_that_is_not_positive_definite_is_shrunk():
    with pytest.warns(CorrelationWarning, match="raise max_lag"):
        model = fit(GEERegressor, sample(visits=8, rho=0.9), correlation="toeplitz", max_lag=1)
    assert np.linalg.eigvalsh(model.correlation_)[0] > 0


def test_max_lag_is_refused_elsewhere():
    with pytest.raises(ValueError, match="max_lag has a meaning only with correlation='toeplitz'"):
        fit(GEERegressor, sample(), max_lag=1)


@cases("nested")
def test_nested_against_geepack(case):
    assert_agrees(case, {"correlation": "nested"}, subgroups=DATA["side"].map({0: "L", 1: "R"}))


def eyes(n_patients, within=0.7, between=0.3):
    data = sample(subjects=n_patients, visits=6, correlation="independence")
    rng, side = np.random.default_rng(1), np.arange(len(data.y)) % 2
    mean = data.intercept + data.X @ data.coef
    data.y = mean + (1 - within) ** 0.5 * (data.y - mean)
    data.y += between**0.5 * rng.normal(size=n_patients)[data.groups]
    data.y += (within - between) ** 0.5 * rng.normal(size=(n_patients, 2))[data.groups, side]
    data.time = (data.time - 1) // 2
    return data, side


@each(REGRESSORS)
def test_nested_in_every_regressor_with_repeated_times(estimator):
    data, side = eyes(400)
    clean = fit(GEERegressor, data, {"subgroups": side}, correlation="nested")
    data.y[::25] += 0 if estimator is GEERegressor else 50
    model = fit(estimator, data, {"subgroups": side}, correlation="nested")
    assert_allclose(model.correlation_, [0.7, 0.3], atol=0.15)
    assert_allclose(model.coef_, clean.coef_, atol=0.03)
    model = pickle.loads(pickle.dumps(model))
    assert model.summary().tables["Correlations"].index[0] == "within a subgroup"
    assert model.anova(test="score")["p_value"].max() < 1e-6


def test_nested_is_exchangeable_without_two_levels_and_survives_the_bootstrap():
    data, side = eyes(60)
    data.time = None
    for subgroups in (side * 0, np.arange(360)):
        nested = fit(GEERegressor, data, {"subgroups": subgroups}, correlation="nested")
        assert_same_fit(nested, fit(GEERegressor, data, correlation="exchangeable"))
    errors = [
        fit(
            GEERegressor,
            data,
            {"subgroups": side},
            correlation="nested",
            cov_type=kind,
            n_bootstrap=150,
        ).coef_table()["std_error"]
        for kind in ("mancl-derouen", "bootstrap")
    ]
    assert_allclose(*errors, rtol=0.2)


def test_nested_needs_no_square_matrix_and_is_never_indefinite():
    rng, groups = np.random.default_rng(0), np.r_[np.arange(40_000) // 4, [10_000] * 50_000]
    subgroups = np.arange(90_000) // 2
    # Subgroups that oppose each other, which 25,000 of them in one cluster cannot all do.
    y = rng.normal(size=22_500).repeat(4) * np.tile([1, 1, -1, -1], 22_500) + rng.normal(
        size=90_000
    )
    y[40_000:] -= y[40_000:].mean()
    model = GEERegressor(correlation="nested")
    with quietly():
        model.fit(rng.normal(size=(90_000, 1)), y, groups, subgroups=subgroups)
    assert any("to stay positive definite" in note for note in model.summary().notes)
    within, between = model.correlation_
    assert 1 + within + 49_998 * between > 0


def test_nested_asks_for_subgroups():
    with pytest.raises(ValueError, match="needs subgroups in fit"):
        fit(GEERegressor, sample(), correlation="nested")
    with pytest.raises(ValueError, match="subgroups is missing"):
        fit(GEERegressor, sample(), {"subgroups": [None] + ["a"] * 159}, correlation="nested")


def test_extrapolation_beyond_the_visits_does_not_amplify_rounding():
    visits = np.array([0.0, 1.0, 2.0, 4.0])
    matrix = 0.2 + 0.8 * 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
    expected, actual = (
        VisitKernel(visits, matrix + perturbation, 1).between(np.array([6.0]), visits)
        for perturbation in (0.0, 4e-16)
    )
    np.testing.assert_allclose(actual, expected, rtol=1e-12)
