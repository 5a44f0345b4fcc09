"""Scalar functions of the parameters, and the null that such a function has a given value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from .._declaration import functions
from .._declaration.parser import parameter_symbol
from .._errors import SpecificationError
from .._moments.symbolic import Formulas, differentiate
from .._search.restriction import Restriction
from .._types import Array
from .transformed_sets import Transformation

# No parameter can have this name, so the symbol for the function's value cannot clash with one.
_VALUE_NAME = "="
_VALUE = parameter_symbol(_VALUE_NAME)
# At most this number of ways to solve the null are used, since each one costs a search of its own.
_MOST_SOLUTIONS = 4

# This table maps each one-to-one function to its inverse.
_INVERSES: dict[Any, Callable[[Any], Any]] = {
    functions.exp: functions.log,
    functions.log: functions.exp,
    functions.log1p: functions.expm1,
    functions.expm1: functions.log1p,
    functions.sinh: functions.arcsinh,
    functions.arcsinh: functions.sinh,
    functions.arctan: functions.UNARY["tan"],
    functions.logistic: lambda y: functions.log(y / (1 - y)),
    functions.tanh: lambda y: functions.log((1 + y) / (1 - y)) / 2,
    functions.normcdf: functions.normppf,
}

# A few roundings leave this relative error in a solution, which must not count as a miss.
_SOLUTION_ERROR = 1e-10


class ParameterFunction:
    """A scalar function of the parameters, given as a SymPy expression."""

    def __init__(self, expression: Any, names: Sequence[str], text: str) -> None:
        self._expression = expression
        self._names = tuple(names)
        self._text = text
        self._symbols = [parameter_symbol(name) for name in names]
        self.involved = [j for j, symbol in enumerate(self._symbols) if expression.has(symbol)]

    def __call__(self, points: Array) -> Array:
        return Formulas(self._names, [self._expression])(points)[:, 0, 0]

    def gradient(self, points: Array) -> Array:
        return self._slopes(points)[:, :, 0]

    @cached_property
    def _slopes(self) -> Formulas:
        return Formulas(self._names, [differentiate(self._expression, symbol) for symbol in self._symbols])

    def decompose(self) -> tuple["ParameterFunction", Transformation]:
        """Return the smallest subexpression that holds every parameter, and the outer function of that one value.

        The image of a set under the outer function can be computed exactly, however much that function stretches it. So
        `exp(a + b)` needs a search for `a + b` only.
        """
        inner = self._symbols[self.involved[0]] if len(self.involved) == 1 else self._expression
        while len(parts := [part for part in inner.args if part.free_symbols]) == 1:
            inner = parts[0]
        outer = self._expression.xreplace({inner: _VALUE})
        return ParameterFunction(inner, self._names, self._text), Transformation(outer, _VALUE_NAME)

    def restrictions(self, scale: float) -> list[Restriction]:
        """Return the null `function = value`, solved for each parameter for which that is possible.

        Several solutions are kept because one may leave the search only a sliver of the parameter space, where another
        leaves it room. `scale` is a typical change in the function.
        """
        found = []
        others = [j for j in range(len(self._names)) if j not in self.involved]
        for pivot in self.involved:
            for solution in _solve(self._expression, _VALUE, self._symbols[pivot]):
                solver = _Solver(Formulas([*self._names, _VALUE_NAME], [solution]), self, scale, pivot)
                found.append(Restriction(self.involved, others, solver))
        if not found:
            raise SpecificationError(
                f"Cannot solve {self._text!r} for any one of its parameters. Rewrite the model with this function "
                "as a parameter, or ask for the set of a simpler one."
            )
        return found[:_MOST_SOLUTIONS]


@dataclass(frozen=True)
class _Solver:
    """A function of the parameters, with a `formula` that gives the `pivot` parameter from its value and the others."""

    formula: Formulas
    function: ParameterFunction
    scale: float
    pivot: int

    def __call__(self, points: Array) -> Array:
        return self.function(points)

    def gradient(self, points: Array) -> Array:
        return self.function.gradient(points)

    def solve(self, values: Array, points: Array) -> Array:
        return self.formula(np.column_stack([points, values]))[:, 0, 0]

    def miss(self, values: Array, points: Array) -> Array:
        """Return the relative error by which the function misses these values at the points.

        Undoing a root or a power, or clipping to the bounds, can give a point at which the function has another value.
        """
        share = np.abs(self.function(points) - values) / (np.abs(values) + self.scale)
        return np.maximum(share - _SOLUTION_ERROR, 0)


def _solve(expression: Any, value: Any, symbol: Any) -> list[Any]:
    """Return solutions of `expression = value`, by undoing one operation at a time.

    Where the symbol appears more than once, the expression must be a ratio of low-order polynomials in it.
    """
    if expression == symbol:
        return [value]
    inner = [argument for argument in expression.args if argument.has(symbol)]
    others = [argument for argument in expression.args if not argument.has(symbol)]
    if len(inner) > 1:
        return _solve_polynomial(expression - value, symbol)
    targets = []
    if expression.is_Add:
        targets = [value - sympy.Add(*others)]
    elif expression.is_Mul:
        targets = [value / sympy.Mul(*others)]
    elif expression.is_Pow and expression.exp.has(symbol):
        targets = [functions.log(value) / functions.log(expression.base)]
    elif expression.is_Pow and expression.exp == -1:
        targets = [1 / value]
    elif expression.is_Pow or expression.func == functions.magnitude:
        size = functions.magnitude(value) ** (1 / expression.exp) if expression.is_Pow else value
        targets = [size, -size] if not expression.is_Pow or expression.exp.is_Integer else [size]
    elif expression.func in _INVERSES:
        targets = [_INVERSES[expression.func](value)]
    return [solution for target in targets for solution in _solve(inner[0], target, symbol)]


def _solve_polynomial(equation: Any, symbol: Any) -> list[Any]:
    """Return the roots of an equation whose numerator is linear or quadratic in the symbol, and none for any other."""
    powers = [node.exp for node in equation.atoms(sympy.Pow) if node.base.has(symbol)]
    if sympy.count_ops(equation) > 60 or not all(power.is_Integer and abs(power) <= 2 for power in powers):
        return []
    polynomial = sympy.numer(sympy.together(equation)).as_poly(symbol)
    if polynomial is None or polynomial.degree() not in (1, 2):
        return []
    *square, linear, constant = polynomial.all_coeffs()
    if not square:
        return [-constant / linear]
    root = sympy.sqrt(functions.magnitude(linear**2 - 4 * square[0] * constant))
    return [(-linear + sign * root) / (2 * square[0]) for sign in (1, -1)]
