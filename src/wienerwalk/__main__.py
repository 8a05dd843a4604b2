"""`python -m wienerwalk`: the paper's examples, computed on the spot."""

import math
from statistics import NormalDist

import wienerwalk as ww

_SPOT, _RATE, _VOL, _HORIZON = 49.0, 0.05, 0.2, 0.3846
_STRIKE, _BARRIER = 50.0, 55.0


def _closed_form_ratios() -> tuple[float, float, float]:
    """Of the call, the digital put and the no-touch."""
    normal, spread = NormalDist(), _VOL * math.sqrt(_HORIZON)
    drift, discount = (_RATE - _VOL**2 / 2) * _HORIZON, math.exp(-_RATE * _HORIZON)
    d2 = (math.log(_SPOT / _STRIKE) + drift) / spread
    # The chance of no touch is N((b - m) / s) - exp(2 m b / s²) N((-b - m) / s).
    gap, tilt = math.log(_BARRIER / _SPOT), 2 * drift / spread**2
    reflected = tilt * math.exp(tilt * gap) * normal.cdf((-gap - drift) / spread)
    slope = 2 * normal.pdf((gap - drift) / spread) / spread - reflected
    digital = -discount * normal.pdf(d2) / (_SPOT * spread)
    return normal.cdf(d2 + spread), digital, -discount * slope / _SPOT


def _show(*cells: object) -> None:
    texts = (str(cell).replace("±", "+/-") for cell in cells)  # for consoles without Unicode
    print("  " + "".join(f"{text:<32}" for text in texts).rstrip(), flush=True)


def _main() -> None:
    stock = ww.BlackScholes(spot=_SPOT, rate=_RATE, vol=_VOL)
    claims = {
        f"call at {_STRIKE:g}": ww.Call(_STRIKE),
        f"digital put at {_STRIKE:g}": ww.DigitalPut(_STRIKE),
        f"no-touch at {_BARRIER:g}": ww.KnockOut(ww.Cash(), upper=_BARRIER),
    }
    print(f"Hedge ratios: spot {_SPOT:g}, rate {_RATE}, vol {_VOL}, {_HORIZON} years")
    _show("claim", "wienerwalk", "closed form")
    for (name, claim), exact in zip(claims.items(), _closed_form_ratios(), strict=True):
        _show(name, ww.hedge(stock, claim, _HORIZON, rng=0).ratio, f"{exact:.6f}")

    reward, grid, estimator = ww.Identity(), ww.Grid(1.0, 100), ww.Regression(n_paths=8192)
    print(f"\nThe best expected value at which to stop fractional Brownian motion, on {grid}")
    _show("Hurst index", "lower bound", "upper bound")
    for hurst in (0.1, 0.3, 0.7, 0.9):
        fbm = ww.FractionalBrownian(hurst=hurst)
        best = ww.optimal_stopping(fbm, reward, grid, estimator=estimator, n_paths=8192, rng=0)
        _show(hurst, best.lower, best.upper)


if __name__ == "__main__":
    _main()
