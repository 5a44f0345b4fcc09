"""Confidence sets in closed form, for homoskedastic linear IV.

S and split sets are quadrics, and project onto quadrics (Dufour and Taamouti, 2005). With one
parameter, K and CLR depend on it only through S, so their sets are made of S's level sets.
"""

from dataclasses import dataclass

import numpy as np

from .._statistics.clr import CLRReference
from .._subsets.closed import Ratio, has_closed_forms
from .._subsets.procedure import Procedure
from .._types import Array, Interval

_WHOLE_LINE = [(-np.inf, np.inf)]


@dataclass(frozen=True)
class Quadric:
    """The values `theta` at which `v' form v <= 0`, for `v = coordinates (theta, 1)`."""

    form: Array
    coordinates: Array

    def __contains__(self, point: tuple[float, ...]) -> bool:
        v = self.coordinates @ np.r_[point, 1]
        return bool(v @ self.form @ v <= 0)

    def area(self) -> float:
        """In two dimensions: that of an ellipse, or else infinite or zero."""
        square, linear = self.form[:2, :2], self.form[:2, 2]
        if np.linalg.eigvalsh(square)[0] <= 0:
            return np.inf
        radius = max(linear @ np.linalg.solve(square, linear) - self.form[2, 2], 0)
        stretch = abs(np.linalg.det(self.coordinates[:2, :2])) / self.coordinates[2, 2] ** 2
        return float(np.pi * radius / np.sqrt(np.linalg.det(square)) / stretch)


def _conditioned_forms(procedure: Procedure) -> tuple[Array, Array, Array]:
    """The statistic's numerator and denominator in well-conditioned coordinates, nuisance parameters first
    and y last; and the map from the tested values, followed by 1, to their coordinates."""
    restriction, replication = procedure.restriction, np.zeros(1, dtype=int)
    ratio = Ratio(procedure.test, restriction, 0)
    order = [*(1 + j for j in restriction.order), 0]
    with np.errstate(all="ignore"):
        basis = ratio.well_conditioned(np.eye(len(order))[None][:, :, order], replication)
        first, rest, noise = ratio.forms(basis, replication)
    cut = len(restriction.nuisance)
    triangle = basis[0, order][cut:, cut:]
    signs = np.diag(np.r_[-np.ones(len(restriction.tested)), 1])
    return (first + rest)[0], noise[0], np.linalg.solve(triangle, signs)


def quadric(procedure: Procedure) -> Quadric | None:
    """The set as a quadric in the tested parameters, if it is one."""
    test, nuisance_rule = procedure.test, procedure.nuisance_rule
    just_identified = test.method in ("k", "clr") and test.source.moments == len(test.in_order) and not test.uses_split
    is_ratio = (test.method == "s" and nuisance_rule != "conditional") or (
        (test.method == "split" or just_identified) and nuisance_rule in (None, "projection")
    )
    if not (has_closed_forms(test.source) and is_ratio and procedure.splits == 1):
        return None
    numerator, denominator, coordinates = _conditioned_forms(procedure)
    form = numerator - test.chi_square(procedure.fixed_df, 0).critical_value(procedure.alpha) * denominator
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
    """The set for one parameter, if it has a closed form."""
    if (found := quadric(procedure)) is not None:
        (least, most), axes = np.linalg.eigh(found.form)
        if least > 0 or most <= 0:
            return [] if least > 0 else _WHOLE_LINE
        return _arc(found.coordinates, axes[:, 0], axes[:, 1], np.sqrt(-least / most))
    test = procedure.test
    if (
        not (has_closed_forms(test.source) and test.method in ("k", "clr") and len(test.in_order) == 1)
        or test.uses_split
    ):
        return None
    numerator, denominator, coordinates = _conditioned_forms(procedure)
    if not np.linalg.eigvalsh(denominator)[0] > 1e-9:
        return None  # a singular reduced form has an infinite root
    # At an angle t from the first eigenvector, S = least + (most - least) sin^2 t.
    whitener = np.linalg.inv(np.linalg.cholesky(denominator))
    (least, most), axes = np.linalg.eigh(whitener @ numerator @ whitener.T)
    axes = whitener.T @ axes
    least, spread = max(least, 0), most - max(least, 0)
    if test.method == "clr":
        share = _clr_limit(test.source.moments, most, spread, procedure.alpha) / spread
        return _WHOLE_LINE if share >= 1 else _arc(coordinates, axes[:, 0], axes[:, 1], np.sqrt(share / (1 - share)))
    # K = spread^2 x (1 - x) / (most - spread x), for x = sin^2 t. It is zero at both ends.
    critical = test.chi_square(1, 0).critical_value(procedure.alpha)
    if (np.sqrt(most) - np.sqrt(least)) ** 2 <= critical:
        return _WHOLE_LINE
    root = np.sqrt((spread + critical) ** 2 - 4 * critical * most)
    near, far = (
        2 * critical * most / (spread * (spread + critical + root)),
        2 * critical * least / (spread * (spread - critical + root)),
    )
    pieces = _arc(coordinates, axes[:, 0], axes[:, 1], np.sqrt(near / (1 - near)))
    return sorted(pieces + _arc(coordinates, axes[:, 1], axes[:, 0], np.sqrt(far / (1 - far))))


def _clr_limit(moments: int, most: float, spread: float, alpha: float) -> float:
    """The largest likelihood ratio z that is accepted; the rank statistic there is `most - z`."""
    from scipy.optimize import brentq

    def excess(z: float) -> float:
        return float(CLRReference(1, moments - 1, np.array([[most - z]])).pvalue(np.array([z]))[0] - alpha)

    top = min(spread, 1.01 * CLRReference(1, moments - 1, np.empty((0, 1))).limits(alpha)[1])
    return spread if excess(top) >= 0 else float(brentq(excess, 1e-12, top, xtol=1e-13))


def _arc(coordinates: Array, middle: Array, across: Array, reach: float) -> list[Interval]:
    """The parameter values of the directions `middle + s across`, for |s| <= reach."""
    ends = np.linalg.solve(coordinates, np.column_stack([middle - reach * across, middle + reach * across]))
    with np.errstate(divide="ignore"):
        low, high = (float(value) for value in sorted(ends[0] / ends[1]))
    # The last coordinate changes sign where the arc passes through infinity.
    return [(low, high)] if ends[1, 0] * ends[1, 1] > 0 else [(-np.inf, low), (high, np.inf)]
