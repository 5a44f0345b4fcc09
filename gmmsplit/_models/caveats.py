"""The caveats that a result must give about its test's size and power.

Most follow from the covariance's degrees of freedom, or from the test's ceiling, which is a value that the statistic
cannot exceed on any data.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._build.prepared import Prepared
from .._covariances.base import CovarianceEstimator
from .._errors import warn
from .._leave_out.requirements import why_no_leaving_out
from .._methods.s import STest
from .._numerics.linalg import squared_norm
from .._reports import notes
from .._search.invertible import is_invertible
from .._search.pool import first_step_of, pool_of
from .._sources.source import WHOLE, Batch, Source
from .._subsets.procedure import Procedure
from .._subsets.recommended import obstacle_to_leaving_out
from .._types import Array
from .skew import skew_of

# A test gets a note if its true size is below this multiple of the nominal one, which is 3% for a 5% test.
_TOO_CONSERVATIVE = 0.6
# A test also gets a note if its true size is above this multiple of the nominal one, which is 7% for a 5% test.
_TOO_BOLD = 1.4
# Sums of a panel's lags times its errors are skewed. F critical values do not allow for that, which matters once there
# are more than this number of moments for each unit.
_CROWDED_PANEL = 0.2


@dataclass
class Caveats:
    """The notes that apply to a procedure whatever null is tested, and what they imply about its power."""

    remarks: list[str] = field(default_factory=list)
    lacks_power: bool = False
    """Whether the covariance may be why a set is wide, so that identification must not be blamed."""
    cannot_reject: bool = False
    """Whether the statistic can never reach its critical value, in any step of the procedure."""

    def warn(self, remark: str) -> None:
        self.remarks.append(remark)
        warn(remark)


def caveats_of(procedure: Procedure, model: Prepared) -> Caveats:
    """Return the caveats of a procedure on this model, and issue warnings for the serious ones."""
    for bias in model.doubts.biases:
        warn(bias)
    test = procedure.test
    if test.uses_operator:
        found = Caveats(model.doubts.biases + model.doubts.about_rows)
    else:
        found = Caveats(model.doubts.all, lacks_power=bool(model.doubts.thin_covariance))
    found.remarks += [procedure.origin] if procedure.origin else []
    if procedure.origin and (obstacle := obstacle_to_leaving_out(model.sources.tested)):
        found.remarks.append(f"This test has little power with so many instruments, and 'jlm' is refused. {obstacle}")
    if not procedure.size_is_guaranteed:
        found.warn(notes.PLUGIN)
    procedure.check_samples()
    found.remarks += [test.remark] if test.remark else []
    for caution in test.cautions(partial(_at_first_step, test.source)):
        found.warn(caution)
    if not test.capabilities.uses_covariance:
        return found
    covariance = test.source.covariance(test.role)
    steps = procedure.steps()
    blocked = [(each, critical) for each, critical in steps if each.ceiling <= critical]
    if blocked:
        found.lacks_power = True
        found.cannot_reject = len(blocked) == len(steps)
        each, critical = blocked[0]
        cause = _sample_of(test.source.covariance(each.role), each.role == WHOLE)
        found.warn(notes.cannot_reject(each.label, each.ceiling, critical, cause, not found.cannot_reject))
        return found
    if skew_of(model.sources.tested).distorts(test):
        has_cure = test.source.can_leave_terms_out and covariance.can_measure_strength(test.source.moments)
        found.warn(notes.skewed_moments(test.label, test.source.moments, covariance.describe_sample(), has_cure))
    is_crowded = test.source.how_to_cut and test.source.moments > _CROWDED_PANEL * covariance.degrees_of_freedom
    if is_crowded and covariance.small_sample and not test.capabilities.uses_split:
        found.remarks.append(
            notes.crowded_panel(test.source.moments, covariance.describe_sample(), test.source.how_to_cut)
        )
    # K and CLR are built from parts of S, so the covariance's error distorts them as it distorts S.
    df, label = (test.source.moments, "S") if test.role == WHOLE else (len(test.source.space), test.label)
    size = covariance.true_size(df, procedure.alpha)
    cause = _sample_of(covariance, test.role == WHOLE)
    if not _TOO_CONSERVATIVE < size / procedure.alpha < _TOO_BOLD:
        found.lacks_power |= size < procedure.alpha
        found.remarks.append(notes.miscalibrated(label, procedure.alpha, size, cause, test.source.moments))
    elif problem := covariance.power_problem(df, procedure.alpha):
        found.lacks_power = True
        found.remarks.append(problem)
    return found


def doubt_about_model(procedure: Procedure) -> list[str]:
    """Return a note if S rejects the model at every parameter value.

    The note is needed because K, CLR and similar tests give an ordinary-looking set even for a model that fits nowhere.
    """
    source = procedure.test.source
    alpha = procedure.alpha
    can_check = not procedure.test.uses_operator and source.moments > len(source.space) and is_invertible(source)
    # An efficient test that also looks at J gives it little weight, and so can accept where S rejects everywhere.
    if (procedure.test.capabilities.tests_the_model and not procedure.test.capabilities.efficient) or not can_check:
        return []
    s = STest(source)
    critical = s.fixed_reference(0).critical_value(alpha)

    def read(batch: Batch) -> tuple[Array]:
        return (squared_norm(s.evaluate(batch).score),)

    with np.errstate(all="ignore"):
        # If S accepts the first-step estimate, as it does in most models, no search is needed.
        if not read(_at_first_step(source))[0][0] > critical:
            return []
        points = pool_of(source).points[0]
        points = points[np.isfinite(points).all(axis=1)]
        (values,) = source.map(read, points)
    least = np.fmin.reduce(values, initial=np.inf)
    return (
        [notes.model_rejected(least, critical, source.space.bounded, offer_of_leave_out(source))]
        if critical < least < np.inf
        else []
    )


def offer_of_leave_out(source: Source) -> str:
    """Return the sentence that offers the leave-out score test to a rejected model, if that model is linear IV."""
    is_linear = source.linear_equation is not None and source.moments > len(source.space)
    return notes.OFFER_OF_LEAVE_OUT if is_linear and why_no_leaving_out(source) is None else ""


def _at_first_step(source: Source) -> Batch:
    return source.at(first_step_of(source))


def _sample_of(covariance: CovarianceEstimator, is_whole: bool) -> str:
    return covariance.describe_sample() + ("" if is_whole else " in the testing sample")
