"""Seeded nonlinear models with one to eight nuisance parameters, wide bounds, and fits from loose to very tight."""

from dataclasses import dataclass

import numpy as np

import gmmsplit as gs

ROWS = 300
FUNCTIONS = {"exp": np.exp, "log": np.log, "logistic": lambda x: (1 + np.tanh(x / 2)) / 2}


@dataclass(frozen=True)
class Problem:
    family: str
    residuals: list[str]
    data: dict
    instruments: np.ndarray
    truth: dict
    bounds: dict
    tested: str
    null: float

    def model(self):
        columns = {f"z{j}": column for j, column in enumerate(self.instruments.T)}
        return gs.GMM(self.residuals, self.data | columns, self.bounds, instruments=list(columns))

    def errors(self, values):
        """The residuals for arrays of each parameter's values: points x residuals x rows."""
        names = FUNCTIONS | self.data | {name: np.asarray(each)[:, None] for name, each in values.items()}
        return np.stack([eval(text, names) for text in self.residuals], axis=1)


def bumps(values, count):
    centres = np.quantile(values, np.linspace(0.02, 0.98, count))
    return np.exp(-(((values[:, None] - centres) / (1.2 * np.gradient(centres))) ** 2))


def thresholds(rng, z, x, variant):
    """A slope that changes at one or two thresholds of a variable in raw units."""
    count, free_speed = 1 + variant % 2, variant >= 2
    q, terms = rng.uniform(20, 120, ROWS), ["b"]
    truth, bounds = {"b": 1.0}, {"b": (-20, 20)}
    for j, centre in enumerate(([65], [45, 90])[count - 1]):
        truth |= {f"c{j}": rng.choice([-1, 1]) * rng.uniform(1, 3), f"m{j}": centre + rng.uniform(-8, 8)}
        bounds |= {f"c{j}": (-20, 20), f"m{j}": (0, 300)}
        if free_speed:
            truth[f"g{j}"], bounds[f"g{j}"] = rng.uniform(0.2, 0.8), (0.01, 10)
        terms.append(f"c{j} * logistic({f'g{j}' if free_speed else 0.5} * (q - m{j}))")
    mean = f"x * ({' + '.join(terms)})"
    if variant == 5:
        mean, truth["a"], bounds["a"] = f"a + {mean}", 0.5, (-50, 50)
    instruments = z[:, None] * bumps(q, len(truth) + 4)
    return mean, {"q": q}, np.column_stack([instruments, np.ones(ROWS)]), truth, bounds, rng.choice(["b", "c0", "m0"])


def exponentials(rng, z, x, variant):
    """A mixture of one to four decays, whose rates may be anywhere in five orders of magnitude."""
    count, t = [1, 1, 2, 2, 3, 4][variant], np.exp(rng.uniform(-3, 3, ROWS))
    truth, bounds, terms = {"b": 1.0}, {"b": (-10, 10)}, ["b * x"]
    for j, rate in enumerate(np.geomspace(0.15, 8, count + 2)[1:-1] if count < 3 else np.geomspace(0.1, 10, count)):
        truth[f"r{j}"], bounds[f"r{j}"] = rate * rng.uniform(0.8, 1.25), (0.001, 100)
        if variant:
            truth[f"a{j}"], bounds[f"a{j}"] = rng.choice([-1, 1, 1]) * rng.uniform(2, 5), (-50, 50)
        terms.append(f"{f'a{j}' if variant else 3} * exp(-r{j} * t)")
    instruments = np.column_stack([z, bumps(np.log(t), len(truth) + 2)])
    return " + ".join(terms), {"t": t}, instruments, truth, bounds, rng.choice(["b", "b", "r0"])


