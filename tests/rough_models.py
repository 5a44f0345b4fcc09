"""Generated models with strong parameters and awkward data: outliers, few clusters, few rows and rare events."""

import numpy as np
import pandas as pd
from scipy import special

import gmmsplit as gs

Z = ["z0", "z1", "z2"]


def data_for(seed):
    rng = np.random.default_rng(seed)
    n, tails = rng.choice([120, 200, 400]), rng.choice([2.5, 5, 50])
    z, (v, e, w, u) = rng.standard_normal((3, n)), rng.standard_t(tails, (4, n)).clip(-9, 9)
    x = rng.choice([0, 0.1, 0.5]) * z.sum(axis=0) + v
    index = 0.3 * x + 0.2 * w
    columns = {"x": x, "w": w, "v": z[0] - z[1] + 0.5 * u, "kind": rng.integers(rng.choice([3, 10]), size=n)}
    columns |= {"count": rng.poisson(np.exp(rng.choice([-0.5, 1]) + index)), "y": 1 + x + w + 0.5 * v + e}
    columns |= {"took": 1.0 * (rng.random(n) < special.expit(index - 0.5)), "firm": np.arange(n) * 24 // n}
    return pd.DataFrame(columns | dict(zip(Z, z, strict=True)))


def _indexed(residual):
    return lambda data, cov: gs.GMM(
        residual, data, {"b": (-2, 3)}, instruments=Z, controls={"xb": "w + C(kind)"}, cov=cov
    )


def _written(residuals, instruments, **strong):
    return lambda data, cov: gs.GMM(
        residuals, data, {"b": (-2, 3)} | strong, instruments=instruments, strong=list(strong), cov=cov
    )


KINDS = {
    "added error": _indexed("count - exp(b * x + xb)"),
    "multiplied error": _indexed("count * exp(-b * x - xb) - 1"),
    "logit": _indexed("took - logistic(b * x + xb)"),
    "written out": _written("count - exp(a + b * x + c * w)", ["1", "w", *Z], a=(-3, 3), c=(-2, 2)),
    "scale": _written("count - a * exp(b * x)", ["1", *Z], a=(0, 20)),
    "nonlinear": _written("y - w - a - b * x - 3 * sinh(c * v / 3)", ["1", *Z], a=(-9, 9), c=(-2, 2)),
    "endogenous term": _written("count * exp(-a - b * x - c * v) - 1", ["1", *Z], a=(-5, 5), c=(-2, 2)),
    "factor": _written(
        ["y * (1 - b * (w - m))", "count * (1 - b * (w - m))", "x * (1 - b * (w - m))", "w - m"], None, m=(-5, 5)
    ),
    "system": _written(
        ["y - a - b * x - c * w", "count + b * x - d - c * w"], ["1", "w", *Z[:2]], a=(-9, 9), c=(-9, 9), d=(-9, 9)
    ),
}


def rough_model(kind, seed):
    data = data_for(seed)
    return KINDS[kind](data, gs.Cluster("firm") if seed % 3 == 0 else "robust"), data


def largest_jump(model, method, points=201, rounds=9):
    """What is left of the roughest steps of the statistic's root, after magnifying them; and where that is."""
    grid = np.linspace(-2, 3, points)
    steps = np.nan_to_num(np.diff(np.sqrt(model.statistic(grid, method=method))))
    cells = np.argsort(-np.abs(steps - (np.r_[steps[1:], steps[-1]] + np.r_[steps[0], steps[:-1]]) / 2))[:4]
    low, high = grid[cells], grid[cells + 1]
    for _ in range(rounds):
        lines = np.linspace(low, high, 9).T
        steps = np.nan_to_num(np.diff(np.sqrt(model.statistic(lines.ravel(), method=method)).reshape(lines.shape)))
        cell, each = np.abs(steps - np.median(steps, axis=1, keepdims=True)).argmax(axis=1), np.arange(len(lines))
        low, high = lines[each, cell], lines[each, cell + 1]
    return np.abs(steps).max(), low[np.abs(steps).max(axis=1).argmax()]
