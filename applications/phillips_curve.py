"""Confidence sets for the hybrid New Keynesian Phillips curve (Wright, 2008, section 4.3)."""

import argparse

import gmmsplit as gs


def phillips_model(data, params):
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
        cov=gs.HAC(lags=4),
        strong=["alpha"],
        sample=data["year"].between(1960, 2007),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variant", choices=["wright2008"], help="use Wright's own formulas")
    parser.add_argument("--output", default="phillips_curve.png", help="the figure's file (default: %(default)s)")
    options = parser.parse_args()
    data = gs.datasets.load("nkpc")

    boxed = phillips_model(data, {"alpha": (-10, 10), "gamma_f": (-0.5, 2.0), "lambda": (-0.1, 0.1)})
    methods = ("s", "k", "split", "css")
    regions = [
        boxed.confidence_set(["gamma_f", "lambda"], method=method, variant=options.variant) for method in methods
    ]
    print(*regions, sep="\n\n", end="\n\n")

    # The model is linear, so the sets for each parameter can cover the whole real line.
    unbounded = phillips_model(data, ["alpha", "gamma_f", "lambda"])
    print(unbounded.summary(["split", "k"], params=["gamma_f", "lambda"], variant=options.variant), end="\n\n")

    axes = gs.plot(regions, panels=True)
    for ax in axes:
        ax.set(xlabel=r"weight on expected inflation $\gamma_f$", ylabel=r"slope $\lambda$")
    axes[0].figure.savefig(options.output, dpi=130)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
