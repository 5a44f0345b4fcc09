"""Scalar functions of the parameters: the image of a set, or the null that the function has a value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from .._declaration import functions
from .._declaration.parser import Reader, parameter_symbol
from .._declaration.space import Space
from .._errors import SpecificationError
from .._moments.symbolic import Formulas, differentiate
from .._subsets.restriction import Restriction
from .._types import Array, Interval

_GRID = 4001

# For each one-to-one function, its argument in terms of its value.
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


class ParameterFunction:
    def __init__(self, text: Any, space: Space) -> None:
        self._space, self._text = space, text
        self._expression = Reader(space.names, ()).read(text)
        self._symbols = [parameter_symbol(name) for name in space.names]
        self.involved = [j for j, symbol in enumerate(self._symbols) if self._expression.has(symbol)]
        if not self.involved:
            raise SpecificationError(f"{text!r} does not depend on any parameter.")
        self._derivative = differentiate(self._expression, self._symbols[self.involved[0]])

    def _evaluate(self, expression: Any, points: Array) -> Array:
        return Formulas(self._space.names, [expression])(points, np.empty(0), {}, 1)[:, 0, 0]

    def __call__(self, points: Array) -> Array:
        return self._evaluate(self._expression, points)

    def along(self, values: Array, expression: Any = None) -> Array:
        """A function of one parameter, or a part of it, at that parameter's values."""
        points = np.zeros((len(values), len(self._space)))
        points[:, self.involved[0]] = values
        return self._evaluate(self._expression if expression is None else expression, points)

    def slope(self, values: Array) -> Array:
        return self.along(values, self._derivative)

    def image(self, intervals: list[Interval]) -> tuple[list[Interval], bool]:
        """The image of a one-parameter set, and whether the function is undefined on part of it."""
        pieces, undefined = [], False
        for low, high in intervals:
            grid = _grid(low, high)
            breaks = sorted({low, high, *(root for part in self._singular_parts() for root in self._zeros(part, grid))})
            for start, stop in zip(breaks, breaks[1:] or breaks, strict=False):
                piece = self._range(start, stop)
                undefined |= piece is None
                pieces += [] if piece is None else [piece]
        return union(pieces), undefined

    def _singular_parts(self) -> list[Any]:
        """Subexpressions at whose zeros the function may have a pole, a jump, or the edge of its domain."""
        parts = []
        for node in sympy.preorder_traversal(self._expression):
            if node.is_Pow and not (node.exp.is_Integer and node.exp > 0):
                parts.append(node.base)
            elif node.func in (functions.log, functions.signum, functions.log1p):
                parts.append(node.args[0] + (node.func == functions.log1p) * 1)
        return [part for part in parts if part.free_symbols]

    def _zeros(self, part: Any, grid: Array) -> list[float]:
        from scipy.optimize import brentq

        signs = np.sign(self.along(grid, part))
        crossings = np.flatnonzero(signs[1:] * signs[:-1] < 0)
        roots = [
            brentq(lambda x: self.along(np.array([x]), part)[0], grid[j], grid[j + 1], xtol=1e-300, maxiter=2000)
            for j in crossings
        ]
        isolated = (signs == 0) & (np.r_[1, signs[:-1]] != 0)
        return [*roots, *grid[isolated].tolist()]

    def _range(self, start: float, stop: float) -> Interval | None:
        """The least and greatest values on a stretch where the function is continuous."""
        grid = _grid(start, stop)
        inner = grid[1:-1]
        values = self.along(np.r_[inner, self._zeros(self._derivative, inner)])
        if np.isnan(values).all():
            return None
        middle = float(inner[len(inner) // 2])
        values = np.r_[values, self._limit(start, middle), self._limit(stop, middle)]
        return float(np.nanmin(values)), float(np.nanmax(values))

    def _limit(self, end: float, inside: float) -> float:
        """The limit on approaching `end` from `inside`: infinite if the steps towards it stop shrinking."""
        if np.isinf(end):
            path = np.sign(end) * (1 + abs(inside)) * np.array([1e20, 1e40, 1e60])
        else:
            nearest = max(abs(end) * 1e-13, 1e-100)
            path = end + np.sign(inside - end) * np.minimum(nearest * np.array([1e4, 1e2, 1]), abs(inside - end))
        far, near, nearest_value = self.along(path)
        if np.isinf(nearest_value):
            return float(nearest_value)
        if abs(nearest_value - near) > max(0.9 * abs(near - far), 1e-6 * abs(near)):
            return float(np.copysign(np.inf, nearest_value - near))
        at_end = self.along(np.array([end]))[0]
        return float(
            at_end if abs(at_end - nearest_value) <= abs(near - nearest_value) + 1e-12 * abs(at_end) else nearest_value
        )

    def restrictions(self) -> list[Restriction]:
        """The null `function = value`, solved for a parameter. With bounds every such parameter is used,
        since a search finds its own faces exactly but the solved parameter's only by a penalty."""
        value, found = parameter_symbol("="), []
        for pivot in self.involved:
            for solution in _solve(self._expression, value, self._symbols[pivot]):
                solver = _Solver(Formulas([*self._space.names, "="], [solution]), self, pivot)
                found.append(Restriction(self.involved, self._space.others(self.involved), pivot, solver))
            if found and not self._space.bounded:
                break
        if not found:
            raise SpecificationError(
                f"Cannot solve {self._text!r} for any one of its parameters. Rewrite the model with this function "
                "as a parameter, or ask for the set of a simpler one."
            )
        return found


@dataclass(frozen=True)
class _Solver:
    formula: Formulas
    function: ParameterFunction
    pivot: int

    def __call__(self, values: Array, points: Array) -> Array:
        solved = points.copy()
        solved[:, self.pivot] = self.formula(np.column_stack([points, values]), np.empty(0), {}, 1)[:, 0, 0]
        # Undoing a root or a power can give a point at which the function has another value.
        wrong = ~(np.abs(self.function(solved) - values) <= 1e-3 * (np.abs(values) + 1e-6 * np.abs(points).sum(axis=1)))
        return np.where(wrong, np.nan, solved[:, self.pivot])


def _solve(expression: Any, value: Any, symbol: Any) -> list[Any]:
    """Solutions of `expression = value`, by undoing one operation at a time.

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
    powers = [node.exp for node in equation.atoms(sympy.Pow) if node.base.has(symbol)]
    if sympy.count_ops(equation) > 60 or not all(power.is_Integer and abs(power) <= 2 for power in powers):
        return []
    polynomial = sympy.numer(sympy.together(equation)).as_poly(symbol)
    if polynomial is None or polynomial.degree() not in (1, 2):
        return []
    *square, linear, constant = polynomial.all_coeffs()
    if not square:
        return [-constant / linear]
    root = sympy.sqrt(linear**2 - 4 * square[0] * constant)
    return [(-linear + sign * root) / (2 * square[0]) for sign in (1, -1)]


def _grid(low: float, high: float) -> Array:
    """Points from low to high, both evenly spaced and at every scale around zero."""
    start, stop = max(low, -1e15), min(high, 1e15)
    scales = 1e-9 * np.sinh(np.linspace(np.arcsinh(start / 1e-9), np.arcsinh(stop / 1e-9), _GRID))
    return np.sort(
        np.clip(
            np.r_[np.linspace(start, stop, _GRID), scales[1:-1], 0.0 if start < 0 < stop else (start + stop) / 2],
            start,
            stop,
        )
    )


def union(intervals: list[Interval]) -> list[Interval]:
    merged: list[Interval] = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(merged[-1][1], high))
        else:
            merged.append((low, high))
    return merged
