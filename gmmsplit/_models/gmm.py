"""Models declared by their moment conditions."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _limits
from .._build.options import InstrumentList, Starts, WeightType
from .._build.rows import Rows
from .._build.weights import RowWeights
from .._covariances.base import Covariance
from .._covariances.registry import DEFAULT, CovarianceName, find_covariance
from .._data import precision
from .._data.row_index import RowIndex
from .._data.table import Table, check_finite
from .._declaration.leaves import Leaf, leaves_of
from .._declaration.splits import Split
from .._design.design import Design, sample_design
from .._design.groups import small_groups
from .._design.rounding import without_noise
from .._errors import SpecificationError, listing
from .._moments import callables, calls
from .._moments.residuals import Residuals
from .._reports.specification import Specification
from .._sources.moment_source import MomentSource
from .._types import Array, Column, Columns, Data, Expression, Expressions, MomentFunction, Parameters
from . import stored
from .strong import InstrumentedModel

if TYPE_CHECKING:  # these import SymPy, which waits until a model is declared
    from .._build.indices import IndexFormulas
    from .._strong.indices import Index


class GMM(InstrumentedModel):
    """A model given by moment conditions, whose mean is zero at the true parameters.

    Parameters
    ----------
    moments : str, SymPy expression, list of them, or callable
        With `instruments` these are residuals, and without them the moments themselves. A callable
        ``f(theta, data)`` returns an array with a row for each observation and a column for each residual.
    data : pandas or Polars frame, or mapping of columns
        Rows with a missing value that the model needs are dropped and counted.
    params : mapping or list
        Each parameter's name with the ``(low, high)`` that is searched. If the model is linear in its parameters, a
        list of names searches the whole real line.
    instruments : list, or list of lists, optional
        Expressions in the columns, or `PanelLags`. "1" is the constant. Every residual is multiplied by every
        instrument, unless each residual has a list of its own.
    controls : mapping, optional
        Linear indices, such as ``{"xb": "1 + age + C(state)"}``, which the moments use like columns. Their
        coefficients are strong parameters, and their terms are instruments. Categories are absorbed, and may be many.
    strong : str or list of str, optional
        Parameters that you know to be well identified. Every test estimates them from moments of their own, and
        allows for their error.
    start : list of mappings, optional
        Points, from names to values, from which every estimate and search also starts.
    cov : str or covariance, default "robust"
        "robust", "homoskedastic", "har", "hac" or "driscoll-kraay", or a `Robust`, `HAR`, `HAC`, `Cluster` or
        `DriscollKraay` object. If it is left out and there is an `entity`, rows are clustered by that.
    split : Split or boolean mask, optional
        How the split-sample tests divide the rows. A mask is true for the testing sample.
    sample : boolean mask, optional
        The rows to use. It is applied after lags are taken.
    entity : str or array, optional
        The units of a panel. Lags stay within them, and splits keep them whole.
    time : str, array or list of two, optional
        Each row's period: a count, a date, a label such as "1960Q1", or a year and its quarter or month. Lags then
        follow it, in any row order and across gaps.
    weights : str or array, optional
        A weight for each row, which multiplies its moments. Rows of weight zero are left out.
    weight_type : {"analytic", "frequency"}
        As in `IV`. Frequency weights count equal observations.

    Attributes
    ----------
    params : tuple of str
        The names of the parameters that can be tested.
    provenance : Provenance
        The covariance, the split, the rows and moments in use, and what was dropped.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> euler = gs.GMM(
    ...     "delta * stock * growth**-gamma - 1",
    ...     gs.datasets.load("ccapm"),
    ...     params={"delta": (0.6, 2.0), "gamma": (-20, 200)},
    ...     instruments=["1", "lag(growth)", "lag(stock)"],
    ...     cov=gs.HAR(),
    ... )
    >>> euler.test({"delta": 0.99, "gamma": 2}, method="s").reject
    False
    """

    def __init__(
        self,
        moments: Expressions | MomentFunction,
        data: Data,
        params: Parameters,
        *,
        instruments: InstrumentList | Iterable[InstrumentList] | None = None,
        cov: CovarianceName | Covariance = DEFAULT,
        split: Split | ArrayLike | None = None,
        strong: Expression | Iterable[Expression] = (),
        sample: ArrayLike | None = None,
        start: Starts | None = None,
        controls: Mapping[str, str] | None = None,
        entity: Column | None = None,
        time: Columns | None = None,
        weights: Column | None = None,
        weight_type: WeightType = "analytic",
    ) -> None:
        from .._build.indices import IndexFormulas
        from .._build.instruments import Instruments
        from .._declaration.parser import Reader

        options: dict[str, Any] = {
            "instruments": instruments,
            "cov": cov,
            "split": split,
            "strong": strong,
            "sample": sample,
        }
        options |= {"start": start, "controls": controls, "entity": entity, "time": time}
        options |= {"weights": weights, "weight_type": weight_type}
        self._declaration: tuple[Any, Any, dict[str, Any]] = moments, params, options
        self._arguments = stored.snapshot({"moments": moments, "data": data, "params": params, **options})
        function, declared = self._declare(moments, "moments", params, strong, start)
        space, table, cov = self._space, Table(data), find_covariance(cov, entity)
        self._title, self._is_bare = f"GMM model for {listing(space.names, 6)}", instruments is None
        index, self._layout = RowIndex.of(table, cov._clusters, entity, time), [weights, entity, time]
        self._weights = RowWeights(table, weights, weight_type)
        formulas = IndexFormulas(controls, table, index, space.names, self._weights)
        self._instruments = Instruments(instruments, Reader([*space.names, *formulas.names], table.names))
        self._has_panel_lags = self._instruments.has_panel_lags
        _limits.check_limit("moments", len(declared) * len(self._instruments), _limits.MOMENTS, "Use fewer.")
        # Until it is fitted, an index is a column of unremarkable values.
        table = table.with_columns(dict.fromkeys(formulas.names, np.linspace(0.5, 1, table.length)))
        expressions = list(map(Reader(space.names, table.names).read, declared))
        read = [Leaf(name, 0) for name in callables.columns_read(function, table, space)] if function else []
        leaves = sorted({*leaves_of(expressions), *self._instruments.required})
        _check_indices(formulas.names, [*leaves, *read])

        columns = {leaf: index.shift(table.numeric(leaf.column), leaf.lag) for leaf in leaves}
        missing = {_describe(leaf): np.isnan(values) for leaf, values in columns.items()}
        missing |= {_describe(leaf): table.series(leaf.column).isna().to_numpy() for leaf in read} | formulas.missing
        shifted = formulas.shifted or any(leaf.lag for leaf in leaves)
        missing |= self._weights.missing
        wanted, counted = self._weights.wanted, self._weights.counted
        self._rows = rows = Rows(table, index, missing, sample, cov, shifted=shifted, wanted=wanted, counted=counted)
        formulas.drop_rows_in_no_category(rows)
        if self._is_bare and cov._needs_instruments:
            raise SpecificationError(
                f"A {rows.cov} covariance needs residuals and instruments apart. Give instruments=."
            )
        residuals = None
        while residuals is None or self._drop_idle_rows(residuals, formulas):
            residuals = self._residuals(function, self._read_rows(table, columns, read), expressions)
        own = {leaf: values[0] for leaf, values in self._columns.items() if leaf.column not in formulas.names}
        self._set_design(table, own)
        effects = [codes for each in self._indices for codes in each.effects]
        groups = small_groups(replace(self._design, effects=np.array(effects))) if effects else None
        variables = {leaf.column: values for leaf, values in own.items()}
        self._splitting = rows.splitting(split, variables, ordered_by_default=True, groups=groups, counts=self._counts)
        self._built_on = residuals
        self._build(residuals)

    def _read_rows(self, table: Table, columns: dict[Leaf, Array], read: list[Leaf]) -> calls.Columns:
        """Cut the columns down to the rows in use. `read` are those of a callable, which gets the result."""
        rows = self._rows
        given = calls.Columns(table, rows.used)
        columns = {leaf: values[rows.used] for leaf, values in columns.items()}
        columns |= {leaf: given[leaf.column] for leaf in read if given[leaf.column].dtype == float}
        for leaf, values in columns.items():
            check_finite(f"Column {leaf.column!r}", values, rows.everything.source(leaf.lag)[rows.used])
        self._columns = {leaf: values[None] for leaf, values in columns.items()}
        self._row_weights = self._weights.of(rows.used)
        self._counts = self._row_weights if self._weights.counted else None
        return given

    def _drop_idle_rows(self, residuals: Residuals, formulas: IndexFormulas) -> bool:
        """Set the controls, unless some rows must first be dropped as singletons or as separated."""
        self._controls = None
        if not formulas.names:
            return False
        # A callable that runs across rows, as a contraction does, needs them all. They then merely count for nothing.
        is_by_row, (indices, alone) = hasattr(residuals, "expressions"), formulas.build(self._rows)
        if is_by_row and 0 < alone.sum() < len(alone):
            self._rows.drop_singletons(np.flatnonzero(~alone))
            return True
        self._controls, self._has_singletons = self._controls_on(residuals, indices), bool(alone.any())
        if is_by_row and (separated := np.asarray(self._controls.separated.all(axis=0))).any():
            self._rows.drop_separated(separated, self._controls.fit.separating)
            return True
        return False

    @property
    def _indices(self) -> list[Index]:
        return [] if self._controls is None else self._controls.indices

    def _assemble(self, declared: Residuals) -> None:
        if self._controls is not None and declared is not self._built_on:  # a callable has lost its shortcut
            self._controls = self._controls_on(declared, self._indices)
        self._notes += self._weights.notes(self._bases.observations)
        super()._assemble(declared)

    def _set_design(self, table: Table, columns: dict[Leaf, Array]) -> None:
        """The indices' terms, and then the instruments."""
        rows, instruments = self._rows, self._instruments
        instruments.expand(table, rows.everything, rows.used)
        further = {
            leaf: rows.everything.shift(table.numeric(leaf.column), leaf.lag)[None, rows.used]
            for leaf in instruments.leaves
            if leaf not in columns
        }
        matrix = instruments.values(further | {leaf: values[None] for leaf, values in columns.items()})[0]
        for name, values in zip(instruments.names, matrix.T, strict=True):
            check_finite(f"The instrument {name!r}", values, rows.used)

        def with_terms(own: Array) -> Array:
            return np.hstack([*(each.columns for each in self._indices), own]) if self._indices else own

        def rounded_again() -> Array:
            again = {leaf: precision.rounded_again(each, j)[None] for j, (leaf, each) in enumerate(columns.items())}
            return with_terms(instruments.values(further | again)[0])

        names = (*(term for each in self._indices for term in each.terms), *instruments.names)
        design = replace(
            Design(with_terms(matrix), names, 0, rows.index, how_to_cut=instruments.how_to_cut),
            weights=self._row_weights,
            counted=self._weights.counted,
        )
        self._design, self._bases = without_noise(design, sample_design(design, np.arange(design.n)), rounded_again)

    def _uses(self, residuals: int) -> Array:
        """An index's terms are instruments for the residuals that hold it."""
        holds = np.zeros((residuals, 0), dtype=bool) if self._controls is None else self._controls.function.holds.T
        terms = np.repeat(holds, [len(index.terms) for index in self._indices], axis=1)
        return np.hstack([terms, self._instruments.uses(residuals)])

    @cached_property
    def _specification(self) -> Specification:
        terms = tuple(term for each in self._indices for term in each.terms)
        labels = (category.label for each in self._indices for category in each.categories)
        effects = tuple(dict.fromkeys(re.sub(r"\bC\((.+?)\)", r"\1", label) for label in labels))
        return replace(self._of_rows(self._declaration[2].get("weights")), controls=terms, absorbed=effects)

    def _with_data(self, data: Data) -> GMM:
        moments, params, options = self._declaration
        return GMM(moments, data, params, **options)

    def _stacked(self, columns: Mapping[str, Array]) -> MomentSource | None:
        from .._moments.symbolic import SymbolicResiduals

        design, used = self._full.samples.design, self._rows.used
        if (
            self._expressions is None
            or self._indices
            or self._pruned.has_products
            or not self._full.whole.design.independent.all()
        ):
            return None
        leaves = {*leaves_of(self._expressions), *self._instruments.leaves}
        if any(leaf.column not in columns for leaf in leaves):
            return None
        stacks = {leaf: self._rows.everything.shift(columns[leaf.column], leaf.lag)[:, used] for leaf in leaves}
        residuals = SymbolicResiduals(self._expressions, self._space.names, stacks, len(used))
        matrix = self._instruments.values(stacks)
        return self._stacked_source(residuals, replace(design, columns=matrix[0] if len(matrix) == 1 else matrix))


def _check_indices(names: list[str], leaves: list[Leaf]) -> None:
    for name in names:
        if (lags := {leaf.lag for leaf in leaves if leaf.column == name}) != {0}:
            raise SpecificationError(
                f"The index {name!r} cannot be lagged. Put the lags in the formula of a second index."
                if lags
                else f"The moments do not use the index {name!r} of controls=. Write it in them like a column."
            )


def _describe(leaf: Leaf) -> str:
    return f"{'lag' if leaf.lag > 0 else 'lead'}({leaf.column}, {abs(leaf.lag)})" if leaf.lag else repr(leaf.column)
