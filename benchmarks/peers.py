"""The other libraries' side of the comparisons in compare.py."""

import math

import numba
import numpy as np
import QuantLib as ql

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
