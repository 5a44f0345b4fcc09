"""The functions that expressions may call, and the compilation of expressions to NumPy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special
import sympy
from sympy.simplify.cse_main import tree_cse

# Whole numbers from this size on are held as floats. SymPy takes exact powers of integers, which would not finish.
_LARGEST_INTEGER = 1e6
# SymPy looks for factors that products have in common by comparing them in pairs, which takes minutes for thousands.
# Past this number of factors, a simpler search for shared subexpressions is used.
_MOST_FACTORS_COMPARED = 1000


class logistic(sympy.Function):
    """The logistic function. It is not written out, because 1 / (1 + exp(-x)) and its derivative overflow."""

    def fdiff(self, argindex: int = 1) -> Any:
        return logistic(self.args[0]) * logistic(-self.args[0])


class normcdf(sympy.Function):
    """The standard normal distribution function."""

    def fdiff(self, argindex: int = 1) -> Any:
        return normpdf(self.args[0])


class normpdf(sympy.Function):
    """The standard normal density."""

    def fdiff(self, argindex: int = 1) -> Any:
        return -self.args[0] * self


class signum(sympy.Function):
    """The sign of a real number, whose derivative is taken to be zero."""

    def fdiff(self, argindex: int = 1) -> Any:
        return sympy.S.Zero


class magnitude(sympy.Function):
    """The absolute value of a real number. SymPy's own allows for complex ones."""

    def fdiff(self, argindex: int = 1) -> Any:
        return signum(self.args[0])


class larger(sympy.Function):
    """The larger of two numbers. At a tie, each gets half of the derivative."""

    def fdiff(self, argindex: int = 1) -> Any:
        return (1 + signum(self.args[argindex - 1] - self.args[2 - argindex])) / 2


class exceeds(sympy.Function):
    """An indicator that is 1 where the first argument is greater than the second, and 0 elsewhere, even for NaN."""

    def fdiff(self, argindex: int = 1) -> Any:
        return sympy.S.Zero


class equals(exceeds):
    """An indicator that is 1 where the two arguments are equal, and 0 elsewhere, even for NaN."""


class at_least(exceeds):
    """The indicator of `x >= y`, on which comparisons in strings are built. Unlike NumPy's, it passes NaN on."""


class choose(sympy.Function):
    """The second argument where the first is not zero, and the third elsewhere. The unchosen one may be undefined."""


JUMPS = (signum, exceeds)
"""Functions whose derivative is zero although they are not constant."""


def _opaque(name: str, derivative: Callable[[Any], Any]) -> Any:
    """Return a function that SymPy can differentiate but never tries to simplify, since that can take minutes."""
    members = {"fdiff": lambda self, argindex=1: derivative(self.args[0]), "__module__": __name__}
    return type(name, (sympy.Function,), members)


exp: Any = _opaque("exp", lambda x: exp(x))
log: Any = _opaque("log", lambda x: 1 / x)
log1p: Any = _opaque("log1p", lambda x: 1 / (1 + x))
expm1: Any = _opaque("expm1", lambda x: exp(x))
sin: Any = _opaque("sin", lambda x: cos(x))
cos: Any = _opaque("cos", lambda x: -sin(x))
sinh: Any = _opaque("sinh", lambda x: cosh(x))
cosh: Any = _opaque("cosh", lambda x: sinh(x))
tanh: Any = _opaque("tanh", lambda x: 1 - tanh(x) ** 2)
arctan: Any = _opaque("arctan", lambda x: 1 / (1 + x**2))
arcsinh: Any = _opaque("arcsinh", lambda x: 1 / sympy.sqrt(1 + x**2))
# This is the logarithm in the derivative of x**a. It is taken as 0 at x = 0, where that derivative is 0.
log_of_base: Any = _opaque("log_of_base", lambda x: 1 / x)
# This marks the base of a power whose exponent holds a parameter. It is undefined where the base is negative.
real_base: Any = _opaque("real_base", lambda x: sympy.S.One)
normppf: Any = _opaque("normppf", lambda x: 1 / normpdf(normppf(x)))
erf: Any = _opaque("erf", lambda x: number(2 / np.sqrt(np.pi)) * exp(-(x**2)))

