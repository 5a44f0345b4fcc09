"""The procedure that the manual recommends, which `method="auto"` selects.

The choice follows from the model's shape and its covariance. It never looks at a test's outcome, since a choice among
tests that did so would not keep their size.
"""

from dataclasses import dataclass

import numpy as np

from .._errors import GmmsplitError
from .._leave_out.requirements import why_no_leaving_out
from .._methods.base import JointTest
from .._methods.clr import CLRTest
from .._methods.jar import TOLERABLE_BIAS, JackknifeTest
from .._methods.jlm import LeaveOutTest
from .._methods.kj import KJTest
from .._methods.rank import NO_SAMPLING_ERROR, rank_roots
from .._methods.registry import VARIANTS
from .._methods.s import STest
from .._notes import detail
from .._numerics.search import spread_points
from .._search.invertible import is_invertible
from .._sources.jackknife import jackknife_bias, why_no_jackknife
from .._sources.source import WHOLE, Source
from .registry import CONDITIONAL, PROJECTION, ROBINS, find_nuisance

# CLR needs this number of rows for each instrument. In simulations with fewer, robust CLR has less power than the
# jackknife AR test, and homoskedastic CLR rejects too often.
_ROWS_FOR_CLR = 5
# If k / sqrt(n) exceeds this, with k moments, a discount factor model gets the leave-one-out score. Below it the plain
# score can still be biased, and the test then warns.
_MOMENTS_FOR_ROOT_N = 0.5
# The leave-out score test is chosen from this many instruments, since with fewer it gains little.
_MANY_INSTRUMENTS = 20
# Each must also have fewer rows or clusters than this. In simulations it then has 10 to 70 points more power than CLR.
_TERMS_FOR_AN_INSTRUMENT = 10
# With this many moments times parameters, a CLR set takes ten seconds or more, and its time grows with their cube.
_SLOW_DERIVATIVES = 500


@dataclass(frozen=True)
class Recommendation:
    """The options that `method="auto"` stands for in one model, and the reason for them."""

    method: str
    nuisance: str | None
    small_sample: bool
    reason: str

    def note(self, variant: object) -> str:
        """Return the note that tells the user why this test was chosen, and how to ask for it by name."""
        named = {
            "method": self.method,
            "nuisance": self.nuisance,
            "variant": variant,
            "small_sample": self.small_sample,
        }
        options = ", ".join(f"{name}={value!r}" for name, value in named.items() if value)
        return detail(f"method='auto' chose this test {self.reason}. To ask for it by name, give {options}.")


def recommends_small_sample(source: Source, variant: object) -> bool:
    """Return whether to use the small-sample correction. A variant never does, since it has its own critical values."""
    if variant is not None or why_leave_out(source) is not None:
        return False
    return _needs_small_sample(source)


def _needs_small_sample(source: Source) -> bool:
    covariance = source.covariance()
    # The bias of skewed moments' score has the order k / sqrt(n).
    is_biased = source.can_leave_terms_out and source.moments > _MOMENTS_FOR_ROOT_N * np.sqrt(covariance.n)
    return covariance.needs_small_sample(source.moments) or (is_biased and not covariance.small_sample)


def recommend(
    source: Source, tested: int, of_several: bool, nuisance: object, variant: object, small_sample: bool | None
) -> Recommendation:
    """Return the procedure for a null on a number of `tested` parameters, or on one function `of_several` of them.

    The recommendation keeps any option that the user has chosen.
    """
    has_others = tested < len(source.space) or of_several
    given = find_nuisance(nuisance) if nuisance is not None and has_others else None
    if variant is None and given in (None, PROJECTION) and (why := why_leave_out(source)) is not None:
        return Recommendation(LeaveOutTest.name, PROJECTION.name if has_others else None, bool(small_sample), why)
    if small_sample is None:
        small_sample = variant is None and _needs_small_sample(source)
    test, rule, reason = _by_shape(source, has_others, of_several, small_sample)
    offered = {each.name for each in VARIANTS if each.variant == variant}
    suitable = [
        each
        for each in (test, CLRTest, STest)
        if (variant is None or each.name in offered) and (given is None or issubclass(each, given.tests))
    ]
    if suitable and suitable[0] is not test:
        test = suitable[0]
        rule = None
        reason = "to suit the other options"
    return Recommendation(test.name, given.name if given else rule if has_others else None, small_sample, reason)


