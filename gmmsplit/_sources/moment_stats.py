"""The moments' mean, Jacobian and covariances in one sample, at a batch of N points. Every test starts from these.

With k moments and p parameters, `mean` is N x k x 1 and `jacobian` N x k x p. G is the long-run
covariance of the moments f, V_qf that of their derivatives q with f, and V_qq that of q.
Everything is computed when it is first asked for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._covariances.base import CovarianceEstimator, Form
from .._covariances.two_way import weight_of_cells
from .._numerics.linalg import cholesky, gram, multiply, solve_triangular, transpose
from .._numerics.steps import Quadratics
from .._types import Array

Block = Callable[[str, str, Form], Array]
"""A function that returns one block of the covariance, as N x (1 or p) x k x (1 or p) x k.

Its arguments are the left kind, the right kind and the `Form`. A kind is "f" for moments or "q" for derivatives.
"""

# A residual variance below this share of the mean square marks an exact fit. Its square root is only a few thousand
# times the machine precision.
EXACT_FIT = 1e-24
# This is the largest relative rounding error allowed in the length of the adjusted Jacobian, at which K has about two
# correct digits. Beyond it, K is undefined.
_MOST_ROUNDING = 3e-3
# Rounding is checked only if the covariance's estimated condition number exceeds this. With a smaller one, the
# adjustment of the Jacobian would have to cancel six digits to reach `_MOST_ROUNDING`.
_ILL_CONDITIONED = 1e7


@dataclass(frozen=True)
class Ingredients:
    """The parts of a `MomentStats` that do not involve the covariance. The callables put off the work until needed."""

    n: int
    dof: int
    mean: Callable[[], Array]
    jacobian: Callable[[], Array]
    orientation: Callable[[], Array | None]


class MomentStats(ABC):
    """The moments' mean, Jacobian and covariance blocks in one sample, at a batch of points."""

    def __init__(self, ingredients: Ingredients) -> None:
        self.ingredients = ingredients
        self.n = ingredients.n
        self.dof = ingredients.dof

    @cached_property
    def mean(self) -> Array:
        return self.ingredients.mean()

    @cached_property
    def jacobian(self) -> Array:
        return self.ingredients.jacobian()

    @cached_property
    def standardized_mean(self) -> Array:
        """The vector whose squared length is the S statistic."""
        return np.sqrt(self.n) * self.whiten(self.mean)

    def information(self, parameters: list[int] | Array) -> Array:
        """Return the information matrix of these parameters, with the others held fixed.

        It is the metric in which a standard error has a length of one.
        """
        return self.n * gram(self.whiten(self.jacobian[:, :, parameters]))

    def criterion(self) -> Quadratics:
        """Return S, its exact gradient `2 n f' G^-1 D` for the adjusted Jacobian D, and its Gauss-Newton Hessian."""
        slopes = np.sqrt(self.n) * self.whiten(self.adjusted_jacobian())
        return Quadratics.of(self.standardized_mean[:, :, 0], transpose(slopes))

    def shares_of_ways(self) -> tuple[Array, Array]:
        """Return each dimension's term of a two-way covariance, whitened on both sides."""
        first = self.block("f", "f", "first way")[:, 0, :, 0]
        second = self.block("f", "f", True)[:, 0, :, 0] - first
        return self.whiten(transpose(self.whiten(first))), self.whiten(transpose(self.whiten(second)))

    @property
    def for_rank(self) -> "MomentStats":
        """The statistics that a rank statistic uses.

        Their G, V_qf and V_qq are all unmodified `block`s, so the joint covariance is positive semidefinite.
        """
        return self

    def covariance_of(self, weights: Array, form: Form) -> Array:
        """Return the covariance in one form of some combinations of the moments: `weights' G weights`."""
        return np.asarray(transpose(weights) @ self.block("f", "f", form)[:, 0, :, 0] @ weights)

    @abstractmethod
    def whiten(self, columns: Array) -> Array:
        """Return `L^-1 columns`, where G = L L'."""

    @abstractmethod
    def as_weights(self, whitened: Array) -> Array:
        """Return `L'^-1 whitened`, so that `as_weights(whiten(x))` is `G^-1 x`."""

    @abstractmethod
    def times_covariance(self, weights: Array) -> Array:
        """Return `G weights`."""

    @abstractmethod
    def adjusted_jacobian(self) -> Array:
        """Return the Jacobian less its regression on the mean: `vec D - V_qf G^-1 f`."""

    @abstractmethod
    def jacobian_noise(self) -> Array:
        """Return the p x p matrix of `tr(G^-1 V_qq[j, l])`, with V_qq centred."""

    @abstractmethod
    def block(self, left: str, right: str, form: Form) -> Array:
        """Return one block of the joint covariance of the moments and their derivatives; see `Block`."""

    @abstractmethod
    def reduce(self, moments: Array, turning: Callable[[], Array] | None = None) -> "MomentStats":
        """Return the statistics of the combinations `moments' f`, where `moments` has orthonormal columns.

        If the combinations depend on the parameters, `turning` gives their transposed derivatives, N x p x kept x k.
        The products of those derivatives with f have a mean of zero, but count in V_qf and V_qq.
        """

    def _reduced_ingredients(self, moments: Array) -> Ingredients:
        rows = transpose(moments)
        return Ingredients(self.n, self.dof, lambda: rows @ self.mean, lambda: rows @ self.jacobian, lambda: None)


