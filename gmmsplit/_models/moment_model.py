"""What `GMM` and `MinimumDistance` share: the way from residuals and a design to sources."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import _limits
from .._build.inputs import as_list
from .._build.redundancy import Pruned
from .._declaration.leaves import Leaf
from .._declaration.space import Space
from .._design.design import Design, SampleDesign
from .._errors import SpecificationError, listing, warn
from .._estimation.registry import EstimatorChoice
from .._moments.calls import Columns
from .._moments.residuals import Residuals
from .._moments.structure import Probe
from .._notes import detail
from .._reports import notes
from .._search.pool import pool_of
from .._sources.moment_source import MomentSource
from .._sources.source import Source, no_jacobian
from .._strong.concentrated import ConcentratedSource
from .._types import Array, MomentFunction
from .assembly import Assembly
from .model import Answer
from .row_model import RowModel

_CHANGED = (
    "The moment function has changed since the model was built: it gives other values at the same theta. "
    "The model now uses it as it is, so earlier results belong to another function."
)
_DIFFERS_IN_WORKERS = (
    "The moment function gives other values in the worker processes, so this model now calls it here, whatever n_jobs "
    "is. Workers import its module afresh, and do not see settings that were changed later. Pass those to the function "
    "instead, for example with functools.partial."
)


class MomentModel(RowModel):
    """A subclass calls `_declare`, sets the rows and the attributes below, and passes `_residuals` to `_build`."""

    _design: Design
    _bases: SampleDesign
    _columns: dict[Leaf, Array]
    _jumps: tuple[str, ...]
    _is_bare: bool = True
    """Whether the moments come without instruments."""
    _trusts_workers: bool = True

    def _declare(
        self, moments: Any, what: str, params: Any, strong: Any, start: Any
    ) -> tuple[MomentFunction | None, list[Any]]:
        """The moments as a callable, or else as a list of expressions."""
        self._space = space = Space.declared(params).starting_from(start)
        self._strong = sorted({space.position(name) for name in as_list(strong, "strong", may_be_empty=True)})
        if len(self._strong) == len(space):
            raise SpecificationError(
                "Every parameter is declared strong, which leaves none to test. Use fit() without strong=."
            )
        function = moments if callable(moments) and not hasattr(moments, "free_symbols") else None
        declared = [] if function else as_list(moments, what)
        self._labels = [repr(str(text)) for text in declared]
        return function, declared

    def _residuals(self, function: MomentFunction | None, given: Columns, expressions: list[Any]) -> Residuals:
        from .._moments.shortcuts import CheckedCallable
        from .._moments.symbolic import SymbolicResiduals

        self._callable: CheckedCallable | None = None
        if function is None:
            return SymbolicResiduals(expressions, self._space.names, self._columns, len(given.rows))
        self._check_callable = partial(CheckedCallable, function, given, self._space)
        self._callable = self._check_callable()
        return self._callable.residuals

    @property
    def _declared(self) -> tuple[str, ...]:
        return self._space.names

    def _with_free(self, names: tuple[str, ...]) -> "MomentModel":
        other = copy.copy(self)
        other._strong = [j for j in self._strong if self._space.names[j] not in names]
        other._build(self._built_on)
        return other

    def _fit_notes(self, choice: EstimatorChoice) -> list[str]:
        has_units = self._is_bare or self._pruned.has_products
        is_weighted = choice.keeps_first_step and self._full.moments > len(self._full.space)
        first_step = {notes.UNITS: has_units, notes.NOT_ARELLANO_BOND: self._has_panel_lags}
        return super()._fit_notes(choice) + (notes.applicable(first_step) if is_weighted else [])

    def _build(self, residuals: Residuals) -> None:
        self._forget()
        self._notes, self._expressions = [], getattr(residuals, "expressions", None)
        self._assemble(residuals)
        self._finish()
        self._built_on = residuals
        self._report_failures()

    @abstractmethod
    def _assemble(self, residuals: Residuals) -> None:
        """Set `_full` and `_partialled`, after calling `_prune`."""

    def _answer(self, question: Callable[[], Answer]) -> Answer:
        """A callable can change after it was declared, and can turn out to differ from its shortcut."""
        from .._moments.shortcuts import ShortcutFailed

        if self._callable is None:
            return question()
        if self._callable.direct.has_changed():
            warn(_CHANGED)
            self._callable = self._check_callable()
        elif self._callable.direct.calls.has_recovered():
            self._callable = self._check_callable()
        while True:
            if self._built_on is not self._callable.residuals:
                self._build(self._callable.residuals)
            self._callable.direct.calls.begin_question(self._trusts_workers)
            try:
                answer = question()
                self._confirm_calls(np.empty((0, len(self._space))))
                return answer
            except ShortcutFailed:
                continue
            finally:
                self._report_failures()

    def _later(self, compute: Callable[[], Answer]) -> Callable[[], Answer]:
        if (checked := self._callable) is None or checked.residuals is not checked.direct:
            return compute

        def unless_changed() -> Answer:
            if checked.direct.has_changed():
                raise SpecificationError(
                    "The moment function has changed since this result was begun: it gives other values at the same "
                    "theta. Restore whatever it reads from outside, or ask the model again."
                )
            return compute()

        return unless_changed

    def _report_failures(self) -> None:
        if self._callable is not None:
            self._callable.direct.calls.warn_of_failures()

    def _confirm(self, names: Sequence[str], points: Array) -> None:
        if self._callable is not None:
            points = self._completed(names, points)
            self._callable.confirm(points)
            self._confirm_calls(points)

    def _confirm_calls(self, points: Array) -> None:
        """Start again if the answer has used values that the function does not give here and now."""
        from .._moments.shortcuts import ShortcutFailed

        assert self._callable is not None
        if (stale := self._callable.direct.calls.find_stale(points)) is None:
            return
        self._callable = self._check_callable()
        self._trusts_workers &= stale != "workers"
        warn(_DIFFERS_IN_WORKERS if stale == "workers" else _CHANGED)
        raise ShortcutFailed

    def _completed(self, names: Sequence[str], points: Array) -> Array:
        """Points in all the parameters. One that is not named, or is NaN, is at its one-step estimate."""
        full = np.full((len(points), len(self._space)), np.nan)
        full[:, [self._space.position(name) for name in names]] = points
        if np.isnan(full).any():
            full = np.where(np.isnan(full), pool_of(self._full).one_step[0, 0, : len(self._space)], full)
        return full[np.isfinite(full).all(axis=1)]

    def _report(self, note: str) -> None:
        self._notes.append(note)
        warn(note)

    def _find_jumps(self, residuals: Residuals) -> tuple[str, ...]:
        return (self._callable.jumps if self._callable else ()) or residuals.jumps(self._space)

    def _prune(self, residuals: Residuals, uses: Array, terms: int, is_linear: bool) -> Probe:
        """Check the residuals, and drop what is redundant; see `Pruned`."""
        space = self._space
        _limits.check_limit("moments", uses.size, _limits.MOMENTS, "Use fewer.")
        if not space.bounded and not is_linear:
            raise SpecificationError(
                "The moments are not linear in the parameters, so the search needs bounds: give params as "
                f"{{{space.names[0]!r}: (low, high), ...}}."
            )
        probe = Probe(residuals, space, self._rows.used)
        probe.check_parameters_matter(self._jumps)
        if not self._bases.instruments.size:
            raise SpecificationError("Every instrument is zero on the rows in use, which leaves no moments.")
        labels = self._labels = self._labels or [f"column {j} of the function" for j in range(residuals.count)]
        checks = self._rows.cov, None if self._jumps else probe, len(space)
        self._pruned = Pruned(residuals, self._design, self._bases, uses, terms, labels, *checks)
        for note in self._pruned.notes:
            self._report(note)
        self._assembly = Assembly(space, self._strong, self._rows, self._splitting, self._pruned.kept)
        return probe

    def _describe_strong(self, others: Sequence[str] = ()) -> None:
        if strong := [*(self._space.names[j] for j in self._strong), *others]:
            self._notes.append(detail(f"Declared well identified, and concentrated out: {listing(strong)}."))

    def _concentrated(self, source: MomentSource) -> Source:
        """Without the strong parameters that the source still has."""
        tested = {self._space.names[j] for j in self._space.others(self._strong)}
        strong = [j for j, name in enumerate(source.space.names) if name not in tested]
        if jumping := [source.space.names[j] for j in strong if source.space.names[j] in source.jumps]:
            raise SpecificationError(
                f"strong= needs a Jacobian. {no_jacobian(tuple(jumping))} Only the coefficients of an index can do "
                "without one: put their regressors in controls=, or among the instruments. Or leave the parameters "
                "free, and use nuisance='plugin' if they are well identified."
            )
        return ConcentratedSource(source, strong) if strong else source
