"""Random one-factor stopping problems. Problem k of a seed depends on (seed, k) alone."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from validation.stopping.catalogue import (
    FIGURES,
    SPOT,
    Dividends,
    Model,
    Payoff,
    Problem,
    Smile,
    black_scholes,
    brownian,
    call,
    call_spread,
    constant_elasticity,
    cox_ingersoll_ross,
    curve,
    digital_call,
    digital_put,
    dividends,
    flat,
    formula,
    local_vol,
    ornstein_uhlenbeck,
    problem,
    put,
    put_spread,
    rounded,
    smiling,
    straddle,
    surface,
)
from validation.stopping.solver import Solver
from validation.stopping.terms import Market, Steps

_VOLS, _HORIZONS, _RATES = (0.001, 1.5), (1 / 365, 30.0), (-0.02, 0.12)
_LIVELY = 0.1  # the least vol of a real stock
_DEVIATIONS = 2.5  # strikes and barriers lie within this many of the spot or of the forward
_WIDEST = 1.0  # a price's deviation counts up to this in placing them: nobody strikes at e^20
_LISTED_KNOTS = 6  # a curve with more is written as a formula, so that it fits on a line
_CEV_DEVIATION = 0.6  # over the horizon, at most: the solver's mesh for it is not logarithmic
_SMALLEST = 2e-3  # a contract worth less than this share of a typical move is drawn again
_AT_ONCE = 0.2  # the share that is kept of those best stopped at once, which test little
_PLAIN = 0.5  # the share of problems with none of the features below
# Each one's chance in the other problems, which are drawn again until they have one.
_FEATURES = {"dividends": 0.45, "smile": 0.25, "rebate": 0.22, "window": 0.22, "steps": 0.22}
_MOST_DIVIDENDS = 12
_MOST_PAID = 0.7  # of the forward, in all: only paths below it are ruined
_TRIES = 10  # at a kind of contract, before giving it up as worthless in this model


def _uniform(rng: Generator, low: float, high: float) -> float:
    return rounded(rng.uniform(low, high))


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return rounded(math.exp(rng.uniform(math.log(low), math.log(high))))


def _choose(rng: Generator, chances: dict[str, float]) -> str:
    """The chances need not add up to 1."""
    weights = np.array(list(chances.values()))
    return str(rng.choice(list(chances), p=weights / weights.sum()))


def _place(x: float, move: float) -> float:
    """Rounds a level to the figures of the move that levels are spread over."""
    return round(float(x), FIGURES - 1 - math.floor(math.log10(move)))


def _draw_features(rng: Generator) -> set[str]:
    if rng.random() < _PLAIN:
        return set()
    while True:
        if features := {name for name, chance in _FEATURES.items() if rng.random() < chance}:
            return features


def _draw_time(rng: Generator, horizon: float, marked: list[float]) -> float:
    """Before the horizon, and often one of those `marked`."""
    if marked and rng.random() < 1 / 3:
        return float(rng.choice(marked))
    return _uniform(rng, 0.02 * horizon, 0.98 * horizon)


def _exercise_times(dates: dict[str, Any], horizon: float) -> list[float]:
    """Those before the horizon that the terms name."""
    return [t for t in dates.get("dates", [dates.get("earliest", 0)]) if 0 < t < horizon]


def _draw_curve(rng: Generator, horizon: float, low: float, high: float) -> Steps:
    """Between `low` and `high`: a few values at random, or a wave from smooth to jagged."""
    count = round(_log_uniform(rng, 2, 360))
    if count <= _LISTED_KNOTS:
        ends = sorted({_uniform(rng, 0.02 * horizon, horizon) for _ in range(count)})
        return curve(repr(ends), repr([_uniform(rng, low, high) for _ in ends]))
    middle, swing = rounded((low + high) / 2), rounded((high - low) / 2)
    wave = f"{_log_uniform(rng, 1 / count, 3)} * np.arange({count}) + {_uniform(rng, 0, 6)}"
    ends_source = f"np.arange(1, {count + 1}) / {count} * {horizon}"
    return curve(ends_source, f"{middle} + {swing} * np.sin({wave})")


def _draw_dividend_times(rng: Generator, horizon: float, marked: list[float]) -> list[float]:
    count = round(_log_uniform(rng, 0.7, _MOST_DIVIDENDS))
    if rng.random() < 1 / 3:
        phase = rng.uniform(0.02, 0.98)
        times = [rounded((k + phase) / count * horizon) for k in range(count)]
    else:
        times = sorted(_draw_time(rng, horizon, marked) for _ in range(count))
    last = _choose(rng, {"before": 0.7, "on": 0.2, "after": 0.1 * (count > 1)})
    if last != "before":
        times[-1] = horizon if last == "on" else _uniform(rng, 1.01 * horizon, 1.5 * horizon)
    return sorted(set(times))


def _draw_dividends(
    rng: Generator, times: list[float], rate: Steps, continuous: Steps, deviation: float
) -> Dividends:
    """From a hundredth of the `deviation` in all to many times it, or as large as a stock's."""
    if rng.random() < 2 / 3:
        total = deviation * _log_uniform(rng, 0.01, 20)
    else:
        total = len(times) * _log_uniform(rng, 0.002, 0.08)
    kind = _choose(rng, {"cash": 0.6, "fraction": 0.15, "both": 0.25})
    share = min(total, _MOST_PAID) / len(times) / (2 if kind == "both" else 1)

    def amounts(wholes: Any) -> Any:
        if rng.random() < 1 / 2:
            return rounded(share * wholes.min())
        parts = rng.dirichlet(np.ones(len(times))) * len(times)
        return [rounded(amount) for amount in share * parts * wholes]

    forwards = SPOT * np.exp(rate.integral(np.array(times)) - continuous.integral(np.array(times)))
    cash = 0.0 if kind == "fraction" else amounts(forwards)
    fraction = 0.0 if kind == "cash" else amounts(np.ones(len(times)))
    return dividends(times, cash, fraction, continuous)


