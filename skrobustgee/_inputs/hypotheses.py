"""The hypothesis of a Wald test: names, a contrast or a matrix."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .columns import spelt_among
from .schema import Schema


def read_hypothesis(
    hypothesis: Any, value: Any, index: pd.Index, schema: Schema, aliased: Array
) -> tuple[Array, Array]:
    """Return a matrix over the rows of the coefficient table, and what its rows should equal."""
    restrictions = _restrictions(hypothesis, index, schema, aliased)
    if (involved := aliased & restrictions.any(axis=0)).any():
        raise ValueError(f"The hypothesis involves aliased columns: {list(index[involved])}.")
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), len(restrictions))
    except TypeError, ValueError:
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise ValueError(f"value must be one finite number, or {len(restrictions)} of them.")
    return restrictions, values


def _restrictions(hypothesis: Any, index: pd.Index, schema: Schema, aliased: Array) -> Array:
    identity = np.eye(len(index))
    if isinstance(hypothesis, Mapping):
        parts = (
            weight * identity[_find(name, index, schema)] for name, weight in hypothesis.items()
        )
        hypothesis = sum(parts, np.zeros((1, len(index))))
    elif _is_name(hypothesis, index):
        hypothesis = [hypothesis]
    if np.iterable(hypothesis) and not isinstance(hypothesis, pd.DataFrame):
        items = list(hypothesis)
        if items and all(_is_name(item, index) for item in items):
            positions = np.concatenate([_find(name, index, schema) for name in items])
            return identity[
                positions if aliased[positions].all() else positions[~aliased[positions]]
            ]
    try:
        matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
    except TypeError, ValueError:
        matrix = np.empty((0, 0))
    if matrix.shape[1:] != (len(index),) or not np.isfinite(matrix).all():
        raise ValueError(
            f"hypothesis must be names, or a finite matrix with the columns {list(index)}."
        )
    return matrix


def _is_name(item: Any, index: pd.Index) -> bool:
    if index.nlevels == 2 and isinstance(item, tuple) and len(item) == 2:
        return isinstance(item[1], str) and item[0] in index.get_level_values(0)
    return isinstance(item, str)


def _find(name: Any, index: pd.Index, schema: Schema) -> Array:
    """Return the rows of the coefficient table that a name stands for."""
    if isinstance(name, tuple):
        positions = _find(name[1], index, schema)
        return positions[index.get_level_values(0)[positions] == name[0]]
    effects = [effect for effect, _ in schema.effects()]
    name = spelt_among(name, [effect.name for effect in effects])
    exact = [effect for effect in effects if effect.name == name]
    if not exact and schema.formula is not None:
        exact = [effect for effect in effects if _spelling(effect.name) == _spelling(name)]
    coded = exact[0].coded_names if exact else [name]
    names = index.get_level_values(-1)
    if not names.isin(coded).any():
        valid = list(dict.fromkeys([*names, *(effect.name for effect in effects)]))
        raise ValueError(f"hypothesis names {name!r}, which is not one of {valid}.")
    return np.flatnonzero(names.isin(coded))


def _spelling(term: object) -> list[str]:
    """Return what stays of a term's name however it is written: a:b is also b : C(a)."""
    pieces = re.sub(r"[ `]", "", str(term)).replace("^", "**").replace('"', "'").split(":")
    return sorted(
        re.sub(r"^(?:(?:C|(?:as\.)?factor|relevel)\()+([^,)]*).*", r"\1", piece) for piece in pieces
    )
