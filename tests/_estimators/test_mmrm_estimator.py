"""The mixed model as an estimator: missed visits, all that follows a fit, and hard data."""

import pickle
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sklearn
import skops.io
from helpers import assert_same_fit, estimates, quietly
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold

from skrobustgee import GEERegressor, MMRMRegressor, compare_models, metrics, plotting, pool
from skrobustgee._covariance.structures import STRUCTURES
from skrobustgee.exceptions import CorrelationWarning, MissingGroupsWarning

both = pytest.mark.parametrize("resistant", [False, True])


def trial(subjects=120, seed=0):
    """Those who do badly leave. The drug adds 1 for each visit after the first."""
    rng, (ids, visit) = np.random.default_rng(seed), np.divmod(np.arange(4 * subjects), 4)
    level, slope = rng.normal(size=(2, subjects))[:, ids]
    y = (ids % 2 + 0.8 * slope) * visit + level + 0.5 * rng.normal(size=len(ids))
    left = (np.roll(y, 1) < -0.5) & (visit > 0) & (rng.random(len(y)) < 0.6)
    gone = np.maximum.accumulate(left.reshape(-1, 4), axis=1).ravel()
    columns = {"id": ids, "week": 4 * visit, "arm": np.array(["control", "drug"])[ids % 2]}
    return pd.DataFrame(columns | {"y": np.where(gone, np.nan, y)})


TRIAL = trial()


def fit(table=TRIAL, time="week", **options):
    model = MMRMRegressor(**{"formula": "arm * C(week)"} | options)
    return model.fit(table, table["y"], table["id"], time=time and table[time])


@both
@pytest.mark.parametrize("covariance", STRUCTURES)
@pytest.mark.crossed
def test_a_missed_visit_is_a_row_that_is_not_there(covariance, resistant):
    table = TRIAL.assign(y=TRIAL["y"].mask((TRIAL.index % 23 == 0) | (TRIAL["id"] == 5)))
    unattended = pd.concat([table, table[:1].assign(week=16, y=np.nan)], ignore_index=True)
    options = {"covariance": covariance, "resistant": resistant, "formula": "arm * week"}
    whole, seen = fit(unattended, **options), fit(table.dropna(), **options)
    assert_same_fit(whole, seen, rtol=1e-5)
    assert whole.n_groups_ == seen.n_groups_
    pd.testing.assert_frame_equal(whole.visit_covariance_, seen.visit_covariance_, rtol=1e-4)
    assert whole.residuals("standardized").isna().equals(unattended["y"].isna())
    assert f"and {unattended['y'].isna().sum()} missed visits" in whole.summary().facts["Rows"]
    for score in (MMRMRegressor.score, metrics.capped_squared_error_scorer):
        assert score(whole, table, table["y"]) == pytest.approx(
            score(seen, table.dropna(), table["y"].dropna()), rel=1e-4
        )


@both
def test_dropout_that_follows_the_last_response_leaves_no_bias(resistant):
    table = trial(4000)
    effect = fit(table, resistant=resistant).coef_table().iloc[-1]
    assert abs(effect["estimate"] - 3) < 2 * effect["std_error"]
    seen = table.dropna()
    plain = GEERegressor(correlation="independence", formula="arm * C(week)")
    assert plain.fit(seen, seen["y"], seen["id"]).coef_[-1] < 3 - 4 * effect["std_error"]


@pytest.mark.parametrize("covariance", STRUCTURES)
@pytest.mark.parametrize("wild", [40.0, 1e12])
@pytest.mark.crossed
def test_the_resistant_fit_finds_wrong_rows_and_ignores_them(covariance, wild):
    wrong = TRIAL["y"].notna() & (TRIAL.index % 19 == 3)
    model = fit(TRIAL.assign(y=TRIAL["y"] + wild * wrong), covariance=covariance, resistant=True)
    oracle = fit(TRIAL[~wrong], covariance=covariance)
    assert model.outliers_[wrong].all() and model.outliers_[~wrong].mean() < 0.01
    assert (model.outlier_probability_[wrong] > 0.99).all()
    assert model.outlier_report()["reason"].ne("").all()
    errors = oracle.coef_table()["std_error"].to_numpy()
    assert (np.abs(estimates(model) - estimates(oracle)) < 0.7 * errors).all()
    if covariance in ("unstructured", "random_slope", "growth"):  # The others need heavy tails.
        assert_allclose(model.visit_covariance_, oracle.visit_covariance_, rtol=0.2, atol=0.1)
    assert model.summary().facts["Covariance"] == oracle.summary().facts["Covariance"]


