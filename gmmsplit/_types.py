"""Type aliases shared by every stage."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Interval = tuple[float, float]
