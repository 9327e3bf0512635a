import numpy as np
import pandas as pd
import pytest
from helpers import CLASSIFIERS, REGRESSORS, each, fit, quietly, rows_of, sample, without_rings
from numpy.testing import assert_allclose

from skrobustgee import GEERegressor, IRLTSGEERegressor, OrdinalGEEClassifier
from skrobustgee.plotting import OutlierMapDisplay, TrajectoryDisplay


@each(REGRESSORS)
def test_far_rows_leave_the_others_legible(estimator, ax):
    data = sample(subjects=100, contamination=0.1)
    model = fit(estimator, data, {"y": pd.Series(data.y, name="$a_{ and $b")})
    display = TrajectoryDisplay.from_estimator(model, ax=ax)
    assert display.ax_ is ax
    assert_allclose(display.fits["classical fit"], fit(GEERegressor, data).fitted_values())
    steps = [len(line) - 1 for lines in ax.collections[:2] for line in lines.get_segments()]
    assert sum(steps) == 300
    if estimator is not GEERegressor:
        assert ax.get_ylim()[1] < 30
        assert sum(len(c.get_offsets()) for c in without_rings(ax)[3:]) == model.outliers_.sum()


def test_a_flagged_row_stays_joined_at_its_time_and_shows_its_reason(ax):
    data = sample(subjects=40, rho=0.97)
    data.y[5] += 100
    data.y[22] += 2 * np.sign(1 + data.X[22].sum() - data.y[22])
    model = fit(IRLTSGEERegressor, data)
    assert model.outlier_report()["reason"].to_dict() == {5: "response", 22: "within subject"}
    TrajectoryDisplay.from_estimator(model, ax=ax)
    _, links, _, far, within = without_rings(ax)
    assert far.get_offsets()[0, 0] == data.time[5]
    assert_allclose(within.get_offsets(), [[data.time[22], data.y[22]]])
    rows = np.c_[data.time, data.y]
    assert_allclose(links.get_segments()[2:], [rows[21:23], rows[22:24]])
    legend = {text.get_text() for text in ax.get_legend().get_texts()}
    assert {"1 flagged: response", "1 flagged: within subject"} < legend


def test_arms_get_panels_on_one_scale(ax):
    data = sample(subjects=40)
    arm = pd.Categorical(np.where(data.groups < 10, "drug", "placebo"), ["placebo", "drug", "none"])
    X = pd.DataFrame({"x": data.X[:, 0], "arm": arm})
    model = fit(GEERegressor, data, {"X": X})
    for by, given in (("arm", ax), (X["arm"], None)):
        panels = TrajectoryDisplay.from_estimator(model, by=by, ax=given).axes_
        assert [it.get_title() for it in panels] == ["arm = placebo", "arm = drug"]
        assert [len(it.collections[0].get_segments()) for it in panels] == [30, 10]
        assert panels[0].get_ylim() == panels[1].get_ylim()
    means = model.fitted_values()[:40].groupby(data.time[:40]).mean()
    assert_allclose(panels[1].lines[0].get_ydata(), means)


@pytest.mark.parametrize(
    ("by", "words"),
    [
        ("arm", "model's columns"),
        ("x0", "too many"),
        ([1, 2], "X has 160 rows"),
        ([None, 1] * 80, "missing"),
    ],
)
def test_a_bad_split_says_why(by, words):
    with pytest.raises(ValueError, match=words):
        TrajectoryDisplay.from_estimator(fit(GEERegressor, sample(subjects=40)), by=by)


@each(CLASSIFIERS)
def test_classes_show_as_proportions(estimator, ax):
    data = sample(estimator, subjects=100)
    TrajectoryDisplay.from_estimator(fit(estimator, data), ax=ax)
    shares = pd.crosstab(data.y, np.arange(400) % 4, normalize="columns").to_numpy()
    heights = [bar.get_height() for bar in ax.patches]
    assert_allclose(heights, shares[1] if len(shares) == 2 else shares.ravel())


