"""The classical fit against dense computations, where geepack is no guide."""

import numpy as np
import pytest
from dense import Dense
from helpers import REGRESSORS, assert_same_fit, each, estimates, fit, rows_of, sample
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score, r2_score

from skrobustgee import GEERegressor
from skrobustgee._core import arrays
from skrobustgee._core.families import FAMILIES
from skrobustgee._core.links import LINKS
from skrobustgee.exceptions import DataWarning, SeparationWarning


def skip_visits(data, share=0.3):
    keep = np.random.default_rng(1).random(len(data.y)) > share
    data.update(rows_of(data, keep))
    return data


def assert_solves_dense_equations(model, data):
    dense = Dense(model, data)
    assert_allclose(np.linalg.solve(dense.bread(), dense.scores().sum(axis=0)), 0, atol=1e-7)
    assert_allclose(model.covariance_, dense.sandwich(dense.scores()), rtol=1e-5)
    return dense


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("visits", [5, 70])
@pytest.mark.crossed
def test_unstructured_matches_by_visit_when_visits_are_skipped(family, visits):
    subjects = 150 if visits == 5 else 400
    data = skip_visits(sample(subjects=subjects, visits=visits, family=family, rho=0.1), 0.15)
    model = fit(GEERegressor, data, family=family, correlation="unstructured", cov_type="robust")
    dense = assert_solves_dense_equations(model, data)
    first, second, products = dense.pairs()
    pair = (data.time[first] == 2) & (data.time[second] == 4)
    assert model.correlation_[1, 3] == pytest.approx(products[pair].mean(), rel=1e-5)


