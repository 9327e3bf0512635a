"""Large fits start from a sample of their rows, which must not show in the result."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrobustgee import GEERegressor, GMWMMultinomialClassifier, IRLTSGEERegressor
from skrobustgee._core import solver
from skrobustgee._methods.gmwm import solver as moment_solver
from skrobustgee.datasets import make_longitudinal


def with_and_without_a_sample(module, monkeypatch, fit):
    """Return both tables, after checking that the first fit did start from a sample."""
    starts, original = [], module._from_a_sample

    def recording(*arguments):
        starts.append(original(*arguments))
        return starts[-1]

    monkeypatch.setattr(module, "_from_a_sample", recording)
    quick = fit().coef_table()
    assert any(start is not None for start in starts)
    monkeypatch.setattr(module, "_from_a_sample", lambda *arguments: None)
    return (table[["estimate", "std_error"]] for table in (quick, fit().coef_table()))


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_a_regression_has_the_same_root(family, monkeypatch):
    data = make_longitudinal(4000, 5, 2, family=family, random_state=0)
    tables = with_and_without_a_sample(
        solver, monkeypatch, lambda: GEERegressor(family).fit(data.X, data.y, data.groups)
    )
    assert_allclose(*tables, rtol=1e-6)


@pytest.mark.parametrize("n_features", [3, 33])
def test_weighted_moments_have_the_same_root(n_features, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(18_000, n_features))
    y = (X @ rng.normal(0, 0.4, (n_features, 3)) + rng.gumbel(size=(len(X), 3))).argmax(axis=1)
    tables = with_and_without_a_sample(
        moment_solver, monkeypatch, lambda: GMWMMultinomialClassifier().fit(X, y)
    )
    assert_allclose(*tables, rtol=1e-6, atol=1e-7)


def test_a_wide_multinomial_fit_is_that_of_statsmodels():
    import statsmodels.api as sm

    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(1500, 33)), rng.integers(3, size=1500)
    plain = GMWMMultinomialClassifier(distance_cutoff=np.inf, leverage=None, cov_type="naive")
    table, peer = plain.fit(X, y).coef_table(), sm.MNLogit(y, sm.add_constant(X)).fit(disp=False)
    assert_allclose(table["estimate"], peer.params.T.ravel(), atol=1e-8)
    assert_allclose(table["std_error"], peer.bse.T.ravel(), rtol=1e-6)


def test_a_level_too_rare_for_the_sample_gets_its_own_mean():
    rng = np.random.default_rng(0)
    rare = np.zeros(40_000)
    rare[[7, 20_011, 39_002]] = 1
    y = rng.poisson(2 + 30 * rare)
    model = GEERegressor("poisson").fit(rare[:, None], y, range(len(y)))
    assert_allclose(model.predict([[0], [1]]), [y[rare == 0].mean(), y[rare == 1].mean()])


@pytest.mark.parametrize("n_rows", [300, 1500, 12_000])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.crossed
def test_the_brief_search_finds_the_majority_beside_another_line(n_rows, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 2))
    y = X.sum(axis=1) + 0.3 * rng.normal(size=n_rows)
    wrong = np.arange(n_rows) % 20 < 9
    y[wrong] += 20 - 6 * X[wrong, 0]
    model = IRLTSGEERegressor(correlation="independence", random_state=seed).fit(
        X, y, range(n_rows)
    )
    assert_allclose(model.raw_coef_, 1, atol=0.15)
