import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CLASSIFIERS,
    ESTIMATORS,
    MLE,
    REGRESSORS,
    each,
    fit,
    quietly,
    sample,
    without_rings,
)
from matplotlib import pyplot
from numpy.testing import assert_allclose

from skrobustgee import GEERegressor, GMWMMultinomialClassifier, IRLTSGEERegressor
from skrobustgee.exceptions import InferenceWarning
from skrobustgee.plotting import (
    CoefficientDisplay,
    CorrelationDisplay,
    OddsDisplay,
    OutlierMapDisplay,
    TrajectoryDisplay,
    TrimmingPathDisplay,
)

# Not a valid formula: matplotlib fails on it unless it stays text.
NAME = "$a_{ and $b"


def fitted(estimator, **options):
    data = sample(estimator, subjects=100, contamination=0.1 * (estimator in REGRESSORS))
    changes = {"X": pd.DataFrame(data.X, columns=[NAME, "_x"]), "y": pd.Series(data.y, name=NAME)}
    return data, fit(estimator, data, changes, **options)


@each(ESTIMATORS)
def test_outlier_map(estimator, ax):
    _, model = fitted(estimator)
    OutlierMapDisplay.from_estimator(model, ax=ax)
    expected = model.distances_ if hasattr(model, "distances_") else model.residuals("standardized")
    drawn = np.concatenate([points.get_offsets()[:, 1] for points in without_rings(ax)])
    assert_allclose(np.sort(drawn), np.sort(expected))
    cutoffs = [line.get_ydata()[0] for line in ax.lines[1:2]]
    lines = {GMWMMultinomialClassifier: [600], CLASSIFIERS[1]: [3], REGRESSORS[0]: [3]}
    assert cutoffs == lines.get(estimator, [])


@each(ESTIMATORS)
def test_coefficients(estimator, ax):
    _, model = fitted(estimator)
    ratios = estimator not in REGRESSORS
    CoefficientDisplay.from_estimators({NAME: model, "again": model}, exponentiate=ratios, ax=ax)
    table = model.coef_table(exponentiate=ratios)
    table = table[~table.index.get_level_values("term").str.match("intercept|threshold")]
    assert_allclose(ax.lines[0].get_xdata(), table["estimate"])
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(ends, table[["ci_lower", "ci_upper"]])


def test_path_has_a_panel_for_each_term_and_ends_at_the_classical_fit(ax):
    data, model = fitted(IRLTSGEERegressor)
    display = TrimmingPathDisplay.from_estimator(model, h=[1.0, 0.5], ax=ax)
    assert display.ax_ is ax and display.axes_[1].get_title() == "_x"
    ends = np.transpose([model.coef_, fit(GEERegressor, data).coef_])
    assert_allclose([panel.lines[0].get_ydata() for panel in display.axes_], ends)


def test_panels_take_given_axes_or_divide_one_that_was_placed_by_hand():
    _, model = fitted(IRLTSGEERegressor)
    display = TrimmingPathDisplay.from_estimator(model, h=[0.5, 0.6])
    _, axes = pyplot.subplots(3)
    assert display.plot(axes[:2]).axes_ == list(axes[:2])
    with pytest.raises(ValueError, match="one for each of the 2 panels"):
        display.plot(axes)
    left, right = (
        it.get_position()
        for it in display.plot(pyplot.figure().add_axes((0.5, 0.2, 0.4, 0.6))).axes_
    )
    assert (left.x0, right.x1) == pytest.approx((0.5, 0.9)) and left.x1 < right.x0
    pyplot.close("all")


def test_robust_and_classical_fits_keep_their_colours():
    def colours(display):
        legend = display.ax_.get_legend() or display.figure_.legends[0]
        lines = zip(legend.get_texts(), legend.legend_handles, strict=True)
        named = {text.get_text().split()[0]: handle for text, handle in lines}
        return tuple(named[name].get_color() for name in ("robust", "classical"))

    fits = {"classical": fitted(GEERegressor)[1], "robust": fitted(IRLTSGEERegressor)[1]}
    nominal = fitted(GMWMMultinomialClassifier)[1]
    displays = [
        CoefficientDisplay.from_estimators(fits),
        CoefficientDisplay.from_estimators(
            {name: fits[name].without_data() for name in reversed(fits)}
        ),
        TrajectoryDisplay.from_estimator(fits["robust"]),
        TrajectoryDisplay.from_estimator(nominal),
        TrimmingPathDisplay.from_estimator(fits["robust"], h=[0.5, 1.0]),
        OddsDisplay.from_estimator(nominal, 0),
    ]
    ((robust, classical),) = set(map(colours, displays))
    assert robust != classical
    assert CorrelationDisplay.from_estimator(fits["robust"]).ax_.lines[0].get_color() == robust
    pyplot.close("all")


def test_the_map_names_the_worst_subjects_once_each(ax):
    data = sample(subjects=60)
    data.y[[8, 9, 40, 100]] += [90, 80, 70, 30]
    model = fit(IRLTSGEERegressor, data, {"groups": [f"P{id}" for id in data.groups]})
    OutlierMapDisplay.from_estimator(model, n_labels=2, ax=ax)
    assert [text.get_text() for text in ax.texts] == ["P2", "P10"]
    assert ax.texts[0].xy[1] == model.residuals("standardized")[8]
    alone = IRLTSGEERegressor(correlation="independence", random_state=0)
    with quietly():
        alone.fit(pd.DataFrame(data.X, index=np.arange(240) + 1000), data.y)
    assert OutlierMapDisplay.from_estimator(alone, n_labels=1).labels == {8: "row 1008"}


