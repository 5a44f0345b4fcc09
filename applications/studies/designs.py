"""The economies of the calibration study. Each gives `size` data sets at once, as `simulate` takes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from common import autoregression

import gmmsplit as gs

# In the linear designs, about each instrument's first-stage F less one.
STRENGTHS = {"none": 0.0, "weak": 2.0, "strong": 25.0}
ENDOGENEITY = 0.8


@dataclass(frozen=True)
class Setting:
    label: str
    cov: object
    small_sample: bool | None = False
    """None leaves it to the method."""

    @property
    def options(self):
        return {} if self.small_sample is None else {"small_sample": self.small_sample}


@dataclass(frozen=True)
class Design:
    label: str
    generate: Callable
    declare: Callable
    null: Callable
    """Given whether there is a nuisance parameter: each tested one's true value, and a false one."""
    released: Setting
    recommended: Setting
    share_of_draws: float = 1.0
    """Less where each replication needs a model of its own."""


ROBUST, SMALL_ROBUST = Setting("robust", "robust"), Setting("robust, small sample", "robust", True)
CLUSTER, SMALL_CLUSTER = (
    Setting("cluster", gs.Cluster("unit")),
    Setting("cluster, small sample", gs.Cluster("unit"), True),
)
TWO_WAY, SMALL_TWO_WAY = (
    Setting("two-way", gs.Cluster(["firm", "year"])),
    Setting("two-way, small sample", gs.Cluster(["firm", "year"]), True),
)
KRAAY, SMALL_KRAAY = (
    Setting("Driscoll-Kraay", gs.DriscollKraay()),
    Setting("Driscoll-Kraay, small sample", gs.DriscollKraay(), True),
)
NEWEY_WEST, HAR = Setting("HAC, 4 lags", gs.HAC(4)), Setting("HAR", gs.HAR())

TRUTH = {"delta": 0.98, "gamma": 2.0}
# Log consumption growth's mean, deviation and persistence; then the deviations of the returns' own shocks.
ANNUAL = (0.02, 0.035, -0.1, 0.15, 0.05)
QUARTERLY = (0.0055, 0.007, 0.3, 0.085, 0.006)


def euler_economy(rng, size, rows, calibration, strength="weak", nuisance=False):
    """Each pricing error is a lognormal with mean one, independent of the past, so the moments hold exactly.

    Predictable growth identifies gamma. It is as calibrated for "weak", and otherwise absent or ample.
    """
    mean, deviation, persistence, stock_noise, bill_noise = calibration
    persistence = {"none": 0.0, "weak": persistence, "strong": 0.7}[strength]
    shock, *noises = rng.standard_normal((3, size, rows + 1))
    log_growth = mean + deviation * autoregression(shock, persistence)
    news = deviation * np.sqrt(1 - persistence**2)
    data = {"growth": np.exp(log_growth)}
    # The stock's log return moves three for one with news about consumption, and the bill's not at all.
    for name, loading, scale, noise in zip(("stock", "bill"), (3, 0), (stock_noise, bill_noise), noises, strict=True):
        exposure = (loading - TRUTH["gamma"]) * news
        error = exposure * shock + scale * noise - (exposure**2 + scale**2) / 2
        data[name] = np.exp(error + TRUTH["gamma"] * log_growth) / TRUTH["delta"]
    return data


def euler_model(data, cov):
    return gs.GMM(
        ["delta * stock * growth**-gamma - 1", "delta * bill * growth**-gamma - 1"],
        data,
        {"delta": (0.6, 2.0), "gamma": (-20, 200)},
        instruments=["1", "lag(growth)", "lag(stock)", "lag(bill)"],
        cov=cov,
    )


def euler(label, rows, calibration, false_gamma, released, recommended):
    def null(nuisance):
        return {"gamma": (TRUTH["gamma"], false_gamma)} | ({} if nuisance else {"delta": (TRUTH["delta"],) * 2})

    return Design(
        label, partial(euler_economy, rows=rows, calibration=calibration), euler_model, null, released, recommended
    )


