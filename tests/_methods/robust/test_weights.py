"""Robust fits with weights: against the classical fit, repeated rows, and a known truth."""

import pickle

import numpy as np
import pytest
from helpers import NO_STEPS, ROBUST, assert_same_fit, each, estimates
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, GroupKFold

from skrobustgee import GEERegressor, IRLTSGEERegressor, metrics, plotting
from skrobustgee._methods.rank.scores import wilcoxon_scores
from skrobustgee.datasets import make_longitudinal
from skrobustgee.exceptions import DataWarning


def precise(n_rows=1000, seed=0):
    """Return rows whose variance is the inverse of their weight."""
    rng = np.random.default_rng(seed)
    X, weights = rng.normal(size=(n_rows, 1)), 400 ** rng.random(n_rows)
    y = 1 + 2 * X[:, 0] + rng.normal(size=n_rows) / np.sqrt(weights)
    return X, y, np.arange(n_rows) // 4, weights


def surveyed(n_rows, seed=0):
    """Return a sample that favours rows above the line y = 1 + 2 x, and its inverse chances."""
    rng = np.random.default_rng(seed)
    x, errors = rng.normal(size=(2, n_rows))
    chances = np.where(errors * (1 + (x > 0)) > 0.5, 0.9, 0.2)
    rows = rng.random(n_rows) < chances
    return x[rows, None], (1 + 2 * x + errors)[rows], np.arange(rows.sum()) // 4, 1 / chances[rows]


@each(ROBUST)
def test_rows_of_weight_zero_are_as_if_absent(estimator):
    data = make_longitudinal(contamination=0.1, random_state=0)
    used = np.random.default_rng(0).random(len(data.y)) < 0.7
    X, y = np.where(used[:, None], data.X, 999), np.where(used, data.y, -999)
    model = estimator(random_state=0).fit(X, y, data.groups, sample_weight=3 * used)
    part = estimator(random_state=0).fit(X[used], y[used], data.groups[used])
    assert_allclose(estimates(model), estimates(part), rtol=1e-6)
    assert_allclose(model.covariance_, part.covariance_, rtol=1e-5)
    assert_array_equal(np.flatnonzero(model.outliers_), np.flatnonzero(used)[part.outliers_])
    assert model.summary().facts["Flagged"] == part.summary().facts["Flagged"]


@each(ROBUST)
@pytest.mark.parametrize("kind", ["precision", "probability"])
@pytest.mark.crossed
def test_the_unit_of_the_weights_does_not_matter(estimator, kind):
    X, y, groups, weights = precise() if kind == "precision" else surveyed(2000)
    model = estimator(correlation="independence", weight_kind=kind, random_state=0)
    first = pickle.loads(pickle.dumps(model.fit(X, y, groups, sample_weight=weights)))
    assert_same_fit(first, model.fit(X, y, groups, sample_weight=1024 * weights))
    assert first.summary().facts["Weights"].startswith(kind)
    assert first.leverage_values().sum() == pytest.approx(2)
    assert np.std(first.residuals("standardized")) == pytest.approx(1, abs=0.15)
    assert first.anova(test="score")["p_value"].max() < 1e-10
    assert_same_fit(first.without_data(), first)
    for display in (plotting.TrajectoryDisplay, plotting.CorrelationDisplay):
        display.from_estimator(first)
    pyplot.close("all")


@pytest.mark.parametrize("options", [{}, NO_STEPS], ids=["model", "plain"])
def test_trimming_is_the_weighted_fit_to_the_rows_that_it_keeps(options):
    X, y, groups, weights = precise()
    wrong = np.argsort(weights)[-200::10]
    y[wrong] += 0.6  # Ordinary among all the rows, but 9 or more of their own deviations.
    model = IRLTSGEERegressor(random_state=0, **options).fit(X, y, groups, sample_weight=weights)
    assert model.outliers_[wrong].all() and model.outliers_.sum() < 30
    kept = GEERegressor().fit(X, y, groups, sample_weight=weights * ~model.outliers_)
    assert_allclose(estimates(model), estimates(kept), rtol=1e-7 if options else 1e-3)


def test_weights_that_are_not_precisions_do_not_make_outliers():
    X, _, groups, weights = precise()
    y = X[:, 0] + np.random.default_rng(1).normal(size=len(X))
    model = IRLTSGEERegressor(random_state=0).fit(X, y, groups, sample_weight=weights)
    assert model.outliers_.mean() < 0.015


