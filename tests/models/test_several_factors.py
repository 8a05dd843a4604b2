import numpy as np
import pytest
import QuantLib as ql
from oracles import (
    assert_close,
    assert_mean,
    black,
    european,
    heston_european,
    no_touch,
    npv,
    process,
    slope,
    vanilla,
)

import wienerwalk as ww

# This breaks the Feller condition.
HESTON = {
    "spot": 100,
    "rate": 0.03,
    "v0": 0.04,
    "kappa": 1.5,
    "theta": 0.04,
    "vol_of_vol": 0.5,
    "rho": -0.7,
}
ROUGH = ww.RoughBergomi(spot=100, rate=0.05, hurst=0.07, eta=1.9, rho=-0.9, xi0=0.09)


@pytest.mark.parametrize(
    ("changes", "horizon"),
    [({}, 1), ({"v0": 0.09, "vol_of_vol": 0.8, "rho": 0.3, "dividend": 0.02}, 0.25)],
)
def test_heston_price_and_minimum_variance_ratio(changes, horizon, seed):
    p = HESTON | changes
    along_spot = slope(lambda s: heston_european(100, horizon, **p | {"spot": s}), 100)
    along_variance = slope(lambda v: heston_european(100, horizon, **p | {"v0": v}), p["v0"])
    ratio = along_spot + p["rho"] * p["vol_of_vol"] / 100 * along_variance
    price, model = heston_european(100, horizon, **p), ww.Heston(**p)
    assert_close(
        ww.price(model, ww.Call(100), horizon, tol=2e-3 * price, rng=seed),
        price,
        power=2e-3 * price,
    )
    assert_close(
        ww.hedge(model, ww.Call(100), horizon, tol=4e-3 * ratio, rng=seed).ratio,
        ratio,
        power=4e-3 * ratio,
    )


def test_heston_on_the_skeleton(seed):
    result = ww.price(
        ww.Heston(**HESTON), ww.Call(100), ww.Skeleton(1, level=3), n_paths=60_000, rng=seed
    )
    assert_close(result, 8.80266, power=0.03, slack=0.03)


@pytest.mark.parametrize("clock", [1.0, ww.Skeleton(1, level=2)])
@pytest.mark.parametrize(
    "model",
    [
        ww.Heston(**HESTON | {"vol_of_vol": 0}),
        ww.RoughBergomi(spot=100, rate=0.03, hurst=0.1, eta=0, rho=-0.5, xi0=0.04),
    ],
)
def test_constant_variance_gives_black_scholes_barriers(model, clock, seed):
    result = ww.price(model, ww.KnockOut(ww.Cash(), upper=115), clock, n_paths=40_000, rng=seed)
    assert_close(result, no_touch(100, 115, 0.03, 0.2, 1), power=0.004)


# Ikonen and Toivanen's values, as in QuantLib's test suite.
@pytest.mark.long
@pytest.mark.parametrize(("spot", "truth"), [(8, 2.0), (10, 0.520038)])
def test_heston_american_puts(spot, truth, seed):
    model = ww.Heston(spot=spot, rate=0.1, v0=0.0625, kappa=5, theta=0.16, vol_of_vol=0.9, rho=0.1)
    best = ww.optimal_stopping(model, ww.Put(10), 0.25, n_paths=8192, rng=seed)
    assert best.lower.value == pytest.approx(truth, abs=0.003)
    assert best.upper.value - best.lower.value < 0.005


@pytest.mark.parametrize("best", [True, False])
@pytest.mark.parametrize("rho", [-0.5, 0.6])
def test_two_asset_rainbows(best, rho, seed):
    def truth(first, second):
        payoff = (ql.MaxBasketPayoff if best else ql.MinBasketPayoff)(vanilla(95))
        engine = ql.StulzEngine(
            process(first, 0.05, 0.2, 0.01), process(second, 0.05, 0.35, 0.04), rho
        )
        return npv(ql.BasketOption(payoff, european(1)), engine)

    model = ww.BlackScholes(
        spot=[100, 105],
        rate=0.05,
        vol=[0.2, 0.35],
        dividend=[0.01, 0.04],
        correlation=[[1, rho], [rho, 1]],
    )
    payoff = (ww.BestOf if best else ww.WorstOf)(ww.Call(95))
    ratios = np.array([slope(lambda s: truth(s, 105), 100), slope(lambda s: truth(100, s), 105)])
    for clock in (1.0, ww.Grid(1, 2)):
        result = ww.hedge(model, payoff, clock, tol=1e-3, rng=seed)
        assert_close(result.price, truth(100, 105), power=0.05)
        assert_close(result.ratio, ratios, power=1e-3)
    on_skeleton = ww.hedge(model, payoff, ww.Skeleton(1, level=3), n_paths=20_000, rng=seed)
    assert_close(on_skeleton.ratio, ratios, power=0.01, slack=0.003)


