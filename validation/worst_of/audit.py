"""Draw worst-of notes on two and three assets, and hold their default Greeks to finite differences.

    python -m validation.worst_of.audit SEED [RUNS] [--first K]

A third have local vols, a third cash dividends too, and a third Heston's variance for each asset.
With local vols the first two assets are correlated. It fails unless 95% intervals cover 93% of the
figures, none is six errors off without a warning, and the median gamma is good to 3%.
"""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import wienerwalk as ww
from validation.worst_of.solver import Asset, Block, Note, figures

FAMILIES = ("local vol", "cash dividends", "Heston")
_SPOTS = np.arange(20, 251, 5.0)


class Figure(NamedTuple):
    """`errors` is the miss over both sides' errors, and `share` is our error over the figure."""

    number: int
    name: str
    errors: float
    share: float
    warned: bool
    text: str


class _PlainPath:
    """A stand-in for a contract's path, on which the worst asset has the given values."""

    def __init__(self, worsts: dict[float, float], rate: float) -> None:
        self.at, self.rate, self.total, self.runs = worsts.get, rate, 0.0, True

    def pay(self, time: float, amount: float) -> None:
        self.total += self.runs * float(amount) * math.exp(-self.rate * time)

    def end(self, time: float, amount: float, when: bool) -> None:
        self.pay(time, amount * when)
        self.runs = self.runs and not when


def drawn_note(rng: Generator, rate: float) -> tuple[Callable[[Any], None], Note]:
    dates = np.cumsum(rng.choice([1 / 12, 1 / 4, 1 / 2], rng.integers(2, 5))).tolist()
    low, high, coupon = rng.uniform(60, 90), rng.uniform(95, 110), rng.uniform(1, 6)
    remembers, calls, count = rng.random() < 0.5, rng.random() < 0.8, rng.integers(0, 3)

    def note(path: Any) -> None:
        missed = below = 0
        for t in dates:
            worst = np.min(path.at(t))
            path.pay(t, np.where(worst >= low, coupon + missed, 0))
            missed, below = (
                np.where(worst >= low, 0, missed + coupon * remembers),
                below + (worst < low),
            )
            if calls:
                path.end(t, 100, when=worst >= high)
        path.pay(t, np.where(worst < low, worst, 100) - (20 * (below >= count) if count else 0))

    def value(worsts: Sequence[float]) -> float:
        note(path := _PlainPath(dict(zip(dates, worsts, strict=True)), rate))
        return path.total

    return note, Note(dates, (low, high), value)


def with_smiles(rng: Generator, count: int, rate: float, horizon: float, pays: bool) -> Any:
    """Return the model, and for each block its assets and their correlation."""
    logs, assets, rho = np.log(_SPOTS / 100), [], rng.uniform(-0.5, 0.9)
    tables = [
        rng.uniform(0.15, 0.4)
        * np.exp(rng.uniform(-1, 0.1) * np.tanh(logs) + rng.uniform(0, 0.3) * logs**2)
        for _ in range(count)
    ]
    for table in tables:
        times = np.sort(rng.uniform(0.02, horizon, rng.integers(1, 3) if pays else 0))
        cash = {t: rng.uniform(0.5, 5) for t in times.tolist()}
        assets.append(Asset(rng.uniform(88, 112), partial(np.interp, xp=_SPOTS, fp=table), cash))
    correlation = np.eye(count)
    correlation[0, 1] = correlation[1, 0] = rho
    model = ww.LocalVol(
        spot=[asset.spot for asset in assets],
        rate=rate,
        vol=[ww.Surface([horizon], _SPOTS, [table]) for table in tables],
        dividend=[ww.Dividends([*a.cash], cash=[*a.cash.values()]) if pays else 0 for a in assets],
        correlation=correlation,
    )
    return model, [(assets[:2], rho), *(([asset], 0) for asset in assets[2:])]


