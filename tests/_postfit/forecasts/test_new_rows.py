"""New rows that have weights of their own, or that all lack a value."""

import numpy as np
import pandas as pd
import pytest
from helpers import CLASSIFIERS, REGRESSORS, each, fit, rows_of, sample
from numpy.testing import assert_allclose

from skrobustgee import GEERegressor, IRLTSGEERegressor, MMRMRegressor
from skrobustgee.exceptions import DataWarning


def where(rows):
    return {"groups": rows.groups, "time": rows.time}


@each([GEERegressor, IRLTSGEERegressor, MMRMRegressor])
def test_new_rows_are_judged_at_their_own_weight(estimator):
    data = sample(subjects=400, visits=5)
    weights, mean = np.where(data.groups % 4, 25.0, 1.0), data.intercept + data.X @ data.coef
    data.y = mean + (data.y - mean) / np.sqrt(weights)
    old = data.time < 5
    model = fit(estimator, rows_of(data, old), {"sample_weight": weights[old]})
    for weight in (1, 25):
        new = rows_of(data, ~old & (weights == weight))
        given = where(new) | {"sample_weight": weight}
        band = model.predict_interval(new.X, kind="observation", **given)
        assert 0.89 < np.mean((band["ci_lower"] < new.y) & (new.y < band["ci_upper"])) < 0.995
        assert model.check_rows(new.X, new.y, **given)["flagged"].mean() < 0.03
    with pytest.warns(DataWarning, match="precision weights that vary.*Pass sample_weight"):
        model.check_rows(new.X, new.y, **where(new))


def test_a_weighted_history_gives_the_best_linear_forecast():
    data = sample(subjects=60)
    model, X = fit(GEERegressor, data, correlation="exchangeable"), data.X[:3]
    y, weights = model.predict(X) + [2.0, -1.0, 50.0], np.array([4.0, 0.25, 0.0])
    given = {"groups": [99] * 3, "time": [1, 2, 3], "sample_weight": weights}
    found = model.with_history(X, y, **given).predict(X[:1], groups=[99], time=[4])
    rho = model.correlation_
    solved = np.linalg.solve([[1, rho], [rho, 1]], [2.0, -1.0] * np.sqrt(weights[:2]))
    assert_allclose(found, model.predict(X[:1]) + rho * solved.sum())
    assert model.check_rows(X, y, **given)["observed"].isna().tolist() == [False, False, True]
    with pytest.raises(ValueError, match="sample_weight is negative"):
        model.check_rows(X, y, **given | {"sample_weight": -weights})


@each([*REGRESSORS, MMRMRegressor, *CLASSIFIERS])
@pytest.mark.parametrize("lacking", ["X", "y", "groups", "time"])
@pytest.mark.crossed
def test_a_batch_without_a_complete_row_is_skipped(estimator, lacking):
    data = sample(estimator)
    model = fit(estimator, rows_of(data, data.time < 4), missing="drop")
    whole, new = (rows_of(data, np.flatnonzero(data.time == 4)[:2]) for _ in range(2))
    new[lacking] = new[lacking] * np.nan
    method = "predict_proba" if estimator in CLASSIFIERS else "predict"
    before, after = (
        getattr(each, method)(whole.X, groups=whole.groups, time=whole.time + 1)
        for each in (model, model.with_history(**new))
    )
    assert_allclose(after, before)
    if estimator not in CLASSIFIERS:
        report = model.check_rows(**new)
        assert report["expected"].isna().all() and not report["flagged"].any()
        assert {*model.check_rows(**whole)} - {*report} <= {"group", "time"}
        band = model.predict_interval(new.X, kind="observation", **where(new))
        assert pd.isna(band).all(axis=None) == (lacking != "y")


@each([GEERegressor, IRLTSGEERegressor, MMRMRegressor])
@pytest.mark.parametrize(
    "options", [{"formula": "x + site"}, {"formula": "x", "dispersion": "site"}]
)
def test_an_unseen_level_flags_its_row_and_no_other(estimator, options):
    data = sample()
    data.X = pd.DataFrame({"x": data.X[:, 1], "site": np.where(data.groups % 2, "a", "b")})
    model, new = (
        fit(estimator, rows_of(data, data.time < 4), **options),
        rows_of(data, data.time == 4),
    )
    right = model.check_rows(**new)
    new.X = new.X.assign(site=["c", *new.X["site"][1:]])
    report = model.check_rows(**new)
    for found in (report, model.check_rows(**rows_of(new, np.arange(40) == 0))):
        row = found.iloc[0][["observed", "reason", "column", "flagged"]]
        assert row.tolist() == [new.y[0], "unseen level", "site", True]
    pd.testing.assert_frame_equal(
        report[right.columns][1:], right[1:], check_dtype=False, atol=1e-4
    )
    with pytest.raises(ValueError, match="not seen in fit"):
        model.with_history(**new)
