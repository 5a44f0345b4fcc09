"""The size of the joint tests: in a lognormal Euler-equation economy, and with irrelevant instruments."""

from functools import partial

import numpy as np
from common import autoregression, parse_options, print_header, print_row, rates

import gmmsplit as gs

LIMIT = 6.5
DEFAULTS = ("s", "k", "clr", "split", "css")
TESTS = {method: {"method": method} for method in DEFAULTS} | {
    f"{method}, wright2008": {"method": method, "variant": "wright2008"} for method in ("split", "css")
}
TRUTH = {"delta": 0.98, "gamma": 2.0}
# Log consumption growth's mean, deviation and persistence; then the deviations of the returns' own shocks.
ANNUAL = (0.02, 0.035, -0.1, 0.15, 0.05)
QUARTERLY = (0.0055, 0.007, 0.3, 0.085, 0.006)


def euler_economy(rng, size, rows, calibration):
    """Each pricing error is a lognormal with mean one, independent of the past, so the moments hold exactly."""
    mean, deviation, persistence, stock_noise, bill_noise = calibration
    shock, *noises = rng.standard_normal((3, size, rows + 1))
    log_growth = mean + deviation * autoregression(shock, persistence)
    news = deviation * np.sqrt(1 - persistence**2)
    data = {"growth": np.exp(log_growth)}
    # The stock's log return moves three for one with news about consumption, and the bill's not at all.
    for name, loading, scale, noise in zip(("stock", "bill"), (3, 0), (stock_noise, bill_noise), noises, strict=True):
        exposure = (loading - TRUTH["gamma"]) * news
        error = exposure * shock + scale * noise - (exposure**2 + scale**2) / 2
        data[name] = np.exp(error + TRUTH["gamma"] * log_growth) / TRUTH["delta"]
    return data


def euler_model(data, cov):
    return gs.GMM(
        ["delta * stock * growth**-gamma - 1", "delta * bill * growth**-gamma - 1"],
        data,
        {"delta": (0.6, 2.0), "gamma": (-20, 200)},
        instruments=["1", "lag(growth)", "lag(stock)", "lag(bill)"],
        cov=cov,
    )


def irrelevant_instruments(rng, size, rows, instruments):
    error, noise, other, *z = rng.standard_normal((3 + instruments, size, rows))
    return {"y": error, "x": 0.95 * error + np.sqrt(1 - 0.95**2) * noise, "w": other} | {
        f"z{j}": z[j] for j in range(instruments)
    }


def linear_model(data, endogenous, cov):
    return gs.IV(f"y ~ [{endogenous} ~ {' + '.join(name for name in data if name[0] == 'z')}]", data, cov=cov)


def designs():
    for label, rows, calibration, cov in (
        ("Euler, n = 115, robust", 115, ANNUAL, "robust"),
        ("Euler, n = 200, HAC with 4 lags", 200, QUARTERLY, gs.HAC(4)),
    ):
        yield label, partial(euler_economy, rows=rows, calibration=calibration), partial(euler_model, cov=cov), TRUTH
    for endogenous, null in (("x", {"x": 0}), ("x + w", {"x": 0, "w": 0})):
        for cov in ("homoskedastic", "robust"):
            generate = partial(irrelevant_instruments, rows=200, instruments=4)
            yield (
                f"Linear, p = {len(null)}, {cov}",
                generate,
                partial(linear_model, endogenous=endogenous, cov=cov),
                null,
            )


def harder_designs():
    """Options and sample sizes under which the tests are not claimed to hold their size."""
    for (label, generate, _, null), cov in zip(
        designs(), (gs.Robust(center=True), gs.HAC(4, center=True)), strict=False
    ):
        yield f"{label}, centred", generate, partial(euler_model, cov=cov), null
    generate = partial(irrelevant_instruments, rows=100, instruments=10)
    for cov in ("homoskedastic", gs.Robust(reduced_form=True)):
        yield f"Linear, n = 100, k = 10, {cov}", generate, partial(linear_model, endogenous="x", cov=cov), {"x": 0}


def main():
    options = parse_options(__doc__, 5000)
    print_header("Design", *TESTS)
    worst = 0.0
    for label, generate, declare, null in designs():
        found = rates(generate, declare, TESTS, null, options)
        print_row(label, *(values[0] for values in found.values()))
        worst = max(worst, *(found[method][0] for method in DEFAULTS))
    print_header("Design", *DEFAULTS)
    for label, generate, declare, null in harder_designs():
        print_row(label, *(values[0] for values in rates(generate, declare, DEFAULTS, null, options).values()))
    print(f"\nIn the first table, the largest default rate is {worst:.2f}%; the limit is {LIMIT}%.")
    return int(worst > LIMIT)


if __name__ == "__main__":
    raise SystemExit(main())