@both
@pytest.mark.parametrize("time", ["week", "day"])
@pytest.mark.crossed
def test_everything_after_the_fit(resistant, time):
    table = TRIAL.assign(day=7 * TRIAL["week"] + np.random.default_rng(0).uniform(0, 5, len(TRIAL)))
    refit = partial(fit, table, time, covariance="random_slope", resistant=resistant)
    model = refit()
    last = model.contrasts("arm", by="week").iloc[-1]
    test = model.wald_test({"arm[drug]": 1, "arm[drug]:week[12]": 1})
    assert_allclose([test.estimate, test.p_value], last[["estimate", "p_value"]])
    first, third, score = (model.anova(**it) for it in ({}, {"type": 3}, {"test": "score"}))
    assert_allclose(first.iloc[-1], third.iloc[-1])
    assert score["p_value"].iloc[-1] < 1e-3
    assert model.leverage_values().sum() == pytest.approx(8)
    assert len(model.cooks_distance()) == len(model.dfbeta()) == 120
    assert len(model.outlier_report(top=3)) == 3
    assert len(model.correlation_table()) == 6 * (time == "week")
    for cov_type in ("robust", "cr2", "mancl-derouen", "bootstrap"):
        other = refit(cov_type=cov_type, n_bootstrap=12, random_state=0)
        assert_allclose(other.covariance_[-1, -1], model.covariance_[-1, -1], rtol=0.8)
    stored = skops.io.dumps(model)
    reloaded = skops.io.loads(stored, trusted=skops.io.get_untrusted_types(data=stored))
    assert b"pandas" not in pickle.dumps(model)
    for copy in (reloaded, pickle.loads(pickle.dumps(model.without_data()))):
        assert_allclose(
            copy.marginal_means("arm", by="week"), model.marginal_means("arm", by="week")
        )
        assert_allclose(copy.predict_interval(table[:4]), model.predict_interval(table[:4]))
        assert_allclose(copy.criteria(), model.criteria())
        for text in (str(copy.summary()), copy.summary().to_html()):
            assert "random_slope" in text
            assert ("Covariance between visits" in text) == (time == "week")
    with quietly():
        assert_allclose(pool([model] * 3)["std_error"], model.coef_table()["std_error"])
    for display in ("Trajectory", "OutlierMap", "Correlation"):
        plt.close(getattr(plotting, f"{display}Display").from_estimator(model).figure_)
    plt.close(plotting.CoefficientDisplay.from_estimators([model]).figure_)


def test_the_errors_of_the_correlations_are_the_textbooks():
    rng, ids = np.random.default_rng(0), np.arange(2000) // 2
    y = rng.normal(size=2000) + rng.normal(size=1000)[ids]
    model = MMRMRegressor(formula="C(x0)", reml=False).fit(np.c_[np.arange(2000) % 2], y, ids)
    rho = np.corrcoef(y.reshape(-1, 2).T)[0, 1]
    assert_allclose(model.correlation_table(), [[rho, (1 - rho**2) / 1000**0.5]], 1e-6)
    assert model.summary().facts["Structure"] == "unstructured over 2 visits, by position"


