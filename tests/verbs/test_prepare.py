"""A prepared pricer, against closed forms and against fresh calls."""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context

import nestings
import numpy as np
import pandas as pd
import pytest
from oracles import SIGMAS, assert_close, black, heston_european, no_touch
from scipy.stats import norm

import wienerwalk as ww

STOCK = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
TRIO = ww.BlackScholes(spot=[100] * 3, rate=0.03, vol=0.25, correlation=0.5)
TERMS = {"v0": 0.04, "kappa": 2.0, "theta": 0.04, "vol_of_vol": 0.3, "rho": -0.7}
HESTON = ww.Heston(spot=100, rate=0.03, **TERMS)
QUARTERS = np.arange(1, 5) / 4
AFRESH = "Not used: the prepared tuning"


def call(model, strike=100, horizon=1.0):
    growth = math.exp(model.rate * horizon)
    return black(model.spot * growth, strike, model.vol**2 * horizon) / growth


def geometric_call(model, strike=100):
    variance = model.vol**2 * np.minimum.outer(QUARTERS, QUARTERS).mean()
    drift = (model.rate - model.vol**2 / 2) * QUARTERS.mean()
    return black(model.spot * math.exp(drift + variance / 2), strike, variance) / math.exp(
        model.rate
    )


def autocallable(fixed=None):
    def terms(path):
        for t in QUARTERS:
            worst = np.min(path.at(t) / (path.at(0) if fixed is None else fixed))
            path.end(t, 100 + 8 * t, when=worst >= 1)
        path.pay(1, np.where(worst < 0.7, 100 * worst, 100))

    return ww.Contract(terms)


def assert_agree(one, other, power, note=""):
    errors = np.hypot(one.stderr, other.stderr)
    assert np.all(errors <= power), note
    assert np.all(np.abs(one.value - other.value) <= SIGMAS * errors + 1e-5 * power), note


@pytest.mark.parametrize("budget", [{"n_paths": 4096}, {"tol": 0.05}, {"n_paths": 300}])
def test_in_its_own_market_it_is_price(budget, seed):
    pricer = ww.prepare(TRIO, autocallable(), rng=seed, **budget)
    assert (
        pricer.price()
        == pricer.price(replace(TRIO))
        == ww.price(TRIO, autocallable(), rng=seed, **budget)
    )


@pytest.mark.parametrize("spot", [60, 97, 140])
@pytest.mark.parametrize("vol", [0.05, 0.2, 0.23, 0.6])
@pytest.mark.parametrize("points", ["auto", "random"])
def test_far_markets_match_a_closed_form(spot, vol, points, seed):
    payoff, market = (
        ww.Average(ww.Call(55), dates=QUARTERS, geometric=True),
        replace(STOCK, spot=spot, vol=vol),
    )
    pricer = ww.prepare(STOCK, payoff, 1.0, n_paths=8192, points=points, rng=seed)
    assert_close(
        pricer.price(market), geometric_call(market, 55), power=0.01 if points == "auto" else 0.6
    )


@pytest.mark.parametrize("changes", [{"rate": 0.01}, {"dividend": 0.04}, {"correlation": 0.8}])
@pytest.mark.parametrize("vol", [0.25, [0.2, 0.3, 0.4]])
def test_every_number_of_a_basket_may_change(changes, vol, seed):
    market = replace(TRIO, spot=[90, 100, 115], vol=vol, **changes)
    for payoff, same in (
        (autocallable(), autocallable(100)),
        (ww.Basket(ww.Call(300), [1] * 3),) * 2,
    ):
        found = ww.prepare(TRIO, payoff, 1.0, n_paths=2**14, rng=seed).price(market)
        assert AFRESH not in found.explain()
        assert_agree(
            found, ww.price(market, same, 1.0, n_paths=2**14, points="auto", rng=seed + 1), 0.1
        )


