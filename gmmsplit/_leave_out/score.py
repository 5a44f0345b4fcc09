"""The leave-out score and its variance, at any points of a model.

Let e be the residuals and x minus their derivatives, both without the controls. A tilde marks a series whose rows are
inflated to the variance that they had before partialling out. Over clusters g and j, and for one parameter:

    T = x'Ae
    B = sum_g ((Ax)_g' e~_g + (Ae)_g' x~_g)^2
    C = sum_{g<j} (e~_g' A_gj x~_j + x~_g' A_gj e~_j)^2
    kappa = sum_g e_g' H_gg x_g / k
    V = max(B - C - 2 kappa T, C)

B's second term allows for effects that differ across instruments. B counts each pair of clusters twice, so C is taken
out. The term in kappa imposes the null, which removes the skewness of the ratio. C alone is the variance when the
instruments are irrelevant, and so is a floor.
"""

from dataclasses import dataclass

import numpy as np

from .._moments.residuals import LinearResiduals
from .._numerics.linalg import cholesky, eigh, solve_triangular, transpose
from .._sources.jackknife import Jackknife, by_power
from .._sources.source import RowEquation, Source
from .._types import Array
from .design import LeaveOutDesign, leave_out_design, varies_by_replication
from .requirements import equation_of

# The derivative of the score by a strong parameter is a central difference over this many of its standard errors.
_STEP = 1e-3


@dataclass(frozen=True)
class ScoreParts:
    """T and kappa as points x p, and B and C as points x p x p."""

    total: Array
    by_cluster: Array
    by_pair: Array
    own: Array

    @property
    def unfloored(self) -> Array:
        """The variance before the floor is applied."""
        skewness = self.own[:, :, None] * self.total[:, None]
        return np.asarray(self.by_cluster - self.by_pair - skewness - transpose(skewness))

    def variance(self) -> Array:
        """Return V. With several parameters, its eigenvalues relative to C are raised to at least one."""
        root = cholesky(self.by_pair)
        relative = solve_triangular(root, transpose(solve_triangular(root, self.unfloored)))
        values, vectors = eigh(relative)
        axes = root @ vectors
        return np.asarray((axes * np.maximum(values, 1)[:, None]) @ transpose(axes))

    def standardized(self) -> Array:
        return solve_triangular(cholesky(self.variance()), self.total[:, :, None])[:, :, 0]


def _by_pair(pairs: Array, weights: Array) -> Array:
    """Return C from the `PairSums` of some series. `weights` combine them into e, and all but the first are x."""
    first = np.einsum("ni,niakl->nakl", weights, pairs[:, :, 1:])
    both = first + first.swapaxes(2, 3)
    return np.asarray(np.einsum("nk,nakb->nab", weights, both[..., 1:]))


@dataclass(frozen=True)
class LinearSums:
    """All that the statistics of a linear equation need, so that a point costs no pass over the rows.

    The sums are those of orthonormal series. The first is the least-squares residual, and the others span the
    regressors. Up to its scale, the residual at a point is the first series less `t` times the others, with
    `t = to_t (point - centre)`. Each array has a leading axis of replications.
    """

    centre: Array
    to_t: Array
    products: Array
    """`a'Ab` for each two series."""
    own: Array
    by_cluster: Array
    """The sum over clusters of `(a~' Ab) (c~' Ad)`, for each four series."""
    pairs: Array
    instruments: Array
    """`AX` on the sample's rows, in the basis of the regressors' series."""

    def t_of(self, points: Array, replication: Array) -> Array:
        return np.asarray(np.einsum("nij,nj->ni", self.to_t[replication], points - self.centre[replication]))

    def parts(self, t: Array, replication: Array) -> ScoreParts:
        weights = np.column_stack([np.ones(len(t)), -t])
        by_cluster = self.by_cluster[replication]
        # Each cluster's term is `e~'Ax + x~'Ae`, which is symmetric in its two series.
        symmetric = by_cluster + by_cluster.swapaxes(1, 2)
        symmetric = symmetric + symmetric.swapaxes(3, 4)
        half = np.einsum("ni,niakl->nakl", weights, symmetric[:, :, 1:])
        return ScoreParts(
            total=np.einsum("ni,nia->na", weights, self.products[replication, :, 1:]),
            by_cluster=np.einsum("nk,nakb->nab", weights, half[..., 1:]),
            by_pair=_by_pair(self.pairs[replication], weights),
            own=np.einsum("ni,nia->na", weights, self.own[replication, :, 1:]),
        )


def is_linear(source: Source) -> bool:
    equation = equation_of(source)
    return equation.residuals.linear and equation.first_step is None


