"""Statistics on a 200 x 200 CCAPM grid, beside a NumPy loop with hand-written Jacobians, and JAX."""

import importlib.util
from functools import partial

import autograd.numpy as anp
import numpy as np
from ccapm import euler_model

import gmmsplit as gs

from .timing import Row, best_in_turn, best_of, faster

DATA = gs.datasets.load("ccapm")
COLUMNS = DATA[["growth", "stock", "bill"]].to_numpy()
GROWTH, RETURNS = COLUMNS[1:, :1], COLUMNS[1:, 1:]
LOG_GROWTH = np.log(GROWTH)
Z = np.column_stack([np.ones(201), COLUMNS[:-1]])
POINTS = np.stack(np.meshgrid(np.linspace(0.6, 2, 200), np.linspace(-20, 200, 200)), axis=-1).reshape(-1, 2)
# The peers get orthonormal instruments too; with the raw ones they lose six digits, and cannot be compared.
Z = np.linalg.qr(Z)[0]


def statistic(xp, method, theta):
    """One point, as an economist would write it. `xp` is NumPy or JAX's."""

    def moments(residuals):
        return (residuals[:, :, None] * Z[:, None, :]).reshape(201, 8)

    priced = RETURNS * xp.exp(-theta[1] * LOG_GROWTH)
    f = moments(theta[0] * priced - 1)
    if method == "s":
        total = f.sum(axis=0)
        return total @ xp.linalg.solve(f.T @ f, total)
    q = xp.stack([moments(priced), moments(-theta[0] * priced * LOG_GROWTH)])
    if method == "k":
        total, covariance = f.sum(axis=0), f.T @ f
        direction = xp.linalg.solve(covariance, total)
        jacobian = (q.sum(axis=1) - (f @ direction) @ q).T
        score, variance = jacobian.T @ direction, jacobian.T @ xp.linalg.solve(covariance, jacobian)
    else:
        tested = f[100:] @ xp.linalg.solve(f[:100].T @ f[:100], q[:, :100].sum(axis=1).T)
        score, variance = tested.sum(axis=0), tested.T @ tested
    return score @ xp.linalg.solve(variance, score)


def residuals(theta, data):
    discount = theta[0] * data["growth"] ** -theta[1]
    return anp.column_stack([discount * data["stock"] - 1, discount * data["bill"] - 1])


def with_jax(method):
    """JAX's jobs, for the whole grid at once and in batches. It gets whichever is faster."""
    if not importlib.util.find_spec("jax"):
        return []
    import jax

    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(jax.vmap(partial(statistic, jax.numpy, method)))

    def job(pieces):
        return np.concatenate([compiled(part) for part in np.split(POINTS, pieces)])

    jobs = [partial(job, 1), partial(job, 40)]
    for warm_up in jobs:
        warm_up()  # compiles, outside the timing
    return jobs


def run(options):
    instruments = ["1", "lag(growth)", "lag(stock)", "lag(bill)"]
    from_callable = gs.GMM(residuals, DATA, {"delta": (0.6, 2.0), "gamma": (-20, 200)}, instruments=instruments)
    for method in ("s", "k", "split"):
        loop, expected = best_of(2, lambda method=method: np.array([statistic(np, method, point) for point in POINTS]))
        ours = [partial(model.statistic, POINTS, method=method) for model in (euler_model(DATA), from_callable)]
        runs = best_in_turn(5, *ours, *with_jax(method))
        for _, found in runs:
            np.testing.assert_allclose(found, expected, rtol=1e-6)
        loop, (symbolic, traced, *jax) = loop / len(POINTS), [seconds / len(POINTS) for seconds, _ in runs]
        work = f"`{method}`, a grid point"
        yield faster(f"{work}, symbolic", symbolic, "NumPy loop", loop, 25)
        yield faster(f"{work}, symbolic", symbolic, "JAX", min(jax), 4) if jax else Row(f"{work}; JAX is not installed")
        yield faster(f"{work}, callable", traced, "NumPy loop", loop, 2)
