"""Clusters and time, as users have them."""

import datetime
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CLASSIFIERS,
    ESTIMATORS,
    REGRESSORS,
    ROBUST,
    assert_same_fit,
    each,
    fit,
    quietly,
    rows_of,
    sample,
)
from numpy.testing import assert_allclose, assert_array_equal

from skrobustgee import GEERegressor
from skrobustgee.exceptions import (
    CorrelationWarning,
    DataWarning,
    InferenceWarning,
    MissingGroupsWarning,
)


@each(ESTIMATORS)
@pytest.mark.parametrize("order", ["by visit", "shuffled"])
@pytest.mark.crossed
def test_row_order(estimator, order):
    data = sample(estimator, subjects=20, contamination=0.05, outlier_size=10)
    rows = np.argsort(data.time, kind="stable")
    if order == "shuffled":
        rows = np.random.default_rng(0).permutation(80)
    options = {"correlation": "ar1"} if estimator in REGRESSORS else {}
    first, second = (
        fit(estimator, data, **options),
        fit(estimator, rows_of(data, rows), **options),
    )
    assert_same_fit(first, second)
    assert_allclose(first.criteria(), second.criteria(), rtol=1e-6)
    assert_allclose(first.leverage_values().iloc[rows], second.leverage_values(), atol=1e-7)
    for name in (
        "outliers_",
        "raw_support_",
        "weights_",
        "distances_",
        "leverages_",
        "leverage_weights_",
    ):
        if hasattr(first, name):
            assert_allclose(getattr(first, name)[rows], getattr(second, name), rtol=1e-5)


def as_text(groups):
    return [f"p{group}" for group in groups]


