"""Random one-factor stopping problems. Problem k of a seed depends on (seed, k) alone.

Each model and payoff is written twice from the same numbers: as source text for wienerwalk, which
is also what the audit prints, and as the solver's own description.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from audit_solver import REACH, Contract, Floats, Market, Solver, Spread
from numpy.random import Generator

SPOT = 100.0
_VOLS, _HORIZONS, _RATES = (0.001, 1.5), (1 / 365, 30.0), (-0.02, 0.12)
_DEVIATIONS = 2.5  # strikes and barriers lie within this many of the spot or of the forward
_WIDEST = 1.0  # a price's deviation counts up to this in placing them: nobody strikes at e^20
_LISTED_KNOTS = 6  # a curve with more is written as a formula, so that it fits on a line
_CEV_DEVIATION = 0.6  # over the horizon, at most: the solver's mesh for it is not logarithmic
_SMALLEST = 2e-3  # a contract worth less than this share of a typical move is drawn again
_AT_ONCE = 0.2  # the share that is kept of those best stopped at once, which test little
_FIGURES = 4  # of a parameter


@dataclass(frozen=True, repr=False)
class Problem:
    """`model` and `payoff` are source text, in which `ww` is wienerwalk and `np` is NumPy."""

    model: str
    payoff: str
    market: Market
    contract: Contract

    def __repr__(self) -> str:
        """The arguments of `optimal_stopping`."""
        contract = self.contract
        text = f"{self.model}, {self.payoff}, {contract.horizon}"
        if contract.dates is not None:
            text += f", exercise={list(contract.dates)}"
        return text + (f", earliest={contract.earliest}" if contract.earliest else "")


class Model(NamedTuple):
    source: str
    market: Market


class Payoff(NamedTuple):
    source: str
    reward: Callable[[Any], Any]
    strikes: tuple[float, ...]


class Steps:
    """A parameter that is `values[i]` up to `ends[i]`, and keeps its last value after that."""

    def __init__(self, source: str, ends: Any, values: Any) -> None:
        self.source, self.values = source, np.array(values, float)
        self.knots = tuple(map(float, ends[:-1]))

    def __call__(self, t: Any) -> Any:
        return self.values[np.searchsorted(self.knots, t)]

    def integral(self, t: Floats, power: int = 1) -> Any:
        starts, values = np.array([0, *self.knots]), self.values**power
        totals = np.append(0, np.cumsum(np.diff(starts) * values[:-1]))
        piece = np.searchsorted(self.knots, t)
        return totals[piece] + values[piece] * (t - starts[piece])


def flat(value: float) -> Steps:
    return Steps(repr(value), [math.inf], [value])


def curve(ends: str, values: str) -> Steps:
    return Steps(f"ww.Curve({ends}, {values})", _evaluate(ends), _evaluate(values))


def _evaluate(source: str) -> Any:
    return eval(source, {"np": np})


def _normal(centre: Floats, deviation: Floats, skew: Any = 0.0) -> Spread:
    reach = REACH * deviation + skew
    return Spread(centre, deviation, centre - reach, centre + reach)


def black_scholes(rate: Steps, dividend: Steps, vol: Steps, spot: float = SPOT) -> Model:
    def spread(t: Floats) -> Spread:
        variance, forward = vol.integral(t, 2), rate.integral(t) - dividend.integral(t)
        # A put's paths centre half the variance below the forward, and a call's as far above.
        return _normal(math.log(spot) + forward, np.sqrt(variance), variance / 2)

    terms = f"rate={rate.source}, dividend={dividend.source}, vol={vol.source}"
    knots = rate.knots + dividend.knots + vol.knots
    market = Market(
        spot, lambda t, x: rate(t) - dividend(t), lambda t, x: vol(t), rate, spread, True, knots
    )
    return Model(f"ww.BlackScholes(spot={spot}, {terms})", market)


def brownian(drift: float, vol: float) -> Model:
    def spread(t: Floats) -> Spread:
        return _normal(drift * t, vol * np.sqrt(t))

    market = Market(0.0, lambda t, x: drift, lambda t, x: vol, flat(0.0), spread)
    return Model(f"ww.Brownian(drift={drift}, vol={vol})", market)


def _diffusion(
    start: float, drift: str, vol: str, rate: float, spread: Callable[[Floats], Spread]
) -> Model:
    drift, vol = f"lambda t, x: {drift}", f"lambda t, x: {vol}"
    market = Market(start, _evaluate(drift), _evaluate(vol), flat(rate), spread)
    return Model(f"ww.Diffusion(start={start}, drift={drift}, vol={vol}, rate={rate})", market)


def _reverting(start: float, mean: float, speed: float, t: Floats) -> tuple[Floats, Floats]:
    """The expected value, and the deviation for a vol of 1."""
    centre = mean + (start - mean) * np.exp(-speed * t)
    return centre, np.sqrt(-np.expm1(-2 * speed * t) / (2 * speed))


def ornstein_uhlenbeck(start: float, mean: float, speed: float, vol: float, rate: float) -> Model:
    def spread(t: Floats) -> Spread:
        centre, deviation = _reverting(start, mean, speed, t)
        return _normal(centre, vol * deviation)

    return _diffusion(start, f"{speed} * ({mean} - x)", repr(vol), rate, spread)


def _power_spread(centre: Floats, deviation: Floats, power: float) -> Spread:
    """For a vol like x^power. Then x^(1 - power) is about normal."""
    reach = REACH * (1 - power) * deviation / centre
    low, high = (centre * np.maximum(1 + s * reach, 0) ** (1 / (1 - power)) for s in (-1, 1))
    return Spread(centre, deviation, low, high)


def cox_ingersoll_ross(start: float, mean: float, speed: float, vol: float, rate: float) -> Model:
    def spread(t: Floats) -> Spread:
        centre, deviation = _reverting(start, mean, speed, t)
        return _power_spread(centre, vol * np.sqrt(centre) * deviation, 1 / 2)

    noise = f"{vol} * np.sqrt(np.maximum(x, 0))"
    source, market = _diffusion(start, f"{speed} * ({mean} - x)", noise, rate, spread)
    return Model(source, replace(market, floor=0.0))


def constant_elasticity(carry: float, vol: float, power: float, rate: float) -> Model:
    def spread(t: Floats) -> Spread:
        centre, fading = SPOT * np.exp(carry * t), 2 * (power - 1) * carry
        time = np.expm1(fading * t) / fading if fading else t
        return _power_spread(centre, centre * vol * np.sqrt(time), power)

    noise = f"{_round(vol * SPOT)} * (np.maximum(x, 0) / {SPOT}) ** {power}"
    source, market = _diffusion(SPOT, f"{carry} * x", noise, rate, spread)
    return Model(source, replace(market, floor=0.0))


def local_vol(carry: float, shape: str, highest: float, rate: float) -> Model:
    """A price whose relative vol is the formula `shape` of t and x, and at most `highest`."""

    def spread(t: Floats) -> Spread:
        return _normal(math.log(SPOT) + carry * t, highest * np.sqrt(t), highest**2 * t / 2)

    source, _ = _diffusion(SPOT, f"{carry} * x", f"x * {shape}", rate, spread)
    vol = _evaluate(f"lambda t, x: {shape}")
    return Model(source, Market(SPOT, lambda t, x: carry, vol, flat(rate), spread, True))


def call(strike: float) -> Payoff:
    return Payoff(f"ww.Call({strike})", lambda x: np.maximum(x - strike, 0), (strike,))


def put(strike: float) -> Payoff:
    return Payoff(f"ww.Put({strike})", lambda x: np.maximum(strike - x, 0), (strike,))


def digital_call(strike: float) -> Payoff:
    return Payoff(f"ww.DigitalCall({strike})", lambda x: 1.0 * (x > strike), (strike,))


def digital_put(strike: float) -> Payoff:
    return Payoff(f"ww.DigitalPut({strike})", lambda x: 1.0 * (x <= strike), (strike,))


def call_spread(low: float, high: float) -> Payoff:
    source = f"ww.Call({low}) - ww.Call({high})"
    return Payoff(source, lambda x: np.clip(x, low, high) - low, (low, high))


def put_spread(low: float, high: float) -> Payoff:
    source = f"ww.Put({high}) - ww.Put({low})"
    return Payoff(source, lambda x: high - np.clip(x, low, high), (low, high))


def straddle(strike: float) -> Payoff:
    return Payoff(f"ww.Call({strike}) + ww.Put({strike})", lambda x: np.abs(x - strike), (strike,))


def problem(model: Model, payoff: Payoff, horizon: float, **terms: Any) -> Problem:
    """`terms` are the `Contract`'s barriers and dates."""
    contract, source = Contract(payoff.reward, payoff.strikes, horizon, **terms), payoff.source
    sides = [f"{side}={terms[side]}" for side in ("lower", "upper") if side in terms]
    if sides:
        source = f"ww.Knock{'In' if contract.knocks_in else 'Out'}({source}, {', '.join(sides)})"
    return Problem(model.source, source, model.market, contract)


