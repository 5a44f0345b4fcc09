"""The leverage corrections start from the controls' leverage where the instruments vary."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import fractional_matrix_power

import gmmsplit as gs
from tests.examples import on_plain_path

NULL = {"x0": 0.2}


def draw(seed, rows=700, controls=10, k=1):
    rng = np.random.default_rng(seed)
    z, (first, second) = rng.standard_normal((rows, k)), rng.standard_normal((2, rows))
    w = np.c_[np.ones(rows), rng.standard_normal((rows, controls))]
    return 0.8 * first + 0.6 * second, z.sum(axis=1) + first, z, w


def partialled(y, x, z, w, weights):
    """The residual and the instruments after the controls, and the controls' projection, all with the weights."""
    root = np.sqrt(weights)[:, None]
    projection = w * root @ np.linalg.pinv(w * root)
    left = (np.eye(len(y)) - projection) @ (np.c_[y - 0.2 * x, z] * root)
    return left[:, 0], left[:, 1:], projection


def leverage_share(z, projection):
    return np.diag(z @ np.linalg.pinv(z)) @ np.diag(projection) / z.shape[1]


def s_statistic(total, terms):
    return total @ np.linalg.solve(terms.T @ terms, total)


@pytest.mark.parametrize(("deviation", "is_corrected"), [(0.0, False), (0.3, False), (1.0, True), (2.0, True)])
@pytest.mark.parametrize("k", [1, 3])
def test_unequal_weights_turn_on_the_correction_and_small_sample(deviation, is_corrected, k):
    arrays = draw(0, k=k)
    weights = np.exp(deviation * np.random.default_rng(1).standard_normal(700))
    errors, z, projection = partialled(*arrays, weights)
    assert (leverage_share(z, projection) > 0.02) == is_corrected
    kept = 1 - np.diag(projection) if is_corrected else 1
    model = gs.IV.from_arrays(*arrays, weights=weights)
    expected = s_statistic(errors @ z, z * (errors / np.sqrt(kept))[:, None])
    assert_allclose(model.test(NULL, method="s").statistic, expected)
    assert ("F references" in model.test(NULL).provenance.covariance) == is_corrected


def test_many_controls_need_no_correction_where_the_instruments_do_not_vary():
    y, x, z, w = draw(0, controls=1)
    pairs = np.repeat(np.eye(30), 2, axis=0)
    z[:60], w = 0, np.c_[w, np.r_[pairs, np.zeros((640, 30))]]
    errors, left, projection = partialled(y, x, z, w, np.ones(700))
    assert np.diag(projection).mean() > 0.02 > leverage_share(left, projection)
    found = gs.IV.from_arrays(y, x, z, w).test(NULL, method="s")
    assert_allclose(found.statistic, s_statistic(errors @ left, left * errors[:, None]))


def test_a_homoskedastic_covariance_counts_every_row_alike():
    weights = np.exp(2 * np.random.default_rng(1).standard_normal(700))
    model = gs.IV.from_arrays(*draw(0), weights=weights, cov="homoskedastic")
    assert not any("corrected" in note for note in model.provenance.notes)


def test_frequency_weights_have_the_leverage_of_the_rows_that_they_stand_for():
    arrays, counts = draw(2, rows=200, controls=8), 1 + np.arange(200) % 5
    counted = gs.IV.from_arrays(*arrays, weights=counts, weight_type="frequency")
    repeated = gs.IV.from_arrays(*(np.repeat(each, counts, axis=0) for each in arrays))
    assert_allclose(counted.test(NULL).pvalue, repeated.test(NULL).pvalue)


