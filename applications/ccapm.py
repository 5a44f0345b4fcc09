"""Confidence regions for the consumption CAPM's Euler equation (Wright, 2008, section 4.2)."""

import argparse
import textwrap

import pandas as pd

import gmmsplit as gs

RECOMMENDED = {
    "S": {"method": "s"},
    "Split-sample (S first)": {"method": "split", "first_step": "s"},
    "CSS": {"method": "css"},
    "Robins (two-step CLR)": {"method": "auto"},
}
WRIGHTS = {
    label: {"method": method, "variant": "wright2008"}
    for label, method in {"S": "s", "K": "k", "Split-sample": "split", "CSS": "css"}.items()
}
ANNUAL_COLUMNS = {"gross_stock_return": "stock", "gross_short_rate": "bill", "gross_cons_growth": "growth"}
# The range of risk aversion that is usually thought plausible.
PLAUSIBLE = (0, 10)


def euler_model(data, **options):
    return gs.GMM(
        ["delta * stock * growth**-gamma - 1", "delta * bill * growth**-gamma - 1"],
        data,
        params=options.pop("params", {"delta": (0.6, 2.0), "gamma": (-20, 200)}),
        instruments=["1", "lag(growth)", "lag(stock)", "lag(bill)"],
        **options,
    )


def annual_model(path, cov):
    """Shiller's annual data for 1889-2004. Its consumption is far more volatile, which moves the regions."""
    data = gs.read_table(path)
    if absent := [name for name in ("year", *ANNUAL_COLUMNS) if name not in data]:
        raise gs.DataError(f"{path} lacks the columns {', '.join(absent)}.")
    data = data[["year", *ANNUAL_COLUMNS]].rename(columns=ANNUAL_COLUMNS)
    bounds = {"delta": (0.05, 2.0), "gamma": (-20, 100)}
    return euler_model(data, params=bounds, sample=data["year"].between(1889, 2004), cov=cov)


def as_text(intervals):
    return " U ".join(f"[{low:.3g}, {high:.3g}]" for low, high in intervals) or "empty"


def conclusion(fit, sets):
    """What the sets for gamma say."""
    wald = as_text([fit.wald_intervals()["gamma"]])

    def is_plausible(found):
        return any(start <= PLAUSIBLE[1] and end >= PLAUSIBLE[0] for start, end in found.intervals)

    findings = {
        "allow a plausible risk aversion, from {} to {}".format(*PLAUSIBLE): is_plausible,
        "allow only an implausible one, which is the equity premium puzzle": (
            lambda found: not (found.is_empty or is_plausible(found))
        ),
        "are empty, and so reject the model": lambda found: found.is_empty,
        "reach a bound of the search, and may go on": lambda found: found.touches_bounds,
    }
    yield f"Two-step GMM puts risk aversion at {fit.params['gamma']:.3g}, with the Wald interval {wald}."
    for finding, holds in findings.items():
        if methods := [label for label, found in sets.items() if holds(found)]:
            yield f"Sets that {finding}: {', '.join(methods)}."


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", metavar="PATH", help="Shiller's annual data (default: the shipped quarterly data)")
    parser.add_argument("--variant", choices=["wright2008"], help="use Wright's own covariance and formulas")
    parser.add_argument("--output", default="ccapm.png", help="the figure's file (default: %(default)s)")
    options = parser.parse_args()
    cov, tests = ("robust", WRIGHTS) if options.variant else (gs.HAR(), RECOMMENDED)
    try:
        model = annual_model(options.data, cov) if options.data else euler_model(gs.datasets.load("ccapm"), cov=cov)
    except gs.GmmsplitError as error:
        parser.exit(2, f"error: {error}\n")

    sets, regions = (
        {label: model.confidence_set(name, **test) for label, test in tests.items()}
        for name in ("gamma", ["delta", "gamma"])
    )
    axes = gs.plot(list(regions.values()), panels=True)
    for ax in axes:
        ax.set(xlabel="discount factor δ", ylabel="risk aversion γ")
    axes[0].figure.savefig(options.output, dpi=130)

    table = {
        "95% set for gamma": {label: as_text(found.intervals) for label, found in sets.items()},
        "Area of the joint region": {label: f"{region.area:.3g}" for label, region in regions.items()},
    }
    variant = f" ({options.variant})" if options.variant else ""
    print(f"The consumption CAPM on {model.provenance.rows_used} rows{variant}")
    print(f"Covariance: {model.provenance.covariance}\n")
    print(pd.DataFrame(table).to_string(), end="\n\n")
    shared = [note for note in sets["S"].notes if all(note in found.notes for found in sets.values())]
    shared = [note for note in shared if getattr(note, "topic", None) != "bounds"]  # the conclusion says that
    for line in (*conclusion(model.fit(), sets), *shared):
        print(textwrap.fill(line, 100))
    print(f"The regions for (delta, gamma) are drawn in {options.output}.")


if __name__ == "__main__":
    main()
