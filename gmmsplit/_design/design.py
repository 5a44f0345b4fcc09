"""The part of a model that does not depend on its parameters, and its orthonormal bases by sample.

A cell is a set of rows with equal controls and instruments, whose values are stored once. An absorber is a function
that removes the fixed effects from series. Shrinkage is the loss of variance that partialling out causes in each row's
residual; see `shrinkage.py`.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, cast

import numpy as np

from .. import _limits
from .._data.row_index import RowIndex
from .._errors import DataError, NumericalError, SpecificationError
from .._numerics.linalg import (
    cholesky,
    independent_columns,
    orthonormalize,
    solve_triangular,
    transpose,
    triangular_factor,
)
from .._types import Array
from .bases import CellBasis, DeferredBasis, DenseBasis, OrthonormalBasis, dense, residualize, row_blocks
from .shrinkage import MUCH_LEVERAGE, ByControls, RowShrinkage, levels_within

# A basis with more entries than this is not formed densely, unless it has only a few columns and no cells.
MOST_DENSE_ENTRIES = 4_000_000
# Sparse products are tried from this number of columns. With fewer, dense products are as fast.
_MANY_COLUMNS = 20
# The basis of sparse instruments is deferred if it would have more entries than this, which is 400 MB.
_MOST_FORMED_ENTRIES = 50_000_000
# From this many instruments the recommended test needs no basis, so it is deferred sooner.
MANY_INSTRUMENTS = 500
# Instruments count as sparse if less than this share of their entries is filled.
_SPARSE_SHARE = 0.05
# The rows times the squared instruments measure the work of forming their basis. This much takes about a minute.
_MOST_OPERATIONS = 5e11
# From twice `MANY_INSTRUMENTS`, an estimate and its diagnostics take many such products, and this much takes a minute.
_MOST_OPERATIONS_IF_WIDE = 2e10


@dataclass(frozen=True, eq=False)
class Design:
    """Controls and instruments, with the weights and fixed effects of the n rows."""

    columns: Any
    """The values of the controls and then of the instruments.

    They form a dense or sparse matrix of (rows or cells) x columns, or a stack with one matrix for each replication.
    """
    names: tuple[str, ...]
    controls: int
    index: RowIndex
    cell: Array | None = None
    weights: Array | None = None
    effects: Array | None = None
    counted: bool = False
    """Whether the weights count observations. Otherwise their mean is one."""
    uses: Array | None = None
    """A mask (residuals x columns) of each residual's controls and instruments, or None if all use the same."""
    absorbs: Array | None = None
    """A mask (residuals x effects) of the fixed effects that each residual absorbs. It applies only with `uses`."""
    controls_have_moments: bool = False
    """Whether the controls stand for strong parameters, whose moments the user has declared."""
    how_to_cut: str = ""
    """A sentence on how to have fewer instruments, for a sample that is too small for them."""
    homoskedastic: bool = False
    """Whether the model's covariance gives every row the same variance."""
    may_defer: bool = False
    """Whether the basis of many sparse instruments may wait until a method needs it."""
    lagged_outcomes: tuple[str, ...] = ()
    """The controls and instruments that are lags or leads of the outcome, or of an endogenous regressor."""

    @property
    def n(self) -> int:
        return len(self.index)

    @cached_property
    def on_all_rows(self) -> "SampleDesign":
        """The bases on all the rows. They are cached, since the checks of a declaration and the model both use them."""
        return (self.may_defer and _deferred(self)) or _orthonormalized(self, np.arange(self.n))

    @cached_property
    def shared(self) -> dict[Hashable, Any]:
        """A cache for what depends on the design alone, which the replications of a simulation may share."""
        return {}

    def without_instruments(self) -> "Design":
        columns = self.columns[:, :, : self.controls] if self.columns.ndim == 3 else self.columns[:, : self.controls]
        return replace(self, columns=columns, names=self.names[: self.controls], may_defer=False)

    def observations(self, rows: Array) -> int:
        return int(self.weights[rows].sum()) if self.counted and self.weights is not None else len(rows)

    def take(self, rows: Array) -> "Design":
        return replace(
            self,
            columns=self.columns[rows] if self.cell is None else self.columns,
            index=self.index.take(rows),
            cell=None if self.cell is None else self.cell[rows],
            weights=None if self.weights is None else self.weights[rows],
            effects=None if self.effects is None else self.effects[:, rows],
        )


