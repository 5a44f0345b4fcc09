"""A type checker accepts ordinary calls, and catches each line marked as wrong."""

import os
import re
import subprocess
import sys
from pathlib import Path

PROGRAM = """
import numpy as np
import gmmsplit as gs

data = {"y": np.ones(3), "x": [1.0, 2.0, 3.0]}
model = gs.GMM(["y - b * x"], data, {"b": (0, 1)}, instruments=["1", "x"], cov=gs.HAC(4, "qs"), strong="a")
gs.GMM(lambda theta, d: d["y"] - theta[0], gs.datasets.load("card"), ["b"], split=gs.Split.random(), sample=[True])
iv = gs.IV("y ~ [x ~ z]", data, cov=gs.Cluster("g"), weights="w", absorb=["a", "b"])
gs.IV.from_arrays(np.ones(3), np.ones((3, 1)), np.ones((3, 2)), cov="homoskedastic")
pvalue: float = model.test({"b": 0}, method="clr", nuisance="projection").pvalue
ends = model.confidence_set("b", method="ar", alpha=0.1, n_jobs=2).intervals
area: float = model.confidence_set(["a", "b"], method="css", variant="wright2008").area
model.summary(["s", "k"], estimator="cue", small_sample=True, progress=False)
gs.simulate(lambda rng: data, model, {"S": {"method": "s", "alpha": 0.1}, "K": "k"}, {"b": [0, 1]})
gs.plot({"one": model.confidence_set("b", method="s")})

model.test({"b": 0}, method="clrr")  # wrong
model.test({"b": 0}, method="k", nuisance="robbins")  # wrong
model.test({"b": 0}, method="k", variant="wright")  # wrong
model.confidence_set("b", method="clrr")  # wrong
model.confidence_set("b", method="s", alhpa=0.1)  # wrong
model.summary(["s", "kk"])  # wrong
model.summary(smal_sample=True)  # wrong
model.fit("2-step")  # wrong
gs.GMM(3, data, ["b"])  # wrong
gs.GMM("y", "file.csv", ["b"])  # wrong
gs.GMM("y", data, 3)  # wrong
gs.GMM("y", data, ["b"], instruments=3)  # wrong
gs.GMM("y", data, ["b"], cov="robsut")  # wrong
gs.GMM("y", data, ["b"], split=gs.HAC())  # wrong
gs.GMM("y", data, ["b"], sample=gs.HAC())  # wrong
gs.IV.from_arrays([1.0], [1.0], [1.0], wieghts=[1.0])  # wrong
gs.HAC(kernel="bartlet")  # wrong
gs.simulate(lambda rng: data, model, ["clrr"], {"b": 0})  # wrong
gs.GMMM  # wrong
"""


def test_a_checker_catches_wrong_choices_and_keywords(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nignore_missing_imports = True\n[mypy-matplotlib.*]\nfollow_imports = skip"
    )
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--follow-imports=silent", "program.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(Path(__file__).parents[1])},
        capture_output=True,
        text=True,
    )
    flagged = {int(line) for line in re.findall(r"^program.py:(\d+): error", done.stdout, re.M)}
    assert flagged == {j for j, line in enumerate(PROGRAM.split("\n"), 1) if line.endswith("# wrong")}, done.stdout
