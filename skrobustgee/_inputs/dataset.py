"""Validated training data, in the caller's row order."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array, Clusters, Design, Note
from .._core.attendance import Attendance
from .._core.clusters import in_order, sort_rows
from .._core.design import Basis, standardize
from .covariates import Covariates
from .schema import Schema
from .times import TimeAxis


@dataclass(frozen=True, eq=False)
class Dataset:
    """The numbers. ``groups`` holds codes, and so does ``y`` for a classifier."""

    X: Array
    y: Array
    groups: Array
    time: Array | None = None
    offset: Array | None = None
    weights: Array | None = None
    # The declared visits; for a correlation between visits, those of its rows.
    visits: Array | None = None
    # The coded variables from which a formula made X.
    variables: Array | None = None
    # For ordered classes in a nominal model, each class code's place in the order.
    ranks: Array | None = None
    subgroups: Array | None = None
    # With a model of dropout, its columns. Then y is NaN at a missed visit.
    history: Array | None = None
    # Which of those columns are made of the previous response.
    uses_previous: Array | None = None
    # The columns of a model of the dispersion.
    dispersion: Array | None = None
    # Without times, each row's place in its cluster before some rows were dropped.
    positions: Array | None = None
    # The missed visits, where y holds class codes and so cannot be NaN.
    missed: Array | None = None
    # The codes of the levels for each of which a mixed model's covariance is fitted.
    strata: Array | None = None

    @property
    def clock(self) -> Array | None:
        """What orders a cluster's rows and sets their gaps; None for the rows' own order."""
        return self.positions if self.time is None else self.time

    @property
    def seen(self) -> Array:
        """The rows whose visit was not missed."""
        return ~np.isnan(self.y) if self.missed is None else ~self.missed

    @property
    def originals(self) -> Array:
        """The coded variables. Without a formula they are X."""
        return self.X if self.variables is None else self.variables

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def copy(self) -> Dataset:
        return Dataset(**{name: value.copy("K") for name, value in self._arrays().items()})

    def take(self, rows: Array, groups: Array | None = None) -> Dataset:
        """Return these rows, optionally under new group codes."""
        per_row = self._arrays().keys() - {"visits", "ranks", "uses_previous"}
        taken = {name: getattr(self, name)[rows] for name in per_row}
        return replace(self, **(taken if groups is None else taken | {"groups": groups}))


@dataclass(frozen=True, eq=False)
class Origin:
    """Each row's position among the caller's ``n_given``, or -1 for a visit that was added."""

    places: Array
    n_given: int
    # How many rows lacked a value, by column or argument.
    missing: tuple[tuple[str, int], ...] = ()

    def aligned(self, values: Array) -> Array:
        """Return values for the caller's rows. Those that were dropped have NaN, or False."""
        own, fill = self.places >= 0, False if values.dtype == bool else np.nan
        whole = np.full((self.n_given, *values.shape[1:]), fill)
        whole[self.places[own]] = values[own]
        return whole


