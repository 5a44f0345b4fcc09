import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import gmmsplit as gs
from gmmsplit._declaration import functions
from gmmsplit._declaration.leaves import Leaf, leaves_of
from gmmsplit._declaration.parser import Reader, parameter_symbol
from gmmsplit._moments.symbolic import Formulas, differentiate

X = np.array([0.3, 0.9, 1.7])


def read(text):
    return Reader(["b", "lambda", "pi", "E", "I", "gamma"], ["x", "S", "N", "net wage", "größe"]).read(text)


def value(expression, b=0.7):
    columns = dict.fromkeys(leaves_of([expression]), X[None])
    return Formulas(["b"], [expression])(np.array([[b]]), columns, 3)[0, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2^-b * 3", -(X**2) + 2**-0.7 * 3),
        ("x**b**2 / 2 / x - 1e-1", X**0.49 / 2 / X - 0.1),
        ("0.1234567890123456 * `net wage` * größe", 0.1234567890123456 * X * X),
        (
            "logistic(b * x) + normcdf(-x) + max(x, 1) * min(b, x)",
            special.expit(0.7 * X) + special.ndtr(-X) + np.maximum(X, 1) * np.minimum(0.7, X),
        ),
        ("exp(1) + sqrt(abs(1 - x)) + log10(x)", np.e + np.sqrt(abs(1 - X)) + np.log10(X)),
    ],
)
def test_values(text, expected):
    assert_allclose(value(read(text)), expected, rtol=1e-15)


@pytest.mark.parametrize(
    "text", [f"{name}(b * x)" for name in functions.UNARY] + ["max(b, x)", "min(x, b^2)", "(b + x)^(b * x)"]
)
def test_every_derivative_matches_finite_differences(text):
    expression = read(text)
    expected = (value(expression, 0.7 + 1e-6) - value(expression, 0.7 - 1e-6)) / 2e-6
    assert_allclose(value(differentiate(expression, parameter_symbol("b"))), expected, rtol=1e-7, atol=1e-9)


def test_a_power_of_zero_has_a_derivative():
    assert value(differentiate(read("(x - 0.3)^b"), parameter_symbol("b")))[0] == 0


def test_names_that_sympy_or_python_reserve_are_ordinary():
    assert len(read("lambda * S + pi * N + E * I + gamma").free_symbols) == 7


def test_lags_reach_the_columns():
    assert leaves_of([read("lag(diff(log(x)), n=2) + lead(b * S)")]) == [Leaf("S", -1), Leaf("x", 2), Leaf("x", 3)]


def test_sympy_expressions_mean_the_same_as_strings():
    b, x = sympy.Symbol("b", positive=True), sympy.Symbol("x")
    expression = sympy.exp(-b * x) / 3 + sympy.Abs(x - 1) * sympy.pi + sympy.sqrt(sympy.Function("lag")(x))
    assert_allclose(value(read(expression)), np.exp(-0.7 * X) / 3 + abs(X - 1) * np.pi + np.sqrt(X))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gama * x", "Did you mean 'gamma'"),
        ("lgo(x)", "Did you mean 'log'"),
        ("x = b", "mean is zero"),
        ("np.log(x)", "Unknown"),
        ("__import__(x)", "Unknown function"),
        ("(x + b", "ends too soon"),
        ("lag(x, b)", "whole number"),
        ("x / (b - b)", "division by zero"),
        ("9**9**9**9", "too large"),
        ("exp(exp(exp(9)))", "too large"),
        ("(9 * x)**999999", "too large"),
        ("x**1e300", "limit"),
        ("(" * 100 + "x" + ")" * 100, "limit"),
        ("-" * 5000 + "x", "limit"),
        ("x + " * 5000 + "x", "limit"),
        ("diff(exp(" * 11 + "x" + "))" * 11, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(gs.SpecificationError, match=message):
        read(text)


ATOMS = st.sampled_from(["x", "b", "S", "0", "1", "2", "9", "0.5", "1e308", "999999", "1e-320"])
WELL_FORMED = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from(["+", "-", "*", "/", "**", "^-"]), inner)
        | st.builds("{}({})".format, st.sampled_from([*functions.UNARY, "lag", "diff", "-"]), inner)
    ),
    max_leaves=14,
)
NOISE = st.lists(
    ATOMS | st.sampled_from([*"+-*/^(),=`.'[ ", "lag", "max", "n"]) | st.text(max_size=2), max_size=14
).map("".join)


@settings(max_examples=1000, deadline=None, derandomize=True, database=None)
@given(WELL_FORMED | NOISE)
def test_fuzzed_text_is_evaluated_or_refused_cleanly(text):
    try:
        expression = Reader(["b"], ["x", "S"]).read(text)
    except gs.SpecificationError:
        return
    assert value(expression).shape == value(differentiate(expression, parameter_symbol("b"))).shape == (3,)
