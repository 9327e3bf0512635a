"""What a trial's protocol asks for, against R's mmrm, emmeans and nlme."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import CLASSIFIERS, ESTIMATORS, each, quietly, sample, stored
from numpy.testing import assert_allclose
from scipy import stats

from skrobustgee import GEERegressor, MMRMRegressor, plotting, pool

R, DATA = stored("protocol"), pd.DataFrame(stored("mmrm")["data"])
DATA = DATA.assign(
    site=np.array([*"ppqpr"])[DATA["id"] % 5], male=1.0 * (DATA["id"] % 4 == 0), half=DATA["id"] % 2
)
RAGGED = DATA[DATA["seen"]]
COLUMNS = ["estimate", "std_error", "ci_lower", "ci_upper", "statistic", "p_value"]
STRUCTURES = {"us": "unstructured", "ar1": "ar1", "cs": "exchangeable", "sp_exp": "exponential"}


def fit(table=RAGGED, time="week", y=None, **options):
    model = MMRMRegressor(**{"formula": "x + arm * C(week)", "random_state": 0} | options)
    return model.fit(table, table["y"] if y is None else y, table["id"], time=table[time])


@pytest.mark.parametrize("name", R["fits"])
def test_covariances_by_a_level_and_by_the_gap_against_mmrm(name):
    options = {
        "covariance": STRUCTURES[name.split("(")[0]],
        "time": "day" if "day" in name else "week",
    }
    options |= {"covariance_by": "half"} if "half" in name else {}
    for cov_type, key in (("auto", "table"), ("kenward-roger", "kr")):
        model = fit(cov_type=cov_type, **options)
        table = model.coef_table()[["estimate", "std_error", "df"]]
        assert_allclose(table, R["fits"][name][key], rtol=2e-4, atol=2e-5)
    assert_allclose(model.criteria(), R["fits"][name]["criteria"], 1e-6)
    for level, matrix in R["matrices"].items() if name.startswith("us") else ():
        assert_allclose(model.visit_covariance_.loc[int(level)], matrix, 1e-3)


def test_a_covariance_for_each_arm_gives_welchs_test():
    rng, arm = np.random.default_rng(0), np.repeat([0, 1], [60, 15])
    wide = (rng.normal(size=(75, 3)) + rng.normal(size=(75, 1))) * (1 + 2 * arm[:, None])
    table = pd.DataFrame(
        {"id": np.arange(225) // 3, "week": np.arange(225) % 3, "arm": arm.repeat(3)}
    )
    model = fit(table.assign(y=wide.ravel()), formula="C(arm) * C(week)", covariance_by="arm")
    found, welch = (
        model.contrasts("arm", by="week"),
        stats.ttest_ind(wide[60:], wide[:60], equal_var=False),
    )
    assert_allclose(
        found[["statistic", "df", "p_value"]].T, [welch.statistic, welch.df, welch.pvalue], 1e-5
    )


@pytest.mark.parametrize("covariance", ["unstructured", "exchangeable", "exponential", "growth"])
def test_with_a_mean_for_each_level_too_it_is_the_fit_to_each(covariance):
    """So are its forecasts, effects and residuals, also after it was stored."""
    old, new = DATA[DATA["week"] < 8], DATA[DATA["week"] == 8]
    whole = fit(old, formula="C(half) * (x + week)", covariance=covariance, covariance_by="half")
    whole = pickle.loads(pickle.dumps(whole))
    served = whole.without_data().with_history(old, old["y"], groups=old["id"], time=old["week"])
    for half, own in old.groupby("half"):
        part, rows = fit(own, formula="x + week", covariance=covariance), new[new["half"] == half]
        where = {"groups": rows["id"], "time": rows["week"]}
        for model in (whole, served):
            assert_allclose(model.predict(rows, **where), part.predict(rows, **where), 1e-3)
        effects = part.subject_effects()
        assert_allclose(whole.subject_effects().loc[effects.index], effects, 1e-2, 1e-2)
        normalized = part.residuals("normalized")
        assert_allclose(whole.residuals("normalized")[own.index], normalized, atol=1e-3)
        assert_allclose(whole.correlation_table().loc[half], part.correlation_table(), 1e-2, 1e-3)
    assert "for each half" in str(whole.summary())


@pytest.mark.parametrize(
    "options",
    [
        {"resistant": True},
        {"tail_df": 1e7},
        {"dispersion": "C(half) + C(week)"},
        {"cov_type": "cr2"},
        {"cov_type": "bootstrap", "n_bootstrap": 12},
        {"missing": "drop"},
    ],
    ids=str,
)
def test_a_covariance_by_level_combines_with_the_rest(options):
    wrong = DATA["y"].mask(DATA.index == 5, 500 if "resistant" in options else np.nan)
    with quietly():
        model = fit(DATA, y=wrong, covariance_by="half", **options)
        assert_allclose(model.coef_, fit(DATA.drop(5), covariance_by="half").coef_, atol=2e-2)
        assert model.anova()["p_value"].notna().any() and model.cooks_distance().notna().all()
    assert len(plotting.CorrelationDisplay.from_estimator(model).table) == 6


def test_one_level_is_one_covariance():
    assert_allclose(
        fit(RAGGED.assign(half=1), covariance_by="half").coef_table(), fit().coef_table()
    )


def test_a_column_that_changes_within_subjects_is_refused():
    for column, cause in (("week", "constant within each subject"), ("nothing", "not a column")):
        with pytest.raises(ValueError, match=f"covariance_by.*{cause}"):
            fit(covariance_by=column)


def assert_as_emmeans(table, name, atol=1e-5):
    assert_allclose(table[COLUMNS], np.array(R["tables"][name], dtype=float), 1e-4, atol)


def test_tests_and_means_against_emmeans():
    model, by = fit(formula="x + site * male + arm * C(week) + arm:male"), {"by": "week"}
    # emmeans integrates at random, and rounds the degrees of freedom.
    assert_as_emmeans(model.contrasts("arm", adjust="dunnett", **by), "dunnett", 1e-2)
    one_sided = model.contrasts("arm", adjust="dunnett", alternative="greater", **by)
    assert_as_emmeans(one_sided, "dunnett_greater", 1e-2)
    assert_as_emmeans(model.contrasts("arm", alternative="greater", value=-0.8, **by), "margin")
    less = model.contrasts("arm", adjust="holm", alternative="less", value=2, **by)
    assert_as_emmeans(less, "holm_less")
    assert_as_emmeans(model.marginal_means("arm", weights="proportional", **by), "proportional")
    some = model.marginal_means("arm", weights="proportional", at={"site": ["p", "r"]})
    assert_as_emmeans(some, "proportional_at")
    logs = fit(y=np.log(RAGGED["y"]))
    assert_as_emmeans(logs.marginal_means("arm", scale="exp", **by), "geometric")
    ratios = logs.contrasts("arm", scale="exp", alternative="greater", value=0.9, **by)
    assert_as_emmeans(ratios, "ratios")
    assert ratios.index[0][1] == "b / a"


def test_dunnetts_critical_values_are_those_of_his_tables():
    """Dunnett (1955, 1964), for 3 treatments and 20 degrees of freedom: 2.19 and 2.54."""
    table = pd.DataFrame({"id": range(24), "arm": [*"abcd"] * 6, "week": 0, "y": np.cos(range(24))})
    with quietly():
        model = fit(table, formula="arm")
    for alternative, critical in (("greater", 2.19), ("two-sided", 2.54)):
        found = model.contrasts("arm", adjust="dunnett", alternative=alternative)
        assert_allclose(
            (found["estimate"] - found["ci_lower"]) / found["std_error"], critical, atol=0.005
        )


@each(ESTIMATORS)
def test_every_estimator_has_them(estimator):
    data = sample(estimator, subjects=120)
    X = pd.DataFrame(
        {"arm": np.array([*"abc"])[data.groups % 3], "old": 1.0 * (data.groups % 5 == 0)}
    )
    model = estimator(random_state=0).fit(X.assign(x=data.X[:, 1]), data.y, data.groups)
    plain, dunnett, bonferroni = (
        model.contrasts("arm", adjust=it)["p_value"] for it in (None, "dunnett", "bonferroni")
    )
    assert (plain <= dunnett).all() and (dunnett < bonferroni).all()
    greater, less = (
        model.contrasts("arm", alternative=it)["p_value"] for it in ("greater", "less")
    )
    assert_allclose([greater + less, 2 * np.minimum(greater, less)], [0 * plain + 1, plain])
    young, old = (model.marginal_means("arm", at={"old": it}, scale="link") for it in (0, 1))
    found = model.marginal_means("arm", weights="proportional", scale="link")
    slack = 0.01 * (estimator in CLASSIFIERS)  # For rows that are left out for their covariates.
    assert_allclose(found["estimate"], (0.8 * young + 0.2 * old)["estimate"], 1e-3, slack)


def test_one_sided_tests_are_pooled():
    fits = [fit(y=RAGGED["y"] + np.cos(at * RAGGED.index)) for at in (1, 2, 3)]
    both, one = (
        pool(fits, lambda m, it=it: m.contrasts("arm", alternative=it))
        for it in ("two-sided", "less")
    )
    assert_allclose(one["p_value"], stats.t.cdf(both["statistic"], both["df"]))


def test_settings_that_have_no_meaning_are_refused():
    model = fit()
    for options, cause in (
        ({"adjust": "dunnett", "method": "pairwise"}, "is for method='reference'"),
        ({"adjust": "tukey", "method": "pairwise", "alternative": "less"}, "two-sided"),
        ({"scale": "exp", "value": 0}, "value must be a number greater than 0"),
        ({"alternative": ">"}, "alternative must be"),
    ):
        with pytest.raises(ValueError, match=cause):
            model.contrasts("arm", **options)
    with pytest.raises(ValueError, match="Only MMRMRegressor"):
        GEERegressor().fit(DATA[["x"]], DATA["y"], DATA["id"]).residuals("normalized")


def test_normalized_residuals_against_nlme():
    assert_allclose(fit().residuals("normalized"), R["normalized"], atol=1e-3)
    missed = fit(DATA.assign(y=DATA["y"].where(DATA["seen"])).sample(frac=1, random_state=0))
    assert_allclose(
        missed.residuals("normalized").dropna().sort_index(), R["normalized"], atol=1e-3
    )


def test_a_flagged_row_spoils_no_later_normalized_residual():
    found = fit(DATA, y=DATA["y"].mask(DATA.index == 5, 500), resistant=True).residuals(
        "normalized"
    )
    assert found[5] > 100
    assert_allclose(found.drop(5), fit(DATA.drop(5)).residuals("normalized"), atol=0.02)
