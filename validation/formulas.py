"""Right answers for the audits: closed forms and quadratures that share no code with ours."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.special import log_ndtr, ndtr
from scipy.stats import ncx2, norm


class Market(NamedTuple):
    rate: float
    dividend: float
    vol: float
    horizon: float

    @property
    def drift(self) -> float:
        return self.rate - self.dividend - self.vol**2 / 2

    @property
    def spread(self) -> float:
        return self.vol * math.sqrt(self.horizon)

    @property
    def discount(self) -> float:
        return math.exp(-self.rate * self.horizon)


class Leg(NamedTuple):
    """A call if `sign` is 1 and else a put, or their `digital`."""

    sign: int
    strike: float
    digital: bool

    def on_lognormal(self, mean: float, spread: float) -> float:
        """Its mean, where the logarithm has this mean and standard deviation."""
        d = self.sign * (mean - math.log(self.strike)) / spread
        if self.digital:
            return ndtr(d)
        asset = math.exp(mean + spread**2 / 2) * ndtr(d + self.sign * spread)
        return self.sign * (asset - self.strike * ndtr(d))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        gains = self.sign * (values - self.strike)
        return 1.0 * (gains > 0) if self.digital else np.maximum(gains, 0)


def nodes(cuts: list[float], width: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points and weights, on panels no wider than this that respect the cuts."""
    edges = [np.linspace(a, b, 2 + int((b - a) / width)) for a, b in pairwise(sorted(cuts))]
    edges, (points, weights) = np.unique(np.concatenate(edges)), leggauss(10)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()


def knock_out(market: Market, leg: Leg, barrier: float, side: int, spot: float) -> float:
    """Watched all the time, by the law of the bridge. The barrier is above if `side` is 1."""
    gap, mean, spread = math.log(barrier / spot), market.drift * market.horizon, market.spread
    far, strike = (
        gap - side * (abs(gap) + abs(mean) + spread * (12 + spread)),
        math.log(leg.strike / spot),
    )
    near = gap - side * min(spread**2 / abs(gap), spread) * np.array([0, 1, 4])
    x, weights = nodes([far, *near, np.clip(strike, *sorted([gap, far]))], spread / 4)
    alive = -np.expm1(-2 * gap * (gap - x) / spread**2)
    return market.discount * weights @ (leg(spot * np.exp(x)) * alive * norm.pdf(x, mean, spread))


def lookback(market: Market, leg: Leg, spot: float) -> float:
    """On the highest value for a call, and the lowest for a put. The strike is beyond the spot."""
    drift, spread = leg.sign * market.drift * market.horizon, market.spread
    first = leg.sign * math.log(leg.strike / spot)

    def reached(gap: np.ndarray) -> np.ndarray:
        mirrored = np.exp(2 * drift * gap / spread**2 + log_ndtr(-(gap + drift) / spread))
        return ndtr((drift - gap) / spread) + mirrored

    if leg.digital:
        return market.discount * reached(first)
    gaps, weights = nodes([first, first + abs(drift) + spread * (12 + spread)], spread / 8)
    return market.discount * spot * weights @ (np.exp(leg.sign * gaps) * reached(gaps))


def until_called(
    market: Market, level: float, side: int, coupons: np.ndarray, leg: Leg, spot: float
) -> float:
    """On even dates, the first value beyond the level ends it with that date's coupon. Otherwise it
    pays the leg. By backward quadrature."""
    step, edge = market.horizon / len(coupons), math.log(level)
    mean, spread = market.drift * step, market.vol * math.sqrt(step)
    reach = abs(market.drift) * market.horizon + market.spread * (9 + market.spread)
    far = edge - side * (reach + abs(math.log(spot) - edge))
    x, weights = nodes([far, edge, np.clip(math.log(leg.strike), *sorted([far, edge]))], spread)
    values, starts = leg(np.exp(x)), np.append(x, math.log(spot))
    moves = norm.pdf(x, starts[:, None] + mean, spread) * weights
    called = ndtr(side * (starts + mean - edge) / spread)
    for coupon in coupons[::-1]:
        values = math.exp(-market.rate * step) * (moves @ values[: len(x)] + coupon * called)
    return values[-1]


