import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from gmmsplit._inversion.intervals import runs
from gmmsplit._numerics import parallel
from gmmsplit._numerics.descent import Descent, Landscape, Stopping
from gmmsplit._numerics.lines import sample_crossings
from gmmsplit._numerics.search import EXACT, descend, spread_points
from gmmsplit._numerics.steps import Limits

SQUARE = np.zeros(2), np.ones(2)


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

    found = descend(Landscape(residuals, *SQUARE), np.tile(spread_points(12, 2), (3, 1, 1)), Limits(), EXACT)
    assert_allclose(found.points[:, 0, 0], [0.2, 0.5, 0.8], atol=1e-4)
    assert_allclose(found.excess[:, 0], 1, atol=1e-8)


def test_a_heavy_weight_gives_the_constrained_minimum():
    def residuals(problem, x):
        return 10 * (x - [0.9, 0.8]), 10 * (x - [0.3, 0.0])

    points = np.full((1, 1, 2), 0.5)
    for weight in (1, 30, 1e3, 1e6):
        found = descend(Landscape(residuals, *SQUARE), points, Limits(0, 5, weight), EXACT)
        points, excess = found.points, found.excess
    assert_allclose(points[0, 0], [0.6, 0.4], atol=1e-4)
    assert_allclose(excess, 5, atol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_descent_with_a_direction_reaches_the_constrained_optimum_that_scipy_finds(seed):
    rng = np.random.default_rng(seed)
    shapes, centre, box = rng.normal(0, 4, (2, 5, 4)), rng.uniform(0.3, 0.7, 4), (np.full(4, 0.25), np.full(4, 0.8))

    def residuals(problem, x):
        return tuple(np.sinh(x - centre) @ shape.T + 0.2 for shape in shapes[: 1 + seed % 2])

    found = Descent(
        Landscape(residuals, *box),
        np.arange(2),
        np.tile(centre, (2, 1)),
        Limits(2, 2),
        Stopping(80, 1e-9),
        direction=np.array([-1, 1]),
    ).run()
    inside = {"type": "ineq", "fun": lambda x: [4 - np.sum(each**2) for each in residuals(0, x[None])]}
    for side, point in zip((-1, 1), found.points, strict=True):
        best = optimize.minimize(
            lambda x, s=side: -s * x[0], centre, bounds=np.transpose(box), constraints=inside, tol=1e-12
        )
        assert_allclose(point[0], best.x[0], atol=1e-6)
    assert (found.excess < 1e-7).all()


def test_only_slow_work_shows_progress_and_only_on_a_terminal(monkeypatch, capsys):
    cases = [(1e6, True, True, False), (-1, True, True, True), (-1, False, True, False), (-1, True, False, False)]
    for quiet_seconds, progress, is_terminal, shown in cases:
        monkeypatch.setattr(sys.stderr, "isatty", lambda answer=is_terminal: answer)
        monkeypatch.setattr(parallel, "_QUIET_SECONDS", quiet_seconds)
        with parallel.Runner(1, progress, "Working", "points") as runner:
            assert runner.map(abs, [-1, 2], [1, 1], "threads") == [1, 2]
        output = capsys.readouterr()
        assert ("Working" in output.err) == shown and not output.out
