"""GEERegressor against the stored fits of R's geepack."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose

from skrobustgee import GEERegressor

REFERENCE = json.loads((ROOT / "tests" / "reference" / "geepack.json").read_text())
DATA = pd.DataFrame(REFERENCE["data"]).sample(frac=1, random_state=0)
KEYS = ("family", "link", "correlation", "rows", "weighted")


def cases(test=lambda case: True):
    chosen = [case for case in REFERENCE["fits"] if test(case)]
    assert chosen
    return pytest.mark.parametrize("case", chosen, ids=lambda c: "-".join(str(c[k]) for k in KEYS))


def refit(case, **options):
    rows = DATA[DATA[case["rows"]]]
    correlation = REFERENCE["fixed"] if case["correlation"] == "fixed" else case["correlation"]
    extra = {"offset": rows["off"], "sample_weight": rows["w"]} if case["weighted"] else {}
    model = GEERegressor(
        case["family"], case["link"], correlation, **{"cov_type": "robust"} | options
    )
    X = rows[["x1", "x2", "arm"]]
    return model.fit(X, rows[case["family"]], rows["id"], time=rows["time"], **extra)


@cases()
def test_fit(case):
    model = refit(case)
    assert_allclose(np.r_[model.intercept_, model.coef_], case["coef"], rtol=1e-6)
    assert_allclose(np.sqrt(model.covariance_.diagonal()), case["robust"], rtol=1e-6)
    assert_allclose(model.scale_, case["scale"], rtol=1e-6)
    assert_allclose(
        refit(case, cov_type="naive").coef_table()["std_error"], case["naive"], rtol=1e-6
    )
    if case["correlation"] != "fixed":
        assert_allclose(model.correlation_table()["estimate"], case["alpha"], rtol=1e-6)


@cases(lambda case: "anova" in case and case["weighted"])
def test_anova(case):
    table = refit(case).anova()
    assert table["df"].to_dict() == {"x1": 1, "x2": 1, "arm": 2}
    assert_allclose(table["statistic"], case["anova"], rtol=1e-6)


@cases(lambda case: "criteria" in case and case["rows"] != "dropout")
def test_criteria(case):
    # geepack's gamma quasi-likelihood has a misplaced bracket, which leaves only CIC right.
    compared = slice(2 if case["family"] == "gamma" else 0, None)
    assert_allclose(refit(case).criteria().iloc[compared], case["criteria"][compared], rtol=1e-6)


@cases(
    lambda case: (
        (case["family"], case["rows"]) == ("gaussian", "balanced")
        and case["correlation"] not in ("independence", "fixed")
    )
)
def test_correlation_error(case):
    assert_allclose(refit(case).correlation_table()["std_error"], case["alpha_error"], rtol=1e-6)
