"""Residuals as a function of the parameters and of linear indices, such as `xb` in `y * exp(-b * x - xb) - 1`.

A row's residuals depend on the indices of that row alone. The values of indices have shape points x indices x n, and
`slopes`, the derivatives by them, points x indices x m x n.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from .._declaration.leaves import Leaf
from .._declaration.parser import leaf_symbol, parameter_symbol
from .._declaration.space import Space
from .._errors import SpecificationError
from .._moments.callables import CallableResiduals, agree
from .._moments.calls import Call
from .._moments.residuals import SAME_SLOPE, Residuals
from .._moments.symbolic import Formulas, SymbolicResiduals, differentiate
from .._types import Array
from .smoothing import Smoothing

# A callable's slopes are central differences, whose step is this share of one plus the size of the index. Their error
# is then about 1e-10.
_STEP = 1e-5
# A row's residual counts as unchanged within this relative tolerance, which is above the rounding difference between
# two calls that add in different orders.
_SAME_ROWS = 1e-11
# A callable's structure is checked at this number of points, and with this number of random sets of rows.
_TRIALS = 4


class IndexedFunction(ABC):
    """A model's residuals, as a function of its parameters and of the indices that `names` lists."""

    space: Space
    names: Sequence[str]
    count: int
    rows: int
    holds: Array
    """A mask (indices x residuals) that says which residuals contain each index."""
    linear: bool
    """Whether the residuals are linear in the parameters and the indices together."""
    is_additive: bool
    """Whether each index is simply added to one residual, so that its terms can be partialled out."""
    calls_function: bool = False
    is_stepped: bool = False
    """Whether the residuals jump as an index moves."""

    @abstractmethod
    def values(self, points: Array, indices: Array) -> Array:
        """Return the residuals, as points x m x n."""

    @abstractmethod
    def linearized(self, points: Array, indices: Array) -> tuple[Array, Array]:
        """Return the residuals, with any jumps smoothed, and their slopes."""

    @abstractmethod
    def derivatives(self, points: Array, indices: Array) -> Array:
        """Return the smoothed residuals' derivatives by the parameters, as points x p x m x n."""

    @abstractmethod
    def at(self, indices: Array) -> Residuals:
        """Return the residuals as a function of the parameters alone, at fixed values of the indices (indices x n)."""

    def offsets(self, points: Array) -> Array | None:
        """Return what the residuals add to each index, such as `b * x` in `exp(b * x + xb)`, or None if unknown.

        The fitted index cancels most of this offset, which gives Newton's method a good start.
        """
        return None

    def values_or_nan(self, point: Array, indices: Array) -> Array:
        """Return the residuals at one point, with NaN where they fail. This serves checks at extreme values."""
        return np.asarray(self.values(point[None], indices[None])[0])


class IndexedExpressions(IndexedFunction):
    """Residuals from SymPy `expressions`, in which each index is a column. `counts` are any frequency weights."""

    def __init__(
        self,
        expressions: Sequence[Any],
        space: Space,
        names: Sequence[str],
        columns: Mapping[Leaf, Array],
        rows: int,
        counts: Array | None,
    ) -> None:
        self.space = space
        self.names = names
        self.count = len(expressions)
        self.rows = rows
        self._expressions = expressions
        self._columns = columns
        parameters = list(map(parameter_symbol, space.names))
        indices = [leaf_symbol(Leaf(name, 0)) for name in names]
        self.holds = np.array([[expression.has(index) for expression in expressions] for index in indices])
        smoothing = Smoothing(expressions, space, indices, columns, rows, counts)
        self._smoothing = smoothing
        self.is_stepped = bool(smoothing.bandwidths)
        smooth = smoothing.expressions
        slopes = [differentiate(expression, index) for index in indices for expression in smooth]
        derivatives = [differentiate(expression, parameter) for parameter in parameters for expression in smooth]
        self.linear = (
            not any(each.has(*indices) for each in [*slopes, *derivatives])
            and self.at(np.zeros((len(names), rows))).linear
        )
        self.is_additive = all(slope.is_Number for slope in slopes) and bool((self.holds.sum(axis=1) == 1).all())
        unknowns = [*space.names, *smoothing.bandwidths]
        self._values = Formulas(space.names, expressions)
        self._linearized = Formulas(unknowns, [*smooth, *slopes])
        self._derivatives = Formulas(unknowns, derivatives)
        self._offsets = Formulas(space.names, [_offset(index, indices, smooth) for index in indices])

    def _with(self, indices: Array) -> dict[Leaf, Array]:
        return {**self._columns, **{Leaf(name, 0): indices[:, j] for j, name in enumerate(self.names)}}

    def values(self, points: Array, indices: Array) -> Array:
        return self._values(points, self._with(indices), self.rows, replication=np.arange(len(points)))

    def _smooth(self, formulas: Formulas, points: Array, indices: Array) -> Array:
        columns = self._with(indices)
        found = formulas(
            self._smoothing.with_bandwidths(points, columns), columns, self.rows, replication=np.arange(len(points))
        )
        return found.reshape(len(points), -1, self.count, self.rows)

    def linearized(self, points: Array, indices: Array) -> tuple[Array, Array]:
        both = self._smooth(self._linearized, points, indices)
        return both[:, 0], both[:, 1:]

    def derivatives(self, points: Array, indices: Array) -> Array:
        return self._smooth(self._derivatives, points, indices)

    def at(self, indices: Array) -> Residuals:
        return SymbolicResiduals(self._expressions, self.space.names, self._with(indices[None]), self.rows)

    def offsets(self, points: Array) -> Array:
        found = self._offsets(points, self._columns, self.rows, replication=np.arange(len(points)))
        return np.where(np.isfinite(found), found, 0)


