"""Record what a release offers and computes. Run it with that release installed, and never edit what it writes.

python -m tests.released.record FOLDER
"""

import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

from tests.released import cases, third_cases


def main():
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    folder.mkdir()
    objects = third_cases.stored_objects()
    documents = {
        "interface": cases.interface(),
        "flags": cases.flags(),
        "numbers": {name: compute() for name, (compute, _) in third_cases.NUMBERS.items()},
        "printed": {name: repr(value) for name, value in objects.items()},
    }
    for name, document in documents.items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in document.items()]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, summary in third_cases.summaries().items():
        (folder / f"summary_{name}.json").write_text(summary.to_json() + "\n")
    for name, value in objects.items():
        (folder / f"{name.replace(' ', '_')}.pickle").write_bytes(pickle.dumps(value))
    (folder / "models").mkdir()
    for label, model in third_cases.stored_models().items():
        (folder / "models" / third_cases.file_of(label)).write_bytes(gzip.compress(pickle.dumps(model), mtime=0))


if __name__ == "__main__":
    main()
