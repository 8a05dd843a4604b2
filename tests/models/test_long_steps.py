"""Local vols in long steps, against meshes and Euler's steps on a fine grid."""

import dataclasses

import numpy as np
import pytest
from oracles import assert_close

import wienerwalk as ww
from validation.choices import notes
from validation.choices.references import NOTES

PHOENIX = ww.Contract(notes.phoenix)
SKEW = ww.Surface([0.4, 1], [60, 90, 100, 140], [[0.7, 0.4, 0.15, 0.1], [0.4, 0.3, 0.2, 0.25]])


def in_long_steps(estimate):
    return "long steps" in estimate.explain().splitlines()[0]


def between(one, other):
    return ww.Estimate(one.value - other.value, np.hypot(one.stderr, other.stderr), 0)


def test_one_asset_has_the_law_that_a_mesh_finds(seed):
    model, _, (price, *_) = NOTES["phoenix"]
    found = ww.price(model, PHOENIX, n_paths=2**19, rng=seed)
    assert in_long_steps(found)
    assert_close(found, price, power=0.02)


@pytest.mark.parametrize(
    "vol", [SKEW, lambda t, s: 0.3 * (s / 100 + 0.2) ** -0.5, ww.Surface([1], [100], [[0.2]])]
)
def test_prices_and_slopes_on_one_asset_are_those_of_a_mesh(vol, seed):
    dividend = ww.Dividends([0.3], cash=[3], continuous=0.01)
    model = ww.LocalVol(spot=100, rate=ww.Curve([0.5, 1], [0.01, 0.06]), vol=vol, dividend=dividend)
    job = model, ww.Put(95), 1.0
    found, right = ww.greeks(*job, n_paths=2**18, rng=seed), ww.greeks(*job)
    assert "with long steps" in found.vega.explain()
    for name in ("price", "delta", "vega", "rho"):
        truth = getattr(right, name)
        assert_close(between(getattr(found, name), truth), 0, power=0.02 * abs(truth.value))


@pytest.mark.parametrize("correlation", [0.9, -0.6])
def test_a_pair_keeps_its_dependence(correlation, seed):
    model = ww.LocalVol(spot=[100, 100], rate=0.02, vol=[SKEW, 0.3], correlation=correlation)
    exchange = ww.Basket(ww.Call(0), [1, -1])
    found = ww.price(model, exchange, 0.25, tol=0.003, rng=seed)
    fine = ww.price(model, exchange, ww.Grid(0.25, 500), n_paths=2**14, rng=seed + 1)
    assert in_long_steps(found)
    assert_close(between(found, fine), 0, power=0.008)


@pytest.mark.parametrize("factor", [1.1, 0.5])
def test_a_prepared_pricer_follows_the_spots_within_its_tables_and_beyond(factor, seed):
    model = ww.LocalVol(spot=[100, 100], rate=0.02, vol=[SKEW, SKEW], correlation=0.3)
    moved, put = dataclasses.replace(model, spot=[100 * factor, 100]), ww.WorstOf(ww.Put(100))
    found = ww.prepare(model, put, 1.0, n_paths=2**15, rng=seed).price(moved)
    assert in_long_steps(found)
    assert "prepared tuning" not in found.explain()
    fresh = ww.price(moved, put, 1.0, n_paths=2**15, rng=seed + 1)
    assert_close(between(found, fresh), 0, power=0.05)


@pytest.mark.parametrize(
    ("vol", "payoff", "reason"),
    [
        (lambda t, s: 0.2 + 0.1 * t + 0 * s, ww.Put(100), "a function of time"),
        (ww.Surface([1], [70, 100], [[1e-4, 0.2]]), ww.Put(100), "comes near to 0"),
        (SKEW, ww.Average(ww.Put(100)), "between its dates"),
    ],
)
def test_what_has_no_tables_says_why(vol, payoff, reason):
    found = ww.price(ww.LocalVol(spot=100, rate=0, vol=vol), payoff, 1.0, n_paths=2**11, rng=0)
    assert not in_long_steps(found)
    assert reason in found.explain()


def test_twin_assets_stay_together(seed):
    smile = ww.Surface([1], [60, 80, 100, 120, 150], [[0.2, 0.4, 0.12, 0.4, 0.2]])
    twins = ww.LocalVol(spot=[100, 100], rate=0, vol=smile, correlation=1)
    gap = ww.Contract(lambda path: path.pay(1, abs(path.at(1)[0] - path.at(1)[1])))
    assert ww.price(twins, gap, n_paths=4096, rng=seed).value == 0
