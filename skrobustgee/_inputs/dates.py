"""Times in any type. Text is read as dates where only one reading fits all the rows."""

import re
from datetime import datetime, timedelta
from itertools import takewhile
from typing import Any

import pandas as pd

from .text import is_iso_date
from .vectors import NUMBER_KINDS, as_floats

Orders = tuple[str, ...]

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_DAY_AND_CLOCK = re.compile(
    r"(.*?)(?:[\st:,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*(am|pm)?)?", re.DOTALL
)
_PART = re.compile(r"(\d+)(?:st|nd|rd|th)?|([a-z]+)")
# The orders of year, month and day that are in use.
_ORDERS = ("ymd", "dmy", "mdy", "ym", "my")
# A year of two digits is the one from this year on, as in POSIX. Dates that then lie this many
# years apart are nearer in another century.
_FIRST_YEAR, _MOST_YEARS = 1969, 50
_SOME_ZONES = "time gives a time zone in some rows only. Give one in all, or in none."


def as_times(values: Any, orders: Orders = ()) -> tuple[Any, Orders]:
    """Return an index of floats, dates, durations or periods, and the orders that fit any text.

    Text is read in one of the given ``orders`` if it can be.
    """
    series = pd.Series(values)
    kind = pd.api.types.infer_dtype(series)
    if series.dtype.kind in "mM" or isinstance(series.dtype, pd.PeriodDtype):
        return pd.Index(series), ()
    if kind in NUMBER_KINDS:
        return pd.Index(as_floats("time", series)), ()
    if kind in ("date", "datetime", "datetime64"):
        if len(zoned := {getattr(it, "tzinfo", None) is not None for it in series}) > 1:
            raise ValueError(_SOME_ZONES)
        return pd.Index(pd.to_datetime(series, utc=zoned.pop())), ()
    if kind in ("timedelta", "timedelta64", "period"):
        return pd.PeriodIndex(series) if kind == "period" else pd.TimedeltaIndex(series), ()
    if kind == "string":
        codes, distinct = pd.factorize(series.astype(object))
        texts = [text.strip() for text in distinct]
        if all(map(is_iso_date, texts)):
            return pd.Index(_from_iso(pd.Series(texts)))[codes], ()
        if found := _only(texts, orders) or _only(texts, _ORDERS):
            return pd.Index(found[0])[codes], found[1]
    shown = min(dict.fromkeys(it for it in series if isinstance(it, str)), key=_dated, default=None)
    raise ValueError(
        f"time holds text, such as {shown or str(series.iloc[0])!r}, which has no reliable order. "
        "Convert it with pandas.to_numeric, with pandas.to_datetime(..., format=...), or to "
        "pandas.Categorical(..., categories=[...], ordered=True)."
    )


def _dated(text: str) -> int:
    return 2 if is_iso_date(text) else any(_read(text.strip(), order) for order in _ORDERS)


def _from_iso(texts: pd.Series) -> pd.Series:
    zones = texts.str.extract(r"[T ].*?(Z|[-+][\d:]+)$", expand=False)
    if zones.isna().any() and zones.notna().any():
        raise ValueError(_SOME_ZONES)
    try:
        dates = pd.to_datetime(texts, format="ISO8601", utc=zones.nunique() > 1)
    except ValueError as error:
        cause = str(error).splitlines()[0].removesuffix(" You might want to try:")
        raise ValueError(f"time holds a date that does not exist: {cause}") from None
    return dates.dt.to_period("M") if texts.str.len().max() == len("2024-01") else dates


def _only(texts: list[str], orders: Orders) -> tuple[pd.Series, Orders] | None:
    """Return the one reading that fits all the texts, and the orders that give it."""
    readings: dict[tuple[Any, ...], Orders] = {}
    for order in orders:
        dates = tuple(takewhile(bool, (_read(text, order) for text in texts)))
        if len(dates) == len(texts):
            readings[dates] = (*readings.get(dates, ()), order)
    if not readings:
        return None
    first, *others = readings
    if others:
        at = next(at for at, date in enumerate(first) if date != others[0][at])
        raise ValueError(
            f"time holds dates that can be read in two ways: {texts[at]!r} is {_shown(first[at])} "
            f"or {_shown(others[0][at])}. Say which with pandas.to_datetime(..., format=...)."
        )
    years = [date.year for date in first]
    if max(years) - min(years) > _MOST_YEARS and not all(re.search(r"\d{4}", it) for it in texts):
        raise ValueError(
            "time holds years of two digits whose century is ambiguous. Write them with four."
        )
    series = pd.Series(pd.DatetimeIndex(first))
    return series if "d" in readings[first][0] else series.dt.to_period("M"), readings[first]


def _read(text: str, order: str) -> datetime | None:
    found = _DAY_AND_CLOCK.fullmatch(text.lower())
    assert found is not None
    day, hour, minute, second, half = found.groups()
    parts = [digits or word for digits, word in _PART.findall(day)]
    if len(parts) != len(order) or _PART.sub("", day).strip(" -/.,"):
        return None
    year, month, day = (parts[order.index(it)] if it in order else "1" for it in "ymd")
    named = [at for at, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month)]
    # Without a day, "1-12" and "2019.5" are more likely something else.
    short = len(year) != 4 or re.fullmatch(r"\d+[.,]\d+", text)
    if short and (len(year) != 2 or "d" not in order):
        return None
    try:
        full = int(year) if len(year) == 4 else _FIRST_YEAR + (int(year) - _FIRST_YEAR) % 100
        hours = int(hour or 0) if half is None else int(hour) % 12 + 12 * (half == "pm")
        date = datetime(full, named[0] if named else int(month), int(day), hours, int(minute or 0))
    except ValueError, OverflowError:
        return None
    return date + timedelta(seconds=float(second or 0))


def _shown(date: datetime) -> str:
    return f"{date.day} {_MONTHS[date.month - 1].title()} {date.year}"