def is_too_slow_with_covariance(source: Source) -> bool:
    """Return whether the tests that invert the moments' covariance would take minutes, or be refused for its size."""
    if source.whole.design.is_vast:
        return True
    return not source.kronecker and source.moments * len(source.space) >= _SLOW_DERIVATIVES


def _suits_jackknife(source: Source) -> bool:
    """Return whether the rows are independent and very few for the instruments, and the controls are few."""
    is_crowded = source.covariance().degrees_of_freedom < _ROWS_FOR_CLR * source.moments
    if not is_crowded or why_no_jackknife(source) is not None or source.whole.design.is_vast:
        return False
    return jackknife_bias(source) <= TOLERABLE_BIAS


def _would_gain_by_leaving_out(source: Source) -> bool:
    """Return whether the other tests are refused, take minutes, or have little power with so many instruments."""
    if source.moments == len(source.space) or why_no_leaving_out(source) is not None:
        return False
    if _suits_jackknife(source):
        return False
    is_linear = source.linear_equation is not None
    if is_linear and is_too_slow_with_covariance(source):
        return True
    if not is_invertible(source):
        return True
    # A nonlinear score has stray zeros, and a projection loses power, so neither replaces a test that can be run.
    terms = source.covariance().degrees_of_freedom
    is_crowded = source.moments >= _MANY_INSTRUMENTS and terms < _TERMS_FOR_AN_INSTRUMENT * source.moments
    return is_crowded and is_linear and len(source.space) == 1 and not source.kronecker


def obstacle_to_leaving_out(source: Source) -> str | None:
    """Return why the leave-out score test is refused for these data, if it would otherwise be recommended."""
    if not _would_gain_by_leaving_out(source):
        return None
    from .._leave_out.design import leave_out_design

    try:
        leave_out_design(source).check_diagonal()
    except GmmsplitError as error:
        return str(error)
    return None


def why_leave_out(source: Source) -> str | None:
    """Return the reason for which the leave-out score test is recommended, or None if it is not."""
    if not _would_gain_by_leaving_out(source):
        return None
    from .._leave_out.design import leave_out_design

    if obstacle_to_leaving_out(source) is not None:
        # If the other tests cannot run either, the user needs to hear why this one is refused.
        return "because no other applies" if source.whole.design.is_vast else None
    if is_too_slow_with_covariance(source):
        return f"because the {source.moments:,} instruments are too many for the other tests"
    if leave_out_design(source).has_few_clusters and is_invertible(source):
        return None
    return f"because the {source.moments:,} instruments are many for {source.covariance().describe_sample()}"


def _by_shape(
    source: Source, has_others: bool, of_several: bool, small_sample: bool
) -> tuple[type[JointTest], str | None, str]:
    """Return the test, the name of its nuisance rule, and the reason for them."""
    if source.jumps:
        return STest, PROJECTION.name, "because the moments jump"
    if of_several:
        return CLRTest, ROBINS.name, "for a function of several parameters, any of which may be weakly identified"
    if has_others and CONDITIONAL.supports(STest(source)):
        return STest, CONDITIONAL.name, "for some of the parameters of a homoskedastic linear model"
    if has_others:
        return CLRTest, ROBINS.name, "because the other parameters may be weakly identified too"
    if source.moments == len(source.space):
        return STest, None, "because the model is exactly identified"
    covariance = source.covariance()
    if _suits_jackknife(source):
        return JackknifeTest, None, "because the instruments are many for the rows"
    has_f_references = small_sample or covariance.small_sample
    if has_f_references and len(source.space) == 1 and not covariance.can_measure_strength(source.moments):
        return KJTest, None, f"because {covariance.describe_sample()} are too few for CLR with so many moments"
    if source.space.bounded and _has_fixed_jacobian(source):
        return KJTest, None, "because the Jacobian has no sampling error, so that CLR would be K, with its stray pieces"
    return CLRTest, None, "because there are more moments than parameters"


def _has_fixed_jacobian(source: Source) -> bool:
    """Return whether the moments' derivatives hold no data, as in `estimate - f(theta)`. Any point shows that."""
    space = source.space
    point = space.low + (space.high - space.low) * spread_points(2, len(space))[1:]
    with np.errstate(all="ignore"):
        stats = source.at(point).stats(WHOLE)
        return bool(rank_roots(stats, stats.adjusted_jacobian())[0, 0] > NO_SAMPLING_ERROR * source.moments)
