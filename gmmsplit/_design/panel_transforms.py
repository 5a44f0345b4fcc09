"""The transformations that rid a panel's equations of the units' effects, as sparse matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._data.row_index import RowIndex
from .._errors import unknown_name
from .._types import Array

TransformName = Literal["differences", "deviations"]


@dataclass(frozen=True)
class Equations:
    """A panel's transformed equations, each of which is a combination of one unit's equations in levels."""

    matrix: Any
    """The sparse matrix of those combinations, as equations x all the table's rows."""
    rows: Array
    """The row of the table to which each equation belongs."""
    delay: int = 0
    """The number of periods from an equation's row to its date, from which its instruments are lagged."""


def levels(index: RowIndex, used: Array) -> Equations:
    """Return the untransformed equations of the `used` rows."""
    return Equations(_sparse(np.ones(len(used)), np.arange(len(used)), used, len(used), len(index)), used)


def differences(index: RowIndex, used: Array, complete: Array) -> Equations:
    """Return the first differences of the `used` rows.

    `complete` marks the rows that have every variable. The period before a row in use need not itself be in use.
    """
    before = index.source(1)[used]
    rows, before = (each[(before >= 0) & complete[before]] for each in (used, before))
    count = len(rows)
    signs = np.repeat([1.0, -1.0], count)
    equation = np.tile(np.arange(count), 2)
    return Equations(_sparse(signs, equation, np.r_[rows, before], count, len(index)), rows)


def deviations(index: RowIndex, used: Array, complete: Array) -> Equations:
    """Return Arellano and Bover's (1995) forward orthogonal deviations.

    Each is a row less the mean of its unit's later rows, scaled to keep its variance. As in xtabond2, an equation is
    dated one period after its row, so that the same lags are valid as in differences.
    """
    assert index.entity is not None
    ordered = used[np.lexsort((index.time[used], index.entity[used]))]
    unit = index.entity[ordered]
    later = np.searchsorted(unit, unit, side="right") - 1 - np.arange(len(ordered))
    first = np.flatnonzero(later)[np.argsort(ordered[later > 0])]
    count = later[first]
    equation = np.repeat(np.arange(len(first)), count + 1)
    step = np.arange(len(equation)) - np.repeat(np.cumsum(count + 1) - count - 1, count + 1)
    weights = np.sqrt(count / (count + 1))[equation] * np.where(step == 0, 1, -1 / count[equation])
    matrix = _sparse(weights, equation, ordered[first[equation] + step], len(first), len(index))
    return Equations(matrix, ordered[first], delay=1)


TRANSFORMS: dict[str, Callable[[RowIndex, Array, Array], Equations]] = {
    each.__name__: each for each in (differences, deviations)
}


def find_transform(name: object) -> Callable[[RowIndex, Array, Array], Equations]:
    if not isinstance(name, str) or name not in TRANSFORMS:
        raise unknown_name("transform", name, TRANSFORMS)
    return TRANSFORMS[name]


def _sparse(values: Array, equations: Array, rows: Array, count: int, length: int) -> Any:
    from scipy.sparse import csr_array

    return csr_array((values, (equations, rows)), shape=(count, length))
