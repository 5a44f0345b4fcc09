import autograd.numpy as anp
import ivmodels.tests as peer
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import stats

import gmmsplit as gs
from tests import literal
from tests.examples import EULER, EULER_POINTS, METHODS, all_statistics, euler, iv, linear_data, names

# S, K, split and CSS at EULER_POINTS, from an independent implementation that works point by point.
REFERENCE = {
    0: [
        [122.6537, 61.20257, 48.09577, 104.0371],
        [24.65989, 4.085302, 4.305101, 9.250061],
        [15.47976, 10.41805, 4.010396, 5.295028],
    ],
    4: [
        [35.2439, 9.148628, 12.90816, 19.69556],
        [14.05936, 1.804405, 3.890813, 3.778328],
        [11.22762, 4.230373, 4.215787, 4.733682],
    ],
}


def traceable(theta, data):
    return anp.column_stack([theta[0] * data[asset] * data["growth"] ** -theta[1] - 1 for asset in ("stock", "bill")])


def untraceable(theta, data):
    return traceable(theta, data) if theta[0] > 0 else -traceable(theta, data)


def with_sympy():
    delta, gamma, growth, *assets = sympy.symbols("delta gamma growth stock bill")
    return [delta * asset * growth**-gamma - 1 for asset in assets]


@pytest.mark.parametrize("lags", REFERENCE)
@pytest.mark.parametrize(
    "moments", [EULER, with_sympy(), traceable, untraceable], ids=["text", "sympy", "traced", "autograd"]
)
def test_reference_values_on_the_euler_equation(lags, moments):
    model = euler(moments, cov=gs.HAC(lags) if lags else "robust")
    assert_allclose(all_statistics(model, EULER_POINTS, ["s", "k", "split", "css"]).T, REFERENCE[lags], rtol=1e-6)


@pytest.mark.parametrize("p", [1, 3])
@pytest.mark.parametrize("variant", [None, "wright2008"])
@pytest.mark.parametrize("kind", ["robust", "centred", "hac", "cluster"])
def test_nonlinear_model_matches_literal_formulas(p, variant, kind):
    data = linear_data(p=p, k=5)
    x, z, theta = data[names(data, "x")].to_numpy(), data[names(data, "z")].to_numpy(), np.array([0.2, -0.1, 0.3])[:p]
    cov, options = {
        "robust": ("robust", {}),
        "centred": (gs.Robust(center=True), {"center": True}),
        "hac": (gs.HAC(3), {"weight": lambda lag: np.maximum(1 - lag / 4, 0), "time": np.arange(240)}),
        "cluster": (gs.Cluster("group"), {"cluster": data["group"].to_numpy()}),
    }[kind]
    testing, mean = (data["group"] < 23).to_numpy(), np.exp(x @ theta)
    f, q = (data["y"].to_numpy() - mean)[:, None] * z, -mean[:, None, None] * z[:, :, None] * x[:, None]
    residual, params = f"y - exp({' + '.join(f'b{j} * x{j}' for j in range(p))})", {f"b{j}": (-1, 1) for j in range(p)}
    model = gs.GMM(residual, data, params, instruments=names(data, "z"), cov=cov, split=testing)
    for method, expected in literal.statistics(f, q, testing, wright=bool(variant), **options).items():
        if method != "r":
            assert_allclose(model.statistic([theta], method=method, variant=variant), expected, rtol=1e-8)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_rank_f_and_the_clr_pvalue_use_the_literal_rank_statistic(p):
    data = linear_data(p=p, k=5, strength=0.2).eval("y = exp(0.2 * x0) + 0.3 * z4 * control")
    x, z = data[names(data, "x")].to_numpy(), data[names(data, "z")].to_numpy()
    residual, params = f"y - exp({' + '.join(f'b{j} * x{j}' for j in range(p))})", {f"b{j}": (-1, 1) for j in range(p)}
    model = gs.GMM(residual, data, params, instruments=names(data, "z"))

    def at(theta):
        mean = np.exp(x @ theta)
        f, q = (data["y"].to_numpy() - mean)[:, None] * z, -mean[:, None, None] * z[:, :, None] * x[:, None]
        return literal.statistics(f, q, np.arange(240) < 120)

    estimate = np.array(list(model.fit().params.values()))
    assert_allclose(model.diagnostics().rank_f, at(estimate)["r"] / 5, rtol=1e-8)

    null = estimate + 0.03
    expected, rng = at(null), np.random.default_rng(0)
    k, j, r = rng.chisquare(p, 400_000), rng.chisquare(5 - p, 400_000), expected["r"]
    draws = (k + j - r + np.sqrt((k + j - r) ** 2 + 4 * k * r)) / 2
    found = model.test(dict(zip(params, null, strict=True)), method="clr")
    assert_allclose(found.pvalue, np.mean(draws > expected["clr"]), atol=3e-3)
    assert_allclose(found.critical_value, np.quantile(draws, 0.95), rtol=1e-2)


