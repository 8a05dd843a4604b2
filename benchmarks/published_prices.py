"""Print the tables of published prices in docs/sampling.md and docs/contracts.md.

BENCHOP is von Sydow et al. (2015), and BENCHOP-SLV the same authors (2019). The notes are those of
Becker, Cheridito and Jentzen (2019). Name sections on the command line to run only those.
"""

import sys
from functools import partial
from typing import Any

import numpy as np
from accuracy import header, row, timed

import wienerwalk as ww

CALL = ww.Call(100)


def positive(x: Any) -> Any:
    return np.maximum(x, 0)


def benchop() -> None:
    stock = partial(ww.BlackScholes, rate=0.03, vol=0.15)
    heston = partial(
        ww.Heston, rate=0.03, v0=0.0225, theta=0.0225, kappa=2, vol_of_vol=0.25, rho=-0.5
    )

    def local(spot: float) -> Any:
        def vol(t: Any, s: Any) -> Any:
            return 0.15 + 0.15 * (0.5 + 2 * t) * (s - 120) ** 2 / (s * s + 14_400)

        return ww.LocalVol(spot=spot, rate=0.03, vol=vol)

    def pair(spot: float) -> Any:
        return stock(spot=[spot, 100], correlation=0.5)

    paying = partial(stock, dividend=ww.Dividends([0.4], fraction=0.03))
    header("BENCHOP problem", "spot", "published", "`tol` 0.005%", "seconds")
    for name, model, payoff, horizon, truths in (
        ("call", stock, CALL, 1, {90: 2.7584439, 100: 7.4850876}),
        (
            "up-and-out call",
            stock,
            ww.KnockOut(CALL, upper=125),
            1,
            {90: 1.8225123, 100: 3.2940865},
        ),
        ("call with a dividend", paying, CALL, 0.5, {90: 0.6238111, 100: 3.4227122}),
        ("spread", pair, ww.Basket(ww.Call(0), [1, -1]), 1, {90: 2.0217274, 100: 5.9785288}),
        ("challenging call", partial(stock, rate=0.1, vol=0.01), CALL, 0.25, {98: 0.5129782}),
        ("local-vol call", local, CALL, 1, {90: 2.95517, 100: 7.64217}),
        ("Heston call", heston, CALL, 1, {90: 2.3025358, 100: 7.3798325}),
    ):
        for spot, truth in truths.items():
            options = {"tol": 5e-5 * truth, "rng": 0, "n_threads": 1}
            row(
                name,
                spot,
                truth,
                *timed(ww.price, model(spot=spot), payoff, horizon, digits=3, **options),
            )


def stochastic_local() -> None:
    def sabr(spot: float, vol: float, vol_of_vol: float, rho: float) -> Any:
        def vols(t: Any, x: Any) -> Any:
            return [x[1] * positive(x[0]) ** 0.5, vol_of_vol * x[1]]

        return ww.Diffusion(start=[spot, vol], drift=0, vol=vols, correlation=rho, assets=1)

    def heston(power: float) -> Any:
        return ww.Diffusion(
            start=[100, 0.114],
            drift=lambda t, x: [0, 2.58 * (0.043 - positive(x[1]))],
            vol=lambda t, x: [
                np.sqrt(positive(x[1])) * each for each in (100 * (x[0] / 100) ** power, 1)
            ],
            correlation=-0.36,
            assets=1,
        )

    hull_white = ww.Diffusion(
        start=[100, 0.04, 0.1],
        drift=lambda t, x: [x[2] * x[0], 0.5 * (0.04 - positive(x[1])), 0.08 * (0.1 - x[2])],
        vol=lambda t, x: [np.sqrt(positive(x[1])) * x[0], np.sqrt(positive(x[1])), 0.09],
        rate=lambda t, x: x[2],
        correlation=[[1, -0.9, 0], [-0.9, 1, 0], [0, 0, 1]],
        assets=1,
    )
    no_touch = ww.KnockOut(ww.Cash(), lower=50, upper=150)
    header("BENCHOP-SLV problem", "published", "`tol` 0.1%", "seconds")
    for name, model, payoff, horizon, truth in (
        ("SABR call", sabr(0.5, 0.5, 0.4, 0), ww.Call(0.5), 2, 0.1938367),
        ("hard SABR call", sabr(0.07, 0.4, 0.8, -0.6), ww.Call(0.07), 10, 0.0465858),
        ("Heston call", heston(1), CALL, 1, 9.04665),
        ("Heston double no-touch", heston(1), no_touch, 1, 0.89983),
        ("quadratic put", heston(2), ww.Put(100), 1, 8.90235),
        ("quadratic double no-touch", heston(2), no_touch, 1, 0.91480),
        ("Heston–Hull–White call", hull_white, CALL, 10, 54.72807),
    ):
        row(name, truth, *timed(ww.price, model, payoff, horizon, tol=1e-3 * truth, rng=0))


def note(path: Any) -> None:
    hit = False
    for day in range(1, 253):
        hit = hit | np.any(path.at(day / 252) <= 70)
        if day % 21 == 0:
            path.pay(day / 252, 7 / 12)
            if day < 252:
                path.offer(day / 252, 100, to="issuer")
    worst = np.min(path.at(1))
    path.pay(1, np.where(hit & (worst < 100), worst, 100))


def notes() -> None:
    header("assets", "published interval", "their seconds", "`.interval()`", "seconds")
    paying = partial(ww.BlackScholes, rate=0, vol=0.2, dividend=ww.Dividends([0.5], fraction=0.05))
    for count, correlation, published, theirs in (
        (2, 0.6, "98.213 to 98.263", 229),
        (5, 0.1, "90.775 to 90.828", 280),
        (10, 0.6, "91.536 to 91.645", 372),
    ):
        model = paying(spot=[100] * count, correlation=correlation)
        best, seconds = timed(ww.optimal_stopping, model, ww.Contract(note), width=0.045, rng=0)
        row(count, published, theirs, "{:.3f} to {:.3f}".format(*best.interval()), seconds)


if __name__ == "__main__":
    for section in (benchop, stochastic_local, notes):
        if len(sys.argv) == 1 or section.__name__ in sys.argv:
            section()
