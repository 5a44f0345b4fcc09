"""Size and power at a nominal 5%, by design: with the released default, and with the recommended setting."""

import warnings
from functools import partial

import numpy as np
from common import first_data_set, parse_options, print_header, print_row
from designs import DESIGNS, STRENGTHS
from joblib import Parallel, delayed

import gmmsplit as gs

LIMIT = 6.5
METHODS = ("s", "k", "clr", "split", "css")
WRIGHT = ("split", "css")
ROBINS = ("k", "split")
# A default outside this range must say so. CSS is conservative by design, so only its upper limit counts.
TOLERABLE = (2.0, 8.0)
DRAWS_FOR_NOTES = 40


def rejections(design, strength, setting, methods, nuisance, draws, variant=None):
    """Percentages of true and of false nulls rejected, by method. A test that the model refuses has NaN."""
    generate, null = partial(design.generate, strength=strength, nuisance=nuisance), design.null(nuisance)
    model = design.declare(first_data_set(generate), setting.cov)
    # Power is reported under strong identification alone.
    nulls = {name: values if strength == "strong" else values[:1] for name, values in null.items()}
    tests = {}
    for method in methods:
        try:
            model.test({name: values[0] for name, values in null.items()}, method=method, **setting.options)
            tests[method] = {"method": method, "variant": variant, **setting.options}
        except gs.DataError:
            continue
    result = gs.simulate(generate, model, tests, nulls, replications=draws, vectorized=True, progress=False)
    if max(max(counts) for counts in result.undefined.values()) > draws // 100:
        raise gs.NumericalError(f"{design.label}: more than 1% of the tests are undefined.")
    return {method: 100 * np.array(result.rates.get(method, (np.nan, np.nan))) for method in methods}


def share_with_a_note(design, strength, method):
    rng, null = np.random.default_rng(1), {name: values[0] for name, values in design.null(False).items()}
    noted = 0
    for _ in range(DRAWS_FOR_NOTES):
        drawn = design.generate(rng, 1, strength=strength, nuisance=False)
        data = {name: values[0] if values.ndim == 2 else values for name, values in drawn.items()}
        noted += bool(design.declare(data, design.released.cov).test(null, method=method).notes)
    return noted / DRAWS_FOR_NOTES


def study(design, draws, with_robins):
    """By setting, strength and method, the rates; and the least share of notes where the default needs them."""
    warnings.simplefilter("ignore", gs.GmmsplitWarning)

    def by_strength(setting, methods, nuisance):
        return {strength: rejections(design, strength, setting, methods, nuisance, draws) for strength in STRENGTHS}

    found = {"released": by_strength(design.released, METHODS, False)}
    same = design.recommended == design.released
    found["recommended"] = found["released"] if same else by_strength(design.recommended, METHODS, False)
    if design.label.startswith("Euler"):
        found["wright"] = rejections(design, "weak", design.released, WRIGHT, False, draws, "wright2008")
    if with_robins:
        found["robins"] = by_strength(design.recommended, ROBINS, True)
    shares = [
        share_with_a_note(design, strength, method)
        for strength, rates in found["released"].items()
        for method, (size, *_) in rates.items()
        if size > TOLERABLE[1] or (size < TOLERABLE[0] and method != "css")
    ]
    return found, min(shares, default=None)


def cells(by_strength):
    """Each test's size under no, weak and strong identification, and then its power."""
    for method, (_, power) in by_strength["strong"].items():
        sizes = " / ".join(f"{rates[method][0]:.1f}" for rates in by_strength.values())
        yield "refused" if np.isnan(power) else f"{sizes} ({power:.0f})"


def main():
    def add_options(parser):
        parser.add_argument("--only", metavar="TEXT", default="", help="only the designs whose labels hold this")
        parser.add_argument("--joint-only", action="store_true", help="leave out Robins' tests, which take longest")

    options = parse_options(__doc__, 5000, add_options)
    designs = [design for design in DESIGNS if options.only in design.label]
    run = partial(study, draws=options.draws, with_robins=not options.joint_only)
    results = list(zip(designs, Parallel(options.jobs)(delayed(run)(design) for design in designs), strict=True))

    print_header("Design", "Recommended", *METHODS)
    for design, (found, _) in results:
        print_row(design.label, design.recommended.label, *cells(found["recommended"]))
    print_header("Design", "Released", *METHODS, "Draws with a note")
    for design, (found, noted) in results:
        if design.released != design.recommended:
            share = "not needed" if noted is None else f"{noted:.0%}"
            print_row(design.label, design.released.label, *cells(found["released"]), share)
    print_header("Design, as calibrated", "Covariance", *(f"{method}, wright2008" for method in WRIGHT))
    for design, (found, _) in results:
        if "wright" in found:
            print_row(design.label, design.released.label, *(size for (size,) in found["wright"].values()))
    if not options.joint_only:
        print_header("Design", *(f"Robins {method}" for method in ROBINS))
        for design, (found, _) in results:
            print_row(design.label, *cells(found["robins"]))

    tables = [table for _, (found, _) in results for name, table in found.items() if name in ("recommended", "robins")]
    worst = np.nanmax([rates[0] for table in tables for by_method in table.values() for rates in by_method.values()])
    silent = [design.label for design, (_, noted) in results if noted is not None and noted <= 0.5]
    print(f"\nWith the recommended settings the largest size is {worst:.2f}%; the limit is {LIMIT}%.")
    print(f"Defaults that miss their size and mostly carry no note: {', '.join(silent) or 'none'}.")
    return int(worst > LIMIT or bool(silent))


if __name__ == "__main__":
    raise SystemExit(main())
