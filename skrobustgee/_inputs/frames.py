"""polars and Arrow data, and Arrow columns inside pandas, as plain pandas."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from narwhals import dependencies

from .levels import as_factor


def foreign_frame(table: Any) -> pd.DataFrame | None:
    """Return a polars or Arrow table as a DataFrame; None for anything else."""
    if isinstance(table, np.ndarray):
        return None
    if dependencies.is_polars_lazyframe(table):
        raise ValueError("A LazyFrame holds no rows yet. Call its collect() first.")
    arrow = dependencies.get_pyarrow()
    if arrow is not None and isinstance(table, arrow.RecordBatch):
        table = arrow.Table.from_batches([table])
    if dependencies.is_pyarrow_table(table):
        # By position, so that a repeated name reaches the check that pandas gets.
        names, columns = table.column_names, table.columns
    elif dependencies.is_polars_dataframe(table):
        names, columns = table.columns, table.get_columns()
    else:
        return None
    frame = pd.DataFrame(dict(enumerate(map(_converted, columns))), copy=False)
    return frame.set_axis(names, axis=1)


def foreign_column(column: Any) -> pd.Series | None:
    """Return a polars or Arrow column as a Series; None for anything else."""
    arrow = dependencies.get_pyarrow()
    if arrow is not None and isinstance(column, arrow.Array):
        column = arrow.chunked_array([column])
    if dependencies.is_pyarrow_chunked_array(column) or dependencies.is_polars_series(column):
        return _converted(column)
    return None


def plain_column(column: pd.Series) -> pd.Series:
    """Return the Series without Arrow types, whose categories and dates pandas does not see."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    return _converted(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    if not any(isinstance(dtype, pd.ArrowDtype) for dtype in frame.dtypes):
        return frame
    columns = {at: plain_column(frame.iloc[:, at]).array for at in range(frame.shape[1])}
    return pd.DataFrame(columns, index=frame.index).set_axis(frame.columns, axis=1)


def _converted(native: Any) -> pd.Series:
    column = nw.from_native(native, series_only=True)
    if column.implementation.is_pyarrow():
        # As a table: a column's own `to_pandas` turns the nulls of a dictionary into a level.
        series = column.to_frame().to_pandas().iloc[:, 0].rename(None)
        if isinstance(series.dtype, pd.CategoricalDtype) and not series.cat.ordered:
            # The dictionary's order is just that of the rows.
            return pd.Series(as_factor(series.astype(object)))
        return series
    return pd.Series(_from_polars(column), name=column.name or None)


def _from_polars(column: nw.Series) -> Any:
    """Convert by type: polars' own ``to_pandas`` needs pyarrow."""
    dtype = column.dtype
    if dtype == nw.Enum:
        categories = column.cat.get_categories().to_list()
        return pd.Categorical(column.to_list(), categories, ordered=True)
    if dtype == nw.Categorical:  # This type declares no order, and shares its categories.
        return as_factor(column.to_list())
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        moments = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(moments, tz="UTC").tz_convert(dtype.time_zone)
    wide = dtype in (nw.Int128, nw.UInt128)
    if dtype in (nw.Boolean, nw.Datetime, nw.Duration) or (dtype.is_numeric() and not wide):
        return column.to_numpy()
    values = np.fromiter(column.to_list(), dtype=object, count=len(column))
    return pd.Series(values).infer_objects()
