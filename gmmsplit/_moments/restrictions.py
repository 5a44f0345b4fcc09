"""A callable of one vector of estimates, as a moment function of many rows."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._declaration.space import Space
from .._errors import SpecificationError
from .._types import Array
from .callables import Columns
from .shortcuts import check_points

# The rows' differences are small, so they keep about this share of their size through the rounding of the values.
_SAME_OFFSETS = 1e-7
_CHECKED_POINTS = 16


class RowByRow:
    """The function sees each row as a pandas Series.

    Restrictions are usually estimates less a model's values. Then every row differs from the first by the same amount
    at every point, and one call serves for all. That is checked at sample points, and at those that decide a result.
    """

    usage = "f(theta, estimates), with theta a 1-D array and estimates a read-only pandas Series"

    def __init__(self, function: Callable[[Array, Any], Any], data: Columns, space: Space) -> None:
        self._function, self._names = function, list(data)
        self._rows = self._as_series(data)
        self._offsets: Array | None = None
        points = check_points(space)
        tried = map(self._offsets_at, space.probes())
        self._offsets = next((found for found in tried if found is not None), None)
        self.confirm(points[:: 1 + len(points) // _CHECKED_POINTS])

    def _as_series(self, data: Mapping[str, Array]) -> list[Any]:
        import pandas as pd

        table = np.array([np.asarray(data[name]) for name in self._names]).T.copy()
        table.flags.writeable = False  # a change would leak into every later call
        return [pd.Series(row, self._names, dtype=row.dtype, copy=False) for row in table]

    def _call(self, theta: Array, row: Any) -> Any:
        import autograd.numpy as anp

        values = self._function(theta, row)
        values = anp.array(values.to_numpy() if hasattr(values, "to_numpy") else values)
        if values.size > max(values.shape, default=1):
            raise SpecificationError(f"The restrictions' function must return a vector, not shape {values.shape}.")
        return anp.ravel(values)

    def _offsets_at(self, point: Array) -> Array | None:
        try:
            with np.errstate(all="ignore"):
                values = np.array([self._call(point.copy(), row) for row in self._rows], dtype=float)
        except Exception:  # a fault of the function's own is reported when the model calls it
            return None
        return values - values[0] if np.isfinite(values).all() else None

    def confirm(self, points: Array) -> bool:
        """Whether the shortcut, if there is one, holds at a few of these points. If not, it is dropped."""
        for point in points[:: 1 + len(points) // _CHECKED_POINTS]:
            if self._offsets is None or (found := self._offsets_at(point)) is None:
                continue
            if (np.abs(found - self._offsets) > _SAME_OFFSETS * np.abs(self._offsets).max(axis=0)).any():
                self._offsets = None
                return False
        return True

    def __call__(self, theta: Array, data: Mapping[str, Array]) -> Any:
        import autograd.numpy as anp

        if data[self._names[0]].dtype != float:  # it is being traced
            return np.array([list(self._call(theta, row)) for row in self._as_series(data)], dtype=object)
        if self._offsets is not None:
            return self._call(theta, self._rows[0]) + self._offsets
        return anp.stack([self._call(theta, row) for row in self._rows])
