"""Draw random Greeks, and count how often our 95% intervals hold the right answer.

    python -m validation.greeks SEED [RUNS] [--only FAMILY] [--show NUMBER]

Each run has its own problem and seed. A third take the default budget, and the others a `tol` or
`n_paths`. The right answers are differences of closed forms, quadratures or a finite-difference
solver. It fails unless the intervals cover 93% in all and 90% in each family, no figure is six
errors off without a warning, and by default the median gamma is good to 1%.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.stats import norm

import wienerwalk as ww
from validation import formulas as right
from validation.formulas import Leg, Market
from validation.prices import SPOT, leg_of, market_of, paired, spread_out


class Case(NamedTuple):
    """`value` takes a change in each thing that `steps` names: "spot" is the first asset's, "time"
    is today, and the others are the model's arguments. It is smooth over 200 such steps."""

    model: Any
    payoff: Any
    horizon: float
    value: Callable[..., float]
    steps: dict[str, float]
    history: Any = None
    unsure: float = 1e-7  # of a figure's usual size


class Figure(NamedTuple):
    number: int
    family: str
    name: str
    errors: float
    miss: float  # relative, and only by default
    warned: bool
    text: str


def steps_of(market: Market, scale: float = math.inf, soon: float = math.inf) -> dict[str, float]:
    scale = min(scale, market.spread, 1)
    sizes = {"spot": SPOT * scale, "vol": market.vol, "time": min(market.horizon, soon)}
    return sizes | dict.fromkeys(("rate", "dividend"), min(market.spread, 1) / market.horizon)


def moved(market: Market, formula: Callable[[Market, float], float]) -> Callable[..., float]:
    def value(spot=0.0, vol=0.0, rate=0.0, dividend=0.0, time=0.0):
        own = np.add(market, (rate, dividend, vol, -time))
        return formula(Market(*own), SPOT + spot)

    return value


def digital(rng: Generator) -> Case:
    """Or a call or a put."""
    market, model = market_of(rng, 4)
    leg, payoff = leg_of(rng, math.log(SPOT) + market.drift * market.horizon, market.spread)

    def formula(own: Market, spot: float) -> float:
        return own.discount * leg.on_lognormal(math.log(spot) + own.drift * own.horizon, own.spread)

    if rng.random() < 0.3:  # which cannot be traced
        payoff = ww.PathPayoff(lambda _, values: leg(values[:, -1]), dates=[market.horizon])
    return Case(model, payoff, market.horizon, moved(market, formula), steps_of(market))


def barrier(rng: Generator) -> Case:
    market, model = market_of(rng, 4)
    side, mean = int(rng.choice([-1, 1])), math.log(SPOT) + market.drift * market.horizon
    gap = 0.005 if rng.random() < 0.3 else max(0.005, market.spread * spread_out(rng, 0.02, 2))
    leg, payoff = leg_of(rng, mean, market.spread, rare=False)
    level = SPOT * math.exp(side * gap)
    watched = ww.KnockOut(payoff, **{"upper" if side > 0 else "lower": level})
    if rng.random() < 0.25:  # whose touches are sampled
        watched = ww.Contract(partial(_read, watched, market.horizon))
    value = moved(market, lambda own, spot: right.knock_out(own, leg, level, side, spot))
    return Case(model, watched, market.horizon, value, steps_of(market, 20 * gap))


def _read(payoff: Any, horizon: float, path: Any) -> None:
    path.pay(horizon, path.at(horizon, payoff))


def asian(rng: Generator) -> Case:
    """On the geometric mean."""
    market, model = market_of(rng, 4)
    end, dates = market.horizon, None
    if rng.random() < 0.6:
        dates = np.sort(rng.uniform(0.02, 1, rng.integers(2, 40))) * end

    def law(own: Market, spot: float) -> tuple[float, float]:
        delay, left = end - own.horizon, own.horizon
        if dates is None:
            middle, variance = left**2 / end / 2, left**3 / end**2 / 3
        else:
            middle, variance = dates.mean() - delay, np.minimum.outer(dates, dates).mean() - delay
        return math.log(spot) + own.drift * middle, own.vol * math.sqrt(variance)

    leg, payoff = leg_of(rng, *law(market, SPOT), rare=False)
    value = moved(market, lambda own, spot: own.discount * leg.on_lognormal(*law(own, spot)))
    return Case(
        model, ww.Average(payoff, dates=dates, geometric=True), end, value, steps_of(market)
    )


