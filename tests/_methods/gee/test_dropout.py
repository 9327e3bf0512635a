"""Weights for dropout, against a dense computation and a truth that the plain fit misses."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import CLASSIFIERS, REGRESSORS, ROBUST, assert_same_fit, each, estimates
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

from skrobustgee import (
    GEEClassifier,
    GEERegressor,
    IRLTSGEERegressor,
    metrics,
    plotting,
)
from skrobustgee.exceptions import DataWarning, InferenceWarning


def trial(n_subjects=150, seed=0):
    """Return a rising response, whose high values make subjects leave."""
    rng = np.random.default_rng(seed)
    arm, time = np.arange(n_subjects)[:, None] % 2, np.arange(4)
    y = 0.3 * time + 0.5 * arm + 0.8 * rng.normal(size=(n_subjects, 1))
    y = y + 0.6 * rng.normal(size=y.shape)
    stays = rng.random((n_subjects, 3)) < expit(2.2 - 0.9 * y[:, :3])
    y[:, 1:][~stays.cumprod(axis=1).astype(bool)] = np.nan
    ids, times = np.divmod(np.arange(y.size), 4)
    return pd.DataFrame({"id": ids, "time": times, "arm": ids % 2, "y": y.ravel()})


def fit(table, estimator=GEERegressor, **options):
    usual = {"formula": "time + arm", "dropout": "arm + previous", "random_state": 0}
    model = estimator(**usual | options)
    return model.fit(table, table["y"], table["id"], time=table["time"])


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1", "unstructured"])
def test_against_a_dense_computation(correlation):
    table = trial()
    model = fit(
        table.sample(frac=1, random_state=0), correlation=correlation, tol=1e-12, cov_type="robust"
    )
    risk = table.assign(previous=table.groupby("id")["y"].shift()).dropna(subset="previous")
    Z, stayed = sm.add_constant(risk[["arm", "previous"]]), risk["y"].notna()
    staying = sm.Logit(stayed, Z).fit(disp=0, tol=1e-12)
    chances = pd.Series(staying.predict(), risk.index).reindex(table.index, fill_value=1)
    w = (table["y"].notna() / chances.groupby(table["id"]).cumprod()).to_numpy().reshape(-1, 4)
    S = Z.mul(stayed - staying.predict(), axis=0).groupby(risk["id"]).sum().to_numpy()

    X = sm.add_constant(table[["time", "arm"]]).to_numpy(float).reshape(-1, 4, 3)
    e = np.nan_to_num(table["y"].to_numpy().reshape(-1, 4) - X @ estimates(model))
    alpha, lags = model.correlation_, np.abs(np.subtract.outer(range(4), range(4)))
    R = alpha if np.ndim(alpha) else alpha ** (lags if correlation == "ar1" else lags > 0)
    left = X.swapaxes(1, 2) @ np.linalg.inv(R) * w[:, None, :]
    scores, bread = (left @ e[:, :, None])[:, :, 0], np.linalg.inv((left @ X).sum(axis=0))
    assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    scores -= S @ np.linalg.lstsq(S, scores, rcond=None)[0]
    assert_allclose(model.covariance_, bread @ scores.T @ scores @ bread.T, rtol=1e-6)
    assert model.scale_ == pytest.approx(np.mean(w * e**2))
    if correlation == "exchangeable":
        assert alpha == pytest.approx(np.triu(e.T @ (w * e), 1).sum() / (900 * model.scale_))
    summary = model.summary()
    assert summary.facts["Largest weight"] == f"{w.max():.3g}"
    assert_allclose(
        summary.tables["Log odds of staying"].iloc[:, :2].T, [staying.params, staying.bse]
    )


def test_it_finds_the_trend_that_the_plain_fit_misses():
    table = trial(20_000)
    plain = fit(table.dropna(), dropout=None, correlation="independence")
    assert_allclose(estimates(fit(table)), [0, 0.3, 0.5], atol=0.025)
    assert plain.wald_test("time", 0.3).p_value < 1e-6
    with pytest.raises(ValueError, match="y is missing"):
        fit(table, dropout=None)


@each(ROBUST)
@pytest.mark.parametrize("correlation", ["exchangeable", "unstructured"])
@pytest.mark.crossed
def test_robust_fits_find_it_too(estimator, correlation):
    table = trial(8000)
    model, classical = (fit(table, it, correlation=correlation) for it in (estimator, GEERegressor))
    assert_allclose(estimates(model), estimates(classical), atol=0.015)
    assert_allclose(model.covariance_.diagonal(), classical.covariance_.diagonal(), rtol=0.7)
    assert_allclose(model.correlation_, classical.correlation_, atol=0.06)


def test_a_wrong_record_spoils_neither_the_fit_nor_the_later_weights():
    table = trial(8000)
    clean, wrong = fit(table), np.random.default_rng(1).random((2, len(table))) < [[0.08], [0.01]]
    table = table.assign(y=table["y"] + 50 * wrong[0], arm=table["arm"] * 1.0)
    table["time2"] = np.where(wrong[1], 999, table["time"] + table["id"] % 7 / 1e3)
    model = fit(table, IRLTSGEERegressor, formula="time2 + arm")
    assert_allclose(estimates(model), estimates(clean), atol=0.02)
    staying = [it.summary().tables["Log odds of staying"]["estimate"] for it in (model, clean)]
    assert_allclose(*staying, atol=0.06)
    assert np.corrcoef(model.weights_, clean.weights_)[0, 1] > 0.95
    assert not model.outliers_[table["y"].isna()].any()


@each(ROBUST[:2])
def test_robust_fits_of_events_and_counts(estimator):
    table = trial(4000)
    for family, y in (("binomial", table["y"] > 0.5), ("poisson", np.exp(table["y"] / 2).round())):
        coded = table.assign(y=y.where(table["y"].notna()).astype(float))
        model, classical = (fit(coded, it, family=family) for it in (estimator, GEERegressor))
        assert_allclose(estimates(model), estimates(classical), atol=0.04)


def test_a_cap_on_the_weights():
    table = trial(400)
    free, capped = fit(table), fit(table, max_weight=3)
    assert_allclose(capped.weights_, np.minimum(free.weights_, 3))
    assert (
        capped.summary().facts["Largest weight"] == f"3, the cap of {sum(free.weights_ > 3)} rows"
    )
    assert_same_fit(fit(table, max_weight=1e3), free)
    model = GEERegressor(
        correlation="independence", formula="time + arm", weight_kind="probability"
    )
    model.fit(table, table["y"].fillna(0), table["id"], sample_weight=capped.weights_)
    assert_same_fit(fit(table, max_weight=3, correlation="independence"), model)


@each(REGRESSORS)
def test_without_missed_visits_it_is_the_plain_fit(estimator):
    table = trial().groupby("id").filter(lambda rows: rows["y"].notna().all())
    assert_same_fit(fit(table, estimator), fit(table, estimator, dropout=None))


@each(REGRESSORS)
@pytest.mark.slow(but="^IRLTS")
def test_everything_after_the_fit(estimator):
    table = trial(400)
    model, missed = pickle.loads(pickle.dumps(fit(table, estimator))), table["y"].isna()
    assert (model.residuals("standardized").isna() == missed).all()
    assert (model.weights_ == 0).tolist() == missed.tolist()
    assert not missed[model.outlier_report(20).index].any()
    assert model.leverage_values().sum() == pytest.approx(3)
    assert np.isfinite([*model.criteria(), *model.cooks_distance()]).all()
    seen = table[~missed]
    assert model.score(table, table["y"]) == pytest.approx(model.score(seen, seen["y"]))
    scorer = metrics.capped_squared_error_scorer
    assert scorer(model, table, table["y"]) == pytest.approx(scorer(model, seen, seen["y"]), 0.02)
    for cov_type in ("mancl-derouen", "bootstrap"):
        other = fit(table, estimator, cov_type=cov_type, n_bootstrap=30)
        assert_allclose(other.covariance_.diagonal(), model.covariance_.diagonal(), rtol=0.6)
    wider = fit(table, estimator, formula="time + arm + id")
    wald, score = (wider.anova(test=test) for test in ("wald", "score"))
    assert score.loc["id", "statistic"] == pytest.approx(wald.loc["id", "statistic"], 0.1, 0.02)
    bare = model.without_data()
    assert_allclose(*(each.summary().tables["Log odds of staying"] for each in (bare, model)))
    assert not hasattr(bare, "weights_")
    assert len(plotting.TrajectoryDisplay.from_estimator(model).rows) == len(seen)
    assert np.isfinite(plotting.OutlierMapDisplay.from_estimator(model).misfit).all()
    assert len(plotting.CorrelationDisplay.from_estimator(model).table) == 6
    pyplot.close("all")


def test_words_for_a_binary_response():
    table = trial()
    events = table.assign(y=(table["y"] > 0.5).where(table["y"].notna()).astype(float))
    words = events.assign(y=events["y"].map({0: "no", 1: "yes"}))
    assert_same_fit(fit(words, family="binomial"), fit(events, family="binomial"))


def test_subjects_who_simply_stop_and_kinds_who_all_leave_get_a_warning():
    table = trial()
    table["pulse"] = np.random.default_rng(0).normal(size=600)
    with pytest.warns(DataWarning, match="column 'pulse' is neither.*give each planned visit"):
        fit(table.dropna(), formula="time + pulse")
    with pytest.warns(DataWarning, match="time has no common visits"):
        fit(table.assign(time=table["time"] + table["pulse"] / 99).dropna())
    table.loc[(table["arm"] == 1) & (table["time"] > 0), "y"] = np.nan
    with pytest.warns(InferenceWarning, match="probability of staying near 0"):
        fit(table)


def with_holes(table, seed=0):
    """Let a fifth of the subjects enter late, and miss a seventh of the other visits by chance."""
    rng = np.random.default_rng(seed)
    late = (table["id"] % 5 == 0) & (table["time"] == 0)
    return table.assign(y=table["y"].mask(late | (rng.random(len(table)) < 1 / 7)))


def erratic_trial(n_subjects, seed=0):
    """Subjects leave after a high value that was seen, and have holes for no reason."""
    rng, (ids, times) = np.random.default_rng(seed), np.divmod(np.arange(5 * n_subjects), 5)
    y = 0.3 * times + 0.5 * (ids % 2) + 0.8 * rng.normal(size=n_subjects)[ids]
    y += rng.normal(size=len(y)) * 0.6 + rng.normal(size=n_subjects)[ids] * 0.2 * times
    table = with_holes(pd.DataFrame({"id": ids, "time": times, "arm": ids % 2, "y": y}), seed + 1)
    leaves = pd.Series(rng.random(len(y)) > expit(2.4 - 0.7 * table["y"].fillna(-np.inf)))
    return table.assign(y=table["y"].mask(leaves.groupby(ids).cumsum() > leaves))


@each([GEERegressor, IRLTSGEERegressor])
@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
@pytest.mark.crossed
def test_late_entry_and_returns_leave_no_bias(estimator, correlation):
    table = erratic_trial(12_000).dropna()
    model = fit(table, estimator, correlation=correlation, dropout="previous")
    assert (np.abs(estimates(model) - [0, 0.3, 0.5]) < 3 * model.coef_table()["std_error"]).all()
    assert fit(table, dropout=None, correlation=correlation).wald_test("time", 0.3).p_value < 1e-4
    assert "late entry" in model.summary().facts["Assumes"]


def test_a_subject_who_returns_has_stayed():
    table = erratic_trial(300)
    seen, by_id = table["y"].notna(), table.groupby("id")["y"]
    risk = table.assign(previous=by_id.shift(), stays=by_id.bfill().notna()).dropna(
        subset="previous"
    )
    between = by_id.shift().groupby(table["id"]).ffill().notna()
    between &= by_id.shift(-1).groupby(table["id"]).bfill().notna()
    Z, seen_again = (
        sm.add_constant(risk[["arm", "previous"]]),
        1 - (~seen[between]).mean() ** (5 - risk["time"]),
    )

    def loss(beta):
        chance = expit(Z @ beta) * seen_again
        return -np.log(np.where(risk["stays"], chance, 1 - chance)).mean()

    beta = optimize.minimize(loss, np.zeros(3), method="BFGS", jac="3-point", tol=1e-10).x
    chances = expit(Z @ beta).reindex(table.index, fill_value=1)
    assert_allclose(fit(table).weights_, seen / chances.groupby(table["id"]).cumprod(), rtol=1e-5)
    stayers = table[table["id"].isin(table["id"][seen & (table["time"] == 4)])]
    assert_allclose(
        estimates(fit(stayers, correlation="independence")),
        estimates(fit(stayers.dropna(), dropout=None, correlation="independence")),
    )


@each([GEERegressor, IRLTSGEERegressor])
def test_absent_visits_are_rows_of_nan(estimator):
    table = erratic_trial(200)
    base = np.random.default_rng(0).normal(50, 9, 200)[table["id"]]
    table = table.assign(
        age=base + table["time"] / 2,
        both=table["arm"] * table["time"],
        site=np.array(list("abc"))[table["id"] % 3],
        phase=np.where(table["time"] > 2, "late", "early"),
        noise=np.arange(1000),
    ).sample(frac=1, random_state=0)

    def fitted(rows):
        model = estimator(
            formula="age + both + site + phase", dropout="previous + age", random_state=0
        )
        days = pd.to_datetime(rows["time"], unit="D")
        return model.fit(rows, rows["y"], rows["id"], time=days, offset=rows["time"] / 9)

    whole, short, seen = fitted(table), fitted(rows := table.dropna()), table["y"].notna()
    assert_same_fit(short, whole, rtol=1e-6 if estimator is GEERegressor else 1e-3)
    assert_allclose(short.weights_, whole.weights_[seen], rtol=1e-3)
    assert short.residuals().index.equals(rows.index)
    assert short.outlier_report(len(table)).index.sort_values().equals(rows.index.sort_values())


def test_without_time_the_rows_are_the_first_visits():
    table = trial()
    rows, model = table.dropna(), GEERegressor(correlation="ar1", dropout="x1 + previous")
    model.fit(rows[["time", "arm"]].to_numpy(), rows["y"].to_numpy(), rows["id"].to_numpy())
    assert_same_fit(model, fit(table, correlation="ar1"))


@each(CLASSIFIERS)
@pytest.mark.slow(but="^Ordinal")
def test_classifiers_find_the_fit_to_everybody(estimator):
    rng, (ids, times) = np.random.default_rng(0), np.divmod(np.arange(16_000), 4)
    latent = 0.4 * times + 2 * rng.normal(size=4000)[ids] + rng.logistic(size=16_000)
    y = np.digitize(latent, [0] if estimator is GEEClassifier else [-1, 1])
    leaves = pd.Series(rng.random(16_000) < 0.05 + 0.3 * y / y.max())
    table = pd.DataFrame({"id": ids, "time": times, "arm": ids % 2, "y": y})
    seen = table[leaves.groupby(ids).cumsum() == leaves]
    model, whole = fit(seen, estimator, dropout="C(previous)"), fit(table, estimator, dropout=None)
    errors = model.coef_table()["std_error"]
    assert (np.abs(estimates(model) - estimates(whole)) < 2 * errors).all()
    assert model.classes_.dtype.kind == "i" and len(model.weights_) == len(seen)
    small = seen[seen["id"] < 300]
    model = pickle.loads(pickle.dumps(fit(small, estimator, dropout="previous")))
    other = fit(small, estimator, dropout="previous", cov_type="bootstrap", n_bootstrap=60)
    assert_allclose(other.covariance_.diagonal(), model.covariance_.diagonal(), rtol=0.6)
    assert "Log odds of staying" in model.without_data().summary().tables
    assert model.residuals().index.equals(small.index) and np.isfinite(model.criteria()).all()
    assert len(model.anova(test="score")) == 2 and len(model.marginal_effects("arm"))
    missed = small.assign(y=small["y"].mask(small["time"] == 2))
    assert model.score(missed, missed["y"]) == model.score(missed.dropna(), missed["y"].dropna())
    plotting.TrajectoryDisplay.from_estimator(model)
    pyplot.close("all")


TABLE = trial()


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (TABLE[TABLE["time"] == 0], {"formula": "arm"}, "several visits"),
        (TABLE.assign(time=0), {}, "time is repeated"),
        (TABLE.assign(previous=0), {}, "Rename that column"),
        (
            TABLE.assign(y=TABLE["y"].mask(TABLE["time"] == 3)),
            {"formula": "C(time)"},
            "whole level",
        ),
        (TABLE, {"dropout": "age"}, "In dropout='age': formula names 'age'"),
        (TABLE, {"dropout": "y"}, "Column 'y' of X is missing"),
        (TABLE, {"cov_type": "naive"}, "not supported with cov_type='naive'"),
        (
            TABLE,
            {"dropout": None, "max_weight": 5},
            "max_weight is not supported with dropout=None",
        ),
    ],
)
def test_errors_name_the_cause(table, options, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        fit(table, **options)
