"""The other libraries' side of the comparisons in compare.py."""

import math
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import QuantLib as ql
from scipy.special import ndtri
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

TODAY, DAYS = ql.Date(2, 1, 2024), ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY
YEAR = ql.EuropeanExercise(TODAY + 360)


def process(spot: float, rate: float, vol: float) -> ql.BlackScholesProcess:
    return ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS)),
    )


def npv(option: ql.Instrument, engine: ql.PricingEngine) -> float:
    option.setPricingEngine(engine)
    return option.NPV()


@numba.njit(fastmath=True)
def numba_asian(rng: np.random.Generator, n_paths: int, steps: int) -> float:
    drift, spread, total = (0.05 - 0.02) / steps, 0.2 / math.sqrt(steps), 0.0
    for _ in range(n_paths):
        spot, running = 100.0, 0.0
        for _ in range(steps):
            spot *= math.exp(drift + spread * rng.standard_normal())
            running += spot
        total += max(running / steps - 100, 0.0)
    return math.exp(-0.05) * total / n_paths


def quantlib_asian(n_paths: int) -> float:
    """With antithetic pairs, which make its paths cheaper."""
    payoff, dates = (
        ql.PlainVanillaPayoff(ql.Option.Call, 100),
        [TODAY + 3 * k for k in range(1, 121)],
    )
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, YEAR)
    engine = ql.MCDiscreteArithmeticAPEngine(
        process(100, 0.05, 0.2),
        "pseudorandom",
        brownianBridge=False,
        antitheticVariate=True,
        requiredSamples=n_paths // 2,
        seed=1,
    )
    return npv(option, engine)


def american_put() -> ql.VanillaOption:
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 40)
    return ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 360))


def quantlib_american() -> float:
    engine = ql.MCAmericanEngine(
        process(36, 0.06, 0.2),
        "pseudorandom",
        timeSteps=64,
        antitheticVariate=True,
        requiredSamples=100_000,
        seed=1,
    )
    return npv(american_put(), engine)


def quantlib_american_by_equation() -> float:
    return npv(american_put(), ql.QdFpAmericanEngine(process(36, 0.06, 0.2)))


def no_touch(spot: float, n_paths: int = 0, seed: int = 0) -> float:
    """The rebate of a worthless knock-in. One bridged step is exact, and so is its best setting."""
    option = ql.BarrierOption(
        ql.Barrier.UpIn, 115, 1.0, ql.PlainVanillaPayoff(ql.Option.Call, 1e9), YEAR
    )
    market = process(spot, 0.05, 0.2)
    if not n_paths:
        return npv(option, ql.AnalyticBarrierEngine(market))
    terms = {"timeSteps": 1, "antitheticVariate": True, "requiredSamples": n_paths, "seed": seed}
    return npv(option, ql.MCBarrierEngine(market, "pseudorandom", **terms))


def lookback(spot: float) -> float:
    option = ql.ContinuousFixedLookbackOption(
        spot, ql.PlainVanillaPayoff(ql.Option.Call, 110), YEAR
    )
    return npv(option, ql.AnalyticContinuousFixedLookbackEngine(process(spot, 0.05, 0.2)))


@numba.njit(fastmath=True)
def numba_lookback(rng: np.random.Generator, spot: float, n_paths: int, steps: int) -> float:
    """A stand-in for QuantLib's MCLookbackEngine, which its Python package lacks."""
    drift, spread, total = (0.05 - 0.02) / steps, 0.2 / math.sqrt(steps), 0.0
    for _ in range(n_paths):
        level = peak = 0.0
        for _ in range(steps):
            level += drift + spread * rng.standard_normal()
            peak = max(peak, level)
        total += max(spot * math.exp(peak) - 110, 0.0)
    return math.exp(-0.05) * total / n_paths


@threadpool_limits.wrap(1)
def sobol_on_components(
    covariance: Any, growth: Any, payoff: Callable[[Any], Any]
) -> tuple[float, float, float]:
    """The value, its error and the seconds, for lognormal fixings from 100 and a rate of 5%.

    It takes 16 scrambles, the fewest that give an error, and as many points as fit in about a
    second. The error that is returned is measured on three times as many, to be steadier.
    """
    variances, components = np.linalg.eigh(covariance)
    mixing = (components * np.sqrt(variances))[:, ::-1].T.copy()
    centre, batch = np.log(100) + growth - np.diagonal(covariance) / 2, 2**11
    batches = 2 ** round(math.log2(1000 / len(mixing)))

    def scramble(seed: int) -> float:
        points = qmc.Sobol(len(mixing), rng=seed)
        normals = (ndtri(points.random(batch) + 2.0**-31) for _ in range(batches))
        return np.mean([np.mean(payoff(np.exp(centre + z @ mixing))) for z in normals])

    values, seconds = [], []
    for turn in range(3):
        start = time.perf_counter()
        values += [math.exp(-0.05) * scramble(16 * turn + k) for k in range(16)]
        seconds.append(time.perf_counter() - start)
    return np.mean(values), np.std(values, ddof=1) / 4, min(seconds)


def quantlib_hard_heston() -> tuple[float, float, float]:
    """Andersen's first case. Its bias on these steps is left out of its error, in its favour."""
    flat = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.0, DAYS))
    terms = 0.04, 0.5, 0.04, 1.0, -0.9, ql.HestonProcess.QuadraticExponentialMartingale
    market = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(100)), *terms)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + 3600))
    engine = ql.MCEuropeanHestonEngine(
        market, "pseudorandom", timeSteps=40, antitheticVariate=True, requiredSamples=40_000, seed=1
    )
    start = time.perf_counter()
    value = npv(option, engine)
    return value, option.errorEstimate(), time.perf_counter() - start
