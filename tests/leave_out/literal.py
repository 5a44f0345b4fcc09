"""The leave-out formulas with dense n x n matrices, and small judge designs to try them on."""

import numpy as np
import pandas as pd


def indicators(codes):
    return 1.0 * (np.asarray(codes)[:, None] == np.unique(codes))


def projection(columns):
    return columns @ np.linalg.pinv(columns, 1e-10) if columns.size else np.zeros((len(columns),) * 2)


class Literal:
    def __init__(self, controls, instruments, cluster=None, nested=None):
        rows = len(controls)
        cluster = np.arange(rows) if cluster is None else np.asarray(cluster)
        self.sums = indicators(cluster).T
        self.same = cluster[:, None] == cluster
        self.without_controls = np.eye(rows) - projection(controls)
        self.m = np.eye(rows) - projection(np.hstack([controls, instruments]))
        self.h = self.without_controls - self.m
        self.k = round(np.trace(self.h))
        i, j = np.nonzero(self.same)
        theta = np.zeros((rows, rows))
        theta[i, j] = np.linalg.lstsq(self.m[np.ix_(i, i)] * self.m[np.ix_(j, j)], self.h[i, j], 1e-10)[0]
        self.a = self.h - self.m @ theta @ self.m
        kept_by_nested = 1 if nested is None else 1 - np.diag(projection(nested))
        self.inflation = np.sqrt(kept_by_nested / np.diag(self.without_controls))

    def pairs(self, first, second):
        return self.sums @ ((self.inflation * first)[:, None] * self.a * (self.inflation * second)) @ self.sums.T

    def parts(self, errors, regressors, extra=0.0):
        """T, B, C and kappa. The regressors are p x n, and `extra` is added to each row's term of B."""
        e = self.without_controls @ errors
        x = np.atleast_2d(regressors) @ self.without_controls
        terms = (self.inflation * (x @ self.a * e + self.a @ e * x) + extra) @ self.sums.T
        both = np.array([np.triu(self.pairs(e, each) + self.pairs(each, e), 1).ravel() for each in x])
        return x @ self.a @ e, terms @ terms.T, both @ both.T, x @ (self.h * self.same) @ e / self.k

    def variance(self, *arguments):
        total, by_cluster, by_pair, own = self.parts(*arguments)
        root = np.linalg.cholesky(by_pair)
        unfloored = by_cluster - by_pair - np.outer(own, total) - np.outer(total, own)
        values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, unfloored).T))
        return root @ vectors @ np.diag(np.maximum(values, 1)) @ vectors.T @ root.T

    def statistic(self, *arguments):
        total = self.parts(*arguments)[0]
        return total @ np.linalg.solve(self.variance(*arguments), total)

    def jackknife_ar(self, errors):
        e = self.without_controls @ errors
        return e @ self.a @ e / np.sqrt(2 * np.sum(self.pairs(e, e) ** 2))

    def ujive(self, y, x):
        d = (self.h * self.same) @ np.linalg.pinv(self.m * self.same, 1e-10)
        operator = self.h - d @ self.m
        instrument = operator @ x
        estimate = instrument @ y / (instrument @ x)
        e = y - estimate * x
        terms = instrument * (self.without_controls @ e) + self.m @ x * (operator.T @ e)
        return estimate, np.linalg.norm(self.sums @ terms) / abs(instrument @ x)


def courts(seed=0, rows=180, count=5, judges=3, strength=0.8):
    """Each court has its own judges and shifts. A `region` cuts across the courts."""
    rng = np.random.default_rng(seed)
    court = np.arange(rows) * count // rows
    judge = court * judges + rng.integers(judges, size=rows)
    age, first, second, noise = rng.standard_normal((4, rows))
    leniency = strength * rng.standard_normal((2, count * judges))[:, judge]
    x = leniency[0] + first + age
    return pd.DataFrame(
        {
            "y": 0.5 * x + court + age + (0.6 * first + noise) * (1 + court / count),
            "x": x,
            "other": leniency[1] + second,
            "age": age,
            "judge": judge,
            "court": court,
            "shift": court * 100 + rng.integers(max(rows // count // 4, 2), size=rows),
            "region": rng.integers(rows // 4, size=rows),
            "weight": rng.uniform(0.3, 3, rows),
        }
    )
