import numpy as np
import pytest
from numpy.testing import assert_allclose
from papers.common import published
from scipy import integrate, stats

import gmmsplit as gs
from gmmsplit._distributions.clr import CLRReference
from gmmsplit._distributions.gkm import GKMReference


@pytest.mark.parametrize(
    ("rho", "k", "exact"), [(0.5, 2, 4.5411), (0.5, 10, 4.7387), (0.9, 5, 6.3369), (0.9, 25, 6.8385), (0.95, 1, 4.9830)]
)
def test_css_matches_an_independent_quadrature(rho, k, exact):
    assert_allclose(gs.critical_values.css([rho, -rho], k), exact, atol=1e-4)


def test_css_matches_wrights_table_within_its_simulation_error():
    table = published("wright2008_table_1.csv", 1)
    gaps = np.abs([gs.critical_values.css(table.index, int(k)) - table[k] for k in table])
    assert gaps.mean() < 0.06 and gaps.max() < 0.21


@pytest.mark.parametrize(("rho", "k", "alpha"), [(1.0, 3, 0.1), (0.97, 40, 0.05), (0.3, 2, 0.01)])
def test_css_matches_a_simulation_of_its_limit(rho, k, alpha):
    phi, noise = np.random.default_rng(0).standard_normal((2, 2, 100_000, k))
    first_stage = rho * phi + np.sqrt(1 - rho**2) * noise
    limit = np.sum((first_stage / np.linalg.norm(first_stage, axis=2, keepdims=True))[::-1] * phi, axis=(0, 2)) ** 2 / 2
    assert_allclose(np.mean(limit > gs.critical_values.css(rho, k, alpha)), alpha, atol=3.5 * np.sqrt(alpha / 1e5))


def large_sample(k, correlations):
    error, *noise = np.random.default_rng(0).standard_normal((1 + k + len(correlations), 100_000))
    data = {f"z{j}": noise[j] for j in range(k)} | {"y": error}
    data |= {f"x{j}": rho * error + np.sqrt(1 - rho**2) * noise[k + j] for j, rho in enumerate(correlations)}
    formula = (
        f"y ~ 0 + [{' + '.join(f'x{j}' for j in range(len(correlations)))} ~ {' + '.join(f'z{j}' for j in range(k))}]"
    )
    return gs.IV(formula, data).test({f"x{j}": 0 for j in range(len(correlations))}, method="css").critical_value


@pytest.mark.parametrize(("rho", "k"), [(0.0, 4), (0.5, 2), (0.9, 5), (0.9, 12), (0.95, 1)])
def test_simulated_css_value_matches_quadrature_on_homoskedastic_data(rho, k):
    assert_allclose(large_sample(k, [rho]), gs.critical_values.css(rho, k), atol=0.15)


def test_with_two_parameters_the_bound_covers_partial_identification():
    """An independent simulation gives 7.78 with no identification, and 7.90 with the exogenous parameter strong."""
    assert 7.8 < large_sample(4, [0.95, 0]) < 8.1


def test_gkm_table_is_the_exact_value_rounded_up():
    table = published("gkm2017_table_1.csv", 1)["critical_value"]
    excess = table - gs.critical_values.gkm(table.index, 4)
    assert ((excess > 0) & (excess < 0.1)).all()


@pytest.mark.parametrize("df", [1, 2, 19, 180, 500])
@pytest.mark.parametrize("kappa", [0.5, 30, 600, 1e8])
def test_gkm_matches_adaptive_quadrature(df, kappa):
    critical, top = gs.critical_values.gkm(kappa, df, 0.01), min(kappa, df + 30 * np.sqrt(df) + 200)

    def density(x):
        return np.exp(stats.chi2.logpdf(x, df) - stats.chi2.logpdf(critical, df)) * np.sqrt(kappa - x)

    below, above = (integrate.quad(density, *ends, epsabs=0, limit=200)[0] for ends in ((0, critical), (critical, top)))
    assert_allclose(above / (above + below), 0.01, rtol=1e-6)
    assert_allclose(GKMReference(df, np.array([kappa])).pvalue(np.array([critical])), 0.01)


def test_gkm_limits():
    assert_allclose(gs.critical_values.gkm([0, np.inf], 7), [0, stats.chi2.isf(0.05, 7)])


@pytest.mark.parametrize("roots", [[0.01], [8.0], [1e4], [2.0, 50.0], [1.0, 5.0, 200.0]])
@pytest.mark.parametrize("extra", [1, 12])
def test_clr_distribution_matches_a_simulation_of_the_likelihood_ratio(roots, extra):
    p = len(roots)
    score = np.random.default_rng(0).standard_normal((200_000, p + extra, 1))
    columns = np.concatenate(
        [score, np.broadcast_to(np.eye(p + extra, p) * np.sqrt(roots), (200_000, p + extra, p))], 2
    )
    ratio = np.sum(score**2, axis=(1, 2)) - np.linalg.eigvalsh(columns.swapaxes(1, 2) @ columns)[:, 0]
    assert_allclose(np.mean(ratio > CLRReference(p, extra, np.array([roots])).critical_value(0.05)), 0.05, atol=0.002)


@pytest.mark.parametrize(
    "call",
    [
        lambda: gs.critical_values.css(1.1, 2),
        lambda: gs.critical_values.css(0.5, 0),
        lambda: gs.critical_values.gkm(np.nan, 2),
        lambda: gs.critical_values.gkm(1, 2, 5),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(gs.SpecificationError):
        call()
