"""Quoted vanillas must reprice, by a method apart from the fit's own, and have Black's vega."""

import datetime
import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from oracles import assert_close
from scipy.special import ndtr

import wienerwalk as ww

EXPIRIES, STRIKES = np.array([0.25, 0.5, 1, 2]), np.array([70.0, 80, 90, 100, 110, 120, 130])
PAID = ww.Dividends([0.1, 0.5, 1.3], cash=[1.5, 2, 2], fraction=[0, 0.01, 0], continuous=0.005)


def forward(t, rate=0.03):
    value, last = 100.0, 0.0
    for paid_at, cash, share in zip(PAID.times, PAID.cash, PAID.fraction, strict=True):
        if paid_at <= t:
            value = value * np.exp((rate - 0.005) * (paid_at - last)) * (1 - share) - cash
            last = paid_at
    return value * np.exp((rate - 0.005) * (t - last))


def black(t, strike, vol):
    """Return the call's price and vega."""
    deviation, worth = vol * t**0.5, forward(t) * np.exp(-0.03 * t)
    d = np.log(forward(t) / strike) / deviation + deviation / 2
    price = worth * (ndtr(d) - strike / forward(t) * ndtr(d - deviation))
    return price, worth * np.exp(-d * d / 2) * np.sqrt(t / 2 / np.pi)


def smile(atm=0.25, skew=-0.6):
    """Return vols with no arbitrage, by the SSVI formula of Gatheral and Jacquier (2014)."""
    times, forwards = EXPIRIES[:, None], np.array([[forward(t)] for t in EXPIRIES])
    x = np.log(STRIKES / forwards) * 0.7 / np.sqrt(atm**2 * times * (1 + atm**2 * times))
    return atm * np.sqrt((1 + skew * x + np.sqrt((x + skew) ** 2 + 1 - skew**2)) / 2)


def model_of(vols, **terms):
    quotes = ww.ImpliedVols(EXPIRIES, STRIKES, vols)
    return ww.LocalVol(**{"spot": 100, "rate": 0.03, "vol": quotes, "dividend": PAID} | terms)


@pytest.mark.parametrize("draw", range(4))
def test_noisy_quotes_with_gaps_reprice(draw, seed):
    rng = np.random.default_rng([seed, draw])
    vols = smile(rng.uniform(0.2, 0.4), rng.uniform(-0.7, 0)) + rng.uniform(-1e-3, 1e-3, (4, 7))
    vols.flat[rng.choice(vols.size, 3)] = np.nan
    model = model_of(vols)
    misses = model.misses().value
    assert np.array_equal(np.isnan(misses), np.isnan(vols))
    assert np.nanmax(np.abs(misses)) < 0.0015
    for i, j in rng.permutation(np.argwhere(~np.isnan(vols)))[:3]:
        risk = ww.greeks(model, ww.Call(STRIKES[j]), EXPIRIES[i])
        price, vega = black(EXPIRIES[i], STRIKES[j], vols[i, j])
        assert (risk.price.value - price) / vega == pytest.approx(misses[i, j], abs=1e-4)
        assert risk.vega.value == pytest.approx(vega, rel=0.01)
        assert risk.by_parameter["vol"].value[i, j] > vega / 2


def test_each_derivative_is_that_of_a_new_fit():
    vols, payoff = smile(), ww.KnockOut(ww.Put(100), lower=75)
    rate = ww.Curve([0.4, 1], [0.02, 0.04])
    risk, step = ww.greeks(model_of(vols, rate=rate), payoff, 0.9), 1e-3
    moves = {
        ("vol", (2, 2)): lambda h: model_of(vols + h * (vols == vols[2, 2]), rate=rate),
        ("rate", 0): lambda h: model_of(vols, rate=replace(rate, values=[0.02 + h, 0.04])),
        ("dividend.cash", 1): lambda h: model_of(
            vols, rate=rate, dividend=replace(PAID, cash=[1.5, 2 + h, 2])
        ),
    }
    for (name, place), moved in moves.items():
        up, down = (ww.price(moved(h), payoff, 0.9, tol=1e-6).value for h in (step, -step))
        assert risk.by_parameter[name].value[place] == pytest.approx(
            (up - down) / 2 / step, rel=0.02
        )


