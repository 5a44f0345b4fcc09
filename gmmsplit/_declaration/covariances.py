"""The choices for `cov=`."""

from dataclasses import dataclass, replace
from typing import Any

from .._errors import SpecificationError, check_count, unknown_name

# Newey and West's (1994) rates: the automatic number of lags is 4 (n / 100) ** rate.
_KERNEL_RATES = {"bartlett": 2 / 9, "parzen": 4 / 25, "quadratic-spectral": 2 / 25}


@dataclass(frozen=True)
class Robust:
    """A covariance for independent rows that allows heteroskedasticity.

    `center` subtracts the moments' mean first. `reduced_form` builds the covariance from what is left
    of the residuals after regressing them on the instruments, as Stata's weakiv does.
    """

    center: bool = False
    reduced_form: bool = False

    def __str__(self) -> str:
        return "robust" + ", centred" * self.center + ", reduced form" * self.reduced_form


@dataclass(frozen=True)
class HAC:
    """A covariance that allows heteroskedasticity and autocorrelation.

    Lag j has the kernel's weight at `j / (lags + 1)`. `kernel` is "bartlett", "parzen" or
    "quadratic-spectral" ("qs"). With `lags=None` the number of lags follows from the sample size.
    """

    lags: int | None = None
    kernel: str = "bartlett"
    center: bool = False

    def __post_init__(self) -> None:
        if self.lags is not None:
            object.__setattr__(self, "lags", check_count("lags", self.lags, 0))
        kernel = str(self.kernel).lower().replace("_", "-").replace(" ", "-")
        kernel = "quadratic-spectral" if kernel == "qs" else kernel
        if kernel not in _KERNEL_RATES:
            raise unknown_name("kernel", self.kernel, _KERNEL_RATES)
        object.__setattr__(self, "kernel", kernel)

    def __str__(self) -> str:
        lags = "automatic" if self.lags is None else self.lags
        return f"HAC, {self.kernel} kernel, {lags} lags" + ", centred" * self.center


@dataclass(frozen=True)
class Cluster:
    """A covariance that allows any dependence among rows with the same value of `column`.

    `column` is a column's name, or an array with one label for each row.
    """

    column: Any

    def __post_init__(self) -> None:
        if isinstance(self.column, list | tuple) and 0 < len(self.column) < 4 and isinstance(self.column[0], str):
            raise SpecificationError("Clustering is one-way: give Cluster the name of one column, as a string.")

    def __str__(self) -> str:
        return f"clustered by {self.column}" if isinstance(self.column, str) else "clustered"


@dataclass(frozen=True)
class Homoskedastic:
    """What `cov="homoskedastic"` stands for."""

    def __str__(self) -> str:
        return "homoskedastic"


Covariance = Robust | HAC | Cluster | Homoskedastic


def as_covariance(cov: object) -> Covariance:
    if isinstance(cov, Covariance):
        return cov
    if isinstance(cov, str) and cov.lower() in ("robust", "homoskedastic"):
        return Robust() if cov.lower() == "robust" else Homoskedastic()
    choices = ["robust", "homoskedastic", "Robust()", "HAC()", "Cluster('column')"]
    raise unknown_name("covariance", cov, choices)


def with_lags_chosen(cov: Covariance, rows: int) -> Covariance:
    """Fix an automatic bandwidth. It uses no residuals, so it is the same at every parameter value."""
    if isinstance(cov, HAC) and cov.lags is None:
        return replace(cov, lags=int(4 * (rows / 100) ** _KERNEL_RATES[cov.kernel]))
    return cov
