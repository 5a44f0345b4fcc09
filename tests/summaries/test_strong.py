import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gmmsplit as gs
from tests import literal
from tests.examples import COVARIANCES, METHODS, all_statistics, euler, iv, linear_data

INSTRUMENTS = ["1", "control", "z0", "z1", "z2", "z3"]


@pytest.mark.parametrize("cov", COVARIANCES, ids=str)
def test_iv_is_gmm_with_its_controls_strong(cov):
    data = linear_data(p=2)
    options = {"cov": cov, "split": gs.Split.ordered()}
    gmm = gs.GMM(
        "y - a - c * control - b0 * x0 - b1 * x1",
        data,
        ["a", "b0", "c", "b1"],
        instruments=INSTRUMENTS,
        strong=["a", "c"],
        **options,
    )
    assert gmm.params == ("b0", "b1")
    assert_allclose(all_statistics(gmm, [[1, 0.7]]), all_statistics(iv(data, **options), [[1, 0.7]]))
    for method in ("s", "split", "css"):
        expected = iv(data, **options).test({"x0": 0.8, "x1": 1}, method=method).pvalue
        assert_allclose(gmm.test({"b0": 0.8, "b1": 1}, method=method).pvalue, expected, rtol=1e-4)


@pytest.mark.parametrize("cov", ["robust", gs.HAC(4)], ids=str)
def test_concentrated_s_and_k_are_the_joint_ones_at_the_restricted_cue(cov):
    joint, strong = euler(cov=cov), euler(cov=cov, strong=["delta"])
    best = optimize.minimize_scalar(
        lambda d: joint.statistic([[d, 10]], method="s")[0], bounds=(1.0, 1.08), options={"xatol": 1e-10}
    )
    result = strong.test({"gamma": 10}, method="s")
    assert_allclose([result.statistic, result.critical_value], [best.fun, stats.chi2.isf(0.05, 7)], rtol=1e-7)
    assert_allclose(strong.statistic([10], method="k"), joint.statistic([[best.x, 10]], method="k"), rtol=1e-4)


def test_numerical_concentration_agrees_with_partialling_under_homoskedasticity():
    """An intercept written as exp(a) has to be searched for, but is the same model."""
    data, options = (
        linear_data(n=4000),
        {"cov": "homoskedastic", "strong": ["a"], "instruments": ["1", "z0", "z1", "z2"]},
    )
    searched = gs.GMM("y - control - exp(a) - b * x0", data, {"a": (-3, 3), "b": (0, 2)}, **options)
    partialled = gs.GMM("y - control - a - b * x0", data, {"a": (-9, 9), "b": (0, 2)}, **options)
    assert_allclose(all_statistics(searched, [0.9, 1.05]), all_statistics(partialled, [0.9, 1.05]), rtol=1e-6)
    for method in METHODS:
        pvalues = [model.test({"b": 0.95}, method=method).pvalue for model in (searched, partialled)]
        assert_allclose(*pvalues, rtol=1e-5)


def test_concentration_is_invariant_to_the_strong_parameters_form():
    logged = euler(
        [
            text.replace("delta", "exp(d)")
            for text in ("delta * stock * growth^-gamma - 1", "delta * bill * growth^-gamma - 1")
        ],
        params={"gamma": (-20, 200), "d": (np.log(0.6), np.log(2))},
        strong="d",
    )
    assert_allclose(all_statistics(logged, [3, 30]), all_statistics(euler(strong=["delta"]), [3, 30]), rtol=1e-4)


def test_a_strong_parameter_is_estimated_but_not_tested():
    model = euler(strong=["delta"])
    assert model.fit().params == euler().fit().params
    with pytest.raises(gs.SpecificationError, match="declared strong"):
        model.test({"delta": 1}, method="s")


@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_of_strong_parameters_do_not_matter(seed):
    data = linear_data(seed, n=500).eval("y = exp(0.5 + 0.3 * x0 + 0.4 * control) + 0.3 * z3")

    def statistics(bound):
        params = {"a": (-bound, bound), "b": (-2, 2), "c": (-bound, bound)}
        model = gs.GMM(
            "y - exp(a + b * x0 + c * control)", data, params, instruments=INSTRUMENTS[:-1], strong=["a", "c"]
        )
        return all_statistics(model, [0.28, 0.3, 0.33])

    assert_allclose(statistics(50), statistics(1.5), rtol=1e-3, atol=1e-5)


