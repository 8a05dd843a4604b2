"""Cases that other libraries have got wrong."""

import numpy as np
import pandas as pd
import pytest
from oracles import PAPER, assert_close

import wienerwalk as ww


def test_double_no_touch_over_a_month(seed):
    model = ww.BlackScholes(spot=100, rate=0.02, vol=0.2)
    result = ww.price(model, ww.KnockOut(ww.Cash(), lower=80, upper=125), 30 / 365, rng=seed)
    assert_close(result, 0.99815876, power=1e-5)


def test_american_put_at_a_negative_rate_is_european(seed):
    best = ww.optimal_stopping(
        ww.BlackScholes(spot=36, rate=-0.012, vol=0.2), ww.Put(40), 1.0, rng=seed
    )
    assert_close(best.lower, 5.795076, power=5e-4, slack=5e-4)
    assert_close(best.upper, 5.795076, power=5e-4, slack=5e-3)


@pytest.mark.parametrize("estimator", [None, ww.Quadrature()])
def test_american_put_deep_in_the_money_stops_at_once(estimator, seed):
    model = ww.BlackScholes(spot=50, rate=0.06, vol=0.2)
    best = ww.optimal_stopping(model, ww.Put(100), 1.0, estimator=estimator, rng=seed)
    assert (best.lower.value, best.lower.stderr, best.ratio.value) == (50, 0, -1)
    assert 50 <= best.upper.value < 50.005
    assert best.rule.should_stop([0], [50])


@pytest.mark.parametrize(
    ("barrier", "history"), [(48, None), (49, None), (55, ([0, 0.1, 0.2], [49, 56, 49]))]
)
@pytest.mark.parametrize("clock", [1.0, ww.Skeleton(1, level=3), ww.Grid(1, 4)])
@pytest.mark.filterwarnings("ignore:A barrier is within")
def test_already_past_the_barrier(barrier, history, clock):
    options = {"history": history, "n_paths": 1000, "rng": 0}
    out, plain = ww.KnockOut(ww.Call(50), upper=barrier), ww.KnockIn(ww.Call(50), upper=barrier)
    dead = ww.hedge(PAPER, out, clock, **options)
    assert (dead.price.value, dead.ratio.value, dead.ratio.stderr) == (0, 0, 0)
    assert ww.optimal_stopping(PAPER, out, clock, **options).upper.value == 0
    assert ww.price(PAPER, plain, clock, **options) == ww.price(
        PAPER, ww.Call(50), clock, **options
    )


@pytest.mark.parametrize(
    ("payoff", "value", "ratio"),
    [
        (ww.Call(40), 9, 1),
        (ww.Put(40), 0, 0),
        (ww.DigitalPut(49), 1, 0),
        (ww.KnockOut(ww.Put(50), upper=60), 1, -1),
        (ww.PathPayoff(lambda t, x: x**2), 49**2, 98),
    ],
)
@pytest.mark.parametrize(
    ("clock", "history"),
    [
        (0, None),
        (ww.Skeleton(0, level=3), None),
        (1.0, ([0, 1], [45, 49])),
        (ww.Grid(1, 5), ([0, 1], [45, 49])),
    ],
)
def test_no_time_left(payoff, value, ratio, clock, history):
    price = ww.price(PAPER, payoff, clock, history=history)
    hedge = ww.hedge(PAPER, payoff, clock, history=history)
    best = ww.optimal_stopping(PAPER, payoff, clock, history=history)
    for estimate in (price, hedge.price, best.lower, best.upper):
        assert (estimate.value, estimate.stderr) == (pytest.approx(value), 0)
    assert hedge.ratio.value == best.ratio.value == pytest.approx(ratio)


def test_an_expired_average_is_that_of_its_history():
    history = ([0, 0.25, 1], [40, 60, 50])
    assert ww.price(PAPER, ww.Average(ww.Identity()), 1, history=history).value == pytest.approx(
        53.75
    )


def test_history_as_lists_arrays_or_pandas():
    times, values = [0, 0.013, 0.2], [50, 52, 51]
    series = pd.Series(values, index=times)
    forms = [
        (times, values),
        (np.array(times), np.array(values)),
        (series.index, series),
        series,
        series.to_frame(),
    ]
    prices = [
        ww.price(PAPER, ww.Average(ww.Call(50)), 1, history=h, n_paths=500, rng=0) for h in forms
    ]
    assert all(price == prices[0] for price in prices)


def test_zero_volatility_prices_and_stops():
    model = ww.BlackScholes(spot=100, rate=0.05, vol=0)
    call = ww.KnockOut(ww.Call(100), lower=90, upper=110)
    for clock in (1.0, ww.Skeleton(1, level=2)):
        assert ww.price(model, call, clock).value == pytest.approx(100 - 100 * np.exp(-0.05))
    best = ww.optimal_stopping(model, ww.Call(100), 1.0, rng=0)
    assert best.lower.value == pytest.approx(100 - 100 * np.exp(-0.05), abs=1e-3)
    with pytest.raises(ValueError, match="vol"):
        _ = best.ratio