def _offset(index: Any, indices: list[Any], expressions: Sequence[Any]) -> Any:
    """Return the rest of the first sum that contains the index, on the index's scale and without the other indices."""
    for expression in expressions:
        for part in sympy.postorder_traversal(expression):
            if part.is_Add and (slope := differentiate(part, index)).is_Number and slope != 0:
                rest = (part / slope).xreplace(dict.fromkeys(indices, sympy.S.Zero))
                is_usable = not rest.has(sympy.zoo, sympy.nan) and not Smoothing.is_in(rest)
                return rest if is_usable else sympy.S.Zero
    return sympy.S.Zero


class IndexedCallable(IndexedFunction):
    """Residuals from a callable that reads the indices as columns, and cannot be traced into SymPy.

    `given` holds values of the indices at which the callable is known to be defined.
    """

    calls_function = True

    def __init__(
        self, direct: CallableResiduals, space: Space, names: Sequence[str], given: Array, linear: bool
    ) -> None:
        self._direct = direct
        self.space = space
        self.names = names
        self.count = direct.count
        self.rows = given.shape[1]
        self._fixed_slopes: Array | None = None
        points = direct.mild_points[:_TRIALS]
        rng = np.random.default_rng(0)
        trials = given + np.linspace(0, 0.5, len(points))[:, None, None] * rng.random((len(points), *given.shape))
        slopes = self._slopes(points, trials)
        self.holds = (np.nan_to_num(slopes) != 0).any(axis=(0, 3))
        for name in np.array(names)[~self.holds.any(axis=1)]:
            raise SpecificationError(
                f"The moment function has no derivative by the index {str(name)!r}. If the index stands in a "
                "comparison, write the moments as strings, or with NumPy's elementwise functions alone."
            )
        self._check_rows(points[0], given, rng)
        if agree(slopes, slopes[:1], SAME_SLOPE, 0.0) and self._is_straight(points[-1], given, slopes[0]):
            self._fixed_slopes = slopes[:1]
        is_even = self._fixed_slopes is not None and agree(slopes, slopes[..., :1], SAME_SLOPE, 0.0)
        self.linear = linear and self._fixed_slopes is not None
        self.is_additive = is_even and bool((self.holds.sum(axis=1) == 1).all())

    def _check_rows(self, point: Array, given: Array, rng: np.random.Generator) -> None:
        """Raise `SpecificationError` if moving the indices in some rows changes the residuals of other rows."""
        before = self.values_or_nan(point, given)
        for moved in rng.random((_TRIALS, self.rows)) < 0.5:
            for rows in (moved, ~moved):
                after = self.values_or_nan(point, given + 0.1 * rows)
                if not agree(np.where(rows, before, after), before, _SAME_ROWS, 0.0):
                    raise SpecificationError(
                        "In the indices of controls=, the moment function must be a formula of one row, but moving "
                        "the index in some rows changes the residuals of others. Keep the index out of sums, lags and "
                        "solvers that run across rows."
                    )

    def _is_straight(self, point: Array, given: Array, slopes: Array) -> bool:
        """Return whether the same slopes also hold at negative or large values of the indices."""
        before = self.values_or_nan(point, given)
        moves = np.outer([-1, 1], [2, 1e3, 1e6]).ravel()
        return all(
            agree(self.values_or_nan(point, given + move), before + move * slopes.sum(axis=0), SAME_SLOPE, 0.0)
            for move in moves
        )

    def at(self, indices: Array) -> Residuals:
        fixed = self._reading(indices)
        fixed.linear = self.linear
        return fixed

    def _reading(self, indices: Array) -> CallableResiduals:
        return self._direct.with_columns(self._as_columns(indices))

    def _as_columns(self, indices: Array) -> Mapping[str, Array]:
        return dict(zip(self.names, indices, strict=True))

    def values(self, points: Array, indices: Array) -> Array:
        return self._direct.calls.values(
            [Call(*each) for each in zip(points, map(self._as_columns, indices), strict=True)]
        )

    def values_or_nan(self, point: Array, indices: Array) -> Array:
        return np.asarray(self._reading(indices).values_or_nan(point[None])[0])

    def _slopes(self, points: Array, indices: Array) -> Array:
        """Return the slopes by central differences.

        Rows do not affect each other, so one pair of calls for each index gives every row's slope.
        """
        slopes = []
        for axis in np.eye(len(self.names))[:, :, None]:
            steps = _STEP * (1 + np.abs(indices)) * axis
            change = self.values(points, indices + steps) - self.values(points, indices - steps)
            slopes.append(change / (2 * steps.sum(axis=1, keepdims=True)))
        return np.stack(slopes, axis=1)

    def linearized(self, points: Array, indices: Array) -> tuple[Array, Array]:
        slopes = (
            self._slopes(points, indices) if self._fixed_slopes is None else self._fixed_slopes.repeat(len(points), 0)
        )
        return self.values(points, indices), slopes

    def derivatives(self, points: Array, indices: Array) -> Array:
        return self._direct.derivatives_with(points, list(map(self._as_columns, indices)))
