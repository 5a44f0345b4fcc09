"""Confidence sets for the hybrid New Keynesian Phillips curve (Wright, 2008, section 4.3)."""

import argparse

import gmmsplit as gs

WRIGHTS = gs.HAC(lags=4)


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--variant", choices=["wright2008"], help="use Wright's own formulas, and his critical values for the regions"
    )
    parser.add_argument("--output", default="phillips_curve.png", help="the figure's file (default: %(default)s)")
    options = parser.parse_args()
    data = gs.datasets.load("nkpc")

    # The model is linear, so the sets for each parameter can cover the whole real line.
    for heading, cov, small_sample in (
        ("Calibrated: HAR, which chooses its own terms", gs.HAR(), True),
        ("Calibrated: Wright's four lags, centred and with F critical values", WRIGHTS, True),
        ("For comparison: Wright's covariance as he used it, with chi-squared critical values", WRIGHTS, False),
    ):
        model, shown = phillips_model(data, ["alpha", "gamma_f", "lambda"], cov), ["gamma_f", "lambda"]
        summary = model.summary(["s", "k", "split"], params=shown, variant=options.variant, small_sample=small_sample)
        print(heading, summary, sep="\n\n", end="\n\n")

    # qLL-S needs HAR. It gains power if inflation's dynamics have shifted, and rejects if the curve itself has.
    stable = phillips_model(data, ["alpha", "gamma_f", "lambda"], gs.HAR())
    print(
        "With the restriction that the parameters are stable",
        stable.summary("qll", params=shown),
        sep="\n\n",
        end="\n\n",
    )

    boxed = phillips_model(data, {"alpha": (-10, 10), "gamma_f": (-0.5, 2.0), "lambda": (-0.1, 0.1)}, WRIGHTS)
    regions = [
        boxed.confidence_set(shown, method=method, variant=options.variant, small_sample=not options.variant)
        for method in ("s", "k", "split", "css")
    ]
    print(*regions, sep="\n\n", end="\n\n")

    axes = gs.plot(regions, panels=True)
    for ax in axes:
        ax.set(xlabel=r"weight on expected inflation $\gamma_f$", ylabel=r"slope $\lambda$")
    axes[0].figure.savefig(options.output, dpi=130)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
