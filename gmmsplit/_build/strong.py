"""How a `GMM` model's strong parameters and indices leave its tests.

Each is determined by moments of its own, in the cheapest way that its place in the model allows:

- A coefficient on a regressor that one residual's instruments span is partialled out, and so is an additive index.
- Any other index is fitted at each point (`_strong/indexed_source.py`), also if its coefficients are written out.
- The rest are left to `ConcentratedSource`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._design.design import Design
from .._design.shrinkage import RowShrinkage
from .._errors import SpecificationError, listing
from .._moments.residuals import LinearResiduals, Residuals
from .._moments.structure import Probe
from .._moments.symbolic import Formulas
from .._notes import detail
from .._reports import notes
from .._sources.moment_source import MomentSource
from .._strong.coefficient_source import CoefficientSource, WithCoefficients
from .._strong.controls import Controls
from .._strong.indexed_residuals import IndexedExpressions
from .._strong.indexed_source import IndexedSource
from .._strong.written_out import as_indices
from .._types import Array
from .finish import report
from .instruments import Instruments
from .moments import DeclaredMoments, RowResiduals, Setting, moment_source, prune
from .weights import RowWeights

# A regressor that is one of the instruments differs from its fit on them only by the error of a numerical derivative,
# which is below this share of its length.
_IN_SPAN = 1e-8
# The controls have absorbed a derivative if they leave less than this share of it. A variable whose mean is 1e7 times
# its standard deviation still keeps more than this.
_ABSORBED = 1e-9


@dataclass(frozen=True)
class Regressors:
    """Some of one residual's controls. `columns` are rows x names, or a stack of those over replications."""

    residual: int
    names: tuple[str, ...]
    columns: Array
    effects: Sequence[Array] = ()


