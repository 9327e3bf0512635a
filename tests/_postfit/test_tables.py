"""Tests, intervals, diagnostics and reports after the fit."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dense import Dense
from helpers import (
    ESTIMATORS,
    MLE,
    REGRESSORS,
    ROBUST,
    each,
    estimates,
    fit,
    read_inference,
    rows_of,
    sample,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import skrobustgee
from skrobustgee import GEERegressor, GMWMMultinomialClassifier, IRLTSGEERegressor, compare_models
from skrobustgee.exceptions import DataWarning


def frame(data):
    arm = np.array(["a", "b", "c"])[data.groups % 3]
    index = pd.Index([f"r{row}" for row in range(len(arm))], name="record")
    return pd.DataFrame({"dose": data.X[:, 0], "arm": arm, "load": data.X[:, 1]}, index=index)


@each(ESTIMATORS)
def test_wald_test_by_matrix_and_by_name(estimator):
    data = sample(estimator, subjects=60)
    model = fit(estimator, data, {"X": frame(data)}, cov_type="robust")
    names, beta = model.coef_table().index.get_level_values(-1), estimates(model)
    matrix = np.eye(len(beta))[names.str.startswith("arm")]
    gap = matrix @ beta - 0.1
    expected = gap @ np.linalg.solve(matrix @ model.covariance_ @ matrix.T, gap)
    for hypothesis in ("arm", ["arm[b]", "arm[c]"], matrix, np.vstack([matrix, matrix[0]])):
        test = model.wald_test(hypothesis, 0.1)
        assert (test.statistic, test.df) == (pytest.approx(expected), len(matrix))
        assert test.p_value == pytest.approx(stats.chi2.sf(expected, len(matrix)))
    contrast = model.wald_test({"arm[b]": 1, "arm[c]": -1})
    assert contrast.statistic == pytest.approx(
        model.wald_test(matrix[::2] - matrix[1::2]).statistic
    )


def test_wald_test_for_one_class():
    model = fit(GMWMMultinomialClassifier, sample(GMWMMultinomialClassifier))
    expected = model.coef_table().loc[(2, "x1"), "p_value"]
    assert model.wald_test((2, "x1")).p_value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["x7"], "'x7', which is not one of"),
        ([[1, 0]], "matrix with the columns"),
        ([[0, 0, 0]], "restricts no coefficient"),
        ([["x0", "x1"], [1, 2, 3]], "value must be one finite number, or 2"),
        ([[[0, 1, 0], [0, 1, 0]], [1, 2]], "contradict"),
    ],
)
def test_bad_hypotheses(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(GEERegressor, sample()).wald_test(*arguments)


@each(ESTIMATORS)
def test_anova_is_a_sequence_of_refits(estimator):
    data = sample(estimator, subjects=60)
    X = frame(data)
    table = fit(estimator, data, {"X": X}, cov_type="mancl-derouen").anova()
    assert table.index.tolist() == ["dose", "arm", "load"]
    test = fit(estimator, data, {"X": X[["dose", "arm"]]}, cov_type="mancl-derouen").wald_test(
        "arm"
    )
    assert_allclose(table.loc["arm"], [test.df, test.statistic, test.p_value])


@pytest.mark.parametrize("family", ["Poisson", "Binomial"])
def test_intervals_for_means_and_ratios_match_statsmodels(family):
    data = sample(family=family.lower())
    X = sm.add_constant(data.X)
    peer = sm.GLM(data.y, X, getattr(sm.families, family)())
    peer = peer.fit(
        cov_type="cluster", cov_kwds={"groups": data.groups, "use_correction": False}, tol=1e-12
    )
    model = fit(GEERegressor, data, family=family.lower(), cov_type="robust")
    expected = peer.get_prediction(X).summary_frame()[["mean", "mean_ci_lower", "mean_ci_upper"]]
    assert_allclose(model.predict_interval(data.X), expected, rtol=1e-6)
    ratios = model.coef_table(exponentiate=True)
    assert_allclose(ratios[["ci_lower", "ci_upper"]], np.exp(peer.conf_int()), rtol=1e-6)
    assert_allclose(model.residuals("pearson"), peer.resid_pearson, rtol=1e-6)


def test_ratios_are_refused_for_other_links():
    with pytest.raises(ValueError, match="log and logit links, not 'identity'"):
        fit(GEERegressor, sample()).coef_table(exponentiate=True)


def test_interval_across_the_pole_of_the_inverse_link():
    model = fit(GEERegressor, sample(family="gamma"), family="gamma")
    near_pole = (1e-3 - model.intercept_) / model.coef_[0]
    mean, lower, upper = model.predict_interval([[near_pole, 0.0]]).iloc[0]
    assert 0 < lower < mean < upper == np.inf


def test_intervals_for_probabilities_follow_the_delta_method():
    data = sample(GMWMMultinomialClassifier)
    model = fit(GMWMMultinomialClassifier, data, reference_class=1, cov_type="robust")

    def logit(beta):
        first, last = beta.reshape(2, 3) @ [1, 2.0, 3.0]
        return special.logit(special.softmax([first, 0, last])[0])

    gradient = optimize.approx_fprime(estimates(model), logit)
    upper = logit(estimates(model)) + 1.959964 * np.sqrt(gradient @ model.covariance_ @ gradient)
    band = model.predict_interval([[2.0, 3.0]])
    assert band[0, "ci_upper"].item() == pytest.approx(special.expit(upper), rel=1e-5)


def test_influence_matches_true_refits_and_the_dense_hat_matrix():
    data = sample(subjects=15, correlation="ar1", dropout=0.1)
    model = fit(GEERegressor, data, {"groups": data.groups + 100}, correlation=data.correlation)
    dense = Dense(model, data)
    for group in (0, 7):
        rows = rows_of(data, data.groups != group)
        change = estimates(model) - estimates(
            fit(GEERegressor, data, rows, correlation=data.correlation)
        )
        assert_allclose(model.dfbeta().loc[group + 100], change, rtol=1e-6)
        cook = change @ dense.bread() @ change / (3 * model.scale_)
        assert model.cooks_distance()[group + 100] == pytest.approx(cook)
    bread = np.linalg.inv(dense.bread())
    hat = np.concatenate([np.diag(D @ bread @ D.T @ R) for D, R, _ in dense.pieces()])
    assert_allclose(model.leverage_values(), hat)
    assert_allclose(
        model.residuals("standardized"), model.residuals() / np.sqrt(model.scale_ * (1 - hat))
    )


@each(ESTIMATORS)
@pytest.mark.slow(but="^(GEER|IRLTS|GMWM|Ordinal)")
def test_influence_tracks_refits_for_every_estimator(estimator):
    data = sample(estimator, subjects=60)
    options = {"leverage": None} if estimator is GMWMMultinomialClassifier else {}
    model = fit(estimator, data, **options)
    assert model.leverage_values().sum() == pytest.approx(len(estimates(model)))
    changes = []
    for group in range(25):
        rest = rows_of(data, data.groups != group)
        changes.append(estimates(model) - estimates(fit(estimator, rest, **options)))
    actual, predicted = np.ravel(changes), model.dfbeta().iloc[:25].to_numpy().ravel()
    assert np.corrcoef(actual, predicted)[0, 1] > 0.9
    assert actual @ predicted / (predicted @ predicted) == pytest.approx(1, abs=0.25)


def test_criteria_of_the_multinomial_mle():
    data = sample(GMWMMultinomialClassifier)
    peer = sm.MNLogit(data.y, sm.add_constant(data.X)).fit(disp=False)
    criteria = fit(GMWMMultinomialClassifier, data, cov_type="naive", **MLE).criteria()
    assert_allclose(criteria, [peer.aic, peer.aic, 6])


@each(ROBUST)
def test_cic_of_a_robust_fit_prefers_the_true_correlation(estimator):
    data = sample(subjects=300, correlation="ar1", rho=0.8, contamination=0.03)
    cic = [fit(estimator, data, correlation=c).criteria()["CIC"] for c in ("ar1", "independence")]
    assert cic[0] < cic[1]


@each(REGRESSORS)
def test_outlier_report_uses_the_callers_labels(estimator):
    data = sample()
    data.y[[5, 9]] += [30, -40]
    X = frame(data).iloc[::-1]
    dates = pd.Timestamp("2025-01-01") + pd.to_timedelta(data.time[::-1], "D")
    groups = np.char.add("p", data.groups[::-1].astype(str))
    model = estimator(random_state=0).fit(X, data.y[::-1], groups, time=dates)
    report = model.outlier_report().head(2)
    modelled = ["subject_expected", "subject_residual", "outlier_probability", "weight", "shift"]
    assert report.columns.drop(modelled * (estimator is not GEERegressor)).tolist() == [
        "group",
        "time",
        "observed",
        "expected",
        "residual",
        "reason",
        "slip",
        "suggested",
    ]
    assert report["reason"].tolist() == ["response", "response"]
    assert report.index.tolist() == ["r9", "r5"]
    assert report.index.name == "record"
    assert report["group"].tolist() == ["p2", "p1"]
    assert report["time"].iloc[0] == pd.Timestamp("2025-01-03")
    assert_array_equal(report["observed"], data.y[[9, 5]])
    assert_allclose(report["expected"], model.predict(X.loc[["r9", "r5"]]))
    assert len(model.outlier_report(top=30)) == 30


def test_classifiers_with_other_references_do_not_compare():
    data = sample(GMWMMultinomialClassifier)
    with pytest.raises(ValueError, match="one reference class"):
        compare_models([fit(GMWMMultinomialClassifier, data, reference_class=k) for k in (0, 1)])


def test_classifier_reports():
    data = sample(GMWMMultinomialClassifier)
    data.X[7], data.y[7] = [12, 12], 0
    labels = np.array(["z", "y", "x"])[data.y]
    model = fit(
        GMWMMultinomialClassifier, data, {"X": frame(data), "y": labels}, reference_class="y"
    )
    worst = model.outlier_report().iloc[0]
    assert (worst.name, worst["observed"], worst["expected"], worst["weight"]) == (
        "r7",
        "z",
        "x",
        0,
    )
    assert_allclose(
        model.residuals() + model.predict_proba(frame(data)), pd.get_dummies(labels) * 1, atol=1e-12
    )


def shown(text, value):
    numbers = re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", text)
    return any(abs(float(number) / value - 1) < 5e-3 for number in numbers)


def test_summary_lines_up_on_the_decimal_point_whatever_the_units():
    data = sample(subjects=100, n_features=4)
    X = np.c_[data.X * [1e-12, 1e-3, 1, 1e9], np.ones(400)]
    with pytest.warns(DataWarning, match="aliased"):
        model = read_inference(fit(GEERegressor, data, {"X": X}, cov_type="robust"))
    rows = str(model.summary()).split("\nterm")[1].splitlines()[1:6]
    assert len({tuple(at for at, sign in enumerate(row) if sign == ".") for row in rows}) == 1
    assert all(map(shown, rows, model.coef_table()["std_error"].dropna(), strict=True))
    cells = re.findall(
        r'<td [^>]*white-space: pre[^>]*monospace">(.*?)</td>', model.summary().to_html()
    )
    for column in np.reshape([unescape(cell) for cell in cells], (6, 6))[:5].T:
        assert len({(len(cell), cell.index(".")) for cell in column}) == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "keeps at least h=0.5 of the rows"),
        ({"reweight": False}, "fits only the 82 rows"),
        ({"h": 1.0}, "this is the classical fit"),
        ({"family": "binomial"}, "without extreme covariates"),
        ({"family": "binomial", "h": 1.0}, "this is the classical fit"),
    ],
)
def test_summary_says_what_trimming_did(options, words):
    model = fit(IRLTSGEERegressor, sample(family=options.get("family", "gaussian")), **options)
    assert words in model.summary().facts["Trimming"]


@each(ESTIMATORS)
def test_summary_shows_the_fit_and_escapes_names(estimator):
    data = sample(estimator, subjects=30, dropout=0.1)
    model = fit(estimator, data, {"X": pd.DataFrame(data.X, columns=["<b>x</b>", "$a_{"])})
    text, html = str(model.summary()), model.summary()._repr_html_()
    for words in (
        estimator.__name__,
        "<b>x</b>",
        "30, each with 1 to 4 rows",
        "Converged",
        "cr2",
    ):
        assert words in text
    assert shown(text, estimates(model)[1])
    assert ("Flagged" in text) == hasattr(model, "outliers_")
    assert "&lt;b&gt;x&lt;/b&gt;" in html
    assert "<b>" not in html
    assert max(map(len, text.splitlines())) <= 100


@pytest.mark.parametrize("correlation", ["independence", "ar1", "unstructured", np.eye(4)], ids=str)
def test_summary_of_each_correlation(correlation):
    model = fit(GEERegressor, sample(subjects=80), correlation=correlation, cov_type="robust")
    text, table = str(model.summary()), model.correlation_table()
    assert len(table) == {"ar1": 1, "unstructured": 6}.get(str(correlation), 0)
    assert all(shown(text, value) for value in table["std_error"])
    assert "cr2" not in text


def test_real_feature_names_inside_a_pipeline():
    data = sample()
    steps = make_column_transformer(
        (StandardScaler(), ["dose", "load"]),
        (OneHotEncoder(drop="first"), ["arm"]),
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(steps, IRLTSGEERegressor(random_state=0))
    pipeline.fit(frame(data), data.y, irltsgeeregressor__groups=data.groups)
    names = ["intercept", "dose", "load", "arm_b", "arm_c"]
    assert skrobustgee.summary(pipeline).tables["Coefficients"].index.tolist() == names
    assert pipeline[-1].coef_names_[0] == "x0"
    table = compare_models(
        {"robust": pipeline, "plain": fit(GEERegressor, data, {"X": frame(data)[["load"]]})}
    )
    assert table.index.tolist() == names
    assert table["plain", "estimate"].notna().tolist() == [True, False, True, False, False]
    assert_array_equal(table["robust", "estimate"], estimates(pipeline[-1]))


@each(ESTIMATORS)
def test_results_belong_to_the_fit(estimator):
    """Neither new parameters nor changes to the caller's arrays reach a finished fit."""
    data = sample(estimator)
    with pytest.raises(NotFittedError):
        estimator().summary()
    model = fit(estimator, data)
    before = model.anova(), model.dfbeta(), model.outlier_report(top=5)
    model.set_params(cov_type="naive", formula="x0 - 1")
    for name in ("X", "y", "groups", "time"):
        data[name][:] = 0
    for old, new in zip(
        before, (model.anova(), model.dfbeta(), model.outlier_report(top=5)), strict=True
    ):
        pd.testing.assert_frame_equal(old, new)


