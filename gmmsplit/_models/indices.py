"""From the formulas of `controls=` to the terms of each linear index."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _limits
from .._data.row_index import RowIndex
from .._data.table import Table
from .._declaration.formula import Formula
from .._design.design import Design, sample_design
from .._design.rounding import without_noise
from .._design.shrinkage import FITTED_EXACTLY
from .._errors import SpecificationError
from .._moments.indices import Index
from .._types import Array
from .iv_data import Variables, control_matrix
from .rows import Rows
from .weights import RowWeights


class IndexFormulas:
    def __init__(self, controls: Any, table: Table, index: RowIndex, parameters: Collection[str]) -> None:
        controls = {} if controls is None else controls
        if not isinstance(controls, Mapping) or not all(
            isinstance(each, str) for pair in controls.items() for each in pair
        ):
            raise SpecificationError("controls must map a name to a formula, such as {'xb': '1 + age + C(state)'}.")
        for name in controls:
            if name in table or name in parameters:
                raise SpecificationError(f"The index {name!r} of controls= is also a parameter or a column. Rename it.")
        formulas = {name: Formula.of_terms(text) for name, text in controls.items()}
        self.names, self.shifted = list(controls), any(formula.shifts for formula in formulas.values())
        self._variables = {
            name: Variables(formula, table, index, RowWeights(table, None, "analytic"), None, with_outcome=False)
            for name, formula in formulas.items()
        }

    @property
    def missing(self) -> dict[str, Array]:
        return {name: rows for each in self._variables.values() for name, rows in each.missing.items()}

    def build(self, rows: Rows) -> tuple[list[Index], list[str]]:
        """The indices, and the terms that were dropped as redundant. So are rows in no category, and singletons."""
        for variables in self._variables.values():
            rows.drop_missing(variables.lack_a_category(rows.used), "a category of the controls")
        indices, dropped = self._indices(rows)
        # A row with a dummy of its own is fitted exactly, which leaves that moment without a variance.
        alone = [np.sum(each.basis**2, axis=0) > (1 - FITTED_EXACTLY) * len(rows.used) for each in indices]
        if 0 < np.sum(singletons := np.any(alone, axis=0)) < len(rows.used):
            rows.drop_singletons(np.flatnonzero(~singletons))
            return self._indices(rows)
        return indices, dropped

    def _indices(self, rows: Rows) -> tuple[list[Index], list[str]]:
        indices, dropped = [], []
        for name, variables in self._variables.items():
            matrix, terms, rounded_again = control_matrix(variables, rows.used, _limits.INDEX_TERMS)
            design = Design(matrix, terms, 0, replace(rows.index, clusters=()))
            built = without_noise(design, sample_design(design, np.arange(design.n)), rounded_again)[1]
            if not (kept := built.independent).any():
                raise SpecificationError(f"The formula of the index {name!r} has no term that is not zero.")
            dropped += np.array(terms)[~kept].tolist()
            indices.append(Index(name, tuple(np.array(terms)[kept].tolist()), matrix[:, kept], built.transform[kept]))
        return indices, dropped
