"""The manual's other recipes, at the sizes that papers have."""

from functools import partial

import autograd.numpy as anp
import numpy as np

import gmmsplit as gs

from .design import COMFORTABLE, Design, Sample, columns, correlated, declared, terms


def returns_to_schooling(rng, k, rows=3000):
    """Like Card's sample: binary instruments, five controls, and a first-stage F of about 15."""
    z = 1.0 * (rng.random((rows, k)) < 0.6)
    controls = rng.standard_normal((rows, 5))
    ability, luck = rng.standard_normal((2, rows))
    x = 0.28 * z.sum(axis=1) + controls[:, 0] + 2 * ability
    y = 0.1 * x + 0.1 * controls[:, 1] + 0.4 * correlated(ability, luck, 0.4)
    data = {"y": y, "x": x} | columns("z", z) | columns("w", controls)
    return declared(gs.IV, f"y ~ {terms('w', 5)} + [x ~ {terms('z', k)}]", data)


def state_panel(rng, states=50, years=20):
    """A static panel with effects by state and year, whose errors and instrument persist within a state."""
    year, state = np.divmod(np.arange(states * years), states)
    shocks = rng.standard_normal((3, years, states))
    for t in range(1, years):
        shocks[:, t] = correlated(shocks[:, t - 1], shocks[:, t], 0.7)
    z, first, second = shocks.reshape(3, -1)
    data = {"y": correlated(first, second, 0.6), "x": 0.3 * z + first, "z": z, "state": state, "year": year}
    return declared(gs.IV, "y ~ [x ~ z]", data, entity="state", time="year", absorb=["state", "year"])


def bill_euler(rng, quarters=200):
    """Growth is a lognormal AR(1), and the bill's price satisfies the Euler equation up to an error of measurement."""
    news, error = rng.standard_normal((2, quarters + 1))
    surprise = 0.006 * news
    expected = np.full(quarters + 1, 0.005)
    for t in range(1, quarters + 1):
        expected[t] = 0.005 + 0.35 * (expected[t - 1] + surprise[t - 1] - 0.005)
    bill = np.exp(2 * expected - (2 * 0.006) ** 2 / 2 + 0.003 * error - 0.003**2 / 2) / 0.99
    return declared(
        gs.GMM,
        "delta * bill * growth**-gamma - 1",
        {"growth": np.exp(expected + surprise), "bill": bill},
        {"delta": (0.9, 1.1), "gamma": (-10, 20)},
        instruments=["1", "lag(growth)", "lag(bill)"],
        cov=gs.HAR(),
    )


def fertility(rng, rows=750):
    z0, z1, age, taste = rng.standard_normal((4, rows))
    x = 0.8 * (z0 + z1) + 2 * taste
    y = rng.poisson(np.exp(0.3 - 0.07 * x - 0.2 * age + 0.3 * taste))
    data = {"y": y, "x": x, "z0": z0, "z1": z1, "age": age, "city": np.arange(rows) % 2}
    options = {"instruments": ["z0", "z1"], "controls": {"xb": "1 + age + I(age**2) + C(city)"}}
    return declared(gs.GMM, "y * exp(-b * x - xb) - 1", data, {"b": (-0.5, 0.5)}, **options)


def gravity(rng, countries=40):
    """Poisson flows between pairs of countries, with an effect for each exporter and importer."""
    exporter, importer = np.nonzero(1 - np.eye(countries))
    agreement = 1.0 * (rng.random(len(exporter)) < 0.3)
    sizes = rng.normal(0.5, 0.5, (2, countries))
    y = rng.poisson(np.exp(0.4 * agreement + sizes[0, exporter] + sizes[1, importer]))
    data = {"y": y, "x": agreement, "exporter": exporter, "importer": importer}
    data["pair"] = np.minimum(exporter, importer) * countries + np.maximum(exporter, importer)
    options = {"instruments": ["x"], "controls": {"xb": "C(exporter) + C(importer)"}, "cov": gs.Cluster("pair")}
    return declared(gs.GMM, "y - exp(b * x + xb)", data, {"b": (-1, 2)}, **options)


def generated_regressor(rng, rows=600):
    tenure, orders, surprise, taste = rng.standard_normal((4, rows))
    expected = 1 + 0.5 * tenure + 0.3 * orders
    data = {"tenure": tenure, "orders": orders, "income": expected + 2 * surprise}
    data["spending"] = 0.5 * expected + 0.3 * taste
    forecast = "(p0 + p1 * tenure + p2 * orders)"
    strong = ["a", "p0", "p1", "p2"]
    return declared(
        gs.GMM,
        [f"spending - a - b * {forecast}", f"income - {forecast}"],
        data,
        {"b": (-2, 3)} | dict.fromkeys(strong, (-9, 9)),
        instruments=["1", "tenure", "orders"],
        strong=strong,
    )


RESPONSES = -np.arange(21) * np.exp(-np.arange(21) / 4)


def local_projection(rng, horizon, quarters=300):
    shock, demand, noise = rng.standard_normal((3, quarters))
    output = np.convolve(shock, RESPONSES)[:quarters] + np.convolve(demand, 0.8 ** np.arange(21))[:quarters]
    data = {"output": output, "rate": shock + 0.6 * demand, "surprise": 0.25 * shock + noise}
    return declared(gs.IV, f"lead(output, {horizon}) ~ lag(output) + [rate ~ surprise]", data, cov=gs.HAR())


