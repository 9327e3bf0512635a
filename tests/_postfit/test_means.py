"""Marginal means and contrasts, against R's emmeans and against predictions."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ESTIMATORS,
    MLE,
    ROBUST,
    each,
    quietly,
    read_inference,
    response_for,
    stored,
    trial,
)
from numpy.testing import assert_allclose

from skrobustgee import GEEClassifier, GEERegressor, GMWMMultinomialClassifier
from skrobustgee._inference.multiplicity import Comparisons, inferred
from skrobustgee.exceptions import DataWarning, InferenceWarning

R, TRIAL = stored("emmeans"), trial()
TRIAL["week"] = TRIAL["visit"].astype("category")
COLUMNS = ["estimate", "std_error", "statistic", "p_value", "ci_lower", "ci_upper"]
EMPTY = TRIAL.query("arm != 'c' or visit != 4")


def fit(formula, estimator=GEERegressor, table=TRIAL, **options):
    model = estimator(formula=formula, random_state=0, **options)
    return model.fit(table, response_for(estimator, table), table["id"])


def fit_case(case):
    response, formula, family, link = case["model"]
    model = GEERegressor(
        family.lower(),
        link,
        formula=formula,
        tol=1e-12,
        correlation="exchangeable",
        cov_type="robust",
    )
    return model.fit(TRIAL, TRIAL[response], TRIAL["id"])


def assert_agrees(table, expected):
    assert list(table.columns) == COLUMNS
    labels = table.index.to_frame().astype(str).iloc[:, ::-1].agg("|".join, axis=1)
    assert labels.tolist() == expected["labels"]
    assert_allclose(table, pd.DataFrame(expected)[COLUMNS].astype(float), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: " ".join(case["model"]))
def test_against_emmeans(case):
    model, by = fit_case(case), case["by"][0]
    assert_agrees(model.marginal_means("arm", by=by, scale="link"), case["link"])
    assert_agrees(model.marginal_means("arm", at=case["at"], level=0.9), case["response"])
    assert_agrees(model.contrasts("arm", by=by), case["reference"])
    for adjust in ("tukey", "holm"):
        assert_agrees(model.contrasts("arm", by=by, method="pairwise", adjust=adjust), case[adjust])
    steps = model.contrasts(
        "arm", by=by, method="consecutive", adjust="bonferroni", scale="response"
    )
    assert_agrees(steps, case["consecutive"])


def test_tukey_with_few_degrees_of_freedom():
    expected = pd.DataFrame(R["few"])
    statistic = expected["statistic"].to_numpy()
    table, ones = (
        pd.DataFrame({"estimate": statistic, "std_error": 1}),
        np.ones(len(statistic), int),
    )
    found = inferred(table, Comparisons("tukey", ones, 6 * ones, None, None), 0, 0.0, 0.95, 7)
    assert_allclose(found["p_value"], expected["p_value"], rtol=1e-6)
    reach = found["ci_upper"] - statistic
    assert_allclose(
        expected["estimate"] + reach * expected["std_error"], expected["ci_upper"], 1e-6
    )


def test_an_empty_cell_against_emmeans():
    with pytest.warns(DataWarning, match="aliased"):
        fitted = read_inference(fit("arm * week + age", table=EMPTY, cov_type="robust"))
    for model in (fitted, fitted.without_data()):
        for name, call in {
            "means": lambda m: m.marginal_means("arm"),
            "cells": lambda m: m.marginal_means("arm", by="week"),
            "reference": lambda m: m.contrasts("arm", by="week", adjust="holm"),
        }.items():
            with pytest.warns(InferenceWarning, match=r"1 of the \d results are not estimable"):
                assert_agrees(call(model), R["empty"][name])
        assert model.marginal_means("arm", at={"week": [1, 2]}).notna().all(axis=None)


@each(ESTIMATORS)
@pytest.mark.parametrize("formula", ["arm * week + age", None])
@pytest.mark.crossed
def test_cell_means_are_predictions_under_any_cov_type(estimator, formula):
    X = TRIAL[["arm", "week", "age"]]
    model = estimator(formula=formula, cov_type="mancl-derouen", random_state=0)
    model.fit(X, response_for(estimator, TRIAL), TRIAL["id"])
    table = model.marginal_means("arm", by="week", at={"age": 50}, level=0.9)
    cells = table.index.to_frame(index=False).assign(age=50)
    expected = model.predict_interval(cells[X.columns], level=0.9)
    if "class" in cells:
        expected = [expected.loc[row, label] for row, label in cells["class"].items()]
    elif estimator is GEEClassifier:
        expected = expected["high"]
    assert_allclose(table[["estimate", "ci_lower", "ci_upper"]], expected)
    bare = pickle.loads(pickle.dumps(model.without_data()))
    pd.testing.assert_frame_equal(bare.marginal_means("arm"), model.marginal_means("arm"))
    coefficients = model.coef_table().filter(like="arm[", axis=0).filter(regex="^[^:]*$", axis=0)
    assert_allclose(model.contrasts("arm", at={"week": 1}), coefficients)


def test_two_classes_give_the_binomial_numbers():
    options = {"formula": "arm * site + age"}
    models = (
        GMWMMultinomialClassifier(**MLE, **options),
        GEERegressor("binomial", None, "independence", **options),
    )
    first, second = (model.fit(TRIAL, TRIAL["event"], TRIAL["id"]) for model in models)
    assert_allclose(first.marginal_means("arm").loc[1], second.marginal_means("arm"), rtol=1e-6)
    ratios = [model.contrasts("arm", by="site", scale="response") for model in models]
    assert_allclose(*ratios, rtol=1e-6)


def test_the_coding_does_not_matter_and_the_reference_is_the_chosen_one():
    codings = ("arm * site", "C(arm, ref='b'):site - 1")
    first, second = (fit(formula) for formula in codings)
    assert_allclose(first.marginal_means(["site", "arm"]), second.marginal_means(["site", "arm"]))
    assert second.contrasts("C(arm)").index.tolist() == ["a - b", "c - b"]
    assert second.contrasts("arm", at={"arm": ["c", "a"]}).index.tolist() == ["a - c"]
    assert second.contrasts(["arm", "site"]).index[0] == "a, north - b, north"


def test_numbers_are_compared_at_given_values_and_an_offset_is_zero_unless_set():
    model = GEERegressor("poisson", formula="dose + male")
    model.fit(TRIAL, TRIAL["count"], TRIAL["id"], offset=np.log(TRIAL["visit"]))
    ratio = model.contrasts("dose", at={"dose": [2, 4.5]}, scale="response")["estimate"]
    assert ratio.to_dict() == pytest.approx({"4.5 / 2": np.exp(2.5 * model.coef_[0])})
    rows = pd.DataFrame({"dose": TRIAL["dose"].mean(), "male": [0, 1]})
    for at, offset in ((None, 0), ({"offset": 2}, 2)):
        means = model.marginal_means("male", at=at)["estimate"]
        assert_allclose(means.loc[[0, 1]], model.predict(rows, offset=offset))


@each([*ROBUST[:2], GMWMMultinomialClassifier])
def test_wrong_covariates_stay_out_of_the_grid(estimator):
    table = TRIAL.copy()
    table.loc[:4, "dose"] = 999
    with quietly():
        model = fit("arm + dose", estimator, table)
    report = model.outlier_report()
    wrong = report.index[report["reason"] == "covariate"]
    assert set(range(5)) <= set(wrong)
    held = model.marginal_means("dose").index.get_level_values("dose")[0]
    assert held == pytest.approx(table["dose"].drop(wrong).mean())


@pytest.mark.parametrize(
    "made",
    [
        {"product": TRIAL["male"] * TRIAL["dose"]},
        {"south": TRIAL["site"] == "south", "both": TRIAL["male"] * (TRIAL["site"] == "south")},
        {"neither": (1 - TRIAL["male"]) * (TRIAL["site"] == "south")},
    ],
    ids=" ".join,
)
def test_columns_made_by_hand_get_a_warning(made):
    model = GEERegressor().fit(
        TRIAL[["male", "dose", "arm"]].assign(**made), TRIAL["amount"], TRIAL["id"]
    )
    with pytest.warns(DataWarning, match="seem to be made from each other.*formula="):
        model.contrasts("male")
    assert len(model.contrasts("arm")) == 2


def test_a_transformed_copy_of_a_column_gets_a_warning():
    X = TRIAL[["dose"]].assign(logged=np.log(TRIAL["dose"]))
    with pytest.warns(DataWarning, match="made from each other"):
        GEERegressor().fit(X, TRIAL["amount"], TRIAL["id"]).marginal_effects("dose")


def test_many_factors_need_no_whole_grid():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(3, size=(800, 30))).astype("category")
    model = GEERegressor().fit(X, rng.normal(size=800), np.arange(800) // 2)
    assert_allclose(model.contrasts("x0")["estimate"], model.coef_[:2])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"factor": "site"}, "factor names 'site', which is not one of the model's variables"),
        ({"factor": []}, "must name a variable"),
        ({"factor": "dose"}, "nothing to compare"),
        ({"by": "arm"}, "already in use"),
        ({"at": {"offset": 1}}, "at names 'offset'"),
        ({"at": {"arm": "z"}}, "'z', which is not in ['a', 'b', 'c']"),
        ({"at": {"dose": "high"}}, "at['dose'] must hold numbers"),
        ({"at": {"dose": np.nan}}, "at['dose'] is missing"),
        ({"at": {"dose": [1, 1]}}, "all different"),
        ({"at": {"dose": -1}}, "log(dose) is not defined at {'dose': [-1]}"),
        ({"at": 3}, "at must be a dict"),
        ({"method": "all"}, "method must be one of"),
        ({"adjust": "tukey"}, "is for method='pairwise'"),
        ({"scale": "odds"}, "scale must be one of"),
    ],
)
def test_errors_name_the_cause(arguments, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        fit("arm + log(dose)").contrasts(**{"factor": "arm"} | arguments)
