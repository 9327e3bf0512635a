"""The time axis and the ids: one reading of the same instants and subjects, in fit and after."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same_fit, fit, rows_of, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skrobustgee import GEERegressor, IRLTSGEERegressor, MMRMRegressor, OrdinalGEEClassifier
from skrobustgee.exceptions import DataWarning
from skrobustgee.preprocessing import SubjectMeans

BY_VISIT = {
    "GEE toeplitz": (GEERegressor, {"correlation": "toeplitz"}),
    "GEE unstructured": (GEERegressor, {"correlation": "unstructured"}),
    "MMRM": (MMRMRegressor, {}),
    "MMRM ar1": (MMRMRegressor, {"covariance": "ar1"}),
}
MODELS = BY_VISIT | {
    "IRLTS": (IRLTSGEERegressor, {"correlation": "toeplitz"}),
    "ordinal": (OrdinalGEEClassifier, {"association": "uniform"}),
}
ZONES = ["UTC", "Europe/Berlin", "America/New_York", "Asia/Kolkata", "Australia/Sydney"]
# Ways to write the same instants.
FORMS = {
    "seconds": lambda it: it.dt.as_unit("s"),
    "nanoseconds": lambda it: it.dt.as_unit("ns"),
    "objects": lambda it: it.astype(object),
    "datetimes": lambda it: [each.to_pydatetime() for each in it],
    "categories": lambda it: it.astype("category"),
    "polars": lambda it: pl.Series(it.dt.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC"),
    "ISO": lambda it: it.map(pd.Timestamp.isoformat),
    "spaced": lambda it: it.dt.strftime("%Y-%m-%d %H:%M:%S %z"),
}
WRITTEN = st.tuples(st.sampled_from(ZONES), st.sampled_from(list(FORMS)))
SEEDED = settings(derandomize=True, max_examples=40, deadline=None, database=None)
PANEL = sample(subjects=30, visits=6, correlation="ar1")
OLD = PANEL.time < 6


def forecast(at_fit, later, groups=PANEL.groups[OLD], new_groups=PANEL.groups[~OLD]):
    model = GEERegressor(correlation="ar1").fit(PANEL.X[OLD], PANEL.y[OLD], groups, time=at_fit)
    model = pickle.loads(pickle.dumps(model))
    return np.append(model.coef_, model.predict(PANEL.X[~OLD], groups=new_groups, time=later))


def by_numbers(time=PANEL.time):
    return forecast(time[OLD], time[~OLD])


@SEEDED
@given(WRITTEN, WRITTEN, st.sampled_from(["30min", "5h", "D", "7D"]), st.integers(-8, 2))
def test_the_same_instants_give_the_same_fit_and_forecasts(at_fit, later, step, shift):
    # Berlin's summer time begins before the visits, among them, or after them.
    change = pd.Timestamp("2024-03-31", tz="Europe/Berlin")
    before = pd.date_range(end=change, periods=9, freq=step)[:-1]
    visits = before.append(pd.date_range(change, periods=9, freq=step))[8 + shift :]
    instants = pd.Series(visits[PANEL.time])
    parts = [
        FORMS[form](instants[rows].dt.tz_convert(zone).reset_index(drop=True))
        for rows, (zone, form) in ((OLD, at_fit), (~OLD, later))
    ]
    assert_allclose(forecast(*parts), by_numbers(), rtol=1e-6)


@SEEDED
@given(
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%Y-%m-%d"]),
    st.integers(1, 11),
    st.sampled_from([object, "string", "category"]),
)
def test_the_next_day_is_read_in_the_format_of_the_fit(form, month, dtype):
    days = pd.Series(pd.Timestamp(2024, month, 26) + pd.to_timedelta(PANEL.time, "D"))
    texts = days.dt.strftime(form)
    found = forecast(texts[OLD].astype(dtype), texts[~OLD].astype(dtype))
    assert_allclose(found, by_numbers(), rtol=1e-6)


MONTHS = pd.Series(pd.period_range("2024-08", periods=7, freq="M")[PANEL.time])
AS_MONTHS = [MONTHS, MONTHS.astype(str), MONTHS.dt.strftime("%b %Y"), MONTHS.astype("category")]


@pytest.mark.parametrize("at_fit", AS_MONTHS)
def test_the_next_month_is_read_in_any_form(at_fit):
    for later in AS_MONTHS:
        assert_allclose(forecast(at_fit[OLD], later[~OLD]), by_numbers(), rtol=1e-6)


def test_dates_that_lose_their_zone_are_warned_of():
    hours = pd.Series(pd.date_range("2024-01-10", periods=7, freq="h", tz="Asia/Tokyo")[PANEL.time])
    local = hours.dt.tz_localize(None)
    for at_fit, later in ((hours, local), (local, hours)):
        with pytest.warns(DataWarning, match="taken to be in Asia/Tokyo"):
            assert_allclose(forecast(at_fit[OLD], later[~OLD]), by_numbers(), rtol=1e-6)


def test_a_known_row_is_refused_in_any_zone():
    hours = pd.Series(pd.date_range("2024-01-10", periods=7, freq="h", tz="UTC")[PANEL.time])
    model = fit(GEERegressor, PANEL, {"time": hours})
    with pytest.raises(ValueError, match="already in the history"):
        model.with_history(
            PANEL.X, PANEL.y, groups=PANEL.groups, time=hours.dt.tz_convert("Asia/Tokyo")
        )


def rounded(data, kind):
    ages = np.random.default_rng(0).uniform(20, 80, 200).astype(kind)[data.groups]
    return (ages + (data.time / 10).astype(kind)) - ages


def late(data):
    time = data.time / 10
    time[[1, 7, 13, 19, 20]] += [0.004, -0.01, 0.02, 0.004, -0.004]
    return time


@pytest.mark.parametrize("name", MODELS)
def test_rounding_and_a_few_late_rows_give_the_punctual_fit(name):
    estimator, options = MODELS[name]
    data = sample(estimator, 80, 5)
    punctual = fit(estimator, data, {"time": data.time / 10}, **options)
    beyond = {"X": data.X[:5], "groups": np.arange(5), "time": np.full(5, 0.6)}
    for time in (rounded(data, np.float64), rounded(data, np.float32), late(data)):
        model = fit(estimator, data, {"time": time}, **options)
        assert_same_fit(model, punctual, rtol=1e-4)
        assert_allclose(model.predict(**beyond), punctual.predict(**beyond), rtol=1e-4)
    assert "Off schedule" not in punctual.summary().facts
    assert model.summary().facts["Off schedule"].startswith("5 rows")


def test_a_late_row_keeps_its_own_time_in_the_report_and_is_known_by_it():
    data = sample(subjects=80, visits=5)
    data.y[13] += 100
    model = fit(IRLTSGEERegressor, data, {"time": (time := late(data))}, correlation="toeplitz")
    assert model.outlier_report().loc[13, "time"] == time[13]
    with pytest.raises(ValueError, match="already in the history"):
        model.check_rows(data.X[[13]], data.y[[13]], groups=data.groups[[13]], time=time[[13]])


def test_a_late_row_adds_no_visit_to_a_model_of_dropout():
    data = sample(subjects=80, visits=5)
    data.X = pd.DataFrame({"arm": data.groups % 2, "visit": data.time})
    stayed = (data.time <= 3 + data.groups % 3) | (data.groups < 5)
    first, second = (
        GEERegressor(dropout="previous").fit(
            data.X[stayed], data.y[stayed], data.groups[stayed], time=time[stayed]
        )
        for time in (data.time / 10, late(data))
    )
    assert_same_fit(first, second)


@pytest.mark.parametrize("name", BY_VISIT)
def test_a_time_whose_visit_is_ambiguous_is_named(name):
    (estimator, options), data = BY_VISIT[name], sample(subjects=200, visits=4)
    halfway = np.where((data.time == 2) & (data.groups < 18), 2.5, data.time)
    many = np.where((data.time > 2) & (data.groups < 70), data.time + 0.1, data.time)
    for time, named in ((halfway, "2.5"), (many, "3.1, 4.1")):
        with pytest.warns(Warning) as caught:
            fit(estimator, data, {"time": time}, **options)
        assert any(f"one visit: {named}." in str(it.message) for it in caught)


def test_real_times_stay_as_they_are():
    data, rng = sample(subjects=80, visits=5), np.random.default_rng(0)
    rare_last = (data.time < 5) | (data.groups < 3)
    for rows, time in (
        (slice(None), data.time + rng.uniform(-0.2, 0.2, 400)),
        (slice(None), 30.0 * data.time + rng.integers(-6, 7, 400)),
        (slice(None), np.array([0, 0, 1e-4, 1, 1 + 1e-4, 500])[data.time]),
        (rare_last, np.array([0, 0, 4, 8, 12, 12.5])[data.time]),
    ):
        model = fit(MMRMRegressor, rows_of(data, rows), {"time": time[rows]}, covariance="ar1")
        assert_array_equal(model.fitted_model_.data.time, time[rows])


def test_a_model_of_the_real_gaps_keeps_the_late_times():
    data = sample(subjects=80, visits=5)
    for estimator, options in (
        (GEERegressor, {"correlation": "ar1"}),
        (MMRMRegressor, {"covariance": "growth"}),
    ):
        model = fit(estimator, data, {"time": late(data)}, **options)
        assert_array_equal(model.fitted_model_.data.time, late(data))


@pytest.mark.parametrize("covariance", ["ar1", "toeplitz", None])
def test_a_declared_visit_without_rows_is_a_lag(covariance):
    truth = 0.7 ** np.abs(np.subtract.outer(range(5), range(5)))
    kept, rng = [0, 1, 3, 4], np.random.default_rng(0)
    y = rng.multivariate_normal(np.zeros(5), truth, 2000)[:, kept].ravel()
    time = pd.Categorical.from_codes(np.tile(kept, 2000), [*"abcde"], ordered=True)
    model = MMRMRegressor(covariance) if covariance else GEERegressor(correlation="toeplitz")
    model.fit(rng.normal(size=(8000, 1)), y, np.arange(8000) // 4, time=time)
    assert_allclose(model.correlation_, truth, atol=0.04)
    assert "c" in str(model.summary())


def test_named_columns_of_groups_come_in_any_order():
    ids = pd.DataFrame({"centre": PANEL.groups // 6, "id": PANEL.groups % 6})
    swapped = ids.loc[~OLD, ["id", "centre"]]
    times = PANEL.time[OLD], PANEL.time[~OLD]
    for new in (
        swapped,
        pd.MultiIndex.from_frame(swapped),
        pl.DataFrame(swapped.to_dict("list")),
        [swapped["id"], swapped["centre"]],
        swapped.rename(columns={"centre": "site"}),
    ):
        assert_allclose(forecast(*times, ids[OLD], new), by_numbers())


DAYS = pd.Series(pd.to_datetime(PANEL.groups, unit="D"))
TEXTS = pd.Series(PANEL.groups).map("p{}".format)


@pytest.mark.parametrize(
    ("at_fit", "later"),
    [
        (TEXTS, TEXTS + " "),
        (TEXTS, TEXTS.str.upper()),
        (TEXTS.str[1:].str.zfill(3), TEXTS.str[1:]),
        (PANEL.groups + 0.1, np.float32(PANEL.groups + 0.1)),
        (DAYS, DAYS.dt.tz_localize("Asia/Tokyo")),
    ],
    ids=["spaces", "case", "zeros", "float32", "zone"],
)
def test_an_unknown_id_that_reads_like_a_known_one_is_named(at_fit, later):
    with pytest.warns(DataWarning, match="groups holds .*, where fit had"):
        forecast(PANEL.time[OLD], PANEL.time[~OLD], at_fit[OLD], later[~OLD])
    means = SubjectMeans("id").fit(pd.DataFrame({"id": at_fit, "y": PANEL.y}))
    with pytest.warns(DataWarning, match="where fit had"):
        means.transform(pd.DataFrame({"id": later, "y": PANEL.y}))


def test_equal_ids_of_another_dtype_or_zone_are_recognised():
    zoned, times = DAYS.dt.tz_localize("UTC"), (PANEL.time[OLD], PANEL.time[~OLD])
    for at_fit, later in (
        (PANEL.groups, PANEL.groups * 1.0),
        (TEXTS, TEXTS.astype("category")),
        (DAYS, DAYS.dt.as_unit("ms")),
        (zoned, zoned.dt.tz_convert("Asia/Tokyo")),
    ):
        assert_allclose(forecast(*times, at_fit[OLD], later[~OLD]), by_numbers())
