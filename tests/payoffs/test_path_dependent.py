import math

import numpy as np
import pytest
import QuantLib as ql
from oracles import (
    PAPER,
    PAPER_HORIZON,
    assert_close,
    black,
    date,
    european,
    no_touch,
    npv,
    process,
    slope,
    vanilla,
)
from scipy.stats import norm

import wienerwalk as ww

# Ordinary, very low volatility, and rate equal to dividend.
MARKETS = [
    {"rate": 0.05, "vol": 0.3, "dividend": 0.02},
    {"rate": 0.04, "vol": 0.01, "dividend": 0.0},
    {"rate": 0.03, "vol": 0.2, "dividend": 0.03},
]
markets = pytest.mark.parametrize("market", MARKETS, ids=["plain", "low vol", "no carry"])
PAST = ([0, 0.1, 0.17, 0.25], [97, 108, 93, 100])


def check(payoff, truth, market, seed, history=None, precision=2e-3):
    """Price and ratio at a spot of 100, with a year to go."""
    model = ww.BlackScholes(spot=100 if history is None else 7, **market)
    horizon = 1 + (history[0][-1] if history else 0)
    price, ratio = truth(100), slope(truth, 100)
    tol = precision * max(abs(ratio), 0.05)
    result = ww.hedge(model, payoff, horizon, history=history, tol=tol, rng=seed)
    assert_close(result.ratio, ratio, power=tol, slack=1e-6)
    assert_close(result.price, price, power=max(10 * precision * price, 1e-3), slack=1e-6)
    tol = max(precision * price / 2, 1e-4)
    assert_close(
        ww.price(model, payoff, horizon, history=history, tol=tol, rng=seed),
        price,
        power=tol,
        slack=1e-6,
    )


def nudged(market):
    """QuantLib's lookback formulas divide by rate - dividend."""
    return market | {"dividend": market["dividend"] + 1e-7 * (market["rate"] == market["dividend"])}


# Linetsky, "Spectral expansions for Asian (average price) options", Oper. Res. 52 (2004).
@pytest.mark.parametrize(
    ("rate", "vol", "price"), [(0.02, 0.1, 0.0559860415), (0.05, 0.5, 0.2464156905)]
)
def test_linetskys_asians(rate, vol, price, seed):
    model, payoff = ww.BlackScholes(spot=2, rate=rate, vol=vol), ww.Average(ww.Call(2))
    assert_close(
        ww.price(model, payoff, 1.0, tol=1e-4 * price, rng=seed), price, power=1e-4 * price
    )
    # The plain trapezoidal rule would be 0.8% too high on this skeleton.
    on_skeleton = ww.price(model, payoff, ww.Skeleton(1, level=3), tol=8e-4 * price, rng=seed)
    assert_close(on_skeleton, price, power=8e-4 * price, slack=1e-3 * price)


@markets
@pytest.mark.parametrize("history", [None, PAST])
def test_geometric_asian(market, history, seed):
    times, values = history or ([0], [100])
    so_far = np.sum(np.diff(times) * (np.log(values)[1:] + np.log(values)[:-1]) / 2)
    total, vol = times[-1] + 1, market["vol"]

    def truth(spot):
        drift = market["rate"] - market["dividend"] - vol**2 / 2
        mean, variance = (so_far + math.log(spot) + drift / 2) / total, vol**2 / 3 / total**2
        return math.exp(-market["rate"]) * black(math.exp(mean + variance / 2), 101.5, variance)

    check(ww.Average(ww.Call(101.5), geometric=True), truth, market, seed, history)


@markets
@pytest.mark.parametrize("history", [None, PAST])
def test_asian_with_fixings(market, history, seed):
    future, past = np.arange(1, 7) / 6, [0, 0.17] if history else []

    def truth(spot):
        option = ql.DiscreteAveragingAsianOption(
            ql.Average.Arithmetic,
            190.0 if past else 0.0,
            len(past),
            [date(t) for t in future],
            vanilla(100),
            european(1),
        )
        return npv(option, ql.ChoiAsianEngine(process(spot, **market)))

    dates = [*past, *(future + (0.25 if history else 0))]
    check(ww.Average(ww.Call(100), dates=dates), truth, market, seed, history)