def ces(rng, z, x, variant):
    """A production function with one or two nests, in logs."""
    logs = 0.8 * rng.standard_normal((3, ROWS)) + [[3], [2], [2.5]]
    truth = {
        "b": 1.0,
        "share": rng.uniform(0.25, 0.6),
        "rho": rng.choice([-1.5, -0.6, 0.5]),
        "level": 2.0,
        "scale": 0.9,
    }
    bounds = {"b": (-10, 10), "share": (0.001, 0.999), "rho": (-10, 0.99), "level": (-50, 50), "scale": (0.01, 10)}
    capital = "lk"
    if variant >= 3:
        truth |= {"inner": rng.uniform(0.3, 0.7), "eta": rng.choice([-1, 0.6])}
        bounds |= {"inner": (0.001, 0.999), "eta": (-10, 0.99)}
        capital = "log(inner * exp(eta * lk) + (1 - inner) * exp(eta * le)) / eta"
    if variant % 3 == 0:
        del truth["scale"], bounds["scale"]
    inputs = f"log(share * exp(rho * ({capital})) + (1 - share) * exp(rho * ll)) / rho"
    mean = f"b * x + level + {'scale' if 'scale' in truth else 1} * {inputs}"
    centred = logs[: 3 if variant >= 3 else 2] - logs[: 3 if variant >= 3 else 2].mean(axis=1, keepdims=True)
    products = [first * second for j, first in enumerate(centred) for second in centred[j:]]
    instruments = np.column_stack([np.ones(ROWS), z, *centred, *products, (centred[0] - centred[1]) ** 3])
    return (
        mean,
        dict(zip(("lk", "ll", "le"), logs, strict=True)),
        instruments,
        truth,
        bounds,
        rng.choice(["b", "rho", "share"]),
    )


def epstein_zin(rng, noise, variant):
    """Returns are priced exactly, up to lognormal errors. Two observed states predict growth and the market."""
    truth = {"gamma": rng.uniform(1.5, 8), "delta": 0.97, "lam": rng.choice([-1.2, 0.5, 2])}
    bounds = {"gamma": (-20, 100), "delta": (0.5, 1.5), "lam": (-8, 8)}
    states, shocks = rng.standard_normal((2, ROWS)), noise / 10 * rng.standard_normal((4, ROWS))
    growth, market = 0.02 + 0.02 * states[0] + shocks[0] / 3, 0.06 + 0.08 * states[1] + shocks[1]
    discount = truth["lam"] * (np.log(truth["delta"]) - truth["gamma"] * growth) + (truth["lam"] - 1) * market
    data = {"growth": np.exp(growth), "market": np.exp(market)}
    data |= {f"r{j}": np.exp(shocks[2 + j] + shocks[0] - (noise / 10) ** 2 - discount) for j in range(2)}
    lam = "lam" if variant % 3 else f"({truth.pop('lam')})"
    residuals = [f"delta**{lam} * growth**(-gamma * {lam}) * market**({lam} - 1) * r{j} - 1" for j in range(2)]
    return residuals, data, np.column_stack([np.ones(ROWS), *states]), truth, {name: bounds[name] for name in truth}


FAMILIES = {"thresholds": thresholds, "exponentials": exponentials, "CES": ces, "Epstein-Zin": None}


def problem(seed):
    rng, family, variant = np.random.default_rng(seed), list(FAMILIES)[seed % 4], seed // 4 % 6
    noise = rng.choice([0.01, 0.1, 0.5])
    if FAMILIES[family] is None:
        (residuals, data, instruments, truth, bounds), tested = epstein_zin(rng, noise, variant), "gamma"
    else:
        z, v, e = rng.standard_normal((3, ROWS))
        x = rng.choice([0.3, 1]) * z + v
        mean, data, instruments, truth, bounds, tested = FAMILIES[family](rng, z, x, variant)
        data = data | {"x": x}
        data["y"], residuals = eval(mean, FUNCTIONS | data | truth) + noise * (v + e), [f"y - ({mean})"]
    # Three nulls in ten are true. The others are from slightly to wildly false.
    miss = 0 if rng.random() < 0.3 else rng.choice([-1, 1]) * rng.choice([0.5, 2, 5]) * noise**0.5 * abs(truth[tested])
    null = float(np.clip(truth[tested] + miss, *bounds[tested]))
    return Problem(family, residuals, data, instruments, truth, bounds, str(tested), null)
