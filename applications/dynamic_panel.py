"""Difference GMM as persistence nears one: lagged levels stop predicting changes, and the Wald interval fails."""

import argparse

import numpy as np
import pandas as pd

import gmmsplit as gs

FIRMS, YEARS = 300, 6


def economy(rng, rho, firms=FIRMS, years=YEARS):
    """y = rho lag(y) + effect + shock, from its stationary distribution."""
    effect, shocks = rng.standard_normal(firms), rng.standard_normal((years, firms))
    y = [effect / (1 - rho) + shocks[0] / np.sqrt(1 - rho**2)]
    for shock in shocks[1:]:
        y.append(rho * y[-1] + effect + shock)
    year, firm = np.divmod(np.arange(years * firms), firms)
    return {"firm": firm, "year": year, "y": np.concatenate(y)}


def difference_gmm(data, system=False):
    instruments = [gs.PanelLags("y", first=2)]
    return gs.DynamicPanel("y ~ lag(y)", data, entity="firm", time="year", instruments=instruments, system=system)


def coverage(rho, draws, firms=FIRMS, years=YEARS):
    """For each estimator, its median, and the percentages of samples in which the two intervals hold the true rho."""
    rng, found = np.random.default_rng(0), {}
    samples = [economy(rng, rho, firms, years) for _ in range(draws)]
    for label, system in (("Differences", False), ("System", True)):
        models = [difference_gmm(data, system) for data in samples]
        low, high = np.transpose([model.fit().wald_intervals()["lag(y)"] for model in models])
        found[label, "median"] = np.median((low + high) / 2)
        found[label, "Wald"] = 100 * np.mean((low <= rho) & (rho <= high))
        found[label, "robust"] = 100 * np.mean([not model.test({"lag(y)": rho}).reject for model in models])
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500, help="samples for each persistence (default: %(default)s)")
    parser.add_argument("--firms", type=int, default=FIRMS, help="default: %(default)s")
    parser.add_argument("--years", type=int, default=YEARS, help="default: %(default)s")
    options = parser.parse_args()
    data = economy(np.random.default_rng(1), 0.95, options.firms, options.years)
    print("One sample, with rho = 0.95.")
    print(gs.table({"Differences": difference_gmm(data), "System": difference_gmm(data, system=True)}), end="\n\n")
    print(f"Coverage of 95% intervals and sets, in percent, with {options.firms} firms and {options.years} years.")
    rows = {rho: coverage(rho, options.draws, options.firms, options.years) for rho in (0.3, 0.5, 0.8, 0.9, 0.95)}
    print(pd.DataFrame(rows).T.rename_axis("rho").round(2).to_string())


if __name__ == "__main__":
    main()