@markets
@pytest.mark.parametrize("history", [None, PAST])
def test_lookbacks(market, history, seed):
    def fixed(spot):
        option = ql.ContinuousFixedLookbackOption(
            108 if history else spot, vanilla(102), european(1)
        )
        return npv(
            option, ql.AnalyticContinuousFixedLookbackEngine(process(spot, **nudged(market)))
        )

    def floating(spot):
        payoff = ql.FloatingTypePayoff(ql.Option.Call)
        option = ql.ContinuousFloatingLookbackOption(93 if history else spot, payoff, european(1))
        return npv(
            option, ql.AnalyticContinuousFloatingLookbackEngine(process(spot, **nudged(market)))
        )

    check(ww.Maximum(ww.Call(102)), fixed, market, seed, history)
    check(ww.Identity() - ww.Minimum(ww.Identity()), floating, market, seed, history)


@markets
@pytest.mark.parametrize("kind", ["UpOut", "UpIn", "DownOut", "DownIn"])
def test_single_barriers(kind, market, seed):
    up = kind.startswith("Up")
    barrier = (105 if up else 99.8) if market["vol"] < 0.1 else (125 if up else 92)

    def truth(spot):
        option = ql.BarrierOption(getattr(ql.Barrier, kind), barrier, 0, vanilla(101), european(1))
        return npv(option, ql.AnalyticBarrierEngine(process(spot, **market)))

    knock = ww.KnockOut if kind.endswith("Out") else ww.KnockIn
    payoff = knock(ww.Call(101), **{"upper" if up else "lower": barrier})
    check(payoff, truth, market, seed, PAST if market["vol"] > 0.25 else None, precision=4e-3)


def double_knock_out(spot, market, lower=80, upper=125):
    option = ql.DoubleBarrierOption(
        ql.DoubleBarrier.KnockOut, lower, upper, 0, vanilla(95), european(1)
    )
    return npv(option, ql.AnalyticDoubleBarrierEngine(process(spot, **market), 20))


@pytest.mark.long
@pytest.mark.parametrize("market", MARKETS[::2])
def test_double_barriers(market, seed):
    def truth(spot):
        return double_knock_out(spot, market)

    check(ww.KnockOut(ww.Call(95), lower=80, upper=125), truth, market, seed, PAST, precision=4e-3)
    nested = ww.KnockOut(ww.KnockOut(ww.Call(95), lower=80), upper=125)
    result = ww.hedge(ww.BlackScholes(spot=100, **market), nested, 1.0, n_paths=80_000, rng=seed)
    assert_close(result.price, truth(100), power=0.03)
    assert_close(result.ratio, slope(truth, 100), power=0.03)


@pytest.mark.parametrize("level", [1, 3])
@pytest.mark.parametrize("barrier", [55, 51, 45])
def test_overshoot_on_the_skeleton(barrier, level, seed):
    """The nodes alone would be 11% too high at level 3, for the barrier at 55."""
    truth = no_touch(49, barrier, 0.05, 0.2, PAPER_HORIZON)
    weighted = ww.KnockOut(ww.Cash(), **{"upper" if barrier > 49 else "lower": barrier})
    sampled = (
        ww.Maximum(ww.DigitalPut(barrier)) if barrier > 49 else ww.Minimum(ww.DigitalCall(barrier))
    )
    for payoff in (weighted, sampled):
        result = ww.price(
            PAPER, payoff, ww.Skeleton(PAPER_HORIZON, level=level), n_paths=200_000, rng=seed
        )
        assert_close(result, truth, power=1e-3, slack=0.01 * 4.0**-level)


def test_double_barrier_on_a_skeleton_with_dates(seed):
    clock, market = ww.Skeleton(1, level=1, dates=[0.3, 0.35]), MARKETS[2]
    payoff = ww.KnockOut(ww.Call(95), lower=80, upper=125)
    result = ww.price(ww.BlackScholes(spot=100, **market), payoff, clock, n_paths=400_000, rng=seed)
    assert_close(result, double_knock_out(100, market), power=0.01)


@pytest.mark.parametrize("clock", [ww.Grid(1, 3), ww.Skeleton(1, level=2)])
@pytest.mark.parametrize("dates", [None, [1 / 3, 1]])
def test_in_plus_out_is_plain(clock, dates):
    inner, terms = ww.Average(ww.Put(50)), {"lower": 40, "upper": 58, "dates": dates}
    parity = ww.KnockIn(inner, **terms) + ww.KnockOut(inner, **terms) - inner
    assert ww.price(PAPER, parity, clock, n_paths=2000).value == pytest.approx(0, abs=1e-13)


