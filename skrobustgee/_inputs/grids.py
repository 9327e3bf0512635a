"""The arguments that choose variables and their values: ``factor``, ``by`` and ``at``."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .columns import spelt_among
from .levels import places_among
from .schema import Schema, Term
from .vectors import as_floats

MAX_CELLS = 100_000

# The values to visit, by variable. A factor's are the codes of its levels.
Grid = dict[str, Array]


def find_variable(schema: Schema, argument: str, name: object) -> Term:
    name = spelt_among(name, [term.name for term in schema.terms])
    for term in schema.terms:
        if isinstance(name, str) and name in (term.name, f"C({term.name})"):
            return term
    raise ValueError(
        f"{argument} names {name!r}, which is not one of the model's variables, "
        f"{[term.name for term in schema.terms]}."
    )


def read_names(schema: Schema, argument: str, names: Any, taken: Sequence[str] = ()) -> list[str]:
    """Return one name, several or none as a list. None of them may be among ``taken``."""
    given = [] if names is None else list(names) if pd.api.types.is_list_like(names) else [names]
    found = [find_variable(schema, argument, name).name for name in given]
    if repeated := [name for name in found if name in taken or found.count(name) > 1]:
        raise ValueError(f"{argument} names {repeated[0]!r}, which is already in use.")
    return found


def read_at(schema: Schema, at: Any, with_offset: bool) -> tuple[Grid, float | None]:
    """Return the values that ``at`` sets, and the offset if it sets one."""
    if at is not None and not isinstance(at, Mapping):
        raise ValueError(f"at must be a dict from variables to a value or a list. Got {at!r}.")
    grid, offset = {}, None
    for name, given in (at or {}).items():
        values = list(given) if pd.api.types.is_list_like(given) else [given]
        if not values or len(pd.Series(values, dtype=object).drop_duplicates()) < len(values):
            raise ValueError(f"at[{name!r}] must hold one value or more, all different.")
        if name == "offset" and with_offset and name not in (it.name for it in schema.terms):
            if len(values) > 1:
                raise ValueError("at['offset'] must be one number.")
            offset = float(_numbers(name, values)[0])
        elif (levels := (term := find_variable(schema, "at", name)).levels) is None:
            grid[term.name] = _numbers(name, values)
        else:
            grid[term.name] = places = places_among(levels, values)
            if places.min() < 0:
                unknown = values[places.argmin()]
                raise ValueError(f"at[{name!r}] holds {unknown!r}, which is not in {list(levels)}.")
    return grid, offset


def _numbers(name: str, values: list[Any]) -> Array:
    return as_floats(f"at[{name!r}]", pd.Series(values))


def crossed(grid: Grid, names: Sequence[str]) -> tuple[Grid, int]:
    """Return every combination of these variables' values, the last varying fastest."""
    size = prod(len(grid[name]) for name in names)
    if size > MAX_CELLS:
        raise ValueError(f"{list(names)} have {size:,} combinations; the limit is {MAX_CELLS:,}.")
    mesh = np.meshgrid(*(grid[name] for name in names), indexing="ij")
    return {name: values.ravel() for name, values in zip(names, mesh, strict=True)}, size


def shown(schema: Schema, name: str, values: Array) -> list[Any]:
    """Return a variable's values as the user knows them."""
    levels = find_variable(schema, "factor", name).levels
    if levels is not None:
        return [levels[code] for code in values]
    return [int(value) if value.is_integer() else value for value in values.tolist()]
