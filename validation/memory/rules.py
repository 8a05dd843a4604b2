"""Hold each lower bound to the plain mean of what its rule earns on fresh paths.

    python -m validation.memory.rules SEED [RUNS]

The bound subtracts a martingale, so the two agree only if that martingale's mean is truly 0.
"""

import sys
import warnings
from typing import Any

import numpy as np

import wienerwalk as ww

PATHS = 40_000
KINDS = ("Volterra", "system", "fractional", "RoughBergomi", "RoughHeston", "Heston")


def draw(kind: str, rng: np.random.Generator) -> Any:
    """Return a model that starts at 1, with no discounting."""
    hurst, vol, pull = rng.uniform(0.08, 0.9), np.exp(rng.uniform(-5, 1)), rng.uniform(0, 2)
    decay, rho, rough = rng.uniform(0, 3), rng.uniform(-0.9, 0.5), min(hurst, 0.45)

    def kernel(lag: Any) -> Any:
        return lag ** (hurst - 0.5) * np.exp(-decay * lag)

    terms = {
        "start": 1,
        "drift": lambda t, x: pull * (1 - x),
        "vol": lambda t, x: vol * (1 + 5 * t + np.tanh(x) / 2),
    }
    variance = {"v0": 0.04, "kappa": 0.1 + pull, "theta": 0.06, "vol_of_vol": 0.1 + decay / 4}
    if kind == "Volterra":
        return ww.Volterra(kernel=kernel, **terms)
    if kind == "system":
        kernels = [kernel, None]
        return ww.Volterra(start=[1, 1], kernel=kernels, drift=0, vol=[vol, vol], correlation=rho)
    if kind == "fractional":
        return ww.Diffusion(hurst=hurst, **terms | ({} if hurst > 0.5 else {"vol": vol}))
    if kind == "RoughBergomi":
        return ww.RoughBergomi(spot=1, rate=0, hurst=rough, eta=0.5 + pull, rho=rho, xi0=0.04)
    if kind == "RoughHeston":
        return ww.RoughHeston(spot=1, rate=0, rho=rho, hurst=rough, **variance)
    return ww.Heston(spot=1, rate=0, rho=rho, **variance)


def miss(kind: str, rng: np.random.Generator) -> float:
    """Return the bound less the mean, in standard errors."""
    model, horizon = draw(kind, rng), np.exp(rng.uniform(-2, 1))
    clock: ww.Grid | ww.Skeleton = ww.Grid(horizon, int(rng.integers(2, 14)))
    if rng.random() < 0.3 and kind != "fractional":  # whose rule follows paths on a grid alone
        clock = ww.Skeleton(horizon, mesh=np.sqrt(horizon / 6))
    payoff = ww.WorstOf(ww.Put(1)) if kind == "system" else ww.Put(1)
    estimator = ww.Regression(n_paths=4096)
    best = ww.optimal_stopping(model, payoff, clock, estimator=estimator, rng=rng)
    paths = ww.simulate(model, best.clock, n_paths=PATHS, rng=rng)
    nodes = np.argmax(paths.times >= best.rule.stop_times(paths)[:, None], axis=1)
    stopped = np.atleast_3d(paths.values)[np.arange(PATHS), nodes].min(axis=1)
    earned = np.maximum(1 - stopped, 0)
    error = np.hypot(earned.std() / np.sqrt(PATHS), best.lower.stderr)
    return float((best.lower.value - earned.mean()) / error)


def main(seed: int, runs: int = 120) -> None:
    warnings.simplefilter("ignore", ww.AccuracyWarning)
    for k, kind in enumerate(KINDS):
        seeds = range(k, runs, len(KINDS))
        sizes = np.abs([miss(kind, np.random.default_rng([seed, each])) for each in seeds])
        print(f"{kind}: {np.mean(sizes < 1.96):.0%} covered, worst {sizes.max():.1f}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
