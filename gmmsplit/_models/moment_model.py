"""What `GMM` and `MinimumDistance` share: the way from residuals and a design to sources."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _limits
from .._declaration.leaves import Leaf
from .._declaration.space import Space
from .._design.bases import OrthonormalBasis
from .._design.design import Design, SampleDesign, independent_within
from .._design.shrinkage import MANY_CONTROLS
from .._errors import SpecificationError, listing, warn
from .._estimation.gmm import Estimate
from .._estimation.registry import EstimatorChoice
from .._moments.callables import Columns
from .._moments.residuals import LinearResiduals, Products, Residuals, Restricted
from .._moments.structure import Probe
from .._reports import notes
from .._search.concentrated import ConcentratedSource
from .._search.pool import pool_of
from .._summaries.moment_source import MomentSource
from .._summaries.samples import Samples, check_size
from .._summaries.source import Source, no_jacobian
from .._types import Array, MomentFunction
from .inputs import as_list
from .model import Answer
from .row_model import RowModel

if TYPE_CHECKING:  # these import SymPy, which waits until a model is declared
    from .._moments.indices import Index

# A regressor that is one of the instruments differs from its fit only by the error of a numerical derivative.
_IN_SPAN = 1e-8


class MomentModel(RowModel):
    """A subclass calls `_declare`, sets the rows and the attributes below, and calls `_start`."""

    _design: Design
    _bases: SampleDesign
    _columns: dict[Leaf, Array]
    _is_bare: bool = True
    """Whether the moments come without instruments."""
    _indices: Sequence["Index"] = ()
    _dropped_terms: Sequence[str] = ()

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

    def _start(self, function: MomentFunction | None, given: Columns, expressions: list[Any]) -> None:
        from .._moments.shortcuts import CheckedCallable
        from .._moments.symbolic import SymbolicResiduals

        self._callable: CheckedCallable | None = None
        if function is None:
            return self._build(SymbolicResiduals(expressions, self._space.names, self._columns, self._design.n))
        self._check_callable = partial(CheckedCallable, function, given, self._space)
        self._callable = self._check_callable()
        return self._build(self._callable.residuals)

    def _prepared(self, residuals: Residuals) -> Residuals:
        return residuals

    def _uses(self, residuals: int) -> Array:
        """A mask of residuals x the design's columns: which products are moments."""
        return np.ones((residuals, len(self._design.names)), dtype=bool)

    @property
    def _declared(self) -> tuple[str, ...]:
        return self._space.names

    def _controls_of(self, estimate: Estimate) -> list[tuple[str, float, float]]:
        return [] if self._indexed is None else self._indexed.coefficients(estimate.params, estimate.covariance)

    def _fit_notes(self, choice: EstimatorChoice) -> list[str]:
        has_units = (self._is_bare or self._has_products) and self._full.moments > len(self._full.space)
        return super()._fit_notes(choice) + notes.applicable({notes.UNITS: has_units and choice.keeps_first_step})

    def _build(self, residuals: Residuals) -> None:
        from .._moments.indexed import IndexedResiduals

        self._forget()
        self._notes, self._expressions = [], getattr(residuals, "expressions", None)
        self._indexed: IndexedResiduals | None = None
        own = residuals
        if self._indices:
            if self._expressions is None:
                raise SpecificationError(
                    "With controls=, a callable must be a formula of one row, made of NumPy's elementwise functions, "
                    "so that it can be differentiated by the index. This one is not; write the moments as strings."
                )
            basis, indices = self._bases.instruments, list(self._indices)
            self._indexed = IndexedResiduals(self._expressions, self._space, self._columns, indices, basis)
            own = self._indexed.at_reference
        self._jumps = (self._callable.jumps if self._callable else ()) or own.jumps(self._space)
        self._analyse(own)
        self._finish()
        self._built_on = residuals

    def _answer(self, question: Callable[[], Answer]) -> Answer:
        """A callable can change after it was declared, and can turn out to differ from its shortcut."""
        from .._moments.shortcuts import ShortcutFailed

        if self._callable is None:
            return question()
        if self._callable.direct.has_changed():
            warn(
                "The moment function has changed since the model was built: it gives other values at the same theta. "
                "The model now uses it as it is, so earlier results belong to another function."
            )
            self._callable = self._check_callable()
        while True:
            if self._built_on is not self._callable.residuals:
                self._build(self._callable.residuals)
            with contextlib.suppress(ShortcutFailed):
                return question()

    def _confirm(self, names: Sequence[str], points: Array) -> None:
        if self._callable is not None and self._callable.residuals is not self._callable.direct:
            self._callable.confirm(self._completed(names, points))

    def _completed(self, names: Sequence[str], points: Array) -> Array:
        """Points in the user's parameters. One that is not named, or is NaN, is at its one-step estimate."""
        full = np.full((len(points), len(self._full.space)), np.nan)
        full[:, [self._full.space.position(name) for name in names]] = points
        if np.isnan(full[:, : len(self._space)]).any():
            full = np.where(np.isnan(full), pool_of(self._full).one_step[0, 0], full)
        full = full[:, : len(self._space)]
        return full[np.isfinite(full).all(axis=1)]

    def _report(self, note: str) -> None:
        self._notes.append(note)
        warn(note)

    def _analyse(self, declared: Residuals) -> None:
        """Drop what is redundant, find the strong parameters that are controls, and build the sources."""
        space, residuals, indexed = self._space, self._prepared(declared), self._indexed
        uses = self._uses(residuals.count)
        _limits.check_limit("moments", uses.size, _limits.MOMENTS, "Use fewer.")
        if not space.bounded and not (indexed or residuals).linear:
            raise SpecificationError(
                "The moments are not linear in the parameters, so the search needs bounds: give params as "
                f"{{{space.names[0]!r}: (low, high), ...}}."
            )
        probe = Probe(residuals, space, self._rows.used)
        probe.check_parameters_matter(self._jumps)
        if not self._bases.instruments.size:
            raise SpecificationError("Every instrument is zero on the rows in use, which leaves no moments.")
        self._labels = self._labels or [f"column {j} of the function" for j in range(residuals.count)]
        self._kept, self._has_products = list(range(residuals.count)), False
        if self._dropped_terms:
            self._notes.append(f"Dropped redundant controls: {listing(self._dropped_terms)}.")
        if uses.all() and not (indexed and residuals.count > 1):
            residuals, design = self._with_shared_instruments(residuals, probe)
        else:
            design = self._with_own_instruments(uses, probe)
        self._batchable = not self._has_products and indexed is None
        may_partial = not self._has_products and (indexed is None or indexed.is_additive)
        self._controls = {
            j: column
            for j in self._strong
            if may_partial
            and (column := _in_span(probe.fixed_regressor(j), self._bases.instruments)) is not None
            and (self._callable or declared).has_fixed_slope(j)
        }
        self._describe_strong()
        self._full = self._whole_source(residuals, design)
        terms = [each.columns for each in self._indices] if may_partial else []
        self._concentrates = [space.names[j] for j in self._strong if j not in self._controls]
        self._concentrates += [] if terms else self._full.space.names[len(space) :]
        if self._jumps and self._concentrates:
            raise SpecificationError(
                f"strong= and controls= need a Jacobian. {no_jacobian(self._jumps)} Leave the parameters free, and "
                "use nuisance='plugin' if they are well identified."
            )
        if not (controls := [*self._controls.values(), *terms]):
            self._partialled = self._full
            return
        self._partialled = self._partialled_source(residuals, design, np.column_stack(controls))
        if shrinkage := self._designs.whole.shrinkage:
            # Estimates fit the controls too, which shrinks their residuals just as partialling out does.
            designs = self._full.samples.designs
            designs.whole = replace(designs.whole, shrinkage=shrinkage)
            self._full = self._full.with_samples(Samples(designs, self._rows.cov))

    def _describe_strong(self) -> None:
        count = sum(len(each.terms) for each in self._indices)
        strong = [self._space.names[j] for j in self._strong]
        strong += [f"the {len(each.terms)} coefficients of {each.name}" for each in self._indices]
        if strong:
            self._notes.append(f"Declared well identified, and concentrated out: {listing(strong)}.")
        if self._indexed and not self._indexed.is_additive and count > MANY_CONTROLS * self._design.n:
            self._notes.append(notes.many_nonlinear_controls(count, self._design.n))

    def _report_redundant(self, columns: Array) -> None:
        """An instrument that repeats a term of an index, as the constant does, is no mistake."""
        terms, given = sum(len(each.terms) for each in self._indices), self._design.columns
        names = [
            self._design.names[j]
            for j in np.flatnonzero(columns)
            if j >= terms and not (given[:, :terms] == given[:, [j]]).all(axis=0).any()
        ]
        if names:
            self._report(f"Dropped redundant instruments: {listing(names)}.")

    def _with_shared_instruments(self, residuals: Residuals, probe: Probe) -> tuple[Residuals, Design]:
        design, bases, cov = self._design, self._bases, self._rows.cov
        # With too few rows, every further moment would look redundant.
        check_size(design.n, "rows", max(residuals.count * bases.instruments.size, len(self._space)), 0, "sample")
        self._report_redundant(~bases.independent)
        # Far from the data, indicators are constant, and would look redundant too.
        if self._jumps or self._indexed:
            return residuals, design
        # A homoskedastic covariance is singular only if the residuals themselves are dependent.
        basis = np.ones((design.n, 1)) if cov._kronecker else bases.instruments.fitted(np.eye(bases.instruments.size)).T
        kept = probe.independent_moments(basis)
        self._kept = np.flatnonzero(kept.any(axis=1)).tolist()
        if kept[self._kept].all():
            if len(self._kept) < residuals.count:
                self._report(f"Dropped redundant moments: {listing(np.delete(self._labels, self._kept))}.")
            return residuals, design
        self._report_products(~kept, np.array(design.names)[bases.independent])
        if cov._needs_instruments:
            raise SpecificationError(f"A {cov} covariance needs every residual times every instrument.")
        self._kept, self._has_products = list(range(kept.sum())), True
        products = Products(residuals, design.columns[:, bases.independent], kept)
        return products, replace(design, columns=np.ones((design.n, 1)), names=("1",))

    def _with_own_instruments(self, uses: Array, probe: Probe) -> Design:
        design, cov = self._design, self._rows.cov
        if cov._needs_instruments and not cov._kronecker:
            raise SpecificationError(f"A {cov} covariance needs every residual times every instrument.")
        check_size(design.n, "rows", max(uses.sum(), len(self._space)), 0, "sample")
        independent = independent_within(self._bases.coordinates[0], uses)
        self._report_redundant(np.asarray((uses & ~independent).any(axis=0)))
        kept = independent if self._jumps else probe.independent_moments(design.columns, independent)
        if (independent & ~kept).any():
            self._report_products(independent & ~kept, np.array(design.names))
        return replace(design, uses=kept)

    def _report_products(self, dropped: Array, names: Array) -> None:
        products = (f"{self._labels[r]} times {names[j]}" for r, j in np.argwhere(dropped))
        self._report(f"Dropped redundant moments: {listing(products)}.")

    def _whole_source(self, residuals: Residuals, design: Design) -> MomentSource:
        from .._summaries.indexed import IndexedSource

        if (indexed := self._indexed) is None:
            return self._restricted_source(residuals, design, [])
        samples = self._splitting.samples(design, self._rows, indexed.count, len(indexed.space))
        if self._space.bounded:
            return IndexedSource(indexed, indexed.space, samples, self._jumps)
        return MomentSource(LinearResiduals.of(indexed, len(indexed.space)), indexed.space, samples)

    def _restricted_source(self, residuals: Residuals, design: Design, controls: list[int]) -> MomentSource:
        free = self._space.others(controls)
        if controls or len(self._kept) < residuals.count:
            residuals = Restricted(residuals, len(self._space), free, self._kept)
        if residuals.linear and not isinstance(residuals, LinearResiduals):
            residuals = LinearResiduals.of(residuals, len(free))
        samples = self._splitting.samples(design, self._rows, residuals.count, len(free))
        return MomentSource(residuals, self._space.select(free), samples, self._jumps)

    def _partialled_source(self, residuals: Residuals, design: Design, controls: Array) -> MomentSource:
        """A strong parameter on a regressor that the instruments span is partialled out, as in `IV`."""
        own = [*(self._space.names[j] for j in self._controls), *(t for each in self._indices for t in each.terms)]
        shape = np.broadcast_shapes(controls.shape[:-1], design.columns.shape[:-1])
        columns = np.concatenate(
            [np.broadcast_to(part, (*shape, part.shape[-1])) for part in (controls, design.columns)], axis=-1
        )
        names = (*own, *design.names)
        if columns.ndim == 3:  # stacked bases do not drop columns, so leave out those that the controls span
            kept = self._designs.whole.independent
            columns, names = columns[:, :, kept], tuple(np.array(names)[kept])
        design = replace(design, columns=columns, names=names, controls=len(own), controls_have_moments=True)
        return self._restricted_source(residuals, design, list(self._controls))

    def _stacked_source(self, residuals: Residuals, design: Design) -> MomentSource:
        """`_partialled`, for the residuals and design of many replications."""
        if not self._controls:
            return self._restricted_source(residuals, design, [])
        everyone = np.arange(residuals.replications)
        slopes = residuals.derivatives(np.tile(self._space.probes()[0], (len(everyone), 1)), everyone)
        return self._partialled_source(residuals, design, slopes[:, list(self._controls), 0].swapaxes(1, 2))

    def _concentrated(self, source: MomentSource) -> Source:
        """Any other strong parameter is concentrated out numerically."""
        others = [source.space.position(name) for name in self._concentrates]
        return ConcentratedSource(source, others) if others else source


def _in_span(regressor: Array | None, instruments: OrthonormalBasis) -> Array | None:
    """The regressor's fit on the instruments, if that is the regressor itself."""
    if regressor is None:
        return None
    fitted = instruments.fitted(instruments.means(regressor[None, None]))[0, 0]
    return fitted if np.linalg.norm(regressor - fitted) <= _IN_SPAN * np.linalg.norm(regressor) else None
