"""Average marginal effects, against statsmodels and against averages of predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ESTIMATORS, MLE, ROBUST, each, quietly, read_inference, response_for, trial
from numpy.testing import assert_allclose

from skrobustgee import GEERegressor, GMWMMultinomialClassifier
from skrobustgee.exceptions import InferenceWarning

TRIAL = trial()
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": TRIAL["id"], "use_correction": False}}


def fit(model, response, table=TRIAL, **more):
    return model.fit(table, table[response], table["id"], **more)


def average(model, table=TRIAL, **changes):
    predict = getattr(model, "predict_proba", model.predict)
    return predict(table.assign(**changes)).mean(axis=0)


def test_slopes_and_risk_differences_against_statsmodels():
    model = fit(
        GEERegressor("binomial", None, "independence", cov_type="robust", formula="dose + male"),
        "event",
    )
    peer = smf.logit("event ~ dose + male", TRIAL).fit(disp=0, tol=1e-12, **CLUSTERED)
    expected = peer.get_margeff(dummy=True)
    table = pd.concat([model.marginal_effects(name) for name in ("dose", "male")])
    assert table.index.tolist() == ["slope of dose", "1 - 0"]
    assert_allclose(
        table[["estimate", "std_error"]].T, [expected.margeff, expected.margeff_se], 1e-6
    )


def test_class_probabilities_against_statsmodels():
    table = TRIAL.assign(grade=pd.qcut(TRIAL["amount"], 3, labels=False))
    model = fit(
        GMWMMultinomialClassifier(**MLE, cov_type="robust", formula="dose + age"), "grade", table
    )
    expected = smf.mnlogit("grade ~ dose + age", table).fit(disp=0, **CLUSTERED).get_margeff()
    effects = model.marginal_effects("dose")
    assert effects.index.names == ["class", "contrast"]
    assert_allclose(effects["estimate"], expected.margeff[0], rtol=1e-6)
    assert_allclose(effects["std_error"], expected.margeff_se[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "link", "response"),
    [
        ("gaussian", "identity", "amount"),
        ("poisson", "log", "count"),
        ("gamma", "inverse", "amount"),
        ("binomial", "logit", "event"),
        ("binomial", "probit", "event"),
        ("binomial", "cloglog", "event"),
    ],
)
def test_estimates_and_errors_against_numerical_derivatives(family, link, response):
    formula = "arm * log(dose) + site * poly(age, 2)"
    model = fit(GEERegressor(family, link, formula=formula, cov_type="mancl-derouen"), response)
    south, dose = TRIAL.query("site == 'south'"), TRIAL["dose"]

    def by_hand():
        return np.array(
            [
                (average(model, dose=dose + 1e-3) - average(model, dose=dose - 1e-3)) / 2e-3,
                average(model, dose=dose + 1) / average(model),
                average(model, south, arm="c") - average(model, south, arm="a"),
                average(model, arm="b", age=60) / average(model, arm="a", age=60),
            ]
        )

    rows = [
        model.marginal_effects("dose").iloc[0],
        model.marginal_effects("dose", kind="ratio").iloc[0],
        model.marginal_effects("arm", by="site").loc["south", "c - a"],
        model.marginal_effects("arm", at={"age": [30, 60]}, kind="ratio").loc[60, "b / a"],
    ]
    assert_allclose([row["estimate"] for row in rows], by_hand(), rtol=1e-6)
    start, gradient = np.r_[model.intercept_, model.coef_], []
    for step in np.diag(1e-4 * np.sqrt(model.covariance_.diagonal())):
        ends = []
        for point in (start + step, start - step):
            model.intercept_, model.coef_ = point[0], point[1:]
            ends.append(by_hand())
        gradient.append((ends[0] - ends[1]) / (2 * step.sum()))
    errors = np.sqrt(np.diag(np.transpose(gradient) @ model.covariance_ @ gradient))
    assert_allclose([row["std_error"] for row in rows], errors, rtol=1e-4)


@each([*ROBUST[:2], GMWMMultinomialClassifier])
def test_rows_with_wrong_covariates_stay_out(estimator):
    table = TRIAL.copy()
    table.loc[:4, "dose"] = 999
    with quietly():
        model = estimator(formula="site * dose", random_state=0)
        model.fit(table, response_for(estimator, table), table["id"])
    report = model.outlier_report()
    kept = table.drop(report.index[report["reason"] == "covariate"])
    assert kept["dose"].max() < 999
    expected = average(model, kept, site="south") - average(model, kept, site="north")
    assert_allclose(model.marginal_effects("site")["estimate"], expected)


@each(ESTIMATORS)
def test_it_works_without_a_formula_and_needs_the_rows(estimator):
    X, y = TRIAL[["arm", "dose"]], response_for(estimator, TRIAL)
    fits = [
        estimator(formula=f, random_state=0).fit(X, y, TRIAL["id"]) for f in (None, "dose + arm")
    ]
    assert_allclose(*(model.marginal_effects("dose", by="arm") for model in fits), rtol=1e-4)
    with pytest.raises(ValueError, match="needs the training rows"):
        fits[0].without_data().marginal_effects("dose")


def test_offsets_are_the_rows_own_unless_set():
    offset = np.log(TRIAL["visit"])
    model = fit(GEERegressor("poisson", formula="dose"), "count", offset=offset)
    for at, used in ((None, offset), ({"offset": 0}, 0)):
        expected = model.coef_[0] * model.predict(TRIAL, offset=used).mean()
        assert_allclose(model.marginal_effects("dose", at=at)["estimate"], expected)


def test_trials_count_as_rows():
    cells = TRIAL.groupby(["id", "male", "age"], as_index=False)["event"].agg(["mean", "size"])
    model = GEERegressor("binomial", None, "independence", formula="male * age")
    expected = fit(model, "event").marginal_effects("male")
    fit(model, "mean", cells, sample_weight=cells["size"])
    assert_allclose(model.marginal_effects("male"), expected, rtol=1e-6)


def test_an_empty_cell_gives_nan_and_an_empty_group_no_row():
    with quietly():
        table = TRIAL.query("arm != 'c' or site != 'south'")
        model = fit(GEERegressor(formula="arm * site + dose"), "amount", table)
        read_inference(model)
    with pytest.warns(InferenceWarning, match="not estimable"):
        effects = model.marginal_effects("arm", by="site")["estimate"]
    assert effects.index[effects.isna()].tolist() == [("south", "c - a")]
    assert len(model.marginal_effects("dose", by=["arm", "site"])) == 5


def test_errors_name_the_cause():
    model = fit(GEERegressor(formula="arm + dose + sqrt(visit - 1)"), "amount")
    for arguments, words in (
        ({"variable": "age"}, "not one of the model's variables"),
        ({"variable": "arm", "kind": "odds"}, "kind must be one of"),
        ({"variable": "arm", "by": "dose"}, "Choose some in at"),
        ({"variable": "arm", "at": {"arm": "a"}}, "nothing to compare"),
        ({"variable": "arm", "at": {"dose": -999}, "kind": "ratio"}, "positive means"),
        ({"variable": "visit"}, "no finite slope"),
    ):
        with pytest.raises(ValueError, match=words):
            model.marginal_effects(**arguments)