def test_nonlinear_s_and_k_match_r():
    """KTest in R's gmm 1.7, with a Bartlett bandwidth of 5. R scales its covariance by 201 / 177."""
    found = all_statistics(euler(cov=gs.HAC(4, center=True)), [[1.005, 1], [1.1, 20]], ["k", "s"])
    assert_allclose(found[1] * 177 / 201, [25.46629506, 23.57353416], rtol=1e-7)
    assert_allclose(found[0] * 177 / 201, [1.54571698, 3.77485427], rtol=1e-5)  # as close as a numerical Jacobian gets


def test_homoskedastic_split_statistics_match_the_papers_formulas():
    data, testing, theta = linear_data(p=2), np.arange(240) % 3 > 0, np.array([0.8, 1.1])
    y, x, z = data["y"].to_numpy(), data[["x0", "x1"]].to_numpy(), data[names(data, "z")].to_numpy()
    controls = np.column_stack([np.ones(240), data["control"]])
    whole = np.sum(literal.residual_maker(y - x @ theta, np.hstack([z, controls])) ** 2) / 234
    halves = []
    for rows in (testing, ~testing):
        y1, x1, fitted, noise = literal.split_sample_forms(y, x, z, rows, controls)
        values, vectors = np.linalg.eigh(fitted.T @ fitted)
        error = y1 - x1 @ theta
        halves.append(
            (vectors / np.sqrt(values) @ vectors.T @ fitted.T @ error, error @ noise @ error, np.mean(error**2))
        )
    (score, own, square), (other, *_) = halves
    model = iv(data, cov="homoskedastic", split=testing)
    for variant, variance in ((None, own), ("wright2008", whole), ("crrz2007", square)):
        assert_allclose(model.statistic(theta, method="split", variant=variant), score @ score / variance)
    assert_allclose(
        model.statistic(theta, method="css", variant="wright2008"), np.sum((score + other) ** 2) / 2 / whole
    )


@pytest.mark.parametrize("strength", [0, 0.1, 1])
@pytest.mark.parametrize("p", [1, 2, 3])
def test_homoskedastic_tests_match_ivmodels(strength, p):
    data = linear_data(seed=p, p=p, k=6, strength=strength)
    model, beta = iv(data, cov="homoskedastic"), np.linspace(0.9, 1.1, p)
    inputs = [data[names(data, letter)].to_numpy() for letter in "zx"] + [data["y"].to_numpy(), beta]
    for method, test, scale, tolerance in (
        ("ar", peer.anderson_rubin_test, 6, 1e-9),
        ("k", peer.lagrange_multiplier_test, 1, 1e-9),
        ("clr", peer.conditional_likelihood_ratio_test, 1, 1e-5 if p == 1 else 0.012),  # theirs is simulated for p > 1
    ):
        statistic, pvalue = test(*inputs, C=data[["control"]].to_numpy())
        result = model.test(dict(zip(model.params, beta, strict=True)), method=method)
        assert_allclose(result.statistic, scale * statistic, rtol=1e-7)
        assert_allclose(result.pvalue, pvalue, atol=tolerance)


