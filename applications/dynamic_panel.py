"""Difference GMM as persistence nears one: lagged levels stop predicting changes, and the Wald interval fails."""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import gmmsplit as gs

FIRMS, YEARS = 300, 6
METHODS = ("s", "k", "clr")


def economy(rng, rho, firms=FIRMS, years=YEARS):
    """y = rho lag(y) + effect + shock, from its stationary distribution."""
    effect, shocks = rng.standard_normal(firms), rng.standard_normal((years, firms))
    y = [effect / (1 - rho) + shocks[0] / np.sqrt(1 - rho**2)]
    for shock in shocks[1:]:
        y.append(rho * y[-1] + effect + shock)
    year, firm = np.divmod(np.arange(years * firms), firms)
    return {"firm": firm, "year": year, "y": np.concatenate(y)}


def difference_gmm(data):
    instruments = [gs.PanelLags("y", first=2)]
    return gs.GMM("diff(y) - rho * lag(diff(y))", data, ["rho"], instruments=instruments, entity="firm", time="year")


def coverage(rho, draws):
    """The percentage of samples in which each interval or set holds the true rho."""
    generate, rng = partial(economy, rho=rho), np.random.default_rng(0)
    models = [difference_gmm(generate(rng)) for _ in range(draws)]
    intervals = np.array([model.fit().wald_intervals()["rho"] for model in models])
    rejected = gs.simulate(generate, models[0], METHODS, {"rho": rho}, replications=10 * draws).rates
    return {
        "median estimate": np.median(intervals.mean(axis=1)),
        "Wald": 100 * np.mean((intervals[:, 0] <= rho) & (rho <= intervals[:, 1])),
        **{method.upper(): 100 * (1 - rejected[method][0]) for method in METHODS},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100, help="samples for each persistence (default: %(default)s)")
    draws = parser.parse_args().draws
    print("One sample, with rho = 0.95.")
    print(difference_gmm(economy(np.random.default_rng(1), 0.95)).summary(METHODS), end="\n\n")
    print(f"Coverage of 95% intervals and sets, in percent, with {FIRMS} firms and {YEARS} years.")
    table = pd.DataFrame({rho: coverage(rho, draws) for rho in (0.3, 0.6, 0.8, 0.9, 0.95)}).T
    print(table.rename_axis(columns="rho").round(2).to_string())


if __name__ == "__main__":
    main()
