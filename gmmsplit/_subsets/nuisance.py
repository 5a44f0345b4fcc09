"""What every choice for `nuisance=` states. Each builds the `Rule` that decides nulls with other parameters free."""

from abc import ABC, abstractmethod
from typing import ClassVar

from .._distributions.references import ChiSquare, Fixed
from .._methods.base import JointTest
from .._search.restriction import Restriction
from .rule import Rule


class NuisanceRule(ABC):
    """A way to treat the parameters that a null leaves free, for one test. `registry.py` lists every subclass."""

    name: ClassVar[str | None]
    label: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()
    """The keywords of its own that it takes."""
    only_in: ClassVar[str | None] = None
    """The models to which `supports` confines it, in words."""
    efficient: ClassVar[bool] = True
    """Whether an efficient test stays so."""
    removes_stray_pieces: ClassVar[bool] = False

    first_step_alpha: float | None = None
    first_step: str | None = None
    """The test that the first step inverts, if it is not the usual one."""

    def __init__(self, test: JointTest, alpha: float) -> None:
        self.test, self.alpha = test, alpha

    @classmethod
    def is_defined_for(cls, test: type[JointTest]) -> bool:
        return True

    @classmethod
    def methods(cls, tests: list[type[JointTest]]) -> list[str]:
        """Return the names of the tests that it is defined for, in the order in which messages list them."""
        return [test.name for test in tests if cls.is_defined_for(test)]

    @classmethod
    def supports(cls, test: JointTest) -> bool:
        """Return whether it applies to this test on this source."""
        return cls.is_defined_for(type(test))

    @classmethod
    def tests_functions_directly(cls, test: JointTest) -> bool:
        """Return whether it tests a function of several parameters as it would one parameter, with the rest free."""
        return False

    @property
    def size_is_guaranteed(self) -> bool:
        """Whether the size holds however weakly the other parameters are identified."""
        return True

    @property
    def tests_the_model(self) -> bool:
        return self.test.tests_the_model

    def steps(self, restriction: Restriction, share: float) -> list[tuple[JointTest, float]]:
        """Return each statistic that can reject a null, and the least value that it must then exceed."""
        reference, alpha = self.reference_of_minimum(restriction, 0), share * self.alpha
        reference = reference or self.test.fixed_reference(0) or ChiSquare(len(self.test.in_order))
        return [(self.test, reference.critical_value(alpha))]

    @abstractmethod
    def build(self, restriction: Restriction, split: int, share: float) -> Rule:
        """Return the rule on one split, at `share` of each level."""

    def build_for_function(self, restriction: Restriction) -> Rule | None:
        """Return a rule that searches the other parameters together with those that give a function its value.

        Without one, each of those points is put to `build`'s rule in turn.
        """
        return None

    def reference_of_minimum(self, restriction: Restriction, split: int) -> Fixed | None:
        """If the rule compares the test's least statistic with one fixed distribution, return that distribution."""
        return None
