"""Studies of real size with strong parameters, in processor time, beside a plain NumPy loop over a grid.

Each study gives the package's job, and the S statistic at one point as a user might write it. The loop only
evaluates S on a grid, and must agree with the package there. The package also finds exact ends, and other tests.
"""

import itertools
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from scipy import special, stats

import gmmsplit as gs

from .timing import Row, duration, peak_megabytes


def s_statistic(moments, kept=1.0):
    total = moments.sum(axis=0)
    return total @ np.linalg.solve((moments.T / kept) @ moments, total)


def supply_and_demand():
    rng = np.random.default_rng(1)
    income, taste, wage, weather, demand, supply = rng.standard_normal((6, 500))
    price = (income + taste - wage - weather + demand - supply) / 2
    data = pd.DataFrame({"income": income, "taste": taste, "wage": wage, "weather": weather, "price": price})
    data["quantity"] = income + taste - price + demand
    shifters = [["income", "taste"], ["wage", "weather"]]

    def declare():
        residuals = ["quantity - demand * price - xd", "quantity - supply * price - xs"]
        controls = {"xd": "income + taste", "xs": "wage + weather"}
        return gs.GMM(residuals, data, ["demand", "supply"], instruments=shifters[::-1], controls=controls)

    net = []
    for own, other in (shifters, shifters[::-1]):
        controls, rest = np.c_[np.ones(500), data[own]], data[["quantity", "price", *other]].to_numpy()
        net.append(rest - controls @ np.linalg.lstsq(controls, rest)[0])

    def s(slopes):
        return s_statistic(np.hstack([x[:, 2:] * (x[:, :1] - b * x[:, 1:2]) for x, b in zip(net, slopes, strict=True)]))

    return declare, lambda model: model.summary(["s", "k"]), s, [np.linspace(-2, 0, 101), np.linspace(0, 2, 101)]


def three_factors():
    rng = np.random.default_rng(1)
    factors, loadings = 0.5 + 4 * rng.standard_normal((700, 3)), rng.normal([[1], [0.5], [0.3]], 0.4, (3, 25))
    returns = (factors - 0.5 + [0.56, 0.16, 0.48]) @ loadings + 2 * rng.standard_normal((700, 25))
    data = pd.concat([pd.DataFrame(returns).add_prefix("r"), pd.DataFrame(factors).add_prefix("f")], axis=1)

    def declare():
        discount = "1 - b0 * (f0 - m0) - b1 * (f1 - m1) - b2 * (f2 - m2)"
        moments = [*(f"r{i} * ({discount})" for i in range(25)), "f0 - m0", "f1 - m1", "f2 - m2"]
        box = dict.fromkeys(["b0", "b1", "b2"], (-20, 20)) | dict.fromkeys(["m0", "m1", "m2"], (-5, 5))
        return gs.GMM(moments, data, box, strong=["m0", "m1", "m2"])

    centred = factors - factors.mean(axis=0)

    def s(prices):
        return s_statistic(returns - (returns - returns.mean(axis=0)) * (centred @ prices)[:, None])

    return declare, lambda model: model.summary(["s", "k"], params=["b2"]), s, [np.linspace(-0.05, 0.1, 31)] * 3


def trade(countries, years):
    rng = np.random.default_rng(1)
    rows = [(t, i, j) for t in range(years) for i, j in itertools.permutations(range(countries), 2)]
    data, size = pd.DataFrame(rows, columns=["year", "exporter", "importer"]), rng.standard_normal((years, countries))
    z1, z2, noise, error, distance = rng.standard_normal((5, len(data)))
    data = data.assign(z1=z1, z2=z2, distance=distance, treaty=1.0 * (0.5 * z1 + 0.3 * z2 + noise > 0.5))
    mean = np.exp(7 - 0.8 * distance + size[data["year"], data["exporter"]] + size[data["year"], data["importer"]])
    return data.assign(flow=mean * (np.exp(0.4 * data["treaty"] + 0.4 * error - 0.08) + 0.2 * np.tanh(noise)))


def gravity_model(data, effects):
    options = {"instruments": ["z1", "z2"], "controls": {"xb": f"distance + {effects}"}}
    return gs.GMM("flow - exp(b * treaty + xb)", data, {"b": (-2, 3)}, **options)


