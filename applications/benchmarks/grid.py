"""Statistics on a 200 x 200 CCAPM grid, beside a NumPy loop with hand-written Jacobians, and JAX."""

import importlib.util
from functools import partial

import autograd.numpy as anp
import numpy as np
from ccapm import euler_model

import gmmsplit as gs

from .timing import Row, best_of, faster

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
    import jax

    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(jax.vmap(partial(statistic, jax.numpy, method)))
    best_time, result = np.inf, None
    for pieces in (1, 40):  # JAX gets whichever batch size suits it better
        parts = np.split(POINTS, pieces)
        compiled(parts[0]).block_until_ready()
        seconds, result = best_of(3, lambda parts=parts: np.concatenate([compiled(part) for part in parts]))
        best_time = min(best_time, seconds)
    return best_time, result


def run(options):
    symbolic = euler_model(DATA)
    instruments = ["1", "lag(growth)", "lag(stock)", "lag(bill)"]
    from_callable = gs.GMM(residuals, DATA, {"delta": (0.6, 2.0), "gamma": (-20, 200)}, instruments=instruments)
    for method in ("s", "k", "split"):
        loop, expected = best_of(2, lambda method=method: np.array([statistic(np, method, point) for point in POINTS]))
        times = {}
        for kind, model in (("symbolic", symbolic), ("callable", from_callable)):
            times[kind], found = best_of(10, partial(model.statistic, POINTS, method=method))
            np.testing.assert_allclose(found, expected, rtol=1e-6)
        count = len(POINTS)
        yield faster(f"`{method}`, a grid point, symbolic", times["symbolic"] / count, "NumPy loop", loop / count, 25)
        if importlib.util.find_spec("jax"):
            seconds, found = with_jax(method)
            np.testing.assert_allclose(found, expected, rtol=1e-6)
            yield faster(f"`{method}`, a grid point, symbolic", times["symbolic"] / count, "JAX", seconds / count, 4)
        else:
            yield Row(f"`{method}` beside JAX, which is not installed")
        yield faster(f"`{method}`, a grid point, callable", times["callable"] / count, "NumPy loop", loop / count, 2)
