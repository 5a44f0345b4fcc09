"""Once S has rejected the model, no note advises the reader to report a set, and a test warns as its set does."""

import numpy as np
import pandas as pd
import pytest

import gmmsplit as gs
from tests.examples import euler


def differing_effects(rows=4000):
    """Each of two strong instruments moves its own compliers, whose effects are 0 and 2."""
    rng = np.random.default_rng(0)
    z1, z2 = rng.integers(2, size=(2, rows))
    kind = rng.choice(4, rows, p=[0.3, 0.2, 0.25, 0.25])
    x = np.choose(kind, [z1, z2, 0, 1])
    y = np.choose(kind, [0, 2, 0, 1]) * x + 2.0 * (kind == 3) + 0.5 * rng.standard_normal(rows)
    return gs.IV("y ~ [x ~ z1 + z2]", pd.DataFrame({"y": y, "x": x, "z1": z1, "z2": z2}))


def says(result, words):
    return any(words in note.lower() for note in result.notes)


@pytest.mark.parametrize("methods", ["auto", None, ["s", "k"], ["k", "split"]])
def test_a_summary_does_not_advise_reporting_the_sets(methods):
    summary = differing_effects().summary(methods)
    assert says(summary, "contradict the wald") and not says(summary, "report")


def test_a_table_does_not_either():
    table = gs.table([differing_effects()])
    assert says(table, "rejects the model") and not says(table, "report")


def test_a_set_in_pieces_keeps_the_facts_without_the_advice():
    found = euler(strong="delta").confidence_set("gamma")
    assert says(found, "rejects the model") and says(found, "several pieces") and not says(found, "report")


def test_the_advice_stays_where_the_model_fits():
    assert says(euler(cov=gs.HAR()).confidence_set("gamma"), "report them all")


@pytest.mark.parametrize("method", ["auto", "k", "split", "css"])
def test_a_test_carries_its_sets_warning(method):
    model = differing_effects()
    warning = model.confidence_set("x", method=method).notes[0]
    assert "rejects the model" in warning and warning in model.test({"x": 0.4}, method=method).notes
