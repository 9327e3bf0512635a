"""Invariances, and sound behaviour on any finite input. EXAMPLES=500 searches harder."""

import re

import numpy as np
from helpers import (
    ESTIMATORS,
    REGRESSORS,
    WITH_FAMILY,
    assert_same_fit,
    each,
    fit,
    quietly,
    rows_of,
    sample,
)
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from skrobustgee import GEEClassifier, GMWMMultinomialClassifier, OrdinalGEEClassifier
from skrobustgee._core.families import FAMILIES

seeds = st.integers(0, 10_000)
correlations = st.sampled_from(["independence", "exchangeable", "ar1", "unstructured"])
units = st.integers(-8, 8).map(lambda power: 3.0 * 10.0**power)
shifts = st.floats(-1e3, 1e3)


def options_for(estimator, correlation):
    """Return the correlation, or options that vary with it for a model of several classes."""
    if estimator in REGRESSORS or estimator is GEEClassifier:
        return {"correlation": correlation}
    association = "independence" if correlation == "independence" else "exchangeable"
    if estimator is OrdinalGEEClassifier:
        association = "uniform" if correlation == "ar1" else association
        return {"association": association, "resistant": correlation != "unstructured"}
    return {"association": association, "ridge": "auto" if correlation == "ar1" else 0.0}


@each(ESTIMATORS)
@given(seeds, correlations)
def test_row_order_and_group_names_do_not_matter(estimator, seed, correlation):
    data = sample(estimator, subjects=60, seed=seed, dropout=0.1, contamination=0.1, outlier_size=6)
    rng = np.random.default_rng(seed)
    rows, names = rng.permutation(len(data.y)), rng.permutation(60).astype(str)
    moved = rows_of(data, rows)
    moved.groups = names[moved.groups]
    with quietly():
        first, second = (
            fit(estimator, d, **options_for(estimator, correlation)) for d in (data, moved)
        )
    assert_same_fit(first, second, rtol=1e-5)


@each(ESTIMATORS)
@given(seeds, correlations, units, shifts, units, shifts)
def test_units_and_shifts_carry_through(
    estimator, seed, correlation, x_unit, x_shift, y_unit, y_shift
):
    data = sample(estimator, subjects=60, seed=seed, contamination=0.1, outlier_size=6)
    if estimator not in REGRESSORS:
        y_unit, y_shift = 1, 0
    else:  # Near 0 an outlier can look like a decimal slip, so there the origin of y matters.
        data.y += 2000
    changes = {"X": (data.X + x_shift) * [x_unit, -1], "y": (data.y + y_shift) * y_unit}
    with quietly():
        first, second = (
            fit(estimator, data, c, **options_for(estimator, correlation)) for c in ({}, changes)
        )
    assert_allclose(second.coef_ * [x_unit, -1] / y_unit, first.coef_, rtol=1e-4, atol=1e-6)
    assert_allclose(
        second.predict(changes["X"]) / y_unit - y_shift, first.predict(data.X), atol=1e-4
    )
    slopes = first.coef_table().index.get_level_values(-1).str.startswith("x")
    assert_allclose(
        *(m.coef_table()["statistic"][slopes].abs() for m in (first, second)), rtol=1e-4
    )


# Every refusal of finite input. One of NumPy's or SciPy's own errors would match none.
REFUSALS = (
    r"X is zero throughout|No starting values give valid|The fit broke down numerically|"
    r"The fit lies on the edge|A robust fit with family='tweedie'|.* is too large, beyond|"
    r"y has only one class|Only binary classification"
)
numbers = st.one_of(
    st.integers(-2, 3).map(float),
    st.floats(-10, 10),
    st.floats(allow_nan=False, allow_infinity=False),
)


@each(ESTIMATORS)
@given(st.data())
def test_any_finite_input_gives_a_finite_fit_or_a_value_error(estimator, drawn):
    draw = drawn.draw
    n_rows = draw(st.integers(1, 30))
    elements = draw(
        st.sampled_from([numbers, st.floats(-1e6, 1e6), st.floats(-1e60, 1e60), st.integers(0, 2)])
    )
    X = draw(arrays(float, (n_rows, draw(st.integers(1, 3))), elements=elements))
    y = draw(arrays(float, n_rows, elements=elements))
    groups = draw(arrays(int, n_rows, elements=st.integers(0, 6), fill=st.nothing()))
    options = {
        "cov_type": draw(
            st.sampled_from(["robust", "naive", "mancl-derouen", "cr2", "fay-graubard"])
        ),
        "fit_intercept": draw(st.booleans()),
    }
    options |= options_for(estimator, draw(correlations))
    if estimator not in REGRESSORS:
        y = np.floor(y % (2 if estimator is GEEClassifier else 3))
    if estimator is GMWMMultinomialClassifier:
        options["leverage"] = draw(st.sampled_from(["mcd", "hat", None]))
    if estimator is OrdinalGEEClassifier:
        del options["fit_intercept"]
        options["link"] = draw(st.sampled_from(["logit", "probit", "cloglog"]))
    if estimator in WITH_FAMILY:
        family = options["family"] = draw(st.sampled_from(list(FAMILIES)))
        options["link"] = draw(st.sampled_from(FAMILIES[family].links))
        y = y if family == "gaussian" else y > 0 if family == "binomial" else np.abs(y)
        y = y if FAMILIES[family].accepts(np.zeros(1)) else y + 1e-3
    try:
        with quietly():
            model = estimator(random_state=0, **options).fit(X, y, groups)
            table = model.coef_table()
    except ValueError as error:
        assert type(error) is ValueError
        assert re.match(REFUSALS, str(error))
        return
    aliased = table["std_error"].isna()
    assert np.isfinite(table["estimate"]).all()
    assert not table[~aliased].isna().any(axis=None)
    assert (table["estimate"][aliased] == 0).all()
    assert np.isfinite(getattr(model, "scale_", 1.0))
    assert np.isfinite(getattr(model, "correlation_", 0.0)).all()
