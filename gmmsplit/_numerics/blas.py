"""Keeping BLAS to one thread while a small model is at work.

Its threads take longer to wake than a product of small matrices takes, and then spin while they wait for the next. On
two cores that can triple the processor time of a search.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@cache
def _controller(has_scipy: bool) -> Any:
    """SciPy brings a BLAS of its own, so the libraries are looked up again once it is loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit holds for the whole process, so it is lifted when the last thread that asked for it is done."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
