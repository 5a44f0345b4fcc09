"""Linear instrumental-variables models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._build.iv_arrays import formula_and_data
from .._build.iv_data import Variables, build_matrices, shift_values
from .._build.options import IVOptions, WeightType
from .._build.rows import Rows, Splitting
from .._build.weights import RowWeights
from .._covariances.base import Covariance
from .._covariances.registry import DEFAULT, CovarianceName, find_covariance
from .._data.row_index import RowIndex
from .._data.table import Table, interacted, several
from .._declaration.formula import INTERCEPT, Formula
from .._declaration.space import Space
from .._declaration.splits import Split
from .._design.design import Design, sample_design
from .._design.groups import singletons, small_groups
from .._design.rounding import without_noise
from .._errors import DataError, GmmsplitError, SpecificationError, listing, warn
from .._estimation.controls import partialled_controls, with_controls
from .._estimation.gmm import Estimate
from .._estimation.registry import IV_ESTIMATORS
from .._notes import detail
from .._reports.specification import Specification, name_of
from .._sources.auxiliary import AuxiliarySource
from .._sources.moment_source import MomentSource
from .._sources.samples import check_size, whole_design
from .._types import Array, Column, Columns, Data
from . import stored
from .linear_model import LinearModel
from .refit import refit

_TITLE = "IV regression of "


class IV(LinearModel):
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

    _ESTIMATORS = IV_ESTIMATORS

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
        parsed = formula if isinstance(formula, Formula) else Formula.parse(formula)
        absorb = [*parsed.effects, *several(absorb)] if parsed.effects else absorb
        parsed = replace(parsed, effects=())
        self._options: IVOptions = {
            "cov": cov,
            "split": split,
            "sample": sample,
            "weights": weights,
            "weight_type": weight_type,
            "absorb": absorb,
            "auxiliary": auxiliary,
            "entity": entity,
            "time": time,
        }
        self._arguments = stored.snapshot({"formula": parsed, "data": data, **self._options})
        table, cov = Table(data), find_covariance(cov, entity)
        index, self._layout = RowIndex.of(table, cov._clusters, entity, time), [weights, absorb, entity, time]
        self._weights = RowWeights(table, weights, weight_type)
        variables = Variables(parsed, table, index, self._weights, absorb, with_outcome=True)
        self._formula = parsed = variables.formula
        self._rows = rows = Rows(
            table,
            index,
            variables.missing,
            sample,
            cov,
            shifted=bool(parsed.shifts),
            wanted=self._weights.wanted,
            absorbed=several(absorb),
            counted=self._weights.counted,
        )
        rows.drop_missing(variables.lack_a_category(rows.used), "a category of the formula")
        parts = [(variables, rows.used)]
        if auxiliary is not None:
            parts.append(self._auxiliary_part(auxiliary))
        matrices = build_matrices(parsed, parts)
        self._terms, self._title = matrices.terms, _TITLE + matrices.outcome_name
        self._space = Space.declared(list(matrices.names))
        design = replace(matrices.designs[0], homoskedastic=cov._kronecker)
        columns = np.vstack([matrices.outcome, matrices.endogenous[0].T])[None]
        whole = whole_design(design)
        design, whole = without_noise(design, whole, matrices.rounded_again)
        self._notes = self._describe(design, whole, are_expected=[INTERCEPT]) + self._weights.notes(whole.observations)
        if matrices.caution:
            self._notes.append(matrices.caution)
            warn(matrices.caution)
        if (alone := singletons(design, whole)).any():
            kept = np.flatnonzero(~alone)
            rows.drop_singletons(kept)
            design, columns = design.take(kept), columns[:, :, kept]
            whole = whole_design(design)
        if design.effects is not None:
            self._notes.append(detail(f"Absorbed {whole.absorber.rank:,} fixed effects."))
        if auxiliary is None:
            groups = None if whole.shrinkage is None else small_groups(design)
            sortable = variables.sortable(rows.used, parsed)
            self._splitting = rows.splitting(
                split, sortable, ordered_by_default=rows.is_time_series, groups=groups, counts=whole.counts
            )
        else:
            description = f"two samples; first stage from {len(parts[1][1]):,} auxiliary rows"
            self._splitting = Splitting([], description, False, None)
        self._partialled = self._linear_source(columns, design, whole)
        if auxiliary is not None:
            source, first_stage = (
                self._partialled,
                self._auxiliary_first_stage(matrices.designs[1], matrices.endogenous[1]),
            )
            self._partialled = AuxiliarySource(source.residuals, source.space, source.samples, first_stage)
        self._full = self._partialled
        self._finish()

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
        return refit(cls, result, options)

    def _declare_again(self, arguments: dict[str, Any]) -> None:
        estimator, notes = arguments.pop("estimator", None), arguments.pop("notes", ())
        super()._declare_again(arguments)
        if estimator is not None:
            self._take_from_fit(estimator, notes)

    def _auxiliary_part(self, auxiliary: Data) -> tuple[Variables, Array]:
        options = self._options
        if options["split"] is not None:
            raise SpecificationError("With auxiliary data the two samples are the split. Leave out split=.")
        if not isinstance(options["weights"], str | None):
            raise SpecificationError("With auxiliary data, weights must name a column that both frames have.")
        try:
            table = Table(auxiliary)
            index = RowIndex.of(table, (), options["entity"], options["time"])
            weights = RowWeights(table, options["weights"], options["weight_type"])
            variables = Variables(self._formula, table, index, weights, options["absorb"], with_outcome=False)
        except GmmsplitError as error:
            raise type(error)(f"In the auxiliary data: {error}") from None
        if not variables.complete_rows().size:
            raise DataError("Every row of the auxiliary data has a missing value.")
        return variables, variables.complete_rows()

    def _auxiliary_first_stage(self, design: Design, endogenous: Array) -> Array:
        """The auxiliary sample's first-stage coefficients, as weights on the main sample's moments."""
        sample, main = sample_design(design, np.arange(design.n)), self._partialled.whole.design
        check_size(sample.observations, "rows", main.instruments.size, sample.partialled, "auxiliary sample")
        lost = np.array(design.names)[design.controls :][(main.independent & ~sample.independent)[design.controls :]]
        if lost.size:
            self._notes.append(f"Dropped instruments that are redundant within the auxiliary sample: {listing(lost)}.")
            warn(self._notes[-1])
        coefficients = sample.instruments.means(sample.prepare(endogenous.T[None])).swapaxes(1, 2)
        return np.asarray(main.coordinates @ sample.recipe @ coefficients)

    def _controls_of(self, estimate: Estimate) -> list[tuple[str, float, float]]:
        return partialled_controls(estimate)

    def _with_controls(self, estimate: Estimate, controls: Sequence[str]) -> Estimate:
        return with_controls(estimate, controls)

    def _with_free(self, names: tuple[str, ...]) -> IV:
        if self._options["auxiliary"] is not None:
            raise SpecificationError(
                f"With auxiliary data, no set can involve a control. Put {listing(names)} on both sides of the '~' in "
                "the formula's brackets instead."
            )
        return super()._with_free(names)

    @cached_property
    def _specification(self) -> Specification:
        design, effects = self._partialled.samples.design, several(self._options["absorb"])
        return replace(
            self._of_rows(self._options["weights"]),
            outcome=self._title.removeprefix(_TITLE),
            controls=design.names[: design.controls],
            absorbed=tuple(
                ":".join(interacted(name_of(each))) or f"Absorbed {j + 1}" for j, each in enumerate(effects)
            ),
        )

    def _with_data(self, data: Data) -> IV:
        formula: Any = self._formula
        return IV(formula, data, **self._options)

    def _stacked(self, columns: Mapping[str, Array]) -> MomentSource | None:
        design, shifts = self._partialled.samples.design, self._formula.shifts
        plain = all(term in (INTERCEPT, *columns, *shifts) for term in self._terms)
        # Absorbed effects make the intercept redundant in every replication. Anything else may not be.
        used = np.array([design.effects is None or name != INTERCEPT for name in design.names])
        if not plain or not self._full.two_sided or (self._partialled.whole.design.independent != used).any():
            return None

        def values(term: str) -> Array:
            if term == INTERCEPT:
                return np.ones((1, design.n))
            if term in shifts:
                found = shift_values(shifts[term], list(columns), columns.__getitem__, self._rows.everything)
            else:
                found = columns[term]
            return found if design.n == found.shape[1] else found[:, self._rows.used]

        cut = 1 + len(self._space)
        exogenous = np.stack(np.broadcast_arrays(*map(values, np.array(self._terms[cut:])[used])), axis=2)
        endogenous = np.stack(np.broadcast_arrays(*map(values, self._terms[:cut]), exogenous[:, :, 0])[:-1], axis=1)
        design = replace(
            design,
            columns=exogenous[0] if len(exogenous) == 1 else exogenous,
            names=tuple(np.array(design.names)[used]),
            controls=int(used[: design.controls].sum()),
            cell=None,
        )
        return self._linear_source(endogenous, design)
