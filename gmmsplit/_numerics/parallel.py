"""Running independent pieces of work, with a progress bar once they prove slow."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

from .._errors import SpecificationError

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")

_QUIET_SECONDS = 2.0
_counting: ContextVar["Runner | None"] = ContextVar("counting", default=None)


def count_work(size: int) -> None:
    """Tell the progress bar, if there is one, of slow work that its runner did not hand out."""
    if (runner := _counting.get()) is not None:
        runner.advance(size)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and not a log."""
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab", "marimo"))
    return is_notebook or bool(getattr(sys.stderr, "isatty", bool)())


class Runner:
    """Maps a function over pieces, in order, and counts the work done on standard error.

    Callers cut the pieces without regard to `n_jobs`, so results do not depend on it.
    """

    def __init__(self, n_jobs: int, progress: bool, label: str, unit: str, total: int | None = None) -> None:
        if isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0:
            raise SpecificationError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
        self._n_jobs = int(n_jobs)
        self._show_after = time.monotonic() + _QUIET_SECONDS if progress and _is_watched() else float("inf")
        self._appearance = {"desc": label, "unit": f" {unit}", "total": total, "leave": False}
        self._done = 0
        self._bar: Any = None

    def __enter__(self) -> "Runner":
        self._token = _counting.set(self)
        return self

    def __exit__(self, *failure: object) -> None:
        _counting.reset(self._token)
        if self._bar is not None:
            self._bar.close()

    def map(
        self,
        function: Callable[[_Piece], _Result],
        pieces: Sequence[_Piece],
        sizes: Sequence[int],
        prefer: str,
    ) -> list[_Result]:
        """`prefer` is "threads" or "processes"; `joblib.parallel_config` overrides it."""
        results: Iterator[_Result]
        if self._n_jobs == 1 or len(pieces) == 1:
            results = map(function, pieces)
        else:
            import joblib

            workers = joblib.Parallel(n_jobs=self._n_jobs, prefer=prefer, return_as="generator")
            results = workers(joblib.delayed(function)(piece) for piece in pieces)
        collected, token = [], _counting.set(None)  # the pieces count for themselves
        try:
            for result, size in zip(results, sizes, strict=True):
                collected.append(result)
                self.advance(size)
        finally:
            _counting.reset(token)
        return collected

    def advance(self, size: int) -> None:
        self._done += size
        if self._bar is not None:
            self._bar.update(size)
        elif time.monotonic() > self._show_after:
            from tqdm import tqdm

            self._bar = tqdm(initial=self._done, **self._appearance)
