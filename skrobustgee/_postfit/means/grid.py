"""The reference grid: where the variables are held, and the design's rows there."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array
from ..._inputs.derived import tied_columns
from ..._inputs.grids import Grid, crossed, find_variable, shown
from ..._inputs.notes import warn
from ..._inputs.schema import Schema
from ..models.model import FittedModel
from ..storage.digest import remembered
from .estimable import with_intercept
from .nesting import Nest, applicable, cell_weights, nests_of, weights_at


@remembered
def reference_grid(model: FittedModel) -> Grid:
    """Return each factor's codes, and each number's mean. A number with two values keeps both."""
    rows, grid = model.averaged_rows(), {}
    values = model.schema.values(model.data.originals)
    for term in model.schema.terms:
        column = values[term.name][rows]
        ends = np.array([column.min(), column.max()])
        if term.levels is not None:
            grid[term.name] = np.arange(len(term.levels))
        else:
            two = np.isin(column, ends).all()
            grid[term.name] = np.unique(ends) if two else column.mean(keepdims=True)
    return grid


def held_numbers(model: FittedModel) -> set[str]:
    """Return the variables that the reference grid holds at their means."""
    grid = reference_grid(model)
    return {it.name for it in model.schema.terms if it.levels is None and len(grid[it.name]) == 1}


def mean_rows(
    model: FittedModel,
    grid: Grid,
    names: Sequence[str],
    nests: Sequence[Nest],
    held: set[str],
    proportional: bool = False,
) -> tuple[Array, Array]:
    """Return a row for each combination of these variables, and whether that combination exists.

    Each term is averaged over the existing cells of its own variables, so the whole grid is never
    built.
    """
    nests = applicable(nests, grid, names, held)
    weights, (named, size) = cell_weights(nests, grid, names, held), crossed(grid, names)
    following = {it: np.unique(nest.cells[it]) for nest in nests for it in held & nest.cells.keys()}
    grid, exists = grid | following, weights_at(weights, named, size) > 0
    counts = _frequencies(model, grid, names) if proportional else []
    X = np.empty((size, len(model.schema.coded_names)))
    for effect, span in model.schema.effects():
        others = [name for name in effect.variables if name not in names]
        cells, count = crossed(grid, [*names, *others])
        shares = weights_at(weights, cells, count)
        shares = (shares > 0) * weights_at(counts, cells, count) if counts else shares
        shares = shares.reshape(size, -1, 1)
        columns = np.where(shares > 0, effect.columns(cells).reshape(size, -1, effect.width), 0)
        if not np.isfinite(columns).all():
            where = {name: shown(model.schema, name, grid[name]) for name in effect.variables}
            raise ValueError(f"The term {effect.name} is not defined at {where}. Set it in at.")
        X[:, span] = (shares * columns).sum(axis=1) / np.maximum(shares.sum(axis=1), 1e-300)
    return with_intercept(model, X), exists


def _frequencies(model: FittedModel, grid: Grid, names: Sequence[str]) -> list[pd.Series]:
    """Count the rows on the grid by the variables that are averaged over, if there are any."""
    rows, weights = model.averaged_rows() & model.data.seen, model.data.weights
    table = pd.DataFrame(model.schema.values(model.data.originals))
    factors = {term.name for term in model.schema.terms if term.levels is not None}
    discrete = [
        name
        for name in table
        if name in factors or (len(grid[name]) > 1 and np.isin(grid[name], table[name]).all())
    ]
    rows &= table[discrete].isin({name: grid[name] for name in discrete}).all(axis=1).to_numpy()
    if not (averaged := [name for name in discrete if name not in names]):
        return []
    counts = np.ones(len(table)) if weights is None else weights
    return [pd.Series(counts[rows], pd.MultiIndex.from_frame(table.loc[rows, averaged]))]


@remembered
def tied_variables(model: FittedModel) -> list[tuple[str, ...]]:
    """Return the sets of variables that cannot be set one at a time, such as x and its square."""
    owners = np.array([term.name for term in model.schema.terms for _ in term.coded_names])
    used = model.posed()[0].covariates.used
    ties = (sorted(set(owners[tie].tolist())) for tie in tied_columns(model.data.originals, used))
    # Between factors a tie is an empty cell, which the check of what is estimable covers.
    numbers = {term.name for term in model.schema.terms if term.levels is None}
    followed = [sorted(nest.cells) for nest in nests_of(model)]
    ties = (tie for tie in ties if len(tie) > 1 and numbers & set(tie) and tie not in followed)
    return list(dict.fromkeys(map(tuple, ties)))


def warn_if_tied(model: FittedModel, names: Iterable[str]) -> None:
    """Warn if one of these variables is moved while a column that was made from it stays."""
    for tie in tied_variables(model):
        if set(tie) & set(names):
            warn(
                "derived_columns",
                "data",
                f"The columns {list(tie)} of X seem to be made from each other, as products, "
                "powers or dummies are. Here each moves alone, so the results are wrong. Pass the "
                "original columns, and write the terms in formula=.",
            )
            return


def reference_of(schema: Schema, name: str, values: Array) -> int:
    """Return the position of the reference level among a variable's values, or else the first."""
    if find_variable(schema, "factor", name).levels is None:
        return 0
    code = 0 if schema.formula is None else dict(schema.formula.references).get(name, 0)
    return int(np.argmax(values == code))


def labelled(levels: Sequence[tuple[str, Sequence[Any]]]) -> pd.Index:
    """Return the index of every combination of these named values, the last varying fastest."""
    flat = [pd.Index(values, name=name, tupleize_cols=False) for name, values in levels]
    if len(flat) == 1:
        return flat[0]
    codes = np.indices([len(each) for each in flat]).reshape(len(flat), -1)
    # As levels the values keep their own order, so that the table also counts as sorted.
    return pd.MultiIndex(flat, codes, names=[each.name for each in flat])