def _draw_surface(rng: Generator, horizon: float, lowest: float, highest: float) -> Smile:
    """Values at random, or sorted into a skew."""
    times = sorted(
        {_uniform(rng, 0.05 * horizon, 1.2 * horizon) for _ in range(rng.integers(1, 6))}
    )
    deviation, count = min(math.sqrt(lowest * highest * horizon), _WIDEST), rng.integers(2, 8)
    places = np.linspace(-1, 1, count) + rng.uniform(-0.6, 0.6, count) / count
    prices = SPOT * np.exp(places * deviation * rng.uniform(1, _DEVIATIONS))
    values = rng.uniform(lowest, highest, (len(times), count))
    if rng.random() < 1 / 2:
        values = -np.sort(-values)
    spots = [_place(price, SPOT * deviation) for price in prices]
    return surface(times, spots, [[rounded(value) for value in row] for row in values])


def _draw_smile(rng: Generator, horizon: float, highest: float) -> Smile:
    lowest = rounded(highest / rng.uniform(1.2, 4))
    kind = _choose(rng, {"surface": 0.5, "skew": 0.2, "smile": 0.15, "power": 0.15})
    if kind == "surface":
        return _draw_surface(rng, horizon, lowest, highest)
    usual, swing = rounded(math.sqrt(lowest * highest)), rounded(highest - lowest)
    width = rounded(SPOT * min(usual * math.sqrt(horizon), 1 / 2) * rng.uniform(1 / 2, 2))
    bend = f"np.tanh((s - {SPOT}) / {width})"
    if kind == "skew":
        shape = f"({lowest} + {swing} * (1 {'-' if rng.random() < 3 / 4 else '+'} {bend}) / 2)"
    elif kind == "smile":
        shape = f"({lowest} + {swing} * {bend} ** 2)"
    else:  # capped, so that it has a value at a price of 0
        power = _uniform(rng, 0.2, 1)
        low, high = (rounded((usual / vol) ** (1 / power)) for vol in (highest, lowest))
        shape = f"{usual} * np.clip(s / {SPOT}, {low}, {high}) ** -{power}"
    if rng.random() < 1 / 2:
        shape += f" * (0.8 + 0.2 * np.cos({rounded(rng.uniform(1, 10) / horizon)} * t))"
        lowest *= 0.6
    return formula(shape, lowest, highest)


