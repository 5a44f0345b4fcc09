"""A limit of one thread for BLAS, for use while a small model is evaluated.

BLAS threads take longer to wake than a product of small matrices takes, and then spin while they wait for the next
product. On two cores that can triple the processor time of a search.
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
    """Return the controller of the thread pools of the BLAS libraries that are loaded.

    SciPy brings a BLAS of its own. `has_scipy` is the cache's key, so that the libraries are looked up again once SciPy
    is loaded.
    """
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread within this context.

    The limit holds for the whole process, so it is lifted only when the last thread that asked for it is done.
    """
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
