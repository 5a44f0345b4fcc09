import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import null_space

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


def whole_sample(model, null):
    return all_statistics(model, [null], ["s", "k", "clr"])[:, 0]


def factor_data(seed=0, n=300, assets=4):
    rng = np.random.default_rng(seed)
    f = 0.5 + rng.standard_normal(n)
    returns = (f[:, None] - 0.2) * rng.normal(1, 0.5, assets) + rng.standard_normal((n, assets)) * (
        1 + 0.3 * f[:, None]
    )
    return returns, f


def factor_model(returns, f, **options):
    data = {"f": f} | {f"r{i}": each for i, each in enumerate(returns.T)}
    moments = [f"r{i} * (1 - b * (f - mu))" for i in range(returns.shape[1])] + ["f - mu"]
    return gs.GMM(moments, data, {"b": (-2, 2), "mu": (-5, 5)}, strong="mu", **options)


@pytest.mark.parametrize("b", [-1.0, 0.0, 0.3, 2.0])
@pytest.mark.parametrize(
    ("cov", "options"), [("robust", {}), (gs.HAC(3), {"weight": lambda lag: np.maximum(1 - lag / 4, 0)})]
)
def test_a_factors_mean_comes_from_its_own_moment(b, cov, options):
    returns, f = factor_data()
    rows = literal.orthogonalized(
        lambda b, mu: returns * (1 - b * (f - mu))[:, None], lambda b, mu: (f - mu)[:, None], b, [0]
    )
    assert_allclose(
        whole_sample(factor_model(returns, f, cov=cov), b), literal.s_k_and_clr(*rows, **options), rtol=1e-5
    )


def test_the_split_test_weights_the_orthogonal_moments_of_each_side():
    returns, f = factor_data()
    (tested, _), (other, slopes) = (
        literal.orthogonalized(
            lambda b, mu, t=t: returns[t] * (1 - b * (f[t] - mu))[:, None],
            lambda b, mu, t=t: (f[t] - mu)[:, None],
            0.4,
            [0],
        )
        for t in (slice(150, None), slice(150))
    )
    scores = tested @ np.linalg.solve(other.T @ other, slopes.mean(axis=0))
    assert_allclose(factor_model(returns, f).statistic([0.4], method="split"), scores.sum() ** 2 / np.sum(scores**2))


def generated(seed=0, n=400):
    """The regressor is the fit of x on w and v, and z0 and z1 are instruments for it."""
    rng = np.random.default_rng(seed)
    w, v, e, noise, u = rng.standard_normal((5, n))
    x = 1 + w + 0.5 * v + 2 * e * np.abs(w)
    return {"x": x, "w": w, "v": v, "z0": w + noise, "z1": w * v + v, "y": 2 * (1 + w + 0.5 * v) + u + 0.3 * e}


def test_a_first_stage_carries_its_error_into_the_tests():
    data = generated()
    first, z = (np.column_stack([np.ones(400), *map(data.get, names)]) for names in ("wv", ["z0", "z1"]))
    f, q = literal.orthogonalized(
        lambda b, g: z[:, 1:] * (data["y"] - g[3] - b * (first @ g[:3]))[:, None],
        lambda b, g: np.column_stack(
            [first * (data["x"] - first @ g[:3])[:, None], data["y"] - g[3] - b * (first @ g[:3])]
        ),
        1.8,
        np.zeros(4),
    )
    box = {"b": (-1, 5)} | dict.fromkeys(["a", "p0", "p1", "p2"], (-9, 9))
    residuals = ["y - a - b * (p0 + p1 * w + p2 * v)", "x - p0 - p1 * w - p2 * v"]
    model = gs.GMM(residuals, data, box, instruments=[["1", "z0", "z1"], ["1", "w", "v"]], strong=list(box)[1:])
    assert_allclose(whole_sample(model, 1.8), literal.s_k_and_clr(f, q), rtol=1e-5)


