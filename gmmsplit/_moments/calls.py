"""Calls of the user's moment function, which are checked, cached and spread over the worker processes.

Each call may take seconds. A question is one request of the user's, such as a test or a confidence set. A shortcut is
anything faster that stands in for a fresh call in this process, such as a cached result or a SymPy expression.
"""

import hashlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .._data.table import Table
from .._errors import GmmsplitError, SpecificationError, unknown_name, warn
from .._numerics.linalg import TINY
from .._numerics.parallel import SlowFunction
from .._types import Array, MomentFunction

Mode = Literal["values", "forward", "reverse"]
"""What a call returns: the residuals, or their Jacobian from one of autograd's two modes."""

# The cache keeps the latest results, up to a total of this many numbers, which take 128 MB.
_REMEMBERED_ENTRIES = 16_000_000
# Each cached result also takes about as much memory as this many numbers, for its key and its bookkeeping.
_OVERHEAD = 40
# This is the relative difference allowed between two results at one point. Processes with different numbers of threads
# add in different orders, and a solver inside the function can magnify the difference.
_SAME_RESULT = 1e-8
# One check for stale results repeats at most this number of cached calls, since each may be slow.
_MOST_CHECKS = 6
# Before each question, up to this number of failed calls of each kind are repeated, to see whether the failure has
# passed.
_RETRIES = 12


class ShortcutFailed(Exception):
    """The signal that an answer has used values which the function itself does not give.

    The shortcut that gave them is now switched off, so the question can be answered again.
    """


class Columns(Mapping[str, Array]):
    """A callable's `data`: the rows in use, column by column. It records which columns are read."""

    def __init__(self, table: Table, rows: Array, read: dict[str, Array] | None = None) -> None:
        self.table = table
        self.rows = rows
        self.read = {} if read is None else read

    def __getitem__(self, name: str) -> Array:
        if name not in self.read:
            if name not in self.table:
                raise unknown_name("column", name, self.table.names)
            self.read[name] = self._load(name)[self.rows]
            self.read[name].flags.writeable = False  # A change by the function would leak into every later call.
        return self.read[name]

    def _load(self, name: str) -> Array:
        """Return a whole column as floats, unless it holds text labels or integers that floats would round."""
        column = self.table.series(name)
        categories = getattr(column.dtype, "categories", column)
        if self.table.is_label(name) and categories.dtype.kind not in "biuf":
            return np.asarray(column.to_numpy(dtype=object))
        if column.dtype.kind in "iu" and not self.table.fits_floats(name):
            # The zeros that fill in for missing values are never read, because those rows are not in use.
            return np.asarray(column.fillna(0).to_numpy(dtype=column.dtype.type))
        return self.table.numeric(name)

    def replacing(self, columns: Mapping[str, Array]) -> "Columns":
        if not columns:
            return self
        views = {name: values.view() for name, values in columns.items()}
        for values in views.values():
            values.flags.writeable = False
        return Columns(self.table, self.rows, self.read | views)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for values in self.read.values():
            values.flags.writeable = False

    def __contains__(self, name: object) -> bool:
        return name in self.table

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.names)

    def __len__(self) -> int:
        return len(self.table.names)


@dataclass(frozen=True)
class Call:
    """One call of the moment function: its parameter values, any replaced columns, and what it is to return."""

    point: Array
    columns: Mapping[str, Array]
    """The columns that replace those of the same names in the data."""
    mode: Mode = "values"

    @property
    def key(self) -> tuple[str, bytes, bytes]:
        replaced = b"".join(
            hashlib.sha1(each.tobytes(), usedforsecurity=False).digest() for each in self.columns.values()
        )
        return self.mode, (self.point + 0.0).tobytes(), replaced  # Adding zero makes -0.0 the same as 0.0.


@dataclass(frozen=True)
class Failure:
    """What a call returns in place of its values, when the function has raised or its output is malformed."""

    message: str
    is_malformed: bool = False
    kind: str = "malformed"
    """The name of the exception."""


