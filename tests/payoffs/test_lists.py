"""Lists of payoffs on shared paths."""

import math
from dataclasses import replace

import numpy as np
import pytest
from oracles import assert_close, black, no_touch, slope
from scipy.optimize import least_squares
from scipy.stats import norm

import wienerwalk as ww

STOCK = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
LOCAL = ww.LocalVol(spot=100, rate=0.05, vol=0.2)
STRIKES = np.array([70.0, 100, 130])


def call(strike, horizon=1.0, spot=100, vol=0.2):
    return black(spot, strike * math.exp(-0.05 * horizon), vol**2 * horizon)


def due(horizon, payoff):
    return ww.Contract(lambda path: path.pay(horizon, path.at(horizon, payoff)))


@pytest.mark.parametrize("points", ["auto", "random"])
@pytest.mark.parametrize("model", [STOCK, LOCAL])
def test_each_verb_gains_a_first_axis(model, points, rng):
    payoffs = (*map(ww.Call, STRIKES), ww.KnockOut(ww.Cash(), upper=120))

    def values(spot=100, vol=0.2):
        return np.array(
            [*(call(k, 1, spot, vol) for k in STRIKES), no_touch(spot, 120, 0.05, vol, 1)]
        )

    terms = {"n_paths": 2**14, "points": points, "rng": rng}
    assert_close(ww.price(model, payoffs, 1, **terms), values(), power=0.2)
    assert_close(ww.hedge(model, payoffs, 1, **terms).ratio, slope(values, 100), power=0.01)
    found = ww.greeks(model, payoffs, 1, **terms)
    assert_close(found.delta, slope(values, 100), power=0.01)
    assert_close(found.vega, slope(lambda vol: values(vol=vol), 0.2), power=1.5)
    assert_close(found.gamma, (values(100.1) + values(99.9) - 2 * values()) / 0.01, power=2e-3)


def test_they_share_paths(seed):
    terms = {"n_paths": 1000, "points": "random", "rng": seed}
    payoffs = [ww.Call(100), ww.Put(100), ww.Call(100) - ww.Put(100)]
    found = ww.price(LOCAL, payoffs, ww.Grid(1, 4), **terms).value
    assert found[0] - found[1] == pytest.approx(found[2], abs=1e-10)
    assert ww.price(STOCK, payoffs[:1], 1, **terms).value.shape == (1,)


@pytest.mark.usefixtures("each_method")
def test_contracts_keep_their_own_maturities(rng):
    ends = np.array([2, 0.25, 1])
    book = [due(end, ww.Call(100)) for end in ends]
    deltas = norm.cdf(0.07 * np.sqrt(ends) / 0.2)
    assert_close(ww.price(STOCK, book, rng=rng), [call(100, end) for end in ends], power=1e-3)
    hedge = ww.hedge(STOCK, book, n_paths=2**13, rng=rng)
    assert_close(hedge.ratio, deltas, power=1e-3)
    assert_close(hedge.derivative, 20 * deltas * np.exp(0.05 * ends), power=0.02)
    found = ww.greeks(STOCK, book, n_paths=2**13, rng=rng)
    thetas = [-slope(lambda end: call(100, end), end) for end in ends]
    assert_close(found.theta, thetas, power=0.02)
    for last in (ww.Call(100), book[1] + ww.Call(100), ww.KnockOut(book[1], lower=90, rebate=1)):
        with pytest.raises(TypeError, match=r"payoff\[3\].*Contract"):
            ww.price(STOCK, [*book, last])


@pytest.mark.usefixtures("each_method")
def test_tol_holds_for_every_entry(rng):
    payoffs = [ww.Call(k) * (1 + 9 * (k == 117)) for k in range(100, 120)]
    found = ww.price(LOCAL, payoffs, 1, tol=0.01, rng=rng)
    assert_close(found, [call(k) * (1 + 9 * (k == 117)) for k in range(100, 120)], power=0.01)


def test_a_rare_entry_is_not_lost_among_ordinary_ones(rng):
    payoffs = [ww.Call(100), ww.Call(300), ww.Put(30), ww.Call(100) + 1e8 * ww.DigitalCall(300)]
    put = black(100, 30 * math.exp(-0.05), 0.04, -1)
    rare = math.exp(-0.05) * norm.cdf((math.log(1 / 3) + 0.03) / 0.2)
    truth = np.array([call(100), call(300), put, call(100) + 1e8 * rare])
    assert_close(ww.price(LOCAL, payoffs, 1, n_paths=2**14, rng=rng), truth, power=0.3 * truth)
    with pytest.warns(UserWarning, match=r"Call\(strike=300.*rare"):
        ww.price(LOCAL, payoffs[:2], 1, n_paths=2**12, points="random", rng=rng)


