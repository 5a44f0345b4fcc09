"""The interface that every declaration of moments is reduced to, and its simple implementations.

A model has m residuals, p parameters and n rows. Each moment is a residual times an instrument; a model without
instruments has the constant as its only one. In a simulation the data have a leading axis of replications, and the
argument `replication` gives each point's place on that axis. Outside simulations the argument is left out.

A separation writes the residuals as sums of products, each of a function of the parameters and a function of the row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._declaration.space import Space
from .._types import Array

# A float has this number of significant binary digits.
_BITS = np.finfo(float).nmant + 1

# Two derivatives count as equal if they differ by less than this share of their size. The tolerance is above the error
# of a numerical derivative of a linear term.
SAME_SLOPE = 1e-7


@dataclass(frozen=True)
class Separation:
    """Residuals and derivatives written as sums of `coefficient(theta) * basis(row)`.

    The basis may depend on the `outer` parameters. Its cross-products are then computed once for
    each value of those, and the rest of a point's cost does not grow with the number of rows.
    """

    outer: tuple[int, ...]
    """The positions of the parameters on which the basis depends."""
    size: int
    """The number of basis functions."""
    leading: int
    """The number of basis functions that the residuals use. These come first, and the rest serve the derivatives."""
    basis: Callable[[Array, Array | None], Array]
    """A function that takes points and `replication`, and returns an array of points x size x n."""
    coefficients: Callable[[Array], Array]
    """A function that takes points, and returns an array of size x (1 + p) x m x points.

    Along the second axis, the residuals come first and then each derivative.
    """


class Residuals(ABC):
    """A model's residuals and their derivatives in every row, at any batch of points."""

    count: int
    """The number of residuals, m."""
    replications: int = 1
    linear: bool = False
    separation: Separation | None = None
    calls_function: bool = False
    """Whether each point costs a call of the user's function."""

    @abstractmethod
    def values(self, points: Array, replication: Array | None = None) -> Array:
        """Return the residuals, as an array of points x m x n."""

    @abstractmethod
    def derivatives(self, points: Array, replication: Array | None = None) -> Array:
        """Return the residuals' derivatives, as an array of points x p x m x n."""

    def term_sizes(self, points: Array, replication: Array | None = None) -> Array:
        """Return the size of the terms whose sum is each residual, which sets its rounding error: points x m.

        The terms themselves are unknown here. But a difference of large floats is a multiple of their last binary
        digit, so the place of its own last nonzero digit shows how large they were.
        """
        fractions, exponents = np.frexp(np.nan_to_num(self.values(points, replication)))
        digits = np.ldexp(fractions, _BITS).astype(np.int64)
        with np.errstate(over="ignore"):
            sizes = np.ldexp((digits & -digits).astype(float), exponents - 1)
        return np.asarray(sizes.sum(axis=2) / np.maximum(np.count_nonzero(sizes, axis=2), 1))

    def has_fixed_slope(self, parameter: int) -> bool:
        """Return whether the derivative with respect to the parameter is proven to be the same at every point."""
        return self.linear

    @property
    def compared(self) -> "Residuals":
        """The differences between the two sides of each comparison in the residuals, or else the residuals.

        The differences are smooth where the residuals jump, so a least-squares fit can use them.
        """
        return self

    def jumps(self, space: Space) -> tuple[str, ...]:
        """Return the names of the parameters in which the residuals are known to jump."""
        return ()


def for_replications(stack: Array, replication: Array | None) -> Array:
    """Return each point's entry of a stack over replications. A single entry is left to broadcast."""
    return stack[:1] if replication is None or len(stack) == 1 else stack[replication]


def or_first(replication: Array | None, count: int) -> Array:
    """Return the replication of each of `count` points. By default they all belong to the first."""
    # A view of a single zero takes no memory, however many the points are.
    return np.broadcast_to(np.zeros(1, dtype=int), count) if replication is None else replication


