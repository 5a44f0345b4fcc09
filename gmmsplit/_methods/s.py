"""The S test of Stock and Wright (2000), which in linear IV is Anderson and Rubin's (1949).

S = n f' G^-1 f,   chi-squared with k degrees of freedom.
"""

import copy
from collections.abc import Callable
from typing import Self

from .._distributions.calibration import LARGE_SAMPLE, Calibration
from .._distributions.references import Fixed
from .._numerics.steps import Quadratics
from .._sources.moment_source import closed_form_basis
from .._sources.skewness import leave_one_out_score
from .._sources.source import WHOLE, Batch, Source
from .._types import Array
from .base import Capabilities, Evaluation, JointTest, PlugInTest, QuadraticRatio, always


class STest(JointTest):
    """The S test, which uses every moment and so also tests the overidentifying restrictions."""

    name = "s"
    label = "S"
    capabilities = Capabilities(
        tests_the_model=True,
        needs_jacobian=False,
        default_nuisance=("conditional", "projection"),
        in_default_summary=always,
    )
    fitted: int = 0
    """The number of degrees of freedom that the statistic has lost to estimated parameters."""

    def at_minimum(self, fitted: int) -> Self:
        """Return the test with the distribution that S has at its minimum over `fitted` well identified parameters."""
        test = copy.copy(self)
        test.fitted = fitted
        return test

    def score(self, batch: Batch) -> Array:
        return batch.for_criterion(self.role).standardized_mean[:, :, 0]

    def evaluate(self, batch: Batch) -> Evaluation:
        return self.calibrated(batch, self.score(batch), self.source.moments - self.fitted)

    def exact_models(self) -> Callable[[Batch], Quadratics] | None:
        """Return a function that gives S with its exact derivatives.

        Those are the derivatives of the plain S in the whole sample. So there is no such function for a split sample,
        or if the calibration changes from point to point.
        """
        if self.capabilities.uses_split or self.calibration(0).varies:
            return None
        return lambda batch: batch.for_criterion(WHOLE).criterion()

    def fixed_reference(self, split: int) -> Fixed:
        return self.calibration(split).reference(self.source.moments - self.fitted)

    def ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        basis = closed_form_basis(self.source, self.role, split)
        return QuadraticRatio(basis.explained_root, basis.error_root, basis.triangle) if basis else None


class PartOfS(PlugInTest):
    """A test that equals S under exact identification. Its plug-in estimate is the minimiser of S: CUE, or LIML."""

    criterion_class: type[STest] = STest

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.criterion = self.criterion_class(source)
        self.overidentified = source.moments - len(source.space)
        self.leaves_terms_out = self.variant is None and source.leaves_terms_out

    def score_calibration(self, calibration: Calibration) -> Calibration:
        """Return the calibration of the score, given the covariance's. The leave-one-out score has its own variance."""
        return LARGE_SAMPLE if self.leaves_terms_out else calibration

    def leave_one_out_score(self, batch: Batch, order: list[int], paths: Array | None = None) -> Array:
        """Return the score that replaces K's when `leaves_terms_out` is true. It needs no F distribution."""
        moments, derivatives = batch.independent_terms(paths)
        strong = derivatives.shape[1] - len(order)
        in_order = [*range(strong), *(strong + j for j in order)]
        return leave_one_out_score(moments, derivatives[:, in_order])[:, strong:]

    def ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        return None if self.overidentified else self.criterion.ratio(order, split)

    def accepted_shares(self, least: float, most: float, alpha: float) -> tuple[float, float] | None:
        """Return the shares of S's range that the test accepts next to its minimum `least` and its maximum `most`.

        This gives a closed-form set for one parameter under homoskedasticity, if the test depends on the parameter only
        through S. Otherwise the result is None.
        """
        return None

    def estimating_score(self, batch: Batch, order: list[int], nuisance: int) -> Array:
        return self.criterion.score(batch)

    def estimating_ratio(self, order: list[int], nuisance: int, split: int) -> QuadraticRatio | None:
        return self.criterion.ratio(order, split)