@pytest.mark.parametrize("clock", [ww.Grid(1, 2), ww.Skeleton(1, level=2)])
def test_a_barrier_agrees_with_the_maximum_inside_it(clock):
    impossible = ww.KnockOut(ww.Maximum(ww.DigitalCall(55.001)), upper=55)
    assert ww.price(PAPER, impossible, clock, n_paths=20_000, rng=0).value == 0


@pytest.mark.parametrize("clock", [ww.Grid(1, 8), ww.Skeleton(1, level=2, dates=[0.25, 0.5])])
def test_dated_and_nested_payoffs_path_by_path(clock):
    dates = [0, 0.25, 0.5, 1]
    paths = ww.simulate(PAPER, clock, n_paths=300, rng=3)
    fixed = np.array(
        [paths.values[np.arange(300), (paths.times == t).argmax(axis=1)] for t in dates]
    )
    running_mean = np.cumsum(fixed, axis=0) / np.arange(1, 5)[:, None]
    cases = [
        (
            ww.Average(ww.Identity(), dates=dates[1:], geometric=True),
            np.exp(np.log(fixed[1:]).mean(0)),
        ),
        (
            2 * ww.Maximum(ww.Call(50), dates=dates[1:3]) - 1,
            2 * (fixed[1:3].max(0) - 50).clip(0) - 1,
        ),
        (ww.Average(ww.Minimum(ww.Identity(), dates=dates), dates=dates), running_mean.min(0)),
        (
            ww.Maximum(ww.Average(ww.Identity(), dates=dates), dates=dates),
            np.maximum.accumulate(fixed).mean(0),
        ),
        (ww.KnockIn(ww.Identity(), lower=47, dates=dates[:3]), fixed[3] * (fixed[:3].min(0) <= 47)),
    ]
    for payoff, expected in cases:
        result = ww.price(PAPER, payoff, clock, n_paths=300, points="random", rng=3)
        assert result.value == pytest.approx(math.exp(-0.05) * expected.mean(), rel=1e-12)


@pytest.mark.usefixtures("each_method")
def test_curves(seed):
    rate, vol = ww.Curve([0.5, 2], [0.01, 0.07]), ww.Curve([0.25, 0.75, 0.8], [0.4, 0.1, 0.2])
    model = ww.BlackScholes(spot=100, rate=rate, vol=vol, dividend=ww.Curve([0.1, 0.2], [0.3, 0]))

    def truth(spot):
        return math.exp(-0.04) * black(spot * math.exp(0.04 - 0.03), 100, 0.04 + 0.005 + 0.01)

    for clock in (1.0, ww.Skeleton(1, level=2)):
        assert_close(
            ww.price(model, ww.Call(100), clock, tol=5e-3, rng=seed), truth(100), power=5e-3
        )
    assert_close(
        ww.hedge(model, ww.Call(100), 1.0, tol=1e-3, rng=seed).ratio, slope(truth, 100), power=1e-3
    )
    later = ww.price(model, ww.Call(100), 1.0, history=([0, 0.6], [1, 100]), tol=5e-3, rng=seed)
    assert_close(later, math.exp(-0.028) * black(100 * math.exp(0.028), 100, 0.0115), power=5e-3)


def test_a_barrier_on_the_worst_of_independent_assets_is_a_product(seed):
    spots, vols, no_touch = [82, 83, 120], [0.1, 0.45, 0.25], ww.KnockOut(ww.Cash(), lower=80)
    model = ww.BlackScholes(spot=spots, rate=0, vol=vols)
    found = ww.greeks(model, ww.WorstOf(no_touch), 1.0, n_paths=2**16, rng=seed)

    def survival(spots):
        x, v = np.log(np.divide(spots, 80)), np.array(vols)
        return np.prod(norm.cdf(x / v - v / 2) - np.exp(x) * norm.cdf(-x / v - v / 2))

    deltas = [(survival(spots + h) - survival(spots - h)) / 2e-3 for h in 1e-3 * np.eye(3)]
    assert_close(found.price, survival(spots), power=2e-5)
    assert_close(found.delta, deltas, power=2e-5)


def test_a_barrier_on_the_best_of_twins_is_nearly_that_of_one(seed):
    """The product of their chances counts each touch twice, which the clocks must remove."""
    option, market = ww.KnockIn(ww.Cash(), upper=120), {"rate": 0.02, "vol": 0.2}
    twins = ww.BlackScholes(spot=[100, 100], correlation=1, **market)
    alone = ww.price(ww.BlackScholes(spot=100, **market), option, 1.0).value
    assert_close(ww.price(twins, ww.BestOf(option), 1.0, rng=seed), alone, power=0.004)
