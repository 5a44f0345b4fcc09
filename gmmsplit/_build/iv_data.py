"""From a formula and one or two tables to the matrices of a linear model.

A cell is a group of rows that have the same controls, instruments and fixed effects. A large design whose rows often
repeat stores one row for each cell.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _limits
from .._data import precision
from .._data.row_index import RowIndex
from .._data.table import Table, check_finite, several, warn_of_near_duplicates
from .._declaration import formula as formulas
from .._declaration.factors import Factors
from .._declaration.formula import INTERCEPT, Formula
from .._declaration.leaves import leaves_of
from .._declaration.terms import factors_of
from .._design.bases import dense
from .._design.design import MANY_INSTRUMENTS, Design
from .._errors import SpecificationError, warn
from .._numerics.linalg import TINY
from .._types import Array
from .iv_terms import CheckedTerms, factors_that_can_lose_rows, missing_categories
from .weights import RowWeights

# Below this many rows, collapsing equal rows into cells, or keeping dummies sparse, saves nothing.
LEAST_ROWS_FOR_CELLS = 10_000
# Normal equations keep about half the digits, so controls that span the constant fit it this closely.
_FITS_CONSTANT = 1e-7
_READS_MISSING = re.compile(
    r"\.((?:is|not)(?:na|nan|null|finite)|fillna|[fb]fill|interpolate|combine_first|nan_to_num|fmax|fmin)\s*\("
)


class Variables:
    """The columns that a formula uses, with weights and fixed effects, over all of one table's rows."""

    def __init__(
        self, formula: Formula, table: Table, index: RowIndex, weights: RowWeights, absorb: Any, *, with_outcome: bool
    ) -> None:
        import pandas as pd

        formula = formula.bound(table.names)
        self.formula = formula
        text = f"{formula.outcome} + {formula.right_side}" if with_outcome else formula.right_side
        self.index = index
        self.known = table.names
        self.columns: dict[str, Any] = {}
        self._last: tuple[Array, Factors] | None = None
        for name in formulas.variables(text, [*formula.columns, *formula.shifts]):
            own = formula.column(name)
            if name in formula.shifts:
                self.columns[name] = shift_values(formula.shifts[name], table.names, table.numeric, index)
            elif table.is_label(own) or (not table.fits_floats(own) and formulas.only_as_category(name, text)):
                self.columns[name] = pd.Categorical(table.series(own))
                warn_of_near_duplicates(self.columns[name].categories, own)
            else:
                self.columns[name] = table.numeric(own)
        self.missing = {repr(formula.label(name)): np.asarray(pd.isna(values)) for name, values in self.columns.items()}
        if (call := _READS_MISSING.search(text)) and any(map(np.any, self.missing.values())):
            warn(
                f"Rows with a missing value are dropped before the formula is evaluated, so {call[1]} never sees one. "
                "To keep those rows, compute that term as a column of the data."
            )
        self.weights = weights
        self.missing |= weights.missing
        self.effects = [table.codes(effect, "absorb") for effect in several(absorb)]
        self.missing.update({f"absorbed effect {j}": codes < 0 for j, codes in enumerate(self.effects)})

    def complete_rows(self) -> Array:
        rows = np.flatnonzero(self.weights.wanted & ~np.logical_or.reduce(list(self.missing.values())))
        return rows[~self.lack_a_category(rows)]

    def lack_a_category(self, rows: Array) -> Array:
        """Return a mask of the rows that a term of the formula, such as a `pd.cut`, puts in no category."""
        if not factors_that_can_lose_rows(self.formula):
            return np.zeros(len(rows), dtype=bool)
        return missing_categories(self.formula, self.factors(rows))

    def factors(self, rows: Array) -> Factors:
        """Return the formula's factors on these rows. They are cached, and evaluated again only if the rows change."""
        if self._last is None or not np.array_equal(self._last[0], rows):
            self._last = rows, Factors(self.formula, _frame([(self.columns, rows)], list(self.columns), self.formula))
        return self._last[1]

    def sortable(self, rows: Array, formula: Formula) -> dict[str, Array]:
        """Return each variable as numbers, so that a split can check whether the rows are sorted by it."""
        return {formula.label(name): getattr(values, "codes", values)[rows] for name, values in self.columns.items()}


def shift_values(call: str, names: list[str], column: Any, index: RowIndex) -> Array:
    """Evaluate a call of lag, lead or diff.

    `column` returns a column's values by name, with or without a leading axis of replications.
    """
    from .._moments.symbolic import Formulas

    expression = formulas.read_shift(call, names)
    raw = {leaf: index.shift(column(leaf.column), leaf.lag) for leaf in leaves_of([expression])}
    if not raw:
        raise SpecificationError(f"{call} in the formula uses no column.")
    stacks = {leaf: np.atleast_2d(values) for leaf, values in raw.items()}
    count, rows = max(values.shape for values in stacks.values())
    values = Formulas((), [expression])(np.empty((count, 0)), stacks, rows, replication=np.arange(count))[:, 0]
    # Only a missing input makes a missing value. Any other NaN becomes infinite, and is reported as a fault.
    absent = np.logical_or.reduce([np.broadcast_to(np.isnan(each), values.shape) for each in stacks.values()])
    values = np.where(absent, np.nan, np.where(np.isnan(values), np.inf, values))
    return values if any(each.ndim == 2 for each in raw.values()) else values[0]


