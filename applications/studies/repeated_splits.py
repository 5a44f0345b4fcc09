"""Repeated splits beside a single one: size, power, and how far a set moves with the seed."""

from functools import partial

import numpy as np
from common import parse_options, print_header, print_row, rates

import gmmsplit as gs

ROWS, SEEDS = 400, 40
SPLITS = {"one random split": gs.Split.random, "25 repeated splits": partial(gs.Split.repeated, 25)}


def economy(rng, size, concentration):
    """Both regressors are endogenous, with this concentration parameter for each of four instruments."""
    error, x_noise, w_noise, *z = rng.standard_normal((7, size, ROWS))
    slope = np.sqrt(concentration / ROWS)
    x, w = slope * sum(z) + 0.8 * error + 0.6 * x_noise, slope * (z[0] - z[1] + z[2] - z[3]) + 0.5 * error + w_noise
    return {"y": error, "x": x, "w": w} | {f"z{j}": z[j] for j in range(4)}


def model(data, regressors, split):
    return gs.IV(f"y ~ [{regressors} ~ z0 + z1 + z2 + z3]", data, cov="homoskedastic", split=split)


def main():
    options = parse_options(__doc__, 5000)
    nulls = [0.0, -0.2, -0.4]
    print_header("Test", "Split", "Size, irrelevant", "Size, strong", "Power at -0.2", "Power at -0.4")
    for label, method, regressors in (("split", "split", "x"), ("css", "css", "x"), ("Robins split", "split", "x + w")):
        for name, split in SPLITS.items():
            declare = partial(model, regressors=regressors, split=split())
            irrelevant = rates(partial(economy, concentration=0), declare, [method], {"x": 0}, options)[method]
            strong = rates(partial(economy, concentration=40), declare, [method], {"x": nulls}, options)[method]
            print_row(label, name, *irrelevant, *strong)

    data = gs.datasets.load("mroz")
    one = "lwage ~ exper + expersq + [educ ~ fatheduc + motheduc + huseduc]"
    two = "lwage ~ [educ + exper ~ fatheduc + motheduc + huseduc + age + kidslt6]"
    print_header(f"Mroz's data, {SEEDS} seeds: test", "Split", "Lower end: mean (s.d.)", "Upper end: mean (s.d.)")
    for label, method, formula in (("split", "split", one), ("css", "css", one), ("Robins split", "split", two)):
        for name, split in SPLITS.items():
            models = [gs.IV(formula, data, cov="homoskedastic", split=split(seed=seed)) for seed in range(SEEDS)]
            sets = [each.confidence_set("educ", method=method, progress=False).intervals for each in models]
            ends = np.array([(intervals[0][0], intervals[-1][1]) for intervals in sets])
            print_row(label, name, *(f"{end.mean():.4f} ({end.std(ddof=1):.4f})" for end in ends.T))


if __name__ == "__main__":
    main()
