"""Which variables are nested in others, and so which cells of the reference grid exist."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._core import Array
from ..._inputs.columns import MAX_LEVELS
from ..._inputs.grids import Grid
from ..models.model import FittedModel
from ..storage.digest import remembered

# A number counts as fixing a variable when independent ones would agree so well this seldom.
_CHANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Nest:
    """The combinations that occur of a variable, the last in ``cells``, and those that it is in."""

    cells: Grid

    @property
    def inner(self) -> str:
        return list(self.cells)[-1]

    @property
    def outer(self) -> list[str]:
        return list(self.cells)[:-1]

    @property
    def fixes(self) -> bool:
        """Whether each inner value has one outer one. Sites numbered anew in each arm have not."""
        return len(np.unique(self.cells[self.inner])) == len(self.cells[self.inner])


def nests_of(model: FittedModel) -> list[Nest]:
    return list(map(Nest, nested_cells(model))) if model.can_give(nested_cells) else []


@remembered
def nested_cells(model: FittedModel) -> list[Grid]:
    """Find nesting as emmeans does: from the data, and from the terms that a factor is in."""
    rows = slice(None) if model.data.weights is None else model.data.weights > 0
    values = {name: it[rows] for name, it in model.schema.values(model.data.originals).items()}
    factors = {term.name for term in model.schema.terms if term.levels is not None}
    counts = {name: _count(column) for name, column in values.items()}
    values = {name: it for name, it in values.items() if 1 < counts[name] <= MAX_LEVELS}
    discrete = {name for name in values if name in factors or counts[name] == 2}
    pairs = [
        [outer, inner]
        for outer, inner in _fixed(values)
        if inner in factors
        or (
            outer in discrete
            and _beyond_chance(values[outer], values[inner], model.data.groups[rows])
        )
    ]
    terms = [set(effect.variables) & discrete for effect, _ in model.schema.effects()]
    always_with = {
        it: discrete.intersection(*(own for own in terms if it in own)) for it in discrete
    }
    found = [_occurring(values, pair) for pair in pairs]
    for inner in (name for name in values if name in factors):
        outer = [it for it in values if it in always_with[inner] and inner not in always_with[it]]
        if outer and [*outer, inner] not in pairs:
            cells = _occurring(values, [*outer, inner])
            complete = len(_occurring(values, outer)[outer[0]]) * counts[inner]
            found += [cells] * (len(cells[inner]) < complete)
    return found


def _count(column: Array) -> int:
    """Count the distinct values, but no further than is needed to see that they are many."""
    first = len(np.unique(column[: 5 * MAX_LEVELS]))
    return first if first > MAX_LEVELS else len(pd.unique(column))


def _fixed(values: Grid) -> Iterator[tuple[str, str]]:
    """Yield each variable with another at each of whose values it is constant."""
    names, table = list(values), np.array(list(values.values()), dtype=float)
    for at, inner in enumerate(names):
        _, first, codes = np.unique(table[at], return_index=True, return_inverse=True)
        left, start = np.delete(np.arange(len(names)), at), 0
        while left.size and start < len(codes):  # Most fail on the first few rows.
            rows = np.arange(start, min(start := 2 * start + 32, len(codes)))
            same = table[np.ix_(left, rows)] == table[np.ix_(left, first[codes[rows]])]
            left = left[same.all(axis=1)]
        yield from ((names[outer], inner) for outer in left)


def _beyond_chance(outer: Array, inner: Array, groups: Array) -> bool:
    """An age that no two subjects share fixes their arm, and means nothing by it."""
    seen = pd.DataFrame({"outer": outer, "inner": inner, "group": groups}).drop_duplicates()
    shares = seen["outer"].map(seen["outer"].value_counts(normalize=True))
    return bool(np.log(shares[seen["inner"].duplicated()]).sum() < np.log(_CHANCE))


def _occurring(values: Grid, names: Sequence[str]) -> Grid:
    cells = pd.DataFrame({name: values[name] for name in names}).drop_duplicates()
    return {name: np.array(cells[name]) for name in names}


def applicable(
    nests: Sequence[Nest], grid: Grid, names: Collection[str], held: Collection[str]
) -> list[Nest]:
    """Return the nests that bear on means by ``names``.

    A number that is ``held`` at its mean follows what fixes it. One that is set to a value which no
    row has is taken as it is set.
    """

    def on_cells(nest: Nest, name: str) -> bool:
        if name in held:
            return name != nest.inner and name not in names
        return grid[name].dtype.kind == "i" or bool(np.isin(grid[name], nest.cells[name]).all())

    return [
        nest
        for nest in nests
        if all(on_cells(nest, name) for name in nest.cells)
        and (nest.fixes or nest.inner not in names or set(nest.outer) <= set(names))
    ]


def cell_weights(
    nests: Sequence[Nest], grid: Grid, names: Collection[str], held: Collection[str]
) -> list[pd.Series]:
    """Return the weights of the cells that exist, for each set of variables that nests link.

    Given ``names``, outer levels count equally, and so do the inner ones within each.
    """
    tables: list[pd.DataFrame] = []
    for nest in nests:
        table = pd.DataFrame(nest.cells)
        for name in nest.cells.keys() - set(held):
            table = table[table[name].isin(grid[name])]
        linked = [other for other in tables if other.columns.isin(table.columns).any()]
        for other in linked:
            table = table.merge(other)
        tables = [other for other in tables if all(other is not it for it in linked)] + [table]
    depths, weights = [nest.inner for nest in nests], []
    for table in tables:
        order = sorted(table, key=lambda it: (it not in names, it in held, depths.count(it)))
        shares = np.ones(len(table))
        for at in range(1, len(order)):
            shares /= table.groupby(order[:at])[order[at]].transform("nunique").to_numpy()
        weights.append(pd.Series(shares, pd.MultiIndex.from_frame(table)))
    return weights


def weights_at(weights: Sequence[pd.Series], cells: Grid, size: int) -> Array:
    """Return the weights of these cells, summed over the variables that they leave open."""
    product = np.full(size, float(all(len(each) for each in weights)))
    for each in weights:
        if shared := [name for name in each.index.names if name in cells]:
            sums = each.groupby(level=shared).sum()
            wanted = pd.MultiIndex.from_arrays([cells[name] for name in shared])
            index = wanted if len(shared) > 1 else wanted.get_level_values(0)
            product *= sums.reindex(index, fill_value=0.0).to_numpy()
    return product


def with_outer(nests: Sequence[Nest], changes: dict[str, float]) -> dict[str, float]:
    """Add to some variables' new values those of the variables that they fix."""
    fixed = {
        name: nest.cells[name][at]
        for nest in nests
        if nest.inner in changes and nest.fixes
        for at in np.flatnonzero(nest.cells[nest.inner] == changes[nest.inner])
        for name in nest.outer
    }
    return fixed | changes
