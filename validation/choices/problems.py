"""Random notes on one asset, each a list of clauses that act on every date, and random markets.

A clause is plain NumPy, so wienerwalk can trace it and the audit's solver can run it on a mesh.
Every level lies midway between two points of that solver's meshes, whose jumps then cost it little.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import wienerwalk as ww

SPOT = 100.0
CELLS = 14  # of the solver's coarsest mesh, in one standard deviation
WATCHES = ("flag", "lowest", "dated", "continuous")  # the ways to write a knock-in

Memory = dict[str, Any]


class Effect(NamedTuple):
    """What a clause pays, whether it `ends` the note with a `redemption`, and what it remembers."""

    flow: Any = 0.0
    ends: Any = False
    redemption: Any = 0.0
    memory: Memory = {}  # noqa: RUF012


class Clause(NamedTuple):
    """`act(k, price, memory, yes)` on the k-th date. Any party's choice needs `allowed(k, memory)`.

    If it `is_offer`, a yes ends the note.
    """

    text: str
    act: Callable[[int, Any, Memory, Any], Effect]
    party: str = ""
    allowed: Callable[[int, Memory], Any] = lambda k, memory: True
    is_offer: bool = False


@dataclass
class Market:
    """The vol and the rate `change` at one time. A dividend is a time, cash and a fraction."""

    change: float
    rates: tuple[float, float]
    spots: np.ndarray
    vols: np.ndarray
    dividend_yield: float
    dividends: list[tuple[float, float, float]]

    def model(self, horizon: float) -> ww.BlackScholes | ww.LocalVol:
        times, dividend = [self.change, horizon], self.dividend_yield
        if self.dividends:
            dates, cash, fraction = zip(*self.dividends, strict=True)
            dividend = ww.Dividends(dates, cash=cash, fraction=fraction)
        terms = {"spot": SPOT, "rate": ww.Curve(times, self.rates), "dividend": dividend}
        if len(self.spots) == 1:
            return ww.BlackScholes(vol=ww.Curve(times, self.vols[:, 0]), **terms)
        return ww.LocalVol(vol=ww.Surface(times, self.spots, self.vols), **terms)


@dataclass
class Note:
    """The clauses, and a put that is short at the end if the note was knocked in.

    Attributes:
        cell: the width of the solver's coarsest mesh, in the price's logarithm.
        sizes: how many values each count in the memory may take.
        lag: the delay of each clause's flow.
    """

    dates: np.ndarray
    cell: float
    lag: float
    barrier: float
    watch: str
    notional: float
    clauses: list[Clause] = field(default_factory=list)
    sizes: dict[str, int] = field(default_factory=dict)

    @property
    def has_choices(self) -> bool:
        return any(clause.party for clause in self.clauses)

    def last_payment(self, price: Any, knocked_in: Any) -> Any:
        return self.notional + np.where(knocked_in, np.minimum(price - SPOT, 0), 0)

    def __call__(self, path: Any) -> None:
        """The note as the function of a `Contract`."""
        memory = dict.fromkeys(self.sizes, 0)
        for k, t in enumerate(self.dates):
            for clause in self.clauses:
                allowed = clause.allowed(k, memory)
                if allowed is False:
                    continue
                if clause.is_offer:
                    amount = clause.act(k, path.at(t), memory, True).redemption
                    path.offer(t, amount, to=clause.party)
                    continue
                yes = clause.party and path.choose(t, by=clause.party, when=allowed)
                effect = clause.act(k, path.at(t), memory, yes)
                path.pay(t + self.lag, effect.flow)
                if effect.ends is not False:
                    path.end(t, effect.redemption, when=effect.ends)
                memory = memory | effect.memory
        last = self.dates[-1]
        path.pay(last, self.last_payment(path.at(last), self._knocked_in(path)))

    def _knocked_in(self, path: Any) -> Any:
        prices = [path.at(t) for t in self.dates]
        if self.watch == "flag":
            return np.any([price < self.barrier for price in prices])
        if self.watch == "lowest":
            return np.min(prices) / SPOT < self.barrier / SPOT
        dates = self.dates if self.watch == "dated" else None
        return path.at(self.dates[-1], ww.KnockIn(ww.Cash(), lower=self.barrier, dates=dates)) > 0


class _Writer:
    """Each public method draws one clause, and gives the note any memory that it needs."""

    def __init__(self, note: Note, rng: np.random.Generator) -> None:
        self.note, self.rng, self.count = note, rng, len(note.dates)

    def _level(self, low: float, high: float) -> float:
        """Return a level between so many standard deviations, and often one beside the spot."""
        cells = math.floor(CELLS * self.rng.uniform(low, high))
        if low < 0 < high and self.rng.random() < 0.3:
            cells = self.rng.choice([-1, 0])
        return SPOT * math.exp((cells + 1 / 2) * self.note.cell)

    def autocall(self) -> Clause:
        levels = [self._level(-0.3, 0.8) for _ in range(2)]

        def act(k: int, price: Any, memory: Memory, yes: Any) -> Effect:
            ends = price >= levels[2 * k >= self.count]
            return Effect(ends=ends, redemption=self.note.notional + k)

        return Clause(f"ends above {levels}", act)

    def coupon(self) -> Clause:
        level, self.note.sizes["owed"] = self._level(-1.5, 0.3), 4

        def act(k: int, price: Any, memory: Memory, yes: Any) -> Effect:
            owed, paid = np.minimum(memory["owed"] + 1, 3), price >= level
            return Effect(1.7 * owed * paid, memory={"owed": np.where(paid, 0, owed)})

        return Clause(f"coupons with memory above {level}", act)

    def counter(self) -> Clause:
        level, most = self._level(-1, 0.5), int(self.rng.integers(2, 5))
        in_a_row, self.note.sizes["count"] = self.rng.random() < 0.5, most

        def act(k: int, price: Any, memory: Memory, yes: Any) -> Effect:
            count = np.where(price < level, memory["count"] + 1, memory["count"] * (not in_a_row))
            return Effect(0.0, count >= most, self.note.notional * 0.8, {"count": count})

        return Clause(f"ends on {most} dates under {level}, in a row: {in_a_row}", act)

    def accrual(self) -> Clause:
        strike = self._level(-1, 0.5)

        def act(k: int, price: Any, memory: Memory, yes: Any) -> Effect:
            return Effect(0.1 * (price - strike) * np.where(price < strike, 2, 1))

        return Clause(f"accumulates at {strike}", act)

    def swing(self) -> Clause:
        strike, side = self._level(-0.7, 0.7), self.rng.choice([-1, 1])
        rights, wait = (int(n) for n in self.rng.integers(1, (5, 4)))
        party = self.rng.choice(["holder", "holder", "issuer"]).item()
        self.note.sizes |= {"used": rights + 1, "wait": wait}

        def act(k: int, price: Any, memory: Memory, yes: Any) -> Effect:
            waiting = np.where(yes, wait - 1, np.maximum(memory["wait"] - 1, 0))
            used = memory["used"] + yes
            return Effect(yes * side * (price - strike), memory={"used": used, "wait": waiting})

        def allowed(k: int, memory: Memory) -> Any:
            return np.logical_and(memory["used"] < rights, memory["wait"] == 0)

        text = f"{party} trades {side} at {strike}, {rights} times, {wait} apart"
        return Clause(text, act, party, allowed)

    def conversion(self) -> Clause:
        shares, floor = self.rng.uniform(0.7, 1.1), self.rng.uniform(0.8, 1) * self.note.notional
        cash = SPOT - self.note.notional

        def act(k: int, price: Any, memory: Memory, yes: Any) -> Effect:
            return Effect(ends=yes, redemption=np.maximum(shares * price - cash, floor))

        return self._offer(f"holder takes {shares} shares or {floor}", act, "holder")

    def call(self) -> Clause:
        cash = self.note.notional + self.rng.uniform(0, 25)

        def act(k: int, price: Any, memory: Memory, yes: Any) -> Effect:
            return Effect(ends=yes, redemption=cash + 0.5 * np.maximum(price - SPOT, 0))

        return self._offer(f"issuer calls for {cash}", act, "issuer")

    def _offer(self, text: str, act: Any, party: str) -> Clause:
        first = int(self.rng.integers(self.count - 1))
        return Clause(f"{text}, from {first}", act, party, lambda k, _: k >= first, True)


def draw(seed: int, number: int) -> tuple[Market, Note]:
    """Return one problem, which depends on these two numbers alone."""
    rng = np.random.default_rng([seed, number])
    horizon, vol = np.exp(rng.uniform(np.log([0.1, 0.06]), np.log([6, 0.6]))).tolist()
    count, cell = int(rng.integers(3, 15)), vol * math.sqrt(horizon) / CELLS
    dates = horizon * np.arange(1, count + 1) / count
    if rng.random() < 0.3:  # the first fixing is tomorrow
        dates[0] = 1 / 365
    watch = rng.choice(WATCHES).item()
    cells = rng.integers(-2 * CELLS, 0) + (watch != "continuous") / 2  # that one lies on a point
    note = Note(dates, cell, 0.0, SPOT * math.exp(cells * cell), watch, rng.choice([0, SPOT, SPOT]))
    writer = _Writer(note, rng)
    plain = [writer.autocall, writer.coupon, writer.counter, writer.accrual]
    chosen = [writer.swing, writer.conversion, writer.call]
    makers = [plain[k] for k in rng.permutation(len(plain))[: rng.integers(1, 3)]]
    makers += [chosen[k] for k in rng.permutation(len(chosen))[: rng.choice([0, 0, 1, 2, 3])]]
    note.clauses = [makers[k]() for k in rng.permutation(len(makers))]
    note.lag = rng.choice([0, 0.02 * horizon]).item()
    return _market(rng, dates, vol), note


def _market(rng: np.random.Generator, dates: np.ndarray, vol: float) -> Market:
    deviation = vol * math.sqrt(dates[-1])
    knots = rng.choice(np.arange(-2 * CELLS, 2 * CELLS), rng.choice([1, 1, 3, 12]), replace=False)
    places = np.sort(knots) / CELLS  # on points of the solver's meshes
    vols = vol * np.exp(rng.uniform(-0.2, 0.2, (2, len(places))) - rng.uniform(0, 0.1) * places)
    times = np.sort(rng.choice((dates[1:] + dates[:-1]) / 2, rng.choice([0, 0, 1, 2]), False))
    size = min(deviation / 4, 0.04)
    dividends = [(t, SPOT * size * rng.random(), size * rng.random()) for t in times.tolist()]
    most = min(0.1, deviation / dates[-1])  # so that the drift stays within the solver's mesh
    rates, paid = rng.uniform(-most / 4, most, 2), 0.0 if dividends else rng.uniform(0, most)
    change = float(rng.choice([dates[1], rng.uniform(0.1, 0.9) * dates[-1]]))
    return Market(change, tuple(rates), SPOT * np.exp(places * deviation), vols, paid, dividends)
