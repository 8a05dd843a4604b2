"""Rebates, windows, stepped barriers and dated path functions."""

import math

import numpy as np
import pytest
from oracles import assert_close, assert_mean, slope
from scipy.integrate import quad
from scipy.stats import norm

import wienerwalk as ww

STOCK = ww.BlackScholes(spot=100, rate=0.05, vol=0.25)


def one_touch(spot, barrier, rate, dividend, vol, horizon):
    """1 at the touch (Reiner and Rubinstein, 1991)."""
    mu, spread = (rate - dividend) / vol**2 - 0.5, vol * math.sqrt(horizon)
    lam, side = math.sqrt(mu**2 + 2 * rate / vol**2), 1 if barrier < spot else -1
    z = math.log(barrier / spot) / spread + lam * spread
    first, second = ((barrier / spot) ** (mu + s * lam) for s in (1, -1))
    return first * norm.cdf(side * z) + second * norm.cdf(side * (z - 2 * lam * spread))


def by_finite_differences(model, payoff, horizon):
    """A European's price and ratio, by a method that shares no step with `price`."""
    result = ww.optimal_stopping(model, payoff, horizon, earliest=horizon, rng=0)
    assert result.continuous
    return result.price, result.ratio


@pytest.mark.parametrize(
    ("payoff", "truth"),
    [
        (ww.KnockOut(ww.Call(100), lower=95, rebate=3), 8.016605),
        (ww.KnockOut(ww.Call(100), lower=90, during=(0, 0.25)), 9.98070),
    ],
)
@pytest.mark.usefixtures("each_method")
def test_reference_prices(payoff, truth, seed):
    assert_close(ww.price(STOCK, payoff, 1, tol=0.008, rng=seed), truth, power=0.008)
    assert_close(by_finite_differences(STOCK, payoff, 1)[0], truth, power=0.001, slack=1e-5)


@pytest.mark.parametrize("clock", [3.0, ww.Grid(3, 2), ww.Skeleton(3, level=0)])
@pytest.mark.parametrize("barrier", [85, 130])
def test_a_rebate_is_discounted_from_the_touch_itself(barrier, clock, seed):
    """At this rate, paying at the step's end would lose a third. No drift blurs the band."""
    terms = (barrier, 0.2, 0.2 - 0.25**2 / 2, 0.25, 3)
    model = ww.BlackScholes(spot=100, rate=terms[1], dividend=terms[2], vol=0.25)
    payoff = ww.KnockOut(ww.Cash(0), rebate=1, **{"lower" if barrier < 100 else "upper": barrier})
    found = ww.price(model, payoff, clock, n_paths=40_000, rng=seed)
    assert_close(found, one_touch(100, *terms), power=0.002)
    if clock == 3:
        ratio = ww.hedge(model, payoff, clock, n_paths=40_000, rng=seed).ratio
        assert_close(ratio, slope(lambda spot: one_touch(spot, *terms), 100), power=5e-4)


def test_a_rebate_that_is_due_now_counts_and_a_past_one_does_not():
    payoff = ww.KnockOut(ww.Call(100), upper=120, rebate=3)
    assert ww.price(ww.BlackScholes(spot=121, rate=0.05, vol=0.2), payoff, 1, n_paths=9).value == 3
    for values, truth in (([100, 110, 125], 3), ([100, 125, 110], 0)):
        found = ww.price(STOCK, payoff, 1, history=([0, 0.2, 0.4], values), n_paths=9)
        assert found.value == pytest.approx(truth)


STEPS = ww.Curve([0.3, 0.6, 1], [80, 95, 70])
DROPS = ww.Dividends([0.3, 0.7, 1], cash=[5, 2, 6], fraction=0.02)


@pytest.mark.parametrize("dividend", [0.01, DROPS], ids=["yield", "drops"])
@pytest.mark.parametrize(
    "payoff",
    [
        ww.KnockOut(ww.Put(105), lower=STEPS, rebate=4),
        ww.KnockOut(ww.Cash(10), lower=85, upper=ww.Curve([0.5, 1], [140, 115]), rebate=-1),
        ww.KnockOut(ww.Call(90), upper=95, during=(0.4, 0.7), rebate=2),
        ww.KnockIn(ww.Put(100), lower=STEPS, during=(0.5, 1)),
    ],
)
def test_paths_agree_with_finite_differences(payoff, dividend, seed):
    model = ww.BlackScholes(spot=100, rate=0.08, vol=0.25, dividend=dividend)
    price, ratio = by_finite_differences(model, payoff, 1)
    found = ww.hedge(model, payoff, 1, n_paths=30_000, rng=seed)
    assert_close(found.price, price.value, power=0.06, slack=3 * price.stderr)
    assert_close(found.ratio, ratio.value, power=0.02)


