"""The small-sample two-way covariance, whose degrees of freedom are estimated at each point."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import gmmsplit as gs
from tests.examples import iv, on_plain_path, panel_data

TWO_WAY, SMALL = gs.Cluster(["firm", "year"]), {"small_sample": True}
DATA = panel_data(firms=30, years=9, k=3, p=2).sample(frac=0.8, random_state=0)
WAYS = [["firm"], ["year"], ["firm", "year"]]
INSTRUMENTS = ["z0", "z1", "z2"]


def terms_of(rows, data=DATA):
    """The covariances of the rows' total by firm, by year and by cell, and the degrees of freedom of each."""
    sums = [pd.DataFrame(rows).groupby([data[name].to_numpy() for name in names]).sum() for names in WAYS]
    return [len(each) * np.atleast_2d(each.cov()) for each in sums], [len(each) - 1 for each in sums]


def by_hand(point, data=DATA):
    """S, K, the efficient score statistic for the first coefficient, and the degrees of freedom."""
    z, x = data[INSTRUMENTS].to_numpy(), data[["x1", "x0"]].to_numpy()
    f = z * (data["y"].to_numpy() - x @ point[::-1])[:, None]
    rows = np.hstack([f, -z * x[:, :1], -z * x[:, 1:]])
    (*parts, cells), dofs = terms_of(rows, data)
    weight = min(1, *(linalg.eigvalsh(part[:3, :3], cells[:3, :3])[0] for part in parts))
    total, mean = sum(parts) - weight * cells, rows.sum(axis=0)
    precision = np.linalg.inv(total[:3, :3])
    shares = [part[:3, :3] @ precision for part in parts]
    dof = 12 / sum((np.trace(m @ m) + np.trace(m) ** 2) / way for m, way in zip(shares, dofs[:2], strict=True))
    dof = max(dof, min(dofs))
    d = (mean[3:] - total[3:, :3] @ precision @ mean[:3]).reshape(2, 3).T
    g, omega = d.T @ precision @ mean[:3], d.T @ precision @ d
    k = g @ np.linalg.solve(omega, g)
    return mean[:3] @ precision @ mean[:3], k, k - g[0] ** 2 / omega[0, 0], dof


def hotelling(statistic, df, dof, beside=0):
    return stats.f.sf(statistic * (dof - df - beside + 1) / (dof * df), df, dof - df - beside + 1)


def model():
    return gs.GMM("y - a * x0 - b * x1", DATA, ["a", "b"], instruments=INSTRUMENTS, cov=TWO_WAY)


def test_with_many_clusters_and_no_correlation_the_standard_error_is_the_usual_one():
    rng = np.random.default_rng(0)
    z, v, e = rng.standard_normal((3, 20_000))
    clusters = {"firm": rng.integers(500, size=20_000), "year": rng.integers(500, size=20_000)}
    found = gs.IV("y ~ [x ~ z]", {"z": z, "x": z + v, "y": 0.5 * v + e, **clusters}, cov=TWO_WAY).fit(**SMALL)
    assert found.std_errors["x"] == pytest.approx(0.00840, abs=5e-6)
    assert "estimated degrees of freedom" in found.provenance.covariance


@pytest.mark.parametrize("seed", range(4))
def test_each_standard_error_comes_from_the_largest_of_the_three_usual_variances(seed):
    data = panel_data(firms=12, years=9, k=3, p=2, seed=seed)
    x, z = (np.c_[data[names], np.ones(len(data)), data["control"]] for names in (["x0", "x1"], INSTRUMENTS))
    fitted = z @ np.linalg.lstsq(z, x)[0]
    weights = fitted @ np.linalg.inv(fitted.T @ x)
    errors = data["y"].to_numpy() - x @ (weights.T @ data["y"])
    firm, year, cell = map(np.diag, terms_of(weights * errors[:, None], data)[0])
    found = iv(data, cov=TWO_WAY).fit(**SMALL)
    errors = [*found.std_errors.values(), *found.controls["std_error"]]
    assert_allclose(errors, np.sqrt(np.max([firm, year, firm + year - cell], axis=0)))
    assert np.linalg.eigvalsh([list(row.values()) for row in found.covariance.values()])[0] > 0