def test_visits_keep_their_names():
    names = pd.Categorical.from_codes(TRIAL["week"] // 4, ["start", "early", "mid", "end"], True)
    matrix = fit(TRIAL.assign(visit=names), "visit").without_data().visit_covariance_
    assert matrix.index.tolist() == ["start", "early", "mid", "end"]


def test_a_search_over_structures():
    with sklearn.config_context(enable_metadata_routing=True):
        grid = {"covariance": ["unstructured", "ar1"], "resistant": [False, True]}
        search = GridSearchCV(MMRMRegressor(formula="arm * week"), grid, cv=GroupKFold(3))
        search.fit(TRIAL, TRIAL["y"], groups=TRIAL["id"], time=TRIAL["week"])
    assert np.ptp(search.cv_results_["mean_test_score"]) > 0


def test_likelihoods_compare_only_where_they_may():
    fits = {name: fit(covariance=name) for name in ("exchangeable", "random_slope")}
    fits["recoded"] = fit(formula="C(arm, ref='drug') * C(week)").without_data()
    table = compare_models(fits, ["AIC", "BIC"])
    assert table["BIC"].idxmin() == "random_slope"
    assert_allclose(table.loc["exchangeable"], fits["exchangeable"].criteria()[1:])
    means = [fit(formula=it, reml=False) for it in ("arm * week", "arm + week")]
    assert compare_models(means, "AIC")["AIC"].is_monotonic_increasing
    for others, words in [
        (fit(formula="arm * week"), "REML likelihoods do not compare across different means"),
        (means[0], "does not compare with a plain one"),
        (fit(TRIAL[4:]), "the same rows"),
        (fit(resistant=True), "has a likelihood"),
    ]:
        with pytest.raises(ValueError, match=words):
            compare_models([fits["recoded"], others], "log_likelihood")
        assert compare_models([fits["recoded"], others]).shape[1] == 4


@pytest.mark.parametrize(
    ("table", "time", "used"),
    [
        (TRIAL.dropna(), None, "exchangeable"),
        (TRIAL.assign(day=TRIAL["week"] + TRIAL["id"] / 100), "day", "growth"),
        (TRIAL.assign(id=TRIAL.index), "week", "independence"),
    ],
)
def test_without_visits_it_says_which_structure_it_used(table, time, used):
    with pytest.warns(CorrelationWarning, match=f"no visits to tell apart.*used is {used}"):
        model = fit(table, time)
    assert model.summary().facts["Structure"].startswith(f"{used}, in place of unstructured")
    assert model.visit_covariance_ is None
    with pytest.warns(MissingGroupsWarning, match="its own cluster"):
        MMRMRegressor().fit(TRIAL[["week"]], TRIAL["y"])


@both
def test_a_pair_of_visits_that_is_never_seen(resistant):
    table = TRIAL[TRIAL["week"] != np.where(TRIAL["id"] < 60, 4, 12)]
    with pytest.warns(CorrelationWarning, match="times 4 and 12, are never seen together"):
        model = fit(table, resistant=resistant)
    assert model.converged_
    assert np.argwhere(model.visit_covariance_.isna()).tolist() == [[1, 3], [3, 1]]


def test_a_visit_without_variance():
    change = TRIAL["y"] - TRIAL.groupby("id")["y"].transform("first")
    with pytest.warns(ConvergenceWarning, match="no maximum: the variance at time 0"):
        assert not fit(TRIAL.assign(y=change)).converged_
    with pytest.raises(ValueError, match="no maximum"):
        fit(TRIAL.assign(y=TRIAL["id"] ** 0.5), covariance="exchangeable", resistant=True)


def test_a_visit_that_the_mean_fits_exactly():
    table = TRIAL[
        (TRIAL["week"] < 12)
        | TRIAL["id"].isin(TRIAL.dropna().query("week == 12").groupby("arm")["id"].first())
    ]
    with pytest.warns((CorrelationWarning, ConvergenceWarning), match="simpler covariance"):
        fit(table)


@pytest.mark.parametrize(
    ("options", "table", "words"),
    [
        ({"covariance": "nested"}, TRIAL, "covariance must be one of"),
        ({"cov_type": "kenward-roger", "reml": False}, TRIAL, "needs reml=True"),
        ({"cov_type": "kenward-roger", "tail_df": 5}, TRIAL, "tail_df"),
        ({"h": 0.9}, TRIAL, "resistant=True"),
        ({}, TRIAL.assign(id=TRIAL["id"] // 2), "time is repeated"),
        ({}, TRIAL.assign(y=np.nan), "missing .NaN. in every row"),
    ],
)
def test_refusals(options, table, words):
    with pytest.raises(ValueError, match=words):
        fit(table, **options)
    with pytest.raises(ValueError, match="cov_type must be one of"):
        GEERegressor(cov_type="kenward-roger").fit(TRIAL[["week"]], TRIAL["id"])
