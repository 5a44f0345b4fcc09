"""S against its restricted wild bootstrap over clusters (Cameron, Gelbach and Miller 2008; Finlay and Magnusson 2019).

    p = the share of draws, the data's own among them, whose S is at least the data's.

The draws are those of `_methods/sign_flips.py`. Without controls the test is exact if the clusters' sums of moments
are independent and symmetric.
"""

from typing import Self

import numpy as np

from .._distributions.resampled import Resampled, largest_rejected_rank
from .._errors import DataError, SpecificationError
from .._notes import detail
from .._numerics.linalg import squared_norm
from .._search.invertible import check_invertible
from .._search.restriction import Restriction
from .._sources.source import Batch, Source
from .base import Capabilities, Evaluation, JointTest
from .sign_flips import MOST_ENUMERATED, sign_flips_of, why_no_sign_flips


class BootstrapS(JointTest):
    """The S test with a p-value from the restricted wild bootstrap."""

    name = "s"
    label = "S"
    variant = "bootstrap"
    capabilities = Capabilities(tests_the_model=True, needs_jacobian=False, uses_covariance=False, is_resampled=True)

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        if (why := why_no_sign_flips(source)) is not None:
            raise SpecificationError(f"The wild bootstrap does not apply: {why}.")
        if source.covariance().small_sample:
            raise SpecificationError(
                "The wild bootstrap takes the place of the F critical values of small_sample=True. Give only one."
            )
        check_invertible(source)
        self._flips = sign_flips_of(source)
        self._draws, self._clusters = self._flips.signs.shape
        signs = (
            f"all {2 * self._draws:,} ways to flip the signs of the {self._clusters} clusters"
            if self._clusters <= MOST_ENUMERATED
            else f"{self._draws - 1:,} seeded draws of a sign for each of the {self._clusters:,} clusters"
        )
        self.remark = detail(f"The wild bootstrap uses {signs}, so no p-value is below {1 / self._draws:.2g}.")

    def aimed(self, restriction: Restriction, alpha: float) -> Self:
        """Return the test itself, but refuse a level that is below the bootstrap's smallest possible p-value."""
        if largest_rejected_rank(alpha, self._draws):
            return self
        needed = int(np.ceil(1 - np.log2(alpha)))
        cure = f"It needs at least {needed} clusters" if needed <= MOST_ENUMERATED else "Use a larger alpha"
        raise DataError(
            f"With {self._clusters} clusters, the wild bootstrap's least p-value is {1 / self._draws:.2g}, so it "
            f"cannot reject at alpha={alpha:g}. {cure}."
        )

    def evaluate(self, batch: Batch) -> Evaluation:
        score, others = self._flips.at(batch.points, batch.replication)
        return Evaluation(squared_norm(score), score, Resampled(self.source.moments, others))
