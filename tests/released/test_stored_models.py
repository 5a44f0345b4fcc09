"""Models that each release pickled open whole, and answer as new ones do."""

import gzip
import importlib
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gmmsplit as gs
from tests.examples import iv, linear_data
from tests.released import third_cases
from tests.released.record_models import MODELS
from tests.released.test_released import differences

pytestmark = pytest.mark.filterwarnings("ignore::gmmsplit.GmmsplitWarning")
FOLDER = Path(__file__).parent


def path_of(release, label):
    return FOLDER / release / "models" / third_cases.file_of(label)


@pytest.mark.parametrize(("release", "label"), [(release, label) for release in MODELS for label in MODELS[release]])
def test_a_stored_model_answers_as_a_new_one_does(release, label):
    old = pickle.loads(gzip.decompress(path_of(release, label).read_bytes()))
    build, null = MODELS[release][label]
    new = build()
    assert repr(old) == repr(pickle.loads(pickle.dumps(old))) == repr(new)
    assert differences(third_cases.answers(old, null), third_cases.answers(new, null), 1e-6) == []


def test_a_stored_model_opens_in_a_process_that_has_imported_nothing():
    paths = [path_of("a49c65d", "euler, HAC"), path_of("8b468ce", "Poisson index"), path_of("f7568eb", "IV")]
    code = "import gzip, pickle, sys; print(*(pickle.load(gzip.open(path)).params[0] for path in sys.argv[1:]))"
    found = subprocess.run([sys.executable, "-c", code, *paths], capture_output=True, text=True, check=True)
    assert found.stdout.split() == ["delta", "b", "x0"]


@pytest.mark.parametrize("release", MODELS)
def test_every_class_that_a_stored_model_could_name_can_be_looked_up(release):
    """If this fails after a class has moved, add its old place to the tables in `_models/migration.py`."""
    assert gs.IV
    classes = json.loads((FOLDER / release / "private_classes.json").read_text("utf-8"))
    for path, names in classes.items():
        module = importlib.import_module(f"gmmsplit.{path}")
        assert [name for name in names if not hasattr(module, name)] == [], path


@pytest.mark.parametrize("label", third_cases.MODELS)
def test_a_new_pickle_names_no_private_class_but_a_notes(label):
    stream = pickle.dumps(third_cases.model(label), protocol=2)
    classes = [text for code, text, _ in pickletools.genops(stream) if code.name == "GLOBAL"]
    named = {text.split()[1] for text in classes if text.startswith("gmmsplit")}
    assert named - {"Note", "Role"} <= set(gs.__all__)


def test_a_pickle_holds_the_data_as_they_were_declared():
    data = {name: column.to_numpy().copy() for name, column in linear_data().items()}
    weights = np.linspace(1, 2, 240)
    model = gs.IV("y ~ [x0 ~ z0 + z1]", data, weights=weights)
    model.label = "baseline"
    data["y"] *= 2
    weights[:100] = 9
    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.fit() == model.fit()
    assert loaded.label == "baseline"


def test_a_later_format_and_a_model_without_its_data_are_refused_by_version():
    state = iv(linear_data()).__getstate__()
    with pytest.raises(gs.DataError, match=r"stored by gmmsplit 9\.0\.0, in format 7"):
        object.__new__(gs.IV).__setstate__(state | {"format": 7, "gmmsplit_version": "9.0.0"})
    with pytest.raises(gs.DataError, match=r"0\.3\.0 or earlier, in format 1, but lacks"):
        object.__new__(gs.IV).__setstate__({"_formula": "y ~ [x ~ z]"})
