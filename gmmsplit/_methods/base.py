"""What every test states, and what a test may offer besides. Tests see batches of statistics, and never rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import numpy as np

from .._distributions.calibration import Calibration
from .._distributions.references import Fixed, Inflated, Reference
from .._errors import SpecificationError
from .._numerics.linalg import TINY, squared_norm
from .._numerics.steps import Quadratics
from .._search.restriction import Restriction
from .._sources.source import TESTING, WHOLE, Batch, Role, Source, no_jacobian
from .._types import Array


@dataclass(frozen=True)
class Evaluation:
    """Statistics at a batch of points. `score` is a smooth vector that is zero where they are.

    For a test with a `fixed_reference`, the score's squared length has that distribution.
    """

    statistic: Array
    score: Array
    reference: Reference
    second_score: Array | None = None
    """With one, the statistic is the larger of the two squared lengths."""

    @property
    def scores(self) -> tuple[Array, ...]:
        return (self.score,) if self.second_score is None else (self.score, self.second_score)


def with_length(vectors: Array, squared_length: Array) -> Array:
    return np.asarray(vectors * np.sqrt(squared_length / (squared_norm(vectors) + TINY))[:, None])


@dataclass(frozen=True)
class QuadraticRatio:
    """The statistic `|scores b|^2 / |noise b|^2` of homoskedastic IV, where the residual is `[y, X] b`.

    Each array has a leading axis of replications. `|size b|` is the residual's root mean square.
    """

    scores: Array
    noise: Array
    size: Array


def never(source: Source) -> bool:
    return False


def always(source: Source) -> bool:
    return True


@dataclass(frozen=True)
class Capabilities:
    """What the rest of the package needs to know about a test."""

    uses_split: bool = False
    """Whether it tests the moments of a split's testing side, and not those of the whole sample."""
    tests_the_model: bool = False
    """Whether it also checks the overidentifying restrictions."""
    efficient: bool = False
    """Whether its set is close to Wald's under strong identification."""
    needs_jacobian: bool = True
    uses_covariance: bool = True
    """Whether it rests on the model's covariance, and not on a variance of its own."""
    is_resampled: bool = False
    """Whether its p-value is a share of draws, which moves in steps."""
    stray_pieces: str | None = None
    """If its set may have pieces far from any good fit, this note says why."""
    default_nuisance: tuple[str, ...] = ("projection",)
    """The first of these choices for `nuisance=` that supports the model is used."""
    in_default_summary: Callable[[Source], bool] = never
    """It returns whether `summary()` shows the test for this model without being asked."""


