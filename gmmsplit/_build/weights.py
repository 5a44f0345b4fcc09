"""What `weights=` and `weight_type=` say about a table's rows."""

from typing import Any, get_args

import numpy as np

from .._data.table import Table
from .._errors import DataError, SpecificationError, unknown_name
from .._notes import detail
from .._types import Array
from .options import WeightType


class RowWeights:
    """The weights of a table's rows.

    `counted` says whether they are frequency weights, and `wanted` marks the rows whose weight is not zero.
    """

    def __init__(self, table: Table, weights: Any, weight_type: Any) -> None:
        if weight_type not in get_args(WeightType):
            raise unknown_name("weight_type", weight_type, get_args(WeightType))
        self.counted: bool = weight_type == "frequency"
        self._values: Array | None = None
        self.missing: dict[str, Array] = {}
        self.wanted: Array | bool = True
        if weights is None:
            if self.counted:
                raise SpecificationError("weight_type='frequency' needs weights=, the number of cases in each row.")
            return
        holder, name = table.holding(weights, "weights")
        values = holder.numeric(name)
        self._values = values
        if (bad := (values < 0) | np.isinf(values)).any():
            raise DataError(f"Weights must be finite and not negative, but row {bad.argmax()} has {values[bad][0]}.")
        if self.counted and (bad := values % 1 > 0).any():
            raise DataError(f"Frequency weights must be whole numbers, but row {bad.argmax()} has {values[bad][0]}.")
        self.missing = {"the weights": np.isnan(values)}
        self.wanted = values != 0

    def of(self, rows: Array) -> Array | None:
        """Return these rows' weights for a `Design`: frequency weights as they are, and others with a mean of one."""
        if self._values is None:
            return None
        return self._values[rows] if self.counted else self._values[rows] / self._values[rows].mean()

    def counts(self, rows: Array) -> Array | None:
        """Return the rows' frequency weights, or None if the weights are not frequencies."""
        return self.of(rows) if self.counted else None

    def notes(self, observations: int) -> list[str]:
        if self.counted:
            return [detail(f"Rows have frequency weights, and stand for {observations:,} observations.")]
        return [] if self._values is None else [detail("Rows are weighted.")]
