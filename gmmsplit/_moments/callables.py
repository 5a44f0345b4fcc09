"""Residuals given as a Python callable, with the best Jacobian that passes a check."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._data.table import Table
from .._declaration.parser import Leaf
from .._declaration.space import Space
from .._errors import GmmsplitError, SpecificationError, unknown_name, warn
from .._types import Array, MomentFunction
from .residuals import LinearResiduals, Residuals
from .symbolic import SymbolicResiduals
from .tracing import trace

_CHECKED_POINTS = 3
# Central differences are best when the residuals move by about the cube root of the rounding error.
_RESIDUAL_CHANGE = 1e-5
# Steps, as shares of the bounds' width or the parameter's size: a first guess, and limits that keep seven digits.
_FIRST_STEP, _LEAST_STEP, _LARGEST_STEP = 1e-6, 1e-9, 1e-4
# How far differences may be from an exact Jacobian: relative to it, and to the residuals over the bounds' width.
_SAME_JACOBIAN, _DIFFERENCE_FLOOR = 1e-4, 1e-7
# A trace differs from direct calls only by the order of its roundings.
_SAME_TRACE = 1e-9
# Linearity is checked this many times further out too, where the slopes' rounding is magnified as much.
_FAR_OUT, _SAME_LINE = 1e3, 1e-7


class Columns(Mapping[str, Array]):
    """A callable's `data`: the rows in use, column by column. It records which columns are read."""

    def __init__(self, table: Table, rows: Array, read: dict[str, Array] | None = None) -> None:
        self.table, self.rows = table, rows
        self.read = {} if read is None else read

    def __getitem__(self, name: str) -> Array:
        if name not in self.read:
            if name not in self.table:
                raise unknown_name("column", name, self.table.names)
            self.read[name] = self._load(name)[self.rows]
            self.read[name].flags.writeable = False  # a change would leak into every later call
        return self.read[name]

    def _load(self, name: str) -> Array:
        column = self.table.series(name)
        categories = getattr(column.dtype, "categories", column)
        if self.table.is_label(name) and categories.dtype.kind not in "biuf":
            return np.asarray(column.to_numpy(dtype=object))
        return self.table.numeric(name)

    def __contains__(self, name: object) -> bool:
        return name in self.table

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.names)

    def __len__(self) -> int:
        return len(self.table.names)


def columns_read(function: MomentFunction, table: Table, space: Space) -> list[str]:
    """The columns that the callable reads, so that only their missing values cost rows."""
    data = Columns(table, np.arange(table.length))
    for point in space.probes():
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                function(point, data)
        except GmmsplitError:
            raise
        except Exception:  # missing values may be the cause; a real fault shows again without them
            continue
    return list(data.read)


