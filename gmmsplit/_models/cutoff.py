"""Andrews' (2018) distortion cutoff for the LC set, and the note that explains it.

The cutoff is the least loss of coverage that a reader must tolerate for the two-step procedure to report the Wald set.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._distributions.references import ChiSquare
from .._errors import NumericalError
from .._estimation.gmm import Estimator, sandwich
from .._inversion.distortion import largest_weight
from .._methods.lc import LEAST_DISTORTION, LCTest
from .._numerics.linalg import cholesky, solve_triangular
from .._reports import notes
from .._reports.base import interval_text
from .._reports.results import Fit
from .._sources.moment_source import MomentSource
from .._sources.source import WHOLE
from .._types import Array


@dataclass(frozen=True)
class Wald:
    """An estimate of the parameters that can be tested, with the covariance that its Wald sets use."""

    label: str
    params: Array
    covariance: Array
    dof: float | None

    @classmethod
    def of_fit(cls, fit: Fit, names: tuple[str, ...]) -> "Wald":
        """Take the estimate from a fit. If it lies on a bound, where Wald sets do not apply, the covariance is NaN."""
        covariance = np.array([[np.nan if fit.on_bound else fit.covariance[i][j] for j in names] for i in names])
        return cls("two-step GMM", np.array([fit.params[name] for name in names]), covariance, fit.dof)

    def radius(self, count: int, alpha: float) -> float:
        """Return the critical value of a Wald test of `count` restrictions."""
        if self.dof is None:
            return ChiSquare(count).critical_value(alpha)
        return float(count * special.fdtri(count, self.dof, 1 - alpha))

    @classmethod
    def of_one_step(cls, estimator: Estimator, source: MomentSource, names: tuple[str, ...]) -> "Wald":
        """Take the 2SLS estimate. Its variance uses the covariance of `source`, which is the one that the tests use."""
        params = estimator.one_step
        kept = [source.space.position(name) for name in names]
        stats = source.in_fixed_basis().at(params[None]).stats(WHOLE)
        covariance = sandwich(stats, *np.linalg.qr(stats.jacobian[0]), source)[0]
        dof = source.covariance().calibration.of_estimate(source.moments - len(params), None)[1]
        return cls("2SLS", params[kept], covariance[np.ix_(kept, kept)], dof)


def distortion_cutoff(
    test: LCTest, alpha: float, wald: Wald, target: Callable[[Array], Array], slopes: Array, seeds: Array
) -> tuple[float, str]:
    """Return the distortion cutoff, and the note that explains it.

    `target` maps parameter values to the tested values, and `slopes` is its Jacobian at the estimate. `seeds` are
    parameter values from which the search may start.
    """
    count = len(slopes)
    centre = target(wald.params[None])[0]
    radius = wald.radius(count, alpha)
    root = cholesky(radius * (slopes @ wald.covariance @ slopes.T)[None])
    if not np.isfinite(root).all():
        raise NumericalError(
            f"The {wald.label} estimate lies on a bound, or gives the tested values no standard errors."
        )
    whitener = solve_triangular(root, np.eye(count)[None])[0]
    # The search also starts just outside the Wald set, with the other parameters at their expected values given the
    # tested ones, according to the estimates' covariance.
    moves = 1.02 * radius * whitener @ slopes @ wald.covariance
    seeds = np.vstack([wald.params + moves, wald.params - moves, seeds])
    with np.errstate(all="ignore"):
        weight = largest_weight(
            test,
            ChiSquare(count).critical_value(alpha),
            lambda points: np.linalg.norm((target(points) - centre) @ whitener.T, axis=1),
            seeds,
        )
    is_least = weight == test.weight
    cutoff = LEAST_DISTORTION if is_least else test.distortion(weight)
    ends = [(centre[0] - root[0, 0, 0], centre[0] + root[0, 0, 0])]
    described = f"{wald.label} Wald " + (f"interval, {interval_text(ends)}" if count == 1 else "ellipse")
    return cutoff, notes.distortion_cutoff(cutoff, is_least, alpha, described)