class JointTest(ABC):
    """A test of all the parameters, on one source. `registry.py` lists every subclass."""

    name: ClassVar[str]
    label: ClassVar[str]
    variant: ClassVar[str | None] = None
    capabilities: ClassVar[Capabilities] = Capabilities()
    remark: str | None = None
    """This note goes with each of its results."""
    leaves_terms_out: bool = False
    """Whether its score is the leave-one-out one, which skewed moments do not bias."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.in_order = list(range(len(source.space)))
        self.role: Role = TESTING if self.capabilities.uses_split else WHOLE
        """The sample whose moments it tests."""
        if self.capabilities.needs_jacobian and source.jumps:
            raise SpecificationError(
                f"The {self.label} test needs a Jacobian. {no_jacobian(source.jumps)} Use method='s', or replace each "
                "indicator by a smooth one, such as normcdf(x / bandwidth)."
            )
        if self.capabilities.uses_split and not source.splits:
            raise SpecificationError(f"The {self.label} test splits the sample, and {source.samples.why_no_split}")

    @abstractmethod
    def evaluate(self, batch: Batch) -> Evaluation: ...

    def aimed(self, restriction: Restriction, alpha: float) -> Self:
        """The test for one question, if its statistic depends on what is tested or on the level."""
        return self

    def cautions(self, first_step: Callable[[], Batch]) -> list[str]:
        """Warnings of its own about this model."""
        return []

    def calibration(self, split: int, role: Role | None = None) -> Calibration:
        return self.source.covariance(role or self.role, split).calibration

    def calibration_at(self, batch: Batch, role: Role | None = None) -> Calibration:
        return self.calibration(batch.split, role).at(lambda: batch.stats(role or self.role).shares_of_ways())

    def calibrated(
        self, batch: Batch, score: Array, df: int, beside_df: int = 0, beside: Callable[[], Array] | None = None
    ) -> Evaluation:
        """Return the test of a whitened score, which is rescaled to have the distribution `calibration.reference`.

        `beside` gives the statistic of any moments to which the score was made orthogonal; see `Calibration`.
        """
        statistic = squared_norm(score)
        calibration = self.calibration_at(batch)
        reference = calibration.reference(df, beside_df)
        if calibration.is_negligible:
            return Evaluation(statistic, score, reference)
        inflation = 1.0 if beside is None else calibration.inflation(beside())
        if self.calibration(batch.split).varies:
            score = with_length(score, reference.as_chi_square(statistic / inflation))
        else:
            score = score / np.reshape(np.sqrt(inflation), (-1, 1))
        return Evaluation(statistic, score, Inflated(reference, inflation))

    def fixed_reference(self, split: int) -> Fixed | None:
        """The distribution of the score's squared length, if that is the same at every point and decides the test."""
        return None

    @property
    def ceiling(self) -> float:
        """A value that the statistic cannot exceed on any data."""
        return self.source.covariance(self.role).ceiling

    def exact_models(self) -> Callable[[Batch], Quadratics] | None:
        """Return a function that gives the score's squared length with its exact derivatives, if the test has those."""
        return None

    def simulated_limits(self, alpha: float) -> tuple[float, float] | None:
        """If each critical value costs a simulation, bounds that spare most of them."""
        return None

    def ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        """The statistic in closed form, if it has one and a fixed reference."""
        return None


class PlugInTest(JointTest):
    """A test that can be run for some parameters at an estimate of the others, which lead `order`."""

    @abstractmethod
    def estimating_score(self, batch: Batch, order: list[int], nuisance: int) -> Array: ...

    @abstractmethod
    def estimating_ratio(self, order: list[int], nuisance: int, split: int) -> QuadraticRatio | None:
        """The squared length of that score, in closed form."""

    @abstractmethod
    def evaluate_subset(self, batch: Batch, order: list[int], nuisance: int) -> Evaluation: ...


class ScoreTest(PlugInTest):
    """A test whose statistic is the squared length of a score with one entry for each parameter."""

    @abstractmethod
    def score(self, batch: Batch, order: list[int]) -> Array:
        """The score, whitened by the Cholesky factor of its variance, in `order`.

        The squares of its leading entries sum to the statistic for the leading parameters alone, and
        those of the rest to the efficient score statistic for the rest.
        """

    def score_ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        """Return the score in closed form, with a row of `scores` for each entry, if it has one."""
        return None

    @abstractmethod
    def beside(self, batch: Batch, score: Array, nuisance: int) -> Array:
        """The statistic of the moments to which the efficient score was made orthogonal; see `Calibration`."""

    @abstractmethod
    def beside_df(self, nuisance: int) -> int: ...

    def evaluate(self, batch: Batch) -> Evaluation:
        return self.evaluate_subset(batch, self.in_order, 0)

    def evaluate_subset(self, batch: Batch, order: list[int], nuisance: int) -> Evaluation:
        return self.evaluate_score(batch, self.score(batch, order), nuisance)

    def evaluate_score(self, batch: Batch, score: Array, nuisance: int) -> Evaluation:
        df = len(self.in_order) - nuisance
        beside = partial(self.beside, batch, score, nuisance)
        return self.calibrated(batch, score[:, nuisance:], df, self.beside_df(nuisance), beside)

    def subset_reference(self, nuisance: int, split: int) -> Fixed:
        """The distribution of the efficient score statistic."""
        return self.calibration(split).reference(len(self.in_order) - nuisance, self.beside_df(nuisance))

    def fixed_reference(self, split: int) -> Fixed:
        return self.subset_reference(0, split)