def test_ratings_stack_in_their_own_order_under_the_fitted_shares(ax):
    data = sample(subjects=100)
    y = pd.qcut(data.y, [0, 0.2, 0.7, 1], ["poor", "fair", "good"])
    model = fit(OrdinalGEEClassifier, data, {"y": y})
    assert TrajectoryDisplay.from_estimator(model, ax=ax).classes == ("poor", "fair", "good")
    assert_allclose(ax.patches[0].get_height(), np.mean(y[::4] == "poor"))
    fitted = model.fitted_values().groupby(data.time).mean()
    assert_allclose([line.get_ydata() for line in ax.lines], [fitted["poor"], 1 - fitted["good"]])


def test_proportions_count_their_trials(ax):
    data, rng = sample(subjects=50), np.random.default_rng(0)
    trials = rng.integers(1, 30, 200)
    events = rng.binomial(trials, 0.3)
    changes = {"y": events / trials, "sample_weight": trials}
    TrajectoryDisplay.from_estimator(fit(GEERegressor, data, changes, family="binomial"), ax=ax)
    assert_allclose(ax.patches[0].get_height(), events[::4].sum() / trials[::4].sum())


def test_skewed_amounts_get_a_logarithmic_axis(ax):
    data = sample(subjects=200, family="tweedie", dispersion=30)
    TrajectoryDisplay.from_estimator(fit(GEERegressor, data, family="tweedie"), ax=ax)
    assert ax.get_yscale() == "symlog" and ax.get_ylabel().startswith("y (log scale beyond")
    assert ax.get_ylim()[0] < 0 < data.y.max() < ax.get_ylim()[1]


@pytest.mark.parametrize("display", [TrajectoryDisplay, OutlierMapDisplay])
def test_rings_show_the_probabilities_and_agree_with_the_flags(display):
    data = sample(subjects=150, rho=0.8, contamination=0.05, outlier_size=3)
    model = fit(IRLTSGEERegressor, data, check_tails=False)
    ax = display.from_estimator(model).ax_
    counts = [len(each.get_offsets()) for each in ax.collections if each not in without_rings(ax)]
    assert counts == np.histogram(model.outlier_probability_, [0.1, 0.5, 0.9, 1])[0].tolist()
    assert sum(counts[-2:]) == model.outliers_.sum()
    assert "50% to 90% likely wrong" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_chosen_subjects_get_the_band_that_was_forecast_before_each_row():
    data = sample(subjects=50, visits=6, rho=0.8)
    data.y[10] += 50
    first, fifth, sixth = (
        rows_of(data, it) for it in (data.time < 5, data.time == 5, data.time > 5)
    )
    model = fit(IRLTSGEERegressor, first)
    later, coming = model.with_history(**fifth), {"groups": sixth.groups, "time": sixth.time}
    display = TrajectoryDisplay.from_estimator(
        later, subjects=[7, 1], X=sixth.X, **coming, level=0.8
    )
    assert [ax.get_title() for ax in display.axes_] == ["7", "1"]
    assert display.rows.loc[display.rows["flagged"], "observed"].tolist() == [data.y[10]]
    bands = display.forecasts.set_index(["time", "panel"])
    for time, known, rows in (5, model, fifth), (6, later, sixth):
        where = {"groups": rows.groups, "time": rows.time, "kind": "observation", "level": 0.8}
        expected = known.predict_interval(rows.X, **where).loc[[7, 1]]
        assert np.allclose(bands.loc[time].loc[[7, 1]], expected)
    assert np.allclose(display.axes_[0].lines[0].get_ydata(), bands.xs(7, level=1)["mean"])
    for options, cause in [
        ({"subjects": [99]}, "no rows of the subject 99"),
        ({"subjects": ["7"]}, "another type"),
        ({"subjects": range(20)}, "1 to 12"),
        ({"subjects": [7], "X": sixth.X}, "need groups and time"),
        ({"X": sixth.X}, "Pass subjects"),
    ]:
        with pytest.raises(ValueError, match=cause):
            TrajectoryDisplay.from_estimator(model, **options)


def test_the_classical_curve_is_the_mean_over_all_rows():
    data = sample(subjects=80, contamination=0.1)
    data.X[::37, 0] = 999
    display = TrajectoryDisplay.from_estimator(fit(IRLTSGEERegressor, data))
    with quietly():
        means = fit(GEERegressor, data).fitted_values().groupby(data.time).mean()
    robust, classical = (line.get_ydata() for line in display.ax_.lines)
    assert_allclose(classical, means)
    assert robust.max() < 20
