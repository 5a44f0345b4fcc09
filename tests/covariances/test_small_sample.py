"""Centred covariances with F references, against literal formulas and simulated sizes."""

from functools import partial

import designs
import numpy as np
import pytest
import scipy.fft
from calibration import rejections
from common import first_data_set
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import stats

import gmmsplit as gs
from gmmsplit._cli import main
from tests.examples import METHODS, all_statistics, euler, iv, linear_data, names, on_plain_path

pytestmark = pytest.mark.filterwarnings("ignore:A plug-in test")

N, TERMS = 240, 36
COVARIANCES = {"robust": "robust", "hac": gs.HAC(3), "cluster": gs.Cluster("group"), "har": gs.HAR(TERMS)}


def smoothing(kind, data, rows):
    """The matrix A of the estimator f'Af on these rows, made unbiased, and its degrees of freedom."""
    n, time = int(rows.sum()), np.flatnonzero(rows)
    if kind == "har":
        terms = round(TERMS * n / N)
        cosines = scipy.fft.dct(np.eye(n), norm="ortho", axis=0)[1 : terms + 1]
        return cosines.T @ cosines / terms, terms
    if kind == "cluster":
        members = (data["group"].to_numpy()[rows] == np.unique(data["group"][rows])[:, None]).astype(float)
        centred = members - members.mean(axis=0)
        return centred.T @ centred / n * len(members) / (len(members) - 1), len(members) - 1
    demean = np.eye(n) - 1 / n
    a = demean @ np.maximum(1 - abs(time[:, None] - time) / (4 if kind == "hac" else 1), 0) @ demean / n
    return a / np.trace(a), np.trace(a) ** 2 / np.trace(a @ a)


def literal_scores(kind, data, theta, testing):
    """S and its dof; then K's and split's score, variance and dof."""
    x, z = data[names(data, "x")].to_numpy(), data[names(data, "z")].to_numpy()
    f, q = (data["y"].to_numpy() - x @ theta)[:, None] * z, -z[:, :, None] * x[:, None]
    a, dof = smoothing(kind, data, np.ones(N, dtype=bool))
    precision, mean = inv(f.T @ a @ f), f.mean(axis=0)
    adjusted = q.mean(axis=0) - np.einsum("nkj,n->kj", q, a @ f @ precision @ mean)
    (a1, dof1), (a2, _) = smoothing(kind, data, testing), smoothing(kind, data, ~testing)
    weights = inv(f[~testing].T @ a2 @ f[~testing]) @ q[~testing].mean(axis=0)
    tested = f[testing] @ weights
    k = np.sqrt(N) * adjusted.T @ precision @ mean, adjusted.T @ precision @ adjusted, dof
    return N * mean @ precision @ mean, k, (np.sqrt(len(tested)) * tested.mean(axis=0), tested.T @ a1 @ tested, dof1)


def square(score, variance):
    return score @ inv(variance) @ score


def build(kind, p, strength=0.3):
    data = linear_data(p=p, k=5, strength=strength).eval("y = y - 2 - control")
    testing = (data["group"] < 23).to_numpy() if kind == "cluster" else np.arange(N) >= 100
    return data, testing, iv(data, "0", cov=COVARIANCES[kind], split=testing)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("kind", COVARIANCES)
def test_joint_tests_match_literal_formulas(kind, p):
    (data, testing, model), theta = build(kind, p), np.array([0.85, 1.1])[:p]
    s, (*k_parts, v), (*split_parts, v1) = literal_scores(kind, data, theta, testing)
    k, split = square(*k_parts), square(*split_parts)
    expected = {
        "s": (s, stats.f.sf(s * (v - 4) / (v * 5), 5, v - 4)),
        "k": (k, stats.f.sf(k / (1 + (s - k) / v) * (v - 4) / (v * p), p, v - 4)),
        "split": (split, stats.f.sf(split * (v1 - p + 1) / (v1 * p), p, v1 - p + 1)),
    }
    null = dict(zip(model.params, theta, strict=True))
    for method, values in expected.items():
        found = model.test(null, method=method, small_sample=kind != "har")
        assert_allclose([found.statistic, found.pvalue], values, rtol=1e-8)
        assert_allclose(model.statistic(theta, method=method, small_sample=True), values[0])
    for method in METHODS:
        found = model.test(null, method=method, small_sample=True)
        at_its_pvalue = model.test(null, method=method, small_sample=True, alpha=found.pvalue)
        assert_allclose(at_its_pvalue.critical_value, found.statistic, rtol=1e-6)
        assert "F references" in found.provenance.covariance


