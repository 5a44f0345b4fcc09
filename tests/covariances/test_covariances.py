import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.sandwich_covariance import S_crosssection, S_hac_simple

import gmmsplit as gs
from tests import literal
from tests.examples import linear_data


def parzen(x):
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, np.where(x <= 1, 2 * (1 - x) ** 3, 0))


def quadratic_spectral(x):
    z = 6 * np.pi * np.maximum(x, 1e-300) / 5
    with np.errstate(all="ignore"):
        return np.where(x == 0, 1, 3 / z**2 * (np.sin(z) / z - np.cos(z)))


def s_and_moments(data, **options):
    model = gs.GMM("y - 2 - b * x0", data, ["b"], instruments=["1", "z0", "z1"], **options)
    f = (data["y"] - 2 - 1.2 * data["x0"]).to_numpy()[:, None] * np.column_stack(
        [np.ones(len(data)), data[["z0", "z1"]]]
    )
    return model.statistic([1.2], method="s")[0], f


def quadratic_form(f, covariance_sum):
    return f.sum(axis=0) @ np.linalg.solve(covariance_sum, f.sum(axis=0))


@pytest.mark.parametrize("n", [150, 900])  # by matrix product, and by moving sums or Fourier transform
@pytest.mark.parametrize("lags", [0, 5, 60])
@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "quadratic-spectral"])
def test_hac_matches_statsmodels(n, lags, kernel):
    statistic, f = s_and_moments(linear_data(n=n), cov=gs.HAC(lags, kernel))
    if kernel == "bartlett":
        expected = S_hac_simple(f, lags)
    else:
        weights = (parzen if kernel == "parzen" else quadratic_spectral)(np.arange(n) / (lags + 1))
        expected = S_hac_simple(f, n - 1, lambda _: weights)
    assert_allclose(statistic, quadratic_form(f, expected), rtol=1e-9)


def test_automatic_bandwidth_is_reported_and_matches_statsmodels():
    data = linear_data(n=500)
    statistic, f = s_and_moments(data, cov=gs.HAC())
    assert_allclose(statistic, quadratic_form(f, S_hac_simple(f)))
    assert "5 lags (automatic)" in gs.IV("y ~ [x0 ~ z0]", data, cov=gs.HAC()).provenance.covariance


def test_clusters_match_statsmodels():
    data = linear_data()
    statistic, f = s_and_moments(data, cov=gs.Cluster("group"))
    assert_allclose(statistic, quadratic_form(f, S_crosssection(f, data["group"].to_numpy())))
    assert_allclose(s_and_moments(data, cov=gs.Cluster(data["group"].astype(str)))[0], statistic)


@pytest.mark.parametrize("n", [150, 900])
@pytest.mark.parametrize("center", [False, True])
def test_a_gap_keeps_its_place_in_time(n, center):
    data = linear_data(n=n)
    data.loc[[20, 21, 70], "y"] = np.nan
    wanted = ~np.isin(np.arange(n), [0, 99])
    statistic, f = s_and_moments(data, cov=gs.HAC(4, center=center), sample=wanted)
    time = np.flatnonzero(wanted & data["y"].notna())
    covariance = literal.long_run(f[time], f[time], lambda lag: np.maximum(1 - lag / 5, 0), center, time)
    assert_allclose(statistic, quadratic_form(f[time], len(time) * covariance))


def test_lags_are_taken_before_rows_are_dropped():
    data = linear_data()
    data.loc[10, "y"] = np.nan
    options = {"params": ["b"], "sample": np.arange(240) >= 5}
    lagged = gs.GMM("y - b * x0", data, instruments=["lag(z0, 2)", "lead(z1)", "diff(z2)"], **options)
    by_hand = data.assign(a=data["z0"].shift(2), c=data["z1"].shift(-1), d=data["z2"].diff())
    expected = gs.GMM("y - b * x0", by_hand, instruments=["a", "c", "d"], **options)
    assert_allclose(lagged.statistic([1], method="css"), expected.statistic([1], method="css"))
    assert (lagged.provenance.rows_used, lagged.provenance.rows_dropped, lagged.provenance.rows_excluded) == (233, 2, 5)
