"""The image of a union of intervals under a function of one variable."""

from typing import Any

import numpy as np
import sympy

from .._declaration import functions
from .._declaration.parser import parameter_symbol
from .._moments.symbolic import Formulas, differentiate
from .._numerics.linalg import TINY
from .._numerics.lines import union
from .._types import Array, Interval

# The function is examined at this number of evenly spaced points, and at as many on a logarithmic scale.
_GRID = 4001
# The logarithmic grid reaches down to this scale, which is below that of any parameter in sensible units.
_SMALLEST_SCALE = 1e-9
# The grid reaches up to this scale, which is above that of any such parameter.
_LARGEST_SCALE = 1e15
# A term counts as touching zero if it is below this at a turning point. Rounding leaves about that much of a term of
# order one at a double root.
_TOUCHES_ZERO = 1e-13
# Singular points within this relative distance are the same, since a double root is located only to about the root of
# the rounding error.
_SAME_POINT = 1e-7
# A limit at a singular point is read at four distances, which begin at this share of the point's size and shrink
# tenfold each time. They all stay outside `_SAME_POINT`.
_APPROACH = 1e-3
# A limit at zero is read from this distance, which can be far smaller because no digits cancel there.
_APPROACH_TO_ZERO = 1e-20
# A limit counts as infinite only if the last relative change exceeds this, which cancellation near a singular point
# cannot explain.
_STILL_MOVING = 1e-9
# Two values within this relative distance differ only by rounding.
_SAME_VALUE = 1e-12


class Transformation:
    """A function of one variable, given as a SymPy expression, that maps a confidence set to its image."""

    def __init__(self, expression: Any, variable: str) -> None:
        self._expression = expression
        self._variable = variable
        self._symbol = parameter_symbol(variable)
        self.is_identity = expression == self._symbol
        self._derivative = differentiate(expression, self._symbol)

    def __call__(self, values: Array) -> Array:
        return self._evaluate(self._expression, values)

    def slope(self, values: Array) -> Array:
        return self._evaluate(self._derivative, values)

    def _evaluate(self, expression: Any, values: Array) -> Array:
        return Formulas([self._variable], [expression])(values[:, None])[:, 0, 0]

    def image(self, intervals: list[Interval]) -> tuple[list[Interval], bool]:
        """Return the image, and whether the function is undefined on part of the intervals."""
        pieces = []
        undefined = False
        for low, high in intervals:
            singular = self._singular_points(_grid(low, high))
            breaks = sorted({low, high, *singular})
            for start, stop in zip(breaks, breaks[1:] or breaks, strict=False):
                piece = self._range(start, stop, singular)
                undefined |= piece is None
                pieces += [] if piece is None else [piece]
        return union(pieces), undefined

    def _singular_points(self, grid: Array) -> set[float]:
        """Return where a denominator, or the argument of a root, log or sign, crosses or touches zero."""
        found: set[float] = set()
        for node in sympy.preorder_traversal(self._expression):
            if node.is_Pow and not (node.exp.is_Integer and node.exp > 0):
                part = node.base
            elif node.func in (functions.log, functions.signum, functions.log1p):
                part = node.args[0] + int(node.func == functions.log1p)
            else:
                continue
            turns = self._zeros(differentiate(part, self._symbol), grid)
            found.update(
                self._zeros(part, grid).tolist(), turns[np.abs(self._evaluate(part, turns)) < _TOUCHES_ZERO].tolist()
            )
        # Rounding can show one such point as several.
        ordered = sorted(found)
        return {x for x, before in zip(ordered, [-np.inf, *ordered], strict=False) if x - before > _SAME_POINT * abs(x)}

    def _zeros(self, part: Any, grid: Array) -> Array:
        """Return where a part changes sign, by bisection, which a pole or a kink does not upset."""
        signs = np.sign(self._evaluate(part, grid))
        crossing = np.flatnonzero(signs[1:] * signs[:-1] < 0)
        low = grid[crossing]
        high = grid[crossing + 1]
        for _ in range(90 if crossing.size else 0):
            middle = (low + high) / 2
            same = np.sign(self._evaluate(part, middle)) == signs[crossing]
            low = np.where(same, middle, low)
            high = np.where(same, high, middle)
        return np.r_[high, grid[(signs == 0) & (np.r_[1, signs[:-1]] != 0)]]

    def _range(self, start: float, stop: float, singular: set[float]) -> Interval | None:
        """Return the least and greatest values on a stretch where the function is continuous."""
        inner = _grid(start, stop)[1:-1]
        margin = [_SAME_POINT * abs(end) + TINY if end in singular else 0 for end in (start, stop)]
        inner = inner[(inner >= start + margin[0]) & (inner <= stop - margin[1])]
        values = self(np.r_[inner, self._zeros(self._derivative, inner)])
        if np.isnan(values).all():
            return None
        middle = float(inner[len(inner) // 2])
        for end in (start, stop):
            regular = np.isfinite(end) and end not in singular
            values = np.r_[values, self(np.array([end]))[0] if regular else self._limit(end, middle)]
        return float(np.nanmin(values)), float(np.nanmax(values))

    def _limit(self, end: float, inside: float) -> float:
        """Return the limit on approaching `end` from `inside`: infinite if the steps towards it stop shrinking."""
        if np.isinf(end):
            path = np.sign(end) * (1 + abs(inside)) * 10.0 ** np.arange(10, 100, 10)
        else:
            path = end + np.sign(inside - end) * min(
                _APPROACH * abs(end) or _APPROACH_TO_ZERO, abs(inside - end)
            ) * 0.1 ** np.arange(4)
        values = self(path)
        if np.isinf(values).any():
            return float(values[np.isinf(values)][0])
        steps = np.diff(values)
        if (steps[1:] * np.sign(steps[0]) > 0.9 * np.abs(steps[:-1])).all() and abs(steps[-1]) > _STILL_MOVING * abs(
            values[-1]
        ):
            return float(np.copysign(np.inf, steps[0]))
        at_end = self(np.array([end]))[0]
        return float(
            at_end if abs(at_end - values[-1]) <= abs(steps[-1]) + _SAME_VALUE * abs(at_end) < np.inf else values[-1]
        )


def _grid(low: float, high: float) -> Array:
    """Return points from low to high, both evenly spaced and at every scale around zero."""
    start = max(low, min(-_LARGEST_SCALE, high))
    stop = min(high, max(_LARGEST_SCALE, low))
    scales = _SMALLEST_SCALE * np.sinh(
        np.linspace(np.arcsinh(start / _SMALLEST_SCALE), np.arcsinh(stop / _SMALLEST_SCALE), _GRID)
    )
    return np.sort(np.clip(np.r_[np.linspace(start, stop, _GRID), scales[1:-1], 0.0], start, stop))
