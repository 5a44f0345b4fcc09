"""Every covariance, and the one place where `cov=` is resolved."""

import dataclasses
from typing import Any, Literal

from .._errors import unknown_name
from .._types import Column
from .base import Covariance
from .cluster import Cluster
from .driscoll_kraay import DriscollKraay
from .hac import HAC
from .har import HAR
from .homoskedastic import Homoskedastic
from .robust import Robust

# The first covariance here is the default.
COVARIANCES: dict[str, type[Covariance]] = {
    kind._name: kind for kind in (Robust, Homoskedastic, HAC, HAR, Cluster, DriscollKraay)
}
CovarianceName = Literal["robust", "homoskedastic", "hac", "har", "driscoll-kraay"]
"""The covariances that need no options, and so can be given as a string."""


class _Default(str):
    """A string that reads "robust" in a signature, but tells an omitted `cov=` from one that was asked for."""


DEFAULT: Any = _Default(Robust._name)


def options_of(kind: Any) -> dict[str, bool]:
    """Return the names of a covariance's options, and whether each must be given."""
    return {field.name: field.default is dataclasses.MISSING for field in dataclasses.fields(kind)}


def find_covariance(cov: object, entity: Column | None = None) -> Covariance:
    """Return the covariance that `cov=` asks for. The default is robust, or clustered by the `entity` in a panel."""
    if cov is None or isinstance(cov, _Default):
        return Robust() if entity is None else Cluster(entity)
    if isinstance(cov, Covariance):
        return cov
    plain = [name for name, kind in COVARIANCES.items() if not any(options_of(kind).values())]
    if isinstance(cov, str) and cov.lower() in plain:
        return COVARIANCES[cov.lower()]()
    calls = [
        f"{kind.__name__}({', '.join(repr(name) for name, needed in options.items() if needed)})"
        for kind in COVARIANCES.values()
        if (options := options_of(kind))
    ]
    raise unknown_name("covariance", cov, [*plain, *calls])


def first_stage_label(description: str) -> str:
    """Return the label of first-stage statistics, given the description of the covariance that a result stores."""
    return (Homoskedastic if description.startswith(str(Homoskedastic())) else Robust)._name
