"""Tests and confidence sets for GMM and IV models that stay valid under weak identification."""

from . import critical_values, datasets
from ._data.reading import read_table
from ._declaration.covariances import HAC, Cluster, Robust
from ._declaration.splits import Split
from ._errors import DataError, GmmsplitError, GmmsplitWarning, NumericalError, SpecificationError
from ._models.gmm import GMM
from ._models.iv import IV
from ._models.simulation import simulate
from ._reports.base import Provenance
from ._reports.plots import plot
from ._reports.results import Diagnostics, Fit, JTest, TestResult
from ._reports.sets import ConfidenceRegion, ConfidenceSet
from ._reports.simulation import Simulation
from ._reports.summary import Summary
from ._version import __version__

__all__ = [
    "GMM",
    "HAC",
    "IV",
    "Cluster",
    "ConfidenceRegion",
    "ConfidenceSet",
    "DataError",
    "Diagnostics",
    "Fit",
    "GmmsplitError",
    "GmmsplitWarning",
    "JTest",
    "NumericalError",
    "Provenance",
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
]