@dataclass(frozen=True)
class _Caller:
    """The moment function with its data, which is all that a worker process needs."""

    function: MomentFunction
    data: Columns
    count: int
    """The number of residuals, or 0 if that is not yet known."""

    def __call__(self, call: Call) -> Array | Failure:
        try:
            return self.checked(call)
        except GmmsplitError as error:
            return Failure(str(error), is_malformed=True)
        except Exception as error:
            return Failure(_quoted(error, call.point), kind=type(error).__name__)

    def checked(self, call: Call) -> Array:
        """Return the residuals as m x n, or their Jacobian as p x m x n."""
        data = self.data.replacing(call.columns)
        point = call.point
        rows = len(self.data.rows)
        with np.errstate(all="ignore"):
            if call.mode != "values":
                return np.reshape(self._automatic(point, data, call.mode), (len(point), rows, -1)).swapaxes(1, 2)
            output = self.function(point.copy(), data)
        if isinstance(output, np.ndarray) and np.iscomplexobj(output) and output.imag.any():
            raise SpecificationError(f"The moment function returned complex numbers at theta = {point}.")
        try:
            values = np.array(output, dtype=float)  # This is a copy, since a function may reuse its array.
        except (TypeError, ValueError):
            raise SpecificationError("The moment function must return one numeric array, n x m.") from None
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or len(values) != rows or values.shape[1] != (self.count or values.shape[1]):
            hint = " Stack columns with column_stack." if values.shape[-1:] == (rows,) else ""
            raise SpecificationError(
                f"The moment function returned shape {np.shape(output)}, but must return n x m: one row for each "
                f"of the n = {rows} rows in use, not their mean, and the same m at every theta.{hint}"
            )
        return values.T

    def _automatic(self, point: Array, data: Columns, mode: Mode) -> list[Array]:
        """Return autograd's derivative of the flattened residuals with respect to each parameter."""
        from autograd import make_jvp
        from autograd.differential_operators import make_jvp_reversemode

        def function(theta: Array) -> Any:
            return self.function(theta, data)

        if mode == "forward":
            return [np.ravel(make_jvp(function)(point)(axis)[1]) for axis in np.eye(len(point))]
        # Reverse mode, applied twice, also needs only one pass for each parameter.
        product = make_jvp_reversemode(function)(point)
        return [np.ravel(product(axis)) for axis in np.eye(len(point))]


def _has_failed(result: Array | Failure) -> bool:
    return isinstance(result, Failure) or bool(np.isnan(result).any())


def _quoted(error: Exception, point: Array) -> str:
    return f"The moment function raised {type(error).__name__} at theta = {point}: {error}".rstrip(".")


