"""Rows sorted by cluster and time, and whole-array operations over their clusters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Array

# Beyond this many rows, in clusters shorter than this, counting is faster than reducing.
_MANY, _SHORT = 1000, 12
# A stack of the clusters' matrices holds about this many numbers.
_STACK_CELLS = 1_000_000


@dataclass(frozen=True, eq=False)
class Clusters:
    """Cluster i holds the rows ``bounds[i]:bounds[i + 1]`` and has the code ``ids[i]``."""

    bounds: Array
    ids: Array
    time: Array
    # Each row's subgroup, as a code that need only be distinct within its cluster.
    subgroups: Array | None = None
    # Each row's stratum, where the covariance is fitted for each. A cluster lies in one.
    strata: Array | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def n_rows(self) -> int:
        return int(self.bounds[-1])

    @property
    def starts(self) -> Array:
        return self.bounds[:-1]

    @cached_property
    def sizes(self) -> Array:
        return self.bounds[1:] - self.bounds[:-1]

    @cached_property
    def largest(self) -> int:
        return int(self.sizes.max())

    @cached_property
    def balanced(self) -> bool:
        return self.largest * len(self) == self.n_rows

    @cached_property
    def _ones(self) -> Array:
        return np.ones(self.largest)

    def repeated_times(self, tolerance: float = 0.0) -> Array:
        """Mark each row, but the last, whose time the next row of its cluster repeats."""
        repeated = np.diff(self.time) <= tolerance
        repeated[self.starts[1:] - 1] = False
        return repeated

    def sum(self, values: Array) -> Array:
        """Sum over each cluster, along the last axis."""
        if self.largest == 1:
            return values * 1.0
        if self.balanced:
            return values.reshape(*values.shape[:-1], -1, self.largest) @ self._ones
        if (
            values.ndim == 2
            and len(values) > 2
            and values.dtype != complex
            and _MANY < self.n_rows < _SHORT * len(self)
        ):
            owner = self.repeat(np.arange(len(self)))
            return np.array([np.bincount(owner, row) for row in values])
        return np.add.reduceat(values, self.starts, axis=-1, dtype=np.result_type(values, float))

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """Return each cluster's smallest value, and its largest."""
        if self.balanced and self.largest < _SHORT:
            table = values.reshape(-1, self.largest).T.copy()
            return table.min(axis=0), table.max(axis=0)
        return np.minimum.reduceat(values, self.starts), np.maximum.reduceat(values, self.starts)

    def find_middle_values(self, values: Array) -> Array:
        """Return each cluster's lower and upper median, as two rows."""
        if self.balanced:
            ordered = np.sort(values.reshape(-1, self.largest), axis=1).ravel()
        else:
            by_value = np.argsort(values)
            ordered = values[by_value[_order(self.repeat(np.arange(len(self)))[by_value], None)]]
        return ordered[self.starts + np.array([self.sizes - 1, self.sizes]) // 2]

    def repeat(self, values: Array) -> Array:
        """Give each row its cluster's value, along the last axis."""
        return values.repeat(self.largest if self.balanced else self.sizes, axis=-1)

    def _per_row(self, rows: Array | slice) -> list[Any]:
        return [None if it is None else it[rows] for it in (self.time, self.subgroups, self.strata)]

    def by_stratum(self) -> list[tuple[Array | slice, Clusters]]:
        """Return each stratum's rows and clusters. Without strata there is one."""
        if self.strata is None:
            return [(slice(None), self)]
        found = (np.flatnonzero(self.strata == code) for code in range(self.strata.max() + 1))
        return [(rows, self.take(rows)) for rows in found]

    def take(self, rows: Array) -> Clusters:
        """Keep these rows (increasing positions) at their times; emptied clusters drop out."""
        if 0 < 16 * len(rows) < self.n_rows:  # Then the work follows the rows that are kept.
            owners = np.searchsorted(self.bounds, rows, "right") - 1
            bounds = run_bounds(owners)
            return Clusters(bounds, self.ids[owners[bounds[:-1]]], *self._per_row(rows))
        marks = np.zeros(self.n_rows + 1, dtype=np.intp)
        marks[1:][rows] = 1
        bounds = np.cumsum(marks, out=marks)[self.bounds]
        filled = bounds[1:] > bounds[:-1]
        return Clusters(
            np.append(bounds[:-1][filled], len(rows)), self.ids[filled], *self._per_row(rows)
        )

    def blocks(self, size: int) -> Iterator[tuple[slice, Clusters]]:
        """Split into runs of whole clusters of about ``size`` rows."""
        if self.n_rows <= size:
            yield slice(0, self.n_rows), self
            return
        cuts = np.searchsorted(self.bounds, np.arange(0, self.n_rows, size))
        cuts = np.unique(np.append(cuts, len(self)))
        for first, last in zip(cuts[:-1], cuts[1:], strict=True):
            bounds = self.bounds[first : last + 1]
            rows = slice(int(bounds[0]), int(bounds[-1]))
            yield rows, Clusters(bounds - bounds[0], self.ids[first:last], *self._per_row(rows))


def run_bounds(values: Array) -> Array:
    """Return where each run of equal values starts, followed by the end of the last."""
    edges = np.ones(len(values) + 1, dtype=bool)
    np.not_equal(values[1:], values[:-1], out=edges[1:-1])
    return edges.nonzero()[0]


def sort_rows(groups: Array, time: Array | None) -> tuple[Array | None, Clusters]:
    """Sort stably by (group code, time). The order is None when the rows are sorted already.

    Without ``time``, a row's time is its position in its cluster.
    """
    ascending = groups[1:] >= groups[:-1]
    if time is not None:
        ascending &= (time[1:] >= time[:-1]) | (groups[1:] != groups[:-1])
    order = None
    if not ascending.all():
        order = _order(groups, time)
        groups = groups[order]
        time = None if time is None else time[order]
    bounds = run_bounds(groups)
    if time is None:
        time = np.arange(len(groups), dtype=float)
        time -= bounds[:-1].repeat(bounds[1:] - bounds[:-1])
    return order, Clusters(bounds, groups[bounds[:-1]], time)


def _order(groups: Array, time: Array | None) -> Array:
    # NumPy's unstable sorts are several times faster, and are exact on keys that have no ties.
    n_rows = len(groups)
    if time is None:
        return np.sort(groups.astype(np.int64) * n_rows + np.arange(n_rows)) % n_rows
    by_time = np.argsort(time, kind="stable")
    return by_time[_order(groups[by_time], None)]


def in_order(values: Array, order: Array | None) -> Array:
    """Put per-row values from the caller's order into the sorted one."""
    return values if order is None else values[order]


def restore_order(values: Array, order: Array | None) -> Array:
    """Return a copy of sorted per-row values in the caller's order."""
    restored = np.empty_like(values)
    restored[slice(None) if order is None else order] = values
    return restored


def by_size(clusters: Clusters, depth: int) -> Iterator[tuple[Array, Array]]:
    """Yield clusters of one size, with their rows. ``depth`` matrices of each are to fit."""
    for size in np.unique(clusters.sizes).tolist():
        chosen = np.flatnonzero(clusters.sizes == size)
        parts = min(1 + len(chosen) * depth * size**2 // _STACK_CELLS, len(chosen))
        for part in np.array_split(chosen, parts):
            yield part, clusters.starts[part, None] + np.arange(size)