def linear(label, shocks, k, information, released, recommended, controls="1", **options):
    """y = x (+ w) + error. `shocks(rng, size, k)` gives three errors, k instruments and any other columns.

    `information` is about the number of independent rows that the sample is worth.
    """

    def generate(rng, size, strength, nuisance):
        (error, x_noise, w_noise), z, others = shocks(rng, size, k)
        slope = np.sqrt(STRENGTHS[strength] / information)
        x = slope * z.sum(axis=0) + ENDOGENEITY * error + np.sqrt(1 - ENDOGENEITY**2) * x_noise
        data = {"y": x + error, "x": x, **others} | {f"z{j}": z[j] for j in range(k)}
        if nuisance:
            contrast = np.tensordot(np.sqrt(2) * np.cos(np.pi * (np.arange(k) + 0.5) / k), z, axes=1)
            data["w"] = slope * contrast + 0.5 * error + np.sqrt(0.75) * w_noise
            data["y"] = data["y"] + data["w"]
        return data

    def declare(data, cov):
        formula = f"y ~ {controls} + [x{' + w' if 'w' in data else ''} ~ {' + '.join(f'z{j}' for j in range(k))}]"
        return gs.IV(formula, data, cov=cov, **options)

    # Three standard errors from the truth.
    false = 1 - 3 / np.sqrt(k * STRENGTHS["strong"])
    return Design(label, generate, declare, lambda nuisance: {"x": (1.0, false)}, released, recommended)


def cross_section(rng, size, k, rows, controls=0):
    draws = rng.standard_normal((3 + k + controls, size, rows))
    return draws[:3], draws[3 : 3 + k], {f"c{j}": column for j, column in enumerate(draws[3 + k :])}


def time_series(rng, size, k, rows, ma=0.0, ar=0.0, z_ar=0.5):
    errors = rng.standard_normal((3, size, rows + 1))
    errors = autoregression((errors[..., 1:] + ma * errors[..., :-1]) / np.sqrt(1 + ma**2), ar)
    z = [autoregression(rng.standard_normal((size, rows)), each) for each in np.broadcast_to(z_ar, k)]
    return errors, np.array(z), {}


def clustered(rng, size, k, sizes):
    """A third of each variable's variance is common to its cluster."""
    unit = np.repeat(np.arange(len(sizes)), sizes)
    common, own = rng.standard_normal((3 + k, size, len(sizes))), rng.standard_normal((3 + k, size, len(unit)))
    draws = (common[..., unit] + np.sqrt(2) * own) / np.sqrt(3)
    return draws[:3], draws[3:], {"unit": unit}


def panel(rng, size, k, periods, heteroskedastic=False):
    """Every variable has a unit's effect, and is otherwise independent over time."""
    unit = np.repeat(np.arange(len(periods)), periods)
    errors, z, _ = cross_section(rng, size, k, len(unit))
    if heteroskedastic:
        errors = errors * np.sqrt((1 + z[0] ** 2) / 2)
    effect = rng.standard_normal((size, len(periods)))[:, unit]
    return errors + effect, z + effect, {"unit": unit}


def crossed(rng, size, k, firms, years, common, ar=0.0):
    """Every variable has a firm's and a year's shock, with the variances `common`. `ar` is the years' persistence."""
    firm, year = np.divmod(np.arange(firms * years), years)
    by_firm, by_year = rng.standard_normal((3 + k, size, firms)), rng.standard_normal((3 + k, size, years))
    draws = np.sqrt(common[0]) * by_firm[..., firm] + np.sqrt(common[1]) * autoregression(by_year, ar)[..., year]
    draws += np.sqrt(1 - sum(common)) * rng.standard_normal(draws.shape)
    return draws[:3], draws[3:], {"firm": firm, "year": year}


def heteroskedastic(rng, size, k, rows):
    errors, z, _ = cross_section(rng, size, k, rows)
    return errors * np.sqrt((1 + z[0] ** 2) / 2), z, {}


def unequal(count):
    """Sizes at the quantiles of a lognormal, in no order."""
    from scipy.special import ndtri

    sizes = np.exp(0.9 * ndtri((np.arange(count) + 0.5) / count))
    return np.random.default_rng(count).permutation(np.ceil(12 * sizes).astype(int))


def in_time(label, k, information=200, rows=200, **process):
    return linear(f"{label}, k = {k}", partial(time_series, rows=rows, **process), k, information, NEWEY_WEST, HAR)


def in_clusters(label, k, sizes):
    information = np.sum(sizes) ** 2 / (np.sum(sizes) * 8 / 9 + np.sum(np.square(sizes)) / 9)
    return linear(f"{label}, k = {k}", partial(clustered, sizes=sizes), k, information, CLUSTER, SMALL_CLUSTER)


