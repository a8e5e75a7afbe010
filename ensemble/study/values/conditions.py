"""Conditions on metrics and parameters. Like expressions, they are parsed and walked, and never executed."""

import ast
import re
from collections.abc import Mapping
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from ensemble import limits
from ensemble.errors import InputError, brief
from ensemble.study.values.expressions import Expression, check_arithmetic, has_comparison, parse, syntax_tree

_COMPARISONS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_FORM = 'compare with < <= > >= == or !=, and join with and, or and not, as in "r0 > 2 and infected_peak < 5000"'
_OF_OTHER_LANGUAGES = re.compile(r"[&|~]|(?<![<>=!])=(?!=)|!(?!=)")
_UNKNOWN = 0.5  # between false and true, so that `and` is a minimum, `or` a maximum, and `not` 1 less


class Condition(Expression):
    """An expression that is 1 where it holds and 0 where not. It is NaN where that depends on a value that is."""

    def __call__(self, values: Mapping[str, Any]) -> Any:
        truth = _truth(self.tree, values)
        return np.where(truth == _UNKNOWN, np.nan, truth)

    @property
    def gap(self) -> str | None:
        """The expression of one side less the other, if the condition is a single comparison."""
        match self.tree:
            case ast.Compare(left=left, comparators=[right]):
                return str(Expression(ast.BinOp(left, ast.Sub(), right)))
        return None


@lru_cache(maxsize=256)
def parse_condition(text: str) -> Condition:
    """Return the condition in a text, and refuse anything but comparisons of arithmetic, joined by logic."""
    if _OF_OTHER_LANGUAGES.search(text):
        raise InputError(f"{brief(text)} is not a condition; {_FORM}")
    tree = syntax_tree(text, keywords=("and", "or", "not"))
    _check_logic(tree, text, 1)
    return Condition(tree, text)


def parse_metric(text: str) -> Expression:
    """Return the condition in a text that compares anything, or else its expression."""
    return parse_condition(text) if has_comparison(text) else parse(text)


def _check_logic(node: ast.expr, text: str, depth: int) -> None:
    """Refuse a node of the condition `text`, at some depth in its tree, unless it is true or false."""
    limits.within(depth, limits.EXPRESSION_DEPTH, "levels in a condition", "name its parts as metrics")
    match node:
        case ast.BoolOp(values=parts):
            for part in parts:
                _check_logic(part, text, depth + 1)
        case ast.UnaryOp(op=ast.Not(), operand=part):
            _check_logic(part, text, depth + 1)
        case ast.Compare(left=first, comparators=others):
            for side in (first, *others):
                check_arithmetic(side, text, depth + 1)
        case _:
            raise InputError(f"{brief(text)} is not a condition; {_FORM}")


def _truth(node: ast.expr, values: Mapping[str, Any]) -> Any:
    """Return 1, 0 or `_UNKNOWN` for a checked node."""
    match node:
        case ast.BoolOp(op=op, values=parts):
            return reduce(
                np.minimum if isinstance(op, ast.And) else np.maximum, (_truth(part, values) for part in parts)
            )
        case ast.UnaryOp(operand=part):
            return 1 - _truth(part, values)
        case ast.Compare(left=first, ops=ops, comparators=others):
            sides = [Expression(side)(values) for side in (first, *others)]
            links = (
                np.where(np.isnan(left) | np.isnan(right), _UNKNOWN, _COMPARISONS[type(op)](left, right))
                for op, (left, right) in zip(ops, pairwise(sides), strict=True)
            )
            return reduce(np.minimum, links)
    raise AssertionError("parse_condition lets nothing else through")
