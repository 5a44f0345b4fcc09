"""The results of tests, estimation and diagnostics."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._covariances.registry import first_stage_label
from .._distributions.tf import tf_critical_values
from .._errors import NumericalError, SpecificationError, check_fraction
from .._estimation.registry import find_estimator
from .._types import Interval
from .base import ByLevel, ByName, ByOrder, Deferred, Provenance, Result, assignments, method_label, number, percent
from .maketables import MaketablesPlugin
from .specification import Specification

if TYPE_CHECKING:
    import pandas as pd

# The jackknife F is printed from this number of instruments on, because its threshold assumes many instruments.
_MANY_INSTRUMENTS = 10


@dataclass(frozen=True, repr=False)
class TestResult(Result):
    """The outcome of `GMM.test`. The test rejects when the statistic exceeds the critical value.

    Attributes
    ----------
    null : mapping
        The values that were tested.
    statistic, pvalue, critical_value : float
        In a Robins test the statistic is infinite if the first-step set is empty.
    reject : bool
        The decision at the level `alpha`.
    df : int
        The degrees of freedom.
    alpha : float
        The overall level.
    method, variant, nuisance, first_step : str or None
        The options of the test. `nuisance` is None if no parameter was left free.
    nuisance_value : mapping
        The values of the other parameters that decided the test.
    nuisance_on_bound : bool
        Whether one of them lies on a bound.
    first_step_alpha, first_step_statistic : float or None
        The level and the statistic of a Robins test's first step.
    provenance : Provenance
        The sample and the conventions behind the result.
    notes : tuple of str
        Its caveats, in plain words.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
    >>> result = model.test({"educ": 0.2}, method="s")
    >>> round(result.pvalue, 2), result.df
    (0.01, 2)
    """

    __test__ = False  # Otherwise pytest would take this for a class of tests.

    null: ByName[float]
    statistic: float
    pvalue: float
    critical_value: float
    reject: bool
    df: int
    alpha: float
    method: str
    variant: str | None
    nuisance: str | None
    nuisance_value: ByName[float]
    nuisance_on_bound: bool
    first_step_alpha: float | None
    first_step_statistic: float | None
    provenance: Provenance
    notes: tuple[str, ...]
    first_step: str | None = None

    def _title(self) -> str:
        label = method_label(self.method, self.nuisance, self.variant, self.first_step)
        return f"{label} test of {assignments(self.null)}"

    def _rows(self) -> list[tuple[str, str]]:
        rows = [
            ("Statistic", f"{number(self.statistic, 6)} ({self.df} df)"),
            ("Critical value", number(self.critical_value, 6)),
            ("p-value", number(self.pvalue)),
            ("Decision", f"{'reject' if self.reject else 'do not reject'} at {percent(self.alpha)}"),
        ]
        if self.first_step_alpha is not None:
            rows.append(("First step", f"at {percent(self.first_step_alpha)}, which is the least possible p-value"))
        if self.nuisance_value:
            rows.append(("Decided at", assignments(self.nuisance_value)))
        return rows


@dataclass(frozen=True)
class JTest:
    """The test of the overidentifying restrictions, at an estimate. It assumes strong identification.

    Attributes
    ----------
    statistic, pvalue : float
        The p-value is NaN if the model is exactly identified.
    df : int
        The number of moments less the number of parameters.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
    >>> model.fit().j_test.df
    1
    """

    statistic: float
    pvalue: float
    df: int

    def __str__(self) -> str:
        if not self.df:
            return "none: the model is exactly identified"
        return f"{number(self.statistic)} ({self.df} df), p-value {number(self.pvalue, 3)}"


@dataclass(frozen=True, repr=False)
class Fit(Result, MaketablesPlugin):
    """The outcome of `GMM.fit`. Its standard errors, Wald intervals and J test assume strong identification.

    The maketables package reads it, so it can stand beside other packages' estimates in ``maketables.ETable``.

    Attributes
    ----------
    estimator : str
        Its name.
    params, std_errors : mapping
        The estimates and their standard errors, by name.
    covariance : mapping of mappings
        Their covariance, by two names.
    controls : pandas.DataFrame
        The controls' ``estimate`` and ``std_error``, by term. Absorbed effects and redundant terms are left out.
    j_test : JTest or None
        None for USSIV, and where the moments' covariance is singular. If strong parameters have residuals of their
        own, its statistic is the least value of S.
    on_bound : tuple of str
        The parameters whose estimates lie on a bound.
    dof : float or None
        The degrees of freedom of the t distribution that Wald intervals use, or None for the normal.
    provenance : Provenance
        The sample and the conventions behind the result.
    notes : tuple of str
        Its caveats, in plain words.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
    >>> model.fit().controls.round(3)
               estimate  std_error
    term
    Intercept     1.532      0.647
    exper         0.119      0.015
    black        -0.007      0.049
    """

    estimator: str
    params: ByName[float]
    std_errors: ByName[float]
    covariance: ByName[ByName[float]]
    j_test: JTest | None
    on_bound: tuple[str, ...]
    provenance: Provenance
    notes: tuple[str, ...]
    dof: float | None = None
    _controls: Deferred[list[tuple[str, float, float]]] | None = field(default=None, compare=False)
    _single_instrument: tuple[str, float] | None = None
    """The regressor's name and its first-stage F, if tF applies."""
    _specification: Specification | None = field(default=None, compare=False)

    @property
    def _control_rows(self) -> list[tuple[str, float, float]]:
        return [] if self._controls is None else self._controls.value

    @property
    def controls(self) -> pd.DataFrame:
        """The controls' `estimate` and `std_error`, by term. Absorbed effects and redundant terms are left out."""
        import pandas as pd

        frame = pd.DataFrame(self._control_rows, columns=["term", "estimate", "std_error"])
        return frame.set_index("term").astype(float)

    def wald_intervals(self, alpha: float = 0.05) -> ByName[Interval]:
        """Each estimate plus and minus a normal or t quantile times its standard error.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        mapping
            ``(low, high)`` by name.

        Examples
        --------
        >>> import gmmsplit as gs
        >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
        >>> [round(end, 3) for end in model.fit().wald_intervals()["educ"]]
        [0.203, 0.352]
        """
        return ByName((name, self._wald(value, self.std_errors[name], alpha)) for name, value in self.params.items())

    def tf_interval(self, alpha: float = 0.05) -> Interval:
        """Lee, McCrary, Moreira and Porter's (2022) interval, for one endogenous regressor and one instrument.

        It is the estimate plus and minus its standard error times `critical_values.tf` of the first-stage F, and is
        valid however weak the instrument is.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.

        Returns
        -------
        tuple of float
            ``(low, high)``, which is the whole line if the first stage is not significant.

        Examples
        --------
        >>> import gmmsplit as gs
        >>> fit = gs.IV("lwage ~ exper + black + [educ ~ nearc4]", gs.datasets.load("card")).fit()
        >>> [round(end, 3) for end in fit.tf_interval()]
        [0.177, 0.342]
        """
        if self._single_instrument is None:
            raise SpecificationError(
                "A tF interval is for the IV estimate of a linear model with one endogenous regressor and one "
                "instrument. Use confidence_set with method='clr' or 'lc' instead."
            )
        name, first_stage_f = self._single_instrument
        if np.isnan(first_stage_f):
            raise NumericalError("There is no tF interval: the first-stage F is undefined. diagnostics() says why.")
        # The standard error is scaled by tF's critical value over the normal one, so that any t quantile widens this
        # interval as it does the Wald interval.
        stretch = tf_critical_values(np.array(first_stage_f), check_fraction("alpha", alpha)) / -special.ndtri(
            alpha / 2
        )
        return self._wald(self.params[name], float(stretch) * self.std_errors[name], alpha)

    def _wald(self, value: float, error: float, alpha: float) -> Interval:
        tail = check_fraction("alpha", alpha) / 2
        quantile = -float(special.ndtri(tail) if self.dof is None else special.stdtrit(self.dof, tail))
        return value - quantile * error, value + quantile * error

    def _title(self) -> str:
        return f"{find_estimator(self.estimator).label} estimates (standard errors)"

    def _rows(self) -> list[tuple[str, str]]:
        rows = [(name, f"{number(value, 6)} ({number(self.std_errors[name])})") for name, value in self.params.items()]
        return rows + ([("J test", str(self.j_test))] if self.j_test else [])


