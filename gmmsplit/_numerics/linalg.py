"""Linear algebra on stacks of matrices, with one leading batch axis.

A singular or non-finite matrix gives NaN for its own entry of the batch and never raises.

For many small matrices, LAPACK's cost per call dominates. The functions here then loop over the
few rows and vectorise across the batch, which is laid out last in memory (see `batch_last`).
"""

import numpy as np

from .._types import Array

# A pivot this small, relative to its diagonal entry, leaves fewer than four correct digits.
_SINGULAR_PIVOT = 1e-12
# A column counts as dependent if Gram-Schmidt leaves less than this share of its length. The method loses digits in
# proportion to that share, and not to its square as a Cholesky factor does.
_DEPENDENT_COLUMN = 1e-13
# An eigenvalue below this share of the largest counts as zero, since it is only a few dozen rounding errors.
_SINGULAR_EIGENVALUE = 1e-14
# A column of data is redundant if earlier columns explain all but this share of its length. If the data vary in their
# first seven digits, a column that is not truly a combination of others keeps more than this.
_REDUNDANT_COLUMN = 1e-9
# A block of a matrix with this number of entries fits in the processor's cache.
_CACHED_ENTRIES = 30_000

# This is near the smallest normal float. Added to a denominator, it keeps a division by zero finite, and changes no
# other quotient.
TINY = 1e-300

# Batches make many temporary arrays of a few megabytes. glibc returns each to the system at once, and the page faults
# then cost more than the arithmetic. It stops doing so once it has seen one large block freed, so this line allocates
# and frees such a block.
np.empty(4_000_000)


def runs_across_batch(count: int, size: int) -> bool:
    """Return whether `count` matrices of order `size` are best handled with the batch last in memory."""
    return size <= 16 and count >= 12 * size


def batch_last(stack: Array) -> Array:
    """Return a view of the stack with the batch axis last, copied only if that axis is not contiguous."""
    moved = stack.transpose(*range(1, stack.ndim), 0)
    return moved if moved.strides[-1] in (0, moved.itemsize) else np.ascontiguousarray(moved)


def batch_first(stack: Array) -> Array:
    """Undo `batch_last`, as a view."""
    return stack.transpose(stack.ndim - 1, *range(stack.ndim - 1))


def transpose(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def squared_norm(vectors: Array) -> Array:
    return np.einsum("ni,ni->n", vectors, vectors)


def multiply(left: Array, right: Array) -> Array:
    """Return the matrix products of two stacks, either of which may have a batch of one."""
    count = max(len(left), len(right))
    if not runs_across_batch(count, max(*left.shape[1:], right.shape[2])):
        return left @ right
    if len(left) == 1:
        return batch_first(np.tensordot(left[0], batch_last(right), axes=1))
    return batch_first(np.einsum("ij...,jk...->ik...", batch_last(left), batch_last(right)))


def gram(columns: Array) -> Array:
    return multiply(transpose(columns), columns)


def cholesky(matrices: Array) -> Array:
    """Return lower Cholesky factors. The test for singularity does not depend on the rows' units."""
    count, size, _ = matrices.shape
    if runs_across_batch(count, size):
        return batch_first(_cholesky_across_batch(batch_last(matrices)))
    try:
        factors = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        from scipy.linalg import lapack

        factors = np.empty(matrices.shape)
        for index, matrix in enumerate(matrices):
            factor, failure = lapack.dpotrf(matrix, lower=True)
            factors[index] = np.nan if failure else factor
    pivots = np.einsum("nii->ni", factors) ** 2
    factors[~np.all(pivots > _SINGULAR_PIVOT * np.einsum("nii->ni", matrices), axis=1)] = np.nan
    return factors


def _cholesky_across_batch(matrices: Array) -> Array:
    factors = np.zeros(matrices.shape)
    for j in range(len(matrices)):
        column = matrices[j:, j] - np.einsum("imn,mn->in", factors[j:, :j], factors[j, :j])
        pivot = np.where(column[0] > _SINGULAR_PIVOT * np.abs(matrices[j, j]), column[0], np.nan)
        np.multiply(column, 1 / np.sqrt(pivot), out=factors[j:, j])
    return factors


def solve_triangular(factors: Array, right: Array, *, transposed: bool = False) -> Array:
    """Solve `L x = right`, or `L' x = right`, for lower triangular `L`."""
    count, size, _ = factors.shape
    if runs_across_batch(count, size):
        lower = batch_last(factors)
        target = batch_last(right)
        solution: Array = np.empty((size, right.shape[2], count))
        for i in reversed(range(size)) if transposed else range(size):
            known = slice(i + 1, None) if transposed else slice(i)
            row = lower[known, i] if transposed else lower[i, known]
            rest = target[i] - np.einsum("mn,mcn->cn", row, solution[known])
            np.divide(rest, lower[i, i], out=solution[i])
        return batch_first(solution)
    usable = np.isfinite(factors[:, -1, -1])
    if size <= 16 and usable.all():
        return np.linalg.solve(transpose(factors) if transposed else factors, right)
    right = np.broadcast_to(right, (count, *right.shape[1:]))
    solution = np.full(right.shape, np.nan)
    if size <= 16:
        matrices = factors[usable]
        solution[usable] = np.linalg.solve(transpose(matrices) if transposed else matrices, right[usable])
        return solution
    from scipy.linalg import lapack

    for index in np.flatnonzero(usable):
        # The transpose is in Fortran order, which spares LAPACK a copy.
        solution[index], _ = lapack.dtrtrs(factors[index].T, right[index], trans=not transposed)
    return solution


def inverse(matrices: Array) -> Array:
    """Return the inverses of any square matrices."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([inverse(matrix[None]) for matrix in matrices])


def triangular_factor(matrices: Array) -> Array:
    """Return the R of a QR decomposition, of one matrix or a stack.

    A tall matrix is taken in blocks that fit in cache.
    """
    step = max(_CACHED_ENTRIES // max(matrices.shape[-1], 1), 8 * matrices.shape[-1])
    if matrices.shape[-2] > 2 * step:
        starts = range(0, matrices.shape[-2], step)
        blocks = [triangular_factor(matrices[..., start : start + step, :]) for start in starts]
        return triangular_factor(np.concatenate(blocks, axis=-2))
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def orthonormalize(columns: Array) -> Array:
    """Return orthonormal columns by Gram-Schmidt, so that the first j of the result span the first j of the input.

    Unlike those of Householder's QR, the signs vary continuously with the input, which scans rely on.
    """
    basis = np.array(columns, order="K")
    for j in range(basis.shape[2]):
        column = basis[:, :, j]
        before = squared_norm(column)
        # A second pass restores orthogonality after heavy cancellation.
        for _ in range(2):
            for i in range(j):
                column -= basis[:, :, i] * np.einsum("ni,ni->n", basis[:, :, i], column)[:, None]
        after = squared_norm(column) if j else before
        column /= np.sqrt(np.where(after > _DEPENDENT_COLUMN**2 * before, after, np.nan))[:, None]
    return basis


def eigh(matrices: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues of symmetric matrices, and their eigenvectors."""
    usable = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], np.nan)
    vectors = np.full(matrices.shape, np.nan)
    values[usable], vectors[usable] = np.linalg.eigh(matrices[usable])
    return values, vectors