def unequal_clusters(seed, k=2):
    """The instruments and controls vary by cluster, and the largest of 25 clusters has a fifth of the rows."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(25), np.ceil(np.geomspace(1, 12, 25) ** 1.7).astype(int))
    y, x, z, w = draw(seed, len(cluster), 2, k)
    w[:, 1:] += 2 * rng.standard_normal((25, 2))[cluster]
    return y, x, z + 2 * rng.standard_normal((25, k))[cluster], w, cluster


@pytest.mark.parametrize("nested", [False, True])
def test_few_unequal_clusters_have_bell_and_mccaffreys_correction(nested):
    y, x, z, w, cluster = unequal_clusters(0)
    if nested:
        w = np.c_[w, cluster == 24]
    errors, left, projection = partialled(y, x, z, w, np.ones(len(y)))
    sums = []
    for rows in cluster == np.arange(25)[:, None]:
        kept = np.eye(rows.sum()) - projection[np.ix_(rows, rows)]
        root = fractional_matrix_power(np.linalg.pinv(kept, 1e-9, hermitian=True), 0.5).real
        sums.append(left[rows].T @ root @ errors[rows])
    expected = s_statistic(errors @ left, (sums - np.mean(sums, axis=0)) * np.sqrt(25 / 24))
    for shortcuts in (lambda model: model, on_plain_path):
        model = shortcuts(gs.IV.from_arrays(y, x, z, w, cov=gs.Cluster(cluster)))
        found = model.test(NULL, method="s", small_sample=True)
        assert_allclose(found.statistic, expected, rtol=1e-6)
        assert any("Bell and McCaffrey" in note for note in found.provenance.notes)
    assert not any("Bell" in note for note in model.test(NULL, method="s").provenance.notes)


def test_k_is_the_same_on_the_plain_path_with_that_correction():
    *arrays, cluster = unequal_clusters(1)
    fast, plain = (gs.IV.from_arrays(*arrays, cov=gs.Cluster(cluster)) for _ in range(2))
    found = [each.statistic([0.2, 3], method="k", small_sample=True) for each in (fast, on_plain_path(plain))]
    assert_allclose(*found)


def test_ordinary_clusters_are_left_as_they_are():
    y, x, z, w = draw(0, 1000, 3)
    cluster = np.arange(1000) % 40
    errors, left, _ = partialled(y, x, z, w, np.ones(1000))
    sums = np.bincount(cluster, errors * left[:, 0])
    found = gs.IV.from_arrays(y, x, z, w, cov=gs.Cluster(cluster)).test(NULL)
    assert_allclose(found.statistic, sums.sum() ** 2 / (40 * sums.var(ddof=1)))


@pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")
@pytest.mark.parametrize("cov", ["robust", gs.Cluster("unit")])
def test_a_simulation_decides_on_the_corrections_in_each_replication(cov):
    unit, drawn = np.repeat(np.arange(20), np.arange(20) // 2 + 3), []

    def generate(rng):
        z, w, first, second = rng.standard_normal((4, len(unit)))
        z += 0.6 * rng.standard_normal(20)[unit]
        w += 2 * rng.standard_normal(20)[unit]
        drawn.append({"y": first + second, "x": z + first, "z": z * (1 + 0.1 * w**2), "w": w, "unit": unit})
        return drawn[-1]

    def declare(data):
        return gs.IV("y ~ w + [x ~ z]", data, cov=cov)

    model, nulls = declare(generate(np.random.default_rng(0))), np.linspace(0.1, 0.5, 81)
    found = gs.simulate(generate, model, "auto", {"x": nulls}, replications=12)
    results = [declare(data).confidence_set("x") for data in drawn[1:]]
    assert len({result.provenance.notes for result in results}) > 1
    assert_allclose(found.rates["auto"], np.mean([[null not in each for null in nulls] for each in results], axis=0))


@pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")
@pytest.mark.parametrize(("absorb", "dummies"), [("year", "C(year)"), (["year", "unit"], "C(year) + C(unit)")])
def test_absorbed_effects_have_the_correction_of_their_dummies(absorb, dummies):
    y, x, z, w, unit = unequal_clusters(2, k=1)
    rng = np.random.default_rng(0)
    data = {"y": y, "x": x, "z": z[:, 0], "w": w[:, 1], "unit": unit, "year": rng.integers(6, size=len(y))}
    options = {"cov": gs.Cluster("unit"), "weights": np.exp(2.5 * rng.standard_normal(len(y)))}
    absorbed = gs.IV("y ~ w + [x ~ z]", data, absorb=absorb, **options).test({"x": 0.2})
    written = gs.IV(f"y ~ w + {dummies} + [x ~ z]", data, **options).test({"x": 0.2})
    assert any("Bell and McCaffrey" in note for note in absorbed.provenance.notes)
    assert_allclose(absorbed.pvalue, written.pvalue)


@pytest.mark.parametrize(("deviation", "controls", "says_so"), [(3.0, 10, True), (1.0, 10, False), (0.3, 150, False)])
def test_a_note_says_when_heavy_rows_outrun_the_correction(deviation, controls, says_so):
    weights = np.exp(deviation * np.random.default_rng(1).standard_normal(700))
    found = gs.IV.from_arrays(*draw(0, controls=controls), weights=weights).test(NULL)
    assert any("heavy rows" in note for note in found.notes) == says_so
