"""Rubin's rules and D1, against R's mice and mitml."""

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, each, response_for, stored, trial
from numpy.testing import assert_allclose
from scipy import special, stats

from skrobustgee import GEEClassifier, GEERegressor, OrdinalGEEClassifier, pool
from skrobustgee.exceptions import DataWarning

R, TRIAL = stored("mice"), trial()


def imputations():
    for values in R["values"]:
        table = TRIAL.copy()
        table.loc[R["missing"], "amount"] = values
        yield table


def fits(formula, estimator=GEERegressor, **options):
    models = [(estimator(formula=formula, random_state=0, **options), t) for t in imputations()]
    return [model.fit(t, response_for(estimator, t), t["id"]) for model, t in models]


def test_against_mice():
    assert_allclose(
        pool(fits("dose + age", tol=1e-12, correlation="exchangeable", cov_type="robust")),
        R["pooled"],
        rtol=1e-6,
        atol=1e-12,
    )


@each(ESTIMATORS)
def test_contrasts_pool_like_the_coefficients_that_they_are(estimator):
    models = [model.without_data() for model in fits("arm + dose", estimator)]
    contrasts = pool(models, lambda model: model.contrasts("arm"), level=0.9)
    assert_allclose(contrasts, pool(models, level=0.9).filter(like="arm[", axis=0))
    assert contrasts["fmi"].between(0, 1, inclusive="neither").all()


def test_what_cannot_be_pooled():
    models = fits("arm + dose", link="log")
    with pytest.raises(ValueError, match="two or more"):
        pool(models[0])
    for others in (fits("arm", link="log"), fits("arm + dose")):
        with pytest.raises(ValueError, match="fits of one model"):
            pool(models + others)
    with pytest.raises(ValueError, match="not on the link's scale"):
        pool(models, lambda model: model.contrasts("arm", scale="response").round(3))
    for table in ("anova", GEERegressor.criteria, GEERegressor.summary, GEERegressor.dfbeta):
        with pytest.raises(ValueError, match="table must"):
            pool(models, table)
    with pytest.warns(DataWarning, match="sample_posterior=True"):
        same = pool([models[0]] * 3)
    assert_allclose(same["std_error"], np.sqrt(models[0].covariance_.diagonal()))
    centred = [
        GEERegressor(formula="center(amount)").fit(t, t["dose"], t["id"]) for t in imputations()
    ]
    with pytest.raises(ValueError, match="other centres or knots"):
        pool(centred)


@pytest.fixture(scope="module")
def both_imputed():
    joint, models = R["joint"], []
    for table, doses, amounts in zip(imputations(), joint["doses"], joint["amounts"], strict=True):
        table.loc[joint["gaps"], "dose"], table.loc[R["missing"], "amount"] = doses, amounts
        model = GEERegressor(
            formula="dose * arm", tol=1e-12, correlation="exchangeable", cov_type="robust"
        )
        models.append(model.fit(table, table["amount"], table["id"]))
    return models


@pytest.mark.parametrize(
    ("name", "arguments", "df_complete"),
    [
        ("interaction", ["dose:arm"], None),
        ("interaction", [[[0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 1, -1], [0, 0, 0, 0, 9, 0]]], None),
        ("small", ["dose:arm"], 30),
        ("single", [{"arm[b]": 1, "arm[c]": -1}, 0.5], None),
    ],
)
def test_joint_tests_against_mitml(both_imputed, name, arguments, df_complete):
    test = pool(both_imputed, lambda model: model.wald_test(*arguments), df_complete=df_complete)
    found = test.statistic, test.df, test.df_denominator, test.p_value
    assert_allclose(found, R["joint"][name], rtol=1e-5)
    if name == "single":
        row = pool(
            both_imputed, lambda model: model.contrasts("arm", at={"dose": 0}, method="pairwise")
        )
        assert_allclose([test.estimate, test.std_error], row.iloc[-1, :2])
        assert_allclose(
            test.ci_upper - test.estimate, stats.t.ppf(0.975, found[2]) * test.std_error
        )


def test_terms_against_mitml(both_imputed):
    first, third, score = (
        pool(both_imputed, lambda model, options=options: model.anova(**options))[
            ["statistic", "df", "df_denominator", "p_value"]
        ]
        for options in ({}, {"type": 3}, {"type": 3, "test": "score"})
    )
    for table in (first, third):
        assert_allclose(table.loc["dose:arm"], R["joint"]["interaction"], rtol=1e-5)
    assert_allclose(third.loc["dose"], R["joint"]["slope"], rtol=1e-5)
    assert_allclose(score["statistic"][1:], third["statistic"][1:], rtol=0.1)  # Near the null.


