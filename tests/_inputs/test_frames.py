"""polars and Arrow give what pandas gives: the same fit, or the same error."""

import datetime
import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import ESTIMATORS, each, fit, quietly, read_inference, sample
from hypothesis import given
from hypothesis import strategies as st

from skrobustgee import GEERegressor, GMWMMultinomialClassifier
from skrobustgee.exceptions import DataWarning

LEVELS = ["placebo", "low", "high", "unused", "higher", "none"]
DAYS = [datetime.datetime(2024, 3, 28 + day) for day in range(4)] + [datetime.datetime(2024, 4, 5)]
# Five values, with the types that pandas and polars give them.
KINDS = {
    "floats": ([0.5, 1.0, 2.5, 4.0, 8.0], "float64", pl.Float64),
    "single floats": ([0.5, 1.0, 2.5, 4.0, 8.0], "float32", pl.Float32),
    "integers": ([3, 1, 4, 15, 9], "Int8", pl.Int8),
    "huge integers": ([2**63 + k for k in range(5)], "UInt64", pl.UInt64),
    "booleans": ([True, False, True, False, False], "boolean", pl.Boolean),
    "text": (LEVELS[:5], object, pl.String),
    "categories": (LEVELS[:5], "category", pl.Categorical),
    "enum": (LEVELS[:5], pd.CategoricalDtype(LEVELS, ordered=True), pl.Enum(LEVELS)),
    "integer categories": ([3, 1, 4, 15, 9], "category", None),
    "ranked integers": ([3, 1, 4, 15, 9], pd.CategoricalDtype([9, 3, 1, 4, 15], True), None),
    "decimals": ([decimal.Decimal(f"{k}.5") for k in range(5)], object, pl.Decimal(4, 1)),
    "dates": ([day.date() for day in DAYS], object, pl.Date),
    "moments": (DAYS, "datetime64[us]", pl.Datetime("us")),
    "zoned moments": (
        list(pd.DatetimeIndex(DAYS, tz="Europe/Berlin").to_pydatetime()),
        "datetime64[us, Europe/Berlin]",
        pl.Datetime("us", "Europe/Berlin"),
    ),
    "durations": ([day - DAYS[0] for day in DAYS], "timedelta64[us]", pl.Duration("us")),
    "clock times": ([datetime.time(hour) for hour in range(5)], object, pl.Time),
    "lists": ([[k] for k in range(5)], object, pl.List(pl.Int64)),
}


def in_library(library, values, reference, polars_type):
    """Return the values as a column of this library, and as its table."""
    if library == "polars":
        column = pl.Series("v", values, dtype=polars_type)
        return column, column.to_frame()
    table = pa.Table.from_pandas(reference.to_frame()).replace_schema_metadata()
    table = pa.concat_tables([table[:25], table[25:]])
    if library == "arrow":
        return table["v"], table
    if library == "batch":
        batch = table.combine_chunks().to_batches()[0]
        return batch["v"], batch
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    return frame["v"], frame


def outcome(role, column, table):
    data = sample(subjects=12, visits=5)
    estimator = GMWMMultinomialClassifier if role == "classes" else GEERegressor
    changes = {"X": table} if role == "X" else {role.replace("classes", "y"): column}
    try:
        with quietly():
            model = fit(
                estimator, data, changes, **({"correlation": "ar1"} if role == "time" else {})
            )
            predicted = read_inference(model).predict(changes.get("X", data.X))
    except ValueError as error:
        return str(error).replace("numpy.", "").replace("ndarray", "list")
    report = model.outlier_report(top=3)
    return model.coef_table().to_string(), predicted.tolist(), report.astype(str).to_string()


@pytest.mark.parametrize("kind", KINDS)
@given(
    library=st.sampled_from(["polars", "arrow", "batch", "arrow in pandas"]),
    role=st.sampled_from(["X", "y", "classes", "groups", "time", "offset"]),
    null=st.none() | st.integers(0, 59),
)
def test_any_column_in_any_role(kind, library, role, null):
    five, pandas_type, polars_type = KINDS[kind]
    library = "arrow" if library == "polars" and polars_type is None else library
    values = [None if row == null else five[row % 5] for row in range(60)]
    reference = pd.Series(values, dtype=pandas_type, name="v")
    expected = outcome(role, reference, reference.to_frame())
    assert outcome(role, *in_library(library, values, reference, polars_type)) == expected
    if null is not None:
        assert isinstance(expected, str)


@each(ESTIMATORS)
@pytest.mark.parametrize("convert", [pa.table, pl.DataFrame])
def test_names_and_the_index_of_other_arguments(estimator, convert):
    data = sample(estimator)
    columns = {"dose": data.X[:, 0], "arm": ["a", "b"] * 80}
    backwards = pd.Series(data.y, index=range(159, -1, -1))
    model = fit(estimator, data, {"X": convert(columns), "y": backwards})
    assert model.feature_names_in_.tolist() == ["dose", "arm"]
    assert np.array_equal(model.predict(convert(columns)), model.predict(pd.DataFrame(columns)))
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(convert(dict(reversed(columns.items()))))


def test_a_lazy_frame_and_a_saved_index():
    data = sample()
    with pytest.raises(ValueError, match="collect"):
        fit(GEERegressor, data, {"X": pl.LazyFrame(data.X)})
    frame = pd.DataFrame({"dose": data.X[:, 0]}, index=np.arange(160)[::-1] ** 2)
    with pytest.warns(DataWarning, match="saved row index"):
        fit(GEERegressor, data, {"X": pa.Table.from_pandas(frame)})


def test_polars_needs_no_pyarrow():
    program = """
import sys
sys.modules["pyarrow"] = None
import polars as pl, skrobustgee
X = pl.DataFrame({"arm": pl.Series(["b", "a"] * 20, dtype=pl.Enum(["b", "a"]))})
y = pl.Series(range(40))
print(*skrobustgee.GEERegressor(correlation="independence").fit(X, y).coef_names_)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "arm[a]"
