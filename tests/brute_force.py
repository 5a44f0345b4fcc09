"""The search over nuisance parameters against dense brute force, on seeded problems with several minima.

The brute force has its own literal formulas. A search that stops above the grid's minimum has missed it.
"""

import numpy as np
from scipy import ndimage, special

import gmmsplit as gs

# For one and for two nuisance parameters: their term in the residual, and its derivatives.
TERMS = {
    1: [
        ("2 * sin(g * w)", ["2 * w * cos(g * w)"]),
        ("exp(g * w / 6)", ["w / 6 * exp(g * w / 6)"]),
        ("g * w", ["w + 0 * g"]),
        ("(g**3 - 4 * g) * w / 3 + cos(2 * g) * v", ["(g**2 - 4 / 3) * w - 2 * sin(2 * g) * v"]),
    ],
    2: [
        ("sin(g * w) + h * v", ["w * cos(g * w)", "v + 0 * g"]),
        ("exp((g * w + h * v) / 6)", ["w / 6 * exp((g * w + h * v) / 6)", "v / 6 * exp((g * w + h * v) / 6)"]),
        ("g * w + h * v", ["w + 0 * g", "v + 0 * g"]),
        (
            "(g**2 - 3) * w / 2 + sin(2 * h) * v + g * h * z0 / 5",
            ["g * w + h * z0 / 5", "2 * cos(2 * h) * v + g * z0 / 5"],
        ),
    ],
}
TESTS = [("s", "projection"), ("k", "projection"), ("split", "projection"), ("k", "robins"), ("split", "robins")]


def evaluate(text, data, g, h):
    return eval(text, {"sin": np.sin, "cos": np.cos, "exp": np.exp, "g": g, "h": h, **data})


def problem(seed):
    rng, dimension = np.random.default_rng(seed), 1 + seed % 2
    rows, count = 120, dimension + 1 + int(rng.integers(3))
    z, error = rng.standard_normal((count, rows)), rng.standard_normal(rows)
    data = {f"z{j}": z[j] for j in range(count)}
    for name in "xwv":
        data[name] = rng.choice([0.03, 0.2, 1]) * rng.standard_normal(count) @ z + 0.7 * (
            error + rng.standard_normal(rows)
        )
    term, derivatives = TERMS[dimension][seed // 2 % 4]
    data["y"] = 0.5 * data["x"] + evaluate(term, data, 1.2, -0.7) + rng.choice([0.1, 1]) * error * (1 + 0.3 * abs(z[0]))
    params = dict(list({"b": (-3, 3), "g": (-5, 5), "h": (-4, 4)}.items())[: 1 + dimension])
    model = gs.GMM(f"y - b * x - ({term})", data, params, instruments=["1", *(f"z{j}" for j in range(count))])
    return model, data, term, derivatives, 0.5 + rng.choice([0, 0.3, 1, 2]) * rng.standard_normal()


def statistics(data, term, derivatives, null, g, h):
    """S, then the joint statistic and its nuisance part for K and for split, at each point."""
    z = np.column_stack([np.ones(120), *(values for name, values in data.items() if name[0] == "z")])
    residual = data["y"] - null * data["x"] - evaluate(term, data, g[:, None], h[:, None])
    slopes = np.stack(
        [*(evaluate(text, data, g[:, None], h[:, None]) for text in derivatives), data["x"] + 0 * residual], 1
    )
    f = residual[:, :, None] * z

    def outer(left, right):
        return left.swapaxes(1, 2) @ right

    def quadratic(score, variance):
        return outer(score, np.linalg.solve(variance, score))[:, 0, 0]

    def joint_and_nuisance(score, variance):
        return quadratic(score, variance), quadratic(score[:, :-1], variance[:, :-1, :-1])

    total, covariance = f.sum(axis=1)[:, :, None], outer(f, f)
    direction = np.linalg.solve(covariance, total)
    adjusted = ((slopes * (1 - (f @ direction).swapaxes(1, 2))) @ z).swapaxes(1, 2)
    k = joint_and_nuisance(outer(adjusted, direction), outer(adjusted, np.linalg.solve(covariance, adjusted)))
    weights = np.linalg.solve(outer(f[:, :60], f[:, :60]), (slopes[:, :, :60] @ z[:60]).swapaxes(1, 2))
    tested = f[:, 60:] @ weights
    return quadratic(total, covariance), *k, *joint_and_nuisance(tested.sum(axis=1)[:, :, None], outer(tested, tested))


def check(seed, density=1.0):
    """For each test: the search's statistic, the grid's, and the critical value. Then S's local minima.

    The first three columns are those; the fourth is the literal statistic where the search says that it ended.
    """
    model, data, term, derivatives, null = problem(seed)
    sides = (
        [np.linspace(-5, 5, int(20_000 * density))]
        if len(derivatives) == 1
        else [np.linspace(-b, b, 2 * int(125 * density)) for b in (5, 4)]
    )
    mesh = np.meshgrid(*sides)
    pieces = np.array_split(np.column_stack([mesh[0].ravel(), mesh[-1].ravel()]), 1 + mesh[0].size // 1000)
    s, k, k_nuisance, split, split_nuisance = np.hstack(
        [statistics(data, term, derivatives, null, *piece.T) for piece in pieces]
    )
    grid = [
        s.min(),
        k.min(),
        split.min(),
        np.min(k - k_nuisance, where=s <= special.chdtri(model.provenance.moments, 0.01), initial=np.inf),
        np.min(split - split_nuisance, where=split_nuisance <= special.chdtri(len(derivatives), 0.01), initial=np.inf),
    ]
    results = [model.test({"b": null}, method=method, nuisance=nuisance) for method, nuisance in TESTS]
    surface = s.reshape(mesh[0].shape)
    minima = int(np.sum(surface == ndimage.minimum_filter(surface, 9, mode="nearest")))
    g, h = np.array([list(result.nuisance_value.values()) for result in results]).T[[0, -1]]
    s, k, k_nuisance, split, split_nuisance = statistics(data, term, derivatives, null, g, h)
    first_steps = [
        s[3] / special.chdtri(model.provenance.moments, 0.01),
        split_nuisance[4] / special.chdtri(len(derivatives), 0.01),
    ]
    scores = [k[3] - k_nuisance[3], split[4] - split_nuisance[4]]
    attained = [s[0], k[1], split[2], *np.where(np.less(first_steps, 1 + 1e-4), scores, np.inf)]
    searched, critical = ([getattr(result, name) for result in results] for name in ("statistic", "critical_value"))
    return np.column_stack([searched, grid, critical, attained]), minima