def _round(x: float) -> float:
    return float(f"{x:.{_FIGURES}g}")


def _uniform(rng: Generator, low: float, high: float) -> float:
    return _round(rng.uniform(low, high))


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return _round(math.exp(rng.uniform(math.log(low), math.log(high))))


def _choose(rng: Generator, chances: dict[str, float]) -> str:
    return str(rng.choice(list(chances), p=list(chances.values())))


def _draw_curve(rng: Generator, horizon: float, low: float, high: float) -> Steps:
    """Between `low` and `high`: a few values at random, or a wave from smooth to jagged."""
    count = round(_log_uniform(rng, 2, 360))
    if count <= _LISTED_KNOTS:
        ends = sorted({_uniform(rng, 0.02 * horizon, horizon) for _ in range(count)})
        return curve(repr(ends), repr([_uniform(rng, low, high) for _ in ends]))
    middle, swing = _round((low + high) / 2), _round((high - low) / 2)
    wave = f"{_log_uniform(rng, 1 / count, 3)} * np.arange({count}) + {_uniform(rng, 0, 6)}"
    ends_source = f"np.arange(1, {count + 1}) / {count} * {horizon}"
    return curve(ends_source, f"{middle} + {swing} * np.sin({wave})")


def _draw_model(rng: Generator, horizon: float) -> Model:
    vol, rate = _log_uniform(rng, *_VOLS), _uniform(rng, *_RATES)
    dividend = _uniform(rng, 0, 0.1) if rng.random() < 1 / 2 else 0.0
    carry, speed = _round(rate - dividend), _log_uniform(rng, 0.2, 20)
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
        mean = _round(rng.uniform(-2, 2) * vol / math.sqrt(2 * speed))
        return ornstein_uhlenbeck(0.0, mean, speed, vol, rate)
    if kind == "cir":  # the Feller condition holds, so that 0 needs no convention
        mean = _log_uniform(rng, 1 / 2, 2)
        return cox_ingersoll_ross(1.0, mean, speed, min(vol, _round((speed * mean) ** 0.5)), rate)
    if kind == "cev":
        vol = min(vol, _round(_CEV_DEVIATION / math.sqrt(horizon)))
        return constant_elasticity(carry, vol, _uniform(rng, 0.5, 0.8), rate)
    skew, highest = _uniform(rng, -0.6, 0.3), vol
    width = _round(SPOT * min(vol * math.sqrt(horizon), 1 / 2) * rng.uniform(1 / 2, 2))
    shape = f"(1 + {skew} * np.tanh((x - {SPOT}) / {width}))"
    if rng.random() < 1 / 2:
        shape += f" * (0.7 + 0.3 * np.cos({_round(rng.uniform(1, 10) / horizon)} * t))"
    return local_vol(carry, f"{_round(vol / (1 + abs(skew)))} * {shape}", highest, rate)