def eigenvalues(matrices: Array) -> Array:
    """Return the ascending eigenvalues of symmetric matrices."""
    if matrices.shape[1] == 1:
        return matrices[:, 0]
    if matrices.shape[1] > 2:
        return eigh(matrices)[0]
    first = matrices[:, 0, 0]
    off = matrices[:, 0, 1]
    second = matrices[:, 1, 1]
    middle = (first + second) / 2
    radius = np.hypot((first - second) / 2, off)
    return np.stack([middle - radius, middle + radius], axis=1)


def symmetric_power(matrices: Array, power: float, floor: float) -> Array:
    """Return a power of symmetric matrices, after raising their eigenvalues to at least `floor`."""
    values, vectors = eigh(matrices)
    return (vectors * np.maximum(values, floor)[:, None, :] ** power) @ transpose(vectors)


def inverse_root(matrices: Array) -> Array:
    """Return the symmetric inverse square roots of positive definite matrices."""
    size = matrices.shape[1]
    if size == 1:
        return np.where(matrices > 0, matrices, np.nan) ** -0.5
    if size > 2:
        values, vectors = eigh(matrices)
        values = np.where(values > _SINGULAR_EIGENVALUE * values[:, -1:], values, np.nan)
        return (vectors / np.sqrt(values)[:, None, :]) @ transpose(vectors)
    first = matrices[:, 0, 0]
    off = matrices[:, 0, 1]
    second = matrices[:, 1, 1]
    determinant = first * second - off * off
    root = np.sqrt(np.where(determinant > _SINGULAR_PIVOT * first * second, determinant, np.nan))
    scale = 1 / (root * np.sqrt(first + second + 2 * root))
    return batch_first(np.array([[second + root, -off], [-off, first + root]]) * scale)


def relative_eigenvalues(matrices: Array, metrics: Array) -> Array:
    """Return the ascending roots x of `det(matrices - x metrics) = 0`, for positive semidefinite pairs.

    The sum of each pair must be positive definite. A singular metric gives an infinite root.
    """
    factors = cholesky(matrices + metrics)

    def shares(part: Array) -> Array:
        half = solve_triangular(factors, part)
        return np.maximum(eigenvalues(solve_triangular(factors, transpose(half))), 0)

    # Relative to their sum, the two matrices have eigenvalues that add up to one in pairs. Computing both sets, and not
    # subtracting one from 1, keeps both the small and the large roots accurate.
    return shares(matrices) / shares(metrics)[:, ::-1]


def lost_rank(covariance: Array, same_units: bool = False) -> int | None:
    """Return how many of a covariance's eigenvalues are zero up to rounding, or None if it is not finite.

    The covariance is first scaled to a unit diagonal, unless its variables have the `same_units`. A Cholesky factor
    cannot tell the rank, since the rounding error of its last pivot grows with the inverse of the block before it.
    """
    if not np.isfinite(covariance).all():
        return None
    scale = np.ones(len(covariance)) if same_units else 1 / np.sqrt(np.abs(np.diag(covariance)) + TINY)
    values = np.abs(np.linalg.eigvalsh(scale[:, None] * covariance * scale))
    return int(np.sum(values <= _SINGULAR_EIGENVALUE * values.max()))


def independent_columns(matrix: Array, norms: Array, tolerance: float = _REDUNDANT_COLUMN) -> Array:
    """Return a mask of the columns that are not combinations of earlier ones, relative to `norms`."""
    basis = np.zeros((min(matrix.shape), len(matrix)))
    keep = np.zeros(matrix.shape[1], dtype=bool)
    rank = 0
    for j, column in enumerate(matrix.T):
        for _ in range(2):
            column = column - (basis[:rank] @ column) @ basis[:rank]
        length = np.linalg.norm(column)
        if length > tolerance * norms[j] and rank < len(basis):
            basis[rank] = column / length
            keep[j] = True
            rank += 1
    return keep
