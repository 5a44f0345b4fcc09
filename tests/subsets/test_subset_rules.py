import ivmodels.tests as peer
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import stats

import gmmsplit as gs
from tests import brute_force, literal
from tests.examples import METHODS, euler, iv, linear_data, names, on_plain_path

pytestmark = pytest.mark.filterwarnings("ignore:A plug-in test")


@pytest.mark.parametrize("seed", range(12))
def test_search_does_as_well_as_brute_force(seed):
    searched, grid, _, attained = brute_force.check(seed, density=0.3)[0].T
    assert (searched <= grid + 1e-3).all()
    # From below: the literal formula takes that value at the reported point, which passes any first step.
    assert_allclose(searched, attained, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_robins_and_ussiv_match_the_papers_formulas(seed):
    data, testing, null = linear_data(seed, p=2, strength=[0.05, 0.5][seed % 2]), np.arange(240) < 180, 1 + 0.2 * seed
    controls = np.column_stack([np.ones(240), data["control"]])
    y, x, fitted, noise = literal.split_sample_forms(
        data["y"].to_numpy(), data[["x0", "x1"]].to_numpy(), data[names(data, "z")].to_numpy(), testing, controls
    )
    ussiv = fitted[:, 1] @ (y - null * x[:, 0]) / (fitted[:, 1] @ x[:, 1])
    gammas = np.r_[ussiv, 1 + np.tan(np.linspace(-1.5707, 1.5707, 20_001))]
    errors = (y - null * x[:, 0])[:, None] - x[:, 1:] * gammas
    variance = np.sum(errors * (noise @ errors), axis=0)
    first = np.sum(literal.projection(errors, fitted[:, 1:]) ** 2, axis=0) / variance
    second = (
        np.sum(literal.projection(errors, literal.residual_maker(fitted[:, :1], fitted[:, 1:])) ** 2, axis=0) / variance
    )
    model = iv(data, cov="homoskedastic", split=testing)

    robins = model.test({"x0": null}, method="split", alpha=0.06, first_step_alpha=0.01)
    assert_allclose(robins.statistic, second[first <= stats.chi2.isf(0.01, 1)].min(), rtol=2e-3, atol=1e-4)
    assert_allclose(
        [robins.pvalue, robins.critical_value], [min(1, 0.01 + stats.chi2.sf(robins.statistic, 1)), 3.841459]
    )
    plugin = model.test({"x0": null}, method="split", nuisance="plugin")
    assert_allclose([plugin.statistic, plugin.nuisance_value["x1"]], [second[0], ussiv])
    assert_allclose(
        model.test({"x0": null}, method="split", nuisance="projection").statistic, (first + second).min(), atol=1e-4
    )


CLOSED_FORMS = [
    ("s", "projection"),
    ("s", "plugin"),
    ("split", "robins"),
    ("split", "projection"),
    ("split", "plugin"),
    ("k", "plugin"),
]


@pytest.mark.parametrize(("method", "nuisance"), CLOSED_FORMS)
@pytest.mark.parametrize(("p", "strength"), [(2, 0.05), (2, 0.5), (3, 0.2), (4, 0.5)])
def test_closed_forms_match_the_general_search(method, nuisance, p, strength):
    data, options = linear_data(p, p=p, k=6, strength=strength), {"method": method, "nuisance": nuisance}
    closed = iv(data, cov="homoskedastic").test({"x0": 1.4}, **options)
    searched = on_plain_path(iv(data, cov="homoskedastic")).test({"x0": 1.4}, **options)
    assert_allclose([closed.statistic, closed.pvalue], [searched.statistic, searched.pvalue], rtol=1e-4, atol=1e-5)


def test_conditional_test_uses_the_roots_of_the_characteristic_polynomial():
    data = linear_data(p=3, k=6, strength=0.1)
    controls = np.column_stack([np.ones(240), data["control"]])
    columns = literal.residual_maker(np.column_stack([data["y"] - 1.5 * data["x0"], data[["x1", "x2"]]]), controls)
    fitted = literal.projection(columns, literal.residual_maker(data[names(data, "z")].to_numpy(), controls))
    roots = scipy.linalg.eigvalsh(fitted.T @ fitted, (columns - fitted).T @ (columns - fitted) / 232)
    result = iv(data, cov="homoskedastic").test({"x0": 1.5}, method="s")
    assert result.nuisance == "conditional"
    assert_allclose([result.statistic, result.critical_value], [roots[0], gs.critical_values.gkm(roots[-1], 4)])


@pytest.mark.parametrize("strength", [0.05, 0.5])
@pytest.mark.parametrize(
    ("method", "test", "scale"),
    [("s", peer.anderson_rubin_test, 3), ("clr", peer.conditional_likelihood_ratio_test, 1)],
)
def test_plugin_tests_match_ivmodels(strength, method, test, scale):
    data = linear_data(p=2, strength=strength)
    inputs = [data[columns].to_numpy() for columns in (names(data, "z"), ["x0"], "y")]
    statistic, pvalue = test(*inputs, np.array([0.7]), W=data[["x1"]].to_numpy(), C=data[["control"]].to_numpy())
    result = iv(data, cov="homoskedastic").test({"x0": 0.7}, method=method, nuisance="plugin")
    assert_allclose([result.statistic, result.pvalue], [scale * statistic, pvalue], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_projection_is_the_joint_test_at_its_most_favourable_point(method):
    model = euler()
    result = model.test({"gamma": 55}, method=method, nuisance="projection")
    assert_allclose(model.test({"gamma": 55, **result.nuisance_value}, method=method).pvalue, result.pvalue)
    others = [model.test({"gamma": 55, "delta": delta}, method=method).pvalue for delta in np.linspace(1.25, 1.5, 26)]
    assert max(others) <= result.pvalue + (5e-4 if method == "css" else 1e-9)  # simulated values are slightly rough


def test_a_deciding_value_on_a_bound_is_reported():
    result = euler(params={"delta": (0.6, 1.25), "gamma": (0, 100)}).test({"gamma": 50}, method="s")
    assert result.nuisance_value == {"delta": 1.25} and result.nuisance_on_bound and "bound" in repr(result)
    assert not euler().test({"gamma": 50}, method="s").nuisance_on_bound


def test_an_empty_first_step_rejects_at_its_own_level():
    result = euler().test({"gamma": 50}, method="k")
    assert euler().test({"gamma": 50}, method="s").pvalue < 0.01
    assert (result.reject, result.statistic, result.pvalue) == (True, np.inf, 0.01) and "empty" in repr(result)


def test_a_singular_reduced_form():
    """In Card's data, experience is age less schooling."""
    formula = "lwage ~ black + smsa + [educ + exper ~ nearc4 + nearc2 + age]"
    model, plain = (gs.IV(formula, gs.datasets.load("card"), cov="homoskedastic") for _ in range(2))
    for method in METHODS:
        found = model.test({"educ": 0.15}, method=method, nuisance="projection")
        assert 0.01 < found.pvalue < 1
        if method != "clr":
            assert_allclose(
                found.pvalue,
                on_plain_path(plain).test({"educ": 0.15}, method=method, nuisance="projection").pvalue,
                atol=2e-3,
            )


@pytest.mark.filterwarnings("error::gmmsplit.GmmsplitWarning")
def test_plugin_warns_unless_it_is_the_subvector_ar_test():
    data = linear_data(p=2)
    iv(data, cov="homoskedastic").test({"x0": 1}, method="s", nuisance="plugin")
    for cov, method in (("robust", "s"), ("homoskedastic", "k"), ("homoskedastic", "split"), ("robust", "clr")):
        with pytest.warns(gs.GmmsplitWarning, match="not guaranteed"):
            iv(data, cov=cov).test({"x0": 1}, method=method, nuisance="plugin")


@pytest.mark.parametrize(
    ("method", "nuisance"), [("s", "robins"), ("css", "plugin"), ("s", "conditional"), ("lc", "robins")]
)
def test_an_undefined_combination_lists_the_defined_ones(method, nuisance):
    with pytest.raises(gs.SpecificationError, match="'robins' with split, k, clr; 'projection' with s, k, clr, split"):
        euler().test({"gamma": 2}, method=method, nuisance=nuisance)


@pytest.mark.parametrize(
    ("method", "null"), [("split", {"x0": 0.8, "x1": 1}), ("css", {"x0": 0.8, "x1": 1}), ("split", {"x0": 0.8})]
)
@pytest.mark.parametrize("count", [4, 5])
def test_repeated_splits_give_twice_the_lower_median_pvalue(method, null, count):
    data = linear_data(p=2, strength=1)
    model = iv(data, split=gs.Split.repeated(count, seed=3))
    singles = [
        iv(data, split=mask).test(null, method=method, alpha=0.025).pvalue for mask in model._prepared.split.masks
    ]
    result = model.test(null, method=method)
    assert len(set(singles)) == count
    assert_allclose(result.pvalue, min(1, 2 * np.quantile(singles, 0.5, method="lower")))
    assert result.reject == (result.pvalue < 0.05)


@pytest.mark.parametrize("method", ["s", "split"])
def test_a_reduced_form_without_noise_is_undefined(method):
    data = linear_data(p=2).eval("y = z0 + z3").eval("x0 = z1 - z0").eval("x1 = z2")
    with pytest.raises(gs.NumericalError, match="undefined"):
        iv(data, cov="homoskedastic").test({"x0": 1}, method=method)
