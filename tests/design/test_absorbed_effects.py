import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from gmmsplit._design.absorb import Absorber


@pytest.mark.parametrize("seed", range(9))
def test_rank_and_leverages_are_those_of_the_dummies(seed, monkeypatch):
    monkeypatch.setattr("gmmsplit._design.absorb._BLOCK_ENTRIES", 200)
    rng = np.random.default_rng(seed)
    effects = np.array([rng.integers(-(seed % 2), levels, 200) for levels in (40, 25, 6)[: 2 + (seed > 2)]])
    if seed % 3 == 0:  # one effect is nested in another
        effects[1] = effects[0] // 4
    scale = rng.uniform(0.2, 3, 200)
    dummies = np.hstack([codes[:, None] == np.arange(codes.max() + 1) for codes in effects])
    basis, absorber = scipy.linalg.orth(scale[:, None] * dummies), Absorber(effects, scale)
    assert absorber.rank == basis.shape[1]
    assert_allclose(absorber.leverage, np.sum(basis**2, axis=1), atol=1e-10)
