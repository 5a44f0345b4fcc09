"""LC and KJ against Stata's published sets, and against their formulas written out."""

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import gmmsplit as gs
from gmmsplit._distributions.chi_square_sums import ChiSquareSum
from tests.examples import euler, iv, linear_data, names

HOURS = "hours ~ nwifeinc + educ + age + kidslt6 + kidsge6 + [lwage ~ exper + expersq + fatheduc + motheduc]"
C = stats.chi2.isf(0.05, 1)


def mroz():
    return gs.IV(HOURS, gs.datasets.load("mroz"), cov=gs.Robust(reduced_form=True))


def tail(x, a, m, k):
    """P[(1 + a) chi2(m) + a chi2(k - m) > x]."""
    inside = integrate.quad(lambda u: stats.chi2.cdf((x - a * u) / (1 + a), m) * stats.chi2.pdf(u, k - m), 0, x / a)
    return 1 - inside[0]


def weight(m, k):
    return optimize.brentq(lambda a: tail(stats.chi2.isf(0.05, m), a, m, k) - 0.1, 0.01, 1)


def k_and_s(data, theta, slopes):
    """K for the combinations in the rows of `slopes`, and S, in the model without a constant."""
    x, z = (data[names(data, letter)].to_numpy() for letter in "xz")
    f = z * (data["y"].to_numpy() - x @ theta)[:, None]
    total, precision = f.sum(axis=0), inv(f.T @ f)
    jacobian = z.T @ (x * (1 - f @ precision @ total)[:, None])
    m = precision @ jacobian @ inv(jacobian.T @ precision @ jacobian) @ np.transpose(slopes)
    return total @ m @ inv(m.T @ f.T @ f @ m) @ m.T @ total, total @ precision @ total


def centred(**options):
    data = linear_data(**options).eval("y = y - control")
    return data - data.mean()


@pytest.mark.parametrize("df", [1, 3, 40, 2000])
def test_a_sum_of_one_term_is_chi_squared_far_into_both_tails(df):
    probabilities = [1 - 1e-9, 0.9, 0.6, 0.45, 0.05, 1e-8, 1e-100]
    assert_allclose(ChiSquareSum(df, (2.0,), (df,)).pvalue(2 * stats.chi2.isf(probabilities, df)), probabilities, 1e-5)


@pytest.mark.parametrize(("k", "m", "critical"), [(1, 1, 5.4543), (2, 1, 5.2980), (10, 1, 5.0771), (4, 2, 7.6605)])
def test_lc_is_its_formula(k, m, critical):
    data, theta = centred(k=k, p=m), np.full(m, 0.8)
    result = iv(data, "0").test(dict(zip(names(data, "x"), theta, strict=True)), method="lc")
    own, s = k_and_s(data, theta, np.eye(m))
    a = weight(m, k) if k > m else C / stats.chi2.isf(0.1, 1) - 1
    assert_allclose([result.statistic, result.critical_value], [own + a * s, critical], rtol=2e-5)
    assert_allclose(result.pvalue, tail(result.statistic, a, m, k) if k > m else stats.chi2.sf(s, 1), rtol=1e-6)


def test_suns_example_is_reproduced():
    s, k, lc = mroz().summary(["s", "k", "lc"], variant="sun2018").sets
    # Hers are the points of a grid with a step of 10, and her simulated constants move LC's upper end by 3.
    for found, published in ((s, [770, 6930]), (k, [-840, -680, 710, 4070]), (lc, [750, 4090])):
        assert [each for low, high in found.intervals for each in (-(-low // 10), high // 10)] == [
            x / 10 for x in published
        ]
    assert round(lc.distortion_cutoff, 3) == 0.332 and s.distortion_cutoff is None
    assert "33%" in lc.notes[0] and "2SLS Wald interval, [350.6, 2180]" in lc.notes[0]


@pytest.mark.parametrize(("name", "slopes"), [("x0", [1, 0]), ("x0 + 2 * x1", [1, 2])])
def test_lc_for_one_of_two_values_and_its_cutoff_match_a_grid(name, slopes):
    data, a = centred(n=600, p=2, strength=0.35), weight(1, 4)
    model = iv(data, "0")
    found, fit = model.confidence_set(name, method="lc"), model.fit("two-step")
    critical = optimize.brentq(lambda x: tail(x, a, 1, 4) - 0.05, 1, 20)

    def best(value, objective):
        def at(x1):
            return objective(*k_and_s(data, np.array([value - slopes[1] * x1, x1]), [slopes]))

        start = min(np.linspace(-3, 5, 41), key=at)
        return optimize.minimize_scalar(at, bounds=(start - 0.2, start + 0.2)).fun

    assert_allclose([best(end, lambda k, s: k + a * s) for end in found.intervals[0]], critical, rtol=1e-5)
    covariance = np.array([list(row.values()) for row in fit.covariance.values()])
    centre, reach = np.dot(slopes, list(fit.params.values())), np.sqrt(C * np.dot(slopes, covariance @ slopes))
    outside = centre + reach * np.outer([-1, 1], [1, 1.05, 1.2, 1.5, 2]).ravel()
    ratio = max(-best(value, lambda k, s: (k - C) / s) for value in outside)
    assert ratio > 0.9 * a
    assert_allclose(found.distortion_cutoff, tail(C, max(ratio, a), 1, 4) - 0.05, rtol=1e-3)


def test_the_cutoff_is_least_when_identification_is_strong_and_large_when_it_is_weak():
    strong, weak = (iv(linear_data(n=2000, strength=each)).summary("lc") for each in (2, 0.01))
    assert strong.sets[0].distortion_cutoff == 0.05 and "no sign of weak" in " ".join(strong.notes)
    assert weak.sets[0].distortion_cutoff > 0.3
    region = iv(linear_data(p=2, strength=0.2)).confidence_set(["x0", "x1"], method="lc")
    assert region.distortion_cutoff > 0.05 and "ellipse" in region.notes[0]


@pytest.mark.parametrize("method", ["lc", "kj"])
@pytest.mark.parametrize("small_sample", [False, True])
def test_a_nonlinear_subset_set_ends_where_its_test_starts_to_reject(method, small_sample):
    model, options = euler(), {"method": method, "small_sample": small_sample, "alpha": 0.01}
    ends = [end for end in np.ravel(model.confidence_set("gamma", **options).intervals) if -20 < end < 200]
    assert ends
    assert_allclose([model.test({"gamma": end}, **options).pvalue for end in ends[:2]], 0.01, rtol=1e-3)


def test_kj_matches_stata_and_removes_ks_stray_piece():
    k, kj = mroz().summary(["k", "kj"]).sets
    assert len(k.intervals) == 2 and any("method='kj'" in note for note in k.notes)
    ((low, high),) = kj.intervals
    assert (-(-low // 10), high // 10) == (76, 592)


@pytest.mark.parametrize("b", [0.7, 1, -3, 40])
def test_kj_is_its_formula(b):
    data = centred()
    k, s = k_and_s(data, np.array([b]), [[1]])
    of_k, of_j = stats.chi2.sf(k, 1), stats.chi2.sf(s - k, 3)
    result = iv(data, "0").test({"x0": b}, method="kj")
    assert_allclose(result.pvalue, min(of_k * (1 - 0.2 * of_k) / 0.8, of_j * (1 - 0.8 * of_j) / 0.2))
    assert result.reject == (of_k < 0.040325 or of_j < 0.010081)


def test_without_further_moments_kj_is_s():
    model = iv(linear_data(k=1))
    assert model.test({"x0": 0}, method="kj").pvalue == model.test({"x0": 0}, method="s").pvalue
