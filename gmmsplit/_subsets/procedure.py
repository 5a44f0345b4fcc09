"""From a user's options to the rule that they name."""

from dataclasses import dataclass

from .._errors import check_fraction
from .._methods.base import JointTest
from .._summaries.source import WEIGHTING
from .combined import AnyAccepts, Nested, Repeated
from .nuisance import NuisanceRule
from .projection import NoNuisance
from .registry import check_options, nuisance_rule_for
from .restriction import Restriction
from .rule import Rule


@dataclass(frozen=True)
class Procedure:
    """A test at a level, the parameters that it tests, and the treatment of the others."""

    nuisance_rule: NuisanceRule
    restriction: Restriction

    @classmethod
    def choose(
        cls, test: JointTest, tested: list[int], nuisance: object, alpha: float, **options: object
    ) -> "Procedure":
        """`options` are those of the nuisance rules, with None for any that is not given."""
        alpha = check_fraction("alpha", alpha)
        restriction = Restriction(tested, test.source.space.others(tested))
        rule = nuisance_rule_for(test, nuisance)
        if not restriction.nuisance:
            return cls(NoNuisance(test, alpha), restriction)
        given = {name: value for name, value in options.items() if value is not None}
        check_options(rule, given)
        return cls(rule(test, alpha, **given), restriction)

    @property
    def test(self) -> JointTest:
        return self.nuisance_rule.test

    @property
    def alpha(self) -> float:
        return self.nuisance_rule.alpha

    @property
    def splits(self) -> int:
        return self.test.source.splits if self.test.uses_split else 1

    def rule(self) -> Rule:
        for split in range(self.splits if self.test.uses_split else 0):
            # Built here, since a parallel worker's errors and notes would be its own.
            self.test.source.covariance(WEIGHTING, split)
        if self.splits == 1:
            return self.nuisance_rule.build(self.restriction, 0, 1.0)
        return Repeated([self.nuisance_rule.build(self.restriction, split, 0.5) for split in range(self.splits)])

    def rule_for_function(self, restrictions: list[Restriction]) -> Rule:
        """The rule for a function of the tested parameters, given the ways to solve it for one of them."""
        inner = self.rule()
        return AnyAccepts(
            [
                (self.splits == 1 and self.nuisance_rule.build_for_function(each)) or Nested(self.test, each, inner)
                for each in restrictions
            ]
        )
