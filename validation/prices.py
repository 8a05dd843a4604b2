"""Draw random prices and ratios, and count how often our 95% intervals hold the right answer.

    python -m validation.prices SEED [RUNS] [--only FAMILY] [--show NUMBER] [--prepared]

Each run has its own problem, verb, seed, and `tol` or `n_paths`. Strikes reach events as rare as
one in a million, and total variances 25. It fails unless the intervals cover 93% in all and 90% in
each family, and no answer is six errors off without a warning.

With `--prepared`, each price or delta comes from a pricer that was prepared in a far market: with
spots up to 40% away, a vol from a quarter to three times as large, and any variance process.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import wienerwalk as ww
from validation import formulas as right
from validation.formulas import Leg, Market

SPOT, RAREST = 100.0, 4.75  # deviations: a chance of one in a million


class Case(NamedTuple):
    """`value` is the price given the first asset's spot. It is smooth over the `scale` of that.

    `more` is what the ratio has beyond its slope. `side` is where an earlier spot would have
    changed the contract: 1 for above, and -1 for below. `scaled` multiplies the model's vol.
    """

    model: Any
    payoff: Any
    horizon: float
    value: Callable[[float], float]
    scale: float
    more: Callable[[], float] = float
    hard: bool = False
    side: int = 0
    scaled: Callable[[float], Any] | None = None


class Run(NamedTuple):
    number: int
    family: str
    errors: float
    warned: bool
    seconds: float
    text: str
    tuned_afresh: bool = False


def spread_out(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def market_of(rng: Generator, most_variance: float = 25) -> tuple[Market, ww.BlackScholes]:
    horizon = spread_out(rng, 0.05, 10)
    vol = min(spread_out(rng, 0.05, 3), math.sqrt(most_variance / horizon))
    rate, dividend = rng.uniform(-0.02, 0.1), rng.choice([0, rng.uniform(0, 0.06)])
    model = ww.BlackScholes(spot=SPOT, rate=rate, dividend=dividend, vol=vol)
    return Market(rate, dividend, vol, horizon), model


def deviations(rng: Generator) -> float:
    return rng.uniform(-1.5, 1.5) if rng.random() < 0.6 else rng.uniform(1.5, RAREST)


def leg_of(rng: Generator, mean: float, spread: float, rare: bool = True) -> tuple[Leg, Any]:
    """For a value whose logarithm has this mean and spread."""
    sign, far = int(rng.choice([-1, 1])), deviations(rng) if rare else rng.uniform(-1.5, 1.5)
    return paired(Leg(sign, math.exp(mean + sign * far * spread), rng.random() < 0.4))


def paired(leg: Leg) -> tuple[Leg, Any]:
    kinds = (ww.DigitalPut, ww.DigitalCall) if leg.digital else (ww.Put, ww.Call)
    return leg, kinds[leg.sign > 0](leg.strike)


def lognormal(rng: Generator, market: Market, mean: float, spread: float) -> tuple[Leg, Any, Any]:
    """A leg on the spot times a lognormal factor, its payoff, and its value."""
    leg, payoff = leg_of(rng, math.log(SPOT) + mean, spread)
    return leg, payoff, lambda s: market.discount * leg.on_lognormal(math.log(s) + mean, spread)


def european(rng: Generator) -> Case:
    market, model = market_of(rng)
    _, payoff, value = lognormal(rng, market, market.drift * market.horizon, market.spread)
    return Case(model, payoff, market.horizon, value, market.spread)


def untraced(rng: Generator) -> Case:
    """A geometric Asian that the graph cannot see into, and so cannot smooth."""
    market, model = market_of(rng)
    dates = np.sort(rng.uniform(0.1, 1, rng.integers(1, 9))) * market.horizon
    dates[-1] = market.horizon
    spread = market.vol * math.sqrt(np.minimum.outer(dates, dates).mean())
    leg, _, value = lognormal(rng, market, market.drift * dates.mean(), spread)

    def payoff(_: Any, values: Any) -> Any:
        return leg(np.exp(np.log(values[:, -len(dates) :]).mean(axis=1)))

    return Case(model, ww.PathPayoff(payoff, dates=dates), dates[-1], value, spread)


def asian(rng: Generator) -> Case:
    market, model = market_of(rng)
    dates, middle, spread = None, market.horizon / 2, market.spread / math.sqrt(3)
    if rng.random() < 0.6:
        dates = np.sort(rng.uniform(0, market.horizon, rng.integers(2, 80)))
        middle, spread = dates.mean(), market.vol * math.sqrt(np.minimum.outer(dates, dates).mean())
    _, payoff, value = lognormal(rng, market, market.drift * middle, spread)
    return Case(
        model, ww.Average(payoff, dates=dates, geometric=True), market.horizon, value, spread
    )


def barrier(rng: Generator) -> Case:
    market, model = market_of(rng)
    mean, side = market.drift * market.horizon, int(rng.choice([-1, 1]))
    gap = market.spread * spread_out(rng, 0.02, 3)
    level = SPOT * math.exp(side * gap)
    leg, payoff = leg_of(rng, math.log(SPOT) + mean, market.spread)
    value = partial(right.knock_out, market, leg, level, side)
    watched = ww.KnockOut(payoff, **{"upper" if side > 0 else "lower": level})
    return Case(model, watched, market.horizon, value, min(gap, market.spread), side=side)


def lookback(rng: Generator) -> Case:
    market, model = market_of(rng)
    sign = int(rng.choice([-1, 1]))
    gap = market.spread * (abs(deviations(rng)) + 0.02) + max(
        sign * market.drift * market.horizon, 0
    )
    leg, payoff = paired(Leg(sign, SPOT * math.exp(sign * gap), rng.random() < 0.3))
    extreme = (ww.Maximum if sign > 0 else ww.Minimum)(payoff)
    value = partial(right.lookback, market, leg)
    return Case(model, extreme, market.horizon, value, min(gap, market.spread), side=sign)


def dated(rng: Generator) -> Case:
    """A barrier on dates, or a contract that is called on them."""
    market, model = market_of(rng, 9)
    count, side = int(rng.integers(2, 25)), int(rng.choice([-1, 1]))
    dates = np.arange(1, count + 1) / count * market.horizon
    level = SPOT * math.exp(side * market.spread * rng.uniform(-0.1, 2.5))
    leg, payoff = leg_of(rng, math.log(SPOT) + market.drift * market.horizon, market.spread)
    coupons = rng.uniform(0, 1 if leg.digital else 20, count) * rng.integers(2)

    def note(path: Any) -> None:
        for t, coupon in zip(dates, coupons, strict=True):
            path.end(t, coupon, when=side * (path.at(t) - level) >= 0)
        path.pay(dates[-1], leg(path.at(dates[-1])))

    watched = ww.KnockOut(payoff, dates=dates, **{"upper" if side > 0 else "lower": level})
    value = partial(right.until_called, market, level, side, coupons, leg)
    return Case(
        model,
        ww.Contract(note) if coupons.any() else watched,
        dates[-1],
        value,
        market.spread / count,
    )


def several(rng: Generator) -> Case:
    """A digital on the worst of several assets, or any leg on their geometric mean."""
    (market, _), count, correlation = market_of(rng), int(rng.integers(2, 9)), rng.uniform(0, 0.9)
    vols, horizon = market.vol * rng.uniform(0.5, 1, count), market.horizon
    model = ww.BlackScholes(
        spot=[SPOT] * count, rate=market.rate, vol=vols, correlation=correlation
    )
    means, spreads = (market.rate - vols**2 / 2) * horizon, vols * math.sqrt(horizon)
    if rng.random() < 0.5:
        limit = np.min(means + spreads * (deviations(rng) * 0.7 - 0.5))

        def worst(s: float) -> float:
            logs = means + np.log(s / SPOT) * (np.arange(count) == 0)
            return market.discount * right.all_beyond((limit - logs) / spreads, correlation)

        payoff = ww.WorstOf(ww.DigitalCall(SPOT * math.exp(limit)))
        return Case(model, payoff, horizon, worst, spreads[0] / 3)
    variance = correlation * spreads.sum() ** 2 + (1 - correlation) * (spreads**2).sum()
    leg, _, value = lognormal(rng, market, means.mean(), math.sqrt(variance) / count)
    note = ww.Contract(lambda p: p.pay(horizon, leg(np.prod(p.at(horizon)) ** (1 / count))))
    return Case(model, note, horizon, lambda s: value(SPOT * (s / SPOT) ** (1 / count)), spreads[0])


def cev(rng: Generator) -> Case:
    horizon, power = spread_out(rng, 0.1, 5), rng.uniform(0.3, 0.95)
    vol = min(spread_out(rng, 0.1, 1), 0.8 / math.sqrt(horizon))
    scale, spread = vol * SPOT ** (1 - power), vol * math.sqrt(horizon)
    strike = SPOT * (1 + (1 - power) * spread * deviations(rng)) ** (1 / (1 - power))
    relative = rng.random() >= 0.5

    def model(multiple: float) -> Any:
        size = multiple * scale
        if relative:
            return ww.LocalVol(spot=SPOT, rate=0, vol=lambda t, s: size * s ** (power - 1))
        return ww.Diffusion(start=SPOT, drift=0, vol=lambda t, s: size * np.maximum(s, 0) ** power)

    value = partial(right.cev_call, scale, power, horizon, strike)
    return Case(model(1), ww.Call(strike), horizon, value, spread, hard=True, scaled=model)


def heston(rng: Generator) -> Case:
    v0, horizon = spread_out(rng, 0.01, 0.3), spread_out(rng, 0.2, 10)
    terms = {"kappa": spread_out(rng, 0.3, 5), "theta": spread_out(rng, 0.02, 0.2)}
    terms |= {"vol_of_vol": spread_out(rng, 0.1, 1.2), "rho": rng.uniform(-0.95, 0.3)}
    spread = math.sqrt(min(v0, terms["theta"]) * horizon)
    strike = SPOT * math.exp(spread * rng.uniform(-2, 2))
    value, model = (
        partial(right.heston_call, terms, horizon, strike),
        ww.Heston(spot=SPOT, rate=0, v0=v0, **terms),
    )

    def through_the_variance() -> float:
        vega = right.slope(partial(value, SPOT), v0, v0 / 100)
        return terms["rho"] * terms["vol_of_vol"] * vega / SPOT

    return Case(
        model,
        ww.Call(strike),
        horizon,
        partial(value, v0=v0),
        spread / 3,
        through_the_variance,
        True,
    )


FAMILIES = (european, untraced, asian, barrier, lookback, dated, several, cev, heston)


def far_market(rng: Generator, case: Case) -> Any:
    """A model from which the case's own is a large move."""
    model, multiple = case.model, 1 / spread_out(rng, 1 / 4, 3) if rng.random() < 0.7 else 1.0
    if isinstance(model, ww.Heston):
        variances = {"v0": model.v0 * multiple**2, "theta": model.theta * multiple**2}
        model = replace(model, vol_of_vol=spread_out(rng, 0.1, 1.2), **variances)
    else:
        model = (
            case.scaled(multiple)
            if case.scaled
            else replace(model, vol=np.multiply(model.vol, multiple))
        )
    name = "spot" if hasattr(model, "spot") else "start"
    moves = rng.uniform(-0.4, 0.4, np.shape(getattr(model, name))) * (rng.random() < 0.7)
    return replace(model, **{name: SPOT / (1 + (case.side * abs(moves) if case.side else moves))})


