"""The checks that a user's moment function still behaves as the model assumes.

A shortcut is a faster way to evaluate the moments, such as treating them as linear. An expression proves that a
shortcut applies, but a function can only be sampled. A function can also change after the model was declared, fail for
a while, or give other values in a worker process. So each question, such as a test, a set or a fit, is asked through a
`Guard`, which checks the function at the points that decide the answer. If a check fails, the guard builds a new
`Prepared` and asks again.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from .._build.prepared import Prepared
from .._errors import SpecificationError, warn
from .._moments.calls import ShortcutFailed
from .._search.pool import pool_of
from .._types import Array

Answer = TypeVar("Answer")

_CHANGED = (
    "The moment function has changed since the model was built: it gives other values at the same theta. "
    "The model now uses it as it is, so earlier results belong to another function."
)
_DIFFERS_IN_WORKERS = (
    "The moment function gives other values in the worker processes, so this model now calls it here, whatever n_jobs "
    "is. Workers import its module afresh, and do not see settings that were changed later. Pass those to the function "
    "instead, for example with functools.partial."
)


class Guard:
    """The holder of a model's current `Prepared`, which it replaces if a check on the moment function fails.

    For a model without a moment function, it checks nothing.
    """

    def __init__(self, prepared: Prepared) -> None:
        self.prepared = prepared
        self._checked = None if prepared.function is None else prepared.function.checked
        self._trusts_workers = True

    def answer(self, question: Callable[[], Answer]) -> Answer:
        """Return the result of `question`, which is run again on a rebuilt model whenever a check fails."""
        if self._checked is None:
            return question()
        if self._checked.direct.has_changed():
            warn(_CHANGED)
            self._check_again()
        elif self._checked.direct.calls.has_recovered():
            self._check_again()
        while True:
            function = self.prepared.function
            assert function is not None
            if function.residuals is not self._checked.residuals:
                self.prepared = function.rebuild(self._checked)
            self._checked.direct.calls.begin_question(self._trusts_workers)
            try:
                answer = question()
                self._confirm_calls(np.empty((0, len(self.prepared.declared))))
                return answer
            except ShortcutFailed:
                continue
            finally:
                self._checked.direct.calls.warn_of_failures()

    def confirm(self, names: Sequence[str], points: Array) -> None:
        """Check the function at the points that decide an answer. The points' columns are the named parameters.

        A failed check raises `ShortcutFailed`, which makes `answer` start again.
        """
        function = self.prepared.function
        if function is None or self._checked is None:
            return
        points = self._completed(names, points)
        if function.by_row is not None and not function.by_row.confirm(points):
            self._check_again()
            raise ShortcutFailed
        self._checked.confirm(points)
        self._confirm_calls(points)

    def later(self, compute: Callable[[], Answer]) -> Callable[[], Answer]:
        """Wrap a computation that a result will run later, so that it raises an error if the function has changed."""
        checked = self._checked
        if checked is None or checked.residuals is not checked.direct:
            return compute

        def unless_changed() -> Answer:
            if checked.direct.has_changed():
                raise SpecificationError(
                    "The moment function has changed since this result was begun: it gives other values at the same "
                    "theta. Restore whatever it reads from outside, or ask the model again."
                )
            return compute()

        return unless_changed

    def _check_again(self) -> None:
        """Forget all that is known about the function. The model is then rebuilt before it next answers."""
        assert self.prepared.function is not None
        self._checked = self.prepared.function.check_again()

    def _confirm_calls(self, points: Array) -> None:
        """Start again if the answer has used values that the function does not give here and now."""
        assert self._checked is not None
        stale = self._checked.direct.calls.find_stale(points)
        if stale is None:
            return
        self._check_again()
        self._trusts_workers &= stale != "workers"
        warn(_DIFFERS_IN_WORKERS if stale == "workers" else _CHANGED)
        raise ShortcutFailed

    def _completed(self, names: Sequence[str], points: Array) -> Array:
        """Return points in all the parameters. A parameter that is not named, or is NaN, gets its one-step estimate."""
        declared = self.prepared.declared
        full = np.full((len(points), len(declared)), np.nan)
        full[:, [declared.index(name) for name in names]] = points
        if np.isnan(full).any():
            estimate = pool_of(self.prepared.sources.full).one_step[0, 0, : len(declared)]
            full = np.where(np.isnan(full), estimate, full)
        return full[np.isfinite(full).all(axis=1)]
