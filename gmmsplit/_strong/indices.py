"""The terms of a linear index."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Category:
    """A term that is made of categories alone, such as `C(state):C(year)`."""

    factors: dict[str, Any]
    """Each factor's label, with its values as a pandas Categorical."""

    @cached_property
    def codes(self) -> Array:
        codes = np.zeros(1, dtype=int)
        for values in self.factors.values():
            codes = np.unique(codes * len(values.categories) + values.codes, return_inverse=True)[1]
        return codes

    @property
    def label(self) -> str:
        return ":".join(self.factors)

    def level_names(self, levels: Array) -> list[str]:
        rows = np.unique(self.codes, return_index=True)[1][levels]
        names = (":".join(f"{label}[{values[row]}]" for label, values in self.factors.items()) for row in rows)
        return [name.replace(".0]", "]") for name in names]  # Numeric columns are held as floats.


@dataclass(frozen=True, eq=False)
class Index:
    """A linear index, described by its name and by the terms that it combines."""

    name: str
    terms: tuple[str, ...]
    columns: Array
    """The values of the terms, as rows x terms."""
    size: int
    """The number of the index's coefficients."""
    width: int
    """The approximate number of columns that the index has when it is `written_out`."""
    categories: tuple[Category, ...] = ()
    """Further terms, whose dummies are absorbed and never formed."""
    redundant: tuple[str, ...] = ()
    """The terms that were dropped."""
    with_dummies: Callable[[], "Index"] | None = None

    @cached_property
    def effects(self) -> Array:
        """The rows' levels in each category, as categories x rows."""
        return np.array([each.codes for each in self.categories], dtype=int).reshape(-1, len(self.columns))

    @cached_property
    def written_out(self) -> "Index":
        """The same index with a column for every coefficient."""
        return self if self.with_dummies is None else self.with_dummies()
