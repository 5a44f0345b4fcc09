from pathlib import Path

import matplotlib
import pytest

matplotlib.use("agg")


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