@pytest.mark.parametrize("clock", [1.0, ww.Skeleton(1, level=2)])
def test_statistics_in_a_window(clock, seed):
    """Of Brownian motion from 0.36 to 0.85, and so on top of a normal with a deviation of 0.6."""
    model, window, options = ww.Brownian(), (0.36, 0.85), {"n_paths": 40_000, "rng": seed}
    peak = ww.price(model, ww.Maximum(ww.Identity(), during=window), clock, **options)
    assert_close(peak, 0.7 * math.sqrt(2 / math.pi), power=0.005)
    dips = ww.price(model, ww.Minimum(ww.DigitalPut(-1), during=window), clock, **options)
    chance = quad(lambda x: norm.pdf(x, scale=0.6) * min(1, 2 * norm.cdf((-1 - x) / 0.7)), -5, 5)[0]
    assert_close(dips, chance, power=0.003)
    mean = ww.price(model, ww.Average(ww.Call(0), during=window), clock, **options)
    assert_close(mean, math.sqrt((0.36 + 0.49 / 3) / 2 / math.pi), power=0.003, slack=0.001)


def test_a_history_need_not_have_a_windows_ends():
    history, window = ([0, 0.2, 0.4, 0.6, 1], [100, 200, 120, 110, 300]), (0.3, 0.8)

    def worth(payoff):
        return ww.price(STOCK, payoff, 1, history=history, n_paths=2).value

    assert worth(ww.Maximum(ww.Identity(), during=window)) == pytest.approx(120)
    assert worth(ww.KnockOut(ww.Cash(), upper=150, during=window)) == 1
    area = 0.1 * 140 + 0.2 * 115 + 0.2 * 157.5
    assert worth(ww.Average(ww.Identity(), during=window)) == pytest.approx(area / 0.5)
    with pytest.raises(ValueError, match=r"no observation from 0.7 to 0.9"):
        worth(ww.Maximum(ww.Identity(), during=(0.7, 0.9)))


@pytest.mark.parametrize("clock", [1.0, ww.Grid(1, 7), ww.Skeleton(1, level=2)])
def test_a_path_function_sees_its_dates_alone(clock, seed):
    def forward_start(times, values):
        assert (times == [0, 0.945, 1]).all()
        return np.maximum(values[:, 2] - values[:, 1], 0)

    stock, payoff = (
        ww.BlackScholes(spot=100, rate=0.05, vol=0.2),
        ww.PathPayoff(forward_start, dates=[0.945, 1]),
    )
    assert_close(ww.price(stock, payoff, clock, n_paths=30_000, rng=seed), 2.0090, power=0.02)


def test_the_rule_stops_just_before_a_window_would_end_the_contract(seed):
    payoff = ww.KnockOut(ww.Call(100), upper=105, during=(0.5, 1))
    best = ww.optimal_stopping(STOCK, payoff, 1, rng=seed)
    paths = ww.simulate(STOCK, best.clock, n_paths=2000, rng=seed)
    stops = best.rule.stop_times(paths)
    at_stop = paths.values[np.arange(2000), (paths.times == stops[:, None]).argmax(axis=1)]
    late = (stops > 0.5) & (at_stop > 105)
    assert (np.abs(stops[paths.values[paths.times == 0.5] > 106] - 0.5 + 5e-7) < 5e-7).all()
    earned = np.exp(-0.05 * stops) * (np.where(late, 105, at_stop) - 100).clip(0)
    assert_mean(earned, best.lower, power=0.3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ww.Maximum(ww.Call(1), during=(0.5, 0.2)), "strictly increasing"),
        (lambda: ww.Maximum(ww.Call(1), during=0.5), r"\(start, end\)"),
        (lambda: ww.Average(ww.Call(1), during=(0, 1), dates=[1]), "not both"),
        (lambda: ww.KnockOut(ww.Call(1), lower=STEPS, upper=90), "below upper"),
        (lambda: ww.KnockOut(ww.Call(1), lower=1, rebate=np.nan), "rebate"),
        (lambda: ww.price(STOCK, ww.Average(ww.Call(1), during=(0, 2)), 1), "pass the horizon"),
    ],
)
def test_bad_terms_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
