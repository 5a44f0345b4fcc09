"""The search over nuisance parameters, against the true values and against SciPy's global optimisers.

Both references use literal formulas. Each problem gets the projected S test, one other test in turn, and their sets.
Those with two parameters, and some with up to four, also get the S region for two of them.
"""

import warnings

import numpy as np
import pandas as pd
from common import parse_options, print_header, print_row
from joblib import Parallel, delayed
from scipy import optimize, special
from search_problems import ROWS, problem

import gmmsplit as gs

OTHER_TESTS = [("k", "robins"), ("split", "robins"), ("split", "projection")]
# The two references' formulas round differently from the package's.
SLACK = 1e-3
# A region with nuisance parameters can take minutes, so only the first problems get one.
SEARCHED_REGIONS = 24


def quadratic(score, variance):
    return (score.swapaxes(1, 2) @ np.linalg.pinv(variance, 1e-14, hermitian=True) @ score)[:, 0, 0]


def literal(case, method, nuisance, values):
    """The statistic at each row of nuisance values, and how far past its limit any first step is."""
    names = [name for name in case.truth if name != case.tested]
    point = dict(zip(names, values.T, strict=True)) | {case.tested: np.full(len(values), case.null)}

    def times_instruments(errors):
        return (errors[..., None] * case.instruments).swapaxes(1, 2).reshape(len(values), ROWS, -1)

    def outer(left, right):
        return left.swapaxes(1, 2) @ right

    f = times_instruments(case.errors(point))
    defined = np.abs(f).max(axis=(1, 2)) < 1e60
    f[~defined] = 1
    total, covariance = f.sum(axis=1)[:, :, None], outer(f, f)
    s = quadratic(total, covariance)
    defined &= np.linalg.cond(covariance) < 1e13
    if method == "s":
        return np.where(defined, s, np.inf), np.zeros(len(s))
    # Complex steps give derivatives that are exact to rounding.
    slopes = [case.errors(point | {name: point[name] + 1e-30j}).imag * 1e30 for name in [*names, case.tested]]
    slopes = np.nan_to_num(np.stack(slopes, axis=1), posinf=0, neginf=0) * defined[:, None, None, None]

    def jacobian(weights, rows):
        sums = (
            ((slopes[..., rows] * weights) @ case.instruments[rows]).reshape(len(values), len(point), -1).swapaxes(1, 2)
        )
        return sums / (np.linalg.norm(sums, axis=1, keepdims=True) + 1e-300)

    if method == "k":
        precision = np.linalg.pinv(covariance, 1e-14, hermitian=True)
        weights, rows = precision @ jacobian(1 - (f @ precision @ total)[:, None, None, :, 0], slice(None)), slice(None)
    else:
        first, rows = slice(ROWS // 2), slice(ROWS // 2, None)
        weights = np.linalg.pinv(outer(f[:, first], f[:, first]), 1e-14, hermitian=True) @ jacobian(1, first)
    basis, triangle = np.linalg.qr(f[:, rows] @ weights)
    defined &= (np.abs(np.einsum("nii->ni", triangle)) > 1e-7 * np.linalg.norm(triangle, axis=1)).all(axis=1)
    squares = basis.sum(axis=1) ** 2
    if nuisance == "projection":
        return np.where(defined, squares.sum(axis=1), np.inf), np.zeros(len(s))
    first_step, df = (s, f.shape[2]) if method == "k" else (squares[:, :-1].sum(axis=1), len(names))
    return np.where(defined, squares[:, -1], np.inf), np.maximum(first_step - special.chdtri(df, 0.01), 0)


def references(case, method, nuisance, seed):
    """The statistic at the true nuisance values, and the least that differential evolution and a local polish find."""
    names = [name for name in case.truth if name != case.tested]
    truth, bounds = np.array([case.truth[name] for name in names]), [case.bounds[name] for name in names]
    least = [np.inf]

    def objective(columns):
        statistic, excess = literal(case, method, nuisance, columns.reshape(len(names), -1).T)
        least[0] = min(least[0], np.min(statistic, where=excess == 0, initial=np.inf))
        return np.minimum(statistic + 10 * excess, 1e6)

    objective(truth)
    at_truth = least[0]
    best = optimize.differential_evolution(
        objective, bounds, popsize=8, maxiter=60, rng=seed, vectorized=True, updating="deferred", polish=False
    )
    for start in (best.x, truth):
        optimize.minimize(lambda x: objective(x)[0], start, method="L-BFGS-B", bounds=bounds, options={"maxfun": 200})
    return at_truth, least[0]


def check_region(case, model):
    """The S region for the tested parameter and the next, against points that S accepts and against the S set."""
    names = [case.tested, next(name for name in case.truth if name != case.tested)]
    region, ends = (model.confidence_set(each, method="s", progress=False) for each in (names, case.tested))
    tests = [model.test({case.tested: np.mean(piece)}, method="s") for piece in ends.intervals]
    points = [case.truth, *(dict(each.null) | dict(each.nuisance_value) for each in tests)]
    # Near its boundary a region is only good to 1% of its width, so these points have p-values of at least 6%.
    accepted = [point for point in points if not model.test(point, method="s", alpha=0.06).reject]
    expected = np.ravel(ends.intervals)[[0, -1]] if ends.intervals else None
    is_same = (
        region.is_empty
        if expected is None
        else not region.is_empty and np.abs(region.extent[0] - expected).max() <= 0.01 * np.ptp(expected)
    )
    return {
        "Regions": 1,
        "Accepted points": len(accepted),
        "Of those, outside the region": sum(tuple(point[name] for name in names) not in region for point in accepted),
        "Extent and set differ": int(not is_same),
    }


def check(seed):
    warnings.simplefilter("ignore")
    case, rows = problem(seed), []
    model, has_region = case.model(), len(case.truth) <= (4 if seed < SEARCHED_REGIONS else 2)
    for method, nuisance in (("s", "projection"), OTHER_TESTS[seed // 24 % 3]):
        row = {"seed": seed, "test": f"{nuisance} {method}", "family": case.family, "nuisance": len(case.truth) - 1}
        try:
            result = model.test({case.tested: case.null}, method=method, nuisance=nuisance)
        except gs.NumericalError:  # as where a threshold is put beyond the data
            rows.append(row | {"Cases": True, "Undefined": True})
            continue
        at_truth, least = references(case, method, nuisance, seed)
        found = model.confidence_set(case.tested, method=method, nuisance=nuisance, progress=False)
        rows.append(
            row
            | {
                "Cases": True,
                "True rejections": result.reject and least > result.critical_value,
                "False rejections": result.reject and least < result.critical_value - SLACK,
                "Above the truth": result.statistic > at_truth + SLACK,
                "Above SciPy": result.statistic > least + 0.01,
                "Below SciPy": result.statistic < least - 0.01,
                "Set and test differ": (case.null in found) == result.reject,
                "In doubt": any("in doubt" in note for note in result.notes),
                "Undefined": False,
            }
        )
    return rows, {"seed": seed, "family": case.family} | (check_region(case, model) if has_region else {})


def main():
    options = parse_options(__doc__, 504)
    tests, regions = zip(*Parallel(options.jobs)(map(delayed(check), range(options.draws))), strict=True)
    table, regions = pd.DataFrame([row for rows in tests for row in rows]), pd.DataFrame(regions).dropna()
    counts = list(table)[4:]
    table[counts] = table[counts].eq(True)
    print(f"{options.draws} problems, with {table['nuisance'].min()} to {table['nuisance'].max()} nuisance parameters.")
    print_header("", *counts)
    for column in ("test", "family"):
        for label, part in table.groupby(column, sort=False):
            print_row(label, *part[counts].sum())
    print_row("All", *table[counts].sum())
    failed = table[table["False rejections"] | table["Above the truth"] | table["Set and test differ"]]
    counts = list(regions)[2:]
    print_header("", *counts)
    for label, part in [*regions.groupby("family", sort=False), ("All", regions)]:
        print_row(label, *part[counts].sum().astype(int))
    wrong = regions[regions[counts[2:]].any(axis=1)]
    for cases in (failed, wrong):
        if len(cases):
            print("", cases.to_string(), sep="\n")
    return int(len(failed) + len(wrong) > 0)


if __name__ == "__main__":
    raise SystemExit(main())
