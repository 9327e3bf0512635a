"""The rows that a model knows, found by subject at a cost that the other subjects do not raise."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array, Clusters
from ..._core.clusters import sort_rows

# The column of ``Rows.deletions`` that holds the variance which is added to a row.
EXTRA = 2
# Where many rows are each forecast from those before them, they look back this many rows.
MEMORY = 100


@dataclass(frozen=True, eq=False)
class Rows:
    """All that is known of some rows. ``groups`` holds codes, and y is NaN in one to forecast."""

    groups: Array
    time: Array
    X: Array
    y: Array
    offset: Array
    # The coded variables; and the columns of a model of the dispersion, then the strata's dummies.
    variables: Array
    dispersion: Array
    # The precision over that of a usual row.
    weights: Array
    subgroups: Array
    # How the fit weighted the row: as in ``RowResiduals.build_deletions``, or wholly in or out.
    deletions: Array
    probability: Array
    reasons: Array

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Array) -> Rows:
        return Rows(*(values[rows] for values in vars(self).values()))

    @classmethod
    def of(cls, parts: Sequence[Rows]) -> Rows:
        return cls(*map(np.concatenate, zip(*(vars(it).values() for it in parts), strict=True)))

    def apart_from(self, known: Rows) -> Rows:
        """Make each row a subgroup of its own."""
        return replace(self, subgroups=known.subgroups.max(initial=0) + 1 + np.arange(len(self)))

    def unseen(self) -> Rows:
        return replace(self, y=np.full(len(self), np.nan))


def whole_deletions(flagged: Array) -> Array:
    """Return ``Rows.deletions`` for flags that leave a row wholly in or wholly out."""
    return np.where(flagged[:, None], [np.inf, 1.0, np.inf], [-np.inf, 1.0, 0.0])


def runs(starts: Array, sizes: Array) -> tuple[Array, Array]:
    """Return the positions in these runs, and the run of each."""
    owner = np.arange(len(sizes)).repeat(sizes)
    return np.arange(len(owner)) + (starts - (sizes.cumsum() - sizes))[owner], owner


@dataclass(frozen=True, eq=False)
class RowsBySubject:
    """The subject ``ids[i]`` has the rows that ``read`` gives for ``bounds[i]:bounds[i + 1]``."""

    ids: Array
    bounds: Array
    read: Callable[[Array], Rows]

    @cached_property
    def _index(self) -> pd.Index:
        return as_index(self.ids)

    @cached_property
    def _ascending(self) -> bool:
        return bool(np.all(self.ids[:-1] < self.ids[1:]))

    def _codes(self, ids: Array) -> Array:
        """A fit's ids are mostly sorted, and bisection then spares an index of them all."""
        if ids.dtype == self.ids.dtype and len(self.ids):
            with suppress(TypeError):
                codes = np.searchsorted(self.ids[:-1], ids)
                if (found := self.ids[codes] == ids).all() or self._ascending:
                    return np.where(found, codes, -1)
        return self._index.get_indexer(as_index(ids))

    def rows_of(self, ids: Array) -> Rows:
        """Return the rows that were seen of these subjects, coded by their positions in ``ids``."""
        return self.rows_at(self._codes(ids))

    def rows_at(self, codes: Array) -> Rows:
        """Return the rows for this block's own codes, of which -1 is a subject that it lacks."""
        starts = self.bounds[codes]
        positions, owner = runs(starts, (self.bounds[codes + 1] - starts) * (codes >= 0))
        rows = replace(self.read(positions), groups=owner)
        seen = (rows.weights > 0) & ~np.isnan(rows.y)
        return rows if seen.all() else rows.take(seen)


def as_index(ids: Array) -> Any:
    return pd.Index(ids, dtype=object if ids.dtype.kind in "OU" else None, tupleize_cols=False)


@dataclass(frozen=True, eq=False)
class Batch:
    """Rows that were added after the fit, sorted by their codes among ``ids``."""

    ids: Array
    rows: Rows

    @classmethod
    def of(cls, ids: Array, rows: Rows) -> Batch:
        """``ids`` has a value for each row."""
        codes, distinct = as_index(ids).astype(object).factorize()
        order = np.argsort(codes, kind="stable")
        return cls(distinct.to_numpy(object), replace(rows, groups=codes).take(order))

    @cached_property
    def block(self) -> RowsBySubject:
        bounds = np.searchsorted(self.rows.groups, np.arange(len(self.ids) + 1))
        return RowsBySubject(self.ids, bounds, self.rows.take)


def with_batch(batches: tuple[Batch, ...], new: Batch) -> tuple[Batch, ...]:
    """Merge batches of like size, so that their number grows with the logarithm of the rows."""
    while batches and len(batches[-1].rows) < 2 * len(new.rows):
        batches, both = batches[:-1], (batches[-1], new)
        ids = np.concatenate([each.ids[each.rows.groups] for each in both])
        new = Batch.of(ids, Rows.of([each.rows for each in both]))
    return *batches, new


@dataclass(frozen=True, eq=False)
class Histories:
    """Known and new rows together, sorted by subject and time. ``at`` locates the new ones."""

    rows: Rows
    clusters: Clusters
    at: Array

    @classmethod
    def of(cls, known: Rows, new: Rows, nested: bool) -> Histories:
        """If the fit had subgroups, each new row is one of its own."""
        rows = Rows.of([known, new.apart_from(known)])
        order, clusters = sort_rows(rows.groups, rows.time)
        at = np.arange(len(rows))
        if order is not None:
            rows, at[order] = rows.take(order), at.copy()
        clusters = replace(clusters, subgroups=rows.subgroups if nested else None)
        return cls(rows, clusters, at[len(known) :])

    @classmethod
    def by_turns(cls, rows: Rows, nested: bool, memory: int) -> tuple[Histories, Rows]:
        """Make each row the new one of a subject that has up to ``memory`` of the rows before it.

        Also return those new rows with their responses.
        """
        order, clusters = sort_rows(rows.groups, rows.time)
        rows, ends = rows if order is None else rows.take(order), np.arange(len(rows))
        starts = np.maximum(clusters.repeat(clusters.starts), ends - memory)
        positions, owner = runs(starts, ends - starts)
        known = replace(rows.take(positions), groups=owner)
        return cls.of(known, replace(rows.unseen(), groups=ends), nested), rows
