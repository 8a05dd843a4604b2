"""Dividends, local vol, systems of diffusions and forward variance, against published values.

BENCHOP is von Sydow et al. (2015), and BENCHOP-SLV is von Sydow et al. (2019).
"""

import math

import numpy as np
import pytest
from oracles import SIGMAS, assert_close, assert_mean
from scipy.stats import norm

import wienerwalk as ww

CASH = ww.BlackScholes(spot=100, rate=0.05, vol=0.25, dividend=ww.Dividends([0.4], cash=4))


def black(forward, strike, deviation):
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * norm.cdf(d) - strike * norm.cdf(d - deviation)


def assert_matches(model, payoff, horizon, truth, seed, share=2e-3):
    found = ww.price(model, payoff, horizon, tol=share * truth, rng=seed)
    assert_close(found, truth, power=share * truth, slack=1e-4 * truth)


def assert_brackets(result, truth, width, slack=0.0):
    low, high = result.interval(0.99999)
    assert low - slack <= truth <= high + slack
    assert high - low < width


@pytest.mark.parametrize(
    ("spot", "european", "american"), [(90, 0.6238111, 0.8373588), (100, 3.4227122, 4.4840343)]
)
@pytest.mark.usefixtures("each_method")
def test_benchop_with_a_dividend(spot, european, american, seed):
    drop = ww.Dividends([0.4], fraction=0.03)
    model = ww.BlackScholes(spot=spot, rate=0.03, vol=0.15, dividend=drop)
    assert_matches(model, ww.Call(100), 0.5, european, seed)
    assert_brackets(ww.optimal_stopping(model, ww.Call(100), 0.5, rng=seed), american, 0.002)


def test_americans_with_a_cash_dividend(seed):
    """The values are QuantLib's finite differences, extrapolated."""
    call = ww.optimal_stopping(CASH, ww.Call(100), 1, rng=seed)
    assert_brackets(call, 10.18375, 0.01, 1e-4)
    assert_brackets(ww.optimal_stopping(CASH, ww.Put(100), 1, rng=seed), 9.8458, 0.01, 1e-4)
    few = {"estimator": ww.Regression(n_paths=2048), "n_paths": 4096, "rng": seed}
    on_nodes = ww.optimal_stopping(CASH, ww.Call(100), ww.Grid(1, 5), **few)
    assert_brackets(on_nodes, 10.18375, 0.15)

    paths = ww.simulate(CASH, call.clock, n_paths=500, rng=seed)
    stops = np.unique(call.rule.stop_times(paths))
    np.testing.assert_allclose(stops, [0.4, 1], atol=1e-6)
    assert stops[0] < 0.4


DROPS = ww.Dividends([0.25, 0.5, 2], cash=[3, 5, 50], fraction=0.01, continuous=0.02)
MARKET = {"spot": 100, "rate": 0.05, "dividend": DROPS}
FLAT = {
    "local": ww.LocalVol(vol=lambda t, s: 0.2 + 0 * s, **MARKET),
    "heston": ww.Heston(v0=0.04, kappa=1, theta=0.04, vol_of_vol=0, rho=0, **MARKET),
    "rough": ww.RoughBergomi(hurst=0.1, eta=0, rho=0, xi0=0.04, **MARKET),
    "stock": ww.BlackScholes(vol=0.2, **MARKET),
}


@pytest.mark.parametrize("name", FLAT)
def test_every_model_drops_on_its_dates(name, rng):
    """The last drop is on the horizon, and the average runs through both."""
    growth = np.exp((0.03 - 0.02) / 4 + 0.1 * rng.standard_normal((2, 400_000)))
    final = (0.99 * 100 * growth[0] - 3) * growth[1] * 0.99 - 5
    options = {"n_paths": 20_000, "rng": rng}
    put = ww.price(FLAT[name], ww.Put(95), ww.Grid(0.5, 2), **options)
    assert_mean(math.exp(-0.025) * (95 - final).clip(0), put, power=0.05)

    span, grown = math.expm1(0.03 / 4) / 0.03, math.exp(0.03 / 4)
    mean = (100 + 0.99 * 100 * grown - 3) * span / 0.5 * math.exp(-0.025)
    found = ww.price(FLAT[name], ww.Average(ww.Identity()), ww.Grid(0.5, 2), **options)
    assert_close(found, mean, power=0.03, slack=0.001)


def test_extremes_see_both_sides_of_a_drop_and_a_price_stops_at_zero():
    model = ww.BlackScholes(spot=100, rate=0.1, vol=0, dividend=ww.Dividends([0.5], cash=30))
    high, low = (
        ww.price(model, kind(ww.Identity()), 1, n_paths=2).value * math.exp(0.1)
        for kind in (ww.Maximum, ww.Minimum)
    )
    assert (high, low) == pytest.approx((100 * math.exp(0.05), 100 * math.exp(0.05) - 30))
    pair = ww.BlackScholes(spot=[1, 1], rate=0, vol=0.1, dividend=[ww.Dividends([0.5], cash=9), 0])
    values = ww.simulate(pair, ww.Skeleton(1, level=1), n_paths=50, rng=0).values[:, -1]
    assert values[:, 0] == pytest.approx(0, abs=1e-90)
    assert (values[:, 1] > 0.5).all()


