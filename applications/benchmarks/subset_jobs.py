"""Sets for one parameter of several, in models of the kinds that users bring."""

from functools import partial

import autograd.numpy as anp
import numpy as np

import gmmsplit as gs

ASSETS = ("stock", "bill")


def invert(declare, name, methods):
    model = declare()
    return [model.confidence_set(name, method=method, progress=False) for method in methods.split()]


def summarize(declare, plot):
    summary = declare().summary(["s", "k", "split"], progress=False)
    if plot:
        summary.plot()
    return summary.sets


def asset_pricing(moments, **bounds):
    lags = [f"lag({name})" for name in ("growth", *ASSETS)]
    bounds = bounds or {"delta": (0.6, 2.0), "gamma": (-20, 200)}
    return gs.GMM(moments, gs.datasets.load("ccapm"), bounds, instruments=["1", *lags])


def power_utility():
    return asset_pricing([f"delta * {asset} * growth**-gamma - 1" for asset in ASSETS])


def power_utility_with_a_comparison():
    def pricing_errors(theta, data):
        growth = anp.where(data["growth"] > 0, data["growth"], 1)
        return anp.stack([theta[0] * growth ** -theta[1] * data[asset] - 1 for asset in ASSETS], axis=1)

    return asset_pricing(pricing_errors)


def recursive_utility():
    errors = [f"delta**lam * growth**(-gamma * lam) * stock**(lam - 1) * {asset} - 1" for asset in ASSETS]
    return asset_pricing(errors, delta=(0.8, 1.2), gamma=(-5, 60), lam=(-3, 3))


def structural_phillips_curve():
    table = gs.datasets.load("nkpc")
    table = table[table["year"].between(1957, 1998)].reset_index(drop=True)
    columns = {
        "p": table["inflation"] - table["inflation"].mean(),
        "s": table["log_labor_share"] - table["log_labor_share"].mean(),
        "dy": 100 * np.log(table["gdp_real"]).diff(),
    }
    numerator = "(1 - omega) * (1 - theta) * (1 - beta * theta) * s + beta * theta * lead(p) + omega * lag(p)"
    return gs.GMM(
        f"p - ({numerator}) / (theta + omega * (1 - theta * (1 - beta)))",
        table.assign(**columns),
        {"omega": (0, 0.99), "theta": (0.01, 1), "beta": (0.5, 1.1)},
        instruments=["1"] + [f"lag({name}, {quarters})" for name in columns for quarters in (1, 2, 3, 4)],
        cov=gs.HAC(4),
        sample=table["year"].between(1960, 1997),
    )


def schooling():
    endogenous, instruments = "educ + exper + expersq", "nearc4 + nearc2 + age + I(age**2)"
    return gs.IV(f"lwage ~ black + south + smsa + [{endogenous} ~ {instruments}]", gs.datasets.load("card"))


def numbered(prefix, matrix):
    return {f"{prefix}{j}": matrix[:, j] for j in range(matrix.shape[1])}


def factor_model():
    """Nine assets and four factors, of which the last is almost unpriced."""
    rng, months = np.random.default_rng(0), 480
    factors, betas = rng.normal(0, 0.04, (months, 4)), rng.normal(0.5, 0.6, (4, 9))
    betas[3] /= 10
    returns = (factors + 0.04**2 * np.array([4, 2, 5, 3])) @ betas + rng.normal(0, 0.015, (months, 9))
    discount, assets = " - ".join(["1", *(f"b{j} * f{j}" for j in range(4))]), numbered("r", returns)
    prices = [f"b{j}" for j in range(4)]
    return gs.GMM([f"({discount}) * {asset}" for asset in assets], numbered("f", factors) | assets, prices)


def counts():
    rng, rows = np.random.default_rng(0), 1500
    controls, excluded, shock = (rng.standard_normal(shape) for shape in ((rows, 6), (rows, 3), rows))
    x = excluded @ [0.3, 0.2, 0.1] + 0.2 * controls[:, 0] + shock
    y = rng.poisson(np.exp(0.3 + 0.3 * x + 0.1 * controls.sum(axis=1) + 0.3 * shock))
    exogenous, slopes = numbered("w", controls) | numbered("z", excluded), [f"g{j}" for j in range(6)]
    index = " - ".join(["-a - b * x", *(f"g{j} * w{j}" for j in range(6))])
    return gs.GMM(
        f"y * exp({index}) - 1",
        {"y": y, "x": x} | exogenous,
        {"b": (-1, 1.5)} | dict.fromkeys(["a", *slopes], (-2, 2)),
        instruments=["1", *exogenous],
        strong=["a", *slopes],
    )


def wages():
    return gs.GMM(
        "wage * exp(-a - b * educ - c * exper - d * exper**2 / 100) - 1",
        gs.datasets.load("mroz"),
        {"a": (-1.5, 2), "b": (-0.1, 0.25), "c": (-0.05, 0.1), "d": (-0.2, 0.1)},
        instruments=["1", "exper", "exper**2", *(f"{relative}educ" for relative in ("fath", "moth", "hus"))],
        split=gs.Split.random(),
    )


JOBS = {
    "CCAPM, projected `css`": partial(invert, power_utility, "gamma", "css"),
    "CCAPM, a callable with `where`": partial(invert, power_utility_with_a_comparison, "gamma", "split"),
    "Epstein-Zin, three sets": partial(invert, recursive_utility, "gamma", "s k split"),
    "Structural Phillips curve, nine sets and their plot": partial(summarize, structural_phillips_curve, True),
    "IV with three endogenous regressors, nine sets": partial(summarize, schooling, False),
    "Four factors and nine assets, two sets": partial(invert, factor_model, "b2", "s k"),
    "Counts with seven strong parameters, two sets": partial(invert, counts, "b", "s k"),
    "Wage equation with four parameters, three sets": partial(invert, wages, "b", "s k split"),
}
