"""Contrasts side by side, as a table and as a picture."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from skrobustgee import GEERegressor, IRLTSGEERegressor, OrdinalGEEClassifier, compare_models
from skrobustgee.plotting import MeansDisplay

IDS, VISIT = np.divmod(np.arange(360), 3)
TABLE = pd.DataFrame({"arm": np.array(list("abc"))[IDS % 3], "week": 2**VISIT, "sex": IDS // 3 % 2})
Y = np.random.default_rng(0).poisson(10 + VISIT * (IDS % 3))


def fitted(estimator=GEERegressor, y=Y, **options):
    return estimator(formula="arm * C(week) + sex", random_state=0, **options).fit(TABLE, y, IDS)


@pytest.fixture(scope="module")
def models():
    return {"classical": fitted(), "robust": fitted(IRLTSGEERegressor)}


def test_compare_models_takes_any_table(models):
    def table(model):
        return model.contrasts("arm", by="week")

    found = compare_models(models, ["estimate", "p_value"], table=table)
    for name, model in models.items():
        assert_frame_equal(found[name], table(model)[["estimate", "p_value"]])
    assert compare_models(list(models.values()), "df", table=lambda it: it.anova()).shape == (4, 2)
    for options, words in (
        ({"table": "arm"}, "must be a function"),
        ({"table": table, "level": 0.9}, "sets the level"),
        ({"table": lambda it: it.coef_}, "must give a DataFrame"),
        (
            {"table": lambda it: table(it) if it is models["robust"] else it.coef_table()},
            "unlike rows",
        ),
    ):
        with pytest.raises(ValueError, match=words):
            compare_models(models, **options)


def drawn(ax):
    """Return each line's positions, estimates and limits."""
    return [
        (
            line.get_xdata(),
            np.column_stack([line.get_ydata(), np.array(bars.get_segments())[:, :, 1]]),
        )
        for line, bars in zip(ax.lines, ax.collections, strict=False)
    ]


def test_means_have_a_line_for_each_arm(models):
    display = MeansDisplay.from_estimators(models, "arm", by="week", level=0.9)
    assert [ax.get_title() for ax in display.axes_] == list(models)
    assert display.ax_.get_ylabel() == "Mean of y, 90% interval"
    for ax, model in zip(display.axes_, models.values(), strict=True):
        table = model.marginal_means("arm", by="week", level=0.9)[
            ["estimate", "ci_lower", "ci_upper"]
        ]
        for arm, (x, values) in zip("abc", drawn(ax), strict=True):
            assert_allclose(x, [1, 2, 4], atol=0.15)
            assert_allclose(values, table.xs(arm, level="arm"))


def test_contrasts_have_a_line_for_each_model(models):
    display = MeansDisplay.from_estimators(
        models, "arm", by="week", kind="contrasts", adjust="holm"
    )
    assert [ax.get_title() for ax in display.axes_] == ["b - a", "c - a"]
    for (_, values), model in zip(drawn(display.axes_[1]), models.values(), strict=True):
        table = model.contrasts("arm", by="week", adjust="holm").xs("c - a", level="contrast")
        assert_allclose(values, table[["estimate", "ci_lower", "ci_upper"]])


def test_other_shapes(models):
    ratios = MeansDisplay.from_estimators(
        fitted(family="poisson"), "arm", kind="contrasts", scale="response"
    )
    assert ratios.ax_.get_yscale() == "log" and len(ratios.axes_) == 1
    assert [it.get_text() for it in ratios.ax_.get_xticklabels()] == ["b / a", "c / a"]
    ratings = fitted(OrdinalGEEClassifier, np.digitize(Y, [9, 13]))
    assert [
        ax.get_title() for ax in MeansDisplay.from_estimators(ratings, "arm", by="week").axes_
    ] == [f"class = {it}" for it in range(3)]
    assert len(MeansDisplay.from_estimators(models, "arm", by=["week", "sex"]).axes_) == 4
    assert len(MeansDisplay.from_estimators(models, ["week", "arm"]).ax_.lines) == 3
    with pytest.raises(ValueError, match="kind must be"):
        MeansDisplay.from_estimators(models, "arm", kind="effects")
