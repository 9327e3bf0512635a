"""New rows are judged as a fit would judge them, and become history without changing the past."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, each, fit, quietly, rows_of, sample
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

from skrobustgee import GEERegressor, IRLTSGEERegressor, MMRMRegressor
from skrobustgee._postfit.forecasts.history import RowsBySubject

THREE = [GEERegressor, IRLTSGEERegressor, MMRMRegressor]


def given(rows, **changes):
    return dict(rows) | changes


def forecast(model, rows):
    return model.predict(rows.X, groups=rows.groups, time=rows.time)


def weeks(subjects=60, **options):
    """Return the first four visits, the fifth and the sixth."""
    data = sample(subjects=subjects, visits=6, **{"rho": 0.8} | options)
    return [rows_of(data, rows) for rows in (data.time < 5, data.time == 5, data.time == 6)]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_the_probabilities_are_near_those_of_a_fit_to_all_rows(family):
    options = {"family": family, "link": "log" if family == "gamma" else None}
    faults = {"contamination": 0.04, "contamination_type": "within", "outlier_size": 10}
    data = sample(subjects=400, visits=5, rho=0.8, **options, **faults)
    new = (data.groups < 30) | ((data.groups < 90) & (data.time == 3))
    with quietly():
        whole, model = (fit(IRLTSGEERegressor, rows_of(data, it), **options) for it in (..., ~new))
    report = model.check_rows(**rows_of(data, new))
    expected = whole.outlier_report(len(new)).sort_index()[new].reset_index(drop=True)
    assert list(report) == [*expected.columns[:9], "column", "slip", "suggested", "flagged"]
    assert report["flagged"].sum() > 4
    assert np.abs(report["outlier_probability"] - expected["outlier_probability"]).mean() < 0.01
    assert_array_equal(report["flagged"], report["outlier_probability"] > 0.5)
    assert np.mean(report["reason"] == expected["reason"]) > 0.98
    assert np.median(np.abs(report["subject_residual"] - expected["subject_residual"])) < 0.1


def test_each_fault_gets_its_reason():
    first, fifth, _ = weeks(200, rho=0.95)
    model = fit(IRLTSGEERegressor, first)
    level = forecast(model, fifth) - model.predict(fifth.X)
    far = np.argsort(-np.abs(level[3:]))[0] + 3
    fifth.y[0] += 30
    fifth.X[1, 1] *= 100
    fifth.y[far] -= 2 * level[far]
    report = model.check_rows(**fifth)
    assert report["reason"][[0, 1, far]].tolist() == ["response", "covariate", "within subject"]
    assert report["column"][:2].tolist() == ["", "x1"] and report["flagged"].sum() < 6
    stranger = rows_of(first, first.groups == 5)
    shifted = model.check_rows(**given(stranger, y=stranger.y + 9, groups=[-1] * 4))
    assert shifted["reason"].tolist() == ["subject"] * 4


@each(THREE)
def test_a_check_does_not_depend_on_other_subjects_rows_in_the_batch(estimator):
    first, fifth, _ = weeks()
    fifth.y[::7] += 4
    model = fit(estimator, first)
    report = model.check_rows(**fifth).drop(columns=["slip", "suggested"])
    alone = pd.concat([model.check_rows(**rows_of(fifth, [at])) for at in range(9)])
    assert_frame_equal(alone[list(report)].reset_index(drop=True), report[:9], atol=1e-5)
    assert_allclose(report["subject_expected"], forecast(model, fifth))
    assert_allclose(report["expected"], model.predict(fifth.X))
    assert report["flagged"][::7].all()
    assert ("outlier_probability" in report) == (estimator is IRLTSGEERegressor)


def test_a_classical_residual_is_the_conditional_one():
    first, fifth, _ = weeks(2000)
    model = fit(GEERegressor, first, correlation="exchangeable")
    alpha, report = model.correlation_, model.check_rows(**fifth)
    deviation = np.sqrt(model.scale_ * (1 - 4 * alpha**2 / (1 + 3 * alpha)))
    assert_allclose(
        report["subject_residual"], (fifth.y - forecast(model, fifth)) / deviation, 0.01
    )


def test_a_binary_fit_gives_no_probability_and_reads_words():
    first, fifth, _ = weeks(200, family="binomial", rho=0.5)
    words = np.array(["no", "yes"])
    model = fit(IRLTSGEERegressor, first, {"y": words[first.y.astype(int)]}, family="binomial")
    report = model.check_rows(**given(fifth, y=words[fifth.y.astype(int)]))
    assert "outlier_probability" not in report and report["flagged"].mean() < 0.02
    assert_array_equal(report["subject_residual"] > 0, fifth.y)


@pytest.mark.parametrize(
    "model",
    [
        IRLTSGEERegressor(),
        IRLTSGEERegressor(reweight=False, random_state=0),
        MMRMRegressor(resistant=True),
        MMRMRegressor("random_slope", resistant=True),
    ],
    ids=str,
)
def test_history_informs_forecasts_unless_it_is_wrong_and_the_past_stands(model):
    first, fifth, sixth = weeks(correlation="ar1", random_slopes=0.3)
    model.fit(**first)
    before, report = forecast(model, sixth), model.outlier_report(20)
    later = model.with_history(**given(fifth, y=fifth.y + 1e3 * (fifth.groups < 5)))
    after = forecast(later, sixth)
    assert_allclose(after[:5], before[:5], atol=1e-3)
    assert np.mean((after - sixth.y)[5:] ** 2) < 0.95 * np.mean((before - sixth.y)[5:] ** 2)
    assert_array_equal(forecast(model, sixth), before)
    assert_frame_equal(later.outlier_report(20), report)
    assert_array_equal(later.outliers_, model.outliers_)
    assert_frame_equal(later.coef_table(), model.coef_table())
    stored = pickle.loads(pickle.dumps(later))
    assert_frame_equal(stored.check_rows(**sixth), later.check_rows(**sixth))
    assert_array_equal(forecast(later.fit(**first), sixth), before)


def test_a_forecast_does_not_jump_as_a_value_in_the_history_slides_away():
    first, fifth, sixth = weeks(correlation="ar1")
    model, row, target = fit(IRLTSGEERegressor, first), rows_of(fifth, [0]), rows_of(sixth, [0])
    values = row.y + np.arange(0, 12, 0.1)[:, None]
    path = [forecast(model.with_history(**given(row, y=y)), target)[0] for y in values]
    assert np.abs(np.diff(path)).max() < 0.3 < np.ptp(path) / 2
    assert path[-1] == pytest.approx(forecast(model, target)[0], abs=0.02)


@each([GEERegressor, MMRMRegressor])
def test_a_subject_that_was_added_row_by_row_is_forecast_like_a_fitted_one(estimator):
    first, fifth, _ = weeks()
    model = later = fit(estimator, first)
    for at in np.random.default_rng(0).permutation(40):
        later = later.with_history(**given(rows_of(first, [at]), groups=[1000 + at // 4]))
    twins = rows_of(fifth, slice(10))
    expected = forecast(model, twins)
    twins.groups = twins.groups + 1000
    assert_allclose(forecast(later, twins), expected)
    assert len(later.fitted_model_.added) <= 5
    effects = later.subject_effects()
    assert_allclose(effects.loc[twins.groups], effects[:10], atol=1e-8)


@each(THREE)
def test_only_the_batchs_subjects_are_read(estimator, monkeypatch):
    first, fifth, _ = weeks(500)
    model, read, original = fit(estimator, first), [], RowsBySubject.rows_at

    def spy(block, codes):
        read.append(len(rows := original(block, codes)))
        return rows

    monkeypatch.setattr(RowsBySubject, "rows_at", spy)
    model.check_rows(**rows_of(fifth, slice(10)))
    model.with_history(**rows_of(fifth, slice(10)))
    assert sum(read) == 2 * 10 * 4


def test_a_missed_visit_is_no_history_and_can_arrive_later():
    first, fifth, _ = weeks()
    model = fit(MMRMRegressor, first, {"y": np.r_[np.nan, first.y[1:]]}, resistant=True)
    assert not model.check_rows(**rows_of(first, [0]))["flagged"].item()
    missed = given(fifth, y=np.r_[np.nan, fifth.y[1:]])
    report = model.check_rows(**missed)
    assert np.isnan(report["observed"][0]) and not report["flagged"][0]
    assert len(model.with_history(**missed).check_rows(**rows_of(fifth, [0]))) == 1


START = pd.Timestamp("2024-03-03")
CLOCKS = {
    "dates": lambda t: START + pd.to_timedelta(7 * t, "D"),
    "text": lambda t: (START + pd.to_timedelta(7 * t, "D")).strftime("%Y-%m-%d"),
    "summer time": lambda t: START.tz_localize("Europe/Paris") + pd.to_timedelta(150 * t, "h"),
    "local days": lambda t: (START + pd.to_timedelta(7 * t, "D")).tz_localize("Europe/Paris"),
    "durations": lambda t: pd.to_timedelta(t, "h"),
    "periods": lambda t: pd.PeriodIndex([pd.Period("2024-01") + int(it) for it in t]),
    "ordered": lambda t: pd.Categorical.from_codes(t.astype(int), list("gfedcba"), ordered=True),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_times_of_any_kind_go_on_where_the_fits_ended(clock):
    first, _, sixth = weeks(correlation="ar1")
    times = CLOCKS[clock]
    model = fit(GEERegressor, first, {"time": times(first.time)}, correlation="ar1")
    expected = forecast(fit(GEERegressor, first, correlation="ar1"), sixth)
    assert_allclose(model.predict(sixth.X, groups=sixth.groups, time=times(sixth.time)), expected)
    with pytest.raises(ValueError, match="already in the history"):
        model.check_rows(**given(rows_of(first, [3]), time=times(first.time[3:4])))
    with pytest.raises(ValueError, match="time holds .*, but in fit it held"):
        forecast(model, sixth)


def test_ids_of_several_columns_and_a_formula_find_their_subjects():
    first, fifth, _ = weeks()

    def framed(rows):
        table = pd.DataFrame(rows.X, columns=["a", "b"], index=np.arange(len(rows.y)) + 7)
        table = table.assign(centre=np.array(["x", "y"])[rows.groups % 2], id=rows.groups // 2)
        return given(rows, X=table, groups=table[["centre", "id"]])

    model = IRLTSGEERegressor(formula="a + b").fit(**framed(first))
    report = model.check_rows(**framed(fifth))
    assert report.index[0] == 7 and report["group"][8] == ("y", 0)
    plain = fit(IRLTSGEERegressor, first).check_rows(**fifth)
    assert_allclose(report["subject_expected"], plain["subject_expected"], atol=1e-3)
    assert model.with_history(**framed(fifth)).subject_effects().index[0] == ("x", 0)
    with pytest.raises(ValueError, match="another type than in fit"):
        model.check_rows(**framed(fifth) | {"groups": fifth.groups})


def test_ids_in_an_order_of_their_own_are_found():
    first, fifth, _ = weeks()
    groups = pd.Categorical(first.groups, np.random.default_rng(0).permutation(60))
    fifth.groups = fifth.groups + 5
    found = forecast(fit(GEERegressor, first, {"groups": groups}), fifth)
    assert_allclose(found, forecast(fit(GEERegressor, first), fifth))


@each(THREE)
@pytest.mark.parametrize("method", ["check_rows", "with_history"])
def test_bad_input_is_refused_by_its_cause(estimator, method):
    first, fifth, _ = weeks()
    model = fit(estimator, first)
    untimed, later = fit(estimator, first, {"time": None}), model.with_history(**fifth)
    with quietly():
        ungrouped = fit(estimator, first, {"groups": None})
    for fitted, arguments, cause in [
        (model, given(fifth, groups=fifth.groups.astype(str)), "another type than in fit: text"),
        (model, given(fifth, time=pd.to_datetime(fifth.time)), "holds dates, but in fit it held n"),
        (model, given(rows_of(first, [9])), "two rows at one time .* first 2: the row is already"),
        (model, given(rows_of(fifth, [4, 4])), "twice in this batch"),
        (later, given(fifth), "already in the history"),
        (untimed, given(first, time=None), "already in the history"),
        (untimed, given(fifth), "fit received no time"),
        (ungrouped, given(fifth), "fit received no groups"),
        (ungrouped.without_data(), given(fifth), "fit received no groups"),
        (model.without_data().with_history(**fifth), given(fifth), "already in the history"),
        (model, given(fifth, y=fifth.y[1:]), "y"),
    ]:
        with pytest.raises(ValueError, match=cause):
            getattr(fitted, method)(**arguments)
    assert len(model.check_rows(**given(fifth, groups=fifth.groups * 1.0))) == 60


def test_a_forecast_says_what_it_lacks():
    first, fifth, _ = weeks()
    model = fit(IRLTSGEERegressor, first)
    with pytest.raises(ValueError, match="Pass time"):
        model.predict(fifth.X, groups=fifth.groups)
    with pytest.raises(ValueError, match="without_data"):
        model.without_data().subject_effects()
    with pytest.raises(ValueError, match="kind"):
        model.predict_interval(fifth.X, kind="new")
    with pytest.raises(ValueError, match="no effects"):
        fit(GEERegressor, first, {"groups": np.arange(len(first.y))}).subject_effects()
    shared = fit(GEERegressor, first)
    assert_array_equal(shared.predict(fifth.X, groups=fifth.groups), forecast(shared, fifth))


@pytest.mark.parametrize("version", [1, 2])
@each([GEERegressor, IRLTSGEERegressor])
def test_an_older_pickle_forecasts_by_its_working_correlation(estimator, version):
    path = ROOT / "tests" / "pickles" / f"format_{version}" / f"{estimator.__name__}.pickle"
    model, X = pickle.loads(path.read_bytes()), pd.DataFrame({"dose": [2.0], "arm": ["a"]})
    row = {"groups": ["p3"], "time": pd.to_datetime([21], unit="D"), "offset": 0.3}
    assert model.residuals().iloc[12:16].max() < 0
    assert 0 < model.predict(X, **row) < 0.9 * model.predict(X, offset=0.3)
    assert model.check_rows(X, [500], **row | {"groups": ["new"]})["flagged"].item()
