"""Every verb, model, payoff and clock: each combination answers, or refuses with a reason."""

import numpy as np
import pytest

import wienerwalk as ww

MODELS = {
    "brownian": ww.Brownian(start=1, vol=0.1),
    "stock": ww.BlackScholes(spot=1, rate=ww.Curve([0.3, 1], [0.01, 0.05]), vol=0.2),
    "pair": ww.BlackScholes(spot=[1, 1.1], rate=0.02, vol=0.2, correlation=0.4),
    "diffusion": ww.Diffusion(start=1, drift=0.01, vol=0.1),
    "fbm": ww.FractionalBrownian(hurst=0.6),
    "heston": ww.Heston(spot=1, rate=0.02, v0=0.04, kappa=1, theta=0.04, vol_of_vol=0.3, rho=-0.5),
    "rough": ww.RoughBergomi(spot=1, rate=0.02, hurst=0.1, eta=1, rho=-0.5, xi0=0.04),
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
    ww.Average(ww.Maximum(PUT), dates=[0.2, 0.5]),
    ww.KnockIn(ww.Minimum(PUT), lower=0.9, upper=1.3),
    ww.KnockOut(ww.Maximum(PUT, dates=[0.25]), upper=1.2, dates=[0.1, 0.5]),
]
CLOCKS = {"skeleton": ww.Skeleton(0.5, level=2), "grid": ww.Grid(0.5, 3), "horizon": 0.5}
FEW = {"n_paths": 16, "rng": 0}
SMALL = FEW | {"estimator": ww.Regression(n_paths=64)}


def figures(verb, model, payoff, clock):
    if verb == "price":
        return [ww.price(model, payoff, clock, **FEW).value]
    if verb == "hedge":
        result = ww.hedge(model, payoff, clock, **FEW)
        return [
            result.price.value,
            result.ratio.value,
            result.ratio.stderr,
            result.derivative.value,
        ]
    if verb == "optimal_stopping":
        best = ww.optimal_stopping(model, payoff, clock, **SMALL)
        assert best.lower.value <= best.upper.value + 1e-12
        return [best.ratio.value, best.rule.stop_times(ww.simulate(model, best.clock, **FEW))]
    if verb == "replicate":
        result = ww.replicate(model, payoff, clock, **SMALL)
        assert result.ratios.shape == result.paths.values.shape
        return [result.ratios, result.errors]
    parts = ww.decompose(model, payoff, clock, **FEW)
    return [parts.derivative, parts.generator, parts.martingale, parts.energy.value]


def reason(verb, model, payoff, clock):
    if verb == "decompose" and clock == "grid":
        return "needs a Skeleton"
    if verb == "decompose" and model in ("pair", "heston", "rough"):
        return "one Brownian factor"
    if model == "fbm" and (verb == "replicate" or (verb, clock) == ("hedge", "horizon")):
        return "FractionalBrownian"
    return "BestOf|weights" if model == "pair" and payoff in ONE_ASSET else None


@pytest.mark.filterwarnings("ignore:A barrier is within", "ignore:These bounds are for")
@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("verb", ["price", "hedge", "optimal_stopping", "replicate", "decompose"])
def test_each_combination(verb, model, clock):
    for payoff in ANY_ASSETS + ONE_ASSET:
        if message := reason(verb, model, payoff, clock):
            with pytest.raises(ValueError, match=message):
                figures(verb, MODELS[model], payoff, CLOCKS[clock])
        else:
            assert all(
                np.isfinite(x).all() for x in figures(verb, MODELS[model], payoff, CLOCKS[clock])
            )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("verb", [ww.hedge, ww.optimal_stopping, ww.replicate])
def test_each_estimator(verb, model):
    if (verb, model) == (ww.replicate, "fbm"):
        return
    arguments = (MODELS[model], ANY_ASSETS[3], ww.Skeleton(0.1, level=1, dates=[0.05]))
    nested = verb(*arguments, estimator=ww.Nested(8), n_paths=4, rng=0)
    assert np.isfinite(nested.ratios if verb is ww.replicate else nested.ratio.value).all()
    with pytest.raises(ValueError, match="Quadrature"):
        verb(*arguments, estimator=ww.Quadrature())
