"""The small-sample two-way covariance, whose degrees of freedom are estimated at each point."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import gmmsplit as gs
from tests.examples import iv, on_plain_path, panel_data

TWO_WAY, SMALL = gs.Cluster(["firm", "year"]), {"small_sample": True}
DATA = panel_data(firms=30, years=9, k=3, p=2).sample(frac=0.8, random_state=0)
INSTRUMENTS = ["z0", "z1", "z2"]


def by_hand(point):
    """S, K, the efficient score statistic for the first coefficient, and the degrees of freedom."""
    z, x = DATA[INSTRUMENTS].to_numpy(), DATA[["x1", "x0"]].to_numpy()
    f = z * (DATA["y"].to_numpy() - x @ point[::-1])[:, None]
    rows = pd.DataFrame(np.hstack([f, -z * x[:, :1], -z * x[:, 1:]]))
    sums = [rows.groupby(DATA[name].to_numpy()).sum() for name in ("firm", "year")]
    parts = [len(each) * each.cov().to_numpy() for each in sums]
    total, mean = sum(parts), rows.sum().to_numpy()
    precision = np.linalg.inv(total[:3, :3])
    shares = [part[:3, :3] @ precision for part in parts]
    dof = 12 / sum((np.trace(m @ m) + np.trace(m) ** 2) / (len(each) - 1) for m, each in zip(shares, sums, strict=True))
    d = (mean[3:] - total[3:, :3] @ precision @ mean[:3]).reshape(2, 3).T
    g, omega = d.T @ precision @ mean[:3], d.T @ precision @ d
    k = g @ np.linalg.solve(omega, g)
    return mean[:3] @ precision @ mean[:3], k, k - g[0] ** 2 / omega[0, 0], dof


def hotelling(statistic, df, dof, beside=0):
    return stats.f.sf(statistic * (dof - df - beside + 1) / (dof * df), df, dof - df - beside + 1)


def model():
    return gs.GMM("y - a * x0 - b * x1", DATA, ["a", "b"], instruments=INSTRUMENTS, cov=TWO_WAY)


def test_the_reference_numbers_on_cards_data():
    card = gs.datasets.load("card")
    card["region"] = card[[f"reg66{j}" for j in range(1, 10)]].to_numpy().argmax(axis=1)
    formula = "lwage ~ exper + expersq + black + smsa + [educ ~ nearc4 + nearc2]"
    found = gs.IV(formula, card, cov=gs.Cluster(["region", "age"])).test({"educ": 0}, method="s", **SMALL)
    assert_allclose([found.statistic, found.pvalue], [7.04753, hotelling(7.04753, 2, 14.3188)], rtol=1e-5)
    assert "estimated degrees of freedom" in found.provenance.covariance


@pytest.mark.parametrize("point", [(1.0, 1.0), (1.6, 0.5)])
def test_s_and_k_have_the_literal_p_values(point):
    s, k, _, dof = by_hand(np.array(point))
    assert 8 < dof < 37
    for each in (model(), on_plain_path(model())):
        found = [each.test(dict(zip("ab", point, strict=True)), method=method, **SMALL) for method in "sk"]
        assert_allclose([result.statistic for result in found], [s, k])
        expected = hotelling(s, 3, dof), hotelling(k / (1 + (s - k) / dof), 2, dof, 1)
        assert_allclose([result.pvalue for result in found], expected)
        assert_allclose(hotelling(found[0].critical_value, 3, dof), 0.05)


@pytest.mark.filterwarnings("ignore:A plug-in test")
@pytest.mark.parametrize(("nuisance", "df"), [("projection", 3), ("plugin", 2)])
def test_a_search_finds_the_largest_p_value_of_s(nuisance, df):
    def pvalue(b):
        s, _, _, dof = by_hand(np.array([2.0, b]))
        return hotelling(s, df, dof)

    best = optimize.minimize_scalar(lambda b: -pvalue(b), bounds=(-1, 3), method="bounded")
    assert_allclose(model().test({"a": 2}, method="s", nuisance=nuisance, **SMALL).pvalue, -best.fun, rtol=1e-6)


def test_robins_test_has_the_literal_p_value_where_it_was_decided():
    found = model().test({"a": 1.8}, method="k", **SMALL)
    s, k, lm, dof = by_hand(np.array([1.8, found.nuisance_value["b"]]))
    assert hotelling(s, 3, dof) > 0.0099
    assert_allclose(found.pvalue, 0.01 + hotelling(lm / (1 + (s - k) / dof), 1, dof, 1), rtol=1e-6)


@pytest.mark.parametrize("method", ["s", "k", "clr", "kj", "lc"])
def test_a_set_ends_where_the_p_value_is_the_level(method):
    found = iv(panel_data(firms=30, years=9, k=2, strength=1), cov=TWO_WAY)
    ends = np.ravel(found.confidence_set("x0", method=method, **SMALL).intervals)
    ends = ends[np.isfinite(ends)]
    assert len(ends)
    assert_allclose([found.test({"x0": end}, method=method, **SMALL).pvalue for end in ends], 0.05, rtol=1e-5)


def test_the_order_of_the_dimensions_does_not_matter_even_with_an_index():
    data = DATA.assign(count=np.exp(DATA["y"] / 5))
    options = {"instruments": INSTRUMENTS, "controls": {"xb": "control"}}
    pvalues = [
        gs.GMM("count - exp(b * x0 + xb)", data, {"b": (-1, 1)}, cov=gs.Cluster(ways), **options)
        .test({"b": 0.1}, method="clr", **SMALL)
        .pvalue
        for ways in (["firm", "year"], ["year", "firm"])
    ]
    assert_allclose(*pvalues)


def test_estimates_keep_the_coarser_dimensions_degrees_of_freedom():
    assert iv(DATA, cov=TWO_WAY).fit(**SMALL).dof == 8


def chessboard():
    """Signs alternate, so they cancel within every firm and every year, and the covariance is negative near mu = 0."""
    return panel_data().eval("board = (-1) ** (firm + year) + 0.01 * z0")


def test_a_test_is_undefined_where_the_matrix_is_indefinite_and_the_set_keeps_those_values():
    found = gs.GMM("board - mu", chessboard(), {"mu": (-1, 1)}, cov=TWO_WAY)
    with pytest.raises(gs.NumericalError, match="positive definite"):
        found.test({"mu": 0}, method="s")
    assert not found.test({"mu": 0}, method="s", **SMALL).reject
    for name in ("mu", "2 * mu"):
        with pytest.warns(gs.GmmsplitWarning, match="stay in the set"):
            kept = found.confidence_set(name, method="s")
        ((low, high),) = kept.undefined
        assert low < 0 < high and all(value in kept for value in (low, 0, high))


@pytest.mark.filterwarnings("ignore:The two-way covariance is not positive")
def test_regions_functions_and_subsets_hold_a_true_value_at_which_it_is_indefinite():
    found = gs.GMM(["board - mu", "z1 - m"], chessboard(), {"mu": (-1, 1), "m": (-1, 1)}, cov=TWO_WAY)
    with pytest.raises(gs.NumericalError):
        found.test({"mu": 0, "m": 0}, method="s")
    region = found.confidence_set(["mu", "m"], method="s")
    assert (0, 0) in region and region.area >= region.undefined_area > 0
    for name, method in [("m", "s"), ("m", "k"), ("m + mu", "s")]:
        kept = found.confidence_set(name, method=method)
        assert 0 in kept and any("sum of the two one-way" in note for note in kept.notes)
    result = found.test({"m": 0}, method="s")
    assert not result.reject and any("sum of the two one-way" in note for note in result.notes)
