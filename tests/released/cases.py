"""Calls whose answers users may have published. They use only what the first release offers."""

import argparse
import dataclasses
import inspect
from functools import cache

import numpy as np

import gmmsplit as gs
from tests.examples import EULER_POINTS, METHODS, euler, iv, linear_data

SUBSET_RULES = [
    ("s", None),
    ("s", "projection"),
    ("s", "plugin"),
    ("k", "robins"),
    ("k", "projection"),
    ("k", "plugin"),
    ("clr", "projection"),
    ("clr", "plugin"),
    ("split", "robins"),
    ("split", "projection"),
    ("split", "plugin"),
]


def card(**options):
    formula = "lwage ~ exper + expersq + black + south + smsa + [educ ~ nearc4 + nearc2]"
    return gs.IV(formula, gs.datasets.load("card"), **options)


def exponential():
    data = linear_data(3, n=400).eval("y = exp(0.5 + 0.3 * x0) + 0.3 * z3")
    return gs.GMM(
        "y - exp(a + b * x0)", data, {"a": (-2, 2), "b": (-1, 1)}, instruments=["1", "z0", "z1", "z2"], strong=["a"]
    )


ONE = {"x0": 0.8}
TWO = {"x0": 0.8, "x1": 1.1}
# Each model, with a null for all its parameters.
MODELS = {
    "card": (card, {"educ": 0.1}),
    "card, weighted": (lambda: card(weights="weight", cov="homoskedastic"), {"educ": 0.1}),
    "homoskedastic": (lambda: iv(linear_data(), cov="homoskedastic"), ONE),
    "weak": (lambda: iv(linear_data(1, strength=0.04), cov="homoskedastic"), ONE),
    "centred": (lambda: iv(linear_data(), cov=gs.Robust(center=True)), ONE),
    "reduced form": (lambda: iv(linear_data(), cov=gs.Robust(reduced_form=True)), ONE),
    "bartlett": (lambda: iv(linear_data(), cov=gs.HAC()), ONE),
    "parzen": (lambda: iv(linear_data(n=700), cov=gs.HAC(5, "parzen", center=True)), ONE),
    "quadratic spectral": (lambda: iv(linear_data(), cov=gs.HAC(2, "qs")), ONE),
    "clusters": (lambda: iv(linear_data(), cov=gs.Cluster("group")), ONE),
    "repeated splits": (lambda: iv(linear_data(), split=gs.Split.repeated(4, seed=2)), ONE),
    "two samples": (lambda: iv(linear_data(), auxiliary=linear_data(n=300).drop(columns="y")), ONE),
    "two regressors": (lambda: iv(linear_data(p=2), split=gs.Split.random(0.6, 1)), TWO),
    "two homoskedastic regressors": (lambda: iv(linear_data(p=2), cov="homoskedastic"), TWO),
    "euler": (euler, {"gamma": 55, "delta": 1.3}),
    "euler, HAC": (lambda: euler(cov=gs.HAC(4)), {"gamma": 55, "delta": 1.3}),
    "euler, homoskedastic": (lambda: euler(cov="homoskedastic"), {"gamma": 55, "delta": 1.3}),
    "strong intercept": (exponential, {"b": 0.31}),
}


@cache
def model(label):
    return MODELS[label][0]()


def attempt(call):
    """A call's numbers, or the class of its refusal."""
    try:
        return call()
    except gs.GmmsplitError as error:
        return type(error).__name__


def of_test(model, null, **options):
    result = model.test(null, **options)
    return [result.statistic, result.pvalue, result.critical_value, result.df, result.reject, result.nuisance]


def of_set(model, name, **options):
    found = model.confidence_set(name, progress=False, **options)
    return [np.ravel(found.intervals).tolist(), found.touches_bounds, found.nuisance]


def of_fit(model, estimator):
    fit = model.fit(estimator)
    j_test = fit.j_test and [fit.j_test.statistic, fit.j_test.pvalue, fit.j_test.df]
    return [
        list(fit.params.values()),
        list(fit.std_errors.values()),
        list(map(list, fit.wald_intervals().values())),
        j_test,
    ]


def of_diagnostics(label):
    found = model(label).diagnostics()
    by_name = [list(found.first_stage_f.values()), list(found.conditional_f.values())]
    return [*by_name, found.cragg_donald_f, found.kleibergen_paap_f, found.effective_f, found.rank_f]


def joint_tests(label):
    null, found = MODELS[label][1], {}
    for method in METHODS:
        for variant in (None, "wright2008", "crrz2007"):
            found[f"{method}, {variant}"] = attempt(
                lambda m=method, v=variant: of_test(model(label), null, method=m, variant=v)
            )
    return found


def subset_tests(label):
    null = dict([next(iter(MODELS[label][1].items()))])
    return {
        f"{method}, {rule}": of_test(model(label), null, method=method, nuisance=rule) for method, rule in SUBSET_RULES
    }


def sets(label):
    name = next(iter(MODELS[label][1]))
    methods = METHODS if len(MODELS[label][1]) == 1 and label != "strong intercept" else ["s", "k", "split"]
    return {method: attempt(lambda m=method: of_set(model(label), name, method=m)) for method in methods}