@pytest.mark.parametrize("gamma", [2, 60])
def test_any_other_strong_parameter_solves_the_first_steps_conditions(gamma):
    data = gs.datasets.load("ccapm")
    z = np.linalg.qr(np.column_stack([np.ones(201), data[["growth", "stock", "bill"]][:-1]]))[0]
    payoffs = (data[["stock", "bill"]].T * data["growth"] ** -gamma).T.to_numpy()[1:]
    slopes, constant = (np.hstack([z * each[:, [0]], z * each[:, [1]]]) for each in (payoffs, np.ones((201, 2))))
    jacobian = slopes.mean(axis=0)
    f = (jacobian @ constant.mean(axis=0) / (jacobian @ jacobian) * slopes - constant) @ null_space(jacobian[None])
    result = euler(strong="delta").test({"gamma": gamma}, method="s")
    expected = f.sum(axis=0) @ np.linalg.solve(f.T @ f, f.sum(axis=0))
    assert_allclose([result.statistic, result.critical_value], [expected, stats.chi2.isf(0.05, 7)], rtol=1e-7)


def test_near_the_truth_s_is_about_its_minimum_over_the_strong_parameters():
    returns, f = factor_data(n=20_000)
    model = factor_model(returns, f)
    moments = model._arguments["moments"]
    joint = gs.GMM(moments, {"f": f} | {f"r{i}": r for i, r in enumerate(returns.T)}, {"b": (-2, 2), "mu": (-5, 5)})
    null = {"b": joint.fit().params["b"] + 0.01}
    with pytest.warns(gs.GmmsplitWarning, match="plug-in"):
        least = joint.test(null, method="s", nuisance="plugin").statistic
    assert_allclose(model.test(null, method="s").statistic, least, rtol=0.01)


def test_a_factor_that_prices_nothing_leaves_no_set():
    rng = np.random.default_rng(3)
    returns = 2 + rng.standard_normal(5) + 8 * rng.standard_normal((200, 1)) + 4 * rng.standard_normal((200, 5))
    model, grid = factor_model(returns, rng.standard_normal(200)), np.linspace(-2, 2, 401)
    found, statistics = model.confidence_set("b", method="s"), model.statistic(grid, method="s")
    assert [b in found for b in grid] == list(statistics <= stats.chi2.isf(0.05, 5))
    is_rejected = any("rejects the model" in note for note in model.confidence_set("b", method="k").notes)
    assert is_rejected == found.is_empty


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


def test_a_concentrated_statistic_is_the_same_whatever_was_asked_before():
    used, points = euler(strong=["delta"]), [[2.0], [10.0]]
    for method in METHODS:
        used.statistic([[3.0], [10.0]], method=method)
        fresh = euler(strong=["delta"]).statistic(points, method=method)
        assert used.statistic(points, method=method).tolist() == fresh.tolist()


def test_a_first_stage_can_be_an_index():
    """Its terms are then instruments of both residuals. Only the rows' leverages tell the two spellings apart."""
    data, box = generated(n=4000), {"b": (-1, 5)} | dict.fromkeys(["a", "p0", "p1", "p2"], (-9, 9))
    residuals = ["y - a - b * (p0 + p1 * w + p2 * v)", "x - p0 - p1 * w - p2 * v"]
    written = gs.GMM(residuals, data, box, instruments=["1", "w", "v"], strong=list(box)[1:])
    options = {"instruments": ["1"], "controls": {"xb": "1", "fit": "w + v"}}
    indexed = gs.GMM(["y - b * fit - xb", "x - fit"], data, {"b": (-1, 5)}, **options)
    assert_allclose(all_statistics(indexed, [1.7, 2.3]), all_statistics(written, [1.7, 2.3]), rtol=0.01)
    assert_allclose(indexed.fit().std_errors["b"], written.fit().std_errors["b"], rtol=1e-5)