def _draw_stock(rng: Generator, horizon: float, features: set[str], marked: list[float]) -> Model:
    """One with dividends, a smile or both."""

    def parameter(low: float, high: float) -> Steps:
        if rng.random() < 1 / 5:
            return _draw_curve(rng, horizon, *sorted(_uniform(rng, low, high) for _ in range(2)))
        return flat(_uniform(rng, low, high))

    vol, rate = _log_uniform(rng, *_VOLS), parameter(*_RATES)
    if rng.random() < 1 / 2:  # most of the range is too calm to ruin a price or to feel a smile
        vol = _log_uniform(rng, _LIVELY, _VOLS[1])
    continuous = parameter(0, 0.1) if rng.random() < 1 / 2 else flat(0.0)
    paid: Steps | Dividends = continuous
    if "dividends" in features:
        times = _draw_dividend_times(rng, horizon, marked)
        paid = _draw_dividends(rng, times, rate, continuous, vol * math.sqrt(horizon))
    if "smile" in features:
        return smiling(rate, paid, _draw_smile(rng, horizon, vol))
    if rng.random() < 1 / 5:
        return black_scholes(rate, paid, _draw_curve(rng, horizon, vol / rng.uniform(1.2, 4), vol))
    return black_scholes(rate, paid, flat(vol))


def _draw_model(rng: Generator, horizon: float) -> Model:
    vol, rate = _log_uniform(rng, *_VOLS), _uniform(rng, *_RATES)
    dividend = _uniform(rng, 0, 0.1) if rng.random() < 1 / 2 else 0.0
    carry, speed = rounded(rate - dividend), _log_uniform(rng, 0.2, 20)
    exact = {"flat": 0.45, "curves": 0.2, "brownian": 0.07}
    kind = _choose(rng, exact | {"ou": 0.08, "cir": 0.06, "cev": 0.07, "tanh": 0.07})
    if kind == "flat":
        return black_scholes(flat(rate), flat(dividend), flat(vol))
    if kind == "curves":
        which, rates, vols = rng.integers(3), flat(rate), flat(vol)
        if which != 0:
            rates = _draw_curve(rng, horizon, *sorted([rate, _uniform(rng, *_RATES)]))
        if which != 1:
            vols = _draw_curve(rng, horizon, max(vol / rng.uniform(1.2, 10), _VOLS[0] / 2), vol)
        return black_scholes(rates, flat(dividend), vols)
    if kind == "brownian":
        return brownian(_uniform(rng, -0.12, 0.12), vol)
    if kind == "ou":
        mean = rounded(rng.uniform(-2, 2) * vol / math.sqrt(2 * speed))
        return ornstein_uhlenbeck(0.0, mean, speed, vol, rate)
    if kind == "cir":  # the Feller condition holds, so that 0 needs no convention
        mean = _log_uniform(rng, 1 / 2, 2)
        return cox_ingersoll_ross(1.0, mean, speed, min(vol, rounded((speed * mean) ** 0.5)), rate)
    if kind == "cev":
        vol = min(vol, rounded(_CEV_DEVIATION / math.sqrt(horizon)))
        return constant_elasticity(carry, vol, _uniform(rng, 0.5, 0.8), rate)
    skew, highest = _uniform(rng, -0.6, 0.3), vol
    width = rounded(SPOT * min(vol * math.sqrt(horizon), 1 / 2) * rng.uniform(1 / 2, 2))
    shape = f"(1 + {skew} * np.tanh((x - {SPOT}) / {width}))"
    if rng.random() < 1 / 2:
        shape += f" * (0.7 + 0.3 * np.cos({rounded(rng.uniform(1, 10) / horizon)} * t))"
    return local_vol(carry, f"{rounded(vol / (1 + abs(skew)))} * {shape}", highest, rate)