class StrongParameters:
    """The two sources of a model that may have strong parameters. Notes on how they were built are added to `done`.

    `full` has every parameter that the user named. `partialled` lacks those that can be partialled out or fitted.
    """

    def __init__(
        self,
        declared: DeclaredMoments,
        setting: Setting,
        on_rows: RowResiduals,
        controls: Controls | None,
        instruments: Instruments,
        weights: RowWeights,
        done: list[str],
    ) -> None:
        self.controls = controls
        self._declared = declared
        self._setting = setting
        self._on_rows = on_rows
        self._is_bare = instruments.is_bare
        self._weights = weights
        self._done = done
        self._indices = [] if controls is None else controls.indices

        residuals = on_rows.residuals if controls is None else controls.at_reference
        if controls is not None and controls.function.is_stepped:
            self.jumps = declared.space.names
        else:
            self.jumps = on_rows.jumps_of_function or residuals.jumps(declared.space)
        uses = np.hstack([self._terms_used(residuals.count), instruments.uses(residuals.count)])
        terms = sum(len(each.terms) for each in self._indices)
        is_linear = residuals.linear if controls is None else controls.function.linear
        probe, self.pruned = prune(declared, setting, residuals, uses, terms, is_linear, self.jumps, done)
        self._labels = declared.labels(residuals.count)
        if redundant := [term for each in self._indices for term in each.redundant]:
            done.append(detail(f"Dropped redundant controls: {listing(redundant)}."))
        done += declared.strong_notes([f"the {each.size:,} coefficients of {each.name}" for each in self._indices])

        self._regressors = self._linear_controls(probe, residuals)
        self.full = self._with_every_parameter()
        if (with_written_indices := self._with_written_indices()) is not None:
            self._regressors = {}
            self.partialled = with_written_indices
        elif self._regressors:
            self.partialled = self._partial_out(self.pruned.residuals, self.pruned.design, self._regressors)
        else:
            self.partialled = self.full
        if controls is not None:
            self._report_absorbed(terms)
            self._report_unidentified(controls, probe)
            self._report_separated(controls)
        elif self._regressors and self.full.equations == 1:
            self.full = with_shrinkage(self.full, self.partialled.whole.design.shrinkage)

    def _terms_used(self, residuals: int) -> Array:
        """Return a mask of residuals x the indices' terms, which are instruments for the residuals that hold them."""
        if self.controls is None:
            return np.zeros((residuals, 0), dtype=bool)
        return np.repeat(self.controls.function.holds.T, [len(each.terms) for each in self._indices], axis=1)

    def _in_span(self, regressor: Array, residual: int) -> Array | None:
        """Return the regressor's fit on the residual's instruments if they span the regressor, and otherwise None."""
        bases = self._setting.bases
        uses = self.pruned.design.uses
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
        pruned = self.pruned
        # A reduced form is the same regression for all the residuals, and the controls are among its regressors.
        is_joint = self._is_bare or (pruned.design.uses is None and self._setting.rows.cov._needs_instruments)
        return not pruned.has_products and (pruned.residuals.count == 1 or not is_joint)

    def _linear_controls(self, probe: Probe, residuals: Residuals) -> dict[int, Regressors]:
        """Return the strong parameters that can be partialled out, by their positions."""
        is_additive = self.controls is None or self.controls.function.is_additive
        if not (self._has_equations and is_additive):
            return {}
        found = {}
        for j in self._declared.strong:
            fixed = probe.fixed_regressor(j)
            if fixed is None:
                continue
            residual, regressor = fixed
            column = self._in_span(regressor, residual)
            if column is not None and (self._on_rows.checked or residuals).has_fixed_slope(j):
                found[j] = Regressors(residual, (self._declared.space.names[j],), column[:, None])
        return found

    def _partial_out(self, residuals: Residuals, design: Design, regressors: dict[int, Regressors]) -> MomentSource:
        """Return the source in which these `regressors`, and the terms of any indices, are controls."""
        terms = [] if self.controls is None else _regressors_of(self.controls)
        design = _with_controls(design, [*regressors.values(), *terms], self.pruned.kept)
        # The bases of stacked replications cannot drop columns, so the columns that the controls span are left out
        # here.
        if design.columns.ndim == 3 and regressors:
            kept = self.partialled.whole.design.independent
            design = replace(design, columns=design.columns[:, :, kept], names=tuple(np.array(design.names)[kept]))
        kept_residuals = self.pruned.kept
        return moment_source(
            self._declared, self._setting, residuals, design, kept_residuals, list(regressors), self.jumps
        )

    def _with_every_parameter(self) -> MomentSource:
        """Return the source that still has every parameter that the user named."""
        controls = self.controls
        if controls is None or controls.function.is_additive:
            return self._partial_out(self.pruned.residuals, self.pruned.design, {})
        if controls.have_own_moments:
            return self._with_fitted_indices(controls, self.jumps)
        if self.jumps:
            raise SpecificationError("Where the moments jump, two indices of one residual cannot share a term.")
        return self.with_coefficients[0]

    def _with_fitted_indices(self, controls: Controls, jumps: tuple[str, ...]) -> IndexedSource:
        """Return the source that fits the indices again at each value of the other parameters."""
        count = len(self.pruned.kept)  # The indices' function has only the residuals that are kept.
        design = _with_controls(self.pruned.design, _regressors_of(controls), list(range(count)))
        samples = self._setting.split.samples(design, self._setting.rows, count, len(controls.function.space))
        return IndexedSource(controls.fit, samples, jumps)

    def _with_written_indices(self) -> MomentSource | None:
        """If strong parameters form indices that cannot be partialled out, return the source that fits those too."""
        space = self._declared.space
        columns = self._setting.columns
        used = self._setting.rows.used
        kept = self.pruned.kept
        written = self._on_rows.expressions
        if written is None or not self._has_equations or len(self._regressors) == len(self._declared.strong):
            return None
        if self.controls is not None and not self.controls.have_own_moments:
            return None

        def spanned(regressor: Any, position: int) -> Array | None:
            values = Formulas((), [regressor])(np.empty((1, 0)), columns, len(used))
            return self._in_span(values[0, 0], kept[position])

        strong = [space.names[j] for j in self._declared.strong]
        names = [each.name for each in self._indices]
        expressions, found = as_indices([written[r] for r in kept], strong, space.names, names, spanned)
        taken = [space.position(term) for each in found for term in each.terms]
        if set(taken) <= set(self._regressors):
            return None
        left = space.select(space.others(taken))
        names += [each.name for each in found]
        function = IndexedExpressions(expressions, left, names, columns, len(used), self._weights.counts(used))
        tested = [j for j, name in enumerate(left.names) if name not in strong]
        controls = Controls(function, [*self._indices, *found], tested, self._weights.of(used))
        if not controls.have_own_moments or controls.size < len(taken) + sum(each.size for each in self._indices):
            return None
        if self.controls is None:
            self._report_separated(controls)
        jumps = left.names if function.is_stepped else tuple(name for name in self.jumps if name in left.names)
        return self._with_fitted_indices(controls, jumps)

    @cached_property
    def with_coefficients(self) -> tuple[MomentSource, WithCoefficients]:
        """The source and the residuals in which the indices' coefficients are parameters like the others."""
        assert self.controls is not None
        design = self.pruned.design
        indices = [each.written_out for each in self._indices]
        first = sum(len(each.terms) for each in self._indices)
        residuals = WithCoefficients(self.controls.fit, indices)
        uses = design.uses
        if uses is not None:
            of_terms = np.repeat(self.controls.function.holds.T, [len(each.terms) for each in indices], axis=1)
            uses = np.hstack([of_terms, uses[:, first:]])
        design = replace(
            design,
            columns=np.hstack([*(each.columns for each in indices), design.columns[:, first:]]),
            names=(*(term for each in indices for term in each.terms), *design.names[first:]),
            uses=uses,
        )
        samples = self._setting.split.samples(design, self._setting.rows, residuals.count, len(residuals.space))
        if self._declared.space.bounded:
            return CoefficientSource(residuals, samples), residuals
        return MomentSource(LinearResiduals.of(residuals, len(residuals.space)), residuals.space, samples), residuals

    def stacked_source(self, residuals: Residuals, design: Design) -> MomentSource | None:
        """Return `partialled` for the residuals and design of many replications, unless each needs its own design."""
        regressors = self._regressors
        if self.partialled.cost.is_fitted or (regressors and len(self.pruned.kept) > 1):
            return None
        if regressors:
            everyone = np.arange(residuals.replications)
            slopes = residuals.derivatives(np.tile(self._declared.space.probes()[0], (len(everyone), 1)), everyone)
            regressors = {
                j: replace(each, columns=slopes[:, j, each.residual, :, None]) for j, each in regressors.items()
            }
        return self._partial_out(residuals, design, regressors)

    def _report_absorbed(self, terms: int) -> None:
        """Name the instruments that absorbed effects make redundant.

        The earlier check for redundancy cannot find them, because its design has no dummies for those effects.
        """
        if self.full.samples.design.effects is None:
            return
        given = self._setting.bases.independent
        lost = (given & ~self.full.whole.design.independent[-len(given) :])[terms:]
        if lost.any():
            names = np.array(self._setting.design.names[terms:])[lost]
            report(self._done, f"Dropped redundant instruments: {listing(names)}.")

    def _report_unidentified(self, controls: Controls, probe: Probe) -> None:
        """Name the parameters that are not identified because the indices can offset any change in them.

        A linear model without bounds refuses such parameters later, in `finish`.
        """
        space = self._declared.space
        rows = self._setting.design.n
        if not space.bounded:
            return
        with np.errstate(all="ignore"):
            if controls.function.is_additive:
                before = probe.derivatives * self._setting.bases.prepare(np.ones(rows))
                after = self.full.whole.design.prepare(probe.derivatives.reshape(len(before), -1, rows))
            else:
                solution = controls.fit.at(probe.points[:2])
                before = solution.partial_derivatives
                after = solution.derivatives
            before, after = (np.linalg.norm(each.reshape(*before.shape[:2], -1), axis=2) for each in (before, after))
        lost = (after < _ABSORBED * before).all(axis=0)
        if lost.any():
            report(self._done, notes.absorbed_parameters(np.array(space.names)[lost]))

    def _report_separated(self, controls: Controls) -> None:
        """Report the rows that an index fits only as its coefficients go to infinity."""
        for r in np.flatnonzero(controls.separated.any(axis=1)):
            label = self._labels[self.pruned.kept[r]]
            report(self._done, notes.separated(int(controls.separated[r].sum()), controls.fit.separating, label))


