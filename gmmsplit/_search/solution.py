"""The result of a search: its minima, and what a reader of the result needs to know about how they were found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from .._numerics.search import Minima
from .._types import Array
from .slices import Slices


@dataclass(frozen=True)
class SearchDiagnostics:
    """Flags on how far a search can be trusted. Each is an array with an entry for each null, or one value for all.

    The flags travel together from a search to its result, so that no rule can pass on some and drop the others.
    """

    on_bound: Array | bool = False
    """Whether the deciding point lies on the edge of the search."""
    met_undefined: Array | bool = False
    """Whether the search met points at which the statistic is undefined."""
    in_doubt: Array | bool = False
    """Whether the search's starts ended at different minima, so that it may have missed a lower one."""

    @classmethod
    def combined(
        cls, parts: Sequence["SearchDiagnostics"], combine: Callable[[list[Array | bool]], Array | bool]
    ) -> "SearchDiagnostics":
        """Return the diagnostics of several searches as one. `combine` merges the parts' values of each flag."""
        return cls(*(combine([getattr(part, flag.name) for part in parts]) for flag in fields(cls)))

    @classmethod
    def of_any(cls, parts: Sequence["SearchDiagnostics"]) -> "SearchDiagnostics":
        """Return the flags that are set for any null of any part."""
        return cls.combined(parts, lambda values: any(np.any(each) for each in values))


@dataclass(frozen=True)
class Solution:
    """The local minima under each null of a batch, lowest first, in the variables of its `slices`."""

    slices: Slices
    minima: Minima
    flags: SearchDiagnostics = SearchDiagnostics()

    @property
    def excess(self) -> Array:
        """Each null's least excess, or NaN if none of its points had a defined one."""
        least = self.minima.excess[:, 0]
        return np.where(np.isfinite(least), least, np.nan)

    @property
    def best(self) -> Array:
        """The point that decides each null, in all the parameters."""
        return self.slices.all_points(self.minima.points[:, :1])[:, 0]

    @property
    def points(self) -> Array:
        """All the minima, as nulls x any x p, with NaN where a null has fewer than the others."""
        return self.slices.all_points(self.minima.starts)

    @property
    def diagnostics(self) -> SearchDiagnostics:
        return replace(self.flags, on_bound=self.slices.on_bound(self.minima.points[:, 0]))

    def decided_by(self, variables: Array, excess: Array) -> "Solution":
        """Return the same search with another deciding point for each null, which a rule has chosen or refined."""
        return replace(self, minima=Minima(variables[:, None], excess[:, None]))

    def __or__(self, other: "Solution") -> "Solution":
        """Return the minima of both searches, with the flags that either has set."""
        flags = SearchDiagnostics.combined([self.flags, other.flags], lambda each: each[0] | each[1])
        return Solution(self.slices, self.minima | other.minima, flags)
