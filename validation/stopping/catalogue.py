"""The audit's models and payoffs.

Each model and payoff is written twice from the same numbers: as source text for wienerwalk, which
is also what the audit prints, and as the solver's own description.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from validation.stopping.terms import (
    REACH,
    Coefficient,
    Contract,
    Drop,
    Floats,
    Market,
    Spread,
    Steps,
)

SPOT = 100.0
FIGURES = 4  # of a parameter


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


class Dividends(NamedTuple):
    source: str
    continuous: Steps
    drops: tuple[Drop, ...]


class Smile(NamedTuple):
    """A relative vol of time and price, between `lowest` and `highest`. It jumps at `knots`."""

    source: str
    vol: Coefficient
    lowest: float
    highest: float
    knots: tuple[float, ...] = ()


def rounded(x: float) -> float:
    return float(f"{x:.{FIGURES}g}")


def flat(value: float) -> Steps:
    return Steps(repr(value), [math.inf], [value])


def curve(ends: str, values: str) -> Steps:
    return Steps(f"ww.Curve({ends}, {values})", _evaluate(ends), _evaluate(values))


def dividends(times: list[float], cash: Any, fraction: Any, continuous: Steps) -> Dividends:
    """`cash` and `fraction` are each a number, or a list with one for each time."""
    amounts = {"cash": cash, "fraction": fraction}
    terms = [f"{name}={amount}" for name, amount in amounts.items() if amount]
    if continuous.values.any():
        terms.append(f"continuous={continuous.source}")
    drops = tuple(Drop(*map(float, each)) for each in np.broadcast(times, cash, fraction))
    return Dividends(f"ww.Dividends({times}, {', '.join(terms)})", continuous, drops)


def formula(shape: str, lowest: float, highest: float) -> Smile:
    """`shape` is source text in t and s."""
    source = f"lambda t, s: {shape}"
    return Smile(source, _evaluate(source), lowest, highest)


def surface(times: list[float], spots: list[float], values: list[list[float]]) -> Smile:
    def vol(t: Floats, s: Floats) -> Floats:
        rows, out = np.broadcast_to(np.searchsorted(times[:-1], t), s.shape), np.empty(s.shape)
        for row in range(rows.min(), rows.max() + 1):
            out[rows == row] = np.interp(s[rows == row], spots, values[row])
        return out

    source = f"ww.Surface({times}, {spots}, {values})"
    return Smile(source, vol, float(np.min(values)), float(np.max(values)), tuple(times[:-1]))


def _evaluate(source: str) -> Any:
    return eval(source, {"np": np})


def _normal(centre: Floats, deviation: Floats, skew: Any = 0.0) -> Spread:
    reach = REACH * deviation + skew
    return Spread(centre, deviation, centre - reach, centre + reach)


def _stock(
    name: str,
    spot: float,
    rate: Steps,
    dividend: Steps | Dividends,
    smile: Smile,
    deviations: Callable[[Floats], tuple[Floats, Floats]],
) -> Model:
    """`deviations` gives the logarithm's usual deviation by each time, and its greatest."""
    paid = dividend if isinstance(dividend, Dividends) else Dividends(dividend.source, dividend, ())

    def drift(t: Floats, x: Floats) -> Any:
        return rate(t) - paid.continuous(t)

    def spread(t: Floats) -> Spread:
        (usual, most), forward = deviations(t), rate.integral(t) - paid.continuous.integral(t)
        # A put's paths centre half the variance below the forward, and a call's as far above.
        return _normal(math.log(spot) + forward, most, most**2 / 2)._replace(deviation=usual)

    terms = f"rate={rate.source}, dividend={paid.source}, vol={smile.source}"
    knots = rate.knots + paid.continuous.knots + smile.knots
    market = Market(spot, drift, smile.vol, rate, spread, True, knots, drops=paid.drops)
    return Model(f"ww.{name}(spot={spot}, {terms})", market)


def black_scholes(
    rate: Steps, dividend: Steps | Dividends, vol: Steps, spot: float = SPOT
) -> Model:
    def deviations(t: Floats) -> tuple[Floats, Floats]:
        deviation = np.sqrt(vol.integral(t, 2))
        return deviation, deviation

    smile = Smile(vol.source, lambda t, x: vol(t), vol.values.min(), vol.values.max(), vol.knots)
    return _stock("BlackScholes", spot, rate, dividend, smile, deviations)


def smiling(rate: Steps, dividend: Steps | Dividends, smile: Smile, spot: float = SPOT) -> Model:
    def deviations(t: Floats) -> tuple[Floats, Floats]:
        return np.sqrt(smile.lowest * smile.highest * t), smile.highest * np.sqrt(t)

    return _stock("LocalVol", spot, rate, dividend, smile, deviations)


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

    noise = f"{rounded(vol * SPOT)} * (np.maximum(x, 0) / {SPOT}) ** {power}"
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
    names = [name for name in ("lower", "upper", "rebate", "during") if name in terms]
    if names:
        given = ", ".join(f"{n}={getattr(terms[n], 'source', terms[n])}" for n in names)
        source = f"ww.Knock{'In' if contract.knocks_in else 'Out'}({source}, {given})"
    return Problem(model.source, source, model.market, contract)
