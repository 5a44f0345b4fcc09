"""The size study: the default test on designs like those of published work, and each test by kind of data."""

import re
import warnings
from dataclasses import dataclass

import calibration
import numpy as np
from common import LIMIT, parse_options, print_header, print_row
from joblib import Parallel, delayed
from published import DESIGNS
from published import design as kinds

import gmmsplit as gs

# Each warning that a test may not keep its size, and the words by which its note is known.
WARNINGS = {
    "skewed moments": "too skewed",
    "few rows for each effect": "incidental",
    "many lags for the units": "lags for 100 units",
    "instruments that vary little": "in very few",
    "heavy rows": "heavy rows",
    "persistent moments": "autocorrelation",
    "S rejects the model": "rejects the model itself",
}
# A design whose size is above the limit must warn in at least the first percentage of its samples. A warning that
# fires in more than the second of a comfortable design's samples is noise.
ENOUGH_WARNED, NOISE = 90, 10


@dataclass(frozen=True)
class Findings:
    """All the rates are percentages."""

    design: kinds.Design
    size: float
    power: float
    undefined: float
    strays: float
    warned: float
    by_warning: dict

    @property
    def breaks_promise(self):
        is_stated = self.design.kind in (kinds.LIMIT, kinds.EXCEPTION)
        return not is_stated and self.size > LIMIT and not self.warned >= ENOUGH_WARNED


def has_stray_piece(model, name):
    """A stray piece holds no value that S accepts at 1%, in a set of which another piece does."""
    found = model.confidence_set(name, progress=False)
    if len(found.intervals) < 2:
        return False
    small_sample = any("small_sample=True." in note for note in found.notes if "method='auto'" in note)
    fitting = model.confidence_set(name, method="s", alpha=0.01, small_sample=small_sample, progress=False).intervals
    fits = [any(low <= end and start <= high for start, end in fitting) for low, high in found.intervals]
    return any(fits) and not all(fits)


def warnings_of(model, null):
    try:
        notes = " ".join(model.test(null, progress=False).notes)
    except gs.NumericalError:
        notes = ""
    return [words in notes for words in WARNINGS.values()]


def study(design, options):
    warnings.simplefilter("ignore", gs.GmmsplitWarning)
    nulls = {name: (value, design.false_null[name]) for name, value in design.truth.items()}
    first = design.draw(np.random.default_rng(0)).declare()
    draws = design.times * options.draws
    simulated = gs.simulate(lambda rng: design.draw(rng).data, first, "auto", nulls, replications=draws, progress=False)
    size, power = 100 * np.array(simulated.rates["auto"])
    undefined = 100 * max(simulated.undefined["auto"]) / draws

    warned, strays = [], []
    for seed in range(min(options.notes, design.notes)):
        model = design.draw(np.random.default_rng(seed)).declare()
        warned.append(warnings_of(model, design.truth))
        if seed < design.sets:
            strays.append(has_stray_piece(model, design.name))
    if not warned:
        return Findings(design, size, power, undefined, np.nan, np.nan, dict.fromkeys(WARNINGS, np.nan))
    by_warning = dict(zip(WARNINGS, 100 * np.mean(warned, axis=0), strict=True))
    any_warning = 100 * np.any(warned, axis=1).mean()
    return Findings(design, size, power, undefined, 100 * np.mean(strays), any_warning, by_warning)


def run_published(options):
    """Print the default's record, and return whether it broke its promise or a warning is noise."""
    designs = [design for design in DESIGNS if re.search(options.only, design.label)]
    parallel = Parallel(options.jobs, return_as="generator", batch_size=1)
    results = []
    print_header("Design", "Kind", "Size", "Power", "Stray piece", "Warned")
    for found in parallel(delayed(study)(design, options) for design in designs):
        rates = (f"{rate:.0f}" for rate in (found.power, found.strays, found.warned))
        print_row(found.design.label, found.design.kind, found.size, *rates)
        results.append(found)

    is_noisy = False
    if comfortable := [found for found in results if found.design.kind == kinds.COMFORTABLE]:
        print_header("Warning", "Mean rate in comfortable designs", "Highest rate")
        for name in WARNINGS:
            rates = [found.by_warning[name] for found in comfortable]
            print_row(name, np.mean(rates), np.max(rates))
            is_noisy |= np.max(rates) > NOISE
    broken = [found.design.label for found in results if found.breaks_promise]
    undefined = [f"{found.design.label} ({found.undefined:.1f}%)" for found in results if found.undefined]
    print(f"\nUnlisted designs above {LIMIT}% that mostly do not warn: {'; '.join(broken) or 'none'}.")
    print(f"Designs with undefined tests, which the rates leave out: {'; '.join(undefined) or 'none'}.")
    return bool(broken) or is_noisy


def main():
    parts = ["published", *calibration.PARTS, "tf"]

    def add_options(parser):
        parser.add_argument("--only", metavar="TEXT", default="", help="only the designs whose labels match a pattern")
        parser.add_argument("--parts", nargs="+", choices=parts, default=parts, help="default: all")
        parser.add_argument("--notes", type=int, default=200, help="most draws whose notes are read (default: 200)")

    options = parse_options(__doc__, 2000, add_options)
    has_failed = "published" in options.parts and run_published(options)
    if set(options.parts) - {"published"}:
        has_failed |= calibration.run(options, round(calibration.TIMES * options.draws))
    return int(has_failed)


if __name__ == "__main__":
    raise SystemExit(main())
