"""Linear discount factors with many assets, and consumption Euler equations."""

from functools import cache, partial

import numpy as np
from common import autoregression

import gmmsplit as gs

from .design import COMFORTABLE, DEMANDING, EXCEPTION, LIMIT, Design, columns, declared

FACTOR_MEAN = 0.5


def priced(returns, factors, cov="robust", known_mean=False, widest=30, **data):
    """Declare the manual's recipe, with a price and a strong mean for each column of `factors`."""
    count = factors.shape[1]
    means = [str(FACTOR_MEAN) if known_mean else f"mu{j}" for j in range(count)]
    kernel = " - ".join(["1", *(f"b{j} * (f{j} - {mean})" for j, mean in enumerate(means))])
    moments = [f"r{i} * ({kernel})" for i in range(returns.shape[1])]
    params = {f"b{j}": (-widest, widest) for j in range(count)}
    strong = [] if known_mean else means
    moments += [f"f{j} - {mean}" for j, mean in enumerate(strong)]
    params |= dict.fromkeys(strong, (-9, 9))
    data |= columns("r", returns) | columns("f", factors + FACTOR_MEAN)
    return declared(gs.GMM, moments, data, params, strong=strong, cov=cov)


def small_betas(rng, periods, assets, price, size=1.0, fat=False, **options):
    """The factor is as weak as consumption growth, unless `size` multiplies the betas."""
    factor = rng.standard_normal((periods, 1))
    noise = rng.standard_normal((periods, assets))
    if fat:
        factor = rng.gamma(4, 0.5, factor.shape) - 2
        noise /= np.sqrt(rng.chisquare(6, factor.shape) / 4)
    return priced((factor + price) * size * np.linspace(0.01, 0.05, assets) + noise, factor, **options)


def omitted_market(rng, periods=180, assets=25):
    """Returns share a large shock that is not priced, beside a macroeconomic factor whose price is 2."""
    factor, market = rng.standard_normal((2, periods, 1))
    noise = 10 * market + 3 * rng.standard_normal((periods, assets))
    return priced((factor + 2) * np.linspace(0.5, 1.5, assets) + noise, factor)


def gross_returns(rng, periods=200, assets=20):
    """The discount factor `a - b * f` prices gross returns. Its level is strong, but has no moment of its own."""
    factor = rng.standard_normal((periods, 1))
    noise = rng.standard_normal((periods, assets))
    returns = 1 + 0.05 * ((factor + 0.5) * np.linspace(-0.2, 0.6, assets) + noise)
    moments = [f"r{i} * (a - b0 * f) - 1" for i in range(assets)]
    data = columns("r", returns) | {"f": factor[:, 0]}
    return declared(gs.GMM, moments, data, {"b0": (-10, 10), "a": (0, 3)}, strong="a")


def several_factors(rng, periods, assets, prices, size):
    betas = size * np.random.default_rng(31).uniform(-1, 2, (len(prices), assets))
    factors = rng.standard_normal((periods, len(prices)))
    return priced((factors + prices) @ betas + rng.standard_normal((periods, assets)), factors, widest=10)


def dependent_returns(rng, periods, assets, price, size, months=0):
    """The factor and the noise are persistent. The covariance is HAR, or is clustered by runs of so many `months`."""
    if months:
        run = np.arange(periods) // months
        by_run = rng.standard_normal((run.max() + 1, 1 + assets))[run]
        shocks = np.sqrt(0.2) * by_run + np.sqrt(0.8) * rng.standard_normal(by_run.shape)
    else:
        shocks = autoregression(rng.standard_normal((1 + assets, periods)), 0.3).T
    factor = shocks[:, :1]
    returns = (factor + price) * size * np.linspace(0.01, 0.05, assets) + shocks[:, 1:]
    return priced(returns, factor, gs.Cluster(run) if months else gs.HAR())


@cache
def portfolios(assets, mispricing):
    """Three latent shocks drive the returns, which span 15% of the factor. `mispricing` is a squared Sharpe ratio."""
    rng = np.random.default_rng(32)
    loadings = np.column_stack([1 + 0.15 * rng.standard_normal(assets), 0.4 * rng.standard_normal((assets, 2))])
    root = np.linalg.cholesky(loadings @ loadings.T + 0.08 * np.eye(assets))
    directions = root @ np.linalg.qr(rng.standard_normal((assets, 2)))[0]
    betas = np.sqrt(0.15 / 0.85) * directions[:, 0]
    return 0.7 * betas + np.sqrt(mispricing) * directions[:, 1], betas, root


