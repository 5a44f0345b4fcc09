"""Parallel execution of independent pieces of work, with a progress bar once they prove slow.

A *question* is one call by the user, such as a test or a confidence set. Each question opens a `Runner`. The code far
below it reaches that runner through the functions of this module, which work in sequence when there is none. No caller
divides its work by the number of workers in a way that could change a result.
"""

import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import ContextVar
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from .._errors import SpecificationError, warn

_Piece = TypeVar("_Piece")
_Result = TypeVar("_Result")

# The progress bar appears only after this number of seconds, so that a quick call prints nothing.
_QUIET_SECONDS = 2.0
_active: ContextVar["Runner | None"] = ContextVar("runner", default=None)
# A worker process keeps the last function that it was sent, by its key.
_received: dict[str, Callable[[Any], Any]] = {}


def _is_watched() -> bool:
    """Return whether standard error is a terminal or a notebook's cell, and not a log."""
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "google.colab", "marimo"))
    return is_notebook or bool(getattr(sys.stderr, "isatty", bool)())


class Runner:
    """The workers and the progress bar of one question.

    Without a `total`, the bar also counts all the work that is reported through `count_work`.
    """

    def __init__(
        self, n_jobs: int, progress: bool, label: str, unit: str = "evaluations", total: int | None = None
    ) -> None:
        if isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0:
            raise SpecificationError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
        self.n_jobs = int(n_jobs)
        self.total = total
        self._show_after = time.monotonic() + _QUIET_SECONDS if progress and _is_watched() else float("inf")
        self._appearance = {"desc": label, "unit": f" {unit}", "total": total, "leave": False}
        self._done = 0
        self._resources = ExitStack()
        self._bar: Any = None

    def __enter__(self) -> "Runner":
        self._resources.callback(_active.reset, _active.set(self))
        return self

    def __exit__(self, *failure: object) -> None:
        self._resources.close()

    @cached_property
    def threads(self) -> ThreadPoolExecutor:
        import joblib

        count = self.n_jobs if self.n_jobs > 0 else max(joblib.cpu_count() + 1 + self.n_jobs, 1)
        return self._resources.enter_context(ThreadPoolExecutor(count))

    @cached_property
    def processes(self) -> tuple[Any, int]:
        """A `joblib.Parallel` that stays open, and its number of workers.

        `joblib.parallel_config` can choose its backend.
        """
        import joblib

        workers = _workers(self.n_jobs, "processes", batch_size=1)
        return self._resources.enter_context(workers), joblib.effective_n_jobs(self.n_jobs)

    def map(
        self, function: Callable[[_Piece], _Result], pieces: Sequence[_Piece], sizes: Sequence[int], prefer: str | None
    ) -> list[_Result]:
        """Return the function's results in order. `prefer` is "threads", "processes", or None to work in sequence."""
        results: Iterator[_Result]
        if self.n_jobs == 1 or len(pieces) == 1 or prefer is None:
            results = map(function, pieces)
        else:
            import joblib

            workers = _workers(self.n_jobs, prefer)
            results = workers(joblib.delayed(function)(piece) for piece in pieces)
        collected = []
        for result, size in zip(results, sizes, strict=True):
            collected.append(result)
            self.advance(size)
        return collected

    def advance(self, size: int) -> None:
        """Count this amount of work as done, and show the progress bar if the work has proved slow."""
        self._done += size
        if self._bar is not None:
            self._bar.update(size)
        elif time.monotonic() > self._show_after:
            from tqdm import tqdm

            self._bar = self._resources.enter_context(tqdm(initial=self._done, **self._appearance))


def _workers(n_jobs: int, prefer: str, **options: Any) -> Any:
    """Return a `joblib.Parallel` that yields results as they come, or lists them if its backend cannot do that."""
    import joblib

    backend = joblib.parallel.get_active_backend(prefer=prefer)[0]
    return_as = "generator" if backend.supports_return_generator else "list"
    return joblib.Parallel(n_jobs, prefer=prefer, return_as=return_as, **options)


def count_work(size: int) -> None:
    """Add this number of evaluations to the progress bar, if there is one and it has no fixed total."""
    if (runner := _active.get()) is not None and runner.total is None:
        runner.advance(size)


def in_threads(function: Callable[[_Piece], _Result], pieces: Iterable[_Piece]) -> Iterator[_Result]:
    """Yield the function's results in order, using the runner's threads if there are any.

    The first piece runs in the calling thread, which fills the caches that the other pieces share.
    """
    pieces = iter(pieces)
    runner = _active.get()
    for piece in pieces:
        yield function(piece)
        if runner is not None and runner.n_jobs != 1:
            yield from runner.threads.map(function, pieces)


class SlowFunction(Generic[_Piece, _Result]):
    """A function whose calls are divided among the runner's processes, if `may_share` is set.

    The function is pickled once for each question, and each process unpickles it once.
    """

    def __init__(self, function: Callable[[_Piece], _Result]) -> None:
        self.function = function
        self.may_share = False
        self._parcel: tuple[Runner, str, Any] | None = None

    def is_shared(self, count: int) -> bool:
        """Return whether a batch of `count` calls would go to the workers."""
        runner = _active.get()
        if runner is None or runner.n_jobs == 1 or count < 2 or not self.may_share:
            return False
        return self._packed(runner)[1] is not None

    def map(self, pieces: Sequence[_Piece]) -> Iterator[_Result]:
        if (runner := _active.get()) is None or not self.is_shared(len(pieces)):
            for piece in pieces:
                count_work(1)
                yield self.function(piece)
            return
        import joblib

        workers, count = runner.processes
        ends = np.linspace(0, len(pieces), min(count, len(pieces)) + 1).astype(int)
        shares = [pieces[start:stop] for start, stop in zip(ends, ends[1:], strict=False)]
        for results in list(workers(joblib.delayed(_run)(*self._packed(runner), share) for share in shares)):
            count_work(len(results))
            yield from results

    def _packed(self, runner: Runner) -> tuple[str, Any]:
        """Return a key and the pickled function, or None in its place if it cannot be pickled.

        The pickle is an array, because joblib sends a large array only once. The function is pickled again for each
        question, since the variables that it reads from outside may have changed.
        """
        if self._parcel is None or self._parcel[0] is not runner:
            import cloudpickle

            try:
                payload = np.frombuffer(cloudpickle.dumps(self.function), dtype=np.uint8)
            # Pickling can fail with almost any type of exception.
            except Exception as error:
                payload = None
                warn(f"The moment function cannot be sent to other processes, so n_jobs has no effect on it: {error}")
            self._parcel = runner, uuid.uuid4().hex, payload
        return self._parcel[1:]


def _run(key: str, payload: Any, pieces: Sequence[Any]) -> list[Any]:
    """In a worker process, apply the pickled function to the pieces. It is unpickled only if its key is new."""
    if (function := _received.get(key)) is None:
        import cloudpickle

        _received.clear()
        function = cloudpickle.loads(payload.tobytes())
        _received[key] = function
    return [function(piece) for piece in pieces]