def _draw_levels(rng: Generator, market: Market, horizon: float) -> tuple[list[float], float]:
    """Three values for strikes and barriers, and the size of the move that they are spread over."""
    end = market.spread_after(np.array([horizon]), market.paid(horizon))
    centre, deviation = market.coordinate(market.spot), float(end.deviation[0])
    around = _choose(rng, {"spot": 0.5, "layer": 0.25, "forward": 0.75 if market.drops else 0.25})
    if around == "forward":
        centre = float(end.centre[0])
    elif around == "layer":
        deviation = market.noisy_deviation(horizon)
    if market.logarithmic:
        deviation = min(deviation, _WIDEST)
    deviation = min(deviation, (centre - market.floor) / (_DEVIATIONS + 1 / 2))
    move = float(deviation * (market.value(centre) if market.logarithmic else 1))
    levels = market.value(centre + deviation * rng.uniform(-_DEVIATIONS, _DEVIATIONS, 3))
    return [_place(x, move) for x in levels], move


def _draw_dates(rng: Generator, horizon: float) -> dict[str, Any]:
    style = _choose(rng, {"american": 0.64, "bermudan": 0.14, "deferred": 0.1, "european": 0.12})
    if style == "european":
        return {"earliest": horizon}
    if style == "bermudan":
        count = round(_log_uniform(rng, 2, 24))
        return {"dates": tuple(rounded(horizon * k / count) for k in range(1, count))}
    return {"earliest": _uniform(rng, 0.05 * horizon, 0.9 * horizon)} if style == "deferred" else {}


def _draw_window(
    rng: Generator, market: Market, horizon: float, marked: list[float]
) -> tuple[float, float]:
    """Early, late or in the middle. It may close on a dividend, but opens on none."""
    paid = [drop.time for drop in market.drops if drop.time < horizon]
    kind = _choose(rng, {"early": 1, "late": 1, "middle": 1})
    while True:
        start = 0.0 if kind == "early" else _draw_time(rng, horizon, marked)
        end = horizon if kind == "late" else _draw_time(rng, horizon, marked + paid)
        if start < end and start not in paid:
            return start, end


def _draw_steps(
    rng: Generator, market: Market, horizon: float, marked: list[float], first: float
) -> Steps:
    """A barrier that begins at `first`, and steps a little or far towards other likely levels."""
    times = {_draw_time(rng, horizon, marked) for _ in range(round(_log_uniform(rng, 1, 8)))}
    ends = [*sorted(times - {drop.time for drop in market.drops}), horizon]
    levels, pull = [first], _log_uniform(rng, 0.03, 0.8)
    for end in ends[1:]:
        (other, *_), move = _draw_levels(rng, market, end)
        levels.append(_place(first + pull * (other - first), move))
    return curve(repr(ends), repr(levels))


