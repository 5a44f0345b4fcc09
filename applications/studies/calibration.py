"""The size study's tables for each test, by kind of data: with plain critical values, and as the manual advises."""

import re
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from common import LIMIT, first_data_set, parse_options, print_header, print_row
from designs import DESIGNS, HAR, MANY_INSTRUMENTS, NEWEY_WEST, ROBUST, SMALL_ROBUST, STRENGTHS, TWO_WAY, Setting
from joblib import Parallel, delayed
from model_designs import MODEL_DESIGNS

import gmmsplit as gs

METHODS = ("s", "k", "clr", "split", "css")
FURTHER = ("kj", "lc", "qll")
NOT_FOR_QLL = (NEWEY_WEST, Setting("HAC, small sample", gs.HAC(4), True), ROBUST, SMALL_ROBUST)
WRIGHT = ("split", "css")
ROBINS = ("k", "split")
# A default outside this range must say so. CSS is conservative by design, so only its upper limit counts.
TOLERABLE = (2.0, 8.0)
DRAWS_FOR_NOTES = 40
# These designs are cheap, so they have this many times the study's draws, unless they state a smaller share.
TIMES = 2.5
# A null on one of two parameters needs a search in each draw, so one or two designs stand for each kind of data.
FOR_SUBSETS = (
    "Euler, n = 115, k = 8",
    "AR(1) errors and instruments, 0.7, k = 4",
    "20 unequal clusters, k = 5",
    "50 unequal clusters, k = 5",
    "Panel, 3 periods, clustered, k = 3",
    "Two-way, 30 by 30, clustered, k = 2",
    "Two-way, 25 by 10, independent, k = 2",
    "Cross-section, n = 100, k = 10",
)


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
        except (gs.DataError, gs.SpecificationError):
            continue
        except gs.NumericalError:
            pass  # the simulation counts these
        tests[method] = {"method": method, "variant": variant, **setting.options}
    draws = round(draws * design.share_of_draws)
    if not tests:
        return dict.fromkeys(methods, np.full(2, np.nan))
    result = gs.simulate(generate, model, tests, nulls, replications=draws, vectorized=True, progress=False)
    # A two-way covariance that is not positive definite is reported as undefined, which is no rejection.
    if setting != TWO_WAY and max(max(counts) for counts in result.undefined.values()) > draws // 100:
        raise gs.NumericalError(f"{design.label}: more than 1% of the tests are undefined.")
    return {method: 100 * np.array(result.rates.get(method, (np.nan, np.nan))) for method in methods}


def share_with_a_note(design, strength, method):
    rng, null = np.random.default_rng(1), {name: values[0] for name, values in design.null(False).items()}
    noted = 0
    for _ in range(DRAWS_FOR_NOTES):
        drawn = design.generate(rng, 1, strength=strength, nuisance=False)
        data = {name: values[0] if values.ndim == 2 else values for name, values in drawn.items()}
        try:
            noted += bool(design.declare(data, design.released.cov).test(null, method=method).notes)
        except gs.NumericalError:
            noted += 1
    return noted / DRAWS_FOR_NOTES


def by_strength(design, setting, methods, nuisance, draws):
    return {strength: rejections(design, strength, setting, methods, nuisance, draws) for strength in STRENGTHS}


def joint(design, draws):
    """By setting, strength and method, the rates; and the least share of notes where the default needs them."""
    found = {"released": by_strength(design, design.released, METHODS, False, draws)}
    same = design.recommended == design.released
    found["recommended"] = found["released"] if same else by_strength(design, design.recommended, METHODS, False, draws)
    if design.label.startswith("Euler"):
        found["wright"] = rejections(design, "weak", design.released, WRIGHT, False, draws, "wright2008")
    shares = [
        share_with_a_note(design, strength, method)
        for strength, rates in found["released"].items()
        for method, (size, *_) in rates.items()
        if size > TOLERABLE[1] or (size < TOLERABLE[0] and method != "css")
    ]
    return found | {"noted": min(shares, default=None)}


def further(design, draws):
    """The manual recommends qLL-S with HAR alone."""
    methods = FURTHER if design.recommended == HAR else FURTHER[:-1]
    return {"further": by_strength(design, design.recommended, methods, False, draws)}


def drift(design, draws):
    """qLL-S under the covariances with which it warns."""
    found = [rejections(design, "weak", setting, ["qll"], False, draws)["qll"][0] for setting in NOT_FOR_QLL]
    return {"drift": found}


def jackknife(design, draws):
    return {"jackknife": by_strength(design, design.recommended, ["jar", "s"], False, draws)}


def robins(design, draws):
    return {"robins": by_strength(design, design.recommended, ROBINS, True, draws)}


def automatic(design, draws):
    """`method="auto"` is given the covariance and nothing else. Subset nulls cost more, and get fewer draws."""
    found = {"auto": by_strength(design, Setting("", design.recommended.cov, None), ["auto"], False, draws)}
    if design.label in FOR_SUBSETS:
        whole, setting, draws = replace(design, share_of_draws=1), design.recommended, round(0.4 * draws)
        found["auto subset"] = by_strength(whole, replace(setting, small_sample=None), ["auto"], True, draws)
        found["rivals"] = rejections(whole, "strong", setting, ["k", "s"], True, draws)
    return found


