"""What each release offered, computed and stored must still hold. `record.py` wrote their folders."""

import dataclasses
import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import gmmsplit as gs
from tests.released import cases, second_cases, third_cases

RELEASES = {"a49c65d": cases, "8b468ce": second_cases, "f7568eb": third_cases}
VERSIONS = {"a49c65d": "0.1.0", "8b468ce": "0.1.0", "f7568eb": "0.3.0"}
# docs/upgrading.md lists the corrections. Each stands under the last release that had the old numbers, with the answers
# that it changed, or None for all of them.
WITH_F_REFERENCES = [
    *("IV, clusters", "IV, HAC", "IV, HAR", "IV, absorbed", "IV, two-way", "IV, Driscoll-Kraay"),
    *("IV from linearmodels", "IV from pyfixest", "GMM, Euler", "GMM, linear index", "GMM, panel lags"),
    *(label for label in third_cases.MODELS if label.startswith("DynamicPanel")),
]
CORRECTED = {
    # Strong parameters come from moments of their own, and two-way clusters have estimated degrees of freedom.
    "8b468ce": {
        **dict.fromkeys(["strong intercept: joint tests", "strong intercept: sets"]),
        **dict.fromkeys(["Poisson index: tests", "system, strong: tests", "euler, strong: tests"]),
        **dict.fromkeys(["Poisson index: sets", "system, strong: sets", "euler, strong: sets"]),
    },
    "f7568eb": {
        # With F references, CLR deflates its rank statistic.
        **{f"{label}: tests": ["clr, True"] for label in second_cases.MODELS if label not in ("responses", "system")},
        **{f"{label}: tests": ["clr, True", "clr, False"] for label in ("HAR", "euler, HAR")},
        **{f"{label}: recommended": ["test", "set"] for label in WITH_F_REFERENCES},
        # With small_sample, two-way clusters no longer count each cell twice.
        "two-way: tests": [f"{method}, True" for method in ("s", "k", "clr", "kj", "lc")],
        # The leverage rule looks at the rows in which the instruments vary.
        "IV, unequal weights: answers": ["test", "fit"],
        "IV, unequal weights: recommended": ["test"],
        # The first step holds a factor's mean at its own moment.
        "GMM, discount factor: answers": ["fit"],
    },
}
# The jackknife AR test now takes the clusters and frequency weights for which earlier releases refused it.
JAR_WAS_REFUSED = ["absorbed: tests", "frequency weights: tests", "linear index, clusters: tests"]

pytestmark = pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")
each_release = pytest.mark.parametrize("release", RELEASES)


def recorded(release, name):
    return json.loads((Path(__file__).parent / release / f"{name}.json").read_text("utf-8"))


def stored(release, name):
    return pickle.loads((Path(__file__).parent / release / f"{name.replace(' ', '_')}.pickle").read_bytes())


def entries(document):
    return [(release, name) for release in RELEASES for name in recorded(release, document)]


def differences(found, expected, tolerance, path=""):
    """Where `found` lacks or contradicts something in `expected`. It may hold further keys."""
    if isinstance(expected, dict) and isinstance(found, dict):
        pairs = [(key, found.get(key, "absent"), value) for key, value in expected.items()]
    elif isinstance(expected, list) and isinstance(found, list) and len(found) == len(expected):
        pairs = list(zip(range(len(found)), found, expected, strict=True))
    else:
        numbers = isinstance(expected, float) and isinstance(found, float)
        same = np.isclose(found, expected, tolerance, 1e-2 * tolerance, True) if numbers else found == expected
        return [] if same else [f"{path}: {found!r}, released {expected!r}"]
    return [each for key, new, old in pairs for each in differences(new, old, tolerance, f"{path}/{key}")]


@each_release
def test_public_names_and_signatures_are_kept(release):
    # A new Provenance names the running version by default.
    current = json.loads(json.dumps(cases.interface()).replace(gs.__version__, VERSIONS[release]))
    assert set(recorded(release, "interface")) - set(current) == set()
    for name, released in recorded(release, "interface").items():
        if released is not None:
            positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
            assert current[name][: len(positional)] == positional, name
            # An argument that was required may have gained a default.
            kept = current[name] + [[argument, kind, None] for argument, kind, _ in current[name]]
            assert [each for each in released if each not in kept] == [], name
            added = [each for each in current[name] if each not in released]
            assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


@each_release
def test_command_line_flags_are_kept(release):
    current, released = cases.flags(), recorded(release, "flags")
    for name, flag in released.items():
        assert set(flag.pop("choices") or ()) <= set(current[name].pop("choices") or ()), name
        assert current[name] == flag, name
    commands = {name.split()[0] for name in released}
    required = [name for name, flag in current.items() if flag["required"] and name.split()[0] in commands]
    assert [name for name in required if name not in released] == []


