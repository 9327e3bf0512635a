"""How the columns of X become variables, and the variables become the columns of the design."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import Array
from .formulas.effects import Effect, Formula, Piece
from .formulas.trees import Values
from .vectors import LARGEST, first_rows


@dataclass(frozen=True)
class Term:
    """A variable: a number, or a factor with dummies for all but ``omitted`` levels."""

    name: str
    levels: tuple[Any, ...] | None = None
    omitted: int = 1
    # Values whose rows all lacked a response in the fit, and are predicted as NaN.
    absent: tuple[Any, ...] = ()

    @property
    def coded_names(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[self.omitted :]]

    def as_effect(self) -> Effect:
        piece = Piece(self.name, "value", ("column", self.name))
        if self.levels is not None:
            omitted = 0 if self.omitted else None
            piece = replace(piece, kind="factor", levels=self.levels, omitted=omitted)
        return Effect(self.name, ((piece,),))


def _slices(widths: Iterable[int]) -> list[slice]:
    ends = np.cumsum([0, *widths]).tolist()
    return [slice(*ends[at : at + 2]) for at in range(len(ends) - 1)]


@dataclass(frozen=True)
class Schema:
    """The variables of a model. Without a formula, they are the columns of X and its terms."""

    terms: tuple[Term, ...]
    formula: Formula | None = None

    @property
    def variable_names(self) -> list[str]:
        """The names of the columns of the coded variables."""
        return [name for term in self.terms for name in term.coded_names]

    @property
    def coded_names(self) -> list[str]:
        """The names of the columns of the design."""
        if self.formula is None:
            return self.variable_names
        return [name for effect in self.formula.effects for name in effect.coded_names]

    @property
    def intercept_name(self) -> str:
        return "(intercept)" if "intercept" in self.coded_names else "intercept"

    @property
    def column_names(self) -> list[str]:
        """The names of the columns of X, used or not."""
        return (
            [it.name for it in self.terms] if self.formula is None else list(self.formula.columns)
        )

    def spans(self) -> list[tuple[Term, slice]]:
        """Return each variable with its columns among the coded variables."""
        slices = _slices(len(term.coded_names) for term in self.terms)
        return list(zip(self.terms, slices, strict=True))

    def effects(self) -> list[tuple[Effect, slice]]:
        """Return each term of the model with its columns in the design."""
        own = (term.as_effect() for term in self.terms)
        effects = tuple(own) if self.formula is None else self.formula.effects
        return list(zip(effects, _slices(effect.width for effect in effects), strict=True))

    def values(self, variables: Array) -> dict[str, Array]:
        """Return each variable's numbers, or the codes of its levels, from the coded variables."""
        values = {}
        for term, span in self.spans():
            if term.levels is None:
                values[term.name] = variables[:, span.start]
            else:
                codes = variables[:, span] @ np.arange(term.omitted, len(term.levels))
                values[term.name] = codes.astype(np.intp)
        return values

    def design(self, values: Values, n_rows: int) -> Array:
        """Return the design's rows for these values of the variables."""
        effects = self.effects()
        X = np.empty((n_rows, effects[-1][1].stop if effects else 0), order="F")
        for effect, span in effects:
            X[:, span] = effect.columns(values)
            if (undefined := ~(np.abs(X[:, span]) <= LARGEST).all(axis=1)).any():
                raise ValueError(
                    f"The term {effect.name} of formula is not defined, or too large, in "
                    f"{first_rows(np.asarray(undefined))}. No row is dropped: shift the column, "
                    "as in log(x + 1), or leave these rows out."
                )
        return X

    def expanded(self, variables: Array) -> Array:
        """Return the design's rows for these coded variables."""
        if self.formula is None:
            return variables
        return self.design(self.values(variables), len(variables))

    def by_column(self, alpha: Any) -> Array | float:
        """Spread a penalty's weights over the columns of the design. One number stays as it is."""
        names, effects = self.coded_names, self.effects()
        if isinstance(alpha, list):
            if len(alpha) not in (len(names), len(effects)):
                raise ValueError(
                    f"alpha has {len(alpha)} values, but needs one for each of the {len(names)} "
                    f"coefficients beside the intercept, or for each of the {len(effects)} terms."
                )
            widths = 1 if len(alpha) == len(names) else [effect.width for effect, _ in effects]
            return np.repeat(alpha, widths)
        if not isinstance(alpha, dict):
            return float(alpha)
        spans: dict[Any, Any] = {effect.name: span for effect, span in effects}
        found = np.zeros(len(names))
        places = dict(zip(names, range(len(names)), strict=True)) | spans
        # A coefficient's own name counts before its term's.
        for key in sorted(alpha, key=lambda it: it not in spans):
            if (name := key if key in places else f"x{key}") not in places:
                raise ValueError(f"alpha names {key!r}, which is no term. They are {list(spans)}.")
            found[places[name]] = alpha[key]
        return found

    def with_absent(self, levels: dict[str, tuple[Any, ...]]) -> Schema:
        """Return the schema with these levels, by term, marked as having no response."""
        terms = tuple(replace(term, absent=levels.get(term.name, ())) for term in self.terms)
        return replace(self, terms=terms)

    def first(self, count: int) -> tuple[Schema, Array]:
        """Return the model of the first terms, and the columns of the variables that it keeps."""
        effects = tuple(effect for effect, _ in self.effects()[:count])
        used = {name for effect in effects for name in effect.variables}
        terms = tuple(term for term in self.terms if term.name in used)
        kept = [term.name in used for term in self.terms for _ in term.coded_names]
        formula = None if self.formula is None else replace(self.formula, effects=effects)
        return Schema(terms, formula), np.flatnonzero(kept)

    def renamed(self, names: Any) -> Schema:
        """Give the columns of X these names. A formula has already named them."""
        if len(names) != len(self.column_names):
            raise ValueError(f"Expected {len(self.column_names)} feature names, got {len(names)}.")
        if self.formula is not None:
            return self
        pairs = zip(self.terms, names, strict=True)
        return Schema(tuple(replace(term, name=str(name)) for term, name in pairs))
