"""Sets that need a search over nuisance parameters, in CPU time, beside a checkout of the first release."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from . import subset_jobs
from .timing import Row, best_of, faster, within

ROOT = Path(__file__).parents[2]
EACH, ON_AVERAGE = 4, 10


def _job(number, checkout):
    environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "agg"}
    command = [sys.executable, subset_jobs.__file__, str(number)]
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def run(options):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, ROOT / "applications" / "ccapm.py", "--output", Path(folder) / "ccapm.png"]
        seconds, _ = best_of(2, lambda: subprocess.run(command, check=True, capture_output=True))
    yield within("`applications/ccapm.py`, imports included", seconds, 8)
    if options.release is None:
        yield Row("Subset sets beside the first release (needs `--release`)")
        return
    if not (Path(options.release) / "gmmsplit").is_dir():
        raise SystemExit(f"{options.release} is not a checkout of gmmsplit.")
    ratios = []
    for number, (label, (_, tolerance)) in enumerate(subset_jobs.JOBS.items()):
        ours, theirs = _job(number, ROOT), _job(number, Path(options.release).resolve())
        for new, old in zip(ours["sets"], theirs["sets"], strict=True) if tolerance else ():
            np.testing.assert_allclose(new, old, rtol=tolerance, atol=1e-6, err_msg=label)
        ratios.append(theirs["seconds"] / ours["seconds"])
        yield faster(label, ours["seconds"], "first release", theirs["seconds"], EACH)
    mean = float(np.exp(np.mean(np.log(ratios))))
    yield Row("Their geometric mean", result=f"{mean:.1f}x faster", target=f"{ON_AVERAGE}x", met=mean >= ON_AVERAGE)
