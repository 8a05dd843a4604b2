"""Diffusions near a zero of their vol, and near infinity."""

import ctypes
import math
from dataclasses import replace

import numpy as np
import pytest
from oracles import assert_close
from scipy.integrate import quad
from scipy.stats import ncx2, norm

import wienerwalk as ww


def root(t, x):
    return np.sqrt(np.maximum(x, 0))


ABSORBED = ww.Diffusion(start=1, drift=0, vol=root)  # by time 2, with the chance 1 / e
CEV = ww.LocalVol(spot=1, rate=0, vol=lambda t, s: s**-0.5)
NO_TOUCH = ww.KnockOut(ww.Cash(), lower=0)


def cir(dimension):
    return ww.Diffusion(start=0.25, drift=lambda t, x: dimension / 4 - x, vol=root)


@pytest.mark.parametrize(
    ("job", "model", "payoff"),
    [
        (ww.price, cir(1.5), NO_TOUCH),
        (ww.optimal_stopping, cir(1), ww.DigitalPut(0)),
        (ww.price, CEV, NO_TOUCH),
        (ww.price, CEV, ww.DigitalPut(0)),
        (ww.price, ww.Diffusion(start=1, drift=0, vol=lambda t, x: abs(x) ** 0.5), NO_TOUCH),
        (
            ww.price,
            ww.Diffusion(start=0.3, drift=0, vol=lambda t, x: root(t, x * (1 - x))),
            ww.DigitalCall(1),
        ),
        (
            ww.price,
            ww.BlackScholes(spot=1, rate=0, vol=0.5, dividend=ww.Dividends([1], cash=0.5)),
            ww.DigitalPut(0),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Paths that reach")
def test_a_level_that_no_clock_resolves_warns(job, model, payoff):
    with pytest.warns(ww.AccuracyWarning, match="a barrier or a jump at"):
        job(model, payoff, 2.0, n_paths=1024, rng=0)


@pytest.mark.parametrize(
    ("model", "payoff", "truth"),
    [
        (ABSORBED, NO_TOUCH, 1 - 1 / math.e),
        (ABSORBED, ww.DigitalPut(0), 1 / math.e),
        (CEV, ww.DigitalPut(1e-6), 1 / math.e),
        (cir(8), NO_TOUCH, 1),
        (cir(14), ww.KnockOut(ww.Cash(), lower=1e-6), 1),
        (
            ww.Diffusion(start=100, drift=0, vol=lambda t, x: x),
            ww.DigitalPut(0.5),
            norm.cdf((math.log(0.005) + 1) / 2**0.5),
        ),
        (
            ww.BlackScholes(spot=1, rate=0, vol=0.2, dividend=ww.Dividends([1, 9], cash=[0.02, 1])),
            NO_TOUCH,
            1,
        ),
        (ww.Diffusion(start=1, drift=0, vol=lambda t, x: 0.3 * x), NO_TOUCH, 1),
    ],
)
def test_other_levels_near_a_zero_are_right(model, payoff, truth, seed):
    assert_close(ww.price(model, payoff, 2.0, rng=seed), truth, power=0.005)


def test_a_mesh_does_not_cross_a_point_where_paths_stay():
    model = ww.Diffusion(start=1, drift=0, vol=lambda t, x: abs(x) ** 0.5)
    put = quad(lambda level: ncx2.sf(2, 2, 2 * level), 0, 1)[0]
    assert_close(ww.price(model, ww.Put(1), 2.0), put, power=2e-5)


@pytest.mark.parametrize(
    "model",
    [
        ww.LocalVol(spot=1, rate=0, vol=lambda t, s: 0.5 * s),
        ww.LocalVol(spot=1, rate=0, vol=lambda t, s: np.sqrt(t / 2) * s),
        ww.Diffusion(start=1, drift=0, vol=lambda t, x: 0.5 * x * x),
    ],
)
def test_a_strict_local_martingale_loses_its_mean(model, seed):
    """The price is the inverse of a Bessel process of three dimensions."""
    mean = 2 * norm.cdf(2) - 1
    put = quad(lambda r: (r - 1) * (norm.pdf(r, 1, 0.5) - norm.pdf(r, -1, 0.5)), 1, 10)[0]
    assert_close(ww.price(model, ww.Identity(), 1.0, tol=0.004, rng=seed), mean, power=0.004)
    assert_close(ww.price(model, ww.Put(1), 1.0, rng=seed), put, power=0.002)


def test_lognormal_sabr_does_not_overflow(seed):
    terms = {"correlation": -0.5, "assets": 1}
    sabr = ww.Diffusion(start=[1, 0.3], drift=0, vol=lambda t, x: [x[0] * x[1], x[1]], **terms)
    in_logs = ww.Diffusion(
        start=[0, 0.3],
        drift=lambda t, x: [-(x[1] ** 2) / 2, 0],
        vol=lambda t, x: [x[1], x[1]],
        **terms,
    )
    put = ww.price(in_logs, ww.StatePayoff(lambda t, x: np.maximum(1 - np.exp(x), 0)), 1, rng=seed)
    found = ww.price(sabr, ww.Put(1), 1.0, rng=seed)
    assert abs(found.value - put.value) < 4.5 * math.hypot(found.stderr, put.stderr) < 0.003


def test_a_pricer_tames_the_market_that_its_spot_jumps_to(seed):
    model = ww.LocalVol(spot=1, rate=0, vol=lambda t, s: 0.1 * s)
    found = ww.prepare(model, ww.Put(6), 1.0, rng=seed).price(replace(model, spot=6))
    put = quad(lambda r: (r - 1) * (norm.pdf(r, 1, 0.6) - norm.pdf(r, -1, 0.6)), 1, 10)[0]
    assert_close(found, 6 * put, power=0.02)


@pytest.mark.filterwarnings("ignore:The payoff rests on rare events")
def test_a_vol_that_grows_slowly_warns_and_is_not_tamed(seed):
    model = ww.LocalVol(spot=100, rate=0, vol=lambda t, s: 0.25 + 0.4 * abs(np.log(s / 100)))
    with pytest.warns(ww.AccuracyWarning, match="Cap vol"):
        assert ww.price(model, ww.Identity(), 5.0, rng=seed).value > 98


def test_a_grid_of_the_users_own_keeps_eulers_steps(seed):
    terms = {"drift": [1000, 0], "vol": lambda t, x: [x[0] * x[1], 0], "assets": 1}
    model = ww.Diffusion(start=[0, 0.35], **terms)
    second_moment = 0.0
    for year in range(20):
        second_moment = second_moment * (1 + 0.35**2) + 2e6 * year + 1e6
    square = ww.price(model, ww.StatePayoff(lambda t, x: x * x), ww.Grid(20, 20), rng=seed)
    assert_close(square, second_moment, power=0.02 * second_moment)


def test_compiled_code_is_not_asked_for_vast_values(seed):
    asked = []
    vol = ctypes.CFUNCTYPE(*[ctypes.c_double] * 3)(lambda t, x: asked.append(x) or 20.0)
    ww.price(ww.Diffusion(start=500, drift=0, vol=vol), ww.Call(500), 1.0, n_paths=256, rng=seed)
    assert 0 < min(asked) < max(asked) < 1000


@pytest.mark.filterwarnings("ignore:The price barely settles", "ignore:The clocks converge")
def test_steps_that_leap_over_a_point_where_paths_stay_warn(seed):
    model = ww.Diffusion(start=0.3, drift=0, vol=lambda t, x: abs(x * (1 - x)) ** 0.5)
    with pytest.warns(ww.AccuracyWarning, match="should stay there"):
        ww.price(model, ww.Put(0.5), 1.0, n_paths=1024, rng=seed)


def test_a_contracts_test_of_survival_is_no_barrier_at_zero(seed):
    alive = ww.KnockOut(ww.Cash(), lower=0.5)
    tested = ww.Contract(lambda path: path.pay(2, path.at(2, alive) > 0))
    plain = ww.price(CEV, alive, 2.0)
    assert ww.price(CEV, tested, rng=seed).value == pytest.approx(plain.value, abs=0.003)