def in_panel(label, periods, setting=ROBUST, **options):
    shocks, information = partial(panel, periods=periods, **options), np.sum(periods) - len(periods)
    return linear(f"Panel, {label}, k = 3", shocks, 3, information, setting, setting, absorb="unit")


def in_two_ways(firms, years, common, k=2):
    shocks = partial(crossed, firms=firms, years=years, common=(common, common))
    information = firms * years / (1 + common**2 * (firms + years))
    label = f"Two-way, {firms} by {years}, {'clustered' if common else 'independent'}, k = {k}"
    return replace(linear(label, shocks, k, information, TWO_WAY, SMALL_TWO_WAY), share_of_draws=0.4)


def in_periods(firms, years, ar, k=2):
    shocks = partial(crossed, firms=firms, years=years, common=(0, 0.4), ar=ar)
    label, information = f"Driscoll-Kraay, {firms} by {years}, AR(1) {ar}, k = {k}", firms * years / (1 + 0.2 * firms)
    design = linear(label, shocks, k, information, KRAAY, SMALL_KRAAY, entity="firm", time="year")
    return replace(design, share_of_draws=0.4)


def independent(rows, k, released, recommended, controls=0):
    label = f"Cross-section, n = {rows}" + (f", {controls} controls" if controls else "") + f", k = {k}"
    terms = " + ".join(["1", *(f"c{j}" for j in range(controls))])
    shocks = partial(cross_section, rows=rows, controls=controls)
    return linear(label, shocks, k, rows - controls, released, recommended, terms)


UNBALANCED = np.random.default_rng(0).integers(1, 8, 150)
DESIGNS = [
    euler("Euler, n = 115, k = 8", 115, ANNUAL, 2.5, ROBUST, HAR),
    euler("Euler, n = 200, k = 8", 200, QUARTERLY, 2.3, NEWEY_WEST, HAR),
    in_time("Independent errors", 8),
    in_time("MA(1) errors, 0.5", 8, 140, ma=0.5),
    in_time("MA(1) errors, 0.5, n = 192", 8, 135, 192, ma=0.5),
    in_time("MA(1) errors, -0.5", 8, 330, ma=-0.5),
    in_time("AR(1) errors and instruments, 0.7", 4, 70, ar=0.7, z_ar=0.7),
    in_time("AR(1) errors and instruments, 0.85", 2, 32, ar=0.85, z_ar=0.85),
    in_time("AR(1) errors, 0.7; one instrument 0.9", 8, 140, ar=0.7, z_ar=[0.9] + [0] * 7),
    in_clusters("10 equal clusters", 5, np.full(10, 20)),
    in_clusters("8 unequal clusters", 2, unequal(8)),
    in_clusters("12 unequal clusters", 3, unequal(12)),
    in_clusters("20 unequal clusters", 5, unequal(20)),
    in_clusters("30 unequal clusters", 3, unequal(30)),
    in_clusters("50 unequal clusters", 5, unequal(50)),
    in_panel("2 periods", np.full(150, 2)),
    in_panel("3 periods", np.full(150, 3)),
    in_panel("5 periods, heteroskedastic", np.full(150, 5), heteroskedastic=True),
    in_panel("1 to 7 periods", UNBALANCED),
    in_panel("3 periods, clustered", np.full(150, 3), SMALL_CLUSTER),
    in_panel("1 to 7 periods, clustered", UNBALANCED, SMALL_CLUSTER),
    in_two_ways(30, 30, 0.25),
    in_two_ways(25, 10, 0.25),
    in_two_ways(25, 10, 0),
    in_periods(10, 100, 0.3),
    in_periods(20, 40, 0.3),
    independent(200, 4, ROBUST, ROBUST),
    independent(200, 4, ROBUST, ROBUST, controls=40),
    independent(100, 10, Setting("reduced form", gs.Robust(reduced_form=True)), SMALL_ROBUST),
    independent(60, 10, Setting("centred", gs.Robust(center=True)), SMALL_ROBUST),
    independent(50, 10, Setting("homoskedastic", "homoskedastic"), SMALL_ROBUST),
]
MANY_INSTRUMENTS = [
    linear(
        f"Heteroskedastic, n = {rows}, k = {k}",
        partial(heteroskedastic, rows=rows),
        k,
        rows * k / 4,
        ROBUST,
        SMALL_ROBUST,
    )
    for rows, k in ((200, 4), (200, 40), (400, 120))
]
