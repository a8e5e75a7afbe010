import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble import InputError
from ensemble.study.values.conditions import parse_condition
from ensemble.study.values.expressions import parse

VALUES = {"t": 1.7, "tau": 0.6, "lambda": 2.5}
_LEAVES = st.sampled_from([*VALUES.items(), ("pi", math.pi), ("2", 2.0), ("1.5e-1", 0.15)])
_FORMS = {
    "({} + {})": lambda a, b: a + b,
    "({} - {})": lambda a, b: a - b,
    "{} * {}": lambda a, b: a * b,
    "{} / (1 + abs({}))": lambda a, b: a / (1 + abs(b)),
    "max({}, -{})": lambda a, b: max(a, -b),
    "exp(sin({})) * cos({})**2": lambda a, b: math.exp(math.sin(a)) * math.cos(b) ** 2,
}


def _joined(form, left, right):
    return f"({form.format(left[0], right[0])})", _FORMS[form](left[1], right[1])


@given(
    st.recursive(_LEAVES, lambda parts: st.builds(_joined, st.sampled_from(list(_FORMS)), parts, parts), max_leaves=10)
)
def test_expressions_evaluate_and_separate(case):
    text, value = case
    assert parse(text)(VALUES) == pytest.approx(value, abs=1e-9)
    if terms := parse(text).products:
        assert sum(u(VALUES) * a(VALUES) for u, a in terms) == pytest.approx(value, abs=1e-9)
        assert all("tau" not in u.names and "t" not in a.names for u, a in terms)


@given(st.text("0123456789.+-*/(), etaxpmin_[]'\"\\:=<\n\0é", max_size=25))
def test_any_text_parses_or_is_refused(text):
    try:
        expression = parse(text)
    except InputError as error:
        assert len(str(error)) < 250
    else:
        assert np.asarray(expression(dict.fromkeys(expression.names, np.float64(2)))).dtype == float


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "a.b",
        "a[0]",
        "[1]",
        "1 if a else 2",
        "2^3",
        "1j",
        "exp",
        "exp(1, 2)",
        "min(1)",
        "1 # + 2",
        "-" * 500 + "1",
        "(" * 900 + "1" + ")" * 900,
        "1+" * 5000 + "1",
        "9" * 400,
    ],
)
def test_what_is_not_arithmetic_is_refused(text):
    with pytest.raises(InputError):
        parse(text)


def test_a_tower_of_powers_overflows_at_once():
    assert parse("9**9**9**9")({}) == np.inf


@pytest.mark.parametrize(
    "text, truth",
    [
        ("a > 1 and not b == 2", [0, 1, 0, 0]),
        ("1 < a <= 2 or lambda != 0", [0, 1, 1, np.nan]),
        ("not (a + b >= 2 * max(a, 3))", [1, 1, 1, np.nan]),
        ("a < 0 or b == 2", [0, 0, 1, 1]),
    ],
)
def test_a_condition_is_unknown_only_where_an_unknown_value_decides_it(text, truth):
    values = {"a": np.array([1, 2, 3, np.nan]), "b": np.array([1, 1, 2, 2]), "lambda": np.array([0, 0, 1, 0])}
    np.testing.assert_array_equal(parse_condition(text)(values), truth)


@pytest.mark.parametrize(
    "text",
    ["a", "a = 1", "a > 1 & b > 2", "a > 1 and b", "(a > 1) + 1", "a in b", "a.real > 1", "open('x') > 1", "a >"],
)
def test_anything_else_is_no_condition(text):
    with pytest.raises(InputError):
        parse_condition(text)
