"""One variable of a formula, such as ``poly(log(dose), 2)``, with its function's options."""

import ast
from dataclasses import dataclass, field
from typing import Any

from ..parameters import FLAG, Constraint, at_least, check, number
from .expressions import OUTERMOST, dotted, function_of, literal, syntax_of, text_of, tree_of
from .trees import LOGICAL, Tree, columns_of

_REFERENCE_WORDS = ("ref", "reference", "base")
_TREATMENT = ("Treatment", "contr.treatment", "treatment")
# The options of the functions that give several columns, in their order.
_OPTIONS = {
    "C": ("ref", "levels"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "ns": ("df", "knots", "lower_bound", "upper_bound"),
}
_FINITE = number(lambda value: abs(value) < float("inf"), "that is finite")
_CONSTRAINTS: dict[str, Constraint] = {
    "ref": (lambda value: not isinstance(value, tuple), "one level"),
    "levels": (
        lambda value: isinstance(value, tuple) and len(set(value)) == len(value),
        "a list of different levels",
    ),
    "degree": (lambda value: at_least(1)[0](value) and value <= 12, "an integer from 1 to 12"),
    "df": at_least(1),
    "raw": FLAG,
    "knots": (lambda value: all(map(_FINITE[0], value)), "a list of numbers"),
    "lower_bound": _FINITE,
    "upper_bound": _FINITE,
}


@dataclass(frozen=True)
class Call:
    """``function`` is one that gives several columns, or None.

    A factor's options can also hold ``n``, its number of levels, and ``counted``: whether a number
    in ``ref`` is a position "always", or only "in a factor" and not in a column of numbers.
    """

    name: str
    tree: Tree
    function: str | None = None
    options: dict[str, Any] = field(default_factory=dict, compare=False)


def read_call(text: str) -> Call:
    """Read an expression. It is taken apart, and no part of it is ever run."""
    try:
        node = syntax_of(text)
        call = _call(node)
        if not columns_of(call.tree):
            raise ValueError("it names no column")
        if call.function == "C" and call.tree[0] in LOGICAL and not call.options:
            return Call(call.name, call.tree)  # A comparison is a factor already.
        if call.function == "C" and call.tree[0] != "column":
            raise ValueError("a factor must be a plain column")
    except (SyntaxError, ValueError, RecursionError, OverflowError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else str(error)
        raise ValueError(f"formula cannot use {text}: {reason.rstrip('.')}.") from None
    return call


def _call(node: ast.expr) -> Call:
    function = function_of(node)
    if not (isinstance(node, ast.Call) and function in OUTERMOST and node.args):
        return Call(text_of(node), tree_of(node))
    given = [(str(it.arg), it.value) for it in node.keywords]
    if function != "C":
        options = _options(function, node.args[1:], given)
        return Call(text_of(node), tree_of(node.args[0]), function, options)
    options = _factor_options(text_of(node.func), node.args[1:], given)
    if function_of(node.args[0]) != "C":
        return Call(text_of(node), tree_of(node.args[0]), function, options)
    inner = _call(node.args[0])
    if "ref" in inner.options or inner.options.keys() & options.keys():
        raise ValueError("it codes the factor in two ways")
    options |= {"counted": "always"} if "counted" in options else {}
    return Call(text_of(node), inner.tree, function, inner.options | options)


def _options(
    function: str, unnamed: list[ast.expr], named: list[tuple[str, ast.expr]]
) -> dict[str, Any]:
    valid = _OPTIONS[function]
    given = [*zip(valid, unnamed, strict=False), *named]
    options = {name: literal(value) for name, value in given}
    if len(options) < len(unnamed) + len(named) or options.keys() - set(valid):
        raise ValueError(f"the options of {function} are {', '.join(valid)}, each at most once")
    if not isinstance(options.get("knots", ()), tuple):
        options["knots"] = (options["knots"],)
    for name, value in options.items():
        check(name, value, _CONSTRAINTS[name])
    return options


def _factor_options(
    spelling: str, unnamed: list[ast.expr], named: list[tuple[str, ast.expr]]
) -> dict[str, Any]:
    """In R a number counts the levels, where in ``ref=`` and in patsy it is one of them."""
    more: dict[str, Any] = {}
    if spelling == "relevel" or "base" in dict(named):
        more["counted"] = "in a factor"
    named = [("ref" if name in _REFERENCE_WORDS else name, value) for name, value in named]
    if unnamed and spelling == "factor" and isinstance(literal(unnamed[0]), tuple):
        named, unnamed = [("levels", unnamed[0]), *named], unnamed[1:]
    codings = [*unnamed[:1], *(value for name, value in named if name == "ref")]
    for coding in [it for it in codings if (function_of(it) or dotted(it)) in _TREATMENT][:1]:
        reference, counts = _treatment(coding) if isinstance(coding, ast.Call) else ([], {})
        named = [pair for pair in named if pair[1] is not coding]
        named += [("ref", it) for it in reference]
        named += [("levels", it) for it in unnamed[1:]]
        unnamed, more = [it for it in unnamed[:1] if it is not coding], more | counts
    return _options("C", unnamed, named) | more


def _treatment(node: ast.Call) -> tuple[list[ast.expr], dict[str, Any]]:
    """Read patsy's Treatment(reference), or R's contr.treatment(n, base)."""
    given = [*zip(("n", "base", "?"), node.args, strict=False)]
    given += [
        ("base" if it.arg in _REFERENCE_WORDS else str(it.arg), it.value) for it in node.keywords
    ]
    arguments = dict(given)
    if len(arguments) < len(given) or arguments.keys() - {"n", "base"}:
        raise ValueError("the options of contr.treatment are n and base")
    count = literal(arguments["n"]) if "n" in arguments else None
    if function_of(node) == "Treatment" or count is None or isinstance(count, str):
        return list(arguments.values()), {}
    check("n", count, at_least(2))
    return [arguments["base"]] if "base" in arguments else [], {"n": count, "counted": "always"}
