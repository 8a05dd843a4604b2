"""Cash flows by date, against closed forms and plain NumPy on the same model."""

import datetime
import pickle

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr

import wienerwalk as ww

STOCK = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
FIXINGS, LAG = (0.25, 0.5, 0.75), 0.01


def autocall(path):
    for t in FIXINGS:
        path.pay(t + LAG, 1)
        path.end(t + LAG, 100, when=path.at(t) > 100)
    path.pay(1, np.minimum(path.at(1), 100))


def assert_near(figure, samples, slack=0.0):
    error = np.hypot(figure.stderr, samples.std(axis=-1) / samples.shape[-1] ** 0.5)
    assert np.all(np.abs(figure.value - samples.mean(axis=-1)) <= 5 * error + slack + 1e-9)


@pytest.mark.parametrize("clock", [None, 2.0, ww.Grid(1, 4), ww.Skeleton(1, level=2)], ids=str)
def test_an_autocallable_against_numpy(clock, seed, rng):
    flows = ww.cash_flows(STOCK, -2 * ww.Contract(autocall), clock, n_paths=2**14, rng=seed)
    prices = 100 * np.exp(rng.normal(0.03 / 4, 0.1, (4, 200_000)).cumsum(axis=0))
    alive = np.cumprod([np.ones(prices.shape[1]), *(prices[:3] <= 100)], axis=0)
    ends = alive - np.vstack([alive[1:], 0 * alive[0]])
    amounts = -2 * np.vstack([alive[:3] + 100 * ends[:3], alive[3] * np.minimum(prices[3], 100)])
    assert flows.times == pytest.approx([0.26, 0.51, 0.76, 1])
    assert_near(flows.amounts, amounts)
    assert_near(flows.values, amounts * np.exp(-0.05 * flows.times)[:, None])
    assert_near(flows.ends, ends)
    assert_near(flows.life, flows.times @ ends)
    assert flows.values.value.sum() == pytest.approx(flows.price.value, abs=1e-10)


def test_a_barrier_ends_at_any_time(seed):
    def touched(t):  # by the reflection principle
        gap, drift, root = np.log(1.1), 0.03, 0.2 * np.sqrt(t)
        return ndtr((drift * t - gap) / root) + 1.1**1.5 * ndtr((-drift * t - gap) / root)

    rebate = ww.KnockOut(ww.Cash(0), upper=110, rebate=2)
    flows = ww.cash_flows(STOCK, rebate, 1.0, n_paths=2**15, rng=seed)
    chances = np.diff(touched(flows.times), prepend=0)
    assert_near(flows.amounts, 2 * chances[:, None])
    assert_near(flows.ends[:-1], chances[:-1, None])
    assert_near(flows.life, np.array([1 - quad(touched, 0, 1)[0]]))
    assert_near(flows.price, np.array([ww.price(STOCK, rebate, 1.0).value]), 1e-5)


def test_amounts_are_not_discounted_by_a_random_rate(seed):
    model = ww.Diffusion(start=100, drift=0, vol=30, rate=lambda t, x: x / 500)
    forward = ww.Contract(lambda path: path.pay(1, path.at(1) - 100))
    flows = ww.cash_flows(model, forward, n_paths=2**14, rng=seed)
    assert_near(flows.amounts, np.zeros((1, 1)))
    # E[X exp(-Y)] = -Cov(X, Y) E[exp(-Y)] for centred X, with Y the integral of the rate.
    assert_near(flows.values, np.array([[-0.9 * np.exp(-0.2 + 0.06**2 / 6)]]), 1e-4)


@pytest.mark.parametrize(
    ("history", "ends", "price"),
    [
        (([0, 0.25, 0.26], [100, 101, 99]), [1, 0, 0, 0], 101),
        (([0, 0.25, 0.3], [100, 101, 99]), [0] * 3, 0),
    ],
    ids=["it ends today", "it has ended"],
)
def test_a_note_that_has_been_called(history, ends, price):
    flows = ww.cash_flows(STOCK, ww.Contract(autocall), history=history, n_paths=1024, rng=0)
    assert flows.ends.value == pytest.approx(ends)
    assert (flows.price.value, flows.life.value) == pytest.approx((price, 0))


