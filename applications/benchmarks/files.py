"""Reading 100 MB of text beside pandas, in CPU time and peak memory, each in a process of its own."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.csv

from .timing import Row, at_most

ROWS = 1_130_000
# Linux gives the peak of this process alone, in kB; the peak that `resource` reports is inherited.
MEASURE = """
import json, re, sys, time, pandas, gmmsplit
start = time.process_time()
frame = {call}
seconds, peak = time.process_time() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps([seconds, int(peak) / 1024, float(frame["x0"].sum()), len(frame)]))
"""


def _table():
    rng = np.random.default_rng(0)
    columns = {f"x{j}": rng.standard_normal(ROWS).round(6) for j in range(7)}
    columns["x6"] = pyarrow.array(columns["x6"], mask=rng.random(ROWS) < 0.1)
    dates = np.datetime64("2000-01-01") + rng.integers(9000, size=ROWS)
    return pyarrow.table(
        columns | {"id": np.arange(ROWS), "region": rng.choice(["north", "east"], ROWS), "date": dates}
    )


def _measure(call):
    command = [sys.executable, "-c", MEASURE.format(call=call)]
    return min(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout) for _ in range(2))


def run(options):
    if not Path("/proc/self/status").exists():
        yield Row("`read_table` beside pandas (needs Linux)")
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        pyarrow.csv.write_csv(_table(), path, pyarrow.csv.WriteOptions(quoting_style="none"))
        for label, settings, most in (
            ("clean CSV", "", 2.5),
            ("semicolons and decimal commas", "sep=';', decimal=','", 6),
        ):
            if settings:
                path.write_bytes(path.read_bytes().translate(bytes.maketrans(b",.", b";,")))
            ours = _measure(f"gmmsplit.read_table({str(path)!r})")
            theirs = _measure(f"pandas.read_csv({str(path)!r}, {settings})")
            np.testing.assert_allclose(ours[2:], theirs[2:], rtol=1e-9)
            yield at_most(f"`read_table`, 100 MB, {label}", ours[0], "pandas", theirs[0], most)
            ratio = ours[1] / theirs[1]
            sizes = f"{ours[1]:.0f} MB", f"pandas: {theirs[1]:.0f} MB"
            yield Row("The same, peak memory", *sizes, f"{ratio:.2f}x", "at most 2x", ratio <= 2)