def test_nothing_is_traced_again(seed):
    runs = []

    def vol(t, s):
        runs.append("vol")
        return 2 / np.sqrt(s)

    def terms(path):
        runs.append("terms")
        path.pay(1, np.maximum(path.at(1) - path.at(0), 0))

    smile = ww.LocalVol(spot=100, rate=0, vol=vol)
    markets = [replace(smile, spot=90), replace(smile, rate=0.02)]
    pricer = ww.prepare(smile, ww.Contract(terms), n_paths=1024, rng=seed)
    runs.clear()
    assert pricer.price(markets).value.shape == pricer.greeks(markets).delta.value.shape == (2,)
    assert not runs


@pytest.mark.parametrize(
    "name", sorted(nestings.MODELS.keys() - {"fbm", "volterra", "fractional", "integrated"})
)
@pytest.mark.filterwarnings("ignore::wienerwalk.AccuracyWarning")
def test_a_new_spot_is_a_jump_that_a_history_could_show(name, seed):
    """For random nestings of every payoff, with cash flows, on random clocks."""
    for case in range(4):
        rng = np.random.default_rng([seed, case])
        model, clock = nestings.MODELS[name](rng), nestings.clock(rng)
        payoff = nestings.payoff(rng, model, 2)
        field, assets = "spot" if hasattr(model, "spot") else "start", nestings.assets_of(model)
        if "PathPayoff" in repr(payoff):  # which would see the history's extra node
            continue
        before = np.ravel(getattr(model, field))
        after, seen = before.copy(), slice(math.prod(assets))
        after[seen] *= rng.uniform(0.8, 1.2, math.prod(assets))
        moved = replace(model, **{field: after.reshape(np.shape(getattr(model, field)))[()]})
        history = [0, 1e-8], np.reshape([before[seen], after[seen]], (2, *assets))
        found = ww.prepare(model, payoff, clock, n_paths=3000, rng=rng).price(moved)
        expected = ww.price(model, payoff, clock, history=history, n_paths=3000, rng=rng)
        assert_agree(found, expected, 0.1, f"{payoff!r} on {moved!r} and {clock!r}")


def test_what_is_fixed_stays_fixed(seed):
    lower = replace(STOCK, spot=90)
    for payoff in (
        ww.Contract(lambda path: path.pay(1, np.maximum(path.at(1) - path.at(0), 0))),
        ww.Contract(
            lambda path: path.pay(1, np.maximum(path.at(1) - path.at(0, ww.Identity()), 0))
        ),
        ww.PathPayoff(lambda t, x: np.maximum(x[:, -1] - x[:, 0], 0), dates=[1]),
    ):
        pricer = ww.prepare(STOCK, payoff, 1.0, n_paths=2**14, rng=seed)
        assert_close(pricer.price(lower), call(lower), power=0.01)
        assert_close(pricer.greeks(lower).delta, norm.cdf(math.log(0.9) / 0.2 + 0.35), power=0.005)


@pytest.mark.parametrize("history", [None, ([0, 0.5], [100, 100])])
def test_a_ladder_may_cross_a_barrier(history, seed):
    left, spots = 0.5 if history else 1.0, [100, 112, 115, 130]
    pricer = ww.prepare(
        STOCK, ww.KnockOut(ww.Cash(), upper=115), 1.0, history=history, rng=seed, tol=1e-3
    )
    ladder = pricer.price([replace(STOCK, spot=spot) for spot in spots])
    expected = [no_touch(spot, 115, 0.05, 0.2, left) if spot < 115 else 0 for spot in spots]
    assert_close(ladder, expected, power=3e-3)
    rebate = ww.KnockOut(ww.Cash(), upper=115, rebate=7)
    pricer = ww.prepare(STOCK, rebate, 1.0, history=history, n_paths=1024, rng=seed)
    assert pricer.price(replace(STOCK, spot=130)).value == pytest.approx(7)