def matched_responses(rng, horizons=12):
    lags = np.arange(horizons)
    covariance = 0.1**2 * 0.5 ** np.abs(lags[:, None] - lags)
    estimates = 0.55 * 0.75**lags + np.linalg.cholesky(covariance) @ rng.standard_normal(horizons)
    restrictions = [f"r{h} - impact * rho**{h}" for h in lags]
    named = {f"r{h}": value for h, value in enumerate(estimates)}
    return Sample(
        named, partial(gs.MinimumDistance, restrictions, named, covariance, {"impact": (-2, 2), "rho": (-1, 1)})
    )


YEARS = [(0, 0), (5, 5), (5, 4), (5, 3), (5, 1)]


def earnings_products(rng, people):
    lasting, passing = rng.standard_normal((2, 6, people))
    for year in range(1, 6):
        lasting[year] += 0.8 * lasting[year - 1]
    earnings = 0.2 * lasting + 0.25 * passing
    return np.array([earnings[later] * earnings[earlier] for later, earlier in YEARS])


def simulated_moments(rng, people=3000, simulated=6000):
    """Formulas stand in for the recipe's slow function, and its simulation's error at the truth joins the estimates."""
    formulas = []
    for later, earlier in YEARS:
        powers = " + ".join(f"rho**{later + earlier - 2 * year}" for year in range(earlier + 1))
        formulas.append(f"lasting**2 * ({powers})" + (" + passing**2" if later == earlier else ""))
    exact = [
        0.2**2 * np.sum(0.8 ** (later + earlier - 2 * np.arange(earlier + 1))) + 0.25**2 * (later == earlier)
        for later, earlier in YEARS
    ]
    products = earnings_products(rng, people)
    error = earnings_products(rng, simulated).mean(axis=1) - exact
    estimates = {f"m{j}": value for j, value in enumerate(products.mean(axis=1) - error)}
    covariance = (1 + people / simulated) * np.cov(products) / people
    restrictions = [f"m{j} - ({formula})" for j, formula in enumerate(formulas)]
    bounds = {"rho": (0, 1.1), "lasting": (0.01, 0.6), "passing": (0.01, 0.6)}
    return Sample((estimates, covariance), partial(gs.MinimumDistance, restrictions, estimates, covariance, bounds))


def wages(rng, rows):
    """Return a sample like Mroz's, and the error in its log wage."""
    z0, z1, exper, ability, luck = rng.standard_normal((5, rows))
    data = {"x": 0.9 * (z0 + z1) + 2 * ability, "z0": z0, "z1": z1, "exper": exper}
    return data, 0.6 * correlated(ability, luck, 0.4)


def median_wage(rng, rows=430):
    data, error = wages(rng, rows)
    data["y"] = 0.1 * data["x"] + 0.2 * data["exper"] + error
    options = {"instruments": ["z0", "z1"], "controls": {"xb": "1 + exper"}}
    return declared(gs.GMM, "(y <= b * x + xb) - 0.5", data, {"b": (-0.2, 0.4)}, **options)


def wage_residual(theta, data):
    return data["y"] * anp.exp(-theta[0] - theta[1] * data["x"] - theta[2] * data["exper"]) - 1


def wage_function(rng, rows=430):
    data, error = wages(rng, rows)
    data["y"] = np.exp(0.1 * data["x"] + 0.2 * data["exper"] + error - 0.18)
    bounds = {"constant": (-1.5, 2), "b": (-0.2, 0.4), "experience": (-0.5, 1)}
    return declared(gs.GMM, wage_residual, data, bounds, instruments=["1", "exper", "z0", "z1"])


def recipe(label, draw, truth, shift, sets, **options):
    return Design(label, partial(draw, **options), truth, shift, COMFORTABLE, sets, notes=min(200, 10 * sets))


DESIGNS = [
    recipe("Schooling, 3,000 rows, k = 1", returns_to_schooling, {"x": 0.1}, -0.15, 100, k=1),
    recipe("Schooling, 3,000 rows, k = 3", returns_to_schooling, {"x": 0.1}, -0.1, 100, k=3),
    recipe("Static panel, 50 by 20", state_panel, {"x": 0.0}, -0.5, 100),
    recipe("Euler, bills, 200 quarters", bill_euler, {"gamma": 2.0}, -0.5, 5),
    recipe("Counts with controls, 750 rows", fertility, {"b": -0.07}, 0.09, 25),
    recipe("Gravity, 40 countries", gravity, {"b": 0.4}, -0.08, 5),
    recipe("Generated regressor, 600 rows", generated_regressor, {"b": 0.5}, -0.17, 25),
    recipe("Local projection, horizon 1", local_projection, {"rate": RESPONSES[1]}, 1.2, 100, horizon=1),
    recipe("Local projection, horizon 8", local_projection, {"rate": RESPONSES[8]}, 3.0, 100, horizon=8),
    recipe("Response matching, 12 horizons", matched_responses, {"rho": 0.75}, -0.2, 10),
    recipe("Simulated moments, 3,000 people", simulated_moments, {"rho": 0.8}, -0.12, 5),
    recipe("Median IV, 430 rows", median_wage, {"b": 0.1}, -0.09, 10),
    recipe("A Python function, 430 rows", wage_function, {"b": 0.1}, -0.07, 5),
]
