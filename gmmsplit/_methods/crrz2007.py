"""The formulas of Chaudhuri, Richardson, Robins and Zivot (2007), for replication.

The paper runs every test on the testing sample alone. Its error variance is `e'e / n`, and `e' M_Z e / n` for S.
"""

from dataclasses import replace

import numpy as np

from .._errors import SpecificationError
from .._sources.moment_stats import KroneckerStats
from .._sources.source import TESTING, Batch, Source
from .._types import Array
from .base import JointTest, QuadraticRatio
from .k import KTest
from .s import STest
from .split import SplitTest


class _OnTestingSample(JointTest):
    """The base of the paper's tests, which need one residual and a homoskedastic covariance."""

    variant = "crrz2007"

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        if not source.kronecker:
            raise SpecificationError(
                f"variant={self.variant!r} is defined for s, k and split, with one residual and cov='homoskedastic'."
            )


class CrrzS(_OnTestingSample, STest):
    """S on the testing sample, with the error variance `e' M_Z e / n`."""

    capabilities = replace(STest.capabilities, uses_split=True)

    def score(self, batch: Batch) -> Array:
        stats = batch.stats(TESTING)
        return super().score(batch) * np.sqrt(stats.n / stats.dof)

    def ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        if (ratio := super().ratio(order, split)) is None:
            return None
        testing = self.source.covariance(TESTING, split)
        return replace(ratio, noise=ratio.noise * np.sqrt(testing.degrees_of_freedom / testing.n))


def _with_mean_square(score: Array, batch: Batch) -> Array:
    """Return a whitened score, rescaled to use the residuals' mean square in place of their variance."""
    stats = batch.stats(TESTING)
    assert isinstance(stats, KroneckerStats)
    return np.asarray(score * np.sqrt(stats.variance[:, 0] / stats.mean_square()[:, None]))


class CrrzK(_OnTestingSample, KTest):
    """K on the testing sample, with the error variance `e'e / n`."""

    capabilities = replace(KTest.capabilities, uses_split=True)
    criterion_class = CrrzS

    def score(self, batch: Batch, order: list[int]) -> Array:
        return _with_mean_square(super().score(batch, order), batch)

    def ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        return None

    def accepted_shares(self, least: float, most: float, alpha: float) -> None:
        return None


class CrrzSplit(_OnTestingSample, SplitTest):
    """The split-sample test, with the error variance `e'e / n`."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.criterion = CrrzS(source)

    def score(self, batch: Batch, order: list[int]) -> Array:
        return _with_mean_square(super().score(batch, order), batch)

    def score_ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        ratio = super().score_ratio(order, split)
        return ratio and replace(ratio, noise=ratio.size)