@pytest.mark.parametrize("kind", ["precision", "probability"])
def test_the_raw_fit_keeps_the_best_rows_by_weight(kind):
    X, y, groups, weights = precise(600) if kind == "precision" else surveyed(1200)
    model = IRLTSGEERegressor(
        correlation="independence", reweight=False, weight_kind=kind, random_state=0
    ).fit(X, y, groups, sample_weight=weights)
    losses = (y - model.predict(X)) ** 2 * (weights if kind == "precision" else 1)
    kept = model.raw_support_
    assert losses[kept].max() <= losses[~kept].min()
    share = np.average(kept, weights=weights if kind == "probability" else None)
    assert share == pytest.approx(0.5, abs=0.01)
    assert_array_equal(model.outliers_, model.residuals("standardized").abs() > 3)


@each(ROBUST)
def test_probability_weights_remove_the_bias_of_the_sample(estimator):
    X, y, groups, weights = surveyed(60_000)
    model = estimator(correlation="independence", weight_kind="probability", random_state=0)
    assert model.fit(X, y, groups).intercept_ > 1.3
    assert_allclose(estimates(model.fit(X, y, groups, sample_weight=weights)), [1, 2], atol=0.025)
    with pytest.raises(ValueError, match="Set correlation='independence'"):
        model.set_params(correlation="exchangeable").fit(X, y, groups, sample_weight=weights)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma", "binomial"])
@pytest.mark.slow(but="^(poisson|binomial)")
def test_probability_weights_in_other_families(family):
    link = "logit" if family == "binomial" else "log"
    data = make_longitudinal(20_000, family=family, link=link, random_state=0)
    chances = np.where(data.y > np.median(data.y), 0.9, 0.3)
    rows = np.random.default_rng(0).random(len(chances)) < chances
    whole = GEERegressor(family, link, "independence").fit(data.X, data.y, data.groups)
    for estimator in ROBUST[:2]:
        model = estimator(family, link, "independence", weight_kind="probability", random_state=0)
        model.fit(data.X[rows], data.y[rows], data.groups[rows], sample_weight=1 / chances[rows])
        assert_allclose(estimates(model), estimates(whole), atol=0.04)


@each(ROBUST)
def test_probabilities_that_are_taken_for_precisions_get_a_warning(estimator):
    X, y, groups, weights = surveyed(4000)
    with pytest.warns(DataWarning) as caught:
        estimator(correlation="exchangeable", random_state=0).fit(
            X, y, groups, sample_weight=weights
        )
    assert any("weight_kind='probability'" in str(each.message) for each in caught)


def test_a_subject_of_weight_three_counts_as_three():
    data = make_longitudinal(60, random_state=0)
    counts = 1 + data.groups % 3
    rows = np.concatenate([np.flatnonzero(counts > copy) for copy in range(3)])
    copies = np.concatenate([data.groups[counts > copy] + 100 * copy for copy in range(3)])
    model = GEERegressor(weight_kind="probability")
    model.fit(data.X, data.y, data.groups, sample_weight=counts)
    repeated = GEERegressor().fit(data.X[rows], data.y[rows], copies)
    assert_allclose(estimates(model), estimates(repeated), rtol=1e-7)
    assert model.correlation_ == pytest.approx(repeated.correlation_)


def test_weighted_ranks_are_those_of_repeated_rows():
    rng = np.random.default_rng(0)
    values, counts = rng.normal(size=50), rng.integers(1, 4, 50)
    scores, _ = wilcoxon_scores(values, 0.1, 0.5, counts * 1.0)
    assert_allclose(scores.repeat(counts), wilcoxon_scores(values.repeat(counts), 0.1, 0.5)[0])


def test_a_search_hands_on_the_weights(routing):
    X, y, groups, weights = precise()
    model, scorer = IRLTSGEERegressor(random_state=0), metrics.capped_squared_error_scorer
    search = GridSearchCV(model, {"reweight": [True, False]}, cv=GroupKFold(3), scoring=scorer)
    best = search.fit(X, y, groups=groups, sample_weight=weights).best_estimator_
    direct = model.set_params(**search.best_params_).fit(X, y, groups, sample_weight=weights)
    assert_same_fit(best, direct)
