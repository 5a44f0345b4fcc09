"""How many of a covariance's terms an instrument draws on.

A covariance learns an instrument's noise from the clusters, periods or rows in which it varies. If group g holds a
share `h_g` of its sum of squares, after the controls, those are in effect `1 / sum h_g^2` in number. This is Carter,
Schnepel and Steigerwald's (2017) effective number of clusters, for errors that are independent.

An instrument is called thin here if its effective number of groups is too small.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._design.design import SampleDesign
from .._types import Array
from .base import CovarianceEstimator

# An instrument is thin if its effective number of groups is below this. In simulations, a 95% Wald interval missed 12%
# of the time with a dummy for five of 50 clusters, and 31% with a dummy for two.
_TOO_FEW = 5
# A normal variable that is constant within groups draws on about this share of them, which is no cause for a note.
_USUAL_SHARE = 1 / 3
# A combination of instruments is thin only below this effective number of groups. Some combination of many instruments
# always leans on a few groups, so only one that is nearly confined to a single group counts.
_TOO_FEW_FOR_A_COMBINATION = 1.25
# Thin instruments cost a test little if they are less than this share of all, unless the first stage leans on them.
_MINOR_SHARE = 0.2
# Instruments are expanded to the rows in blocks of about this number of entries, which bounds the memory.
_BLOCK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class ThinSupport:
    """A finding that some instruments vary in too few of the `groups`, whose `kind` is clusters, periods or rows."""

    instruments: list[str]
    """The instruments that draw on too few groups. The list is empty if only a combination of instruments does."""
    effective: float
    """The smallest effective number of groups among the instruments or combinations that were examined."""
    groups: int
    kind: str


def thin_support(
    covariance: CovarianceEstimator, instruments: tuple[str, ...], first_stages: Callable[[], Array] | None
) -> ThinSupport | None:
    """Return the worst case, if there is one, among the covariance's groupings and the equations.

    For one equation, `first_stages` gives the Jacobian's columns as rows, in the basis of the instruments.
    """
    found = [
        each
        for design in dict.fromkeys(covariance.design.equations)
        for codes, kind in covariance.groupings
        if (each := _thin_support(design, codes, kind, np.array(instruments), first_stages)) is not None
    ]
    return min(found, key=lambda each: (not each.instruments, each.effective), default=None)


def _thin_support(
    design: SampleDesign, codes: Array | None, kind: str, names: Array, first_stages: Callable[[], Array] | None
) -> ThinSupport | None:
    """Return the thin instruments of one equation in one grouping of the rows, or None if none matter."""
    copies = np.ones(design.n) if design.counts is None else design.counts
    codes, copies = (np.arange(design.n), copies) if codes is None else (codes, np.ones(codes.max() + 1))
    groups = int(copies.sum())
    basis = design.instruments
    # No instrument has a larger share in a group than the group's leverage, so most models need no further check.
    leverage = np.bincount(codes, basis.leverage()[0]) / copies
    if leverage.max() * _TOO_FEW <= 1:
        return None

    def effective(directions: Array) -> Array:
        found = []
        for block in np.array_split(directions, min(1 + len(directions) * design.n // _BLOCK_ENTRIES, len(directions))):
            squares = [np.bincount(codes, each**2) for each in basis.fitted(block)]
            found += [each.sum() ** 2 / np.sum(each**2 / copies) for each in squares]
        return np.array(found)

    used = design.formed.independent[-len(names) :]
    counts = effective(design.formed.coordinates[0].T[used])
    limit = min(_TOO_FEW, _USUAL_SHARE * groups)

    def matter(thin: Array) -> bool:
        if first_stages is None or not 0 < thin.sum() < _MINOR_SHARE * basis.size:
            return bool(thin.any())
        with np.errstate(all="ignore"):
            return not effective(first_stages()).min() >= limit

    if matter(counts < limit):
        return ThinSupport(names[used][counts < limit].tolist(), counts.min(), groups, kind)
    if not (suspects := np.flatnonzero(leverage * _TOO_FEW_FOR_A_COMBINATION > 1)).size:
        return None
    rows = (basis.in_rows(np.flatnonzero(codes == group))[0] for group in suspects)
    counts = effective(np.array([np.linalg.eigh(each.T @ each)[1][:, -1] for each in rows]))
    is_thin = counts < min(limit, _TOO_FEW_FOR_A_COMBINATION)
    return ThinSupport([], counts.min(), groups, kind) if matter(is_thin) else None
