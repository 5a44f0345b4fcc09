"""Calls whose answers users may have published since version 0.3.0. They use only what that offers."""

import io
import tempfile
from functools import cache, partial
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pandas as pd

import gmmsplit as gs
from tests.examples import euler, iv, linear_data, panel_data
from tests.released import cases, second_cases
from tests.released.second_cases import PANEL, Z

ONE, B, LAG = {"x0": 0.8}, {"b": 0.8}, {"lag(y)": 0.3}


def dynamic_data(firms=120, years=6):
    rng = np.random.default_rng(3)
    effect = rng.standard_normal(firms)
    x = rng.standard_normal((years, firms)) + 0.3 * effect
    y = [2 * effect + rng.standard_normal(firms)]
    for year in range(1, years):
        y.append(0.5 * y[-1] + 0.4 * x[year] + effect + rng.standard_normal(firms))
    year, firm = np.divmod(np.arange(years * firms), firms)
    return pd.DataFrame({"firm": firm, "year": 2000 + year, "y": np.concatenate(y), "x": x.ravel()})


def dynamic_panel(formula="y ~ lag(y)", **options):
    return gs.DynamicPanel(formula, dynamic_data(), instruments=[gs.PanelLags("y", 2, 3)], **PANEL, **options)


def traced_residual(theta, data):
    return data["y"] - data["control"] - 2 - 9 * anp.sinh(theta[0] * data["x0"] / 9)


def untraced_residual(theta, data):
    slope = float(theta[0])
    return data["y"] - data["control"] - 2 - 9 * np.sinh(slope * np.asarray(data["x0"]) / 9)


def decay(theta, estimates):
    return np.asarray(estimates) - theta[1] * theta[0] ** np.arange(5)


def with_function(function):
    return gs.GMM(function, linear_data(), {"b": (-3, 4)}, instruments=["1", *Z])


def distance_function():
    estimates = pd.Series({"r0": 0.52, "r1": 0.47, "r2": 0.25, "r3": 0.21, "r4": 0.08})
    return gs.MinimumDistance(decay, estimates, 0.01 * np.eye(5), {"rho": (0.01, 1), "impact": (-2, 2)})


def discount_factor():
    rng = np.random.default_rng(0)
    factor = 0.5 + rng.standard_normal(300)
    returns = np.outer(factor - 0.2, np.linspace(0.1, 0.4, 4)) + rng.standard_normal((300, 4))
    moments = [*(f"r{i} * (1 - b * (f - mu))" for i in range(4)), "f - mu"]
    data = pd.DataFrame(returns).add_prefix("r").assign(f=factor)
    return gs.GMM(moments, data, {"b": (-3, 3), "mu": (-5, 5)}, strong="mu")


def from_arrays():
    data = linear_data()
    columns = data["y"], data["x0"], data[Z], np.c_[np.ones(len(data)), data["control"]]
    return gs.IV.from_arrays(*(np.asarray(each) for each in columns))


def from_linearmodels():
    from linearmodels.iv import IV2SLS

    data = linear_data()
    declared = IV2SLS.from_formula("y ~ 1 + control + [x0 ~ z0 + z1]", data)
    return gs.IV.from_fitted(declared.fit(cov_type="clustered", clusters=data["group"]))


def from_pyfixest():
    import pyfixest

    data = panel_data(60, 8)
    return gs.IV.from_fitted(pyfixest.feols("y ~ control | firm | x0 ~ z0 + z1", data, vcov={"CRV1": "firm"}))


def unequal_weights():
    return iv(linear_data(n=400, k=1), weights=np.exp(2 * np.random.default_rng(1).standard_normal(400)))


def earlier(label):
    return second_cases.MODELS[label]


# Each model, with a null. They are small, since each is also stored as a pickle.
MODELS = {
    "IV": (lambda: iv(linear_data()), ONE),
    "IV, one instrument": (lambda: iv(linear_data(k=1)), ONE),
    "IV, homoskedastic": (lambda: iv(linear_data(p=2), cov="homoskedastic"), ONE),
    "IV, two regressors": (lambda: iv(linear_data(p=2), split=gs.Split.random(0.6, 1)), ONE),
    "IV, clusters": (lambda: iv(linear_data(), cov=gs.Cluster("group")), ONE),
    "IV, HAC": (lambda: iv(linear_data(), cov=gs.HAC(3)), ONE),
    "IV, HAR": earlier("HAR"),
    "IV, absorbed": earlier("absorbed"),
    "IV, two-way": (lambda: iv(panel_data(24, 16, k=2), cov=gs.Cluster(["firm", "year"])), ONE),
    "IV, Driscoll-Kraay": (lambda: iv(panel_data(5, 60, k=2), cov=gs.DriscollKraay(2), **PANEL), ONE),
    "IV, frequency weights": earlier("frequency weights"),
    "IV, unequal weights": (unequal_weights, ONE),
    "IV, many instruments": (lambda: iv(linear_data(n=120, k=30, strength=0.1)), ONE),
    "IV, two samples": cases.MODELS["two samples"],
    "IV from arrays": (from_arrays, ONE),
    "IV from linearmodels": (from_linearmodels, ONE),
    "IV from pyfixest": (from_pyfixest, ONE),
    "GMM, Euler": (lambda: euler(cov=gs.HAR(), time=["year", "quarter"]), {"gamma": 55}),
    "GMM, Euler, strong": earlier("euler, strong"),
    "GMM, system": earlier("system"),
    "GMM, discount factor": (discount_factor, {"b": 0.1}),
    "GMM, linear index": earlier("linear index, clusters"),
    "GMM, Poisson index": earlier("Poisson index"),
    "GMM, panel lags": earlier("dynamic panel"),
    "GMM, median": (second_cases.median, B),
    "GMM, traced function": (partial(with_function, traced_residual), B),
    "GMM, untraced function": (partial(with_function, untraced_residual), B),
    "MinimumDistance": earlier("responses"),
    "MinimumDistance, function": (distance_function, {"rho": 0.7}),
    "DynamicPanel": (dynamic_panel, LAG),
    "DynamicPanel, controls": (partial(dynamic_panel, "y ~ lag(y) + x", exogenous="x", time_effects=True), LAG),
    "DynamicPanel, system": (partial(dynamic_panel, system=True), LAG),
    "DynamicPanel, deviations": (partial(dynamic_panel, transform="deviations"), LAG),
}


