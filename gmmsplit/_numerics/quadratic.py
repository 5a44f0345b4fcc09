"""Ratios of quadratic forms, minimised over directions, with or without a quadratic constraint."""

import numpy as np

from .._types import Array
from .linalg import cholesky, eigh, multiply, solve_triangular, transpose

# Dinkelbach's method stops when a pass lowers the ratio by less than this share. The passes converge faster than
# linearly, so only rounding error is left after that.
_RELATIVE_GAIN = 1e-11
# A gain below this amount also stops it, since a relative test cannot be met by a ratio near zero.
_ABSOLUTE_GAIN = 1e-13


def form(matrices: Array, vectors: Array) -> Array:
    """Return the quadratic form `v' M v` of each matrix and vector."""
    return np.einsum("nij,ni,nj->n", matrices, vectors, vectors)


def least_direction(numerators: Array, denominators: Array) -> Array:
    """Return the unit vectors that minimise the ratio."""
    if numerators.shape[1] == 2:
        return _least_in_plane(numerators, denominators, None)[0]
    factors = cholesky(numerators + denominators)
    shares = solve_triangular(factors, transpose(solve_triangular(factors, numerators)))
    vectors = solve_triangular(factors, eigh(shares)[1][:, :, :1], transposed=True)[:, :, 0]
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def least_ratio_subject_to(numerators: Array, denominators: Array, constraints: Array) -> tuple[Array, Array]:
    """Return the direction v that minimises the ratio subject to `v' constraint v <= 0`, and that minimum.

    The constraint must be satisfiable. The values that two quadratic forms take on a sphere have a
    convex outline, so the Lagrangian dual has no gap, and the optimum lies in the plane of its two least
    eigenvectors. Each pass solves the dual at the ratio reached so far (Dinkelbach's method).
    """
    if numerators.shape[1] == 2:
        return _least_in_plane(numerators, denominators, constraints)
    constraints = constraints / np.linalg.norm(constraints, axis=(1, 2), keepdims=True)
    direction = np.full(numerators.shape[:2], np.nan)
    ratio = np.full(len(numerators), np.inf)
    for _ in range(50):
        shifted = numerators - np.where(np.isfinite(ratio), ratio, 0)[:, None, None] * denominators
        plane = _dual_plane(shifted / np.linalg.norm(shifted, axis=(1, 2), keepdims=True), constraints)
        restricted = [
            multiply(transpose(plane), multiply(matrix, plane)) for matrix in (numerators, denominators, constraints)
        ]
        within, found = _least_in_plane(*restricted)
        better = found < ratio
        unfinished = (found < ratio * (1 - _RELATIVE_GAIN) - _ABSOLUTE_GAIN).any()
        direction[better] = np.einsum("nij,nj->ni", plane, within)[better]
        ratio[better] = found[better]
        if not unfinished:
            break
    return direction, np.where(np.isfinite(ratio), ratio, np.nan)


def _dual_plane(objectives: Array, constraints: Array) -> Array:
    """Return an orthonormal basis of the plane that holds the constrained minimum.

    The Lagrange multiplier is bisected until the least eigenvector of `objective + multiplier constraint` is on the
    constraint's boundary. The plane holds the last such eigenvector that was feasible, and the last that was not. If
    all of them were feasible, an arbitrary second direction completes the plane.
    """
    feasible = eigh(constraints)[1][:, :, 0]
    other = np.roll(feasible, 1, axis=1)
    log_multiplier = np.zeros(len(objectives))
    stride = 16.0
    for _ in range(34):
        vectors = eigh(objectives + np.exp(log_multiplier)[:, None, None] * constraints)[1]
        inside = form(constraints, vectors[:, :, 0]) <= 0
        feasible[inside] = vectors[inside, :, 0]
        other[~inside] = vectors[~inside, :, 0]
        log_multiplier += np.where(inside, -stride, stride)
        stride /= 2
    return np.asarray(np.linalg.qr(np.stack([feasible, other], axis=2))[0])


def _null_directions(first: Array, off: Array, second: Array) -> list[Array]:
    """Return the two directions on which a 2 x 2 form is zero; NaN if it is definite."""
    pivot = -off - np.copysign(np.sqrt(off * off - first * second), off)
    return [np.array([pivot, first]).T, np.array([second, pivot]).T]


def _least_in_plane(numerators: Array, denominators: Array, constraints: Array | None = None) -> tuple[Array, Array]:
    """Return the minimising direction and the least ratio in two dimensions, where they have a closed form.

    The optimum is either a stationary direction of the ratio, or lies on the constraint's boundary.
    """
    (a, b, c), (d, e, f) = (
        (matrix[:, 0, 0], matrix[:, 0, 1], matrix[:, 1, 1]) for matrix in (numerators, denominators)
    )
    candidates = _null_directions(a * e - b * d, (a * f - c * d) / 2, b * f - c * e)
    allowed: list[Array | bool] = [True, True]
    if constraints is not None:
        allowed = [form(constraints, vector) <= 0 for vector in candidates] + allowed
        candidates += _null_directions(constraints[:, 0, 0], constraints[:, 0, 1], constraints[:, 1, 1])
    direction = np.full((len(a), 2), np.nan, order="F")
    least = np.full(len(a), np.inf)
    for vector, is_allowed in zip(candidates, allowed, strict=True):
        ratio = np.abs(form(numerators, vector) / form(denominators, vector))
        better = is_allowed & (ratio < least)
        direction = np.where(better[:, None], vector, direction)
        least = np.where(better, ratio, least)
    return direction / np.hypot(*direction.T)[:, None], np.where(np.isfinite(least), least, np.nan)