def linear_columns(source: Source) -> Array:
    """Return y and X, as replications x (1 + p) x n."""
    return LinearResiduals.of(equation_of(source).residuals, len(source.space)).columns[:, :, 0]


def linear_sums(source: Source) -> LinearSums:
    equation = equation_of(source)

    def build() -> LinearSums:
        columns = linear_columns(source)
        if not varies_by_replication(equation):
            return LinearSums(*_linear_sums(leave_out_design(source), columns))
        parts = [
            _linear_sums(leave_out_design(source, j), columns[[j % len(columns)]]) for j in range(source.replications)
        ]
        return LinearSums(*map(np.concatenate, zip(*parts, strict=True)))

    return equation.store.get(LinearSums, build)


def _linear_sums(design: LeaveOutDesign, columns: Array) -> tuple[Array, ...]:
    design.check_diagonal()
    # The regressors go first into the factorisation, so that its last column is the least-squares residual.
    basis, triangle = np.linalg.qr(transpose(design.partialled(np.roll(columns, -1, axis=1))))
    series = np.roll(transpose(basis), 1, axis=1)
    regressors = triangle[:, :-1, :-1]
    centre = np.linalg.pinv(regressors, 0) @ triangle[:, :-1, -1:]
    fitted = design.leave_out(series)
    inflated = series * design.inflation
    count = series.shape[1]
    terms = design.cluster_sums(inflated[:, :, None] * fitted[:, None]).reshape(len(series), count**2, -1)
    return (
        centre[:, :, 0],
        regressors / triangle[:, -1:, -1:],
        series @ transpose(fitted),
        design.own_products(series),
        (terms @ transpose(terms)).reshape(len(series), count, count, count, count),
        design.pair_sums(inflated),
        design.by_row(fitted[:, 1:]),
    )


def jackknife_sums(source: Source) -> Jackknife:
    """Return the polynomials of the jackknife AR test, for one regressor."""
    sums = linear_sums(source)
    # The residual is the first series less t times the second, so the odd powers change their sign.
    numerator = np.array([by_power(each) for each in sums.products]) * [1, -1, 1]
    variance = 2 * np.array([by_power(each) for each in sums.pairs]) * [1, -1, 1, -1, 1]
    covariance = source.covariance()
    free = source.whole.design.dof if covariance.has_independent_rows else int(covariance.degrees_of_freedom)
    return Jackknife(sums.centre[:, 0], 1 / sums.to_t[:, 0, 0], numerator, variance, 0.0, free)


def parts_by_rows(source: Source, points: Array, replication: Array) -> ScoreParts:
    """Return the parts of any model's score, by a pass over the rows for each point."""
    equation = equation_of(source)
    if not varies_by_replication(equation):
        return ScoreParts(*_parts_by_rows(leave_out_design(source), equation, points, replication))
    groups = [np.flatnonzero(replication == j) for j in np.unique(replication)]
    found = [
        _parts_by_rows(leave_out_design(source, int(replication[each[0]])), equation, points[each], replication[each])
        for each in groups
    ]
    order = np.argsort(np.concatenate(groups))
    return ScoreParts(*(np.concatenate(each)[order] for each in zip(*found, strict=True)))


def _parts_by_rows(
    design: LeaveOutDesign, equation: RowEquation, points: Array, replication: Array
) -> tuple[Array, ...]:
    def series_at(shift: Array | float = 0.0) -> Array:
        return design.partialled(equation.series(points, replication, shift))

    series = series_at()
    fitted = design.leave_out(series)
    inflated = series * design.inflation
    terms = fitted[:, 1:] * inflated[:, :1] + fitted[:, :1] * inflated[:, 1:]
    if equation.first_step is not None:
        # Each row also moves the score through the strong parameters' estimate.
        influence = equation.first_step.influence[replication]
        for j, unit in enumerate(np.eye(influence.shape[1])):
            step = _STEP * np.linalg.norm(influence[:, j], axis=1)[:, None]
            change = (series_at(step * unit) - series_at(-step * unit)) / (2 * step[:, None])
            slope = np.sum(change[:, 1:] * fitted[:, :1] + change[:, :1] * fitted[:, 1:], axis=2, keepdims=True)
            terms += slope * design.shared_by_copies(influence[:, [j]])
    terms = design.cluster_sums(terms)
    weights = np.tile(np.eye(series.shape[1])[0], (len(points), 1))
    return (
        np.sum(series[:, 1:] * fitted[:, :1], axis=2),
        terms @ transpose(terms),
        _by_pair(design.pair_sums(inflated), weights),
        design.own_products(series)[:, 0, 1:],
    )
