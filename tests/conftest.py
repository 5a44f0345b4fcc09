import os
from pathlib import Path

import pytest

# The workers already fill the cores. These are read at import, here and in the commands that tests start.
os.environ.update(MPLBACKEND="agg", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")


@pytest.fixture
def outside_data():
    """Finds a data file that may not be distributed with the project, or skips the test."""

    def find(name):
        path = Path(__file__).parents[2] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"{name} is not distributed with the project")
        return path

    return find


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
