import numpy as np
import pytest
from oracles import PAPER, PAPER_CLAIMS, PAPER_HORIZON, assert_close, assert_mean
from scipy.stats import norm

import wienerwalk as ww


def replicate(payoff, level, seed, **options):
    clock = ww.Skeleton(PAPER_HORIZON, level=level)
    return ww.replicate(PAPER, payoff, clock, n_paths=4000, rng=seed, **options)


@pytest.mark.long
@pytest.mark.parametrize(("payoff", "price", "ratio"), PAPER_CLAIMS)
def test_the_error_falls_with_the_level(payoff, price, ratio, seed):
    estimator = ww.Regression(n_paths=8192)
    results = [replicate(payoff, level, seed, estimator=estimator) for level in (3, 4, 5)]
    coarse, middle, fine = (result.errors.std() for result in results)
    assert fine < 0.9 * middle < 0.81 * coarse
    assert_close(results[-1].price, price, power=0.005)
    assert_mean(results[-1].errors, 0, power=0.005, slack=4 * results[-1].price.stderr)
    assert results[-1].ratios[:, 0] == pytest.approx(ratio, rel=0.1)
    if isinstance(payoff, ww.Call):
        assert fine < 0.02 * (results[-1].paths.values[:, -1] - 50).clip(0).std()


@pytest.mark.long
@pytest.mark.parametrize("estimator", [None, ww.Quadrature()])
def test_ratios_are_the_deltas_and_the_portfolio_finances_itself(estimator, seed):
    result = replicate(ww.Call(50), 4, seed, estimator=estimator)
    times, values = result.paths.times, result.paths.values
    left = np.maximum(PAPER_HORIZON - times, 1e-12)
    deltas = norm.cdf((np.log(values / 50) + 0.07 * left) / (0.2 * np.sqrt(left)))
    assert np.abs(result.ratios - deltas)[left > 0.02].mean() < 0.003
    discounted = np.exp(-0.05 * times) * values
    final = result.price.value + (result.ratios[:, :-1] * np.diff(discounted)).sum(axis=1)
    payoffs = np.exp(-0.05 * PAPER_HORIZON) * (values[:, -1] - 50).clip(0)
    np.testing.assert_allclose(result.errors, final - payoffs, atol=1e-10)


@pytest.mark.long
def test_the_skeleton_leaves_a_third_of_a_grids_variance(seed):
    skeleton = replicate(ww.Call(50), 4, seed)
    grid = ww.Grid(PAPER_HORIZON, round(skeleton.paths.lengths.mean() - 1))
    on_grid = ww.replicate(PAPER, ww.Call(50), grid, n_paths=4000, rng=seed)
    assert skeleton.errors.var() / on_grid.errors.var() == pytest.approx(1 / 3, abs=0.1)


def test_nested_ratios(seed):
    result = ww.replicate(
        PAPER, 3 * ww.Identity(), ww.Grid(1, 3), estimator=ww.Nested(20_000), n_paths=10, rng=seed
    )
    np.testing.assert_allclose(result.ratios[:, :-1], 3, rtol=0.06)


@pytest.mark.parametrize(
    ("model", "payoff", "share"),
    [
        (
            ww.BlackScholes(spot=100, rate=0.02, vol=0.3, dividend=0.1),
            ww.Average(ww.Call(100)),
            0.12,
        ),
        (PAPER, ww.PathPayoff(lambda t, x: x.max(axis=1)), 0.2),
        (ww.Brownian(drift=1, vol=2), ww.Put(1), 0.2),
        (
            ww.BlackScholes(spot=[100, 90], rate=0.05, vol=[0.2, 0.4], correlation=0.5),
            ww.BestOf(ww.Call(100)),
            0.15,
        ),
        (
            ww.Heston(spot=49, rate=0, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.7),
            ww.Call(50),
            0.3,
        ),
        (
            ww.RoughBergomi(spot=49, rate=0, hurst=0.1, eta=1.5, rho=-0.9, xi0=0.04),
            ww.Call(50),
            0.45,
        ),
    ],
)
def test_other_models_and_payoffs(model, payoff, share, seed):
    estimator = ww.Regression(n_paths=8192)
    result = ww.replicate(
        model, payoff, ww.Grid(1, 50), estimator=estimator, n_paths=4000, rng=seed
    )
    assert result.errors.std() < share * (result.portfolio[:, -1] - result.errors).std()
    assert_mean(result.errors, 0, power=0.05, slack=4 * result.price.stderr)
    ratio = ww.hedge(model, payoff, ww.Grid(1, 50), n_paths=50_000, rng=seed).ratio
    assert_close(ratio, result.ratios[0, 0], power=0.01, slack=0.03)


def cosine_integral(t, x):
    return np.cumsum(np.pad(np.cos(6 * t[:, :-1]) * np.diff(x), ((0, 0), (1, 0))), axis=1)


def test_a_poor_fit_warns_and_an_extra_feature_mends_it(seed):
    job = ww.Brownian(), ww.PathPayoff(lambda t, x: cosine_integral(t, x) ** 2), ww.Grid(1, 32)
    with pytest.warns(ww.AccuracyWarning, match=r"fit is poor.*features="):
        ww.replicate(*job, n_paths=500, rng=seed)
    better = ww.Regression(extra_features=cosine_integral)
    run = ww.replicate(*job, estimator=better, n_paths=500, rng=seed)
    times, values = run.paths.times, run.paths.values
    true = (2 * cosine_integral(times, values) * np.cos(6 * times))[:, :-1]
    assert ((run.ratios[:, :-1] - true) ** 2).mean() < 0.05**2 * (true**2).mean()


def test_the_errors_of_a_coarse_clock_draw_no_warning(seed):
    digital = ww.PathPayoff(lambda t, x: 1.0 * (x > 0))
    assert (
        ww.replicate(ww.Brownian(), digital, ww.Grid(1, 8), n_paths=500, rng=seed).errors.std()
        > 0.15
    )
