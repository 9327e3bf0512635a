"""Arithmetic on columns, as nested tuples such as ("log", ("column", "age"))."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from ..._core import Array

Tree = tuple[Any, ...]
# Each variable's values by its name. A factor's are the codes of its levels.
Values = Mapping[str, Array]

# Each function, and its derivative. Pickles store these names, and those of the operators.
FUNCTIONS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "abs": (np.abs, np.sign),
    "exp": (np.exp, np.exp),
    "log": (np.log, lambda x: 1 / x),
    "log10": (np.log10, lambda x: 1 / (x * np.log(10))),
    "log1p": (np.log1p, lambda x: 1 / (1 + x)),
    "log2": (np.log2, lambda x: 1 / (x * np.log(2))),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
# These give 0 or 1.
LOGICAL = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
# A number, a column of numbers, and the number that a factor's level stands for.
LEAVES = ("number", "column", "level")


def columns_of(tree: Tree) -> list[str]:
    """Return the columns that a tree reads, with repeats."""
    if tree[0] in (*LEAVES, "text"):
        return [] if tree[0] in ("number", "text") else [tree[1]]
    return [name for branch in tree[1:] for name in columns_of(branch)]


def edges_of(tree: Tree, variable: str) -> Iterator[float | None]:
    """Yield the values at which the tree's comparisons of a column turn; None where that varies."""
    kind, *parts = tree
    if kind in LEAVES or variable not in columns_of(tree):
        return
    if kind in LOGICAL and not any(part[0] in LOGICAL for part in parts):
        side, other = parts if parts[0] == ("column", variable) else parts[::-1]
        plain = side == ("column", variable) and not columns_of(other)
        yield float(evaluate(other, {})) if plain else None
    else:
        yield from (edge for part in parts for edge in edges_of(part, variable))


def evaluate(tree: Tree, values: Values) -> Any:
    kind, *parts = tree
    if kind == "number":
        return np.float64(parts[0])
    if kind in LEAVES:
        return values[parts[0]] if kind == "column" else np.take(parts[1], values[parts[0]])
    operands = [evaluate(part, values) for part in parts]
    if kind in LOGICAL:
        undefined = np.isnan(operands[0]) | np.isnan(operands[1])
        return np.where(undefined, np.nan, LOGICAL[kind](*operands))
    return FUNCTIONS[kind][0](*operands) if kind in FUNCTIONS else _OPERATORS[kind](*operands)


def derivative(tree: Tree, values: Values, variable: str) -> Any:
    """Return the tree's derivative in a column of numbers."""
    if variable not in columns_of(tree) or tree[0] in LOGICAL:
        return 0.0
    kind, *parts = tree
    if kind == "column":
        return 1.0
    a, da = evaluate(parts[0], values), derivative(parts[0], values, variable)
    if kind in FUNCTIONS:
        return FUNCTIONS[kind][1](a) * da
    b, db = evaluate(parts[1], values), derivative(parts[1], values, variable)
    if kind == "*":
        return da * b + a * db
    if kind == "/":
        return (da - a / b * db) / b
    if kind == "**":
        return b * a ** (b - 1) * da + (a**b * np.log(a) * db if np.any(db) else 0.0)
    return _OPERATORS[kind](da, db)