def sorted_portfolios(rng, assets, cov, mispricing=0.0, periods=200):
    """The shocks have a multivariate t distribution with 6 degrees of freedom, or a normal one under mispricing."""
    means, betas, root = portfolios(assets, mispricing)
    shocks = rng.standard_normal((periods, 1 + assets))
    if not mispricing:
        shocks *= np.sqrt(4 / rng.chisquare(6, (periods, 1)))
    factor = shocks[:, :1]
    return priced(means + factor * betas + shocks[:, 1:] @ root.T, factor, cov, widest=6)


def mispriced_portfolios(rng, assets=25):
    """Declare the manual's recipe for a misspecified discount factor, in which the returns are the instruments."""
    data = sorted_portfolios(rng, assets, "robust", mispricing=0.1).data
    options = {"instruments": [[f"r{i}" for i in range(assets)], ["1"]], "strong": "mu0"}
    return declared(gs.GMM, ["1 - b0 * (f0 - mu0)", "f0 - mu0"], data, {"b0": (-6, 6), "mu0": (-9, 9)}, **options)


def least_distance_price(assets, mispricing):
    """Return the price at which Hansen and Jagannathan's distance is least."""
    means, betas, root = portfolios(assets, mispricing)
    weighted = np.linalg.solve(root @ root.T + np.outer(betas, betas) + np.outer(means, means), betas)
    return weighted @ means / (weighted @ betas)


def least_s_price(assets, mispricing):
    """Return the price at which the population's S is least. These covariances hold for normal data."""
    means, betas, root = portfolios(assets, mispricing)
    prices = np.linspace(-6, 6, 2401)
    criteria = []
    for price in prices:
        errors = means - price * betas
        covariance = (1 + price**2) * root @ root.T + (1 + 2 * price**2) * np.outer(betas, betas)
        criteria.append(errors @ np.linalg.solve(covariance, errors))
    return prices[np.argmin(criteria)]


