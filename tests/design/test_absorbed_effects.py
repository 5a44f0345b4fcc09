import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from gmmsplit._design.absorb import absorber_of


@pytest.mark.parametrize("seed", range(18))
def test_rank_and_leverages_are_those_of_the_dummies(seed, monkeypatch):
    monkeypatch.setattr("gmmsplit._design.categories._MOST_ENTRIES", 200)
    rng = np.random.default_rng(seed)
    effects = np.array([rng.integers(-(seed % 2), levels, 200) for levels in (40, 25, 6)[: 2 + (seed > 2)]])
    if seed % 3 == 0:  # one effect is nested in another
        effects[1] = effects[0] // 4
    scale = rng.uniform(0.2, 3, 200)
    dummies = np.hstack([codes[:, None] == np.arange(codes.max() + 1) for codes in effects])
    basis, absorber = scipy.linalg.orth(scale[:, None] * dummies), absorber_of(effects, scale)
    assert absorber.rank == basis.shape[1]
    assert_allclose(absorber.leverage, np.sum(basis**2, axis=1), atol=1e-10)
    series = rng.standard_normal((2, 200))
    assert_allclose(absorber(series), series - series @ basis @ basis.T, atol=1e-10)


@pytest.mark.parametrize("without_levels", [[0], [1], [0, 1]])
def test_an_effect_may_leave_out_every_row(without_levels):
    effects = np.array([np.arange(12) // 3, np.arange(12) % 3])
    effects[without_levels] = -1
    dummies = np.hstack([codes[:, None] == np.arange(4) for codes in effects]).astype(float)
    basis = scipy.linalg.orth(dummies)
    absorber = absorber_of(effects, np.ones(12))
    assert absorber.rank == basis.shape[1]
    assert_allclose(absorber.leverage, np.sum(basis**2, axis=1), atol=1e-10)