def test_with_a_history_todays_price_moves_by_the_spots_factor(seed):
    asian, times = ww.Average(ww.Call(100), dates=QUARTERS), [0, 0.25, 0.4]
    pricer = ww.prepare(STOCK, asian, 1.0, history=(times, [100, 110, 120]), n_paths=4096, rng=seed)
    terms = {"history": (times, [100, 110, 108]), "n_paths": 4096, "rng": seed + 1}
    found, expected = pricer.greeks(replace(STOCK, spot=90)), ww.greeks(STOCK, asian, 1.0, **terms)
    assert_agree(pricer.price(replace(STOCK, spot=90)), expected.price, 0.01)
    for name in ("price", "delta", "gamma", "theta", "vega", "rho"):
        assert_agree(getattr(found, name), getattr(expected, name), 0.05, name)


@pytest.mark.parametrize(
    ("payoff", "price", "delta"),
    [
        (ww.Call(100), 30, 1),
        (ww.PathPayoff(lambda t, x: x[:, -1] - 100), 30, 1),
        (ww.Maximum(ww.Call(100)), 30, 0),
        (ww.KnockOut(ww.Call(100), upper=120), 0, 0),
        (ww.Average(ww.Call(90), dates=[1]), 10, 0),
        (ww.Contract(lambda path: path.pay(1, path.at(1) - 90)), 10, 0),
    ],
)
def test_a_jump_at_the_horizon_moves_all_that_is_not_fixed(payoff, price, delta):
    pricer = ww.prepare(STOCK, payoff, 1.0, history=([0, 1], [100, 100]))
    moved = replace(STOCK, spot=130)
    found = pricer.price(moved), pricer.greeks(moved).price, pricer.greeks(moved).delta
    assert [figure.value for figure in found] == pytest.approx([price, price, delta])


def test_theta_after_a_jump_averages_the_new_spot(seed):
    asian, moved = ww.Average(ww.Call(100)), replace(STOCK, spot=110)
    found = ww.prepare(STOCK, asian, 1.0, n_paths=4096, rng=seed).greeks(moved)
    assert_agree(found.theta, ww.greeks(moved, asian, 1.0, n_paths=4096, rng=seed).theta, 0.1)


@pytest.mark.parametrize(
    ("model", "name", "payoff"),
    [
        (TRIO, "spot", autocallable()),
        (TRIO, "vol", autocallable()),
        (TRIO, "rate", ww.Basket(ww.Call(300), [1] * 3)),
        (STOCK, "vol", ww.Maximum(ww.Call(100), dates=QUARTERS)),
        (replace(HESTON, vol_of_vol=0.4), "vol_of_vol", ww.Call(100)),  # just at Feller's bound
    ],
)
def test_figures_are_smooth_in_the_market(model, name, payoff, seed):
    """Second differences are far below the error, with the own market in the middle."""
    pricer, own = ww.prepare(model, payoff, 1.0, n_paths=4096, rng=seed), getattr(model, name)
    found = pricer.price(
        [replace(model, **{name: np.multiply(own, 1 + k * 1e-6)[()]}) for k in range(-2, 3)]
    )
    assert np.abs(np.diff(found.value, 2)).max() < 1e-3 * found.stderr.min()
    assert np.diff(found.value).all()


@pytest.mark.parametrize(("prepared", "asked"), [(0.3, 0.45), (0.3, 1.2), (1.0, 0.2)])
def test_heston_across_the_feller_condition(prepared, asked, seed):
    pricer = ww.prepare(replace(HESTON, vol_of_vol=prepared), ww.Call(100), 1.0, tol=0.01, rng=seed)
    truth = heston_european(100, 1.0, spot=80, rate=0.03, **TERMS | {"vol_of_vol": asked})
    assert_close(pricer.price(replace(HESTON, spot=80, vol_of_vol=asked)), truth, power=0.03)


