"""From what `instruments=` lists to the columns of a design, and which residuals each multiplies."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _limits
from .._data.row_index import RowIndex
from .._data.table import Table
from .._declaration.leaves import Leaf, leaves_of
from .._declaration.panel_lags import PanelLags
from .._declaration.parser import Reader, shifted
from .._design.panel_transforms import levels
from .._errors import SpecificationError
from .._moments.symbolic import Formulas
from .._types import Array
from .inputs import as_list
from .panel_data import lag_instruments


@dataclass(frozen=True)
class _Column:
    """One column of the matrix of instruments."""

    item: int
    """The position, among the distinct items of `instruments=`, of the item that gave this column."""
    name: str
    expression: Any
    may_be_missing: bool = False
    """Whether a missing value becomes zero, as in `PanelLags`, instead of dropping the row."""
    period: int | None = None
    """The only period in which the column is not zero, or None if the column covers every period."""


class Instruments:
    """The instruments of a `GMM` model.

    `declared` is one list for all the residuals, a list for each residual, or None for the constant alone.
    """

    def __init__(self, declared: Any, reader: Reader) -> None:
        self.is_bare = declared is None
        """Whether the moments come without instruments."""
        items = ["1"] if declared is None else as_list(declared, "instruments")
        nested = [isinstance(each, Iterable) and not isinstance(each, str) for each in items]
        if any(nested) and not all(nested):
            raise SpecificationError("instruments must be one list for all the residuals, or a list for each of them.")
        self.lists = [as_list(each, "A residual's list of instruments") for each in items] if any(nested) else None
        if any(isinstance(item, Iterable) and not isinstance(item, str) for each in self.lists or () for item in each):
            raise SpecificationError("A residual's list of instruments must not hold a further list.")
        self._items = items if self.lists is None else list(dict.fromkeys(sum(self.lists, [])))
        _limits.check_limit("moments", len(self._items), _limits.MOMENTS, "Use fewer.")
        texts = [item.column if isinstance(item, PanelLags) else item for item in self._items]
        self._expressions = [reader.read(text) for text in texts]
        for text, expression in zip(texts, self._expressions, strict=True):
            if len(expression.free_symbols) > len(leaves_of([expression])):
                raise SpecificationError(
                    f"The instrument {str(text)!r} depends on a parameter. Put it in the moments instead."
                )
        self._columns = [
            _Column(j, str(item), expression)
            for j, (item, expression) in enumerate(zip(self._items, self._expressions, strict=True))
            if not isinstance(item, PanelLags)
        ]
        self.required = self.leaves
        """The lagged columns that every row must have. A row that lacks one of them is dropped."""

    def __len__(self) -> int:
        return len(self._items)

    @property
    def leaves(self) -> list[Leaf]:
        return leaves_of([column.expression for column in self._columns])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self._columns)

    @property
    def has_panel_lags(self) -> bool:
        return any(isinstance(item, PanelLags) for item in self._items)

    @property
    def how_to_cut(self) -> str:
        """Advice on how to reduce the number of instruments, if `PanelLags` gives each period its own."""
        by_period = any(column.period is not None for column in self._columns)
        return PanelLags._HOW_TO_CUT if by_period else ""

    def lagged_outcomes(self, in_residuals: list[Leaf]) -> tuple[str, ...]:
        """Return the instruments that read a column of the residuals in another period, unless it is exogenous.

        A column counts as exogenous if an instrument also reads it in the period in which the residuals do.
        """
        endogenous = {leaf.column for leaf in in_residuals if leaf not in self.leaves}
        return tuple(
            column.name
            for column in self._columns
            if any(leaf.column in endogenous for leaf in leaves_of([column.expression]))
        )

    def expand(self, table: Table, everything: RowIndex, used: Array) -> None:
        """Replace each `PanelLags` by the instruments that the rows in use have."""
        self._time = everything.time[used]
        for j, item in enumerate(self._items):
            if isinstance(item, PanelLags):
                self._columns += self._panel_lags(j, item, table, everything, used)
        self._columns.sort(key=lambda column: column.item)

    def _panel_lags(self, j: int, item: PanelLags, table: Table, everything: RowIndex, used: Array) -> list[_Column]:
        if everything.entity is None or everything.period is None:
            raise SpecificationError("PanelLags needs a panel: give the model entity= and time=.")
        # Only where the variable is missing matters here. `values` computes it, also for a simulation's replications.
        pattern = np.ones(len(everything))
        for leaf in leaves_of([self._expressions[j]]):
            pattern[np.isnan(everything.shift(table.numeric(leaf.column), leaf.lag))] = np.nan
        found, _ = lag_instruments(item, pattern, everything, [levels(everything, used)])
        return [_Column(j, each.name, shifted(self._expressions[j], each.lag), True, each.period) for each in found]

    def values(self, columns: Mapping[Leaf, Array]) -> Array:
        """Return the instruments as replications x rows x instruments, from columns of replications x rows."""
        formulas = Formulas((), [column.expression for column in self._columns])
        count = max((len(columns[leaf]) for leaf in formulas.leaves), default=1)
        values = formulas(np.empty((count, 0)), columns, len(self._time), replication=np.arange(count))
        for j, column in enumerate(self._columns):
            if column.may_be_missing:
                for leaf in leaves_of([column.expression]):
                    values[:, j] = np.where(np.isnan(columns[leaf]), 0, values[:, j])
            if column.period is not None:
                values[:, j, self._time != column.period] = 0
        return values.swapaxes(1, 2)

    def uses(self, residuals: int) -> Array:
        """Return a mask of residuals x instruments, which is true where the instrument multiplies the residual."""
        if self.lists is None:
            return np.ones((residuals, len(self._columns)), dtype=bool)
        if len(self.lists) != residuals:
            raise SpecificationError(
                f"There are {residuals} residuals, but {len(self.lists)} lists of instruments. Give one for each."
            )
        return np.array([[self._items[column.item] in own for column in self._columns] for own in self.lists])
