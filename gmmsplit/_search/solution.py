"""What a search returns: its minima, and what a reader of the result needs to know about how they were found."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from .._numerics.search import Minima
from .._types import Array


@dataclass(frozen=True)
class SearchDiagnostics:
    """Each flag is an array with an entry for each null, or one value for them all.

    They travel together from a search to its result, so that no rule can pass on some and drop the others.
    """

    on_bound: Array | bool = False
    """Whether the deciding point lies on the edge of the search."""
    met_undefined: Array | bool = False
    """Whether the search met points at which the statistic is undefined."""
    in_doubt: Array | bool = False
    """Whether its starts ended at different minima, so that it may have missed a lower one."""

    @classmethod
    def combined(
        cls, parts: Sequence["SearchDiagnostics"], combine: Callable[[list[Array | bool]], Array | bool]
    ) -> "SearchDiagnostics":
        """`combine` turns the parts' values of one flag into the result's."""
        return cls(*(combine([getattr(part, flag.name) for part in parts]) for flag in fields(cls)))

    @classmethod
    def of_any(cls, parts: Sequence["SearchDiagnostics"]) -> "SearchDiagnostics":
        """The flags that are set for any null of any part."""
        return cls.combined(parts, lambda values: any(np.any(each) for each in values))


@dataclass(frozen=True)
class Solution:
    """The minima under each null of a batch, lowest first."""

    minima: Minima
    diagnostics: SearchDiagnostics = SearchDiagnostics()

    def __or__(self, other: "Solution") -> "Solution":
        """The minima of both searches, with the flags that either has set."""
        both = SearchDiagnostics.combined([self.diagnostics, other.diagnostics], lambda flags: flags[0] | flags[1])
        return Solution(self.minima | other.minima, both)
