"""Linear indices of controls, and the part of each other regressor that an index can make up for.

In `exp(b * x + xb)`, the best coefficients of `xb` move with `b`, and very far if `x` has a large mean. So `x` is
measured net of its fit on the index's terms. That is the same model, with coefficients that hardly move.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from .._declaration.leaves import Leaf
from .._declaration.parser import leaf_symbol, parameter_symbol
from .._types import Array
from .symbolic import Formulas, differentiate, separate

# As a share of a regressor's length. One that the terms fit this closely has no rest to be measured by.
_IN_SPAN = 1e-9


@dataclass(frozen=True, eq=False)
class Index:
    name: str
    terms: tuple[str, ...]
    columns: Array
    """Rows x terms, which are independent."""
    transform: Array
    """From coordinates to the terms' own coefficients."""

    @cached_property
    def basis(self) -> Array:
        """Coordinates x rows."""
        return np.ascontiguousarray((self.columns @ self.transform).T)

    @property
    def symbol(self) -> Any:
        return leaf_symbol(Leaf(self.name, 0))


class NetOfIndices:
    """The expressions and columns in which every regressor beside an index is net of its terms."""

    def __init__(
        self, expressions: Sequence[Any], parameters: Sequence[str], columns: Mapping[Leaf, Array], indices: list[Index]
    ) -> None:
        self._parameters, self.columns = parameters, dict(columns)
        symbols = list(map(parameter_symbol, parameters))
        unknowns, starts = (
            [*symbols, *(index.symbol for index in indices)],
            np.cumsum([0, *(len(each.terms) for each in indices)]),
        )
        moved, self._slopes, self._fits = {}, list[Any](), np.zeros((starts[-1], 0))
        for index, start in zip(indices, starts, strict=False):
            moved[index.symbol] = index.symbol
            for regressor, slope in separate(_beside(index.symbol, expressions), frozenset(symbols)).items():
                if (
                    slope.has(*symbols)
                    and not regressor.has(*unknowns)
                    and (fit := self._fit(regressor, index)) is not None
                ):
                    leaf = Leaf(f"fit {len(self._slopes)} on {index.name}", 0)
                    self.columns[leaf] = (fit @ index.basis)[None]
                    moved[index.symbol] -= slope * leaf_symbol(leaf)
                    self._slopes.append(slope)
                    self._fits = np.column_stack([self._fits, np.pad(fit, (start, starts[-1] - start - len(fit)))])
        self.expressions = [expression.xreplace(moved) for expression in expressions]

    def _fit(self, regressor: Any, index: Index) -> Array | None:
        rows = index.basis.shape[1]
        values = Formulas((), [regressor])(np.empty((1, 0)), np.zeros(1, dtype=int), self.columns, rows)[0, 0]
        with np.errstate(all="ignore"):
            fit = index.basis @ values / rows
            return fit if np.linalg.norm(values - fit @ index.basis) > _IN_SPAN * np.linalg.norm(values) else None

    def shift(self, values: Array) -> tuple[Array, Array]:
        """What to take from the indices' coordinates to get the user's, at the parameters' values; and its Jacobian."""
        symbols, count = list(map(parameter_symbol, self._parameters)), len(self._slopes)
        formulas = [*self._slopes, *(differentiate(slope, symbol) for slope in self._slopes for symbol in symbols)]
        found = Formulas(self._parameters, formulas)(values[None], np.zeros(1, dtype=int), {}, 1)[0, :, 0]
        return self._fits @ found[:count], self._fits @ found[count:].reshape(count, len(symbols))


def _beside(index: Any, expressions: Sequence[Any]) -> Any:
    """The first sum that holds the index, scaled so that the index has a coefficient of one."""
    for expression in expressions:
        for part in sympy.postorder_traversal(sympy.powsimp(expression, combine="exp", deep=True)):
            if part.is_Add and (slope := differentiate(part, index)).is_Number and slope != 0:
                return part / slope
    return sympy.S.Zero