def two_sided(z: float) -> float:
    """Return a normal statistic's p-value."""
    return float(2 * special.ndtr(-abs(z)))


@dataclass(frozen=True, repr=False)
class Diagnostics(Result):
    """The strength of identification. A statistic that does not apply to the model is None, or empty.

    Attributes
    ----------
    first_stage_f : mapping
        For one linear equation, each regressor's first-stage F.
    conditional_f : mapping
        Sanderson and Windmeijer's F for each regressor, given the others.
    cragg_donald_f, kleibergen_paap_f : float or None
        The F of the least explained combination of regressors: under homoskedasticity, and with the model's covariance.
    effective_f : float or None
        Montiel Olea and Pflueger's F, for one regressor.
    effective_f_critical_values : mapping
        Its 5% critical values for 2SLS, by worst-case bias: 0.05, 0.1, 0.2 and 0.3. An effective F above one of them
        rejects that the bias is that large.
    jackknife_f : float or None
        Mikusheva and Sun's F, for one regressor and independent rows. Many instruments count as weak below 4.14.
    rank_f : float or None
        For other models, the CLR test's rank statistic at the estimate, over the number of moments.
    serial_correlation : mapping
        For a `DynamicPanel`, Arellano and Bond's z statistics for correlation in the differenced errors, at lags 1 and
        2. The first should be negative. The second should be near zero, if the instruments are valid.
    j_test : JTest or None
        For a `DynamicPanel`, Hansen's test at the two-step estimate.
    instruments, units : int or None
        Their numbers in a `DynamicPanel`. Exogenous regressors and time effects count as instruments.
    provenance : Provenance
        The sample and the conventions behind the result.
    notes : tuple of str
        Its caveats, in plain words.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> model = gs.IV("lwage ~ exper + black + [educ ~ nearc4 + nearc2]", gs.datasets.load("card"))
    >>> found = model.diagnostics()
    >>> found.effective_f > found.effective_f_critical_values[0.1]
    True
    """

    provenance: Provenance
    notes: tuple[str, ...] = ()
    first_stage_f: ByName[float] = ByName()
    conditional_f: ByName[float] = ByName()
    cragg_donald_f: float | None = None
    kleibergen_paap_f: float | None = None
    effective_f: float | None = None
    rank_f: float | None = None
    effective_f_critical_values: ByLevel = ByLevel()
    jackknife_f: float | None = None
    serial_correlation: ByOrder = ByOrder()
    j_test: JTest | None = None
    instruments: int | None = None
    units: int | None = None

    @property
    def _prints_jackknife_f(self) -> bool:
        return self.jackknife_f is not None and self.provenance.moments >= _MANY_INSTRUMENTS

    @property
    def _needs_notes(self) -> bool:
        """Whether a summary must repeat the notes. A finite rank F has only the note that always comes with it."""
        return self.rank_f is None or not np.isfinite(self.rank_f)

    def _title(self) -> str:
        return "Diagnostics" if self.units else "Strength of identification"

    def _rows(self) -> list[tuple[str, str]]:
        kind = first_stage_label(self.provenance.covariance)
        conditional = self.conditional_f if len(self.conditional_f) > 1 else {}
        values = [
            *((f"First-stage F ({kind}), {name}", value) for name, value in self.first_stage_f.items()),
            *((f"Sanderson-Windmeijer conditional F ({kind}), {name}", value) for name, value in conditional.items()),
            ("Cragg-Donald Wald F (homoskedastic)", self.cragg_donald_f),
            (f"Kleibergen-Paap rk Wald F ({kind})", self.kleibergen_paap_f),
            (f"Montiel Olea-Pflueger effective F ({kind})", self.effective_f),
        ]
        rows = [(label, number(value)) for label, value in values if value is not None]
        if critical := self.effective_f_critical_values:
            biases = ", ".join(map(percent, critical))
            rows.append((f"Its critical values, for a bias of {biases}", ", ".join(map(number, critical.values()))))
        if self._prints_jackknife_f:
            rows.append(("Mikusheva-Sun jackknife F (weak below 4.14)", number(self.jackknife_f or 0)))
        for order, z in self.serial_correlation.items():
            rows += [] if np.isnan(z) else [(f"AR({order}) test", f"z = {z:.2f}, p-value {number(two_sided(z), 3)}")]
        rows += [("J test", str(self.j_test))] if self.j_test and self.j_test.df else []
        rows += [("Instruments", f"{self.instruments:,}"), ("Units", f"{self.units:,}")] if self.units else []
        return rows + ([] if self.rank_f is None else [("Jacobian rank F, at the estimate", number(self.rank_f))])
