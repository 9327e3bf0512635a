"""The terms of a model, as plain data that turn the variables' values into columns."""

from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ..._core import Array
from .bases import Constants, basis, basis_width
from .trees import Tree, Values, columns_of, derivative, evaluate


@dataclass(frozen=True)
class Piece:
    """What stands between a term's colons. ``kind`` is "value", "factor", "logical" or a basis.

    A factor has a column for each of ``levels`` but the one at ``omitted``, which may be None. So
    has a logical, whose tree gives 0 or 1, and whose column for True alone goes by its own name.
    """

    name: str
    kind: str
    tree: Tree
    constants: Constants = ()
    levels: tuple[Any, ...] = ()
    omitted: int | None = None

    @property
    def _plain(self) -> bool:
        return self.kind == "value" or (self.kind == "logical" and self.omitted == 0)

    @property
    def _codes(self) -> list[int]:
        return [code for code in range(len(self.levels)) if code != self.omitted]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(columns_of(self.tree)))

    @property
    def names(self) -> list[str]:
        if self._plain:
            return [self.name]
        if self.levels:
            return [f"{self.name}[{self.levels[code]}]" for code in self._codes]
        return [f"{self.name}[{at + 1}]" for at in range(basis_width(self.kind, self.constants))]

    def columns(self, values: Values) -> Array:
        x = evaluate(self.tree, values)[:, None]
        if self.kind == "factor":
            return (x == self._codes) * 1.0
        if self._plain:
            return x
        return np.hstack([1 - x, x]) if self.levels else basis(self.kind, self.constants, x[:, 0])

    def slopes(self, values: Values, variable: str) -> Array:
        x = evaluate(self.tree, values)
        inner = (np.zeros(len(x)) + derivative(self.tree, values, variable))[:, None]
        if self._plain:
            return inner
        return inner * ([-1, 1] if self.levels else basis(self.kind, self.constants, x, 1))


@dataclass(frozen=True)
class Effect:
    """A term of the model: side by side, the products of the pieces in each of ``blocks``."""

    name: str
    blocks: tuple[tuple[Piece, ...], ...]

    @property
    def pieces(self) -> list[Piece]:
        return [piece for block in self.blocks for piece in block]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for piece in self.pieces for name in piece.variables))

    @property
    def width(self) -> int:
        return sum(prod(len(piece.names) for piece in block) for block in self.blocks)

    @property
    def coded_names(self) -> list[str]:
        return [
            ":".join(names[::-1])
            for block in self.blocks
            for names in product(*(piece.names for piece in block[::-1]))
        ]

    def columns(self, values: Values) -> Array:
        """Return the term's columns, which are not finite where a function is not defined."""
        with np.errstate(all="ignore"):
            return np.hstack(
                [_crossed([piece.columns(values) for piece in block]) for block in self.blocks]
            )

    def slopes(self, values: Values, variable: str) -> Array:
        """Return the columns' derivatives in a variable of numbers, by the product rule."""
        parts = []
        with np.errstate(all="ignore"):
            for block in self.blocks:
                columns = [piece.columns(values) for piece in block]
                total = np.zeros((len(columns[0]), prod(each.shape[1] for each in columns)))
                for at, piece in enumerate(block):
                    if variable in piece.variables:
                        slopes = piece.slopes(values, variable)
                        total += _crossed([*columns[:at], slopes, *columns[at + 1 :]])
                parts.append(total)
        return np.hstack(parts)


@dataclass(frozen=True)
class Formula:
    """A formula with its levels, centres and knots. ``columns`` names all the columns of X."""

    text: str
    effects: tuple[Effect, ...]
    columns: tuple[str, ...]
    response: str | None = None
    # The factors, each with the code of its reference level.
    references: tuple[tuple[str, int], ...] = ()


def _crossed(parts: list[Array]) -> Array:
    """Return all products of one column from each part. The first varies fastest, as in R."""
    return reduce(lambda a, b: (b[:, :, None] * a[:, None, :]).reshape(len(a), -1), parts)
