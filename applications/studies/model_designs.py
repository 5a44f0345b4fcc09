"""Designs of the calibration study for the models beyond one linear equation."""

import numpy as np
from designs import ROBUST, STRENGTHS, Design, Setting

import gmmsplit as gs

BY_ENTITY, KNOWN = Setting("cluster by entity, small sample", None, True), Setting("known", None)


def regressor(rng, size, rows, strength, k=3):
    """x, its first-stage error, and the instruments by name."""
    noise, *z = rng.standard_normal((1 + k, size, rows))
    return np.sqrt(STRENGTHS[strength] / rows) * sum(z) + noise, noise, {f"z{j}": each for j, each in enumerate(z)}


def dynamic_panel(rng, size, strength, nuisance, firms=200, years=5):
    """rho is 0.5. The larger the firms' effects, the less lagged levels say about changes."""
    effect = {"none": 100, "weak": 5, "strong": 0.5}[strength] * rng.standard_normal((size, firms))
    shocks = rng.standard_normal((years, size, firms))
    y = [2 * effect + shocks[0] / np.sqrt(0.75)]
    for shock in shocks[1:]:
        y.append(0.5 * y[-1] + effect + shock)
    year, firm = np.divmod(np.arange(years * firms), firms)
    return {"firm": firm, "year": year, "y": np.hstack(y)}


def difference_gmm(data, cov):
    instruments = [gs.PanelLags("y")]
    return gs.GMM("diff(y - b * lag(y))", data, ["b"], instruments=instruments, entity="firm", time="year")


def two_equations(rng, size, strength, nuisance, rows=300):
    """z2 is an instrument for the second equation, and is in the first one's error."""
    (x, noise, z), errors = regressor(rng, size, rows, strength), rng.standard_normal((2, size, rows))
    return {"y": x + 0.8 * noise + errors[0] + z["z2"], "w": 50 * (x - 0.5 * noise + errors[1]), "x": x, **z}


def system(data, cov):
    lists = [["z0", "z1"], ["1", "z1", "z2"]]
    return gs.GMM(["y - b * x", "w - 50 * b * x"], data, ["b"], instruments=lists, cov=cov)


def counts(rng, size, strength, nuisance, rows=1000):
    (x, noise, z), state = regressor(rng, size, rows, strength), np.arange(rows) % 15
    return {"y": rng.poisson(np.exp(1 + 0.2 * np.sin(state) + 0.3 * x + 0.3 * noise)), "x": x, "state": state, **z}


def poisson(data, cov):
    options = {"instruments": ["z0", "z1", "z2"], "controls": {"xb": "C(state)"}, "cov": cov}
    return gs.GMM("y * exp(-b * x - xb) - 1", data, {"b": (-1, 1.5)}, **options)


RESPONSE_COVARIANCE = 0.5 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))


def responses(rng, size, strength, nuisance):
    means = np.sqrt(3 * STRENGTHS[strength]) * 0.7 ** np.arange(4)
    return {f"r{h}": each for h, each in enumerate(rng.multivariate_normal(means, RESPONSE_COVARIANCE, size).T)}


def decay(data, cov):
    estimates = {name: np.ravel(each)[0] for name, each in data.items()}
    return gs.MinimumDistance([f"r{h + 1} - b * r{h}" for h in range(3)], estimates, RESPONSE_COVARIANCE, ["b"])


def outcomes(rng, size, strength, nuisance, rows=300):
    x, noise, z = regressor(rng, size, rows, strength)
    return {"y": x + 0.8 * noise + 0.6 * rng.standard_normal(x.shape), "x": x, **z}


def median(data, cov):
    return gs.GMM("(y <= b * x) - 0.5", data, {"b": (-5, 5)}, instruments=["1", "z0", "z1", "z2"], cov=cov)


def table_of_counts(rng, size, strength, nuisance, rows=1000):
    """Each of the 16 combinations of two instruments, a treatment and an error, with its number of cases."""
    z0, z1, x, error = np.indices((2, 2, 2, 2)).reshape(4, -1)
    treated = 0.3 + 0.4 * error + np.sqrt(STRENGTHS[strength] / rows) * (z0 + z1 - 1)
    cases = rng.multinomial(rows, np.where(x, treated, 1 - treated) / 8, size)
    return {"y": x + error, "x": x, "z0": z0, "z1": z1, "cases": cases}


def counted(data, cov):
    return gs.IV("y ~ [x ~ z0 + z1]", data, cov=cov, weights="cases", weight_type="frequency")


def design(label, generate, declare, values, setting=ROBUST, share=1.0, name="b"):
    return Design(label, generate, declare, lambda nuisance: {name: values}, setting, setting, share)


MODEL_DESIGNS = [
    design("Difference GMM, 200 firms, k = 6", dynamic_panel, difference_gmm, (0.5, 0.25), BY_ENTITY),
    design("Two equations, n = 300, k = 5", two_equations, system, (1, 0.7)),
    design("Poisson, n = 1000, 15 dummies, k = 3", counts, poisson, (0.3, 0.1), share=0.4),
    design("Minimum distance, k = 3", responses, decay, (0.7, 0.5), KNOWN),
    design("Median regression, n = 300, k = 4", outcomes, median, (1, 0.6)),
    design("Frequency weights, 1,000 cases, k = 2", table_of_counts, counted, (1, 0.6), share=0.4, name="x"),
]