def lookback(rng: Generator) -> Case:
    """With a strike beyond the spot, or running, with its extreme so far beyond both."""
    market, model = market_of(rng, 4)
    sign, gap = int(rng.choice([-1, 1])), market.spread * spread_out(rng, 0.02, 2)
    leg, payoff = paired(Leg(sign, SPOT * math.exp(sign * gap), rng.random() < 0.3))
    earned, history, horizon = 0.0, None, market.horizon
    if not leg.digital and rng.random() < 0.5:
        earned, payoff = abs(leg.strike - SPOT), paired(leg._replace(strike=SPOT))[1]
        history, horizon = ([0, 0.1, 0.25], [SPOT, leg.strike, SPOT]), horizon + 0.25
    value = moved(market, lambda own, spot: right.lookback(own, leg, spot) + own.discount * earned)
    extreme = (ww.Maximum if sign > 0 else ww.Minimum)(payoff)
    return Case(model, extreme, horizon, value, steps_of(market, 20 * gap), history)


def autocall(rng: Generator) -> Case:
    market, model = market_of(rng, 4)
    count, side = int(rng.integers(2, 13)), int(rng.choice([-1, 1]))
    dates = np.arange(1, count + 1) / count * market.horizon
    level = SPOT * math.exp(side * market.spread * rng.uniform(-0.1, 1.5))
    mean = math.log(SPOT) + market.drift * market.horizon
    leg, _ = leg_of(rng, mean, market.spread, rare=False)
    coupons = rng.uniform(0, 1 if leg.digital else 20, count)

    def note(path: Any) -> None:
        for t, coupon in zip(dates, coupons, strict=True):
            path.end(t, coupon, when=side * (path.at(t) - level) >= 0)
        path.pay(dates[-1], leg(path.at(dates[-1])))

    if rng.random() < 0.4:  # on which nothing can be integrated
        model = ww.LocalVol(spot=SPOT, rate=market.rate, vol=market.vol, dividend=market.dividend)
    value = moved(market, lambda own, s: right.until_called(own, level, side, coupons, leg, s))
    steps = steps_of(market, market.spread / math.sqrt(count))
    del steps["time"]  # since the quadrature takes even dates
    return Case(model, ww.Contract(note), dates[-1], value, steps)


def basket(rng: Generator) -> Case:
    """Of two assets. Given the second, the first has a closed form."""
    (market, _), each = market_of(rng, 2), rng.uniform(-0.8, 0.9)
    other, weight = market.vol * rng.uniform(0.5, 1.5), rng.choice([-1, 1]) * rng.uniform(0.3, 1)
    terms = {"rate": market.rate, "dividend": [market.dividend, 0], "correlation": each}
    model = ww.BlackScholes(spot=[SPOT] * 2, vol=[market.vol, other], **terms)
    strike = SPOT * (1 + weight + market.spread * rng.uniform(-1, 1))
    leg, payoff = paired(Leg(1, strike, rng.random() < 0.3))

    def formula(correlation: float, own: Market, spot: float) -> float:
        second = Market(own.rate, 0, other, own.horizon)
        cuts = [-9.0, 9.0]
        if strike / weight > 0:  # the first is steep where the second alone reaches the strike
            edge = (math.log(strike / weight / SPOT) - second.drift * own.horizon) / second.spread
            cuts += (
                np.clip(edge + np.outer([-1, 1], 0.1 ** np.arange(1, 7)), -9, 9).ravel().tolist()
            )
        z, weights = right.nodes(cuts, 0.1)
        left = strike - weight * SPOT * np.exp(second.drift * own.horizon + second.spread * z)
        means = math.log(spot) + own.drift * own.horizon + own.spread * correlation * z
        spread = own.spread * math.sqrt(1 - correlation**2)
        given = [
            leg._replace(strike=k).on_lognormal(mean, spread)
            if k > 0
            else (1 if leg.digital else math.exp(mean + spread**2 / 2) - k)
            for k, mean in zip(left, means, strict=True)
        ]
        return own.discount * weights @ (norm.pdf(z) * given)

    def value(correlation=0.0, **others):
        return moved(market, partial(formula, each + correlation))(**others)

    steps = steps_of(market, market.spread / 2) | {"correlation": 1 - abs(each)}
    return Case(model, ww.Basket(payoff, [1, weight]), market.horizon, value, steps, unsure=1e-5)


