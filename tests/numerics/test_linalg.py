import importlib

import numpy as np
import pytest
import scipy.linalg
import threadpoolctl
from numpy.testing import assert_allclose

from gmmsplit._numerics import blas, linalg, quadratic

SHAPES = [(3, 1), (3, 2), (3, 5), (300, 2), (300, 5), (4, 30)]  # both memory layouts, and LAPACK


def positive_definite(count, size, seed=0):
    columns = np.random.default_rng(seed).standard_normal((count, size + 3, size))
    return columns.swapaxes(1, 2) @ columns


@pytest.mark.parametrize(("count", "size"), SHAPES)
def test_factors_and_solves_match_lapack(count, size):
    matrices, right = positive_definite(count, size), np.random.default_rng(1).standard_normal((count, size, 2))
    factors = linalg.cholesky(matrices)
    assert_allclose(factors, np.linalg.cholesky(matrices), atol=1e-10)
    solved = linalg.solve_triangular(factors, linalg.solve_triangular(factors, right), transposed=True)
    assert_allclose(solved, np.linalg.solve(matrices, right), atol=1e-8)
    root = linalg.inverse_root(matrices)
    assert_allclose(linalg.multiply(root, root), np.linalg.inv(matrices), atol=1e-8)


@pytest.mark.parametrize(("count", "size"), SHAPES[1:])
def test_a_singular_matrix_spoils_only_itself(count, size):
    matrices = positive_definite(count, size)
    matrices[0], matrices[1] = 1.0, np.nan
    with np.errstate(all="ignore"):
        solved = linalg.solve_triangular(linalg.cholesky(matrices), np.ones((1, size, 1)))
    assert np.isnan(solved[:2, -1]).all() and np.isfinite(solved[2:]).all()


def test_relative_eigenvalues_allow_a_singular_metric():
    first, second = positive_definite(5, 3), positive_definite(5, 3, 1)
    expected = [scipy.linalg.eigvalsh(a, b) for a, b in zip(first, second, strict=True)]
    assert_allclose(linalg.relative_eigenvalues(first, second), expected, rtol=1e-9)
    with np.errstate(divide="ignore"):
        assert_allclose(linalg.relative_eigenvalues(np.eye(2)[None], np.diag([2.0, 0])[None]), [[0.5, np.inf]])


def test_a_tall_matrix_has_the_same_triangle_in_blocks():
    matrix = np.random.default_rng(0).standard_normal((50_000, 3))
    assert_allclose(np.abs(linalg.triangular_factor(matrix)), np.abs(np.linalg.qr(matrix, mode="r")), atol=1e-10)


@pytest.mark.parametrize("size", [2, 3, 4])
def test_constrained_ratio_is_feasible_and_beats_random_directions(size):
    top, bottom, other = (positive_definite(40, size, seed) for seed in range(3))
    constraint = other - 1.3 * np.linalg.eigvalsh(other)[:, :1, None] * np.eye(size) - 0.2 * bottom
    with np.errstate(all="ignore"):
        direction, least = quadratic.least_ratio_subject_to(top, bottom, constraint)
    assert (quadratic.form(constraint, direction) < 1e-8).all()
    assert_allclose(quadratic.form(top, direction) / quadratic.form(bottom, direction), least)
    trials = np.random.default_rng(3).standard_normal((30_000, size))
    a, b, c = (np.einsum("nij,ti,tj->nt", matrix, trials, trials) for matrix in (top, bottom, constraint))
    assert (least <= np.min(a / b, axis=1, where=c <= 0, initial=np.inf) + 1e-9).all()


def test_blas_has_one_thread_until_the_last_user_is_done():
    def counts():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    importlib.import_module("scipy.linalg")
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        before = counts()
        with blas.one_thread():
            with blas.one_thread():
                pass
            assert counts() <= {1}
        assert counts() == before
