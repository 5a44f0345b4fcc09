"""The builder of a dynamic panel, whose transformed equations become the rows of one clustered IV model."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .._covariances.cluster import Cluster
from .._data.row_index import RowIndex
from .._data.table import Table, several
from .._declaration.formula import INTERCEPT
from .._declaration.panel_lags import PanelLags
from .._declaration.space import Space
from .._design.bases import dense
from .._design.design import Design
from .._design.panel_transforms import differences, find_transform, levels
from .._errors import DataError, SpecificationError, listing, warn
from .._estimation.panel import PanelEstimator
from .._estimation.registry import PANEL_ESTIMATORS
from .._notes import detail
from .._sources.samples import whole_design
from .._types import Data
from . import panel_data
from .finish import finish, specification_of
from .inputs import as_list
from .iv_data import Variables
from .linear import control_names, linear_source, redundancy_notes, with_free_controls
from .panel_results import PanelResults
from .prepared import Estimation, Prepared
from .rows import select_rows
from .weights import RowWeights


def build_panel(
    formula: str,
    data: Data,
    *,
    entity: Any,
    time: Any,
    instruments: Any,
    exogenous: Any,
    system: bool,
    transform: str,
    time_effects: bool,
    cov: Any,
    split: Any,
    sample: Any,
) -> Prepared:
    """Build a model from the arguments of `DynamicPanel`."""
    from scipy import sparse

    items = _instruments(instruments)
    exogenous = as_list(exogenous, "exogenous", may_be_empty=True)
    table = Table(data)
    index, cov = _index(table, entity, time, cov)
    weights = RowWeights(table, None, "analytic")
    variables = Variables(panel_data.parse(formula), table, index, weights, None, with_outcome=True)
    outside = {item: panel_data.expression_values(item, table, index) for item in items if isinstance(item, str)}
    missing = variables.missing | {f"the instrument {name!r}": np.isnan(each) for name, each in outside.items()}
    rows = select_rows(table, index, missing, sample, cov, shifted=True, weights=weights, formulas=[variables])

    # Each equation is a combination of the table's rows, which one row of `matrix` gives.
    is_complete = np.isin(np.arange(table.length), variables.complete_rows())
    is_complete &= ~np.any([np.isnan(each) for each in outside.values()], axis=0)
    parts = [find_transform(transform)(index, rows.used, is_complete)]
    if system:
        parts.append(levels(index, rows.used))
    if not len(parts[0].rows):
        raise DataError(f"No unit has the periods that {transform} need, with every variable and its lags.")
    matrix = sparse.vstack([each.matrix for each in parts], format="csr")
    read = np.unique(matrix.indices)
    # The tests of serial correlation are on differences, whatever the transformation.
    changes = differences(index, rows.used, np.isin(np.arange(table.length), read))
    rows.drop_missing(~np.isin(rows.used, parts[-1].rows), "a neighbouring period")

    # The columns are the outcome, the tested regressors, the dummies, the exogenous regressors and other instruments.
    regression = panel_data.Regression(variables, read)
    strong = regression.exogenous(exogenous, table.names)
    tested = [name for name in regression.names if name not in strong]
    if not tested:
        raise SpecificationError("Every regressor is declared exogenous, which leaves none to test.")
    effects = [INTERCEPT] if regression.constant else []
    dummies = [sparse.csr_array(np.ones((len(read), len(effects))))]
    if time_effects:
        names, columns = panel_data.period_dummies(index, read, [table.labels(each, "time") for each in several(time)])
        effects += names
        dummies.append(sparse.csr_array(columns))
    own = regression.values[:, [0, *(1 + regression.names.index(name) for name in (*tested, *strong))]]
    cut = 1 + len(tested)
    given = np.reshape([each[read] for each in outside.values()], (-1, len(read))).T
    in_levels = sparse.hstack([sparse.csr_array(own[:, :cut]), *dummies, own[:, cut:], given])
    in_levels = panel_data.on_all_rows(in_levels, read, table.length)
    stacked = panel_data.transformed(matrix, in_levels)
    lags = [
        panel_data.lag_instruments(each, panel_data.expression_values(each.column, table, index), index, parts)
        for each in items
        if isinstance(each, PanelLags)
    ]

    equation_rows = np.searchsorted(rows.used, np.concatenate([each.rows for each in parts]))
    is_by_period = any(isinstance(each, PanelLags) and not each.collapse for each in items)
    design = Design(
        sparse.hstack([stacked[:, cut:], *(columns for _, columns in lags)], format="csr"),
        (*effects, *strong, *outside, *(each.name for found, _ in lags for each in found)),
        len(effects) + len(strong),
        rows.index.repeated(equation_rows),
        lagged_outcomes=("a dynamic panel's instruments",),
        how_to_cut=PanelLags._HOW_TO_CUT if is_by_period else "",
    )
    space = Space.declared(tested)
    splitting = rows.splitting(split, {}, ordered_by_default=False)
    splitting = replace(splitting, masks=[mask[equation_rows] for mask in splitting.masks])
    whole = whole_design(design)
    source = linear_source(dense(stacked[:, :cut]).T[None], space, design, rows, splitting, whole)
    controls = control_names(source)
    notes = redundancy_notes(design, whole, expected=effects)
    if lost := [name for name in strong if name not in controls]:
        warn(f"{listing(lost)} cannot be told from the units' effects, the periods' or the other regressors.")
    notes.append(detail(_description(transform, system, [name for name in strong if name not in lost])))
    sources, doubts = finish(source, source, rows, splitting, notes)

    @cache
    def results() -> PanelResults:
        kept = np.flatnonzero(whole.independent)
        regressors = in_levels[:, np.r_[:cut, cut + kept[kept < design.controls]]]
        clusters = design.index.clusters[0]
        estimator = PanelEstimator(regressors, matrix, design.columns[:, kept], whole.transform[kept], clusters)
        return PanelResults(estimator, (*tested, *controls), sources.tested, rows, changes)

    return Prepared(
        title=f"{'System' if system else 'Difference'} GMM for {regression.outcome}",
        declared=tuple(name for name in regression.names if name in (*tested, *controls)),
        rows=rows,
        split=splitting,
        sources=sources,
        estimation=Estimation(lambda: sources.full, PANEL_ESTIMATORS, control_names=controls, panel=results),
        notes=tuple(notes),
        doubts=doubts,
        specification=replace(
            specification_of(source, rows, None),
            outcome=regression.outcome,
            controls=controls,
            observations=len(rows.used),
        ),
        with_free=with_free_controls,
        layout=(entity, time),
    )


def _instruments(instruments: Any) -> list[Any]:
    items = as_list(instruments, "instruments")
    if others := [each for each in items if not isinstance(each, PanelLags | str)]:
        raise SpecificationError(f"instruments lists PanelLags and expressions in the columns, not {others[0]!r}.")
    return list(dict.fromkeys(items))


def _index(table: Table, entity: Any, time: Any, cov: Any) -> tuple[RowIndex, Cluster]:
    """Return the panel's row index and its covariance, whose clusters must each hold whole units."""
    if entity is None or time is None:
        raise SpecificationError("A dynamic panel needs both entity= and time=.")
    cov = Cluster(entity) if cov is None else cov
    if len(getattr(cov, "_clusters", ())) != 1:
        raise SpecificationError(f"A dynamic panel's covariance is clustered in one way, so cov cannot be {cov}.")
    index = RowIndex.of(table, cov._clusters, entity, time)
    pairs = np.array([index.entity, index.clusters[0]])
    units = np.unique(pairs[:, (pairs >= 0).all(axis=0)], axis=1)[0]
    if len(units) > len(np.unique(units)):
        raise SpecificationError("Some units are in more than one cluster. Each cluster must hold whole units.")
    return index, cov


def _description(transform: str, is_system: bool, strong: list[str]) -> str:
    text = f"The equations are in {transform}{' and in levels' if is_system else ''}."
    return text + (f" Strictly exogenous, and concentrated out: {listing(strong)}." if strong else "")