def test_a_basket_of_twenty_is_hedged_by_its_weights(seed):
    model = ww.BlackScholes(spot=np.arange(1, 21), rate=0.05, vol=0.2, correlation=0.3)
    weights = np.linspace(-1, 1, 20)
    result = ww.hedge(model, ww.Basket(ww.Identity(), weights), 1.0, n_paths=50_000, rng=seed)
    assert_close(result.ratio, weights, power=0.02)


def test_a_singular_correlation_prices_but_does_not_hedge(seed):
    model = ww.BlackScholes(spot=[100, 100, 100], rate=0, vol=0.2, correlation=np.ones((3, 3)))
    assert_close(
        ww.price(model, ww.BestOf(ww.Call(100)), 1.0, rng=seed), black(100, 100, 0.04), power=0.005
    )
    with pytest.raises(ValueError, match="correlation is singular"):
        ww.hedge(model, ww.BestOf(ww.Call(100)), 1.0)


# Becker, Cheridito and Jentzen, "Deep optimal stopping", JMLR 20 (2019).
@pytest.mark.long
@pytest.mark.parametrize(
    ("assets", "clock", "lower", "upper"),
    [(2, ww.Grid(3, 9), 13.895, 13.903), (5, 3.0, 26.156, 26.162)],
)
def test_bermudan_max_calls(assets, clock, lower, upper, seed):
    model = ww.BlackScholes(spot=[100] * assets, rate=0.05, vol=0.2, dividend=0.1)
    dates = np.arange(1, 10) / 3
    best = ww.optimal_stopping(
        model, ww.BestOf(ww.Call(100)), clock, exercise=dates, n_paths=30_000, rng=seed
    )
    assert best.lower.value == pytest.approx(lower, rel=0.003)
    assert lower - 0.05 < best.upper.value < 1.005 * upper
    assert best.ratio.value.shape == (assets,)


@pytest.mark.long
def test_a_max_call_on_unlike_assets(seed):
    """Ranks alone, without who holds them, would leave a bracket of 4%."""
    model = ww.BlackScholes(spot=[100, 100], rate=0.05, vol=0.2, dividend=[0, 0.2])
    options = {"exercise": np.arange(1, 10) / 3, "estimator": ww.Regression(n_paths=8192)}
    best = ww.optimal_stopping(model, ww.BestOf(ww.Call(100)), 3.0, rng=seed, **options)
    assert best.upper.value < 1.004 * best.lower.value


def test_a_variance_that_sticks_at_zero_leaves_the_martingale_tame(seed):
    p = HESTON | {"rate": 0, "kappa": 0.5, "vol_of_vol": 1, "rho": -0.9}
    hedged = ww.replicate(ww.Heston(**p), ww.Put(100), ww.Grid(2, 50), n_paths=2000, rng=seed)
    assert np.quantile(np.abs(hedged.ratios), 0.999) < 3
    assert hedged.price.stderr < 0.02
    small = {"estimator": ww.Regression(n_paths=8192), "n_paths": 4096, "rng": seed}
    for clock in (ww.Grid(2, 200), ww.Skeleton(2, level=3)):
        best = ww.optimal_stopping(ww.Heston(**p), ww.Put(100), clock, **small)
        assert 5 < best.lower.value < best.upper.value < 7.5  # the European value is 5.63


def test_rough_bergomi_beside_a_barrier(seed):
    model = ww.RoughBergomi(spot=100, rate=0.05, hurst=0.1, eta=0, rho=0, xi0=0.04)
    result = ww.hedge(model, ww.KnockOut(ww.Cash(), upper=100.5), 1.0, n_paths=20_000, rng=seed)
    assert_close(result.ratio, slope(lambda s: no_touch(s, 100.5, 0.05, 0.2, 1), 100), power=0.003)


# By exact Cholesky sampling of the same 120 steps, ± 0.004.
@pytest.mark.parametrize(("strike", "truth"), [(80, 3.109), (110, 12.203)])
def test_rough_bergomi_european_puts(strike, truth, seed):
    result = ww.price(ROUGH, ww.Put(strike), ww.Grid(1, 120), n_paths=400_000, rng=seed)
    assert_close(result, truth, power=0.02, slack=0.008)


@pytest.mark.parametrize(
    ("clock", "slack"), [(ww.Grid(1, 50), 0), (ww.Skeleton(1, level=3), 0.004)]
)
def test_rough_bergomi_keeps_its_forward_variance(clock, slack, seed):
    paths = ww.simulate(ROUGH, clock, n_paths=50_000, rng=seed)
    assert_mean(
        (np.diff(np.log(paths.values)) ** 2).sum(axis=1), 0.09, power=1e-3, slack=slack + 5e-4
    )
    assert_mean(paths.values[:, -1], 100 * np.exp(0.05), power=0.2)


@pytest.mark.long
def test_rough_bergomi_bermudan_put(seed):
    """Bayer, Pelizzari and Schoenmakers' signature method gives 13.184 and 13.760."""
    dates = np.arange(1, 13) / 12
    best = ww.optimal_stopping(ROUGH, ww.Put(110), ww.Grid(1, 120), exercise=dates, rng=seed)
    assert 13.2 < best.lower.value < best.upper.value < 13.5
