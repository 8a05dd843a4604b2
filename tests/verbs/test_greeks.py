"""Sensitivities against closed forms, published tables and QuantLib, and what does not exist."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracles import SIGMAS, american, assert_close, black, no_touch
from scipy.optimize import brentq
from scipy.stats import norm
from term_sheets import autocall

import wienerwalk as ww
from validation import formulas as right
from validation import greeks

STOCK = ww.BlackScholes(spot=100, rate=0.03, vol=0.15)
HESTON = ww.Heston(spot=100, rate=0, v0=0.04, kappa=2, theta=0.05, vol_of_vol=0.2, rho=-0.5)
ROUGH = ww.RoughBergomi(spot=100, rate=0.02, hurst=0.2, eta=1.2, rho=-0.7, xi0=0.05)
FEW = {"n_paths": 4096}


def call(spot=100, vol=0.15, rate=0.03, horizon=1.0, strike=100, dividend=0.0):
    forward = spot * math.exp((rate - dividend) * horizon)
    return math.exp(-rate * horizon) * black(forward, strike, vol**2 * horizon)


def slope(function, name, at, step=1e-4, **others):
    return right.slope(lambda x: function(**{name: x}, **others), at, step)


def bend(function, at=100, step=0.05):
    return (function(at + step) + function(at - step) - 2 * function(at)) / step**2


@pytest.mark.parametrize(
    ("model", "horizon", "published"),
    [
        (replace(STOCK, spot=90), 1, (0.3345428, 0.02697176, 32.770682)),
        (STOCK, 1, (0.6083419, 0.02560926, 38.413892)),
        (ww.BlackScholes(spot=98, rate=0.1, vol=0.01), 0.25, (0.8319648, 0.5125942, 12.307387)),
    ],
)
def test_benchop(model, horizon, published, rng):
    """von Sydow et al. (2015), with the challenging set last."""
    found = ww.greeks(model, ww.Call(100), horizon, rng=rng)
    for figure, value in zip((found.delta, found.gamma, found.vega), published, strict=True):
        assert_close(figure, value, power=2e-5 * value, slack=2e-7 * value)
    terms = {"spot": model.spot, "vol": model.vol}
    theta = -slope(call, "horizon", horizon, rate=model.rate, **terms)
    assert_close(found.theta, theta, power=1e-3)
    assert_close(found.rho, slope(call, "rate", model.rate, horizon=horizon, **terms), power=1e-3)


@pytest.mark.long
def test_the_autocallable(rng):
    """By a NumPy simulation that integrates each step's common factor."""
    stocks = ww.BlackScholes(spot=[100] * 3, rate=0.03, vol=0.25, correlation=0.5)
    found = ww.greeks(stocks, ww.Contract(autocall), n_paths=2**17, rng=rng)
    assert_close(found.delta, 0.276, power=0.002, slack=0.001)
    assert_close(found.vega, -84.6 / 3, power=0.1, slack=0.03)
    assert np.allclose(found.gamma.value, found.gamma.value.T, rtol=1e-12)
    assert_close(
        replace(
            found.gamma, **{k: getattr(found.gamma, k).diagonal() for k in ("value", "stderr")}
        ),
        -0.0190,
        power=0.0015,
        slack=0.0005,
    )


@pytest.mark.long
@pytest.mark.parametrize("family", range(len(greeks.FAMILIES)))
def test_a_slice_of_the_audit(family, seed):
    for number in (family, family + len(greeks.FAMILIES)):
        for figure in greeks.run(seed, number, FEW):
            assert abs(figure.errors) < 5, figure.text


@pytest.mark.parametrize("barrier", [99.5, 100.5])
@pytest.mark.parametrize("sampled", [False, True])
def test_half_a_percent_from_a_barrier(barrier, sampled, rng):
    payoff = own = ww.KnockOut(ww.Cash(), **{"lower" if barrier < 100 else "upper": barrier})
    if sampled:
        payoff = ww.Contract(lambda path: path.pay(1, path.at(1, own)))
    found, terms = ww.greeks(STOCK, payoff, 1, n_paths=2**16, rng=rng), {"barrier": barrier}
    terms |= {"spot": 100, "rate": 0.03, "vol": 0.15, "horizon": 1}

    def along(name):
        return lambda x: no_touch(**terms | {name: x})

    assert_close(found.delta, right.slope(along("spot"), 100, 0.01), power=1e-3)
    assert_close(found.vega, right.slope(along("vol"), 0.15, 1e-4), power=0.03)
    assert_close(found.gamma, bend(along("spot")), power=2e-3 if sampled else 1e-4)
    assert_close(found.theta, -right.slope(along("horizon"), 1, 1e-3), power=0.2)


