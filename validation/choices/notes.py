"""Notes on one asset, with and without choices, and their markets."""

import numpy as np

import wienerwalk as ww


def smile(level):
    times, spots = np.array([0.25, 0.5, 1, 2, 3]), np.arange(30, 201, 5.0)
    k = np.log(spots / 100)
    return ww.Surface(times, spots, level - 0.12 * k / np.sqrt(1 + times[:, None]) + 0.08 * k * k)


SKEWED = ww.LocalVol(spot=100, rate=0.02, dividend=0.06, vol=smile(0.22))
PAYING = ww.LocalVol(
    spot=100, rate=0.03, dividend=ww.Dividends([0.4, 1.4, 2.4], cash=2), vol=smile(0.25)
)
FLAT = ww.BlackScholes(spot=100, rate=0.02, dividend=0.04, vol=0.16)


def snowball(path):
    low = 100
    for day in range(1, 505):
        close = path.at(day / 252)
        low = np.minimum(low, close)
        if day >= 63 and day % 21 == 0:
            path.end(day / 252, 15 * day / 252, when=close >= 103)
    path.pay(2, np.where(low < 75, np.minimum(close - 100, 0), 30))


def phoenix(path):
    missed = 0
    for t in np.arange(1, 13) / 4:
        pays = path.at(t) >= 70
        path.pay(t, pays * (2 + missed))
        missed = np.where(pays, 0, missed + 2)
        path.end(t, 100, when=path.at(t) >= 100)
    path.pay(3, np.where(path.at(3) < 60, path.at(3), 100))


def counting(path):
    count = 0
    for k in range(1, 49):
        close = path.at(k / 48)
        if k >= 12:
            path.end(k / 48, 100 + 10 * k / 48, when=close >= 103)
        if k % 4 == 0:
            count = count + (close < 85)
    path.pay(1, np.where(count >= 2, np.minimum(close, 100), 110))


def accumulator(path):
    for t in np.arange(1, 505) / 252:
        close = path.at(t)
        path.end(t, 0, when=close >= 110)
        path.pay(t, (close - 87.14) * np.where(close < 87.14, 2, 1))


def geometric_mean(prices):
    return np.exp(np.mean(np.log(prices)))


def swing_put(dates, strike, rights, path, apart=1, index=np.sum):
    used = wait = 0
    for t in dates:
        take = path.choose(t, when=(used < rights) & (wait <= 0))
        path.pay(t, take * (strike - index(path.at(t))))
        used, wait = used + take, np.where(take, apart - 1, np.maximum(wait - 1, 0))


def gas_swing(path):
    """Each day, buy up to three lots of 2 at 20, and 140 to 200 in all."""
    bought = 0
    for day in range(1, 32):
        t = day / 365
        price = 20 * np.exp(path.at(t) - 0.7**2 * (1 - np.exp(-8 * t)) / 16)
        for lot in range(3):
            must = bought + 6 * (31 - day) + 2 * (2 - lot) < 140
            take = path.choose(t, when=bought < 200) | must
            path.pay(t, 2 * take * (price - 20))
            bought = bought + 2 * take


def game_put(path, count=50, index=np.sum):
    for t in np.arange(1, count + 1) / (2 * count):
        payoff = np.maximum(100 - index(path.at(t)), 0)
        path.offer(t, payoff)
        path.offer(t, payoff + 5, to="issuer")


def parisian_put(path):
    run = 0
    for t in np.arange(1, 101) / 250:
        run = np.where(path.at(t) < 90, run + 1, 0)
        path.end(t, 0, when=run >= 5)
        path.offer(t, np.maximum(100 - path.at(t), 0))


def convertible(path):
    for t in np.arange(1, 21) / 2:
        path.pay(t, 1)
        path.offer(t, path.at(t))
    path.pay(10, 100)


def callable_convertible(path):
    for t in np.arange(1, 21) / 4:
        path.pay(t, 0.75)
        path.offer(t, path.at(t))
        if 1 <= t < 5:
            path.offer(t, np.maximum(110, path.at(t)), to="issuer")
    path.pay(5, 100)


def puttable_convertible(path):
    """That of Ayache, Forsyth and Vetzal (2003), with no default and with monthly decisions."""
    for month in range(1, 60):
        t, accrued = month / 12, 4 * (month % 6) / 6
        path.pay(t, 4 * (month % 6 == 0))
        path.offer(t, np.maximum(path.at(t), 105 * (month == 36)))
        if month >= 24:
            path.offer(t, np.maximum(110 + accrued, path.at(t)), to="issuer")
    path.pay(5, np.maximum(path.at(5), 104))
