"""The attributes through which the maketables package reads another package's estimates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .._types import Interval
from .base import Provenance
from .specification import Specification

if TYPE_CHECKING:
    import pandas as pd


class MaketablesPlugin:
    """The part of `Fit` that maketables reads.

    A fit that was pickled without a `Specification` gives only its coefficients and its number of rows.
    """

    params: Mapping[str, float]
    std_errors: Mapping[str, float]
    dof: float | None
    provenance: Provenance
    _specification: Specification | None

    @property
    def _control_rows(self) -> list[tuple[str, float, float]]:
        raise NotImplementedError

    def _wald(self, value: float, error: float, alpha: float) -> Interval:
        raise NotImplementedError

    @property
    def _described(self) -> Specification:
        return self._specification or Specification(observations=self.provenance.rows_used)

    @property
    def __maketables_coef_table__(self) -> "pd.DataFrame":
        import pandas as pd

        rows = [*((name, value, self.std_errors[name]) for name, value in self.params.items()), *self._control_rows]
        table = pd.DataFrame(rows, columns=["Coefficient", "b", "se"]).set_index("Coefficient")
        table["t"] = table["b"] / table["se"]
        below = -np.abs(table["t"])
        table["p"] = 2 * (special.ndtr(below) if self.dof is None else special.stdtr(self.dof, below))
        for level, alpha in ((95, 0.05), (90, 0.1)):
            table[f"ci{level}l"], table[f"ci{level}u"] = self._wald(table["b"], table["se"], alpha)
        return table

    @property
    def __maketables_depvar__(self) -> str:
        return self._described.outcome or "GMM"

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._described.absorbed).replace(":", "^") or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        clusters = "+".join(name for name, _ in self._described.clusters)
        return {"vcov_type": self._described.covariance or None, "clustervar": clusters or None}

    def __maketables_stat__(self, key: str) -> int | str | None:
        described = self._described
        known: dict[str, int | str | None] = {
            "N": described.observations or None,
            "n_clusters": min((count for _, count in described.clusters), default=None),
            "se_type": described.covariance or None,
        }
        return known.get(key)