def tf(draws):
    """How often the tF and Wald intervals miss, with one instrument and nearly the worst endogeneity."""
    rng = np.random.default_rng(0)
    print_header("Mean first-stage F", "tF", "Wald")
    worst = 0
    for f in (1.5, 5, 25, 200):
        missed = np.zeros(2)
        for _ in range(draws):
            z, error, noise = rng.standard_normal((3, 500))
            x = np.sqrt((f - 1) / 500) * z + 0.99 * error + 0.14 * noise
            fit = gs.IV("y ~ [x ~ z]", {"y": x + error, "x": x, "z": z}).fit()
            missed += [not low <= 1 <= high for low, high in (fit.tf_interval(), fit.wald_intervals()["x"])]
        print_row(f"{f:g}", *(100 * missed / draws))
        worst = max(worst, 100 * missed[0] / draws)
    return worst


PARTS = {
    "auto": (automatic, DESIGNS + MODEL_DESIGNS + MANY_INSTRUMENTS),
    "joint": (joint, DESIGNS + MODEL_DESIGNS),
    "further": (further, DESIGNS + MODEL_DESIGNS),
    "drift": (drift, [design for design in DESIGNS if design.recommended == HAR]),
    "jackknife": (jackknife, MANY_INSTRUMENTS),
    "robins": (robins, [design for design in DESIGNS if design.share_of_draws == 1]),
}


def quietly(part, design, draws):
    warnings.simplefilter("ignore", gs.GmmsplitWarning)
    return part(design, draws)


def cells(by_strength):
    """Each test's size under no, weak and strong identification, and then its power."""
    for method, (_, power) in by_strength["strong"].items():
        sizes = " / ".join(f"{rates[method][0]:.1f}" for rates in by_strength.values())
        yield "refused" if np.isnan(power) else f"{sizes} ({power:.0f})"


def print_tables(results):
    def table(key, header, row):
        if rows := [row(design, found) for design, found in results if key in found]:
            print_header(*header)
            for each in filter(None, rows):
                print_row(*each)

    def as_released(design, found):
        share = "not needed" if found["noted"] is None else f"{found['noted']:.0%}"
        differs = design.released != design.recommended
        return differs and (design.label, design.released.label, *cells(found["released"]), share)

    def as_automatic(design, found):
        rivals = (f"{power:.0f}" for _, power in found.get("rivals", {}).values())
        subset = (*cells(found["auto subset"]), *rivals) if "rivals" in found else ("", "", "")
        return design.label, *cells(found["auto"]), *subset

    table("auto", ("Design", "auto, all parameters", "auto, one of two", "Robins k", "Projected s"), as_automatic)
    table(
        "recommended",
        ("Design", "Recommended", *METHODS),
        lambda d, f: (d.label, d.recommended.label, *cells(f["recommended"])),
    )
    table("released", ("Design", "Covariance", *METHODS, "Draws with a note"), as_released)
    table(
        "wright",
        ("Design, as calibrated", "Covariance", *(f"{method}, wright2008" for method in WRIGHT)),
        lambda d, f: (d.label, d.released.label, *(size for (size,) in f["wright"].values())),
    )
    table("further", ("Design", *FURTHER), lambda d, f: (d.label, *cells(f["further"]), "")[:4])
    table("drift", ("qLL-S: design", *(each.label for each in NOT_FOR_QLL)), lambda d, f: (d.label, *f["drift"]))
    table("jackknife", ("Design", "jar", "s"), lambda d, f: (d.label, *cells(f["jackknife"])))
    table("robins", ("Design", *(f"Robins {method}" for method in ROBINS)), lambda d, f: (d.label, *cells(f["robins"])))


def run(options, draws):
    """Print the tables that the options ask for, and return whether a test broke its limit."""
    jobs = [
        (part, design)
        for name, (part, designs) in PARTS.items()
        for design in designs
        if name in options.parts and re.search(options.only, design.label)
    ]
    found = Parallel(options.jobs)(delayed(quietly)(part, design, draws) for part, design in jobs)
    results = [(design, each) for (_, design), each in zip(jobs, found, strict=True)]
    print_tables(results)

    recommended = ("auto", "auto subset", "recommended", "further", "jackknife", "robins")
    tables = [table for each in found for name, table in each.items() if name in recommended]
    sizes = [rates[0] for table in tables for by_method in table.values() for rates in by_method.values()]
    worst = np.nanmax([0, *sizes, tf(draws) if "tf" in options.parts else 0])
    silent = [design.label for design, each in results if each.get("noted") is not None and each["noted"] <= 0.5]
    print(f"\nWith the recommended settings the largest size is {worst:.2f}%; the limit is {LIMIT}%.")
    print(f"Defaults that miss their size and mostly carry no note: {', '.join(silent) or 'none'}.")
    return worst > LIMIT or bool(silent)


def main():
    """Run these tables alone, with the flags that this command has always had."""

    def add_options(parser):
        parser.add_argument("--only", metavar="TEXT", default="", help="only the designs whose labels match a pattern")
        parser.add_argument("--parts", nargs="+", choices=[*PARTS, "tf"], default=[*PARTS, "tf"], help="default: all")
        parser.add_argument("--joint-only", action="store_true", help="leave out Robins' tests, which take longest")

    options = parse_options(__doc__, 5000, add_options)
    if options.joint_only:
        options.parts = [part for part in options.parts if part != "robins"]
    return int(run(options, options.draws))


if __name__ == "__main__":
    raise SystemExit(main())
