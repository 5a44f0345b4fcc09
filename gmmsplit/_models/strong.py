"""How a `GMM` model's strong parameters and indices leave its tests, and how they enter its estimates.

Each is determined by moments of its own, in the cheapest way that its place in the model allows:

- A coefficient on a regressor that one residual's instruments span is partialled out, and so is an additive index.
- Any other index is fitted at each point (`_strong/indexed_source.py`), also if its coefficients are written out.
- The rest are left to `ConcentratedSource`.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _limits
from .._declaration.leaves import Leaf
from .._design.design import Design
from .._design.shrinkage import RowShrinkage
from .._errors import SpecificationError, listing
from .._estimation.controls import partialled_controls
from .._estimation.gmm import Estimate
from .._estimation.registry import EstimatorChoice
from .._moments.residuals import Residuals
from .._moments.structure import Probe
from .._notes import detail
from .._reports import notes
from .._search.invertible import is_invertible, redundant_sums
from .._search.pool import pool_of
from .._sources.moment_source import MomentSource
from .._types import Array
from .assembly import Regressors, regressors_of
from .moment_model import MomentModel
from .skew import TOLERABLE_BIAS

if TYPE_CHECKING:  # these import SymPy, which waits until a model is declared
    from .._strong.coefficient_source import WithCoefficients
    from .._strong.controls import Controls
    from .._strong.indices import Index

# A regressor that is one of the instruments differs from its fit only by the error of a numerical derivative.
_IN_SPAN = 1e-8
# Of such a derivative, with less than this share left beside the controls. A mean of 1e7 spreads leaves more.
_ABSORBED = 1e-9


class InstrumentedModel(MomentModel):
    """A subclass also sets the attributes below. The terms of the indices lead its design's columns."""

    _controls: "Controls | None"
    _row_weights: Array | None
    _counts: Array | None
    _has_singletons: bool = False

    @abstractmethod
    def _uses(self, residuals: int) -> Array:
        """A mask of residuals x the design's columns: which products are moments."""

    def _controls_on(self, residuals: Residuals, indices: Sequence["Index"]) -> "Controls":
        """`residuals` read the indices as columns, which hold unremarkable values."""
        from .._strong.controls import Controls
        from .._strong.indexed_residuals import IndexedCallable, IndexedExpressions, IndexedFunction

        names, rows = [each.name for each in indices], len(self._rows.used)
        function: IndexedFunction
        if (expressions := getattr(residuals, "expressions", None)) is not None:
            function = IndexedExpressions(expressions, self._space, names, self._columns, rows, self._counts)
        else:
            assert self._callable is not None
            Probe(residuals, self._space, self._rows.used)  # which names the rows if it is nowhere finite
            given = np.vstack([self._columns[Leaf(name, 0)] for name in names])
            function = IndexedCallable(self._callable.direct, self._space, names, given, residuals.linear)
        return Controls(function, indices, self._space.others(self._strong), self._row_weights)

    def _assemble(self, declared: Residuals) -> None:
        controls = self._controls
        residuals = declared if controls is None else controls.at_reference
        self._jumps = self._space.names if controls and controls.function.is_stepped else self._find_jumps(residuals)
        indices, is_linear = controls.indices if controls else [], (controls.function if controls else residuals).linear
        probe = self._prune(residuals, self._uses(residuals.count), sum(len(each.terms) for each in indices), is_linear)
        if redundant := [term for each in indices for term in each.redundant]:
            self._notes.append(detail(f"Dropped redundant controls: {listing(redundant)}."))
        self._describe_strong([f"the {each.size:,} coefficients of {each.name}" for each in indices])
        self._regressors = self._linear_controls(probe, residuals)
        self._full = self._with_every_parameter()
        self._partialled = self._with_written_indices() or self._with_controls_partialled()
        if controls is not None:
            self._report_absorbed()
            self._report_unidentified(controls, probe)
            self._report_separated(controls)
        elif self._regressors and self._full.equations == 1:
            self._full = _corrected(self._full, self._partialled.whole.design.shrinkage)

    def _in_span(self, regressor: Array, residual: int) -> Array | None:
        """The regressor's fit on the residual's instruments, if that is the regressor itself."""
        bases, uses = self._bases, self._pruned.design.uses
        scaled = bases.prepare(regressor[None, None])
        coordinates = bases.instruments.means(scaled)
        if uses is not None:
            own = np.linalg.qr(bases.coordinates[0][:, uses[residual]])[0]
            coordinates = coordinates @ own @ own.T
        fitted = bases.instruments.fitted(coordinates)[0, 0]
        if not np.linalg.norm(scaled - fitted) <= _IN_SPAN * np.linalg.norm(scaled):
            return None
        return fitted if bases.root_weights is None else fitted / bases.root_weights

    @property
    def _has_equations(self) -> bool:
        """Whether each residual can be given controls of its own, with its instruments partialled out likewise."""
        pruned = self._pruned
        # A reduced form is the same regression for all the residuals, and the controls are among its regressors.
        is_joint = self._is_bare or (pruned.design.uses is None and self._rows.cov._needs_instruments)
        return not pruned.has_products and (pruned.residuals.count == 1 or not is_joint)

    def _linear_controls(self, probe: Probe, residuals: Residuals) -> dict[int, Regressors]:
        """The strong parameters that can be partialled out, by their positions."""
        found = {}
        is_additive = self._controls is None or self._controls.function.is_additive
        for j in self._strong if self._has_equations and is_additive else ():
            if (fixed := probe.fixed_regressor(j)) is None or (column := self._in_span(fixed[1], fixed[0])) is None:
                continue
            if (self._callable or residuals).has_fixed_slope(j):
                found[j] = Regressors(fixed[0], (self._space.names[j],), column[:, None])
        return found

    def _partial_out(self, residuals: Residuals, design: Design, regressors: dict[int, Regressors]) -> MomentSource:
        terms = [] if self._controls is None else regressors_of(self._controls)
        design = self._assembly.with_controls(design, [*regressors.values(), *terms])
        # Stacked bases do not drop columns, so leave out those that the controls span.
        if design.columns.ndim == 3 and regressors:
            kept = self._partialled.whole.design.independent
            design = replace(design, columns=design.columns[:, :, kept], names=tuple(np.array(design.names)[kept]))
        return self._assembly.partialled(residuals, design, list(regressors), self._jumps)

    def _with_every_parameter(self) -> MomentSource:
        """The source that has every parameter which the user named. The indices are fitted, or partialled out."""
        controls, pruned = self._controls, self._pruned
        if controls is None or controls.function.is_additive:
            return self._partial_out(pruned.residuals, pruned.design, {})
        if controls.have_own_moments:
            return self._assembly.indexed(controls, pruned.design, self._jumps)
        if self._jumps:
            raise SpecificationError("Where the moments jump, two indices of one residual cannot share a term.")
        return self._with_coefficients[0]

    def _with_controls_partialled(self) -> MomentSource:
        if not self._regressors:
            return self._full
        return self._partial_out(self._pruned.residuals, self._pruned.design, self._regressors)

    def _with_written_indices(self) -> MomentSource | None:
        """If strong parameters form indices that cannot be partialled out: the source that fits those too."""
        from .._moments.symbolic import Formulas
        from .._strong.controls import Controls
        from .._strong.indexed_residuals import IndexedExpressions
        from .._strong.written_out import as_indices

        space, kept, declared = self._space, self._pruned.kept, self._controls.indices if self._controls else []
        can_form = self._expressions is not None and self._has_equations and len(self._regressors) < len(self._strong)
        if not can_form or (self._controls is not None and not self._controls.have_own_moments):
            return None

        def spanned(regressor: Any, position: int) -> Array | None:
            values = Formulas((), [regressor])(np.empty((1, 0)), self._columns, self._design.n)
            return self._in_span(values[0, 0], kept[position])

        assert self._expressions is not None
        strong, names = [space.names[j] for j in self._strong], [each.name for each in declared]
        expressions, found = as_indices([self._expressions[r] for r in kept], strong, space.names, names, spanned)
        taken = [space.position(term) for each in found for term in each.terms]
        if set(taken) <= set(self._regressors):
            return None
        left, names = space.select(space.others(taken)), names + [each.name for each in found]
        function = IndexedExpressions(expressions, left, names, self._columns, self._design.n, self._counts)
        tested = [j for j, name in enumerate(left.names) if name not in strong]
        controls = Controls(function, [*declared, *found], tested, self._row_weights)
        if not controls.have_own_moments or controls.size < len(taken) + sum(each.size for each in declared):
            return None
        self._regressors = {}
        if self._controls is None:
            self._report_separated(controls)
        jumps = left.names if function.is_stepped else tuple(name for name in self._jumps if name in left.names)
        return self._assembly.indexed(controls, self._pruned.design, jumps)

    def _report_absorbed(self) -> None:
        """Instruments that the design could not know to be redundant, since it has no dummies."""
        designs, given = self._full.samples, self._bases.independent
        if designs.design.effects is not None:
            first = sum(len(each.terms) for each in self._controls.indices) if self._controls else 0
            if (lost := (given & ~designs.whole.design.independent[-len(given) :])[first:]).any():
                self._report(f"Dropped redundant instruments: {listing(np.array(self._design.names[first:])[lost])}.")

    def _report_unidentified(self, controls: "Controls", probe: Probe) -> None:
        """Parameters whose every effect on the residuals the indices can undo. A linear model refuses them later."""
        if not self._space.bounded:
            return
        with np.errstate(all="ignore"):
            if controls.function.is_additive:
                before = probe.derivatives * self._bases.prepare(np.ones(self._design.n))
                after = self._full.whole.design.prepare(probe.derivatives.reshape(len(before), -1, self._design.n))
            else:
                solution = controls.fit.at(probe.points[:2])
                before, after = solution.partial_derivatives, solution.derivatives
            before, after = (np.linalg.norm(each.reshape(*before.shape[:2], -1), axis=2) for each in (before, after))
        if (lost := (after < _ABSORBED * before).all(axis=0)).any():
            self._report(notes.absorbed_parameters(np.array(self._space.names)[lost]))

    def _report_separated(self, controls: "Controls") -> None:
        for r in np.flatnonzero(controls.separated.any(axis=1)):
            label = self._labels[self._pruned.kept[r]]
            self._report(notes.separated(int(controls.separated[r].sum()), controls.fit.separating, label))

    @cached_property
    def _with_coefficients(self) -> tuple[MomentSource, "WithCoefficients"]:
        assert self._controls is not None
        return self._assembly.with_coefficients(self._controls, self._pruned.design)

    @cached_property
    def _estimates_coefficients(self) -> bool:
        """Whether estimates are those of GMM in the indices' coefficients too, as other programs compute them."""
        return self._has_few_coefficients and not self._repeated_own_moments

    @property
    def _has_few_coefficients(self) -> bool:
        """With many, GMM in them all is slow, and its first step can send a small category's to infinity."""
        if (controls := self._controls) is None or self._jumps or not controls.have_own_moments:
            return controls is not None and not self._jumps
        limit = _limits.INDEX_TERMS if controls.function.is_additive else _limits.PARAMETERS
        is_regular = controls.are_determined and not self._has_singletons
        return is_regular and max(each.width for each in controls.indices) <= limit

    @cached_property
    def _repeated_own_moments(self) -> int:
        """How many of the indices' own moments repeat others once they are summed within clusters.

        The year effects of an equation in differences do, beside those of the same equation in levels.
        """
        if not (self._rows.index.clusters and self._has_few_coefficients and is_invertible(self._full)):
            return 0
        return redundant_sums(self._with_coefficients[0].with_covariance(self._full.samples.cov))

    @cached_property
    def _biases(self) -> list[str]:
        from .._strong.incidental import incidental_bias
        from .._strong.indexed_source import IndexedSource

        if not isinstance(source := self._partialled, IndexedSource) or source.jumps:
            return []
        if not np.isfinite(estimate := pool_of(source).one_step[0, 0]).all():
            return []
        with np.errstate(all="ignore"):
            bias = incidental_bias(source, estimate)
        return [notes.incidental_bias(bias.length)] if bias.length - 2 * bias.noise > TOLERABLE_BIAS else []

    def _fit_notes(self, choice: EstimatorChoice) -> list[str]:
        return super()._fit_notes(choice) + notes.applicable({notes.REPEATED_OWN_MOMENTS: self._repeated_own_moments})

    @cached_property
    def _estimated(self) -> MomentSource:
        from .._strong.indexed_source import IndexedSource

        if not self._estimates_coefficients:
            return self._full
        shrinkage = self._partialled.whole.design.shrinkage
        if isinstance(full := self._full, IndexedSource):
            # The leverages are held at their values at the first step.
            shrinkage = full.orthogonal(pool_of(full).one_step[0, :1]).shrinkage if full.has_much_leverage else None
        return _corrected(self._with_coefficients[0].with_covariance(full.samples.cov), shrinkage)

    def _controls_of(self, estimate: Estimate) -> list[tuple[str, float, float]]:
        from .._strong.indexed_source import IndexedSource
        from .._strong.standard_errors import index_coefficients

        if self._controls is None:
            return []
        if self._estimates_coefficients:
            return self._with_coefficients[1].coefficients(estimate.params, estimate.covariance)
        source = estimate.source
        if source.linear_equation is not None:
            return partialled_controls(estimate)
        return index_coefficients(IndexedSource(self._controls.fit, source.samples, ()).in_fixed_basis(), estimate)

    def _stacked_source(self, residuals: Residuals, design: Design) -> MomentSource | None:
        """`_partialled`, for the residuals and design of many replications, unless each needs a design of its own."""
        if self._partialled.cost.is_fitted or (self._regressors and len(self._pruned.kept) > 1):
            return None
        regressors, everyone = self._regressors, np.arange(residuals.replications)
        if regressors:
            slopes = residuals.derivatives(np.tile(self._space.probes()[0], (len(everyone), 1)), everyone)
            regressors = {
                j: replace(each, columns=slopes[:, j, each.residual, :, None]) for j, each in regressors.items()
            }
        return self._partial_out(residuals, design, regressors)


def _corrected(source: MomentSource, shrinkage: RowShrinkage | None) -> MomentSource:
    """An estimate that fits the controls too shrinks their residuals just as partialling them out does."""
    if shrinkage is None:
        return source
    return source.with_samples(source.samples.with_shrinkage(shrinkage))
