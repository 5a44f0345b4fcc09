"""Chaudhuri, Richardson, Robins and Zivot (2007): Tables 1 and 2, and the power curves of Figures 1 to 18."""

import itertools
from functools import partial

import numpy as np

from .common import add_legend, draw_curves, instruments, panels, percent_rejected, published, side_by_side

ROWS, INSTRUMENTS, DRAWS = 100, 4, 10_000
CORRELATIONS = [(0.5, 0.5), (0.1, 0.99), (0.99, 0.1)]
# The paper holds its instruments fixed, but does not publish them.
Z = np.random.default_rng(0).standard_normal((INSTRUMENTS, ROWS))
REACH = {1: 4.0, 10: 2.0, 100: 0.5}


def tests(alpha):
    """Both steps of the Robins test are at the column's level."""
    options = {
        "ussiv": {"method": "split", "nuisance": "plugin"},
        "projection_split": {"method": "split", "nuisance": "projection"},
        "robins": {"method": "split", "nuisance": "robins", "alpha": 2 * alpha, "first_step_alpha": alpha},
        "projection_ar": {"method": "s", "nuisance": "projection"},
        "k": {"method": "k", "nuisance": "plugin"},
    }
    return {name: {"alpha": alpha, "variant": "crrz2007", **test} for name, test in options.items()}


def economy(rng, size, mu_beta, mu_gamma, rho_ux, rho_uw):
    vx, vw, own = rng.standard_normal((3, size, ROWS))
    u = rho_ux * vx + rho_uw * vw + np.sqrt(1 - rho_ux**2 - rho_uw**2) * own
    x = np.sqrt(mu_beta / ROWS) * Z.sum(axis=0) + vx
    w = np.sqrt(mu_gamma / ROWS) * ((-1) ** np.arange(1, INSTRUMENTS + 1) @ Z) + vw
    return {"y": x + 10 * w + u, "x": x, "w": w} | {f"z{j}": z for j, z in enumerate(Z)}


def rejections(chosen, draws, curve, mu_beta, mu_gamma, share, rho_ux, rho_uw, seed):
    generate = partial(economy, mu_beta=mu_beta, mu_gamma=mu_gamma, rho_ux=rho_ux, rho_uw=rho_uw)
    formula, testing = f"y ~ 0 + [x + w ~ {instruments(INSTRUMENTS)}]", np.arange(ROWS) < share * ROWS
    return percent_rejected(generate, formula, testing, chosen, {"x": 1 + REACH[mu_beta] * curve}, draws, seed)


def tables(run):
    paper = published("crrz2007_tables_1_2.csv", 5)
    chosen = {f"{name} {level}%": test for level in (1, 5, 10) for name, test in tests(level / 100).items()}
    found = run.each(partial(rejections, chosen, run.draws(DRAWS), np.zeros(1)), paper.index)
    ours = [{test: values[0] for test, values in row.items()} for row in found]
    return [side_by_side("CRRZ 2007, Tables 1 and 2", paper, ours, group=lambda column: column.split()[0])]


def figures(run):
    """One file for each share and meaning of "strong": three of the paper's figures, as rows."""
    shares, strengths = ([0.75], [100]) if run.quick else ([0.75, 0.25, 0.5], [10, 100])
    curve = np.linspace(-1, 1, 13)
    layout = {
        (share, strong): [(*mu, share, *rho) for rho in CORRELATIONS for mu in itertools.product((1, strong), repeat=2)]
        for share in shares
        for strong in strengths
    }
    designs = sorted({design for each in layout.values() for design in each})
    found = dict(
        zip(designs, run.each(partial(rejections, tests(0.05), run.draws(DRAWS), curve), designs), strict=True)
    )
    for (share, strong), each in layout.items():
        figure, axes = panels(3, 4)
        for ax, design in zip(axes.flat, each, strict=True):
            title = r"$\mu_\beta$={0}, $\mu_\gamma$={1}, $\rho_{{uX}}$={3}, $\rho_{{uW}}$={4}".format(*design)
            draw_curves(ax, REACH[design[0]] * curve, found[design], title, r"$\beta_0 - \beta$")
            ax.set_ylim(0, 100)
        add_legend(figure)
        run.save(figure, f"crrz2007_power_share{round(100 * share)}_strong{strong}.png")
    return []