def from_afar(rng: Generator, case: Case, delta: bool, budget: dict[str, Any]) -> Any:
    """The price or the delta, by a pricer that was prepared in a far market."""
    with warnings.catch_warnings(action="ignore"):  # these are about the other market
        far = far_market(rng, case)
        if "tol" in budget:
            size = ww.price(far, case.payoff, case.horizon, n_paths=4096, rng=rng).value
            budget = {"tol": max(size, 1e-6) * spread_out(rng, 1e-2 if case.hard else 1e-3, 1e-1)}
        pricer = ww.prepare(far, case.payoff, case.horizon, rng=rng, **budget)
        if delta:
            pricer.greeks()
    return pricer.greeks(case.model).delta if delta else pricer.price(case.model)


def run(seed: int, number: int, prepared: bool = False) -> Run:
    rng, family = np.random.default_rng([seed, number]), FAMILIES[number % len(FAMILIES)]
    while (truth := (case := family(rng)).value(SPOT)) < 1e-9:  # which the formulas cannot check
        pass
    hedging, size, unsure = rng.random() < 0.5, truth, 1e-10 * truth + 1e-13
    if hedging:
        step = SPOT * min(case.scale, 1) / 400
        truth = right.slope(case.value, SPOT, step) + (0 if prepared else case.more())
        size = max(abs(truth), size / SPOT / max(case.scale, 1) / 10)
        unsure = 1e-8 * size + 1e-14 * case.value(SPOT) / step
    budget: dict[str, Any] = {"n_paths": int(spread_out(rng, 1000, 50_000))}
    if rng.random() < 0.5:
        budget = {"tol": size * spread_out(rng, 1e-2 if case.hard or hedging else 1e-3, 1e-1)}
    start, verb = time.perf_counter(), ww.hedge if hedging else ww.price
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if prepared:
                estimate = from_afar(rng, case, hedging, budget)
            else:
                found = verb(case.model, case.payoff, case.horizon, rng=rng, **budget)
                estimate = found.ratio if hedging else found
        except ValueError as refusal:  # which counts as a miss with a warning
            return Run(number, family.__name__, math.inf, True, 0, f"{case[:3]}: {refusal}")
    value, error = (np.ravel(each)[0] for each in (estimate.value, estimate.stderr))
    text = f"{verb.__name__}({case.model}, {case.payoff}, {case.horizon}, {budget}): "
    text += f"{value:.8g} ± {error:.2g} for {truth:.8g}"
    afresh = "Not used: the prepared tuning" in estimate.explain()
    errors, seconds = (value - truth) / math.hypot(error, unsure), time.perf_counter() - start
    return Run(number, family.__name__, errors, bool(caught), seconds, text, afresh)


