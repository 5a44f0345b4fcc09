"""The subvector AR test of Guggenberger, Kleibergen and Mavroeidis (2017).

The least S over the other parameters is compared with its distribution given the largest root of the same
polynomial, which measures how strongly they are identified.
"""

from .._distributions.gkm import GKMReference
from .._distributions.references import Converted, Reference, ScaledF
from .._types import Array
from .closed import LeastRoot, Ratio
from .question import Question
from .rule import Rule


def conditional(question: Question) -> Rule | None:
    """Return the rule for `nuisance="conditional"`, or None for a null on a function, which needs a `Nested` rule."""
    test = question.test
    restriction = question.restriction
    if restriction.function is not None:
        return None
    ratio = test.ratio(restriction.order, question.split)
    assert ratio is not None
    df = test.source.moments - len(restriction.nuisance)
    fixed = test.calibration(question.split).reference(df)

    def reference(largest: Array) -> Reference:
        given_root = GKMReference(df, fixed.as_chi_square(largest))
        return Converted(given_root, fixed) if isinstance(fixed, ScaledF) else given_root

    return LeastRoot(Ratio(ratio, restriction), question.alpha, reference)
