"""The caller's columns on sorted rows, and the levels that their dummies define."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._core import Array
from .._core.clusters import in_order
from .derived import derived_columns, spline_columns

_SAMPLE = 1001


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns ``used`` of X, with the rows taken in ``order``.

    ``timed`` says that the clusters' times mean something, and are not just the rows' positions.
    With a formula X holds its variables, and ``design`` the columns that it made of them.
    """

    X: Array
    order: Array | None
    used: Array
    timed: bool = False
    design: Covariates | None = None

    def take(self, rows: Array) -> Covariates:
        """Keep the rows at these increasing positions."""
        if len(rows) == len(self.X):
            return self
        design = None if self.design is None else self.design.take(rows)
        return replace(self, order=rows if self.order is None else self.order[rows], design=design)

    def only(self, rows: Array) -> Covariates:
        """Copy these rows, so that the others cannot decide of what kind a column is."""
        some = self.take(rows)
        design = None if self.design is None else self.design.only(rows)
        return replace(some, X=in_order(some.X, some.order), order=None, design=design)

    def column(self, index: int) -> Array:
        return np.ascontiguousarray(in_order(self.X[:, index], self.order))

    def _is_dummy(self, index: int) -> bool:
        for values in (self.X[:32, index], self.X[:, index]):
            if not np.all((values == values.min()) | (values == values.max())):
                return False
        return True

    def graded(self) -> list[int]:
        """Return the columns that take more than two values."""
        return [index for index in self.used if not self._is_dummy(index)]

    def originals(self) -> list[int]:
        """Return the graded columns that are not made from others. Leverage is judged on them."""
        graded = self.graded()
        derived = derived_columns(self.X, self.order, self.used, graded)
        return [index for index in graded if index not in derived]

    def sorted_originals(self) -> dict[int, Array]:
        return {index: np.sort(self.column(index)) for index in self.originals()}

    def splines(self) -> set[int]:
        return spline_columns(self.X, self.order, self.used, self.graded())

    def supports(self) -> Iterator[Array]:
        """Yield the rows that a mostly constant column rests on, as a spline's outer ones are."""
        if self.design is not None:
            yield from self.design.supports()
            return
        for index in self.graded():
            first = np.sort(self.X[:: -(-len(self.X) // _SAMPLE), index])
            usual = first[len(first) // 2]
            if 2 * np.count_nonzero(first == usual) > len(first):
                rows = self.column(index) != usual
                if rows.any():
                    yield rows

    def levels(self) -> Iterator[Array]:
        """Yield a mask of rows for both values of each dummy, and for each reference level.

        Neighbouring dummies that never hold together are taken to code one factor.
        """
        if self.design is not None:
            yield from self.design.levels()
            return
        factor, members = None, 0
        for index in filter(self._is_dummy, self.used):
            column = self.column(index)
            high = column > column.min()
            if not high.any():
                continue
            yield high
            yield ~high
            if factor is not None and not (factor & high).any():
                factor, members = factor | high, members + 1
                continue
            if factor is not None and members > 1 and not factor.all():
                yield ~factor
            factor, members = high, 1
        if factor is not None and members > 1 and not factor.all():
            yield ~factor
