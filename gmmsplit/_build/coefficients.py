"""How the coefficients of a `GMM` model's indices enter its estimates.

An index is a linear combination of the terms in `controls=`. Its own moments are those that determine its coefficients,
given the other parameters.
"""

from functools import cached_property

from .. import _limits
from .._estimation.controls import partialled_controls
from .._estimation.gmm import Estimate
from .._search.invertible import is_invertible, redundant_sums
from .._search.pool import pool_of
from .._sources.moment_source import MomentSource
from .._strong.indexed_source import IndexedSource
from .._strong.standard_errors import index_coefficients
from .prepared import ControlRows, Sources
from .strong import StrongParameters, with_shrinkage


class ControlEstimates:
    """The choice of whether the indices' coefficients are estimated with the other parameters, or after them.

    `has_singletons` says whether an index fits some of the rows in use exactly.
    """

    def __init__(self, strong: StrongParameters, sources: Sources, has_singletons: bool) -> None:
        self._strong = strong
        self._sources = sources
        self._has_singletons = has_singletons

    @cached_property
    def _are_parameters(self) -> bool:
        """Whether the indices' coefficients are estimated by GMM with the other parameters, as in other programs."""
        return self._are_few and not self.repeated_own_moments

    @property
    def _are_few(self) -> bool:
        """Whether the indices' coefficients are few and regular enough to be treated as ordinary parameters.

        With many coefficients, GMM in all of them is slow, and its first step can send the coefficient of a small
        category to infinity.
        """
        controls = self._strong.controls
        if controls is None or self._strong.jumps:
            return False
        # Without moments of their own, the coefficients can only be estimated jointly with the other parameters.
        if not controls.have_own_moments:
            return True
        limit = _limits.INDEX_TERMS if controls.function.is_additive else _limits.PARAMETERS
        is_regular = controls.are_determined and not self._has_singletons
        return is_regular and max(each.width for each in controls.indices) <= limit

    @cached_property
    def repeated_own_moments(self) -> int:
        """The number of the indices' own moments that repeat others once they are summed within clusters.

        For example, the moments of the year effects in an equation in differences repeat those of the same equation in
        levels.
        """
        full = self._sources.full
        if not (full.samples.design.index.clusters and self._are_few and is_invertible(full)):
            return 0
        return redundant_sums(self._strong.with_coefficients[0].with_covariance(full.samples.cov))

    @cached_property
    def source(self) -> MomentSource:
        """The source whose moments the estimator uses."""
        full = self._sources.full
        if not self._are_parameters:
            return full
        shrinkage = self._sources.partialled.whole.design.shrinkage
        if isinstance(full, IndexedSource):
            # The leverages are held at their values at the first step.
            shrinkage = full.orthogonal(pool_of(full).one_step[0, :1]).shrinkage if full.has_much_leverage else None
        return with_shrinkage(self._strong.with_coefficients[0].with_covariance(full.samples.cov), shrinkage)

    def controls_of(self, estimate: Estimate) -> ControlRows:
        """Return the name, estimate and variance of each of the indices' coefficients."""
        controls = self._strong.controls
        if controls is None:
            return []
        if self._are_parameters:
            return self._strong.with_coefficients[1].coefficients(estimate.params, estimate.covariance)
        if estimate.source.linear_equation is not None:
            return partialled_controls(estimate)
        return index_coefficients(IndexedSource(controls.fit, estimate.source.samples, ()).in_fixed_basis(), estimate)