def gravity():
    data = trade(166, 1)
    dense = np.c_[data["distance"], np.eye(166)[data["exporter"]], np.eye(166)[data["importer"], 1:]]
    x, z, flow, treaty = (
        scipy.sparse.csr_array(dense),
        data[["z1", "z2"]].to_numpy(),
        *data[["flow", "treaty"]].T.values,
    )

    def s(b):
        index, step = x @ np.linalg.solve((x.T @ x).toarray(), x.T @ (np.log(flow.clip(1)) - b * treaty)), 1.0
        while np.abs(step).max() > 1e-9:
            mean = np.exp(index + b * treaty)
            inverse = np.linalg.inv((x.T @ (x * mean[:, None])).toarray())
            index = index + (step := x @ (inverse @ (x.T @ (flow - mean))))
        leverage = mean * (x * (x @ inverse)).sum(axis=1)
        return s_statistic((z - x @ (inverse @ (x.T @ (z * mean[:, None])))) * (flow - mean)[:, None], 1 - leverage)

    return (
        lambda: gravity_model(data, "C(exporter) + C(importer)"),
        lambda model: model.summary(["s", "clr"]),
        s,
        [np.linspace(-2, 3, 101)],
    )


def quantile():
    rng, rows = np.random.default_rng(1), 9000
    x, (error, taste) = np.c_[np.ones(rows), rng.standard_normal((rows, 9))], rng.standard_normal((2, rows))
    eligible = 1.0 * (rng.random(rows) < 0.4)
    joins = eligible * (taste + 0.5 * error > -0.6)
    wealth = 5 * joins + x.sum(axis=1) + 8 * error
    data = pd.DataFrame(x[:, 1:]).add_prefix("x").assign(eligible=eligible, joins=joins, wealth=wealth)

    def declare():
        options = {"instruments": ["eligible"], "controls": {"xb": " + ".join(f"x{j}" for j in range(9))}}
        return gs.GMM("(wealth <= a * joins + xb) - 0.5", data, {"a": (-10, 30)}, **options)

    def s(a):
        e, step = wealth - a * joins, 1.0
        e = e - x @ np.linalg.lstsq(x, e)[0]
        while np.abs(step).max() > 1e-7:
            bandwidth = min(e.std(), stats.iqr(e) / 1.349) * rows**-0.2
            weighted = x.T * np.exp(-((e / bandwidth) ** 2) / 2) / (bandwidth * np.sqrt(2 * np.pi))
            e = e + (step := x @ np.linalg.solve(weighted @ x, x.T @ (special.ndtr(-e / bandwidth) - 0.5)))
        net = eligible - x @ np.linalg.solve(weighted @ x, weighted @ eligible)
        return s_statistic((net * ((e <= 0) - 0.5))[:, None])

    return declare, lambda model: model.confidence_set("a", method="s"), s, [np.linspace(-10, 30, 401)]


# With the most seconds that each may take.
STUDIES = {
    "Supply and demand, 500 rows: S and K sets for both slopes": (supply_and_demand, 2),
    "Three factors with their means, 25 portfolios: S and K sets": (three_factors, 5),
    "Gravity, 166 countries: S and CLR sets": (gravity, 15),
    "Median IV, 9,000 rows and nine controls: the S set": (quantile, 3),
}
PANEL_SECONDS, PANEL_MEGABYTES = 60, 2000


def _timed(work):
    start = time.process_time()
    result = work()
    return time.process_time() - start, result


def _compared(label, study, most):
    declare, ask, s, axes = study()
    grid = np.array(list(itertools.product(*axes)))
    seconds, (model, _) = _timed(lambda: (model := declare(), ask(model)))
    loop, expected = _timed(lambda: np.array([s(point) for point in grid]))
    some = slice(None, None, len(grid) // 10)
    np.testing.assert_allclose(model.statistic(grid[some], method="s"), expected[some], rtol=1e-4, err_msg=label)
    beside = f"NumPy loop, S at {len(grid):,} points: {duration(loop)}"
    return Row(label, duration(seconds), beside, f"{seconds / loop:.2f}x its time", f"{most} s", seconds <= most)


def run(options):
    gravity_model(trade(12, 1), "C(exporter)").summary("s")  # imports are not timed
    for label, (study, most) in STUDIES.items():
        yield _compared(label, study, most)
    command = [sys.executable, "-m", __name__]
    seconds, megabytes = json.loads(
        subprocess.run(command, cwd=Path(__file__).parents[1], check=True, stdout=subprocess.PIPE).stdout
    )
    yield Row(
        "Gravity, 99,000 rows with 1,990 exporter-year and importer-year effects: S and CLR sets",
        f"{duration(seconds)}, {megabytes:.0f} MB",
        target=f"{PANEL_SECONDS} s, {PANEL_MEGABYTES / 1000:g} GB",
        met=seconds <= PANEL_SECONDS and not megabytes > PANEL_MEGABYTES,
    )


if __name__ == "__main__":  # the panel has a process of its own, so that the peak memory is its own
    panel, effects = trade(100, 10), "C(exporter):C(year) + C(importer):C(year)"
    elapsed, _ = _timed(lambda: gravity_model(panel, effects).summary(["s", "clr"]))
    print(json.dumps([elapsed, peak_megabytes()]))
