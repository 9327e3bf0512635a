"""A trial as a table of every subject at every visit, in its own arm and in the reference arm."""

from dataclasses import dataclass

import numpy as np

from ..._core import Array


@dataclass(frozen=True, eq=False)
class FullTable:
    """``rows`` is (subjects, visits), and holds the position of each cell's row, or -1."""

    rows: Array
    # Each subject's arm, and the one that is the reference.
    arms: Array
    reference: int

    def laid_out(self, column: Array) -> Array:
        return np.where(self.rows < 0, np.nan, column[self.rows])

    def by_cell(self, table: Array) -> Array | None:
        """Return a column's value as (arms, visits), if those alone determine it."""
        shared = _constant(table, 0)
        cells = [_constant(table[self.arms == arm], 0) for arm in range(self.arms.max() + 1)]
        if shared is not None:
            return np.tile(shared, (len(cells), 1))
        if any(cell is None for cell in cells):
            return None
        # The arm itself is also known at a visit that nobody of it reached.
        found = np.array(cells)
        return (
            found if (own := _constant(found, 1)) is None else own[:, None] + np.zeros_like(found)
        )

    def completed(self, name: str, column: Array) -> tuple[Array, Array]:
        """Return a column at every visit: as it is, and as it would be in the reference arm.

        It is carried to the missed visits if the subject determines it, or its arm and the visit.
        """
        table = self.laid_out(column)
        own = _constant(table, 1)
        if (cells := self.by_cell(table)) is not None:
            table = cells[self.arms]
        elif own is not None:
            table = np.where(np.isnan(table), own[:, None], table)
        other = table if cells is None else np.broadcast_to(cells[self.reference], table.shape)
        if np.isnan(table).any() or np.isnan(other).any():
            raise ValueError(
                f"{name} varies within subjects, and is missing at missed visits. Give each of "
                "those a row that has its value, with NaN as y, or leave it out of the model."
            )
        return table, other


def _constant(table: Array, axis: int) -> Array | None:
    """Return the one value along this axis, or None if there are several. NaN is no value."""
    low, high = (it.reduce(table, axis, initial=np.nan) for it in (np.fmin, np.fmax))
    return None if np.any(low < high) else low