def with_variances(rng: Generator, count: int, rate: float) -> Any:
    (v0, theta), kappa = rng.uniform(0.02, 0.12, (2, count)), rng.uniform(0.5, 4, count)
    xi, rho = np.sqrt(2 * kappa * theta * rng.uniform(0.2, 1.2, count)), rng.uniform(-0.8, 0, count)
    spots, each = rng.uniform(88, 112, count), range(count)

    def drift(t: Any, x: Any) -> list[Any]:
        return [rate * x[k] for k in each] + [kappa[k] * (theta[k] - x[count + k]) for k in each]

    def vol(t: Any, x: Any) -> list[Any]:
        roots = [np.sqrt(np.maximum(x[count + k], 0)) for k in each]
        return [roots[k] * x[k] for k in each] + [xi[k] * roots[k] for k in each]

    correlation = np.eye(2 * count) + np.diag(rho, count) + np.diag(rho, -count)
    terms = {"rate": rate, "correlation": correlation, "assets": count}
    model = ww.Diffusion(start=[*spots, *v0], drift=drift, vol=vol, **terms)
    variances = zip(v0, kappa, theta, xi, rho, strict=True)
    return model, [([Asset(spot, v, {})], 0) for spot, v in zip(spots, variances, strict=True)]


def examine(seed: int, number: int, points: int = 64, **budget: Any) -> list[Figure]:
    """Return the figures of one drawn note. The solver's meshes have `points` and twice as many."""
    rng, family = np.random.default_rng([seed, number]), FAMILIES[number % 3]
    rate, count = rng.uniform(0, 0.06), int(rng.integers(2, 4))
    function, note = drawn_note(rng, rate)
    if family == "Heston":
        model, blocks = with_variances(rng, count, rate)
    else:
        model, blocks = with_smiles(rng, count, rate, note.dates[-1], family == "cash dividends")
    coarse, fine = (
        figures(note, [Block(*block, rate, note.dates[-1], n, n // 8) for block in blocks])
        for n in (points, 2 * points)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        risk = ww.greeks(model, ww.Contract(function), rng=rng, n_threads=1, **budget)
        ours = risk.price, risk.delta, risk.gamma
    found = []
    for key, value in fine.items():
        truth, unsure = value + (value - coarse[key]) / 3, abs(value - coarse[key]) / 3
        mine, error = np.asarray(ours[len(key)].value)[key], np.asarray(ours[len(key)].stderr)[key]
        name = ("price", "delta", "gamma" if len(set(key)) == 1 else "cross gamma")[len(key)]
        text = f"{family} {key}: {mine:.6g} ± {error:.2g}, against {truth:.6g} ± {unsure:.2g}"
        errors, share = (mine - truth) / math.hypot(error, unsure), error / abs(truth)
        found.append(Figure(number, name, abs(errors), share, bool(caught), text))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("runs", type=int, nargs="?", default=90)
    parser.add_argument("--first", type=int, default=0)
    given = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        runs = pool.map(partial(examine, given.seed), range(given.first, given.first + given.runs))
        found = [figure for run in runs for figure in run]
    for figure in found:
        if figure.errors > 3.5:
            print(f"{figure.number}: {figure.errors:.1f} errors, {figure.text}")
    print("| notes | figures | covered | worst miss | median delta error | gamma's | warned |")
    print("| --- " * 7 + "|")
    for k, family in [*enumerate(FAMILIES), (None, "All")]:
        own = [figure for figure in found if k in (None, figure.number % 3)]
        covered = np.mean([figure.errors < 1.96 for figure in own])
        delta, gamma = (
            np.median([f.share for f in own if f.name == x]) for x in ("delta", "gamma")
        )
        warned, worst = len({f.number for f in own if f.warned}), max(f.errors for f in own)
        cells = family, len(own), f"{covered:.1%}", f"{worst:.1f}", f"{delta:.2%}", f"{gamma:.2%}"
        print("|", *(f"{cell} |" for cell in (*cells, warned)))
    silent = any(figure.errors > 6 and not figure.warned for figure in found)
    sys.exit(int(covered < 0.93 or gamma > 0.03 or silent))


if __name__ == "__main__":
    main()
