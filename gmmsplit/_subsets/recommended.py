"""`method="auto"`: the procedure that the manual recommends.

It follows from the model's shape and its covariance. It never looks at an outcome, since a choice among tests that did
would not keep their size.
"""

from dataclasses import dataclass

from .._methods.base import JointTest
from .._methods.clr import CLRTest
from .._methods.jar import TOLERABLE_BIAS, JackknifeTest
from .._methods.registry import VARIANTS
from .._methods.s import STest
from .._summaries.jackknife import jackknife_bias, why_no_jackknife
from .._summaries.source import Source
from .conditional import Conditional
from .projection import Projection
from .registry import find_nuisance_rule
from .robins import Robins

# In simulations with fewer rows for each instrument, robust CLR has less power than the jackknife AR test, and
# homoskedastic CLR rejects too often.
_ROWS_FOR_CLR = 5


@dataclass(frozen=True)
class Recommendation:
    method: str
    nuisance: str | None
    small_sample: bool
    reason: str

    def note(self, variant: object) -> str:
        named = {
            "method": self.method,
            "nuisance": self.nuisance,
            "variant": variant,
            "small_sample": self.small_sample,
        }
        options = ", ".join(f"{name}={value!r}" for name, value in named.items() if value)
        return f"method='auto' chose this test {self.reason}. To ask for it by name, give {options}."


def recommends_small_sample(source: Source, variant: object) -> bool:
    """A variant has critical values of its own."""
    return variant is None and source.covariance().needs_small_sample(source.moments)


def recommend(
    source: Source, tested: int, nuisance: object, variant: object, small_sample: bool | None
) -> Recommendation:
    """Return the procedure for a null on `tested` parameters, which keeps to whatever the user has chosen."""
    has_others = tested < len(source.space)
    test, rule, reason = _by_shape(source, has_others)
    given = find_nuisance_rule(nuisance) if nuisance is not None and has_others else None
    offered = {each.name for each in VARIANTS if each.variant == variant}
    suitable = [
        each
        for each in (test, CLRTest, STest)
        if (variant is None or each.name in offered) and (given is None or given.is_defined_for(each))
    ]
    if suitable and suitable[0] is not test:
        test, rule, reason = suitable[0], None, "to suit the other options"
    small_sample = recommends_small_sample(source, variant) if small_sample is None else small_sample
    return Recommendation(test.name, given.name if given else rule if has_others else None, small_sample, reason)


def _by_shape(source: Source, has_others: bool) -> tuple[type[JointTest], str | None, str]:
    """Return the test, the name of its nuisance rule, and the reason for them."""
    if source.jumps:
        return STest, Projection.name, "because the moments jump"
    if has_others and Conditional.supports(STest(source)):
        return STest, Conditional.name, "for some of the parameters of a homoskedastic linear model"
    if has_others:
        return CLRTest, Robins.name, "because the other parameters may be weakly identified too"
    if source.moments == len(source.space):
        return STest, None, "because the model is exactly identified"
    is_crowded = source.covariance().degrees_of_freedom < _ROWS_FOR_CLR * source.moments
    if is_crowded and why_no_jackknife(source) is None and jackknife_bias(source) <= TOLERABLE_BIAS:
        return JackknifeTest, None, "because the instruments are many for the rows"
    return CLRTest, None, "because there are more moments than parameters"
