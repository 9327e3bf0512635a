"""Times as text and as categories count as the dates that they stand for."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, sample

from skrobustgee import GEERegressor

DATA = sample()
DAYS = pd.Series(pd.to_datetime(["2024-12-02", "2024-12-13", "2025-01-05", "2025-03-01"] * 40))


def fit(time):
    return GEERegressor(correlation="ar1").fit(DATA.X, DATA.y, DATA.groups, time=time)


@pytest.mark.parametrize(
    "pattern",
    ["%Y/%m/%d", "%Y.%m.%d", "%d %b %Y", "%d.%m.%Y", "%m/%d/%Y", "%B %d, %Y", "%d%b%Y", "%m/%d/%y"],
)
@pytest.mark.parametrize("clock", ["", " %H:%M", " %I:%M:%S %p"])
def test_text_with_one_reading(pattern, clock):
    moments = DAYS + len(clock[:1]) * pd.to_timedelta(np.tile([0, 750, 1210, 5], 40), unit="min")
    assert_same_fit(fit(moments.dt.strftime(pattern + clock)), fit(moments), rtol=1e-10)


@pytest.mark.parametrize("pattern", ["%b %Y", "%m/%Y", "%Y/%m"])
def test_months(pattern):
    months = pd.Series(pd.period_range("2024-11", periods=7, freq="M")[[0, 1, 3, 6] * 40])
    assert_same_fit(fit(months.dt.strftime(pattern)), fit(months), rtol=1e-10)


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["01/01/2025", "01/02/2025"], "'01/02/2025' is 1 February 2025 or 2 January 2025"),
        (["13-Jan-25", "14-Jan-25"], "'13-Jan-25' is 25 January 2013 or 13 January 2025"),
        (["13/01/2025", "01/13/2025"], "no reliable order"),
        (["13/01/2025", "31/02/2025"], "such as '31/02/2025'"),
        (["13/01/68", "13/01/69"], "century is ambiguous"),
        (["2019.5", "2020.5"], "no reliable order"),
        (["week 1", "week 2"], "no reliable order"),
    ],
)
def test_other_text_is_refused(texts, words):
    with pytest.raises(ValueError, match=words):
        fit(texts * 80)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(
    "values",
    [DAYS.dt.date, DAYS.astype(str), DAYS.dt.to_period("D"), (DAYS - DAYS[0]).astype(object)],
    ids=["dates", "text", "periods", "durations"],
)
def test_categories_that_are_times(values, ordered):
    categories = pd.Index(values[:4], dtype=values.dtype)
    assert_same_fit(fit(pd.Categorical(values, categories, ordered)), fit(DAYS), rtol=1e-10)
