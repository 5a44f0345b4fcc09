"""Count and binary outcomes with an index of controls."""

import numpy as np
import pandas as pd
from scipy import special

import gmmsplit as gs

FORMS = {
    "y * exp(-b * x - xb) - 1": lambda d, t: (d["y"] * np.exp(-t) - 1, -d["y"] * np.exp(-t)),
    "y - exp(b * x + xb)": lambda d, t: (d["y"] - np.exp(t), -np.exp(t)),
    "took - logistic(b * x + xb)": lambda d, t: (d["took"] - special.expit(t), -special.expit(t) * special.expit(-t)),
}
MULTIPLIED, ADDED, LOGIT = FORMS
TWO_WAY, POINTS, WHOLE_SAMPLE = "age + C(state) + C(year)", [0.1, 0.45], ["s", "k", "clr"]


def counts(seed=0, rows=600, states=12):
    rng = np.random.default_rng(seed)
    z1, z2, v, age = rng.standard_normal((4, rows))
    data = pd.DataFrame(
        {"z1": z1, "z2": z2, "x": 0.5 * z1 + 0.3 * z2 * age + v, "age": age, "w": 1 + np.arange(rows) % 3}
    )
    data = data.assign(state=rng.integers(states, size=rows), year=rng.integers(4, size=rows))
    mean = 1 + 0.3 * data["x"] + 0.2 * age + 0.3 * np.sin(data["state"])
    return data.assign(y=rng.poisson(np.exp(mean + 0.3 * v)), took=1 * (rng.logistic(size=rows) < mean - 1))


def model(moments=ADDED, data=None, formula=TWO_WAY, **options):
    options = {"instruments": ["z1", "z2"], "controls": {"xb": formula}} | options
    return gs.GMM(moments, counts() if data is None else data, {"b": (-1, 1.5)}, **options)
