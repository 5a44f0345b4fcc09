"""What a search can know about a model before it computes any statistic.

A `Guide` tells the search where the residuals are small and which parameters enter linearly. A `Cost` tells it how much
work one point takes. Neither is used to compute a statistic, and a guide does not depend on the covariance.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._declaration.space import Space
from .._design.design import SampleDesign
from .._moments.residuals import SAME_SLOPE, LinearResiduals, Residuals
from .._numerics.linalg import independent_columns, transpose, triangular_factor
from .._numerics.steps import Quadratics
from .._types import Array
from .pilot import PilotEstimate, find_pilot
from .reparametrization import Geometry, SystemGeometry
from .store import Store

# Points are evaluated in pieces, which are batches of bounded memory. No piece has more points than this.
MOST_POINTS_IN_PIECE = 4096
# A batch of points is sized so that its arrays hold about this many numbers in all, and stay near the processor's
# cache. Each user allows for the copies that it makes.
PIECE_ENTRIES = 1_500_000


@dataclass(frozen=True)
class Cost:
    """What it takes to compute the moments' statistics at one point."""

    entries: int = 1
    """The number of residual values that the computation passes over."""
    parameters: tuple[int, ...] = ()
    """The parameters that cost a pass over the rows to change, if the others do not."""
    is_fitted: bool = False
    """Whether each point needs a fit of its own, such as that of an index."""
    calls_function: bool = False
    """Whether each point calls the user's function, which may be slow."""
    noise: float = 0.0
    """The approximate error that a fit or a numerical derivative adds to the square root of a statistic."""
    piece_size: int = MOST_POINTS_IN_PIECE
    """The number of points that fit in one batch."""

    @property
    def has_exact_slopes(self) -> bool:
        """Whether a descent should take its gradients from the moments' Jacobian.

        It should not if the statistics are noisy. Nor should it if the user's function is called, since the Jacobian
        then costs more than finite differences of the scores do.
        """
        return not (self.noise or self.calls_function)


class Guide(ABC):
    """What a search knows about where to look in a model's parameter space.

    The defaults suit moments with strong parameters concentrated out, whose residuals a search cannot read.
    """

    entries: int = 1
    """The number of residual values in all the rows.

    The methods `residuals` and `residual_models` are available only if this exceeds one.
    """
    linear_parameters: tuple[int, ...] = ()
    """The parameters in which the moments are jointly linear, when the other parameters are held fixed."""
    settled_parameters: tuple[int, ...] = ()
    """The parameters that are about right at the `safe_point` whatever the others are, so no scan need cover them."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.store = Store()

    @cached_property
    @abstractmethod
    def geometry(self) -> Geometry | None:
        """The cross-products that set the scale of a search without bounds, or None unless the moments are linear."""

    @cached_property
    @abstractmethod
    def pilot(self) -> PilotEstimate:
        """The residuals' least-squares point and the scale around it. It exists only if the parameters have bounds."""

    def pilot_from(self, point: Array) -> PilotEstimate:
        """Return the pilot estimate that starts from `point`, which fits better than the guide's own starts do."""
        return self.pilot

    @property
    def safe_point(self) -> Array:
        """Parameter values at which the residuals are unlikely to overflow."""
        return self.pilot.centre if self.space.bounded else np.zeros(len(self.space))

    def residuals(self, points: Array, replication: Array) -> Iterator[Array]:
        """Yield the residuals of all the rows, in pieces of points x entries."""
        raise NotImplementedError

    def residual_models(self, points: Array, replication: Array) -> Quadratics:
        """Return the sum of the squared residuals, with its derivatives."""
        raise NotImplementedError