def test_each_value_of_a_curve(rng):
    ends, vols, rates = [0.3, 0.6, 2], np.array([0.1, 0.3, 0.2]), np.array([0.01, 0.05, 0.02])
    spans, model = (
        np.array([0.3, 0.3, 0.4]),
        replace(STOCK, dividend=ww.Curve([1, 3], [0.02, 0.04])),
    )
    model = replace(model, vol=ww.Curve(ends, vols), rate=ww.Curve(ends, rates))
    terms = {"vol": math.sqrt(vols**2 @ spans), "rate": rates @ spans, "dividend": 0.02}

    def along(name):
        return right.slope(lambda x: call(**terms | {name: x}), terms[name], 1e-4)

    found = ww.greeks(model, ww.Call(100), 1, n_paths=2**16, rng=rng)
    vegas = along("vol") * vols * spans / terms["vol"]
    assert_close(found.by_parameter["vol"], vegas, power=0.01)
    assert_close(found.vega, vegas.sum(), power=0.01)
    assert_close(found.by_parameter["rate"], along("rate") * spans, power=1e-3)
    assert_close(found.by_parameter["dividend"], [along("dividend"), 0], power=1e-3)
    gamma = bend(lambda spot: call(spot, **terms))
    theta = 0.01 * call(**terms) + slope(call, "spot", 100, **terms) - 50 * gamma
    assert_close(found.theta, theta, power=1e-3, slack=1e-5)


@pytest.mark.long
def test_the_buckets_of_a_payoff_with_several_jumps(rng):
    payoff = ww.KnockOut(ww.Identity(), lower=90, dates=[0.25, 0.5, 0.75, 1])
    flat = ww.Surface([1], np.linspace(60, 160, 70), np.full((1, 70), 0.15))
    found = ww.greeks(ww.LocalVol(spot=100, rate=0.03, vol=flat), payoff, 1, n_paths=2**15, rng=rng)
    assert found.by_parameter["vol"].value.sum() == pytest.approx(found.vega.value, rel=1e-9)
    assert_close(found.vega, ww.greeks(STOCK, payoff, 1, **FEW, rng=rng).vega.value, power=30)


@pytest.mark.parametrize("payoff", [ww.Call(100), ww.DigitalCall(100), ww.Average(ww.Call(100))])
def test_the_buckets_of_a_surface(payoff, rng):
    """On a flat surface, each row's are a curve's one."""
    flat = ww.Surface([0.5, 1], np.linspace(60, 160, 40), np.full((2, 40), 0.15))
    model = ww.LocalVol(spot=100, rate=0.03, vol=flat)
    found = ww.greeks(model, payoff, 1, n_paths=2**14, rng=rng)
    buckets, curve = found.by_parameter["vol"], ww.Curve([0.5, 1], [0.15, 0.15])
    rows = ww.greeks(replace(STOCK, vol=curve), payoff, 1, **FEW, rng=rng).by_parameter["vol"].value
    assert buckets.value.shape == (2, 40)
    assert buckets.value.sum() == pytest.approx(found.vega.value, rel=1e-9)
    assert_close(found.vega, rows.sum(), power=0.03 * abs(rows.sum()))
    errors = buckets.stderr.sum(axis=1)
    assert np.all(np.abs(buckets.value.sum(axis=1) - rows) < 2 * errors)
    assert np.abs(buckets.value.sum(axis=1) / rows - 1).max() < 0.2


