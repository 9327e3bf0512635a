"""A formula meets the training rows, and learns its levels, centres and knots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array
from ..columns import (
    check_known,
    column_names,
    encode,
    learn_schema,
    select,
    spelt_among,
    values_of,
)
from ..levels import as_factor, levels_of
from ..schema import Schema, Term
from ..vectors import first_rows
from .bases import learn_polynomial, learn_spline
from .calls import Call
from .coding import coded
from .effects import Formula, Piece
from .grammar import parse
from .trees import LEAVES, LOGICAL, Tree, columns_of, evaluate


def learn_formula(
    text: str, table: Array | pd.DataFrame, intercept: bool
) -> tuple[Schema, pd.DataFrame]:
    """Return the schema, and the columns that the formula uses."""
    parsed, names = parse(text), column_names(table)
    if not (parsed.terms or intercept):
        raise ValueError(f"formula={text!r} has no term and no intercept: nothing can be fitted.")
    spellings = {spelt_among(name, names): name for name in parsed.columns}
    names = [spellings.get(name, name) for name in names]
    check_known(names, parsed.columns)
    calls = list(dict.fromkeys(call for term in parsed.terms for call in term))
    frame = select(table, names, [name for call in calls for name in columns_of(call.tree)])
    for name in [name for name, dtype in frame.dtypes.items() if dtype == np.dtype(object)]:
        decimal = pd.api.types.infer_dtype(frame[name]) == "decimal"
        frame[name] = pd.to_numeric(frame[name]) if decimal else frame[name].infer_objects()
    dtypes, options = frame.dtypes.to_dict(), _factor_options(calls)
    for name, chosen in options.items():
        frame[name] = _as_factor(frame[name], chosen.get("levels"))
    plain = learn_schema(frame, True)
    terms = {term.name: term for term in plain.terms}
    rows = _TrainingRows(terms, dtypes, options, frame)

    pieces = {}
    for call in calls:
        try:
            pieces[call] = rows.piece(call)
        except ValueError as error:
            raise ValueError(f"formula cannot use {call.name}: {error}.") from None
    # A factor goes by its column's name, unless that column is also used as a number.
    taken = {piece.name for piece in pieces.values() if piece.kind != "factor"}
    for call, piece in pieces.items():
        if piece.kind == "factor" and piece.name in taken:
            pieces[call] = replace(piece, name=f"C({piece.name})")
    effects = coded(parsed.terms, pieces, intercept)
    references = {it.tree[1]: it.omitted or 0 for it in pieces.values() if it.kind == "factor"}
    formula = Formula(text, effects, tuple(names), parsed.response, tuple(references.items()))
    return replace(plain, formula=formula), frame


def side_design(parameter: str, text: str, table: Array | pd.DataFrame) -> tuple[Schema, Array]:
    """Return the schema and the columns of a second model, which always has an intercept."""
    try:
        if parse(text).response is not None or not parse(text).intercept:
            raise ValueError("it takes no left side, and always has an intercept.")
        schema, frame = learn_formula(text, table, True)
        return schema, schema.expanded(encode(frame, schema))
    except ValueError as error:
        raise ValueError(f"In {parameter}={text!r}: {error}") from None


def _factor_options(calls: Sequence[Call]) -> dict[str, dict]:
    """Return the options of each column that ``C`` makes a factor. They hold in every term."""
    options: dict[str, dict] = {}
    for call in calls:
        if call.function == "C":
            chosen = options.setdefault(call.tree[1], {})
            if any(chosen.setdefault(key, value) != value for key, value in call.options.items()):
                raise ValueError(f"formula codes the factor {call.tree[1]!r} in two ways.")
    return options


def _as_factor(column: pd.Series, levels: tuple | None) -> pd.Categorical:
    factor = as_factor(column, levels)
    if levels is not None and (unlisted := levels_of(column[factor.isna()])):
        raise ValueError(f"formula's levels for {column.name!r} leave out {unlisted[:5]}.")
    return factor


@dataclass(frozen=True)
class _TrainingRows:
    """The variables by name. ``dtypes`` are the columns' own, before ``C`` made any a factor."""

    terms: Mapping[str, Term]
    dtypes: Mapping[str, Any]
    options: Mapping[str, dict]
    frame: pd.DataFrame

    def piece(self, call: Call) -> Piece:
        name = columns_of(call.tree)[0]
        bare, levels = call.function is None and call.tree[0] == "column", self.terms[name].levels
        if levels is not None and (call.function == "C" or (bare and not self._numeric(name))):
            omitted = self._reference(name, levels)
            omitted = omitted if len(levels) > 1 else None
            return Piece(name, "factor", call.tree, levels=levels, omitted=omitted)
        tree = self._fixed(call.tree)
        if call.function is None:
            if call.tree[0] in LOGICAL or (bare and self.dtypes[name].kind == "b"):
                return Piece(call.name, "logical", tree, levels=(False, True), omitted=0)
            return Piece(call.name, "value", tree)
        x = self._finite(tree)
        if call.function == "poly":
            return Piece(call.name, "poly", tree, learn_polynomial(x, **call.options))
        constants = learn_spline(x, call.function == "ns", **call.options)
        return Piece(call.name, call.function, tree, constants)

    def _numeric(self, name: str) -> bool:
        return self.terms[name].levels is None or self.dtypes[name].kind in "fiub"

    def _reference(self, name: str, levels: tuple[Any, ...]) -> int | None:
        options = self.options.get(name, {})
        if options.get("n", len(levels)) != len(levels):
            raise ValueError(
                f"contr.treatment({options['n']}) is for that many levels, and {name!r} has "
                f"{len(levels)}. Name a reference level with ref="
            )
        if "ref" not in options:
            return 0
        reference, counted = options["ref"], options.get("counted")
        counts = counted == "always" or (counted is not None and not self._numeric(name))
        if not (counts and type(reference) in (int, float)):
            return _place(reference, levels, "the reference ")
        declared = options.get("levels", getattr(self.dtypes[name], "categories", levels))
        if reference not in range(1, len(levels) + 1) or len(declared) != len(levels):
            raise ValueError(
                f"as in R, the number {reference} is a position among the levels, of which "
                f"{list(levels)} occur. Give the reference in quotes, as ref='{levels[-1]}'"
            )
        return int(reference) - 1

    def _fixed(self, tree: Tree) -> Tree:
        """Return the tree with its centres, units and levels as numbers."""
        kind, *parts = tree
        if kind in ("==", "!="):
            for (side, name, *_), (other, value, *_) in (parts, parts[::-1]):
                if side == "column" and other in ("text", "number"):
                    levels = self.terms[name].levels
                    if levels is not None and (other == "text" or not self._numeric(name)):
                        equal = np.arange(len(levels)) == _place(value, levels)
                        return "level", name, tuple((1.0 * (equal == (kind == "=="))).tolist())
        if kind == "text":
            raise ValueError(f"the text {parts[0]!r} can only be set against a factor, by == or !=")
        if kind == "column" and (levels := self.terms[parts[0]].levels) is not None:
            if not self._numeric(parts[0]):
                raise ValueError(f"{parts[0]!r} is a factor, and not a number")
            return "level", parts[0], tuple(map(float, levels))
        if kind in LEAVES:
            return tree
        parts = [self._fixed(part) for part in parts]
        if kind not in ("center", "scale"):
            return kind, *parts
        x = self._finite(parts[0])
        centred = "-", parts[0], ("number", float(x.mean()))
        if kind == "center":
            return centred
        return "/", centred, ("number", float(x.std(ddof=1)) if np.ptp(x) else 1.0)

    def _finite(self, tree: Tree) -> Array:
        values = {it: values_of(self.frame[it], self.terms[it]) for it in columns_of(tree)}
        with np.errstate(all="ignore"):
            x = np.atleast_1d(evaluate(tree, values))
        if not np.isfinite(x).all():
            raise ValueError(f"it is not defined in {first_rows(~np.isfinite(x))}")
        return x


def _place(value: Any, levels: tuple[Any, ...], role: str = "") -> int:
    """Return a level's position. As in R, it may be given as the text that shows it."""
    if value in levels:
        return levels.index(value)
    texts = [str(it).removesuffix(".0") if isinstance(it, float) else str(it) for it in levels]
    if (text := str(value).removesuffix(".0")) not in texts:
        raise ValueError(f"{role}{value!r} is not one of {list(levels)}")
    return texts.index(text)
