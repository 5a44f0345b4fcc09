"""The procedure that a user's options name, and the rule that it builds to decide nulls."""

from dataclasses import dataclass, replace

from .._distributions.references import ChiSquare, Fixed
from .._errors import check_fraction
from .._methods.base import JointTest
from .._methods.clr import CLRTest
from .._methods.s import STest
from .._search.invertible import check_invertible
from .._search.restriction import Restriction
from .._sources.source import TESTING, WEIGHTING, WHOLE
from .combined import AnyAccepts, Nested, Repeated
from .question import FirstStep, Question
from .registry import NO_NUISANCE, PLUG_IN, PROJECTION, ROBINS, Nuisance, check_options, nuisance_for
from .robins import choose_first_step, two_steps
from .rule import Rule


@dataclass(frozen=True)
class Procedure:
    """A test at a level, the parameters that it tests, and the treatment of the others."""

    test: JointTest
    alpha: float
    restriction: Restriction
    nuisance: Nuisance
    first_step: FirstStep | None = None
    small_sample: bool = False
    """Whether small-sample critical values were asked for or recommended. Some covariances have them in any case."""
    origin: str | None = None
    """A note on how the procedure was chosen, if the user did not name it."""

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
        """Return the procedure for a test of the `tested` parameters, with the named or default `nuisance` rule.

        `options` are the keywords of the nuisance rules, with None for any that is not given. `of_several` says that
        the nulls will be on one function of the several `tested` parameters.
        """
        alpha = check_fraction("alpha", alpha)
        restriction = Restriction(tested, test.source.space.others(tested))
        test = test.aimed(restriction, alpha)
        choice = nuisance_for(test, nuisance)
        # Two-step CLR tests a function as it would one parameter. The directions that keep the function fixed are then
        # nuisance parameters, even if the function involves every parameter.
        is_direct = of_several and choice is ROBINS and isinstance(test, CLRTest)
        if not (restriction.nuisance or is_direct):
            return cls(test, alpha, restriction, NO_NUISANCE)
        given = {name: value for name, value in options.items() if value is not None}
        check_options(choice, given)
        first_step = choose_first_step(test, alpha, **given) if choice is ROBINS else None
        return cls(test, alpha, restriction, choice, first_step)

    @property
    def splits(self) -> int:
        """The number of sample splits that the test is run on, which is one if it does not split."""
        return self.test.source.splits if self.test.capabilities.uses_split else 1

    @property
    def size_is_guaranteed(self) -> bool:
        """Whether the size holds however weakly the other parameters are identified.

        The subvector AR test of homoskedastic IV is the one plug-in test of which that is true.
        """
        source = self.test.source
        if self.nuisance is not PLUG_IN:
            return True
        return isinstance(self.test, STest) and source.kronecker and source.guide.geometry is not None

    @property
    def tests_the_model(self) -> bool:
        """Whether the procedure also tests the overidentifying restrictions, in its statistic or in its first step."""
        if self.first_step is None:
            return self.test.capabilities.tests_the_model
        return self.first_step.criterion is not None

    @property
    def reference_of_minimum(self) -> Fixed | None:
        """The distribution with which the test's least statistic is compared, or None if there is no fixed one."""
        if self.nuisance is PLUG_IN and isinstance(self.test, STest):
            return self.test.at_minimum(len(self.restriction.nuisance)).fixed_reference(0)
        return self.test.fixed_reference(0) if self.nuisance in (PROJECTION, NO_NUISANCE) else None

    def steps(self) -> list[tuple[JointTest, float]]:
        """Return each statistic that can reject a null, and the least value that it must then exceed."""
        question = self._question(self.restriction, 0)
        if self.first_step is not None:
            steps = two_steps(question)
            return [(self.test, steps.second_limit), (steps.criterion or self.test, steps.first_limit)]
        reference: Fixed
        if self.nuisance is PLUG_IN and not isinstance(self.test, STest):
            reference = ChiSquare(len(self.restriction.tested))
        else:
            reference = self.reference_of_minimum or self.test.fixed_reference(0) or ChiSquare(len(self.test.in_order))
        return [(self.test, reference.critical_value(question.alpha))]

    def _question(self, restriction: Restriction, split: int) -> Question:
        """Return the question for one split. If there are several splits, each is tested at half the level."""
        share = 1.0 if self.splits == 1 else 0.5
        first_step = self.first_step and replace(self.first_step, alpha=share * self.first_step.alpha)
        return Question(self.test, restriction, split, share * self.alpha, first_step)

    def check_samples(self) -> None:
        """Build each sample that the test uses, and check that its covariance can be inverted.

        This is done before any parallel work, since a worker's errors and notes would stay with that worker.
        """
        if self.test.capabilities.uses_covariance:
            check_invertible(self.test.source, WHOLE)
        for split in range(self.splits if self.test.capabilities.uses_split else 0):
            for role in (TESTING, WEIGHTING):
                check_invertible(self.test.source, role, split)

    def rule(self) -> Rule:
        """Return the rule that decides nulls on the tested parameters, combined over any repeated splits."""
        self.check_samples()
        rules = []
        for split in range(self.splits):
            rule = self.nuisance.build(self._question(self.restriction, split))
            assert rule is not None
            rules.append(rule)
        return rules[0] if self.splits == 1 else Repeated(rules)

    def rule_for_function(self, restrictions: list[Restriction]) -> Rule:
        """Return the rule for a function of the tested parameters, given the ways to solve it for one of them."""
        inner = self.rule()
        rules = []
        for restriction in restrictions:
            direct = self.nuisance.build(self._question(restriction, 0)) if self.splits == 1 else None
            rules.append(direct or Nested(self.test.source, restriction, inner))
        return AnyAccepts(rules)
