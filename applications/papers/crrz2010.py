"""Chaudhuri, Richardson, Robins and Zivot (2010): Table 1 and Figure 1."""

from functools import partial

import numpy as np
from scipy import special

import gmmsplit as gs
from gmmsplit._methods.split import SplitTest

from .common import (
    add_legend,
    draw_curves,
    first_data_set,
    instruments,
    panels,
    percent_rejected,
    published,
    side_by_side,
)

DRAWS, BETA, GAMMA = 10_000, 0.5, 1.0
STRENGTH = {"none": 0.0, "weak": 1.1547, "strong": 20.0}
ERROR_ROOT = np.linalg.cholesky([[1, 0.8, 0.8], [0.8, 1, 0.3], [0.8, 0.3, 1]])
TESTS = {
    f"projection {level}%": {"method": "split", "nuisance": "projection", "alpha": level / 100} for level in (5, 10)
} | {
    f"robins {first}%+{second}%": {"method": "split", "alpha": (first + second) / 100, "first_step_alpha": first / 100}
    for first, second in ((4, 1), (1, 4), (1, 5), (5, 5))
}


def condensed_instruments(z):
    """k + 3 rows that stand for a whole subsample: the triangular factor of its instruments, then zeros."""
    return np.vstack([np.linalg.qr(z, mode="r"), np.zeros((3, z.shape[1]))])


def condensed_errors(rng, size, rows, k):
    """Standard errors for those rows, which give every statistic the distribution that all the rows would.

    The statistics see normal errors only through k rotated rows, and through the residual covariance, a
    Wishart matrix. The last three rows are its Bartlett factor, rescaled to three degrees of freedom.
    """
    errors = rng.standard_normal((size, k + 3, 3))
    factor = np.triu(errors[:, k:], 1)
    factor[:, range(3), range(3)] = np.sqrt(rng.chisquare(rows - k - np.arange(3), (size, 3)))
    errors[:, k:] = factor * np.sqrt(3 / (rows - k))
    return errors


def design(n, beta_strength, gamma_strength, k):
    """The generating function, the formula and the split. A sample of 10,000 is drawn in condensed form."""
    z = np.column_stack([np.ones(n), np.random.default_rng(0).standard_normal((n, k - 1))])
    halves = np.split(z, [3 * n // 4])
    if n > 1000:
        z = np.vstack([condensed_instruments(half) for half in halves])
    # The paper's equal coefficients would have rank one, so those of w alternate in sign.
    x_mean = z.sum(axis=1) * STRENGTH[beta_strength] / np.sqrt(n)
    w_mean = z @ (-1.0) ** np.arange(k) * STRENGTH[gamma_strength] / np.sqrt(n)

    def generate(rng, size):
        if n > 1000:
            errors = np.hstack([condensed_errors(rng, size, len(half), k) for half in halves])
        else:
            errors = rng.standard_normal((size, n, 3))
        u, vx, vw = np.tensordot(ERROR_ROOT, errors, axes=(1, 2))
        x, w = x_mean + vx, w_mean + vw
        return {"y": BETA * x + GAMMA * w + u, "x": x, "w": w} | {f"z{j}": column for j, column in enumerate(z.T)}

    return generate, f"y ~ 0 + [x + w ~ {instruments(k)}]", np.arange(len(z)) < (k + 3 if n > 1000 else len(halves[0]))


def infeasible(generate, formula, split, nulls, draws, seed):
    """The efficient score test at the true gamma. No user could run it, so it has no public interface."""
    model = gs.IV(formula, first_data_set(generate), cov="homoskedastic", split=split)
    columns = generate(np.random.default_rng(seed).spawn(1)[0], draws)
    source = model._prepared.stacked({name: np.atleast_2d(values) for name, values in columns.items()})
    test = SplitTest(source)
    scores = [
        source.map(
            lambda batch: (test.score(batch, [1, 0])[:, 1],), np.tile([null, GAMMA], (draws, 1)), np.arange(draws)
        )[0]
        for null in nulls
    ]
    return 100 * np.mean(np.square(scores) > special.chdtri(1, 0.05), axis=1)


def rejections(draws, curve, n, beta_strength, gamma_strength, k, seed):
    setting, nulls = design(n, beta_strength, gamma_strength, k), BETA + curve * reach(beta_strength)
    found = percent_rejected(*setting, TESTS, {"x": nulls}, draws, seed)
    return found | {"infeasible 5%": infeasible(*setting, nulls, draws, seed)}


def reach(beta_strength):
    return 0.2 if beta_strength == "strong" else 5.0


def tables(run):
    paper = published("crrz2010_table_1.csv", 4)
    found = run.each(partial(rejections, run.draws(DRAWS), np.zeros(1)), paper.index)
    ours = [{test: values[0] for test, values in row.items()} for row in found]
    return [side_by_side("CRRZ 2010, Table 1", paper, ours, group=lambda column: column.split()[0])]


def figures(run):
    curve = np.linspace(-1, 1, 41)
    found = run.each(
        partial(rejections, run.draws(DRAWS), curve), [(100, strength, "strong", 4) for strength in STRENGTH]
    )
    figure, axes = panels(1, 3)
    for ax, strength, curves in zip(axes.flat, STRENGTH, found, strict=True):
        draw_curves(
            ax, curve * reach(strength), curves, rf"identification of $\beta$: {strength}", r"$\beta_0 - \beta$"
        )
    add_legend(figure)
    run.save(figure, "crrz2010_figure1.png")
    return []