def _draw_levels(rng: Generator, market: Market, horizon: float) -> tuple[list[float], float]:
    """Three values for strikes and barriers, and the size of the move that they are spread over."""
    end = market.spread(np.array([horizon]))
    centre, deviation = market.coordinate(market.spot), float(end.deviation[0])
    around = _choose(rng, {"spot": 0.5, "layer": 0.25, "forward": 0.25})
    if around == "forward":
        centre = float(end.centre[0])
    elif around == "layer":
        deviation = market.noisy_deviation(horizon)
    if market.logarithmic:
        deviation = min(deviation, _WIDEST)
    deviation = min(deviation, (centre - market.floor) / (_DEVIATIONS + 1 / 2))
    move = float(deviation * (market.value(centre) if market.logarithmic else 1))
    levels = market.value(centre + deviation * rng.uniform(-_DEVIATIONS, _DEVIATIONS, 3))
    return [round(float(x), _FIGURES - 1 - math.floor(math.log10(move))) for x in levels], move


def _draw_dates(rng: Generator, horizon: float) -> dict[str, Any]:
    style = _choose(rng, {"american": 0.8, "bermudan": 0.1, "deferred": 0.1})
    if style == "bermudan":
        count = round(_log_uniform(rng, 2, 24))
        return {"dates": tuple(_round(horizon * k / count) for k in range(1, count))}
    return {"earliest": _uniform(rng, 0.05 * horizon, 0.9 * horizon)} if style == "deferred" else {}


def _draw_contract(
    rng: Generator, kind: str, model: Model, horizon: float, dates: dict[str, Any]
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
    elif kind == "double":
        if not low < spot < high:
            return None
        terms |= {"lower": low, "upper": high, "knocks_in": bool(rng.random() < 1 / 3)}
    elif kind != "vanilla":
        terms |= {"lower" if others[0] < spot else "upper": others[0], "knocks_in": kind == "in"}
    drawn = problem(model, payoff, horizon, **terms)
    value = Solver(drawn.market, drawn.contract).on_mesh(1)[0]
    at_once = math.isclose(value, payoff.reward(spot), rel_tol=1e-7)
    return None if value < _SMALLEST * move or (at_once and rng.random() > _AT_ONCE) else drawn


def stopping_problem(seed: int, k: int) -> Problem:
    rng = np.random.default_rng([seed, k])
    horizon = _log_uniform(rng, *_HORIZONS)
    model, dates = _draw_model(rng, horizon), _draw_dates(rng, horizon)
    barriers = {"out": 0.2, "in": 0.12, "double": 0.04}
    kinds = barriers | {"vanilla": 0.3, "digital": 0.12, "spread": 0.12, "straddle": 0.1}
    while True:
        kind = _choose(rng, kinds)
        for _ in range(10):  # before giving up a kind that this model leaves worthless
            if drawn := _draw_contract(rng, kind, model, horizon, dates):
                return drawn
