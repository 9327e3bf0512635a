"""A formula's text, taken apart into terms by R's rules (Wilkinson and Rogers, 1973)."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import or_

from ..columns import MAX_COEFFICIENTS
from .calls import Call, read_call
from .expressions import QUOTED
from .trees import columns_of

_TOKEN = re.compile(rf"\s*({QUOTED}|%[^%]*%|\*\*|(?:\w+::)?[\w.]+\s*\(|[\w.]+|\S)")
# The operators on terms, from the loosest to the tightest. A power binds tighter still.
_OPERATORS = (("+", "-"), ("*", "/"), ("%in%",), (":",))
_BRACKETS = {"(": 1, "{": 1, ")": -1, "}": -1}
# A part of a formula may hold more terms than the whole, since some can be removed again.
_MOST_TERMS = 2 * MAX_COEFFICIENTS

# Each term is a set of variables, as the bits of a number.
_Terms = list[int]


@dataclass(frozen=True)
class Parsed:
    """The terms come in the order of their degree.

    ``columns`` holds those that the right side names, also in terms that it removes.
    """

    response: str | None
    intercept: bool
    terms: tuple[tuple[Call, ...], ...]
    columns: tuple[str, ...]


@lru_cache(maxsize=256)
def parse(text: str) -> Parsed:
    tokens = list(_tokens(text))
    if "|" in tokens:
        raise ValueError("formula takes no random effects such as (1 | id). Pass groups to fit.")
    if "." in tokens:
        raise ValueError("formula cannot use '.'. Name the columns, or set formula=None for all.")
    start = tokens.index("~") + 1 if "~" in tokens else 0
    reader = _Reader(text, tokens[start:])
    terms = sorted(reader.whole(), key=int.bit_count)
    calls = list(reader.bits)
    columns = tuple(dict.fromkeys(name for call in calls for name in columns_of(call.tree)))
    products = tuple(tuple(it for at, it in enumerate(calls) if term >> at & 1) for term in terms)
    return Parsed(_response(tokens[:start][:-1], columns), reader.intercept, products, columns)


def _tokens(text: str) -> Iterator[str]:
    """Yield names, numbers and operators. A call with all its arguments is one token."""
    start = depth = 0
    for found in _TOKEN.finditer(text):
        token = found[1]
        if depth or token == "{" or (len(token) > 1 and token[-1] == "("):
            start = start if depth else found.start(1)
            depth += _BRACKETS.get(token[-1], 0)
            token = text[start : found.end()]
        if not depth:
            yield token
    if depth:
        raise _unreadable(text, "a bracket is not closed")


def _unreadable(text: str, reason: str) -> ValueError:
    return ValueError(f"formula={text!r} cannot be read: {reason}.")


def _name(token: str) -> str | None:
    if len(token) > 2 and token[0] == "`":
        return token[1:-1]
    number = re.fullmatch(r"[\d.]+(e\d+)?", token, re.IGNORECASE)
    return token if re.fullmatch(r"[\w.]+", token) and not number else None


def _response(left: list[str], columns: tuple[str, ...]) -> str | None:
    if not left:
        return None
    if len(left) > 1 or (name := _name(left[0])) is None:
        raise ValueError("The left side of formula must be y's name. Transform y before fit.")
    if name in columns:
        raise ValueError(f"formula has {name!r} on both sides.")
    return name


class _Reader:
    """A recursive descent. As in R, 0 and 1 are no terms: they only switch the intercept."""

    def __init__(self, text: str, tokens: list[str]) -> None:
        self.bits: dict[Call, int] = {}
        self.intercept = True
        self._text, self._ahead, self._adding = text, ["", *tokens[::-1]], True

    def whole(self) -> _Terms:
        try:
            terms = self._operation(0)
        except RecursionError:
            raise _unreadable(self._text, "its brackets go too deep") from None
        self._expect("")
        return terms

    def _expect(self, token: str) -> None:
        if (found := self._ahead.pop()) != token:
            raise self._misplaced(found)

    def _misplaced(self, token: str) -> ValueError:
        if not token:
            return _unreadable(self._text, "it ends too early")
        if token[0] in "<>=!&":
            return _unreadable(self._text, "a comparison belongs in I(), as in I(week > 0)")
        return _unreadable(
            self._text,
            f"{token} has no meaning there. The operators are + - * / : ^ and %in%. Put a name "
            "that is not a plain word in backticks, as in `body weight`",
        )

    def _operation(self, level: int) -> _Terms:
        if level == len(_OPERATORS):
            return self._power()
        terms = self._operation(level + 1)
        while self._ahead[-1] in _OPERATORS[level]:
            operator = self._ahead.pop()
            self._adding ^= operator == "-"
            others = self._operation(level + 1)
            self._adding ^= operator == "-"
            if level and not (terms and (others or level == 1)):
                raise ValueError(
                    f"formula needs a term on each side of {operator}, and 0 and 1 are none."
                )
            terms = _combined(operator, terms, others)
        return terms

    def _power(self) -> _Terms:
        first = self._ahead[-1]
        terms = base = self._operand()
        if self._ahead[-1] not in ("^", "**"):
            return terms
        if first != "(":
            raise ValueError(
                f"In a formula a power crosses terms, so that of {first} is just itself. "
                f"Write I({first} ** 2), or poly({first}, 2)."
            )
        _, power = self._ahead.pop(), self._ahead.pop()
        if not re.fullmatch(r"[1-9]\d*(\.0*)?", power):
            raise _unreadable(self._text, "a power must be a whole number, 1 or more")
        for _ in range(min(int(power.split(".")[0]), len(base)) - 1):
            terms = _combined(":", base, terms)
        return terms

    def _operand(self) -> _Terms:
        token = self._ahead.pop()
        if token == "(":
            terms = self._operation(0)
            self._expect(")")
            return terms
        if token in ("+", "-"):
            self._adding ^= token == "-"
            terms = self._power()
            self._adding ^= token == "-"
            if token == "-" and terms:
                raise ValueError(
                    "formula has a minus with nothing before it, which in R removes no term. "
                    "Write a * b - b, and not a * b + -b."
                )
            return terms
        if token in ("0", "1"):
            self.intercept = self._adding == (token == "1")
            return []
        if (name := _name(token)) is not None:
            call = Call(name, ("column", name))
        elif len(token) > 1 and token[-1] in ")}":
            call = read_call(token[1:-1] if token[0] == "{" else token)
        elif token[:1].isdigit():
            raise ValueError(
                f"formula cannot use the number {token} as a term. Write I({token} * x)."
            )
        else:
            raise self._misplaced(token)
        return [self.bits.setdefault(call, 1 << len(self.bits))]


def _combined(operator: str, left: _Terms, right: _Terms) -> _Terms:
    if operator == "-":
        removed = set(right)
        return [term for term in left if term not in removed]
    if operator == "%in%":
        return _combined(":", left, [reduce(or_, right)])
    if operator == ":":
        return _distinct(a | b for a in left for b in right)
    if operator == "*":
        right = right + _combined(":", left, right)
    elif operator == "/":
        right = _combined("%in%", right, left)
    return _distinct(left + right)


def _distinct(terms: Iterable[int]) -> _Terms:
    found: dict[int, None] = {}
    for term in terms:
        found[term] = None
        if len(found) > _MOST_TERMS:
            raise ValueError(
                f"formula would give more than {_MOST_TERMS} coefficients; the limit is "
                f"{MAX_COEFFICIENTS}."
            )
    return list(found)
