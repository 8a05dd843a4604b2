"""Rough Heston, rough Bergomi, and payoffs of a variance."""

import math
from dataclasses import replace

import numpy as np
import pytest
from oracles import SIGMAS, assert_close, assert_mean, black, heston_european
from scipy import integrate, special, stats

import wienerwalk as ww
from validation.memory import formulas as right
from wienerwalk._models.inverse_gaussian import _quantiles

TERMS = {"v0": 0.04, "kappa": 0.3, "theta": 0.04, "vol_of_vol": 0.4, "rho": -0.7}
ROUGH = ww.RoughHeston(spot=100, rate=0.03, hurst=0.1, **TERMS)
BERGOMI = ww.RoughBergomi(spot=100, rate=0, hurst=0.1, eta=1.5, rho=-0.7, xi0=0.04)
HESTON = ww.Heston(spot=100, rate=0, v0=0.02, kappa=1.5, theta=0.05, vol_of_vol=0.6, rho=-0.7)
VIX = ww.Variance(ww.Identity(), ahead=30 / 365)


@pytest.mark.parametrize("std", [0.01, 0.4, 3, 100])
def test_the_table_has_the_inverse_gaussians_quantiles(std):
    normals = np.linspace(-4, 4, 37)
    found = np.exp(_quantiles()(np.log1p(std) + 0 * normals, normals) * std / (1 + std))
    chances = stats.invgauss(std**2, scale=std**-2).cdf(found)
    np.testing.assert_allclose(special.ndtri(chances), normals, atol=1e-4)


def test_calls_match_quantlibs_table(seed):
    """The figures are from roughhestonmodel.cpp in its test suite, and good to about 1e-4."""
    table = {75: 28.394103, 100: 8.336634, 130: 0.202295}
    for strike, value in table.items():
        riccati = right.rough_heston_call(100, 0.03, strike, 1.0, hurst=0.1, **TERMS)
        assert riccati == pytest.approx(value, abs=3e-4)
    found = ww.price(ROUGH, [*map(ww.Call, table)], 1.0, tol=0.004, rng=seed)
    assert_close(found, np.array([*table.values()]), power=0.004, slack=1e-4)


def test_a_hurst_of_one_half_is_heston(seed):
    expected = heston_european(110, 2.0, spot=100, rate=0.03, **TERMS)
    assert_close(
        ww.price(replace(ROUGH, hurst=0.5), ww.Call(110), 2.0, tol=0.01, rng=seed),
        expected,
        power=0.01,
    )


def test_rough_hestons_greeks_match_its_riccati_equation(seed):
    terms = TERMS | {"hurst": 0.1, "spot": 100.0, "rate": 0.03, "horizon": 1.0}

    def slope(name, bump):
        up, down = ({name: terms[name] + side * bump} for side in (1, -1))
        return (
            np.subtract(*(right.rough_heston_call(strike=100, **terms | x) for x in (up, down)))
            / 2
            / bump
        )

    risk = ww.greeks(ROUGH, ww.Call(100), 1.0, n_paths=8192, rng=seed)
    powers = {"v0": 1, "kappa": 0.05, "theta": 0.3, "vol_of_vol": 0.1, "rho": 0.1, "hurst": 0.4}
    for name, power in powers.items():
        assert_close(risk.by_parameter[name], slope(name, 1e-3), power=power, slack=1e-3)
    assert_close(risk.delta, slope("spot", 0.1), power=0.003)
    assert_close(risk.theta, -slope("horizon", 1e-2), power=0.15)


@pytest.mark.parametrize("model", [ROUGH, BERGOMI], ids=["Heston", "Bergomi"])
def test_a_history_counts_for_the_payoff_alone(model, seed):
    history, terms = ([0, 0.25, 0.5], [100, 130, 90]), {"n_paths": 8192, "rng": seed}
    found = ww.price(
        model, ww.Average(ww.Call(105), dates=[0.25, 1]), 1.0, history=history, **terms
    )
    fresh = ww.price(replace(model, spot=90), ww.Call(80) / 2, 0.5, **terms)
    assert_close(
        ww.Estimate(found.value, math.hypot(found.stderr, fresh.stderr), 0), fresh.value, power=0.02
    )


def test_the_ratio_is_that_of_least_variance(seed):
    """As the price moves, so does W, and that moves the variance's curve by a multiple of K."""

    def value(move):
        terms = TERMS | {"hurst": 0.1, "impulse": -0.7 * 0.4 * move / 100}
        return right.rough_heston_call(100 + move, 0.03, 100, 1.0, **terms)

    ratio = (value(0.1) - value(-0.1)) / 0.2
    assert_close(ww.hedge(ROUGH, ww.Call(100), 1.0, tol=0.004, rng=seed).ratio, ratio, power=0.004)
    job, terms = (ROUGH, ww.Call(100), ww.Grid(1, 64)), {"n_paths": 30_000, "rng": seed}
    held = ww.optimal_stopping(*job, exercise=[1], estimator=ww.Regression(n_paths=4096), **terms)
    hedged = ww.hedge(*job, **terms).ratio
    both = ww.Estimate(held.ratio.value, math.hypot(held.ratio.stderr, hedged.stderr), 0)
    assert_close(both, hedged.value, power=0.015)