def test_summary_names_an_arm_that_holds_every_flag():
    data = sample(subjects=100)
    X = pd.DataFrame({"dose": data.X[:, 1], "arm": data.groups % 2})
    y = data.y - data.X[:, 0] * data.coef[0]
    y[np.arange(4, 4 + 8 * 12, 8) + np.arange(12) % 4] += 30
    facts = fit(IRLTSGEERegressor, data, {"X": X, "y": y}).summary().facts
    assert facts["Concentrated in"].startswith("arm = 1: 1")


def test_two_unusual_subjects_do_not_make_their_arm_suspect():
    data = sample(subjects=60, visits=10)
    X = pd.DataFrame({"dose": data.X[:, 1], "arm": data.groups % 2})
    y = data.y - data.X[:, 0] * data.coef[0] + 30 * np.isin(data.groups, [1, 3])
    places = fit(IRLTSGEERegressor, data, {"X": X, "y": y}).summary().facts["Concentrated in"]
    assert places == "cluster 1: 10 of 10 rows; cluster 3: 10 of 10 rows"


@each(ESTIMATORS)
def test_a_single_contrast_has_its_estimate_and_interval(estimator):
    model = fit(estimator, sample(estimator), cov_type="mancl-derouen")
    table, names = model.coef_table(0.9), ["estimate", "std_error", "ci_lower", "ci_upper"]
    test = model.wald_test({table.index[-1]: 2}, 5, level=0.9)
    assert_allclose([getattr(test, name) for name in names], 2 * table[names].iloc[-1])
    assert test.statistic == pytest.approx(((test.estimate - 5) / test.std_error) ** 2)
    assert model.wald_test(["x0", "x1"]).estimate is None


def test_the_summary_can_show_ratios():
    model = fit(GEERegressor, sample(family="binomial"), family="binomial")
    for shown in (model.summary(exponentiate=True), skrobustgee.summary(model, exponentiate=True)):
        assert_allclose(shown.tables["Coefficients"], model.coef_table(exponentiate=True))
        assert "odds ratios" in shown.facts["Estimates"]
    with pytest.raises(ValueError, match="log and logit links"):
        fit(GEERegressor, sample()).summary(exponentiate=True)
