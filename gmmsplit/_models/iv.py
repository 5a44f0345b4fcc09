"""Linear instrumental-variables models."""

from __future__ import annotations

from typing import Unpack

from numpy.typing import ArrayLike

from .._build.iv import build_iv
from .._build.iv_arrays import formula_and_data
from .._build.options import IVOptions, WeightType
from .._covariances.base import Covariance
from .._covariances.registry import DEFAULT, CovarianceName
from .._declaration.splits import Split
from .._types import Column, Columns, Data
from .guard import Guard
from .model import Model
from .refit import refit


class IV(Model):
    """A linear model with endogenous regressors.

    Its parameters are the coefficients of the endogenous regressors, on the whole real line. Controls are partialled
    out, and `Fit.controls` gives their estimates.

    Parameters
    ----------
    formula : str
        ``"outcome ~ controls + [endogenous ~ instruments]"``, with an intercept unless ``0 +`` removes it. The style
        of fixest, ``"outcome ~ controls | effects | endogenous ~ instruments"``, is read too. A formula can run
        Python, as in statsmodels, so do not pass one that you do not trust.
    data : pandas or Polars frame, or mapping of columns
        Rows with a missing value that the model needs are dropped and counted.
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
        A weight for each row. Rows of weight zero are left out.
    weight_type : {"analytic", "frequency"}
        Analytic weights multiply each row's squared error. Frequency weights count equal observations.
    absorb : str, array or list of them, optional
        Fixed effects, such as ``["firm", "state:year"]``.
    auxiliary : frame, optional
        A second sample, without the outcome, whose first stage supplies the split-sample test's weights.

    Attributes
    ----------
    params : tuple of str
        The names of the parameters that can be tested.
    provenance : Provenance
        The covariance, the split, the rows and moments in use, and what was dropped.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
    >>> 0.1 in model.confidence_set("educ", method="clr")
    False
    """

    _build = build_iv

    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        cov: CovarianceName | Covariance = DEFAULT,
        split: Split | ArrayLike | None = None,
        sample: ArrayLike | None = None,
        weights: Column | None = None,
        absorb: Columns | None = None,
        auxiliary: Data | None = None,
        entity: Column | None = None,
        time: Columns | None = None,
        weight_type: WeightType = "analytic",
    ) -> None:
        self._declare(
            formula=formula,
            data=data,
            cov=cov,
            split=split,
            sample=sample,
            weights=weights,
            weight_type=weight_type,
            absorb=absorb,
            auxiliary=auxiliary,
            entity=entity,
            time=time,
        )

    @classmethod
    def from_arrays(
        cls,
        y: ArrayLike | Data,
        endog: ArrayLike | Data,
        instruments: ArrayLike | Data,
        exog: ArrayLike | Data | None = None,
        **options: Unpack[IVOptions],
    ) -> IV:
        """Declare a model from arrays, series or frames. No constant is added.

        Parameters
        ----------
        y, endog, instruments, exog : array_like
            The outcome, the endogenous regressors, the excluded instruments and any controls. Columns keep their
            names. Unnamed ones are ``x0``, ``x1``, ... (endogenous), ``z0``, ... and ``w0``, ...
        **options
            Those of `IV`.

        Returns
        -------
        IV

        Examples
        --------
        >>> import gmmsplit as gs
        >>> card = gs.datasets.load("card").assign(one=1)
        >>> gs.IV.from_arrays(card["lwage"], card["educ"], card["nearc4"], card["one"]).params
        ('educ',)
        """
        return cls(*formula_and_data(y, endog, instruments, exog), **options)

    @classmethod
    def from_fitted(cls, result: object, **options: Unpack[IVOptions]) -> IV:
        """Declare the model of an IV fit from linearmodels, pyfixest or statsmodels.

        It takes the fit's sample, controls, fixed effects, weights and covariance. The fit's estimator becomes the
        default of `fit` and `summary`.

        Parameters
        ----------
        result : fit
            From linearmodels' IV2SLS, IVLIML, IVGMM or IVGMMCUE, pyfixest's feols, or statsmodels' IV2SLS or IVGMM.
        **options
            Those of `IV`, which replace the fit's own. An array has one value for each row that the fit used. Only a
            pyfixest fit keeps the other columns of its data, so that they can be named.

        Returns
        -------
        IV

        Raises
        ------
        SpecificationError
            If the fit has an option that cannot be honoured.
        NumericalError
            If fitting the model again does not give the same coefficients and standard errors.

        Examples
        --------
        >>> import gmmsplit as gs
        >>> from statsmodels.sandbox.regression.gmm import IV2SLS
        >>> card = gs.datasets.load("card").assign(one=1)
        >>> result = IV2SLS(card["lwage"], card[["one", "educ"]], card[["one", "nearc4"]]).fit()
        >>> gs.IV.from_fitted(result, cov="robust").confidence_set("educ").to_frame().round(3)
             low   high
        0  0.144  0.251
        """
        model = cls.__new__(cls)
        model._arguments, prepared = refit(result, options)
        model._guard = Guard(prepared)
        return model
