"""Guggenberger, Kleibergen and Mavroeidis (2017): Table 1, Figures 1 to 4, and the refinement of section 2.6."""

import numpy as np
from scipy import special

import gmmsplit as gs

from .common import add_legend, draw_curves, markdown, panels, published, side_by_side
from .gkm_power_bound import powers

INSTRUMENTS, NULL_DRAWS, POWER_DRAWS = 5, 1_000_000, 100_000


def tables(run):
    paper = published("gkm2017_table_1.csv", 1)
    exact = gs.critical_values.gkm(paper.index.to_numpy(), INSTRUMENTS - 1)
    excess = paper["critical_value"].to_numpy() - exact
    section = side_by_side("GKM 2017, Table 1", paper, {"critical_value": exact}, digits=3)
    return [f"{section}\nThe table, being rounded up, is too high by {excess.min():.3f} to {excess.max():.3f}.\n"]


def critical_functions():
    """Each test's critical value, as a function of the largest root."""
    grid = np.geomspace(1e-3, 1e5, 1500)
    exact, unconditional = gs.critical_values.gkm(grid, INSTRUMENTS - 1), special.chdtri(INSTRUMENTS - 1, 0.05)
    table = published("gkm2017_table_1.csv", 1)["critical_value"]
    roots, values = np.r_[0, table.index], np.r_[0, table]
    refined = np.where(np.arange(len(values)) <= 8, values / 5, values)  # the eight smallest are divided by five
    return {
        "conditional": lambda root: np.interp(root, grid, exact),
        "conditional, Table 1": lambda root: np.interp(root, roots, values),
        "refined": lambda root: np.interp(root, roots, refined),
        "unconditional": lambda root: unconditional,
    }


def rejections(noncentralities, draws):
    """With a known covariance, the two roots are the eigenvalues of a noncentral Wishart matrix, (2.9)."""
    noise = np.random.default_rng(0).standard_normal((2, INSTRUMENTS, draws))
    gram = np.einsum("ikn,jkn->ijn", noise, noise)
    tests, curves = critical_functions(), {}
    for first, second in np.sqrt(noncentralities):
        top = gram[0, 0] + first * (2 * noise[0, 0] + first)
        bottom = gram[1, 1] + second * (2 * noise[1, 1] + second)
        radius = np.hypot((top - bottom) / 2, gram[0, 1] + first * noise[1, 0] + second * noise[0, 1])
        least, largest = (top + bottom) / 2 - radius, (top + bottom) / 2 + radius
        for name, critical in tests.items():
            curves.setdefault(name, []).append(100 * np.mean(least > critical(largest)))
    return {name: np.array(values) for name, values in curves.items()}


def beside_the_bound(run):
    """Both panels of Figure 3, and the right panel of Figure 4. The paper's conditional test uses its Table 1."""
    least = np.array([1, 5, 20] if run.quick else [0.25, 0.5, 1, 2, 3.5, 5, 7.5, 10, 15, 20, 30])
    gaps = [0, 8] if run.quick else [0, 2, 8, 32, 64]
    tests = {name: each for name, each in critical_functions().items() if name != "conditional"}
    found = powers(INSTRUMENTS, tests, [(kappa + gap, kappa) for gap in gaps for kappa in least])
    found = {name: values.reshape(len(gaps), -1) for name, values in found.items()}
    shortfall = {name: found["power bound"] - found[name] for name in tests}

    figure, ((left, middle, right),) = panels(1, 3)
    for ax, name in ((left, "conditional, Table 1"), (right, "refined")):
        curves = {rf"$\kappa_1 - \kappa_2$ = {gap}": -row for gap, row in zip(gaps, shortfall[name], strict=True)}
        draw_curves(ax, least, curves, name[0].upper() + name[1:], r"$\kappa_2$", "power less the bound, points")
    right.sharey(left)
    draw_curves(middle, least, {name: rows[0] for name, rows in found.items()}, "Power", r"$\kappa_1 = \kappa_2$")
    for ax in (left, middle):
        ax.legend(frameon=False, fontsize="small")
    run.save(figure, "gkm2017_power_bound.png")

    along = [[name, *(f"{value:.1f}" for value in rows[0])] for name, rows in found.items()]
    worst = [[name, f"{gap.max():.1f}", f"{gap[:, least >= 5].max():.1f}"] for name, gap in shortfall.items()]
    tables = (
        markdown(["Power, %, at equal roots of", *(f"{kappa:g}" for kappa in least)], along),
        markdown(["Test", "Most points below the bound", "The same, if the smaller root is at least 5"], worst),
    )
    return "## GKM 2017, the power bound of Figures 3 and 4\n\n" + "\n\n".join(tables) + "\n"


def figures(run):
    figure, axes = panels(2, 2)
    for ax, k in zip(axes.flat, (2, 5, 10, 20), strict=True):
        limit = special.chdtri(k - 1, 0.05)
        roots = np.linspace(0, 8 * limit, 200)
        curves = {"conditional": gs.critical_values.gkm(roots, k - 1), "chi-squared": np.full(200, limit)}
        draw_curves(ax, roots, curves, f"k = {k}", r"largest root $\hat\kappa_1$", "95% quantile")
    add_legend(figure)
    run.save(figure, "gkm2017_figure1.png")

    strengths, distances = np.geomspace(1, 101, 42) - 1, np.linspace(0, 30, 31)
    null = rejections([(kappa, 0) for kappa in strengths], run.draws(NULL_DRAWS))
    power = rejections([(kappa, kappa) for kappa in distances], run.draws(POWER_DRAWS))
    figure, axes = panels(1, 2)
    draw_curves(axes[0, 0], strengths, null, "Under the null", r"$\kappa_1$")
    draw_curves(axes[0, 1], distances, power, "Power", r"$\kappa_1 = \kappa_2$")
    add_legend(figure)
    run.save(figure, "gkm2017_figures2to4.png")
    rows = [
        [
            name,
            *(
                f"{value:.2f}"
                for value in (null[name][0], null[name].max(), (power[name] - power["unconditional"]).max())
            ),
        ]
        for name in null
    ]
    header = ["Test", "Null rate at kappa = 0, %", "Largest null rate, %", "Largest gain in power, points"]
    return [f"## GKM 2017, Figures 2 to 4\n\n{markdown(header, rows)}\n", beside_the_bound(run)]
