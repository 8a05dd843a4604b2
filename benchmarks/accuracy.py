"""Print the measured tables in docs/. Name sections on the command line to run only those."""

import math
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import wienerwalk as ww

PAPER, WEEKS = ww.BlackScholes(spot=49, rate=0.05, vol=0.2), 0.3846
CLAIMS = {
    "call": (ww.Call(50), 0.52160163),
    "digital put": (ww.DigitalPut(50), -0.06423447),
    "no-touch": (ww.KnockOut(ww.Cash(), upper=55), -0.08517009),
}
STOCK, PUT = ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.Put(40)
ROUGH = ww.RoughBergomi(spot=100, rate=0.05, hurst=0.07, eta=1.9, rho=-0.9, xi0=0.09)
stop = partial(ww.optimal_stopping, rng=0)


def header(*cells: object) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def timed(
    verb: Callable[..., Any], *arguments: object, digits: int = 1, **options: object
) -> tuple[Any, str]:
    start = time.perf_counter()
    return verb(*arguments, **options), f"{time.perf_counter() - start:.{digits}f}"


def heston(spot: float) -> object:
    return ww.Heston(spot=spot, rate=0.1, v0=0.0625, kappa=5, theta=0.16, vol_of_vol=0.9, rho=0.1)


def assets(n: int) -> object:
    return ww.BlackScholes(spot=[100] * n, rate=0.05, vol=0.2, dividend=0.1)


def hedges() -> None:
    header("claim", "closed form", "plain horizon, `tol` 0.1%", "the paper's set-up", "its seconds")
    options = {"estimator": ww.Nested(10_000), "window": 0.02, "n_paths": 1000, "rng": 0}
    for name, (claim, exact) in CLAIMS.items():
        plain = ww.hedge(PAPER, claim, WEEKS, tol=1e-3 * abs(exact), rng=0)
        nested, seconds = timed(ww.hedge, PAPER, claim, ww.Skeleton(WEEKS, level=4), **options)
        row(name, f"{exact:.6f}", plain.ratio, nested.ratio, seconds)


def replication() -> None:
    header("level", *CLAIMS, "call on a `Grid` of as many steps", "ratio of the call's variances")
    for level in (3, 4, 5):
        clock = ww.Skeleton(WEEKS, level=level)
        results = [ww.replicate(PAPER, claim, clock, rng=0) for claim, _ in CLAIMS.values()]
        grid = ww.Grid(WEEKS, round(results[0].paths.lengths.mean() - 1))
        results.append(ww.replicate(PAPER, ww.Call(50), grid, rng=0))
        shares = [r.errors.std() / (r.portfolio[:, -1] - r.errors).std() for r in results]
        row(
            level,
            *(f"{share:.1%}" for share in shares),
            f"{(results[0].errors.var() / results[3].errors.var()):.2f}",
        )


def puts() -> None:
    header("level", "`Quadrature`", "lower", "upper", "ratio", "seconds")
    for level in (2, 3, 4, 5):
        clock = ww.Skeleton(1, level=level)
        best, seconds = timed(stop, STOCK, PUT, clock)
        exact = stop(STOCK, PUT, clock, estimator=ww.Quadrature()).lower.value
        row(level, f"{exact:.5f}", best.lower, best.upper, best.ratio, seconds)


def widths() -> None:
    header("`width`", "`.interval()`", "ratio", "seconds")
    for width in (None, 0.002, 0.0005, 0.0001):
        best, seconds = timed(stop, STOCK, PUT, 1.0, width=width)
        row(width or "default", "{:.5f} to {:.5f}".format(*best.interval()), best.ratio, seconds)