@pytest.mark.long
def test_a_replicating_portfolio_receives_the_dividends(seed):
    result = ww.replicate(CASH, ww.Call(100), ww.Skeleton(1, level=3), n_paths=2000, rng=seed)
    assert_mean(result.errors, 0, power=0.04, slack=SIGMAS * result.price.stderr)


def benchop_vol(t, s):
    return 0.15 + 0.15 * (0.5 + 2 * t) * (s / 100 - 1.2) ** 2 / ((s / 100) ** 2 + 1.44)


@pytest.mark.parametrize(("spot", "truth"), [(90, 2.95517), (100, 7.64217)])
@pytest.mark.usefixtures("each_method")
def test_benchop_local_vol(spot, truth, seed):
    times, spots = np.arange(1, 17) / 16, np.linspace(20, 260, 121)
    surface = ww.Surface(times, spots, benchop_vol(times[:, None] - 1 / 32, spots))
    for vol in (benchop_vol, surface):
        model = ww.LocalVol(spot=spot, rate=0.03, vol=vol)
        assert_matches(model, ww.Call(100), 1, truth, seed)
        best = ww.optimal_stopping(model, ww.Call(100), 1)
        assert_brackets(best, truth, 0.004, slack=3e-4 * (vol is surface))


def test_local_vols_of_several_assets(seed):
    """Margrabe's exchange option, whose vols here only look local."""
    vols = [ww.Surface([0.5, 1], [100], [[0.1], [0.3]]), lambda t, s: 0.2 + 0 * s]
    model = ww.LocalVol(spot=[100, 90], rate=0.03, vol=vols, correlation=0.5)
    deviation = math.sqrt(0.05 + 0.04 - 2 * 0.5 * 0.2 * 0.2)
    result = ww.hedge(
        model, ww.Basket(ww.Call(0), [1, -1]), ww.Grid(1, 2), n_paths=100_000, rng=seed
    )
    assert_close(result.price, black(100, 90, deviation), power=0.05)
    d = math.log(100 / 90) / deviation + deviation / 2
    assert_close(result.ratio, [norm.cdf(d), -norm.cdf(d - deviation)], power=0.01)


def test_a_local_vol_that_is_infinite_at_zero(seed):
    """CEV with dS = 3 √S dW from 4, which is absorbed with the chance exp(-2 S / 9 T)."""
    model = ww.LocalVol(spot=4, rate=0, vol=lambda t, s: 3 / np.sqrt(s))
    found = ww.price(model, ww.DigitalPut(1e-3), ww.Grid(1, 1000), n_paths=10_000, rng=seed)
    assert_close(found, math.exp(-8 / 9), power=0.006, slack=0.02)


def positive(x):
    return np.maximum(x, 0)


def stochastic_local(shape):
    return ww.Diffusion(
        start=[100, 0.114],
        drift=lambda t, x: [0, 2.58 * (0.043 - positive(x[1]))],
        vol=lambda t, x: np.sqrt(positive(x[1])) * np.array([shape(x[0]), 1 + 0 * x[0]]),
        correlation=-0.36,
        assets=1,
    )


HULL_WHITE = ww.Diffusion(
    start=[100, 0.04, 0.1],
    drift=lambda t, x: [x[2] * x[0], 0.5 * (0.04 - positive(x[1])), 0.08 * (0.1 - x[2])],
    vol=lambda t, x: [np.sqrt(positive(x[1])) * x[0], np.sqrt(positive(x[1])), 0.09],
    rate=lambda t, x: x[2],
    correlation=[[1, -0.9, 0], [-0.9, 1, 0], [0, 0, 1]],
    assets=1,
)
SABR = ww.Diffusion(
    start=[0.5, 0.5], drift=0, vol=lambda t, x: [x[1] * positive(x[0]) ** 0.5, 0.4 * x[1]], assets=1
)
NO_TOUCH = ww.KnockOut(ww.Cash(), lower=50, upper=150)


@pytest.mark.parametrize(
    ("model", "payoff", "horizon", "truth"),
    [
        (SABR, ww.Call(0.5), 2, 0.1938367),
        (stochastic_local(lambda s: s), ww.Call(100), 1, 9.04665),
        (stochastic_local(lambda s: s), NO_TOUCH, 1, 0.89983),
        # This price is a strict local martingale. The published call is the put, by parity.
        (stochastic_local(lambda s: 0.01 * s * s), ww.Put(100), 1, 8.90235),
        (stochastic_local(lambda s: 0.01 * s * s), NO_TOUCH, 1, 0.91480),
        (HULL_WHITE, ww.Call(100), 10, 54.72807),
    ],
)
def test_benchop_slv(model, payoff, horizon, truth, seed):
    assert_matches(model, payoff, horizon, truth, seed, share=4e-3)


