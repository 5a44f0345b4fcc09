"""With F references, CLR deflates its rank statistic, so that it does not accept K's stray zero."""

import numpy as np
import pytest
from numpy.linalg import inv
from scipy import stats
from scipy.linalg import eigvalsh

import gmmsplit as gs
from tests.examples import euler


def clustered(seed, clusters, k, p=1, rows=1500, slope=0.15):
    rng = np.random.default_rng(seed)
    z, noise = rng.standard_normal((rows, k)), rng.standard_normal((rows, p))
    x = slope * z @ np.cos(np.outer(np.arange(k), np.arange(p))) + noise
    y = 0.5 * noise[:, 0] + rng.standard_normal(rows)
    cluster = np.arange(rows) % clusters
    return gs.IV.from_arrays(y, x, z, cov=gs.Cluster(cluster)), (y, x, z, cluster)


def with_f_pvalue(value, numerator, denominator):
    return stats.chi2.isf(stats.f.sf(value, numerator, denominator), numerator)


def literal_clr(null, y, x, z, cluster):
    count, k, p = cluster.max() + 1, z.shape[1], x.shape[1]
    dof, members = count - 1, np.eye(count)[cluster].T
    sums = [members @ (z * each[:, None]) for each in (y - x @ null, *x.T)]

    def cov(i, j):
        return np.cov(sums[i].T, sums[j].T)[:k, k:] / count

    mean, precision = sums[0].mean(axis=0), inv(cov(0, 0))
    jacobian = np.column_stack([sums[j].mean(axis=0) - cov(j, 0) @ precision @ mean for j in range(1, p + 1)])
    information, score = jacobian.T @ precision @ jacobian, jacobian.T @ precision @ mean
    s, k_statistic = mean @ precision @ mean, score @ inv(information) @ score
    noise = [[cov(i, j) - cov(i, 0) @ precision @ cov(0, j) for j in range(1, p + 1)] for i in range(1, p + 1)]
    if p == 1:
        wald = jacobian[:, 0] @ inv(noise[0][0]) @ jacobian[:, 0]
        rank = with_f_pvalue(wald * (dof - 2 * k + 1) / (k * (dof + s)), k, dof - 2 * k + 1)
    else:
        averaged = [[np.trace(precision @ each) / k for each in row] for row in noise]
        rank = eigvalsh(information, averaged)[0] * (dof - k) / (dof + s)
    j = s - k_statistic
    new_k = with_f_pvalue(k_statistic * (dof - k + 1) / (p * (dof + j)), p, dof - k + 1)
    new_s = new_k + with_f_pvalue(j * (dof - k + p + 1) / ((k - p) * dof), k - p, dof - k + p + 1)
    return (new_s - rank + np.sqrt((new_s - rank) ** 2 + 4 * new_k * rank)) / 2


@pytest.mark.parametrize("null", [[0.1], [-3.0], [0.1, -0.1], [2.0, 1.0]])
def test_the_statistic_is_its_literal_formula(null):
    model, arrays = clustered(0, 30, 5, len(null))
    found = model.test(dict(zip(model.params, null, strict=True)), method="clr", small_sample=True)
    assert found.statistic == pytest.approx(literal_clr(np.array(null), *arrays), rel=1e-7)


@pytest.mark.parametrize(("clusters", "k"), [(50, 10), (20, 5)])
def test_strong_instruments_give_one_interval(clusters, k):
    for seed in range(4):
        found = clustered(seed, clusters, k)[0].confidence_set("x0")
        assert found.method == "clr" and len(found.intervals) == 1
        assert np.abs(found.intervals).max() < 0.6


def test_with_too_few_clusters_clr_names_kj():
    model = clustered(0, 10, 5)[0]
    with pytest.warns(gs.GmmsplitWarning, match="10 clusters are too few .* method='kj'"):
        found = model.test({"x0": 0.1}, method="clr", small_sample=True)
    assert found.pvalue == pytest.approx(model.test({"x0": 0.1}, method="k", small_sample=True).pvalue, rel=1e-4)
    assert model.test({"x0": 0.1}).method == "kj"
    assert clustered(0, 11, 5)[0].test({"x0": 0.1}).method == "clr"


def test_the_euler_equations_set_matches_the_prototype():
    found = euler(cov=gs.HAR()).confidence_set("gamma")
    assert np.ravel(found.intervals) == pytest.approx([-6.95, 0.84, 58.46, 200], abs=0.01)
