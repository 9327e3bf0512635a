"""CR2's degrees of freedom and the HTZ test."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, each, quietly, read_inference, response_for, stored, trial
from numpy.testing import assert_allclose
from scipy import stats

from skrobustgee import GEERegressor, pool
from skrobustgee._inference import cr2
from skrobustgee.exceptions import InferenceWarning

R, TRIAL = stored("cr2"), trial()
FEW = TRIAL[TRIAL["id"] % 5 == 0]


def fit(table=FEW, estimator=GEERegressor, formula="dose + male + arm", **options):
    model = estimator(formula=formula, random_state=0, **{"cov_type": "cr2"} | options)
    return model.fit(table, response_for(estimator, table), table["id"])


@pytest.mark.parametrize("cells", [2_000_000, 30])
def test_against_clubsandwich(cells, monkeypatch):
    monkeypatch.setattr(cr2, "_CELLS", cells)
    whole = fit(correlation="independence")
    for model in (whole, pickle.loads(pickle.dumps(whole.without_data()))):
        assert_allclose(model.coef_table()[["std_error", "df", "p_value"]], R["coefficients"], 1e-8)
        for name, terms in {"arm": "arm", "slopes": ["dose", "male", "arm"]}.items():
            test = model.wald_test(terms)
            assert_allclose([test.statistic, test.df_denominator, test.p_value], R[name], 1e-8)
        row = model.anova(type=3).loc["arm", ["statistic", "df_denominator", "p_value"]]
        assert_allclose(row, R["arm"], 1e-8)


def test_two_arms_of_equal_clusters_have_welchs_degrees_of_freedom():
    rng, groups = np.random.default_rng(0), np.arange(60) // 4
    model = GEERegressor(cov_type="cr2").fit((groups < 4)[:, None], rng.normal(size=60), groups)
    expected = (1 / 4 + 1 / 11) ** 2 / (1 / (16 * 3) + 1 / (121 * 10))
    assert model.coef_table()["df"].iloc[1] == pytest.approx(expected)


@each(ESTIMATORS)
def test_every_table_takes_its_own_degrees_of_freedom(estimator):
    model, corrected = (fit(TRIAL, estimator, cov_type=it) for it in ("cr2", "kauermann-carroll"))
    assert_allclose(model.covariance_, corrected.covariance_)
    table, contrasts = model.coef_table(), model.contrasts("male")
    assert_allclose(contrasts, table.filter(like="male", axis=0))
    assert table["df"].between(5, 90).all() and np.ptp(table["df"]) > 1
    for each_table in (
        table,
        model.marginal_means("arm", scale="link"),
        model.marginal_effects("dose"),
    ):
        reach = stats.t.ppf(0.975, each_table["df"]) * each_table["std_error"]
        assert_allclose(each_table["ci_upper"], each_table["estimate"] + reach)
    if len(contrasts) == 1:
        test = model.wald_test("male")
        assert_allclose([test.df_denominator, test.p_value], contrasts[["df", "p_value"]].iloc[0])
    shared = model.without_data()
    assert_allclose(shared.predict_interval(FEW), model.predict_interval(FEW))
    assert_allclose(shared.anova(type=3), model.anova(type=3))
    assert model.anova(test="score")["df_denominator"].between(5, 90).all()
    assert "Bell and McCaffrey" in model.summary().facts["Covariance"]
    with quietly():
        assert_allclose(pool([model] * 3)["df"], table["df"], rtol=0.15)


def test_a_joint_test_without_degrees_of_freedom_says_so():
    groups = np.repeat(np.arange(12), [40, 2] * 6)
    rng = np.random.default_rng(0)
    with quietly():
        model = GEERegressor(correlation="independence", formula="C(x0)", cov_type="cr2")
        model.fit(groups[:, None] // 2, rng.normal(size=len(groups)), groups)
        read_inference(model)
    with pytest.warns(InferenceWarning, match="left without degrees of freedom"):
        assert np.isnan(model.wald_test("x0").p_value)


def test_with_a_dummy_for_each_cluster_only_those_errors_are_called_invalid():
    rng, (ids, years) = np.random.default_rng(0), np.divmod(np.arange(112), 8)
    table = pd.DataFrame({"id": ids, "on": 1.0 * ((ids < 8) & (years >= 2 + ids // 2))})
    y = rng.normal(size=112) + ids
    model = GEERegressor(correlation="independence", formula="on + C(id)", cov_type="cr2")
    with pytest.warns(InferenceWarning, match=r"determine 14 of those.*valid: intercept, id\[1\]"):
        read_inference(model.fit(table, y, ids))
    # Pustejovsky and Tipton (2018): absorbing the dummies changes nothing.
    within = table.assign(y=y).groupby(ids).transform(lambda it: it - it.mean())
    absorbed = GEERegressor(correlation="independence", cov_type="cr2")
    absorbed.fit(within[["on"]], within["y"], ids)
    assert_allclose(model.coef_table().loc["on"], absorbed.coef_table().loc["on"], rtol=1e-6)


def fit_wide(cov_type):
    """Fit 60 sites, each of 3 to 5 subjects with 4 rows."""
    rng, groups = np.random.default_rng(0), np.arange(960) // 4
    sites = np.repeat(np.arange(60), [3, 4, 5] * 20)[groups]
    table = pd.DataFrame({"x": rng.normal(size=960), "site": pd.Categorical(sites)})
    return GEERegressor(cov_type=cov_type).fit(table, rng.normal(size=960), groups), table


def test_a_wide_model_without_its_rows_is_small_and_conservative():
    (model, table), (exact, _) = fit_wide("auto"), fit_wide("cr2")
    stored = pickle.dumps(model.without_data())
    assert len(stored) < 400_000
    served = pickle.loads(stored)
    assert_allclose(served.coef_table(), exact.coef_table())
    assert_allclose(model.predict_interval(table), exact.predict_interval(table))
    widths = [each.predict_interval(table).eval("ci_upper - ci_lower") for each in (served, exact)]
    ratios = widths[0] / widths[1]
    assert ratios.min() > 0.999 and ratios.median() < 1.05
    names = ["x", "site[1]", "site[2]"]
    assert served.wald_test(names).p_value >= exact.wald_test(names).p_value


def test_a_large_joint_test_is_close_to_the_exact_one(monkeypatch):
    model = fit_wide("cr2")[0]
    names = list(model.coef_names_[1:41])
    actual = model.wald_test(names).df_denominator
    monkeypatch.setattr(cr2, "_MAX_EXACT_JOINT_SIZE", np.inf)
    assert actual == pytest.approx(model.wald_test(names).df_denominator, rel=0.03)
