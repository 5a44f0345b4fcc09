import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmmsplit as gs
from gmmsplit._build import iv_data
from gmmsplit._design import absorb, design
from tests.examples import COVARIANCES, METHODS, all_statistics, euler, iv, linear_data, on_plain_path


def grid(first, second):
    return np.stack(np.meshgrid(first, second), axis=-1).reshape(-1, 2)


@pytest.mark.parametrize("cov", ["robust", "homoskedastic", gs.HAC(4, center=True), gs.Cluster("year")], ids=str)
def test_separable_euler_equation_matches_the_plain_path(cov):
    points = grid(np.linspace(0.6, 2, 23), np.linspace(-20, 200, 9))
    points = np.random.default_rng(0).permutation(points)[:-30]  # in no order, and in groups of unequal size
    options = {"cov": cov, "split": gs.Split.ordered()}
    assert_allclose(
        all_statistics(euler(**options), points), all_statistics(on_plain_path(euler(**options)), points), rtol=1e-6
    )


@pytest.mark.parametrize("cov", COVARIANCES, ids=str)
@pytest.mark.parametrize("count", [2, 14])  # few points, and enough to run across the batch
def test_linear_model_matches_the_plain_path(cov, count):
    data, points = linear_data(p=2), grid(np.linspace(-3, 3, count), np.linspace(0, 2, count))
    for kronecker, methods in ((True, METHODS), (False, ["s", "k", "split", "css"])):
        fast, plain = iv(data, cov=cov), on_plain_path(iv(data, cov=cov), kronecker)
        assert_allclose(all_statistics(fast, points, methods), all_statistics(plain, points, methods), rtol=1e-7)


@pytest.mark.parametrize("cov", COVARIANCES, ids=str)
def test_large_means_and_near_collinearity_cost_no_digits(cov):
    data, points = linear_data(p=2), grid(np.linspace(0, 2, 10), np.linspace(0, 2, 10))
    hard = data.assign(y=data["y"] + 1e7 + 1e5 * data["x0"], x1=data["x1"] - 1e6, control=data["control"] + 1e6)
    hard = hard.assign(z0=data["z0"] + 1e6, z1=data["z2"] + 1e-6 * data["z1"])
    expected = all_statistics(iv(data, cov=cov), points)
    for model in (iv(hard, cov=cov), on_plain_path(iv(hard, cov=cov), kronecker=True)):
        assert_allclose(all_statistics(model, points + [1e5, 0]), expected, rtol=1e-5, atol=1e-6)


def test_a_square_is_not_multiplied_out():
    x = np.random.default_rng(0).standard_normal(200)
    moments, points = (
        ["x - m", "(x - m)^2 - v", "(x - m) * (x - m - v + 1) * (x - m)"],
        grid(np.linspace(0.5, 2, 20), [0.0, 0.1])[:, ::-1],
    )
    expected = gs.GMM(moments, {"x": x}, {"m": (-1, 1), "v": (0.1, 3)}).statistic(points, method="k")
    shifted = gs.GMM(moments, {"x": x + 1e6}, {"m": (1e6 - 1, 1e6 + 1), "v": (0.1, 3)})
    assert_allclose(shifted.statistic(points + [1e6, 0], method="k"), expected, rtol=1e-6)


@pytest.mark.parametrize("cov", COVARIANCES, ids=str)
@pytest.mark.parametrize(("controls", "effects"), [("C(a)", None), ("C(a) + control", None), ("1", "a")])
def test_cells_and_sparse_dummies_match_dense_ones(monkeypatch, cov, controls, effects):
    data = linear_data(n=600)
    data = data.assign(a=data.index % 3, b=np.digitize(data["z0"], [-1, 0, 1]), weight=1 + data.index % 5)

    def statistics():
        model = gs.IV(f"y ~ {controls} + [x0 ~ C(b)]", data, cov=cov, weights="weight", absorb=effects)
        return all_statistics(model, [[0.5], [1.0]]), model._prepared.sources.partialled.samples.design

    expected, _ = statistics()
    monkeypatch.setattr(iv_data, "LEAST_ROWS_FOR_CELLS", 10)
    monkeypatch.setattr(design, "MOST_DENSE_ENTRIES", 0)
    found, layout = statistics()
    assert not isinstance(layout.columns, np.ndarray) and (layout.cell is None) == ("control" in controls)
    assert_allclose(found, expected, rtol=1e-8)


# Without the direct solver a robust covariance's leverages are estimates, which test_fixed_effects.py checks.
@pytest.mark.parametrize(
    ("cov", "direct_levels"),
    [("homoskedastic", 2000), ("homoskedastic", 0), ("robust", 2000), (gs.Cluster("group"), 2000)],
    ids=str,
)
def test_absorbed_effects_match_their_dummies(monkeypatch, cov, direct_levels):
    monkeypatch.setattr(absorb, "_MOST_DIRECT_LEVELS", direct_levels)
    data = linear_data(n=500).assign(period=lambda frame: frame.index % 7, weight=lambda frame: 1 + frame.index % 3)
    absorbed = iv(data, cov=cov, absorb=["group", "period"], weights="weight")
    dummies = iv(data, "control + C(group) + C(period)", cov=cov, weights="weight")
    assert_allclose(all_statistics(absorbed, [[0.7]]), all_statistics(dummies, [[0.7]]), rtol=1e-8)
    assert_allclose(absorbed.fit().std_errors["x0"], dummies.fit().std_errors["x0"])


def test_memory_does_not_grow_with_the_points():
    model, peaks = euler(), []
    for count in (3_000, 15_000):
        points = np.random.default_rng(0).uniform([0.6, -20], [2, 200], (count, 2))
        tracemalloc.start()
        model.statistic(points, method="k")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


@pytest.mark.parametrize("cov", [*COVARIANCES, gs.HAR(30)], ids=str)
@pytest.mark.parametrize("count", [2, 14])
def test_a_linear_system_matches_the_plain_path(cov, count):
    data, points = (
        linear_data(p=2).eval("big = 1e6 * (x0 + z3 + 300)"),
        grid(np.linspace(-3, 3, count), np.linspace(0, 2, count)),
    )

    def model():
        return gs.GMM(
            ["y - a * x0 - b * x1", "big - 3e8 * b"], data, ["a", "b"], instruments=["1", "z0", "z1"], cov=cov
        )

    assert_allclose(all_statistics(model(), points), all_statistics(on_plain_path(model()), points), rtol=1e-6)
