"""Counts that are not quite Poisson: impossible events, mostly zeros, and a narrow spread."""

import numpy as np
import pytest
from helpers import each, estimates
from numpy.testing import assert_allclose

from skrobustgee import GEERegressor, IRLTSGEERegressor, ResistantGEERegressor

ROBUST = [IRLTSGEERegressor, ResistantGEERegressor]


@each(ROBUST)
@pytest.mark.parametrize("exposure", [1e-12, 1e-8, 1e-6])
@pytest.mark.parametrize("zeros", [0, 0.4])
@pytest.mark.crossed
def test_events_at_no_exposure_are_flagged(estimator, exposure, zeros):
    rng, groups = np.random.default_rng(0), np.arange(400) // 4
    X, days = rng.normal(size=(400, 1)), rng.integers(10, 40, 400) * 1.0
    y = rng.poisson(0.3 * days) * (rng.random(400) >= zeros)
    right = GEERegressor("poisson").fit(X, y, groups, offset=np.log(days))
    days[[0, 1, 9]], y[[0, 1, 9]] = exposure, 1
    model = estimator("poisson", random_state=0).fit(X, y, groups, offset=np.log(days))
    assert model.outliers_[[0, 1, 9]].all()
    assert_allclose(estimates(model), estimates(right), atol=0.05)
    assert model.scale_ < 1.5 * right.scale_


@each(ROBUST)
def test_rare_events_are_not_impossible(estimator):
    rng = np.random.default_rng(0)
    X, days = rng.normal(size=(4000, 1)), rng.lognormal(0, 2, 4000)
    y = rng.poisson(0.01 * days)
    model = estimator("poisson", random_state=0).fit(
        X, y, np.arange(4000) // 4, offset=np.log(days)
    )
    assert not (model.outlier_report()["reason"] == "response").any()
    assert model.intercept_ == pytest.approx(np.log(y.sum() / days.sum()), abs=0.05)


@each(ROBUST)
@pytest.mark.parametrize(("level", "mean"), [(0.25, 8), (0.85, 8), (1.3, 20)])
@pytest.mark.slow(but="0.85.*IRLTS")
def test_mostly_zeros_give_the_classical_fit(estimator, level, mean):
    for seed in (7, 15, 17, 19):  # In these the raw fit collapses to a mean of zero.
        rng, groups = np.random.default_rng(seed), np.arange(600) // 4
        urge = 0.3**0.5 * rng.normal(size=150)[groups] + 0.7**0.5 * rng.normal(size=600)
        X = np.c_[rng.normal(size=600), groups % 2]
        y = (urge > level) * rng.poisson(mean * np.exp(0.5 * X[:, 1]))
        fits = [e("poisson", random_state=0).fit(X, y, groups) for e in (estimator, GEERegressor)]
        assert_allclose(*map(estimates, fits), atol=0.2)


@each(ROBUST)
@pytest.mark.parametrize(("trials", "risks"), [(1, (0.45, 0.9)), (1, (0.05, 0.1)), (5, (0.4, 0.8))])
@pytest.mark.crossed
def test_counts_narrower_than_poisson_are_fitted_without_bias(estimator, trials, risks):
    rng, groups = np.random.default_rng(0), np.arange(4000) // 4
    X = (groups % 2)[:, None]
    y = rng.binomial(trials, np.take(risks, groups % 2))
    by_arm = [y[groups % 2 == arm].mean() for arm in (0, 1)]
    model = estimator("poisson", random_state=0)
    assert_allclose(model.fit(X, y, groups).predict([[0], [1]]), by_arm, rtol=0.005)
    assert not model.outliers_.any()
    if estimator is ResistantGEERegressor:
        assert model.summary().facts["Downweighted"].startswith("0 rows")
    y[::100] = 99
    assert_allclose(model.fit(X, y, groups).predict([[0], [1]]), by_arm, atol=0.02 * trials)


@pytest.mark.parametrize("share", [0.01, 0.15, 0.3])
@pytest.mark.parametrize("mean", [10, 100])
def test_subjects_without_any_event_are_data_unless_they_are_rare(share, mean):
    rng, groups, time = np.random.default_rng(0), np.arange(1000) // 5, np.arange(1000) % 5
    X = rng.normal(size=(1000, 1))
    y = rng.poisson(mean * np.exp(0.3 * X[:, 0]) * rng.gamma(20, 0.05, 200)[groups])
    y *= groups >= 200 * share
    model = IRLTSGEERegressor("poisson").fit(X, y, groups, time=time)
    assert model.outliers_[groups < 200 * share].mean() == (share < 0.02)
    assert model.outliers_[groups >= 200 * share].mean() < 0.01
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.03)
