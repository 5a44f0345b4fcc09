"""The lagged columns that expressions read.

A leaf is one column of the data at one lag, so called because it ends a branch of an expression's tree. This module
does not import SymPy, which takes half a second.
"""

from collections.abc import Collection
from typing import Any, NamedTuple


class Leaf(NamedTuple):
    """A column, `lag` periods earlier."""

    column: str
    lag: int

    @property
    def symbol_name(self) -> str:
        return f"c:{self.lag}:{self.column}"


def leaves_of(expressions: Collection[Any]) -> list[Leaf]:
    """Return the lagged columns that the expressions use, in a fixed order."""
    names = {symbol.name for expression in expressions for symbol in expression.free_symbols}
    fields = [name.split(":", 2) for name in names if name.startswith("c:")]
    return sorted(Leaf(column, int(lag)) for _, lag, column in fields)
