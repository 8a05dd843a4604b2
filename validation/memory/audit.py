"""Draws kernels, Hurst indices and histories, and checks prices and deltas against `formulas`.

python -m validation.memory.audit SEED [RUNS]
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtr

import wienerwalk as ww
from validation.formulas import slope
from validation.prices import Run, report, spread_out

from . import formulas as right


class Case(NamedTuple):
    """A problem, its value for each spot or start, and how far that value may itself be off."""

    model: Any
    payoff: Any
    horizon: float
    value: Callable[[float], float]
    start: float | None
    history: Any = None
    unsure: float = 1e-6


def later_dates(rng: Generator, start: float, horizon: float) -> np.ndarray:
    """Up to four dates that end at the horizon, two of which may be very close."""
    shares = np.append(rng.uniform(0.05, 0.95, rng.integers(3)), 1)
    if rng.random() < 0.4:
        shares = np.append(shares, rng.choice(shares) - spread_out(rng, 1e-5, 1e-2))
    return start + (horizon - start) * np.sort(shares)


def on_a_mix(rng: Generator, dates: np.ndarray, law: Callable[[float], Any], start: float) -> Any:
    """A call or a digital on a mix of Gaussian values, and its value for each start."""
    weights = rng.choice([-1.0, 0.5, 1.0], len(dates))
    means, covariances = law(start)
    std, digital = math.sqrt(weights @ covariances @ weights), rng.random() < 0.3
    strike = weights @ means + std * rng.uniform(-1.5, 2)

    def contract(path: Any) -> None:
        mix = weights @ path.at(dates)
        path.pay(dates[-1], 1.0 * (mix > strike) if digital else np.maximum(mix - strike, 0))

    def value(start: float) -> float:
        mean = weights @ law(start)[0]
        return ndtr((mean - strike) / std) if digital else right.normal_call(mean, std, strike)

    return ww.Contract(contract), value


def volterra(rng: Generator) -> Case:
    horizon = spread_out(rng, 0.02, 10)
    powers = [
        rng.choice([0, rng.uniform(-0.45, 0.45)], p=[0.2, 0.8]) for _ in range(rng.integers(1, 3))
    ]
    decays = [rng.choice([0, spread_out(rng, 0.1, 30) / horizon]) for _ in powers]
    sizes = [rng.uniform(0.3, 1) * horizon**-power for power in powers]
    kernel = right.GammaKernel([*zip(sizes, powers, decays, strict=True)])
    start, push = rng.normal(0, 2, 2)
    pull, vol = rng.choice([0, spread_out(rng, 0.1, 4)]) / horizon, spread_out(rng, 0.1, 3)
    dates = later_dates(rng, 0, horizon)
    law = partial(right.linear_volterra, kernel, push=push, pull=pull, vol=vol, dates=dates)
    payoff, value = on_a_mix(rng, dates, law, start)
    model = ww.Volterra(start=start, kernel=kernel, drift=lambda t, x: push - pull * x, vol=vol)
    return Case(model, payoff, horizon, value, start, unsure=1e-5)


def two_kernels(rng: Generator) -> Case:
    """The spread of two correlated components, with a power for each."""
    horizon, correlation = spread_out(rng, 0.1, 5), rng.uniform(-0.95, 0.95)
    powers = rng.uniform(-0.42, 0.4, 2) if rng.random() < 0.7 else np.full(2, rng.uniform(-0.4, 0))
    sums = np.add.outer(powers, powers) + 1
    std = math.sqrt((horizon**sums / sums * [[1, -correlation], [-correlation, 1]]).sum())
    kernels = [right.GammaKernel([(1, power, 0)]) for power in powers]
    model = ww.Volterra(start=[0, 0], kernel=kernels, drift=0, vol=1, correlation=correlation)
    strike = std * rng.uniform(-1, 2)
    payoff = ww.Basket(ww.Call(strike), [1, -1])
    return Case(model, payoff, horizon, partial(right.normal_call, std=std, strike=strike), 0.0)


def fbm(rng: Generator) -> Case:
    hurst, horizon = rng.uniform(0.03, 0.97), spread_out(rng, 0.02, 10)
    times = np.sort(rng.uniform(0, 0.9 * horizon, int(spread_out(rng, 1, 200))))
    _, covariances = right.fbm_given(hurst, [], [], times)
    values = np.linalg.cholesky(covariances) @ rng.standard_normal(len(times))
    dates = later_dates(rng, times[-1], horizon)
    payoff, value = on_a_mix(rng, dates, lambda _: right.fbm_given(hurst, times, values, dates), 0)
    history = ([0, *times], [0, *values])
    return Case(ww.FractionalBrownian(hurst=hurst), payoff, horizon, value, None, history)


def fractional(rng: Generator) -> Case:
    """An Ornstein–Uhlenbeck process, or above a half its geometric cousin, driven by fBm."""
    hurst, horizon, start = rng.uniform(0.05, 0.95), spread_out(rng, 0.05, 5), rng.uniform(0.5, 2)
    vol, pull = spread_out(rng, 0.1, 0.7) / horizon**hurst, spread_out(rng, 0.1, 8) / horizon
    if hurst > 1 / 2 and rng.random() < 0.5:
        model = ww.Diffusion(start=start, drift=0, vol=lambda t, x: vol * x, hurst=hurst)
        std, strike = vol * horizon**hurst, start * rng.uniform(0.7, 1.5)

        def lognormal(x: float) -> float:
            d = math.log(x / strike) / std
            return x * math.exp(std**2 / 2) * ndtr(d + std) - strike * ndtr(d)

        return Case(model, ww.Call(strike), horizon, lognormal, start)
    model = ww.Diffusion(start=start, drift=lambda t, x: -pull * x, vol=vol, hurst=hurst)
    std, kept = (
        math.sqrt(right.fractional_ou_variance(hurst, pull, vol, horizon)),
        math.exp(-pull * horizon),
    )
    strike = start * kept + std * rng.uniform(-1, 2)
    return Case(
        model, ww.Call(strike), horizon, lambda x: right.normal_call(x * kept, std, strike), start
    )


def rough_heston(rng: Generator) -> Case:
    terms = {name: spread_out(rng, 0.01, 0.2) for name in ("v0", "theta")}
    terms |= {"kappa": spread_out(rng, 0.1, 3), "vol_of_vol": spread_out(rng, 0.1, 0.8)}
    terms |= {"rho": rng.uniform(-0.9, 0.4), "hurst": rng.uniform(0.02, 0.5)}
    left, rate = spread_out(rng, 0.05, 4), rng.uniform(0, 0.06)
    strike = 100 * math.exp(math.sqrt(terms["v0"] * left) * rng.uniform(-1.5, 1.2))
    past = left * rng.uniform(0.1, 2) * (rng.random() < 0.4)
    history = ([0, past / 2, past], [80, 120, 100]) if past else None
    model = ww.RoughHeston(spot=80 if past else 100, rate=rate, **terms)
    value = partial(right.rough_heston_call, rate=rate, strike=strike, horizon=left, **terms)
    return Case(model, ww.Call(strike), past + left, value, 100.0, history, 5e-5)


FAMILIES = (volterra, two_kernels, fbm, fractional, rough_heston)


def run(seed: int, number: int) -> Run:
    rng, family = np.random.default_rng([seed, number]), FAMILIES[number % len(FAMILIES)]
    case = family(rng)
    is_delta = case.start is not None and rng.random() < 0.3
    truth = slope(case.value, case.start, 0.01) if is_delta else case.value(case.start or 0)
    options = {"history": case.history, "rng": rng, "n_paths": int(spread_out(rng, 1000, 20_000))}
    if not is_delta and rng.random() < 0.4:
        options = {"history": case.history, "rng": rng, "tol": truth * spread_out(rng, 3e-3, 3e-2)}
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = (
            ww.greeks(*case[:3], **options).delta if is_delta else ww.price(*case[:3], **options)
        )
    value, error = (np.ravel(each)[0] for each in (found.value, found.stderr))
    errors = (value - truth) / math.hypot(error, case.unsure * abs(truth) + 1e-9)
    text = f"{'delta' if is_delta else 'price'} under {case.model} to {case.horizon:.3g}: "
    text += f"{value:.7g} ± {error:.2g} for {truth:.7g}. {' '.join(str(w.message) for w in caught)}"
    return Run(number, family.__name__, errors, bool(caught), time.perf_counter() - start, text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("runs", type=int, nargs="?", default=300)
    parser.add_argument("--show", type=int, help="the number of one run")
    options, runs = parser.parse_args(), []
    for number in range(options.runs) if options.show is None else [options.show]:
        runs.append(last := run(options.seed, number))
        if abs(last.errors) > 3.5 or last.warned or last.seconds > 5 or options.show is not None:
            line = f"{number}: {last.errors:.1f} errors, {last.seconds:.1f} s  {last.text}"
            print(line, file=sys.stderr, flush=True)
    sys.exit(not report(runs))