def test_clr_takes_its_rank_statistic_from_the_sum_of_the_ways():
    z, x = DATA[INSTRUMENTS].to_numpy(), DATA["x0"].to_numpy()
    rows = np.hstack([z * (DATA["y"].to_numpy() - 1.4 * x)[:, None], z * x[:, None]])
    ((firm, year, cells), dofs), mean, f, q = terms_of(rows), rows.sum(axis=0), slice(3), slice(3, 6)

    def s_k_and_r(total):
        precision = np.linalg.inv(total[f, f])
        d = mean[q] - total[q, f] @ precision @ mean[f]
        rank = d @ np.linalg.solve(total[q, q] - total[q, f] @ precision @ total[f, q], d)
        return mean[f] @ precision @ mean[f], (d @ precision @ mean[f]) ** 2 / (d @ precision @ d), rank

    total = firm + year - min(1, *(linalg.eigvalsh(each[f, f], cells[f, f])[0] for each in (firm, year))) * cells
    shares = [each[f, f] @ np.linalg.inv(total[f, f]) for each in (firm, year)]
    dof = max(8, 12 / sum((np.trace(m @ m) + np.trace(m) ** 2) / way for m, way in zip(shares, dofs[:2], strict=True)))
    (s, k, _), (summed_s, _, rank) = s_k_and_r(total), s_k_and_r(firm + year)
    rank = stats.chi2.isf(hotelling(rank / (1 + summed_s / dof), 3, dof, 3), 3)
    new_k = stats.chi2.isf(hotelling(k / (1 + (s - k) / dof), 1, dof, 2), 1)
    new_s = new_k + stats.chi2.isf(hotelling(s - k, 2, dof), 2)
    found = gs.GMM("y - a * x0", DATA, ["a"], instruments=INSTRUMENTS, cov=TWO_WAY).test({"a": 1.4})
    assert_allclose(found.statistic, (new_s - rank + np.sqrt((new_s - rank) ** 2 + 4 * new_k * rank)) / 2)


@pytest.mark.parametrize("point", [(1.0, 1.0), (1.6, 0.5)])
def test_s_and_k_have_the_literal_p_values(point):
    s, k, _, dof = by_hand(np.array(point))
    assert 8 <= dof < 37
    for each in (model(), on_plain_path(model())):
        found = [each.test(dict(zip("ab", point, strict=True)), method=method, **SMALL) for method in "sk"]
        assert_allclose([result.statistic for result in found], [s, k])
        expected = hotelling(s, 3, dof), hotelling(k / (1 + (s - k) / dof), 2, dof, 1)
        assert_allclose([result.pvalue for result in found], expected)
        assert_allclose(hotelling(found[0].critical_value, 3, dof), 0.05)


@pytest.mark.filterwarnings("ignore:A plug-in test")
@pytest.mark.parametrize(("nuisance", "df"), [("projection", 3), ("plugin", 2)])
@pytest.mark.parametrize("seed", range(3))
def test_a_search_finds_the_largest_p_value_of_s_despite_its_kinks(nuisance, df, seed):
    data = panel_data(firms=30, years=9, k=3, p=2, seed=seed)

    def pvalue(b):
        s, _, _, dof = by_hand(np.array([2.0, b]), data)
        return hotelling(s, df, dof)

    start = max(np.linspace(-3, 5, 33), key=pvalue)
    best = optimize.minimize_scalar(lambda b: -pvalue(b), bounds=(start - 0.25, start + 0.25), method="bounded")
    found = gs.GMM(
        "y - a * x0 - b * x1", data, {"a": (-3, 5), "b": (-3.25, 5.25)}, instruments=INSTRUMENTS, cov=TWO_WAY
    )
    assert_allclose(found.test({"a": 2}, method="s", nuisance=nuisance, **SMALL).pvalue, -best.fun, rtol=1e-4)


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
