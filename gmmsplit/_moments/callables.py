"""Residuals given as a Python callable, which is called at one point after another."""

import copy
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .. import _limits
from .._data.table import Table
from .._declaration.space import Space
from .._errors import GmmsplitError, SpecificationError, unknown_name, warn
from .._types import Array, MomentFunction
from .residuals import Residuals

# Central differences are best when the residuals move by about the cube root of the rounding error.
_RESIDUAL_CHANGE = 1e-5
# Steps, as shares of the bounds' width or the parameter's size: a first guess, and limits that keep seven digits.
_FIRST_STEP, _LEAST_STEP, _LARGEST_STEP = 1e-6, 1e-9, 1e-4
# Two calls at one point may add in different orders, as threads do, and differ by this much.
_SAME_CALL = 1e-11
# A batch this large can afford one more call, to see that the function is still the same.
_LEAST_WATCHED_BATCH = 8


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
        if column.dtype.kind in "iu" and not self.table.fits_floats(name):
            return np.asarray(column.fillna(0).to_numpy(dtype=column.dtype.type))  # rows with gaps are not in use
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


class _Raised(Exception):
    """Quotes the function's own error, which is its cause."""


class Failures:
    """The first error that a function has raised. It is held for the model to report, since checks silence warnings."""

    def __init__(self) -> None:
        self._first: str | None = None
        self._is_reported = False

    def record(self, cause: str) -> None:
        self._first = self._first or cause

    def warn_once(self) -> None:
        if self._first is not None and not self._is_reported:
            self._is_reported = True
            warn(f"{self._first}. Wherever it raises, the moments count as undefined, as if it had returned NaN.")


class CallableResiduals(Residuals):
    """Calls the function at one point after another. `mode` is how it is differentiated."""

    def __init__(self, function: MomentFunction, data: Columns, space: Space) -> None:
        self._function, self._data = function, data
        self._rows = len(data.rows)
        self._width = np.where(space.bounded, space.high - space.low, 1.0)
        self.mode, self.may_fall_back, self._has_fallen_back = "differences", False, False
        self.count, self.failures, probes = 0, Failures(), space.probes()
        self.count = self._first_values(probes).shape[1]
        _limits.check_limit("moments", self.count, _limits.MOMENTS, "Use fewer.")
        sizes = np.array([np.abs(self._call(point)).max() for point in probes])
        self.mild_points = probes[[j for j in np.argsort(sizes) if np.isfinite(sizes[j])]]
        """Where the residuals are finite, smallest first, since differences are poor where they explode."""
        self._known = [(point, self._call(point)) for point in self.mild_points[:2]]
        if self.has_changed():
            raise SpecificationError(
                "The moment function gave different values in two calls at the same theta, so it has no derivative "
                "and no minimum. If it simulates, draw the random numbers once, outside the function."
            )

    def _first_values(self, points: Array) -> Array:
        """At the first point where the function does not raise. One that always does has a fault of its own."""
        errors = []
        for point in points:
            try:
                return self._checked_call(point)
            except _Raised as raised:
                errors.append(raised)
        rows = f"f(theta, data), with theta a 1-D array and data[name] a read-only column of {self._rows} rows"
        raise SpecificationError(
            f"{errors[0]}. It raised at all {len(points)} points that were tried. It is called as "
            f"{getattr(self._function, 'usage', rows)}."
        ) from errors[0].__cause__

    def with_columns(self, columns: Mapping[str, Array]) -> "CallableResiduals":
        """The same function, reading these values for some of its columns."""
        changed, given = copy.copy(self), {name: values.view() for name, values in columns.items()}
        for values in given.values():
            values.flags.writeable = False
        changed._data, changed._known = Columns(self._data.table, self._data.rows, self._data.read | given), []
        return changed

    def has_changed(self) -> bool:
        """Whether it no longer gives the values that it first gave, as when a value that it captured is changed."""
        return not all(agree(self._call(point).T, values.T, _SAME_CALL, 0.0) for point, values in self._known)

    def values_or_nan(self, point: Array) -> Array:
        """For checks, which must not fail where a search might never go: m x n."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return self._checked_call(point).T
        except (SpecificationError, _Raised):
            return np.full((self.count, self._rows), np.nan)

    def _call(self, point: Array) -> Array:
        """Where the function raises it is undefined, as where NumPy overflows: n x m."""
        try:
            return self._checked_call(point)
        except _Raised as raised:
            self.failures.record(str(raised))
            return np.full((self._rows, self.count), np.nan)

    def _checked_call(self, point: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                output = self._function(point.copy(), self._data)
        except GmmsplitError:
            raise
        except Exception as error:
            cause = f"The moment function raised {type(error).__name__} at theta = {point}: {error}"
            raise _Raised(cause.rstrip(".")) from error
        if isinstance(output, np.ndarray) and np.iscomplexobj(output) and output.imag.any():
            raise SpecificationError(f"The moment function returned complex numbers at theta = {point}.")
        try:
            values = np.array(output, dtype=float)  # a copy, since a function may reuse its array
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
        if len(points) >= _LEAST_WATCHED_BATCH and self.has_changed():
            raise SpecificationError(
                "The moment function has changed since this result was begun: it gives other values at the same theta. "
                "Restore whatever it reads from outside, or ask the model again."
            )
        return np.array([self._call(point).T for point in points]).reshape(-1, self.count, self._rows)

    def derivatives(self, points: Array, replication: Array) -> Array:
        differentiate = self._differences if self.mode == "differences" else self._exact
        with np.errstate(all="ignore"):
            # One residual has an axis of its own in differences, but not always in autograd's result.
            slopes = np.array([np.ravel(differentiate(point)) for point in points])
        return slopes.reshape(*points.shape, self._rows, self.count).swapaxes(2, 3)

    def _exact(self, point: Array) -> list[Array]:
        """From autograd, but from differences at a point whose branch it cannot follow."""
        if not self.may_fall_back:
            return self._automatic(point)
        try:
            slopes = self._automatic(point)
            if np.isfinite(slopes).all() or not np.isfinite(self._call(point)).all():
                return slopes
        except Exception:  # autograd fails in many ways; so does the function, where it is undefined
            if not self._has_fallen_back and np.isfinite(self._call(point)).all():
                self._has_fallen_back = True
                warn(f"autograd cannot follow the moment function at theta = {point}. Finite differences stand in.")
        return self._differences(point)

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


def agree(found: Array, expected: Array, tolerance: float, floor: Array | float) -> bool:
    """Whether two arrays are close, relative to the largest entry along their last axis."""
    with np.errstate(all="ignore"):
        error = np.abs(found - expected).max(axis=-1)
        return bool((error <= tolerance * np.abs(expected).max(axis=-1) + floor).all())
