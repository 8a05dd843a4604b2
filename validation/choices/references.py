"""Contracts whose values an independent solver gave, and the manual's tables of them.

python -m validation.choices.references
"""

import math
import time
from functools import partial

import numpy as np
from scipy.special import ndtr

import wienerwalk as ww
from validation.choices import notes

GREEKS = ("price", "delta", "gamma", "theta", "vega")
WEEKS, MONTHS = np.arange(1, 51) / 50, np.arange(1, 13) / 12


def stock(spot: float, rate: float, vol: float, dividend: float = 0.0) -> ww.BlackScholes:
    return ww.BlackScholes(spot=spot, rate=rate, vol=vol, dividend=dividend)


def shout(t: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Under the strike, lock in the put's payoff at five years, and get a new put at the money."""
    left = np.maximum(5 - t, 0)
    d, bond = (0.045 + 0.25**2 / 2) * np.sqrt(left) / 0.25, np.exp(-0.075 * left)
    put = x * (bond * ndtr(0.25 * np.sqrt(left) - d) - np.exp(-0.03 * left) * ndtr(-d))
    return np.where(x < 100, bond * (100 - x) + put, 0)


def three_assets() -> tuple[ww.BlackScholes, ww.BlackScholes]:
    """Return three stocks, and the one that their geometric mean is."""
    vols = np.array([0.3, 0.4, 0.35])
    vol = math.sqrt((np.outer(vols, vols) * (0.4 + 0.6 * np.eye(3))).sum()) / 3
    three = ww.BlackScholes(spot=[100] * 3, rate=0.05, vol=vols, correlation=0.4)
    return three, stock(100, 0.05, vol, (np.mean(vols**2) - vol**2) / 2)


NOTES = {
    "snowball": (notes.SKEWED, notes.snowball, (-3.1112, 0.63304, -0.035852, None, -41.62)),
    "phoenix": (notes.PAYING, notes.phoenix, (98.5738, 0.26550, -0.019474)),
    "counting note": (notes.FLAT, notes.counting, (98.574117, 0.521496, -0.059830)),
    "accumulator": (notes.FLAT, notes.accumulator, (161.19, 178.61, -34.688, 4800.6)),
}
"""Each note's model and function, and its `GREEKS` as far as they are known."""

_STOCK, _GAS = stock(100, 0.05, 0.3), ww.Diffusion(start=0, drift=lambda t, x: -4 * x, vol=0.7)
_spaced = partial(partial, notes.swing_put, WEEKS, 100, apart=5)
_WITH_CHOICES = {
    "swing put": (
        stock(30, 0.14, 0.4, 0.02),
        partial(notes.swing_put, MONTHS * 360 / 365, 30, 3),
        "9.539523",
    ),
    "one right on 50 dates": (_STOCK, _spaced(1), "9.8574"),
    "two rights, five dates apart": (_STOCK, _spaced(2), "19.2311"),
    "three such rights": (_STOCK, _spaced(3), "28.093"),
    "gas swing": (_GAS, notes.gas_swing, "65.323"),
    "game put, S = 80": (stock(80, 0.06, 0.4), notes.game_put, "20.833"),
    "game put, S = 100": (stock(100, 0.06, 0.4), notes.game_put, "6.323"),
    "game put, S = 110": (stock(110, 0.06, 0.4), notes.game_put, "4.061"),
    "Parisian put": (_STOCK, notes.parisian_put, "6.431102"),
    "convertible": (stock(90, 0.03, 0.5, 0.01), notes.convertible, "140.48423"),
    "callable convertible": (stock(100, 0.04, 0.3, 0.02), notes.callable_convertible, "114.47913"),
    "callable and puttable": (stock(100, 0.05, 0.2), notes.puttable_convertible, "125.9638"),
}
STOPPED = {name: ((model, ww.Contract(f)), x) for name, (model, f, x) in _WITH_CHOICES.items()}
"""The arguments of `optimal_stopping`, and the value to as many digits as are known."""
STOPPED["shout put"] = (stock(100, 0.075, 0.25, 0.03), ww.StatePayoff(shout), 5.0), "13.7935"

ON_THREE_ASSETS = {
    "five rights on three assets": partial(notes.swing_put, WEEKS, 100, 5),
    "game put on three assets": notes.game_put,
}


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    _row("note", "reference price", *GREEKS, "seconds")
    _row(*["---"] * (len(GREEKS) + 3))
    for name, (model, note, (price, *_)) in NOTES.items():
        start = time.perf_counter()
        found = ww.greeks(model, ww.Contract(note), n_threads=1)
        _row(
            name, price, *(getattr(found, x) for x in GREEKS), f"{time.perf_counter() - start:.2f}"
        )
    jobs, (three, one) = dict(STOPPED), three_assets()
    for name, f in ON_THREE_ASSETS.items():
        truth = ww.optimal_stopping(one, ww.Contract(f)).price.value
        jobs[name] = (three, ww.Contract(partial(f, index=notes.geometric_mean))), f"{truth:.3f}"
    print()
    _row("contract", "reference", "`.interval()`", "seconds")
    _row(*["---"] * 4)
    for name, (job, truth) in jobs.items():
        start = time.perf_counter()
        low, high = ww.optimal_stopping(*job, n_threads=1, rng=0).interval()
        _row(name, truth, f"{low:.5f} to {high:.5f}", f"{time.perf_counter() - start:.2f}")


if __name__ == "__main__":
    main()