class CallableResiduals(Residuals):
    """Calls the function at one point after another. `mode` is how it is differentiated."""

    def __init__(self, function: MomentFunction, data: Columns, space: Space) -> None:
        self._function, self._data = function, data
        self._rows = len(data.rows)
        self._width = np.where(space.bounded, space.high - space.low, 1.0)
        self.mode = "differences"
        self.count = 0
        self.count = self._call(space.probes()[0]).shape[1]

    def _call(self, point: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                output = self._function(point.copy(), self._data)
        except GmmsplitError:
            raise
        except (OverflowError, ZeroDivisionError, np.linalg.LinAlgError):
            if not self.count:
                raise
            return np.full((self._rows, self.count), np.nan)  # undefined here, like NumPy's own overflow
        except Exception as error:
            raise SpecificationError(
                f"The moment function raised {type(error).__name__} at theta = {point}: {error}. It is called as "
                f"f(theta, data), with theta a 1-D array and data[name] a read-only column of {self._rows} rows."
            ) from error
        try:
            values = np.asarray(output, dtype=float)
        except (TypeError, ValueError):
            raise SpecificationError("The moment function must return one numeric array, n x m.") from None
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or len(values) != self._rows or values.shape[1] != (self.count or values.shape[1]):
            hint = " Stack columns with column_stack." if values.shape[-1:] == (self._rows,) else ""
            raise SpecificationError(
                f"The moment function returned shape {np.shape(output)}, but must return n x m: one row for each "
                f"of the n = {self._rows} rows in use, not their mean, and the same m at every theta.{hint}"
            )
        return values

    def values(self, points: Array, replication: Array) -> Array:
        return np.array([self._call(point).T for point in points]).reshape(-1, self.count, self._rows)

    def derivatives(self, points: Array, replication: Array) -> Array:
        differentiate = self._differences if self.mode == "differences" else self._automatic
        with np.errstate(all="ignore"):
            slopes = np.array([differentiate(point) for point in points])
        return slopes.reshape(*points.shape, self._rows, self.count).swapaxes(2, 3)

    def _automatic(self, point: Array) -> list[Array]:
        from autograd import make_jvp
        from autograd.differential_operators import make_jvp_reversemode

        def function(theta: Array) -> Any:
            return self._function(theta, self._data)

        if self.mode == "forward":
            return [make_jvp(function)(point)(axis)[1] for axis in np.eye(len(point))]
        # Reverse mode, applied twice, also needs only one pass for each parameter.
        product = make_jvp_reversemode(function)(point)
        return [product(axis) for axis in np.eye(len(point))]

    def _differences(self, point: Array) -> list[Array]:
        """Central differences, with steps that move the residuals by about a part in 100,000."""
        centre = self._call(point)
        size, slopes = np.linalg.norm(centre), []
        for axis, value, width in zip(np.eye(len(point)), point, self._width, strict=True):
            step = _FIRST_STEP * width
            for attempt in range(2):
                step = (value + max(step, _LEAST_STEP * abs(value))) - value
                above, below = self._call(point + step * axis), self._call(point - step * axis)
                slope = (above - below) / (2 * step)
                if not np.isfinite(slope).all():  # at the edge of the function's domain
                    slope = (above - centre if np.isfinite(above).all() else centre - below) / step
                wanted = min(_RESIDUAL_CHANGE * size / np.linalg.norm(slope), _LARGEST_STEP * max(width, abs(value)))
                if attempt or not wanted > 0 or 0.1 < wanted / step < 30:
                    break
                step = wanted
            slopes.append(slope)
        return slopes


def residuals_from_callable(function: MomentFunction, data: Columns, space: Space) -> Residuals:
    """The fastest form of the callable that agrees with direct calls and finite differences."""
    direct = CallableResiduals(function, data, space)
    probes, replication = space.probes(), np.zeros(len(space.probes()), dtype=int)
    values = direct.values(probes, replication)
    size = np.abs(values).max(axis=(1, 2))
    # The mildest points, since finite differences are poor where the residuals explode.
    mild = [j for j in np.argsort(size)[:_CHECKED_POINTS] if np.isfinite(size[j])]
    if not mild:
        return direct  # the model reports this, with the row at fault
    points, differences = probes[mild], direct.derivatives(probes[mild], replication[mild])

    def has_right_jacobian(candidate: Residuals) -> bool:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                slopes = candidate.derivatives(points, replication[mild])
        except Exception:  # autograd fails in many ways on code that it cannot follow
            return False
        # Differences are inexact for derivatives that are tiny next to the residuals themselves.
        floor = _DIFFERENCE_FLOOR * size[mild, None, None] / np.where(space.bounded, space.high - space.low, 1)[:, None]
        return _agree(slopes, differences, _SAME_JACOBIAN, floor)

    for mode in ("forward", "reverse", "differences"):
        direct.mode = mode
        if mode == "differences" or has_right_jacobian(direct):
            break
    traced = _traced(function, data, space)
    finite = np.isfinite(size)
    if traced is not None and not (
        traced.count == direct.count
        and _agree(traced.values(probes[finite], replication[finite]), values[finite], _SAME_TRACE, 0.0)
        and has_right_jacobian(traced)
    ):
        traced = None
    if direct.mode == "differences":
        for point, slopes in zip(points, differences, strict=True):
            _check_not_a_step(direct, point, slopes, space)
        instead = (
            "finite differences give its Jacobian, which is slower and less exact"
            if traced is None
            else "its Jacobian comes from a trace of its operations, checked against finite differences alone"
        )
        warn(
            f"autograd cannot follow the moment function, so {instead}. To avoid this, write it with "
            "autograd.numpy and autograd.scipy in place of numpy and scipy, or declare the moments as strings."
        )
    if traced is not None:
        return traced
    return direct if space.bounded else _as_linear(direct, probes, values)


def _check_not_a_step(direct: CallableResiduals, point: Array, slopes: Array, space: Space) -> None:
    """Finite differences of an indicator are zero in most rows and huge in a few, which could pass for a Jacobian."""
    moves = np.diag(np.where(space.bounded, 0.01 * (space.high - space.low), 0.1))
    values = direct.values(np.vstack([point, np.clip(point + moves, space.low, space.high)]), np.empty(0))
    for name, moved, slope in zip(space.names, values[1:], slopes, strict=True):
        changed = np.isfinite(moved) & (moved != values[0])
        if np.count_nonzero(changed & (slope == 0)) > 0.8 * changed.sum() and np.mean(slope != 0) < 0.02:
            raise SpecificationError(
                f"The moments are a step function of {name}, as in quantile regression, but must be differentiable. "
                "Replace each indicator by a smooth one, such as normcdf(x / bandwidth)."
            )


def _traced(function: MomentFunction, data: Columns, space: Space) -> SymbolicResiduals | None:
    if any(column.dtype == object for column in data.read.values()):
        return None
    expressions = trace(function, space.names, list(data.read), lambda read: Columns(data.table, data.rows, read))
    if expressions is None:
        return None
    columns = {Leaf(name, 0): column[None] for name, column in data.read.items()}
    return SymbolicResiduals(expressions, space.names, columns, len(data.rows))


def _as_linear(direct: CallableResiduals, probes: Array, values: Array) -> Residuals:
    """The linear residuals through the origin and the unit vectors, if they are the callable's."""
    corners = np.vstack([np.zeros(probes.shape[1]), np.eye(probes.shape[1])])
    columns = direct.values(corners, np.empty(0))
    columns[1:] = columns[0] - columns[1:]
    linear = LinearResiduals(columns[None])
    far = _FAR_OUT * probes[:2]
    expected = np.concatenate([values, direct.values(far, np.empty(0))])
    return linear if _agree(linear.values(np.vstack([probes, far]), np.empty(0)), expected, _SAME_LINE, 0.0) else direct


def _agree(found: Array, expected: Array, tolerance: float, floor: Array | float) -> bool:
    """Whether two arrays are close, relative to the largest entry along their last axis."""
    with np.errstate(all="ignore"):
        error = np.abs(found - expected).max(axis=-1)
        return bool((error <= tolerance * np.abs(expected).max(axis=-1) + floor).all())