@dataclass(frozen=True)
class Matrices:
    """The arrays and names that result from evaluating a linear model's formula."""

    outcome: Array
    outcome_name: str
    endogenous: list[Array]
    """The endogenous regressors, as one n x p matrix for each table."""
    names: tuple[str, ...]
    designs: list[Design]
    terms: list[str]
    """The formula's own names for the outcome, the endogenous regressors and the design's columns."""
    caution: str | None
    """A warning if some term that is taken as exogenous is built from an endogenous regressor."""
    rounded_again: Callable[[], Any]
    """A function that builds the first design's columns again, from data with other rounding errors."""
    exogenous_columns: list[str]
    """The columns of the data that the controls and instruments read."""


def build_matrices(formula: Formula, parts: list[tuple[Variables, Array]]) -> Matrices:
    """Evaluate the formula on the given rows of the main table and of any auxiliary one.

    The tables are stacked first, so that both get the same columns for the same categories.
    """
    main, main_rows = parts[0]
    stack = [(variables.columns, rows) for variables, rows in parts]
    factors = main.factors(main_rows)
    if len(parts) > 1:
        factors = Factors(formula, _frame(stack, list(parts[-1][0].columns), formula))
    frame = factors.frame
    positions = np.concatenate([rows for _, rows in parts])

    exogenous = f"{formula.controls} + {formula.instruments}"
    cell, first = (
        _cells(frame[formulas.variables(exogenous, frame)], main.effects, main_rows)
        if len(parts) == 1 and formulas.is_row_by_row(exogenous)
        else (None, None)
    )
    distinct = factors if first is None else Factors(formula, frame.iloc[first].reset_index(drop=True))
    checked = CheckedTerms(formula, factors, distinct)
    sparse = len(distinct.frame) >= LEAST_ROWS_FOR_CELLS or checked.least_instruments >= MANY_INSTRUMENTS
    outcome, outcome_terms = outcome_column(formula, main, main_rows)
    controls, control_terms = distinct.matrix(checked.controls.text, sparse=sparse)
    has_constant = INTERCEPT in control_terms or bool(main.effects) or _spans_constant(controls)

    def beside_controls(part: str, rows: Factors, sparse: bool) -> tuple[Any, list[str]]:
        """Return the matrix and terms of `part`. Categories lose their first level if the controls hold a constant."""
        matrix, terms = rows.matrix(f"{int(has_constant)} + {part}", sparse=sparse)
        drop = int(has_constant and terms[:1] == [INTERCEPT])
        return matrix[:, drop:], terms[drop:]

    endogenous, endogenous_terms = beside_controls(checked.endogenous.text, factors, False)
    instruments, instrument_terms = beside_controls(checked.instruments.text, distinct, sparse)
    _limits.check_limit("instruments", len(instrument_terms), _limits.CATEGORY_INSTRUMENTS, "Use fewer.")
    _limits.check_limit("controls", len(control_terms), _limits.CONTROLS, "Use absorb= for fixed effects.")
    if not endogenous_terms:
        raise SpecificationError("The formula has no endogenous regressor that varies.")
    columns = _side_by_side(controls, instruments)
    terms = [*outcome_terms, *endogenous_terms, *control_terms, *instrument_terms]
    labels = formula.labels(terms)
    for matrix, names, where in (
        (outcome, labels[:1], main_rows),
        (endogenous, labels[1:], positions),
        (columns, labels[1 + len(endogenous_terms) :], positions if first is None else positions[first]),
    ):
        for j in np.flatnonzero(~np.isfinite(np.asarray(abs(matrix).sum(axis=0)).ravel())):
            check_finite(repr(names[j]), dense(matrix[:, [j]]).ravel(), where)

    whole = Design(columns, tuple(labels[1 + len(endogenous_terms) :]), len(control_terms), main.index, cell, may_defer=len(parts) == 1, lagged_outcomes=checked.lagged_outcomes(main.known))
    designs = []
    cuts = np.cumsum([0, *(len(rows) for _, rows in parts)])
    for (variables, rows), start, stop in zip(parts, cuts, cuts[1:], strict=False):
        effects = np.array([codes[rows] for codes in variables.effects]) if variables.effects else None
        own = columns if len(parts) == 1 else columns[start:stop]
        designs.append(
            replace(
                whole,
                columns=own,
                index=variables.index.take(rows),
                weights=variables.weights.of(rows),
                effects=effects,
                counted=variables.weights.counted,
            )
        )
    parameters = tuple(labels[1 : 1 + len(endogenous_terms)])

    def rounded_again() -> Any:
        again = _rounded_again(formula, distinct.frame)
        again_controls = again.matrix(checked.controls.text, sparse=sparse)[0]
        built = _side_by_side(again_controls, beside_controls(checked.instruments.text, again, sparse)[0])
        return built[: designs[0].columns.shape[0]]

    caution = checked.exogeneity_problem(main.known)
    return Matrices(
        outcome[:, 0], labels[0], np.split(endogenous, cuts[1:-1]), parameters, designs, terms, caution, rounded_again, checked.exogenous_columns(main.known)
    )


