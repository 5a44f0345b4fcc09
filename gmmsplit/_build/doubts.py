"""Checks for problems that affect every test and estimate of a model.

A doubt is a note on such a problem: the moments are biased, or their estimated covariance is unreliable. Each check
runs when its result is first needed.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._covariances.persistence import Persistence
from .._covariances.support import thin_support
from .._reports import notes
from .._search.pool import pool_of
from .._sources.moment_source import MomentSource
from .._sources.skewness import TOLERABLE_BIAS
from .._sources.source import WHOLE
from .._types import Array
from .rows import Rows

# If the covariance captures this share of the long-run variance, a 5% test of one moment rejects 7% of true nulls.
_ENOUGH_CAPTURED = 0.85
# Where weights raise the leverage by more than this, simulated 5% tests reject about 7% of true nulls.
_UNEVEN_LEVERAGE = 0.09


def thin_instruments(source: MomentSource) -> list[str]:
    """Return a note if some instrument varies in too few rows or clusters for the covariance to measure its noise."""
    design = source.samples.design
    if source.whole.design.is_vast:
        return []

    def first_stages() -> Array:
        return source.at(pool_of(source).one_step[0, :1]).stats(WHOLE).jacobian[0].T

    is_plain = source.moments == source.whole.instruments.size and source.equations == 1 and not source.jumps
    found = thin_support(source.covariance(), design.names[design.controls :], first_stages if is_plain else None)
    return [] if found is None else [notes.thin_support(found)]


def measure_persistence(source: MomentSource) -> list[Persistence]:
    """Return the persistence of the moments at the first-step estimate, in each replication."""
    with np.errstate(all="ignore"):
        moments = source.row_moments(pool_of(source).one_step[:, 0], np.arange(source.replications))
        return Persistence.measure(*source.covariance().over_time.series(moments))


class Doubts:
    """The checks on one model. Each property is a list of notes, which is empty if the check finds nothing.

    The `source` has its controls and indices removed.
    """

    def __init__(
        self,
        source: MomentSource,
        rows: Rows,
        persistence: Callable[[], Persistence],
        find_thin_covariance: Callable[[], list[str]],
    ) -> None:
        self._source = source
        self._rows = rows
        self._persistence = persistence
        self._find_thin_covariance = find_thin_covariance

    @property
    def all(self) -> list[str]:
        return self.biases + self.about_covariance

    @cached_property
    def biases(self) -> list[str]:
        """A note if fitting many incidental coefficients biases the moments, and so every test and estimate."""
        source = self._source
        if not source.cost.is_fitted or source.jumps:
            return []
        from .._strong.incidental import incidental_bias
        from .._strong.indexed_source import IndexedSource

        if not isinstance(source, IndexedSource):
            return []
        estimate = pool_of(source).one_step[0, 0]
        if not np.isfinite(estimate).all():
            return []
        with np.errstate(all="ignore"):
            bias = incidental_bias(source, estimate)
        return [notes.incidental_bias(bias.length)] if bias.length - 2 * bias.noise > TOLERABLE_BIAS else []

    @cached_property
    def thin_covariance(self) -> list[str]:
        """A note if some combination of the moments has a variance that is too poorly estimated for a test."""
        return self._find_thin_covariance()

    @cached_property
    def about_covariance(self) -> list[str]:
        return self.thin_covariance + self.about_rows

    @cached_property
    def about_rows(self) -> list[str]:
        """The notes that hold for any variance estimate from these rows, and not only for the model's covariance."""
        return self._heavy_rows() + self._too_persistent()

    def _heavy_rows(self) -> list[str]:
        """Return a note if the weights concentrate the leverage in a few rows.

        The correction that divides by one minus the leverage is too small for a row whose weight gives it a large
        variance.
        """
        design = self._source.whole.design
        if design.root_weights is None or not self._source.covariance().has_independent_rows:
            return []
        share = float(design.leverage_share[0])
        is_uneven = share - design.partialled / design.observations > _UNEVEN_LEVERAGE
        return [notes.heavy_rows(share)] if is_uneven else []

    def _too_persistent(self) -> list[str]:
        """Return a note if the moments are so autocorrelated that the covariance misses much of their variance."""
        if not self._rows.is_time_series or not self._persistence().is_significant:
            return []
        over_time = self._source.covariance().over_time
        share = over_time.share_captured(self._persistence())
        if share > _ENOUGH_CAPTURED:
            return []
        return [notes.too_persistent(self._persistence().worst, share, over_time.remedy)]