def test_a_tested_parameters_derivative_follows_the_strong_ones():
    """CLR conditions on the Jacobian along the path of the strong estimate, in the moments that remain."""
    data = linear_data(3, n=400, strength=0.1).eval("y = exp(0.5 + 0.3 * x0) + 0.3 * z3")
    y, x, z = data["y"].to_numpy(), data["x0"].to_numpy(), np.column_stack([np.ones(400), data[["z0", "z1", "z2"]]])

    def moments(a):
        mean = np.exp(a + 0.33 * x)
        return (y - mean)[:, None] * z, -(mean[:, None] * z)[:, :, None] * np.column_stack([np.ones(400), x])[:, None]

    halves = np.arange(400) < 200
    a = optimize.minimize_scalar(lambda a: literal.statistics(*moments(a), halves)["s"], (0.4, 0.6), tol=1e-12).x
    f, q = moments(a)
    precision = np.linalg.inv(f.T @ f)
    adjusted = np.einsum("nkj,n->kj", q, 1 - f @ precision @ f.sum(axis=0))
    information = adjusted.T @ precision @ adjusted
    left = np.linalg.svd(adjusted[:, :1])[0][:, 1:]
    along = (q @ [-information[0, 1] / information[0, 0], 1] @ left)[:, :, None]
    model = gs.GMM(
        "y - exp(a + b * x0)", data, {"a": (-2, 2), "b": (-1, 1)}, instruments=["1", "z0", "z1", "z2"], strong="a"
    )
    assert_allclose(
        model.statistic([0.33], method="clr"), literal.statistics(f @ left, along, halves)["clr"], rtol=1e-5
    )


def test_a_concentrated_statistic_is_the_same_whatever_was_asked_before():
    used, points = euler(strong=["delta"]), [[2.0], [10.0]]
    for method in METHODS:
        used.statistic([[3.0], [10.0]], method=method)
        fresh = euler(strong=["delta"]).statistic(points, method=method)
        assert used.statistic(points, method=method).tolist() == fresh.tolist()


def test_linear_strong_parameters_take_the_lower_of_two_minima():
    """Near b = 5.9 the first step lies on a ridge of S, and falling to either side would cut the K set into slivers."""
    rng = np.random.default_rng(5)
    z, (v, e, w, u) = rng.normal(size=(3, 600)), rng.normal(size=(4, 600))
    x = [0.3, 0.2, 0.1] @ z + v
    y, y2 = 1 + 0.5 * x + 0.3 * w + 0.6 * v + e, -x + w + u + v
    model = gs.GMM(
        ["y - a - b * x", "y2 + 2 * b * x - g * w"],
        {"y": y, "y2": y2, "x": x, "w": w, "z0": z[0], "z1": z[1], "z2": z[2]},
        ["b", "a", "g"],
        instruments=[["1", "z0", "z1", "z2"], ["w", "z0", "z1"]],
        strong=["a", "g"],
    )

    def s(strong, b):
        f = np.vstack([(y - strong[0] - b * x) * [np.ones(600), *z], (y2 + 2 * b * x - strong[1] * w) * [w, *z[:2]]])
        return f.sum(axis=1) @ np.linalg.solve(f @ f.T, f.sum(axis=1))

    def least(b, low, high):
        return optimize.minimize(s, [(low + high) / 2, 1.1], b, bounds=[(low, high), (0, 2)], tol=1e-12).fun

    nulls = np.linspace(5.8, 6, 5)
    minima = np.array([[least(b, 0.6, 1), least(b, 1.6, 2.2)] for b in nulls])
    assert np.ptp(minima, axis=1).min() > 0.5
    assert_allclose(model.statistic(nulls[:, None], method="s"), minima.min(axis=1), rtol=1e-6)
    assert np.diff(model.confidence_set("b", method="k").intervals).min() > 0.1


def test_a_set_says_where_the_strong_estimate_jumps():
    """One row with x = 9 takes over the covariance as b grows, and S gets a second valley in the strong parameters."""
    rng = np.random.default_rng(6)
    x, w, *z = rng.normal(size=(5, 400))
    x += 0.05 * sum(z)
    data = {"y": rng.poisson(np.exp(0.3 + 0.2 * x + 0.1 * w)), "x": np.r_[9, x[1:]], "w": w}
    data |= {f"z{j}": each for j, each in enumerate(z)}

    def found(high, target="b"):
        box, instruments = {"a": (-3, 3), "b": (-1, high), "c": (-2, 2)}, ["1", "z0", "z1", "z2", "w"]
        model = gs.GMM("y - exp(a + b * x + c * w)", data, box, instruments=instruments, strong=["a", "c"])
        return model.confidence_set(target, method="s")

    def remarks(result):
        return [note for note in result.notes if "strong parameters jumps" in note]

    rough = found(1)
    assert len(rough.intervals) > 1
    assert f"from b = {rough.intervals[0][1]:.4g} to" in remarks(rough)[0]
    assert remarks(found(1, "exp(b)")) == remarks(rough)
    assert not remarks(found(0.5))
