"""Heston on coarse grids, where the Feller condition fails."""

import math

import numpy as np
import pytest
from oracles import assert_close, assert_mean, heston_european, no_touch, slope

import wienerwalk as ww
from wienerwalk._graph.fused.square_root import SquareRootStep
from wienerwalk._graph.operations import Step

# Andersen's (2008) hardest case, and a milder one.
WILD = {
    "spot": 100,
    "rate": 0,
    "v0": 0.04,
    "kappa": 0.5,
    "theta": 0.04,
    "vol_of_vol": 1,
    "rho": -0.9,
}
MILD = WILD | {"v0": 0.09, "kappa": 1, "theta": 0.09, "rho": -0.3}
EDGES = [{"rho": -1}, {"rho": 1}, {"kappa": 0}, {"theta": 0}, {"v0": 0}, {"kappa": 12}]


def one_step(step, variance, length, z, z_apart):
    """The next variance and the change in the log price, for these standard normals."""
    lengths, root = np.full(len(z), float(length)), math.sqrt(length)
    drawn = Step(lengths, lengths, np.zeros(len(z), np.intp), np.ones(len(z)), z, {}, math.inf)
    return step.twin(drawn, np.full(len(z), variance), root * z, root * z_apart)[:2]


@pytest.mark.parametrize("rho", [-1, -0.5, 0.7, 1])
@pytest.mark.parametrize("variance", [0, 0.002, 0.04, 0.5])
def test_a_step_keeps_the_moments_and_the_martingale(variance, rho):
    """By quadrature. `test_engine.py` holds the engine to this twin."""
    kappa, theta, length = 0.5, 0.04, 0.25
    along = np.linspace(-12, 12, 6001)
    apart, weights = np.polynomial.hermite_e.hermegauss(16)
    weights = np.outer(weights, np.exp(-(along**2) / 2)).ravel()
    z, z_apart = (each.ravel() for each in np.meshgrid(along, apart))
    after, change = one_step(SquareRootStep(kappa, theta, 1, rho), variance, length, z, z_apart)
    kept = math.exp(-kappa * length)
    mean = theta + (variance - theta) * kept
    spread = (variance * kept + theta * (1 - kept) / 2) * (1 - kept) / kappa
    assert after.min() >= 0
    assert np.average(after, weights=weights) == pytest.approx(mean, rel=1e-4)
    assert np.average((after - mean) ** 2, weights=weights) == pytest.approx(spread, rel=1e-4)
    assert np.average(np.exp(change), weights=weights) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("variance", [0, 0.04])
def test_a_step_of_no_length_changes_nothing(variance):
    after, change = one_step(
        SquareRootStep(0.5, 0.04, 1, -0.9), variance, 0, np.ones(1), np.ones(1)
    )
    assert (after, change) == (variance, 0)


def test_eight_steps_a_year_price_the_hardest_call(seed):
    found = ww.price(ww.Heston(**WILD), ww.Call(100), ww.Grid(10, 80), n_paths=200_000, rng=seed)
    assert_close(found, 13.084670, power=0.03, slack=0.03)  # full truncation gives 14.15


@pytest.mark.parametrize(
    ("terms", "horizon", "strike", "truth", "tol"),
    [(WILD, 10, 140, 0.295774, 0.02), (MILD, 5, 100, 21.795288, 0.15)],
)
def test_a_plain_horizon_needs_few_steps(terms, horizon, strike, truth, tol, seed):
    found = ww.price(ww.Heston(**terms), ww.Call(strike), horizon, tol=tol, rng=seed)
    assert_close(found, truth, power=tol)
    assert found.clock.steps <= 512


@pytest.mark.parametrize("edge", EDGES, ids=str)
def test_parameters_on_a_boundary(edge, seed):
    terms = WILD | {"rate": 0.03} | edge
    found = ww.price(ww.Heston(**terms), ww.Put(100), ww.Grid(1, 32), n_paths=100_000, rng=seed)
    inside = {k: terms[k] or 1e-6 for k in ("v0", "kappa", "theta")}  # as QuantLib needs them
    inside["rho"] = terms["rho"] * (1 - 1e-4)
    assert_close(found, heston_european(100, 1, -1, **terms | inside), power=0.04, slack=0.03)


@pytest.mark.parametrize("changes", [{}, {"rho": 0.2, "vol_of_vol": 0.5}, {"kappa": 10}], ids=str)
def test_the_discounted_price_is_a_martingale_on_long_steps(changes, seed):
    model = ww.Heston(**WILD | {"rate": 0.05, "dividend": 0.02} | changes)
    paths = ww.simulate(model, ww.Grid(2, 2), n_paths=400_000, rng=seed)
    assert_mean(paths.values[:, -1] * math.exp(-0.03 * 2), 100, power=0.08)


def test_a_long_step_stays_finite_with_a_positive_correlation(seed):
    model = ww.Heston(**WILD | {"rho": 1, "vol_of_vol": 2, "kappa": 2})
    assert np.isfinite(ww.simulate(model, ww.Grid(10, 2), n_paths=4096, rng=seed).values).all()


