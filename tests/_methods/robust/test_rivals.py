"""Resistant GEE, the binary route of IRLTS, and rank-based GEE."""

import numpy as np
import pytest
from dense import Dense
from helpers import (
    NO_STEPS,
    assert_same_fit,
    each,
    estimates,
    fit,
    quietly,
    read_inference,
    rows_of,
    sample,
)
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from skrobustgee import GEERegressor, IRLTSGEERegressor, RankGEERegressor, ResistantGEERegressor
from skrobustgee._core.families import FAMILIES
from skrobustgee._methods.resistant.binary import binary_psi
from skrobustgee.datasets import make_longitudinal

BINARY = [IRLTSGEERegressor, ResistantGEERegressor]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "correlation", ["independence", "exchangeable", "ar1", "unstructured", "fixed"]
)
@pytest.mark.crossed
def test_resistant_fit_is_unbiased_on_clean_data(family, correlation):
    data = sample(subjects=1500, family=family, correlation="ar1")
    options = {
        "family": family,
        "correlation": data.correlation if correlation == "fixed" else correlation,
    }
    robust, classical = (fit(e, data, **options) for e in (ResistantGEERegressor, GEERegressor))
    errors = classical.coef_table()["std_error"]
    assert (np.abs(estimates(robust) - estimates(classical)) < 1.5 * errors).all()
    assert_allclose(robust.coef_table()["std_error"], errors, rtol=0.15)


def test_resistant_fit_solves_hubers_equation():
    data = sample(subjects=100, contamination=0.1)
    model = fit(
        ResistantGEERegressor,
        data,
        weighting="schweppe",
        correlation="exchangeable",
        cov_type="robust",
        **NO_STEPS,
    )
    dense, spread = Dense(model, data), model.fitted_model_.estimate.noise[0] ** 0.5
    inside = np.mean(np.abs(model.residuals()) <= 1.345 * spread)
    pieces = dense.pieces()
    scores = np.array([D.T @ R @ e.clip(-1.345 * spread, 1.345 * spread) for D, R, e in pieces])
    assert_allclose(scores.sum(axis=0), 0, atol=1e-4)
    assert_allclose(model.covariance_, dense.sandwich(scores) / inside**2, rtol=1e-5)
    assert model.scale_ == pytest.approx(1, abs=0.2)
    assert model.correlation_ == pytest.approx(0.5, abs=0.12)


def test_mallows_weights_handle_bad_leverage_and_schweppe_weights_handle_responses():
    for kind, good, bad in (("leverage", "mallows", "schweppe"), ("random", "schweppe", "mallows")):
        data = sample(subjects=200, contamination=0.1, contamination_type=kind)
        truth = np.r_[data.intercept, data.coef]
        misses = {
            w: np.abs(estimates(fit(ResistantGEERegressor, data, weighting=w)) - truth).max()
            for w in (good, bad, "both")
        }
        assert max(misses[good], misses["both"]) < 0.5 < misses[bad]


def test_binary_residual_has_mean_zero_and_its_gain_is_its_derivative():
    mu = np.linspace(0.01, 0.99, 50)
    psi_function = binary_psi(1.345, np.arange(1000) < 300, 3)
    (one, psi_slope), (zero, _) = (
        psi_function((y - mu) / np.sqrt(mu * (1 - mu)), mu) for y in (1, 0)
    )
    assert_allclose(mu * one + (1 - mu) * zero, 0, atol=1e-14)
    assert_allclose((one - zero) * np.sqrt(mu * (1 - mu)), psi_slope)
    assert psi_slope.min() < 0.3


@each(BINARY)
def test_binary_fit_resists_mislabelled_leverage_points(estimator):
    options = {"family": "binomial", "contamination": 0.05, "contamination_type": "leverage"}
    data = sample(subjects=600, coef=[1.0, -0.5], intercept=-1.5, **options)
    model = fit(estimator, data, family="binomial")
    assert_allclose(model.coef_, data.coef, atol=0.15)
    assert model.outlier_report().loc[np.flatnonzero(data.outliers), "extreme_x"].all()
    assert fit(GEERegressor, data, family="binomial").coef_[0] < 0.2


@each(BINARY)
@pytest.mark.parametrize("share", [0.0, 0.01, 0.1])
@pytest.mark.crossed
def test_binary_fit_is_no_worse_where_events_are_rare(estimator, share):
    squares = []
    for seed in range(30):
        data = sample(subjects=200, visits=5, seed=seed, coef=[0, 0], intercept=0)
        rng = np.random.default_rng(seed)
        data.X[:, 1] = data.time
        data.y = 1.0 * (special.ndtr(data.y) < special.expit(1 + data.X.sum(axis=1)))
        data.y = np.where(rng.random(1000) < share, rng.random(1000) < 0.3, data.y)
        with quietly():
            models = [fit(e, data, family="binomial") for e in (estimator, GEERegressor)]
        if models[1].converged_:
            squares.append([((estimates(model) - 1) ** 2).sum() for model in models])
    ours, classical = np.mean(squares, axis=0)
    assert ours < 1.3 * classical


