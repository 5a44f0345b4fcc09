"""Skewed pricing errors: the leave-one-out score, the warning where it is not in use, and the estimate."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gmmsplit as gs
from tests.examples import euler, on_plain_path

SMALL = {"small_sample": True}
ignore_skew = pytest.mark.filterwarnings("ignore:The .* moments are too skewed")


def draw(rng, periods=180, assets=25, prices=(1.0,), size=10):
    factors = rng.standard_normal((periods, len(prices)))
    betas = size * np.array([np.roll(np.linspace(0.01, 0.05, assets), 4 * j) for j in range(len(prices))])
    returns = (factors + prices) @ betas + rng.standard_normal((periods, assets))
    return pd.DataFrame(returns).add_prefix("r").join(pd.DataFrame(factors + 0.5).add_prefix("f"))


def declare(data, known_mean=False, **options):
    count = data.filter(like="f").shape[1]
    means = ["0.5" if known_mean else f"mu{j}" for j in range(count)]
    kernel = " - ".join(["1", *(f"b{j} * (f{j} - {mean})" for j, mean in enumerate(means))])
    moments, strong = [f"{name} * ({kernel})" for name in data.filter(like="r")], [] if known_mean else means
    params = {f"b{j}": (-30, 30) for j in range(count)} | dict.fromkeys(strong, (-9, 9))
    own = [f"f{j} - {mean}" for j, mean in enumerate(strong)]
    return gs.GMM(moments + own, data, params, strong=strong, **options)


def recipe():
    rng = np.random.default_rng(0)
    factor = 0.5 + rng.standard_normal(500)
    returns = np.outer(factor - 0.2, np.linspace(0.05, 0.2, 10)) + rng.standard_normal((500, 10))
    return declare(pd.DataFrame(returns).add_prefix("r").assign(f0=factor))


def rows_of(data, prices, means):
    """The moments by row, and their derivatives by each mean and then by each price."""
    r, f = data.filter(like="r").to_numpy(), data.filter(like="f").to_numpy() - means
    by_mean = [
        np.c_[price * r, -np.tile(axis, (len(r), 1))] for price, axis in zip(prices, np.eye(len(means)), strict=True)
    ]
    by_price = [np.c_[-r * each[:, None], 0 * f] for each in f.T]
    return np.c_[r * (1 - f @ prices)[:, None], f], by_mean + by_price


def centred_s(g):
    return len(g) * g.mean(axis=0) @ inv(np.cov(g.T)) @ g.mean(axis=0)


def literal_lm(g, slopes, strong):
    """Each row's weight comes from an inverse that truly leaves the row out."""
    psi = np.zeros((len(g), len(slopes)))
    for j, q in enumerate(slopes):
        left = q - g @ np.linalg.lstsq(g, q)[0]
        for t, others in enumerate(~np.eye(len(g), dtype=bool)):
            psi[t, j] = left[others].sum(axis=0) @ inv(g[others].T @ g[others]) @ g[t]

    def statistic(part):
        return part.sum(axis=0) @ inv(part.T @ part) @ part.sum(axis=0)

    return statistic(psi) - (statistic(psi[:, :strong]) if strong else 0)


def test_the_prototypes_numbers_on_the_recipes_data():
    model = recipe()
    assert model.test({"b0": 0}, method="k", **SMALL).statistic == pytest.approx(5.3425, abs=1e-4)
    assert np.ravel(model.confidence_set("b0", **SMALL).intervals) == pytest.approx([0.033, 0.468], abs=6e-4)
    assert np.ravel(model.confidence_set("b0").intervals) == pytest.approx([0.0343914, 0.483871], abs=1e-6)


