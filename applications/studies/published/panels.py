"""Dynamic panels, and nonlinear panels with an effect for each unit."""

from functools import partial

import numpy as np
from scipy.special import expit

import gmmsplit as gs

from .design import COMFORTABLE, DEMANDING, EXCEPTION, Design, declared


def autoregressive_panel(rng, units, periods, rho, skewed=False, **options):
    """Skewed errors are centred chi-squared ones, with a scale for each unit."""
    shocks = rng.standard_normal((50 + periods, units))
    if skewed:
        shocks = (shocks**2 - 1) / np.sqrt(2) * rng.uniform(0.5, 1.5, units)
    for t in range(1, len(shocks)):
        shocks[t] += rho * shocks[t - 1]
    y = rng.standard_normal(units) / (1 - rho) + shocks[50:]
    period, unit = np.divmod(np.arange(periods * units), units)
    data = {"y": y.ravel(), "unit": unit, "t": period}
    return declared(
        gs.DynamicPanel, "y ~ lag(y)", data, entity="unit", time="t", instruments=[gs.PanelLags("y", 2)], **options
    )


def with_unit_effects(residual, data, bounds=(-0.5, 2)):
    return declared(
        gs.GMM, residual, data, {"b": bounds}, instruments=["z"], controls={"xb": "C(unit)"}, cov=gs.Cluster("unit")
    )


def counts(rng, units, periods, residual="y * exp(-b * x - xb) - 1"):
    """The regressor is endogenous, and the error multiplies the mean."""
    unit = np.repeat(np.arange(units), periods)
    z, omitted = rng.standard_normal((2, len(unit)))
    x = 0.6 * (z + omitted)
    y = rng.poisson(np.exp(0.5 * x + rng.normal(0, 0.5, units)[unit] + 0.5 * omitted - 0.125))
    return with_unit_effects(residual, {"y": y, "x": x, "z": z, "unit": unit})


def flows(rng, units, periods):
    """The regressor is endogenous, and the error is added to the mean."""
    unit = np.repeat(np.arange(units), periods)
    z, omitted = rng.standard_normal(len(unit)), rng.choice([-1.0, 1.0], len(unit))
    x = 0.5 * z + omitted
    y = np.exp(x + rng.random(units)[unit]) + 0.9 * omitted * np.exp(0.5 * z - 1)
    return with_unit_effects("y - exp(b * x + xb)", {"y": y, "x": x, "z": z, "unit": unit})


def exogenous(rng, units, periods, binary=False):
    unit = np.repeat(np.arange(units), periods)
    x = rng.standard_normal(len(unit))
    index = 0.5 * x + rng.normal(0, 0.5, units)[unit]
    y = 1.0 * (rng.random(len(unit)) < expit(index)) if binary else rng.poisson(np.exp(index))
    residual = "y - logistic(b * x + xb)" if binary else "y - exp(b * x + xb)"
    return with_unit_effects(residual, {"y": y, "x": x, "z": x, "unit": unit})


def dynamic(label, rho, shift, kind=DEMANDING, **options):
    draw = partial(autoregressive_panel, rho=rho, **options)
    return Design(f"Dynamic panel, {label}", draw, {"lag(y)": rho}, shift, kind, sets=25)


def nonlinear(label, draw, truth, shift, kind=DEMANDING, **options):
    return Design(label, partial(draw, **options), {"b": truth}, shift, kind, sets=5)


without_effects = partial(counts, residual="y * exp(-b * x) - xb")
DESIGNS = [
    dynamic("100 by 10", 0.5, -0.15, units=100, periods=10),
    dynamic("100 by 10, against a larger root", 0.5, 0.15, units=100, periods=10),
    dynamic("100 by 10, root 0.9, skewed", 0.9, -0.4, units=100, periods=10, skewed=True),
    dynamic("100 by 13", 0.5, -0.15, units=100, periods=13),
    dynamic("100 by 10, system, skewed", 0.8, -0.15, units=100, periods=10, skewed=True, system=True),
    dynamic("the recipe, 400 by 6", 0.6, -0.2, COMFORTABLE, units=400, periods=6, time_effects=True),
    nonlinear("Counts with effects, 500 by 5", counts, 0.5, 0.15, units=500, periods=5),
    nonlinear("Counts with effects, 100 by 5", counts, 0.5, 0.3, EXCEPTION, units=100, periods=5),
    nonlinear("Counts with effects, 50 by 50", counts, 0.5, 0.15, units=50, periods=50),
    nonlinear("Flows with effects, 600 by 3", flows, 1.0, 0.15, units=600, periods=3),
    nonlinear("Logit with effects, 300 by 8", exogenous, 0.5, -0.15, units=300, periods=8, binary=True),
    nonlinear("Exogenous Poisson, 600 by 3", exogenous, 0.5, 0.08, COMFORTABLE, units=600, periods=3),
    nonlinear("Short count panel recipe, 2,000 by 5", without_effects, 0.5, 0.06, COMFORTABLE, units=2000, periods=5),
]