class LinearResiduals(Residuals):
    """Residuals `y - X theta`, from `columns` of shape replications x (1 + p) x m x n, with y first."""

    linear = True

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        self.replications = len(columns)
        self.count = columns.shape[2]
        flat = columns.reshape(len(columns), -1, columns.shape[3])
        self._used = np.flatnonzero(flat.any(axis=(0, 2)))
        self.separation = Separation((), len(self._used), len(self._used), self._basis, self._coefficients)

    @classmethod
    def of(cls, residuals: Residuals, parameters: int) -> "LinearResiduals":
        """Return residuals that are known to be linear in this form, from their values and derivatives at zero."""
        if isinstance(residuals, LinearResiduals):
            return residuals
        origin = np.zeros((residuals.replications, parameters))
        replication = np.arange(residuals.replications)
        parts = [residuals.values(origin, replication)[:, None], -residuals.derivatives(origin, replication)]
        return cls(np.concatenate(parts, axis=1))

    def values(self, points: Array, replication: Array | None = None) -> Array:
        columns = for_replications(self.columns, replication)
        return columns[:, 0] - np.einsum("...j,...jmn->...mn", points, columns[:, 1:])

    def derivatives(self, points: Array, replication: Array | None = None) -> Array:
        slopes = -for_replications(self.columns, replication)[:, 1:]
        return np.broadcast_to(slopes, (len(points), *slopes.shape[1:]))

    def _basis(self, points: Array, replication: Array | None = None) -> Array:
        columns = for_replications(self.columns, replication)
        return columns.reshape(len(columns), -1, columns.shape[3])[:, self._used]

    def _coefficients(self, points: Array) -> Array:
        column, residual = np.divmod(self._used, self.count)
        term = np.arange(len(column))
        slope = column > 0
        table = np.zeros((len(column), 1 + points.shape[1], self.count, len(points)))
        table[term, 0, residual] = np.vstack([np.ones(len(points)), -points.T])[column]
        table[term[slope], column[slope], residual[slope]] = -1
        return table


class Restricted(Residuals):
    """Some of another model's residuals, with the parameters that are not `free` set to zero."""

    def __init__(self, base: Residuals, parameters: int, free: list[int], kept: list[int]) -> None:
        self._base = base
        self._parameters = parameters
        self._free = free
        self._kept = kept
        self.count = len(kept)
        self.linear = base.linear
        self.replications = base.replications
        self.calls_function = base.calls_function
        if (inner := base.separation) is not None:
            outer = tuple(free.index(j) for j in inner.outer if j in free)
            self.separation = Separation(outer, inner.size, inner.leading, self._basis, self._coefficients)

    def _expand(self, points: Array) -> Array:
        full = np.zeros((len(points), self._parameters))
        full[:, self._free] = points
        return full

    def values(self, points: Array, replication: Array | None = None) -> Array:
        return self._base.values(self._expand(points), replication)[:, self._kept]

    def derivatives(self, points: Array, replication: Array | None = None) -> Array:
        return self._base.derivatives(self._expand(points), replication)[:, self._free][:, :, self._kept]

    def term_sizes(self, points: Array, replication: Array | None = None) -> Array:
        return self._base.term_sizes(self._expand(points), replication)[:, self._kept]

    def _basis(self, points: Array, replication: Array | None = None) -> Array:
        assert self._base.separation is not None
        return self._base.separation.basis(self._expand(points), replication)

    def _coefficients(self, points: Array) -> Array:
        assert self._base.separation is not None
        table = self._base.separation.coefficients(self._expand(points))
        return table[:, [0, *(1 + j for j in self._free)]][:, :, self._kept]


class Products(Residuals):
    """Chosen products of residuals and instruments (n x L), as the residuals of a model without instruments."""

    def __init__(self, base: Residuals, instruments: Array, kept: Array) -> None:
        self._base = base
        self._residual, instrument = np.nonzero(kept)
        self._factors = instruments.T[instrument]
        self.count = len(instrument)
        self.linear = base.linear
        self.calls_function = base.calls_function

    def values(self, points: Array, replication: Array | None = None) -> Array:
        return self._base.values(points, replication)[:, self._residual] * self._factors

    def derivatives(self, points: Array, replication: Array | None = None) -> Array:
        return self._base.derivatives(points, replication)[:, :, self._residual] * self._factors


class Stretched(Residuals):
    """Another model's residuals, with each row's distance from their mean multiplied by a factor."""

    def __init__(self, base: Residuals, factor: float) -> None:
        self._base = base
        self._factor = factor
        self.count = base.count
        self.linear = base.linear
        self.replications = base.replications
        self.calls_function = base.calls_function
        if (inner := base.separation) is not None:
            self.separation = replace(inner, basis=self._basis)

    def _basis(self, points: Array, replication: Array | None = None) -> Array:
        assert self._base.separation is not None
        return self._stretch(self._base.separation.basis(points, replication))

    def _stretch(self, series: Array) -> Array:
        # Measuring from the first row keeps a constant series exactly constant.
        moves = series - series[..., :1]
        return np.asarray(series + (self._factor - 1) * (moves - moves.mean(axis=-1, keepdims=True)))

    def values(self, points: Array, replication: Array | None = None) -> Array:
        return self._stretch(self._base.values(points, replication))

    def derivatives(self, points: Array, replication: Array | None = None) -> Array:
        return self._stretch(self._base.derivatives(points, replication))
