"""The per-row arguments of ``fit``, and where their rows lie among those that the caller gave."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .columns import as_table, column_names, is_named, spelt_among
from .dataset import Origin
from .formulas.grammar import parse
from .frames import foreign_frame
from .groups import id_columns
from .types import Column, Table
from .vectors import one_column, read_target

VECTORS = ("y", "groups", "time", "offset", "sample_weight", "subgroups")


@dataclass(frozen=True, eq=False)
class Arguments:
    """``table`` is X as ``as_table`` gives it, and ``index`` is X's own if it has one."""

    table: Array | pd.DataFrame
    index: pd.Index | None
    y: Column | None = None
    groups: Column | None = None
    time: Column | None = None
    offset: Column | None = None
    sample_weight: Column | None = None
    subgroups: Column | None = None
    # Once rows were dropped or added: where each came from, and without times its visit.
    origin: Origin | None = None
    positions: Array | None = None
    former_index: pd.Index | None = None

    @classmethod
    def of(cls, X: Table, **vectors: Any) -> Arguments:
        table = as_table(X)
        if hasattr(X, "columns") and not (isinstance(X, pd.DataFrame) or is_named(table)):
            table = pd.DataFrame(table).set_axis(X.columns, axis=1)  # Of yet another library.
        return cls(table, X.index if isinstance(X, pd.DataFrame) else None, **vectors)

    @property
    def own_index(self) -> pd.Index | None:
        """The index of the caller's X."""
        return self.index if self.origin is None else self.former_index

    def __len__(self) -> int:
        return len(self.table)

    def used_columns(self, formula: str | None, *others: str | None) -> list[int]:
        """Return the positions of the columns that the model, or one of its side models, reads."""
        names = column_names(self.table)
        if formula is None:
            return list(range(len(names)))
        texts = [text for text in (formula, *others) if text is not None]
        used = {spelt_among(name, names) for text in texts for name in parse(text).columns}
        return [at for at, name in enumerate(names) if name in used]

    def frames(self) -> dict[str, pd.DataFrame]:
        """Return each argument but X that has a value for each row, as its columns."""
        given = {name: getattr(self, name) for name in VECTORS}
        return {
            name: self._frame(name, values)
            for name, values in given.items()
            if values is not None and not isinstance(values, int | float | np.number)
        }

    def _frame(self, name: str, values: Any) -> pd.DataFrame:
        index, n_rows = self.index, len(self)
        if isinstance(values, np.ma.MaskedArray):
            values = np.where(values.mask, np.array(None), values.data)
        if (foreign := foreign_frame(values)) is not None:
            values, index = foreign, None
        if name == "y":
            columns = [read_target(values, n_rows, index)]
        else:
            several = name == "groups" or (name == "offset" and np.ndim(values) == 2)
            parts = id_columns(values, n_rows) if several else [values]
            columns = [one_column(name, part, n_rows, index) for part in parts]
        series = [pd.Series(column).reset_index(drop=True) for column in columns]
        return pd.concat(series, axis=1, keys=[each.name or "" for each in series])

    def rebuilt(
        self, table: Array | pd.DataFrame, frames: dict[str, pd.DataFrame], places: Array
    ) -> Arguments:
        """Return other rows. ``places`` holds the present position of each, or -1 for a new one."""
        origin = self.origin or Origin(np.arange(len(self)), len(self))
        origin = replace(origin, places=np.where(places < 0, -1, origin.places[places]))
        if isinstance(table, pd.DataFrame):
            table = table.reset_index(drop=True).infer_objects()
        vectors = {name: as_argument(frame, None) for name, frame in frames.items()}
        return replace(
            self, table=table, index=None, origin=origin, former_index=self.own_index, **vectors
        )


def as_argument(frame: pd.DataFrame, index: pd.Index | None) -> Any:
    """Undo ``frames``. A column that held None among numbers or flags gets its own type back."""
    frame = frame.set_axis(pd.RangeIndex(len(frame)) if index is None else index).infer_objects()
    return frame if frame.shape[1] > 1 else frame.iloc[:, 0].rename(frame.columns[0] or None)
