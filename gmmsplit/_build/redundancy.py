"""Finding the instruments and moments that repeat others, so that they can be dropped and named."""

from dataclasses import replace

import numpy as np

from .._covariances.base import Covariance
from .._design.design import Design, SampleDesign, independent_within
from .._errors import SpecificationError, listing
from .._moments.residuals import Products, Residuals
from .._moments.structure import Probe
from .._sources.samples import check_size
from .._types import Array


class Pruned:
    """The `residuals` and `design` without redundant instruments and moments, and `notes` that name what was dropped.

    `uses` is a mask of residuals x the design's columns, and the first `terms` of those columns are the terms of
    indices. A `probe` holds the residuals at a few trial points. Moments that jump are given none, because their
    indicators are constant at points far from the data, and would look redundant.
    """

    def __init__(
        self,
        residuals: Residuals,
        design: Design,
        bases: SampleDesign,
        uses: Array,
        terms: int,
        labels: list[str],
        cov: Covariance,
        probe: Probe | None,
        parameters: int,
    ) -> None:
        self.residuals = residuals
        self.design = design
        self._bases = bases
        self._terms = terms
        self._labels = labels
        self.notes: list[str] = []
        self.kept = list(range(residuals.count))
        """The positions of the residuals that stay."""
        self.has_products = False
        """Whether `residuals` now hold products of residuals and instruments, because only some products were kept."""
        is_shared = bool(uses.all()) and not (terms and residuals.count > 1)
        # With too few rows, every further moment would look redundant.
        moments = residuals.count * bases.instruments.size if is_shared else uses.sum()
        check_size(bases.observations, "rows", max(moments, parameters), 0, "sample")
        if is_shared:
            self._with_shared_instruments(cov, None if terms else probe)
        else:
            self._with_own_instruments(uses, cov, probe)

    def _note_instruments(self, columns: Array) -> None:
        """Add a note that names the redundant instruments in the mask `columns`.

        An instrument that repeats a term of an index, as the constant does, is not a mistake and is not named.
        """
        terms = self._terms
        given = self.design.columns
        names = [
            self.design.names[j]
            for j in np.flatnonzero(columns)
            if j >= terms and not (given[:, :terms] == given[:, [j]]).all(axis=0).any()
        ]
        if names:
            self.notes.append(f"Dropped redundant instruments: {listing(names)}.")

    def _note_products(self, dropped: Array, names: Array) -> None:
        products = (f"{self._labels[r]} times {names[j]}" for r, j in np.argwhere(dropped))
        self.notes.append(f"Dropped redundant moments: {listing(products)}.")

    def _with_shared_instruments(self, cov: Covariance, probe: Probe | None) -> None:
        """Drop what is redundant when every residual has the same instruments."""
        design = self.design
        bases = self._bases
        self._note_instruments(~bases.independent)
        if probe is None:
            return
        # A homoskedastic covariance is singular only if the residuals themselves are dependent.
        basis = np.ones((design.n, 1)) if cov._kronecker else bases.instruments.fitted(np.eye(bases.instruments.size)).T
        kept = probe.independent_moments(basis)
        self.kept = np.flatnonzero(kept.any(axis=1)).tolist()
        if kept[self.kept].all():
            if len(self.kept) < self.residuals.count:
                self.notes.append(f"Dropped redundant moments: {listing(np.delete(self._labels, self.kept))}.")
            return
        self._note_products(~kept, np.array(design.names)[bases.independent])
        if cov._needs_instruments:
            raise SpecificationError(f"A {cov} covariance needs every residual times every instrument.")
        self.kept = list(range(kept.sum()))
        self.has_products = True
        self.residuals = Products(self.residuals, design.columns[:, bases.independent], kept)
        self.design = replace(design, columns=np.ones((design.n, 1)), names=("1",))

    def _with_own_instruments(self, uses: Array, cov: Covariance, probe: Probe | None) -> None:
        """Drop what is redundant when the residuals have different instruments."""
        if cov._needs_instruments and not cov._kronecker:
            raise SpecificationError(f"A {cov} covariance needs every residual times every instrument.")
        independent = independent_within(self._bases.coordinates[0], uses)
        self._note_instruments(np.asarray((uses & ~independent).any(axis=0)))
        kept = independent if probe is None else probe.independent_moments(self.design.columns, independent)
        if (independent & ~kept).any():
            self._note_products(independent & ~kept, np.array(self.design.names))
        self.design = replace(self.design, uses=kept)
