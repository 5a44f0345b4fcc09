"""A root or a power has a derivative in the rows whose data make its base zero."""

import numpy as np
import pandas as pd
import pytest

import gmmsplit as gs


def made(seed):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=300)
    x = np.maximum(z + rng.normal(size=300), 0)
    return pd.DataFrame({"y": np.sqrt(2 * x) + rng.normal(size=300), "x": x, "z": z, "q": z**2})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("written", "factored"), [("sqrt(b * x) * c", "sqrt(b) * root * c"), ("(x / b)^c", "x^c * b^(-c)")]
)
def test_a_zero_base_gives_the_statistics_of_the_factored_form(written, factored, seed):
    data = made(seed).assign(root=lambda frame: np.sqrt(frame.x))
    options = {"params": {"b": (0.1, 9), "c": (0.1, 2)}, "instruments": ["z", "q"]}
    found = [
        gs.GMM(f"y - {each} - 0.1 * b", data, **options).test({"b": 1.5, "c": 0.6}, method="k").statistic
        for each in (written, factored)
    ]
    assert np.isfinite(found[0]) and found[0] == pytest.approx(found[1])


def test_one_number_may_stand_beside_a_grid():
    model = gs.GMM("y - (x / b)^c", made(0), params={"b": (0.1, 9), "c": (0.1, 2)}, instruments=["z", "q"])
    grid = np.linspace(0.5, 2, 7)
    expected = [model.test({"b": b, "c": 0.5}, method="s").statistic for b in grid]
    assert np.asarray(model.statistic({"b": grid, "c": 0.5}, method="s")) == pytest.approx(expected)
    with pytest.raises(gs.SpecificationError, match="meshgrid"):
        model.statistic({"b": grid[:, None], "c": grid[None, :]}, method="s")
