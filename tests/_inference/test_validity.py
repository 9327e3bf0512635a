"""Fits whose numbers look right and are not."""

import warnings

import numpy as np
import pytest
from helpers import WITH_FAMILY, each
from scipy.special import expit

from skrobustgee import GEERegressor
from skrobustgee.exceptions import DataWarning

GROUPS = np.arange(400) // 4


def messages(model, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit(*arguments, **keywords).coef_table()
        except ValueError as error:
            return str(error)
    return " ".join(str(each.message) for each in caught)


@each(WITH_FAMILY)
@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.crossed
def test_a_risk_at_the_edge_is_named(estimator, link):
    named = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = np.c_[rng.normal(size=400), GROUPS % 2]
        y = rng.random(400) < expit(0.5 + 1.5 * X[:, 0] + rng.normal(size=100)[GROUPS])
        model = estimator("binomial", link)
        said = messages(model, X, y, GROUPS)
        named += "the edge" in said and "family='poisson'" in said
        assert said or model.coef_table()["p_value"].iloc[-1] > 0.001
    assert named >= 2


def test_a_count_at_the_edge_is_named():
    x = np.linspace(0, 1, 400)
    y = np.random.default_rng(0).poisson(8 * x**4)
    assert "fitted mean of 0" in messages(
        GEERegressor("poisson", "identity", "exchangeable"), x[:, None], y, GROUPS
    )


@pytest.mark.parametrize("link", ["log", "identity"])
def test_high_risks_inside_the_range_give_no_warning(link):
    rng = np.random.default_rng(0)
    y = rng.random(400) < np.where(GROUPS % 2, 0.97, 0.05)
    assert not messages(GEERegressor("binomial", link), (GROUPS % 2)[:, None], y, GROUPS)


def confounded(n_subjects):
    """Return a treatment of no effect that follows the response, with its true weights."""
    rng, groups = np.random.default_rng(0), np.arange(4 * n_subjects) // 4
    y = 0.6**0.5 * rng.normal(size=n_subjects)[groups] + 0.4**0.5 * rng.normal(size=len(groups))
    treated = rng.random(len(y)) < expit(y)
    return treated[:, None], y, groups, 1 / expit(np.where(treated, y, -y))


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1", "unstructured"])
def test_probability_weights_are_not_taken_for_precisions_in_silence(correlation):
    X, y, groups, weights = confounded(100)
    with pytest.warns(DataWarning, match="weight_kind='probability'"):
        GEERegressor(correlation=correlation).fit(X, y, groups, sample_weight=weights)
    model = GEERegressor(correlation=correlation, weight_kind="probability")
    with pytest.raises(ValueError, match="correlation='independence'"):
        model.fit(X, y, groups, sample_weight=weights)
    assert not messages(model, X, y, groups, sample_weight=1.0 + groups % 3)


def test_probability_weights_are_unbiased_under_independence():
    X, y, groups, weights = confounded(5000)
    model = GEERegressor(correlation="independence", weight_kind="probability")
    assert abs(model.fit(X, y, groups, sample_weight=weights).coef_[0]) < 0.05
    with pytest.raises(ValueError, match="not supported with weight_kind"):
        model.set_params(cov_type="naive").fit(X, y, groups, sample_weight=weights)


def test_true_precisions_and_trials_give_no_warning():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, sizes, level = rng.normal(size=(400, 2)), rng.integers(1, 30, 400), rng.normal(size=100)
        y = X[:, 0] + (level[GROUPS] + rng.normal(size=400)) / np.sqrt(sizes)
        assert not messages(GEERegressor(), X, y, GROUPS, sample_weight=sizes)
        shares = rng.binomial(sizes, expit(sizes / 10 - 1 + level[GROUPS])) / sizes
        assert not messages(GEERegressor("binomial"), X, shares, GROUPS, sample_weight=sizes)