@pytest.mark.long
def test_the_ratio_is_of_minimum_variance(seed):
    along_spot = slope(lambda s: heston_european(100, 1, **WILD | {"spot": s}), 100)
    along_variance = slope(lambda v: heston_european(100, 1, **WILD | {"v0": v}), WILD["v0"])
    ratio = along_spot + WILD["rho"] * WILD["vol_of_vol"] / 100 * along_variance
    found = ww.hedge(ww.Heston(**WILD), ww.Call(100), 1.0, tol=0.005, rng=seed)
    assert_close(found.ratio, ratio, power=0.005)


def test_a_hedge_beside_a_barrier_opens_with_a_short_step(seed):
    """With no mean reversion the Feller condition fails, however small the vol of vol."""
    model = ww.Heston(**WILD | {"rate": 0.05, "kappa": 0, "vol_of_vol": 1e-9})
    found = ww.hedge(model, ww.KnockOut(ww.Cash(), upper=100.5), 1.0, n_paths=20_000, rng=seed)
    assert_close(found.ratio, slope(lambda s: no_touch(s, 100.5, 0.05, 0.2, 1), 100), power=0.003)


def test_ratios_stay_tame_where_the_variance_is_near_zero(seed):
    hedged = ww.replicate(ww.Heston(**WILD), ww.Put(100), ww.Grid(2, 50), n_paths=2000, rng=seed)
    assert np.quantile(np.abs(hedged.ratios), 0.999) < 1.5
    assert_close(hedged.price, heston_european(100, 2, -1, **WILD), power=0.02, slack=0.02)


def test_an_american_put(seed):
    """It is worth 4.023 ± 0.006. Full truncation gives 4.12 on this grid."""
    model, small = ww.Heston(**WILD | {"rate": 0.03}), ww.Regression(n_paths=16_384)
    best = ww.optimal_stopping(
        model, ww.Put(100), ww.Grid(1, 128), estimator=small, n_paths=16_384, rng=seed
    )
    assert_close(best.lower, 4.023, power=0.008, slack=0.02)


def test_the_hard_cases_slopes_in_its_variance(seed):
    terms = {
        "spot": 100,
        "rate": 0,
        "v0": 0.04,
        "kappa": 0.5,
        "theta": 0.04,
        "vol_of_vol": 1,
        "rho": -0.9,
    }
    risk = ww.greeks(ww.Heston(**terms), ww.Call(100), 10.0, n_paths=2**14, rng=seed)
    for name in ("v0", "vol_of_vol", "kappa", "theta", "rho"):
        up, down = (
            heston_european(100, 10, **terms | {name: terms[name] + x}) for x in (1e-3, -1e-3)
        )
        assert_close(risk.by_parameter[name], slope := (up - down) / 2e-3, power=0.03 * abs(slope))


def test_a_barrier_with_a_rebate_is_solved_on_a_mesh():
    """QuantLib's finite differences give 110.73 on fine meshes."""
    model = ww.Heston(
        spot=4500, rate=0.04, v0=0.2, kappa=5.7, theta=0.075, vol_of_vol=1.16, rho=-0.51
    )
    option = ww.KnockOut(ww.Put(4500), lower=3000, rebate=100)
    assert_close(ww.price(model, option, 610 / 365), 110.73, power=0.1)


@pytest.mark.parametrize(
    "option",
    [
        ww.KnockOut(ww.Call(100), upper=125, rebate=3),
        ww.KnockIn(ww.Put(100), lower=85),
        ww.KnockOut(ww.Cash(10), lower=80, upper=120),
    ],
)
def test_barriers_on_a_mesh_are_those_of_one_factor_if_the_variance_is_still(option):
    market = {"spot": 100, "rate": 0.05, "dividend": ww.Dividends([0.3], cash=[2], continuous=0.01)}
    model = ww.Heston(**market, v0=0.04, kappa=1, theta=0.04, vol_of_vol=1e-3, rho=0)
    found, right = (
        ww.greeks(model, option, 1.0),
        ww.greeks(ww.BlackScholes(**market, vol=0.2), option, 1.0),
    )
    assert found.price.n_paths == 0
    for name in ("price", "delta", "rho"):
        truth = getattr(right, name)
        assert_close(
            getattr(found, name), truth.value, power=0.01 * abs(truth.value), slack=4 * truth.stderr
        )


def test_a_dividend_at_expiry_can_knock_out():
    terms = {"spot": 100, "rate": 0.03, "dividend": ww.Dividends([1], cash=3)}
    still = ww.Heston(v0=0.04, theta=0.04, kappa=2, vol_of_vol=0, rho=0, **terms)
    found = ww.price(still, ww.KnockOut(ww.Put(100), lower=85), 1.0, rng=0)
    assert abs(found.value - 1.0534165) < 4 * found.stderr  # by quadrature of the reflected density
