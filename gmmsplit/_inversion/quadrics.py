"""Confidence sets in closed form, for homoskedastic linear IV.

S and split sets are quadrics, and project onto quadrics (Dufour and Taamouti, 2005). With one
parameter, K and CLR depend on it only through S, so their sets are made of S's level sets.
"""

from dataclasses import dataclass

import numpy as np

from .._methods.base import QuadraticRatio
from .._methods.s import PartOfS, STest
from .._subsets.closed import Ratio
from .._subsets.procedure import Procedure
from .._types import Array, Interval

_WHOLE_LINE = [(-np.inf, np.inf)]
# The denominator counts as singular if its least eigenvalue is below this, when the residuals have unit length. The
# least root of S would then keep under seven digits.
_SINGULAR_NOISE = 1e-9


@dataclass(frozen=True)
class Quadric:
    """The values `theta` at which `v' form v <= 0`, for `v = coordinates (theta, 1)`."""

    form: Array
    coordinates: Array

    def __contains__(self, point: tuple[float, ...]) -> bool:
        v = self.coordinates @ np.r_[point, 1]
        return bool(v @ self.form @ v <= 0)

    def area(self) -> float:
        """Return the area in two dimensions, which is that of an ellipse, or else infinite or zero."""
        square = self.form[:2, :2]
        linear = self.form[:2, 2]
        if np.linalg.eigvalsh(square)[0] <= 0:
            return np.inf
        radius = max(linear @ np.linalg.solve(square, linear) - self.form[2, 2], 0)
        stretch = abs(np.linalg.det(self.coordinates[:2, :2])) / self.coordinates[2, 2] ** 2
        return float(np.pi * radius / np.sqrt(np.linalg.det(square)) / stretch)


def _conditioned_forms(statistic: QuadraticRatio, procedure: Procedure) -> tuple[Array, Array, Array]:
    """Return the statistic's numerator and denominator in well-conditioned coordinates, and a map to those.

    The coordinates have the nuisance parameters first and y last. The map takes the tested values, followed by 1, to
    their coordinates.
    """
    restriction = procedure.restriction
    ratio = Ratio(statistic, restriction)
    order = [*(1 + j for j in restriction.order), 0]
    with np.errstate(all="ignore"):
        basis = ratio.well_conditioned(np.eye(len(order))[None][:, :, order])
        first, rest, noise = ratio.forms(basis)
    cut = len(restriction.nuisance)
    triangle = basis[0, order][cut:, cut:]
    signs = np.diag(np.r_[-np.ones(len(restriction.tested)), 1])
    return (first + rest)[0], noise[0], np.linalg.solve(triangle, signs)


def quadric(procedure: Procedure) -> Quadric | None:
    """Return the set as a quadric in the tested parameters, if it is one."""
    statistic = procedure.test.ratio(procedure.restriction.order, 0)
    reference = procedure.reference_of_minimum
    if statistic is None or reference is None or procedure.splits > 1:
        return None
    numerator, denominator, coordinates = _conditioned_forms(statistic, procedure)
    form = numerator - reference.critical_value(procedure.alpha) * denominator
    if not np.isfinite(form).all():
        return None
    cut = len(procedure.restriction.nuisance)
    if cut and np.linalg.eigvalsh(form[:cut, :cut])[0] <= 0:
        # Far enough along some direction of the nuisance parameters, every null is accepted.
        return Quadric(-np.eye(len(coordinates)), coordinates)
    return Quadric(
        form[cut:, cut:] - form[cut:, :cut] @ np.linalg.solve(form[:cut, :cut], form[:cut, cut:]), coordinates
    )


def closed_intervals(procedure: Procedure) -> list[Interval] | None:
    """Return the set for one parameter, if it has a closed form."""
    if (found := quadric(procedure)) is not None:
        (least, most), axes = np.linalg.eigh(found.form)
        if least > 0 or most <= 0:
            return [] if least > 0 else _WHOLE_LINE
        return _arc(found.coordinates, axes[:, 0], axes[:, 1], np.sqrt(-least / most))
    test = procedure.test
    if (exact := test.exact_intervals(procedure.alpha)) is not None:
        return exact
    if len(test.in_order) > 1 or not isinstance(test, PartOfS):
        return None
    if (s := STest(test.source).ratio(test.in_order, 0)) is None:
        return None
    numerator, denominator, coordinates = _conditioned_forms(s, procedure)
    if not np.linalg.eigvalsh(denominator)[0] > _SINGULAR_NOISE:
        # A singular reduced-form covariance has an infinite root, which the formula below cannot handle.
        return None
    # At an angle t from the first eigenvector, S = least + (most - least) sin^2 t.
    whitener = np.linalg.inv(np.linalg.cholesky(denominator))
    (least, most), axes = np.linalg.eigh(whitener @ numerator @ whitener.T)
    axes = whitener.T @ axes
    if (shares := test.accepted_shares(max(least, 0), most, procedure.alpha)) is None:
        return None
    near, far = shares
    if near >= 1:
        return _WHOLE_LINE
    pieces = _arc(coordinates, axes[:, 0], axes[:, 1], np.sqrt(near / (1 - near)))
    if far:
        pieces += _arc(coordinates, axes[:, 1], axes[:, 0], np.sqrt(far / (1 - far)))
    return sorted(pieces)


def _arc(coordinates: Array, middle: Array, across: Array, reach: float) -> list[Interval]:
    """Return the parameter values of the directions `middle + s across`, for |s| <= reach."""
    ends = np.linalg.solve(coordinates, np.column_stack([middle - reach * across, middle + reach * across]))
    with np.errstate(divide="ignore"):
        low, high = (float(value) for value in sorted(ends[0] / ends[1]))
    # The last coordinate changes sign where the arc passes through infinity.
    return [(low, high)] if ends[1, 0] * ends[1, 1] > 0 else [(-np.inf, low), (high, np.inf)]
