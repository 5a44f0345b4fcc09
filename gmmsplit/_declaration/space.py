"""The parameters' names and the space in which they are searched."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _limits
from .._errors import SpecificationError, unknown_name
from .._numerics.search import spread_points
from .._types import Array


@dataclass(frozen=True, eq=False)
class Space:
    """Named parameters in a box, or, if the bounds are infinite, on the whole real line."""

    names: tuple[str, ...]
    low: Array
    high: Array
    starts: Array
    """The user's starting points, as rows, with NaN for a value that is left out."""

    @classmethod
    def declared(cls, params: Any) -> "Space":
        if isinstance(params, str) or not isinstance(params, Iterable):
            raise SpecificationError(
                f"params must map each name to (low, high), or be a list of names, not {params!r}."
            )
        names = tuple(str(name) for name in params)
        if not names or len(set(names)) < len(names):
            raise SpecificationError(f"params needs at least one name, and none twice; got {list(names)}.")
        _limits.check_limit("parameters", len(names), _limits.PARAMETERS, "In IV, controls do not count.")
        if not isinstance(params, Mapping):
            return cls(names, np.full(len(names), -np.inf), np.full(len(names), np.inf), np.empty((0, len(names))))
        low, high = np.array([_bounds(str(name), pair) for name, pair in params.items()]).T
        return cls(names, low, high, np.empty((0, len(names))))

    def starting_from(self, start: Any) -> "Space":
        """Return the space with the user's starting points. `start` is None, or mappings from names to values."""
        many = isinstance(start, Iterable) and not hasattr(start, "items")
        points = [] if start is None else list(start) if many else [start]
        if not all(hasattr(each, "items") for each in points):
            raise SpecificationError(
                f"start must be a list of points, such as [{{{self.names[0]!r}: 1}}], not {start!r}."
            )
        starts = np.full((len(points), len(self)), np.nan)
        for row, point in zip(starts, points, strict=True):
            for name, value in point.items():
                j = self.position(name)
                if not (
                    isinstance(value, numbers.Real)
                    and np.isfinite(float(value))
                    and self.low[j] <= value <= self.high[j]
                ):
                    raise SpecificationError(
                        f"The start of {self.names[j]!r} must be a finite number within its bounds, "
                        f"({self.low[j]:g}, {self.high[j]:g}), not {value!r}."
                    )
                row[j] = value
        return replace(self, starts=starts)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.low).all())

    def position(self, name: object) -> int:
        if str(name) not in self.names:
            raise unknown_name("parameter", str(name), self.names)
        return self.names.index(str(name))

    def select(self, positions: Iterable[int]) -> "Space":
        kept = list(positions)
        return Space(tuple(self.names[j] for j in kept), self.low[kept], self.high[kept], self.starts[:, kept])

    def others(self, positions: Iterable[int]) -> list[int]:
        taken = set(positions)
        return [j for j in range(len(self)) if j not in taken]

    def probes(self, series: int = 0) -> Array:
        """Return twelve points, with no special values, at which to examine the moments.

        Each `series` gives different points. Moments often overflow in a wide box, so some of the points lie close to
        its centre or to zero.
        """
        spread = spread_points(13 + 12 * series, len(self))[-12:]
        if not self.bounded:
            return 4 * spread - 2
        points = self.low + spread * (self.high - self.low)
        centre = (self.low + self.high) / 2
        nearest_zero = np.clip(0, self.low, self.high)
        anchors = np.tile([centre, nearest_zero], (6, 1))
        reach = np.repeat([0.3, 0.05, 0.002, 1.0], [4, 2, 2, 4])[:, None]
        return np.asarray(anchors + reach * (points - anchors))


def _bounds(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = (float(bound) for bound in pair)
    except (TypeError, ValueError):
        raise SpecificationError(f"The bounds of {name!r} must be a pair (low, high), not {pair!r}.") from None
    if not (np.isfinite(high - low) and low < high):
        raise SpecificationError(
            f"The bounds of {name!r} must be finite with low < high, not {pair!r}. For moments that are "
            "linear in the parameters, give params as a list of names to search the whole real line."
        )
    return low, high