def test_a_system_gives_the_minimum_variance_ratio(seed):
    """For a forward on a price that is not traded, that is its beta."""
    model = ww.Diffusion(
        start=[2, 5], drift=lambda t, x: [x[1], 0], vol=[0.4, 0.3], correlation=0.6, assets=1
    )
    ratio = ww.hedge(model, ww.Identity(), 2, n_paths=20_000, rng=seed).ratio
    assert_close(ratio, 1 + 2 * 0.6 * 0.3 / 0.4, power=0.03)
    hedged = ww.replicate(model, ww.Identity(), ww.Grid(2, 20), n_paths=100, rng=seed)
    assert hedged.ratios[:, 10].mean() == pytest.approx(1 + 0.9 * 0.6 * 0.3 / 0.4, rel=0.02)


def test_a_random_rate_discounts_each_flow_from_its_own_date(seed):
    """Vasicek's bonds, from a later time."""
    model = ww.Diffusion(start=0.03, drift=lambda t, r: 0.05 - r, vol=0.2, rate=lambda t, r: r)

    def bond(rate, left):
        span = -math.expm1(-left)
        return math.exp((0.05 - 0.02) * (span - left) - 0.01 * span**2 - span * rate)

    coupons = ww.Contract(lambda path: [path.pay(t, path.at(0.2)) for t in (0.5, 2, 3)] and None)
    found = ww.price(
        model, coupons, history=([0, 0.2, 1], [0.03, 2, 0.1]), n_paths=20_000, rng=seed
    )
    assert_close(found, 2 * (bond(0.1, 1) + bond(0.1, 2)), power=0.005)


def test_a_forward_variance_curve(seed):
    """The log contract is worth the integral of the curve, whatever the other parameters."""
    xi0 = ww.Curve([0.3, 1], [0.01, 0.09])
    model = ww.RoughBergomi(spot=1, rate=0, hurst=0.2, eta=1, rho=-0.5, xi0=xi0)
    swap = ww.StatePayoff(lambda t, x: 2 * (x - 1 - np.log(x)))
    assert_close(ww.price(model, swap, ww.Grid(1, 20), n_paths=60_000, rng=seed), 0.066, power=1e-3)


def system(**terms):
    model = ww.Diffusion(**{"start": [1, 1], "drift": 0, "vol": 0.1, "assets": 1} | terms)
    return ww.price(model, ww.Call(1), 1, n_paths=300)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ww.Dividends([0, 1], cash=1), "greater than 0"),
        (lambda: ww.Dividends([1, 2], cash=[1, 2, 3]), "cash must be one number"),
        (lambda: ww.Dividends([1], cash=-1), "cash must be at least 0"),
        (lambda: ww.Dividends([1], fraction=3), "3% is 0.03"),
        (lambda: ww.Surface([1], [2, 1], [[1, 1]]), "strictly increasing"),
        (lambda: ww.Surface([1, 2], [1, 2, 3], np.ones((3, 2))), "row for each time"),
        (lambda: ww.Surface([1], [1], [[-0.2]]), "at least 0"),
        (lambda: ww.BlackScholes(spot=1, rate=0, vol=ww.Surface([1], [1], [[1]])), "local vol"),
        (lambda: ww.LocalVol(spot=1, rate=0, vol=lambda t, s: np.inf * s), "vol returned inf"),
        (lambda: ww.Diffusion(start=1, drift=0, vol=1, correlation=0.5), "sequence as start"),
        (lambda: system(assets=3), "assets must be at most 2"),
        (lambda: system(vol=[1, 2, 3]), "each of the 2 components"),
        (lambda: system(drift=lambda t, x: x[0]), "each of the 2 components"),
        (lambda: system(drift=lambda t, x: np.arctan(x) - np.arctan(x).mean()), "mixes them"),
        (lambda: system(vol=lambda t, x: [np.sqrt(x[1] - 0.99), 1]), r"took x\[0\]"),
    ],
)
def test_bad_markets_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_local_vol_in_units_of_the_price_draws_a_warning():
    with pytest.warns(UserWarning, match="percentage"):
        ww.LocalVol(spot=100, rate=0, vol=lambda t, s: 0.2 * s)


def test_a_dividend_that_rounds_onto_time_zero_is_refused():
    model = ww.BlackScholes(spot=100, rate=0, vol=0.2, dividend=ww.Dividends([1e-10], cash=5))
    with pytest.raises(ValueError, match="cannot be told from time 0"):
        ww.price(model, ww.Call(95), 1)