def test_the_table_has_the_contracts_dates():
    today, dates = datetime.date(2026, 1, 1), [datetime.date(2026, month, 15) for month in (3, 6)]
    bond = ww.Contract(lambda path: [path.pay(t, 5) for t in ["2025-12-15", *dates]] and None)
    flows = pickle.loads(pickle.dumps(ww.cash_flows(STOCK, bond, today=today, rng=0)))
    assert flows.times.tolist() == [73 / 365, 165 / 365]
    assert flows.to_frame().loc[dates[0], "values"] == pytest.approx(5 * np.exp(-0.01))
    assert "2026-06-15" in repr(flows)
    assert len(ww.plot.cash_flows(flows).patches) == 2


def callable_note(path):
    for t in (0.25, 0.5, 0.75, 1):
        path.pay(t + LAG * (t == 1), 2)
        path.offer(t + LAG * (t == 1), 101, to="issuer")
        path.offer(t + LAG * (t == 1), path.at(t), to="issuer")
    path.pay(1 + LAG, 100)


def swing(path):
    used = 0
    for t in (0.25, 0.5, 0.75, 1):
        yes = path.choose(t, when=used < 2)
        path.pay(t, yes * (100 - path.at(t)))
        used = used + yes


STOPPED = {
    "an American put": (ww.Put(100), 1.0, {}),
    "a Bermudan put": (ww.Put(100), 1.0, {"exercise": [0.25, 0.5]}),
    "a knock-out that is stopped at its barrier": (ww.KnockOut(ww.Put(100), lower=85), 1.0, {}),
    "a rebate": (ww.KnockOut(ww.Put(100), upper=115, rebate=1), 1.0, {}),
    "offers on a mesh": (ww.Contract(callable_note), None, {}),
    "offers by regression": (-2 * ww.Contract(callable_note), None, {"estimator": ww.Regression()}),
    "choices": (ww.Contract(swing), None, {}),
}


@pytest.mark.parametrize("name", STOPPED)
def test_flows_under_a_rule_add_up_to_its_price(name, seed):
    payoff, horizon, options = STOPPED[name]
    best = ww.optimal_stopping(STOCK, payoff, horizon, rng=seed, **options)
    flows = ww.cash_flows(STOCK, payoff, horizon, rule=best.rule, n_paths=10_000, rng=seed)
    assert (
        abs(flows.price.value - best.price.value)
        < 5 * flows.price.stderr
        < 0.1 * abs(best.price.value)
    )
    assert flows.ends.value.sum() == pytest.approx(1)


def test_a_rules_endings_are_its_stop_times(seed):
    best = ww.optimal_stopping(STOCK, ww.Put(105), 1.0, exercise=[0.25, 0.5], rng=seed)
    flows = ww.cash_flows(STOCK, ww.Put(105), 1.0, rule=best.rule, n_paths=20_000, rng=seed)
    stops = best.rule.stop_times(ww.simulate(STOCK, best.clock, n_paths=20_000, rng=seed + 1))
    assert_near(flows.ends, 1.0 * (stops == flows.times[:, None]))
    assert_near(flows.life, stops)
    with pytest.raises(ValueError, match="another model"):
        ww.cash_flows(STOCK, ww.Put(100), 1.0, rule=best.rule)


@pytest.mark.parametrize(("days", "expiry"), [(1, 30), (7, 365), (30, 1825)])
def test_a_call_is_exercised_on_the_eve_of_a_near_dividend(days, expiry, seed):
    paid = ww.Dividends([days / 365], cash=40)
    stock = ww.BlackScholes(spot=100, rate=0.01, vol=0.05, dividend=paid)
    best = ww.optimal_stopping(stock, ww.Call(80), expiry / 365, rng=seed)
    stops = best.rule.stop_times(ww.simulate(stock, best.clock, n_paths=100, rng=seed))
    assert stops == pytest.approx(days / 365, abs=1e-6)