def test_a_leg_that_comes_within_reach_is_found(seed):
    """No path of the kept design meets it, and it is most of the price."""
    payoff = ww.PathPayoff(
        lambda t, x: np.minimum(x[:, -1], 100) + 1e9 * (x[:, -1] > 600), dates=[1]
    )
    market = replace(STOCK, spot=140, vol=0.27)
    found = ww.prepare(STOCK, payoff, 1.0, n_paths=8192, rng=seed).price(market)
    digital = norm.cdf((math.log(140 / 600) + 0.05) / 0.27 - 0.27 / 2) * math.exp(-0.05)
    assert_close(found, 140 - call(market) + 1e9 * digital, power=2)
    assert AFRESH in found.explain()


def test_a_market_that_is_tuned_afresh_does_not_chase_the_prepared_tol(seed):
    def cev(scale):
        return ww.LocalVol(spot=100, rate=0, vol=lambda t, s: scale / np.sqrt(s))

    pricer = ww.prepare(cev(0.8), ww.Call(150), 1.0, tol=1e-7, rng=seed)
    found = pricer.price(cev(3))
    assert "Not used: the prepared tuning" in found.explain()
    assert_agree(found, ww.price(cev(3), ww.Call(150), 1.0, tol=0.003, rng=seed + 1), 0.03)


def test_a_ladder_of_plain_spots_keeps_the_labels(seed):
    market = replace(STOCK, spot=pd.Series({"A": 100, "B": 50}), correlation=0.5)
    pricer = ww.prepare(market, ww.Basket(ww.Identity(), [1, 0]), 1.0, n_paths=4096, rng=seed)
    assert pricer.price(replace(market, spot=[90, 60])).value == pytest.approx(90, abs=0.1)


def test_objects_of_one_class_differ_in_their_numbers_alone(seed):
    @dataclass
    class Flat:
        vol: float

        def __call__(self, t, s):
            return self.vol + 0 * s

    market = ww.LocalVol(spot=100, rate=STOCK.rate, vol=Flat(0.2))
    found = ww.prepare(market, ww.Call(100), 1.0, rng=seed).price(replace(market, vol=Flat(0.4)))
    assert_close(found, call(replace(STOCK, vol=0.4)), power=0.05)


def test_a_stiffer_drift_gets_its_own_clocks(seed):
    def pulled(rate):
        return ww.Diffusion(start=1, drift=lambda t, x: -rate * x, vol=1)

    square = ww.StatePayoff(lambda t, x: x * x)
    found = ww.prepare(pulled(1), square, 1.0, n_paths=4096, rng=seed).price(pulled(100))
    assert_close(found, 1 / 200, power=5e-4)
    assert "shorter steps" in found.explain()


def test_lists_of_models_and_of_payoffs(seed):
    strikes, markets = (
        [80, 100, 260],
        [replace(STOCK, spot=s, vol=v) for s, v in ((90, 0.2), (100, 0.3))],
    )
    payoffs = [ww.Average(ww.Call(k), dates=QUARTERS, geometric=True) for k in strikes]
    pricer = ww.prepare(STOCK, payoffs, 1.0, n_paths=4096, rng=seed)
    found, risk = pricer.price(markets), pricer.greeks(markets)
    truth = np.array([[geometric_call(market, k) for k in strikes] for market in markets])
    assert_close(found, truth, power=0.02 * truth)
    assert np.array_equal(found.value[1], pricer.price(markets[1]).value)
    assert np.array_equal(risk.gamma.value[0], pricer.greeks(markets[0]).gamma.value)
    assert risk.by_parameter["vol"].value.shape == risk.theta.value.shape == (2, 3)
    assert "model[1], Average" in repr(risk)
    assert "For model[0]" in risk.explain()


def test_greeks_do_not_depend_on_the_order_of_calls(seed):
    markets = [replace(HESTON, spot=95), replace(HESTON, v0=0.05)]
    one, other = (ww.prepare(HESTON, ww.Put(100), 1.0, n_paths=1024, rng=seed) for _ in range(2))
    forwards = [one.greeks(market).gamma for market in markets]
    assert forwards[::-1] == [other.greeks(market).gamma for market in markets[::-1]]


