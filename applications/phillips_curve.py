"""Confidence sets for the hybrid New Keynesian Phillips curve (Wright, 2008, section 4.3)."""

import argparse
import warnings

import pandas as pd

import gmmsplit as gs

FOUR_LAGS, SHOWN = gs.HAC(lags=4), ["gamma_f", "lambda"]
RECOMMENDED = {
    "S": {"method": "s"},
    "Split-sample (S first)": {"method": "split", "first_step": "s"},
    "CSS": {"method": "css"},
    "Robins (two-step CLR)": {"method": "auto"},
}
FOUR_TESTS = {"S": {"method": "s"}, "K": {"method": "k"}, "Split-sample": {"method": "split"}, "CSS": {"method": "css"}}


def phillips_model(data, params, cov):
    """The backward-looking coefficient is 1 - gamma_f, and next quarter's inflation stands for its expectation."""
    return gs.GMM(
        "diff(inflation) - alpha - gamma_f * (lead(inflation) - lag(inflation)) - lambda * log_labor_share",
        data,
        params=params,
        instruments=[
            "1",
            *(f"lag(log_labor_share, {lag})" for lag in range(1, 5)),
            *(f"lag(diff(inflation), {lag})" for lag in range(1, 5)),
        ],
        cov=cov,
        strong=["alpha"],
        sample=data["year"].between(1960, 2007),
    )


def as_text(intervals):
    pieces = (f"[{low:.4g}, {high:.4g}]".replace("[-inf", "(-inf").replace("inf]", "inf)") for low, high in intervals)
    return " U ".join(pieces) or "empty"


def print_table(heading, data, cov, tests, small_sample=True, variant=None):
    """The model is linear, so the sets can cover the whole real line."""
    model = phillips_model(data, ["alpha", *SHOWN], cov)
    fit, options = model.fit(small_sample=small_sample), {"small_sample": small_sample, "variant": variant}
    rows = {"Wald": [as_text([fit.wald_intervals()[name]]) for name in SHOWN]}
    for label, test in tests.items():
        rows[label] = [as_text(model.confidence_set(name, **test, **options).intervals) for name in SHOWN]
    print(heading, f"Covariance: {fit.provenance.covariance}", f"J test: {fit.j_test}", sep="\n", end="\n\n")
    print(pd.DataFrame(rows, SHOWN).T.to_string(), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variant", choices=["wright2008"], help="use Wright's own covariance and formulas")
    parser.add_argument("--output", default="phillips_curve.png", help="the figure's file (default: %(default)s)")
    options = parser.parse_args()
    data = gs.datasets.load("nkpc")

    if options.variant:
        print_table("The Phillips curve: 95% sets (wright2008)", data, FOUR_LAGS, FOUR_TESTS, False, options.variant)
    else:
        print_table("The Phillips curve: 95% sets, with the recommended settings", data, gs.HAR(), RECOMMENDED)
        print_table("If four lags are enough for the moments' autocorrelation", data, FOUR_LAGS, RECOMMENDED)
        # qLL-S needs HAR. It gains power if inflation's dynamics have shifted, and rejects if the curve itself has.
        with warnings.catch_warnings(action="ignore", category=gs.GmmsplitWarning):  # its notes are printed
            stable = phillips_model(data, ["alpha", *SHOWN], gs.HAR()).confidence_set("gamma_f", method="qll")
        print("With the restriction that the parameters are stable", stable, sep="\n\n", end="\n\n")

    boxed = phillips_model(data, {"alpha": (-10, 10), "gamma_f": (-0.5, 2.0), "lambda": (-0.1, 0.1)}, FOUR_LAGS)
    regions = {
        label: boxed.confidence_set(SHOWN, **test, variant=options.variant, small_sample=not options.variant)
        for label, test in FOUR_TESTS.items()
    }
    axes = gs.plot(list(regions.values()), panels=True)
    for ax in axes:
        ax.set(xlabel=r"weight on expected inflation $\gamma_f$", ylabel=r"slope $\lambda$")
    axes[0].figure.savefig(options.output, dpi=130)
    areas = ", ".join(f"{label} {region.area:.2g}" for label, region in regions.items())
    print(f"The joint regions with four lags are drawn in {options.output}. Their areas are: {areas}.")


if __name__ == "__main__":
    main()
