"""Each case returns its error against a known answer."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import wienerwalk as ww

PAPER, WEEKS = ww.BlackScholes(spot=49, rate=0.05, vol=0.2), 0.3846
NO_TOUCH, PUT = ww.KnockOut(ww.Cash(), upper=55), ww.Put(40)
STOCK, LEVEL_4 = ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.Skeleton(1, level=4)
HESTON = ww.Heston(spot=100, rate=0.03, v0=0.04, kappa=1.5, theta=0.04, vol_of_vol=0.5, rho=-0.7)
ROUGH = ww.RoughBergomi(spot=100, rate=0.05, hurst=0.07, eta=1.9, rho=-0.9, xi0=0.09)
LINETSKY, FBM = ww.BlackScholes(spot=2, rate=0.05, vol=0.5), ww.FractionalBrownian(hurst=0.7)
ONE = {"rng": 0, "n_threads": 1}
MANY = ONE | {"n_paths": 100_000}
ROUGH_HESTON = ww.RoughHeston(
    spot=100, rate=0.03, v0=0.04, kappa=1.5, theta=0.04, vol_of_vol=0.5, rho=-0.7, hurst=0.5
)
FLAT = ww.ImpliedVols([0.5, 1], [30, 36, 42], np.full((2, 3), 0.2))
SMILES = ww.LocalVol(spot=[36] * 3, rate=0.06, vol=[FLAT] * 3, correlation=0.5)
REVERTING = ww.Volterra(start=0, kernel=lambda lag: np.exp(-lag), drift=0, vol=1)


@ww.Contract
def all_above(path: Any) -> None:
    """By Sheppard's formula, three normals with correlations of ½ all pass their medians 1 in 4."""
    path.pay(1, np.min(path.at(1)) > 36 * np.exp(0.04))


@ww.Contract
def one_right(path: Any) -> None:
    """A swing with one right is the Bermudan put of Longstaff and Schwartz."""
    used = 0
    for t in np.arange(1, 51) / 50:
        take = path.choose(t, when=used < 1)
        path.pay(t, take * (40 - path.at(t)))
        used = used + take


def own_paths() -> ww.Scenarios:
    paths = ww.simulate(STOCK, ww.Grid(1, 50), **MANY)
    discounts = np.exp(-0.06 * paths.times[0])
    return ww.Scenarios(paths.times, paths.values, discounts=discounts, brownian=paths.brownian)


def stop(model: object, payoff: object, clock: object, **options: object) -> float:
    return ww.optimal_stopping(model, payoff, clock, **ONE, **options).lower.value


CASES: dict[str, Callable[[], float]] = {
    "simulate": lambda: np.var(ww.simulate(ww.Brownian(), LEVEL_4, **ONE).values[:, -1]) - 1,
    "price, Asian": lambda: ww.price(LINETSKY, ww.Average(ww.Call(2)), 1, **MANY).value - 0.2464157,
    "price, Heston": lambda: ww.price(HESTON, ww.Call(100), 1, **MANY).value - 8.80266,
    "price, rough Bergomi": lambda: (
        ww.price(ROUGH, ww.Put(100), ww.Grid(1, 120), **MANY).value - 7.997
    ),
    "hedge, plain horizon": lambda: (
        ww.hedge(PAPER, NO_TOUCH, WEEKS, **ONE).ratio.value + 0.08517009
    ),
    "hedge, skeleton": lambda: (
        ww.hedge(PAPER, NO_TOUCH, ww.Skeleton(WEEKS, level=4), **MANY).ratio.value + 0.08517009
    ),
    "optimal_stopping, put": lambda: stop(STOCK, PUT, LEVEL_4) - 4.48629,
    "optimal_stopping, quadrature": lambda: (
        stop(STOCK, PUT, LEVEL_4, estimator=ww.Quadrature()) - 4.48629
    ),
    "optimal_stopping, fBm": lambda: stop(FBM, ww.Identity(), ww.Grid(1, 100)) - 0.207,
    "optimal_stopping, choices on a mesh": lambda: stop(STOCK, one_right, None) - 4.4778,
    "optimal_stopping, Scenarios": lambda: stop(own_paths(), PUT, 1) - 4.4778,
    "price, Volterra": lambda: (
        ww.price(REVERTING, ww.Call(0), 1, **MANY).value - ((1 - np.exp(-2)) / (4 * np.pi)) ** 0.5
    ),
    "price, rough Heston": lambda: ww.price(ROUGH_HESTON, ww.Call(100), 1, **MANY).value - 8.80266,
    "greeks, triggers on three smiles": lambda: (
        ww.greeks(SMILES, all_above, **MANY).price.value - np.exp(-0.06) / 4
    ),
    "cash_flows": lambda: ww.cash_flows(SMILES, all_above, **MANY).price.value - np.exp(-0.06) / 4,
    "prepare, 21 spots": lambda: (
        ww.prepare(HESTON, ww.Call(100), 1, n_paths=16_384, **ONE)
        .price([replace(HESTON, spot=spot) for spot in range(90, 111)])
        .value[10]
        - 8.80266
    ),
    "replicate": lambda: ww.replicate(
        PAPER, ww.Call(50), ww.Skeleton(WEEKS, level=4), **ONE
    ).errors.std(),
    "decompose": lambda: (
        ww.decompose(ww.Brownian(), ww.Call(0), LEVEL_4, **ONE).drift[:, -1].mean()
        - (2 * np.pi) ** -0.5
    ),
}


class Verbs:
    params = tuple(CASES)
    param_names = ("case",)
    timeout = 300
    repeat = (1, 5, 5.0)

    def time_case(self, case: str) -> None:
        CASES[case]()

    def peakmem_case(self, case: str) -> None:
        CASES[case]()

    def track_error(self, case: str) -> float:
        return float(abs(CASES[case]()))
