"""The builder of a model that is declared by its moment conditions."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _limits
from .._covariances.registry import DEFAULT, find_covariance
from .._data import precision
from .._data.row_index import RowIndex
from .._data.table import Table, check_finite
from .._declaration.leaves import Leaf, leaves_of
from .._declaration.parser import Reader
from .._design.design import Design, SampleDesign, sample_design
from .._design.groups import small_groups
from .._design.rounding import without_noise
from .._errors import SpecificationError, listing
from .._estimation.registry import EstimatorChoice
from .._moments import callables
from .._moments.calls import Columns
from .._moments.shortcuts import CheckedCallable
from .._moments.structure import Probe
from .._moments.symbolic import SymbolicResiduals
from .._reports import notes
from .._sources.moment_source import MomentSource
from .._strong.controls import Controls
from .._strong.indexed_residuals import IndexedCallable, IndexedExpressions, IndexedFunction
from .._strong.indices import Index
from .._types import Array, Data
from .coefficients import ControlEstimates
from .finish import finish, specification_of
from .indices import IndexFormulas
from .instruments import Instruments
from .moments import DeclaredMoments, RowResiduals, Setting
from .prepared import CalledFunction, Estimation, Prepared
from .rows import Rows, select_rows
from .strong import StrongParameters
from .weights import RowWeights


@dataclass(frozen=True)
class _Inputs:
    """The inputs that are reused if the model is assembled again, with other strong parameters or another function."""

    setting: Setting
    instruments: Instruments
    weights: RowWeights
    has_singletons: bool
    """Whether rows that an index fits exactly are still in use, because the moment function may need every row."""
    layout: tuple[Any, Any, Any]
    """These are the options `weights`, `entity` and `time`."""


def build_gmm(
    moments: Any,
    data: Data,
    params: Any,
    *,
    instruments: Any = None,
    cov: Any = DEFAULT,
    split: Any = None,
    strong: Any = (),
    sample: Any = None,
    start: Any = None,
    controls: Any = None,
    entity: Any = None,
    time: Any = None,
    weights: Any = None,
    weight_type: Any = "analytic",
) -> Prepared:
    """Build a model from the arguments of `GMM`."""
    declared = DeclaredMoments.read(moments, "moments", params, strong, start)
    space = declared.space
    table = Table(data)
    cov = find_covariance(cov, entity)
    index = RowIndex.of(table, cov._clusters, entity, time)
    row_weights = RowWeights(table, weights, weight_type)
    formulas = IndexFormulas(controls, table, index, space.names, row_weights)
    listed = Instruments(instruments, Reader([*space.names, *formulas.names], table.names))
    _limits.check_limit("moments", len(declared.texts) * len(listed), _limits.MOMENTS, "Use fewer.")
    # Each index gets placeholder values, so that the moments can be checked before it is estimated.
    table = table.with_columns(dict.fromkeys(formulas.names, np.linspace(0.5, 1, table.length)))
    expressions = list(map(Reader(space.names, table.names).read, declared.texts))
    read = []
    if declared.function is not None:
        read = [Leaf(name, 0) for name in callables.columns_read(declared.function, table, space)]
    leaves = sorted({*leaves_of(expressions), *listed.required})
    _check_indices(formulas.names, [*leaves, *read])

    on_all_rows = {leaf: index.shift(table.numeric(leaf.column), leaf.lag) for leaf in leaves}
    missing = {_describe(leaf): np.isnan(values) for leaf, values in on_all_rows.items()}
    missing |= {_describe(leaf): table.series(leaf.column).isna().to_numpy() for leaf in read}
    rows = select_rows(
        table,
        index,
        missing | formulas.missing | row_weights.missing,
        sample,
        cov,
        shifted=formulas.shifted or any(leaf.lag for leaf in leaves),
        weights=row_weights,
        formulas=formulas.variables,
        formulas_are="the controls",
    )
    if listed.is_bare and cov._needs_instruments:
        raise SpecificationError(f"A {rows.cov} covariance needs residuals and instruments apart. Give instruments=.")

    # Dropping the rows that an index fits exactly, or only in the limit, can leave further such rows.
    fitted = None
    has_singletons = False
    while True:
        given, columns = _on_rows_in_use(table, rows, on_all_rows, read)
        on_rows = RowResiduals.of(declared.function, expressions, space, given, columns)
        if not formulas.names:
            break
        indices, alone = formulas.build(rows)
        # A function that combines rows, as a contraction mapping does, needs all of them. Rows that an index fits
        # exactly then stay in the data, but contribute nothing to the moments.
        may_drop = on_rows.expressions is not None
        if may_drop and 0 < alone.sum() < len(alone):
            rows.drop_singletons(np.flatnonzero(~alone))
            continue
        fitted = _controls(declared, on_rows, indices, rows, columns, row_weights)
        has_singletons = bool(alone.any())
        if not may_drop or not fitted.separated.all(axis=0).any():
            break
        rows.drop_separated(np.asarray(fitted.separated.all(axis=0)), fitted.fit.separating)

    indices = [] if fitted is None else fitted.indices
    own = {leaf: values[0] for leaf, values in columns.items() if leaf.column not in formulas.names}
    design, bases = _design(table, rows, listed, indices, own, row_weights)
    in_residuals = [*leaves_of(expressions), *read]
    if lagged := listed.lagged_outcomes(in_residuals):
        design = replace(design, lagged_outcomes=lagged)
    effects = [codes for each in indices for codes in each.effects]
    splitting = rows.splitting(
        split,
        {leaf.column: values for leaf, values in own.items()},
        ordered_by_default=True,
        groups=small_groups(replace(design, effects=np.array(effects))) if effects else None,
        counts=row_weights.counts(rows.used),
    )
    setting = Setting(rows, splitting, design, bases, columns)
    inputs = _Inputs(setting, listed, row_weights, has_singletons, (weights, entity, time))
    return _assemble(declared, inputs, on_rows, fitted)


def _assemble(declared: DeclaredMoments, inputs: _Inputs, on_rows: RowResiduals, controls: Controls | None) -> Prepared:
    """Finish the model. This step runs again if a strong parameter is freed, or if the function is checked again."""
    setting = inputs.setting
    rows = setting.rows
    instruments = inputs.instruments
    done = inputs.weights.notes(setting.bases.observations)
    strong = StrongParameters(declared, setting, on_rows, controls, instruments, inputs.weights, done)
    sources, doubts = finish(strong.full, strong.partialled, rows, setting.split, done, declared.concentrate)
    on_rows.warn_of_failures()
    estimates = ControlEstimates(strong, sources, inputs.has_singletons)

    def fit_notes(choice: EstimatorChoice) -> list[str]:
        is_weighted = choice.keeps_first_step and sources.full.moments > len(sources.full.space)
        return notes.applicable(
            {
                notes.UNITS: is_weighted and (instruments.is_bare or strong.pruned.has_products),
                notes.NOT_ARELLANO_BOND: is_weighted and instruments.has_panel_lags,
                notes.REPEATED_OWN_MOMENTS: estimates.repeated_own_moments,
            }
        )

    def stacked(columns: Mapping[str, Array]) -> MomentSource | None:
        expressions = on_rows.expressions
        is_plain = controls is None and not strong.pruned.has_products and sources.full.whole.design.independent.all()
        if expressions is None or not is_plain:
            return None
        leaves = {*leaves_of(expressions), *instruments.leaves}
        if any(leaf.column not in columns for leaf in leaves):
            return None
        stacks = {leaf: rows.everything.shift(columns[leaf.column], leaf.lag)[:, rows.used] for leaf in leaves}
        residuals = SymbolicResiduals(expressions, declared.space.names, stacks, len(rows.used))
        matrix = instruments.values(stacks)
        design = replace(sources.full.samples.design, columns=matrix[0] if len(matrix) == 1 else matrix)
        return strong.stacked_source(residuals, design)

    def rebuild(checked: CheckedCallable) -> Prepared:
        again = on_rows.with_checked(checked)
        if controls is None:
            return _assemble(declared, inputs, again, None)
        refitted = _controls(declared, again, controls.indices, rows, setting.columns, inputs.weights)
        return _assemble(declared, inputs, again, refitted)

    function = None
    if on_rows.checked is not None and on_rows.check_again is not None:
        function = CalledFunction(on_rows.checked, on_rows.residuals, on_rows.check_again, rebuild)
    indices = [] if controls is None else controls.indices
    labels = [category.label for each in indices for category in each.categories]
    return Prepared(
        title=f"GMM model for {listing(declared.space.names, 6)}",
        declared=declared.space.names,
        rows=rows,
        split=setting.split,
        sources=sources,
        estimation=Estimation(
            source=lambda: estimates.source,
            controls_of=estimates.controls_of,
            notes=fit_notes,
            has_panel_lags=instruments.has_panel_lags,
        ),
        notes=tuple(done),
        doubts=doubts,
        specification=replace(
            specification_of(sources.partialled, rows, weights=inputs.layout[0]),
            controls=tuple(term for each in indices for term in each.terms),
            absorbed=tuple(dict.fromkeys(re.sub(r"\bC\((.+?)\)", r"\1", label) for label in labels)),
        ),
        with_free=lambda _, names: _assemble(
            replace(declared, strong=declared.strong_but(names)), inputs, on_rows, controls
        ),
        stacked=stacked,
        layout=inputs.layout,
        function=function,
    )


def _on_rows_in_use(
    table: Table, rows: Rows, on_all_rows: dict[Leaf, Array], read: list[Leaf]
) -> tuple[Columns, dict[Leaf, Array]]:
    """Return the data that a moment function is given, and each numeric column as a 1 x n array.

    `read` lists the columns that the function reads.
    """
    given = Columns(table, rows.used)
    columns = {leaf: values[rows.used] for leaf, values in on_all_rows.items()}
    columns |= {leaf: given[leaf.column] for leaf in read if given[leaf.column].dtype == float}
    for leaf, values in columns.items():
        check_finite(f"Column {leaf.column!r}", values, rows.everything.source(leaf.lag)[rows.used])
    return given, {leaf: values[None] for leaf, values in columns.items()}


def _controls(
    declared: DeclaredMoments,
    on_rows: RowResiduals,
    indices: Sequence[Index],
    rows: Rows,
    columns: dict[Leaf, Array],
    weights: RowWeights,
) -> Controls:
    """Return the indices, together with the residuals as functions of them.

    Until this step, the residuals have read placeholder values in place of the indices.
    """
    space = declared.space
    names = [each.name for each in indices]
    function: IndexedFunction
    if on_rows.expressions is not None:
        counts = weights.counts(rows.used)
        function = IndexedExpressions(on_rows.expressions, space, names, columns, len(rows.used), counts)
    else:
        assert on_rows.checked is not None
        # Building a `Probe` raises an error that names the rows at fault if the residuals are nowhere finite.
        Probe(on_rows.residuals, space, rows.used)
        placeholders = np.vstack([columns[Leaf(name, 0)] for name in names])
        function = IndexedCallable(on_rows.checked.direct, space, names, placeholders, on_rows.residuals.linear)
    return Controls(function, indices, space.others(declared.strong), weights.of(rows.used))


def _design(
    table: Table,
    rows: Rows,
    instruments: Instruments,
    indices: Sequence[Index],
    columns: dict[Leaf, Array],
    weights: RowWeights,
) -> tuple[Design, SampleDesign]:
    """Return the design, whose columns are the indices' terms and then the instruments, and its bases."""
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
        return np.hstack([*(each.columns for each in indices), own]) if indices else own

    def rounded_again() -> Array:
        again = {leaf: precision.rounded_again(each, j)[None] for j, (leaf, each) in enumerate(columns.items())}
        return with_terms(instruments.values(further | again)[0])

    design = Design(
        with_terms(matrix),
        (*(term for each in indices for term in each.terms), *instruments.names),
        0,
        rows.index,
        weights=weights.of(rows.used),
        counted=weights.counted,
        how_to_cut=instruments.how_to_cut,
    )
    return without_noise(design, sample_design(design, np.arange(design.n)), rounded_again)


def _check_indices(names: list[str], leaves: list[Leaf]) -> None:
    """Refuse an index that the moments do not use, or that they use with a lag or a lead."""
    for name in names:
        if (lags := {leaf.lag for leaf in leaves if leaf.column == name}) != {0}:
            raise SpecificationError(
                f"The index {name!r} cannot be lagged. Put the lags in the formula of a second index."
                if lags
                else f"The moments do not use the index {name!r} of controls=. Write it in them like a column."
            )


def _describe(leaf: Leaf) -> str:
    return f"{'lag' if leaf.lag > 0 else 'lead'}({leaf.column}, {abs(leaf.lag)})" if leaf.lag else repr(leaf.column)
