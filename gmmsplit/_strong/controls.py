"""A model's indices together with the residuals that hold them.

Each index is determined by its "own moments", which are the products of its terms with one residual, its own.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import _limits
from .._design.weighted import IndexDesign
from .._moments.residuals import SAME_SLOPE, Residuals
from .._numerics.linalg import independent_columns
from .._types import Array
from .index_fit import IndexFit
from .indexed_residuals import IndexedFunction
from .indices import Index


class Controls:
    """The indices that `controls=` declares, each with the residual that determines it.

    `tested` are the positions of the parameters that are not strong, and `weights` are the rows' weights.
    """

    def __init__(
        self, function: IndexedFunction, indices: Sequence[Index], tested: list[int], weights: Array | None
    ) -> None:
        self.function = function
        self._weights = np.ones(function.rows) if weights is None else weights / weights.mean()
        self.own = self._own_residuals(tested)
        """For each index, the residual whose products with its terms determine it."""
        # Categories are written out as dummies, if they are few enough, in two cases. With additive indices, the
        # dummies are then partialled out as other programs do it. With an index that several residuals share, they
        # serve as instruments in the other equations.
        is_shared = function.holds.sum(axis=1) > 1
        self.indices = [
            each.written_out if (function.is_additive or shared) and each.width <= _limits.INDEX_TERMS else each
            for each, shared in zip(indices, is_shared, strict=True)
        ]
        self._distinct = list(self.indices)
        self._share_out_terms()

    def _trial(self, count: int) -> tuple[Array, Array]:
        """Return arbitrary values of the parameters and indices, at which to see which residuals depend on which."""
        shape = count, len(self.function.names), self.function.rows
        return self.function.space.probes()[-1 : -1 - count : -1], np.random.default_rng(0).uniform(0.5, 1, shape)

    def _own_residuals(self, tested: list[int]) -> list[int]:
        """Return the position of the residual that determines each index.

        Among the residuals that contain the index, one without tested parameters is preferred, such as a first stage.
        Ties go to the residual with the fewest indices, and then to the first.
        """
        holds = self.function.holds
        has_tested = np.zeros(self.function.count, dtype=bool)
        if (holds.sum(axis=1) > 1).any():
            has_tested = (self.function.derivatives(*self._trial(4))[:, tested] != 0).any(axis=(0, 1, 3))
        return [int(min(np.flatnonzero(each), key=lambda r: (has_tested[r], holds[:, r].sum()))) for each in holds]

    def _share_out_terms(self) -> None:
        """Give each term that two indices of one residual share to the larger index, since it yields one moment."""
        order = sorted(range(len(self.own)), key=lambda i: -self.indices[i].size)
        for place, i in enumerate(order):
            if not (earlier := [j for j in order[:place] if self.own[j] == self.own[i]]):
                continue
            _limits.check_limit("terms of a residual's second index", self.indices[i].width, _limits.INDEX_TERMS, "")
            index = self.indices[i].written_out
            others = [self.indices[j] for j in earlier]
            columns = np.hstack([each.columns for each in (*others, index)])
            new = IndexDesign(columns, np.vstack([each.effects for each in others]), self._weights).independent
            names = np.array(index.terms)
            new = new[-len(index.terms) :]
            reduced = replace(index, terms=tuple(names[new]), columns=index.columns[:, new], size=int(new.sum()))
            slopes = self.function.linearized(*self._trial(1))[1][0, [*earlier, i], self.own[i]].T
            if not independent_columns(slopes, np.linalg.norm(slopes, axis=0), SAME_SLOPE)[-1]:
                # The indices are simply added up, so the term is there twice.
                reduced = replace(reduced, redundant=(*index.redundant, *names[~new]))
                index = reduced
            self.indices[i] = index
            self._distinct[i] = reduced

    @property
    def have_own_moments(self) -> bool:
        """Whether the terms give as many moments as they have coefficients."""
        return sum(each.size for each in self._distinct) == self.size

    @property
    def are_determined(self) -> bool:
        """Whether the rows that count determine every coefficient."""
        if self.function.is_additive:
            return True
        return not self.separated.any() and sum(each.rank for each in self.fit.moments.terms) == self.size

    @property
    def size(self) -> int:
        return sum(each.size for each in self.indices)

    @cached_property
    def fit(self) -> IndexFit:
        return IndexFit(self.function, self._distinct, self.own, self._weights)

    @property
    def at_reference(self) -> Residuals:
        """The residuals as a function of the parameters, with the indices at their first fit (zero if additive)."""
        if self.function.is_additive:
            return self.function.at(np.zeros((len(self.own), self.function.rows)))
        return self.function.at(self.fit.reference[1][0])

    @property
    def separated(self) -> Array:
        """A mask (residuals x rows) of the rows that are left out because an index would fit them only at infinity."""
        return (
            np.zeros((self.function.count, self.function.rows), bool)
            if self.function.is_additive
            else self.fit.separated
        )
