"""The ordinal classifier: its order, its resistance, its tables and its awkward cases."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import assert_same_fit, stored
from numpy.testing import assert_allclose
from scipy import special
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_predict
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skrobustgee import GEERegressor, OrdinalGEEClassifier, ResistantGEERegressor
from skrobustgee.exceptions import (
    CorrelationWarning,
    DataWarning,
    MissingGroupsWarning,
    SeparationWarning,
)

DATA = pd.DataFrame(stored("multgee")["data"])
WORDS = np.array(["none", "mild", "bad", "awful"])


def fit(y=DATA["y"], table=DATA, formula="arm + x", **options):
    model = OrdinalGEEClassifier(formula=formula, **{"association": "uniform"} | options)
    return model.fit(table, y, table["id"], time=table["time"])


def ratings(n_subjects, seed=0, spread=1.0):
    rng, groups = np.random.default_rng(seed), np.arange(4 * n_subjects) // 4
    X = rng.normal(size=(len(groups), 2))
    normal = (rng.normal(size=n_subjects)[groups] + rng.normal(size=len(groups))) / 2**0.5
    noise = special.logit(special.ndtr(normal)) * np.where(X[:, 1] > 0, spread, 1)
    return X, np.digitize(X @ [1, -0.5] + noise, [-1.5, 0, 2]), groups


def test_the_order_is_the_declared_one_and_the_columns_are_sorted():
    declared = ["unused", *WORDS]
    labels = pd.Categorical(WORDS[DATA["y"] - 1], declared, ordered=True)
    model, numbered = fit(labels), fit()
    assert_same_fit(model, numbered)
    assert model.ordered_classes_.tolist() == WORDS.tolist()
    assert model.coef_table().index[0] == "threshold[none|mild]"
    assert (model.predict(DATA) == WORDS[numbered.predict(DATA) - 1]).all()
    expected = log_loss(DATA["y"], numbered.predict_proba(DATA))
    assert log_loss(np.asarray(labels), model.predict_proba(DATA)) == pytest.approx(expected)
    intervals = model.predict_interval(DATA).xs("mean", axis=1, level=1)
    assert_allclose(intervals[model.classes_], model.predict_proba(DATA))
    assert_allclose(model.fitted_values()[WORDS], numbered.fitted_values())
    assert_same_fit(fit(np.array(["Two", "Three", "Five", "Ten"])[DATA["y"] - 1]), numbered)


@pytest.mark.parametrize("convert", [np.asarray, list, pd.Series, pd.Categorical])
def test_plain_text_is_refused_with_the_remedy(convert):
    with pytest.raises(ValueError, match=r"no order of its own.*ordered=True"):
        fit(convert(WORDS[DATA["y"] - 1]))


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_independence_is_maximum_likelihood(link):
    model = fit(link=link, association="independence")
    peer = OrderedModel(DATA["y"], DATA[["arm", "x"]], distr=link).fit(method="newton", disp=0)
    assert_allclose(model.coef_, peer.params.iloc[:2], atol=1e-5)
    assert_allclose(model.predict_proba(DATA), peer.predict(), atol=1e-5)
    assert model.criteria()["QICu"] == pytest.approx(peer.aic)


@pytest.mark.parametrize("resistant", [False, True])
@pytest.mark.parametrize("cov_type", ["robust", "mancl-derouen", "fay-graubard"])
def test_two_classes_are_the_binomial_fit(resistant, cov_type):
    table = DATA.assign(x=DATA["x"].clip(-1, 1).round())  # No row has leverage.
    options = {"formula": "arm + x", "cov_type": cov_type}
    model = fit(DATA["y"] > 2, table, association="independence", resistant=resistant, **options)
    kind = ResistantGEERegressor if resistant else GEERegressor
    binomial = kind("binomial", None, "independence", **options).fit(
        table, DATA["y"] > 2, DATA["id"]
    )
    assert_allclose(
        np.r_[-model.thresholds_, model.coef_], np.r_[binomial.intercept_, binomial.coef_]
    )
    assert_allclose(model.coef_table()["std_error"], binomial.coef_table()["std_error"], rtol=1e-6)
    assert_allclose(model.marginal_effects("x").loc[True], binomial.marginal_effects("x"), 1e-6)
    for call in (lambda m: m.anova(type=3), lambda m: m.contrasts("arm", scale="response")):
        assert_allclose(call(model), call(binomial), rtol=1e-6)
    assert_allclose(model.leverage_values(), binomial.leverage_values(), rtol=1e-6)


@pytest.mark.parametrize("association", ["uniform", "exchangeable"])
def test_reversing_the_scale_and_changing_units_change_nothing(association):
    options = {"association": association, "resistant": True}
    model = fit(**options)
    other = fit(-DATA["y"], DATA.assign(x=1e6 * DATA["x"] + 1e8), **options)
    assert_allclose(other.coef_ * [-1, -1e6], model.coef_, rtol=1e-5)
    assert_allclose(other.fitted_values().iloc[:, ::-1], model.fitted_values(), rtol=1e-5)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_resistant_equation_has_mean_zero_and_its_bread_is_its_derivative(link):
    fitted = fit(link=link, resistant=True).fitted_model_
    beta, equation = (
        fitted.estimate.beta,
        fitted.method.equation(fitted.posed()[1], fitted.estimate),
    )
    (block,) = equation.blocks(beta)

    def expected_psi(at):
        (moved,) = equation.blocks(at)
        each = [replace(moved, y=np.full(len(block.y), label)).psi for label in range(4)]
        return np.einsum("kjn,kn->jn", each, block.root**2)

    assert block.weights.min() < 0.9
    assert_allclose(expected_psi(beta), 0, atol=1e-12)
    slopes = [(expected_psi(beta - h) - expected_psi(beta + h)) / 2e-7 for h in 1e-7 * np.eye(5)]
    assert_allclose(np.stack(slopes, axis=1), block.psi_derivative, atol=1e-5)


def test_it_resists_wrong_labels_at_extreme_covariates():
    X, y, groups = ratings(500)
    clean = OrdinalGEEClassifier().fit(X, y, groups)
    assert_allclose(
        OrdinalGEEClassifier(resistant=True).fit(X, y, groups).coef_, clean.coef_, 0, 0.03
    )
    X[::20], y[::20] = X[::20] + [4, -4], 0
    classical, resistant = (
        OrdinalGEEClassifier(resistant=r).fit(X, y, groups) for r in (False, True)
    )
    assert_allclose(resistant.coef_, clean.coef_, atol=0.05)
    assert abs(classical.coef_[0] - 1) > 0.4
    assert resistant.outliers_[::20].all()
    assert not hasattr(classical, "outliers_")


def test_naive_errors_are_right_when_the_model_is():
    X, y, groups = ratings(3000)
    # The association is right for covariates of no effect, and independence for single rows.
    for table, ids in ((X[::-1], groups), (X, np.arange(len(y)))):
        fits = [
            OrdinalGEEClassifier(association="uniform", resistant=True, cov_type=c)
            for c in ("robust", "naive")
        ]
        assert_allclose(*(m.fit(table, y, ids).coef_table()["std_error"] for m in fits), rtol=0.04)


def test_dfbeta_is_close_to_a_refit_without_the_cluster():
    model, rest = fit(), DATA.query("id != 7")
    change = model.coef_table()["estimate"] - fit(rest["y"], rest).coef_table()["estimate"]
    assert_allclose(model.dfbeta().loc[7], change, atol=0.1 * change.abs().max())


def test_the_odds_test_finds_the_term_that_is_not_proportional():
    parallel, spread = (
        OrdinalGEEClassifier().fit(*ratings(400, spread=s)).proportional_odds_test() for s in (1, 2)
    )
    assert parallel["df"].to_dict() == {"overall": 4, "x0": 2, "x1": 2}
    assert parallel["p_value"].min() > 0.05
    assert spread["p_value"].drop("x0").max() < 1e-6
    with pytest.raises(ValueError, match="three classes or more"):
        fit(DATA["y"] > 2).proportional_odds_test()


def test_means_contrasts_and_effects():
    model = fit(formula="arm + x")
    assert_allclose(model.contrasts("arm"), model.coef_table().loc[["arm"]])
    ratio = model.contrasts("arm", scale="response")["estimate"].item()
    assert ratio == pytest.approx(model.odds_ratios().loc["arm", "odds_ratio"])
    means = model.marginal_means("arm", at={"x": 0})["estimate"].unstack("class")
    assert_allclose(means, model.predict_proba(pd.DataFrame({"arm": [0, 1], "x": 0})))
    treated, control = (model.predict_proba(DATA.assign(arm=arm)).mean(axis=0) for arm in (1, 0))
    assert_allclose(model.marginal_effects("arm")["estimate"], treated - control)
    differences = fit(link="probit").contrasts("arm", scale="response")["estimate"]
    assert differences.index.get_level_values("class").tolist() == [1, 2, 3, 4]
    assert differences.sum() == pytest.approx(0, abs=1e-12)


def test_separation_gives_a_finite_fit_and_a_warning():
    with pytest.warns(SeparationWarning, match="Drop or merge"):
        model = fit(DATA["y"].where(DATA["arm"] == 0, 1))
    assert np.isfinite(model.coef_table()).all(axis=None)


def test_a_subject_who_never_changes_caps_the_association():
    with pytest.warns(CorrelationWarning, match="capped"):
        model = fit(DATA.groupby("id")["y"].transform("first"), formula="arm")
    assert np.isfinite(model.coef_table()).all(axis=None)


def test_an_impossible_association_is_weakened():
    rng, sizes = np.random.default_rng(0), [2] * 300 + [12]
    y = np.r_[np.c_[(first := rng.integers(3, size=300)), 2 - first].ravel(), np.arange(12) % 3]
    y[:40] = rng.integers(3, size=40)
    with pytest.warns(CorrelationWarning, match="were multiplied by"):
        model = OrdinalGEEClassifier(association="uniform").fit(
            rng.normal(size=(612, 1)), y, np.repeat(range(301), sizes)
        )
    assert model.converged_


def test_refusals():
    with pytest.warns(MissingGroupsWarning, match="its own cluster"):
        OrdinalGEEClassifier().fit(DATA[["x"]], DATA["y"])
    with pytest.raises(ValueError, match="allows clusters of 250 rows, but one has 300"):
        OrdinalGEEClassifier(association="uniform").fit(DATA[["x"]], DATA["y"], DATA["id"] > 75)
    with pytest.raises(ValueError, match="needs its thresholds"):
        fit(formula="x - 1")
    with pytest.raises(ValueError, match="link must be one of 'logit', 'probit', 'cloglog'"):
        fit(link="log")


@pytest.mark.parametrize("names", [["low", "mid", "high"], ["none", "mild", "bad", "worst"]])
@pytest.mark.parametrize("resistant", [False, True])
@pytest.mark.crossed
def test_an_order_that_recoding_lost_is_noticed(names, resistant):
    rng, groups = np.random.default_rng(0), np.arange(600) // 4
    X = rng.normal(size=(600, 2))
    latent = X @ [1.0, 0.5] + rng.normal(size=150)[groups] + rng.logistic(size=600)
    y = pd.Series(pd.qcut(latent, len(names), labels=names))
    model = OrdinalGEEClassifier(resistant=resistant)
    options = {"method": "predict_proba", "cv": 3, "params": {"groups": groups}}
    with sklearn.config_context(enable_metadata_routing=True):
        cross_val_predict(model, X, y.cat.codes, **options)
        with pytest.warns(DataWarning, match="recoded in alphabetical order"):
            cross_val_predict(model, X, y, **options)
