"""Arithmetic on parameters. The text is parsed and walked, never executed, and all of it is in floating point."""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import core_schema

from ensemble import limits
from ensemble.errors import InputError, brief, unknown

Array = NDArray[np.float64]
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "abs")},
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
}
_OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
RESERVED = {"t", "tau", "pi", *FUNCTIONS}
NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_COMPARISON = re.compile(r"[<>]|[=!]=")
LARGEST_NUMBER = 1e308  # a whole number much beyond this cannot be made a float
_MOST_TERMS = 4  # of a separated expression, whose terms multiply in number with each product


class Expression:
    """A checked expression, which equals any other with the same text.

    Each name in its tree has the prefix _, so that it can be a Python keyword.
    """

    def __init__(self, tree: ast.expr, text: str | None = None) -> None:
        self.tree = tree
        self._text = text
        mentioned = {node.id[1:] for node in ast.walk(tree) if isinstance(node, ast.Name)}
        self.names = frozenset(mentioned - {"pi", *FUNCTIONS})
        called = {getattr(node.func, "id", "")[1:] for node in ast.walk(tree) if isinstance(node, ast.Call)}
        self.calls = self.names & called  # the walks, whose values are functions of t

    def __str__(self) -> str:
        return self._text or NAME.sub(lambda name: name[0][1:], ast.unparse(self.tree))

    def __repr__(self) -> str:
        return repr(str(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and str(other) == str(self)

    def __hash__(self) -> int:
        return hash(str(self))

    def __call__(self, values: Mapping[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values)

    @cached_property
    def products(self) -> list[tuple["Expression", "Expression"]]:
        """The factors (u, A) of each term of the expression as a sum of u(t) * A(tau), or none without a short one."""
        return [(Expression(u), Expression(a)) for u, a in _separate(self.tree) or ()]

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: Any) -> core_schema.CoreSchema:
        return core_schema.is_instance_schema(cls)


Value = float | Expression


def check_usable_name(name: str) -> None:
    """Refuse a name for a parameter or a metric that could not stand in an expression."""
    if name in RESERVED or not NAME.fullmatch(name):
        raise InputError("use letters, digits and _, and not t, tau, pi or a function's name")


def has_comparison(text: str) -> bool:
    return bool(_COMPARISON.search(text))


def syntax_tree(text: str, keywords: tuple[str, ...] = ()) -> ast.expr:
    """Return a text's unchecked tree. Each word but the `keywords` is a name, and gets the prefix _."""
    limits.within(len(text), limits.EXPRESSION_LENGTH, "characters in an expression", "use a curve from a file")
    if "^" in text:
        raise InputError(f"{brief(text)}: write a power with **, not ^")
    prefixed = NAME.sub(lambda word: word[0] if word[0] in keywords else f"_{word[0]}", " ".join(text.split()))
    try:
        if "#" in text:
            raise SyntaxError
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(prefixed, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"{brief(text)} is not an expression; check its brackets and operators") from None


@lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    """Return the expression in a text, and refuse anything but arithmetic."""
    if has_comparison(text):
        cure = "for a step, give { points = [[0, 1], [30, 0.5]], hold = true }, or an intervention's start and end"
        raise InputError(f"{brief(text)}: an expression cannot hold a condition; {cure}")
    tree = syntax_tree(text)
    check_arithmetic(tree, text, 1)
    return Expression(tree, text)


def check_arithmetic(node: ast.expr, text: str, depth: int) -> None:
    """Refuse a node of the expression `text`, at some depth in its tree, unless it is arithmetic throughout."""
    limits.within(depth, limits.EXPRESSION_DEPTH, "levels in an expression", "name its parts as parameters")
    children: list[ast.expr] = []
    match node:
        case ast.Constant(value=int() | float() as number):
            if abs(number) > LARGEST_NUMBER:
                raise InputError(f"{brief(text)} holds a number that is too large")
        case ast.Name(id=name) if name[1:] not in FUNCTIONS:
            pass
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            children = [node.left, node.right]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            children = [node.operand]
        case ast.Call(func=ast.Name(id=name), args=[ast.Name(id="_t")], keywords=[]) if name[1:] not in RESERVED:
            pass  # a walk, as a function of t
        case ast.Call(func=ast.Name(id=name), args=children, keywords=[]):
            if name[1:] not in FUNCTIONS:
                raise InputError(unknown("function", name[1:], FUNCTIONS))
            several = name[1:] in ("min", "max")
            if not children or several != (len(children) > 1):
                raise InputError(f"{brief(text)}: {name[1:]} takes {'two or more values' if several else 'one value'}")
        case _:
            raise InputError(f"{brief(text)}: use only numbers, parameters, + - * / **, and {' '.join(FUNCTIONS)}")
    for child in children:
        check_arithmetic(child, text, depth + 1)


def _evaluate(node: ast.expr, values: Mapping[str, Any]) -> Any:
    """Return the value of a checked node. `values` has each name, without the prefix _ that it has in the tree."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name(id=name):
            return np.float64(np.pi) if name == "_pi" else values[name[1:]]
        case ast.BinOp():
            return _OPERATORS[type(node.op)](_evaluate(node.left, values), _evaluate(node.right, values))
        case ast.UnaryOp():
            return (np.negative if isinstance(node.op, ast.USub) else np.positive)(_evaluate(node.operand, values))
        case ast.Call(func=ast.Name(id=name)):
            function = FUNCTIONS.get(name[1:]) or values[name[1:]]
            return function(*(_evaluate(argument, values) for argument in node.args))
    raise AssertionError("parse lets nothing else through")


def _separate(node: ast.expr) -> list[tuple[ast.expr, ast.expr]] | None:
    """Return a node as the terms of a sum, each a factor in t and a factor in tau, or None if no few terms will do."""
    names = Expression(node).names
    one = ast.Constant(1.0)
    if "t" not in names:
        return [(one, node)]
    if "tau" not in names:
        return [(node, one)]
    if not isinstance(node, ast.BinOp):
        return None
    left, right = _separate(node.left), _separate(node.right)
    if not left or not right:
        return None
    terms: list[tuple[ast.expr, ast.expr]] = []
    if isinstance(node.op, ast.Add | ast.Sub):
        terms = left + [(ast.BinOp(ast.Constant(0.0), node.op, of_t), of_tau) for of_t, of_tau in right]
    elif isinstance(node.op, ast.Mult) or (isinstance(node.op, ast.Div) and len(right) == 1):
        terms = [
            (ast.BinOp(left_t, node.op, right_t), ast.BinOp(left_tau, node.op, right_tau))
            for left_t, left_tau in left
            for right_t, right_tau in right
        ]
    return terms if 0 < len(terms) <= _MOST_TERMS else None
