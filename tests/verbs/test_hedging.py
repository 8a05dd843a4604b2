import math

import numpy as np
import pytest
from oracles import PAPER, PAPER_CLAIMS, PAPER_HORIZON, assert_close, black, no_touch, slope
from scipy.stats import binomtest, norm

import wienerwalk as ww


@pytest.mark.parametrize(("payoff", "price", "ratio"), PAPER_CLAIMS)
def test_the_papers_claims(payoff, price, ratio, seed):
    tol = 2e-4 * abs(ratio)
    result = ww.hedge(PAPER, payoff, PAPER_HORIZON, tol=tol, rng=seed)
    assert_close(result.ratio, ratio, power=tol)
    assert_close(result.price, price, power=1e-3 * price)
    to_ratio = math.exp(-0.05 * PAPER_HORIZON) / (0.2 * 49)
    assert result.derivative.value * to_ratio == pytest.approx(result.ratio.value)


@pytest.mark.parametrize("horizon", [1 / 365, 0.05, 1, 10])
@pytest.mark.parametrize(
    "kind", ["put", "digital", "far barrier", "near barrier", "digital barrier"]
)
def test_random_parameters(kind, horizon, seed):
    rng = np.random.default_rng([seed, int(horizon * 365), len(kind)])
    spot, rate, dividend = 10 ** rng.uniform(-2, 4), rng.uniform(-0.02, 0.08), rng.uniform(0, 0.04)
    vol, side = rng.uniform(0.08, 0.5), rng.choice([-1, 1])
    variance, discount = vol**2 * horizon, math.exp(-rate * horizon)
    growth = math.exp((rate - dividend) * horizon)
    strike = spot * growth * math.exp(rng.uniform(-1, 1) * math.sqrt(variance))
    barrier = spot * math.exp(side * (math.sqrt(variance) if kind == "far barrier" else 0.005))

    def truth(s):
        if kind == "put":
            return discount * black(s * growth, strike, variance, -1)
        if kind == "digital":
            return discount * norm.cdf(
                (math.log(s * growth / strike) - variance / 2) / variance**0.5
            )
        return no_touch(s, barrier, rate, vol, horizon, dividend)

    payoff = {
        "put": ww.Put(strike),
        "digital": ww.DigitalCall(strike),
        # The same no-touch, written so that it jumps and needs extrapolation.
        "digital barrier": ww.Maximum(ww.DigitalPut(barrier))
        if side > 0
        else ww.Minimum(ww.DigitalCall(barrier)),
    }.get(kind, ww.KnockOut(ww.Cash(), **{"upper" if side > 0 else "lower": barrier}))
    model = ww.BlackScholes(spot=spot, rate=rate, vol=vol, dividend=dividend)
    ratio = slope(truth, spot)
    tol = abs(ratio) * (4e-2 if kind == "digital barrier" else 1e-3)
    assert_close(ww.hedge(model, payoff, horizon, tol=tol, rng=rng).ratio, ratio, power=tol)


@pytest.mark.long
@pytest.mark.parametrize(("payoff", "price", "ratio"), PAPER_CLAIMS)
@pytest.mark.parametrize("points", ["auto", "random"])
def test_intervals_cover(payoff, price, ratio, points, rng):
    """Errors on Sobol points are cautious by design, but by less than a factor of three."""
    options = {"tol": 4e-3 * abs(ratio), "points": points, "rng": rng}
    results = [ww.hedge(PAPER, payoff, PAPER_HORIZON, **options) for _ in range(200)]
    for name, truth in (("price", price), ("ratio", ratio)):
        estimates = [getattr(result, name) for result in results]
        covered = sum(low <= truth <= high for low, high in (e.interval() for e in estimates))
        assert binomtest(covered, 200, 0.95, "less").pvalue > 1e-5
        spread = np.std([(e.value - truth) / e.stderr for e in estimates])
        assert (0.75 if points == "random" else 1 / 3) < spread < 1.25


