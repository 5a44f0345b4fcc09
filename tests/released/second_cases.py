"""Calls whose answers users may have published since the second release. They use only what that offers."""

from functools import cache, partial

import numpy as np
import pandas as pd

import gmmsplit as gs
from tests.examples import METHODS, euler, iv, linear_data, panel_data
from tests.released import cases

Z = ["z0", "z1", "z2"]
PANEL = {"entity": "firm", "time": "year"}


def counts():
    data = linear_data(5, n=500).eval("kind = group % 4")
    mean = np.exp(0.3 + 0.2 * data["x0"] + 0.2 * np.sin(data["kind"]))
    return data.assign(y=np.random.default_rng(0).poisson(mean))


def with_index(moment, data, params, **options):
    return gs.GMM(moment, data, params, instruments=Z, controls={"xb": "control + C(kind)"}, **options)


def system(**options):
    data = linear_data(p=2).eval("y2 = 1 + x0 + z3")
    lists = [["1", "z0", "z1", "z2"], ["1", "z0", "z1"]]
    return gs.GMM(
        ["y - control - x1 - a - b * x0", "y2 - c - b * x0"], data, ["b", "a", "c"], instruments=lists, **options
    )


def dynamic_panel():
    options = {"instruments": [gs.PanelLags("y", 2, 3)], "controls": {"xb": "C(year)"}, **PANEL}
    return gs.GMM("diff(y) - b * lag(diff(y)) - xb", panel_data(150, 6), ["b"], **options)


def responses():
    estimates = pd.Series({"r0": 0.52, "r1": 0.47, "r2": 0.25, "r3": 0.21, "r4": 0.08})
    covariance = 0.1**2 * 0.5 ** np.abs(np.subtract.outer(range(5), range(5)))
    restrictions = [f"r{h} - impact * rho**{h}" for h in range(5)]
    return gs.MinimumDistance(restrictions, estimates, covariance, {"rho": (-1, 1), "impact": (-2, 2)})


def median():
    box = {"b": (-1, 3), "a": (-2, 6)}
    return gs.GMM("(y - control <= a + b * x0) - 0.5", linear_data(), box, instruments=["1", *Z])


def by_kind():
    return linear_data().eval("kind = group % 8")


ONE, B = {"x0": 0.8}, {"b": 0.8}
MODELS = {
    "HAR": (lambda: iv(linear_data(), cov=gs.HAR()), ONE),
    "absorbed": (lambda: iv(panel_data(), absorb=["firm", "year"], **PANEL), ONE),
    "two-way": (lambda: iv(panel_data(60, 40), cov=gs.Cluster(["firm", "year"])), ONE),
    "Driscoll-Kraay": (lambda: iv(panel_data(8, 60), cov=gs.DriscollKraay(2), **PANEL), ONE),
    "frequency weights": (lambda: iv(linear_data(), weights=1 + np.arange(240) % 3, weight_type="frequency"), ONE),
    "euler, HAR": (lambda: euler(cov=gs.HAR()), {"gamma": 55, "delta": 1.3}),
    "system": (system, {"b": 0.9}),
    "responses": (responses, {"rho": 0.7}),
    "dynamic panel": (dynamic_panel, {"b": 0.1}),
    "linear index": (lambda: with_index("y - b * x0 - xb", by_kind(), ["b"]), B),
    "linear index, clusters": (lambda: with_index("y - b * x0 - xb", by_kind(), ["b"], cov=gs.Cluster("group")), B),
    "additive index": (lambda: with_index("y - sinh(b * x0 / 9) * 9 - xb", by_kind(), {"b": (-3, 4)}), B),
    "linear strong": (
        lambda: gs.GMM("y - control - a - b * x0", linear_data(), ["b", "a"], instruments=["1", *Z], strong="a"),
        B,
    ),
    "Poisson index": (lambda: with_index("y * exp(-b * x0 - xb) - 1", counts(), {"b": (-1, 1.5)}), {"b": 0.25}),
    "system, strong": (lambda: system(strong=["a", "c"]), {"b": 0.9}),
    "euler, strong": (lambda: euler(strong="delta"), {"gamma": 10}),
}
_BUILDERS = {label: build for label, (build, _) in MODELS.items()} | {"median": median}


@cache
def model(label):
    return _BUILDERS[label]()


def tests(label):
    found = {}
    for method in [*METHODS, "kj", "lc", "qll", "jar"] if len(model(label).params) == len(MODELS[label][1]) else "sk":
        for small_sample in (False, True):
            options = {"method": method, "small_sample": small_sample}
            found[f"{method}, {small_sample}"] = cases.attempt(
                partial(cases.of_test, model(label), MODELS[label][1], **options)
            )
    return found


def sets(label):
    name = next(iter(MODELS[label][1]))
    return {method: cases.attempt(partial(cases.of_set, model(label), name, method=method)) for method in "sk"}


def estimates(label):
    found = {name: cases.attempt(partial(cases.of_fit, model(label), name)) for name in ("two-step", "iterated", "cue")}
    return found | {"controls": model(label).fit().controls.to_numpy().tolist()}


def _groups():
    for label in MODELS:
        yield f"{label}: tests", partial(tests, label), 1e-4
        yield f"{label}: sets", partial(sets, label), 1e-5
        yield f"{label}: fits", partial(estimates, label), 1e-5
    yield "median", lambda: cases.of_set(model("median"), "b", method="s"), 2e-2
    yield "tF", lambda: list(iv(linear_data(k=1)).fit().tf_interval()), 1e-6


NUMBERS = cases.NUMBERS | {name: (compute, tolerance) for name, compute, tolerance in _groups()}


def summaries():
    return cases.summaries() | {"index": model("linear index").summary(["s", "lc"], controls=True, progress=False)}


def stored_objects():
    return cases.stored_objects() | {
        "ConfidenceSet of steps": model("median").confidence_set("b", method="s"),
        "Fit with controls": model("Poisson index").fit(),
        "Summary with controls": summaries()["index"],
        "later choices": [gs.HAR(20), gs.DriscollKraay(2), gs.Cluster(["a", "b"]), gs.PanelLags("y", 2, 4)],
    }
