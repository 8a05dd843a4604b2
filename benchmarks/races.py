"""Our time to a peer's error, on one thread and with set-up included: compare.py's first table.

Each peer runs at its best setting for about a second. We are then asked for its error as `tol`, on
several seeds, and our time is the median. A row fails if we do not truly reach that error.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

SEEDS = 15
WEEKS = np.arange(1, 53) / 52
VOLS, CORRELATION = np.linspace(0.15, 0.35, 10), 0.4
LOG_STRIKES = (-0.1787, 0.0, 0.1041)

Job = Callable[..., Any]
"""Takes a verb's keywords, and returns an estimate."""


class Race(NamedTuple):
    work: str
    peer: str
    error: float
    ours: float
    theirs: float


def jobs() -> dict[str, Job]:
    import wienerwalk as ww

    stock, call = ww.BlackScholes(spot=100, rate=0.05, vol=0.2), ww.Call(100)
    ten = ww.BlackScholes(spot=[100] * 10, rate=0.05, vol=VOLS, correlation=CORRELATION)
    heston = ww.Heston(spot=100, rate=0, v0=0.04, theta=0.04, kappa=0.5, vol_of_vol=1, rho=-0.9)
    rough = ww.RoughBergomi(spot=1, rate=0, hurst=0.07, eta=1.9, rho=-0.9, xi0=0.235**2)
    local = ww.Diffusion(
        start=100,
        drift=lambda t, s: 0.03 * s,
        vol=lambda t, s: s * (0.15 + 0.15 * (0.5 + 2 * t) * (s - 120) ** 2 / (s * s + 14_400)),
        rate=0.03,
    )

    def price(model: Any, payoff: Any, clock: Any = 1.0) -> Job:
        return partial(ww.price, model, payoff, clock, n_threads=1)

    def weekly(payoff: Any) -> Any:
        return ww.Average(payoff, dates=WEEKS)

    def ratio(**options: Any) -> Any:
        return ww.hedge(stock, weekly(call), 1.0, n_threads=1, **options).ratio

    smile = {
        f"rough Bergomi at {k:g}": price(
            rough, (ww.Put if k < 0 else ww.Call)(np.exp(k)), ww.Grid(0.25, 312)
        )
        for k in LOG_STRIKES
    }
    return {
        "Asian spread": price(stock, weekly(call - ww.Call(110))),
        "Asian digital": price(stock, weekly(ww.DigitalCall(100))),
        "lookback": price(stock, ww.Maximum(call, dates=WEEKS)),
        "knock-out": price(stock, ww.KnockOut(call, upper=130, dates=WEEKS)),
        "basket": price(ten, ww.Basket(call, [0.1] * 10)),
        "worst-of": price(ten, ww.WorstOf(ww.Put(100))),
        "hard Heston call": price(heston, call, 10.0),
        "Asian's ratio": ratio,
        **smile,
        "continuous Asian": price(stock, ww.Average(call)),
        "local-vol call": price(local, call),
    }


def time_to(job: Job, error: float, check: float) -> float:
    """`check` is the peer's own answer."""
    times, values = [], []
    for seed in range(SEEDS):
        start = time.perf_counter()
        values.append(job(tol=error, rng=seed).value)
        times.append(time.perf_counter() - start)
        if sum(times) > SEEDS / 5 and seed > 2:
            break
    if np.std(values) > 1.6 * error or abs(np.mean(values) - check) > 5 * error:
        raise RuntimeError(f"Asked for {check} ± {error}, and got {values}")
    return statistics.median(times)


def beside_scipy() -> Iterator[Race]:
    import peers

    dated = partial(peers.sobol_on_components, 0.04 * np.minimum.outer(WEEKS, WEEKS), 0.05 * WEEKS)
    correlations = CORRELATION + (1 - CORRELATION) * np.eye(len(VOLS))
    final = partial(peers.sobol_on_components, correlations * np.outer(VOLS, VOLS), 0.05)
    for name, (peer, payoff) in {
        "Asian spread": (dated, lambda s: np.clip(s.mean(axis=1) - 100, 0, 10)),
        "Asian digital": (dated, lambda s: s.mean(axis=1) > 100),
        "lookback": (dated, lambda s: np.maximum(s.max(axis=1) - 100, 0)),
        "knock-out": (dated, lambda s: np.maximum(s[:, -1] - 100, 0) * (s.max(axis=1) < 130)),
        "basket": (final, lambda s: np.maximum(s.mean(axis=1) - 100, 0)),
        "worst-of": (final, lambda s: np.maximum(100 - s.min(axis=1), 0)),
    }.items():
        value, error, seconds = peer(payoff)
        ours = time_to(jobs()[name], error, value)
        yield Race(name, "SciPy, Sobol on principal components", error, ours, seconds)


def beside_dal() -> Iterator[Race]:
    """DAL's points are not scrambled, so its error is the root mean square over nearby strikes."""
    import dal_peers

    import wienerwalk as ww

    stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
    stocks = ww.BlackScholes(spot=[100] * 3, rate=0.03, vol=0.25, correlation=0.5)

    def spread(every: int, strike: float) -> Job:
        payoff = ww.Average(
            ww.Call(strike) - ww.Call(strike + 10), dates=dal_peers.WEEKS[every - 1 :: every]
        )
        return partial(ww.price, stock, payoff, dal_peers.WEEKS[-1], n_threads=1)

    def note(strike: float) -> Job:
        return partial(ww.price, stocks, ww.Contract(partial(dal_peers.autocall, strike)))

    for name, job, peer in (
        ("Asian spread on 26 dates", partial(spread, 2), partial(dal_peers.asian_spread, 2)),
        ("Asian spread on 52 dates", partial(spread, 1), partial(dal_peers.asian_spread, 1)),
        ("autocallable", note, dal_peers.autocallable),
    ):
        strikes = np.linspace(99, 101, 7)
        values, seconds = zip(*map(peer, strikes), strict=True)
        truths = [job(strike)(rng=0, n_threads=1) for strike in strikes]
        squares = [(a - b.value) ** 2 - b.stderr**2 for a, b in zip(values, truths, strict=True)]
        error = float(np.sqrt(np.mean(squares)))
        ours = time_to(partial(job(100), n_threads=1), error, values[3])
        yield Race(name, "DAL, Sobol on a bridge", error, ours, min(seconds))


def beside_quantlib() -> Iterator[Race]:
    import peers

    value, error, seconds = peers.quantlib_hard_heston()
    ours = time_to(jobs()["hard Heston call"], error, value)
    yield Race("hard Heston call", "QuantLib, quadratic-exponential", error, ours, seconds)