def estimates(label):
    names = ["2sls", "liml", "ussiv", "two-step", "iterated", "cue"]
    found = {name: attempt(lambda e=name: of_fit(model(label), e)) for name in names}
    return found | {"diagnostics": of_diagnostics(label)}


def f_references():
    one, two, options = "homoskedastic", "two homoskedastic regressors", {"small_sample": True}
    found = {}
    for method in ("s", "k", "split"):
        for variant in (None, "wright2008", "crrz2007"):
            found[f"test, {method}, {variant}"] = of_test(model(one), ONE, method=method, variant=variant, **options)
        found[f"set, {method}"] = of_set(model(one), "x0", method=method, **options)
        for rule in ("projection", "plugin", *(["robins"] if method != "s" else [])):
            found[f"{rule}, {method}"] = of_test(model(two), ONE, method=method, nuisance=rule, **options)
    return found


def functions():
    return {
        "reciprocal": of_set(model("card"), "1 / educ", method="s"),
        "sum": of_set(model("two homoskedastic regressors"), "x0 + x1", method="s"),
        "ratio": of_set(model("two regressors"), "x0 / x1", method="split"),
    }


def regions():
    found = {}
    for label, method in (("euler", "s"), ("euler", "split"), ("two homoskedastic regressors", "s")):
        region = model(label).confidence_set(list(MODELS[label][1]), method=method, progress=False)
        found[f"{label}, {method}"] = [region.area, np.ravel(region.extent).tolist(), region.touches_bounds]
    return found


def simulation():
    def generate(rng):
        return linear_data(int(rng.integers(10**6)), n=150)

    return gs.simulate(generate, iv(linear_data(n=150)), METHODS, {"x0": [1, 0.7]}, replications=40, progress=False)


def standalone():
    return {
        "statistic": [model("euler").statistic(EULER_POINTS, method=method).tolist() for method in METHODS],
        "css": gs.critical_values.css([0.2, 0.9], 5).tolist(),
        "gkm": gs.critical_values.gkm([3.0, 30.0], 4, 0.1).tolist(),
        "simulation": [list(rates) for rates in simulation().rates.values()],
    }


def _groups():
    # Closed forms are exact; ends of sets and searched minima are as good as docs/statistics.md says.
    for label, (_, null) in MODELS.items():
        yield f"{label}: joint tests", (lambda label=label: joint_tests(label)), 1e-5
        yield f"{label}: sets", (lambda label=label: sets(label)), 1e-5
        yield f"{label}: estimates", (lambda label=label: estimates(label)), 1e-6
        if len(null) > 1:
            yield f"{label}: subset tests", (lambda label=label: subset_tests(label)), 1e-4
    yield "F references", f_references, 1e-5
    yield "functions", functions, 1e-5
    yield "regions", regions, 2e-3
    yield "standalone", standalone, 1e-8


NUMBERS = {name: (compute, tolerance) for name, compute, tolerance in _groups()}


def summaries():
    return {
        "card": model("card").summary(progress=False),
        "euler": model("euler").summary(["s", "split"], params=["gamma"], progress=False),
    }


def stored_objects():
    """One of everything that a user may have pickled, with each private class that a result can hold."""
    weak, linear = model("weak"), model("two homoskedastic regressors")
    return {
        "TestResult": model("euler").test({"gamma": 55}, method="split"),
        "ConfidenceSet": weak.confidence_set("x0", method="k"),
        "ConfidenceSet of a function": model("card").confidence_set("1 / educ", method="s"),
        "ConfidenceRegion": model("euler").confidence_set(["delta", "gamma"], method="s"),
        "ConfidenceRegion of a quadric": linear.confidence_set(["x0", "x1"], method="s"),
        "Fit": weak.fit("liml"),
        "JTest": weak.fit().j_test,
        "Diagnostics": linear.diagnostics(),
        "Provenance": weak.provenance,
        "Summary": summaries()["card"],
        "Simulation": simulation(),
        "choices": [gs.Robust(center=True), gs.HAC(3, "parzen"), gs.Cluster("firm"), gs.Split.repeated(5, 1)],
    }


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)] for each in parameters
    ]


def interface():
    """Every public name, with the signature of whatever can be called."""
    found = {}

    def visit(path, value):
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        found[path] = _signature(value) if callable(value) and not is_error else None
        if is_error:
            found.update({f"{path} < {base.__name__}": None for base in value.__mro__[1:]})
        elif inspect.isclass(value) or inspect.ismodule(value):
            fields = [each.name for each in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            for name in sorted({*getattr(value, "__all__", dir(value)), *fields}):
                if not name.startswith("_"):
                    visit(f"{path}.{name}", None if name in fields else getattr(value, name))

    for name in gs.__all__:
        visit(name, getattr(gs, name))
    return found


def flags():
    """Every argument of each command: its spellings, how many values it takes, its default and its choices."""
    from gmmsplit._cli.arguments import parser

    commands = next(action for action in parser()._actions if isinstance(action, argparse._SubParsersAction)).choices
    return {
        f"{name} {spelling}": {
            "action": type(action).__name__,
            "nargs": action.nargs,
            "default": action.default,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for name, command in commands.items()
        for action in command._actions
        for spelling in action.option_strings or [action.metavar]
    }
