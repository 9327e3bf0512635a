"""What stands inside a formula's functions, in R's or Python's spelling. It is never run."""

import ast
import keyword
import math
import re
from functools import reduce
from typing import Any

from .trees import FUNCTIONS, Tree

# Text in quotes, or a name in backticks.
QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
# The functions that give several columns.
OUTERMOST = ("C", "poly", "bs", "ns")

# Python's own ^, & and | have another precedence than R's. These have the same.
_IN_PYTHON = {"^": "**", "&": " and ", "|": " or ", "!": " not ", "%in%": " in "}
_IN_R = {" and ": " & ", " or ": " | ", "not ": "!", " in ": " %in% "}
_TRUTHS = {"TRUE": True, "FALSE": False, "True": True, "False": False}
_OPERATORS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
    **{ast.And: "&", ast.Or: "|"},
}
_SYNONYMS = {"centre": "center", "factor": "C", "as.factor": "C", "relevel": "C"}
_VALID = ", ".join([*OUTERMOST, "I", "center", "scale", *FUNCTIONS])


def syntax_of(text: str) -> ast.expr:
    """Parse the text, with each name that is not a plain ASCII word spelt as one."""

    def plain(found: re.Match[str]) -> str:
        word, name = found[0], found[0].strip("`")
        if word in _IN_PYTHON or word.endswith("::"):
            return _IN_PYTHON.get(word, "")
        if word[0] in "'\"" or word in _TRUTHS or word == "None" or re.match(r"\.?[0-9]", word):
            return word
        words = all(it.isidentifier() and not keyword.iskeyword(it) for it in name.split("."))
        ordinary = name.isascii() and words and name not in _TRUTHS
        return name if ordinary else f"_name_{name.encode().hex()}_"

    pattern = rf"{QUOTED}|%in%|[&|^]|!(?!=)|(?:base|stats|splines)::|[\w.]+"
    return ast.parse(re.sub(pattern, plain, text).strip(), mode="eval").body


def text_of(node: ast.expr) -> str:
    """Return an expression in one spelling, however it was spaced."""
    pattern = rf"{QUOTED}| and | or |\bnot | in "
    return _revealed(re.sub(pattern, lambda it: _IN_R.get(it[0], it[0]), ast.unparse(node)))


def _revealed(text: str) -> str:
    return re.sub(r"_name_((?:[0-9a-f]{2})*)_", lambda it: bytes.fromhex(it[1]).decode(), text)


def dotted(node: ast.expr) -> str | None:
    """Return a name, which as in R may hold dots."""
    if isinstance(node, ast.Attribute) and (owner := dotted(node.value)) is not None:
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def function_of(node: ast.expr) -> str | None:
    """Return the function that a node calls, under this package's name for it."""
    if not isinstance(node, ast.Call):
        return None
    name = re.sub(r"^(np|numpy)\.", "", text_of(node.func))
    return _SYNONYMS.get(name, name)


def tree_of(node: ast.expr) -> Tree:
    """The tree may still hold "center", "scale" and "text", which need the training rows."""
    match node:
        case ast.Constant() | ast.Name(id="TRUE" | "FALSE"):
            return _leaf(literal(node))
        case ast.Name() | ast.Attribute() if (name := dotted(node)) is not None:
            return "column", _revealed(name)
        case ast.UnaryOp(ast.UAdd(), operand):
            return "+", ("number", 0.0), tree_of(operand)
        case ast.UnaryOp(ast.USub(), operand):
            return "-", ("number", 0.0), tree_of(operand)
        case ast.UnaryOp(ast.Not(), operand):
            return "==", ("number", 0.0), tree_of(operand)
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return _OPERATORS[type(op)], tree_of(left), tree_of(right)
        case ast.BoolOp(joint, parts):
            return reduce(lambda *pair: (_OPERATORS[type(joint)], *pair), map(tree_of, parts))
        # R's %in% binds tighter than arithmetic, and Python's does not.
        case ast.Compare(ast.Name() | ast.Attribute() as left, [ast.In()], [right]):
            listed = found if isinstance(found := literal(right), tuple) and found else (found,)
            tests: list[Tree] = [("==", tree_of(left), _leaf(value)) for value in listed]
            return reduce(lambda *pair: ("|", *pair), tests)
        case ast.Call():
            return _applied(node)
    raise ValueError(
        f"only columns, numbers, + - * / **, comparisons and the functions {_VALID} are valid"
    )


def _leaf(value: Any) -> Tree:
    if isinstance(value, str):
        return "text", value
    if not (isinstance(value, int | float) and math.isfinite(value)):
        raise ValueError(f"{value!r} is not a finite number")
    return "number", float(value)


def _applied(node: ast.Call) -> Tree:
    function = function_of(node)
    if function in OUTERMOST:
        raise ValueError(
            f"{text_of(node.func)} takes a column first, and cannot stand inside another function"
        )
    if function == "offset":
        raise ValueError("pass an offset to fit, as offset=")
    if function not in ("I", "Q", "center", "scale", *FUNCTIONS):
        raise ValueError(f"{function} is not one of the functions {_VALID}")
    if len(node.args) != 1 or node.keywords:
        raise ValueError(f"{function} takes one argument")
    if function == "Q":
        return "column", str(literal(node.args[0]))
    return tree_of(node.args[0]) if function == "I" else (function, tree_of(node.args[0]))


def literal(node: ast.expr) -> Any:
    """Return a number, a text, a truth value, or a tuple of them."""
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name) if name in _TRUTHS:
            return _TRUTHS[name]
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
            return tuple(map(literal, items))
    raise ValueError(f"{text_of(node)} is not a number, a text in quotes or a list of them")
