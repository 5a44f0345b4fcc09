"""The size and power of the wild bootstrap of S with few clusters, beside S with `small_sample=True`."""

from functools import partial

import numpy as np
from common import parse_options, print_header, print_row, rates
from scipy.special import ndtri

import gmmsplit as gs

LIMIT = 6.5
TESTS = {"Bootstrap": {"method": "s", "variant": "bootstrap"}, "Small sample": {"method": "s", "small_sample": True}}
STRENGTH = 25


def economy(rng, size, clusters, k, spread=0.9, is_skewed=False, controls=0):
    """A third of each variable's variance is common to its cluster. The clusters' sizes are lognormal."""
    sizes = np.ceil(12 * np.exp(spread * ndtri((np.arange(clusters) + 0.5) / clusters))).astype(int)
    unit = np.repeat(np.arange(clusters), sizes)
    common = rng.standard_normal((2 + k, size, clusters))
    if is_skewed:
        common = (np.exp(0.7 * common - 0.245) - 1) / np.sqrt(np.expm1(0.49))
    error, noise, *z = (common[..., unit] + np.sqrt(2) * rng.standard_normal((2 + k, size, len(unit)))) / np.sqrt(3)
    information = sizes.sum() ** 2 / (sizes.sum() * 8 / 9 + np.sum(sizes**2) / 9)
    x = np.sqrt(STRENGTH / information) * sum(z) + 0.8 * error + 0.6 * noise
    data = {"y": error * (np.sqrt(0.2 + 0.8 * z[0] ** 2) if is_skewed else 1), "x": x, "unit": unit}
    data |= {f"c{j}": rng.standard_normal((size, clusters))[:, unit] for j in range(controls)}
    return data | {f"z{j}": each for j, each in enumerate(z)}


def regression(data):
    controls, instruments = ([name for name in data if name[0] == letter] for letter in "cz")
    return gs.IV(f"y ~ {' + '.join(['1', *controls])} + [x ~ {' + '.join(instruments)}]", data, cov=gs.Cluster("unit"))


DESIGNS = {
    "8 clusters, k = 2": {"clusters": 8, "k": 2},
    "12 clusters, k = 3": {"clusters": 12, "k": 3},
    "20 clusters, k = 5": {"clusters": 20, "k": 5},
    "12 very unequal clusters, k = 3": {"clusters": 12, "k": 3, "spread": 1.5},
    "12 clusters, skewed, k = 3": {"clusters": 12, "k": 3, "is_skewed": True},
    "12 clusters, three controls by cluster, k = 3": {"clusters": 12, "k": 3, "controls": 3},
}


def main():
    options, worst = parse_options(__doc__, 2000), 0.0
    print_header("Design", *TESTS)
    for label, design in DESIGNS.items():
        null = {"x": [0, -3 / np.sqrt(STRENGTH * design["k"])]}
        found = rates(partial(economy, **design), regression, TESTS, null, options)
        print_row(label, *(f"{size:.1f} ({power:.0f})" for size, power in found.values()))
        worst = max(worst, found["Bootstrap"][0])
    return int(worst > LIMIT)


if __name__ == "__main__":
    raise SystemExit(main())
