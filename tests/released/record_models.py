"""Store models of the first two releases, whose own records have none. Run it with that release installed.

python -m tests.released.record_models RELEASE FOLDER
"""

import gzip
import pickle
import sys
import warnings
from pathlib import Path

from tests.released import cases, second_cases, third_cases

_WITH_FUNCTIONS = ["IV from arrays", "GMM, traced function", "GMM, untraced function"]
_FIRST = ["homoskedastic", "parzen", "clusters", "repeated splits", "two samples", "euler, HAC", "strong intercept"]
_SECOND = ["HAR", "absorbed", "frequency weights", "system", "dynamic panel", "Poisson index"]
MODELS = {
    "a49c65d": {label: (cases.MODELS | third_cases.MODELS)[label] for label in [*_FIRST, *_WITH_FUNCTIONS]},
    "8b468ce": {
        label: (cases.MODELS | second_cases.MODELS | third_cases.MODELS)[label]
        for label in [
            *_SECOND,
            *_WITH_FUNCTIONS,
            *("two samples", "linear index", "euler, strong", "IV, two-way", "IV, Driscoll-Kraay"),
            "GMM, median",
        ]
    },
    "f7568eb": third_cases.MODELS,
}


def main():
    warnings.simplefilter("ignore")
    release, folder = sys.argv[1:]
    Path(folder).mkdir()
    for label, (build, null) in MODELS[release].items():
        model = build()
        stored = pickle.dumps(model)
        model.test(null, method="s")
        try:
            stored = pickle.dumps(model)
        except (AttributeError, pickle.PicklingError):
            print(f"{label}: this release could store it only before it was used")
        Path(folder, third_cases.file_of(label)).write_bytes(gzip.compress(stored, mtime=0))


if __name__ == "__main__":
    main()
