"""Tests and confidence sets for GMM and IV models that stay valid under weak identification."""

import typing as _typing
from importlib import import_module as _import_module

from ._version import __version__

if _typing.TYPE_CHECKING:
    from . import critical_values, datasets
    from ._covariances.cluster import Cluster
    from ._covariances.driscoll_kraay import DriscollKraay
    from ._covariances.hac import HAC
    from ._covariances.har import HAR
    from ._covariances.robust import Robust
    from ._declaration.panel_lags import PanelLags
    from ._declaration.splits import Split
    from ._errors import DataError, GmmsplitError, GmmsplitWarning, NumericalError, SpecificationError
    from ._models.dynamic_panel import DynamicPanel
    from ._models.gmm import GMM
    from ._models.iv import IV
    from ._models.minimum_distance import MinimumDistance
    from ._models.simulation import simulate
    from ._models.tabulate import table
    from ._readers.reading import read_table
    from ._reports.base import Provenance
    from ._reports.plots import plot
    from ._reports.results import Diagnostics, Fit, JTest, TestResult
    from ._reports.sets import ConfidenceRegion, ConfidenceSet
    from ._reports.simulation import Simulation
    from ._reports.summary import Summary
    from ._reports.table import RegressionTable

__all__ = [
    "GMM",
    "HAC",
    "HAR",
    "IV",
    "Cluster",
    "ConfidenceRegion",
    "ConfidenceSet",
    "DataError",
    "Diagnostics",
    "DriscollKraay",
    "DynamicPanel",
    "Fit",
    "GmmsplitError",
    "GmmsplitWarning",
    "JTest",
    "MinimumDistance",
    "NumericalError",
    "PanelLags",
    "Provenance",
    "RegressionTable",
    "Robust",
    "Simulation",
    "SpecificationError",
    "Split",
    "Summary",
    "TestResult",
    "__version__",
    "critical_values",
    "datasets",
    "plot",
    "read_table",
    "simulate",
    "table",
]

# Each name is imported when it is first used, as in SciPy, so that importing the package costs nothing.
_HOMES = {
    "._covariances.cluster": ("Cluster",),
    "._covariances.driscoll_kraay": ("DriscollKraay",),
    "._covariances.hac": ("HAC",),
    "._covariances.har": ("HAR",),
    "._covariances.robust": ("Robust",),
    "._readers.reading": ("read_table",),
    "._declaration.panel_lags": ("PanelLags",),
    "._declaration.splits": ("Split",),
    "._errors": ("DataError", "GmmsplitError", "GmmsplitWarning", "NumericalError", "SpecificationError"),
    "._models.dynamic_panel": ("DynamicPanel",),
    "._models.gmm": ("GMM",),
    "._models.iv": ("IV",),
    "._models.minimum_distance": ("MinimumDistance",),
    "._models.simulation": ("simulate",),
    "._models.tabulate": ("table",),
    "._reports.base": ("Provenance",),
    "._reports.plots": ("plot",),
    "._reports.results": ("Diagnostics", "Fit", "JTest", "TestResult"),
    "._reports.sets": ("ConfidenceRegion", "ConfidenceSet"),
    "._reports.simulation": ("Simulation",),
    "._reports.summary": ("Summary",),
    "._reports.table": ("RegressionTable",),
}


def _load(name: str) -> object:
    if name in ("critical_values", "datasets"):
        return _import_module(f".{name}", __name__)
    for module, names in _HOMES.items():
        if name in names:
            value = getattr(_import_module(module, __name__), name)
            globals()[name] = value
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


if not _typing.TYPE_CHECKING:  # A type checker would take a module's `__getattr__` to mean that every name exists.
    __getattr__ = _load


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