def _draw_barriers(
    rng: Generator,
    kind: str,
    market: Market,
    horizon: float,
    features: set[str],
    marked: list[float],
    levels: list[float],
) -> dict[str, Any] | None:
    """Their terms but for the rebate, from two `levels`. None if they make no sense."""
    knocks_in = rng.random() < 1 / 3 if kind == "double" else kind == "in"
    terms: dict[str, Any] = {"knocks_in": bool(knocks_in) and "rebate" not in features}
    start, price = 0.0, market.spot
    if "window" in features:
        start, end = terms["during"] = _draw_window(rng, market, horizon, marked)
        levels = _draw_levels(rng, market, end)[0][:2]
        price = market.value(market.spread_after(np.array([start]), market.paid(start)).centre[0])
    if kind == "double":
        sides = dict(zip(("lower", "upper"), sorted(levels), strict=True))
    else:  # a late barrier may be one that most paths are beyond as it opens
        beyond = start > 0 and rng.random() < 1 / 4
        sides = {"lower" if (levels[0] < price) != beyond else "upper": levels[0]}
    if start == 0 and not sides.get("lower", -math.inf) < market.spot < sides.get(
        "upper", math.inf
    ):
        return None
    barriers = {side: flat(level) for side, level in sides.items()}
    if "steps" in features:
        for side in rng.permutation(list(sides))[: rng.integers(1, 3)].tolist():
            terms[side] = barriers[side] = _draw_steps(rng, market, horizon, marked, sides[side])
    if kind == "double" and barriers["lower"].values.max() >= barriers["upper"].values.min():
        return None
    return sides | terms


def _draw_rebate(rng: Generator, payoff: Payoff, terms: dict[str, Any], move: float) -> float:
    """Below or above the payoff at a barrier, or a typical move where that is nothing."""
    barrier = terms[str(rng.choice([side for side in ("lower", "upper") if side in terms]))]
    there = float(payoff.reward(barrier(0.0) if isinstance(barrier, Steps) else barrier))
    return rounded(there * _log_uniform(rng, 0.2, 4) or move * _log_uniform(rng, 0.03, 2))


def _draw_contract(
    rng: Generator,
    kind: str,
    model: Model,
    horizon: float,
    dates: dict[str, Any],
    features: set[str],
) -> Problem | None:
    """None if it makes no sense, or would test little."""
    (strike, *others), move = _draw_levels(rng, model.market, horizon)
    spot, (low, high), rising = model.market.spot, sorted(others), rng.random() < 1 / 2
    if len({spot, strike, low, high}) < 4:
        return None
    payoff, terms = (call if rising else put)(strike), dict(dates)
    if kind == "digital":
        payoff, move = (digital_call if rising else digital_put)(strike), 1.0
    elif kind == "spread":
        payoff = (call_spread if rising else put_spread)(low, high)
    elif kind == "straddle":
        payoff = straddle(strike)
    elif kind != "vanilla":
        marked = _exercise_times(dates, horizon)
        barriers = _draw_barriers(rng, kind, model.market, horizon, features, marked, others)
        if barriers is None:
            return None
        terms |= barriers
        if "rebate" in features:
            terms["rebate"] = _draw_rebate(rng, payoff, terms, move)
    drawn = problem(model, payoff, horizon, **terms)
    value = Solver(drawn.market, drawn.contract).on_mesh(1)[0]
    at_once = math.isclose(value, payoff.reward(spot), rel_tol=1e-7)
    return None if value < _SMALLEST * move or (at_once and rng.random() > _AT_ONCE) else drawn


def stopping_problem(seed: int, k: int) -> Problem:
    rng = np.random.default_rng([seed, k])
    features = _draw_features(rng)
    kinds = {"out": 0.2, "in": 0.0 if "rebate" in features else 0.12, "double": 0.04}
    if not features & {"rebate", "window", "steps"}:
        kinds |= {"vanilla": 0.3, "digital": 0.12, "spread": 0.12, "straddle": 0.1}
    while True:
        horizon = _log_uniform(rng, *_HORIZONS)
        dates = _draw_dates(rng, horizon)
        if features & {"dividends", "smile"}:
            model = _draw_stock(rng, horizon, features, _exercise_times(dates, horizon))
        else:
            model = _draw_model(rng, horizon)
        for _ in kinds:  # before giving up a model that leaves these kinds worthless
            kind = _choose(rng, kinds)
            for _ in range(_TRIES):
                if drawn := _draw_contract(rng, kind, model, horizon, dates, features):
                    return drawn
