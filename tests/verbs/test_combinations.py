"""Every verb, model, payoff and clock: each combination keeps its identities, or says why not."""

import warnings

import numpy as np
import pytest
from nestings import by_hand, discount
from oracles import SIGMAS, assert_close, assert_mean

import wienerwalk as ww

MODELS = {
    "brownian": ww.Brownian(start=1, vol=0.1),
    "stock": ww.BlackScholes(spot=1, rate=ww.Curve([0.3, 1], [0.01, 0.05]), vol=0.2),
    "pair": ww.BlackScholes(spot=[1, 1.1], rate=0.02, vol=0.2, correlation=0.4),
    "diffusion": ww.Diffusion(start=1, drift=0.01, vol=0.1),
    "fbm": ww.FractionalBrownian(hurst=0.6),
    "heston": ww.Heston(spot=1, rate=0.02, v0=0.04, kappa=1, theta=0.04, vol_of_vol=0.3, rho=-0.5),
    "rough": ww.RoughBergomi(spot=1, rate=0.02, hurst=0.1, eta=1, rho=-0.5, xi0=0.04),
    "rough_heston": ww.RoughHeston(
        spot=1, rate=0.02, v0=0.04, kappa=1, theta=0.04, vol_of_vol=0.3, rho=-0.5, hurst=0.2
    ),
    "volterra": ww.Volterra(start=1, kernel=lambda u: np.exp(-u), drift=0.01, vol=0.1),
}
PUT = ww.Put(1)
ANY_ASSETS = [
    ww.Cash(),
    ww.BestOf(ww.Call(1)),
    ww.WorstOf(ww.KnockOut(PUT, lower=0.7)),
    ww.PathPayoff(lambda t, x: np.maximum.accumulate(np.atleast_3d(x).sum(axis=2), axis=1)),
]
ONE_ASSET = [
    ww.DigitalCall(1) - 2 * ww.DigitalPut(0.9),
    ww.StatePayoff(lambda t, x: np.sin(x + t)),
    ww.Basket(ww.Identity(), [2]),
    ww.Average(PUT),
    ww.Average(PUT, dates=[0.25, 0.5]),
    ww.Average(ww.Maximum(PUT), dates=[0.2, 0.5]),
    ww.KnockIn(ww.Minimum(PUT), lower=0.9, upper=1.3),
    ww.KnockOut(ww.Maximum(PUT, dates=[0.25]), upper=1.2, dates=[0.1, 0.5]),
]
CLOCKS = {"skeleton": ww.Skeleton(0.5, level=2), "grid": ww.Grid(0.5, 3), "horizon": 0.5}
NOISE = 0.09  # the most, on the noisiest payoff, which spans 3. Most have a tenth of it
# The fits here are on so few paths that they are indeed poor.
pytestmark = pytest.mark.filterwarnings("ignore:A barrier is within", "ignore:The fit is poor")


def assert_same(a, b):
    """Two estimates, whose errors may be correlated in any way."""
    assert_close(ww.Estimate(a.value, a.stderr + b.stderr, 0), b.value, power=NOISE, slack=1e-9)


def assert_parts_add_up(figures, model, payoff, clock):
    """In + out = plain, on the same paths. The plain payoff is made to draw the barrier's too."""
    into, out = in_and_out(model, payoff)
    for a, b, whole in zip(*map(figures, (into, out, 0 * into + payoff)), strict=True):
        # A plain horizon gives each its own clocks.
        noise = (
            0 if isinstance(clock, ww.Skeleton | ww.Grid) else a.stderr + b.stderr + whole.stderr
        )
        gap = np.abs(a.value + b.value - whole.value)
        assert np.all(gap <= SIGMAS * noise + 1e-7 * (1 + np.abs(whole.value)))


def in_and_out(model, payoff):
    """The payoff, cut in two by a barrier. With several assets, the barrier must be inside."""
    if model is not MODELS["pair"]:
        upper = 0.3 if model is MODELS["fbm"] else 1.1
        return [kind(payoff, upper=upper) for kind in (ww.KnockIn, ww.KnockOut)]
    return [
        ww.BestOf(kind(ww.Cash(), upper=1.2)) + (payoff - 1) / 2
        for kind in (ww.KnockIn, ww.KnockOut)
    ]


def rewards(model, payoff, paths):
    return by_hand(payoff, paths.times, paths.values) * discount(model, paths.times)


def check_price(model, payoff, clock, seed):
    def price(payoff, n_paths=100):
        return ww.price(model, payoff, clock, n_paths=n_paths, rng=seed)

    assert_parts_add_up(lambda part: [price(part)], model, payoff, clock)
    assert_same(price(sum(in_and_out(model, payoff)), 2000), price(payoff, 2000))


def check_hedge(model, payoff, clock, seed):
    def figures(payoff):
        result = ww.hedge(model, payoff, clock, n_paths=100, rng=seed)
        return result.price, result.ratio, result.derivative

    assert_parts_add_up(figures, model, payoff, clock)
    job, options = (model, payoff, clock), {"n_paths": 2000, "rng": seed}
    assert_same(ww.hedge(*job, **options).price, ww.price(*job, **options))


