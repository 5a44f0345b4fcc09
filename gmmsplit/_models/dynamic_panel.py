"""Difference and system GMM for a panel whose units have effects of their own."""

from __future__ import annotations

from collections.abc import Iterable

from numpy.typing import ArrayLike

from .._build.panel import build_panel
from .._covariances.cluster import Cluster
from .._declaration.panel_lags import PanelLags
from .._declaration.splits import Split
from .._design.panel_transforms import TransformName
from .._estimation.registry import EstimatorName
from .._reports.results import Diagnostics
from .._types import Column, Columns, Data
from . import fitting
from .model import Model


class DynamicPanel(Model):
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

    _build = build_panel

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
        self._declare(
            formula=formula,
            data=data,
            entity=entity,
            time=time,
            instruments=instruments,
            exogenous=exogenous,
            system=system,
            transform=transform,
            time_effects=time_effects,
            cov=cov,
            split=split,
            sample=sample,
        )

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
        return fitting.diagnostics(self._prepared, estimator)
