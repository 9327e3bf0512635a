"""Formulas: R's designs, the life of a parameter, and what they refuse."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from helpers import (
    ESTIMATORS,
    assert_same_fit,
    each,
    quietly,
    read_inference,
    response_for,
    stored,
    trial,
)
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skrobustgee
from skrobustgee import (
    GEERegressor,
    GMWMMultinomialClassifier,
    IRLTSGEERegressor,
    OrdinalGEEClassifier,
    ResistantGEERegressor,
    plotting,
)

R, TRIAL = stored("designs"), trial()
# R gives these a redundant column, or puts the same columns in another order.
OTHER_COLUMNS = ("arm:site", "arm * site - site", "factor(visit) + arm:visit")


def fit(formula, table=TRIAL, estimator=GEERegressor, **options):
    model = estimator(formula=formula, random_state=0, **options)
    return model.fit(table, response_for(estimator, TRIAL), TRIAL["id"])


def numbers(model, table):
    return model.predict_proba(table) if hasattr(model, "classes_") else model.predict(table)


@pytest.mark.parametrize("formula", R["fits"])
def test_designs_are_those_of_r(formula):
    expected = R["fits"][formula]
    with quietly():  # Some of these have many columns for so few clusters.
        model = read_inference(fit(formula, correlation="independence"))
    assert_allclose(model.predict(pd.DataFrame(R["new"])), expected["new"], rtol=1e-8)
    estimates = model.coef_table()["estimate"]
    assert [model.coef_table()["std_error"].count()] == expected["rank"]
    if formula not in OTHER_COLUMNS:
        assert_allclose(estimates, expected["coefficients"], rtol=1e-7)


def test_names():
    table = TRIAL.rename(columns={"age": "age (years)", "dose": "dose.mg"})
    model = fit("C(site, ref='south') * C(visit) + poly(`age (years)`, 2) + log(dose.mg)", table)
    assert model.coef_names_.tolist() == [
        "site[north]",
        "visit[2]",
        "visit[4]",
        "poly(age (years), 2)[1]",
        "poly(age (years), 2)[2]",
        "log(dose.mg)",
        "site[north]:visit[2]",
        "site[north]:visit[4]",
    ]
    tests = model.anova()
    assert tests["df"].to_dict() == {
        "site": 1,
        "visit": 2,
        "poly(age (years), 2)": 2,
        "log(dose.mg)": 1,
        "site:visit": 2,
    }
    for name in ("site:visit", "C(visit) : site", "as.factor(visit):relevel(factor(site), 2)"):
        assert model.wald_test(name).statistic == tests["statistic"].iloc[-1]
    assert model.summary().facts["Formula"] == model.formula


@pytest.mark.parametrize(
    "formula",
    [
        "C(arm, 'b') * dose",
        "C(arm, Treatment('b')) * dose",
        "C(arm, Treatment(reference='b')) * dose",
        "C(arm, contr.treatment(base='b')) * dose",
        "relevel(arm, ref='b') * dose",
        "C(arm, levels=['b', 'a', 'c']) * Q('dose')",
        "amount ~ C(arm, ref='b') + dose + arm:dose",
    ],
)
def test_spellings_of_a_reference(formula):
    table = TRIAL.astype({"arm": pd.CategoricalDtype(["b", "a", "c"])})
    assert_same_fit(fit(formula), fit("arm * dose", table))


@each(ESTIMATORS)
def test_a_sum_of_columns_is_the_fit_without_a_formula(estimator):
    plain = fit(None, TRIAL[["dose", "arm", "age"]], estimator)
    model = fit("dose + arm + age", estimator=estimator)
    assert_same_fit(model, plain, rtol=1e-9)
    pd.testing.assert_frame_equal(model.anova(), plain.anova())
    importances = pd.Series(model.feature_importances_, TRIAL.columns)
    assert_allclose(importances[["dose", "arm", "age"]], plain.feature_importances_)
    assert not importances.drop(["dose", "arm", "age"]).any()


@each(ESTIMATORS)
@pytest.mark.parametrize("formula", ["1", "ns(age, 2) + center(dose) * site - 1"])
@pytest.mark.crossed
def test_it_is_a_parameter_like_any_other(estimator, formula):
    if estimator is OrdinalGEEClassifier:  # Its thresholds cannot be removed.
        formula = formula.removesuffix(" - 1")
    model = fit(formula, estimator=estimator, cov_type="bootstrap", n_bootstrap=8)
    assert clone(model).formula == formula
    expected = numbers(model, TRIAL)
    for copy in (pickle.loads(pickle.dumps(model)), model.without_data()):
        copy.set_params(formula="arm")
        assert_allclose(numbers(copy, TRIAL.iloc[5:7]), expected[5:7])
        assert formula in str(copy.summary())
    assert len(model.anova()) == (0 if formula == "1" else 4)
    assert len(model.outlier_report(3)) == 3


def test_a_search_finds_the_curve():
    y = TRIAL["amount"] + (TRIAL["age"] - 45) ** 2 / 50
    grid = {"formula": ["arm", "arm + age", "arm + poly(age, 2)"]}
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(IRLTSGEERegressor(random_state=0), grid, cv=GroupKFold(3))
        with quietly():
            search.fit(TRIAL, y, groups=TRIAL["id"])
    assert search.best_params_ == {"formula": "arm + poly(age, 2)"}


def test_other_columns_are_ignored_and_the_table_is_untouched():
    table = TRIAL.assign(note=None, day=pd.Timestamp(0), name=TRIAL.index.astype(str))
    before, formula = table.copy(), "C(visit) * arm + scale(age)"
    model = fit(formula, table)
    pd.testing.assert_frame_equal(table, before)
    assert_allclose(model.predict(TRIAL[["age", "arm", "visit"]]), model.predict(table))
    assert_same_fit(fit(formula, pl.DataFrame(R["data"])), model)
    with pytest.raises(ValueError, match="formula names 'age', which is not a column"):
        model.predict(TRIAL[["arm", "visit"]])
    with pytest.raises(ValueError, match="level 3, which was not seen"):
        model.predict(TRIAL.assign(visit=3))


def test_arrays_and_pipelines():
    X, named = TRIAL[["age", "id", "dose"]], fit("age * dose")
    model = fit("x0 * x2", X.to_numpy())
    assert_same_fit(model, named)
    with pytest.raises(ValueError, match="3 features"):
        model.predict(X.to_numpy()[:, :2])
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), clone(named))
    pipeline.fit(X, TRIAL["amount"], geeregressor__groups=TRIAL["id"])
    assert_allclose(pipeline.predict(X), named.predict(X))
    assert "age:dose" in str(skrobustgee.summary(pipeline))


@each([ResistantGEERegressor, GMWMMultinomialClassifier])
def test_leverage_is_judged_on_the_variables(estimator):
    table = TRIAL.copy()
    table.loc[:2, "age"] = 999
    with quietly():
        fits = [fit(f, table, estimator) for f in ("age + dose", "center(age):dose + ns(dose, 2)")]
    plain, curved = (m.weights_ if hasattr(m, "weights_") else m.leverage_weights_ for m in fits)
    assert not curved[:3].any()
    assert ((plain == 0) == (curved == 0)).all()


def test_displays_draw_a_formula():
    model = fit("poly(dose, 2) + arm", estimator=GMWMMultinomialClassifier)
    odds = plotting.OddsDisplay.from_estimator(model, "dose").robust
    chances = pd.DataFrame(
        model.predict_proba(odds.reset_index().assign(arm="a")), None, model.classes_
    )
    assert_allclose(odds["low"], chances["low"] / chances["high"])
    assert len(plotting.OutlierMapDisplay.from_estimator(fit("arm * dose")).leverage) == len(TRIAL)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("arm + weight", "names 'weight', which is not a column of X. The columns are ['id', "),
        ("arm * site - arm:sight", "names 'sight'"),
        ("sin(age)", "sin is not one of the functions C, poly, bs, ns, I, center, scale, abs"),
        ("age ** 2", "Write I(age ** 2)"),
        ("arm + log(age)^2", "Write I(log(age) ** 2)"),
        ("arm + (1 | id)", "Pass groups"),
        ("offset(age) + arm", "offset="),
        ("amount ~ .", "cannot use '.'"),
        ("count ~ arm", "left side of formula is 'count', but y is named 'amount'"),
        ("log(amount) ~ arm", "must be y's name"),
        ("amount ~ amount", "on both sides"),
        ("arm +", "cannot be read"),
        ("log(age", "cannot be read"),
        ("2:age", "the number 2"),
        ("I(2)", "names no column"),
        ("age:1", "a term on each side of :"),
        ("arm * age + -age", "in R removes no term"),
        ("(age + dose) ^ 1.5", "a power must be a whole number"),
        ("age %o% dose", "%o% has no meaning there"),
        ("I(age %% 2)", "cannot use I(age %% 2)"),
        ("I(2 * visit %in% c(2, 4))", "cannot use I(2 * visit %in% c(2, 4))"),
        ("I(1 < visit < 4)", "cannot use I(1 < visit < 4)"),
        ("arm + (visit > 1)", "a comparison belongs in I()"),
        ("I(arm == 'A')", "'A' is not one of ['a', 'b', 'c']"),
        ("I(arm > 'a')", "'arm' is a factor"),
        ("I(visit == '1')", "can only be set against a factor"),
        ("I(log(age - 50) > 0)", "is not defined"),
        ("C(visit, contr.treatment(4))", "is for that many levels, and 'visit' has 3"),
        ("relevel(factor(visit), 4)", "4 is a position among the levels"),
        ("C(arm, contr.sum)", "contr.sum is not a number"),
        ("(" * 500 + "age" + ")" * 500, "brackets go too deep"),
        ("0", "nothing can be fitted"),
        ("", "formula must be None or a text"),
        (["arm"], "formula must be None or a text"),
        ("log(arm)", "'arm' is a factor"),
        ("log(male)", "The term log(male) of formula is not defined, or too large, in 1"),
        ("poly(log(male), 2)", "not defined in 1"),
        ("log(poly(age, 2))", "cannot stand inside"),
        ("C(arm, ref='z')", "'z' is not one of ['a', 'b', 'c']"),
        ("C(arm, 'a') + C(arm, 'b'):age", "in two ways"),
        ("C(arm, levels=['a', 'b'])", "leave out ['c']"),
        ("C(arm, Sum)", "Sum is not a number"),
        ("C(dose)", "looks like an id"),
        ("poly(visit, 3)", "more than the 3 distinct values"),
        ("poly(age, 2.5)", "degree must be an integer"),
        ("poly(age, dose)", "dose is not a number"),
        ("bs(age, df=2)", "at least the degree"),
        ("bs(age, knots=[99])", "must differ, and lie between"),
        ("ns(age, degree=2)", "the options of ns are df, knots"),
    ],
)
def test_errors_name_the_cause(formula, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        fit(formula)


def test_no_row_is_dropped():
    with pytest.raises(ValueError, match="Column 'age' of X is missing"):
        fit("log(age)", TRIAL.assign(age=TRIAL["age"].where(TRIAL.index != 3)))
    with pytest.raises(ValueError, match="sqrt.age. of formula is not defined"):
        fit("sqrt(age)").predict(pd.DataFrame({"age": [4, -1]}))


@pytest.mark.parametrize(
    "template",
    [
        "{}",
        "I(age + {})",
        "{{{}}}",
        "poly(age, {})",
        "C(arm, ref={})",
        "{} ~ age",
        "(age + dose) ** {}",
    ],
)
def test_no_code_is_run(template, tmp_path):
    path = tmp_path / "written"
    with pytest.raises(ValueError, match="formula"):
        fit(template.format(f"open({str(path)!r}, 'w')"))
    assert not path.exists()


def test_slopes_of_the_columns_are_their_derivatives():
    formula = (
        "bs(log(dose), 4):arm + ns(dose, 2):poly(dose, 2) + I(dose ** (age / 40) / (1 + dose)) "
        "+ I(-sqrt(dose) * exp(dose / 9) + log2(dose) - log1p(dose) * log10(abs(dose))) + age"
    )
    with quietly():
        schema = fit(formula).fitted_model_.schema
    dose = np.linspace(0.5, 20, 9)
    values = {"dose": dose, "age": 30 + dose, "arm": np.arange(9) % 3}
    for effect, _ in schema.effects():
        high, low = (effect.columns(values | {"dose": dose + step}) for step in (1e-6, -1e-6))
        assert_allclose(effect.slopes(values, "dose"), (high - low) / 2e-6, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["1", "0", "in", "µg", "it's", "a~b", "x^2", "a b", "2.m", "a.b"])
def test_any_name_works_in_backticks(name):
    table, expected = TRIAL.rename(columns={"dose": name}), fit("dose + log(dose)")
    for spelt in [f"`{name}`"] + [name] * (name in ("µg", "a.b")):
        model = fit(f"{spelt} + log({spelt})", table)
        assert model.coef_names_.tolist() == [name, f"log({name})"]
        assert_same_fit(model, expected)
