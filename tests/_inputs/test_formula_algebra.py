"""Every operator and call means what it means in R, and too large a formula is refused at once."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import quietly, read_inference, stored
from numpy.testing import assert_allclose

from skrobustgee import GEERegressor, GMWMMultinomialClassifier
from skrobustgee.exceptions import DataWarning

R = stored("formulas")
DATA = pd.DataFrame(R["data"])


def fit(formula, table=DATA):
    return GEERegressor(correlation="independence", formula=formula).fit(
        table, table["y"], range(len(table))
    )


def test_generated_formulas_span_what_they_do_in_r():
    wrong = []
    for formula, expected in R["fits"].items():
        with quietly():
            try:
                model = read_inference(fit(formula))
            except ValueError as error:
                # R gives 0 and 1 in a product a meaning that nobody intends.
                assert "a term on each side" in str(error), formula
                wrong.append(None)
                continue
        same = np.allclose(model.predict(DATA[:3]), expected["fitted"], atol=1e-7)
        if not (same and model.coef_table()["std_error"].count() == expected["rank"]):
            wrong.append(formula)
    assert not any(wrong)
    assert len(wrong) < 0.05 * len(R["fits"])


@pytest.mark.parametrize("formula", list(R["fits"])[:12])
def test_references_and_order_are_those_of_r(formula):
    assert_allclose(fit(formula).coef_[-1], R["fits"][formula]["last"], rtol=1e-7)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("flag + x", ["flag", "x"]),
        ("flag / x", ["flag", "flag[False]:x", "flag[True]:x"]),
        ("0 + flag", ["flag[False]", "flag[True]"]),
        ("I(week>0) + I(a=='q'&!flag)", ["I(week > 0)", "I(a == 'q' & (!flag))"]),
        ("x %in% b", ["x:b[(0, 5]]", "x:b[(5, 9]]"]),
        ("C(week, contr.treatment(3))", ["week[2]", "week[3]"]),
        ("C(week, Treatment(3))", ["week[0]", "week[2]"]),
        ("relevel(week, 2)", ["week[0]", "week[3]"]),
        ("{x + z}", ["x + z"]),
    ],
)
def test_names(formula, names):
    assert fit(formula).coef_names_.tolist() == names


def test_a_keyword_of_python_is_a_name():
    table = DATA.rename(columns={"x": "yield"})
    assert_allclose(fit("yield + log(yield)", table).coef_, fit("x + log(x)").coef_)


def test_a_warning_where_r_fixes_a_slope_at_zero():
    with pytest.warns(DataWarning, match="x:a has no column for the reference .* Add the term x"):
        fit("x:z + x:a")


@pytest.mark.parametrize(
    "formula",
    [
        "C(x0) * C(x1) * C(x2)",
        "C(x0) + C(x1) + C(x2)",  # With ten classes.
        ":".join(f"I(x{at} > 75)" for at in range(40)),
        "({}) ^ 12".format(" + ".join(f"x{at}" for at in range(40))),
        " * ".join(f"x{at}" for at in range(40)),
    ],
)
def test_coefficients_are_counted_before_any_column_is_built(formula):
    X = np.random.default_rng(0).integers(150, size=(20_000, 40)) * 1.0
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="coefficients; the limit is 2000"):
            GMWMMultinomialClassifier(formula=formula).fit(X, X[:, 0] % 10)
        assert tracemalloc.get_traced_memory()[1] < 4 * X.nbytes
    finally:
        tracemalloc.stop()
