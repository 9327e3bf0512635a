"""Labels as values that any serializer can rebuild. Some scalars would need pickle itself."""

import re
from collections.abc import Callable
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..._covariance.working.unequal import LikelihoodEstimate

_MISSING = {"NA": pd.NA, "NaT": pd.NaT}
# Arrays of these kinds of object hold nothing to convert.
_PLAIN = ("string", "bytes", "integer", "floating", "boolean", "empty")
# The standard library's scalars that their text describes in full, with what reads it.
_AS_TEXT: dict[str, Callable[[str], Any]] = {
    "Decimal": Decimal,
    "date": date.fromisoformat,
    "datetime": datetime.fromisoformat,
}


def to_plain(value: Any) -> Any:
    """Replace such scalars, in tuples and arrays too, by a dict that describes each."""
    if value is pd.NA or value is pd.NaT:
        return {"pandas": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)
        zone = zone or re.sub(r"(\d\d)$", r":\1", value.strftime("%z")) or None
        return {"pandas": "Instant", "parts": (int(value.asm8.view(np.int64)), value.unit, zone)}
    if isinstance(value, pd.Timedelta):
        return {"pandas": "Timedelta", "parts": (int(value.asm8.view(np.int64)), value.unit)}
    if isinstance(value, pd.Interval):
        return {"pandas": "Interval", "parts": to_plain((value.left, value.right, value.closed))}
    if isinstance(value, pd.Period):
        return {"pandas": "Period", "parts": (value.ordinal, value.freqstr)}
    if type(value) in (Decimal, date) or (type(value) is datetime and value.tzinfo is None):
        return {"pandas": type(value).__name__, "parts": str(value)}
    return float(value) if isinstance(value, LikelihoodEstimate) else _mapped(to_plain, value)


def from_plain(value: Any) -> Any:
    if not (isinstance(value, dict) and "pandas" in value):
        return _mapped(from_plain, value)
    if value["pandas"] in _MISSING:
        return _MISSING[value["pandas"]]
    parts = from_plain(value["parts"])
    if value["pandas"] in _AS_TEXT:
        return _AS_TEXT[value["pandas"]](parts)
    if value["pandas"] == "Period":
        return pd.Period(ordinal=parts[0], freq=parts[1])
    if value["pandas"] == "Instant":
        return pd.Timestamp(np.datetime64(*parts[:2]), tz="UTC").tz_convert(parts[2])
    if value["pandas"] == "Timestamp":  # As formats 1 to 3 wrote it.
        moment = pd.Timestamp(parts[0]).as_unit(parts[1])
        return moment if parts[2] is None else moment.tz_convert(parts[2])
    if value["pandas"] == "Timedelta":
        return pd.Timedelta(np.timedelta64(*parts))
    return pd.Interval(*parts)


def _mapped(convert: Any, value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(convert, value))
    objects = isinstance(value, np.ndarray) and value.dtype == object
    if objects and pd.api.types.infer_dtype(value, skipna=False) not in _PLAIN:
        return np.fromiter(map(convert, value), dtype=object, count=len(value))
    return value
