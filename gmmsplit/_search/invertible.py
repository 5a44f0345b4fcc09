"""Checks that a sample's covariance matrix of the moments can be inverted.

The covariance may have too few terms. Or the terms are enough in number, but some moments repeat others once they are
summed within clusters. The covariance is then singular at every point, and a factorisation succeeds only by rounding.
"""

import numpy as np

from .._errors import DataError
from .._numerics.linalg import lost_rank
from .._sources.source import WHOLE, Role, Source
from .._types import Array
from .pool import pool_of


def check_invertible(source: Source, role: Role = WHOLE, split: int = 0) -> None:
    """Raise an error that explains the cause, if this sample's covariance is singular at every point."""
    source.check_inverse(role, split)
    if lost := redundant_sums(source, role, split):
        covariance = source.covariance(role, split)
        kind = covariance.groupings[0][1]
        where = "" if role == WHOLE else f" in the {role} subsample"
        other = "" if role == WHOLE else ", or a method that does not split (s, k, clr)"
        raise DataError(
            f"Once they are summed within {kind}{where}, {lost} of the moments {'repeats' if lost == 1 else 'repeat'} "
            f"the others, so the covariance is singular at every value. Look for instruments that outnumber the {kind} "
            "in which they are not zero, as when few units are in a panel's first or last years, or for moments that "
            f"follow from another equation's. Use fewer instruments, or delete such years{other}. "
            f"{source.how_to_cut}".rstrip()
        )


def is_invertible(source: Source) -> bool:
    if source.whole.design.is_vast:
        return False
    return not (source.covariance().inverse_problem(source.moments) or redundant_sums(source))


def redundant_sums(source: Source, role: Role = WHOLE, split: int = 0) -> int:
    """Return how many moments are combinations of the others in every cluster's sum."""
    if all(codes is None for codes, _ in source.covariance(role, split).groupings):
        return 0

    def lost_at(point: Array) -> int | None:
        with np.errstate(all="ignore"):
            stats = source.at(point[None], split=split).stats(role)
            return lost_rank(stats.block("f", "f", source.covariance(role, split).centered)[0, 0, :, 0])

    def count() -> int:
        # At an arbitrary point a few rows can swamp the rest, which looks like a loss of rank. So a loss there must be
        # confirmed at the one-step estimate. No loss there settles the question without an estimate.
        if (suspected := lost_at(source.space.probes()[0])) == 0:
            return 0
        confirmed = lost_at(pool_of(source).one_step[0, 0]) or 0
        return confirmed if suspected is None else min(suspected, confirmed)

    return source.store.get((redundant_sums, role, split), count)
