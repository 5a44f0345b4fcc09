import subprocess
import sys
from pathlib import Path

import dynamic_panel
import numpy as np
import pytest
from numpy.testing import assert_allclose
from papers import crrz2010, gkm2017, gkm_power_bound

import gmmsplit as gs

APPLICATIONS = Path(__file__).parents[2] / "applications"


def run(folder, script, *arguments):
    command = [sys.executable, APPLICATIONS / script, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("ccapm", "the equity premium puzzle: S."),
        ("phillips_curve", "[0.5383, 1.581]"),
        ("schooling", "[0.06212, 0.3362]"),
        ("custom_model", "K (Robins)"),
    ],
)
def test_application_runs(tmp_path, script, expected):
    assert expected in (printed := run(tmp_path, f"{script}.py"))
    assert "too often" not in printed.split("stable")[0]
    assert (tmp_path / f"{script}.png").exists() == (script != "custom_model")


def test_applications_on_outside_data(tmp_path, outside_data):
    annual = run(tmp_path, "ccapm.py", "--data", outside_data("shiller_annual.csv"), "--variant", "wright2008")
    assert "114 rows" in annual and "(wright2008)" in annual
    census = run(tmp_path, "schooling.py", "--data", outside_data("ak91.csv.xz"))
    assert "[0.013, 0.175]" in census and "[0.02104, 0.2089]" in census and "15.00" in census
    assert "[0.07923, 0.1430]" in census and "[0.02432, 0.2137]" in census


def test_quick_replication_is_within_its_simulation_error(tmp_path):
    output = run(tmp_path, "replicate.py", "--quick")
    gaps = [
        float(line.split("|")[2])
        for line in output.splitlines()
        if line[:1] == "|" and line.split("|")[2].strip()[0].isdigit()
    ]
    assert len(gaps) == 15 and max(gaps) < 2.5  # with 200 draws, a rate of 5% has an error of 1.5 points
    assert len(list((tmp_path / "replication").glob("*.png"))) == 8


def test_the_density_of_the_roots_gives_their_simulated_power_and_no_valid_test_beats_the_bound():
    alternatives, tests = [(1, 1), (10, 10), (30, 4)], gkm2017.critical_functions()
    exact, simulated = gkm_power_bound.powers(5, tests, alternatives), gkm2017.rejections(alternatives, 200_000)
    for name in ("conditional, Table 1", "unconditional"):
        assert_allclose(exact[name], simulated[name], atol=0.4)
        assert (exact[name] < exact["power bound"]).all()
    assert_allclose(exact["power bound"][:2], [5.6, 47.8], atol=0.1)


def test_condensed_rows_give_the_statistics_of_the_full_sample():
    generate, formula, testing = crrz2010.design(100, "weak", "strong", 4)
    full = {name: values.reshape(-1, 100)[0] for name, values in generate(np.random.default_rng(1), 1).items()}
    order, parts = ["z0", "z1", "z2", "z3", "y", "x", "w"], []
    for rows in (testing, ~testing):
        triangle = np.linalg.qr(np.column_stack([full[name][rows] for name in order]), mode="r")
        triangle[4:] *= np.sqrt(3 / (rows.sum() - 4))
        parts.append(triangle)
    small = gs.IV(
        formula, dict(zip(order, np.vstack(parts).T, strict=True)), cov="homoskedastic", split=np.arange(14) < 7
    )
    large = gs.IV(formula, full, cov="homoskedastic", split=testing)
    assert_allclose(small.test({"x": 2}, method="split").statistic, large.test({"x": 2}, method="split").statistic)


def test_difference_gmm_loses_its_wald_interval_but_not_its_robust_sets():
    coverage = dynamic_panel.coverage(0.95, 60)
    assert coverage["Differences", "Wald"] < 85 <= coverage["Differences", "robust"]
    assert coverage["Differences", "median"] < 0.7 < coverage["System", "median"]