@pytest.mark.parametrize("points", ["auto", "random"])
@pytest.mark.parametrize("equal", [False, True])
def test_each_pair_of_a_correlation(points, equal, rng):
    """An exchange option, by Margrabe's formula. The middle asset plays no part."""
    matrix = 0.4 if equal else [[1, -0.3, 0.4], [-0.3, 1, 0.2], [0.4, 0.2, 1]]
    model = ww.BlackScholes(spot=[100, 50, 95], rate=0.03, vol=[0.2, 0.5, 0.3], correlation=matrix)

    def value(x=100, y=95, a=0.2, b=0.3, rho=0.4):
        return black(x, y, a * a + b * b - 2 * rho * a * b)

    terms = {"n_paths": 2**15, "points": points, "rng": rng}
    found = ww.greeks(model, ww.Basket(ww.Call(0), [1, 0, -1]), 1, **terms)
    pairs = np.zeros((3, 3))
    pairs[0, 2] = pairs[2, 0] = slope(value, "rho", 0.4)
    assert_close(found.by_parameter["correlation"], pairs, power=0.15, slack=1e-7)
    assert_close(found.vega, [slope(value, "a", 0.2), 0, slope(value, "b", 0.3)], power=0.6)
    gammas = bend(value) * np.outer(*[[1, 0, -100 / 95]] * 2)
    assert_close(found.gamma, gammas, power=5e-4, slack=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("vol_of_vol", [0.2, 0.7])
def test_hestons_parameters(vol_of_vol, rng):
    model = replace(HESTON, vol_of_vol=vol_of_vol)
    found = ww.greeks(model, ww.Call(105), 1, n_paths=2**14, rng=rng)
    terms = {name: getattr(model, name) for name in ("v0", "kappa", "theta", "vol_of_vol", "rho")}

    def value(spot=100, horizon=1, **changes):
        return right.heston_call(terms | changes, horizon, 105, spot, (terms | changes)["v0"])

    for name, at in terms.items():
        truth = slope(value, name, at)
        assert_close(found.by_parameter[name], truth, power=0.1 * abs(truth))
    assert_close(found.delta, slope(value, "spot", 100), power=2e-3)  # and not the hedge
    assert_close(found.theta, -slope(value, "horizon", 1), power=0.1)


def test_rough_bergomi_against_bumps_on_the_same_grid(rng, seed):
    clock, terms = ww.Grid(0.5, 16), {"n_paths": 2**15, "rng": seed}
    found = ww.greeks(ROUGH, ww.Put(95), clock, **terms)

    def value(horizon=0.5, **changes):
        return ww.price(replace(ROUGH, **changes), ww.Put(95), ww.Grid(horizon, 16), **terms).value

    for name, step in {"hurst": 0.01, "eta": 0.05, "rho": 0.02, "xi0": 0.002, "spot": 1}.items():
        at = getattr(ROUGH, name)
        truth = (value(**{name: at + step}) - value(**{name: at - step})) / (2 * step)
        assert_close(
            found.by_parameter[name], truth, power=0.1 * abs(truth) + 0.02, slack=0.02 * abs(truth)
        )
    assert_close(found.theta, (value(0.49) - value(0.51)) / 0.02, power=0.05, slack=0.02)


def test_dividends(rng):
    """One of cash at the last moment raises the strike, and a fraction lowers the spot."""
    paid = ww.Dividends([0.5, 1], cash=[0, 2], fraction=[0.03, 0], continuous=0.01)
    found = ww.greeks(replace(STOCK, dividend=paid), ww.Call(100), 1, n_paths=2**15, rng=rng)
    terms = {"spot": 97, "strike": 102, "dividend": 0.01}

    def along(name):
        return right.slope(lambda x: call(**terms | {name: x}), terms[name], 1e-3)

    cash, fraction = (found.by_parameter[f"dividend.{name}"] for name in ("cash", "fraction"))
    assert abs(cash.value[1] - along("strike")) < SIGMAS * cash.stderr[1] < 0.01
    assert abs(fraction.value[0] + 100 * along("spot")) < SIGMAS * fraction.stderr[0] < 1
    assert_close(found.by_parameter["dividend.continuous"], along("dividend"), power=0.2)
    with pytest.raises(KeyError, match=r"dividend\.cash"):
        found.by_parameter["dividend"]


def test_a_system_with_a_hidden_component_and_a_random_rate(rng):
    """A bond under a short rate that is Brownian."""
    model = ww.Diffusion(
        start=[1, 0.03], drift=[0, 0.01], vol=[0.2, 0.02], rate=lambda t, x: x[1], assets=1
    )
    found = ww.greeks(model, ww.Cash(), 2, n_paths=2**14, rng=rng)
    bond = math.exp(-0.03 * 2 - 0.01 * 2 + 0.02**2 * 8 / 6)
    assert_close(found.by_parameter["start"], [0, -2 * bond], power=1e-3)
    assert_close(found.by_parameter["drift"], [0, -2 * bond], power=0.02)
    assert_close(found.by_parameter["vol"], [0, 0.02 * 8 / 3 * bond], power=0.01)
    assert_close(found.rho, -2 * bond, power=1e-3)
    assert_close(found.theta, (0.03 + 0.02 - 0.02**2 * 2) * bond, power=1e-3)


@pytest.mark.parametrize("vol", [lambda t, x: 2 + 0 * x, lambda t, x: np.cbrt(8 + 0 * x)])
def test_a_vol_that_is_a_function_traced_or_not(vol, rng):
    found = ww.greeks(ww.Diffusion(start=1, drift=0, vol=vol), ww.Call(2), 1, **FEW, rng=rng)
    assert_close(found.delta, norm.cdf(-0.5), power=0.01)
    assert_close(found.vega, norm.pdf(0.5), power=0.01)
    assert list(found.by_parameter) == ["start", "drift", "rate"]


def test_what_is_fixed_stays_fixed_and_what_is_owed_is_discounted(rng):
    def note(path):
        path.pay(0.25, 7)  # which is due just now
        path.pay(1, np.maximum(path.at(1) - path.at(0.25), 0))
        path.pay(2, path.at(0))

    history = [0, 0.25], [90, 100]
    found = ww.greeks(STOCK, ww.Contract(note), history=history, **FEW, rng=rng)
    owed = 90 * math.exp(-0.03 * 1.75)
    assert_close(found.price, 7 + call(horizon=0.75) + owed, power=1e-3)
    assert_close(found.delta, slope(call, "spot", 100, horizon=0.75), power=1e-4)
    assert_close(found.rho, slope(call, "rate", 0.03, horizon=0.75) - 1.75 * owed, power=0.05)
    assert_close(found.theta, 0.03 * owed - slope(call, "horizon", 0.75), power=0.05)


def test_a_skeleton_has_greeks_too(rng):
    found = ww.greeks(STOCK, ww.Call(100), ww.Skeleton(1, level=1), n_paths=2**16, rng=rng)
    assert_close(found.delta, 0.6083419, power=0.005)
    assert_close(found.gamma, 0.02560926, power=0.002)
    assert_close(found.theta, -slope(call, "horizon", 1), power=0.5)


def test_a_lookbacks_gamma_at_its_extreme_is_warned_of(rng):
    floating = ww.Maximum(ww.Identity()) - ww.Identity()
    found = ww.greeks(STOCK, floating, 1, n_paths=2**14, rng=rng)
    assert_close(found.delta, found.price.value / 100, power=1e-3, slack=1e-4)
    with pytest.warns(UserWarning, match="gamma does not exist.*extreme"):
        gamma = found.gamma
    market, leg = right.Market(0.03, 0, 0.15, 1), right.Leg(1, 100, False)
    assert_close(
        gamma, bend(lambda s: right.lookback(market, leg, s), 99.9), power=2e-3, slack=3e-4
    )
    assert ww.greeks(STOCK, ww.Maximum(ww.Call(110)), 1, **FEW, rng=rng).gamma.value > 0


def test_what_a_model_lacks_says_what_to_use(rng):
    terms = {"n_paths": 256, "rng": rng}
    for model, member, instead in [
        (HESTON, "vega", "'v0'"),
        (ROUGH, "vega", "'xi0'"),
        (ww.Brownian(), "rho", "'drift'"),
        (ww.FractionalBrownian(hurst=0.7), "delta", "'hurst'"),
    ]:
        with pytest.raises(ValueError, match=f"no {member}.*by_parameter.*{instead}"):
            getattr(ww.greeks(model, ww.Identity(), ww.Grid(1, 2), **terms), member)
    twins = ww.BlackScholes(spot=[100, 90], rate=0, vol=0.2, correlation=1)
    found = ww.greeks(twins, ww.BestOf(ww.Identity()), 1, **FEW, rng=rng)
    assert_close(found.delta, [1, 0], power=0.01)
    with pytest.raises(ValueError, match="singular"):
        found.by_parameter["correlation"]
    expired = ww.greeks(STOCK, ww.Call(90), 0)
    assert (expired.price.value, expired.delta.value, expired.vega.value) == (10, 1, 0)
    with pytest.raises(ValueError, match="no gamma at the horizon"):
        _ = expired.gamma


@pytest.mark.parametrize("hurst", [0.3, 0.5])
def test_the_hurst_index(hurst, rng):
    model, square = ww.FractionalBrownian(hurst=hurst), ww.StatePayoff(lambda t, x: x * x)
    found = ww.greeks(model, square, 2, n_paths=2**14, rng=rng).by_parameter["hurst"]
    assert_close(found, 2 * math.log(2) * 2 ** (2 * hurst), power=0.02)


def test_the_american_put(rng):
    model = ww.BlackScholes(spot=36, rate=0.06, vol=0.2)
    rule = ww.optimal_stopping(model, ww.Put(40), 1, n_paths=256, rng=rng).rule
    found = ww.greeks(model, ww.Put(40), 1, rule=rule)

    def value(spot=36, rate=0.06, vol=0.2):
        return american(spot, 40, rate, vol, 1)

    delta, gamma = slope(value, "spot", 36, 0.05), bend(value, 36)
    assert_close(found.delta, delta, power=5e-4, slack=1e-5)
    assert_close(found.gamma, gamma, power=1e-3 * gamma, slack=1e-5)
    assert_close(found.vega, slope(value, "vol", 0.2, 1e-3), power=0.01)
    assert_close(found.rho, slope(value, "rate", 0.06, 1e-3), power=0.01)
    theta = 0.06 * (value() - 36 * delta) - 0.02 * 36**2 * gamma
    assert_close(found.theta, theta, power=1e-3, slack=3e-4)
    for other in (replace(model, vol=0.21), replace(model, spot=37)):
        with pytest.raises(ValueError, match="rule was found for another"):
            ww.greeks(other, ww.Put(40), 1, rule=rule)


@pytest.mark.long
@pytest.mark.parametrize("estimator", [ww.Regression(), ww.Quadrature()])
def test_a_bermudan_under_other_rules(estimator, rng):
    model, dates = ww.BlackScholes(spot=36, rate=0.06, vol=0.2), [0.25, 0.5, 0.75]
    terms = {"exercise": dates, "n_paths": 4096, "rng": rng}
    exact = ww.greeks(
        model, ww.Put(40), 1, rule=ww.optimal_stopping(model, ww.Put(40), 1, **terms).rule, rng=rng
    )
    clock = ww.Grid(1, 4)
    rule = ww.optimal_stopping(model, ww.Put(40), clock, estimator=estimator, **terms).rule
    found = ww.greeks(model, ww.Put(40), clock, rule=rule, n_paths=2**15, rng=rng)
    for name, power in {"delta": 0.01, "gamma": 0.04, "vega": 0.5, "theta": 0.5}.items():
        truth = getattr(exact, name).value
        assert_close(getattr(found, name), truth, power=power, slack=0.01 * abs(truth))


def test_an_issuers_call(rng):
    """At the only chance, the issuer pays the lesser of 100 and a share that is worth its price."""

    def note(path):
        path.offer(1, 100, to="issuer")
        path.pay(1.5, path.at(1.5))

    rule = ww.optimal_stopping(STOCK, ww.Contract(note), n_paths=2048, rng=rng).rule
    found = ww.greeks(STOCK, ww.Contract(note), rule=rule, n_paths=2**13, rng=rng)
    assert_close(found.price, 100 - call(), power=0.05)
    assert_close(found.delta, 1 - 0.6083419, power=0.01)
    assert_close(found.vega, -38.413892, power=1.5)


def test_the_table(rng):
    spots = pd.Series({"tea": 100, "cocoa": 90})
    model = ww.BlackScholes(spot=spots, rate=0.03, vol=0.2, correlation=0.5)
    found = ww.greeks(model, ww.WorstOf(ww.Put(90)), 1, n_paths=512, rng=rng)
    heading, *rows = repr(found).splitlines()
    assert heading.split() == ["tea", "cocoa"]
    assert [row.split()[0] for row in rows[:6]] == [
        "price",
        "delta",
        "gamma",
        "theta",
        "vega",
        "rho",
    ]
    assert str(found.price) in rows[0]
    assert f"<th>price</th><td>{found.price}</td>" in found._repr_html_()
    ladder = ww.greeks(STOCK, [ww.Call(k) for k in range(80, 110)], 1, n_paths=512, rng=rng)
    assert "3: Call(strike=83.0)" in repr(ladder)
    assert "10 more rows" in repr(ladder)


def test_neither_threads_nor_executors_nor_pickles_nor_the_order_change_a_bit():
    terms = (replace(HESTON, vol_of_vol=0.7), ww.DigitalCall(100), ww.Grid(1, 4))
    one = ww.greeks(*terms, **FEW, rng=1, n_threads=1)
    with ThreadPoolExecutor(2) as pool:
        other = ww.greeks(*terms, **FEW, rng=1, n_threads=3, executor=pool)
    copy = pickle.loads(pickle.dumps(one))
    backwards = {name: other.by_parameter[name] for name in reversed(list(other.by_parameter))}
    assert dict(one.by_parameter) == backwards == dict(copy.by_parameter)
    assert (one.gamma, one.theta) == (other.gamma, other.theta) == (copy.gamma, copy.theta)


def test_a_function_that_changes_before_a_greek_is_read(rng):
    strike = [100]
    payoff = ww.PathPayoff(lambda t, x: np.maximum(x[:, -1] - strike[0], 0), dates=[1])
    found, kept = (ww.greeks(STOCK, payoff, 1, n_paths=2048, rng=rng) for _ in range(2))
    kept = pickle.loads(pickle.dumps(kept))
    strike[0] = 120
    assert_close(kept.gamma, 0.02560926, power=0.005)
    with pytest.raises(ValueError, match="has changed since"):
        _ = found.gamma


@pytest.mark.parametrize("others", [[], [ww.Call(100)]])
def test_a_short_list_with_a_jump(others, rng):
    found = ww.greeks(STOCK, [ww.DigitalCall(100), *others], 1, **FEW, rng=rng).delta
    digital = math.exp(-0.03) * norm.pdf(0.03 / 0.15 - 0.075) / 15
    assert_close(found, [digital, slope(call, "spot", 100)][: 1 + len(others)], power=0.01)


@pytest.mark.parametrize(
    ("column", "dates", "clock", "history"),
    [
        (0, None, 1.0, None),
        (0, None, ww.Grid(1, 3), None),
        (0, [1], 1.0, None),
        (1, [0.5, 1.5], 1.5, ([0, 0.5], [90, 100])),
    ],
)
def test_a_path_payoff_keeps_todays_fixing(column, dates, clock, history, rng):
    struck = ww.PathPayoff(lambda t, x: np.maximum(x[:, -1] - x[:, column], 0), dates=dates)
    found = ww.greeks(STOCK, struck, clock, history=history, n_paths=2**14, rng=rng)
    assert_close(found.delta, slope(call, "spot", 100), power=0.01)
    assert_close(found.gamma, bend(call), power=0.003)
    if not isinstance(clock, ww.Grid):
        assert_close(found.theta, -slope(call, "horizon", 1), power=0.3)


@pytest.mark.parametrize("clock", [ww.Grid(1, 4), 1.0])
def test_a_path_payoff_that_counts_its_nodes(clock, rng):
    found = ww.greeks(STOCK, ww.PathPayoff(lambda t, x: x.mean(axis=1)), clock, **FEW, rng=rng)
    with pytest.raises(ValueError, match="dates="):
        _ = found.theta
    if isinstance(clock, ww.Grid):
        worth = np.exp(0.03 * np.linspace(-1, 0, 5)) / 5
        assert_close(found.price, 100 * worth.sum(), power=0.05)
        assert_close(found.delta, worth[1:].sum(), power=1e-3)


def test_theta_just_as_the_vol_changes(rng):
    model = ww.LocalVol(spot=100, rate=0.03, vol=lambda t, s: np.where(t <= 0.5, 0.5, 0.15) + 0 * s)
    found = ww.greeks(model, ww.Call(100), 1.5, history=([0, 0.5], [90, 100]), **FEW, rng=rng)
    assert_close(found.theta, -slope(call, "horizon", 1), power=0.5)


@pytest.mark.parametrize("estimator", [None, ww.Regression(n_paths=1024)])
def test_a_bermudan_that_is_exercised_now_has_no_theta(estimator, rng):
    job, past = (STOCK, ww.Put(100), 1.0), {"history": ([0, 0.5], [100, 70]), "n_paths": 512}
    best = ww.optimal_stopping(*job, exercise=[0.5, 0.75], estimator=estimator, **past, rng=rng)
    found = ww.greeks(*job, rule=best.rule, **past, rng=rng)
    assert (found.price.value, found.theta.value) == (pytest.approx(30), 0)


@pytest.mark.long
@pytest.mark.parametrize("gap", [-0.3, -0.03, 0.03, 0.3])
def test_beside_the_boundary_on_an_exercise_date(gap, rng):
    """The value is the better of stopping and of a European put."""

    def put(spot, **terms):
        return call(spot, **terms) - spot + 100 * math.exp(-terms.get("rate", 0.03))

    spot = brentq(lambda s: put(s) - (100 - s), 60, 100) + gap
    job, past = (STOCK, ww.Put(100), 1.5), {"history": ([0, 0.5], [100, spot]), "rng": rng}
    best = ww.optimal_stopping(*job, exercise=[0.5], n_paths=512, **past)
    found = ww.greeks(*job, rule=best.rule, **past)
    for figure, name, at in ((found.rho, "rate", 0.03), (found.vega, "vol", 0.15)):
        assert_close(figure, (gap > 0) * slope(put, name, at, spot=spot), power=0.2)


def test_little_or_no_vol(rng):
    found = ww.greeks(replace(STOCK, rate=0.05, vol=1e-4), ww.DigitalCall(105), 1, **FEW, rng=rng)
    assert_close(found.theta, 0.05 * math.exp(-0.05), power=1e-4, slack=1e-7)
    with pytest.warns(UserWarning, match="vol is 0"):
        found = ww.greeks(
            replace(STOCK, rate=0.05, vol=0), ww.Call(104.5), 1, n_paths=2**15, rng=rng
        )
    assert_close(found.theta, -0.05 * 104.5 * math.exp(-0.05), power=1e-3, slack=1e-7)


def test_a_far_strikes_theta_is_within_its_tiny_error(seed):
    rate, vol, strike, horizon = 0.05, 0.17, 121.5, 0.056
    high = (math.log(100 / strike) + (rate + vol**2 / 2) * horizon) / vol / math.sqrt(horizon)
    decay = 100 * math.exp(-(high**2) / 2) * vol / math.sqrt(8 * math.pi * horizon)
    chance = math.erfc((vol * math.sqrt(horizon) - high) / math.sqrt(2)) / 2
    stock = ww.BlackScholes(spot=100, rate=rate, vol=vol)
    found = ww.greeks(stock, ww.Call(strike), horizon, rng=seed).theta
    assert_close(found, -decay - rate * strike * math.exp(-rate * horizon) * chance, power=1e-8)


@pytest.mark.parametrize("points", ["auto", "random"])
def test_a_dividend_that_takes_the_whole_price(points, rng):
    ruined = replace(STOCK, dividend=ww.Dividends([0.5], fraction=1))
    average = ww.Average(ww.Put(100), dates=[0.25, 0.75, 1])
    risk = ww.greeks(ruined, average, 1, points=points, rng=rng, **FEW)
    assert_close(risk.delta, -math.exp(-0.03 * 0.75) / 3, power=0.01)
    with pytest.raises(ValueError, match="fraction of 1"):
        risk.by_parameter["dividend.fraction"]


@pytest.mark.parametrize("days", [1, 3])
def test_theta_under_a_regression_does_not_step_over_a_payment(days, seed):
    def note(path):
        path.pay(days / 365, 5)
        path.offer(0.5, 100, to="issuer")
        path.pay(1, np.minimum(path.at(1), 105))

    job = STOCK, ww.Contract(note)
    on_a_mesh = ww.greeks(*job, rule=ww.optimal_stopping(*job).rule).theta
    rule = ww.optimal_stopping(*job, estimator=ww.Regression(n_paths=4096), rng=seed).rule
    assert_close(ww.greeks(*job, rule=rule, rng=seed).theta, on_a_mesh.value, power=5)


@pytest.mark.parametrize("owed", [0, 20])
@pytest.mark.parametrize("estimator", [None, ww.Regression(n_paths=1024)])
def test_a_note_that_is_called_today_earns_interest_on_what_it_owes(owed, estimator, seed):
    def note(path):
        path.pay(0.5, owed)
        path.offer(0, 70, to="issuer")
        path.pay(1, path.at(1))

    rule = ww.optimal_stopping(STOCK, ww.Contract(note), estimator=estimator, rng=seed).rule
    theta = ww.greeks(STOCK, ww.Contract(note), rule=rule, rng=seed).theta
    assert theta.value == pytest.approx(0.03 * owed * math.exp(-0.015), abs=1e-4)
