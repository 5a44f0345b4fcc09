"""Type aliases shared by every stage, and the types of what users pass."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Interval = tuple[float, float]


class Frame(Protocol):
    """A pandas or Polars frame.

    This is a protocol because a type checker would accept any value for those classes if their types were not
    installed.
    """

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, key: Any, /) -> Any: ...


class SymPyExpression(Protocol):
    """A SymPy expression, described by a protocol so that this module need not import SymPy."""

    @property
    def free_symbols(self) -> Any: ...


# The values are `Any` because a type checker infers `object` for a dict whose columns have different types.
Data = Frame | Mapping[str, Any]
Column = str | ArrayLike
"""A column's name, or one value for each row."""
Columns = Column | Sequence[Column] | Frame
Expression = str | SymPyExpression
Expressions = Expression | Iterable[Expression | float]
MomentFunction = Callable[[Array, Mapping[str, Array]], ArrayLike]
Parameters = Mapping[Any, Iterable[float]] | Iterable[Expression]
