"""Inputs that are easy to get wrong give the right value, a warning or a refusal."""

import copy
import dataclasses
import datetime
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from oracles import assert_close
from scipy.stats import norm

import wienerwalk as ww
from wienerwalk._payoffs.base import MOST_DEPTH

CALL, SQUARE = ww.Call(100), ww.StatePayoff(lambda t, x: x**2)
QUICK = {"n_paths": 512, "rng": 0}


def stock(**changes):
    return ww.BlackScholes(**{"spot": 100, "rate": 0.05, "vol": 0.2} | changes)


def heston(**changes):
    usual = {"spot": 100, "rate": 0, "v0": 0.04, "kappa": 1, "theta": 0.04, "vol_of_vol": 0.3}
    return ww.Heston(rho=0, **usual | changes)


def stop(payoff, clock, **options):
    estimator = ww.Regression(n_paths=2048)
    return ww.optimal_stopping(stock(), payoff, clock, estimator=estimator, **QUICK, **options)


FRACTIONS = [np.arange(1, 5) / 10, np.arange(1, 6) / 12, np.arange(1, 253) / 252]
ODD = np.sqrt([0.02, 0.05, 0.11, 0.19])
NARROWINGS = [
    np.float32,
    np.float16,
    lambda x: list(np.float32(x)),
    lambda x: [*np.float16(x[:-1]), x[-1]],
    lambda x: pd.Series(x, dtype="float32"),
    lambda x: pd.Series(x, dtype="Float32"),
    lambda x: pd.Index(np.float32(x)),
]


@pytest.mark.parametrize("narrow", NARROWINGS)
@pytest.mark.parametrize("dates", FRACTIONS)
def test_narrow_fractions_are_the_same_dates(dates, narrow):
    assert ww.Average(CALL, dates=narrow(dates)) == ww.Average(CALL, dates=dates)
    assert ww.Curve(narrow(dates), dates) == ww.Curve(dates, dates)
    assert ww.Skeleton(1, level=1, dates=narrow(dates)) == ww.Skeleton(1, level=1, dates=dates)


@pytest.mark.parametrize("dates", [FRACTIONS[0], ODD])
@pytest.mark.parametrize("which", ["fixings", "exercise", "earliest", "horizon"])
def test_stopping_with_float32_times(dates, which):
    def bound(fixings, exercise, earliest, horizon):
        payoff = ww.Average(CALL, dates=fixings)
        best = stop(payoff, horizon, exercise=exercise, earliest=earliest)
        return best.lower, len(best.clock.dates)

    wide = {"fixings": dates, "exercise": dates, "earliest": dates[1], "horizon": dates[-1]}
    narrow = wide | {which: np.float32(wide[which])}
    (found, nodes), (expected, expected_nodes) = bound(**narrow), bound(**wide)
    assert nodes == expected_nodes
    # On the same paths, only the cuts between the regression's cells can move. Over seeds, that
    # moves the bound with a deviation of 0.42 of its error.
    assert expected.stderr < 0.02
    assert abs(found.value - expected.value) < 4.5 * 0.42 * expected.stderr


@pytest.mark.parametrize("dates", [FRACTIONS[1], ODD])
def test_float32_history_paths_and_window(dates):
    payoff, horizon = ww.Average(CALL, dates=dates), dates[-1]
    seen = pd.Series([100.0, 104, 109], index=np.append(0, dates[:2]))
    wide, narrow = (
        ww.price(stock(), payoff, horizon, history=history, **QUICK).value
        for history in (seen, seen.set_axis(np.float32(seen.index)))
    )
    assert narrow == pytest.approx(wide, rel=1e-5)

    best = stop(payoff, horizon, exercise=dates)
    paths = ww.simulate(stock(), best.clock, n_paths=20, rng=0)
    rounded = dataclasses.replace(paths, times=np.float32(paths.times))
    np.testing.assert_array_equal(best.rule.stop_times(rounded), best.rule.stop_times(paths))

    options = {"estimator": ww.Nested(64), "n_paths": 4, "rng": 0}
    for window in dates:
        clock = ww.Skeleton(horizon, level=1, dates=dates)
        wide, narrow = (
            ww.hedge(stock(), CALL, clock, window=w, **options).ratio.value
            for w in (window, np.float32(window))
        )
        assert narrow == pytest.approx(wide, rel=1e-5)


