"""Linear IV with dependent rows: one-way and two-way clusters, and time series."""

from functools import partial

import numpy as np
from common import autoregression

import gmmsplit as gs

from .design import COMFORTABLE, DEMANDING, Design, columns, correlated, declared, normal_quantiles, terms


def equation(shocks, slope, **options):
    """Declare y = 0 x + error. The first two columns of `shocks` make the errors, and the rest are instruments."""
    first, second, z = shocks[:, 0], shocks[:, 1], shocks[:, 2:]
    data = {"y": correlated(first, second, 0.5), "x": slope * z.sum(axis=1) + first} | columns("z", z)
    return declared(gs.IV, f"y ~ [x ~ {terms('z', z.shape[1])}]", data, **options)


def clustered(rng, clusters, k, rows, slope, spread=0.0, common=0.0):
    """The sizes' logarithms have the deviation `spread`. A cluster holds the share `common` of each variance."""
    sizes = np.exp(spread * normal_quantiles(clusters))
    cluster = np.repeat(np.arange(clusters), np.ceil(rows * sizes / sizes.sum()).astype(int))
    by_cluster = rng.standard_normal((clusters, 2 + k))[cluster]
    shocks = correlated(by_cluster, rng.standard_normal(by_cluster.shape), np.sqrt(common))
    return equation(shocks, slope, cov=gs.Cluster(cluster))


def two_way(rng, firms, markets, k, rows, slope, common=0.0):
    """Each of the two dimensions holds the share `common` of each variance."""
    fixed = np.random.default_rng(21)
    firm, market = fixed.integers(firms, size=rows), fixed.integers(markets, size=rows)
    by_cluster = rng.standard_normal((firms, 2 + k))[firm] + rng.standard_normal((markets, 2 + k))[market]
    shocks = np.sqrt(common) * by_cluster + np.sqrt(1 - 2 * common) * rng.standard_normal(by_cluster.shape)
    return equation(shocks, slope, cov=gs.Cluster([firm, market]))


def persistent(rng, periods, k, slope, persistence):
    shocks = autoregression(rng.standard_normal((2 + k, periods)), persistence).T
    return equation(shocks, slope, cov=gs.HAR())


def phillips_curve(rng, periods=200):
    """A hybrid curve, in which inflation's forecast error makes the residual an MA(1). Both slopes are unknown."""
    forward, slope, persistence = 0.6, 0.1, 0.85
    demand, cost = rng.standard_normal((2, periods + 50))
    gap, inflation = np.zeros((2, periods + 50))
    # This is the stable solution of the curve, given that the gap is an AR(2).
    root = (1 - np.sqrt(1 - 4 * forward * (1 - forward))) / (2 * forward)
    transition = np.array([[persistence + 0.3, -0.3], [1, 0]])
    loadings = slope * np.linalg.inv((1 - forward * root) * np.eye(2) - forward * transition)[0]
    for t in range(2, periods + 50):
        gap[t] = transition[0] @ gap[[t - 1, t - 2]] + demand[t]
        inflation[t] = root * inflation[t - 1] + loadings @ gap[[t, t - 1]] + 0.5 * cost[t]
    return declared(
        gs.GMM,
        "pi - c - slope * gap - forward * lead(pi) - (1 - forward) * lag(pi)",
        {"pi": inflation[50:], "gap": gap[50:]},
        ["slope", "forward", "c"],
        instruments=["1", *(f"lag({name}, {lag})" for name in ("pi", "gap") for lag in (1, 2, 3))],
        strong="c",
        cov=gs.HAR(),
    )


def design(label, draw, shift, kind=DEMANDING, **options):
    return Design(label, partial(draw, **options), {"x": 0.0}, shift, kind)


DESIGNS = [
    design("500 clusters, k = 4", clustered, 0.25, COMFORTABLE, clusters=500, k=4, rows=3000, slope=0.1, common=0.2),
    design("50 clusters, k = 10", clustered, 0.17, clusters=50, k=10, rows=3000, slope=0.1),
    design("20 clusters, k = 5", clustered, 0.25, clusters=20, k=5, rows=2000, slope=0.12),
    design("10 clusters, k = 5", clustered, 0.3, clusters=10, k=5, rows=2000, slope=0.15),
    design(
        "50 unequal clusters, k = 10", clustered, 0.3, clusters=50, k=10, rows=3000, slope=0.1, spread=1, common=0.1
    ),
    design("25 unequal clusters, k = 4", clustered, 0.4, clusters=25, k=4, rows=2000, slope=0.15, spread=1, common=0.1),
    design("Two-way, 500 by 500, k = 1", two_way, 0.04, COMFORTABLE, firms=500, markets=500, k=1, rows=5000, slope=1),
    design("Two-way, 500 by 500, k = 3", two_way, 0.08, COMFORTABLE, firms=500, markets=500, k=3, rows=5000, slope=0.3),
    design("Two-way, 50 by 50, k = 3", two_way, 0.15, firms=50, markets=50, k=3, rows=2500, slope=0.3, common=0.1),
    design("Two-way, 10 by 10, k = 1", two_way, 0.15, firms=10, markets=10, k=1, rows=1000, slope=1, common=0.1),
    design("Two-way, 80 by 7, k = 1", two_way, 0.35, firms=80, markets=7, k=1, rows=1000, slope=1, common=0.35),
    design("Two-way, 80 by 7, k = 3", two_way, 0.22, firms=80, markets=7, k=3, rows=1000, slope=0.4, common=0.1),
    design("HAR, 200 periods, k = 8", persistent, 0.35, periods=200, k=8, slope=0.35, persistence=0.6),
    design("HAR, 600 periods, k = 3", persistent, 0.25, COMFORTABLE, periods=600, k=3, slope=0.3, persistence=0.3),
    Design("Phillips curve, 200 quarters", phillips_curve, {"forward": 0.6}, -0.11, sets=10, notes=50),
]