def published() -> None:
    header("contract", "published", "lower", "upper", "seconds")

    def case(name: str, figure: str, *arguments: object, **options: object) -> None:
        best, seconds = timed(stop, *arguments, **options)
        bounds = (end if end.n_paths else f"{end.value:.5f}" for end in (best.lower, best.upper))
        row(name, figure, *bounds, seconds)

    for spot, vol, years, figure in (
        (36, 0.2, 1, "4.478"),
        (40, 0.4, 2, "6.920"),
        (44, 0.2, 1, "1.110"),
    ):
        model, dates = (
            ww.BlackScholes(spot=spot, rate=0.06, vol=vol),
            np.arange(1, 50 * years + 1) / 50,
        )
        case(
            f"put, 50 dates a year, S = {spot}, σ = {vol}, T = {years}",
            figure,
            model,
            PUT,
            years,
            exercise=dates,
        )
    asian = (ww.BlackScholes(spot=100, rate=0.06, vol=0.2), ww.Average(ww.Call(100)), 2.25)
    case(
        "American Asian call", "8.658 ± 0.03", *asian, history=([0, 0.25], [100, 100]), earliest=0.5
    )
    for spot, figure in zip(
        range(8, 13), ("2.00000", "1.10763", "0.520038", "0.213681", "0.082046"), strict=True
    ):
        case(f"Heston American put, S = {spot}", figure, heston(spot), ww.Put(10), 0.25)
    for n, figure in ((2, "13.895 / 13.903"), (5, "26.156 / 26.162")):
        case(
            f"max-call on {n} assets",
            figure,
            assets(n),
            ww.BestOf(ww.Call(100)),
            3,
            exercise=np.arange(1, 10) / 3,
        )
    case(
        "rough Bergomi put, 12 dates",
        "13.184 / 13.760",
        ROUGH,
        ww.Put(110),
        ww.Grid(1, 120),
        exercise=np.arange(1, 13) / 12,
    )
    figures = ("1.048 / 1.049", "0.369 / 0.370", "0.000 / 0.005", "0.206 / 0.207", "0.336 / 0.339")
    for hurst, figure in zip((0.1, 0.3, 0.5, 0.7, 0.9), figures, strict=True):
        case(
            f"fBm on 100 dates, H = {hurst}",
            figure,
            ww.FractionalBrownian(hurst=hurst),
            ww.Identity(),
            ww.Grid(1, 100),
        )


def many_assets() -> None:
    header("assets", "published", "its seconds", "`.interval()`", "width", "seconds")
    options = {"exercise": np.arange(1, 10) / 3}
    for n, vols, low, high, theirs in (
        (5, np.linspace(0.08, 0.4, 5), 37.940, 38.014, 56),
        (10, 0.1 + np.arange(1, 11) / 20, 104.603, 104.864, 65),
        (10, 0.2, 38.300, 38.367, 64),
        (20, 0.2, 51.549, 51.803, 82),
        (100, 0.2, 83.357, 83.862, 244),
        (500, 0.2, 116.210, 116.685, 1255),
    ):
        model = ww.BlackScholes(spot=[100] * n, rate=0.05, vol=vols, dividend=0.1)
        best, seconds = timed(stop, model, ww.BestOf(ww.Call(100)), 3, **options)
        foot, top = best.interval()
        name = f"{n} {'unlike' if np.ndim(vols) else 'like'}"
        ours = (f"{foot:.3f} to {top:.3f}", f"{top - foot:.3f}", seconds)
        row(name, f"{low:.3f} to {high:.3f}", f"{theirs:,}", *ours)

    header("contract", "assets", "lower", "upper", "seconds")
    options = {"exercise": np.arange(1, 13) / 6}
    for n in (5, 50):
        vols = np.linspace(0.15, 0.45, n)
        model = ww.BlackScholes(spot=[100] * n, rate=0.06, vol=vols, correlation=0.3)
        for name, payoff in (
            ("worst-of put", ww.WorstOf(ww.Put(100))),
            ("basket put", ww.Basket(ww.Put(100), [1 / n] * n)),
        ):
            best, seconds = timed(stop, model, payoff, 2, **options)
            row(name, n, best.lower, best.upper, seconds)


