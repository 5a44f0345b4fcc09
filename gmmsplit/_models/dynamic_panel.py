"""Difference and system GMM for a panel whose units have effects of their own."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._build import panel_data
from .._build.inputs import as_list
from .._build.iv_data import Variables
from .._build.panel_results import PanelResults
from .._build.rows import Rows
from .._build.weights import RowWeights
from .._covariances.cluster import Cluster
from .._data.row_index import RowIndex
from .._data.table import Table, several
from .._declaration.formula import INTERCEPT
from .._declaration.panel_lags import PanelLags
from .._declaration.space import Space
from .._declaration.splits import Split
from .._design.bases import dense
from .._design.design import Design
from .._design.panel_transforms import TransformName, differences, find_transform, levels
from .._errors import DataError, SpecificationError, listing, warn
from .._estimation.panel import PanelEstimator
from .._estimation.registry import PANEL_ESTIMATORS, EstimatorName, find_estimator
from .._notes import detail
from .._reports.results import Diagnostics, Fit
from .._reports.specification import Specification
from .._sources.samples import whole_design
from .._sources.source import Source
from .._types import Array, Column, Columns, Data
from . import stored
from .estimates import diagnose
from .linear_model import LinearModel


class DynamicPanel(LinearModel):
    """A linear panel model with an effect for each unit, whose instruments are lags of its own variables.

    This is Arellano and Bond's (1991) difference GMM, or Blundell and Bond's (1998) system GMM. Its `fit` is that of
    Stata's xtabond2 with ``robust``, and by default also with ``twostep``.

    Parameters
    ----------
    formula : str
        The equation in levels, such as ``"y ~ lag(y) + x"``. A system has an intercept unless ``0 +`` removes it. A
        formula can run Python, so do not pass one that you do not trust.
    data : pandas or Polars frame, or mapping of columns
        One row for each unit and period, in any order. Units may enter, leave and have gaps.
    entity : str or array
        The units. Errors may have any dependence within them, as far as standard errors and tests go.
    time : str, array or list of two
        Each row's period, as in `GMM`.
    instruments : list
        `PanelLags`, as xtabond2's ``gmm()``. A string is a strictly exogenous instrument from outside the equation,
        which is transformed like the regressors, as with ``iv()``.
    exogenous : list of str, optional
        The strictly exogenous regressors, which instrument themselves and are strong parameters. A column's name
        covers its lags too.
    system : bool, default False
        Add the equations in levels, with lagged changes as their instruments. That assumes that those changes, and any
        exogenous variables, are uncorrelated with the units' effects.
    transform : {"differences", "deviations"}
        First differences, or forward orthogonal deviations, which lose fewer rows to gaps.
    time_effects : bool, default False
        Add a dummy for each period, as an exogenous regressor.
    cov : Cluster, optional
        One-way clusters that each hold whole units. By default each unit is one.
    split, sample
        As in `GMM`. A split keeps units whole.

    Attributes
    ----------
    params : tuple of str
        The regressors that can be tested: all but the exogenous ones.
    provenance : Provenance
        The covariance, the split, the rows and moments in use, and what was dropped.

    Examples
    --------
    >>> import numpy as np
    >>> import gmmsplit as gs
    >>> firm, year = np.divmod(np.arange(1500), 5)
    >>> data = {"firm": firm, "year": year, "y": np.random.default_rng(0).standard_normal(1500)}
    >>> panel = gs.DynamicPanel("y ~ lag(y)", data, entity="firm", time="year", instruments=[gs.PanelLags("y")])
    >>> 0 in panel.confidence_set("lag(y)"), panel.diagnostics().instruments
    (True, 6)
    """

    _ESTIMATORS = PANEL_ESTIMATORS

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        entity: Column,
        time: Columns,
        instruments: PanelLags | Iterable[PanelLags | str],
        exogenous: str | Iterable[str] = (),
        system: bool = False,
        transform: TransformName = "differences",
        time_effects: bool = False,
        cov: Cluster | None = None,
        split: Split | ArrayLike | None = None,
        sample: ArrayLike | None = None,
    ) -> None:
        from scipy import sparse

        items, exogenous = _instruments(instruments), as_list(exogenous, "exogenous", may_be_empty=True)
        self._options: dict[str, Any] = {"entity": entity, "time": time, "instruments": items, "exogenous": exogenous}
        self._options |= {"system": system, "transform": transform, "time_effects": time_effects}
        self._options |= {"cov": cov, "split": split, "sample": sample}
        self._arguments = stored.snapshot({"formula": formula, "data": data, **self._options})
        self._formula, self._layout, table = formula, [entity, time], Table(data)
        index, cov = _index(table, entity, time, cov)
        parsed = panel_data.parse(formula)
        variables = Variables(parsed, table, index, RowWeights(table, None, "analytic"), None, with_outcome=True)
        outside = {item: panel_data.expression_values(item, table, index) for item in items if isinstance(item, str)}
        missing = variables.missing | {f"the instrument {name!r}": np.isnan(each) for name, each in outside.items()}
        self._rows = rows = Rows(table, index, missing, sample, cov, shifted=True)
        rows.drop_missing(variables.lack_a_category(rows.used), "a category of the formula")

        is_complete = np.isin(np.arange(table.length), variables.complete_rows())
        is_complete &= ~np.any([np.isnan(each) for each in outside.values()], axis=0)
        parts = [
            find_transform(transform)(index, rows.used, is_complete),
            *([levels(index, rows.used)] if system else []),
        ]
        if not len(parts[0].rows):
            raise DataError(f"No unit has the periods that {transform} need, with every variable and its lags.")
        matrix = sparse.vstack([each.matrix for each in parts], format="csr")
        read = np.unique(matrix.indices)
        # The tests of serial correlation are on differences, whatever the transformation.
        changes = differences(index, rows.used, np.isin(np.arange(table.length), read))
        rows.drop_missing(~np.isin(rows.used, parts[-1].rows), "a neighbouring period")

        regression = panel_data.Regression(variables, read)
        strong = regression.exogenous(exogenous, table.names)
        tested = [name for name in regression.names if name not in strong]
        if not tested:
            raise SpecificationError("Every regressor is declared exogenous, which leaves none to test.")
        effects, dummies = [INTERCEPT] * int(regression.constant), [np.ones((len(read), int(regression.constant)))]
        if time_effects:
            names, columns = panel_data.period_dummies(
                index, read, [table.labels(each, "time") for each in several(time)]
            )
            effects, dummies = effects + names, [*dummies, columns]
        own = regression.values[:, [0, *(1 + regression.names.index(name) for name in (*tested, *strong))]]
        cut, blocks = 1 + len(tested), [sparse.csr_array(each) for each in dummies]
        given = np.reshape([each[read] for each in outside.values()], (-1, len(read))).T
        in_levels = sparse.hstack([sparse.csr_array(own[:, :cut]), *blocks, own[:, cut:], given])
        in_levels = panel_data.on_all_rows(in_levels, read, table.length)
        stacked = panel_data.transformed(matrix, in_levels)
        lags = [panel_data.lag_instruments(each, table, index, parts) for each in items if isinstance(each, PanelLags)]

        equation_rows = np.searchsorted(rows.used, np.concatenate([each.rows for each in parts]))
        is_by_period = any(isinstance(each, PanelLags) and not each.collapse for each in items)
        design = Design(
            sparse.hstack([stacked[:, cut:], *(columns for _, columns in lags)], format="csr"),
            (*effects, *strong, *outside, *(name for names, _ in lags for name in names)),
            len(effects) + len(strong),
            rows.index.repeated(equation_rows),
            how_to_cut=PanelLags._HOW_TO_CUT if is_by_period else "",
        )
        self._outcome, self._space = regression.outcome, Space.declared(tested)
        self._title = f"{'System' if system else 'Difference'} GMM for {regression.outcome}"
        splitting = rows.splitting(split, {}, ordered_by_default=False)
        self._splitting = replace(splitting, masks=[mask[equation_rows] for mask in splitting.masks])
        whole = whole_design(design)
        self._full = self._partialled = self._linear_source(dense(stacked[:, :cut]).T[None], design, whole)
        self._regressors = tuple(name for name in regression.names if name in (*tested, *self._control_names))
        self._notes = self._describe(design, whole, are_expected=effects)
        if lost := [name for name in strong if name not in self._regressors]:
            warn(f"{listing(lost)} cannot be told from the units' effects, the periods' or the other regressors.")
        self._notes.append(detail(_description(transform, system, [name for name in strong if name not in lost])))
        self._finish()
        kept = np.flatnonzero(whole.independent)
        self._estimation = in_levels[:, np.r_[:cut, cut + kept[kept < design.controls]]], matrix, changes

    @property
    def _declared(self) -> tuple[str, ...]:
        return self._regressors

    @cached_property
    def _specification(self) -> Specification:
        return replace(
            self._of_rows(None), outcome=self._outcome, controls=self._control_names, observations=len(self._rows.used)
        )

    def _correction_notes(self, source: Source) -> list[str]:
        return [detail(f"{note[:-1]}, in the robust tests alone.") for note in source.correction_notes()]

    @cached_property
    def _results(self) -> PanelResults:
        (variables, matrix, changes), design, whole = (
            self._estimation,
            self._partialled.samples.design,
            self._partialled.whole.design,
        )
        kept = np.flatnonzero(whole.independent)
        estimator = PanelEstimator(
            variables, matrix, design.columns[:, kept], whole.transform[kept], design.index.clusters[0]
        )
        return PanelResults(estimator, (*self.params, *self._control_names), self._source, self._rows, changes)

    def _fit(
        self, estimator: object, small_sample: bool, n_jobs: int, progress: bool, controls: Sequence[str] = ()
    ) -> Fit:
        for doubt in self._thin_covariance:
            warn(doubt)
        fit = self._results.fit(estimator, (*self._declared, *controls), self._provenance(False), small_sample)
        return replace(fit, notes=(*fit.notes, *self._covariance_notes), _specification=self._specification)

    def diagnostics(self, estimator: EstimatorName | None = None) -> Diagnostics:
        """Give the tests of serial correlation, Hansen's J, the counts of instruments and units, and first-stage F's.

        Parameters
        ----------
        estimator : {"two-step", "one-step"}, optional
            Whose residuals are tested for serial correlation. The default is the first, if it exists.

        Returns
        -------
        Diagnostics

        Examples
        --------
        >>> import numpy as np
        >>> import gmmsplit as gs
        >>> firm, year = np.divmod(np.arange(1500), 5)
        >>> data = {"firm": firm, "year": year, "y": np.random.default_rng(0).standard_normal(1500)}
        >>> panel = gs.DynamicPanel("y ~ lag(y)", data, entity="firm", time="year", instruments=[gs.PanelLags("y")])
        >>> panel.diagnostics().serial_correlation[1] < -2
        True
        """
        found = diagnose(self._source, self._estimator, self._provenance(False))
        # These three are for errors that are independent, or for the bias of 2SLS.
        found = replace(
            found,
            cragg_donald_f=None,
            effective_f=None,
            effective_f_critical_values=Diagnostics.effective_f_critical_values,
        )
        found = self._results.with_tests(found, estimator)
        return replace(found, notes=(*found.notes, *self._thin_covariance))

    def _diagnostics_beside(self, estimator: EstimatorName | None, small_sample: bool) -> Diagnostics:
        return self.diagnostics(estimator)

    def _correction(self, estimator: EstimatorName | None, small_sample: bool) -> str:
        return "Windmeijer's correction" if find_estimator(estimator, self._ESTIMATORS).keeps_first_step else ""

    def _with_data(self, data: Data) -> DynamicPanel:
        return DynamicPanel(self._formula, data, **self._options)

    def _stacked(self, columns: Mapping[str, Array]) -> None:
        """Each replication of a simulation is declared by itself."""


def _instruments(instruments: Any) -> list[Any]:
    items = as_list(instruments, "instruments")
    if others := [each for each in items if not isinstance(each, PanelLags | str)]:
        raise SpecificationError(f"instruments lists PanelLags and expressions in the columns, not {others[0]!r}.")
    return list(dict.fromkeys(items))


def _index(table: Table, entity: Any, time: Any, cov: Any) -> tuple[RowIndex, Cluster]:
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
