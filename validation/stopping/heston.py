"""Draws Heston models and vanillas, and checks their brackets against QuantLib.

    python -m validation.stopping.heston SEED [RUNS]

A European has a closed form. Early exercise adds the premium that QuantLib's finite differences
find, and the change between two of their meshes is allowed for.
"""

import argparse
import math
import sys
import time
import warnings
from functools import partial

import numpy as np
import QuantLib as ql

import wienerwalk as ww
from validation.prices import Run, report, spread_out

TODAY, DAYS = ql.Date(1, 1, 2025), ql.Actual365Fixed()


def quantlib(
    model: ww.Heston, payoff: ql.Payoff, days: list[int], kind: str
) -> tuple[float, float]:
    """The value, and how far it may itself be off. `days` are the exercise dates."""
    ql.Settings.instance().evaluationDate = TODAY
    rates = (model.rate, model.dividend)
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS)) for rate in rates)
    terms = model.v0, model.kappa, model.theta, model.vol_of_vol, model.rho
    heston = ql.HestonModel(ql.HestonProcess(*curves, ql.makeQuoteHandle(model.spot), *terms))

    def value(exercise: ql.Exercise, engine: ql.PricingEngine) -> float:
        option = ql.VanillaOption(payoff, exercise)
        option.setPricingEngine(engine)
        return option.NPV()

    european = ql.EuropeanExercise(TODAY + days[-1])
    held = value(european, ql.AnalyticHestonEngine(heston, 1e-9, 1_000_000))
    if kind == "european":
        return held, 1e-7
    early = ql.AmericanExercise(TODAY, TODAY + days[-1])
    if kind == "bermudan":
        early = ql.BermudanExercise([TODAY + day for day in days])
    engines = (ql.FdHestonVanillaEngine(heston, 150 * k, 120 * k, 40 * k, 2) for k in (1, 2))
    (coarse, _), (fine, plain) = ((value(early, e), value(european, e)) for e in engines)
    return held + fine - plain, abs(fine - coarse) + abs(plain - held)


def run(seed: int, number: int) -> Run:
    rng = np.random.default_rng([seed, number])
    kind = ("european", "european", "american", "bermudan")[number % 4]
    terms = {name: spread_out(rng, 0.005, 0.4) for name in ("v0", "theta")}
    terms |= {"kappa": spread_out(rng, 0.1, 10), "vol_of_vol": spread_out(rng, 0.05, 1.5)}
    terms |= {"rho": rng.uniform(-0.95, 0.7), "rate": rng.uniform(-0.01, 0.1)}
    model = ww.Heston(spot=100, dividend=rng.uniform(0, 0.06), **terms)
    last = round(spread_out(rng, 10, 3650))
    days = sorted({*rng.integers(1, last, rng.integers(1, 12)).tolist(), last})
    strike = 100 * math.exp(math.sqrt(model.v0 * last / 365) * rng.uniform(-1.5, 1.5))
    payoff, side = [(ww.Put, ql.Option.Put), (ww.Call, ql.Option.Call)][rng.integers(2)]
    peer = partial(quantlib, model, ql.PlainVanillaPayoff(side, strike), days)
    try:
        truth, unsure = peer(kind)
    except RuntimeError:  # its mesh may leave v0 out
        truth, unsure = peer(kind := "european")
    dates = {"european": [last / 365], "american": None, "bermudan": np.divide(days, 365)}[kind]
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        best = ww.optimal_stopping(model, payoff(strike), last / 365, exercise=dates, rng=rng)
    errors = (best.price.value - truth) / math.hypot(best.price.stderr, unsure)
    text = f"{kind} {payoff(strike)} to day {last} under {model}: {best.price} for {truth:.7g} "
    text += f"± {unsure:.1g}, on {best.lower.n_paths} paths"
    return Run(number, kind, errors, bool(caught), time.perf_counter() - start, text)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("runs", type=int, nargs="?", default=120)
    options, runs = parser.parse_args(), []
    for number in range(options.runs):
        runs.append(last := run(options.seed, number))
        if abs(last.errors) > 1 or last.warned or last.seconds > 1:
            line = f"{number}: {last.errors:.1f} errors, {last.seconds:.1f} s  {last.text}"
            print(line, file=sys.stderr, flush=True)
    sys.exit(not report(runs))