def all_beyond(limits: np.ndarray, correlation: float) -> float:
    """The chance that standard normals with one correlation, not negative, all exceed these."""
    shared, own = math.sqrt(correlation), math.sqrt(1 - correlation)
    z, weights = nodes([-12, 12], own / 2)
    return weights @ (norm.pdf(z) * ndtr((shared * z[:, None] - limits) / own).prod(axis=1))


def cev_call(scale: float, power: float, horizon: float, strike: float, spot: float) -> float:
    """dS = scale S^power dB, absorbed at 0 (Schroder, 1989)."""
    a, c = (
        each ** (2 - 2 * power) / ((1 - power) * scale) ** 2 / horizon for each in (strike, spot)
    )
    b = 1 / (1 - power)
    return spot * ncx2.sf(a, b + 2, c) - strike * ncx2.cdf(c, b, a)


def heston_call(
    terms: dict[str, float], horizon: float, strike: float, spot: float, v0: float
) -> float:
    """With no rate, by Lewis's (2001) integral."""
    kappa, theta, xi, rho = (terms[name] for name in ("kappa", "theta", "vol_of_vol", "rho"))
    u, weights = nodes([0, 1, 3, 10], 0.5)
    more, more_weights = nodes([10, 4000], 2)
    u, weights = np.append(u, more), np.append(weights, more_weights)
    b = kappa - rho * xi * (1j * u + 1 / 2)
    d = np.sqrt(b**2 + xi**2 * (u**2 + 1 / 4))
    g, faded = (b - d) / (b + d), np.exp(-d * horizon)
    logs = kappa * theta * ((b - d) * horizon - 2 * np.log((1 - g * faded) / (1 - g)))
    logs = (logs + v0 * (b - d) * (1 - faded) / (1 - g * faded)) / xi**2
    terms_ = np.exp(logs + 1j * u * math.log(spot / strike)).real / (u**2 + 1 / 4)
    return spot - math.sqrt(spot * strike) / math.pi * weights @ terms_


def under_local_vol(
    market: Market,
    times: np.ndarray,
    spots: np.ndarray,
    vols: np.ndarray,
    leg: Leg,
    lower: float,
    delay: float,
) -> CubicSpline:
    """The value at the time `delay`, by the price's logarithm, of a leg that a fall to `lower`
    knocks out. It takes Crank and Nicolson's steps after a few implicit ones. `market.vol` sizes
    the mesh."""
    middle, reach = math.log(leg.strike), 14 * market.spread
    x, dx = np.linspace(
        math.log(lower) if lower else middle - reach, middle + reach, 4001, retstep=True
    )
    values = leg(np.exp(x[:, None] + dx * np.linspace(-0.5, 0.5, 401)[:-1] + dx / 800)).mean(axis=1)
    values[0] *= not lower
    for row, start, end in reversed(list(zip(vols, [delay, *times[:-1]], times, strict=True))):
        halves = np.interp(np.exp(x), spots, row) ** 2 / 2
        drifts = (market.rate - market.dividend - halves) / (2 * dx)
        up, down = halves / dx**2 + drifts, halves / dx**2 - drifts
        up[[0, -1]] = down[[0, -1]] = 0
        own = -up - down - market.rate
        for k, dt in enumerate(np.diff(np.linspace(0, 1, 81) ** 1.5) * (end - start)):
            now = 1 if k < 4 and end == times[-1] else 1 / 2
            change = own * values + up * np.roll(values, -1) + down * np.roll(values, 1)
            bands = [np.roll(-now * dt * up, 1), 1 - now * dt * own, np.roll(-now * dt * down, -1)]
            values = solve_banded((1, 1), bands, values + (1 - now) * dt * change)
    return CubicSpline(x, values)


def slope(function: Callable[[float], float], at: float, step: float) -> float:
    """Of fourth order."""
    a, b, c, d = (function(at + k * step) for k in (-2, -1, 1, 2))
    return (8 * (c - b) - (d - a)) / (12 * step)