UNARY: dict[str, Callable[[Any], Any]] = {
    **{f.__name__: f for f in (exp, log, log1p, expm1, sin, cos, sinh, cosh, tanh, arctan, arcsinh, erf)},
    "ln": log,
    "log10": lambda x: log(x) * number(1 / np.log(10)),
    "sqrt": sympy.sqrt,
    "abs": magnitude,
    "sign": signum,
    "tan": lambda x: sin(x) / cos(x),
    "atan": arctan,
    "asinh": arcsinh,
    "logistic": logistic,
    "expit": logistic,
    "normcdf": normcdf,
    "normpdf": normpdf,
}
BINARY: dict[str, Callable[[Any, Any], Any]] = {"max": larger, "min": lambda x, y: -larger(-x, -y)}
COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    ">=": at_least,
    "<=": lambda x, y: at_least(y, x),
    "<": lambda x, y: 1 - at_least(x, y),
    ">": lambda x, y: 1 - at_least(y, x),
    "==": lambda x, y: at_least(x, y) * at_least(y, x),
    "!=": lambda x, y: 1 - at_least(x, y) * at_least(y, x),
}

NUMERIC: dict[str, Callable[..., Any]] = {
    **{
        f.__name__: getattr(np, f.__name__)
        for f in (exp, log, log1p, expm1, sin, cos, sinh, cosh, tanh, arctan, arcsinh)
    },
    "log_of_base": lambda x: np.log(np.where(x == 0, 1.0, x)),
    "real_base": lambda x: np.where(np.less(x, 0), np.nan, x),
    "normppf": scipy.special.ndtri,
    "erf": scipy.special.erf,
    "logistic": scipy.special.expit,
    "normcdf": scipy.special.ndtr,
    "normpdf": lambda x: np.exp(-0.5 * np.square(x)) / np.sqrt(2 * np.pi),
    "signum": np.sign,
    "magnitude": np.abs,
    "larger": np.maximum,
    "exceeds": lambda x, y: 1.0 * np.greater(x, y),
    "equals": lambda x, y: 1.0 * np.equal(x, y),
    "at_least": lambda x, y: np.where(np.isnan(x) | np.isnan(y), np.nan, x >= y),
    "choose": np.where,
}


def number(value: float) -> Any:
    """Return a SymPy number that prints back to the same float."""
    return (
        sympy.Integer(int(value)) if abs(value) < _LARGEST_INTEGER and value == int(value) else sympy.Float(value, 17)
    )


def compile_expressions(symbols: Sequence[Any], expressions: Sequence[Any]) -> Callable[..., list[Any]]:
    """Return a NumPy function of the symbols' values that shares work between the expressions.

    The generated code holds none of the user's text: symbols are renamed, and numbers are floats.
    """
    safe = {symbol: sympy.Symbol(f"v{position}") for position, symbol in enumerate(symbols)}
    renamed = [sympy.sympify(expression).xreplace(safe) for expression in expressions]
    functions = {**NUMERIC, "sqrt": np.sqrt}
    return sympy.lambdify(list(safe.values()), renamed, [functions, "scipy"], cse=_shared_parts, docstring_limit=0)


def _shared_parts(expressions: list[Any]) -> Any:
    """Find the common subexpressions, by a faster but less thorough method if the products have very many factors."""
    products = set().union(*(expression.atoms(sympy.Mul) for expression in expressions))
    if sum(len(product.args) for product in products) <= _MOST_FACTORS_COMPARED:
        return sympy.cse(expressions, list=False)
    return tree_cse(expressions, sympy.numbered_symbols(), order="none")
