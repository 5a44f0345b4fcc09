"""The results of tests, estimation and diagnostics."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._covariances.registry import first_stage_label
from .._distributions.tf import tf_critical_values
from .._errors import NumericalError, SpecificationError, check_fraction
from .._estimation.registry import find_estimator
from .._types import Interval
from .base import ByLevel, ByName, Deferred, Provenance, Result, assignments, method_label, number, percent

if TYPE_CHECKING:
    import pandas as pd

# From so many on, the jackknife F is printed. Its threshold is for many.
_MANY_INSTRUMENTS = 10


@dataclass(frozen=True, repr=False)
class TestResult(Result):
    """The outcome of `model.test`. The test rejects when the statistic exceeds the critical value."""

    __test__ = False  # for pytest, which would take this for a class of tests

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
    """How the other parameters were treated; None if there are none."""
    nuisance_value: ByName[float]
    """The values of the other parameters that decided the test."""
    nuisance_on_bound: bool
    first_step_alpha: float | None
    first_step_statistic: float | None
    provenance: Provenance
    notes: tuple[str, ...]
    first_step: str | None = None
    """The test that a Robins test's first step inverts, if it is not the usual one."""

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
    """The test of overidentifying restrictions. With none of those, `df` is 0 and `pvalue` is NaN."""

    statistic: float
    pvalue: float
    df: int

    def __str__(self) -> str:
        if not self.df:
            return "none: the model is exactly identified"
        return f"{number(self.statistic)} ({self.df} df), p-value {number(self.pvalue, 3)}"


@dataclass(frozen=True, repr=False)
class Fit(Result):
    """The outcome of `model.fit`. Standard errors, Wald intervals and J assume strong identification."""

    estimator: str
    params: ByName[float]
    std_errors: ByName[float]
    covariance: ByName[ByName[float]]
    j_test: JTest | None
    """None for USSIV, and where the moments' covariance is singular."""
    on_bound: tuple[str, ...]
    provenance: Provenance
    notes: tuple[str, ...]
    dof: float | None = None
    """The degrees of freedom of the t distribution that Wald intervals use; None for the normal."""
    _controls: Deferred[list[tuple[str, float, float]]] | None = field(default=None, compare=False)
    _single_instrument: tuple[str, float] | None = None
    """The regressor's name and its first-stage F, if tF applies."""

    @property
    def _control_rows(self) -> list[tuple[str, float, float]]:
        return [] if self._controls is None else self._controls.value

    @property
    def controls(self) -> "pd.DataFrame":
        """The controls' `estimate` and `std_error`, by term. Absorbed effects and redundant terms are left out."""
        import pandas as pd

        frame = pd.DataFrame(self._control_rows, columns=["term", "estimate", "std_error"])
        return frame.set_index("term").astype(float)

    def wald_intervals(self, alpha: float = 0.05) -> ByName[Interval]:
        """Each estimate plus and minus a normal or t quantile times its standard error."""
        return ByName((name, self._wald(value, self.std_errors[name], alpha)) for name, value in self.params.items())

    def tf_interval(self, alpha: float = 0.05) -> Interval:
        """The estimate plus and minus its standard error times the tF critical value for the first-stage F."""
        if self._single_instrument is None:
            raise SpecificationError(
                "A tF interval is for the IV estimate of a linear model with one endogenous regressor and one "
                "instrument. Use confidence_set with method='clr' or 'lc' instead."
            )
        name, first_stage_f = self._single_instrument
        if np.isnan(first_stage_f):
            raise NumericalError("There is no tF interval: the first-stage F is undefined. diagnostics() says why.")
        # Any t quantile stretches it as it does the Wald interval.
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


@dataclass(frozen=True, repr=False)
class Diagnostics(Result):
    """The strength of identification. A statistic that does not apply to the model is None, or empty."""

    provenance: Provenance
    notes: tuple[str, ...] = ()
    first_stage_f: ByName[float] = ByName()
    conditional_f: ByName[float] = ByName()
    """Sanderson and Windmeijer's F for each regressor, given the others."""
    cragg_donald_f: float | None = None
    kleibergen_paap_f: float | None = None
    effective_f: float | None = None
    rank_f: float | None = None
    """Beyond linear IV: the CLR test's rank statistic at the estimate, over the number of moments."""
    effective_f_critical_values: ByLevel = ByLevel()
    jackknife_f: float | None = None

    @property
    def _has_undefined(self) -> bool:
        return any(value == "nan" for _, value in self._rows())

    def _title(self) -> str:
        return "Strength of identification"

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
        if self.jackknife_f is not None and self.provenance.moments >= _MANY_INSTRUMENTS:
            rows.append(("Mikusheva-Sun jackknife F (weak below 4.14)", number(self.jackknife_f)))
        return rows + ([] if self.rank_f is None else [("Jacobian rank F, at the estimate", number(self.rank_f))])
