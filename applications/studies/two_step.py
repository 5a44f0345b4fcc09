"""The size and power of two-step CLR, beside Robins' K and the projected S test on the same draws."""

import warnings
from functools import partial

import numpy as np
from common import autoregression, first_data_set, parse_options, print_header, print_row
from designs import ANNUAL, TRUTH, clustered, euler_economy, unequal
from joblib import Parallel, delayed

import gmmsplit as gs

LIMIT = 6.5
TESTS = {
    "Two-step CLR": {"method": "clr", "nuisance": "robins"},
    "Robins K": {"method": "k", "nuisance": "robins"},
    "Projected S": {"method": "s", "nuisance": "projection"},
}
WEAK_NUISANCE, GAIN = "Weak nuisance: 100, 10", 10


def independent(rng, size, k, regressors):
    draws = rng.standard_normal((1 + regressors + k, size, 500))
    return draws[: 1 + regressors], draws[1 + regressors :], np.sqrt(0.2 + 0.8 * draws[1 + regressors] ** 2), {}


def serial(rng, size, k, regressors):
    draws = autoregression(rng.standard_normal((1 + regressors + k, size, 200)), 0.5)
    return draws[: 1 + regressors], draws[1 + regressors :], 1, {}


def in_clusters(rng, size, k, regressors, sizes):
    errors, z, labels = clustered(rng, size, k, sizes)
    return errors, z, 1, labels


def economy(rng, size, shocks, k, strengths, endogeneity):
    """All the coefficients are zero. The first stages are orthogonal, with `strengths` as their concentrations."""
    (error, *noises), z, scale, labels = shocks(rng, size, k, len(strengths))
    data = {"y": error * scale, **labels} | {f"z{i}": z[i] for i in range(k)}
    for j, (strength, noise) in enumerate(zip(strengths, noises, strict=True)):
        direction, rho = np.cos(np.pi * j * (np.arange(k) + 0.5) / k), endogeneity if j else 0.8
        slopes = np.sqrt(strength / error.shape[1]) * direction / np.linalg.norm(direction)
        data[f"x{j}"] = np.tensordot(slopes, z, axes=1) + rho * error + np.sqrt(1 - rho**2) * noise
    return data


def regression(data, cov):
    x, z = (" + ".join(name for name in data if name[0] == letter) for letter in "xz")
    return gs.IV(f"y ~ 0 + [{x} ~ {z}]", data, cov=cov)


def linear(kind, strengths, distance, shocks=independent, k=6, endogeneity=0.5, cov="robust", tested=1):
    generate = partial(economy, shocks=shocks, k=k, strengths=strengths, endogeneity=endogeneity)
    null = {f"x{j}": [0, -distance, distance] for j in range(tested)}
    return f"{kind}: {', '.join(map(str, strengths))}", generate, partial(regression, cov=cov), null


def euler_model(data):
    residuals = ["delta * stock * growth**-gamma - 1", "delta * bill * growth**-gamma - 1"]
    instruments = ["1", "lag(growth)", "lag(stock)", "lag(bill)"]
    return gs.GMM(residuals, data, {"delta": (0.6, 2.0), "gamma": (-10, 20)}, instruments=instruments)


def euler(label, name, false):
    generate = partial(euler_economy, rows=200, calibration=(*ANNUAL[:2], 0.4, *ANNUAL[3:]))
    return f"Euler, {label}", generate, euler_model, {name: [TRUTH[name], *false]}


def with_clusters(count, strengths, distance):
    shocks = partial(in_clusters, sizes=unequal(count))
    return linear(f"{count} unequal clusters", strengths, distance, shocks, 4, cov=gs.Cluster("unit"))


DESIGNS = [
    linear("Strong nuisance", (100, 400), 0.3),
    linear("Moderate nuisance", (100, 40), 0.35),
    linear("Weak nuisance", (100, 10), 0.5),
    linear("Weak tested", (20, 400), 0.8),
    linear("Both weak", (20, 20), 1),
    linear("Unidentified nuisance", (100, 0), 1, endogeneity=0.95),
    linear("HAR", (100, 60), 0.5, serial, 4, cov=gs.HAR(24)),
    linear("Two nuisance", (100, 30, 30), 0.45, k=8),
    linear("Two tested", (100, 100, 400), 0.25, k=8, tested=2),
    linear("Two tested", (100, 100, 10), 0.4, k=8, tested=2),
    with_clusters(20, (400, 400), 0.6),
    with_clusters(50, (400, 1600), 0.35),
    with_clusters(50, (400, 60), 0.5),
    euler("risk aversion", "gamma", (1, 3)),
    euler("discount factor", "delta", (0.96, 1)),
]


def size_and_power(generate, declare, null, draws):
    warnings.simplefilter("ignore", gs.GmmsplitWarning)
    data = first_data_set(generate)
    tests = {label: options | {"small_sample": "unit" in data} for label, options in TESTS.items()}
    rates = gs.simulate(generate, declare(data), tests, null, replications=draws, vectorized=True, progress=False).rates
    return [(100 * size, 100 * np.mean(power)) for size, *power in rates.values()]


def main():
    options = parse_options(__doc__, 1000)
    found = Parallel(options.jobs)(delayed(size_and_power)(*design[1:], options.draws) for design in DESIGNS)
    print_header("Design", *TESTS)
    failed = []
    for (label, *_), rates in zip(DESIGNS, found, strict=True):
        print_row(label, *(f"{size:.1f} ({power:.0f})" for size, power in rates))
        (size, power), (_, of_k) = rates[:2]
        # The two tests disagree in few draws, so that their difference has a standard error of under a point.
        if size > LIMIT or power - of_k < (GAIN if label == WEAK_NUISANCE else -2):
            failed.append(label)
    print(f"\nDesigns in which two-step CLR misses its size or its power: {', '.join(failed) or 'none'}.")
    return int(bool(failed))


if __name__ == "__main__":
    raise SystemExit(main())