@dataclass(frozen=True, eq=False)
class SampleDesign:
    """A sample's controls, and its instruments with those controls partialled out."""

    index: RowIndex
    rows: slice | Array
    """The rows of the design that are in this sample."""
    root_weights: Array | None
    controls: OrthonormalBasis
    instruments: OrthonormalBasis
    absorber: Any
    independent: Array
    """A mask of the design's columns that are not combinations of earlier ones in this sample."""
    transform: Array
    """The coefficients that express the bases of the controls and the instruments in all the design's columns."""
    recipe: Array
    """The coefficients that express the instruments' basis in the design's instruments: batch x instruments x L."""
    coordinates: Array
    """The coordinates of the design's instruments in their basis: batch x L x instruments."""
    shrinkage: RowShrinkage | None = None
    """The rows' loss of variance to the controls and fixed effects, or None if covariances need not correct for it."""
    share: float = 1.0
    """The share of the model's rows that are in this sample."""
    residuals: int = 1
    counts: Array | None = None
    """With frequency weights, the number of observations that each row stands for."""
    selection: Array | None = None
    """The map from all the products of residuals and instruments to the moments: batch x (m L) x moments.

    It picks an orthonormal basis of each residual's own instruments, and is None unless the design has `uses`.
    """
    homoskedastic: bool = False
    form: "Callable[[], SampleDesign] | None" = None
    """If the instruments are a `DeferredBasis`, a function that returns the design with that basis formed.

    Until then `independent` and `transform` cover only the controls, and `recipe` and `coordinates` are empty.
    """
    is_costly_to_form: bool = False
    """Whether forming that basis would take minutes, or is refused."""

    @property
    def formed(self) -> "SampleDesign":
        """The design with every column's place in the bases."""
        if self.form is None or not isinstance(self.instruments, DeferredBasis):
            return self
        return replace(self.form(), shrinkage=self.shrinkage, counts=self.counts, homoskedastic=self.homoskedastic)

    @property
    def is_vast(self) -> bool:
        """Whether it has so many instruments that a result should do without their covariance matrix."""
        return self.is_costly_to_form and isinstance(self.instruments, DeferredBasis)

    def check_can_form(self) -> None:
        if isinstance(self.instruments, DeferredBasis):
            _check_can_form(self.instruments.size)

    @property
    def moments(self) -> int:
        return self.residuals * self.instruments.size if self.selection is None else self.selection.shape[2]

    @property
    def equations(self) -> tuple["SampleDesign", ...]:
        """For each residual, the design that partials out its controls."""
        return (self,) * self.residuals

    @property
    def residual_of_moment(self) -> Array:
        """The position of the residual that each moment belongs to."""
        if self.selection is None:
            return np.repeat(np.arange(self.residuals), self.instruments.size)
        return np.asarray(np.abs(self.selection[0]).argmax(axis=0) // self.instruments.size)

    @property
    def n(self) -> int:
        return len(self.index)

    @cached_property
    def observations(self) -> int:
        return self.n if self.counts is None else int(self.counts.sum())

    @property
    def partialled(self) -> int:
        """The number of independent controls and fixed effects."""
        return self.controls.size + (0 if self.absorber is None else self.absorber.rank)

    def emphasis(self) -> Array:
        """Return each row's share of the moments' variance, as (1 or replications) x n.

        That is its leverage on the instruments, over their number. A homoskedastic covariance counts every row alike.
        """
        if self.homoskedastic or not self.instruments.size:
            return (np.ones(self.n) if self.counts is None else self.counts)[None] / self.observations
        return self.instruments.leverage() / self.instruments.size

    @cached_property
    def leverage_share(self) -> Array:
        """The share of the moments' variance that partialling out takes, for each replication."""
        if self.homoskedastic or not self.partialled:
            return np.full(len(self.recipe), self.partialled / self.observations)
        leverage = self.controls.leverage() + (0 if self.absorber is None else self.absorber.leverage)
        return np.asarray(np.sum(self.emphasis() * leverage / (1 if self.counts is None else self.counts), axis=1))

    @property
    def has_much_leverage(self) -> bool:
        return bool((self.leverage_share > MUCH_LEVERAGE).any())

    @property
    def free_rows(self) -> int:
        """The number of observations, less that of the controls and effects if covariances correct for those."""
        return self.observations - (0 if self.shrinkage is None else self.shrinkage.count)

    @property
    def dof(self) -> int:
        """The number of observations, less the number of controls, fixed effects and instruments."""
        return self.observations - self.partialled - self.instruments.size

    def take(self, replication: Array) -> "SampleDesign":
        """Return the design with one replication's columns for each entry of a batch."""
        instruments = self.instruments.take(replication)
        if instruments is self.instruments:
            return self
        return replace(self, instruments=instruments, controls=self.controls.take(replication))

    def transfer_to(self, other: "SampleDesign") -> Array:
        """Return the map from weights on this sample's moments to weights on the `other` sample's.

        Its shape is (1 or replications) x the other's moments x this sample's moments.
        """
        transfer = for_each_residual(other.formed.coordinates @ self.formed.recipe, self.residuals)
        if self.selection is None or other.selection is None:
            return transfer
        return np.asarray(transpose(other.selection) @ transfer @ self.selection)

    def prepare(self, h: Array) -> Array:
        """Return this sample's rows of series over all the rows, weighted and with its controls partialled out."""
        h = h[..., self.rows]
        return self.partial_out(h if self.root_weights is None else h * self.root_weights)

    def partial_out(self, h: Array) -> Array:
        if self.absorber is not None:
            h = self.absorber(h)
        if self.controls.size:
            # The controls are removed twice, because a large mean leaves rounding error along them after one pass.
            h = residualize(residualize(h, self.controls), self.controls)
        return h


def for_each_residual(matrices: Array, residuals: int) -> Array:
    """Expand a map between bases of instruments to a map between the moments, with one block for each residual."""
    if residuals == 1:
        return matrices
    blocks = np.eye(residuals)[:, None, :, None] * matrices[:, None, :, None, :]
    return blocks.reshape(len(matrices), residuals * matrices.shape[1], -1)


def as_index(rows: Array) -> slice | Array:
    """Return the rows as a slice if they are consecutive, since a slice selects without copying."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows


def sample_design(design: Design, rows: Array, residuals: int = 1, corrected: bool | None = None) -> SampleDesign:
    """Return the design's orthonormal bases on some of its rows.

    `corrected` says whether covariances are to correct for the leverage of the controls. By default they do so if there
    are fixed effects, or if that leverage is large.
    """
    counts = None
    if design.counted and design.weights is not None:
        counts = design.weights[rows]
        design = replace(design, weights=design.weights / design.weights[rows].mean())
    built = design.on_all_rows if len(rows) == design.n else _orthonormalized(design, rows)
    built = replace(built, counts=counts, homoskedastic=design.homoskedastic)
    if corrected is None:
        corrected = design.effects is not None or built.has_much_leverage
    controls = built.controls
    absorber = built.absorber
    within = partial(_within_clusters, design, rows, controls, absorber)
    shrinkage = ByControls(controls, absorber, within, counts, built.emphasis)
    if design.uses is not None:
        built = replace(built, selection=_selection(built.coordinates, design.uses))
    return replace(built, shrinkage=shrinkage if corrected else None, share=len(rows) / design.n, residuals=residuals)


def independent_within(coordinates: Array, uses: Array) -> Array:
    """Return the mask `uses` without the columns that are combinations of earlier ones of the same residual."""
    return np.array([independent_columns(coordinates * own, np.linalg.norm(coordinates, axis=0)) for own in uses])


def _selection(coordinates: Array, uses: Array) -> Array:
    uses = independent_within(coordinates[0], uses)
    size = coordinates.shape[1]
    selection = np.zeros((len(coordinates), len(uses), size, uses.sum()))
    ends = np.cumsum(uses.sum(axis=1))
    for residual, (own, end) in enumerate(zip(uses, ends, strict=True)):
        selection[:, residual, :, end - own.sum() : end] = orthonormalize(coordinates[:, :, own])
    return selection.reshape(len(coordinates), -1, uses.sum())


def _within_clusters(
    design: Design, rows: Array, controls: OrthonormalBasis, absorber: Any, cluster: Array
) -> tuple[OrthonormalBasis, Any]:
    """Return the controls and the absorber that result from absorbing only the levels that lie within one cluster."""
    if design.effects is None:
        return controls, absorber
    effects = levels_within(design.effects, rows, cluster)
    if (effects >= 0).all():
        return controls, absorber
    effects = effects[(effects[:, rows] >= 0).any(axis=1)]
    nested = _orthonormalized(replace(design.without_instruments(), effects=effects if len(effects) else None), rows)
    return nested.controls, nested.absorber


def _check_can_form(instruments: int) -> None:
    if instruments > _limits.MOMENTS:
        raise DataError(
            f"Too many instruments for this method: {instruments:,}, and the limit is {_limits.MOMENTS:,}. Use "
            "method='jlm' or 'jar', and the estimators 'ujive', 'fejiv', '2sls' or 'liml'."
        )


def _deferred(design: Design) -> SampleDesign | None:
    """Return the design with a `DeferredBasis`, or None if its instruments are too few or too dense to need one."""
    cells, width = design.columns.shape[-2:]
    count = width - design.controls
    most_entries = MOST_DENSE_ENTRIES if count >= MANY_INSTRUMENTS else _MOST_FORMED_ENTRIES
    is_large = cells * count > most_entries or count > _limits.MOMENTS
    if isinstance(design.columns, np.ndarray) or not is_large:
        return None
    if design.columns[:, design.controls :].nnz > _SPARSE_SHARE * cells * count:
        return None
    from .sparse_span import SparseSpan, raw_columns

    rows = np.arange(design.n)
    alone = _orthonormalized(design.without_instruments(), rows)
    scale = np.ones(design.n) if alone.root_weights is None else alone.root_weights
    try:
        span = SparseSpan(
            raw_columns(
                design.columns, design.names, design.cell, design.controls, design.effects, scale, alone.absorber
            )
        )
    except SpecificationError:
        if count > _limits.MOMENTS:
            raise
        return None
    # Cross-products can lose a control that is nearly collinear with the others, which the dense route keeps.
    has_exact_rank = alone.absorber is None or alone.absorber.has_exact_leverage
    if has_exact_rank and span.controls.rank != alone.partialled:
        return None

    @cache
    def form() -> SampleDesign:
        _check_can_form(span.instruments)
        formed = _orthonormalized(design, rows)
        if formed.instruments.size != span.instruments:
            raise NumericalError("Some sparse instruments are nearly collinear. Centre any trends among them.")
        return formed

    leverage = np.maximum(span.everything.leverage() - span.controls.leverage(), 0)
    basis = DeferredBasis(span.instruments, leverage, span.on_instruments, lambda: cast(Any, form().instruments))
    most_operations = _MOST_OPERATIONS if span.instruments < 2 * MANY_INSTRUMENTS else _MOST_OPERATIONS_IF_WIDE
    is_costly = span.instruments > _limits.MOMENTS or cells * span.instruments**2 > most_operations
    return replace(alone, instruments=basis, form=form, is_costly_to_form=is_costly)


def _orthonormalized(design: Design, rows: Array) -> SampleDesign:
    """Absorb the fixed effects on these rows, drop redundant columns, and orthonormalise the rest by QR."""
    n = len(rows)
    scale = np.ones(n) if design.weights is None else np.sqrt(design.weights[rows])
    layout = design.index.take(rows), as_index(rows), None if design.weights is None else scale
    absorber = None
    norms = None
    if design.effects is not None:
        from .absorb import absorber_of

        absorber = absorber_of(design.effects[:, rows], scale)
    if design.columns.ndim == 3:
        stack = design.columns[:, as_index(rows)]
        stack = stack if design.weights is None else stack * scale[:, None]
        return _stacked(
            layout, stack if absorber is None else transpose(absorber(transpose(stack))), design.controls, absorber
        )
    if design.cell is None:
        cell = np.arange(n)
        first = cell
        cells = design.columns[as_index(rows)]
        mass = scale
    else:
        used, first, cell = np.unique(design.cell[rows], return_index=True, return_inverse=True)
        cells = design.columns[used]
        mass = np.sqrt(np.bincount(cell, scale**2))
    if design.effects is not None and absorber is not None:
        # The columns' lengths are taken before absorbing, which may leave only rounding error of a redundant one.
        norms = np.sqrt((cells * cells).T @ mass**2)
        by_cell = absorber if design.cell is None else absorber_of(design.effects[:, rows[first]], mass)
        cells = (by_cell(dense(cells).T * mass) / mass).T

    width = cells.shape[1]
    triangle = np.zeros((0, width))
    for block in row_blocks(*cells.shape):
        triangle = triangular_factor(np.vstack([triangle, dense(cells[block]) * mass[block, None]]))
    independent = independent_columns(triangle, np.linalg.norm(triangle, axis=0) if norms is None else norms)
    rotation, kept_triangle = np.linalg.qr(triangle[:, independent])
    transform = np.zeros((width, len(kept_triangle)))
    transform[independent] = np.linalg.inv(kept_triangle) * np.sqrt(n)
    controls = int(independent[: design.controls].sum())

    def basis_of(part: Array) -> OrthonormalBasis:
        if n * width <= MOST_DENSE_ENTRIES or (width <= 16 and design.cell is None):
            basis = cells @ part if design.cell is None else (cells @ part)[cell]
            is_plain = design.cell is None and design.weights is None and absorber is None and not controls
            spanned = cells[:, independent] if is_plain and width >= _MANY_COLUMNS and part.size else None
            return DenseBasis(basis if design.weights is None else basis * scale[:, None], spanned)
        from scipy.sparse import csr_array

        return CellBasis(csr_array((scale, cell, np.arange(n + 1))), cells, part)

    return SampleDesign(
        *layout,
        basis_of(transform[:, :controls]),
        basis_of(transform[:, controls:]),
        absorber,
        independent,
        transform,
        transform[None, design.controls :, controls:],
        (rotation.T @ triangle)[None, controls:, design.controls :] / np.sqrt(n),
    )


def _stacked(
    layout: tuple[RowIndex, slice | Array, Array | None], columns: Array, controls: int, absorber: Any
) -> SampleDesign:
    """Return the bases of each replication of a simulation. A singular replication gives NaN."""
    _, n, width = columns.shape
    factor = cholesky(transpose(columns) @ columns / n)
    transform = transpose(solve_triangular(factor, np.eye(width)[None]))
    basis = columns @ transform
    return SampleDesign(
        *layout,
        DenseBasis(basis[:, :, :controls]),
        DenseBasis(basis[:, :, controls:]),
        absorber,
        np.ones(width, dtype=bool),
        transform,
        transform[:, controls:, controls:],
        transpose(factor)[:, controls:, controls:],
    )