@cache
def markov_economy(delta, gamma, disaster):
    """Tauchen and Hussey's 16 states for Kocherlakota's VAR in consumption and dividend growth, with their prices.

    With the probability `disaster` the economy enters a further state, in which both fall by 30%.
    """
    intercept, slopes = np.array([0.021, 0.004]), np.array([[-0.161, 0.017], [0.414, 0.117]])
    root = np.linalg.cholesky([[0.0012, 0.00177], [0.00177, 0.014]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    mass = np.outer(weights, weights).ravel() / weights.sum() ** 2
    states = np.linalg.solve(np.eye(2) - slopes, intercept) + grid @ root.T
    forecasts = intercept + states @ slopes.T
    surprises = np.linalg.solve(root, (states[None] - forecasts[:, None])[..., None])[..., 0]
    moves = mass * np.exp((np.sum(grid**2, axis=1) - np.sum(surprises**2, axis=2)) / 2)
    moves = np.vstack([moves / moves.sum(axis=1, keepdims=True), mass])
    moves = np.column_stack([(1 - disaster) * moves, np.full(len(moves), disaster)])
    consumption, dividends = np.vstack([np.exp(states), [0.7, 0.7]]).T
    state_prices = delta * moves * consumption**-gamma
    price_ratio = np.linalg.solve(np.eye(len(moves)) - state_prices * dividends, state_prices @ dividends)
    return moves.cumsum(axis=1), consumption, dividends, price_ratio, 1 / state_prices.sum(axis=1)


def markov_euler(rng, delta, gamma, cov, disaster=0.0, years=100):
    cumulative, consumption, dividends, price_ratio, bill = markov_economy(delta, gamma, disaster)
    path = [5]
    for chance in rng.random(years + 11):
        path.append(min(np.searchsorted(cumulative[path[-1]], chance), 16 if disaster else 15))
    before, after = np.array(path[10:-1]), np.array(path[11:])
    stock = dividends[after] * (1 + price_ratio[after]) / price_ratio[before]
    return declared(
        gs.GMM,
        ["delta * stock * growth**-gamma - 1", "delta * bill * growth**-gamma - 1"],
        {"growth": consumption[after], "stock": stock, "bill": bill[before]},
        {"delta": (0.5, 1.6), "gamma": (-10, 40)},
        instruments=["1", "lag(growth)", "lag(stock)", "lag(bill)"],
        cov=cov,
    )


def discount_factor(label, draw, price, shift, kind=DEMANDING, times=1, **options):
    if draw in (small_betas, dependent_returns):
        options["price"] = price
    return Design(
        f"Discount factor, {label}", partial(draw, **options), {"b0": price}, shift, kind, sets=25, times=times
    )


def factors(label, prices, tested, shift, **options):
    draw = partial(several_factors, prices=np.array(prices), **options)
    truth = {f"b{j}": prices[j] for j in reversed(range(tested))}
    return Design(f"Discount factor, {label}", draw, truth, shift, sets=3, notes=50)


def euler(label, delta, gamma, shift, cov, kind=DEMANDING, alone=False, **options):
    truth = {"gamma": gamma} if alone else {"delta": delta, "gamma": gamma}
    draw = partial(markov_euler, delta=delta, gamma=gamma, cov=cov, **options)
    return Design(f"Euler, {label}", draw, truth, shift, kind, sets=5, notes=50 if alone else 200)


MISPRICED = {"assets": 25, "cov": "robust", "mispricing": 0.1}
DESIGNS = [
    discount_factor("55 by 25", small_betas, 1.0, -2, periods=55, assets=25),
    discount_factor("55 by 30", small_betas, 1.0, -2, periods=55, assets=30, size=5),
    discount_factor("180 by 25", small_betas, 3.0, -3, periods=180, assets=25),
    discount_factor("180 by 25, tenfold betas", small_betas, 1.0, 0.6, periods=180, assets=25, size=10),
    discount_factor("the same, known mean", small_betas, 1.0, 0.6, periods=180, assets=25, size=10, known_mean=True),
    discount_factor("600 by 25, tenfold betas", small_betas, 1.0, 0.3, periods=600, assets=25, size=10),
    discount_factor("420 by 10, large price", small_betas, 2.0, 0.4, periods=420, assets=10, size=20),
    discount_factor("200 by 10, fat tails", small_betas, 0.5, -0.35, periods=200, assets=10, size=5, fat=True),
    discount_factor("omitted market", omitted_market, 2.0, -1.3),
    discount_factor("gross returns, 200 by 20", gross_returns, 0.5, -0.25, EXCEPTION, times=5),
    discount_factor("25 portfolios, HAR", sorted_portfolios, 0.7, -0.7, assets=25, cov=gs.HAR()),
    discount_factor("50 portfolios", sorted_portfolios, 0.7, -0.7, assets=50, cov="robust"),
    discount_factor("50 portfolios, HAR", sorted_portfolios, 0.7, -0.7, EXCEPTION, assets=50, cov=gs.HAR()),
    discount_factor("300 by 15, persistent", dependent_returns, 1.0, -0.35, periods=300, assets=15, size=10),
    discount_factor("300 by 15, HAC", small_betas, 1.0, 0.5, periods=300, assets=15, size=10, cov=gs.HAC(4)),
    discount_factor("120 clusters by 15", dependent_returns, 1.0, -0.3, periods=360, assets=15, size=10, months=3),
    discount_factor(
        "mispriced, least distance", sorted_portfolios, least_distance_price(25, 0.1), -0.7, LIMIT, **MISPRICED
    ),
    discount_factor("mispriced, least S", sorted_portfolios, least_s_price(25, 0.1), -0.7, LIMIT, **MISPRICED),
    factors("three prices at once", [0.6, 0.4, 0.3], 3, -0.35, periods=200, assets=25, size=0.25),
    factors("one of two prices", [0.8, 0.5], 1, -0.45, periods=150, assets=15, size=0.25),
    discount_factor("the recipe, 500 by 10", small_betas, 0.3, -0.25, COMFORTABLE, periods=500, assets=10, size=4),
    euler("Tauchen", 0.97, 1.3, 1.0, gs.HAR()),
    euler("Kocherlakota", 1.139, 13.7, 3.0, gs.HAR(), EXCEPTION),
    euler("Kocherlakota, robust", 1.139, 13.7, 3.0, "robust"),
    euler("Kocherlakota, gamma alone", 1.139, 13.7, -6.0, gs.HAR(), alone=True),
    euler("rare disasters", 0.97, 4.0, 1.0, gs.HAR(), LIMIT, disaster=0.017),
]
