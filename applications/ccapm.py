"""Confidence regions for the consumption CAPM's Euler equation (Wright, 2008, section 4.2)."""

import argparse

import gmmsplit as gs

METHODS = ("s", "k", "split", "css")
ANNUAL_COLUMNS = {"gross_stock_return": "stock", "gross_short_rate": "bill", "gross_cons_growth": "growth"}


def euler_model(data, **options):
    return gs.GMM(
        ["delta * stock * growth**-gamma - 1", "delta * bill * growth**-gamma - 1"],
        data,
        params=options.pop("params", {"delta": (0.6, 2.0), "gamma": (-20, 200)}),
        instruments=["1", "lag(growth)", "lag(stock)", "lag(bill)"],
        **options,
    )


def annual_model(path):
    """Shiller's annual data for 1889-2004. Its consumption is far more volatile, which moves the regions."""
    data = gs.read_table(path)
    if absent := [name for name in ("year", *ANNUAL_COLUMNS) if name not in data]:
        raise gs.DataError(f"{path} lacks the columns {', '.join(absent)}.")
    data = data[["year", *ANNUAL_COLUMNS]].rename(columns=ANNUAL_COLUMNS)
    return euler_model(
        data, params={"delta": (0.05, 2.0), "gamma": (-20, 100)}, sample=data["year"].between(1889, 2004)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="PATH", help="Shiller's annual data (default: the shipped quarterly data)")
    parser.add_argument("--variant", choices=["wright2008"], help="use Wright's own formulas")
    parser.add_argument("--output", default="ccapm.png", help="the figure's file (default: %(default)s)")
    options = parser.parse_args()
    try:
        model = annual_model(options.data) if options.data else euler_model(gs.datasets.load("ccapm"))
    except gs.GmmsplitError as error:
        parser.exit(2, f"error: {error}\n")

    regions = [model.confidence_set(["delta", "gamma"], method=method, variant=options.variant) for method in METHODS]
    print(*regions, sep="\n\n", end="\n\n")
    for method in METHODS:
        print(model.confidence_set("gamma", method=method, variant=options.variant), end="\n\n")

    axes = gs.plot(regions, panels=True)
    for ax in axes:
        ax.set(xlabel=r"discount factor $\delta$", ylabel=r"risk aversion $\gamma$")
    axes[0].figure.savefig(options.output, dpi=130)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
