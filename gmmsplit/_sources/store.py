"""Where a source keeps what its searches have found."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

Found = TypeVar("Found")


class Store:
    """It saves work, and never changes a result."""

    def __init__(self) -> None:
        self._found: dict[Hashable, object] = {}

    def get(self, key: Hashable, find: Callable[[], Found]) -> Found:
        """What `find` returned when this key was first asked for."""
        if key not in self._found:
            self._found[key] = find()
        return cast(Found, self._found[key])
