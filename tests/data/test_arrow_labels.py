"""Labels mean the same whatever the storage of their column."""

import numpy as np
import pytest

import gmmsplit as gs
from tests.examples import iv, linear_data

pytest.importorskip("pyarrow")


def with_labels(labels, dtype):
    data = linear_data().assign(label=np.resize(labels, 240))
    return data.astype({"label": dtype})


@pytest.mark.parametrize("dtype", [object, "string[pyarrow]", "utf8[pyarrow]", "large_string[pyarrow]", "category"])
def test_blank_labels_are_missing_and_near_duplicates_warn(dtype):
    labels = [f"s{j}" for j in range(22)]
    assert iv(with_labels(["", " ", *labels], dtype), cov=gs.Cluster("label")).provenance.rows_used == 220
    with pytest.warns(gs.GmmsplitWarning, match="differ only in case"):
        iv(with_labels(["S1", *labels], dtype), cov=gs.Cluster("label"))