def with_shrinkage(source: MomentSource, shrinkage: RowShrinkage | None) -> MomentSource:
    """Return the source with this correction for leverage, if there is one.

    Estimating the controls' coefficients shrinks the residuals just as partialling the controls out does, so both need
    the same correction.
    """
    return source if shrinkage is None else source.with_samples(source.samples.with_shrinkage(shrinkage))


def _regressors_of(controls: Controls) -> list[Regressors]:
    pairs = zip(controls.indices, controls.own, strict=True)
    return [Regressors(own, index.terms, index.columns, list(index.effects)) for index, own in pairs]


def _with_controls(design: Design, controls: list[Regressors], residuals: list[int]) -> Design:
    """Return the design with controls for these residuals. Instruments that the controls span become redundant."""
    if not controls:
        return design
    parts = [*(each.columns for each in controls), design.columns]
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    names = [name for each in controls for name in each.names]
    effects = [codes for each in controls for codes in each.effects]
    changed = replace(
        design,
        columns=np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1),
        names=(*names, *design.names),
        controls=len(names),
        effects=np.array(effects) if effects else None,
    )
    if len(residuals) == 1:
        return replace(changed, uses=None, controls_have_moments=not effects)
    owns = np.equal.outer(residuals, [each.residual for each in controls])
    uses = np.ones((len(residuals), len(design.names)), dtype=bool) if design.uses is None else design.uses
    uses = np.hstack([np.repeat(owns, [len(each.names) for each in controls], axis=1), uses])
    return replace(changed, uses=uses, absorbs=np.repeat(owns, [len(each.effects) for each in controls], axis=1))
