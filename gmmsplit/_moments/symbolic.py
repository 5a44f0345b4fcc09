"""Residuals given as SymPy expressions: their derivatives, and their separation into sums of products.

A separation writes each expression as a sum of coefficients, which hold no data, times basis functions of the row. A
leaf is a column of the data at some lag.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from .._declaration.functions import JUMPS, choose, compile_expressions, log_of_base, magnitude, real_base
from .._declaration.leaves import Leaf, leaves_of
from .._declaration.parser import leaf_symbol, parameter_symbol
from .._declaration.space import Space
from .._types import Array
from .jumps import Values, find_jumps
from .residuals import Residuals, Separation, for_replications

# A product with more than this number of factors is differentiated by halves.
_MOST_FACTORS = 8


class Formulas:
    """Expressions compiled for batches of points."""

    def __init__(self, parameters: Sequence[str], expressions: Sequence[Any]) -> None:
        self._parameters = tuple(parameters)
        self._expressions = tuple(expressions)
        self.leaves = leaves_of(expressions)

    def __call__(
        self, points: Array, columns: Mapping[Leaf, Array] = {}, rows: int = 1, replication: Array | None = None
    ) -> Array:
        """Return an array of points x expressions x rows. Each of the `columns` is replications x rows."""
        function = _compiled(self._parameters, self._expressions)
        data = [for_replications(columns[leaf], replication) for leaf in self.leaves]
        result = np.empty((len(points), len(self._expressions), rows))
        with np.errstate(all="ignore"):
            for position, values in enumerate(function(*points.T[:, :, None], *data)):
                result[:, position] = values
        return result


@functools.lru_cache(maxsize=256)
def _compiled(parameters: tuple[str, ...], expressions: tuple[Any, ...]) -> Any:
    symbols = [*map(parameter_symbol, parameters), *map(leaf_symbol, leaves_of(expressions))]
    own = symbols[: len(parameters)]
    return compile_expressions(symbols, [_with_real_bases(each, own) for each in expressions])


def _with_real_bases(expression: Any, parameters: Sequence[Any]) -> Any:
    """Return the expression, made undefined where a negative base has an exponent that varies with the parameters.

    Such a power is real only at whole exponents, and those isolated points are no part of the model's domain.
    """
    expression = sympy.sympify(expression)
    if not expression.args or not expression.has(*parameters):
        return expression
    arguments = [_with_real_bases(each, parameters) for each in expression.args]
    if expression.is_Pow and expression.exp.has(*parameters):
        arguments[0] = real_base(arguments[0])
    return expression if tuple(arguments) == expression.args else expression.func(*arguments)


class SymbolicResiduals(Residuals):
    """Residuals from SymPy expressions, with exact derivatives and, where it saves work, a separation."""

    def __init__(
        self, expressions: Sequence[Any], parameters: Sequence[str], columns: Mapping[Leaf, Array], rows: int
    ) -> None:
        self.expressions = tuple(expressions)
        self.count = len(expressions)
        self._columns = columns
        self._rows = rows
        self.replications = max((len(column) for column in columns.values()), default=1)
        symbols = tuple(map(parameter_symbol, parameters))
        derivatives, basis, leading, table = _analyse(self.expressions, symbols)
        self._values = Formulas(parameters, expressions)
        self._derivatives = Formulas(parameters, derivatives)
        jumps = [node for expression in self.expressions for node in expression.atoms(*JUMPS)]
        jumps += [node.args[0] for expression in self.expressions for node in expression.atoms(choose)]
        self._parameters = parameters
        self._switches = sorted({jump for jump in jumps if jump.has(*symbols)}, key=str)
        self._fixed_slopes = [
            not any(part.has(*symbols) for part in derivatives[j * self.count : (j + 1) * self.count])
            and not any(jump.has(symbol) for jump in jumps)
            for j, symbol in enumerate(symbols)
        ]
        self.linear = all(self._fixed_slopes)
        outer = tuple(j for j, symbol in enumerate(symbols) if any(term.has(symbol) for term in basis))
        if len(outer) < len(symbols):
            self._basis_formulas = Formulas(parameters, basis)
            self._entries = tuple(np.array(list(table)).T)
            self._coefficient_formulas = Formulas(parameters, list(table.values()))
            self.separation = Separation(outer, len(basis), leading, self._basis, self._coefficients)

    def values(self, points: Array, replication: Array | None = None) -> Array:
        return self._values(points, self._columns, self._rows, replication=replication)

    def derivatives(self, points: Array, replication: Array | None = None) -> Array:
        flat = self._derivatives(points, self._columns, self._rows, replication=replication)
        return flat.reshape(len(points), -1, self.count, self._rows)

    def term_sizes(self, points: Array, replication: Array | None = None) -> Array:
        sizes = Formulas(self._parameters, [_without_cancellation(each) for each in self.expressions])
        return np.asarray(np.mean(sizes(points, self._columns, self._rows, replication=replication), axis=2))

    def has_fixed_slope(self, parameter: int) -> bool:
        return self._fixed_slopes[parameter]

    @property
    def compared(self) -> Residuals:
        sides = [each.args[0] - sum(each.args[1:]) for each in self._switches if isinstance(each, JUMPS)]
        return SymbolicResiduals(sides, self._parameters, self._columns, self._rows) if sides else self

    def jumps(self, space: Space) -> tuple[str, ...]:
        def of(formulas: Formulas) -> Values:
            return lambda points: formulas(points, self._columns, self._rows)

        return (
            find_jumps(of(self._values), space, space.probes(), of(Formulas(self._parameters, self._switches)))
            if self._switches
            else ()
        )

    def _basis(self, points: Array, replication: Array | None = None) -> Array:
        return self._basis_formulas(points, self._columns, self._rows, replication=replication)

    def _coefficients(self, points: Array) -> Array:
        assert self.separation is not None
        table = np.zeros((self.separation.size, (1 + points.shape[1]) * self.count, len(points)))
        table[self._entries] = self._coefficient_formulas(points)[:, :, 0].T
        return table.reshape(len(table), -1, self.count, len(points))


@functools.lru_cache(maxsize=64)
def _without_cancellation(expression: Any) -> Any:
    """Return the expression with every term of its sums taken as positive."""
    if expression.is_Add or expression.is_Mul:
        return expression.func(*map(_without_cancellation, expression.args))
    return magnitude(expression)


@functools.lru_cache(maxsize=64)
def _analyse(
    expressions: tuple[Any, ...], symbols: tuple[Any, ...]
) -> tuple[list[Any], list[Any], int, dict[tuple[int, int], Any]]:
    """Return the derivatives, the basis, the number of basis functions that the residuals use, and the coefficients.

    A coefficient's key is its basis function's position, and its expression's among the residuals and derivatives.
    """
    derivatives = [differentiate(expression, symbol) for symbol in symbols for expression in expressions]
    basis: dict[Any, int] = {}
    table = {}
    leading = 0
    for position, expression in enumerate([*expressions, *derivatives]):
        for term, coefficient in separate(expression, frozenset(symbols)).items():
            table[basis.setdefault(term, len(basis)), position] = coefficient
        if position < len(expressions):
            leading = len(basis)
    return derivatives, list(basis), leading, table


def differentiate(expression: Any, symbol: Any) -> Any:
    """Return the derivative of an expression, by applying the chain rule directly.

    SymPy's `diff` writes the derivative of x**a as a x**a / x, which is NaN at zero, and spends most of its time on
    assumptions that real, finite arguments do not need.
    """
    if not expression.has(symbol):
        return sympy.S.Zero
    if expression.is_Symbol:
        return sympy.S.One
    arguments = expression.args
    if isinstance(expression, choose):
        branches = [differentiate(branch, symbol) for branch in arguments[1:]]
        return choose(arguments[0], *branches) if any(branch != 0 for branch in branches) else sympy.S.Zero
    if expression.is_Mul and len(arguments) > _MOST_FACTORS:
        # The product is split in two, since the product rule's size would grow with the square of the number of
        # factors.
        left = sympy.Mul(*arguments[: len(arguments) // 2])
        right = sympy.Mul(*arguments[len(arguments) // 2 :])
        return differentiate(left, symbol) * right + left * differentiate(right, symbol)
    if expression.is_Add:
        partials = [sympy.S.One] * len(arguments)
    elif expression.is_Mul:
        partials = [sympy.Mul(*arguments[:j], *arguments[j + 1 :]) for j in range(len(arguments))]
    elif expression.is_Pow:
        base, exponent = arguments
        partials = [exponent * base ** (exponent - 1), expression * log_of_base(base)]
    else:
        partials = [expression.fdiff(j + 1) for j in range(len(arguments))]
    slopes = [differentiate(inner, symbol) for inner in arguments]
    terms = [partial * slope for partial, slope in zip(partials, slopes, strict=True)]
    if _is_steep_at_zero(expression) and leaves_of([slopes[0]]):
        # In a row whose x is zero, sqrt(b * x) is zero for every b, although the root's own slope is infinite.
        terms[0] = choose(slopes[0], terms[0], 0)
    return sympy.Add(*(term for term, inner in zip(terms, arguments, strict=True) if inner.has(symbol)))


def _is_steep_at_zero(expression: Any) -> bool:
    is_fractional_power = expression.is_Pow and not expression.exp.is_Integer
    return bool(is_fractional_power or expression.func == log_of_base)


def separate(expression: Any, parameters: frozenset[Any]) -> dict[Any, Any]:
    """Write an expression as a sum of `coefficient * term`, with no data in the coefficients."""
    if expression.free_symbols <= parameters:
        return {sympy.S.One: expression}
    if not expression.free_symbols & parameters or not (expression.is_Add or expression.is_Mul):
        return {expression: sympy.S.One}
    parts = [separate(argument, parameters) for argument in expression.args]
    terms: dict[Any, Any] = {}
    if expression.is_Add:
        for part in parts:
            for term, coefficient in part.items():
                terms[term] = terms.get(term, 0) + coefficient
        return terms
    # Multiplying out two sums, as in (x - a) * (y - b), would cancel digits when means are large.
    sums = [j for j, part in enumerate(parts) if len(part) > 1]
    if len(sums) > 1:
        parts = [{expression.args[j]: sympy.S.One} if j in sums else part for j, part in enumerate(parts)]
    products = (zip(*choice, strict=True) for choice in itertools.product(*(part.items() for part in parts)))
    return {sympy.Mul(*factors): sympy.Mul(*coefficients) for factors, coefficients in products}