class RowGuide(Guide):
    """The guide to a model whose residuals can be read row by row.

    In a product such as `b * (p0 + p1 * z)`, either factor's parameters could count as linear, and the `strong` ones
    are preferred. If each point needs a fit (`is_fitted`), linear parameters are not looked for, since that would cost
    several fits.
    """

    def __init__(
        self,
        residuals: Residuals,
        space: Space,
        design: SampleDesign,
        jumps: bool,
        strong: Sequence[int] = (),
        is_fitted: bool = False,
    ) -> None:
        super().__init__(space)
        self._residuals = residuals
        self._design = design
        self._jumps = jumps
        self._strong = strong
        self._is_fitted = is_fitted
        self.entries = residuals.count * design.n

    @cached_property
    def geometry(self) -> Geometry | None:
        if not self._residuals.linear:
            return None
        columns = LinearResiduals.of(self._residuals, len(self.space)).columns
        prepared = self._design.prepare(columns.reshape(len(columns), -1, columns.shape[3]))
        by_equation = prepared.reshape(len(prepared), columns.shape[1], self._residuals.count, -1)
        if self._residuals.count > 1 and not _move_together(by_equation[0, 1:]):
            return SystemGeometry.of(by_equation)
        return Geometry(triangular_factor(transpose(prepared.reshape(len(prepared), columns.shape[1], -1))))

    @cached_property
    def pilot(self) -> PilotEstimate:
        if self._jumps:
            return find_pilot(self._residuals.compared, self.space, self._design.equations[0], self.space.probes())
        return find_pilot(self._residuals, self.space, self._design, self.space.probes())

    def pilot_from(self, point: Array) -> PilotEstimate:
        return find_pilot(self._residuals, self.space, self._design, point[None])

    @cached_property
    def linear_parameters(self) -> tuple[int, ...]:  # type: ignore[override]
        """The parameters in which the residuals are jointly linear.

        A parameter is added to the list if moving it and the earlier members changes none of their derivatives.
        """
        if self._residuals.linear:
            return tuple(range(len(self.space)))
        linear: list[int] = []
        for j in [] if self._jumps or self._is_fitted else [*self._strong, *self.space.others(self._strong)]:
            moved = [*linear, j]
            points = np.tile(self.safe_point, (3, 1))
            points[:, moved] = self.space.probes()[[0, 8, 9]][:, moved]
            with np.errstate(all="ignore"):
                slopes = self._residuals.derivatives(points)[:, moved]
                change = np.abs(slopes - slopes[0]).max(axis=(0, 2, 3))
                size = np.abs(slopes).max(axis=(0, 2, 3))
            if (change <= SAME_SLOPE * size).all() and np.isfinite(size).all() and size[-1] > 0:
                linear.append(j)
        return tuple(sorted(linear))

    def _over_rows(self, points: Array, replication: Array, with_slopes: bool) -> Iterator[Array]:
        """Yield the residuals and then any derivatives, in pieces of points x (1 or 1 + p) x entries."""
        step = max(PIECE_ENTRIES // (4 * self.entries * (1 + len(self.space))), 1)
        for first in range(0, len(points), step):
            where = points[first : first + step], replication[first : first + step]
            series = self._residuals.values(*where)
            if with_slopes:
                slopes = self._residuals.derivatives(*where)
                series = np.concatenate([series, slopes.reshape(len(series), -1, series.shape[2])], axis=1)
            yield self._design.take(where[1]).prepare(series).reshape(len(series), -1, self.entries)

    def residuals(self, points: Array, replication: Array) -> Iterator[Array]:
        return (piece[:, 0] for piece in self._over_rows(points, replication, False))

    def residual_models(self, points: Array, replication: Array) -> Quadratics:
        grams = np.concatenate([piece @ transpose(piece) for piece in self._over_rows(points, replication, True)])
        return Quadratics(grams[:, :1, 0], 2 * grams[:, :1, 1:], 2 * grams[:, None, 1:, 1:])


def _move_together(regressors: Array) -> bool:
    """Return whether every change of the parameters moves all the residuals, and in different ways.

    The regressors are p x m x rows. In a factor model they are the products of factors and returns, and this holds. It
    fails where an equation lacks a parameter, or two equations share a regressor.
    """
    parameters, equations, rows = regressors.shape
    groups = [*regressors.swapaxes(0, 1), *regressors]
    if parameters * equations < rows:
        groups = [regressors.reshape(-1, rows)]
    return all(independent_columns(triangular_factor(each.T), np.linalg.norm(each, axis=1)).all() for each in groups)
