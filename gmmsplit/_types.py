"""Type aliases shared by every stage, and the types of what users pass."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Interval = tuple[float, float]


class Frame(Protocol):
    """A pandas or Polars frame. Naming those classes would accept anything wherever their types are not installed."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...


class SymPyExpression(Protocol):
    @property
    def free_symbols(self) -> Any: ...


Data = Frame | Mapping[str, Any]  # a checker takes a dict of unlike columns to hold plain objects
Column = str | ArrayLike
"""A column's name, or one value for each row."""
Columns = Column | Sequence[Column] | Frame
Expression = str | SymPyExpression
Expressions = Expression | Iterable[Expression | float]
MomentFunction = Callable[[Array, Mapping[str, Array]], ArrayLike]
Parameters = Mapping[Any, Iterable[float]] | Iterable[Expression]
