"""Models declared by their moment conditions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from .._build.options import InstrumentList, Starts, WeightType
from .._build.prepared import Prepared
from .._covariances.base import Covariance
from .._covariances.registry import DEFAULT, CovarianceName
from .._declaration.splits import Split
from .._types import Column, Columns, Data, Expression, Expressions, MomentFunction, Parameters
from .model import Model


def _build_gmm(**arguments: Any) -> Prepared:
    from .._build.gmm import build_gmm  # This module imports SymPy, which is not loaded until a model is declared.

    return build_gmm(**arguments)


class GMM(Model):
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

    _build = _build_gmm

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
        self._declare(
            moments=moments,
            data=data,
            params=params,
            instruments=instruments,
            cov=cov,
            split=split,
            strong=strong,
            sample=sample,
            start=start,
            controls=controls,
            entity=entity,
            time=time,
            weights=weights,
            weight_type=weight_type,
        )