def check_greeks(model, payoff, clock, seed):
    risk = ww.greeks(model, payoff, clock, n_paths=2000, rng=seed)
    if model is MODELS["fbm"]:
        assert np.isfinite(risk.by_parameter["hurst"].value)
        return
    hedged = ww.hedge(model, payoff, clock, n_paths=2000, rng=seed + 1)
    assert_same(risk.price, hedged.price)
    if not isinstance(model, ww.Heston | ww.RoughBergomi | ww.RoughHeston | ww.Volterra):
        # Their ratios are not deltas, since a move of the asset also moves their other states.
        gap = np.abs(risk.delta.value - hedged.ratio.value)
        slack = 0 if clock == 0.5 else 0.15 * (1 + np.abs(risk.delta.value))  # the ratio's own bias
        assert np.all(gap <= SIGMAS * (risk.delta.stderr + hedged.ratio.stderr) + slack + 1e-6)


def check_optimal_stopping(model, payoff, clock, seed):
    options = {"n_paths": 400, "rng": seed}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model's own times add nodes")
        best = ww.optimal_stopping(
            model, payoff, clock, estimator=ww.Regression(n_paths=256), **options
        )
    held = ww.price(model, payoff, best.clock, **options)
    assert best.lower.value <= best.upper.value + 1e-12
    assert best.upper.value > held.value - SIGMAS * (held.stderr + best.upper.stderr) - 1e-9
    assert np.isfinite(best.ratio.value).all()

    # The rule earns its lower bound with no martingale to help, and the public rule is that rule.
    policy, compiled = best.rule._policy, best.rule._compiled
    fresh = policy.record(compiled.draw(), seed + 1, 0, 400, 1)
    earned = fresh.rewards[np.arange(400), policy.first_stops(fresh, 1)]
    assert_mean(earned, best.lower, power=NOISE)
    paths = ww.simulate(model, compiled.clock, n_paths=400, rng=seed + 2)
    stops = (paths.times == best.rule.stop_times(paths)[:, None]).argmax(axis=1)
    if not (compiled.problem.traits.bridges and compiled.dynamics.signals[0].vol is not None):
        # Paths do not hold what bridges do, nor the exits' correction of an average.
        slack = 0.01 * compiled.problem.traits.averages
        earned = rewards(model, payoff, paths)[np.arange(400), stops]
        assert_mean(earned, best.lower, power=NOISE, slack=slack)


def check_replicate(model, payoff, clock, seed):
    estimator = ww.Regression(n_paths=256)
    result = ww.replicate(model, payoff, clock, estimator=estimator, n_paths=500, rng=seed)
    assert result.ratios.shape == result.paths.values.shape
    assert (result.portfolio[:, 0] == result.price.value).all()
    assert_mean(result.portfolio[:, -1] - result.errors, result.price, power=NOISE)
    assert_mean(result.portfolio[:, -1], result.price.value, power=NOISE)


def check_decompose(model, payoff, clock, seed):
    def figures(payoff):
        parts = ww.decompose(model, payoff, clock, n_paths=4, rng=seed)
        np.testing.assert_allclose(parts.projection, rewards(model, payoff, parts.paths), atol=1e-9)
        return parts.derivative, parts.generator, parts.martingale, parts.drift

    into, out = in_and_out(model, payoff)
    for a, b, whole in zip(*map(figures, (into, out, 0 * into + payoff)), strict=True):
        np.testing.assert_allclose(a + b, whole, rtol=1e-7, atol=1e-7)


def reason(check, model, payoff, clock):
    if check is check_decompose and clock == "grid":
        return "needs a Skeleton"
    if check is check_decompose and model in ("pair", "heston", "rough", "rough_heston"):
        return "one Brownian factor"
    if model == "fbm" and (check is check_replicate or (check, clock) == (check_hedge, "horizon")):
        return "FractionalBrownian"
    return "BestOf|weights" if model == "pair" and payoff in ONE_ASSET else None


@pytest.mark.parametrize(
    "clock", ["skeleton", "grid", pytest.param("horizon", marks=pytest.mark.long)]
)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "check",
    [
        check_price,
        check_hedge,
        check_greeks,
        check_optimal_stopping,
        check_replicate,
        check_decompose,
    ],
)
def test_each_combination(check, model, clock, seed, monkeypatch):
    monkeypatch.setattr("wienerwalk._verbs.replication._FOR_THE_START", 2e7)  # a fifth, for speed
    for payoff in ANY_ASSETS + ONE_ASSET:
        if message := reason(check, model, payoff, clock):
            with pytest.raises(ValueError, match=message):
                check(MODELS[model], payoff, CLOCKS[clock], seed)
        else:
            check(MODELS[model], payoff, CLOCKS[clock], seed)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("verb", [ww.hedge, ww.optimal_stopping, ww.replicate])
def test_each_estimator(verb, model):
    arguments = (MODELS[model], ANY_ASSETS[3], ww.Skeleton(0.1, level=1, dates=[0.05]))
    refused = (verb, model) == (ww.replicate, "fbm")
    with pytest.raises(ValueError, match="cannot replicate" if refused else "Quadrature"):
        verb(*arguments, estimator=ww.Quadrature())
    if refused:
        with pytest.raises(ValueError, match="cannot replicate"):
            verb(*arguments, estimator=ww.Nested(8))
        return
    nested = verb(*arguments, estimator=ww.Nested(32), n_paths=32, rng=0)
    assert np.isfinite(nested.ratios if verb is ww.replicate else nested.ratio.value).all()
    # A running maximum is best held to the end, so each of these is its price.
    found = nested.lower if verb is ww.optimal_stopping else nested.price
    assert_same(found, ww.price(*arguments, n_paths=4000, rng=1))
