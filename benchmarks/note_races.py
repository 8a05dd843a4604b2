"""The rows of compare.py for backward induction, on one thread: a snowball, and a swing put."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numba
import numpy as np
import QuantLib as ql
from peers import TODAY
from races import Race
from risk_races import timed

import wienerwalk as ww

TIMES, SPOTS = np.array([0.25, 0.5, 1, 2, 3]), np.arange(30, 201, 5.0)
LOGS = np.log(SPOTS / 100)
VOLS = 0.22 - 0.12 * LOGS / np.sqrt(1 + TIMES[:, None]) + 0.08 * LOGS**2
SMILE = ww.LocalVol(spot=100, rate=0.02, dividend=0.06, vol=ww.Surface(TIMES, SPOTS, VOLS))
BUMPS, PATHS = (1.0, 2.0, 3.0, 5.0), 2**18
AIMS = {"delta": 0.002, "gamma": 0.01}  # the relative errors that the race is to
STRIKES = np.linspace(
    29, 31, 5
)  # a mesh's error varies with the strike, so each is a mean of these


def snowball(path: Any) -> None:
    low = 100
    for day in range(1, 505):
        close = path.at(day / 252)
        low = np.minimum(low, close)
        if day >= 63 and day % 21 == 0:
            path.end(day / 252, 15 * day / 252, when=close >= 103)
    path.pay(2, np.where(low < 75, np.minimum(close - 100, 0), 30))


@numba.njit(fastmath=True)
def bumped_snowball(rng: np.random.Generator, bump: float, n_paths: int) -> np.ndarray:
    """Return each path's payoff from three spots, by daily Euler steps on common normals."""
    payoffs, rows = np.empty((n_paths, 3)), np.searchsorted(TIMES, np.arange(0.5, 504) / 252)
    prices, lows, root = np.empty(3), np.empty(3), math.sqrt(1 / 252)
    for path in range(n_paths):
        for k in range(3):
            prices[k] = lows[k] = 100 + (k - 1) * bump
        running = 3
        for day in range(1, 505):
            move, vols = root * rng.standard_normal(), VOLS[rows[day - 1]]
            for k in range(3):
                if prices[k] == 0:
                    continue
                place = min(max((prices[k] - 30) / 5, 0.0), len(SPOTS) - 1.000001)
                cell = int(place)
                vol = vols[cell] + (place - cell) * (vols[cell + 1] - vols[cell])
                prices[k] *= math.exp((-0.04 - vol * vol / 2) / 252 + vol * move)
                lows[k] = min(lows[k], prices[k])
                if day >= 63 and day % 21 == 0 and prices[k] >= 103:
                    payoffs[path, k] = 15 * day / 252 * math.exp(-0.02 * day / 252)
                    prices[k], running = 0, running - 1
            if not running:
                break
        for k in range(3):
            if prices[k]:
                payoffs[path, k] = math.exp(-0.04) * (
                    min(prices[k] - 100, 0) if lows[k] < 75 else 30
                )
    return payoffs


def beside_numba() -> Iterator[Race]:
    """The peer's time is scaled to the aim, at the best bump whose bias leaves room for it."""
    note, rng = ww.Contract(snowball), np.random.default_rng(0)
    runs = [timed(lambda: ww.greeks(SMILE, note, n_threads=1)) for _ in range(3)]
    found, ours = runs[0][0], min(seconds for _, seconds in runs)
    bumped_snowball(rng, 1.0, 1)
    best, pricer = dict.fromkeys(AIMS, math.inf), ww.prepare(SMILE, note)
    for bump in BUMPS:
        payoffs, seconds = timed(partial(bumped_snowball, rng, bump, PATHS))
        exact = pricer.price([replace(SMILE, spot=100 + k * bump) for k in (-1, 0, 1)]).value
        weights = {
            "delta": np.array([-1, 0, 1]) / (2 * bump),
            "gamma": np.array([1, -2, 1]) / bump**2,
        }
        for name, aim in AIMS.items():
            truth, samples = getattr(found, name), payoffs @ weights[name]
            variance, mean = samples.var() / PATHS, exact @ weights[name]
            if (
                truth.stderr > aim * abs(truth.value)
                or abs(samples.mean() - mean) > 5 * variance**0.5
            ):
                raise RuntimeError(f"The snowball's {name} is {truth}, or {samples.mean()}")
            room = (aim * truth.value) ** 2 - (mean - truth.value) ** 2
            if room > 0:
                best[name] = min(best[name], seconds * variance / room)
    for name, aim in AIMS.items():
        error = aim * abs(getattr(found, name).value)
        yield Race(f"snowball's {name}", "Numba, at its best bump", error, ours, best[name])


def our_swing(strike: float, **options: Any) -> float:
    def swing(path: Any) -> None:
        used = 0
        for t in np.arange(1, 13) * 30 / 365:
            take = path.choose(t, when=used < 3)
            path.pay(t, take * (strike - path.at(t)))
            used = used + take

    stock = ww.BlackScholes(spot=30, rate=0.14, dividend=0.02, vol=0.4)
    return ww.optimal_stopping(stock, ww.Contract(swing), n_threads=1, **options).price.value


def quantlib_swing(strike: float, steps: int, points: int) -> float:
    days = ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(30)),
        *(ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, days)) for r in (0.02, 0.14)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.4, days)),
    )
    exercise = ql.SwingExercise([TODAY + 30 * k for k in range(1, 13)])
    option = ql.VanillaSwingOption(ql.VanillaForwardPayoff(ql.Option.Put, strike), exercise, 0, 3)
    option.setPricingEngine(ql.FdSimpleBSSwingEngine(process, steps, points))
    return option.NPV()


def beside_quantlib() -> Iterator[Race]:
    """Our default, beside the peer's quickest grid for two loose errors, and for about our own."""
    truths = [our_swing(strike, width=2e-6) for strike in STRIKES]

    def measured(job: Any) -> tuple[float, float]:
        values, seconds = zip(*(timed(partial(job, strike)) for strike in STRIKES), strict=True)
        return math.sqrt(np.mean(np.square(np.subtract(values, truths)))), min(seconds)

    error, ours = measured(our_swing)
    grids = [
        (12 * 2**k, round(100 * 2 ** (j / 2))) for j in range(14) for k in (j // 2, j // 2 + 1)
    ]
    theirs = [measured(partial(quantlib_swing, steps=n, points=m)) for n, m in grids]
    for aim in (5e-3, 1e-4, max(error, min(theirs)[0])):
        seconds = min(seconds for miss, seconds in theirs if miss <= aim)
        yield Race("swing put", "QuantLib's finite differences", aim, ours, seconds)
