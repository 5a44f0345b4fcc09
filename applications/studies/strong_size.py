"""The size and power of the tests when strong parameters come from moments of their own.

The exit status is 1 if a size is above the limit.
"""

import warnings
from functools import partial

import numpy as np
from common import parse_options, print_header, print_row
from scipy import special

import gmmsplit as gs

LIMIT = 6.5
METHODS, Z = ["s", "k", "clr", "split", "css"], ["z0", "z1", "z2"]
# The concentration parameter for each instrument.
STRENGTHS = {"none": 0.0, "weak": 2.0, "strong": 50.0}


def regressor(rng, rows, strength):
    """x, its first-stage error, which is bounded, and the instruments by name."""
    noise, z = rng.uniform(-1, 1, rows) * np.sqrt(3), rng.standard_normal((3, rows))
    return np.sqrt(strength / rows) * z.sum(axis=0) + noise, noise, dict(zip(Z, z, strict=True))


def portfolios(rng, strength, rows=400, assets=6):
    """The factor is skewed and raises the returns' variance, so its own moment is correlated with the others."""
    factor = (rng.gamma(4, size=rows) - 4) / 2
    loadings = np.sqrt(strength / rows) * np.linspace(0.4, 1.6, assets)[:, None]
    returns = loadings * (factor + 0.5) + rng.standard_normal((assets, rows)) * np.exp(0.15 * factor)
    return {"f": 1 + factor} | {f"r{i}": each for i, each in enumerate(returns)}


def discount_factor(data):
    moments = [f"r{i} * (1 - b * (f - mu))" for i in range(len(data) - 1)] + ["f - mu"]
    return gs.GMM(moments, data, {"b": (-3, 3), "mu": (-5, 5)}, strong="mu")


def markets(rng, strength, rows=400):
    (x, noise, z), (w, first, second) = regressor(rng, rows, strength), rng.standard_normal((3, rows))
    outcomes = {"y": 1 + x + w + 0.8 * noise + first * np.exp(0.3 * w), "y2": z["z2"] - x - 0.5 * noise + second}
    return outcomes | z | {"x": x, "w": w, "state": np.arange(rows) % 20}


def system(data):
    options = {"instruments": [Z, Z[:2]], "controls": {"xa": "w + C(state)", "xb": "z2"}}
    return gs.GMM(["y - b * x - xa", "y2 + b * x - xb"], data, ["b"], **options)


def outcomes(rng, strength, rows=600, states=49):
    """Each outcome's error is correlated with x, in the way that its own moments allow."""
    (x, noise, z), age, state = regressor(rng, rows, strength), rng.uniform(-1, 1, rows), np.arange(rows) % states
    index = 0.3 * x + 0.2 * age + 0.3 * np.sin(state)
    return z | {
        "x": x,
        "age": age,
        "state": state,
        "multiplied": rng.poisson(np.exp(1 + index) * (1 + 0.3 * noise)),
        "added": rng.poisson(np.maximum(np.exp(1 + index) + 0.3 * noise, 0)),
        "took": 1.0 * (rng.random(rows) < special.expit(index) + 0.08 * noise),
    }


def indexed(residual, data):
    return gs.GMM(residual, data, {"b": (-1.5, 2)}, instruments=Z, controls={"xb": "age + C(state)"})


def expectations(rng, strength, rows=500):
    """The regressor is the part of x that w0 and w1 predict, and the instruments see more or less of it."""
    (expected, noise, z), (w1, surprise, error) = regressor(rng, rows, strength), rng.standard_normal((3, rows))
    w1 += z["z0"]  # so that the first stage's error reaches the moments, however weak they are
    x = 1 + expected + 2 * surprise
    y = expected + 0.5 * noise + 0.5 * surprise + error
    return z | {"x": x, "w0": expected - w1, "w1": w1, "y": y}


def generated_regressor(data):
    box = {"b": (-4, 6)} | dict.fromkeys(["a", "p", "p0", "p1"], (-9, 9))
    residuals = ["y - a - b * (p + p0 * w0 + p1 * w1)", "x - p - p0 * w0 - p1 * w1"]
    return gs.GMM(residuals, data, box, instruments=[["1", *Z], ["1", "w0", "w1"]], strong=list(box)[1:])


def growth(rng, strength, rows=400):
    x, noise, z = regressor(rng, rows, strength)
    errors = 0.3 * noise + 0.4 * rng.standard_normal(rows) * np.exp(0.4 * z["z0"])
    return z | {"x": x, "y": 2 * np.exp(0.3 * x) + errors}