@dataclass(frozen=True, eq=False)
class Labels:
    """What the caller calls things. None stands for positions, or for the numbers themselves."""

    response: str = "y"
    index: Array | None = None
    index_names: tuple[Any, ...] = (None,)
    ids: Array | None = None
    id_names: tuple[str, ...] = ()
    # Each row's time as it was given. Without ``time`` there is no axis.
    time: Array | None = None
    axis: TimeAxis | None = None
    time_name: str = "time"
    classes: Array | None = None
    reference: int = 0
    # The words for 0 and 1 in a binary response that came as text.
    outcomes: tuple[Any, ...] | None = None
    # Whether y came as more than two ordered categories.
    ordered: bool = False
    # For an ordinal model, the positions in ``classes`` from the lowest class to the highest.
    ranking: tuple[int, ...] | None = None
    # The names of the coefficients in a model of dropout, and in one of the dispersion.
    history: tuple[str, ...] | None = None
    dispersion: tuple[str, ...] | None = None
    # How the columns of the latter are made. Format 2 did not store it.
    dispersion_schema: Schema | None = None
    # How the column of the strata is read.
    strata_schema: Schema | None = None
    # If the rows are not just the caller's. ``index`` is always that of those.
    origin: Origin | None = None

    @classmethod
    def of(cls, index: pd.Index | None, response: str, **others: Any) -> Labels:
        if index is not None and not (
            index.name is None and index.equals(pd.RangeIndex(len(index)))
        ):
            others |= {"index": np.array(index), "index_names": tuple(index.names)}
        return cls(response, **others)

    def visit_names(self, times: Array) -> list[str]:
        """Return what the caller calls these times. Positions count from 1."""
        return TimeAxis().texts(np.add(times, 1)) if self.axis is None else self.axis.texts(times)

    def visit_notes(self) -> list[Note]:
        return [] if self.axis is None else self.axis.visit_notes()

    def row_index(self, n_rows: int) -> pd.Index:
        """Return the labels of the fit's rows."""
        index = self.given_index(n_rows)
        return index if self.origin is None else index[self.origin.places]

    def aligned(self, values: Array) -> Array:
        """Turn values for the fit's rows into values for the caller's."""
        return values if self.origin is None else self.origin.aligned(values)

    def given_index(self, n_rows: int) -> pd.Index:
        """Return the labels of the caller's rows, for a fit of this many."""
        if self.index is None:
            return pd.RangeIndex(n_rows if self.origin is None else self.origin.n_given)
        if len(self.index_names) > 1:
            return pd.MultiIndex.from_tuples(self.index, names=self.index_names)
        return pd.Index(self.index, name=self.index_names[0], copy=True)


def name_of(values: Any, default: str) -> str:
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else default


@dataclass(frozen=True, eq=False)
class Layout:
    """A data set sorted by cluster and time, with its design in working coordinates."""

    data: Dataset
    order: Array | None
    clusters: Clusters
    basis: Basis
    design: Design

    @classmethod
    def of(
        cls,
        data: Dataset,
        basis: Basis | bool,
        shrinkage: tuple[Array | float, float] | None = None,
    ) -> Layout:
        """Lay the data out in this basis, or in a new one with or without an intercept."""
        order, clusters = sort_rows(data.groups, data.clock)
        if data.subgroups is not None:
            clusters = replace(clusters, subgroups=in_order(data.subgroups, order))
        if data.strata is not None:
            clusters = replace(clusters, strata=in_order(data.strata, order))
        if isinstance(basis, Basis):
            return cls(data, order, clusters, basis, basis.design(data.X, order))
        used = None
        if data.weights is not None and not data.weights.all():
            used = np.flatnonzero(in_order(data.weights, order))
        return cls(data, order, clusters, *standardize(data.X, order, basis, used, shrinkage))

    def sorted(self, values: Array | None) -> Any:
        return None if values is None else in_order(values, self.order)

    def attendance(self, sampled: bool) -> Attendance | None:
        """Return who came when, if there is a model of dropout and some visit was missed."""
        if self.data.history is None or self.data.seen.all():
            return None
        seen, weights = self.sorted(self.data.seen), self.sorted(self.data.weights)
        if not self.design.take(
            np.flatnonzero(seen if weights is None else seen * weights)
        ).has_full_rank:
            raise ValueError(
                "The visits that were seen do not determine every coefficient: y is missing in a "
                "whole level or cell of X. Leave it out, or simplify the model."
            )
        return Attendance(seen, self.clusters, *((weights, None) if sampled else (None, weights)))

    @property
    def covariates(self) -> Covariates:
        estimated = ~self.basis.aliased[int(self.basis.intercept) :]
        design = Covariates(self.data.X, self.order, np.flatnonzero(estimated))
        variables = self.data.variables
        if variables is None:
            return design
        distinct = ~standardize(variables, None, True)[0].aliased[1:]
        return Covariates(variables, self.order, np.flatnonzero(distinct), design=design)