IDS = {
    "list of text": as_text,
    "array of text": lambda g: np.array(as_text(g)),
    "category": lambda g: pd.Categorical(as_text(g), categories=as_text(range(99, -1, -1))),
    "floats": lambda g: g / 10 - 1,
    "huge integers": lambda g: 2**62 - g,
    "nullable": lambda g: pd.Series(g, dtype="Int64"),
    "arrow text": lambda g: pd.Series(as_text(g), dtype="string[pyarrow]"),
    "arrow integers": lambda g: pd.Series(g, dtype="int32[pyarrow]"),
    "frame": lambda g: pd.DataFrame({"id": as_text(g)}),
    "two-level index": lambda g: pd.MultiIndex.from_arrays([g // 7, g % 7]),
    "two columns": lambda g: pd.DataFrame({"centre": as_text(g // 7), "id": g % 7}),
    "list of columns": lambda g: [g // 7, pd.Series(as_text(g % 7))],
    "matrix": lambda g: np.column_stack([g // 7, g % 7]),
    "pairs": lambda g: list(zip(as_text(g // 7), g % 7, strict=True)),
    "mixed": lambda g: [f"p{x}" if x % 2 else int(x) for x in g],
    "dates": lambda g: pd.to_datetime(g, unit="D"),
}


@each(ESTIMATORS)
@pytest.mark.parametrize("kind", IDS)
@pytest.mark.crossed
def test_kinds_of_id(estimator, kind):
    data = sample(estimator)
    model = fit(estimator, data, {"groups": IDS[kind](data.groups)})
    assert_same_fit(model, fit(estimator, data))
    assert len(model.cooks_distance()) == 40


@each(ESTIMATORS)
@pytest.mark.parametrize(
    "broken",
    [
        lambda g: np.where(np.arange(160) == 3, np.nan, g),
        lambda g: [*as_text(g[:3]), None, *as_text(g[4:])],
        lambda g: [*as_text(g[:3]), float("nan"), *as_text(g[4:])],
        lambda g: [*as_text(g[:3]), " ", *as_text(g[4:])],
        lambda g: pd.Series(g, dtype="Int64").mask(np.arange(160) == 3),
        lambda g: pd.DataFrame({"centre": np.where(np.arange(160) == 3, None, "a"), "id": g}),
        lambda g: pd.MultiIndex.from_arrays([np.where(np.arange(160) == 3, np.nan, 1), g]),
        lambda g: np.ma.masked_array(g, np.arange(160) == 3),
    ],
)
def test_missing_id(estimator, broken):
    data = sample(estimator)
    with pytest.raises(ValueError, match=r"groups is missing .* 1 of 160 rows \(at position 3\)"):
        fit(estimator, data, {"groups": broken(data.groups)})


@each(REGRESSORS)
@pytest.mark.parametrize(
    "convert", [np.asarray, lambda t: pd.to_datetime(t, unit="D"), pd.Categorical]
)
def test_missing_time(estimator, convert):
    data = sample()
    with pytest.raises(ValueError, match=r"time is missing .*position 0, 1\)"):
        fit(estimator, data, {"time": convert(np.r_[np.nan, np.nan, data.time[2:]])})


@each(ESTIMATORS)
@pytest.mark.parametrize("name", ["y", "groups", "time", "offset"])
def test_wrong_length_or_shape(estimator, name):
    if estimator not in REGRESSORS and name in ("time", "offset"):
        name = "groups"
    data = sample(estimator)
    with pytest.raises(ValueError, match=f"{name} has 159 values but X has 160 rows"):
        fit(estimator, data, {name: data.time[1:]})
    with pytest.raises(ValueError, match=f"{name} must hold one value for each row"):
        fit(estimator, data, {name: data.X[..., None]})


@each(ESTIMATORS)
@pytest.mark.parametrize("name", ["y", "groups"])
def test_misaligned_series_is_positional_with_a_warning(estimator, name):
    data = sample(estimator)
    changes = {"X": pd.DataFrame(data.X), name: pd.Series(data[name], index=range(159, -1, -1))}
    with pytest.warns(DataWarning, match=f"index of {name} is ordered differently"):
        assert_same_fit(fit(estimator, data, changes), fit(estimator, data))


@each(ESTIMATORS)
def test_ids_that_differ_in_case_or_spaces(estimator):
    data = sample(estimator)
    groups = as_text(data.groups)
    groups[4] = "P1 "
    with pytest.warns(DataWarning, match="'P1 ' and 'p1'"):
        assert len(fit(estimator, data, {"groups": groups}).dfbeta()) == 41


@each(ESTIMATORS)
@pytest.mark.parametrize(("first", "kind"), [(2**53, np.float64), (2**24, np.float32)])
@pytest.mark.parametrize("convert", [np.asarray, np.flip, pd.Categorical])
@pytest.mark.crossed
def test_floats_that_cannot_hold_their_ids(estimator, first, kind, convert):
    data = sample(estimator)
    with pytest.warns(DataWarning, match="may have merged"):
        estimator().fit(data.X, data.y, convert((first + data.groups).astype(kind)))
    assert fit(estimator, data, {"groups": (first - 1 - data.groups).astype(kind)}).n_groups_ == 40


@each(REGRESSORS)
@pytest.mark.parametrize("first_centre", [20, 36])
def test_ids_that_restart_in_each_centre(estimator, first_centre):
    data = sample()
    ids = pd.DataFrame({"centre": data.groups // first_centre, "id": data.groups % first_centre})
    with pytest.warns(
        DataWarning, match=f"within {40 - first_centre} of the {first_centre} groups"
    ):
        fit(estimator, data, {"groups": ids["id"]})
    assert fit(estimator, data, {"groups": ids}).dfbeta().index[-1] == tuple(ids.iloc[-1])
    assert fit(estimator, data, {"time": np.r_[2, data.time[1:]]}).converged_


def test_columns_of_groups_that_name_single_rows():
    data = sample()
    with pytest.warns(MissingGroupsWarning, match="No two rows agree"):
        fit(GEERegressor, data, {"groups": [data.groups, data.time]})


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("2024-02-30", "does not exist"),
        ("2024-02-01T00:00Z", "time zone in some rows only"),
        ("01/02/2024", "holds text, such as '01/02/2024'"),
    ],
)
def test_text_that_is_not_quite_iso(last, message):
    with pytest.raises(ValueError, match=message):
        fit(GEERegressor, sample(), {"time": ["2024-01-01", "2024-01-02", "2024-01-03", last] * 40})


WEEKS = ["week 2", "week 10", "week 18", "week 26", "week 34"]
TIMES = {
    "seconds": lambda t: 1.7e9 + 86400 * t,
    "tenths": lambda t: t * 0.1,
    "dates": lambda t: pd.Timestamp("2024-03-01") + pd.to_timedelta(7 * t, "D"),
    "summer time": lambda t: pd.to_datetime(19810 + t, unit="D").tz_localize("Europe/Berlin"),
    "date objects": lambda t: [datetime.date(2024, 1, int(day)) for day in t],
    "arrow dates": lambda t: pd.Series(pd.to_datetime(t, unit="D")).astype("timestamp[s][pyarrow]"),
    "ISO dates": lambda t: [f"2024-03-{day:02}" for day in t],
    "ISO months": lambda t: pd.Categorical([f"2024-{month:02}" for month in t]),
    "ISO zones": lambda t: [f"2024-03-01T{2 * hour:02}:30+{hour:02}:00" for hour in t],
    "durations": lambda t: t.astype("timedelta64[h]"),
    "months": lambda t: pd.PeriodIndex([f"2024-{month}" for month in t], freq="M"),
    "ordered categories": lambda t: pd.Categorical.from_codes(t - 1, WEEKS, ordered=True),
    "categories of numbers": lambda t: pd.Categorical(3 * t),
}


@each(REGRESSORS)
@pytest.mark.parametrize("correlation", ["ar1", "unstructured"])
@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.crossed
def test_kinds_of_time_with_a_skipped_visit(estimator, correlation, kind):
    data, expected = with_a_skipped_visit(estimator, correlation)
    model = fit(estimator, data, {"time": TIMES[kind](data.time)}, correlation=correlation)
    assert_same_fit(model, expected)
    assert correlation in str(model.summary())


@cache
def with_a_skipped_visit(estimator, correlation):
    data = sample(subjects=80, visits=5, correlation="ar1", rho=-0.4)
    data = rows_of(data, (data.time != 2) | (data.groups % 3 > 0))
    return data, fit(estimator, data, correlation=correlation)


@each(REGRESSORS)
@pytest.mark.parametrize("convert", [list, np.array, pd.Categorical, pd.Series])
def test_time_as_text_is_refused(estimator, convert):
    data = sample()
    with pytest.raises(ValueError, match=r"time holds text, such as 'week 2'.*to_datetime"):
        fit(estimator, data, {"time": convert([WEEKS[t - 1] for t in data.time])})


@each(REGRESSORS)
def test_repeated_time(estimator):
    data = sample()
    data.time[8:12] = [0, 1, 1, 2]
    for correlation in ("ar1", "unstructured", np.eye(5)):
        with pytest.raises(ValueError, match=r"time is repeated .* group 'p2'"):
            fit(estimator, data, {"groups": as_text(data.groups)}, correlation=correlation)
    assert fit(estimator, data).converged_


@each(REGRESSORS)
@pytest.mark.parametrize("cause", ["never seen together", "8 clusters are too few for 10 visits"])
def test_unstructured_without_the_data_for_it(estimator, cause):
    data = sample(subjects=8, visits=10)
    if "never" in cause:
        data = sample(subjects=100)
        data = rows_of(data, data.time != np.where(data.groups % 2, 1, 4))
    with quietly(), pytest.warns(CorrelationWarning, match=cause):
        model = fit(estimator, data, correlation="unstructured")
    assert np.linalg.eigvalsh(model.correlation_)[0] > 0
    assert np.isfinite(model.coef_table()).all(axis=None)


@each(REGRESSORS)
def test_unstructured_refuses_thousands_of_times(estimator):
    with pytest.raises(ValueError, match="at most 100 visits, but time has 4000 distinct"):
        fit(estimator, sample(subjects=1000), {"time": np.arange(4000)}, correlation="unstructured")


def test_fixed_matrix_needs_a_row_for_each_visit():
    data = sample(visits=5, correlation="ar1")
    matrix, data = data.correlation, rows_of(data, data.time != 2)
    with pytest.raises(ValueError, match="5 x 5, but time has 4 distinct"):
        fit(GEERegressor, data, correlation=matrix)
    declared = fit(
        GEERegressor, data, {"time": TIMES["ordered categories"](data.time)}, correlation=matrix
    )
    assert_same_fit(
        declared, fit(GEERegressor, data, correlation=np.delete(np.delete(matrix, 1, 0), 1, 1))
    )


@each(REGRESSORS)
def test_negative_correlation_is_clipped_for_the_largest_cluster(estimator):
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(401), [2] * 400 + [60])
    errors = rng.normal(size=860)
    errors -= 0.5 * (np.bincount(groups, errors) / np.bincount(groups))[groups]
    with pytest.warns(CorrelationWarning, match="clipped"):
        model = estimator(correlation="exchangeable", random_state=0).fit(
            rng.normal(size=(860, 1)), errors, groups
        )
    assert -1 / 59 < model.correlation_ < 0


@each(REGRESSORS)
@pytest.mark.parametrize(("rho", "tolerance"), [(0.99, 0.006), (-0.5, 0.05)])
@pytest.mark.crossed
def test_extreme_ar1(estimator, rho, tolerance):
    data = sample(subjects=1000, visits=6, correlation="ar1", rho=rho)
    assert fit(estimator, data, correlation="ar1").correlation_ == pytest.approx(rho, abs=tolerance)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [(e, {"correlation": c}) for e in REGRESSORS for c in ("exchangeable", "ar1")]
    + [
        (CLASSIFIERS[0], {}),
        (CLASSIFIERS[1], {}),
        (CLASSIFIERS[2], {"association": "independence"}),
    ],
)
@pytest.mark.crossed
def test_long_clusters_need_no_square_matrix(estimator, options):
    data = sample(estimator, subjects=20_000, visits=5)
    data.groups, data.time = np.divmod(np.arange(100_000), 5000)
    tracemalloc.start()
    model = fit(estimator, data, cov_type="kauermann-carroll", **options)
    model.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2 * 8 * (0.7 if estimator in ROBUST else 0.25)  # Of one such matrix.


@each(ESTIMATORS)
def test_too_few_clusters(estimator):
    data = sample(estimator)
    singles = fit(estimator, data, {"groups": np.arange(160)})
    assert getattr(singles, "correlation_", 0) == 0
    with quietly(), pytest.warns(InferenceWarning, match="only one cluster"):
        model = fit(estimator, data, {"groups": np.zeros(160)})
        model.coef_table()
    assert (model.coef_table()["std_error"] > 1e-3).all()
    with quietly(), pytest.warns(InferenceWarning, match="3 clusters for .* not valid"):
        fit(estimator, data, {"groups": data.groups % 3}, cov_type="robust").coef_table()


def test_default_time_is_the_position_in_the_cluster():
    data = sample(correlation="ar1")
    by_visit = rows_of(data, np.argsort(data.time, kind="stable"))
    model = fit(GEERegressor, by_visit, {"time": None}, correlation="ar1")
    assert_array_equal(
        model.coef_.round(9), fit(GEERegressor, data, correlation="ar1").coef_.round(9)
    )
