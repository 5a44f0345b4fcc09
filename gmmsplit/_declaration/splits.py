"""The choices for `split=`, and the masks that they stand for."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass
from typing import Literal

import numpy as np

from .. import _limits
from .._errors import check_count, check_fraction, unknown_name
from .._types import Array

KINDS = ("ordered", "random", "repeated")
# This is added before rounding down, so that 100 * (1 - 0.9), which is 9.999..., gives 10 and not 9.
_NUDGE = 1e-9


@dataclass(frozen=True)
class Split:
    """How the rows divide into a testing sample and a sample that supplies the weights.

    Build one with `ordered`, `random` or `repeated`. Clusters and entities are kept whole.

    Attributes
    ----------
    kind : {"ordered", "random", "repeated"}
        Which of those built it.
    share : float
        The testing sample's share.
    seed : int
        That of a random or repeated split.
    n : int
        The number of splits.

    Examples
    --------
    >>> import gmmsplit as gs
    >>> print(gs.Split.random(seed=1))
    random, testing share 0.5, seed 1
    """

    kind: Literal["ordered", "random", "repeated"]
    share: float = 0.5
    seed: int = 0
    n: int = 1

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise unknown_name("kind of split", self.kind, KINDS)
        check_fraction("share", self.share)
        check_count("seed", self.seed, 0)
        _limits.check_limit("splits", check_count("n", self.n, 1), _limits.REPEATED_SPLITS, "About 25 suffice.")

    @classmethod
    def ordered(cls, share: float = 0.5) -> Split:
        """Split in order, as a time series must be. The earlier rows give the weights, and the later ones test.

        Parameters
        ----------
        share : float, default 0.5
            The testing sample's share.

        Returns
        -------
        Split

        Examples
        --------
        >>> import gmmsplit as gs
        >>> print(gs.Split.ordered(0.7))
        ordered, testing share 0.7
        """
        return cls("ordered", share)

    @classmethod
    def random(cls, share: float = 0.5, seed: int = 0) -> Split:
        """Split at random, which suits independent rows, clusters or entities.

        Parameters
        ----------
        share : float, default 0.5
            The testing sample's share.
        seed : int, default 0
            Choose it before you see the results.

        Returns
        -------
        Split

        Examples
        --------
        >>> import gmmsplit as gs
        >>> print(gs.Split.random())
        random, testing share 0.5, seed 0
        """
        return cls("random", share, seed)

    @classmethod
    def repeated(cls, n: int, seed: int = 0, *, share: float = 0.5) -> Split:
        """Split at random many times, and double the median p-value. That depends far less on the seed.

        Parameters
        ----------
        n : int
            The number of splits. About 25 suffice.
        seed : int, default 0
            Choose it before you see the results.
        share : float, default 0.5
            The testing sample's share.

        Returns
        -------
        Split

        Examples
        --------
        >>> import gmmsplit as gs
        >>> print(gs.Split.repeated(25))
        25 random splits, testing share 0.5, seed 0
        """
        return cls("repeated", share, seed, n)

    @property
    def _is_ordered(self) -> bool:
        return self.kind == "ordered"

    @property
    def _is_repeated(self) -> bool:
        return self.kind == "repeated"

    def __str__(self) -> str:
        kind = f"{self.n} random splits" if self._is_repeated or (self.n > 1 and not self._is_ordered) else self.kind
        seed = "" if self._is_ordered else f", seed {self.seed}"
        return f"{kind}, testing share {self.share:g}{seed}"


def testing_masks(split: Split, unit: Array) -> list[Array]:
    """Return, for each split, a mask of the rows that are in the testing sample.

    `unit` numbers each row's cluster, or the row itself, from 0 in order of first appearance.
    """
    count = int(unit.max()) + 1
    weighting = math.floor(count * (1 - split.share) + _NUDGE)
    if split._is_ordered:
        return [unit >= weighting]
    generator = np.random.default_rng(split.seed)
    return [(generator.permutation(count) >= weighting)[unit] for _ in range(split.n)]


def testing_counts(split: Split, counts: Array) -> list[Array]:
    """Return, for each split, how many of each row's independent observations are in the testing sample.

    A table of counts has all the equal observations in one row, so two samples made of whole rows would not have the
    same distribution.
    """
    if split._is_ordered:
        return [np.clip(np.cumsum(counts) - math.floor(counts.sum() * (1 - split.share) + _NUDGE), 0, counts)]
    # The counts enter the seed, or else every table of this size would be divided with the same sampling errors.
    generator = np.random.default_rng([split.seed, zlib.crc32(counts.astype("<i8").tobytes())])
    return [generator.binomial(counts.astype(np.int64), split.share).astype(float) for _ in range(split.n)]
