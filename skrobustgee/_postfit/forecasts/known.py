"""The rows that a fitted model knows of its subjects, from the fit and from ``with_history``."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._core import Array
from ..._core.arrays import spaced_rows
from ..._core.clusters import sort_rows
from ..._inputs.known_ids import KnownIds
from ..models.model import FittedModel
from .history import MEMORY, Rows, RowsBySubject, whole_deletions

FOR_NEW_ROWS = "for new rows"


class KnownRows:
    """The rows of the fit by subject, which all copies that know further rows share.

    A model without its rows has the properties named in ``kept_without_rows`` from its digest.
    """

    kept_without_rows: tuple[str, ...] = ("grouped", "nested", "times_repeat", "no_rows")
    # The shape of one row's offset.
    offset_shape: tuple[int, ...] = ()

    def __init__(self, model: Any) -> None:
        self.model = replace(model, added=(), cache={})
        ids = np.empty(0) if model.labels.ids is None else model.labels.ids
        self.ids = KnownIds(ids, model.labels.id_names)
        if model.digest is not None and FOR_NEW_ROWS in model.digest:
            vars(self).update(model.digest[FOR_NEW_ROWS])
            self.fitted = RowsBySubject(ids, np.zeros(1, dtype=np.intp), Rows(*self.no_rows).take)
            return
        if "layout" in model.cache:
            self._order, bounds, _ = model.cache["layout"]
        else:  # The model came from a pickle.
            self._order, clusters = sort_rows(model.data.groups, model.data.clock)
            bounds = clusters.bounds
        self.fitted = RowsBySubject(ids, bounds, self._read)

    def digest(self) -> dict[str, Any]:
        """Return what forecasts need of the rows, as plain values that tell of no single one."""
        return {name: getattr(self, name) for name in self.kept_without_rows}

    @cached_property
    def grouped(self) -> bool:
        return self.model.labels.ids is not None

    @cached_property
    def nested(self) -> bool:
        return self.model.data.subgroups is not None

    @cached_property
    def no_rows(self) -> tuple[Array, ...]:
        """The fields of ``Rows`` in their shapes, but empty."""
        return tuple(vars(self._read(np.arange(0))).values())

    def ids_of(self, model: FittedModel) -> KnownIds:
        """Without the fit's ids, those that were added first set the kind of later ones."""
        if len(self.ids.ids) or not model.added:
            return self.ids
        return KnownIds(model.added[0].ids, self.ids.names)

    @classmethod
    def of(cls, model: FittedModel) -> Self:
        if cls.__name__ not in model.cache:
            model.cache[cls.__name__] = cls(model)
        return model.cache[cls.__name__]

    def needs_time(self, means_only: bool) -> bool:
        """Say whether new rows must have times, if the fit's had them."""
        return True

    def known(self, model: FittedModel, ids: Array) -> Rows:
        """Return all that this copy of the fit knows of some subjects, coded by their positions."""
        blocks = [self.fitted, *(batch.block for batch in model.added)]
        return Rows.of([block.rows_of(ids) for block in blocks])

    def sample(self, size: int) -> Rows:
        """Return about this many of the fit's rows: the latest ones of evenly spaced subjects."""
        sizes = np.diff(self.fitted.bounds)
        count = int(np.ceil(size / np.minimum(sizes, MEMORY).mean()))
        codes = np.arange(len(sizes)) if count >= len(sizes) else spaced_rows(len(sizes), count)
        rows = self.fitted.rows_at(codes)
        later = np.searchsorted(rows.groups, rows.groups, "right") - np.arange(len(rows))
        return rows.take(later <= MEMORY)

    @cached_property
    def times_repeat(self) -> bool:
        """Whether the fit had several rows of a subject at one time."""
        data = self.model.data
        return bool(sort_rows(data.groups, data.time)[1].repeated_times().any())

    def _places(self, positions: Array) -> Array:
        """Return where the rows at these sorted positions are in the caller's order."""
        return positions if self._order is None else self._order[positions]

    def spread_columns(self, at: Array) -> Array:
        """Return ``Rows.dispersion`` for these of the caller's rows."""
        data, strata = self.model.data, self.model.labels.strata_schema
        columns = np.empty((len(at), 0)) if data.dispersion is None else data.dispersion[at]
        if strata is None:
            return columns
        return np.hstack([columns, data.strata[at, None] == 1 + np.arange(len(strata.coded_names))])

    def _read(self, positions: Array) -> Rows:
        """Return the training rows at these sorted positions, as if none were wrong."""
        data, at, none = self.model.data, self._places(positions), 0.0 * positions
        groups = data.groups[at]
        time = positions - self.fitted.bounds[groups] if data.clock is None else data.clock[at]
        return Rows(
            groups,
            none + time,
            data.X[at],
            data.y[at],
            np.zeros((len(at), *self.offset_shape)) if data.offset is None else data.offset[at],
            data.originals[at],
            self.spread_columns(at),
            none + 1 if data.weights is None else data.weights[at],
            0 * positions if data.subgroups is None else data.subgroups[at],
            whole_deletions(none > 0),
            none,
            none.astype(np.int8),
        )


def has_groups(model: FittedModel) -> bool:
    """Say whether the model can know subjects. One without its rows holds no ids."""
    if model.digest is None:
        return model.labels.ids is not None
    return model.digest.get(FOR_NEW_ROWS, {}).get("grouped", False)
