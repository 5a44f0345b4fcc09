"""The interface of every test: what it must state, and what it may offer besides.

A test never sees the rows. It reads a `Source`, which gives the moments' mean, Jacobian and covariance at a batch of
parameter values. A score is a vector whose squared length is a statistic, and a reference is the distribution with
which a statistic is compared. A `Calibration` adjusts both for the error in the estimated covariance. An `order` lists
the parameters' positions with the nuisance parameters first, and `nuisance` is the number of those.
"""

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
from .._types import Array, Interval


@dataclass(frozen=True)
class Evaluation:
    """A test's statistics at a batch of points. `score` is a smooth vector that is zero where the statistic is zero.

    For a test with a `fixed_reference`, the score's squared length has that distribution.
    """

    statistic: Array
    score: Array
    reference: Reference
    second_score: Array | None = None
    """If there is a second score, the statistic is the larger of the two scores' squared lengths."""

    @property
    def scores(self) -> tuple[Array, ...]:
        return (self.score,) if self.second_score is None else (self.score, self.second_score)


def with_length(vectors: Array, squared_length: Array) -> Array:
    """Return the vectors rescaled to have these squared lengths."""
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
    """Whether the test uses the moments of a split's testing sample, and not those of the whole sample."""
    tests_the_model: bool = False
    """Whether the test also checks the overidentifying restrictions."""
    efficient: bool = False
    """Whether the test's confidence set is close to the Wald set under strong identification."""
    needs_jacobian: bool = True
    uses_covariance: bool = True
    """Whether the test uses the model's covariance, and not a variance estimate of its own."""
    is_resampled: bool = False
    """Whether the p-value is a share of resampled draws, and so moves in steps."""
    stray_pieces: str | None = None
    """A note that says why the confidence set may have pieces far from any good fit, or None if it has no such flaw."""
    default_nuisance: tuple[str, ...] = ("projection",)
    """The first of these choices for `nuisance=` that supports the model is used."""
    in_default_summary: Callable[[Source], bool] = never
    """A function that returns whether `summary()` shows the test by default for a given model."""


class JointTest(ABC):
    """A test of all the parameters, on one source. `registry.py` lists every subclass."""

    name: ClassVar[str]
    label: ClassVar[str]
    variant: ClassVar[str | None] = None
    capabilities: ClassVar[Capabilities] = Capabilities()
    remark: str | None = None
    """A note that is attached to each of the test's results."""
    leaves_terms_out: bool = False
    """Whether the test uses the leave-one-out score, which skewed moments do not bias."""

    uses_operator: bool = False
    """Whether it leaves rows out by the operator, whose cautions then replace those on the model's covariance."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.in_order = list(range(len(source.space)))
        self.role: Role = TESTING if self.capabilities.uses_split else WHOLE
        """The sample whose moments are tested."""
        if self.capabilities.needs_jacobian and source.jumps:
            raise SpecificationError(
                f"The {self.label} test needs a Jacobian. {no_jacobian(source.jumps)} Use method='s', or replace each "
                "indicator by a smooth one, such as normcdf(x / bandwidth)."
            )
        if self.capabilities.uses_split and not source.splits:
            raise SpecificationError(f"The {self.label} test splits the sample, and {source.samples.why_no_split}")

    @abstractmethod
    def evaluate(self, batch: Batch) -> Evaluation:
        """Return the statistic, its score and its reference distribution at each point of the batch."""

    def aimed(self, restriction: Restriction, alpha: float) -> Self:
        """Return the test for this restriction and level, which matters only if the statistic depends on them."""
        return self

    def cautions(self, first_step: Callable[[], Batch]) -> list[str]:
        """Return the test's own warnings about this model. `first_step` gives the batch at the first-step estimate."""
        return []

    def calibration(self, split: int, role: Role | None = None) -> Calibration:
        """Return the allowance for the error in a sample's covariance. The default is the sample that is tested."""
        return self.source.covariance(role or self.role, split).calibration

    def calibration_at(self, batch: Batch, role: Role | None = None) -> Calibration:
        """Return that allowance at the batch's points, on which it can depend under two-way clustering."""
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
        """Return the distribution of the score's squared length, if it decides the test and is the same everywhere."""
        return None

    @property
    def ceiling(self) -> float:
        """A value that the statistic cannot exceed on any data."""
        return self.source.covariance(self.role).ceiling

    def exact_models(self) -> Callable[[Batch], Quadratics] | None:
        """Return a function that gives the score's squared length with its exact derivatives, if the test has those."""
        return None

    def simulated_limits(self, alpha: float) -> tuple[float, float] | None:
        """Return lower and upper bounds on the critical value if it must be simulated, and otherwise None.

        A statistic outside the bounds needs no simulation.
        """
        return None

    def exact_intervals(self, alpha: float) -> list[Interval] | None:
        """Return the set for a model's only parameter, if the test can compute its ends without a scan."""
        return None

    def ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        """Return the statistic in closed form, if it has such a form and a fixed reference distribution."""
        return None


class PlugInTest(JointTest):
    """A test that can be run for some parameters at an estimate of the others, which come first in `order`."""

    @abstractmethod
    def estimating_score(self, batch: Batch, order: list[int], nuisance: int) -> Array:
        """Return the score whose squared length is minimised to estimate the nuisance parameters."""

    @abstractmethod
    def estimating_ratio(self, order: list[int], nuisance: int, split: int) -> QuadraticRatio | None:
        """Return the squared length of `estimating_score` in closed form, if it has one."""

    @abstractmethod
    def evaluate_subset(self, batch: Batch, order: list[int], nuisance: int) -> Evaluation:
        """Return the test of the parameters that follow the first `nuisance` in `order`."""


class ScoreTest(PlugInTest):
    """A test whose statistic is the squared length of a score with one entry for each parameter."""

    @abstractmethod
    def score(self, batch: Batch, order: list[int]) -> Array:
        """Return the score, with its entries in `order`, whitened by the Cholesky factor of its variance.

        The squares of its leading entries sum to the statistic for the leading parameters alone. The squares of the
        other entries sum to the efficient score statistic for the other parameters.
        """

    def score_ratio(self, order: list[int], split: int) -> QuadraticRatio | None:
        """Return the score in closed form, with a row of `scores` for each entry, if it has one."""
        return None

    @abstractmethod
    def beside(self, batch: Batch, score: Array, nuisance: int) -> Array:
        """Return the statistic of the moments to which the efficient score was made orthogonal; see `Calibration`."""

    @abstractmethod
    def beside_df(self, nuisance: int) -> int:
        """Return the degrees of freedom of the statistic that `beside` gives."""

    def evaluate(self, batch: Batch) -> Evaluation:
        return self.evaluate_subset(batch, self.in_order, 0)

    def evaluate_subset(self, batch: Batch, order: list[int], nuisance: int) -> Evaluation:
        return self.evaluate_score(batch, self.score(batch, order), nuisance)

    def evaluate_score(self, batch: Batch, score: Array, nuisance: int) -> Evaluation:
        """Return the efficient score test, which uses the entries of `score` after the first `nuisance`."""
        df = len(self.in_order) - nuisance
        beside = partial(self.beside, batch, score, nuisance)
        return self.calibrated(batch, score[:, nuisance:], df, self.beside_df(nuisance), beside)

    def subset_reference(self, nuisance: int, split: int) -> Fixed:
        """Return the distribution of the efficient score statistic."""
        return self.calibration(split).reference(len(self.in_order) - nuisance, self.beside_df(nuisance))

    def fixed_reference(self, split: int) -> Fixed:
        return self.subset_reference(0, split)