@pytest.mark.long
def test_the_bermudan_put_of_bayer_and_breneis(seed):
    """Their code's lower bounds are from 6.070 to 6.075, by the number of factors."""
    terms = {"v0": 0.02, "theta": 0.02 / 0.3, "vol_of_vol": 0.3, "rate": 0.06}
    best = ww.optimal_stopping(
        replace(ROUGH, **terms), ww.Put(105), 1.0, exercise=[0.25, 0.5, 0.75], rng=seed
    )
    assert_close(best.price, 6.075, power=0.015, slack=0.005)
    assert np.ptp(best.interval()) < 0.01 * 6.075


@pytest.mark.long
def test_a_one_week_wing(seed):
    """A long run on fine grids gives (3.8 ± 0.15) e-5."""
    model = ww.RoughBergomi(spot=1, rate=0, hurst=0.07, eta=1.9, rho=-0.9, xi0=0.235**2)
    found = ww.price(model, ww.Call(math.exp(0.05)), 7 / 365, rng=seed)
    assert_close(found, 3.8e-5, power=0.05 * found.value, slack=1.5e-6)


@pytest.mark.filterwarnings("ignore::wienerwalk.AccuracyWarning")
def test_no_price_is_negative(rng):
    """A finer level or a control variate may overshoot a price that few paths carry."""
    model = replace(BERGOMI, rho=-0.95)
    found = [ww.price(model, ww.Call(112), 0.05, n_paths=256, rng=rng).value for _ in range(30)]
    assert min(found) >= 0


def test_a_vix_future_and_call(seed):
    """The figures are from exact Gaussian samples of the forward variances."""

    def option(strike):
        return ww.Contract(lambda p: p.pay(0.25, np.maximum(np.sqrt(p.at(0.25, VIX)) - strike, 0)))

    found = ww.price(BERGOMI, [option(0), option(0.2)], tol=5e-5, rng=seed)
    assert_close(found, np.array([0.185511, 0.022874]), power=5e-5, slack=1e-5)


@pytest.mark.parametrize("ahead", [0, 0.3])
@pytest.mark.parametrize("clock", [0.5, ww.Skeleton(0.5, level=3)], ids=repr)
def test_the_expected_variance_has_its_mean(ahead, clock, seed):
    curve, rough = ww.Curve([0.6, 9], [0.04, 0.1]), replace(ROUGH, rate=0, v0=0.02, kappa=2)
    kernel = right.GammaKernel([(1 / math.gamma(0.6), -0.4, 0)])
    times = 0.5 + ahead * (np.arange(300) + 0.5) / 300
    reverted = right.inverted(lambda s: 1 / s / (1 + 2 * kernel.transform(s)), times).mean()
    means = [
        (HESTON, 0.05 - 0.03 * np.exp(-1.5 * times).mean()),
        (rough, 0.04 - 0.02 * reverted),
        (replace(BERGOMI, xi0=curve), np.where(times < 0.6, 0.04, 0.1).mean()),
    ]
    for model, mean in means:
        found = ww.price(
            model, ww.Variance(ww.Identity(), ahead=ahead), clock, n_paths=8192, rng=seed
        )
        assert_close(found, mean, power=0.08 * mean, slack=0.08 * mean * (clock != 0.5))


def test_a_call_on_rough_bergomis_variance_is_blacks(seed):
    risk = ww.greeks(BERGOMI, ww.Variance(ww.Call(0.05)), 0.5, n_paths=2**14, rng=seed)

    def value(eta):
        return black(0.04, 0.05, eta**2 * 0.5**0.2)

    assert_close(risk.price, value(1.5), power=2e-3)
    assert_close(risk.by_parameter["eta"], (value(1.501) - value(1.499)) / 0.002, power=3e-3)
    assert risk.delta.value == 0


def test_a_call_on_hestons_variance_is_chi_squared(seed):
    scale = 0.6**2 * -math.expm1(-1.5) / 6
    law = stats.ncx2(4 * 1.5 * 0.05 / 0.6**2, 0.02 * math.exp(-1.5) / scale, scale=scale)
    found = ww.price(HESTON, ww.Variance(ww.Call(0.05)), 1.0, tol=1e-4, rng=seed)
    assert_close(found, integrate.quad(law.sf, 0.05, 3)[0], power=1e-4)


