"""The check on whether skewed pricing errors distort a test. `_sources/skewness.py` explains the cause."""

from functools import cached_property

import numpy as np

from .._methods.base import JointTest
from .._methods.k import KTest, k_score
from .._methods.s import STest
from .._numerics.linalg import squared_norm
from .._search.invertible import is_invertible
from .._search.least_squares import draws
from .._search.pool import first_step_of, pool_of
from .._sources.skewness import TOLERABLE_BIAS, skewness
from .._sources.source import WHOLE, Source
from .._types import Array

# Nearly every simulated sample of a design in which a 5% S test rejected over 10% had more `skewness` than this.
_TOO_SKEWED = 0.5
# The skewness is measured at the first-step estimate, and at the plausible points among this number of draws.
_POINTS = 32
# A point is plausible unless S rejects it at this level.
_IMPLAUSIBLE = 0.01


class Skew:
    """The findings on the skewness of one model's moments.

    They belong to the model and not to a null, so that a test and its confidence set carry the same warning.
    """

    def __init__(self, source: Source) -> None:
        self._source = source

    def distorts(self, test: JointTest) -> bool:
        # A split test takes its weights from other rows, so they are independent of its moments.
        if test.capabilities.uses_split or not self._source.prices_assets or not is_invertible(self._source):
            return False
        with np.errstate(all="ignore"):
            if test.leaves_terms_out:
                return test.capabilities.tests_the_model and self._inflates_s
            return self._inflates_s or (test.capabilities.efficient and self._biases_score)

    @cached_property
    def _inflates_s(self) -> bool:
        """Whether the moments are skewed enough to make S reject too often.

        The skewness depends on the parameters, and a weakly identified estimate can lie anywhere, so any plausible
        point counts.
        """
        source = self._source
        points = first_step_of(self._source)
        if source.space.bounded:
            spread = draws(source, _POINTS)
            points = np.vstack([points, spread[self._s_accepts(spread)]])
        return any(skewness(source.row_moments(point[None]))[0] > _TOO_SKEWED for point in points)

    def _s_accepts(self, points: Array) -> Array:
        test = STest(self._source)
        (values,) = self._source.map(lambda batch: (squared_norm(test.evaluate(batch).score),), points)
        return np.asarray(values < test.fixed_reference(0).critical_value(_IMPLAUSIBLE))

    @cached_property
    def _biases_score(self) -> bool:
        """Whether skewness biases K's score by more than is tolerable.

        K's score is zero at the minimum of S, so the leave-one-out score there estimates the bias.
        """
        source = self._source
        if not source.can_leave_terms_out:
            return False
        point = pool_of(source).cue[0, :1]
        order = list(range(len(source.space)))
        # In a model that fits nowhere the two scores differ for other reasons.
        if not (np.isfinite(point).all() and self._s_accepts(point)[0]):
            return False
        batch = source.at(point)
        test = KTest(source)
        plain = k_score(batch.stats(WHOLE), batch.stats(WHOLE).adjusted_jacobian())
        return bool(np.linalg.norm(test.leave_one_out_score(batch, order) - plain) > TOLERABLE_BIAS)


def skew_of(source: Source) -> Skew:
    return source.store.get(Skew, lambda: Skew(source))
