"""The two steps of a Robins test on one split: their levels, scores and reference distributions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._distributions.clr import CLRReference, critical_function
from .._distributions.references import ChiSquare, normal_score
from .._methods.base import ScoreTest, with_length
from .._methods.clr import CLRTest, quasi_likelihood_ratio
from .._methods.s import STest
from .._numerics.linalg import TINY, squared_norm
from .._search.restriction import Restriction
from .._search.solution import SearchDiagnostics
from .._sources.source import Batch
from .._types import Array
from .rule import Statistics

_EMPTY = "The first-step set is empty: no value of the nuisance parameters fits under this null."

BatchReader = Callable[[Batch], tuple[Array, ...]]


@dataclass(frozen=True)
class TwoSteps(ABC):
    """The two steps of a Robins test, which a point passes if its `scores` have squared lengths within the limits."""

    criterion: STest | None
    """The first step's test, unless that is the nuisance parameters' own score."""
    restriction: Restriction
    split: int
    first_alpha: float
    second_alpha: float

    @cached_property
    def first_limit(self) -> float:
        """The first step's critical value."""
        assert self.criterion is not None
        return self.criterion.fixed_reference(self.split).critical_value(self.first_alpha)

    @property
    @abstractmethod
    def second_limit(self) -> float: ...

    def criterion_score(self, batch: Batch) -> tuple[Array, ...]:
        assert self.criterion is not None
        return self.criterion.evaluate(batch).scores

    @abstractmethod
    def scores(self, batch: Batch) -> tuple[Array, ...]:
        """Return the second step's score, and then the first's."""

    @property
    def ranking_scores(self) -> BatchReader | None:
        """A reader of scores with the same feasible points that rank points by p-value, or None if `scores` do."""
        return None

    @abstractmethod
    def statistics(
        self,
        least: Array,
        points: Array,
    ) -> Statistics:
        """Return the second step's statistics at the deciding points.

        `least` is the second score's least squared length, which is infinite where the first-step set is empty.
        """

    def result(self, least: Array, first_step: Array, points: Array, diagnostics: SearchDiagnostics) -> Statistics:
        """Return the test as a whole, from the second step's `statistics`."""
        second = self.statistics(least, points)
        is_empty = least == np.inf
        return replace(
            second,
            statistic=np.where(is_empty, np.inf, second.statistic),
            pvalue=np.minimum(1, self.first_alpha + np.where(is_empty, 0, second.pvalue)),
            diagnostics=diagnostics,
            first_step=first_step,
            flags={_EMPTY: is_empty},
        )


@dataclass(frozen=True)
class ScoreSteps(TwoSteps):
    """The two steps of a test whose second statistic is that of the efficient score."""

    test: ScoreTest

    @cached_property
    def first_limit(self) -> float:
        if self.criterion is not None:
            return super().first_limit
        return self.test.calibration(self.split).reference(self._nuisance).critical_value(self.first_alpha)

    @cached_property
    def second_limit(self) -> float:
        return self.test.subset_reference(self._nuisance, self.split).critical_value(self.second_alpha)

    @property
    def _nuisance(self) -> int:
        return len(self.restriction.nuisance)

    def scores(self, batch: Batch) -> tuple[Array, ...]:
        score = self.test.score(batch, self.restriction.order)
        second = self.test.evaluate_score(batch, score, self._nuisance).score
        if self.criterion is not None:
            return second, *self.criterion_score(batch)
        return second, self.test.calibrated(batch, score[:, : self._nuisance], self._nuisance).score

    def statistics(
        self,
        least: Array,
        points: Array,
    ) -> Statistics:
        reference = self.test.subset_reference(self._nuisance, self.split)
        return Statistics(least, reference.pvalue(least), lambda: self.second_limit, reference.df, points)


@dataclass(frozen=True)
class ConditionalSteps(TwoSteps):
    """Two-step CLR, a simple form of D. Andrews' (2017) test. With the efficient score statistic LM and J = S - K,

        Q = (LM + J - r + sqrt((LM + J - r)^2 + 4 LM r)) / 2,

    against its distribution given the rank statistic r. At LM's stray zeros r tends to be small, so that Q counts J.

    Q also solves `Q = LM + J Q / (Q + r)`. So it is below a critical value c exactly when `LM + J c / (c + r)` is, and
    that is the squared length of a smooth vector, which suits the search.
    """

    test: CLRTest

    @cached_property
    def second_limit(self) -> float:
        """A fixed limit for the second score, which `scores` rescales because the critical value depends on r."""
        return ChiSquare(1).critical_value(self.second_alpha)

    @property
    def _degrees_of_freedom(self) -> tuple[int, int]:
        """The degrees of freedom of LM and of J."""
        return self.restriction.count, self.test.source.moments - len(self.test.in_order)

    def _parts(self, batch: Batch) -> tuple[Array, Array, Array]:
        """Return the vectors whose squared lengths are LM and J, and the rank statistic r."""
        return self.test.parts(batch, self.restriction)

    def _critical_values(self, roots: Array) -> Array:
        return critical_function(*self._degrees_of_freedom, self.second_alpha)(roots)

    def scores(self, batch: Batch) -> tuple[Array, ...]:
        score, rest, roots = self._parts(batch)
        critical = self._critical_values(roots)
        second = _combined(score, rest, critical, roots) * np.sqrt(self.second_limit / critical)[:, None]
        return second, *self.criterion_score(batch)

    def _tested(self, score: Array, rest: Array, roots: Array) -> tuple[Array, Array]:
        """Return Q and its p-value."""
        df, overidentified = self._degrees_of_freedom
        lm = squared_norm(score)
        if not overidentified:
            return lm, ChiSquare(df).pvalue(lm)
        statistic = quasi_likelihood_ratio(lm + squared_norm(rest), lm, roots)
        return statistic, CLRReference(df, overidentified, roots[:, None]).pvalue(statistic)

    @property
    def ranking_scores(self) -> BatchReader:
        def read(batch: Batch) -> tuple[Array, ...]:
            score, rest, roots = self._parts(batch)
            statistic, pvalue = self._tested(score, rest, roots)
            second = with_length(_combined(score, rest, statistic, roots), normal_score(pvalue, statistic) ** 2)
            return second, *self.criterion_score(batch)

        return read

    def statistics(
        self,
        least: Array,
        points: Array,
    ) -> Statistics:
        parts = self.test.source.map(self._parts, points, split=self.split)
        with np.errstate(all="ignore"):
            statistic, pvalue = self._tested(*parts)
        return Statistics(statistic, pvalue, lambda: self._critical_values(parts[2]), parts[0].shape[1], points)


def _combined(score: Array, rest: Array, level: Array, roots: Array) -> Array:
    """Return the vector whose squared length is `LM + J level / (level + r)`."""
    return np.hstack([score, rest * np.sqrt(level / (level + np.maximum(roots, TINY)))[:, None]])
