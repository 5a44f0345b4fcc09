"""What commit a49c65d offered, computed and stored must still hold. `record.py` wrote its folder."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import gmmsplit as gs
from tests.released import cases

RELEASE = Path(__file__).parent / "a49c65d"

pytestmark = pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text("utf-8"))


def stored(name):
    return pickle.loads((RELEASE / f"{name.replace(' ', '_')}.pickle").read_bytes())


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


def test_public_names_and_signatures_are_kept():
    current = cases.interface()
    assert set(recorded("interface")) - set(current) == set()
    for name, released in recorded("interface").items():
        if released is not None:
            positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
            assert current[name][: len(positional)] == positional, name
            assert [each for each in released if each not in current[name]] == [], name
            added = [each for each in current[name] if each not in released]
            assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name


def test_command_line_flags_are_kept():
    current, released = cases.flags(), recorded("flags")
    for name, flag in released.items():
        assert set(flag.pop("choices") or ()) <= set(current[name].pop("choices") or ()), name
        assert current[name] == flag, name
    assert [name for name, flag in current.items() if flag["required"] and name not in released] == []


@pytest.mark.parametrize("name", cases.NUMBERS)
def test_numbers_are_kept(name):
    compute, tolerance = cases.NUMBERS[name]
    assert differences(compute(), recorded("numbers")[name], tolerance) == []


def without_wording(document):
    """Notes may be reworded or added; everything else in the JSON is data."""
    if isinstance(document, dict):
        return {
            key: without_wording(value) for key, value in document.items() if key not in ("notes", "gmmsplit_version")
        }
    return [without_wording(value) for value in document] if isinstance(document, list) else document


def test_the_json_keeps_its_keys_and_values():
    for name, summary in cases.summaries().items():
        found, expected = json.loads(summary.to_json()), recorded(f"summary_{name}")
        assert differences(found, without_wording(expected), 1e-5) == []
        assert isinstance(found["notes"], list) and isinstance(found["gmmsplit_version"], str)


@pytest.mark.parametrize("name", recorded("printed"))
def test_a_stored_object_loads_whole_and_prints_as_it_did(name):
    value = stored(name)
    assert repr(value) == recorded("printed")[name]
    assert repr(pickle.loads(pickle.dumps(value))) == repr(value)
    for each in value if isinstance(value, list) else [value]:
        assert type(each) is getattr(gs, type(each).__name__)
        assert repr(dataclasses.replace(each)) == repr(each)  # which reads every field of today's class
        if hasattr(each, "_repr_html_"):
            assert each._repr_html_().startswith("<div>")


@pytest.mark.parametrize("name", [name for name in recorded("printed") if name.startswith(("Conf", "Summ", "Simu"))])
def test_a_stored_result_plots_and_tabulates(name):
    result = stored(name)
    axes = np.ravel(result.plot())[0]
    axes.figure.canvas.draw()
    assert axes.lines or axes.collections
    assert len(result.to_frame())


def test_stored_results_answer_questions():
    summary = stored("Summary")
    assert differences(json.loads(summary.to_json()), without_wording(recorded("summary_card")), 0) == []
    assert r"\begin{table}" in summary.to_latex()
    assert 0.2 in summary.sets[0] and 0.0 not in summary.sets[0]
    for name, label in (
        ("ConfidenceRegion", "euler"),
        ("ConfidenceRegion of a quadric", "two homoskedastic regressors"),
    ):
        region = stored(name)
        points = np.random.default_rng(0).uniform(*np.transpose(region._plane.window), (60, 2))
        accepted = [
            not cases.model(label).test(dict(zip(region.names, point, strict=True)), method="s").reject
            for point in points
        ]
        assert [tuple(point) in region for point in points] == accepted and any(accepted)
