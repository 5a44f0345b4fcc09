"""A long panel, and nonlinear models with many dummies, from the data to the sets."""

from functools import partial

import numpy as np
from dynamic_panel import difference_gmm, economy

import gmmsplit as gs

from .timing import best_of, within

INDEXED = {"Poisson": "count * exp(-b * x - xb) - 1", "Logit": "took - logistic(b * x + xb)"}


def outcomes(rows=5000, states=60):
    rng = np.random.default_rng(0)
    (z1, z2, noise, age), state = rng.standard_normal((4, rows)), rng.integers(states, size=rows)
    x = z1 + 0.5 * z2 + noise
    index = 0.3 * x + 0.2 * age + 0.3 * np.sin(state)
    data = {"count": rng.poisson(np.exp(1 + index + 0.3 * noise)), "took": 1 * (rng.logistic(size=rows) < index)}
    return data | {"x": x, "z1": z1, "z2": z2, "age": age, "state": state}


def sets(declare, name, methods):
    model = declare()
    return [model.confidence_set(name, method=method, progress=False) for method in methods]


def run(options):
    data = economy(np.random.default_rng(0), 0.7, firms=20_000, years=10)
    for label, system in (("Difference", False), ("System", True)):
        seconds, _ = best_of(1, lambda system=system: difference_gmm(data, system).summary("auto", progress=False))
        yield within(
            f"{label} GMM, 20,000 firms and 10 years: the fit, diagnostics and the recommended set", seconds, 10
        )
    declared = {"instruments": ["z1", "z2"], "controls": {"xb": "1 + age + C(state)"}}
    for name, residual in INDEXED.items():
        model = partial(gs.GMM, residual, outcomes(), {"b": (-1, 1.5)}, **declared)
        seconds, _ = best_of(1, partial(sets, model, "b", ["s", "k"]))
        yield within(f"{name} IV, 5,000 rows and 60 dummies: S and K sets", seconds, 20)
