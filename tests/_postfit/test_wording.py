"""The summary speaks of the user's own columns and values."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly

from skrobustgee import (
    GEERegressor,
    GMWMMultinomialClassifier,
    IRLTSGEERegressor,
    ResistantGEERegressor,
)

RNG = np.random.default_rng(0)
GROUPS, WEEK = np.divmod(np.arange(1200), 4)
TABLE = pd.DataFrame(
    {
        "male": GROUPS % 2,
        "arm": np.array(["a", "b", "c"])[GROUPS % 3],
        "week": WEEK,
        "age": RNG.normal(50, 5, 1200),
    }
)
NOISE = RNG.normal(size=300)[GROUPS] + RNG.normal(size=1200)


def facts(model, y, table=TABLE):
    with quietly():
        return model.fit(table, y, GROUPS, time=TABLE["week"]).summary().facts


@pytest.mark.parametrize(
    ("spread", "where", "ratio"),
    [
        (3.0 - 2 * TABLE["male"], "male is 0", 3),
        (1.0 + 2 * (TABLE["arm"] == "c"), "arm is c", 3),
        (3.0 - 2 * (TABLE["arm"] == "c"), "arm is not c", 3),
        (2.0**WEEK, "week is high", 8),
    ],
)
def test_where_the_spread_is_widest(spread, where, ratio):
    factor, words = facts(IRLTSGEERegressor(), NOISE * spread)["Spread"].split(" ", 1)
    assert words == f"times as wide where {where}"
    assert float(factor) == pytest.approx(ratio, rel=0.25)


def test_a_floor_has_few_digits():
    found = facts(IRLTSGEERegressor(), np.maximum(NOISE + 2, np.log(2)))
    assert "rows at 0.6931," in found["Piled up"]


def test_a_correlation_without_an_error_stands_alone():
    y = np.where((WEEK == 3) & (GROUPS % 5 == 0), np.nan, NOISE)
    name, value = facts(GEERegressor(correlation="exchangeable", dropout="previous"), y)[
        "Correlation"
    ].split(", ")
    assert (name, float(value)) == ("exchangeable", pytest.approx(0.5, abs=0.1))


@pytest.mark.parametrize("estimator", [ResistantGEERegressor, GMWMMultinomialClassifier])
def test_rows_that_are_left_out_for_a_covariate_name_it_and_are_not_called_kept(estimator):
    table = TABLE.assign(age=np.where(np.arange(1200) % 400 == 0, 9999, TABLE["age"]))
    y = NOISE if estimator is ResistantGEERegressor else np.digitize(NOISE, [-1, 1])
    found = facts(estimator(), y, table)
    assert "for a covariate (age" in found["Reasons"]
    assert "Remote covariates" not in found