class GeneralStats(MomentStats):
    """The statistics under any covariance, which is held as full blocks.

    `cross` is an optional shortcut. It returns V_qf times weights (N x k) as N x p x k, without forming V_qf.
    """

    def __init__(
        self,
        ingredients: Ingredients,
        block: Block,
        centered: bool,
        cross: Callable[[Array], Array | None] | None = None,
    ) -> None:
        super().__init__(ingredients)
        self._block = block
        self._centered = centered
        self._cross = cross
        self._blocks: dict[tuple[str, str, Form], Array] = {}

    def block(self, left: str, right: str, form: Form) -> Array:
        key = (left, right, form)
        if key not in self._blocks:
            self._blocks[key] = self._block(*key)
        return self._blocks[key]

    def _with_moments(self, kind: str) -> Array:
        """Return G or V_qf, as N x (1 or p) x k x k."""
        return self.block(kind, "f", self._centered)[:, :, :, 0]

    @cached_property
    def _covariance(self) -> Array:
        return self._with_moments("f")[:, 0]

    @cached_property
    def _factor(self) -> Array:
        return cholesky(self._covariance)

    def whiten(self, columns: Array) -> Array:
        return solve_triangular(self._factor, columns)

    def as_weights(self, whitened: Array) -> Array:
        return solve_triangular(self._factor, whitened, transposed=True)

    def times_covariance(self, weights: Array) -> Array:
        return multiply(self._covariance, weights)

    def adjusted_jacobian(self) -> Array:
        weights = self.as_weights(self.standardized_mean)[:, :, 0] / np.sqrt(self.n)
        if self._cross is None or (product := self._cross(weights)) is None:
            product = np.einsum("njab,nb->nja", self._with_moments("q"), weights)
        return self._unless_rounding(self.jacobian - transpose(product))

    def _unless_rounding(self, adjusted: Array) -> Array:
        """Return the adjusted Jacobian, with NaN where little is left of it but the rounding error of G's inverse.

        That happens far from the fit in a linear system, if two equations share a regressor and an instrument.
        """
        condition = np.max(np.einsum("nii->ni", self._covariance) / np.einsum("nii->ni", self._factor) ** 2, axis=1)
        if (index := np.flatnonzero(condition > _ILL_CONDITIONED)).size:
            whitened = (solve_triangular(self._factor[index], each[index]) for each in (self.jacobian, adjusted))
            before, after = (np.linalg.norm(each, axis=1) for each in whitened)
            errors = np.finfo(float).eps * condition[index, None] * before
            adjusted[index[(errors > _MOST_ROUNDING * after).any(axis=1)]] = np.nan
        return adjusted

    def jacobian_noise(self) -> Array:
        precision = gram(self.whiten(np.eye(self.mean.shape[1])[None]))
        return np.einsum("njalb,nab->njl", self.block("q", "q", True), precision)

    def reduce(self, moments: Array, turning: Callable[[], Array] | None = None) -> "GeneralStats":
        rows = transpose(moments)[:, None]

        def parts(kind: str) -> list[tuple[str, Array]]:
            return [(kind, rows), ("f", turning())] if turning and kind == "q" else [(kind, rows)]

        def block(left: str, right: str, form: Form) -> Array:
            terms = [
                before[:, :, None] @ self.block(first, second, form).swapaxes(2, 3) @ transpose(after)[:, None]
                for first, before in parts(left)
                for second, after in parts(right)
            ]
            return sum(terms[1:], terms[0]).swapaxes(2, 3)

        def cross(weights: Array) -> Array | None:
            combined = moments @ weights[:, :, None]
            if self._cross is None or (product := self._cross(combined[:, :, 0])) is None:
                return None
            return product @ moments + (
                (turning() @ self.times_covariance(combined)[:, None])[..., 0] if turning else 0
            )

        return type(self)(self._reduced_ingredients(moments), block, self._centered, cross)