def test_raw_binary_fit_is_the_classical_fit_to_the_rows_kept():
    data = sample(subjects=100, family="binomial", contamination=0.1, contamination_type="leverage")
    raw = fit(IRLTSGEERegressor, data, family="binomial", reweight=False)
    rows = rows_of(data, raw.raw_support_)
    assert_same_fit(raw, fit(GEERegressor, data, rows, family="binomial"))
    assert_allclose(fit(IRLTSGEERegressor, data, family="binomial").raw_coef_, raw.coef_)


def test_unbounded_resistant_fit_is_the_classical_one():
    data = sample(family="poisson")
    options = {"family": "poisson", "correlation": "independence"}
    plain = fit(ResistantGEERegressor, data, weighting="schweppe", huber_bound=np.inf, **options)
    assert_same_fit(plain, fit(GEERegressor, data, **options))


def test_rank_fit_minimizes_jaeckels_dispersion():
    data = sample(subjects=100, contamination=0.1, outlier_size=10)
    model = fit(RankGEERegressor, data, correlation="independence", varying_spread=False)

    def dispersion(slopes):
        residuals = data.y - data.X @ slopes
        return (stats.rankdata(residuals) / (len(residuals) + 1) - 0.5) @ residuals

    best = optimize.minimize(dispersion, [0, 0], method="Nelder-Mead", tol=1e-9).x
    assert_allclose(model.coef_, best, atol=2e-3)
    assert np.median(model.residuals()) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("tails", "least"), [("normal", 0.9), ("t", 1.3)])
@pytest.mark.slow
def test_rank_efficiency_and_coverage(tails, least):
    squares, hits = [], []
    for seed in range(200):
        data = sample(subjects=100, seed=seed, coef=[0, 0], intercept=0, rho=0.7)
        if tails == "t":
            data.y = stats.t.ppf(special.ndtr(data.y), 3)
        table = fit(RankGEERegressor, data).coef_table()
        squares.append([fit(GEERegressor, data).coef_ ** 2, table["estimate"].iloc[1:] ** 2])
        hits.append((table["p_value"] > 0.05).to_numpy())
    classical, rank = np.mean(squares, axis=0)
    assert (classical / rank > least).all()
    assert (np.mean(hits, axis=0) > 0.9).all()
    assert np.mean(hits) < 0.98


def test_rank_fit_without_an_intercept():
    data = sample(subjects=200, intercept=0)
    data.y[::20] += 100 * (-1) ** np.arange(40)
    assert_allclose(fit(RankGEERegressor, data, fit_intercept=False).coef_, data.coef, atol=0.08)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_resistant_fit_stays_precise_between_subjects_at_a_high_correlation(correlation):
    data = sample(subjects=600, visits=6, correlation=correlation, rho=0.98)
    X = np.c_[np.random.default_rng(0).normal(size=3600), data.groups % 2]
    changes = {"X": X, "y": data.y - data.X @ data.coef}
    robust, classical = (
        fit(e, data, changes, correlation=correlation).covariance_[-1, -1]
        for e in (ResistantGEERegressor, GEERegressor)
    )
    assert classical / robust > 0.85


@pytest.mark.parametrize("weighting", ["both", "schweppe"])
def test_leverage_weights_after_an_exact_start_follow_the_covariates_alone(weighting):
    data = sample()
    data.X[5, 1] = 50
    y = data.X @ [1.0, 2.0]
    y[:3] += 10
    with quietly():  # Without leverage weights, row 5 decides a coefficient.
        noisy = fit(ResistantGEERegressor, data, weighting=weighting)
        model = fit(ResistantGEERegressor, data, {"y": y}, weighting=weighting)
        read_inference(model)
    assert_allclose(model.coef_, [1, 2])
    assert_allclose(model.leverage_weights_ >= 0.5, noisy.leverage_weights_ >= 0.5)
    assert model.leverage_weights_[5] == (weighting == "schweppe")
    report = model.outlier_report()
    assert set(report.index[report["reason"] == "response"]) == {0, 1, 2}
    assert model.coef_table()["std_error"].max() == 0


@pytest.mark.parametrize("family", ["negative_binomial", "tweedie", "inverse_gaussian"])
@pytest.mark.slow(but="negative_binomial")
def test_the_resistant_fit_costs_little_on_clean_skewed_data(family):
    """The excess error is the mean squared gap to the classical fit, which is efficient."""
    gaps, variances = [], []
    for seed in range(12):
        data = make_longitudinal(family=family, contamination=0, random_state=seed)
        classical, resistant = (
            estimator(family, random_state=0).fit(data.X, data.y, data.groups, time=data.time)
            for estimator in (GEERegressor, ResistantGEERegressor)
        )
        gaps.append(np.sum((estimates(resistant) - estimates(classical)) ** 2))
        variances.append(np.trace(classical.covariance_))
    assert np.mean(gaps) < 0.2 * np.mean(variances)
