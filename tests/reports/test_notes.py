"""Which notes are printed, where, and that they are true of the model."""

import pickle

import pytest

import gmmsplit as gs
from tests.examples import euler, iv, linear_data, panel_data


def bullets(result):
    return [line for line in repr(result).splitlines() if line.startswith("* ")]


@pytest.mark.parametrize(
    "build",
    [
        lambda: euler(cov=gs.HAC(4)),
        lambda: euler(cov=gs.HAR(), strong="delta"),
        lambda: iv(linear_data(p=2, strength=0.1), cov=gs.Cluster("group"), absorb="group"),
        lambda: iv(linear_data(strength=0.02)),
    ],
)
def test_a_summary_prints_three_notes_at_most_and_keeps_them_all(build):
    summary = build().summary()
    assert 0 < len(bullets(summary)) <= 3 and repr(pickle.loads(pickle.dumps(summary))) == repr(summary)
    for found in summary.sets:
        assert all(any(kept.endswith(note) for kept in summary.notes) for note in found.notes)


def test_a_caveat_is_printed_however_many_others_there_are():
    with pytest.warns(gs.GmmsplitWarning, match="plug-in"):
        summary = euler(cov=gs.HAC(4)).summary(["k"], nuisance="plugin")
    text = " ".join(repr(summary).split())
    assert "plug-in test" in text and "too conservative" in text


def test_how_a_result_was_computed_goes_with_its_provenance():
    data = panel_data()
    model = iv(data, absorb="firm", weights=1 + data["year"] % 2)
    for result in (model, model.fit(), model.confidence_set("x0"), model.summary("auto")):
        assert not bullets(result) and "Details: " in repr(result) and "Absorbed" in repr(result)


def test_a_correction_names_only_what_the_model_has():
    data = panel_data().assign(kind=lambda each: each.index % 3)
    crossed = " ".join(iv(data, absorb="kind", cov=gs.Cluster("firm")).provenance.notes)
    nested = " ".join(iv(data, absorb="firm", cov=gs.Cluster("firm")).provenance.notes)
    assert "nested" not in crossed and "nested" in nested
    many = " ".join(iv(data, "C(firm)").provenance.notes)
    assert "controls:" in many and "fixed effects" not in many