@cache
def computed(name):
    found = third_cases.NUMBERS[name][0]()
    if name in JAR_WAS_REFUSED:
        assert not any(isinstance(found[key], str) for key in ("jar, False", "jar, True"))
        found |= dict.fromkeys(["jar, False", "jar, True"], "SpecificationError")
    return found


def corrected_since(release, name):
    """The answers of a group that have been corrected since a release."""
    found = []
    for later in list(RELEASES)[list(RELEASES).index(release) :]:
        found += CORRECTED.get(later, {}).get(name, []) or []
        if CORRECTED.get(later, {}).get(name, []) is None:
            return list(recorded(release, "numbers")[name])
    return found


@pytest.mark.parametrize("name", third_cases.NUMBERS)
def test_numbers_are_kept(name):
    for release in (release for release, module in RELEASES.items() if name in module.NUMBERS):
        expected = recorded(release, "numbers")[name]
        if corrected := corrected_since(release, name):
            expected = {key: answer for key, answer in expected.items() if key not in corrected}
        assert differences(computed(name), expected, third_cases.NUMBERS[name][1]) == []


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in CORRECTED for name in CORRECTED[release]])
def test_a_corrected_call_still_answers_as_it_did_but_for_its_numbers(release, name):
    released, found = recorded(release, "numbers")[name], computed(name)
    assert differences(found, released, third_cases.NUMBERS[name][1])
    for key, answer in released.items():
        if isinstance(answer, str) or "tests" in name:  # the same refusals, and the same degrees of freedom
            assert found[key] == answer if isinstance(answer, str) else found[key][3] == answer[3], key
        else:
            assert isinstance(found[key], list), key


def test_the_plug_in_test_still_gives_the_released_minimum_of_s():
    found = cases.model("euler").test({"gamma": 10}, method="s", nuisance="plugin")
    released = recorded("8b468ce", "numbers")["euler, strong: tests"]["s, False"]
    assert differences([found.statistic, found.pvalue], released[:2], 1e-5) == []


def without_wording(document):
    """Notes may be reworded or added; everything else in the JSON is data."""
    if isinstance(document, dict):
        return {
            key: without_wording(value) for key, value in document.items() if key not in ("notes", "gmmsplit_version")
        }
    return [without_wording(value) for value in document] if isinstance(document, list) else document


@each_release
def test_the_json_keeps_its_keys_and_values(release):
    for name, summary in RELEASES[release].summaries().items():
        found, expected = json.loads(summary.to_json()), recorded(release, f"summary_{name}")
        assert differences(found, without_wording(expected), 1e-5) == []
        assert isinstance(found["notes"], list) and isinstance(found["gmmsplit_version"], str)


@pytest.mark.parametrize(("release", "name"), entries("printed"))
def test_a_stored_object_loads_whole_and_prints_as_it_did(release, name):
    value = stored(release, name)
    assert repr(value) == recorded(release, "printed")[name]
    assert repr(pickle.loads(pickle.dumps(value))) == repr(value)
    for each in value if isinstance(value, list) else [value]:
        assert type(each) is getattr(gs, type(each).__name__)
        assert repr(dataclasses.replace(each)) == repr(each)  # which reads every field of today's class
        if hasattr(each, "_repr_html_"):
            assert each._repr_html_().startswith("<div>")


@each_release
def test_a_stored_result_says_which_version_computed_it(release):
    old, new = stored(release, "Summary"), pickle.loads(pickle.dumps(cases.model("card").summary("s")))
    versions = [json.loads(each.to_json())["gmmsplit_version"] for each in (old, pickle.loads(pickle.dumps(old)), new)]
    assert versions == [VERSIONS[release], VERSIONS[release], gs.__version__]
    assert gs.__version__ not in VERSIONS.values()
    assert old.sets[0].provenance.gmmsplit_version == VERSIONS[release]


@pytest.mark.parametrize(
    ("release", "name"), [each for each in entries("printed") if each[1].startswith(("Conf", "Summ", "Simu"))]
)
def test_a_stored_result_plots_and_tabulates(release, name):
    result = stored(release, name)
    axes = np.ravel(result.plot())[0]
    axes.figure.canvas.draw()
    assert axes.lines or axes.collections
    assert len(result.to_frame())


@each_release
def test_stored_results_answer_questions(release):
    summary = stored(release, "Summary")
    assert differences(json.loads(summary.to_json()), without_wording(recorded(release, "summary_card")), 0) == []
    assert r"\begin{table}" in summary.to_latex()
    assert 0.2 in summary.sets[0] and 0.0 not in summary.sets[0]
    for name, label in (
        ("ConfidenceRegion", "euler"),
        ("ConfidenceRegion of a quadric", "two homoskedastic regressors"),
    ):
        region = stored(release, name)
        points = np.random.default_rng(0).uniform(*np.transpose(region._plane.window), (60, 2))
        accepted = [
            not cases.model(label).test(dict(zip(region.names, point, strict=True)), method="s").reject
            for point in points
        ]
        assert [tuple(point) in region for point in points] == accepted and any(accepted)
