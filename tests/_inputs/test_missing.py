"""missing="drop" against fits to rows that were cleaned by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import CLASSIFIERS, ESTIMATORS, REGRESSORS, assert_same_fit, each, sample
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skrobustgee import GEERegressor, IRLTSGEERegressor, MMRMRegressor, metrics, plotting

HOLES = {"a": [3, 50, 51], "arm": [7, 50], "y": [20, 21], "id": [33], "time": [90]}
GONE = sorted({row for rows in HOLES.values() for row in rows})
FORMULA = "poly(a, 2) + b + arm"


def holed(estimator=GEERegressor):
    data = sample(estimator, subjects=70, contamination=0.05)
    table = pd.DataFrame(data.X, columns=["a", "b"]).assign(
        arm=np.where(data.groups % 2, "drug", "placebo"), y=data.y, id=data.groups, time=data.time
    )
    table = table.assign(unused=np.nan, id=table["id"].map("s{}".format))
    for name, rows in HOLES.items():
        table[name] = table[name].mask(table.index.isin(rows))
    table.loc[7, "arm"] = " "
    return table.set_axis(table.index[::-1] * 2)


def fit(estimator, table, **options):
    model = estimator(**{"formula": FORMULA, "random_state": 0} | options)
    return model.fit(table, table["y"], table["id"], time=table["time"])


@each([*ESTIMATORS, MMRMRegressor])
def test_it_equals_the_fit_to_the_complete_rows(estimator):
    table = holed(estimator)
    before, gone = table.copy(), np.isin(np.arange(280), GONE)
    if estimator is MMRMRegressor:  # Its missed visits stay.
        gone[HOLES["y"]] = False
    model, clean = fit(estimator, table, missing="drop"), fit(estimator, table[~gone])
    model = pickle.loads(pickle.dumps(model))
    assert_frame_equal(table, before)
    assert_same_fit(model, clean, rtol=1e-12)
    assert_array_equal(model.missing_rows_, gone)
    counts = {name: len(rows) for name, rows in HOLES.items() if gone[rows].all()}
    counts["groups"] = counts.pop("id")
    assert model.missing_counts_ == counts
    assert f"{gone.sum()} rows of 280, for missing values: a 3," in model.summary().facts["Dropped"]
    for name in ("fitted_values", "residuals", "leverage_values"):
        found = getattr(model, name)()
        assert found.index.equals(table.index) and found[gone].isna().all(axis=None)
        assert_allclose(found[~gone], getattr(clean, name)())
    for name in ("outliers_", "weights_", "outlier_probability_", "dispersion_", "raw_support_"):
        if hasattr(clean, name):
            assert_array_equal(getattr(model, name)[~gone], getattr(clean, name))
            assert not np.nan_to_num(getattr(model, name)[gone]).any()
    assert_frame_equal(model.outlier_report(10), clean.outlier_report(10), check_dtype=False)
    bare = model.without_data()
    assert bare.summary().facts["Dropped"] and not hasattr(bare, "missing_rows_")
    plotting.TrajectoryDisplay.from_estimator(model, by=np.arange(280) < 140)
    pyplot.close("all")


@each(ESTIMATORS)
def test_new_rows_are_nan_and_are_not_scored(estimator):
    table = holed(estimator)
    model = fit(estimator, table, missing="drop")
    lacking = np.isin(np.arange(280), HOLES["a"] + HOLES["arm"])
    names = ["predict", "predict_interval"]
    for name in names + ["predict_proba", "decision_function"] * (estimator in CLASSIFIERS):
        method = getattr(model, name)
        found = np.asarray(method(table), dtype=float)
        assert np.isnan(found[lacking]).all() and pd.isna(np.asarray(method(table[lacking]))).all()
        assert_allclose(found[~lacking], method(table[~lacking]))
    whole, weights = ~lacking & table["y"].notna().to_numpy(), np.linspace(1, 2, 280)
    weights[0], whole[0] = np.nan, False
    loss = "log_loss" if estimator in CLASSIFIERS else "squared_error"
    for scorer in (metrics.make_capped_scorer(loss), metrics.make_trimmed_scorer(loss)):
        expected = scorer(model, table[whole], table["y"][whole], sample_weight=weights[whole])
        assert scorer(model, table, table["y"], sample_weight=weights) == pytest.approx(expected)
    model = model if estimator in CLASSIFIERS else fit(GEERegressor, table, missing="drop")
    expected = model.score(table[whole], table["y"][whole], weights[whole])
    assert model.score(table, table["y"], weights) == pytest.approx(expected)
    with pytest.raises(ValueError, match="No row is left to score"):
        model.score(table[lacking], table["y"][lacking])


@pytest.mark.parametrize("correlation", ["ar1", "toeplitz", "unstructured"])
def test_a_dropped_row_leaves_its_gap_without_time(correlation):
    data = sample(subjects=80)
    kept = np.random.default_rng(0).random(320) > 0.2
    model = GEERegressor(correlation=correlation, missing="drop")
    model.fit(data.X, np.where(kept, data.y, np.nan), data.groups)
    timed = GEERegressor(correlation=correlation)
    timed.fit(data.X[kept], data.y[kept], data.groups[kept], time=data.time[kept])
    assert_same_fit(model, timed)
    assert_allclose(model.correlation_, timed.correlation_)


@each([GEERegressor, IRLTSGEERegressor])
def test_forecasts_and_checks_skip_the_same_rows(estimator):
    table = holed()
    model = fit(estimator, table[table["time"] < 2], missing="drop", correlation="ar1")
    later = table[~(table["time"] < 2)]
    whole = ~later.index.isin(table.index[GONE])

    def call(method, rows, *y):
        return method(rows, *(rows[it] for it in y), groups=rows["id"], time=rows["time"])

    computable = whole | later["y"].isna().to_numpy()
    assert_array_equal(np.isfinite(found := call(model.predict, later)), computable)
    assert_allclose(found[computable], call(model.predict, later[computable]))
    checked = call(model.check_rows, later, "y")
    assert_frame_equal(checked[whole], call(model.check_rows, later[whole], "y"))
    assert not checked["flagged"][~whole].any() and checked["time"].isna().sum() == 2
    twins = [call(model.with_history, rows, "y") for rows in (later, later[whole])]
    assert_array_equal(*(call(twin.predict, later.assign(time=9)) for twin in twins))


def test_other_kinds_of_holes():
    data = sample()
    kept = np.arange(160) > 5
    expected = GEERegressor().fit(data.X[kept], data.y[kept], data.groups[kept])

    def without(values, row):
        return [None if at == row else value for at, value in enumerate(values.tolist())]

    model = GEERegressor(missing="drop").fit(
        pl.DataFrame({"p": without(data.X[:, 0], 0), "q": data.X[:, 1]}),
        np.ma.masked_array(data.y, np.arange(160) == 1),
        pd.DataFrame({"centre": without(data.groups // 9, 2), "id": data.groups}),
        time=pd.to_datetime(without(data.time, 3), unit="D"),
        offset=pd.array(without(0 * data.time, 4), dtype="Float64"),
        sample_weight=without(1 + 0 * data.time, 5),
    )
    assert_same_fit(model, expected)
    assert list(model.missing_counts_) == ["p", "y", "groups", "time", "offset", "sample_weight"]


def test_cross_validation_through_a_scaler():
    data = sample()
    data.X[::9, 0], data.y[::13] = np.nan, np.nan
    model = make_pipeline(
        StandardScaler(), GEERegressor(correlation="independence", missing="drop")
    )
    assert (
        cross_val_score(
            model,
            data.X,
            data.y,
            cv=list(GroupKFold(3).split(data.X, groups=data.groups)),
            params={"geeregressor__groups": data.groups},
        )
        > 0.5
    ).all()


@each(REGRESSORS[:1] + CLASSIFIERS)
def test_errors(estimator):
    table = holed(estimator)
    with pytest.raises(ValueError, match="is missing .* missing='drop'"):
        fit(estimator, table)
    with pytest.raises(ValueError, match="none is left: unused 280, a 3"):
        fit(estimator, table, formula="a + unused", missing="drop")
    with pytest.raises(
        ValueError, match="(?s)infinite.*positions count the rows that were not dropped"
    ):
        fit(estimator, table.assign(b=np.inf), missing="drop")
    with pytest.raises(ValueError, match="missing must be one of"):
        fit(estimator, table, missing=True)