def two_equations(seed=0, n=450):
    z1, z2, z3, w, u, v, v2, e = np.random.default_rng(seed).normal(size=(8, n))
    x, x2 = 0.6 * z1 + 0.4 * z2 + 0.5 * u + v, 0.6 * z3 + 0.3 * u + v2
    data = {
        "z1": z1,
        "z2": z2,
        "z3": z3,
        "w": w,
        "x": x,
        "x2": x2,
        "firm": np.arange(n) // 15,
        "kind": np.arange(n) % 40,
    }
    return pd.DataFrame(data | {"y": 1 + 0.5 * x + w + u, "y2": -1 + 0.5 * x2 + 0.3 * u + e})


@pytest.mark.parametrize("params", [["b"], {"b": (-3, 3)}])
@pytest.mark.parametrize(("first", "is_corrected"), [("w", False), ("w + C(kind)", True)])
def test_each_equation_has_its_own_controls_partialled_out(params, first, is_corrected):
    data, slope = two_equations(), "b" if isinstance(params, list) else "sinh(b)"
    model = gs.GMM(
        [f"y - {slope} * x - xa", f"y2 - {slope} * x2 - xb"],
        data,
        params,
        instruments=[["z1", "z2"], ["z3", "z1"]],
        controls={"xa": first, "xb": "z2"},
    )
    dummies = np.eye(40)[data["kind"]] if is_corrected else np.ones(450)
    f, q, kept, b = [], [], [], 0.4 if slope == "b" else np.sinh(0.4)
    for y, x, z, own in (
        ("y", "x", ["z1", "z2"], np.c_[dummies, data["w"]]),
        ("y2", "x2", ["z3", "z1"], np.c_[np.ones(450), data["z2"]]),
    ):
        left = literal.residual_maker(data[[y, x, *z]].to_numpy(), own)
        f, q = [*f, left[:, 2:] * (left[:, :1] - b * left[:, 1:2])], [*q, -left[:, 2:] * left[:, 1:2]]
        kept += [np.diag(literal.residual_maker(np.eye(450), own)) if is_corrected else np.ones(450)] * 2
    expected = literal.s_k_and_clr(np.hstack(f), np.hstack(q)[:, :, None], np.sqrt(kept).T)
    assert_allclose(whole_sample(model, 0.4), expected, rtol=1e-7)


@pytest.mark.parametrize("cov", COVARIANCES[:-1] + [gs.Cluster("firm")], ids=str)
@pytest.mark.filterwarnings("ignore:The rows look like a panel")
def test_partialling_a_system_is_solving_its_own_moments(cov):
    """Written as exp(a), an intercept has to be solved for, but the model is the same."""

    def model(a, c, box):
        residuals = [f"y - w - {a} - b * x", f"y2 + {c} - b * x2"]
        return gs.GMM(residuals, two_equations(), box, instruments=["1", "z1", "z2", "z3"], strong=["a", "c"], cov=cov)

    solved = model("exp(a)", "exp(c)", dict.fromkeys("bac", (-3, 3)))
    assert_allclose(
        all_statistics(model("a", "c", list("bac")), [0.3, 0.6]), all_statistics(solved, [0.3, 0.6]), rtol=1e-5
    )


def test_a_linear_model_keeps_its_digits_far_out_with_a_strong_parameter_in_two_equations():
    options = {"instruments": ["1", "z1", "z2", "z3"], "strong": "a"}
    model = gs.GMM(["y - a - b * x", "y2 + a - b * x2"], two_equations(), ["b", "a"], **options)
    shared = gs.GMM(
        ["y - xb - b * x", "y2 + xb - b * x2"], two_equations(), ["b"], instruments=["z1", "z2"], controls={"xb": "1"}
    )
    for each in (model, shared):
        far = all_statistics(each, [1e6, 1e8, -1e8], ["s", "k", "clr"])
        assert_allclose(far, far[:, [1, 1, 1]], rtol=1e-4)
