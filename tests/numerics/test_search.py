import numpy as np
from numpy.testing import assert_allclose

from gmmsplit._inversion.intervals import runs
from gmmsplit._numerics import parallel
from gmmsplit._numerics.descent import Goal
from gmmsplit._numerics.lines import sample_crossings
from gmmsplit._numerics.search import STANDARD, polish, search


def scan(function):
    return runs(sample_crossings(lambda _, x: function(x), np.zeros(9, int), np.linspace(0, 1, 9), 1e-14), 1e-10)


def test_a_valley_a_millionth_wide_is_found_from_its_signal():
    def function(x):
        score = 10 * np.tanh((x - 0.4321) * 1e6)  # flat on both sides, so the values alone show nothing
        return np.abs(score) - 2, score[:, None]

    half = np.arctanh(0.2) / 1e6
    assert_allclose(scan(function)[0][:, 1:], [[0.4321 - half, 0.4321 + half]], atol=1e-13, rtol=0)


def test_undefined_stretches_are_kept_apart():
    accepted, undefined = scan(lambda x: (np.where(x > 0.7, np.nan, 0.3 - x),))
    assert_allclose(accepted[:, 1:], [[0.3, 0.7]])
    assert_allclose(undefined[:, 1:], [[0.7, 1]])


def test_search_follows_a_thin_curved_valley_past_false_minima():
    def residuals(problem, x):
        along = x[:, 0] - 0.2 - 0.3 * problem
        return (np.column_stack([1e3 * (x[:, 1] - x[:, 0] ** 2), 3 * along, np.sin(12 * along), np.ones(len(x))]),)

    found = search(residuals, np.empty((3, 0, 2)), Goal(), STANDARD)
    assert_allclose(found.points[:, 0, 0], [0.2, 0.5, 0.8], atol=1e-4)
    assert_allclose(found.merit[:, 0], 1, atol=1e-8)


def test_a_heavy_weight_gives_the_constrained_minimum():
    def residuals(problem, x):
        return 10 * (x - [0.9, 0.8]), 10 * (x - [0.3, 0.0])

    points = np.full((1, 1, 2), 0.5)
    for weight in (1, 30, 1e3, 1e6):
        points, merit = polish(residuals, points, np.ones((1, 1), bool), Goal(0, 5, weight))
    assert_allclose(points[0, 0], [0.6, 0.4], atol=1e-4)
    assert_allclose(merit, 5, atol=1e-4)


def test_only_slow_work_shows_progress_and_only_on_standard_error(monkeypatch, capsys):
    for quiet_seconds, progress, shown in ((1e6, True, False), (-1, True, True), (-1, False, False)):
        monkeypatch.setattr(parallel, "_QUIET_SECONDS", quiet_seconds)
        with parallel.Runner(1, progress, "Working", "points") as runner:
            assert runner.map(abs, [-1, 2], [1, 1], "threads") == [1, 2]
        output = capsys.readouterr()
        assert ("Working" in output.err) == shown and not output.out