@pytest.mark.parametrize("points", ["auto", "random"])
def test_sampled_vegas_of_several_assets_are_in_their_own_quotes(points, seed):
    flat = ww.ImpliedVols([1], [90, 100], [[0.3, 0.3]])
    pair = replace(
        model_of(smile()),
        spot=pd.Series({"other": 100, "own": 100}),
        vol=[flat, model_of(smile()).vol],
        correlation=0.5,
    )
    call = ww.Contract(lambda path: path.pay(1, np.maximum(path.at(1)["own"] - 110, 0)))
    risk = ww.greeks(pair, call, n_paths=2**15, points=points, rng=seed)
    price, vega = black(1, 110, smile()[2, 4])
    table = pickle.loads(pickle.dumps(risk)).by_parameter["vol"].to_frame()
    expected = vega * (table.index == ("own", 1, 110))
    assert np.all(np.abs(table.value - expected) < 5 * table.stderr + 0.02 * vega)
    assert table.loc[("own", 1, 110), "stderr"] < 0.1 * vega
    assert abs(risk.price.value - price) < 5 * risk.price.stderr + 1e-3
    assert np.all(np.abs(risk.vega.value - [0, vega]) < 5 * risk.vega.stderr + 0.005 * vega)


def test_an_american_call_with_no_dividends_has_blacks_vega():
    model = model_of(np.full((4, 7), 0.2) - 0.001 * (STRIKES - 100), dividend=0)
    rule = ww.optimal_stopping(model, ww.Call(100), 1.0, rng=0).rule
    vega = ww.greeks(model, ww.Call(100), 1.0, rule=rule).vega
    assert vega.value == pytest.approx(100 * np.exp(-(0.25**2) / 2) / (2 * np.pi) ** 0.5, rel=0.01)


def test_every_layout_of_the_quotes_gives_one_fit():
    today, vols = datetime.date(2026, 1, 1), smile()
    vols[0, 0] = np.nan
    dates = [today + datetime.timedelta(days) for days in (73, 146, 365, 730)]
    wide = pd.DataFrame(vols, pd.to_datetime(dates), [f"{k:g}" for k in STRIKES])
    long = wide.stack().sample(frac=1, random_state=0).rename_axis(["t", "k"]).reset_index(name="v")
    layouts = [
        ww.ImpliedVols([0.2, 0.4, 1, 2], STRIKES, vols),
        ww.ImpliedVols(dates, STRIKES, wide[::-1].T[::-1]),
        ww.ImpliedVols(wide.index, wide.columns, wide),
        ww.ImpliedVols(long.t, long.k, long.v.sort_index(ascending=False)),
        ww.ImpliedVols(dates, [STRIKES[1:], *[STRIKES] * 3], [vols[0, 1:], *vols[1:]]),
        ww.ImpliedVols([today, *dates], STRIKES, [vols[1] + 1, *vols]),
    ]
    options = {"today": today, "history": {today - datetime.timedelta(99): 90.0}}
    models = (ww.LocalVol(spot=100, rate=0.03, vol=quotes) for quotes in layouts)
    first, *others = (ww.price(model, ww.Put(93), 0.7, **options).value for model in models)
    assert others == pytest.approx([first] * 5, rel=1e-4)


def test_a_pricer_fits_each_market_again():
    own = model_of(smile())
    pricer = ww.prepare(own, ww.Call(110), 1.0)
    for other in (replace(own, spot=95), replace(own, rate=0.05), model_of(smile(0.3))):
        fresh = ww.price(other, ww.Call(110), 1.0).value
        assert pricer.price(other).value == pytest.approx(fresh, rel=1e-3)


def test_a_quote_with_arbitrage_is_named():
    vols = smile()
    vols[2, 3] += 0.06
    with pytest.warns(ww.AccuracyWarning, match="at the expiry 1 and the strike 100"):
        result = ww.price(model_of(vols), ww.Put(80), 2.0)
    assert "misses its 28 quotes" in result.explain()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((EXPIRIES, STRIKES, 100 * smile()), "20% is 0.2"),
        ((EXPIRIES, STRIKES, 0 * smile()), "Write NaN"),
        ((EXPIRIES, STRIKES, np.nan * smile()), "1 to 3,000 quotes"),
        ((EXPIRIES, STRIKES, smile().T), "a row for each of the 4 expiries"),
        ((365 * EXPIRIES, STRIKES, smile()), "years from today"),
        ((EXPIRIES, STRIKES / 100, smile()), "must be prices"),
        (([1, 1], [100, 100], [0.2, 0.3]), "both 0.2 and 0.3"),
    ],
)
def test_bad_quotes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ww.price(ww.LocalVol(spot=100, rate=0, vol=ww.ImpliedVols(*arguments)), ww.Cash(), 1.0)


