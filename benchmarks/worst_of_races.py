"""The rows of compare.py for a worst-of phoenix on three smiles with cash dividends, on one thread.

The peer is a Numba script with Euler steps in the log price, which bumps each spot up and down on
common normals. A bump needs only its own asset's path again, and a path stops once it is called.
The race is to the errors that we give by default. The peer's time is scaled to those, at the step
and the bump that reach them soonest, bias included.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numba
import numpy as np
from races import Race
from risk_races import timed

import wienerwalk as ww

TIMES, SPOTS = np.array([0.25, 0.5, 1, 2, 3]), np.arange(30, 201, 5.0)
LOGS = np.log(SPOTS / 100)
SMILE = -0.12 * LOGS / np.sqrt(1 + TIMES[:, None]) + 0.08 * LOGS**2
VOLS = np.array([0.2, 0.25, 0.3])[:, None, None] + SMILE
QUARTERS, EX_DATES = np.arange(1, 13) / 4, np.array([0.4, 1.4, 2.4])
MIXING = np.linalg.cholesky(0.5 + 0.5 * np.eye(3))
MARKET = ww.LocalVol(
    spot=[100] * 3,
    rate=0.03,
    vol=[ww.Surface(TIMES, SPOTS, vols) for vols in VOLS],
    dividend=[ww.Dividends(EX_DATES, cash=2)] * 3,
    correlation=0.5,
)
SPLITS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # steps in each gap between dates
BUMPS = (1.0, 2.0, 3.0, 4.0, 6.0, 8.0)
PATHS, PATHS_FOR_BIAS = 2**16, 2**23


def phoenix(path: Any) -> None:
    missed = 0
    for t in QUARTERS:
        worst = np.min(path.at(t))
        path.pay(t, np.where(worst >= 70, 2 + missed, 0))
        missed = np.where(worst >= 70, 0, missed + 2)
        path.end(t, 100, when=worst >= 100)
    path.pay(3, np.where(worst < 60, worst, 100))


@numba.njit(fastmath=True)
def _script(rng: Any, nodes: np.ndarray, bump: float, spots: int, n_paths: int) -> np.ndarray:
    """Return each path's payoff, and with three `spots` also for each asset's bump down and up."""
    cases, steps = 1 + 3 * (spots - 1), np.diff(nodes)
    rows, roots = np.searchsorted(TIMES, nodes[1:] - steps / 2), np.sqrt(steps)
    is_fixing = np.array([np.abs(QUARTERS - t).min() < 1e-9 for t in nodes[1:]])
    is_ex_date = np.array([np.abs(EX_DATES - t).min() < 1e-9 for t in nodes[1:]])
    discounts, payoffs = np.exp(-0.03 * nodes[1:]), np.zeros((n_paths, cases))
    prices, normals, missed = np.empty((3, spots)), np.empty(3), np.empty(cases)
    for path in range(n_paths):
        for k in range(spots):
            prices[:, k] = 100 + bump * (0, -1, 1)[k]
        missed[:], running = 0, cases
        for step in range(len(steps)):
            for asset in range(3):
                normals[asset], move = rng.standard_normal(), 0.0
                for k in range(asset + 1):
                    move += roots[step] * MIXING[asset, k] * normals[k]
                vols = VOLS[asset, rows[step]]
                for k in range(spots):
                    place = min(max((prices[asset, k] - 30) / 5, 0.0), len(SPOTS) - 1.000001)
                    cell = int(place)
                    vol = vols[cell] + (place - cell) * (vols[cell + 1] - vols[cell])
                    prices[asset, k] *= math.exp((0.03 - vol * vol / 2) * steps[step] + vol * move)
                    if is_ex_date[step]:
                        prices[asset, k] = max(prices[asset, k] - 2, 0)
            if not is_fixing[step]:
                continue
            for case in range(cases):
                if missed[case] < 0:  # it has been called
                    continue
                moved, side = (case - 1) // 2, 1 + (case - 1) % 2
                worst = math.inf
                for asset in range(3):
                    worst = min(worst, prices[asset, side if asset == moved else 0])
                paid, missed[case] = (2 + missed[case], 0) if worst >= 70 else (0, missed[case] + 2)
                if worst >= 100 or step == len(steps) - 1:
                    paid += worst if worst < 60 else 100
                    missed[case], running = -1, running - 1
                payoffs[path, case] += discounts[step] * paid
            if not running:
                break
    return payoffs


def script(rng: Any, splits: int, bump: float, n_paths: int) -> dict[str, np.ndarray]:
    """Return the script's samples of the price, or with a bump those of the deltas and gammas."""
    dates = np.union1d(np.append(0, QUARTERS), EX_DATES)
    nodes = np.interp(np.arange((len(dates) - 1) * splits + 1) / splits, range(len(dates)), dates)
    payoffs = _script(rng, nodes, bump, 3 if bump else 1, n_paths)
    return differences(payoffs, bump) if bump else {"price": payoffs}