@pytest.mark.parametrize("date", [0.1, 0.5, ODD[0]])
def test_close_float64_dates_stay_apart(date):
    clock = ww.Skeleton(1, mesh=100, dates=[date, date + 3e-9])
    assert ww.simulate(stock(), clock, n_paths=1).lengths[0] == 4


def test_float16_that_tells_no_date_is_refused():
    with pytest.raises(ValueError, match="dates came as float16"):
        ww.Average(CALL, dates=np.float16(ODD))


def quantlib():
    return pytest.importorskip("QuantLib")


CALENDAR = [
    lambda: np.timedelta64(6, "M"),
    lambda: np.array(np.timedelta64(6, "ns")),
    lambda: np.datetime64("2024-01-01"),
    lambda: datetime.date(2024, 1, 1),
    lambda: datetime.timedelta(days=3),
    lambda: pd.Timestamp("2024-01-01", tz="UTC"),
    lambda: pd.Timedelta(days=3),
    lambda: pd.Period("2024-01"),
    lambda: pd.DateOffset(months=6),
    lambda: quantlib().Date(1, 1, 2024),
    lambda: quantlib().Period("6M"),
]
TAKERS = [
    ("horizon", lambda x: ww.price(stock(), CALL, x)),
    ("horizon", lambda x: ww.price(stock(), CALL, ww.Grid(x, 4))),
    ("steps", lambda x: ww.Grid(1, x)),
    ("strike", ww.Call),
    ("earliest", lambda x: stop(CALL, 1, earliest=x)),
    ("exercise", lambda x: stop(CALL, 1, exercise=[x])),
    ("window", lambda x: ww.hedge(stock(), CALL, 1, window=x, estimator=ww.Nested())),
    ("dates", lambda x: ww.price(stock(), ww.Average(CALL, dates=[0.5, x]), 1)),
    ("times", lambda x: ww.price(stock(rate=ww.Curve(np.array([x]), [0.1])), CALL, 1)),
    ("t", ww.exit_time.cdf),
]


@pytest.mark.parametrize("make", CALENDAR)
@pytest.mark.parametrize(("name", "take"), TAKERS)
def test_dates_and_durations_are_refused(name, take, make):
    value = make()
    with pytest.raises(TypeError, match=rf"(?s){name}.*\.days / 365"):
        take(value)


def test_calendar_indexes_are_refused():
    days = pd.date_range("2024-01-01", periods=2)
    for index in (days, days - days[0], days.tz_localize("UTC"), days.to_period()):
        with pytest.raises(TypeError, match=r"(?s)history times.*\.days / 365"):
            ww.price(stock(), CALL, 1, history=pd.Series([1.0, 2], index=index))


NAMES, MIXED = ["a", "b", "c"], ["c", "a", "b"]
SPOT, VOL, WEIGHTS = (pd.Series(x, NAMES) for x in ([90, 100, 120], [0.1, 0.2, 0.4], [1, 0.5, 0]))
CORRELATION = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], NAMES, NAMES)


def test_labelled_arguments_are_aligned():
    plain = stock(
        spot=list(SPOT), vol=list(VOL), dividend=list(VOL / 9), correlation=CORRELATION.to_numpy()
    )
    model = stock(
        spot=SPOT, vol=VOL[MIXED], dividend=VOL[::-1] / 9, correlation=CORRELATION[MIXED][::-1]
    )
    assert (model, repr(model), hash(model)) == (plain, repr(plain), hash(plain))

    def value(model, weights, history):
        return ww.price(model, 2 * ww.Basket(CALL, weights), 1, history=history, **QUICK)

    seen = pd.DataFrame([SPOT, SPOT + 3], index=[0, 0.1])
    right = value(plain, list(WEIGHTS), seen)
    assert value(pickle.loads(pickle.dumps(model)), WEIGHTS[MIXED], seen[MIXED]) == right
    assert value(model, list(WEIGHTS), ([0, 0.1], seen[MIXED])) == right
    assert ww.Curve(SPOT, VOL[MIXED]) == ww.Curve(list(SPOT), list(VOL))


