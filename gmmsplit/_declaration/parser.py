"""Expressions, from strings or SymPy, in terms of parameters and lagged columns.

A string is tokenised and parsed here. Nothing in it is ever run as Python. A leaf is a column at some lag.
"""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from .. import _limits
from .._errors import SpecificationError, unknown_name
from . import functions
from .leaves import Leaf, leaves_of

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|`(?P<quoted>[^`]+)`|(?P<operator>\*\*|[<>=!]=|[-+*/^(),=<>])|(?P<other>\S))"
)
_DOTTED = re.compile(r"`[^`]+`|(?<![\w.])([^\W\d]\w*\.[\w.]*)")
_SHIFTS = ("lag", "lead", "diff")
_SYMPY_NAMES = {"Abs": "abs", "Max": "max", "Min": "min"}


def parameter_symbol(name: str) -> Any:
    return sympy.Symbol(f"p:{name}")


def leaf_symbol(leaf: Leaf) -> Any:
    return sympy.Symbol(leaf.symbol_name)


def shifted(expression: Any, lag: int) -> Any:
    """Return the expression with every column moved `lag` periods earlier."""
    moves = {leaf_symbol(leaf): leaf_symbol(Leaf(leaf.column, leaf.lag + lag)) for leaf in leaves_of([expression])}
    return expression.xreplace(moves)


@dataclass(frozen=True)
class _Term:
    """An expression with its number of nodes, which is tracked because `diff` doubles it."""

    value: Any
    size: int = 1


class Reader:
    """A parser of expressions whose names are the given parameters and columns.

    `data` is what error messages call a column, with its article.
    """

    def __init__(self, parameters: Collection[str], columns: Collection[str], data: str = "a column") -> None:
        self._parameters = parameters
        self._columns = columns
        self._data = data
        self._tokens: list[tuple[str, str, int]] = []
        self._text = ""

    def read(self, source: Any) -> Any:
        """Return the SymPy expression for a string, a number or a user's own SymPy expression."""
        if isinstance(source, sympy.Expr):
            self._text = "a SymPy expression"
            return self._convert(source, 0).value
        if isinstance(source, bool) or not isinstance(source, str | int | float):
            raise SpecificationError(f"Expected a string or a SymPy expression, not {type(source).__name__}.")
        text = str(source)
        remedy = "Compute parts of it as columns, or use a callable."
        _limits.check_limit("characters in an expression", len(text), _limits.EXPRESSION_CHARACTERS, remedy)
        self._text = repr(text if len(text) < 80 else text[:77] + "...")
        text = _DOTTED.sub(lambda match: f"`{match[0]}`" if match[1] in self._columns else match[0], text)
        matches = [(match, str(match.lastgroup)) for match in _TOKEN.finditer(text.rstrip())]
        tokens = [(kind, match[kind], match.start(kind)) for match, kind in matches]
        self._tokens = [("end", "", len(text)), *reversed(tokens)]
        term = self._comparison(0)
        if self._tokens[-1][0] != "end":
            raise self._unexpected()
        return term.value

    def _problem(self, cause: str) -> SpecificationError:
        return SpecificationError(f"Cannot read {self._text}: {cause}")

    def _unexpected(self) -> SpecificationError:
        kind, text, position = self._tokens[-1]
        if kind == "end":
            return self._problem("it ends too soon. Check for a missing term or parenthesis.")
        hints = {
            "=": "Write a moment as the expression whose mean is zero, such as 'y - b * x'.",
            ".": "Call functions by their bare names, and put backticks round an unusual column name.",
        }
        hint = hints.get(text, "Expressions hold names, numbers, + - * / ^ **, comparisons and calls of functions.")
        return self._problem(f"unexpected {text!r} at character {position + 1}. {hint}")

    def _take(self, *operators: str) -> str | None:
        """Consume and return the next token if it is one of these operators, and otherwise return None."""
        kind, text, _ = self._tokens[-1]
        return self._tokens.pop()[1] if kind == "operator" and text in operators else None

    def _comparison(self, depth: int) -> _Term:
        """Read a sum, or a comparison of sums, which is 1 where it holds and 0 elsewhere.

        As in Python, `a < x < b` means that both comparisons hold.
        """
        left = self._sum(depth)
        holding = []
        while operator := self._take(*functions.COMPARISONS):
            right = self._sum(depth)
            holding.append(self._combine(functions.COMPARISONS[operator], [left, right]))
            left = right
        return self._combine(sympy.Mul, holding) if holding else left

    def _sum(self, depth: int) -> _Term:
        terms = [self._product(depth)]
        while operator := self._take("+", "-"):
            term = self._product(depth)
            terms.append(term if operator == "+" else _Term(-term.value, term.size))
        return self._combine(sympy.Add, terms) if len(terms) > 1 else terms[0]

    def _product(self, depth: int) -> _Term:
        factors = [self._factor(depth)]
        while operator := self._take("*", "/"):
            factor = self._factor(depth)
            factors.append(factor if operator == "*" else self._power(factor, _Term(sympy.S.NegativeOne)))
        return self._combine(sympy.Mul, factors) if len(factors) > 1 else factors[0]

    def _factor(self, depth: int) -> _Term:
        self._check_depth(depth)
        if sign := self._take("+", "-"):
            term = self._factor(depth + 1)
            return term if sign == "+" else _Term(-term.value, term.size)
        base = self._atom(depth)
        return self._power(base, self._factor(depth + 1)) if self._take("**", "^") else base

    def _atom(self, depth: int) -> _Term:
        if self._take("("):
            term = self._comparison(depth + 1)
            self._close()
            return term
        if self._tokens[-1][0] not in ("number", "name", "quoted"):
            raise self._unexpected()
        kind, text, _ = self._tokens.pop()
        if kind == "number":
            return _Term(self._number(float(text)))
        if kind == "quoted" or not self._take("("):
            return self._name(text)
        arguments = [self._comparison(depth + 1)]
        while self._take(","):
            if text in _SHIFTS and [token[1] for token in self._tokens[-2:]] == ["=", "n"]:
                del self._tokens[-2:]
            arguments.append(self._comparison(depth + 1))
        self._close()
        return self._call(text, arguments)

    def _close(self) -> None:
        if not self._take(")"):
            raise self._unexpected()

    def _convert(self, node: Any, depth: int) -> _Term:
        """Rebuild a user's SymPy expression from this module's own symbols and functions."""
        self._check_depth(depth / 2)  # A sum of products is one level of nesting in a string, but two here.
        if node.is_Symbol:
            return self._name(node.name)
        if node.is_Atom:
            return _Term(self._number(float(node) if node.is_real else math.nan))
        if not isinstance(node, sympy.Add | sympy.Mul | sympy.Pow | sympy.Function | sympy.Max | sympy.Min):
            raise self._problem(f"{type(node).__name__} is not supported. Use a callable instead.")
        name = _SYMPY_NAMES.get(type(node).__name__, type(node).__name__)
        if not (node.is_Add or node.is_Mul or node.is_Pow):
            self._check_function(name)
        arguments = [self._convert(argument, depth + 1) for argument in node.args]
        if node.is_Add or node.is_Mul:
            return self._combine(node.func, arguments)
        return self._power(*arguments) if node.is_Pow else self._call(name, arguments)

    def _name(self, name: str) -> _Term:
        if name in self._parameters and name in self._columns:
            raise self._problem(f"{name!r} is both a parameter and {self._data}. Rename one of them.")
        if name in self._parameters:
            return _Term(parameter_symbol(name))
        if name in self._columns:
            return _Term(leaf_symbol(Leaf(name, 0)))
        if spaced := [column for column in self._columns if column.split()[:1] == [name]]:
            raise self._problem(f"put backticks round a name with spaces, as in `{spaced[0]}`.")
        kinds = [
            kind for kind, names in (("parameter", self._parameters), (self._data.split()[1], self._columns)) if names
        ]
        raise unknown_name(" or ".join(kinds), name, [*self._parameters, *self._columns])

    def _check_function(self, name: str) -> None:
        if name == "C":
            raise SpecificationError(
                "C() belongs in a formula. For dummies in GMM, put an index such as xb in the residual, and declare "
                "it with controls={'xb': 'C(year)'}."
            )
        if name not in (*_SHIFTS, *functions.UNARY, *functions.BINARY):
            raise unknown_name("function", name, [*_SHIFTS, *functions.UNARY, *functions.BINARY])

    def _call(self, name: str, arguments: list[_Term]) -> _Term:
        self._check_function(name)
        if name in _SHIFTS:
            return self._shift(name, arguments)
        if name in functions.BINARY and len(arguments) == 2:
            return self._combine(functions.BINARY[name], arguments)
        if name in functions.UNARY and len(arguments) == 1:
            return self._combine(functions.UNARY[name], arguments)
        raise self._problem(f"{name} takes {'two arguments' if name in functions.BINARY else 'one argument'}.")

    def _shift(self, name: str, arguments: list[_Term]) -> _Term:
        term = arguments[0]
        periods = arguments[1].value if len(arguments) > 1 else sympy.S.One
        if len(arguments) > 2 or not periods.is_Integer or periods < 0:
            raise self._problem(f"write {name}(x) or {name}(x, n), with a whole number n that is not negative.")
        lag = -int(periods) if name == "lead" else int(periods)
        moved = _Term(shifted(term.value, lag), term.size)
        return self._combine(lambda now, before: now - before, [term, moved]) if name == "diff" else moved

    def _power(self, base: _Term, exponent: _Term) -> _Term:
        if base.value.is_Number and exponent.value.is_Number:
            # The power is computed in floating point, because exact arithmetic would never finish 9**9**9**9.
            with np.errstate(all="ignore"):
                return _Term(self._number(float(np.float64(base.value) ** np.float64(exponent.value))))
        if exponent.value.is_Number and abs(exponent.value) > _limits.EXPONENT:
            raise self._problem(f"an exponent is past the limit of {_limits.EXPONENT:,}.")
        if base.value.is_Number and base.value <= 0:
            raise self._problem("a number that is raised to a variable power must be positive.")
        coefficient, rest = base.value.as_coeff_Mul()
        if abs(coefficient) not in (0, 1) and rest != 1:
            # The coefficient becomes a float, because exact arithmetic would be as slow for (9 * x)**999999.
            base = _Term(sympy.Float(coefficient, 17) * rest, base.size)
        return self._combine(sympy.Pow, [base, exponent])

    def _combine(self, function: Any, terms: list[_Term]) -> _Term:
        """Apply a function to terms, and check the result's size and that its constants are finite and real."""
        size = 1 + sum(term.size for term in terms)
        remedy = "Compute parts of it as columns, or use a callable."
        _limits.check_limit("terms in an expression", size, _limits.EXPRESSION_TERMS, remedy)
        value = function(*(term.value for term in terms))
        if not value.free_symbols:
            return _Term(self._number(self._constant(value)))
        for atom in value.atoms():
            if not atom.is_Symbol:
                self._number(float(atom) if atom.is_real else math.nan)
        return _Term(value, size)

    def _constant(self, value: Any) -> float:
        if value.is_Number:
            return float(value)
        if value.has(sympy.I, sympy.zoo):
            return math.nan
        with np.errstate(all="ignore"):
            return float(functions.compile_expressions([], [value])()[0])

    def _number(self, value: float) -> Any:
        if not math.isfinite(value):
            raise self._problem("a constant in it is too large, not real, or a division by zero.")
        return functions.number(value)

    def _check_depth(self, depth: float) -> None:
        if depth > _limits.EXPRESSION_DEPTH:
            raise self._problem(f"it is nested past the limit of {_limits.EXPRESSION_DEPTH} levels.")
