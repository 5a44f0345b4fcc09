"""Wright's (2008) own formulas, for replication.

In GMM his variance is `W' G2 W`, which is too small because W was fitted to G2. Under homoskedasticity he takes
the error variance from the whole sample. His CSS has no matrix A. His S, K and CLR are the usual ones.
"""

from dataclasses import replace

import numpy as np

from .._distributions.calibration import Calibration
from .._errors import SpecificationError
from .._numerics.linalg import gram
from .._sources.moment_source import closed_form_basis
from .._sources.moment_stats import MomentStats
from .._sources.source import WHOLE, Batch, Role, Source
from .._types import Array
from .base import QuadraticRatio
from .clr import CLRTest
from .css import NEEDS_BOTH_OUTCOMES, CSSTest
from .k import KTest
from .s import STest
from .split import CrossWeighted, SplitTest

VARIANT = "wright2008"


class _WrightsVariance(CrossWeighted):
    """The base of the split-sample tests that use Wright's variance of the score."""

    variant = VARIANT

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        if source.covariance().kronecker and not source.kronecker:
            raise SpecificationError(f"With cov='homoskedastic', variant={VARIANT!r} needs a single residual.")
        if not (source.two_sided or source.kronecker):
            raise SpecificationError(NEEDS_BOTH_OUTCOMES)

    def variance(self, batch: Batch, tested: Role, weights: Array, whitened: Array) -> Array:
        if not self.source.kronecker:
            return gram(whitened)
        return super().variance(batch, WHOLE, weights, whitened)

    @property
    def ceiling(self) -> float:
        # Wright's variance does not grow with the testing sample's mean, so the statistic has no upper bound.
        return np.inf

    def calibration(self, split: int, role: Role | None = None) -> Calibration:
        return super().calibration(split, WHOLE if self.source.kronecker else role)


class WrightSplit(_WrightsVariance, SplitTest):
    """The split-sample test with Wright's variance."""

    def score_ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        ratio = super().score_ratio(order, split)
        whole = closed_form_basis(self.source, WHOLE, split)
        return replace(ratio, noise=whole.error_root) if ratio and whole else None


class WrightCSS(_WrightsVariance, CSSTest):
    """CSS with Wright's variance, and without the scaling matrix A."""

    def scaling(self, whole: MomentStats) -> Array:
        return np.eye(len(self.in_order))[None]


class WrightS(STest):
    """The usual S test, listed so that the variant accepts it."""

    variant = VARIANT


class WrightK(KTest):
    """The usual K test, which never uses the leave-one-out score."""

    variant = VARIANT


class WrightCLR(CLRTest):
    """The usual CLR test, which never uses the leave-one-out score."""

    variant = VARIANT
