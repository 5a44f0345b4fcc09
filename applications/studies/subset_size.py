"""The size and power of subset tests, with the nuisance parameter unidentified, weak and strong."""

from functools import partial

import numpy as np
from common import autoregression, parse_options, print_header, print_row, rates

import gmmsplit as gs

LIMIT = 6.0
ROWS, INSTRUMENTS = 300, ["z0", "z1", "z2", "z3"]
# The nuisance regressor's concentration parameter for each instrument. The tested regressor's is 10.
STRENGTHS = {"unidentified": 0.0, "weak": 1.0, "strong": 200.0}
VALID = {
    "Robins split": {"method": "split", "nuisance": "robins"},
    "Robins split, S first": {"method": "split", "nuisance": "robins", "first_step": "s"},
    "Robins K": {"method": "k", "nuisance": "robins"},
    **{
        f"projection {method}": {"method": method, "nuisance": "projection"}
        for method in ("s", "k", "clr", "split", "css")
    },
}
USSIV = {"USSIV": {"method": "split", "nuisance": "plugin"}}


def economy(rng, size, strength, nonlinear, rows=ROWS):
    """w is highly endogenous. The linear model's instruments and errors are serially correlated."""
    draws = rng.standard_normal((7, size, rows))
    error, x_noise, w_noise, *z = draws if nonlinear else autoregression(draws, 0.3)
    x = np.sqrt(10 / rows) * sum(z) + 0.1 * error + np.sqrt(1 - 0.1**2) * x_noise
    w = np.sqrt(strength / ROWS) * (z[0] - z[1] + z[2] - z[3]) + 0.99 * error + np.sqrt(1 - 0.99**2) * w_noise
    y = 0.5 + x + (10 * np.exp(w / 10) if nonlinear else w) + error
    return {"y": y, "x": x, "w": w} | dict(zip(INSTRUMENTS, z, strict=True))


def model(data, nonlinear, strong=()):
    instruments = ["1", *INSTRUMENTS]
    if nonlinear:
        residual = "y - 0.5 - beta * x - 10 * exp(gamma * w / 10)"
        # With no constant among the instruments, nothing but they can identify gamma.
        return gs.GMM(residual, data, {"beta": (-4, 6), "gamma": (-2, 4)}, instruments=INSTRUMENTS, strong=strong)
    names = ["alpha", "beta", "gamma"]
    return gs.GMM(
        "y - alpha - beta * x - gamma * w",
        data,
        names,
        instruments=instruments,
        cov=gs.HAC(4),
        strong=["alpha", *strong],
    )


def main():
    options = parse_options(__doc__, 2000)
    kinds = {"Nonlinear, robust": True, "Linear, HAC": False}
    worst = 0.0
    print_header("Size: model", "gamma", *VALID, *USSIV)
    for kind, nonlinear in kinds.items():
        for label, strength in STRENGTHS.items():
            generate = partial(economy, strength=strength, nonlinear=nonlinear)
            found = rates(generate, partial(model, nonlinear=nonlinear), VALID | USSIV, {"beta": 1}, options)
            print_row(kind, label, *(values[0] for values in found.values()))
            worst = max(worst, *(found[test][0] for test in VALID))

    methods = ["s", "k", "clr", "split", "css"]
    print_header('Size with strong=["gamma"]: model', *methods)
    for kind, nonlinear in kinds.items():
        generate = partial(economy, strength=STRENGTHS["strong"], nonlinear=nonlinear)
        found = rates(generate, partial(model, nonlinear=nonlinear, strong=["gamma"]), methods, {"beta": 1}, options)
        print_row(kind, *(values[0] for values in found.values()))
        worst = max(worst, *(values[0] for values in found.values()))

    compared = {name: test for name, test in VALID.items() if test["method"] in ("split", "k")}
    nulls = [0.4, 1.6]
    print_header("Power with gamma strong: model", "n", "null (truth 1)", *compared)
    options.draws = max(options.draws // 4, 1)
    for kind, nonlinear in kinds.items():
        # gamma's first-stage coefficients stay as they are, so it is ten times as strong in the larger sample.
        for rows in (ROWS, 10 * ROWS):
            generate = partial(economy, strength=STRENGTHS["strong"], nonlinear=nonlinear, rows=rows)
            found = rates(generate, partial(model, nonlinear=nonlinear), compared, {"beta": nulls}, options)
            for j, null in enumerate(nulls):
                print_row(kind, rows, str(null), *(values[j] for values in found.values()))
    print(f"\nThe largest size among the valid tests is {worst:.2f}%; the limit is {LIMIT}%.")
    return int(worst > LIMIT)


if __name__ == "__main__":
    raise SystemExit(main())