@pytest.mark.parametrize("labels", [range(3), ["x", "y", "z"]])
def test_unrelated_labels_pair_by_position(labels):
    assert stock(spot=SPOT, vol=VOL.set_axis(labels)) == stock(spot=SPOT, vol=VOL)


MASKED = np.ma.array([100.0, 101], mask=[False, True])
REFUSALS = [
    ("vol has the labels", lambda: stock(spot=SPOT, vol=VOL.set_axis(["b", "a", "x"]))),
    ("spot as a Series", lambda: stock(spot=[1, 2, 3], vol=VOL, dividend=VOL[MIXED])),
    ("spot must be a number, or a list", lambda: stock(spot={1: 100, 2: 90})),
    ("spot must be a number, or a list", lambda: stock(spot=pd.DataFrame([[9, 8]] * 2))),
    ("vol must be a number, or a list", lambda: stock(vol={0.1, 0.2})),
    ("dates must hold plain", lambda: ww.Average(CALL, dates={0.1, 0.2})),
    ("weights must hold plain", lambda: ww.Basket(CALL, {1: 0.5})),
    ("spot must not have masked", lambda: stock(spot=MASKED)),
    ("strike must not have masked", lambda: ww.Call(MASKED[1])),
    ("weights must not have masked", lambda: ww.Basket(CALL, list(MASKED))),
    ("correlation must not have masked", lambda: stock(spot=[1, 2], correlation=[MASKED] * 2)),
    ("values must not have masked", lambda: ww.price(stock(), CALL, 1, history=([0, 1], MASKED))),
    ("t must not have masked", lambda: ww.exit_time.pdf(MASKED)),
    ("divisor must not be 0", lambda: CALL / 0),
    ("divisor must not be 0", lambda: CALL / np.float64(0)),
    ("divisor must be a finite", lambda: CALL / np.inf),
    ("divisor must be a finite", lambda: CALL / 1e-320),
    ("product of a payoff's factors", lambda: CALL * 1e60 * 1e60),
    ("added to a payoff must be a finite", lambda: CALL + 10**400),
    ("added to a payoff must hold plain", lambda: CALL + np.timedelta64(1, "M")),
]


