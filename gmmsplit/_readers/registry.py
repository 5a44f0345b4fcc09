"""The packages whose fits can be read, and the one place where a fit is matched with its reader."""

from collections.abc import Callable
from typing import Any

from .._errors import GmmsplitError, SpecificationError, listing
from . import from_linearmodels, from_pyfixest, from_statsmodels
from .fitted import Fitted

_READERS: dict[str, Callable[[Any], Fitted]] = {
    "linearmodels": from_linearmodels.read,
    "pyfixest": from_pyfixest.read,
    "statsmodels": from_statsmodels.read,
}


def package_of(result: object) -> str | None:
    """Return the name of the package that made a fit, if it is one that we read. A user's subclass counts."""
    packages = (kind.__module__.split(".")[0] for kind in type(result).__mro__)
    return next((name for name in packages if name in _READERS), None)


def several_fits(result: Any) -> list[Any] | None:
    """Return the fits of a result that holds several, as pyfixest's does for a formula with `sw` or `csw`."""
    return list(result.to_list()) if package_of(result) and hasattr(result, "all_fitted_models") else None


def read_fitted(result: object) -> Fitted:
    if (package := package_of(result)) is None:
        raise SpecificationError(f"from_fitted takes an IV fit of {listing(_READERS)}, not a {type(result).__name__}.")
    try:
        return _READERS[package](result)
    except GmmsplitError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise SpecificationError(
            f"This {package} fit does not hold what we read from it ({type(error).__name__}: {error}). Declare the "
            "model with IV(formula, data) instead."
        ) from error
