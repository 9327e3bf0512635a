"""The time axis: how a fit turned ``time`` into numbers, and so how later times are read."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array, Note
from .dates import Orders, as_times
from .notes import warn
from .vectors import as_floats, one_column, refuse_missing
from .visits import Visits

_DAY = pd.Timedelta(days=1)
_KINDS = {"M": "dates", "m": "durations", "O": "labels", "f": "numbers"}


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Dates and durations count in days, periods in their own unit, and other labels by rank."""

    kind: str = "numbers"
    # For dates, the one that is 0, with its zone if it has one; and whether all are whole days on.
    origin: Any = None
    daily: bool = False
    # The orders of day, month and year that fitted the dates, if they came as text.
    orders: Orders = ()
    # For periods and ordered categories, the labels and their numbers.
    names: Any = None
    places: Any = None
    # None in a model that was stored in formats 1 to 3, which did not keep the zone either.
    visits: Visits | None = None

    @classmethod
    def learn(
        cls, time: Any, groups: Array, index: pd.Index | None, counts_visits: bool
    ) -> tuple[TimeAxis, Array, Array | None]:
        """Return the axis, each row's time as a number, and its time as shown if that differs.

        Rows off schedule are moved only for a model that ``counts_visits``.
        """
        values = one_column("time", time, len(groups), index)
        axis, shown, declared, ordered = cls(), None, None, getattr(values.dtype, "ordered", False)
        if values.dtype.kind in "fiub":
            numbers = as_floats("time", values)
        else:
            distinct, codes = _distinct(values)
            axis, declared, shown = cls._learnt(distinct, ordered)
            numbers, shown = declared[codes], None if shown is None else copy(shown[codes])
            declared = None if isinstance(codes, slice) else declared
        visits, placed = Visits.learn(numbers, groups, declared, ordered or not counts_visits)
        if shown is None and visits.moved.size:
            shown = numbers.copy()
        return replace(axis, visits=visits), placed, shown

    @classmethod
    def _learnt(cls, values: Any, ordered: bool) -> tuple[TimeAxis, Array, Array | None]:
        """Ordered categories are times only if they ascend, and otherwise mere labels."""
        with suppress(*[ValueError] * ordered):
            times, orders = as_times(values)
            axis, shown = cls(_KINDS[times.dtype.kind], orders=orders), _shown(times)
            if axis.kind == "dates":
                axis = replace(axis, origin=times.min(), daily=True)
                # Summer time shifts a daily clock by an hour, and never makes two dates one.
                days = axis.numbers(times)
                daily = not np.any(days % 1) and len(pd.unique(days)) == times.nunique()
                axis = replace(axis, daily=daily)
            numbers = axis.numbers(times)
            if not ordered or (np.diff(numbers) > 0).all():
                return axis.named(numbers, shown), numbers, shown
        ranks, shown = np.arange(len(values), dtype=float), np.asarray(values)
        return cls("labels").named(ranks, shown), ranks, shown

    def named(self, numbers: Array, shown: Any) -> TimeAxis:
        if self.kind != "labels":
            return self
        places, first = np.unique(numbers, return_index=True)
        return replace(self, names=shown[first], places=places)

    def bare(self) -> TimeAxis:
        """Return the axis without any row's time. A schedule stays if rows were moved to it."""
        none, visits = np.arange(0), self.visits
        if visits is not None and not visits.moved.size:
            visits = replace(visits, times=np.zeros(1), tolerance=0.0)
        return replace(self, visits=visits and replace(visits, moved=none, ambiguous=none))

    def read(self, time: Any, n_rows: int, index: pd.Index | None) -> tuple[Array, Array]:
        """Return the numbers of new rows' times, and those times as they are shown."""
        distinct, codes = _distinct(values := one_column("time", time, n_rows, index))
        if self.kind == "labels":
            numbers, shown = self._ranks(pd.Series(values), distinct, codes), np.asarray(values)
        else:
            times = as_times(distinct, self.orders)[0][codes]
            if (kind := _KINDS[times.dtype.kind]) != self.kind:
                raise ValueError(
                    f"time holds {kind}, but in fit it held {self.kind}. Pass the same kind."
                )
            numbers = self.numbers(times)
            shown = numbers if kind == "numbers" else _shown(times)
        return numbers if self.visits is None else self.visits.place(numbers), shown

    def numbers(self, times: Any) -> Array:
        if self.kind != "dates":
            values = times / _DAY if self.kind == "durations" else times
            return np.asarray(values.asi8 if self.kind == "labels" else values, dtype=float)
        origin, zone = self.origin, self.origin.tz or times.tz
        if (origin.tz is None) != (times.tz is None):
            if self.visits is not None and str(zone) != "UTC":
                warn(
                    "time_zone_assumed",
                    "data",
                    f"time has a zone {'now' if times.tz else 'in fit'} only, so the dates without "
                    f"one are taken to be in {zone}. Give both a zone, with .dt.tz_localize(...).",
                )
            first = np.ones(len(times), dtype=bool)  # Of an hour that the clock shows twice.
            origin = origin if origin.tz else origin.tz_localize(zone, True, "shift_forward")
            times = times if times.tz else times.tz_localize(zone, first, "shift_forward")
        days = np.asarray((times - origin) / _DAY)
        if zone is None or not self.daily:
            return days
        return np.where(np.isclose(np.abs(days - days.round()), 1 / 24), days.round(), days)

    def _ranks(self, values: pd.Series, distinct: Any, codes: Any) -> Array:
        """A visit that the fit lacks must be a period, or come with its order."""
        with suppress(ValueError, TypeError):
            periods = as_times(distinct, self.orders)[0]
            first = pd.PeriodIndex(self.names[:1], dtype=periods.dtype)
            if isinstance(periods, pd.PeriodIndex) and first.asi8[0] == self.places[0]:
                return self.numbers(periods)[codes]
        ordered = getattr(values.dtype, "ordered", False)
        if ordered and np.array_equal(distinct.get_indexer(self.names), self.places):
            return codes.astype(float)
        at = pd.Index(self.names).get_indexer(values.astype(object))
        if (at < 0).any():
            raise ValueError(
                f"time holds {values[at < 0].tolist()[0]!r}, but in fit it held periods or ordered "
                f"categories, such as {self.names[0]!r}. Pass the same kind, with the same "
                "categories."
            )
        return self.places[at]

    def labels(self, numbers: Array) -> pd.Index:
        """Return what the caller calls these times. One that has no label stays a number."""
        if self.kind == "labels":
            known = dict(zip(self.places, self.names, strict=True))
            return pd.Index([known.get(it, it) for it in numbers], tupleize_cols=False)
        if self.kind == "numbers":
            return pd.Index([int(it) if it.is_integer() else it for it in map(float, numbers)], "O")
        elapsed = pd.to_timedelta(np.asarray(numbers), "D").round("us")
        if self.kind == "durations":
            return elapsed
        origin = self.origin.tz_localize(None) if self.daily else self.origin
        return (origin + elapsed).tz_localize(None)

    def texts(self, numbers: Array) -> list[str]:
        labels = self.labels(numbers)
        return [f"{it:g}" for it in labels] if self.kind == "numbers" else [*labels.astype(str)]

    def visit_notes(self) -> list[Note]:
        """Return a warning of times whose visit is ambiguous, for a fit that counts visits."""
        if self.visits is None or not (ambiguous := self.visits.ambiguous).size:
            return []
        shown = ", ".join(self.texts(ambiguous[:5])) + ", ..." * (len(ambiguous) > 5)
        message = (
            f"Some times look off schedule, but cannot be put with one visit: {shown}. Each counts "
            "as a visit of its own, for every subject. Give those rows their scheduled time, or "
            "leave them out. If they are visits, pass time as an ordered Categorical."
        )
        return [Note("rare_visits", "data", message)]


def _distinct(values: Any) -> tuple[Any, Any]:
    """Return the categories and each row's code, or else the values and a slice of them all."""
    series = pd.Series(values)
    refuse_missing("time", series.isna().to_numpy())
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return series, slice(None)
    with suppress(ValueError):  # Categories that no row has need not be times.
        if series.cat.ordered or as_times(series.cat.categories):
            return series.cat.categories, series.cat.codes.to_numpy()
    return series.astype(object), slice(None)


def _shown(times: Any) -> Any:
    """Dates are shown on their own clock, and periods as text. Numbers need nothing."""
    if isinstance(times, pd.PeriodIndex):
        return times.astype(str).to_numpy(object)
    if times.dtype.kind == "f":
        return None
    return (times.tz_localize(None) if times.dtype.kind == "M" else times.as_unit("ns")).to_numpy()