@pytest.mark.parametrize("expiry", [0.1, 1, 5])
def test_rho_holds_the_quotes_within_its_error(expiry):
    smile = ww.ImpliedVols([expiry], [90, 100, 110], [[0.215, 0.2, 0.19]])
    found = ww.greeks(ww.LocalVol(spot=100, rate=0.03, vol=smile), ww.Call(110), expiry).rho
    deviation, strike = 0.19 * expiry**0.5, 110 * np.exp(-0.03 * expiry)
    black = expiry * strike * ndtr(np.log(100 / strike) / deviation - deviation / 2)
    assert abs(found.value - black) < 4 * found.stderr < 0.01 * black


def test_labels_that_run_the_other_way_are_refused():
    vols = pd.DataFrame(np.full((2, 3), 0.2), index=[1, 0.0833], columns=[110, 100, 95])
    with pytest.raises(ValueError, match="another order than expiries"):
        ww.ImpliedVols([1 / 12, 1], [110, 100, 95], vols)
    with pytest.raises(ValueError, match="another order than strikes"):
        ww.ImpliedVols([1, 1 / 12], [90, 100, 110], vols)


@pytest.mark.parametrize(
    ("payoff", "terms"),
    [
        (ww.KnockOut(ww.Put(100), lower=60), {}),
        (ww.Put(40), {}),
        (ww.Put(40), {"n_paths": 2**18}),
    ],
)
def test_vega_away_from_the_quotes_is_that_of_a_new_fit(payoff, terms, seed):
    def model(shift):
        vols = np.array([[0.33, 0.25, 0.23], [0.31, 0.25, 0.23]]) + shift
        return ww.LocalVol(spot=100, rate=0.03, vol=ww.ImpliedVols([1, 2], [60, 100, 120], vols))

    def slope(move):
        up, down = (ww.price(model(h * move), payoff, 2.0).value for h in (1e-3, -1e-3))
        return (up - down) / 2e-3

    risk = ww.greeks(model(0), payoff, 2.0, rng=seed, **terms)
    assert_close(risk.vega, slope(1), power=0.04 if terms else 0.03)
    if not terms:
        by_quote = np.reshape([*map(slope, np.eye(6).reshape(6, 2, 3))], (2, 3))
        assert_close(risk.by_parameter["vol"], by_quote, power=1.5)


def test_short_quotes_whose_wings_are_far_out_are_left_out():
    quotes = ww.ImpliedVols([1 / 52], np.arange(80, 121, 10), [[0.13] * 5])
    call = ww.price(ww.LocalVol(spot=100, rate=0, vol=quotes), ww.Call(100), 1 / 52)
    assert call.value == pytest.approx(100 * math.erf(0.13 / math.sqrt(8 * 52)), rel=1e-3)


def test_vegas_under_noisy_quotes_are_those_of_a_new_fit():
    noise = 0.001 * np.cos(np.arange(28.0) ** 2).reshape(4, 7)
    vols = 0.25 - 0.1 * np.log(STRIKES / 100) / np.sqrt(EXPIRIES[:, None] + 0.3) + noise
    payoff = ww.KnockOut(ww.Call(100), upper=128, rebate=6)

    def model(shift):
        return ww.LocalVol(spot=97, rate=0.03, vol=ww.ImpliedVols(EXPIRIES, STRIKES, vols + shift))

    def slope(move):
        up, down = (ww.price(model(h * move), payoff, 1.0).value for h in (1e-5, -1e-5))
        return (up - down) / 2e-5

    risk = ww.greeks(model(0), payoff, 1.0)
    assert_close(risk.vega, slope(1), power=0.02)
    assert_close(risk.by_parameter["vol"][2, 4], slope(np.eye(28)[18].reshape(4, 7)), power=0.2)
