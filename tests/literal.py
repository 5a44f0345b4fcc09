"""The statistics written out one point at a time, sharing no code with the package."""

import numpy as np
from numpy.linalg import inv
from scipy.linalg import eigvalsh, sqrtm
from scipy.optimize import root


def long_run(a, b, weight=lambda lag: lag == 0, center=False, time=None, cluster=None):
    if center:
        a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    time = np.arange(len(a)) if time is None else time
    weights = weight(np.abs(time[:, None] - time)) if cluster is None else cluster[:, None] == cluster
    return a.T @ weights @ b / len(a)


def statistics(f, q, testing, center=False, wright=False, **options):
    """f is n x k and q is n x k x p. Per-row options (time, cluster) are cut down with the rows."""
    n, k, p = q.shape

    def cov(a, b, rows=slice(None), centered=center):
        own = {name: value[rows] if isinstance(value, np.ndarray) else value for name, value in options.items()}
        return long_run(a[rows], b[rows], center=centered, **own)

    mean, jacobian, precision = f.mean(axis=0), q.mean(axis=0), inv(cov(f, f))
    adjusted = np.column_stack([jacobian[:, j] - cov(q[:, :, j], f) @ precision @ mean for j in range(p)])
    score = adjusted.T @ precision @ mean
    found = {"s": n * mean @ precision @ mean, "k": n * score @ inv(adjusted.T @ precision @ adjusted) @ score}
    centred = inv(cov(f, f, centered=True))

    def noise_given_moments(j, m):
        cross = [cov(q[:, :, each], f, centered=True) for each in (j, m)]
        return cov(q[:, :, j], q[:, :, m], centered=True) - cross[0] @ centred @ cross[1].T

    if p == 1:
        r = n * adjusted[:, 0] @ inv(noise_given_moments(0, 0)) @ adjusted[:, 0]
    else:
        averaged = [[np.trace(centred @ noise_given_moments(j, m)) / k for m in range(p)] for j in range(p)]
        r = eigvalsh(n * adjusted.T @ centred @ adjusted, averaged)[0]
    found |= {"r": r, "clr": (found["s"] - r + np.sqrt((found["s"] - r) ** 2 + 4 * found["k"] * r)) / 2}

    def split_score(one):
        weights = inv(cov(f, f, ~one)) @ q[~one].mean(axis=0)
        return np.sqrt(one.sum()) * weights.T @ f[one].mean(axis=0), weights.T @ cov(
            f, f, ~one if wright else one
        ) @ weights

    g, omega = split_score(testing)
    noise = [[np.trace(precision @ cov(q[:, :, j], q[:, :, m], centered=True)) for m in range(p)] for j in range(p)]
    a = np.eye(p) if wright else inv(sqrtm(jacobian.T @ precision @ jacobian + noise))
    total = sum(inv(sqrtm(a @ variance @ a)) @ a @ each for each, variance in map(split_score, (testing, ~testing)))
    return found | {"split": g @ inv(omega) @ g, "css": total @ total / 2}


def residual_maker(values, controls):
    return values - controls @ np.linalg.lstsq(controls, values)[0]


def projection(values, onto):
    return values - residual_maker(values, onto)


def split_sample_forms(y, x, z, testing, controls=None):
    """Chaudhuri et al.'s (2010) pieces in the testing sample: y, X, the other sample's fit of X, and M_Z / dof."""
    halves = []
    for rows in (testing, ~testing):
        halves.append(
            [part[rows] if controls is None else residual_maker(part[rows], controls[rows]) for part in (y, x, z)]
        )
    (y1, x1, z1), (_, x2, z2) = halves
    dof = (
        len(y1)
        - np.linalg.matrix_rank(z1, 1e-8)
        - (0 if controls is None else np.linalg.matrix_rank(controls[testing]))
    )
    return y1, x1, z1 @ np.linalg.lstsq(z2, x2, rcond=1e-10)[0], residual_maker(np.eye(len(y1)), z1) / dof


def orthogonalized(moments, own, theta, start, step=1e-4):
    """Neyman's C(alpha) by row, with its derivatives: n x k and n x k x p.

    `moments(theta, gamma)` gives the rows of the other moments, and `own(theta, gamma)` those that determine gamma.
    """

    def slopes(function, at, size):
        return np.stack(
            [(function(at + move) - function(at - move)) / (2 * size) for move in size * np.eye(len(at))], -1
        )

    def rows(theta):
        gamma = root(lambda gamma: own(theta, gamma).mean(axis=0), start, tol=1e-13).x
        other, mine = (slopes(lambda gamma, f=f: f(theta, gamma).mean(axis=0), gamma, 1e-5) for f in (moments, own))
        return moments(theta, gamma) - own(theta, gamma) @ (other @ inv(mine)).T

    theta = np.atleast_1d(theta).astype(float)
    return rows(theta), slopes(rows, theta, step)


def index_moments(residual, z, x, theta, weights=1.0, step=1e-4):
    """The same for an index with the terms x: the rows, their derivatives, and the root of one less each leverage.

    `residual(theta, index)` gives the residuals and their slopes by the index.
    """

    def solved(theta):
        index = np.zeros(len(x))
        for _ in range(200):
            u, w = residual(theta, index)
            move = -x @ np.linalg.solve(x.T @ (x * (weights * w)[:, None]), x.T @ (weights * u))
            index += move / max(1, np.abs(move).max())
            if np.abs(move).max() < 1e-12:
                break
        w = weights * w
        fit = x @ inv(x.T @ (x * w[:, None]))
        return (z - fit @ (x.T @ (z * w[:, None]))) * (weights * u)[:, None], np.sqrt(1 - w * np.sum(fit * x, axis=1))

    theta = np.atleast_1d(theta).astype(float)
    slopes = [(solved(theta + move)[0] - solved(theta - move)[0]) / (2 * step) for move in step * np.eye(len(theta))]
    f, kept = solved(theta)
    return f, np.stack(slopes, axis=-1), kept


def s_k_and_clr(f, q, kept=None, **options):
    """For one parameter. With `kept`, each row is divided by it in the covariances."""
    n, mean, jacobian = len(f), f.mean(axis=0), q.mean(axis=0)[:, 0]
    f, q = (each if kept is None else each / kept.reshape(n, -1) for each in (f, q[:, :, 0]))
    precision = inv(long_run(f, f, **options))
    adjusted = jacobian - long_run(q, f, **options) @ precision @ mean
    s, k = n * mean @ precision @ mean, n * (adjusted @ precision @ mean) ** 2 / (adjusted @ precision @ adjusted)
    ff, qf, qq = (long_run(*pair, center=True, **options) for pair in ((f, f), (q, f), (q, q)))
    r = n * adjusted @ inv(qq - qf @ inv(ff) @ qf.T) @ adjusted
    return np.array([s, k, (s - r + np.sqrt((s - r) ** 2 + 4 * k * r)) / 2])
