"""The builder of a linear IV model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._covariances.registry import DEFAULT, find_covariance
from .._data.row_index import RowIndex
from .._data.table import Table, interacted, several
from .._declaration.formula import INTERCEPT, Formula
from .._declaration.space import Space
from .._design.design import Design, SampleDesign, sample_design
from .._design.groups import singletons, small_groups
from .._design.quiet import without_quiet_instruments
from .._design.rounding import without_noise
from .._errors import DataError, GmmsplitError, SpecificationError, listing
from .._estimation.controls import partialled_controls
from .._estimation.registry import IV_ESTIMATORS
from .._notes import detail
from .._reports.notes import zero_moments
from .._reports.specification import name_of
from .._sources.auxiliary import AuxiliarySource
from .._sources.moment_source import MomentSource
from .._sources.samples import check_size, whole_design
from .._types import Array, Data
from .finish import finish, report, specification_of
from .iv_data import Matrices, Variables, build_matrices, shift_values
from .linear import control_names, linear_source, redundancy_notes, with_free_controls
from .prepared import Estimation, Prepared
from .rows import Rows, Splitting, select_rows
from .weights import RowWeights


def build_iv(
    formula: str | Formula,
    data: Data,
    *,
    cov: Any = DEFAULT,
    split: Any = None,
    sample: Any = None,
    weights: Any = None,
    weight_type: Any = "analytic",
    absorb: Any = None,
    auxiliary: Data | None = None,
    entity: Any = None,
    time: Any = None,
    estimator: str | None = None,
    notes: Sequence[str] = (),
) -> Prepared:
    """Build a model from the arguments of `IV`.

    A model that was read from another package's fit also has that fit's `estimator`, and `notes` on it.
    """
    formula = formula if isinstance(formula, Formula) else Formula.parse(formula)
    if formula.effects:
        absorb = [*formula.effects, *several(absorb)]
        formula = replace(formula, effects=())
    table = Table(data)
    cov = find_covariance(cov, entity)
    index = RowIndex.of(table, cov._clusters, entity, time)
    row_weights = RowWeights(table, weights, weight_type)
    variables = Variables(formula, table, index, row_weights, absorb, with_outcome=True)
    formula = variables.formula
    rows = select_rows(
        table,
        index,
        variables.missing,
        sample,
        cov,
        shifted=bool(formula.shifts),
        weights=row_weights,
        formulas=[variables],
        absorbed=several(absorb),
    )

    parts = [(variables, rows.used)]
    if auxiliary is not None:
        if split is not None:
            raise SpecificationError("With auxiliary data the two samples are the split. Leave out split=.")
        parts.append(_auxiliary_part(auxiliary, formula, weights, weight_type, absorb, entity, time))
    matrices = build_matrices(formula, parts)
    space = Space.declared(list(matrices.names))
    design = replace(matrices.designs[0], homoskedastic=cov._kronecker)
    columns = np.vstack([matrices.outcome, matrices.endogenous[0].T])[None]
    design, whole = without_noise(design, whole_design(design), matrices.rounded_again)
    done = redundancy_notes(design, whole, expected=[INTERCEPT]) + row_weights.notes(whole.observations)
    if matrices.caution:
        report(done, matrices.caution)
    has_fixed_design = True
    alone = singletons(design, whole)
    if alone.any():
        kept = np.flatnonzero(~alone)
        rows.drop_singletons(kept)
        design = design.take(kept)
        columns = columns[:, :, kept]
        whole = whole_design(design)
    if auxiliary is None and (informative := without_quiet_instruments(design, whole, columns)) is not None:
        before = whole.independent
        design = informative
        whole = whole_design(design)
        report(done, zero_moments(np.array(design.names)[before & ~whole.independent]))
        has_fixed_design = False
    if design.effects is not None:
        done.append(detail(f"Absorbed {whole.absorber.rank:,} fixed effects."))

    if auxiliary is None:
        splitting = rows.splitting(
            split,
            variables.sortable(rows.used, formula),
            ordered_by_default=rows.is_time_series,
            groups=None if whole.shrinkage is None else small_groups(design),
            counts=whole.counts,
        )
    else:
        splitting = Splitting([], f"two samples; first stage from {len(parts[1][1]):,} auxiliary rows", False, None)
    source = linear_source(columns, space, design, rows, splitting, whole)
    if auxiliary is not None:
        first_stage = _auxiliary_first_stage(matrices.designs[1], matrices.endogenous[1], whole, done)
        source = AuxiliarySource(source.residuals, source.space, source.samples, first_stage)
    sources, doubts = finish(source, source, rows, splitting, done)

    effects = [":".join(interacted(name_of(each))) for each in several(absorb)]
    prepared = Prepared(
        title=f"IV regression of {matrices.outcome_name}",
        declared=space.names,
        rows=rows,
        split=splitting,
        sources=sources,
        estimation=Estimation(
            source=lambda: sources.full,
            choices=IV_ESTIMATORS,
            controls_of=partialled_controls,
            control_names=control_names(source),
        ),
        notes=tuple(done),
        doubts=doubts,
        specification=replace(
            specification_of(sources.full, rows, weights),
            outcome=matrices.outcome_name,
            controls=design.names[: design.controls],
            absorbed=tuple(name or f"Absorbed {j + 1}" for j, name in enumerate(effects)),
        ),
        with_free=with_free_controls if auxiliary is None else _refuse_controls,
        stacked=partial(_stacked, source, matrices, formula.shifts, rows, splitting) if has_fixed_design else lambda columns: None,
        layout=(weights, absorb, entity, time),
    )
    return prepared if estimator is None else as_read_from_fit(prepared, estimator, notes)


def as_read_from_fit(model: Prepared, estimator: str, notes: Sequence[str]) -> Prepared:
    """Return the model with the estimator of another package's fit as its default, and with the notes on that fit."""
    choices = tuple(sorted(model.estimation.choices, key=lambda choice: choice.name != estimator))
    return replace(model, estimation=replace(model.estimation, choices=choices), notes=(*model.notes, *notes))