@pytest.mark.parametrize("kind", COVARIANCES)
def test_efficient_scores_match_literal_formulas_where_the_search_ends(kind):
    data, testing, model = build(kind, 2, strength=0.6)
    for method in ("k", "split"):
        found = model.test({"x0": 0.75}, method=method, small_sample=True)
        s, k_parts, split_parts = literal_scores(kind, data, np.array([0.75, found.nuisance_value["x1"]]), testing)
        score, variance, v = k_parts if method == "k" else split_parts
        joint, nuisance = square(score, variance), score[1] ** 2 / variance[1, 1]
        beside, left = (s - joint, v - 3) if method == "k" else (nuisance, v - 1)
        scaled = (joint - nuisance) / (1 + beside / v) * left / v
        assert_allclose(found.pvalue, 0.01 + stats.f.sf(scaled, 1, left), rtol=1e-6)
        limit = stats.f.isf(0.01, 5, v - 4) * 5 * v / (v - 4) if method == "k" else stats.f.isf(0.01, 1, v)
        assert (s if method == "k" else nuisance) <= limit * (1 + 1e-4)


@pytest.mark.parametrize("kind", COVARIANCES)
def test_wald_intervals_and_j_follow_suit(kind):
    data, _, model = build(kind, 1)
    (a, v), x, z = (
        smoothing(kind, data, np.ones(N, dtype=bool)),
        data["x0"].to_numpy(),
        data[names(data, "z")].to_numpy(),
    )
    fitted, y = z @ np.linalg.lstsq(z, x)[0], data["y"].to_numpy()
    b = fitted @ y / (fitted @ x)
    error = np.sqrt(N * (fitted * (y - b * x)) @ a @ (fitted * (y - b * x))) / (fitted @ x)
    fit = model.summary(["s"], small_sample=True).fit
    assert_allclose(fit.wald_intervals()["x0"], b + error * stats.t.ppf([0.025, 0.975], v))
    assert_allclose(fit.j_test.pvalue, stats.f.sf(fit.j_test.statistic * (v - 3) / (v * 4), 4, v - 3))

    cue = model.fit("cue", small_sample=True)
    f = (y - cue.params["x0"] * x)[:, None] * z
    j, information = N * square(f.mean(axis=0), f.T @ a @ f), N * square(x @ z / N, f.T @ a @ f)
    assert_allclose([cue.j_test.statistic, cue.dof], [j, v - 4])
    assert_allclose(cue.std_errors["x0"] ** 2, (v + j) / (v - 4) / information)


def test_homoskedastic_fits_use_t_and_basmanns_f():
    from linearmodels.iv import IV2SLS

    data = linear_data(n=60)
    peer = IV2SLS.from_formula("y ~ 1 + control + [x0 ~ z0 + z1 + z2 + z3]", data).fit(
        cov_type="unadjusted", debiased=True
    )
    fit = iv(data.drop(columns="group"), cov="homoskedastic").fit(small_sample=True)
    assert_allclose(fit.wald_intervals()["x0"], peer.conf_int().loc["x0"])
    assert_allclose(fit.j_test.pvalue, stats.f.sf(peer.basmann.stat / 3, 3, 54))


RULES = [("s", None), ("s", "plugin"), ("k", "plugin"), ("k", "robins"), ("clr", "plugin"), ("split", "plugin")]


@pytest.mark.parametrize(("method", "nuisance"), [*RULES, ("split", "robins"), ("split", "projection")])
@pytest.mark.parametrize("cov", ["homoskedastic", gs.Cluster("group")], ids=str)
def test_every_rule_is_corrected_and_its_set_agrees_with_its_test(cov, method, nuisance):
    model, options = iv(linear_data(p=2, strength=0.8), cov=cov), {"method": method, "nuisance": nuisance}
    intervals = model.confidence_set("x0", small_sample=True, **options).intervals
    end = next(low for low, high in intervals if low < 1 < high)
    assert_allclose(model.test({"x0": end}, small_sample=True, **options).pvalue, 0.05, rtol=1e-3)
    assert abs(model.test({"x0": end}, **options).pvalue - 0.05) > 1e-6


@pytest.mark.parametrize("terms", [30, 700])  # by matrix product, and by Fourier transform
def test_cosine_terms_keep_their_place_across_a_gap(terms):
    data = linear_data(n=900)
    data.loc[[20, 21, 70], "y"] = np.nan
    f = (data["y"] - 1.2 * data["x0"]).to_numpy()[:, None] * data[names(data, "z")].to_numpy()
    mean = np.nanmean(f, axis=0)
    cosines = scipy.fft.dct(np.nan_to_num(f - mean), norm="ortho", axis=0)[1 : terms + 1]
    expected = 897 * square(mean, cosines.T @ cosines / terms * 900 / 897)
    assert_allclose(iv(data, "0", cov=gs.HAR(terms)).statistic([1.2], method="s"), expected)


def test_har_is_the_same_on_the_fast_paths():
    points = np.stack(np.meshgrid(np.linspace(0.9, 1.5, 12), [2, 30]), axis=-1).reshape(-1, 2)
    assert_allclose(
        all_statistics(euler(cov="har"), points), all_statistics(on_plain_path(euler(cov="har")), points), rtol=1e-6
    )


def design(text):
    return next(each for each in designs.DESIGNS if text in each.label)


def one_draw(text):
    return first_data_set(partial(design(text).generate, strength="strong", nuisance=False))