def test_executors_threads_and_pickles_change_nothing(seed):
    market, terms = replace(TRIO, spot=[95, 100, 105], vol=0.3), {"n_paths": 4096, "rng": seed}
    here = ww.prepare(TRIO, autocallable(), n_threads=1, **terms)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = ww.prepare(TRIO, autocallable(), executor=pool, n_threads=2, **terms)
        price, risk = there.price(market), there.greeks(market)
    assert price == here.price(market) == pickle.loads(pickle.dumps(there)).price(market)
    assert risk.gamma == here.greeks(market).gamma == pickle.loads(pickle.dumps(risk)).gamma


@pytest.mark.parametrize("name", ["fbm", "rough"])
def test_models_with_memory(name, seed):
    rng = np.random.default_rng(seed)
    own, clock = nestings.MODELS[name](rng), ww.Grid(0.5, 8)
    market = replace(own, hurst=0.3, **({"spot": 1.1} if name == "rough" else {}))
    payoff = ww.Average(ww.Call(1 if name == "rough" else 0), dates=[0.25, 0.5])
    found = ww.prepare(own, payoff, clock, n_paths=8192, rng=rng).price(market)
    assert_agree(
        found, ww.price(market, payoff, clock, n_paths=8192, points="random", rng=rng), 0.005
    )


LABELLED = ww.BlackScholes(spot=pd.Series({"a": 90, "b": 110}), rate=0, vol=0.2)
PAYER = replace(STOCK, dividend=ww.Dividends([0.5], cash=2))


@pytest.mark.parametrize(
    ("own", "other", "words"),
    [
        (STOCK, HESTON, "model is a Heston, but the prepared one is a BlackScholes"),
        (STOCK, TRIO, "model.spot is a sequence of 3, but the prepared one is a number"),
        (TRIO, replace(TRIO, spot=[1, 2], vol=0.2, dividend=0, correlation=0), "sequence of 2"),
        (STOCK, replace(STOCK, rate=ww.Curve([1], [0.05])), "model.rate is a Curve"),
        (
            PAYER,
            replace(STOCK, dividend=ww.Dividends([0.6], cash=2)),
            r"model.dividend.times is \(0.6",
        ),
        (STOCK, [STOCK, PAYER], r"model\[1\].dividend is a Dividends"),
        (
            LABELLED,
            ww.BlackScholes(spot=pd.Series({"b": 1, "a": 1}), rate=0, vol=0.2),
            "list of model.s assets",
        ),
        (
            ww.Diffusion(start=1, drift=0, vol=lambda t, x: 1 + t),
            ww.Diffusion(start=1, drift=0, vol=lambda t, x: 1 + x * x),
            "model.vol is the function",
        ),
        (STOCK, [], "the list is empty"),
    ],
)
def test_another_structure_is_refused(own, other, words):
    pricer = ww.prepare(own, ww.BestOf(ww.Call(100)), 1.0, n_paths=256)
    for member in (pricer.price, pricer.greeks):
        with pytest.raises(ValueError, match=words):
            member(other)


def test_a_dict_of_models_names_the_results(seed):
    stock = ww.BlackScholes(spot=100, rate=0.03, vol=0.2)
    pricer = ww.prepare(stock, ww.Call(100), 1, rng=seed)
    markets = {"crash": replace(stock, spot=70, vol=0.4), "calm": replace(stock, vol=0.1)}
    prices, risk = pricer.price(markets), pricer.greeks(markets)
    assert prices["calm"].value == pricer.price(markets["calm"]).value
    assert risk.delta["crash"].value == pricer.greeks(markets["crash"]).delta.value
    assert [*prices.to_frame().index] == ["crash", "calm"]
    assert "crash" in str(risk)
