"""Finite differences for early exercise under Heston's model."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from oracles import assert_close, assert_mean, heston_european

import wienerwalk as ww
from validation.stopping import heston as audit

TERMS = {"v0": 0.04, "kappa": 0.5, "theta": 0.04, "vol_of_vol": 1, "rho": -0.9}
HARD = ww.Heston(spot=100, rate=0.03, **TERMS)
MILD = replace(HARD, kappa=2, vol_of_vol=0.35, rho=-0.6, v0=0.06)


def holds(result, value, slack=0.0):
    low, high = result.interval()
    return low - slack <= value <= high + slack


# Ikonen and Toivanen's values, as in QuantLib's tests. They are good to about 2e-5.
@pytest.mark.parametrize(("spot", "value"), [(8, 2), (9, 1.10763), (10, 0.520038), (12, 0.082046)])
def test_published_american_puts(spot, value):
    terms = {"v0": 0.0625, "kappa": 5, "theta": 0.16, "vol_of_vol": 0.9, "rho": 0.1}
    best = ww.optimal_stopping(ww.Heston(spot=spot, rate=0.1, **terms), ww.Put(10), 0.25)
    assert holds(best, value, slack=2e-5)
    assert np.ptp(best.interval()) < 0.003
    assert (best.ratio.value == -1) == (spot == 8)


def test_a_long_put_whose_variance_sticks_at_zero(seed):
    """Its rule earns its value, but for waiting until the next of 500 dates."""
    best = pickle.loads(pickle.dumps(ww.optimal_stopping(HARD, ww.Put(100), 5.0)))
    assert np.ptp(best.interval()) < 0.002 * best.price.value
    paths = ww.simulate(HARD, ww.Grid(5, 500), n_paths=20_000, rng=seed)
    stops = best.rule.stop_times(paths)
    at_stop = paths.values[paths.times == stops[:, None]] * np.exp(-0.03 * stops)
    paid = np.maximum(100 * np.exp(-0.03 * stops) - at_stop, 0) + 0.5 * (at_stop - 100)
    assert_mean(paid, best.price.value, power=0.1, slack=0.03)
    assert best.rule.should_stop([0, 1], [100, 80], variance=0.001)
    assert not best.rule.should_stop([0, 1], [100, 80], variance=0.5)


def test_the_greeks_and_the_ratio_of_a_european():
    terms = {name: getattr(MILD, name) for name in (*TERMS, "spot", "rate")} | {"horizon": 1.0}

    def slope(name, bump):
        up, down = (terms | {name: terms[name] + side * bump} for side in (1, -1))
        values = [heston_european(105, each.pop("horizon"), **each) for each in (up, down)]
        return np.subtract(*values) / 2 / bump

    best = ww.optimal_stopping(MILD, ww.Call(105), 1.0, exercise=[1])
    risk, delta = ww.greeks(MILD, ww.Call(105), 1.0, rule=best.rule), slope("spot", 0.01)
    assert_close(risk.delta, delta, power=0.002)
    assert risk.gamma.stderr < 0.01 * risk.gamma.value
    assert_close(best.ratio, delta - 0.6 * 0.35 * slope("v0", 1e-4) / 100, power=0.002)
    assert_close(risk.theta, -slope("horizon", 1 / 360), power=0.02)
    for name in (*TERMS, "rate"):
        expected = slope(name, 1e-4)
        assert_close(risk.by_parameter[name], expected, power=0.01 * abs(expected))


@pytest.mark.parametrize(
    ("changes", "payoff", "options"),
    [
        ({"dividend": ww.Dividends([0.3, 0.8], cash=4)}, ww.Call(95), {}),
        ({"dividend": ww.Dividends([0.5], cash=4)}, ww.Put(105), {"exercise": [0.25, 0.5]}),
        ({"rate": ww.Curve([0.4, 1], [0.12, 0.02])}, ww.Put(115), {"earliest": 0.2}),
        ({}, ww.Put(110) + ww.Call(120), {"history": ([0, 0.4], [100, 90])}),
    ],
)
def test_regression_agrees(changes, payoff, options, seed):
    job = replace(MILD, **changes), payoff, 1.0
    solved = ww.optimal_stopping(*job, **options)
    fitted = ww.optimal_stopping(*job, estimator=ww.Regression(n_paths=8192), rng=seed, **options)
    assert not solved.lower.n_paths
    assert_close(fitted.price, solved.price.value, power=0.008 * solved.price.value)


@pytest.mark.parametrize(
    "payoff",
    [
        ww.DigitalPut(90),
        ww.Put(100) - ww.Put(90),
        ww.KnockOut(ww.Put(100), upper=120),
        ww.StatePayoff(lambda t, x: x**0.5),
    ],
)
def test_other_payoffs_go_to_a_regression(payoff, monkeypatch):
    monkeypatch.setattr("wienerwalk._methods.regression.training._AMPLE", 512)
    assert "least-squares" in ww.optimal_stopping(MILD, payoff, 0.2, rng=0).explain()


def test_a_slice_of_the_audit(seed):
    runs = [audit.run(seed, number) for number in (0, 1, 3)]
    assert [run.text for run in runs if abs(run.errors) > 3 or run.warned] == []


@pytest.mark.parametrize(
    "payoff", [ww.Put(122.8), ww.Put(123), ww.Put(123.3), ww.Put(126)], ids=repr
)
def test_a_still_variance_beside_the_exercise_boundary(payoff):
    still = replace(HARD, rate=0.05, kappa=1.5, vol_of_vol=0)
    proved = ww.optimal_stopping(ww.BlackScholes(spot=100, rate=0.05, vol=0.2), payoff, 1.0, rng=0)
    best = ww.optimal_stopping(still, payoff, 1.0)
    assert holds(best, proved.price.value, slack=proved.price.stderr)
    assert np.ptp(best.interval()) < 0.03


def test_a_rule_answers_beyond_its_mesh():
    rule = ww.optimal_stopping(replace(MILD, rate=0.05, dividend=0.02), ww.Call(100), 0.25).rule
    stops = [rule.should_stop([0, 0.125], [100, s], variance=0.04) for s in (200, 350, 5000)]
    assert stops == [False, True, True]


def test_a_far_strike_is_not_worth_nothing():
    terms = {name: getattr(MILD, name) for name in (*TERMS, "spot", "rate")}
    best = ww.optimal_stopping(MILD, ww.Call(230), 1.0)
    assert holds(best, value := heston_european(230, 1, **terms))
    assert np.ptp(best.interval()) < value
