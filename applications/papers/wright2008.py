"""Wright (2008): Tables 1 and 2, Figure 1, and the power curves of Figures 2 and 3."""

from functools import partial

import numpy as np

import gmmsplit as gs

from .common import add_legend, draw_curves, instruments, markdown, panels, percent_rejected, published, side_by_side

ROWS = 100
# The paper gives no count for Table 2 or the power curves, nor the curves' k and R-squared.
DRAWS, LIMIT_DRAWS = 10_000, 100_000
CURVE_INSTRUMENTS, CURVE_R2 = 10, (0.1, 0.3)
TESTS = {
    "AR": {"method": "s", "small_sample": True},
    "K": {"method": "k"},
    "CLR": {"method": "clr"},
    "CSS": {"method": "css", "variant": "wright2008"},
}
SPLIT_TEST = {"SS": {"method": "split", "variant": "wright2008"}}


def economy(rng, size, rho, r2, k, omitted, normal):
    draws = rng.standard_normal((k + 3, size, ROWS))
    z, (u, other, left_out) = draws[:k], draws[k:]
    v = rho * u + np.sqrt(1 - rho**2) * other
    if not normal:
        u, v = (u**2 - 1) / np.sqrt(2), (v**2 - 1) / np.sqrt(2)
    x = np.sqrt(r2 / (1 - r2)) * z[0] + v
    if omitted:
        # The table is matched only if this instrument is orthogonal, in the sample, to the others.
        stack = z.swapaxes(0, 1)
        fitted = stack.swapaxes(1, 2) @ np.linalg.solve(stack @ stack.swapaxes(1, 2), stack @ left_out[:, :, None])
        x += omitted * (left_out - fitted[:, :, 0])
    return {"y": u, "x": x} | {f"z{j}": z[j] for j in range(k)}


def rejections(draws, nulls, omitted, normal, rho, r2, k, seed):
    """CSS splits the sample in half. The ordinary split test takes its weights from the first quarter."""
    generate = partial(economy, rho=rho, r2=r2, k=k, omitted=omitted, normal=normal)
    formula = f"y ~ 0 + [x ~ {instruments(k)}]"
    found = percent_rejected(generate, formula, gs.Split.ordered(), TESTS, {"x": nulls}, draws, seed)
    if k < ROWS / 4:
        found |= percent_rejected(generate, formula, gs.Split.ordered(0.75), SPLIT_TEST, {"x": nulls}, draws, seed)
    return found


def tables(run):
    paper = published("wright2008_table_1.csv", 1)
    exact = {k: gs.critical_values.css(paper.index.to_numpy(), int(k)) for k in paper}
    sections = [side_by_side("Wright 2008, Table 1", paper, exact, digits=2, group=lambda _: "all")]
    paper = published("wright2008_table_2.csv", 3)
    found = run.each(partial(rejections, run.draws(DRAWS), [0.0], 3.0, True), paper.index)
    ours = [{test: values[0] for test, values in row.items()} for row in found]
    return [*sections, side_by_side("Wright 2008, Table 2", paper, ours)]


def limit_quantiles(rho, strengths, draws):
    """The 95% quantile of his limit (1), for two instruments, written out as in the paper."""
    phi, noise = np.random.default_rng(0).standard_normal((2, 2, draws, 2))
    quantiles = []
    for strength in strengths:
        first_stage = [strength, 0] + rho * phi + np.sqrt(1 - rho**2) * noise
        direction = first_stage / np.linalg.norm(first_stage, axis=2, keepdims=True)
        quantiles.append(np.quantile(np.sum(direction[::-1] * phi, axis=(0, 2)) ** 2 / 2, 0.95))
    return quantiles


def figures(run):
    strengths, rows = np.linspace(0, 10, 41), []
    figure, axes = panels(1, 2)
    for ax, rho in zip(axes.flat, (0.5, 0.9), strict=True):
        quantiles, bound = limit_quantiles(rho, strengths, run.draws(LIMIT_DRAWS)), gs.critical_values.css(rho, 2)
        curves = {
            "simulated": quantiles,
            "the package's bound": np.full(41, bound),
            r"$\chi^2(1)$": np.full(41, 3.8415),
        }
        draw_curves(ax, strengths, curves, rf"$\rho$ = {rho}", r"$\lambda$", "95% quantile")
        rows.append([rho, f"{bound:.2f}", *(f"{quantiles[j]:.2f}" for j in (0, 4, 8, 40))])
    add_legend(figure)
    run.save(figure, "wright2008_figure1.png")
    sections = [f"## Wright 2008, Figure 1\n\n{markdown(['rho', 'Bound', 'lambda = 0', '1', '2', '10'], rows)}\n"]

    # Testing 0 when the truth is b is the same as testing -b when the truth is 0.
    truths, rows = np.linspace(-1, 1, 21), []
    designs = [(rho, r2, CURVE_INSTRUMENTS) for rho in (0.5, 0.9) for r2 in CURVE_R2]
    for number, errors in ((2, "normal"), (3, "chi-squared")):
        found = run.each(partial(rejections, run.draws(DRAWS), -truths, 0.0, errors == "normal"), designs)
        figure, axes = panels(2, 2)
        for ax, (rho, r2, k), curves in zip(axes.flat, designs, found, strict=True):
            shown = {test: curves[test] for test in ("K", "CSS", "SS", "AR")}
            draw_curves(ax, truths, shown, rf"$\rho$ = {rho}, $R^2$ = {r2}, k = {k}, {errors}", r"true $\beta$")
            rows.append([errors, rho, r2, *(f"{values[10]:.1f}, {values.mean():.1f}" for values in shown.values())])
        add_legend(figure)
        run.save(figure, f"wright2008_figure{number}.png")
    table = markdown(["Errors", "rho", "R2", "K", "CSS", "SS", "AR"], rows)
    return [
        *sections,
        f"## Wright 2008, Figures 2 and 3\n\nSize, then the mean of the power curve, in percent.\n\n{table}\n",
    ]
