"""The restriction that a null hypothesis places on the parameters."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._types import Array


class SolvedFunction(Protocol):
    """A function of the parameters, solved for one of them, which is called the `pivot`."""

    @property
    def pivot(self) -> int: ...

    def __call__(self, points: Array) -> Array: ...

    def gradient(self, points: Array) -> Array: ...

    def solve(self, values: Array, points: Array) -> Array:
        """Return the pivot that gives the function these values, with the other parameters as in the points."""

    def miss(self, values: Array, points: Array) -> Array:
        """Return the relative error by which the function misses these values at the points.

        As a penalty, that error leads a search back to where the pivot is within its bounds.
        """


@dataclass(frozen=True)
class Restriction:
    """A null that fixes the `tested` parameters, or a `function` of them. Parameters are given by their positions."""

    tested: list[int]
    nuisance: list[int]
    function: SolvedFunction | None = None

    @property
    def order(self) -> list[int]:
        """The positions of all the parameters, with the nuisance parameters first."""
        return [*self.nuisance, *self.tested]

    @property
    def count(self) -> int:
        """The number of values that the null fixes."""
        return len(self.tested) if self.function is None else 1

    @property
    def free(self) -> list[int]:
        """The parameters that a search may move. Under a null on a function, these are all but its pivot."""
        return self.nuisance if self.function is None else [j for j in self.order if j != self.function.pivot]

    def paths(self, points: Array) -> Array | None:
        """For a function, return directions (points x p x p) of which only the last changes its value.

        Derivatives along them are those of a model in which the function is the last parameter.
        """
        if self.function is None:
            return None
        gradient = self.function.gradient(points)
        pivot = self.function.pivot
        paths = np.tile(np.eye(points.shape[1])[:, [*self.free, pivot]], (len(points), 1, 1))
        paths[:, pivot, :-1] = -gradient[:, self.free] / gradient[:, [pivot]]
        return paths

    def nulls(self, points: Array) -> Array:
        """Return the nulls that the points satisfy."""
        return points[:, self.tested] if self.function is None else self.function(points)[:, None]

    def points(self, nulls: Array, free_values: Array | float, size: int) -> Array:
        """Return the points of `size` parameters that satisfy the nulls, given the values of the free parameters."""
        points = np.zeros((len(nulls), size))
        points[:, self.free] = free_values
        if self.function is None:
            points[:, self.tested] = nulls
        else:
            points[:, self.function.pivot] = self.function.solve(nulls[:, 0], points)
        return points
