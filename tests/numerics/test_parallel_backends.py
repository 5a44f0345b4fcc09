"""Any backend of joblib gives the same results."""

import math

import joblib

from gmmsplit._numerics.parallel import Runner


def test_a_backend_that_cannot_yield_its_results_lists_them():
    with joblib.parallel_config(backend="multiprocessing"), Runner(2, False, "Roots") as runner:
        assert runner.map(math.sqrt, [1, 4, 9], [1, 1, 1], "processes") == [1, 2, 3]
