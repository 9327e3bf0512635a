"""One order of levels, whichever library the column comes from and wherever it is used."""

from decimal import Decimal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same_fit
from numpy.testing import assert_allclose

from skrobustgee import GEEClassifier, GEERegressor, GMWMMultinomialClassifier, plotting
from skrobustgee.exceptions import DataWarning

RNG, GROUPS = np.random.default_rng(0), np.arange(400) // 4
ARM = np.where(GROUPS % 2, "control", "Treated")  # The first row is not of the first level.
X = RNG.normal(size=(400, 1))
Y = X[:, 0] + (ARM == "Treated") + RNG.normal(size=400)


def dictionary(values):
    return pa.array(values).dictionary_encode()


KINDS = {
    "pandas": pd.Series,
    "polars": pl.Series,
    "polars Categorical": lambda values: pl.Series(values).cast(pl.Categorical),
    "Arrow dictionary": dictionary,
    "dictionary in pandas": lambda values: pd.Series(
        pd.arrays.ArrowExtensionArray(dictionary(values))
    ),
}
kinds = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def table_of(column):
    make = {pd.Series: pd.DataFrame, pl.Series: pl.DataFrame}.get(type(column), pa.table)
    return make({"arm": column})


@kinds
@pytest.mark.parametrize("formula", [None, "arm", "C(arm)"])
def test_a_column_of_x(kind, formula):
    model = GEERegressor(formula=formula).fit(table_of(kind(ARM)), Y, GROUPS)
    assert model.coef_names_.tolist() == ["arm[Treated]"]
    assert_allclose(model.coef_, Y[ARM == "Treated"].mean() - Y[ARM == "control"].mean())


@kinds
@pytest.mark.parametrize(
    "model", [GEERegressor("binomial"), GEEClassifier(), GMWMMultinomialClassifier()], ids=str
)
@pytest.mark.parametrize("step", [1, -1])
def test_the_event(kind, model, step):
    x, events, groups = X[::step], (np.mean(Y[[0, -1]]) < Y)[::step], GROUPS[::step]
    expected = model.fit(x, events * 1, groups).coef_table()["estimate"]
    model.fit(x, kind(np.where(events, "Yes", "no")), groups)
    assert_allclose(model.coef_table()["estimate"], expected, rtol=1e-6)
    if hasattr(model, "classes_"):
        assert model.classes_.tolist() == ["Yes", "no"]
        assert model.predict([[9.0]]) == "Yes"


@kinds
def test_the_panels_of_a_display(kind):
    model = GEERegressor().fit(X, Y, GROUPS)
    display = plotting.TrajectoryDisplay.from_estimator(model, by=kind(ARM))
    assert display.rows["panel"].cat.categories.tolist() == ["control", "Treated"]
    plt.close(display.figure_)


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(pd.Categorical(ARM, ["Treated", "control"])),
        pl.Series(ARM).cast(pl.Enum(["Treated", "control"])),
        pa.array(pd.Categorical(ARM, ["Treated", "control"], ordered=True)),
    ],
)
def test_a_declared_order_holds_unless_the_formula_gives_one(column):
    for formula, name in [
        ("C(arm)", "arm[control]"),
        ("C(arm, levels=['control', 'Treated'])", "arm[Treated]"),
    ]:
        model = GEERegressor(formula=formula).fit(table_of(column), Y, GROUPS)
        assert model.coef_names_.tolist() == [name]


@pytest.mark.parametrize("convert", [lambda value: Decimal(str(value)), float])
@pytest.mark.parametrize("formula", ["C(dose) + dose:x", "C(dose, ref=0.3)", "log(dose)"])
def test_decimals_and_objects_are_floats(convert, formula):
    floats = pd.DataFrame({"dose": np.tile([0.1, 0.3, 2.0, 10.0], 100), "x": X[:, 0]})
    objects = floats.assign(dose=floats["dose"].map(convert).astype(object))
    first, second = (GEERegressor(formula=formula).fit(it, Y, GROUPS) for it in (floats, objects))
    pd.testing.assert_frame_equal(first.coef_table(), second.coef_table())
    assert_allclose(first.predict(objects), second.predict(floats))
    assert len(second.marginal_means("dose", at={"dose": [convert(0.1), convert(0.3)]})) == 2


def test_a_numbered_column_has_one_name():
    table = pd.DataFrame(RNG.normal(size=(400, 4)))
    for chosen in ([0, 1], [0, 1, 3], [3, 1]):
        model = GEERegressor().fit(table[chosen], Y, GROUPS)
        assert model.coef_names_.tolist() == [f"x{label}" for label in chosen]
    assert model.wald_test("3") == model.wald_test("x3")
    for formula in ("x3 + x1", "`3` + `1`"):
        named = GEERegressor(formula=formula).fit(table[[0, 1, 3]], Y, GROUPS)
        assert_same_fit(named, model)
        assert_allclose(named.predict(table[[0, 1, 3]]), model.predict(table[[3, 1]]))
    with pytest.warns(DataWarning, match="numbered columns of fit in another order"):
        model.predict(table[[1, 3]])