@each(ESTIMATORS)
@pytest.mark.slow(but="^(GEER|IRLTS|Ordinal)")
def test_every_table_of_every_estimator(estimator):
    models = fits("arm + dose", estimator, cov_type="robust")
    wald = pool(models, lambda model: model.wald_test("arm"))
    assert_allclose(pool(models, lambda m: m.anova(type=3)).loc["arm", "p_value"], wald.p_value)
    for table in (
        lambda model: model.marginal_means("arm", level=0.8),
        lambda model: model.contrasts("arm", method="pairwise", adjust="holm", scale="response"),
        lambda model: model.marginal_effects("dose"),
        lambda model: model.predict_interval(TRIAL[:3], level=0.8),
        lambda model: model.anova(type=3).drop(columns="statistic"),
    ):
        # One fit taken many times is that fit, with all of the table's options.
        with pytest.warns(DataWarning, match="All the fits are the same"):
            same = pool(models[:1] * 5, table, df_complete=1e9)
        expected = table(models[0])
        assert_allclose(same[expected.columns], expected, rtol=1e-4, atol=1e-7)
        assert pool(models, table).index.equals(expected.index)


def test_ratios_and_means_are_pooled_on_the_scale_of_the_link():
    models, limits = fits("arm + dose", GEEClassifier), ["estimate", "ci_lower", "ci_upper"]

    def pooled(name, *arguments, **options):
        return pool(models, lambda model: getattr(model, name)(*arguments, **options))

    logs = pool(models, level=0.9)
    assert_allclose(pooled("odds_ratios", 0.9).iloc[:, :3], np.exp(logs[limits]))
    assert_allclose(pooled("coef_table", 0.9, exponentiate=True)[limits], np.exp(logs[limits]))
    logits = pooled("marginal_means", "arm", scale="link")
    assert_allclose(pooled("marginal_means", "arm")[limits], special.expit(logits[limits]))
    ratios, logs = (pooled("marginal_effects", "arm", kind=it) for it in ("ratio", "log_ratio"))
    assert_allclose(ratios[limits], np.exp(logs[limits]))
    assert logs.index.tolist() == ["log(b / a)", "log(c / a)"]


def test_adjustments_are_made_after_pooling():
    models = fits("arm + dose")
    plain, bonferroni, tukey = (
        pool(models, lambda model, it=it: model.contrasts("arm", method="pairwise", adjust=it))
        for it in (None, "bonferroni", "tukey")
    )
    assert_allclose(bonferroni["p_value"], np.minimum(3 * plain["p_value"], 1))
    ranges = np.sqrt(2) * plain["statistic"].abs()
    assert_allclose(tukey["p_value"], stats.studentized_range.sf(ranges, 3, plain["df"]), 1e-6)


def test_some_rows_of_some_tables():
    def ratios(model):
        return model.contrasts("arm", scale="response", adjust="holm")

    def means(model):
        return model.marginal_means("arm")

    models = fits("arm + dose", link="log", correlation="exchangeable")
    assert pool(fits("arm + dose"), GEERegressor.correlation_table).empty
    chosen = pool(models, lambda model: pd.concat([ratios(model).iloc[[1]], means(model)[::-1]]))
    assert_allclose(chosen, np.vstack([pool(models, ratios)[1:], pool(models, means)[::-1]]))
    assert_allclose(pool(models, lambda model: ratios(model).loc["c / a"]), chosen[:1])
    alpha = pool(models, GEERegressor.correlation_table)["estimate"]
    assert_allclose(alpha, np.mean([model.correlation_table()["estimate"] for model in models]))


def test_a_contrast_that_is_zero_by_design():
    table = pool(
        fits("C(visit) + I((visit > 1) * male)"), lambda model: model.contrasts("male", by="visit")
    )
    assert table.iloc[0, :6].tolist() == [0, 0, 0, 1, 0, 0]


def test_the_test_of_proportional_odds():
    models, table = (
        fits("arm + dose", OrdinalGEEClassifier, cov_type="robust"),
        OrdinalGEEClassifier.proportional_odds_test,
    )
    with pytest.warns(DataWarning, match="All the fits are the same"):
        assert_allclose(pool(models[:1] * 5, table)["p_value"], table(models[0])["p_value"], 1e-5)
    assert pool(models, table)["df"].tolist() == table(models[0])["df"].tolist()