@pytest.mark.parametrize("text", ["Independent errors", "instruments, 0.7", "one instrument 0.9", "-0.5"])
def test_har_chooses_its_terms_by_the_rule(text):
    data = one_draw(text)
    model = design(text).declare(data, gs.HAR())
    z = np.column_stack([data[name] for name in names(data, "z")])
    error = data["y"] - model.fit("2sls").params["x"] * data["x"]
    f = (error - error.mean())[:, None] * (z - z.mean(axis=0))
    whitened, k = np.linalg.qr(f - f.mean(axis=0))[0], z.shape[1]
    roots = np.linalg.eigvalsh(whitened[1:].T @ whitened[:-1] + whitened[:-1].T @ whitened[1:]) / 2
    both = roots.mean(), max(0, roots[-1] - np.sqrt(2 * (k - 1) / 200))
    curvature = max(r / (1 - r) ** 2 if r >= 0 else -r / (1 + 2 * r) for r in both)
    terms = int(np.clip(200 / np.pi * np.sqrt(0.15 / curvature), 2 * k + 2, 100))
    assert model.provenance.covariance.startswith(f"HAR, {terms} cosine terms (automatic)")


def test_har_warns_when_it_needs_more_terms_than_the_persistence_allows():
    rng = np.random.default_rng(0)
    z, y = np.cumsum(rng.standard_normal((120, 6)), axis=0), np.cumsum(rng.standard_normal(120))
    with pytest.warns(gs.GmmsplitWarning, match="6 moments need 14"):
        model = gs.IV.from_arrays(y, z.sum(axis=1) + rng.standard_normal(120), z, cov="har")
    assert "reject too often" in repr(model.test({"x0": 0}, method="s"))


def test_har_refuses_what_it_cannot_do():
    data = linear_data()
    with pytest.raises(gs.SpecificationError, match="more rows than terms"):
        iv(data, cov=gs.HAR(240))
    with pytest.raises(gs.SpecificationError, match="terms must be a whole number"):
        gs.HAR(0)
    with pytest.raises(gs.DataError, match="testing subsample is too small: it has 3 cosine terms for 4 moments"):
        iv(data, cov=gs.HAR(6)).test({"x0": 1}, method="split")
    with pytest.raises(gs.SpecificationError, match="random split is not valid"):
        iv(data, cov="har", split=gs.Split.repeated(3))


@pytest.mark.parametrize("text", ["instruments, 0.85", "Euler, n = 115", "1 to 7 periods, k", "3 periods, clustered"])
@pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")
def test_a_batched_simulation_matches_one_data_set_at_a_time(text):
    chosen, sets = design(text), []

    def generate(rng):
        drawn = chosen.generate(rng, 1, strength="strong", nuisance=False)
        sets.append({name: np.ravel(values) for name, values in drawn.items()})
        return sets[-1]

    null, setting = {name: values[1] for name, values in chosen.null(False).items()}, chosen.recommended
    tests = {method: {"method": method, "alpha": 0.2, **setting.options} for method in ("s", "k", "split")}
    found = gs.simulate(generate, chosen.declare(one_draw(text), setting.cov), tests, null, replications=16)
    models = [chosen.declare(data, setting.cov) for data in sets]
    for method, options in tests.items():
        assert found.rates[method] == (np.mean([model.test(null, **options).reject for model in models]),)


@pytest.mark.parametrize("text", ["instruments, 0.85", "20 unequal", "2 periods", "40 controls"])
def test_recommended_settings_hold_their_size(text):
    rates = rejections(design(text), "weak", design(text).recommended, ["s", "k", "clr", "split"], False, 1500)
    assert all(2.5 < size < 7 for (size,) in rates.values()), rates  # the standard error is 0.56


def test_f_values_are_adjusted_for_very_unequal_clusters():
    sizes, rng = designs.unequal(16), np.random.default_rng(0)
    sums = rng.standard_normal((40_000, 16, 3)) * np.sqrt(sizes)[:, None]
    centred = sums - sums.mean(axis=1, keepdims=True)
    s = 16 * 15 * np.einsum("ni,nij,nj->n", sums.mean(axis=1), inv(centred.swapaxes(1, 2) @ centred), sums.mean(axis=1))
    model = iv(linear_data(n=sizes.sum(), k=3), cov=gs.Cluster(np.repeat(np.arange(16), sizes)))
    critical = model.test({"x0": 1}, method="s", small_sample=True).critical_value
    assert np.mean(s > stats.f.isf(0.05, 3, 13) * 45 / 13) < 0.043 and 0.046 < np.mean(s > critical) < 0.054


def test_the_command_line_takes_har_and_small_samples(tmp_path, capsys):
    linear_data().to_csv(path := tmp_path / "data.csv")
    for flags, expected in (
        (["--cov", "har"], "cosine terms (automatic)"),
        (["--terms", "30"], "HAR, 30 cosine terms; centred, F references with 30 degrees"),
        (["--cluster", "group", "--small-sample"], "F references with 39 degrees"),
    ):
        assert main(["iv", str(path), "y ~ control + [x0 ~ z0 + z1]", "--method", "s", *flags]) == 0
        assert expected in capsys.readouterr().out