def report(runs: list[Run]) -> bool:
    print("| family | runs | covered | worst miss, in errors | warnings |\n|" + " --- |" * 5)
    passed = True
    for name in [*dict.fromkeys(each.family for each in runs), "all"]:
        own = [each for each in runs if name in (each.family, "all")]
        covered = np.mean([abs(each.errors) <= 1.96 for each in own])
        worst = max((abs(each.errors) for each in own if not each.warned), default=0)
        warned = sum(each.warned for each in own)
        print(f"| {name} | {len(own)} | {covered:.1%} | {worst:.1f} | {warned} |")
        passed &= covered >= (0.93 if name == "all" else 0.9) and worst < 6
    if afresh := sum(each.tuned_afresh for each in runs):
        print(f"{afresh} were tuned afresh.")
    return passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("runs", type=int, nargs="?", default=1000)
    parser.add_argument("--only", help="a family")
    parser.add_argument("--show", type=int, help="the number of one run")
    parser.add_argument("--prepared", action="store_true", help="price from a far market")
    options, runs = parser.parse_args(), []
    for number in range(options.runs) if options.show is None else [options.show]:
        if options.only in (None, FAMILIES[number % len(FAMILIES)].__name__):
            runs.append(last := run(options.seed, number, options.prepared))
            if (
                abs(last.errors) > 3.5
                or last.warned
                or last.seconds > 3
                or options.show is not None
            ):
                print(
                    f"{number}: {last.errors:.1f} errors, {last.seconds:.1f} s",
                    "with a warning" * last.warned,
                    last.text,
                    file=sys.stderr,
                )
    sys.exit(not report(runs))
