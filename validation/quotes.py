"""Fit random noisy surfaces with cash dividends, and hold the quoted vanillas to Black's formula.

    python -m validation.quotes SEED [SURFACES]

Each surface is an SSVI one (Gatheral and Jacquier, 2014), with gaps and with noise. The vanillas
are repriced by `price`, which shares no solver with the fit.
"""

import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import wienerwalk as ww

POINT = 0.01  # one vol point
NOISE = 0.1 * POINT  # its standard deviation
EXPIRIES = np.array([1 / 12, 0.25, 0.5, 0.75, 1, 1.5, 2, 3])


class Quote(NamedTuple):
    place: tuple[int, int]
    expiry: float
    payoff: ww.Call | ww.Put
    price: float
    vega: float


def draw(rng: np.random.Generator) -> tuple[ww.LocalVol, list[Quote]]:
    spot, rate = rng.choice([50, 100, 4000.0]), rng.uniform(0, 0.06)
    times = EXPIRIES[rng.integers(0, 2) : rng.integers(5, 9), None]
    ex_dates = np.arange(rng.uniform(0.02, 0.4), 3, rng.choice([0.25, 0.5, 1]))
    cash = spot * rng.uniform(0.002, 0.02)
    paid = (cash * np.exp(-rate * ex_dates) * (ex_dates <= times)).sum(axis=1, keepdims=True)
    forwards = (spot - paid) * np.exp(rate * times)

    short, growth = rng.uniform(0.15, 0.4), rng.uniform(0.9, 1.15)
    variances = (short * (growth + (1 - growth) * np.exp(-times))) ** 2 * times
    rho, phi = rng.uniform(-0.75, 0), rng.uniform(0.4, 1.1) / np.sqrt(variances * (1 + variances))
    logs = np.sqrt(variances) * np.linspace(-2.2, 1.6, rng.integers(7, 16))
    smile = 1 + rho * phi * logs + np.sqrt((phi * logs + rho) ** 2 + 1 - rho**2)
    vols = np.sqrt(variances / 2 * smile / times) + NOISE * rng.standard_normal(logs.shape)
    vols[rng.random(vols.shape) < 0.07] = np.nan

    strikes, deviations = forwards * np.exp(logs), vols * np.sqrt(times)
    d1, sides = deviations / 2 - logs / deviations, np.where(logs > 0, 1, -1)
    worth = sides * (forwards * ndtr(sides * d1) - strikes * ndtr(sides * (d1 - deviations)))
    vegas = forwards * np.exp(-(d1**2) / 2) * np.sqrt(times / (2 * np.pi))
    quotes = []
    for i, j in zip(*np.nonzero(~np.isnan(vols)), strict=True):
        payoff = (ww.Call if sides[i, j] > 0 else ww.Put)(strikes[i, j])
        discount = np.exp(-rate * times[i, 0])
        figures = discount * worth[i, j], discount * vegas[i, j]
        quotes.append(Quote((i, j), times[i, 0], payoff, *figures))
    surface = ww.ImpliedVols(times[:, 0], strikes, vols)
    dividends = ww.Dividends(ex_dates, cash=cash)
    return ww.LocalVol(spot=spot, rate=rate, vol=surface, dividend=dividends), quotes


def check(rng: np.random.Generator) -> tuple[float, float, float, float, bool]:
    """Return the fit's seconds and worst miss, one quote's vega and own share, and any warning."""
    model, quotes = draw(rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        model.misses()
        seconds = time.perf_counter() - start
        misses = [(ww.price(model, q.payoff, q.expiry).value - q.price) / q.vega for q in quotes]
        quote = quotes[rng.integers(len(quotes))]
        risk = ww.greeks(model, quote.payoff, quote.expiry)
        own = risk.by_parameter["vol"].value[quote.place] / quote.vega
    return seconds, np.abs(misses).max() / POINT, risk.vega.value / quote.vega, own, bool(caught)


def main(seed: int, count: int = 30) -> None:
    rows = [check(np.random.default_rng([seed, k])) for k in range(count)]
    seconds, misses, vegas, shares, warned = np.transpose(rows)
    print(f"Seconds for a fit: median {np.median(seconds):.2f}, most {seconds.max():.2f}")
    print(f"Worst miss in vol points: median {np.median(misses):.3f}, most {misses.max():.3f}")
    over = misses > 0.15
    print(f"Surfaces over 0.15: {over.sum()}, of which {warned[over].sum():.0f} warned")
    print(f"Vega's greatest distance from Black's: {np.abs(vegas - 1).max():.2%}")
    print(f"Its share on its own quote: median {np.median(shares):.2f}, least {shares.min():.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