def differences(payoffs: np.ndarray, bump: float) -> dict[str, np.ndarray]:
    middle, down, up = payoffs[:, :1], payoffs[:, 1::2], payoffs[:, 2::2]
    deltas, gammas = (up - down) / (2 * bump), (up + down - 2 * middle) / bump**2
    return {"price": middle, "deltas": deltas, "gammas": gammas}


def our_figures(seed: int) -> dict[str, tuple[np.ndarray, np.ndarray, float]]:
    """Return each figure's values, errors and seconds. Gamma's time includes that of `greeks`."""
    job = MARKET, ww.Contract(phoenix)
    price, pricing = timed(partial(ww.price, *job, n_threads=1, rng=seed))
    hedge, hedging = timed(partial(ww.hedge, *job, n_threads=1, rng=seed))
    risk, first = timed(partial(ww.greeks, *job, n_threads=1, rng=seed))
    gamma, second = timed(lambda: risk.gamma)
    return {
        "price": (np.ravel(price.value), np.ravel(price.stderr), pricing),
        "deltas": (hedge.ratio.value, hedge.ratio.stderr, hedging),
        "gammas": (gamma.value.diagonal(), gamma.stderr.diagonal(), first + second),
    }


def beside_numba() -> Iterator[Race]:
    rng, runs = np.random.default_rng(0), [our_figures(seed) for seed in range(5)]
    truths = {name: np.mean([run[name][0] for run in runs], axis=0) for name in runs[0]}
    aims = {name: np.sqrt(np.mean([run[name][1] ** 2 for run in runs])) for name in truths}

    # A bias is a / splits + b bump². Both come from long runs at one step and the widest bump.
    wide, pricer = (
        BUMPS[-1],
        ww.prepare(MARKET, ww.Contract(phoenix), n_paths=PATHS_FOR_BIAS, rng=0),
    )
    spots = 100 + wide * np.vstack([np.zeros(3), np.kron(np.eye(3), [[-1], [1]])])
    prices = pricer.price([replace(MARKET, spot=row) for row in spots]).value
    exact = {name: x[0] for name, x in differences(prices[None], wide).items()}
    batches = [script(rng, 1, wide, PATHS) for _ in range(PATHS_FOR_BIAS // PATHS)]
    by_step = {name: np.mean([x[name] for x in batches], (0, 1)) - exact[name] for name in exact}
    by_bump = {name: (exact[name] - truths[name]) / wide**2 for name in exact}

    best = dict.fromkeys(truths, (math.inf, ""))
    for splits, bump in product(SPLITS, (0.0, *BUMPS)):
        samples, seconds = timed(partial(script, rng, splits, bump, PATHS))
        for name, sample in samples.items():
            bias = by_step[name] / splits + by_bump[name] * bump**2 * (name != "price")
            if (room := aims[name] ** 2 - np.mean(bias**2)) > 0:
                setting = f"{15 * splits} steps" + (f" and a bump of {bump:g}%" if bump else "")
                needed = seconds * sample.var(axis=0).mean() / PATHS / room
                best[name] = min(best[name], (needed, setting))
    for name, (theirs, setting) in best.items():
        ours = float(np.median([run[name][2] for run in runs]))
        yield Race(f"worst-of phoenix's {name}", f"Numba, at {setting}", aims[name], ours, theirs)
