"""The recommended procedure: what it is for each kind of model, and that its note names it."""

import re

import numpy as np
import pytest

import gmmsplit as gs
from gmmsplit._cli import main
from tests.examples import euler, iv, linear_data, panel_data

CLUSTER = gs.Cluster("group")
SMALL = {"small_sample": True}
TWO_STEP = {"method": "clr", "nuisance": "robins"}


def median():
    return gs.GMM("(y - control - 2 <= b * x0) - 0.5", linear_data(), {"b": (0, 2)}, instruments=["z0", "z1"])


def distance():
    return gs.MinimumDistance(["r1 - a * r0", "r2 - a * r1"], {"r0": 1, "r1": 0.6, "r2": 0.3}, np.eye(3) / 99, ["a"])


def powers():
    estimates, covariance = {"a": 0.8, "b": 0.64, "c": 0.41}, np.diag([0.04, 0.0025, 0.0025])
    return gs.MinimumDistance(["a - rho", "b - rho**2", "c - rho**4"], estimates, covariance, {"rho": (-1, 1)})


MODELS = {
    "exactly identified": (lambda: iv(linear_data(k=1)), {"method": "s"}),
    "overidentified": (lambda: iv(linear_data()), {"method": "clr"}),
    "few rows": (lambda: iv(linear_data(n=60)), {"method": "clr"} | SMALL),
    "very many instruments": (lambda: iv(linear_data(n=400, k=120), "1"), {"method": "jar"} | SMALL),
    "the same with many effects": (lambda: iv(linear_data(n=400, k=120), absorb="group"), {"method": "jlm"}),
    "many instruments for the clusters": (lambda: iv(linear_data(n=900, k=25), cov=CLUSTER), {"method": "jlm"}),
    "many instruments and ample rows": (lambda: iv(linear_data(n=2400, k=25)), {"method": "clr"}),
    "homoskedastic subset": (
        lambda: iv(linear_data(n=900, p=2), cov="homoskedastic"),
        {"method": "s", "nuisance": "conditional"},
    ),
    "robust subset": (lambda: iv(linear_data(p=2)), TWO_STEP),
    "clusters": (lambda: iv(linear_data(), cov=CLUSTER), {"method": "clr"} | SMALL),
    "two-way": (lambda: iv(panel_data(30, 12), cov=gs.Cluster(["firm", "year"])), {"method": "clr"} | SMALL),
    "HAC": (lambda: iv(linear_data(), cov=gs.HAC(3)), {"method": "clr"} | SMALL),
    "HAR subset": (lambda: euler(cov=gs.HAR()), TWO_STEP),
    "steps": (median, {"method": "s"}),
    "known covariance": (distance, {"method": "clr"}),
    "fixed Jacobian": (powers, {"method": "kj"}),
}


def named_in(result):
    (note,) = (note for note in result.notes if "method='auto'" in note)
    return eval(f"dict({re.search(r'give (.*)[.]$', note)[1]})")


def without_notes(result):
    return {name: value for name, value in vars(result).items() if name != "notes" and name[0] != "_"}


@pytest.mark.parametrize("kind", MODELS)
def test_it_is_the_recommended_call_and_says_so(kind):
    build, expected = MODELS[kind]
    model = build()
    null = {model.params[0]: 0.9}
    result = model.test(null)
    assert named_in(result) == expected
    assert without_notes(result) == without_notes(model.test(null, **expected))


@pytest.mark.parametrize("name", ["x0", "1 / x0", "x0 + x1"])
def test_a_set_follows_it_too(name):
    model = iv(linear_data(p=2, strength=1), cov=CLUSTER)
    found = model.confidence_set(name)
    assert found.intervals == model.confidence_set(name, **named_in(found)).intervals
    assert found.nuisance == "robins" and named_in(found)["small_sample"]


def test_a_fixed_jacobian_gets_no_piece_around_the_worst_fit():
    assert len(powers().confidence_set("rho", method="clr").intervals) == 3
    assert all(abs(end - 0.8) > 0.01 for end in powers().confidence_set("rho").intervals[-1])
    assert 0 not in powers().confidence_set("rho") and -0.04 not in powers().confidence_set("rho")


def test_it_does_not_depend_on_the_outcome_or_the_strength():
    choices = [named_in(iv(linear_data(j, p=2, strength=j)).test({"x0": 5.0 * j})) for j in range(3)]
    assert choices == 3 * [TWO_STEP]


@pytest.mark.parametrize(
    ("cov", "given", "expected"),
    [
        (CLUSTER, {"small_sample": False}, TWO_STEP),
        ("robust", SMALL, TWO_STEP | SMALL),
        ("robust", {"nuisance": "projection"}, {"method": "clr", "nuisance": "projection"}),
        ("homoskedastic", {"nuisance": "robins", "small_sample": False}, TWO_STEP),
        (CLUSTER, {"variant": "bootstrap"}, {"method": "s", "variant": "bootstrap"}),
    ],
)
def test_it_keeps_to_what_the_user_chose(cov, given, expected):
    assert named_in(iv(linear_data(p=2), cov=cov).test({"x0": 1}, **given)) == expected


def test_named_methods_and_the_plain_summary_keep_their_defaults():
    model = iv(linear_data(), cov=CLUSTER)
    assert model.test({"x0": 1}, method="clr") == model.test({"x0": 1}, method="clr", small_sample=False)
    assert model.summary().provenance.covariance == model.provenance.covariance


def test_a_summary_applies_its_choice_to_the_whole_table_and_shows_no_set_twice():
    model = iv(linear_data(), cov=CLUSTER)
    found, named = model.summary(["s", "auto", "clr"]), model.summary(["s", "clr"], **SMALL)
    assert found.to_frame().equals(named.to_frame())
    assert sum("method='auto'" in note for note in found.notes) == 1


def test_statistics_and_simulations_take_it():
    model = iv(linear_data(), cov=CLUSTER)
    assert (model.statistic([0.5, 1]) == model.statistic([0.5, 1], method="clr", **SMALL)).all()
    tests = {"auto": "auto", "named": {"method": "clr"} | SMALL}
    rates = gs.simulate(lambda rng: linear_data(rng.integers(999)), model, tests, {"x0": 0.75}, replications=20).rates
    assert 0 < rates["auto"][0] == rates["named"][0] < 1


def test_the_command_line_takes_it(tmp_path, capsys):
    linear_data().to_csv(path := tmp_path / "data.csv", index=False)
    assert main(["iv", str(path), "y ~ control + [x0 ~ z0 + z1]", "--cluster", "group", "--method", "auto"]) == 0
    assert "method='clr', small_sample=True" in " ".join(capsys.readouterr().out.split())
