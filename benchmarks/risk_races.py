"""The rows of compare.py for Greeks and for lists of payoffs, all on one thread."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from races import Race
from scipy.optimize import least_squares

import wienerwalk as ww

STOCKS = ww.BlackScholes(spot=[100] * 3, rate=0.03, vol=0.25, correlation=0.5)
ROUGH = ww.RoughBergomi(spot=1, rate=0, hurst=0.07, eta=1.9, rho=-0.9, xi0=0.235**2)
SMOOTHINGS, SEEDS = (0.01, 0.02, 0.03, 0.05, 0.1), 8

Cost = tuple[str, str, Callable[[], object], Callable[[], object]]


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def time_to(figure: Callable[..., Any], truth: Any, error: float) -> float:
    """Of the first sample whose root-mean-square miss, over seeds and assets, is that small."""
    for n_paths in 2 ** np.arange(9, 24):
        runs = [timed(partial(figure, n_paths=n_paths, rng=seed)) for seed in range(SEEDS)]
        values, seconds = zip(*runs, strict=True)
        if np.sqrt(np.mean(np.square(np.subtract(values, truth)))) <= error:
            return float(np.median(seconds))
    raise RuntimeError(f"An error of {error} was not reached.")


def autocallable() -> Iterator[Race]:
    """The assets are alike, so each figure's spread over them shows its error too."""
    import dal_peers

    note = ww.Contract(partial(dal_peers.autocall, 100))
    truths = ww.greeks(STOCKS, note, n_paths=2**22, rng=SEEDS)

    def ours(name: str, **options: Any) -> Any:
        found = getattr(ww.greeks(STOCKS, note, n_threads=1, **options), name).value
        return found.diagonal() if name == "gamma" else found

    runs = [dal_peers.autocallable_risk(100, smoothing) for smoothing in SMOOTHINGS]
    for name, key in (("delta", "d_spot"), ("vega", "d_vol")):
        truth = getattr(truths, name).value.mean()
        error, seconds = min(
            (np.sqrt(np.mean([(v - truth) ** 2 for k, v in found.items() if key in k])), seconds)
            for found, seconds in runs
        )
        peer = "DAL's adjoint, at its best smoothing"
        yield Race(
            f"autocallable's {name}",
            peer,
            error,
            time_to(partial(ours, name), truth, error),
            seconds,
        )

    def bumped(seed: int) -> Any:
        """On plain paths, with the same key."""
        terms = {"n_paths": 2**23, "points": "random", "rng": seed, "n_threads": 1}
        spots = [100 + side * np.eye(3)[k] for side in (1, -1) for k in range(3)] + [STOCKS.spot]
        *moved, level = (
            ww.price(replace(STOCKS, spot=each), note, **terms).value for each in spots
        )
        return np.add(moved[:3], moved[3:]) - 2 * level

    values, seconds = zip(*(timed(partial(bumped, seed)) for seed in range(3)), strict=True)
    truth = truths.gamma.value.diagonal().mean()
    error = float(np.sqrt(np.mean(np.square(np.subtract(values, truth)))))
    peer, own = "bumping our plain price by 1%", time_to(partial(ours, "gamma"), truth, error)
    yield Race("autocallable's gammas", peer, error, own, min(seconds))
    found, own = timed(lambda: ww.greeks(STOCKS, note, rng=0, n_threads=1).gamma)
    less = found.stderr.diagonal().max()
    yield Race(
        "the same by default",
        "that, scaled to this error",
        less,
        own,
        min(seconds) * (error / less) ** 2,
    )


def costs() -> Iterator[Cost]:
    """Some work, its peer, and a job for each."""
    many = ww.BlackScholes(
        spot=[100] * 32, rate=0.05, vol=np.linspace(0.1, 0.3, 32), correlation=0.3
    )
    spots, times = np.linspace(50, 180, 30), np.arange(1, 21) / 20
    vols = 0.2 + 0.1 * np.log(spots / 100) * (np.log(spots / 100) - 1) + 0.01 * times[:, None]
    local = ww.LocalVol(spot=100, rate=0.03, vol=ww.Surface(times, spots, vols))
    basket = (many, ww.Basket(ww.Call(100), [1 / 32] * 32), 1.0)

    def all_slopes(*job: Any, **options: Any) -> None:
        dict(ww.greeks(*job, **options).by_parameter)

    for work, verb, job, points in (
        ("all 593 first derivatives of a basket of 32", all_slopes, basket, "auto"),
        ("the same on plain paths", all_slopes, basket, "random"),
        ("`hedge` of that basket", ww.hedge, basket, "auto"),
        (
            "all first derivatives on a `Surface` of 600",
            all_slopes,
            (local, ww.Call(100), ww.Grid(1, 40)),
            "auto",
        ),
    ):
        terms = {"n_paths": 2**19, "points": points, "rng": 0, "n_threads": 1}
        yield work, "its price", partial(verb, *job, **terms), partial(ww.price, *job, **terms)

    def smile(count: int, clock: Any) -> Callable[[], object]:
        calls = [ww.Call(k) for k in np.linspace(0.8, 1.15, count + 2)[1:-1]]
        return partial(ww.price, ROUGH, calls, clock, n_paths=2**17, rng=0, n_threads=1)

    for clock, name in ((ww.Grid(0.25, 312), "on 312 steps"), (0.25, "in continuous time")):
        yield (
            f"100 strikes under rough Bergomi, {name}",
            "one strike",
            smile(100, clock),
            smile(1, clock),
        )
    yield "1,000 of them", "100", smile(1000, 0.25), smile(100, 0.25)


def calibration() -> str:
    calls, names = [ww.Call(k) for k in np.linspace(0.8, 1.12, 50)], ("eta", "rho", "xi0")
    terms = {"clock": ww.Grid(0.25, 100), "n_paths": 2**15, "rng": 1}
    quotes = ww.price(ROUGH, calls, **terms | {"n_paths": 2**19, "rng": 2}).value

    def model(x: Any) -> ww.RoughBergomi:
        return replace(ROUGH, **dict(zip(names, x, strict=True)))

    guess = [1, -0.4, 0.03]
    pricer, set_up = timed(lambda: ww.prepare(model(guess), calls, **terms))

    def jacobian(x: Any) -> Any:
        found = pricer.greeks(model(x)).by_parameter
        return np.column_stack([found[name].value for name in names])

    def misses(x: Any) -> Any:
        return pricer.price(model(x)).value - quotes

    bounds = [0.1, -0.99, 1e-3], [4, 0.99, 1]
    fit, seconds = timed(lambda: least_squares(misses, guess, jacobian, bounds, x_scale="jac"))
    seconds += set_up
    found = ", ".join(
        f"{k} = {x:.4f} for {getattr(ROUGH, k):.4f}" for k, x in zip(names, fit.x, strict=True)
    )
    return (
        f"From 50 quotes made with another seed, `least_squares` finds {found}, in {seconds:.0f} s."
    )