class TwoWayStats(GeneralStats):
    """The statistics under the small-sample two-way clustered covariance; see `_covariances/two_way.py`.

    Each block is the sum of the two one-way covariances. G and V_qf subtract from that sum the same multiple of the
    covariance that is clustered by cells, the intersections of the two dimensions.
    """

    @cached_property
    def _weight_of_cells(self) -> Array:
        forms: tuple[Form, ...] = ("first way", True, "cells")
        return weight_of_cells(*(self.block("f", "f", form)[:, 0, :, 0] for form in forms))

    def _with_moments(self, kind: str) -> Array:
        cells = self.block(kind, "f", "cells")[:, :, :, 0]
        return np.asarray(super()._with_moments(kind) - self._weight_of_cells[:, None, None, None] * cells)

    @property
    def for_rank(self) -> MomentStats:
        return GeneralStats(self.ingredients, self.block, self._centered)


def general_stats(
    ingredients: Ingredients,
    block: Block,
    covariance: CovarianceEstimator,
    cross: Callable[[Array], Array | None] | None = None,
) -> GeneralStats:
    """Return the kind of `GeneralStats` that suits the covariance."""
    if covariance.counts_cells_twice:
        # The shortcut `cross` is dropped, because it gives only the sum of the two one-way covariances.
        return TwoWayStats(ingredients, block, covariance.centered)
    return GeneralStats(ingredients, block, covariance.centered, cross)


class KroneckerStats(MomentStats):
    """The statistics of one homoskedastic residual with orthonormal instruments, whose blocks are multiples of I.

    `errors` gives those multiples, as N x (1 or p) x (1 or p). No k x k matrix is needed.
    """

    def __init__(
        self, ingredients: Ingredients, errors: Callable[[str, str], Array], mean_square: Callable[[], Array]
    ) -> None:
        super().__init__(ingredients)
        self.errors = errors
        self.mean_square = mean_square

    @cached_property
    def variance(self) -> Array:
        """The residual's variance, as N x 1 x 1. It is NaN where the instruments fit the residual exactly."""
        variance = self.errors("f", "f")
        return np.where(variance > EXACT_FIT * self.mean_square()[:, None, None], variance, np.nan)

    def whiten(self, columns: Array) -> Array:
        return columns / np.sqrt(self.variance)

    def as_weights(self, whitened: Array) -> Array:
        return self.whiten(whitened)

    def times_covariance(self, weights: Array) -> Array:
        return weights * self.variance

    def adjusted_jacobian(self) -> Array:
        return self.jacobian - self.mean * (transpose(self.errors("q", "f")) / self.variance)

    def jacobian_noise(self) -> Array:
        return self.mean.shape[1] * self.errors("q", "q") / self.variance

    def covariance_of(self, weights: Array, form: Form) -> Array:
        return np.asarray(transpose(weights) @ self.times_covariance(weights))

    def block(self, left: str, right: str, form: Form) -> Array:
        return self.errors(left, right)[:, :, None, :, None] * np.eye(self.mean.shape[1])[:, None, :]

    def reduce(self, moments: Array, turning: Callable[[], Array] | None = None) -> "KroneckerStats":
        """Homoskedastic moments that are orthogonal are uncorrelated, so the `turning` is left out."""
        return KroneckerStats(self._reduced_ingredients(moments), self.errors, self.mean_square)
