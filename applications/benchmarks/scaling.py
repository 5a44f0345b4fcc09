"""How time and memory grow with the rows, and with the points."""

import tracemalloc
from functools import partial

import numpy as np
from ccapm import euler_model
from scipy import fft

import gmmsplit as gs

from .timing import Row, at_most, best_in_turn, best_of, duration

INSTRUMENTS = ["1", "z0", "z1", "z2", "z3"]
# "About tenfold" leaves room for data that outgrow the cache.
ABOUT_TENFOLD = 15


def simulated(rows):
    rng = np.random.default_rng(0)
    error, noise, *z = rng.standard_normal((6, rows))
    x = 0.3 * sum(z) + 0.5 * error + noise
    return {"y": x + error, "x": x, "group": np.arange(rows) // 10} | {f"z{j}": z[j] for j in range(4)}


def cost_of_a_point(options):
    points, times = np.random.default_rng(0).uniform(0, 2, (50_000, 2)), []
    for rows in (200_000, 2_000):
        model = gs.GMM("y - a - b * x", simulated(rows), ["a", "b"], instruments=INSTRUMENTS, cov=gs.HAC(8))
        model.statistic(points[:1], method="k")
        times.append(best_of(7, partial(model.statistic, points, method="k"))[0] / len(points))
    yield at_most("A point of a linear model with HAC, n = 200,000", times[0], "n = 2,000", times[1], 1.5)


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def _growth_of_a_transform():
    """The quadratic-spectral kernel weights every pair of rows, which takes a Fourier transform of twice their number.

    No exact method is known that grows more slowly, so its target is what SciPy's transform alone does on this
    machine, with the same room that the other rows have beyond tenfold.
    """
    series = [np.random.default_rng(0).standard_normal(2 * rows) for rows in (1_000_000, 100_000)]
    (large, _), (small, _) = best_in_turn(5, *(lambda x=x: fft.irfft(fft.rfft(x)) for x in series))
    return large / small * ABOUT_TENFOLD / 10


def growth(options):
    covariances = {
        "homoskedastic": lambda rows: "homoskedastic",
        "robust": lambda rows: "robust",
        "cluster": lambda rows: gs.Cluster("group"),
        "HAC, Bartlett, n / 20 lags": lambda rows: gs.HAC(rows // 20),
        "HAC, quadratic spectral": lambda rows: gs.HAC(kernel="qs"),
    }

    def work(data, cov):
        model = gs.GMM("y - a - b * x", data, ["a", "b"], instruments=INSTRUMENTS, cov=cov)
        return [model.statistic([[0, 1]], method=method) for method in ("k", "css")]

    for label, cov in covariances.items():
        most = max(ABOUT_TENFOLD, _growth_of_a_transform()) if "spectral" in label else ABOUT_TENFOLD
        jobs = [partial(work, simulated(rows), cov(rows)) for rows in (1_000_000, 100_000)]
        times, peaks = [seconds for seconds, _ in best_in_turn(2, *jobs)], [peak_memory(job) for job in jobs]
        ratios = times[0] / times[1], peaks[0] / peaks[1]
        yield Row(
            f"Set-up at n = 1,000,000, {label}",
            f"{duration(times[0])}, {peaks[0]:.0f} MB",
            f"n = 100,000: {duration(times[1])}, {peaks[1]:.0f} MB",
            "{:.1f}x time, {:.1f}x memory".format(*ratios),
            f"at most {most:.0f}x",
            ratios[0] <= most and ratios[1] <= ABOUT_TENFOLD,
        )

    model, peaks = euler_model(gs.datasets.load("ccapm")), []
    for count in (4000, 400):
        points = np.stack(np.meshgrid(np.linspace(0.6, 2, 500), np.linspace(-20, 200, count)), axis=-1).reshape(-1, 2)
        peaks.append(peak_memory(partial(model.statistic, points, method="k")) - len(points) * 8 / 2**20)
    result = f"{peaks[0] / peaks[1]:.2f}x"
    yield Row(
        "Memory beyond the result, 2,000,000 points",
        f"{peaks[0]:.0f} MB",
        f"200,000: {peaks[1]:.0f} MB",
        result,
        "no growth",
        peaks[0] < 1.2 * peaks[1],
    )