@pytest.mark.parametrize(("message", "call"), REFUSALS, ids=[message for message, _ in REFUSALS])
def test_refusals(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_mask_that_hides_nothing_is_welcome():
    assert ww.Basket(CALL, np.ma.array([1, 2])) == ww.Basket(CALL, [1, 2])


@pytest.mark.parametrize(
    "make",
    [
        lambda: stock(vol=20),
        lambda: stock(vol=20, rate=5),
        lambda: stock(vol=[ww.Curve([1, 2], [0.2, 25])]),
        lambda: stock(dividend=2),
        lambda: dataclasses.replace(stock(), vol=20),
        lambda: heston(v0=20, theta=20),
        lambda: ww.Diffusion(start=100, drift=0, vol=20, rate=5),
    ],
)
def test_percentages_warn_once(make):
    with pytest.warns(UserWarning, match="fractions") as caught:
        model = make()
    assert [warning.filename for warning in caught] == [__file__]
    model = pickle.loads(pickle.dumps(model))
    ww.price(model, CALL, ww.Grid(0.01, 2), history=([0, 0.005], [[100], [101]]), **QUICK)


def test_only_sure_percentages_warn():
    stock(vol=3, rate=0.5), heston(v0=4), ww.Brownian(vol=20)
    ww.Diffusion(start=0, drift=0, vol=20)
    stock(vol=ww.Curve([0.1, 0.1 + 1 / 365, 1], [0.2, 6, 0.2]))
    with pytest.warns(UserWarning, match="xi0=20"):
        ww.RoughBergomi(spot=1, rate=0, hurst=0.1, eta=1, rho=0, xi0=20)


@pytest.mark.parametrize(
    "wrap",
    [
        ww.Average,
        ww.Maximum,
        ww.BestOf,
        lambda payoff: ww.Basket(payoff, [1]),
        lambda payoff: ww.KnockOut(payoff, upper=500, dates=[1]),
        lambda payoff: ww.Average(payoff + 1, dates=[0.5, 1]),
    ],
)
def test_the_deepest_payoff_works_and_a_deeper_is_refused(wrap):
    payoff = CALL
    while payoff._depth < MOST_DEPTH:
        payoff = wrap(payoff)
    with pytest.raises(ValueError, match=f"nested at most {MOST_DEPTH} deep"):
        wrap(payoff)
    for twin in (pickle.loads(pickle.dumps(payoff)), copy.deepcopy(payoff)):
        assert (twin, hash(twin), repr(twin)) == (payoff, hash(payoff), repr(payoff))
    assert np.isfinite(ww.price(stock(), payoff, ww.Grid(1, 2), **QUICK).value)


def test_a_long_flat_sum_works():
    many, one = (
        ww.price(stock(), payoff, ww.Grid(1, 1), **QUICK).value
        for payoff in (sum([CALL] * 3000), CALL)
    )
    assert many == pytest.approx(3000 * one)


@pytest.mark.parametrize("dates", [np.broadcast_to(0.5, 10**7), range(10**7)], ids=type)
@pytest.mark.parametrize(
    "take",
    [
        lambda dates: ww.Average(CALL, dates=dates),
        lambda dates: ww.Skeleton(1, level=1, dates=dates),
        lambda dates: ww.Curve(dates, dates),
        lambda dates: ww.Grid(1, len(dates)),
        lambda dates: stop(CALL, 1, exercise=dates),
    ],
)
def test_too_many_dates_are_refused_before_any_copy(take, dates):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="at most 5"):
            take(dates)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_stopping_on_a_dated_average(seed):
    """Before the first fixing the average is the current value, at the first node too."""
    stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
    job = (stock, ww.Average(ww.Put(100), dates=[0.5, 1]), ww.Grid(1, 8))
    one, three = (ww.optimal_stopping(*job, rng=seed, n_threads=n) for n in (1, 3))
    assert one == three
    low, high = one.interval(0.99999)
    assert 5.3268 - 0.02 < low < 5.3268 < high < 5.3268 + 0.04  # by finite differences


def test_fbm_with_hurst_one_half_has_a_hedge(seed):
    model, options = ww.FractionalBrownian(hurst=0.5), {"tol": 1e-3, "rng": seed}
    assert_close(ww.hedge(model, ww.Call(0.3), 1.0, **options).ratio, norm.sf(0.3), power=1e-3)
    no_touch = ww.hedge(model, ww.KnockOut(ww.Cash(), upper=0.5), 1.0, **options)
    assert_close(no_touch.ratio, -2 * norm.pdf(0.5), power=1e-3)


@pytest.mark.parametrize("inner", [CALL, ww.DigitalCall(1), ww.KnockOut(ww.Cash(), upper=2)])
@pytest.mark.parametrize("dates", [None, [0.5, 1]])
def test_a_geometric_average_of_negative_values_is_refused(inner, dates):
    with pytest.raises(ValueError, match="geometric Average met a negative value"):
        ww.price(ww.Brownian(start=1), ww.Average(inner, dates=dates, geometric=True), 1.0, **QUICK)


def test_labels_survive_replace_and_rows_of_history():
    def backwards(a, b):
        return pd.Series([b, a], ["b", "a"])

    model = dataclasses.replace(stock(spot=pd.Series([100, 50], ["a", "b"])), rate=0)
    assert dataclasses.replace(model, vol=backwards(0.2, 0.4)).vol == (0.2, 0.4)
    first = ww.Basket(ww.Identity(), backwards(1, 0))
    assert ww.price(model, first, 0, n_paths=2).value == 100
    history = ([0, 1], [backwards(100, 50), backwards(120, 60)])
    assert ww.price(model, first, 1, history=history, n_paths=2).value == 120
