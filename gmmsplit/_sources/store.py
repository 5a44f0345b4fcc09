"""Where a source keeps what its searches have found."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

Found = TypeVar("Found")


class Store:
    """A cache of what has been computed for one source. It saves work, and never changes a result."""

    def __init__(self) -> None:
        self._found: dict[Hashable, object] = {}

    def get(self, key: Hashable, find: Callable[[], Found]) -> Found:
        """Return the value that is kept under `key`, calling `find` for it the first time."""
        if key not in self._found:
            self._found[key] = find()
        return cast(Found, self._found[key])
