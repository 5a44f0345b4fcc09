"""From a dynamic panel's formula and instruments to the columns of its stacked equations."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _limits
from .._data.row_index import RowIndex
from .._data.table import Table, check_finite
from .._declaration.formula import INTERCEPT, Formula
from .._declaration.names import references
from .._declaration.panel_lags import PanelLags
from .._design.panel_transforms import Equations
from .._errors import SpecificationError, unknown_name
from .._types import Array
from .iv_data import Variables, control_matrix, outcome_column, shift_values
from .iv_terms import IndexTerms

# A transformation leaves only rounding errors of a column that is constant within units. A column counts as removed if
# less than this share of its length is left.
_REMOVED = 1e-13


class Regression:
    """A formula's outcome and regressors in levels, on some rows. `constant` says whether it has an intercept."""

    def __init__(self, variables: Variables, rows: Array) -> None:
        formula = variables.formula
        outcome, (term,) = outcome_column(formula, variables, rows)
        self.outcome = formula.label(term)
        check_finite(repr(self.outcome), outcome[:, 0], rows)
        matrix, names, _ = control_matrix(variables, rows, IndexTerms(formula, variables.factors(rows)).text)
        self.constant = INTERCEPT in names
        is_kept = np.array(names) != INTERCEPT
        self.names = [name for name in names if name != INTERCEPT]
        self.values = np.hstack([outcome, matrix[:, is_kept]])
        if self.outcome in self.names or not self.names:
            raise SpecificationError("The formula needs regressors other than its outcome, as in 'y ~ lag(y) + x'.")

    def exogenous(self, declared: Sequence[str], columns: list[str]) -> list[str]:
        """Return the regressors that are `declared` exogenous, or that use only declared columns, as their lags do."""

        def columns_of(term: str) -> set[str]:
            factors = [term] if term in columns else re.split(r":(?![^()]*\))", re.sub(r"\[.*?\]", "", term))
            texts = (f"`{each}`" if each in columns else each for each in factors)
            return {each.column for text in texts for each in references(text, columns)}

        written = {re.sub(r"[\s`]", "", str(name)): str(name) for name in declared}
        named = {name.strip("`") for name in written.values()} & set(columns)
        found = [name for name in self.names if re.sub(r"\s", "", name) in written or columns_of(name) <= named]
        covered = {re.sub(r"\s", "", each) for name in found for each in (name, *columns_of(name))}
        for bare, name in written.items():
            if bare not in covered:
                raise unknown_name("regressor in exogenous=", name, self.names)
        if lagged := [name for name in found if columns_of(name) & columns_of(self.outcome)]:
            raise SpecificationError(f"{lagged[0]} is built from the outcome, so it cannot be strictly exogenous.")
        return found


def parse(formula: Any) -> Formula:
    """Read a dynamic panel's formula as an IV formula that has no endogenous regressors and no instruments."""
    if not isinstance(formula, str) or formula.count("~") != 1 or re.search(r"\|(?![^(]*\))", formula):
        raise SpecificationError(
            f"A dynamic panel's formula looks like 'y ~ lag(y) + x', not {formula!r}. Its instruments go in "
            "instruments=, and the units' effects are always removed."
        )
    return Formula.parse(f"{formula} + [0 ~ 0]")


def on_all_rows(values: Any, rows: Array, length: int) -> Any:
    """Return a sparse matrix that has these values in some rows."""
    from scipy import sparse

    return sparse.eye_array(length, format="csc")[:, rows].tocsr() @ sparse.csr_array(values)


def period_dummies(index: RowIndex, rows: Array, labels: list[Any]) -> tuple[list[str], Any]:
    """Return the names and columns of a dummy for each period but the first. `labels` are the columns of `time=`."""
    from scipy import sparse

    _, first, codes = np.unique(index.time[rows], return_index=True, return_inverse=True)
    name = ":".join(str(each.name) for each in labels)
    dates = ("-".join(str(each.iloc[row]).removesuffix(".0") for each in labels) for row in rows[first[1:]])
    return [f"{name}[T.{date}]" for date in dates], sparse.eye_array(len(first), format="csr")[codes][:, 1:]


def transformed(matrix: Any, columns: Any) -> Any:
    """Return `matrix @ columns`, with exact zeros in a column that the transformation removes."""
    from scipy import sparse

    found = matrix @ columns
    before, after = (np.sqrt(np.asarray(each.power(2).sum(axis=0))) for each in (columns, found))
    return found @ sparse.diags_array(1.0 * (after > _REMOVED * before))


def expression_values(text: str, table: Table, index: RowIndex) -> Array:
    """Return the values of an instrument's expression on all the table's rows, with NaN where an input is missing."""
    values = shift_values(text, table.names, table.numeric, index)
    check_finite(f"The instrument {text!r}", np.where(np.isnan(values), 0, values), np.arange(len(values)))
    return values


@dataclass(frozen=True)
class LagInstrument:
    """The description of one column that a `PanelLags` gives."""

    name: str
    lag: int
    period: int | None
    """This is the only period in which the instrument is not zero. A collapsed instrument has none."""


def lag_instruments(
    item: PanelLags, values: Array, index: RowIndex, parts: Sequence[Equations]
) -> tuple[list[LagInstrument], Any]:
    """Return the instruments of one `PanelLags` and their columns, for the transformed equations and any in levels.

    `values` are those of the variable that is lagged. The equations in levels get only the variable's first difference
    at lag `item.first - 1`, or at lag zero if that would be a lead. Longer lags of the difference would add nothing.
    """
    from scipy import sparse

    longest = int(index.time.max()) + 1
    lags = range(item.first, 1 + (longest if item.last is None else min(item.last, longest)))
    in_levels = max(item.first - 1, 0)
    series = [
        [(f"lag({item.column}, {lag})", values, lag) for lag in lags],
        [(f"lag(diff({item.column}), {in_levels})", values - index.shift(values, 1), in_levels)],
    ]
    found: list[LagInstrument] = []
    blocks = []
    for equations, own in zip(parts, series, strict=False):
        dates = index.time[equations.rows] + equations.delay
        columns = [sparse.csr_array((len(equations.rows), 0))]
        for name, variable, lag in own:
            lagged = index.shift(variable, lag - equations.delay)[equations.rows]
            present = np.flatnonzero(~np.isnan(lagged))
            periods, codes = np.unique(dates[present] * (not item.collapse), return_inverse=True)
            if item.collapse:
                found += [LagInstrument(name, lag, None) for _ in periods]
            else:
                found += [LagInstrument(f"{name} in period {period + 1}", lag, period) for period in periods.tolist()]
            _limits.check_limit("instruments", len(found), _limits.MOMENTS, "Use last=, or collapse=True.")
            columns.append(sparse.csr_array((lagged[present], (present, codes)), shape=(len(dates), len(periods))))
        blocks.append(sparse.hstack(columns))
    if not blocks[0].shape[1]:
        raise SpecificationError(f"{item} gives no instrument: no row in use has a lag of {item.first} or more.")
    return found, sparse.block_diag(blocks)
