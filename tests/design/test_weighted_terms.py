"""Absorbed, weighted least squares and separation, against dense dummies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gmmsplit._design import categories
from gmmsplit._design.weighted import IndexDesign, WeightedTerms
from gmmsplit._strong.separation import separated_levels, separating_combination


def layouts(rng, n):
    year = rng.integers(4, size=n)
    firm = rng.integers(30, size=n)
    return {
        "none": [],
        "one": [firm],
        "nested": [firm // 5, firm],
        "crossed": [year, firm, rng.integers(7, size=n)],
        "in blocks": [4 * rng.integers(9, size=n) + year, 4 * rng.integers(12, size=n) + year],
    }


@pytest.mark.parametrize("small_blocks", [False, True])
@pytest.mark.parametrize("width", [0, 4])
@pytest.mark.parametrize("layout", ["none", "one", "nested", "crossed", "in blocks"])
def test_fits_and_leverages_are_those_of_the_dummies(layout, width, small_blocks, monkeypatch):
    if small_blocks:  # which also makes them sparse, and takes their leverages in several parts
        for name, value in (("_LEVELS_IN_BLOCK", 2), ("_SPARSE_SHARE", 50), ("_MOST_ENTRIES", 30)):
            monkeypatch.setattr(categories, name, value)
    rng, n = np.random.default_rng(0), 300
    effects = np.array(layouts(rng, n)[layout], dtype=int).reshape(-1, n)
    columns = np.column_stack([np.ones(n), 1000 + rng.normal(size=n), rng.normal(size=n), np.full(n, 2.0)])[:, :width]
    active = rng.random(n) < 0.8
    weights, z = np.exp(2 * rng.normal(size=(3, n))) * active, rng.normal(size=(2, n))
    terms = IndexDesign(columns, effects, 1.0 * active)
    found = WeightedTerms(terms, weights)
    x = np.hstack([columns, *(np.eye(each.max() + 1)[each] for each in effects)])[active]
    assert terms.rank == (np.linalg.matrix_rank(x) if x.size else 0)
    for w, fitted, leverage in zip(weights, found.solve(weights[:, None] * z), found.leverage(), strict=True):
        root = np.sqrt(w[active])
        basis = np.linalg.svd(x * root[:, None], full_matrices=False)[0][:, : terms.rank]
        assert_allclose(fitted[:, active], z[:, active] * root @ basis @ basis.T / root, atol=1e-8)
        assert_allclose(leverage[active], np.sum(basis**2, axis=1), atol=1e-8)


def test_leaving_out_one_separated_level_can_expose_another():
    first, second = np.array([[0, 0, 1, 1, 1, 1], [0, 0, 0, 1, 1, 1]])
    sides = np.array([-1, -1, 1, -1, 1, -1])
    found = separated_levels(np.array([second, first]), sides, np.ones(6, dtype=bool))
    assert [(position, levels.tolist()) for position, levels in found] == [(1, [0]), (0, [0])]


def test_a_combination_of_terms_separates_just_its_own_rows():
    rng = np.random.default_rng(0)
    q, planted, group = rng.normal(size=200), rng.random(200) < 0.1, rng.integers(5, size=200)
    sides, everyone = -1 * (planted | (rng.random(200) < 0.3)), np.ones(200, dtype=bool)
    columns = np.column_stack([q, q + group + planted * rng.random(200)])
    assert ((np.abs(separating_combination(columns, group[None], sides, everyone)) > 0.5) == planted).all()
    assert np.abs(separating_combination(columns[:, :1], group[None], sides, everyone)).max() < 1e-9
