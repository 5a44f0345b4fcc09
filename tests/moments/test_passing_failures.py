"""A function that fails for a while, as with a busy file, must not spoil later questions."""

import numpy as np
import pytest

import gmmsplit as gs

pytestmark = pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")
Z1, Z2, U, V = np.random.default_rng(0).standard_normal((4, 200))
X = 0.5 * Z1 + 0.3 * Z2 + 0.5 * U + 0.5 * V
DATA = {"z1": Z1, "z2": Z2, "x": X, "y": np.exp(0.2 + 0.4 * X) + 0.5 * U}


class Flaky:
    """It fails during the calls in `outage`, and always where a > 1.5."""

    def __init__(self, raises):
        self.raises = raises
        self.calls = 0
        self.outage = range(0)

    def __call__(self, theta, data):
        a, b = map(float, theta)
        self.calls += 1
        if a > 1.5:
            raise ValueError("no solution")
        if self.calls in self.outage and self.raises:
            raise OSError("busy")
        return data["y"] - np.exp(a + b * data["x"]) + (np.nan if self.calls in self.outage else 0)


def declare(function):
    model = gs.GMM(function, DATA, {"a": (-2, 2), "b": (-2, 2)}, instruments=["1", "z1", "z2"])
    function.calls = 0
    return model


@pytest.mark.parametrize("raises", [True, False])
@pytest.mark.parametrize(("start", "end"), [(0.02, 0.9), (0.1, 0.9), (0.15, 0.7)])
def test_the_next_question_is_answered_as_by_a_new_model(raises, start, end):
    sound, flaky = Flaky(raises), Flaky(raises)
    right = declare(sound).confidence_set("b", method="s")
    model = declare(flaky)
    flaky.outage = range(int(start * sound.calls), int(end * sound.calls))
    try:
        spoilt = model.confidence_set("b", method="s")
    except gs.NumericalError:
        pass
    else:
        assert not any("is rejected" in note for note in spoilt.notes)
    flaky.outage = range(0)
    assert np.array(model.confidence_set("b", method="s").intervals) == pytest.approx(np.array(right.intervals))


def test_lasting_failures_do_not_cost_the_search_again():
    function = Flaky(True)
    model = declare(function)
    model.confidence_set("b", method="s")
    first = function.calls
    model.confidence_set("b", method="s")
    assert function.calls - first < first / 10


def test_a_set_that_is_empty_where_the_model_is_partly_undefined_is_no_rejection():
    bounds = {"a": (-1, 3), "b": (-2, 2)}
    model = gs.GMM("y - 20 - sqrt(a) - b * x", DATA, bounds, instruments=["1", "z1", "z2"])
    found = model.confidence_set("b", method="s")
    assert found.intervals == ()
    assert "does not show that the data reject it" in " ".join(found.notes)