@cache
def model(label):
    return MODELS[label][0]()


def answers(model, null):
    """What a model says to the questions that need no small-sample correction. A stored model is asked them too."""
    name = next(iter(null))
    return {
        "test": cases.attempt(partial(cases.of_test, model, null, method="s")),
        "set": cases.attempt(partial(cases.of_set, model, name, method="s")),
        "fit": cases.attempt(partial(cases.of_fit, model, None)),
    }


def recommended(model, null):
    """What it says with the defaults."""
    result = model.test(null)
    return {
        "method": result.method,
        "test": cases.of_test(model, null),
        "set": cases.of_set(model, next(iter(null))),
    }


def panel_fits(label):
    found = {name: cases.of_fit(model(label), name) for name in ("one-step", "two-step")}
    return found | {"first-stage F": list(model(label).diagnostics().first_stage_f.values())}


def bootstrap():
    few = iv(linear_data(k=2).eval("region = group % 9"), cov=gs.Cluster("region"))
    options = {"method": "s", "variant": "bootstrap"}
    return {
        "few, test": cases.of_test(few, ONE, **options),
        "few, set": cases.of_set(few, "x0", **options),
        "many, test": cases.of_test(model("IV, clusters"), ONE, **options),
    }


def regression_table():
    columns = {"Robust": model("IV"), "One instrument": model("IV, one instrument"), "HAC": model("IV, HAC")}
    return gs.table(columns, ["s", "k"], controls=["control"], progress=False)


def table_cells():
    return {str(row): list(map(str, cells)) for row, cells in regression_table().to_frame().iterrows()}


def read_files():
    frame = pd.DataFrame({"state": ["01", "02", "10"], "wage": [1.5, np.nan, 1250.25], "name": ["a", "é", "c d"]})
    stata = io.BytesIO()
    frame.to_stata(stata, write_index=False, version=118)
    files = {
        "commas.csv": frame.to_csv(index=False).encode(),
        "semicolons.csv": frame.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
        "tabs.txt": frame.to_csv(index=False, sep="\t", na_rep="NA").encode("utf-16"),
        "stata.dta": stata.getvalue(),
    }
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            path = Path(folder, name)
            path.write_bytes(content)
            read = gs.read_table(path, text=["state"])
            found[name] = {"wage": read["wage"].tolist()} | {each: list(read[each]) for each in ("state", "name")}
    return found


def _groups():
    for label, (_, null) in MODELS.items():
        # The ends of a set of steps, and of one from finite differences, are resolved less finely.
        tolerance = 2e-2 if label == "GMM, median" else 1e-4
        yield f"{label}: answers", (lambda label=label, null=null: answers(model(label), null)), tolerance
        yield f"{label}: recommended", (lambda label=label, null=null: recommended(model(label), null)), tolerance
        if label.startswith("DynamicPanel"):
            yield f"{label}: fits", partial(panel_fits, label), 1e-6
    yield "bootstrap", bootstrap, 1e-4
    yield "table", table_cells, 0
    yield "read_table", read_files, 0


NUMBERS = second_cases.NUMBERS | {name: (compute, tolerance) for name, compute, tolerance in _groups()}


def summaries():
    return second_cases.summaries() | {"panel": model("DynamicPanel").summary(["s", "k"], progress=False)}


def stored_objects():
    return second_cases.stored_objects() | {
        "RegressionTable": regression_table(),
        "Summary of a panel": summaries()["panel"],
        "TestResult of the bootstrap": model("IV, clusters").test(ONE, method="s", variant="bootstrap"),
        "ConfidenceSet of two steps": model("IV, two regressors").confidence_set("x0"),
    }


def stored_models():
    """Models of every kind. Each has answered a question, and so holds whatever it keeps from one."""
    models = {label: build() for label, (build, _) in MODELS.items()}
    for label, each in models.items():
        each.test(MODELS[label][1])
    return models


def file_of(label):
    return label.replace(",", "").replace(" ", "_") + ".pickle.gz"