def test_several_assets_and_several_payoffs(rng):
    model = ww.BlackScholes(
        spot=[100] * 8, rate=0.05, vol=np.linspace(0.1, 0.45, 8), correlation=0.4
    )
    payoffs = [ww.Basket(ww.Call(100), np.eye(8)[k]) for k in (2, 5)]
    deltas = np.diag(norm.cdf(0.05 / np.array(model.vol) + np.array(model.vol) / 2))[[2, 5]]
    for points in ("auto", "random"):
        hedge = ww.hedge(model, payoffs, 1, n_paths=2**14, points=points, rng=rng)
        assert_close(hedge.ratio, deltas, power=0.01)
        along = np.linalg.cholesky(model.correlation) * np.multiply(model.vol, 100)[:, None]
        np.testing.assert_allclose(
            hedge.derivative.value, hedge.ratio.value @ along * math.exp(0.05), atol=1e-6
        )
    found = ww.greeks(model, payoffs, 1, n_paths=2**12, rng=rng)
    assert_close(found.delta, deltas, power=0.01)
    assert found.gamma.value.shape == found.by_parameter["correlation"].value.shape == (2, 8, 8)


def test_the_papers_estimators_and_the_horizon_take_lists(rng):
    payoffs = [*map(ww.Call, STRIKES)]
    found = ww.hedge(STOCK, payoffs, 1, estimator=ww.Quadrature())
    assert found.price.value == pytest.approx([call(k) for k in STRIKES], abs=1e-4)
    for verb, name in ((ww.hedge, "ratio"), (ww.greeks, "delta")):
        assert getattr(verb(STOCK, payoffs[::2], 0), name).value.tolist() == [1, 0]


@pytest.mark.long
def test_a_smile_is_calibrated():
    true = ww.RoughBergomi(spot=1, rate=0, hurst=0.1, eta=1.5, rho=-0.7, xi0=0.05)
    calls, names = [ww.Call(k) for k in np.linspace(0.85, 1.1, 10)], ("eta", "rho", "xi0")
    terms = {"clock": ww.Grid(0.25, 8), "n_paths": 2**12, "rng": 1}
    quotes = ww.price(true, calls, **terms).value

    def model(x):
        return replace(true, **dict(zip(names, x, strict=True)))

    def jacobian(x):
        found = ww.greeks(model(x), calls, **terms).by_parameter
        return np.column_stack([found[name].value for name in names])

    fit = least_squares(
        lambda x: ww.price(model(x), calls, **terms).value - quotes,
        [1.0, -0.4, 0.03],
        jacobian,
        bounds=([0.1, -0.99, 1e-3], [4, 0.99, 1]),
        max_nfev=12,
    )
    assert fit.x == pytest.approx([1.5, -0.7, 0.05], rel=0.03)


@pytest.mark.parametrize(
    ("make", "shown"),
    [
        (lambda: ww.Call(STRIKES), r"\[ww.Call\(k\) for k in strikes\]"),
        (lambda: ww.DigitalPut([90, 100]), r"\[ww.DigitalPut\(k\) for k"),
        (lambda: ww.KnockIn(ww.Cash(), upper=STRIKES), r"\[ww.KnockIn\(payoff, upper=k\) for k"),
        (lambda: ww.price(STOCK, [], 1), "list is empty"),
        (lambda: ww.price(STOCK, [ww.Call(1), [ww.Put(1)]], 1), r"payoff\[1\] must be a payoff"),
        (lambda: ww.optimal_stopping(STOCK, [ww.Put(1)], 1), "only price, hedge and greeks"),
    ],
)
def test_what_to_write_instead(make, shown):
    with pytest.raises((TypeError, ValueError), match=shown):
        make()


@pytest.mark.parametrize("budget", [{}, {"n_paths": 2**13}, {"tol": 0.01}])
def test_unlike_entries_are_as_precise_as_by_themselves(budget, seed):
    model, call = ww.BlackScholes(spot=100, rate=0.03, vol=0.2), ww.Call(100)
    early = ww.Contract(lambda path: path.pay(0.5, path.at(0.5) > 100))
    book = [ww.Average(call, dates=[0.5, 1]), ww.KnockOut(call, upper=130), call, early]
    book.append(ww.Average(ww.Put(95), dates=[0.5, 1]))
    for verb, name in ((ww.price, None), (ww.hedge, "ratio"), (ww.greeks, "delta")):
        together, *alone = (verb(model, x, 1.0, rng=seed, **budget) for x in (book, *book))
        together, *alone = (getattr(x, name) if name else x for x in (together, *alone))
        for value, error, own in zip(together.value, together.stderr, alone, strict=True):
            assert abs(value - own.value) <= 5 * np.hypot(error, own.stderr)
            assert error <= max(3 * own.stderr, 1e-4 * abs(value), 0.01 * ("tol" in budget))
