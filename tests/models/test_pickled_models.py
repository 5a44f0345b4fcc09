"""A model can be saved or sent to a worker whether or not it has been used, and the copy gives the same answers."""

import pickle

import pytest

import gmmsplit as gs
from tests.examples import euler, iv, linear_data
from tests.released import second_cases

pytestmark = pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")

MODELS = {label: build for label, (build, _) in second_cases.MODELS.items() if label not in ("two-way", "euler, HAR")}
MODELS |= {"euler": euler, "two regressors": lambda: iv(linear_data(p=2)), "median": second_cases.median}
MODELS["quantile"] = lambda: second_cases.with_index("(y <= b * x0 + xb) - 0.5", second_cases.by_kind(), {"b": (-1, 3)})
MODELS["homoskedastic index"] = lambda: second_cases.with_index(
    "y - exp(b * x0 + xb)", second_cases.counts(), {"b": (-1, 1)}, cov="homoskedastic"
)


@pytest.mark.parametrize("label", MODELS)
def test_a_used_model_can_be_pickled(label):
    def answers(model):
        name = model.params[0]
        summaries = [model.summary("s", params=[name], controls=True, small_sample=each) for each in (False, True)]
        return [each.to_json() for each in summaries], model.test({name: 0.5}, method="s").pvalue

    model = MODELS[label]()
    before = answers(model)
    assert answers(pickle.loads(pickle.dumps(model))) == before


def test_a_question_does_not_change_a_models_provenance():
    data = linear_data().eval("early = 1.0 * (index < 5)")
    model = gs.GMM("y - b * x0", data, ["b"], instruments=["z0", "early"])
    before, result = model.provenance, model.test({"b": 1}, method="split")
    assert model.provenance == before and "early" in result.provenance.notes[-1]
    asked_for = gs.GMM("y - b * x0", data, ["b"], instruments=["z0", "early"], split=gs.Split.ordered())
    assert asked_for.provenance.notes == result.provenance.notes
