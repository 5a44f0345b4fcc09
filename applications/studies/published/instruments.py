"""Linear IV in a cross-section: judges, quarters of birth, lotteries, shift-share instruments and leverage."""

from functools import cache, partial

import numpy as np
from scipy.special import ndtr, ndtri

import gmmsplit as gs

from .design import (
    COMFORTABLE,
    DEMANDING,
    LIMIT,
    Design,
    columns,
    correlated,
    declared,
    normal_quantiles,
    numbered,
    terms,
    within,
)

COURTS, JUDGES = 10, 100


@cache
def courts(spread):
    """Each judge hears 10 to 50 cases, in shifts of about five. `spread` is the deviation of the judges' rates."""
    rng = np.random.default_rng(11)
    caseloads = rng.integers(10, 51, JUDGES)
    judge = np.repeat(np.arange(JUDGES), caseloads)
    court = judge * COURTS // JUDGES
    rate = rng.uniform(0.3, 0.6, COURTS)[court] + spread * rng.standard_normal(JUDGES)[judge]
    shifts = np.maximum(caseloads // 5, 3)
    turn = np.concatenate([np.arange(cases) % count for cases, count in zip(caseloads, shifts, strict=True)])
    return {
        "judge": judge,
        "court": court,
        "shift": numbered(judge, turn),
        "month": numbered(court, rng.integers(24, size=len(judge))),
        "rate": np.clip(rate, 0.03, 0.97),
        "gain": rng.permutation(normal_quantiles(COURTS))[court],
    }


def judges(label, spread=0.08, differing=0.0, common=0.0, cluster=None, absorb="court", kind=DEMANDING):
    """Effects vary by `differing` across courts and with resistance. A shift holds the share `common` of the errors."""
    fixed = courts(spread)
    rate, shift = fixed["rate"], fixed["shift"]
    effect = 0.5 + differing * fixed["gain"]

    def draw(rng):
        by_shift = rng.standard_normal((2, shift.max() + 1))[:, shift]
        resistance, noise = np.sqrt(common) * by_shift + np.sqrt(1 - common) * rng.standard_normal((2, len(shift)))
        x = 1.0 * (ndtr(resistance) < rate)
        y = np.sin(fixed["court"]) + x * (effect + differing * resistance) + correlated(resistance, noise, 0.6)
        cov = gs.Cluster(cluster) if cluster else "robust"
        return declared(gs.IV, "y ~ [x ~ C(judge)]", fixed | {"y": y, "x": x}, absorb=absorb, cov=cov)

    # The truth is what 2SLS estimates. The treated have a resistance whose mean is minus the inverse Mills ratio.
    mean_outcome = rate * effect - differing * np.exp(-(ndtri(rate) ** 2) / 2) / np.sqrt(2 * np.pi)
    leniency = within(rate, fixed[absorb])
    truth = leniency @ mean_outcome / (leniency @ rate)
    return Design(f"Judges, {label}", draw, {"x": truth}, 0.6, LIMIT if differing and not cluster else kind, sets=25)


@cache
def census(rows, states=40):
    rng = np.random.default_rng(12)
    shares = np.exp(0.6 * rng.standard_normal(states))
    sizes = 16 + rng.multinomial(rows - 16 * states, shares / shares.sum())
    state = np.repeat(np.arange(states), sizes)
    quarter = np.concatenate([np.arange(size) % 4 for size in sizes])
    year = np.concatenate([rng.permutation(size) % min(10, size // 4) for size in sizes])
    group, cell = numbered(state, quarter), numbered(state, year)
    schooling = rng.standard_normal(4 * states)[group]
    schooling *= np.sqrt(60) / np.linalg.norm(within(schooling, cell))
    return group, cell, schooling, (sizes[state] / sizes[state].mean()) ** -0.4


def quarters(rng, rows):
    """After Angrist and Krueger: 120 instruments, and effects by state and year. Small states have larger errors."""
    group, cell, schooling, scale = census(rows)
    ability, noise = rng.standard_normal((2, rows))
    x = np.sin(cell) + schooling + ability
    y = 0.1 * x + np.sin(cell) + scale * correlated(ability, noise, 0.6)
    return declared(gs.IV, "y ~ [x ~ C(group)]", {"y": y, "x": x, "group": group, "cell": cell}, absorb="cell")


def lotteries(label, compliers, differing, shift, rows=2000, sites=5):
    """Each site has a lottery. The sites' effects have the deviation `differing`, and the error has 1."""
    won, site = np.divmod(np.arange(rows) % (2 * sites), sites)
    gains = normal_quantiles(sites)
    effect = 0.5 + differing * (gains / gains.std())[site]
    offers = columns("z", won[:, None] * (site[:, None] == np.arange(sites)) * 1.0)

    def draw(rng):
        resistance, noise = rng.standard_normal((2, rows))
        x = 1.0 * (ndtr(resistance) < 0.2 + compliers * won)
        data = offers | {"y": effect * x + correlated(resistance, noise, 0.6), "x": x, "site": site}
        return declared(gs.IV, f"y ~ [x ~ {terms('z', sites)}]", data, absorb="site")

    # The sites are alike in size and compliance, so 2SLS estimates the plain mean of their effects.
    return Design(f"Lotteries, {label}", draw, {"x": 0.5}, shift, LIMIT if differing else COMFORTABLE)


@cache
def industry_shares(sectors, regions=500):
    rng = np.random.default_rng(14)
    sizes = np.exp(0.7 * rng.standard_normal(sectors))
    shares = rng.dirichlet(0.3 * sizes / sizes.mean(), regions)
    return shares / np.sqrt(shares.var(axis=0).sum())


def shift_share(rng, sectors):
    """A fifth of the error's variance comes from other shocks to the same sectors, which clusters by state miss."""
    shares = industry_shares(sectors)
    z, other = rng.standard_normal((2, sectors)) @ shares.T
    local, noise = rng.standard_normal((2, len(z)))
    error = correlated(other, local, np.sqrt(0.2))
    x = 0.6 * z + correlated(error, noise, 0.5)
    data = {"y": x + error, "x": x, "z": z, "state": np.arange(len(z)) % 50}
    return declared(gs.IV, "y ~ [x ~ z]", data, cov=gs.Cluster("state"))


def by_shock(rng, sectors):
    """The manual's recipe for those data, which has one row for each shock."""
    shares = industry_shares(sectors)
    regions = shift_share(rng, sectors).data
    y, x, z = (regions[name] - regions[name].mean() for name in "yxz")
    data = {"y": y @ shares, "x": x @ shares, "shock": np.linalg.lstsq(shares, z)[0]}
    return declared(gs.IV, "y ~ 0 + [x ~ shock]", data)


@cache
def skewed_instruments(units, k, clustered):
    rng = np.random.default_rng(103)
    sizes = np.ceil(8 * np.exp(1.3 * normal_quantiles(units))).astype(int) if clustered else 1
    unit = np.repeat(np.arange(units), sizes)
    z = np.exp(rng.standard_normal((units, k)))[unit]
    if clustered:
        z += 0.3 * rng.standard_normal(z.shape)
    return unit, (z - z.mean(axis=0)) / z.std(axis=0), rng.standard_normal((units, 3))[unit]


def leverage(rng, units, k, clustered, skewed):
    """After Young (2022): instruments and cluster sizes are lognormal, and errors are largest with the instruments."""
    unit, z, controls = skewed_instruments(units, k, clustered)
    shape = (2, units + len(unit))
    shocks = rng.exponential(size=shape) - 1 if skewed else rng.standard_normal(shape)
    first, second = np.sqrt(0.3) * shocks[:, unit] + np.sqrt(0.7) * shocks[:, units:]
    scale = np.sqrt((1 + np.mean(z**2, axis=1)) / 2)
    x = z.sum(axis=1) / np.sqrt(k) + scale * first
    data = {"y": x + scale * correlated(first, second, 0.7), "x": x, "unit": unit}
    data |= columns("z", z) | columns("w", controls)
    return declared(
        gs.IV, f"y ~ {terms('w', 3)} + [x ~ {terms('z', k)}]", data, cov=gs.Cluster("unit") if clustered else "robust"
    )


def weighted(rng, deviation, k=1, rows=700, lognormal_controls=False, clusters=0):
    """Ten controls, and population weights whose logarithms have this `deviation`."""
    z = rng.standard_normal((rows, k))
    controls = rng.standard_normal((rows, 10))
    if lognormal_controls:
        controls = np.exp(1.5 * controls)
        z = z * np.sqrt(np.mean(controls**2, axis=1, keepdims=True))
    first, second = rng.standard_normal((2, rows))
    data = {"y": correlated(first, second, 0.8), "x": z.sum(axis=1) / np.sqrt(k) + first}
    data |= columns("z", z) | columns("w", controls)
    data["weight"] = np.exp(deviation * rng.standard_normal(rows))
    weights = "weight" if deviation else None
    cov = gs.Cluster(np.arange(rows) % clusters) if clusters else "robust"
    return declared(gs.IV, f"y ~ {terms('w', 10)} + [x ~ {terms('z', k)}]", data, weights=weights, cov=cov)


def many_candidates(rng, rows=400, k=100):
    """Three of a hundred instruments matter, and the errors are heteroskedastic."""
    z = np.random.default_rng(16).standard_normal((rows, k))
    first, second = rng.standard_normal((2, rows))
    x = z[:, :3].sum(axis=1) * np.sqrt(20 / rows) + first
    y = x + np.sqrt((1 + z[:, 0] ** 2) / 2) * correlated(first, second, 0.8)
    return declared(gs.IV, f"y ~ [x ~ {terms('z', k)}]", {"y": y, "x": x} | columns("z", z))


def by_leverage(label, shift, **options):
    return Design(f"Leverage, {label}", partial(leverage, **options), {"x": 1.0}, shift, times=10)


def by_weights(label, shift, kind=DEMANDING, **options):
    return Design(label, partial(weighted, **options), {"x": 0.0}, shift, kind)


DESIGNS = [
    judges("one effect"),
    judges("effects by court and month", absorb="month"),
    judges("clustered by shift", 0.12, common=0.3, cluster="shift"),
    judges("by shift, effects by court and month", 0.12, common=0.3, cluster="shift", absorb="month"),
    judges("clustered by judge", cluster="judge", kind=LIMIT),
    judges("effects differ by 0.5", differing=0.5),
    judges("effects differ by 1", differing=1.0),
    judges("by shift, effects differ by 1", 0.12, 1.0, common=0.3, cluster="shift"),
    Design("Quarters of birth, 2,400 rows", partial(quarters, rows=2400), {"x": 0.1}, 0.6, sets=25),
    Design("Quarters of birth, 800 rows", partial(quarters, rows=800), {"x": 0.1}, 0.6, sets=25),
    Design("100 instruments, 400 rows", many_candidates, {"x": 1.0}, 0.6, sets=25),
    lotteries("one effect", 0.4, 0.0, 0.3),
    lotteries("strong, effects differ by 0.5", 0.4, 0.5, 0.3),
    lotteries("strong, effects differ by 1", 0.4, 1.0, 0.3),
    lotteries("weak, effects differ by 1", 0.1, 1.0, 1.2),
    Design("Shift-share, 20 shocks", partial(shift_share, sectors=20), {"x": 1.0}, 0.7, LIMIT),
    Design("Shift-share, 100 shocks", partial(shift_share, sectors=100), {"x": 1.0}, 0.4, LIMIT),
    Design("Shift-share recipe, 20 shocks", partial(by_shock, sectors=20), {"x": 1.0}, 0.7),
    Design("Shift-share recipe, 100 shocks", partial(by_shock, sectors=100), {"x": 1.0}, 0.4),
    by_leverage("40 clusters, k = 1", 0.25, units=40, k=1, clustered=True, skewed=False),
    by_leverage("40 clusters, k = 3, skewed", 0.6, units=40, k=3, clustered=True, skewed=True),
    by_leverage("150 rows, k = 1, skewed", 0.4, units=150, k=1, clustered=False, skewed=True),
    by_leverage("150 rows, k = 5, skewed", 0.4, units=150, k=5, clustered=False, skewed=True),
    by_weights("Weights, log deviation 0.5", 0.12, COMFORTABLE, deviation=0.5),
    by_weights("Weights, log deviation 2", 0.25, deviation=2),
    by_weights("Weights, log deviation 2, k = 3", 0.25, deviation=2, k=3),
    by_weights("Weights, log deviation 3", 0.35, deviation=3),
    by_weights("Weights, log deviation 2, 50 clusters", 0.25, deviation=2, clusters=50),
    by_weights("Lognormal controls", 0.012, deviation=0, lognormal_controls=True),
]
