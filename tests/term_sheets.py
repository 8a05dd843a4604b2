"""Term sheets, each as a contract and again as plain NumPy on a batch of fixings.

The second form takes fixings shaped (paths, 1 + dates) or with a last axis for assets, and returns
(time, amounts) pairs.
"""

import numpy as np

MONTHS = np.arange(1, 13) / 12
QUARTERS = np.arange(1, 5) / 4
WEEKS = np.arange(1, 53) / 52
LAG = 0.02


def phoenix(path):
    owed = 0
    for t in QUARTERS:
        worst = np.min(path.at(t) / path.at(0))
        owed = owed + 2
        path.pay(t + LAG, np.where(worst >= 0.85, owed, 0))
        owed = np.where(worst >= 0.85, 0, owed)
        path.end(t + LAG, 100, when=worst >= 1.02)
    path.pay(1 + LAG, np.where(worst < 0.75, 100 * worst, 100))


def phoenix_flows(x):
    worst, flows = np.atleast_3d(x[:, 1:] / x[:, :1]).min(axis=2), []
    live, paid = np.ones(len(x), bool), np.zeros(len(x))
    for k, t in enumerate(QUARTERS):
        coupons = np.where(live & (worst[:, k] >= 0.85), k + 1 - paid, 0)
        called = live & (worst[:, k] >= 1.02)
        flows.append((t + LAG, 2 * coupons + 100 * called))
        paid, live = paid + coupons, live & ~called
    return [*flows, (1 + LAG, live * 100 * np.where(worst[:, -1] < 0.75, worst[:, -1], 1))]


def cliquet(path):
    fixings = path.at([0, *MONTHS])
    returns = np.clip(fixings[1:] / fixings[:-1] - 1, -0.02, 0.04)
    path.pay(1, 100 * np.maximum(returns.sum(), 0.01))


def cliquet_flows(x):
    return [(1, 100 * (np.diff(x) / x[:, :-1]).clip(-0.02, 0.04).sum(axis=1).clip(0.01))]


def average_strike(path):
    strike = np.mean([path.at(t) for t in MONTHS])
    path.pay(1, np.maximum(path.at(1) - strike, 0))


def average_strike_flows(x):
    return [(1, (x[:, -1] - x[:, 1:].mean(axis=1)).clip(0))]


def range_accrual(path):
    for weeks in WEEKS.reshape(4, 13):
        days = sum((path.at(t) > 90) & (path.at(t) < 105) for t in weeks)
        path.pay(weeks[-1], 5 * days / 13)


def range_accrual_flows(x):
    inside = ((x[:, 1:] > 90) & (x[:, 1:] < 105)).reshape(-1, 4, 13)
    return list(zip(QUARTERS, 5 * inside.mean(axis=2).T, strict=True))


def capped_variance(path):
    variance = np.sum(np.diff(np.log(path.at([0, *WEEKS]))) ** 2)
    path.pay(1, 1000 * (np.minimum(variance, 0.075) - 0.05))


def capped_variance_flows(x):
    return [(1, 1000 * ((np.log(x[:, 1:] / x[:, :-1]) ** 2).sum(axis=1).clip(max=0.075) - 0.05))]


SHEETS = {
    "phoenix": (phoenix, phoenix_flows, QUARTERS),
    "cliquet": (cliquet, cliquet_flows, MONTHS),
    "average strike": (average_strike, average_strike_flows, MONTHS),
    "range accrual": (range_accrual, range_accrual_flows, WEEKS),
    "capped variance": (capped_variance, capped_variance_flows, WEEKS),
}


def autocall(path):
    for k, t in enumerate(np.arange(1, 9) / 4, start=1):
        worst = np.min(path.at(t) / 100)
        path.end(t, 100 + 2 * k, when=worst >= 1)
    path.pay(2.0, np.where(worst < 0.7, 100 * worst, 100))
