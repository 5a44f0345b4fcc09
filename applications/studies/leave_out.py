"""The leave-out tests and estimators: their size and power, and where the default should choose them."""

import re
import warnings
from functools import partial

import numpy as np
from common import LIMIT, first_data_set, parse_options, print_header, print_row
from joblib import Parallel, delayed
from published import asset_pricing, instruments
from published.design import Design, columns, correlated, declared, normal_quantiles, terms

import gmmsplit as gs
from gmmsplit._estimation.gmm import Estimator
from gmmsplit._estimation.leave_out import fejiv, ujive


def rates(generate, model, tests, nulls, draws, vectorized=True):
    """Return each test's percentages of rejections, or None for a test that the model refuses."""
    found = {}
    for label, options in tests.items():
        try:
            study = gs.simulate(
                generate, model, {label: options}, nulls, replications=draws, vectorized=vectorized, progress=False
            )
            found[label] = 100 * np.array(study.rates[label])
        except gs.DataError:
            found[label] = None
    return found


def cell(rates):
    """The size, and in brackets the mean power."""
    return "refused" if rates is None else f"{rates[0]:.1f} ({np.mean(rates[1:]):.0f})"


def crowded(k, groups, size, judges):
    """Return a generator and a declaration, for `groups` clusters of about `size` rows, or for independent rows.

    The instruments are normal, or the dummies of judges who sit five to a court. Their strength grows with root k.
    """
    rng = np.random.default_rng(21)
    sizes = np.ceil(size * np.exp(0.5 * normal_quantiles(groups))).astype(int) if size > 1 else 1
    group = np.repeat(np.arange(groups), sizes)
    rows = len(group)
    if judges:
        judge = rng.permutation(groups if groups >= 4 * k else rows) % (5 * k // 4)
        judge = judge[group] if groups >= 4 * k else judge
        fixed = {"judge": judge, "court": judge // 5}
        signal = rng.standard_normal(judge.max() + 1)[judge]
        signal -= (np.bincount(judge // 5, signal) / np.bincount(judge // 5))[judge // 5]
        formula = "y ~ 1 | court | x ~ C(judge)"
    else:
        z = rng.standard_normal((rows, k)) + (size > 1) * 0.5 * rng.standard_normal((groups, k))[group]
        fixed = columns("z", z)
        signal = z.sum(axis=1)
        formula = f"y ~ [x ~ {terms('z', k)}]"
    signal *= np.sqrt(12 * np.sqrt(k) * (2 if size > 1 else 1)) / np.linalg.norm(signal)
    scale = np.sqrt(0.5 + 0.5 * signal**2 / np.mean(signal**2))
    shared = 0.2 if size > 1 else 0

    def generate(rng, count):
        by_group = rng.standard_normal((2, count, groups))[:, :, group]
        first, second = np.sqrt(shared) * by_group + np.sqrt(1 - shared) * rng.standard_normal((2, count, rows))
        return fixed | {"y": scale * correlated(first, second, 0.6), "x": signal + first, "group": group}

    return generate, gs.IV(formula, first_data_set(generate), cov=gs.Cluster("group") if size > 1 else "robust")


def rule_row(k, ratio, size, judges, draws):
    warnings.simplefilter("ignore")
    generate, model = crowded(k, int(k * ratio), size, judges)
    other = "clr" if ratio > 2 else "kj"
    tests = {
        "jlm": {"method": "jlm"},
        "other": {"method": other, "small_sample": True},
        "jar": {"method": "jar", "small_sample": True},
    }
    found = rates(generate, model, tests, {"x": [0, -0.5, 0.5]}, draws)
    try:
        chosen = model.test({"x": 0}).method
    except gs.DataError:
        chosen = "refused"
    kind = f"{'judges' if judges else 'normal'}, {'clusters' if size > 1 else 'rows'}"
    return kind, k, int(k * ratio), *map(cell, found.values()), chosen


def rule(options):
    """Compare the tests as the rows or clusters for each instrument fall."""
    draws = options.draws // 4
    print_header("Instruments", "k", "Rows or clusters", "jlm", "CLR or KJ", "jar", "auto")
    jobs = [(k, ratio, 1, judges) for judges in (False, True) for k in (12, 24, 80) for ratio in (4, 7, 12, 20)]
    jobs += [(k, ratio, 10, judges) for judges in (False, True) for k in (12, 24, 80) for ratio in (0.5, 1.5, 4, 7, 12)]
    jobs = [job for job in jobs if job[0] * job[1] * job[2] <= 6000]
    for row in Parallel(options.jobs, return_as="generator")(delayed(rule_row)(*job, draws) for job in jobs):
        print_row(*row)
    return False


def wald_misses(design, model, draws):
    """Return how often the 95% Wald intervals of UJIVE and FEJIV miss the truth."""
    has_fixed_categories = "C(" in model._arguments["formula"]
    position = model.params.index(design.name)
    misses = []
    for seed in range(draws if has_fixed_categories else draws // 2):
        sample = design.draw(np.random.default_rng(seed))
        if has_fixed_categories:
            # Only y and x change, so the first model's operator serves every draw.
            source = model._prepared.stacked({name: 1.0 * values[None] for name, values in sample.data.items()})
        else:
            source = sample.declare()._prepared.sources.tested
        fits = [run(Estimator(source)) for run in (ujive, fejiv)]
        errors = [
            (fit.params[position] - design.truth[design.name]) / fit.covariance[position, position] ** 0.5
            for fit in fits
        ]
        misses.append(np.abs(errors) > 1.96)
    return 100 * np.mean(misses, axis=0)


def design_row(design, draws):
    """Return the cells of a design of the size study, and whether the test breaks its limit without a warning."""
    warnings.simplefilter("ignore")
    model = design.draw(np.random.default_rng(0)).declare()
    nulls = {name: (value, design.false_null[name]) for name, value in design.truth.items()}
    found = rates(lambda rng: design.draw(rng).data, model, {"jlm": {"method": "jlm"}}, nulls, draws, False)["jlm"]
    if found is None:
        return (design.label, "refused", "", "", ""), False
    is_warned = any("in very few" in note for note in model.test(design.truth, method="jlm").notes)
    misses = wald_misses(design, model, draws // 2) if isinstance(model, gs.IV) else ["", ""]
    return (design.label, cell(found), "yes" if is_warned else "no", *misses), found[0] > LIMIT and not is_warned


def by_design(designs, options):
    print_header("Design", "jlm", "Warned", "UJIVE's interval misses", "FEJIV's interval misses")
    has_failed = False
    chosen = [each for each in designs if re.search(options.only, each.label)]
    parallel = Parallel(options.jobs, return_as="generator", batch_size=1)
    for row, is_broken in parallel(delayed(design_row)(design, options.draws) for design in chosen):
        print_row(*row)
        has_failed |= is_broken
    return has_failed


def published(options):
    """Run the judge, census, lottery and leverage designs of the size study."""
    pattern = "Judges|Quarters|100 instruments|Lotteries|Leverage|Weights, log deviation 2"
    return by_design([each for each in instruments.DESIGNS if re.match(pattern, each.label)], options)


def examiners(rng, clustered):
    """Many examiners have two or three cases, in small units, so that some diagonal blocks cannot be removed."""
    layout = np.random.default_rng(22)
    examiner = np.repeat(np.arange(300), layout.geometric(0.2, 300))
    unit = examiner // 6 * 4 + layout.integers(4, size=len(examiner))
    firm = layout.integers(len(examiner) // 2, size=len(examiner))
    by_firm = rng.standard_normal((2, firm.max() + 1))[:, firm] * clustered
    first, second = 0.5 * by_firm + rng.standard_normal((2, len(examiner)))
    x = 0.6 * layout.standard_normal(300)[examiner] + first
    data = {"y": correlated(first, second, 0.6), "x": x, "examiner": examiner, "unit": unit, "firm": firm}
    return declared(gs.IV, "y ~ 1 | unit | x ~ C(examiner)", data, cov=gs.Cluster("firm") if clustered else "robust")


def repeat_defendants(rng, rows=12_000):
    """Defendants appear in several of 200 courts, which makes the operator divide their clusters."""
    layout = np.random.default_rng(23)
    judge = layout.integers(1200, size=rows)
    quarter = judge // 6 * 6 + layout.integers(6, size=rows)
    defendant = layout.integers(rows // 3, size=rows)
    age = layout.standard_normal(rows // 3)[defendant]
    first, second = rng.standard_normal((2, rows // 3))[:, defendant] + rng.standard_normal((2, rows))
    x = 0.3 * layout.standard_normal(1200)[judge] + age + first
    data = {"y": age + correlated(first, second, 0.6), "x": x, "age": age}
    data |= {"judge": judge, "quarter": quarter, "defendant": defendant}
    return declared(gs.IV, "y ~ age | quarter | x ~ C(judge)", data, cov=gs.Cluster("defendant"))


def two_regressors(rng, strength, nonlinear=False, rows=600, k=40):
    layout = np.random.default_rng(24)
    z = layout.standard_normal((rows, k))
    first, second, noise = rng.standard_normal((3, rows))
    w, x = strength * layout.standard_normal((2, k)) @ z.T / np.sqrt(k) + [first, second]
    error = correlated((first + second) / np.sqrt(2), noise, 0.6) * np.sqrt(0.5 + 0.5 * z[:, 0] ** 2)
    data = columns("z", z) | {"w": w, "x": x}
    if not nonlinear:
        return declared(gs.IV, f"y ~ [w + x ~ {terms('z', k)}]", data | {"y": error})
    options = {"instruments": ["1", *columns("z", z)]}
    bounds = {"w_": (-2, 2), "x_": (-2, 2)}
    return declared(gs.GMM, "y - exp(w_ * w + x_ * x)", data | {"y": 1 + error}, bounds, **options)


def extensions(options):
    """Run tiny cells, divided clusters, several parameters, a nonlinear residual and a misspecified discount factor."""
    price = asset_pricing.least_distance_price(25, 0.1)
    designs = [
        Design("Examiners with few cases", partial(examiners, clustered=False), {"x": 0.0}, 0.25),
        Design("The same, clustered by firm", partial(examiners, clustered=True), {"x": 0.0}, 0.25),
        Design("Defendants in several courts", repeat_defendants, {"x": 0.0}, 0.3),
        Design("Discount factor, mispriced", asset_pricing.mispriced_portfolios, {"b0": price}, -0.7),
    ]
    for label, strength in (("unidentified", 0), ("weak", 0.25), ("strong", 0.6)):
        draw = partial(two_regressors, strength=strength)
        designs += [
            Design(f"Two regressors, {label}", draw, {"w": 0.0, "x": 0.0}, 0.3),
            Design(f"One of two regressors, {label}", draw, {"x": 0.0}, 0.3),
            Design(f"Exponential, {label}", partial(draw, nonlinear=True), {"w_": 0.0, "x_": 0.0}, 0.2),
        ]
    return by_design(designs, options)


PARTS = {"published": published, "extensions": extensions, "rule": rule}


def main():
    def add_options(parser):
        parser.add_argument("--only", metavar="TEXT", default="", help="only the designs whose labels match a pattern")
        parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="default: all")

    options = parse_options(__doc__, 2000, add_options)
    failures = [PARTS[part](options) for part in options.parts]
    return int(any(failures))


if __name__ == "__main__":
    raise SystemExit(main())