@pytest.mark.parametrize("model", [HESTON, ROUGH, BERGOMI], ids=["Heston", "rough", "Bergomi"])
def test_paths_show_the_variance_that_moves_them(model, seed):
    paths = ww.simulate(model, ww.Grid(0.5, 100), n_paths=4000, rng=seed)
    assert paths.variance.shape == paths.times.shape
    assert paths.variance[0, 0] == pytest.approx(getattr(model, "v0", 0.04))
    squares, expected = np.diff(np.log(paths.values)) ** 2, paths.variance[:, :-1] / 200
    for chosen in (expected > np.median(expected), expected <= np.median(expected)):
        assert_mean(((squares - expected) * chosen).sum(axis=1), 0, power=3e-4, slack=3e-4)
    assert ww.replicate(model, ww.Call(100), ww.Grid(1, 2), n_paths=9).paths.variance.shape == (
        9,
        3,
    )
    assert ww.simulate(ww.Brownian(), 1.0, n_paths=1).variance is None


def test_a_heston_rule_is_told_the_variance(seed):
    model, few = replace(HESTON, rate=0.05), ww.Regression(n_paths=8192)
    terms = {"exercise": [0.25, 0.5, 0.75], "estimator": few, "n_paths": 4096, "rng": seed}
    best = ww.optimal_stopping(model, ww.Put(100), 1.0, **terms)
    stops = [best.rule.should_stop([0, 0.5], [100, 85], variance=v) for v in (0.005, 0.25, 3)]
    assert stops == [True, False, False]
    paths = ww.simulate(model, best.clock, n_paths=8000, rng=seed + 1)
    times = best.rule.stop_times(paths)
    assert (times == best.rule.stop_times(replace(paths, variance=None))).all()
    paid = np.maximum(100 - paths.values[paths.times == times[:, None]], 0) * np.exp(-0.05 * times)
    assert abs(paid.mean() - best.price.value) < SIGMAS * paid.std() / math.sqrt(len(paid))
    with pytest.raises(ValueError, match="Pass variance="):
        best.rule.should_stop([0, 0.5], [100, 85])
    with pytest.raises(ValueError, match="at least 0"):
        best.rule.should_stop([0, 0.5], [100, 85], variance=-1)


@pytest.mark.parametrize(
    ("model", "payoff", "words"),
    [
        (ww.BlackScholes(spot=100, rate=0, vol=0.2), VIX, "no variance of its own"),
        (HESTON, ww.Average(VIX), "Put it outside"),
        (HESTON, ww.Variance(ww.Average(ww.Identity())), "Variance at 0,"),
        (HESTON, ww.Contract(lambda p: p.pay(1, p.at(0.25, VIX))), "Variance at 0.25,"),
    ],
)
def test_a_variance_that_is_not_known_is_refused(model, payoff, words):
    with pytest.raises(ValueError, match=words):
        ww.price(model, payoff, 1.0, history=([0, 0.25, 0.5], [100, 90, 95]))


@pytest.mark.parametrize("hurst", [0.1, 0.5])
def test_the_slope_in_kappa_where_the_variance_stays_at_zero(hurst, seed):
    terms = TERMS | {"kappa": 0, "vol_of_vol": 0.6}
    model = ww.Heston(spot=100, rate=0.03, **terms) if hurst == 0.5 else replace(ROUGH, **terms)
    values = [
        right.rough_heston_call(100, 0.03, 105, 1.0, hurst=hurst, **terms | {"kappa": kappa})
        for kappa in (0, 1e-4)
    ]
    risk = ww.greeks(model, ww.Call(105), 1.0, n_paths=32_768, rng=seed)
    assert_close(risk.by_parameter["kappa"], np.diff(values).item() / 1e-4, power=0.15)


def test_a_path_of_vast_variance_does_not_overflow(seed):
    wild = ww.RoughBergomi(spot=100, rate=0, hurst=0.1, eta=3, rho=-0.9, xi0=0.09)
    call, put = (ww.price(wild, payoff(100), 1.0, rng=seed) for payoff in (ww.Call, ww.Put))
    assert abs(call.value - put.value) < 4.5 * (call.stderr + put.stderr) < 0.5


def test_the_variance_over_a_short_window_converges_to_its_mean(seed):
    terms = {"v0": 0.01, "kappa": 1, "theta": 0.09, "vol_of_vol": 0.3, "rho": -0.7}
    model = ww.RoughHeston(spot=1, rate=0, hurst=0.1, **terms)
    decay = sum((-(1.0005**0.6)) ** n / math.gamma(1 + 0.6 * n) for n in range(60))
    found = ww.price(model, ww.Variance(ww.Identity(), ahead=0.001), 1.0, rng=seed)
    assert_close(found, 0.09 - 0.08 * decay, power=1e-3)