def scale(data):
    return gs.GMM("y - a * exp(b * x)", data, {"b": (-1, 2), "a": (0, 9)}, instruments=["1", *Z], strong="a")


def prices(rng, strength, rows=400):
    """The price is endogenous too, but has a strong instrument of its own."""
    (x, noise, z), (cost, error) = regressor(rng, rows, strength), rng.standard_normal((2, rows))
    price = cost + 0.5 * noise
    y = np.exp(1 + 0.3 * x - 0.5 * price + 0.3 * error) * (1 + 0.2 * noise)
    return z | {"x": x, "y": y, "price": price, "cost": cost}


def elasticity(data):
    box = {"b": (-1, 2), "a": (-5, 5), "c": (-3, 3)}
    return gs.GMM("y * exp(-a - b * x - c * price) - 1", data, box, instruments=["1", "cost", *Z], strong=["a", "c"])


def savings(rng, strength, level, rows, shape):
    (x, noise, z), (error, *controls) = regressor(rng, rows, strength), rng.standard_normal((10, rows))
    error = 0.6 * special.ndtri((1 + noise / np.sqrt(3)) / 2) + 0.8 * error
    error = shape(error) - shape(special.ndtri(level))
    return z | {f"w{j}": each for j, each in enumerate(controls)} | {"x": x, "y": x + sum(controls) + error}


def quantile(data, level):
    controls = {"xb": " + ".join(f"w{j}" for j in range(9))}
    return gs.GMM(f"(y <= b * x + xb) - {level}", data, {"b": (-4, 6)}, instruments=Z, controls=controls)


# For each: its data, its model, the true value and a false one, and its tests.
DESIGNS = {
    "A factor's mean, 6 assets, n = 400": (portfolios, discount_factor, (0.5, 0.3), METHODS),
    "Two equations, 21 and 2 controls, n = 400": (markets, system, (1, 0.85), METHODS),
    "Poisson, multiplied error, 50 terms, n = 600": (
        outcomes,
        partial(indexed, "multiplied * exp(-b * x - xb) - 1"),
        (0.3, 0.15),
        METHODS,
    ),
    "Poisson, added error, 50 terms, n = 600": (
        outcomes,
        partial(indexed, "added - exp(b * x + xb)"),
        (0.3, 0.18),
        METHODS,
    ),
    "Logit, 50 terms, n = 600": (outcomes, partial(indexed, "took - logistic(b * x + xb)"), (0.3, -0.1), METHODS),
    "A generated regressor, n = 500": (expectations, generated_regressor, (1, 0.7), METHODS),
    "A scale from the first step's conditions, n = 400": (growth, scale, (0.3, 0.25), METHODS),
    "An instrumented elasticity, n = 400": (prices, elasticity, (0.3, 0.22), METHODS),
    **{
        f"Quantile {level}, {name}, 10 terms, n = {rows:,}": (
            partial(savings, level=level, rows=rows, shape=shape),
            partial(quantile, level=level),
            (1, 0.7),
            ["s"],
        )
        for level, rows, name, shape in (
            (0.5, 500, "normal", np.positive),
            (0.25, 500, "normal", np.positive),
            (0.25, 3000, "normal", np.positive),
            (0.1, 3000, "lognormal", np.exp),
        )
    },
}


def main():
    options = parse_options(
        __doc__, 2000, lambda parser: parser.add_argument("--only", default="", help="part of a design's name")
    )
    warnings.simplefilter("ignore", gs.GmmsplitWarning)  # some draws have separated rows; undefined ones are counted
    worst, undefined = 0.0, 0
    print_header("Design", "Strength", *METHODS)
    for label, (draw, declare, nulls, methods) in DESIGNS.items():
        for strength, concentration in STRENGTHS.items() if options.only in label else ():
            generate, values = partial(draw, strength=concentration), nulls if strength == "strong" else nulls[:1]
            model = declare(generate(np.random.default_rng(0)))
            found = gs.simulate(
                generate, model, methods, {"b": values}, replications=options.draws, n_jobs=options.jobs
            )
            for j, row in enumerate([strength, "strong: power"][: len(values)]):
                print_row(label, row, *(100 * found.rates[each][j] if each in methods else "" for each in METHODS))
            worst = max(worst, *(100 * rates[0] for rates in found.rates.values()))
            undefined = max(undefined, np.max(list(found.undefined.values())))
    print(f"\nThe largest size is {worst:.2f}%; the limit is {LIMIT}%. The most undefined draws were {undefined}.")
    return int(worst > LIMIT)


if __name__ == "__main__":
    raise SystemExit(main())
