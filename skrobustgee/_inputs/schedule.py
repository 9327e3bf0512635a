"""Rows for the planned visits that a subject lacks, where its covariates can be told."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core import Array
from .._core.clusters import restore_order, sort_rows
from .._covariance.working.patterned import MAX_VISITS
from .arguments import Arguments
from .columns import column_names
from .groups import read_ids, read_subgroups
from .notes import warn
from .times import TimeAxis
from .vectors import first_rows, is_missing

# A rule tells a column if it misses no value by more than this share of the largest.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class _Schedule:
    """The subject and the visit of each row, and then of each row to be added."""

    subjects: Array
    visits: Array
    n_rows: int

    def sources(self, codes: Array) -> Array:
        """Return, for all those rows, the first given one that has the same code."""
        return np.unique(codes[: self.n_rows], return_index=True)[1][codes]

    def copied(self, column: pd.Series | pd.DataFrame, codes: Array) -> pd.Series | pd.DataFrame:
        rows = np.append(np.arange(self.n_rows), self.sources(codes)[self.n_rows :])
        return column.take(rows).reset_index(drop=True)

    def follows(self, column: pd.Series, codes: Array) -> bool:
        values = pd.factorize(column)[0]
        return np.array_equal(values, values[self.sources(codes)[: self.n_rows]])

    def extended(self, column: pd.Series, fixed: Sequence[pd.Series]) -> pd.Series | None:
        """Return the column with the added rows, or None if no rule tells them."""
        for codes in (self.subjects, self.visits):
            if self.follows(column, codes):
                return self.copied(column, codes)
        if column.dtype.kind not in "fiub":
            return None
        values = column.to_numpy(float, na_value=np.nan)
        for told in self._rules(values, fixed):
            exact = np.abs(told[: self.n_rows] - values) <= _ROUNDING * np.abs(values).max()
            if exact.all() and np.isfinite(told).all():
                whole = pd.Series(np.append(values, told[self.n_rows :]), name=column.name)
                return whole if column.dtype.kind == "f" else whole.round().astype(column.dtype)
        return None

    def _rules(self, values: Array, fixed: Sequence[pd.Series]) -> Iterator[Array]:
        """Yield the subject's value plus the visit's, as for age, and products, as arm * time."""
        subjects, visits = self.subjects[: self.n_rows], self.visits[: self.n_rows]
        wide = np.full((subjects.max() + 1, visits.max() + 1), np.nan)
        wide[subjects, visits] = values
        steps = np.append(0.0, pd.DataFrame(np.diff(wide)).mean().cumsum(skipna=False))
        yield (values - steps[visits])[self.sources(self.subjects)] + steps[self.visits]
        for column in fixed:
            own = column.to_numpy(float, na_value=np.nan)
            with np.errstate(all="ignore"):
                factors = np.bincount(visits, own * values) / np.bincount(visits, own * own)
            yield own[self.sources(self.subjects)] * factors[self.visits]


def with_planned_visits(given: Arguments, columns: Sequence[int]) -> Arguments:
    """Give each subject a row for every visit after its first. The model reads these columns."""
    if given.groups is None or given.y is None:
        return given
    frames, n_rows = given.frames(), len(given)
    subjects, time = read_ids(given.groups, n_rows, None)[0], given.positions
    punctual = np.arange(n_rows)
    if given.time is not None:
        axis, time, _ = TimeAxis.learn(given.time, subjects, None, True)
        assert axis.visits is not None
        punctual = np.delete(punctual, axis.visits.moved)
    if (inner := read_subgroups(given.subgroups, n_rows, None)) is not None:
        subjects = np.unique(subjects * (inner.max() + 1) + inner, return_inverse=True)[1]
    order, clusters = sort_rows(subjects, time)
    times, visits = np.unique(restore_order(clusters.time, order), return_inverse=True)
    if clusters.repeated_times().any() or clusters.sizes.min() == len(times):
        return given
    last = (
        np.arange(n_rows)[clusters.bounds[1:] - 1]
        if order is None
        else order[clusters.bounds[1:] - 1]
    )
    stopped = (clusters.sizes < clusters.largest) & (visits[last] < len(times) - 1)
    stopped = np.isin(np.arange(n_rows), last[stopped]) & ~is_missing(frames["y"].iloc[:, 0])
    if len(times) > min(MAX_VISITS, 2 * clusters.largest):
        return _as_finished(given, stopped, "time has no common visits")
    present = np.zeros((len(clusters), len(times)), dtype=bool)
    present[subjects, visits] = True
    added = np.nonzero(~present & (present.cumsum(axis=1) > 0))
    if not added[0].size:
        return given
    schedule = _Schedule(np.append(subjects, added[0]), np.append(visits, added[1]), n_rows)

    table, names = pd.DataFrame(given.table), column_names(given.table)
    numbers = (column for _, column in table.items() if column.dtype.kind in "fiub")
    fixed = [column for column in numbers if schedule.follows(column, schedule.subjects)]
    wholes = {name: schedule.copied(frame, schedule.subjects) for name, frame in frames.items()}
    whole = schedule.copied(table, schedule.subjects)
    needed = [(whole, table, at, f"column {names[at]!r}") for at in columns]
    if "offset" in frames:
        offsets = frames["offset"]
        needed += [(wholes["offset"], offsets, at, "offset") for at in range(offsets.shape[1])]
    for target, source, at, name in needed:
        if (column := schedule.extended(source.iloc[:, at], fixed)) is None:
            return _as_finished(given, stopped, f"{name} is neither fixed nor told by the visit")
        target.isetitem(at, column)
    new = np.arange(len(whole)) >= n_rows
    y = wholes["y"].convert_dtypes() if wholes["y"].dtypes.iloc[0].kind in "iub" else wholes["y"]
    wholes["y"] = y.mask(new[:, None])
    if "time" in frames:
        sources = punctual[np.unique(visits[punctual], return_index=True)[1]][added[1]]
        wholes["time"] = frames["time"].take(np.append(np.arange(n_rows), sources))
    planned = given.rebuilt(whole, wholes, np.where(new, -1, np.arange(len(new))))
    return replace(planned, positions=None if "time" in frames else times[schedule.visits])


def _as_finished(given: Arguments, stopped: Array, cause: str) -> Arguments:
    if stopped.any():
        warn(
            "early_stop",
            "data",
            f"Some subjects stop early, after {first_rows(stopped)}. Their missed visits cannot be "
            f"added, since {cause}, so they count as having finished. If they left, give each "
            "planned visit a row, with NaN as y.",
        )
    return given