def test_correlations_name_the_pairs_of_visits(ax):
    data = sample(subjects=80)
    model = fit(GEERegressor, data, {"time": np.array([0, 0, 2, 6, 12])[data.time.astype(int)]})
    CorrelationDisplay.from_estimator(model, ax=ax)
    names = [text.get_text() for text in ax.get_xticklabels()]
    assert names == ["0 & 2", "2 & 6", "0 & 6", "6 & 12", "2 & 12", "0 & 12"]


def test_correlations_of_many_visits_lie_at_gaps_that_exist(ax):
    data = sample(subjects=20, visits=40)
    CorrelationDisplay.from_estimator(fit(GEERegressor, data, {"time": 7 * data.time}), ax=ax)
    gaps = ax.lines[0].get_xdata()
    assert len(gaps) > 10 and not np.any(gaps % 7)


@each(REGRESSORS)
@pytest.mark.parametrize("correlation", ["ar1", "unstructured"])
@pytest.mark.crossed
def test_correlations(estimator, correlation, ax):
    _, model = fitted(estimator, correlation=correlation)
    table = CorrelationDisplay.from_estimator(model, ax=ax).table
    e = model.residuals().mask(getattr(model, "outliers_", np.zeros(400, bool)))
    ends = pd.DataFrame(e.to_numpy().reshape(-1, 4)[:, [0, 3]]).dropna()
    assert table["empirical"].iloc[-1] == pytest.approx(
        ends.prod(axis=1).sum() / np.sqrt((ends**2).sum().prod())
    )
    working = model.correlation_**3 if correlation == "ar1" else model.correlation_[0, 3]
    assert table["working"].iloc[-1] == pytest.approx(working)


def test_irregular_dates(ax):
    data = sample(subjects=200, correlation="ar1")
    days = 30 * data.time + np.random.default_rng(0).integers(0, 20, 800)
    model = fit(
        IRLTSGEERegressor, data, {"time": pd.to_datetime(days, unit="D")}, correlation="ar1"
    )
    assert len(CorrelationDisplay.from_estimator(model, ax=ax).table) <= 21
    display = TrajectoryDisplay.from_estimator(model)
    assert display.ax_.get_xticklabels()[0].get_text() == "1970-01-31"
    pyplot.close(display.figure_)


def test_odds(ax):
    data, model = fitted(GMWMMultinomialClassifier, reference_class=1)
    display = OddsDisplay.from_estimator(model, NAME, ax=ax)
    for odds, source in (
        (display.robust, model),
        (display.mle, fit(type(model), data, reference_class=1, **MLE)),
    ):
        assert_allclose(
            np.polyfit(odds.index, np.log(odds), 1)[0], source.coef_[[0, 2], 0], rtol=1e-6
        )


def test_odds_of_a_factor_have_its_levels_and_intervals(ax):
    data = sample(GMWMMultinomialClassifier, subjects=150)
    X = pd.DataFrame({"arm": np.array(list("abc"))[data.groups % 3], "old": data.X[:, 0] > 3})
    model = fit(GMWMMultinomialClassifier, data, {"X": X[["arm"]]})
    display = OddsDisplay.from_estimator(model, "arm", ax=ax)
    assert [text.get_text() for text in ax.get_xticklabels()] == list("abc")
    intercepts = model.coef_table(exponentiate=True).xs("intercept", level="term")
    for end in ("ci_lower", "ci_upper"):
        assert_allclose(display.intervals["robust"][end].loc["a"], intercepts[end])
    assert_allclose(OddsDisplay.from_estimator(model, "arm[c]").robust, display.robust.iloc[::2])
    both = fit(GMWMMultinomialClassifier, data, {"X": X})
    assert OddsDisplay.from_estimator(both, "old").robust.index.tolist() == [0, 1]
    ax.figure.canvas.draw()
    assert all(float(text.get_text()) >= 0 for text in ax.get_yticklabels())


@pytest.mark.parametrize(
    ("draw", "estimator"),
    [
        (CorrelationDisplay.from_estimator, GMWMMultinomialClassifier),
        (TrimmingPathDisplay.from_estimator, GEERegressor),
        (lambda model: OddsDisplay.from_estimator(model, 0), GEERegressor),
    ],
)
def test_a_picture_without_meaning_says_so(draw, estimator):
    with pytest.raises(ValueError, match=f"has no meaning for {estimator.__name__}"):
        draw(fitted(estimator)[1])


def test_without_matplotlib_only_drawing_fails():
    code = """
import sys
sys.modules["matplotlib"] = None
import skrobustgee as s
data = s.datasets.make_longitudinal()
s.plotting.OutlierMapDisplay.from_estimator(s.GEERegressor().fit(data.X, data.y, data.groups))
"""
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert error.splitlines()[-1].startswith("ImportError: skrobustgee.plotting needs matplotlib")


def test_the_map_and_the_summary_count_the_downweighted_rows():
    data = sample(GMWMMultinomialClassifier, subjects=100)
    model = fit(GMWMMultinomialClassifier, data, distance_cutoff=5.02)
    lighter = model.weights_ < 1
    assert model.summary().facts["Downweighted"].startswith(f"{lighter.sum()} rows")
    legend = OutlierMapDisplay.from_estimator(model).ax_.get_legend()
    count = np.count_nonzero(lighter & ~model.outliers_)
    assert f"{count} downweighted" in [text.get_text() for text in legend.get_texts()]


def test_warnings_of_a_refit_say_which_fit_they_mean():
    data = sample()
    data.X[7, 1] *= 100
    model = fit(IRLTSGEERegressor, data)
    TrajectoryDisplay.from_estimator(model)
    with pytest.warns(InferenceWarning, match="^At h=1.0: Too few clusters"):
        TrimmingPathDisplay.from_estimator(model, h=[0.5, 1.0])
    pyplot.close("all")
