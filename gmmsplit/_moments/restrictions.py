"""A callable of one vector of estimates, turned into a moment function of many rows.

The rows are the artificial ones that stand for the estimates in minimum distance. A row's offset is its restrictions
less those of the first row. The shortcut here calls the function on the first row alone, and adds fixed offsets.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._declaration.space import Space
from .._errors import SpecificationError
from .._types import Array
from .calls import Columns
from .shortcuts import check_points

# Offsets count as unchanged if they agree to this share of their size. They are small differences between values, so
# rounding leaves them only about this accurate.
_SAME_OFFSETS = 1e-7
# One check of the shortcut looks at no more than this number of points, since each costs two calls.
_CHECKED_POINTS = 16


class RowByRow:
    """A moment function that applies the user's function to each row, given as a pandas Series.

    Restrictions are usually estimates less a model's values. Then every row differs from the first by the same amount
    at every point, and one call serves for all. This is checked at sample points, and at the points that decide a
    result. The check calls the function on two random mixtures of the rows, whose difference would show a change in any
    row's offset.
    """

    usage = "f(theta, estimates), with theta a 1-D array and estimates a read-only pandas Series"

    def __init__(self, function: Callable[[Array, Any], Any], data: Columns, space: Space) -> None:
        self._function = function
        self._names = list(data)
        self._rows = self._as_series(data)
        weights = np.random.default_rng(0).standard_normal((2, len(self._rows))) / np.sqrt(len(self._rows))
        self._mixtures = self._as_series(
            {name: data[name][0] + weights @ (data[name] - data[name][0]) for name in data}
        )
        self._offsets: Array | None = None
        self._confirmed: set[bytes] = set()
        for point in space.probes(1):
            if (offsets := self._offsets_at(point, [*self._rows, *self._mixtures])) is not None:
                self._offsets = offsets[:-2]
                self._difference = offsets[-1] - offsets[-2]
                break
        self.confirm(check_points(space))

    @property
    def rows_move_together(self) -> bool:
        return self._offsets is not None

    def _as_series(self, data: Mapping[str, Array]) -> list[Any]:
        import pandas as pd

        table = np.array([np.asarray(data[name]) for name in self._names]).T.copy()
        table.flags.writeable = False  # A change by the function would leak into every later call.
        return [pd.Series(row, self._names, dtype=row.dtype, copy=False) for row in table]

    def _call(self, theta: Array, row: Any) -> Any:
        import autograd.numpy as anp

        values = self._function(theta, row)
        values = anp.array(values.to_numpy() if hasattr(values, "to_numpy") else values)
        if values.size > max(values.shape, default=1):
            raise SpecificationError(f"The restrictions' function must return a vector, not shape {values.shape}.")
        return anp.ravel(values)

    def _offsets_at(self, point: Array, rows: list[Any]) -> Array | None:
        """Return each row's restrictions less those of the first, or None if the function fails at this point."""
        try:
            with np.errstate(all="ignore"):
                values = np.array([self._call(point.copy(), row) for row in rows], dtype=float)
        except Exception:  # A fault in the function is reported when the model itself calls it.
            return None
        return values - values[0] if np.isfinite(values).all() else None

    def confirm(self, points: Array) -> bool:
        """Return whether the shortcut, if there is one, holds at a few of these points. If not, it is dropped."""
        for point in points[:: 1 + len(points) // _CHECKED_POINTS]:
            if self._offsets is None or point.tobytes() in self._confirmed:
                continue
            self._confirmed.add(point.tobytes())
            found = self._offsets_at(point, self._mixtures)
            size = np.abs(self._offsets).max(axis=0)
            if found is not None and (np.abs(found[1] - self._difference) > _SAME_OFFSETS * size).any():
                self._offsets = None
                return False
        return True

    def __call__(self, theta: Array, data: Mapping[str, Array]) -> Any:
        import autograd.numpy as anp

        # The columns hold symbols, because the function is being traced into SymPy.
        if data[self._names[0]].dtype != float:
            return np.array([list(self._call(theta, row)) for row in self._as_series(data)], dtype=object)
        if self._offsets is not None:
            return self._call(theta, self._rows[0]) + self._offsets
        return anp.stack([self._call(theta, row) for row in self._rows])
