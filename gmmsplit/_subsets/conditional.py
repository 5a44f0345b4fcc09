"""The subvector AR test of Guggenberger, Kleibergen and Mavroeidis (2017).

The least S over the other parameters is compared with its distribution given the largest root of the same
polynomial, which measures how strongly they are identified.
"""

from .._distributions.gkm import GKMReference
from .._distributions.references import Converted, Reference, ScaledF
from .._methods.base import CriterionTest, JointTest
from .._search.restriction import Restriction
from .._sources.moment_source import closed_form_basis
from .._sources.source import WHOLE
from .._types import Array
from .closed import LeastRoot, Ratio
from .nuisance import NuisanceRule
from .rule import Rule


class Conditional(NuisanceRule):
    name = label = "conditional"
    only_in = "homoskedastic IV: one linear residual, and parameters without bounds"

    @classmethod
    def is_defined_for(cls, test: type[JointTest]) -> bool:
        return issubclass(test, CriterionTest)

    @classmethod
    def supports(cls, test: JointTest) -> bool:
        return super().supports(test) and closed_form_basis(test.source, WHOLE, 0) is not None

    def build(self, restriction: Restriction, split: int, share: float) -> Rule:
        ratio, df = self.test.ratio(restriction.order, split), self.test.source.moments - len(restriction.nuisance)
        assert ratio is not None
        fixed = self.test.calibration(split).reference(df)

        def reference(largest: Array) -> Reference:
            conditional = GKMReference(df, fixed.as_chi_square(largest))
            return Converted(conditional, fixed) if isinstance(fixed, ScaledF) else conditional

        return LeastRoot(Ratio(ratio, restriction), share * self.alpha, reference)