@ignore_skew
@pytest.mark.parametrize("prices", [(0.6,), (0.5, 0.3)])
@pytest.mark.parametrize("months", [1, 3])
def test_s_is_its_minimum_over_the_means_and_k_leaves_each_term_out(prices, months):
    data, null = draw(np.random.default_rng(0), 150, 6, prices), {f"b{j}": 0.9 * each for j, each in enumerate(prices)}
    terms = np.eye(150 // months).repeat(months, axis=1)

    def by_term(means):
        g, slopes = rows_of(data, np.array(list(null.values())), means)
        return terms @ g, [terms @ each for each in slopes]

    start = data.filter(like="f").mean().to_numpy()
    least = optimize.minimize(lambda means: centred_s(by_term(means)[0]), start, method="Nelder-Mead", tol=1e-10)
    cov = gs.Cluster(np.arange(150) // months) if months > 1 else "robust"
    model = declare(data, cov=cov)
    assert_allclose(model.test(null, method="s", **SMALL).statistic, least.fun, rtol=1e-5)
    found = model.test(null, method="k", **SMALL)
    assert_allclose(found.statistic, literal_lm(*by_term(least.x), len(prices)), rtol=2e-3)
    assert_allclose(found.pvalue, stats.chi2.sf(found.statistic, len(prices)))


@pytest.mark.parametrize(("cov", "blocks"), [("robust", 120), (gs.HAR(39), 40)])
def test_a_known_mean_has_the_same_score_and_a_time_series_leaves_out_blocks(cov, blocks):
    data = draw(np.random.default_rng(1), 120, 6)
    g, (_, slope) = rows_of(data, np.array([0.8]), np.array([0.5]))
    terms = np.eye(blocks).repeat(120 // blocks, axis=1)
    for shortcuts in (lambda model: model, on_plain_path):
        found = shortcuts(declare(data, known_mean=True, cov=cov)).test({"b0": 0.8}, method="k", **SMALL)
        assert_allclose(found.statistic, literal_lm(terms @ g[:, :-1], [terms @ slope[:, :-1]], 0))


def test_the_default_keeps_its_size_with_many_assets():
    model = declare(draw(np.random.default_rng(0), 120, 20))
    tests = {"default": "auto", "plain": "clr"}
    rates = gs.simulate(lambda rng: draw(rng, 120, 20), model, tests, {"b0": 1}, replications=200).rates
    assert rates["default"][0] < 0.08 and rates["plain"][0] > 0.15


@pytest.mark.parametrize("seed", range(3))
def test_the_set_is_one_interval_whose_ends_the_test_confirms(seed):
    model = declare(draw(np.random.default_rng(seed), 300, 10, (0.3,), 15))
    ((low, high),) = model.confidence_set("b0", **SMALL).intervals
    assert_allclose([model.test({"b0": end}, **SMALL).pvalue for end in (low, high)], 0.05, rtol=1e-4)


def test_a_strong_parameter_without_a_residual_of_its_own_is_not_moved_to_a_far_minimum():
    assert euler(strong="delta").confidence_set("gamma", method="s", **SMALL).is_empty


@pytest.mark.parametrize("options", [{"method": "s", **SMALL}, {"method": "clr"}, {"method": "kj", **SMALL}])
def test_other_tests_warn_of_skewed_moments_and_so_do_their_sets(options):
    model = declare(draw(np.random.default_rng(0)))
    for ask in (lambda: model.test({"b0": 1}, **options), lambda: model.confidence_set("b0", **options)):
        with pytest.warns(gs.GmmsplitWarning, match="25 moments are too skewed for 180 rows"):
            assert any("too skewed" in note for note in ask().notes)
    assert not any("skewed" in note for note in model.test({"b0": 1}).notes)


def test_the_plain_score_warns_where_its_bias_is_large_although_s_is_sound():
    model = declare(draw(np.random.default_rng(0), 420, 10, (2.0,), 20))
    with pytest.warns(gs.GmmsplitWarning, match="small_sample=True allow for this"):
        model.test({"b0": 2})
    assert not any("skewed" in note for note in model.test({"b0": 2}, method="s").notes)


def test_the_first_step_holds_the_mean_at_its_own_moment_and_j_is_the_least_uncentred_s():
    rng = np.random.default_rng(0)
    data = draw(rng, 180, 12, (2.0,), 30)
    data[data.filter(like="r").columns] += 10 * rng.standard_normal((180, 1))
    mean = data["f0"].mean()

    def moments(point):
        return rows_of(data, point[:1], point[1:])[0]

    def least(criterion, start):
        return optimize.minimize(criterion, start, method="Nelder-Mead", tol=1e-12)

    first = np.r_[least(lambda b: np.sum(moments(np.r_[b, mean]).mean(axis=0) ** 2), [1.0]).x, mean]
    weights = inv(moments(first).T @ moments(first))
    second = least(lambda point: moments(point).sum(axis=0) @ weights @ moments(point).sum(axis=0), first)
    cue = least(lambda point: np.sum(moments(point) @ np.linalg.lstsq(moments(point), np.ones(180))[0]), second.x)
    model = declare(data)
    fit = model.fit()
    assert_allclose(list(fit.params.values()), second.x, rtol=1e-5)
    assert_allclose([fit.j_test.statistic, fit.j_test.pvalue], [cue.fun, stats.chi2.sf(cue.fun, 11)], rtol=1e-6)
    assert model.fit(**SMALL).j_test == fit.j_test


@ignore_skew
def test_j_can_reject_with_few_clusters_or_says_that_it_cannot():
    rng = np.random.default_rng(0)
    data = draw(rng, 240, 25)
    data[data.filter(like="r").columns] += rng.standard_normal(25)
    model = declare(data, cov=gs.Cluster(np.arange(240) // 7))
    assert model.fit(**SMALL).j_test.pvalue < 0.01
    assert any("J can hardly reject" in note for note in model.fit().notes)
    found = model.confidence_set("b0")
    assert found.is_empty and not any("CLR and K tests" in note for note in found.notes)


@ignore_skew
@pytest.mark.filterwarnings("ignore:With 10 moments")
@pytest.mark.parametrize("seed", range(3))
def test_the_steps_to_the_least_s_leave_it_smooth_where_the_terms_are_few(seed):
    model = declare(draw(np.random.default_rng(seed), 180, 10, (0.3,)), cov=gs.HAR(13))
    roots = np.sqrt(model.statistic(np.linspace(-3, 3, 1201), method="s"))
    assert np.abs(np.diff(roots, 2)).max() < 0.02 * roots.max()


def test_the_score_keeps_its_digits_far_out_in_a_linear_model():
    data = draw(np.random.default_rng(0), 240, 12, (0.5, 0.3))
    moments = [f"r{i} * (1 - b0 * (f0 - 0.5) - b1 * (f1 - 0.5))" for i in range(12)]
    far = gs.GMM(moments, data, ["b0", "b1"]).statistic([[1e5, 2e5], [1e8, 2e8]], method="k", **SMALL)
    assert_allclose(*far, rtol=1e-3)


@ignore_skew
def test_a_strong_level_without_a_residual_of_its_own_keeps_the_plain_score():
    data = draw(np.random.default_rng(0), 200, 20, (0.5,))
    moments = [f"(1 + 0.05 * r{i}) * (a - b * (f0 - 0.5)) - 1" for i in range(20)]
    model = gs.GMM(moments, data, {"b": (-10, 10), "a": (0, 3)}, strong="a")
    found = model.test({"b": 0.5}, method="k", **SMALL)
    assert found.critical_value > stats.chi2.isf(0.05, 1) + 0.3
    assert len(model.confidence_set("b").intervals) == 1
