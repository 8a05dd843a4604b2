import numpy as np
import pytest
import QuantLib as ql
from oracles import american, assert_close, european, flat, no_touch, npv, slope, vanilla

import wienerwalk as ww

GEOMETRIC = ww.Diffusion(start=36, drift=lambda t, x: 0.06 * x, vol=lambda t, x: 0.2 * x, rate=0.06)


@pytest.mark.parametrize(("beta", "alpha"), [(0.5, 3.0), (0.8, 1.0)])
def test_cev_matches_its_closed_form(beta, alpha, seed):
    def truth(spot):
        return npv(
            ql.VanillaOption(vanilla(105), european(1)),
            ql.AnalyticCEVEngine(spot, alpha, beta, flat(0)),
        )

    model = ww.Diffusion(start=100, drift=0, vol=lambda t, x: alpha * np.maximum(x, 0) ** beta)
    result = ww.hedge(model, ww.Call(105), 1.0, n_paths=40_000, rng=seed)
    assert_close(result.price, truth(100), power=0.05)
    assert_close(result.ratio, slope(truth, 100), power=0.01)


@pytest.mark.parametrize("on_grid", [False, True])
def test_the_error_along_a_path_is_of_order_mesh_squared(on_grid, seed):
    """Without the second-order term the fitted order would be 1."""
    model = ww.Diffusion(start=1, drift=lambda t, x: 0.3 * x, vol=lambda t, x: 0.6 * x)
    levels, errors = np.arange(1, 5), []
    for level in levels:
        clock = ww.Grid(1, 4**level) if on_grid else ww.Skeleton(1, level=level)
        paths = ww.simulate(model, clock, n_paths=3000, rng=seed)
        errors.append(
            np.abs(paths.values[:, -1] - np.exp(0.12 + 0.6 * paths.brownian[:, -1])).mean()
        )
    assert -np.polyfit(levels, np.log2(errors), 1)[0] == pytest.approx(2, abs=0.15)


def test_the_bias_is_of_order_mesh_squared(seed):
    model = ww.Diffusion(start=1, drift=lambda t, x: np.cos(t) * x, vol=0.1)
    levels = np.arange(2, 5)
    means = [
        ww.price(model, ww.Identity(), ww.Skeleton(1, level=k), n_paths=20_000, rng=seed)
        for k in levels
    ]
    errors = [abs(mean.value - np.exp(np.sin(1))) for mean in means]
    assert -np.polyfit(levels, np.log2(errors), 1)[0] == pytest.approx(2, abs=0.3)


@pytest.mark.usefixtures("sampling")
def test_a_plain_horizon_refines_until_the_bias_is_gone(seed):
    stiff = ww.Diffusion(start=0, drift=lambda t, x: -30 * x, vol=1)
    square = ww.price(stiff, ww.StatePayoff(lambda t, x: x**2), 1.0, tol=2e-4, rng=seed)
    assert_close(square, 1 / 60, power=4e-4)
    assert square.clock.steps > 64


def test_a_plain_horizon_warns_where_it_cannot():
    restless = ww.Diffusion(start=0, drift=lambda t, x: 1 / np.sqrt(t + 1e-12), vol=0)
    with pytest.warns(UserWarning, match="bias"):
        ww.price(restless, ww.Identity(), 1.0, n_paths=256)


def test_barriers_and_stopping(seed):
    def truth(spot):
        return no_touch(spot, 38, 0.06, 0.2, 1)

    result = ww.hedge(GEOMETRIC, ww.KnockOut(ww.Cash(), upper=38), 1.0, n_paths=20_000, rng=seed)
    assert_close(result.price, truth(36), power=0.004)
    assert_close(result.ratio, slope(truth, 36), power=0.008)
    best = ww.optimal_stopping(GEOMETRIC, ww.Put(40), 1.0, rng=seed)
    assert best.lower.value == pytest.approx(american(36, 40, 0.06, 0.2, 1), abs=0.003)


def test_history_sets_the_time_that_coefficients_see():
    model = ww.Diffusion(start=0, drift=lambda t, x: np.where(t < 0.5, 100, 1), vol=0)
    result = ww.price(model, ww.Identity(), ww.Grid(1, 4), history=([0, 0.5], [0, 3]), n_paths=2)
    assert result.value == 3.5
