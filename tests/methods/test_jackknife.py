import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gmmsplit as gs
from gmmsplit._build import iv_data
from gmmsplit._sources import jackknife
from tests import literal
from tests.examples import euler, iv, linear_data, names


def jackknife_ratio(e, z, controls):
    e, z = (literal.residual_maker(each, controls) for each in (e, z))
    p = z @ np.linalg.pinv(z, 1e-10)
    left, kept, off = e - p @ e, 1 - np.diag(p), p - np.diag(np.diag(p))
    weights = off**2 / (np.outer(kept, kept) + off**2)
    return e @ off @ e / np.sqrt(2 * (e * left) @ weights @ (e * left))


def expected(data, series, weights=1):
    root = np.sqrt(np.asarray(weights) * np.ones(len(data)))[:, None]
    parts = np.asarray(series)[:, None], data[names(data, "z")].to_numpy(), np.c_[np.ones(len(data)), data["control"]]
    e, z, controls = (root * part for part in parts)
    return jackknife_ratio(e[:, 0], z, controls)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_statistic_and_the_f_are_their_sums_over_pairs(weighted):
    data = linear_data(n=450, k=40, strength=0.1)
    weights = 1 + data["group"] % 3 if weighted else None
    model = iv(data, weights=weights)
    found = [*model.statistic([0.5, 1, -40], method="jar"), model.diagnostics().jackknife_f]
    series = [*(data["y"] - b * data["x0"] for b in (0.5, 1, -40)), data["x0"]]
    assert_allclose(found, [expected(data, each, 1 if weights is None else weights) for each in series])


def test_cells_of_equal_rows_and_the_sum_without_pairs_give_the_same(monkeypatch):
    data = linear_data(n=900).eval("y = y + group % 2")
    data["x0"] += np.sin(data["group"])
    formula = "y ~ C(group % 2) + [x0 ~ C(group // 2)]"
    plain = gs.IV(formula, data).statistic([0.7], method="jar")
    monkeypatch.setattr(iv_data, "LEAST_ROWS_FOR_CELLS", 0)
    in_cells = gs.IV(formula, data)
    assert in_cells._prepared.sources.partialled.samples.design.cell is not None
    assert_allclose(in_cells.statistic([0.7], method="jar"), plain)
    monkeypatch.setattr(jackknife, "_MOST_CELLS", 0)
    monkeypatch.setattr(jackknife, "_MOST_CELLS_IF_SMALL", 0)
    assert_allclose(gs.IV(formula, data).statistic([0.7], method="jar"), plain, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The jackknife variance")
@pytest.mark.parametrize("seed", range(8))
def test_the_set_is_exact_and_bounded_when_the_f_exceeds_the_critical_value(seed):
    model = iv(linear_data(seed, k=12, strength=0.03 * (1 + seed % 4)))
    found, critical = model.confidence_set("x0", method="jar"), (stats.chi2.isf(0.05, 12) - 12) / np.sqrt(24)
    ends = [end for end in np.ravel(found.intervals) if np.isfinite(end)]
    assert_allclose(model.statistic(ends, method="jar"), np.full(len(ends), critical), rtol=1e-8)
    grid = np.tan(np.linspace(-1.57, 1.57, 301))
    assert [b in found for b in grid] == (model.statistic(grid, method="jar") <= critical).tolist()
    assert found.is_unbounded == (model.diagnostics().jackknife_f < critical)


def test_with_over_a_hundred_instruments_the_critical_value_is_normal_unless_the_sample_is_called_small():
    model = iv(linear_data(n=600, k=120))
    found = [model.test({"x0": 1}, method="jar", small_sample=flag).critical_value for flag in (False, True)]
    assert_allclose(found, [stats.norm.isf(0.05), (stats.f.isf(0.05, 120, 478) - 1) / np.sqrt(2 / 120 + 2 / 478)])


def test_it_keeps_its_size_where_the_instruments_are_a_fifth_of_the_rows():
    def generate(rng):
        data = linear_data(int(rng.integers(10**9)), n=150, k=30, strength=0.05)
        return {name: data[name].to_numpy() for name in data}

    rates = gs.simulate(generate, iv(linear_data(n=150, k=30)), "jar", {"x0": 1}, replications=500).rates
    assert 0.025 < rates["jar"][0] < 0.085


def test_a_variance_that_is_not_positive_accepts_and_says_so():
    model = next(
        m
        for m in (iv(linear_data(seed, n=14, k=3), "0") for seed in range(50))
        if np.isnan(m.diagnostics().jackknife_f)
    )
    with pytest.warns(gs.GmmsplitWarning) as caught:
        assert model.confidence_set("x0", method="jar").is_unbounded
    assert "variance is not positive" in str(caught[0].message)


def test_many_controls_warn_if_a_lagged_outcome_rules_out_the_operator():
    data = linear_data(k=30).assign(period=lambda frame: frame.groupby("group").cumcount())
    with pytest.warns(gs.GmmsplitWarning, match="controls are too many"):
        iv(data, "lag(y)", absorb="group", entity="group", time="period", cov="robust").test({"x0": 1}, method="jar")


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: iv(linear_data(p=2)), "one endogenous regressor"),
        (euler, "one linear equation"),
        (lambda: iv(linear_data(), cov="har"), "independent rows"),
    ],
)
def test_other_models_are_refused(declare, message):
    model = declare()
    with pytest.raises(gs.SpecificationError, match=message):
        model.test({model.params[0]: 1}, method="jar")
    assert model.diagnostics().jackknife_f is None


def test_a_summary_says_when_fixed_effects_inflate_the_jackknife_f():
    model = iv(linear_data(n=400, k=30).assign(pair=np.arange(400) // 2), absorb="pair")
    assert "jackknife F is too large by about" in model.summary(["s"]).to_text()
    assert not iv(linear_data(n=400, k=30)).diagnostics().notes
