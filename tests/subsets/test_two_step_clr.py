"""Two-step CLR, against a literal computation on a grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import gmmsplit as gs
from gmmsplit._distributions.clr import critical_function
from tests import literal
from tests.examples import COVARIANCES, euler, iv, linear_data, names

TWO_STEP = {"method": "clr", "nuisance": "robins"}


def tail(q, r, df, overidentified):
    """The chance that chi2(df) + w chi2(overidentified) exceeds q, with w = q / (q + r)."""

    def density(root):
        return stats.chi.pdf(root, df) * stats.chi2.sf((q - root**2) * (q + r) / q, overidentified)

    return stats.chi2.sf(q, df) + integrate.fixed_quad(density, 0, np.sqrt(q), n=200)[0]


def second_step(data, point, tested):
    """S, and the second step's statistic and p-value, for the leading coefficients."""
    z, x = data[names(data, "z")].to_numpy(), data[names(data, "x")].to_numpy()
    f, q = z * (data["y"].to_numpy() - x @ point)[:, None], -z[:, :, None] * x[:, None]
    half = np.arange(len(f)) % 2 == 0
    joint, others = literal.statistics(f, q, half), literal.statistics(f, q[:, :, tested:], half)
    lm, r = joint["k"] - others["k"], joint["r"]
    total = lm + joint["s"] - joint["k"]
    statistic = (total - r + np.sqrt((total - r) ** 2 + 4 * lm * r)) / 2
    return joint["s"], statistic, tail(statistic, r, tested, z.shape[1] - x.shape[1])


def without_intercept(seed, **options):
    data = linear_data(seed, n=120, **options)
    data = data.assign(y=data["y"] - 2 - data["control"])
    return data, iv(data, controls="0")


@pytest.mark.parametrize(("seed", "tested", "strength"), [(0, 1, 0.5), (1, 1, 0.15), (2, 2, 0.4)])
def test_the_p_value_is_the_largest_in_the_first_step_set(seed, tested, strength):
    data, model = without_intercept(seed, p=tested + 1, k=5, strength=strength)
    null = np.full(tested, 1.2)
    found = model.test({f"x{j}": value for j, value in enumerate(null)}, **TWO_STEP)
    s, statistic, pvalue = second_step(data, np.r_[null, *found.nuisance_value.values()], tested)
    assert_allclose([found.statistic, found.pvalue, found.first_step_statistic], [statistic, 0.005 + pvalue, s], 1e-5)
    assert (found.first_step_alpha, found.df) == (0.005, tested)
    grid = np.array([second_step(data, np.r_[null, 1 + np.tan(t) / 3], tested) for t in np.linspace(-1.55, 1.55, 150)])
    largest = 0.005 + grid[grid[:, 0] <= stats.chi2.isf(0.005, 5), 2].max()
    assert largest - 1e-6 <= found.pvalue <= 1.1 * largest


def test_the_reference_numbers_on_cards_data():
    card = gs.datasets.load("card").eval("age2 = age**2")
    model = gs.IV("lwage ~ black + south + smsa + [educ + exper ~ nearc4 + nearc2 + age + age2]", card)
    assert_allclose(model.test({"educ": 0.1}, **TWO_STEP).pvalue, 0.04106, atol=1e-5)
    assert_allclose(model.confidence_set("educ", **TWO_STEP).intervals, [(0.10331, 0.30621)], atol=1e-5)


@pytest.mark.parametrize(("df", "overidentified", "alpha"), [(1, 1, 0.045), (2, 6, 0.09), (1, 150, 0.009)])
def test_the_interpolated_critical_values_have_the_level(df, overidentified, alpha):
    roots = np.array([0, 0.3, 5, 40, 170, 3000])
    values = critical_function(df, overidentified, alpha)(roots)
    assert_allclose([tail(*each, df, overidentified) for each in zip(values, roots, strict=True)], alpha, rtol=1e-4)


@pytest.mark.parametrize("cov", [*COVARIANCES, gs.HAR(40), gs.Cluster(["group", "half"])], ids=str)
def test_a_set_ends_where_the_p_value_is_the_level(cov):
    data = linear_data(3, p=2, strength=0.6).assign(half=np.arange(240) % 23)
    model, options = iv(data, cov=cov), TWO_STEP | {"small_sample": isinstance(cov, gs.Cluster | gs.HAC)}
    ((low, high),) = model.confidence_set("x0", **options).intervals
    for end in (low, high):
        found = model.test({"x0": end}, **options)
        assert_allclose([found.pvalue, found.statistic], [0.05, found.critical_value], rtol=1e-4)


def test_with_exact_identification_it_is_robins_k_test_at_its_own_levels():
    model = iv(linear_data(p=2, k=2, strength=1))
    expected = model.confidence_set("x0", method="k", first_step_alpha=0.005).intervals
    assert_allclose(model.confidence_set("x0", **TWO_STEP).intervals, expected, rtol=1e-6)


def test_an_empty_first_step_set_rejects_at_its_level():
    found = euler().test({"gamma": 20}, **TWO_STEP)
    assert (found.statistic, found.pvalue, found.reject) == (np.inf, 0.005, True)
    assert "first-step set is empty" in found.notes[-1]


@pytest.mark.parametrize(("p", "cov"), [(2, "robust"), (3, "homoskedastic"), (2, gs.Cluster("group"))])
def test_a_function_is_tested_as_if_it_were_a_parameter(p, cov):
    data = linear_data(1, p=p, k=4, strength=1)
    # With a = x0 + 2 x1 among the coefficients, the regressors are x0 and x1 - 2 x0.
    rewritten = iv(data.eval("x1 = x1 - 2 * x0"), cov=cov).confidence_set("x0", **TWO_STEP)
    found = iv(data, cov=cov).confidence_set("x0 + 2 * x1", **TWO_STEP)
    assert found.nuisance == "robins"
    assert_allclose(found.intervals, rewritten.intervals, rtol=1e-5)


@pytest.mark.parametrize(
    ("rest", "extra", "options"),
    [
        ("2 - control", {}, {}),
        ("c - control", {"c": (0, 4)}, {"strong": "c"}),
        ("xb", {}, {"controls": {"xb": "control"}}),
    ],
)
def test_so_is_a_ratio(rest, extra, options):
    data, options = (
        linear_data(1, p=2, k=4, strength=1),
        {"instruments": ["z0", "z1", "z2", "z3", *(["1"] if extra else [])], **options},
    )
    box = {"a": (0.2, 3), "b": (0.2, 3), **extra}
    ratio = gs.GMM(f"y - {rest} - a * x0 - b * x1", data, box, **options).confidence_set("a / b")
    rewritten = gs.GMM(f"y - {rest} - a * b * x0 - b * x1", data, box, **options).confidence_set("a")
    assert_allclose(ratio.intervals, rewritten.intervals, rtol=1e-5)


def test_projection_is_still_the_default_for_clr():
    assert iv(linear_data(p=2)).test({"x0": 1}, method="clr").nuisance == "projection"
