import math
import operator
import pickle

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bayesfilm.errors import InputError
from bayesfilm.model.expression import MAX_DEPTH, MAX_LENGTH, Expression

SEEDED = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    suppress_health_check=list(HealthCheck),
)
VALUES = {"x": 0.25, "t": 2.0, "yield": -3.0, "µ": 0.5}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-t^2", -4),
        ("t^3^2", 512),
        ("1 + 2*t**-1", 2),
        ("1/2", 0.5),
        ("1e-3 + 1E2 + .5", 100.501),
        ("\N{MINUS SIGN}t \N{MULTIPLICATION SIGN} 3·x", -1.5),
        ("(0 < x < 1) + (t >= 2) + (t == 1)", 2),
        ("(t > 1) - (x > 1)", 1),
        ("max(x, t, yield) * min(1, 2)", 2),
        ("cos(pi) + abs(yield)\n + sqrt(x)", 2.5),
        ("2*µ", 1),
    ],
)
def test_values(text, value):
    assert Expression(text)(VALUES) == pytest.approx(value)


def test_names_and_pickling():
    expression = pickle.loads(pickle.dumps(Expression("K2 * exp(-t) * pi + 1e5")))
    assert expression.names == {"K2", "t"}
    assert expression({"K2": np.array([0, 1]), "t": 0}) == pytest.approx([1e5, 1e5 + math.pi])


def test_what_is_undefined_is_nan_even_in_a_comparison():
    assert np.isnan([Expression(text)(VALUES) for text in ("yield^0.5", "log(yield) < 1")]).all()


def test_a_window_gives_a_step_its_exact_integral():
    edges = np.linspace(0, 1, 5)
    window = {"x": (edges[:-1], edges[1:])}
    shares = Expression("0.1 < x < h")({"x": edges[:-1] + 0.125, "h": 0.6}, window)
    np.testing.assert_allclose(shares, [0.6, 1, 0.4, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("x.real", "are allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("open(x)", "not a function"),
        ("exp(x=1)", "are allowed"),
        ("x if t else 1", "brackets match"),
        ("2x", "written with"),
        ("0x10", "written with"),
        ("1_0", "written with"),
        ("x²", r"x\^2"),
        ("0,5", "decimals with a point"),
        ("1j", "written with"),
        ("", "brackets match"),
        ("sine(x)", "Did you mean 'sin'"),
        ("max(x)", "two or more"),
        ("1e999", "too large"),
        ("9^9^9^9", "power"),
        ("(" * 1000 + "1" + ")" * 1000, "nested deeper"),
        ("-" * (MAX_DEPTH + 1) + "1", "nested deeper"),
        ("-" * (MAX_LENGTH - 1) + "1", "nested deeper"),
        ("1" * (MAX_LENGTH + 1), "the limit is"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        Expression(text)


OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "<": operator.lt}
FUNCTIONS = {"sin": math.sin, "tanh": math.tanh, "abs": abs, "-": operator.neg}


def combined(parts):
    def binary(symbol, left, right):
        return f"({left[0]} {symbol} {right[0]})", float(OPERATORS[symbol](left[1], right[1]))

    def unary(name, inner):
        return f"{name}({inner[0]})", FUNCTIONS[name](inner[1])

    return st.builds(binary, st.sampled_from(list(OPERATORS)), parts, parts) | st.builds(
        unary, st.sampled_from(list(FUNCTIONS)), parts
    )


LEAVES = st.sampled_from(list(VALUES.items())) | st.floats(0, 3).map(lambda v: (repr(v), v))


@SEEDED
@given(st.recursive(LEAVES, combined, max_leaves=8))
def test_any_tree_has_the_value_of_plain_arithmetic(tree):
    text, value = tree
    assert Expression(text)(VALUES) == pytest.approx(value, abs=1e-9)


TOKENS = [*"()+-*/^<>=!,. 019ex_²ﬁ'[", "**", "exp", "max", "pi", "not", "True", "1e308", "..."]


@SEEDED
@given(st.lists(st.sampled_from(TOKENS), max_size=8).map("".join) | st.text(max_size=8))
def test_any_text_is_a_number_or_an_input_error(text):
    try:
        expression = Expression(text)
    except InputError:
        return
    assert all(name in text for name in expression.names)
    assert np.asarray(expression(dict.fromkeys(expression.names, 0.5))).dtype == float