def _refuse_controls(model: Prepared, names: tuple[str, ...]) -> Prepared:
    raise SpecificationError(
        f"With auxiliary data, no set can involve a control. Put {listing(names)} on both sides of the '~' in the "
        "formula's brackets instead."
    )


def _auxiliary_part(
    auxiliary: Data, formula: Formula, weights: Any, weight_type: Any, absorb: Any, entity: Any, time: Any
) -> tuple[Variables, Array]:
    """Return the formula's variables in the auxiliary data, and the rows that have them all."""
    if not isinstance(weights, str | None):
        raise SpecificationError("With auxiliary data, weights must name a column that both frames have.")
    try:
        table = Table(auxiliary)
        index = RowIndex.of(table, (), entity, time)
        row_weights = RowWeights(table, weights, weight_type)
        variables = Variables(formula, table, index, row_weights, absorb, with_outcome=False)
    except GmmsplitError as error:
        raise type(error)(f"In the auxiliary data: {error}") from None
    complete = variables.complete_rows()
    if not complete.size:
        raise DataError("Every row of the auxiliary data has a missing value.")
    return variables, complete


def _auxiliary_first_stage(design: Design, endogenous: Array, main: SampleDesign, notes: list[str]) -> Array:
    """Return the auxiliary sample's first-stage coefficients, as weights on the main sample's moments."""
    sample = sample_design(design, np.arange(design.n))
    check_size(sample.observations, "rows", main.instruments.size, sample.partialled, "auxiliary sample")
    is_lost = main.independent & ~sample.independent
    lost = np.array(design.names)[design.controls :][is_lost[design.controls :]]
    if lost.size:
        report(notes, f"Dropped instruments that are redundant within the auxiliary sample: {listing(lost)}.")
    coefficients = sample.instruments.means(sample.prepare(endogenous.T[None])).swapaxes(1, 2)
    return np.asarray(main.coordinates @ sample.recipe @ coefficients)


def _stacked(
    source: MomentSource,
    matrices: Matrices,
    shifts: dict[str, str],
    rows: Rows,
    split: Splitting,
    columns: Mapping[str, Array],
) -> MomentSource | None:
    """Return the source for many replications, if each term is a column or a lag, or is the same in all of them."""
    design = source.samples.design
    terms = matrices.terms
    cut = 1 + len(source.space)
    is_plain = [term in (INTERCEPT, *shifts) or (term in columns and columns[term].dtype == float) for term in terms]
    if not source.two_sided or not all(is_plain[:cut]):
        return None

    def values(term: str) -> Array:
        if term == INTERCEPT:
            return np.ones((1, design.n))
        if term in shifts:
            found = shift_values(shifts[term], list(columns), columns.__getitem__, rows.everything)
        else:
            found = columns[term]
        return found if design.n == found.shape[1] else found[:, rows.used]

    if not all(is_plain):
        if any(len(columns.get(name, ())) != 1 for name in matrices.exogenous_columns):
            return None
        endogenous = np.stack(np.broadcast_arrays(*map(values, terms[:cut])), axis=1)
        return linear_source(endogenous, source.space, design, rows, split, source.whole.design)
    # Absorbed effects make the intercept redundant in every replication. Any other column that is redundant in this
    # replication may not be redundant in the others.
    used = np.array([design.effects is None or name != INTERCEPT for name in design.names])
    if (source.whole.design.formed.independent != used).any():
        return None
    exogenous = np.stack(np.broadcast_arrays(*map(values, np.array(terms[cut:])[used])), axis=2)
    endogenous = np.stack(np.broadcast_arrays(*map(values, terms[:cut]), exogenous[:, :, 0])[:-1], axis=1)
    stacked = replace(
        design,
        columns=exogenous[0] if len(exogenous) == 1 else exogenous,
        names=tuple(np.array(design.names)[used]),
        controls=int(used[: design.controls].sum()),
        cell=None,
    )
    return linear_source(endogenous, source.space, stacked, rows, split)
