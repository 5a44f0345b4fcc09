"""Models and data that many tests share."""

from dataclasses import replace

import numpy as np
import pandas as pd

import gmmsplit as gs

METHODS = ["s", "k", "clr", "split", "css"]
EULER = ["delta * stock * growth**-gamma - 1", "delta * bill * growth**-gamma - 1"]
EULER_BOUNDS = {"delta": (0.6, 2.0), "gamma": (-20, 200)}
EULER_INSTRUMENTS = ["1", "lag(growth)", "lag(stock)", "lag(bill)"]
EULER_POINTS = np.array([[0.99, 2], [1.3, 50], [1.9, 150]])
CARD_CONTROLS = "exper + expersq + black + south + smsa + smsa66 + " + " + ".join(f"reg66{j}" for j in range(1, 9))
COVARIANCES = [
    "homoskedastic",
    "robust",
    gs.Robust(center=True),
    gs.Robust(reduced_form=True),
    gs.HAC(3),
    gs.HAC(2, "qs", center=True),
    gs.Cluster("group"),
]


def euler(moments=EULER, data=None, params=EULER_BOUNDS, instruments=EULER_INSTRUMENTS, **options):
    data = gs.datasets.load("ccapm") if data is None else data
    return gs.GMM(moments, data, params, instruments=instruments, **options)


def linear_data(seed=0, n=240, k=4, p=1, strength=0.3):
    """y = x0 + ... + control + error, with instruments z0, ... and forty clusters."""
    rng = np.random.default_rng(seed)
    z, control, error = rng.standard_normal((n, k)), rng.standard_normal(n), rng.standard_normal(n)
    x = (
        z @ rng.standard_normal((k, p)) * strength
        + 0.6 * error[:, None]
        + rng.standard_normal((n, p))
        + control[:, None]
    )
    columns = {f"x{j}": x[:, j] for j in range(p)} | {f"z{j}": z[:, j] + 0.3 * control for j in range(k)}
    y = 2 + x.sum(axis=1) + control + error * (1 + 0.3 * np.abs(z[:, 0]))
    return pd.DataFrame({"y": y, "control": control, "group": rng.integers(40, size=n), **columns})


def names(data, letter):
    return [name for name in data if name[0] == letter and name[1:].isdigit()]


def iv(data, controls="control", **options):
    formula = f"y ~ {controls} + [{' + '.join(names(data, 'x'))} ~ {' + '.join(names(data, 'z'))}]"
    return gs.IV(formula, data, **options)


def all_statistics(model, points, methods=METHODS):
    return np.array([model.statistic(points, method=method) for method in methods])


def on_plain_path(model, kronecker=False):
    """The model with its shortcuts off: every point passes over the rows, and every subset is searched.

    With `kronecker`, a homoskedastic covariance stays a multiple of the identity, which Moreira's CLR needs.
    """
    from gmmsplit._models.guard import Guard  # Earlier releases, which the records are made with, lack it.

    sources = model._prepared.sources
    plain = replace(sources, tested=sources.tested.without_shortcuts(kronecker))
    model._guard = Guard(replace(model._prepared, sources=plain))
    return model


def panel_data(firms=30, years=8, **options):
    """`linear_data` by firm and year, with a shock to each year's outcome."""
    firm, year = np.divmod(np.arange(firms * years), years)
    data = linear_data(n=firms * years, **options).assign(firm=firm, year=2000 + year)
    return data.assign(y=data["y"] + np.sin(year**2))
