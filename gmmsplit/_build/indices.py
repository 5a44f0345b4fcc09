"""From the formulas of `controls=` to the terms of each linear index."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._data.row_index import RowIndex
from .._data.table import Table
from .._declaration.formula import INTERCEPT, Formula
from .._design.design import Design, SampleDesign, sample_design
from .._design.groups import singletons
from .._design.rounding import without_noise
from .._errors import SpecificationError
from .._strong.indices import Category, Index
from .._types import Array
from .iv_data import Variables, control_matrix
from .iv_terms import IndexTerms
from .rows import Rows
from .weights import RowWeights


class IndexFormulas:
    """The formulas of `controls=`, one for each index, with the columns that they use."""

    def __init__(
        self, controls: Any, table: Table, index: RowIndex, parameters: Collection[str], weights: RowWeights
    ) -> None:
        controls = {} if controls is None else controls
        if not isinstance(controls, Mapping) or not all(
            isinstance(each, str) for pair in controls.items() for each in pair
        ):
            raise SpecificationError("controls must map a name to a formula, such as {'xb': '1 + age + C(state)'}.")
        for name in controls:
            if name in table or name in parameters:
                raise SpecificationError(f"The index {name!r} of controls= is also a parameter or a column. Rename it.")
        formulas = {name: Formula.of_terms(text) for name, text in controls.items()}
        self.names = list(controls)
        self.shifted = any(formula.shifts for formula in formulas.values())
        self._variables = {
            name: Variables(formula, table, index, weights, None, with_outcome=False)
            for name, formula in formulas.items()
        }

    @property
    def missing(self) -> dict[str, Array]:
        return {name: rows for each in self._variables.values() for name, rows in each.missing.items()}

    @property
    def variables(self) -> list[Variables]:
        return list(self._variables.values())

    def build(self, rows: Rows) -> tuple[list[Index], Array]:
        """Return the indices, and a mask of the singletons.

        A singleton is a row that an index fits exactly, and which therefore carries no information.
        """
        indices = []
        alone = np.zeros(len(rows.used), dtype=bool)
        for name, variables in self._variables.items():
            terms = IndexTerms(variables.formula, variables.factors(rows.used))
            categories = tuple(map(Category, terms.categories))
            index, design, built = _index(name, variables, rows.used, terms.beside_categories, categories)
            with_dummies = partial(_written_out, name, variables, rows.used, terms.text) if categories else None
            indices.append(replace(index, width=terms.width, with_dummies=with_dummies))
            alone |= singletons(design, built)
        return indices, alone


def _written_out(name: str, variables: Variables, rows: Array, text: str) -> Index:
    """Return the index with a dummy column for each category, in place of absorbed effects."""
    return _index(name, variables, rows, text, ())[0]


def _index(
    name: str, variables: Variables, rows: Array, text: str, categories: tuple[Category, ...]
) -> tuple[Index, Design, SampleDesign]:
    """Return the index with the terms in `text` and the absorbed `categories`, its design, and that design's bases."""
    matrix, terms, rounded_again = control_matrix(variables, rows, text)
    effects = np.array([each.codes for each in categories]) if categories else None
    weights = variables.weights
    layout = replace(variables.index.take(rows), clusters=())
    design = Design(matrix, terms, len(terms), layout, None, weights.of(rows), effects, weights.counted)
    design = without_noise(design, sample_design(design, np.arange(design.n)), rounded_again)[0]
    built = sample_design(design, np.arange(design.n), corrected=True)
    if not built.partialled:
        raise SpecificationError(f"The formula of the index {name!r} has no term that is not zero.")
    # The categories span the constant. It still stays a term, so that a constant among the instruments is not reported
    # as redundant.
    kept = built.independent | ((np.array(terms) == INTERCEPT) & bool(categories))
    names, redundant = (tuple(np.array(terms)[mask].tolist()) for mask in (kept, ~kept))
    return Index(name, names, matrix[:, kept], built.partialled, len(names), categories, redundant), design, built