class Calls:
    """The cached calls of one moment function.

    A call that is still in the cache is made again only to check that the function has not changed.
    """

    def __init__(self, function: MomentFunction, data: Columns, probes: Array) -> None:
        self._memory: dict[tuple[str, bytes, bytes], Array | Failure] = {}
        self._entries = 0
        self._checked: set[bytes] = set()
        """The points at which this process has called the function during the current question."""
        self._from_workers: Array | None = None
        """The latest point whose values came from another process."""
        self._first_failure: str | None = None
        self._has_warned = False
        self._failed: dict[str, list[Call]] = {}
        """The calls that raised or gave NaN, by the kind of failure."""
        self.shape = self._first_values(_Caller(function, data, 0), probes).shape
        self._slow = SlowFunction(_Caller(function, data, self.shape[0]))

    def _first_values(self, caller: _Caller, points: Array) -> Array:
        """Return the values at the first point where the function does not raise.

        A function that raises at every point has a fault of its own, which is reported as an error.
        """
        errors = []
        for call in (Call(point, {}) for point in points):
            try:
                values = caller.checked(call)
            except GmmsplitError:
                raise
            except Exception as error:
                errors.append(error)
                failure = Failure(_quoted(error, call.point), kind=type(error).__name__)
                self._remember(call.key, failure)
                self._note_failure(call, failure)
            else:
                self._remember(call.key, values)
                return values
        rows = (
            f"f(theta, data), with theta a 1-D array and data[name] a read-only column of {len(caller.data.rows)} rows"
        )
        raise SpecificationError(
            f"{_quoted(errors[0], points[0])}. It raised at all {len(points)} points that were tried. It is called as "
            f"{getattr(caller.function, 'usage', rows)}."
        ) from errors[0]

    def _remember(self, key: tuple[str, bytes, bytes], result: Array | Failure) -> None:
        self._memory[key] = result
        self._entries += _OVERHEAD + getattr(result, "size", 0)
        while self._entries > _REMEMBERED_ENTRIES:
            self._entries -= _OVERHEAD + getattr(self._memory.pop(next(iter(self._memory))), "size", 0)

    def _note_failure(self, call: Call, result: Array | Failure) -> None:
        if call.mode != "values" or not _has_failed(result):
            return
        kind = result.kind if isinstance(result, Failure) else "NaN"
        # Replaced columns are large, so only the first few failed calls that have them are kept.
        if not call.columns or len(self._failed.get(kind, ())) < _RETRIES:
            self._failed.setdefault(kind, []).append(replace(call, point=call.point.copy()))

    def has_recovered(self) -> bool:
        """Return whether a call that once failed now succeeds, as after a busy file or a lost connection.

        Some failed calls of each kind are repeated, spread over the time in which they happened.
        """
        retries = [call for calls in self._failed.values() for call in calls[:: -(-len(calls) // _RETRIES)]]
        with warnings.catch_warnings(action="ignore"):
            return any(not _has_failed(self._slow.function(call)) for call in retries)

    def results(self, calls: Sequence[Call]) -> list[Array | Failure]:
        """Return each call's result, from the cache if it is there."""
        keys = [call.key for call in calls]
        found = {key: self._memory[key] for key in keys if key in self._memory}
        missing = {key: call for key, call in zip(keys, calls, strict=True) if key not in found}
        is_shared = self._slow.is_shared(len(missing))
        for key, result in zip(missing, self._slow.map(list(missing.values())), strict=True):
            found[key] = result
            self._remember(key, result)
            self._note_failure(missing[key], result)
            if not is_shared:
                self._checked.add(key[1])
            elif key[0] == "values" and not key[2] and not isinstance(result, Failure):
                self._from_workers = missing[key].point
        return [found[key] for key in keys]

    def values(self, calls: Sequence[Call], is_check: bool = False) -> Array:
        """Return the residuals as calls x m x n. They are NaN where the function raises, as where NumPy overflows.

        With `is_check`, the points may lie where no search would go, so a failure is neither an error nor a warning.
        """
        values = np.full((len(calls), *self.shape), np.nan)
        is_finite = [
            np.isfinite(call.point).all() and all(np.isfinite(each).all() for each in call.columns.values())
            for call in calls
        ]
        index = [j for j in range(len(calls)) if is_finite[j]]
        with warnings.catch_warnings(action="ignore") if is_check else nullcontext():
            results = self.results([calls[j] for j in index])
        for j, result in zip(index, results, strict=True):
            if not isinstance(result, Failure):
                values[j] = result
            elif not is_check:
                if result.is_malformed:
                    raise SpecificationError(result.message)
                self._first_failure = self._first_failure or result.message
        return values

    def again(self, point: Array) -> Array:
        """Return the residuals from a new call, to see whether they are still the same."""
        result = self._slow.function(Call(point, {}))
        return np.full(self.shape, np.nan) if isinstance(result, Failure) else result

    def begin_question(self, may_share: bool) -> None:
        """Start a new question, before which anything that the function reads from outside may have changed.

        Cached results that `find_stale` cannot check are therefore dropped.
        """
        self._memory = {key: result for key, result in self._memory.items() if key[0] == "values" and not key[2]}
        self._entries = sum(_OVERHEAD + getattr(result, "size", 0) for result in self._memory.values())
        self._checked = set()
        self._from_workers = None
        self._slow.may_share = may_share

    def find_stale(self, points: Array) -> Literal["workers", "memory"] | None:
        """Return the origin of any results that the function no longer gives in this process, or None.

        The check repeats the workers' latest call, and the cached calls nearest to `points`, which decide an answer.
        """
        latest = self._from_workers
        self._from_workers = None
        if latest is not None and self._differs(latest):
            return "workers"
        keys = b"".join(point for mode, point, columns in self._memory if mode == "values" and not columns)
        known = np.frombuffer(keys).reshape(-1, points.shape[1])
        if not len(known):
            return None
        for point in points[:: 1 + len(points) // _MOST_CHECKS]:
            if self._differs(known[(np.abs(known - point) / (np.ptp(known, axis=0) + TINY)).max(axis=1).argmin()]):
                return "memory" if latest is None else "workers"
        return None

    def _differs(self, point: Array) -> bool:
        """Return whether a new call differs from the cached one. Each point is checked once in a question."""
        if (key := Call(point, {}).key)[1] in self._checked or (before := self._memory.get(key)) is None:
            return False
        self._checked.add(key[1])
        now = self.again(point)
        before = np.full(self.shape, np.nan) if isinstance(before, Failure) else before
        size = np.abs(np.nan_to_num(before, posinf=0, neginf=0)).max()
        return not np.allclose(now, before, rtol=0, atol=_SAME_RESULT * size, equal_nan=True)

    def warn_of_failures(self) -> None:
        """Warn once of the function's first error, and quote it.

        The model does this after a question, because warnings are silenced while checks run.
        """
        if self._first_failure is not None and not self._has_warned:
            self._has_warned = True
            warn(
                f"{self._first_failure}. Wherever it raises, the moments count as undefined, as if it had returned NaN."
            )