def local_vol(rng: Generator) -> Case:
    market, _ = market_of(rng, 0.5)
    times, places = np.arange(1, 4) / 3 * market.horizon, np.linspace(-3, 3, rng.integers(4, 14))
    skews = rng.uniform(-0.2, 0.05) * places + rng.uniform(0, 0.04) * places**2
    table = market.vol * np.exp(
        skews + rng.normal(0, 0.1, (3, 1)) + rng.normal(0, 0.02, (3, len(places)))
    )
    spots = SPOT * np.exp(market.spread * (places + rng.uniform(-0.3, 0.3)))
    surface = ww.Surface(times, spots, table)
    model = ww.LocalVol(spot=SPOT, rate=market.rate, dividend=market.dividend, vol=surface)
    mean = math.log(SPOT) + market.drift * market.horizon
    (leg, payoff), lower = leg_of(rng, mean, market.spread, rare=False), 0.0
    if rng.random() < 0.3:
        lower = SPOT * math.exp(-max(0.005, market.spread * spread_out(rng, 0.05, 1.5)))
        payoff = ww.KnockOut(payoff, lower=lower)
    # The first row's value nearest the spot stands for the buckets.
    cell = np.eye(table.size)[k := int(np.abs(spots - SPOT).argmin())].reshape(table.shape)

    @cache
    def solved(vol: float, rate: float, dividend: float, time: float, bucket: float) -> Any:
        own = Market(market.rate + rate, market.dividend + dividend, market.vol, market.horizon)
        return right.under_local_vol(
            own, times, spots, table + vol + bucket * cell, leg, lower, time
        )

    def value(spot=0.0, vol=0.0, rate=0.0, dividend=0.0, time=0.0, **bucket):
        return float(solved(vol, rate, dividend, time, sum(bucket.values()))(math.log(SPOT + spot)))

    steps = steps_of(market, 20 * math.log(SPOT / (lower or 1)), times[0]) | {
        f"vol {k}": market.vol
    }
    return Case(model, payoff, market.horizon, value, steps, unsure=2e-4)


def heston(rng: Generator) -> Case:
    horizon, rate = spread_out(rng, 0.2, 5), rng.uniform(0, 0.06)
    terms = {"v0": spread_out(rng, 0.01, 0.3), "kappa": spread_out(rng, 0.3, 5)}
    terms |= {"theta": spread_out(rng, 0.02, 0.2), "vol_of_vol": spread_out(rng, 0.1, 1.2)}
    terms |= {"rho": rng.uniform(-0.9, 0.3)}
    spread = math.sqrt(min(terms["v0"], terms["theta"]) * horizon)
    strike = SPOT * math.exp(rate * horizon + spread * rng.uniform(-1.5, 1.5))
    steps = terms | {"rho": 0.3, "spot": SPOT * spread, "time": horizon, "rate": spread / horizon}

    def value(spot=0.0, time=0.0, **changes):
        own, left = {k: v + changes.get(k, 0) for k, v in terms.items()}, horizon - time
        paid = strike * math.exp(-(rate + changes.get("rate", 0)) * left)
        return right.heston_call(own, left, paid, SPOT + spot, own["v0"])

    model = ww.Heston(spot=SPOT, rate=rate, **terms)
    return Case(model, ww.Call(strike), horizon, value, steps, unsure=1e-6)


FAMILIES = (digital, barrier, asian, lookback, autocall, basket, local_vol, heston)


