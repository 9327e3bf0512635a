"""Means, contrasts, tests and predictions know which cells exist."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, each, quietly, read_inference, stored
from numpy.testing import assert_allclose

from skrobustgee import GEEClassifier, GEERegressor
from skrobustgee.exceptions import DataWarning, InferenceWarning

R = stored("nesting")
DATA = pd.DataFrame(R["data"]).assign(
    week=lambda d: d["visit"].map({"v0": 0, "v1": 2, "v2": 8}),
    post=lambda d: (d["week"] > 0) * 1,
    pre=lambda d: d["week"] == 0,
    phase=lambda d: np.where(d["post"], "after", "before"),
    drug=lambda d: d["id"] % 2,
)


def fit(formula, table=DATA, estimator=GEERegressor, **options):
    y = table["y"]
    if hasattr(estimator, "predict_proba"):
        y = np.digitize(y, [0.5] if estimator is GEEClassifier else [-0.5, 1])
    with quietly():  # Nested factors have aliased columns.
        return read_inference(estimator(formula=formula, **options).fit(table, y, table["id"]))


@pytest.mark.parametrize("formula", R["fits"])
def test_nested_factors_are_those_of_emmeans(formula):
    whole, expected = fit(formula, cov_type="robust"), R["fits"][formula]
    inner = "ward" if "ward" in formula else "site"
    with quietly():  # A model that was opened warns of its aliased columns again.
        served = read_inference(pickle.loads(pickle.dumps(whole.without_data())))
    for model in (whole, served):
        tables = {
            "arm": model.marginal_means("arm"),
            "pairs": model.contrasts("arm", method="pairwise"),
            "inner": model.marginal_means(inner, by="arm"),
            "within": model.contrasts(inner, by="arm", method="pairwise", adjust="tukey"),
            "overall": model.marginal_means("visit" if "visit" in formula else "x"),
        }
        for name, table in tables.items():
            assert_allclose(table[["estimate", "std_error"]], pd.DataFrame(expected[name]), 1e-7)
        ours, theirs = (
            table[["df", "statistic"]].sort_values("statistic")
            for table in (
                model.anova(type=3).drop("x", errors="ignore"),
                pd.DataFrame(expected["tests"]),
            )
        )
        assert_allclose(ours, theirs, atol=0.005)  # emmeans rounds F to three decimals.
    assert tables["within"].loc["b"].index[0] == ("w1 - w2" if inner == "ward" else "s3 - s4")


def test_a_family_of_comparisons_is_that_of_its_own_nest():
    model = fit("arm + site")
    plain, adjusted = (
        model.contrasts("site", by="arm", adjust=it)["p_value"] for it in (None, "bonferroni")
    )
    assert_allclose(adjusted, np.minimum(plain * [1, 2, 2, 3, 3, 3], 1))
    with pytest.warns(InferenceWarning, match="not estimable"):
        assert model.contrasts("arm", by="site")["estimate"].isna().all()


@pytest.mark.parametrize(
    "formula",
    [
        "visit + post:drug",
        "visit + pre:drug",
        "visit + phase:drug",
        "visit + week:drug",
        "visit + I(visit != 'v0'):drug",
        "week + post:drug",
        "week + I(week > 0):drug",
    ],
)
def test_a_variable_follows_the_visit_that_fixes_it(formula):
    model, cells = fit(formula), DATA[:3]
    name = formula.split()[0]
    at = {name: cells[name].tolist()}
    control, treated = (model.predict(cells.assign(drug=drug)) for drug in (0, 1))
    for table in (model.contrasts, model.without_data().contrasts, model.marginal_effects):
        assert_allclose(table("drug", by=name, at=at)["estimate"], treated - control, atol=1e-12)
    means = (control + treated) / 2
    assert_allclose(model.marginal_means(name, at=at)["estimate"], means)
    if name == "visit":
        assert_allclose(model.marginal_effects(name)["estimate"], means[1:] - means[0])


@each(ESTIMATORS)
def test_every_estimator_has_no_effect_at_a_shared_baseline(estimator):
    table = fit("visit + post:drug", estimator=estimator).contrasts("drug", by="visit")["estimate"]
    assert_allclose(table.xs("v0", level="visit"), 0, atol=1e-12)
    assert_allclose(table.xs("v1", level="visit"), table.xs("v2", level="visit"))
    assert table.xs("v1", level="visit").all()


def test_values_that_no_row_has():
    model = fit("week + post:drug")
    with pytest.warns(DataWarning, match="week fixes post, but no row has week = 5"):
        model.contrasts("drug", at={"week": 5})
    assert_allclose(model.contrasts("drug", at={"week": 5, "post": 1})["estimate"], model.coef_[1])
    step = fit("week + post")
    assert_allclose(step.contrasts("post", at={"week": 2})["estimate"], step.coef_[1])
    with pytest.warns(InferenceWarning, match="not estimable"):
        table = fit("visit + post:drug").marginal_means("drug", at={"visit": "v0", "post": 1})
    assert table["estimate"].isna().all()


def test_a_number_that_only_tells_subjects_apart_fixes_nothing():
    table = DATA.assign(age=20 + DATA["id"] / 4)
    model = fit("age + drug", table)
    assert_allclose(model.contrasts("drug", at={"age": 30})["estimate"], model.coef_[1])


def test_a_slope_says_when_it_leaves_out_a_step():
    with pytest.warns(DataWarning, match="a slope leaves that step out"):
        fit("x + I(x > 0)").marginal_effects("x")
    bent = fit("x + I((x > 0.005) * (x - 0.005))")
    slope = bent.coef_ @ [1, np.mean(DATA["x"] > 0.005)]
    assert_allclose(bent.marginal_effects("x")["estimate"], slope)


def test_type_3_finds_a_single_value():
    model = fit("I(week == 2) + x")
    assert_allclose(model.anova(type=3)["statistic"], model.coef_table()["statistic"][1:] ** 2)


@pytest.mark.parametrize("formula", ["arm + sex", "arm * sex", "sex + arm:sex + x"])
@pytest.mark.parametrize("test", ["wald", "score"])
def test_type_3_gives_a_factor_of_one_level_no_degrees_of_freedom(formula, test):
    table = fit(formula, DATA.assign(sex="f")).anova(type=3, test=test)
    expected = fit("arm + x" if "x" in formula.split() else "arm").anova(type=3, test=test)
    assert table.loc["sex", "df"] == 0
    assert_allclose(table[table["df"] > 0].sort_values("df"), expected.sort_values("df"), 1e-5)


@each(ESTIMATORS)
def test_a_prediction_in_an_empty_cell_warns(estimator):
    empty = (DATA["arm"] == "b") & (DATA["visit"] == "v2")
    whole = fit("arm * visit", DATA[~empty], estimator)
    for model in (whole, whole.without_data()):
        for name in ("predict", "predict_interval", "predict_proba", "decision_function"):
            if hasattr(model, name):
                getattr(model, name)(DATA[~empty])
                words = rf"for {empty.sum()} of 450 rows .*arm\[b\]:visit\[v2\]"
                with pytest.warns(DataWarning, match=words):
                    getattr(model, name)(DATA)
