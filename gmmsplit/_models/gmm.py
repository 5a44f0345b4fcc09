"""Models declared by their moment conditions."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._covariances.base import Covariance
from .._covariances.registry import DEFAULT, CovarianceName, find_covariance
from .._data import precision
from .._data.row_index import RowIndex
from .._data.table import Table, check_finite
from .._declaration.space import Space
from .._declaration.splits import Split
from .._design.bases import OrthonormalBasis
from .._design.design import Design, sample_design
from .._design.rounding import without_noise
from .._errors import SpecificationError, listing, warn
from .._moments.residuals import LinearResiduals, Products, Residuals, Restricted
from .._moments.structure import Probe
from .._search.concentrated import ConcentratedSource
from .._search.pool import pool_of
from .._summaries.moment_source import MomentSource
from .._summaries.samples import Samples, check_size
from .._summaries.source import Source
from .._types import Array, Column, Columns, Data, Expression, Expressions, MomentFunction, Parameters
from .model import Answer
from .row_model import RowModel
from .rows import Rows

if TYPE_CHECKING:
    from .._declaration.parser import Leaf

# A regressor that is one of the instruments differs from its fit only by the error of a numerical derivative.
_IN_SPAN = 1e-8


class GMM(RowModel):
    """A model given by moment conditions whose mean is zero at the true parameters.

    `moments` is a string or SymPy expression, a list of them, or a callable `f(theta, data)` that returns
    n x m. With `instruments` (expressions in the columns; "1" is the constant) these are residuals, and
    each is multiplied by each instrument. `data` is a pandas or Polars frame, or a mapping of columns.
    `params` maps each name to the `(low, high)` that is searched; for linear moments, a list of names
    searches the whole real line.

    `cov` is "robust", "homoskedastic", `Robust`, `HAC` or `Cluster`. `split` is a `Split`, or a mask that is
    true for the testing sample. `strong` names parameters known to be well identified, which are
    concentrated out. `sample` is a mask of the rows to use, applied after lags are taken. `start` lists
    points, as mappings from names to values, from which every search also starts.
    """

    def __init__(
        self,
        moments: Expressions | MomentFunction,
        data: Data,
        params: Parameters,
        *,
        instruments: Expressions | None = None,
        cov: CovarianceName | Covariance = DEFAULT,
        split: Split | ArrayLike | None = None,
        strong: Expression | Iterable[Expression] = (),
        sample: ArrayLike | None = None,
        start: Mapping[str, float] | Iterable[Mapping[str, float]] | None = None,
        entity: Column | None = None,
        time: Columns | None = None,
    ) -> None:
        from .._declaration.parser import Leaf, Reader, leaves_of
        from .._moments.callables import Columns as Given
        from .._moments.callables import columns_read
        from .._moments.shortcuts import CheckedCallable
        from .._moments.symbolic import SymbolicResiduals

        self._space = space = Space.declared(params).starting_from(start)
        table = Table(data)
        self._declaration: tuple[Any, Any, dict[str, Any]] = (
            moments,
            params,
            {
                "instruments": instruments,
                "cov": cov,
                "split": split,
                "strong": strong,
                "sample": sample,
                "start": start,
                "entity": entity,
                "time": time,
            },
        )
        self._strong = sorted({space.position(name) for name in _as_list(strong, "strong", may_be_empty=True)})
        if len(self._strong) == len(space):
            raise SpecificationError(
                "Every parameter is declared strong, which leaves none to test. Use fit() without strong=."
            )
        function = moments if callable(moments) and not hasattr(moments, "free_symbols") else None
        declared = [] if function else _as_list(moments, "moments")
        instrument_texts = ["1"] if instruments is None else _as_list(instruments, "instruments")
        _limits.check_limit("moments", max(len(declared), 1) * len(instrument_texts), _limits.MOMENTS, "Use fewer.")
        reader = Reader(space.names, table.names)
        expressions, self._instruments = (
            [reader.read(text) for text in texts] for texts in (declared, instrument_texts)
        )
        for text, expression in zip(instrument_texts, self._instruments, strict=True):
            if len(expression.free_symbols) > len(leaves_of([expression])):
                raise SpecificationError(
                    f"The instrument {str(text)!r} depends on a parameter. Put it in the moments instead."
                )

        read = columns_read(function, table, space) if function else []
        leaves = leaves_of([*expressions, *self._instruments])
        cov = find_covariance(cov, entity)
        index, self._layout = RowIndex.of(table, cov._clusters, entity, time), [entity, time]
        columns = {leaf: index.shift(table.numeric(leaf.column), leaf.lag) for leaf in leaves}
        missing = {_describe(leaf): np.isnan(values) for leaf, values in columns.items()}
        missing.update({_describe(Leaf(name, 0)): table.series(name).isna().to_numpy() for name in read})
        self._rows = rows = Rows(table, index, missing, sample, cov, shifted=any(leaf.lag for leaf in leaves))
        if instruments is None and cov._needs_instruments:
            raise SpecificationError(
                f"A {rows.cov} covariance needs residuals and instruments apart. Give instruments=."
            )
        given = Given(table, rows.used)
        columns = {leaf: values[rows.used] for leaf, values in columns.items()}
        columns.update({Leaf(name, 0): given[name] for name in read if given[name].dtype == float})
        for leaf, values in columns.items():
            check_finite(f"Column {leaf.column!r}", values, index.source(leaf.lag)[rows.used])
        self._splitting = rows.splitting(
            split, {leaf.column: values for leaf, values in columns.items()}, ordered_by_default=True
        )

        stacks = {leaf: values[None] for leaf, values in columns.items()}
        matrix = self._instrument_values(stacks)[0]
        names = tuple(map(str, instrument_texts))
        for name, values in zip(names, matrix.T, strict=True):
            check_finite(f"The instrument {name!r}", values, rows.used)
        self._title, self._labels = f"GMM model for {listing(space.names, 6)}", [repr(str(text)) for text in declared]

        def rounded_again() -> Array:
            again = {leaf: precision.rounded_again(each, j)[None] for j, (leaf, each) in enumerate(columns.items())}
            return np.asarray(self._instrument_values(again)[0])

        design, self._callable = Design(matrix, names, 0, rows.index), None
        self._design, self._bases = without_noise(design, sample_design(design, np.arange(design.n)), rounded_again)
        if function:
            self._check_callable = partial(CheckedCallable, function, given, space)
            self._callable = self._check_callable()
        self._build(
            self._callable.residuals
            if self._callable
            else SymbolicResiduals(expressions, space.names, stacks, len(rows.used))
        )

    def _build(self, residuals: Residuals) -> None:
        self._forget()
        self._notes, self._expressions = [], getattr(residuals, "expressions", None)
        labels = self._labels or [f"column {j} of the function" for j in range(residuals.count)]
        self._analyse(residuals, self._design, labels)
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
        """A parameter that is not named, or is NaN, is at its one-step estimate."""
        if self._callable is None or self._callable.residuals is self._callable.direct:
            return
        full = np.full((len(points), len(self._space)), np.nan)
        full[:, [self._space.position(name) for name in names]] = points
        if np.isnan(full).any():
            full = np.where(np.isnan(full), pool_of(self._full).one_step[0, 0], full)
        self._callable.confirm(full[np.isfinite(full).all(axis=1)])

    def _instrument_values(self, columns: Mapping["Leaf", Array]) -> Array:
        """Replications x rows x instruments."""
        from .._moments.symbolic import Formulas

        formulas = Formulas((), self._instruments)
        count = max((len(columns[leaf]) for leaf in formulas.leaves), default=1)
        return formulas(np.empty((count, 0)), np.arange(count), columns, len(self._rows.used)).swapaxes(1, 2)

    def _report(self, note: str) -> None:
        self._notes.append(note)
        warn(note)

    def _analyse(self, residuals: Residuals, design: Design, labels: list[str]) -> None:
        """Drop what is redundant, find the strong parameters that are controls, and build the sources."""
        space, rows = self._space, self._rows
        _limits.check_limit("moments", residuals.count * len(design.names), _limits.MOMENTS, "Use fewer.")
        if not space.bounded and not residuals.linear:
            raise SpecificationError(
                "The moments are not linear in the parameters, so the search needs bounds: give params as "
                f"{{{space.names[0]!r}: (low, high), ...}}."
            )
        probe = Probe(residuals, space, rows.used)
        probe.check_parameters_matter()
        bases = self._bases
        # With too few rows, every further moment would look redundant.
        check_size(design.n, "rows", max(residuals.count * bases.instruments.size, len(space)), 0, "sample")
        if not bases.independent.all():
            self._report(f"Dropped redundant instruments: {listing(np.array(design.names)[~bases.independent])}.")
        basis = bases.instruments.fitted(np.eye(bases.instruments.size)).T
        if not basis.size:
            raise SpecificationError("Every instrument is zero on the rows in use, which leaves no moments.")
        # A homoskedastic covariance is singular only if the residuals themselves are dependent.
        kept = probe.independent_moments(np.ones((design.n, 1)) if rows.cov._kronecker else basis)
        self._kept = np.flatnonzero(kept.any(axis=1)).tolist()
        self._batchable = bool(kept[self._kept].all())
        if not self._batchable:
            names = np.array(design.names)[bases.independent]
            self._report(
                f"Dropped redundant moments: {listing(f'{labels[r]} times {names[j]}' for r, j in np.argwhere(~kept))}."
            )
            if rows.cov._needs_instruments:
                raise SpecificationError(f"A {rows.cov} covariance needs every residual times every instrument.")
            residuals = Products(residuals, design.columns[:, bases.independent], kept)
            self._kept, design = (
                list(range(residuals.count)),
                replace(design, columns=np.ones((design.n, 1)), names=("1",)),
            )
        elif len(self._kept) < residuals.count:
            self._report(f"Dropped redundant moments: {listing(np.delete(labels, self._kept))}.")
        self._controls = {
            j: column
            for j in self._strong
            if self._batchable
            and (column := _in_span(probe.fixed_regressor(j), bases.instruments)) is not None
            and (self._callable or residuals).has_fixed_slope(j)
        }
        if self._strong:
            self._notes.append(
                f"Declared well identified, and concentrated out: {listing(space.names[j] for j in self._strong)}."
            )
        self._full = self._restricted_source(residuals, design, [])
        controls = np.array(list(self._controls.values())).T
        self._partialled = self._partialled_source(residuals, design, controls) if self._controls else self._full
        if self._controls and (shrinkage := self._designs.whole.shrinkage):
            # Estimates fit the controls too, which shrinks their residuals just as partialling out does.
            designs = self._full.samples.designs
            designs.whole = replace(designs.whole, shrinkage=shrinkage)
            self._full = self._full.with_samples(Samples(designs, rows.cov))

    def _restricted_source(self, residuals: Residuals, design: Design, controls: list[int]) -> MomentSource:
        free = self._space.others(controls)
        if controls or len(self._kept) < residuals.count:
            residuals = Restricted(residuals, len(self._space), free, self._kept)
        if residuals.linear and not isinstance(residuals, LinearResiduals):
            residuals = LinearResiduals.of(residuals, len(free))
        return MomentSource(
            residuals, self._space.select(free), self._splitting.samples(design, self._rows, residuals.count, len(free))
        )

    def _partialled_source(self, residuals: Residuals, design: Design, controls: Array) -> MomentSource:
        """A strong parameter on a regressor that the instruments span is partialled out, as in `IV`."""
        if self._controls:
            names = (*(self._space.names[j] for j in self._controls), *design.names)
            shape = np.broadcast_shapes(controls.shape[:-1], design.columns.shape[:-1])
            columns = np.concatenate(
                [np.broadcast_to(part, (*shape, part.shape[-1])) for part in (controls, design.columns)], axis=-1
            )
            if columns.ndim == 3:  # stacked bases do not drop columns, so leave out those that the controls span
                kept = self._designs.whole.independent
                columns, names = columns[:, :, kept], tuple(np.array(names)[kept])
            design = replace(design, columns=columns, names=names, controls=len(self._controls))
        return self._restricted_source(residuals, design, list(self._controls))

    def _concentrated(self, source: MomentSource) -> Source:
        """Any other strong parameter is concentrated out numerically."""
        others = [source.space.position(self._space.names[j]) for j in self._strong if j not in self._controls]
        return ConcentratedSource(source, others) if others else source

    def _with_data(self, data: Data) -> "GMM":
        moments, params, options = self._declaration
        return GMM(moments, data, params, **options)

    def _stacked(self, columns: Mapping[str, Array]) -> MomentSource | None:
        from .._declaration.parser import leaves_of
        from .._moments.symbolic import SymbolicResiduals

        design, used = self._full.samples.designs.design, self._rows.used
        if self._expressions is None or not self._batchable or not self._full.samples.whole.design.independent.all():
            return None
        leaves = leaves_of([*self._expressions, *self._instruments])
        if any(leaf.column not in columns for leaf in leaves):
            return None
        stacks = {leaf: self._rows.everything.shift(columns[leaf.column], leaf.lag)[:, used] for leaf in leaves}
        residuals = SymbolicResiduals(self._expressions, self._space.names, stacks, len(used))
        matrix, everyone = self._instrument_values(stacks), np.arange(residuals.replications)
        controls = np.empty(0)
        if self._controls:
            slopes = residuals.derivatives(np.tile(self._space.probes()[0], (len(everyone), 1)), everyone)
            controls = slopes[:, list(self._controls), 0].swapaxes(1, 2)
        design = replace(design, columns=matrix[0] if len(matrix) == 1 else matrix)
        return self._partialled_source(residuals, design, controls)


def _as_list(value: Any, what: str, may_be_empty: bool = False) -> list[Any]:
    if value is None and may_be_empty:
        return []
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    items = list(value) if getattr(value, "is_Matrix", False) else items
    if not items and not may_be_empty:
        raise SpecificationError(f"{what} is empty. Give at least one expression.")
    return items


def _describe(leaf: "Leaf") -> str:
    return f"{'lag' if leaf.lag > 0 else 'lead'}({leaf.column}, {abs(leaf.lag)})" if leaf.lag else repr(leaf.column)


def _in_span(regressor: Array | None, instruments: OrthonormalBasis) -> Array | None:
    """The regressor's fit on the instruments, if that is the regressor itself."""
    if regressor is None:
        return None
    fitted = instruments.fitted(instruments.means(regressor[None, None]))[0, 0]
    return fitted if np.linalg.norm(regressor - fitted) <= _IN_SPAN * np.linalg.norm(regressor) else None