def memory() -> None:
    header("problem", "reference", "ours", "seconds")
    price, best = partial(ww.price, rng=0, n_threads=1), partial(stop, n_threads=1)

    def case(
        name: str, figure: str, verb: Callable[..., Any], *job: object, **more: object
    ) -> None:
        found, seconds = timed(verb, *job, **more)
        if "exercise" in more:
            found = "{:.3f} to {:.3f}".format(*found.interval())
        row(name, figure, getattr(found, "price", found), seconds)

    fbm = {hurst: ww.FractionalBrownian(hurst=hurst) for hurst in (0.3, 0.7)}
    case("Stopping fBm at any time, H = 0.7", "0.222 ± 0.001", best, fbm[0.7], ww.Identity(), 1.0)
    case("The same at H = 0.3", "0.53 ± 0.005", best, fbm[0.3], ww.Identity(), 1.0)
    case("Its expected maximum", "1.302 ± 0.001", price, fbm[0.3], ww.Maximum(ww.Identity()), 1.0)
    terms = {"start": 1, "drift": lambda t, x: -x, "vol": 0.5}
    pulled = ww.Volterra(kernel=lambda u: u**-0.4 / math.gamma(0.6), **terms)
    case("The mean of the rough process above", "0.413327", price, pulled, ww.Identity(), 1.0)
    terms = {"spot": 100, "kappa": 0.3, "rho": -0.7, "hurst": 0.1}
    rough = ww.RoughHeston(rate=0.03, v0=0.04, theta=0.04, vol_of_vol=0.4, **terms)
    case("A rough Heston call, `tol=0.004`", "8.3366", price, rough, ww.Call(100), 1.0, tol=0.004)
    rough = ww.RoughHeston(rate=0.06, v0=0.02, theta=0.02 / 0.3, vol_of_vol=0.3, **terms)
    for count, figure in ((4, "6.070 to 6.075"), (16, "")):
        name, dates = f"A rough Heston put on {count} dates", np.arange(1, count + 1) / count
        case(name, figure, best, rough, ww.Put(105), 1.0, exercise=dates)
    rough = ww.RoughBergomi(spot=1, rate=0, hurst=0.1, eta=1.5, rho=-0.7, xi0=0.04)
    mean = ww.Variance(ww.Identity(), ahead=30 / 365)
    vix = ww.Contract(lambda path: path.pay(0.25, np.sqrt(path.at(0.25, mean))))
    case("A VIX future under rough Bergomi", "0.185511", price, rough, vix)


def clocks() -> None:
    header("contract", "clock", "steps", "lower", "upper", "seconds")
    cases = [
        ("Black–Scholes put", STOCK, PUT, ww.Skeleton(1, level=3), None),
        ("Black–Scholes put, 12 dates", STOCK, PUT, ww.Skeleton(1, level=3), np.arange(1, 13) / 12),
        (
            "CEV put",
            ww.Diffusion(
                start=36,
                drift=lambda t, x: 0.06 * x,
                vol=lambda t, x: 1.2 * np.sqrt(np.abs(x)),
                rate=0.06,
            ),
            PUT,
            ww.Skeleton(1, level=3),
            None,
        ),
        (
            "fBm, H = 0.7",
            ww.FractionalBrownian(hurst=0.7),
            ww.Identity(),
            ww.Skeleton(1, level=3),
            None,
        ),
        ("Heston put", heston(10), ww.Put(10), ww.Skeleton(0.25, level=4), None),
        (
            "max-call on 2 assets",
            assets(2),
            ww.BestOf(ww.Call(100)),
            ww.Skeleton(3, level=2),
            np.arange(1, 10) / 3,
        ),
        ("rough Bergomi put", ROUGH, ww.Put(110), ww.Skeleton(1, level=3), np.arange(1, 13) / 12),
    ]
    for name, model, payoff, skeleton, dates in cases:
        best, seconds = timed(stop, model, payoff, skeleton, exercise=dates)
        steps, unit = (
            ww.simulate(model, best.clock, rng=0).lengths.mean() - 1,
            1 if dates is None else len(dates),
        )
        row(name, "skeleton", round(steps), best.lower, best.upper, seconds)
        grid = ww.Grid(skeleton.horizon, unit * round(steps / unit))
        best, seconds = timed(stop, model, payoff, grid, exercise=dates)
        row("", "grid", grid.steps, best.lower, best.upper, seconds)


def scaling() -> None:
    header("model", "training and fresh paths", "steps", "seconds", "peak MB")
    code = """
import resource, time, wienerwalk as ww
estimator, start = ww.Regression(n_paths={paths}), time.perf_counter()
clock = ww.Skeleton(1, mesh={steps}**-0.5)
ww.optimal_stopping(ww.{model}, ww.Put(1), clock, estimator=estimator, n_paths={paths})
print(round(time.perf_counter() - start, 1))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000)
"""
    for model in ("BlackScholes(spot=1, rate=0.06, vol=0.2)", "FractionalBrownian(hurst=0.7)"):
        for paths, steps in ((4096, 256), (40_960, 256), (4096, 2560)):
            program = code.format(model=model, paths=paths, steps=steps)
            figures = subprocess.check_output([sys.executable, "-c", program], text=True).split()
            row(f"`{model.split('(')[0]}`", f"{paths:,}", f"{steps:,}", *figures)


if __name__ == "__main__":
    stopping = (puts, widths, published, many_assets, memory, clocks)
    # `scaling` is first, since a child process inherits its parent's peak of memory.
    for section in (scaling, hedges, replication, *stopping):
        if len(sys.argv) == 1 or section.__name__ in sys.argv:
            section()