@pytest.mark.parametrize("times", ["gaps", "long", "sparse", "irregular", "half units"])
def test_ar1_is_least_squares_over_all_pairs(times):
    shape = {"subjects": 8, "visits": 90} if times == "long" else {"subjects": 60, "visits": 6}
    data = skip_visits(sample(correlation="ar1", rho=0.6, **shape))
    if times == "sparse":
        data.time = np.where(data.time == 6, 80, data.time)
    elif times == "irregular":
        data.time = data.time + np.random.default_rng(0).uniform(0, 0.9, len(data.y))
    elif times == "half units":
        data.time = data.time / 2
    model = fit(GEERegressor, data, correlation="ar1", cov_type="robust")
    dense = assert_solves_dense_equations(model, data)
    assert model.correlation_ == pytest.approx(dense.ar1(0), abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
@pytest.mark.slow(but="exchangeable-gaussian|ar1-poisson")
def test_correlation_error_matches_the_jackknife(family, correlation):
    data = sample(subjects=400, family=family, correlation=correlation, dropout=0.15)
    data.time = 2 * data.time
    options = {"family": family, "correlation": correlation}
    left_out = [
        GEERegressor(**options, tol=1e-5)
        .fit(data.X[r], data.y[r], data.groups[r], time=data.time[r])
        .correlation_
        for r in (data.groups != group for group in range(400))
    ]
    error = fit(GEERegressor, data, **options).correlation_table()["std_error"].item()
    assert error == pytest.approx(np.std(left_out) * np.sqrt(399), rel=0.1)


def test_gamma_qic_uses_the_gamma_quasi_likelihood():
    data = sample(family="gamma")
    model = fit(GEERegressor, data, family="gamma")
    mu = model.predict(data.X)
    assert model.criteria()["QICu"] == pytest.approx(2 * (data.y / mu + np.log(mu)).sum() + 6)


@each(REGRESSORS)
@pytest.mark.parametrize("correlation", ["exchangeable", "ar1", "unstructured"])
@pytest.mark.crossed
def test_blocks_do_not_change_the_fit(estimator, correlation, monkeypatch):
    data = sample(subjects=400, dropout=0.1, contamination=0.05 * (estimator is not GEERegressor))
    whole = fit(estimator, data, correlation=correlation, cov_type="mancl-derouen")
    monkeypatch.setattr(arrays, "BLOCK_CELLS", 10)
    assert_same_fit(fit(estimator, data, correlation=correlation, cov_type="mancl-derouen"), whole)


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_links_agree_with_their_derivatives(link):
    mu = np.array([0.1, 0.4, 0.8])
    eta = link.apply(mu)
    assert_allclose(link.inverse(eta), mu)
    numeric = (link.inverse(eta + 1e-6) - link.inverse(eta - 1e-6)) / 2e-6
    assert_allclose(link.slope(eta, mu), numeric, rtol=1e-6)


def test_rows_of_weight_zero_leave_gaps():
    data = sample(correlation="ar1", visits=6)
    keep = np.random.default_rng(0).random(len(data.y)) > 0.3
    weighted = GEERegressor(correlation="ar1").fit(data.X, data.y, data.groups, sample_weight=keep)
    rows = rows_of(data, keep)
    assert_same_fit(weighted, fit(GEERegressor, data, rows, correlation="ar1"))


def test_without_an_intercept():
    data = sample()
    model = fit(GEERegressor, data, correlation="independence", fit_intercept=False)
    assert_allclose(estimates(model), np.linalg.lstsq(data.X, data.y, rcond=None)[0])
    assert model.intercept_ == 0


@pytest.mark.parametrize(("family", "power"), [("gaussian", 0), ("poisson", 1), ("gamma", 2)])
def test_score_is_scikit_learns(family, power):
    data = sample(family=family)
    model, weights = fit(GEERegressor, data, family=family), np.linspace(1, 2, len(data.y))
    expected = d2_tweedie_score(data.y, model.predict(data.X), power=power, sample_weight=weights)
    assert model.score(data.X, data.y, weights) == pytest.approx(expected)
    if not power:
        assert model.score(data.X, data.y) == pytest.approx(r2_score(data.y, model.predict(data.X)))


@each(REGRESSORS)
def test_non_convergence_warns_and_stays_finite(estimator):
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        model = fit(estimator, sample(), correlation="exchangeable", max_iter=1)
    assert not model.converged_
    assert np.isfinite(model.coef_table()).all(axis=None)


@each(REGRESSORS[:3])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.crossed
def test_a_level_without_events_is_reported_as_separation(estimator, family):
    data = sample(family=family, subjects=80)
    level = data.groups < 15
    with pytest.warns(SeparationWarning, match="separation"):
        changes = {"X": np.column_stack([data.X, level]), "y": data.y * ~level}
        model = fit(estimator, data, changes, family=family)
    assert np.isfinite(model.coef_table()).all(axis=None)
    assert not model.converged_


def test_impossible_predictions_warn():
    model = fit(GEERegressor, sample(family="gamma"), family="gamma")
    with pytest.warns(DataWarning, match="1 predicted means are impossible"):
        model.predict([[1.0, 1.0], [-50.0, 1.0]])


@each(REGRESSORS)
def test_progress_is_shown_only_on_request(estimator, capsys):
    fit(estimator, sample())
    assert capsys.readouterr().out == ""
    fit(estimator, sample(), verbose=True)
    assert "iteration 1" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::skrobustgee.exceptions.InferenceWarning")
def test_an_equation_without_a_root_gets_a_remedy_that_works():
    # Under a strong correlation the first visit, whose mean is least, has a negative weight. In
    # the last cluster it holds every event, so no value of that cluster's own coefficient fits.
    rng, groups, visit = np.random.default_rng(0), np.arange(400) // 4, np.arange(400) % 4
    y = rng.poisson(20 * rng.gamma(2, 0.5, 100)[groups] * np.exp(0.3 * visit))
    y[-4:] = 5, 0, 0, 0
    X = np.c_[visit, groups == 99]
    with pytest.warns(ConvergenceWarning, match="use correlation='independence'"):
        GEERegressor("poisson", correlation="exchangeable").fit(X, y, groups)
    assert GEERegressor("poisson", correlation="independence").fit(X, y, groups).converged_
    with pytest.warns(ConvergenceWarning, match=r"simplify the model\.$"):
        GEERegressor("poisson", correlation="independence", max_iter=1).fit(X, y, groups)