def truths(case: Case) -> dict[str, tuple[float, float]]:
    """Each figure, and its usual size."""
    price = case.value()
    found = {"price": (price, price)}
    for name, scale in case.steps.items():
        step = scale / 200
        a, b, c, d = (case.value(**{name: k * step}) for k in (-2, -1, 1, 2))
        found[name] = (8 * (c - b) - (d - a)) / (12 * step), price / scale
        if name == "spot":
            found["gamma"] = (16 * (b + c) - a - d - 30 * price) / (12 * step**2), price / scale**2
    return found


def ours(greeks: Any, name: str) -> tuple[float, float]:
    members = {"spot": "delta", "time": "theta", "vol": "vega", "rate": "rho"}
    name, *place = name.split()
    if place or name not in (*members, "price", "gamma"):
        found, place = greeks.by_parameter[name], place or [int(name == "correlation")]
    else:
        found, place = getattr(greeks, members.get(name, name)), [0]
    return np.ravel(found.value)[int(*place)], np.ravel(found.stderr)[int(*place)]


def run(seed: int, number: int, budget: dict[str, Any] | None = None) -> list[Figure]:
    rng, family = np.random.default_rng([seed, number]), FAMILIES[number % len(FAMILIES)]
    while (case := family(rng)).value() < 1e-6:  # which the formulas cannot check
        pass
    right_ones, figures, start = truths(case), [], time.perf_counter()
    tol = max(np.abs(right_ones["spot"])) * spread_out(rng, 3e-3, 3e-2)
    budget = (
        budget
        or [{}, {"tol": tol}, {"n_paths": int(spread_out(rng, 1000, 50_000))}][rng.integers(3)]
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        greeks = ww.greeks(*case[:3], history=case.history, rng=rng, n_threads=1, **budget)
        found = {name: ours(greeks, name) for name in right_ones}
    seconds = time.perf_counter() - start
    for name, (truth, size) in right_ones.items():
        (value, error), unsure = found[name], case.unsure * max(abs(truth), size)
        text = f"{name} is {value:.6g} ± {error:.2g} for {truth:.6g}, in {seconds:.1f} s"
        text += f": {case[:3]} {budget}"
        errors, miss = (value - truth) / math.hypot(error, unsure), abs(value / truth - 1)
        miss = math.nan if budget else miss
        figures.append(Figure(number, family.__name__, name, errors, miss, bool(caught), text))
    return figures


def report(figures: list[Figure]) -> bool:
    heads = "family | runs | figures | covered | worst miss, in errors | median miss of gamma"
    print(f"| {heads} | warnings |")
    print("|" + " --- |" * 7)
    passed = True
    for name in [*dict.fromkeys(each.family for each in figures), "all"]:
        own = [each for each in figures if name in (each.family, "all")]
        gammas = [each for each in own if each.name == "gamma"]
        covered = np.mean([abs(each.errors) <= 1.96 for each in own])
        worst = max((abs(each.errors) for each in own if not each.warned), default=0)
        miss = np.median([each.miss for each in gammas if not math.isnan(each.miss)] or [0])
        cells = (len(gammas), len(own), f"{covered:.1%}", f"{worst:.1f}", f"{miss:.3%}")
        print(f"| {name} | {' | '.join(map(str, cells))} | {sum(g.warned for g in gammas)} |")
        passed &= covered >= (0.93 if name == "all" else 0.9) and worst < 6
    return passed and miss < 0.01


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("runs", type=int, nargs="?", default=400)
    parser.add_argument("--only", help="a family")
    parser.add_argument("--show", type=int, help="the number of one run")
    options, figures = parser.parse_args(), []
    numbers = range(options.runs) if options.show is None else [options.show]
    numbers = [k for k in numbers if options.only in (None, FAMILIES[k % len(FAMILIES)].__name__)]
    with ProcessPoolExecutor() as pool:
        for found in pool.map(partial(run, options.seed), numbers):
            figures += found
            for each in found:
                warned = each.warned and each.name == "price"
                if abs(each.errors) > 3.5 or warned or options.show is not None:
                    print(
                        f"{each.number}: {each.errors:.1f} errors,",
                        "with a warning," * warned,
                        each.text,
                        file=sys.stderr,
                    )
    sys.exit(not report(figures))