@pytest.mark.parametrize(
    "clock",
    [ww.Skeleton(PAPER_HORIZON, level=1), ww.Skeleton(PAPER_HORIZON, level=2, dates=[0.04])],
)
def test_an_explicit_clock_gives_its_own_answer(clock, seed):
    own = ww.hedge(PAPER, ww.DigitalPut(50), clock, estimator=ww.Quadrature()).ratio.value
    sampled = ww.hedge(PAPER, ww.DigitalPut(50), clock, n_paths=1_000_000, rng=seed)
    assert_close(sampled.ratio, own, power=2e-4)
    assert sampled.clock == clock


def test_quadrature_shows_the_first_steps_bias():
    """Independent quadrature at level 4 gives errors of -0.056% and +0.34%."""
    clock = ww.Skeleton(PAPER_HORIZON, level=4)
    for (payoff, price, ratio), error in zip(PAPER_CLAIMS, (-0.00056, 0.0034), strict=False):
        result = ww.hedge(PAPER, payoff, clock, estimator=ww.Quadrature())
        assert result.ratio.value / ratio - 1 == pytest.approx(error, abs=1e-4)
        assert result.price.value == pytest.approx(price, abs=3e-5)
        plain = ww.hedge(PAPER, payoff, PAPER_HORIZON, estimator=ww.Quadrature())
        assert (plain.price.value, plain.ratio.value) == pytest.approx((price, ratio), abs=3e-5)
        assert plain.ratio.stderr == 0


@pytest.mark.long
@pytest.mark.parametrize(("payoff", "price", "ratio"), PAPER_CLAIMS)
def test_the_papers_nested_recipe(payoff, price, ratio, seed):
    clock, estimator = ww.Skeleton(PAPER_HORIZON, level=4), ww.Nested(inner=10_000)
    result = ww.hedge(
        PAPER, payoff, clock, estimator=estimator, window=0.02, n_paths=1000, rng=seed
    )
    assert_close(result.ratio, ratio, power=0.005 * abs(ratio), slack=0.001 * abs(ratio))
    assert_close(result.price, price, power=0.001 * price)


def test_nested_paths_that_must_keep_to_the_skeleton(seed):
    clock, asian = ww.Skeleton(PAPER_HORIZON, level=3), ww.Average(ww.Call(50))
    nested = ww.hedge(PAPER, asian, clock, estimator=ww.Nested(512), n_paths=1000, rng=seed)
    coupled = ww.hedge(PAPER, asian, clock, tol=5e-4, rng=seed)
    assert_close(nested.ratio, coupled.ratio.value, power=0.005, slack=0.001)


def test_a_window_with_no_jump_in_it_takes_the_first(seed):
    clock, estimator = ww.Skeleton(PAPER_HORIZON, level=3), ww.Nested(inner=256)
    options = {"estimator": estimator, "n_paths": 500, "rng": seed}
    short = ww.hedge(PAPER, ww.Call(50), clock, window=1e-6, **options)
    assert short == ww.hedge(PAPER, ww.Call(50), clock, **options)
    assert_close(short.ratio, 0.5216, power=0.01)


@pytest.mark.long
def test_regression_as_the_estimator(seed):
    clock = ww.Skeleton(PAPER_HORIZON, level=4)
    result = ww.hedge(PAPER, ww.Call(50), clock, estimator=ww.Regression(), rng=seed)
    assert_close(result.ratio, 0.52160163 * (1 - 0.00056), power=1e-3)
    assert_close(result.price, 2.40046109, power=1e-3)


def test_a_barrier_inside_the_first_step_warns():
    with pytest.warns(UserWarning, match="dead contract"):
        ww.hedge(PAPER, ww.KnockOut(ww.Cash(), upper=49.2), ww.Skeleton(1, level=3), n_paths=10)


def test_tol_does_not_trust_a_sample_without_the_rare_event(seed):
    result = ww.price(ww.Brownian(), ww.DigitalCall(4.2), 1.0, tol=1e-5, rng=seed)
    assert result.stderr > 0
