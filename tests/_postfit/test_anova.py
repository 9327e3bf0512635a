"""Tests of Type III against emmeans, and score tests against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    ESTIMATORS,
    MLE,
    ROBUST,
    each,
    quietly,
    read_inference,
    response_for,
    sample,
    stored,
    trial,
)
from numpy.testing import assert_allclose

from skrobustgee import GEERegressor, GMWMMultinomialClassifier, IRLTSGEERegressor
from skrobustgee.exceptions import DataWarning

R, TRIAL = stored("emmeans"), trial()
TRIAL["week"] = TRIAL["visit"].astype("category")
# emmeans names a term by its variables.
NAMES = {"log(age)": "age", "site:log(age)": "site:age"}


def fit(formula, estimator=GEERegressor, table=TRIAL, **options):
    model = estimator(formula=formula, random_state=0, **options)
    return model.fit(table, response_for(estimator, table), table["id"])


def assert_agrees(table, expected):
    expected = pd.DataFrame(expected).set_index("term").drop("(confounded)", errors="ignore")
    assert_allclose(table.rename(NAMES).loc[expected.index, expected.columns], expected, rtol=1e-6)


@pytest.mark.parametrize("case", R["cases"], ids=lambda case: " ".join(case["model"]))
def test_type_3_against_emmeans(case):
    response, formula, family, link = case["model"]
    model = GEERegressor(
        family.lower(),
        link,
        formula=formula,
        tol=1e-12,
        correlation="exchangeable",
        cov_type="robust",
    )
    model.fit(TRIAL, TRIAL[response], TRIAL["id"])
    assert_agrees(model.anova(type=3), case["joint"])
    assert_agrees(model.without_data().anova(type=3), case["joint"])


def test_type_3_with_an_empty_cell_against_emmeans():
    table = TRIAL.query("arm != 'c' or visit != 4")
    with pytest.warns(DataWarning, match="aliased"):
        model = read_inference(fit("arm * week + age", table=table, cov_type="robust"))
    assert_agrees(model.anova(type=3), R["empty"]["joint"])


@pytest.mark.parametrize("curve", ["poly(age, 2)", "age + I(age ** 2)", "bs(age, 2, degree=2)"])
def test_a_curve_is_also_tested_as_a_whole(curve):
    table = fit(f"arm + {curve}").anova(type=3)
    assert table["df"].to_dict() == {"arm": 2, "age": 1, curve: 2}
    centred = fit("arm + center(age) + I(center(age) ** 2)")
    slopes = ["center(age)", "I(center(age) ** 2)"]
    expected = [centred.wald_test(names).statistic for names in (slopes[:1], slopes)]
    assert_allclose(table["statistic"].iloc[1:], expected, rtol=1e-6)


@pytest.mark.parametrize("test", ["wald", "score"])
def test_type_3_ignores_coding_and_units(test):
    first = fit("arm * site * dose").anova(type=3, test=test)
    for unit in (1e-9, 1e12):
        table = TRIAL.assign(dose=(TRIAL["dose"] + 100) * unit)
        second = fit("C(arm, ref='c') * site * dose - 1", table=table).anova(type=3, test=test)
        assert_allclose(second, first, rtol=1e-5)


def test_a_term_answers_for_margins_that_the_formula_lacks():
    model = fit("arm / site + log(dose / 100)")
    for name, row in model.anova(type=3).iloc[1:].iterrows():
        assert row["statistic"] == pytest.approx(model.wald_test(name).statistic)


def test_type_3_near_the_edge_of_a_logarithm():
    model = fit("arm + log(dose)", table=TRIAL.assign(dose=TRIAL["dose"] / 1000))
    assert model.anova(type=3)["statistic"].iloc[1] == pytest.approx(
        model.wald_test("log(dose)").statistic
    )


@pytest.mark.parametrize(
    ("family", "response"), [("gaussian", "amount"), ("poisson", "count"), ("binomial", "event")]
)
@pytest.mark.parametrize("correlation", ["independence", "exchangeable"])
def test_score_tests_against_statsmodels(family, response, correlation):
    def ours(formula):
        model = GEERegressor(
            family, None, correlation, formula=formula, tol=1e-12, cov_type="robust"
        )
        return model.fit(TRIAL, TRIAL[response], TRIAL["id"])

    class Held(sm.cov_struct.Exchangeable):
        def update(self, params):  # Its own estimate has another denominator.
            self.dep_params = alpha

    def peer(formula):
        kind = getattr(sm.families, family.title())()
        return sm.GEE.from_formula(
            f"{response} ~ {formula}", "id", TRIAL, family=kind, cov_struct=Held()
        )

    model = ours("dose + arm + age")
    for kind, small, large in ((1, "dose", "dose + arm"), (3, "dose + age", "dose + arm + age")):
        alpha = ours(small).correlation_
        expected = peer(large).compare_score_test(peer(small).fit(ctol=1e-9))
        found = model.anova(type=kind, test="score").loc["arm"]
        assert_allclose(found, [expected[key] for key in ("df", "statistic", "p-value")], 1e-6)


def test_score_tests_of_robust_fits_that_resist_nothing_are_the_classical_ones():
    options = {"formula": "arm * site + dose"}
    classical = GEERegressor("binomial", None, "independence", **options)
    others = (
        IRLTSGEERegressor("binomial", None, "independence", h=1.0, **options),
        GMWMMultinomialClassifier(**MLE, **options),
    )
    tables = [
        model.fit(TRIAL, TRIAL["event"], TRIAL["id"]).anova(type=3, test="score")
        for model in (classical, *others)
    ]
    assert_allclose(tables[1:], [tables[0]] * 2, rtol=1e-5)


@each(ESTIMATORS)
@pytest.mark.parametrize("cov_type", ["robust", "naive", "kauermann-carroll"])
@pytest.mark.crossed
def test_score_and_wald_tests_meet_in_large_samples(estimator, cov_type):
    data = sample(estimator, subjects=1500, contamination=0.05 * (estimator in ROBUST))
    X = np.c_[data.X, np.random.default_rng(0).normal(size=(len(data.y), 2))]
    model = estimator(cov_type=cov_type, random_state=0).fit(X, data.y, data.groups)
    wald, score = (model.anova(type=3, test=test) for test in ("wald", "score"))
    assert_allclose(score["statistic"][2:], wald["statistic"][2:], rtol=0.03, atol=0.01)
    assert (score["p_value"][:2] < 1e-10).all()


@each(ESTIMATORS[:-1])
def test_the_only_term_of_a_model_without_an_intercept(estimator):
    with quietly():
        table = fit("dose - 1", estimator).anova(test="score")
    assert table["df"].item() == (2 if estimator is GMWMMultinomialClassifier else 1)
    assert 0 < table["statistic"].item() <= TRIAL["id"].nunique()


def test_bad_arguments():
    for arguments in ({"type": 2}, {"type": "III"}, {"test": "lr"}):
        with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be"):
            fit("arm").anova(**arguments)


@each(ROBUST)
def test_the_score_test_sees_the_term_of_an_exact_fit(estimator):
    model = estimator(formula="dose + arm").fit(TRIAL, 2 * TRIAL["dose"].to_numpy(), TRIAL["id"])
    assert model.anova(type=3, test="score")["p_value"].round(6).tolist() == [0, 1]
