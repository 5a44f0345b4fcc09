"""Draw what the calibration study found, from its saved tables."""

import argparse
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

PAGE = Path(__file__).parents[1] / "results" / "calibration.md"


def rows(header):
    """The cells of the table whose header starts so, by design."""
    table = re.search(rf"^{re.escape(header)}.*\n.*\n((?:\|.*\n)+)", PAGE.read_text("utf-8"), re.MULTILINE)[1]
    return {cells[0]: cells[1:] for cells in (line.strip("| ").split(" | ") for line in table.splitlines())}


def sizes(cells):
    return [float(size) for cell in cells for size in re.findall(r"\d+\.\d", cell)]


def draw_sizes(ax):
    plain, recommended = rows("| Design | Covariance | s |"), rows("| Design | Recommended | s |")
    for shift, table, color, label in ((-0.17, plain, "#D55E00", "Without"), (0.17, recommended, "#0072B2", "With")):
        found = [sizes(table[design][1:4]) for design in plain]
        low, high = np.transpose([(min(each), max(each)) for each in found])
        ax.hlines(
            np.arange(len(plain)) + shift,
            low - 0.1,
            high + 0.1,
            color,
            linewidth=3.5,
            label=f"{label} the recommended setting",
        )
    ax.axvline(5, color="0.3", linewidth=0.8)
    ax.set_yticks(range(len(plain)), plain, fontsize="x-small")
    ax.set(ylim=(len(plain), -1), xlabel="true nulls rejected by 5% S, K and CLR tests (%)", title="Size")
    ax.legend(fontsize="small", frameon=False, loc="upper right")


def draw_powers(ax):
    table = rows("| Design | auto, one of two |").values()
    auto, k, s = np.transpose([(re.search(r"\((\d+)\)", first)[1], *rest) for first, *rest in table]).astype(float)
    ax.plot(k, auto, "o", color="#0072B2", label="against Robins' K")
    ax.plot(s, auto, "^", color="#D55E00", markerfacecolor="none", label="against projected S")
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8)
    ax.set(
        xlabel="the other test's power (%)", ylabel="two-step CLR's power (%)", title="Power for one of two parameters"
    )
    ax.legend(fontsize="small", frameon=False, loc="lower right")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="findings.png")
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5.2), layout="constrained")
    draw_sizes(left)
    draw_powers(right)
    figure.savefig(parser.parse_args().output, dpi=110)


if __name__ == "__main__":
    main()