@pytest.mark.parametrize("cov", ["robust", "homoskedastic", gs.HAC(4)], ids=str)
def test_units_order_and_instrument_basis_do_not_matter(cov):
    other = euler(
        [text.replace("delta", "(delta / 1000)").replace("gamma", "(gamma * 50)") for text in EULER],
        params={"gamma": (-0.4, 4), "delta": (600, 2000)},
        instruments=["lag(bill) - 3 * lag(stock)", "1e4 * lag(stock) + 5", "lag(growth) - 1", "2 - lag(growth)"],
        cov=cov,
    )
    moved = EULER_POINTS[:, ::-1] * [1 / 50, 1000]
    assert_allclose(all_statistics(other, moved), all_statistics(euler(cov=cov), EULER_POINTS), rtol=1e-7)
    for method in METHODS:
        expected = euler(cov=cov).test({"delta": 1.3, "gamma": 50}, method=method)
        found = other.test({"delta": 1300, "gamma": 1}, method=method)
        assert_allclose([found.pvalue, found.critical_value], [expected.pvalue, expected.critical_value], rtol=1e-4)


@pytest.mark.parametrize("cov", ["robust", "homoskedastic"])
def test_with_exact_identification_s_k_and_clr_coincide(cov):
    model = iv(linear_data(p=2, k=2), cov=cov)
    results = [model.test({"x0": 0.5, "x1": 1}, method=method) for method in ("s", "k", "clr")]
    assert_allclose(
        [[each.statistic, each.pvalue] for each in results], [[results[0].statistic, results[0].pvalue]] * 3
    )


@pytest.mark.parametrize("cov", ["robust", "homoskedastic"])
def test_statistics_settle_to_a_limit_at_infinity(cov):
    found = all_statistics(iv(linear_data(), cov=cov), [1e7, 1e9, -1e9])
    assert_allclose(found, np.tile(found[:, :1], 3), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_pvalue_and_critical_value_agree(method):
    model, null = iv(linear_data(p=2)), {"x0": 0.8, "x1": 1.1}
    result = model.test(null, method=method)
    assert_allclose(model.test(null, method=method, alpha=result.pvalue).critical_value, result.statistic, rtol=1e-6)


def test_the_2007_papers_s_and_k_use_the_testing_sample_and_its_own_divisors():
    data, testing = linear_data(), np.arange(240) % 3 > 0
    controls = np.column_stack([np.ones(240), data["control"]])[testing]
    y, x, z = (
        literal.residual_maker(data[part].to_numpy()[testing], controls) for part in ("y", "x0", names(data, "z"))
    )
    error, model = y - 0.8 * x, iv(data, cov="homoskedastic", split=testing)
    noise = literal.residual_maker(error, z)
    expected = np.sum((error - noise) ** 2) / np.mean(noise**2)
    assert_allclose(model.statistic([0.8], method="s", variant="crrz2007"), expected)
    fitted = literal.projection(x - error * (noise @ x) / (noise @ noise), z)
    expected = (fitted @ error) ** 2 / (fitted @ fitted) / np.mean(error**2)
    assert_allclose(model.statistic([0.8], method="k", variant="crrz2007"), expected)


@pytest.mark.parametrize(("variant", "dof"), [(None, 160 - 6), ("crrz2007", 160 - 6), ("wright2008", 240 - 6)])
def test_f_references_belong_to_the_sample_that_gave_the_variance(variant, dof):
    model = iv(linear_data(), cov="homoskedastic", split=np.arange(240) % 3 > 0)
    result = model.test({"x0": 0.8}, method="split", variant=variant, small_sample=True)
    assert_allclose(result.pvalue, stats.f.sf(result.statistic, 1, dof))
