"""From a user's options to the rule that they name."""

from dataclasses import dataclass

from .._errors import check_fraction
from .._methods.base import JointTest
from .._search.invertible import check_invertible
from .._search.restriction import Restriction
from .._sources.source import TESTING, WEIGHTING, WHOLE
from .combined import AnyAccepts, Nested, Repeated
from .nuisance import NuisanceRule
from .projection import NoNuisance
from .registry import check_options, nuisance_rule_for
from .rule import Rule


@dataclass(frozen=True)
class Procedure:
    """A test at a level, the parameters that it tests, and the treatment of the others."""

    nuisance_rule: NuisanceRule
    restriction: Restriction
    small_sample: bool = False
    """Whether that was asked for or recommended. Some covariances have such critical values in any case."""
    origin: str | None = None
    """A note on how it was chosen, if the user did not name it."""

    @classmethod
    def choose(
        cls,
        test: JointTest,
        tested: list[int],
        nuisance: object,
        alpha: float,
        /,
        *,
        of_several: bool = False,
        **options: object,
    ) -> "Procedure":
        """`options` are those of the nuisance rules, with None for any that is not given.

        `of_several` says that the nulls will be on one function of the several `tested` parameters.
        """
        alpha = check_fraction("alpha", alpha)
        restriction = Restriction(tested, test.source.space.others(tested))
        test, rule = test.aimed(restriction, alpha), nuisance_rule_for(test, nuisance)
        if not (restriction.nuisance or (of_several and rule.tests_functions_directly(test))):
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

    @property
    def level_share(self) -> float:
        """Each of several splits is tested at half the level."""
        return 1.0 if self.splits == 1 else 0.5

    def check_samples(self) -> None:
        """Build each sample that the test uses, here, since a parallel worker's errors and notes would be its own."""
        if self.test.uses_covariance:
            check_invertible(self.test.source, WHOLE)
        for split in range(self.splits if self.test.uses_split else 0):
            for role in (TESTING, WEIGHTING):
                check_invertible(self.test.source, role, split)

    def rule(self) -> Rule:
        self.check_samples()
        rules = [self.nuisance_rule.build(self.restriction, split, self.level_share) for split in range(self.splits)]
        return rules[0] if self.splits == 1 else Repeated(rules)

    def rule_for_function(self, restrictions: list[Restriction]) -> Rule:
        """Return the rule for a function of the tested parameters, given the ways to solve it for one of them."""
        inner = self.rule()
        return AnyAccepts(
            [
                (self.splits == 1 and self.nuisance_rule.build_for_function(each))
                or Nested(self.test.source, each, inner)
                for each in restrictions
            ]
        )