def control_matrix(variables: Variables, rows: Array, text: str) -> tuple[Array, tuple[str, ...], Callable[[], Array]]:
    """Return the matrix of the terms in `text`, their names, and a function that builds the matrix again.

    That function uses data with other rounding errors, which shows whether a column is only rounding noise.
    """
    formula = variables.formula
    factors = variables.factors(rows)
    matrix, terms = factors.matrix(text, sparse=False)
    names = tuple(formula.labels(terms))
    for name, values in zip(names, matrix.T, strict=True):
        check_finite(repr(name), values, rows)
    return matrix, names, lambda: _rounded_again(formula, factors.frame).matrix(text, sparse=False)[0]


def _rounded_again(formula: Formula, frame: Any) -> Factors:
    """Return the formula's factors on a copy of the frame whose numbers have other rounding errors of the same size."""
    numbers = [(name, column.to_numpy()) for name, column in frame.items() if column.dtype == float]
    again = {name: precision.rounded_again(each, j) for j, (name, each) in enumerate(numbers)}
    return Factors(formula, frame.assign(**again))


def outcome_column(formula: Formula, variables: Variables, rows: Array) -> tuple[Array, list[str]]:
    """Return the outcome as an n x 1 matrix, and a list that holds its name in the formula."""
    frame = _frame([(variables.columns, rows)], formulas.variables(formula.outcome, list(variables.columns)), formula)
    for name, column in frame.items():
        if hasattr(column, "cat") and column.cat.categories.dtype.kind in "biuf":
            frame[name] = column.astype(float)  # An outcome that is stored as categories of numbers is still numeric.
    factors = Factors(formula, frame)
    if any(factors.levels(each) or factors.least_width(each) > 1 for each in factors_of(formula.outcome)):
        raise SpecificationError(f"The outcome {formula.label(formula.outcome)!r} must be one numeric column.")
    outcome, terms = factors.matrix(f"0 + {formula.outcome}", sparse=False)
    if len(terms) != 1:
        raise SpecificationError(f"The outcome {formula.label(formula.outcome)!r} must be one numeric column.")
    return outcome, terms


def _spans_constant(matrix: Any) -> bool:
    """Whether some combination of the columns is constant, as a full set of dummies is."""
    gram = dense(matrix.T @ matrix)
    ones = np.ones(matrix.shape[0])
    if not gram.size or not np.isfinite(gram).all():
        return False
    scale = 1 / np.sqrt(np.diag(gram) + TINY)
    coefficients = scale * np.linalg.lstsq(gram * np.outer(scale, scale), scale * (matrix.T @ ones))[0]
    return bool(np.abs(matrix @ coefficients - ones).max() < _FITS_CONSTANT)


def _frame(parts: list[tuple[dict[str, Any], Array]], names: list[str], formula: Formula) -> Any:
    """Return a frame of the named columns, which stacks the chosen rows of each table."""
    import pandas as pd

    columns: dict[str, Any] = {}
    for name in names:
        pieces = [source[name][rows] for source, rows in parts]
        if all(isinstance(piece, np.ndarray) for piece in pieces):
            for piece, (_, rows) in zip(pieces, parts, strict=True):
                check_finite(f"Column {formula.label(name)!r}", piece, rows)
            columns[name] = np.concatenate(pieces)
        elif len(pieces) == 1:
            columns[name] = pieces[0].remove_unused_categories()
        else:
            columns[name] = pd.Categorical(np.concatenate([np.asarray(piece, dtype=object) for piece in pieces]))
    return pd.DataFrame(columns, index=pd.RangeIndex(sum(len(rows) for _, rows in parts)), copy=False)


def _cells(frame: Any, effects: list[Array], rows: Array) -> tuple[Array | None, Array | None]:
    """Return each row's cell, and the first row of each cell. Both are None if the rows are few or seldom repeat."""
    import pandas as pd

    if len(frame) < LEAST_ROWS_FOR_CELLS:
        return None, None
    cell = np.zeros(len(frame), dtype=np.int64)
    for values in [*(frame[name] for name in frame), *(codes[rows] for codes in effects)]:
        codes, levels = pd.factorize(values)
        cell, cells = pd.factorize(cell * len(levels) + codes)
        if len(cells) > len(frame) // 4:
            return None, None
    first = np.empty(cell.max() + 1, dtype=int)
    first[cell[::-1]] = np.arange(len(cell))[::-1]
    return cell, first


def _side_by_side(left: Any, right: Any) -> Any:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.hstack([left, right])
    import scipy.sparse

    return scipy.sparse.hstack([scipy.sparse.csr_array(left), scipy.sparse.csr_array(right)], format="csr")
