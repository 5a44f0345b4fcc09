"""Nulls at which a parameter drops out of the moments, as c does from `b * exp(c * x)` at b = 0.

The Jacobian loses rank there, so a score statistic is undefined. The statistic has limits on both sides, and a
confidence set is closed, so the null is accepted if a null just beside it is.
"""

import numpy as np

from .._methods.s import STest
from .._search.pool import pool_of
from .._sources.reparametrization import FAR_TESTED
from .._types import Array
from .procedure import Procedure

# The limit is read at this share of a parameter's scale from the null, which is below the accuracy of a set's ends.
_BESIDE = 1e-7


def nulls_beside(procedure: Procedure, null: Array) -> Array:
    """Return nulls just beside one whose statistic is undefined, as any x tested. They stand for the limits there.

    The result is empty if the moments themselves, or their covariance, are at fault, and not the Jacobian.
    """
    source = procedure.test.source
    tested = procedure.restriction.tested
    if not (procedure.test.capabilities.needs_jacobian and procedure.test.capabilities.uses_covariance):
        return np.empty((0, len(tested)))
    s_rule = Procedure.choose(STest(source), tested, None, procedure.alpha).rule()
    if np.isnan(s_rule.excess_sign(null[None])[0]):
        return np.empty((0, len(tested)))
    axis = pool_of(source).axis(tested, FAR_TESTED)
    variables = axis.variables(null[None])
    directions = np.unique(np.vstack([np.eye(len(tested)), np.ones(len(tested))]), axis=0)
    steps = _BESIDE * axis.step_scale(variables) * np.vstack([directions, -directions])
    low, high = axis.bounds
    moved = variables + steps
    moved = moved[((moved >= low) & (moved <= high)).all(axis=1)]
    return axis.values(moved)
