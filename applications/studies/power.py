"""The power of every test against one parameter, with few instruments and with many."""

import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from common import first_data_set, parse_options

import gmmsplit as gs

METHODS = {"S": "s", "K": "k", "CLR": "clr", "Split-sample": "split", "CSS": "css"}
METHODS |= {"KJ": "kj", "LC": "lc", "qLL-S": "qll", "Jackknife AR": "jar"}
# The rows, the instruments, and the first stage's concentration parameter.
DESIGNS = ((500, 4, 30), (500, 40, 80))
NULLS = np.linspace(-0.5, 2, 21)


def economy(rng, size, rows, k, concentration):
    """y = x + error, whose variance grows with the first instrument."""
    error, noise, *z = rng.standard_normal((2 + k, size, rows))
    x = np.sqrt(concentration / (rows * k)) * sum(z) + 0.5 * error + np.sqrt(0.75) * noise
    return {"y": x + error * np.sqrt((1 + z[0] ** 2) / 2), "x": x} | {f"z{j}": each for j, each in enumerate(z)}


def main():
    options = parse_options(__doc__, 1000, lambda parser: parser.add_argument("--output", default="power.png"))
    warnings.simplefilter("ignore", gs.GmmsplitWarning)
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.6), sharey=True, layout="constrained")
    for ax, (rows, k, concentration) in zip(axes, DESIGNS, strict=True):
        generate = partial(economy, rows=rows, k=k, concentration=concentration)
        model = gs.IV(f"y ~ [x ~ {' + '.join(f'z{j}' for j in range(k))}]", first_data_set(generate))
        study = gs.simulate(
            generate, model, METHODS, {"x": NULLS}, replications=options.draws, vectorized=True, n_jobs=options.jobs
        )
        study.plot(ax).get_legend().remove()
        ax.set(title=f"{k} instruments, first-stage F near {1 + concentration / k:.0f}", xlabel="null (the truth is 1)")
        print(k, "instruments, size:", {label: rates[NULLS.searchsorted(1)] for label, rates in study.rates.items()})
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(options.output, dpi=130)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
