"""Run wienerwalk beside its peers in one process, and print the tables in docs/performance.md.

Rivals take turns, and each keeps its best time, so that a busy machine slows both alike.
"""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import note_races
import numpy as np
import peers
import races
import risk_races
import worst_of_races
from polyagamma import random_polyagamma

import wienerwalk as ww

STOCK = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
PUT = (ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.Put(40))
RNG = np.random.default_rng(0)
COSTS: list[str] = []


def race(*rivals: Callable[[], object], rounds: int = 9) -> list[float]:
    best = [np.inf] * len(rivals)
    for _ in range(rounds):
        for k, rival in enumerate(rivals):
            start = time.perf_counter()
            rival()
            best[k] = min(best[k], time.perf_counter() - start)
    return best


def duration(seconds: float) -> str:
    scale, unit = next(
        u
        for u in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
        if seconds >= u[0] or u[1] == "ns"
    )
    return f"{seconds / scale:.3g} {unit}"


def row(work: str, peer: str, ours: float, theirs: float) -> None:
    ratio = theirs / ours
    shown = f"{ratio:.0f}" if ratio >= 10 else f"{ratio:.2g}" if ratio < 1 else f"{ratio:.2f}"
    print(f"| {work} | {peer} | {duration(ours)} | {duration(theirs)} | {shown}× |", flush=True)


def cost(job: str, beside: str, larger: float, smaller: float) -> None:
    """Keep a row for the last table, which sets a job beside another of our own."""
    times = f"{duration(larger)} | {duration(smaller)} | {larger / smaller:.2f}"
    COSTS.append(f"| {job} | {beside} | {times} |")


def exit_times() -> None:
    out = np.empty(2**18)
    ours, devroye, uniform = race(
        lambda: ww.exit_time.rvs(out=out, rng=RNG, n_threads=1),
        lambda: random_polyagamma(
            1, 0, out=out, method="devroye", disable_checks=True, random_state=RNG
        ),
        lambda: RNG.random(out=out),
        rounds=40,
    )
    row("an exit time", "`polyagamma`, Devroye's method", ours / out.size, devroye / out.size)
    row(
        "an exit time", "a uniform from NumPy's `random(out=)`", ours / out.size, uniform / out.size
    )


def asians() -> None:
    fixed, n = ww.Average(ww.Call(100), dates=np.arange(1, 121) / 120), 100_000
    skeleton = ww.Skeleton(1, level=4)
    nodes = ww.simulate(STOCK, skeleton, rng=0).lengths.mean() - 1
    ours, continuous, loop, quantlib = race(
        lambda: ww.price(STOCK, fixed, 1.0, n_paths=n, points="random", n_threads=1),
        lambda: ww.price(STOCK, ww.Average(ww.Call(100)), skeleton, n_paths=n // 2, n_threads=1),
        lambda: peers.numba_asian(RNG, n // 4, 120),
        lambda: peers.quantlib_asian(n // 50),
        rounds=15,
    )
    work = "Asian call with 120 fixings, per path"
    row(work, "a Numba loop with NumPy's normals", ours / n, 4 * loop / n)
    row(work, "QuantLib `MCDiscreteArithmeticAPEngine`", ours / n, 50 * quantlib / n)
    row(
        "continuous Asian on the skeleton, per node",
        "that Numba loop, per step",
        2 * continuous / n / nodes,
        4 * loop / n / 120,
    )


def contracts() -> None:
    import dal_peers

    def asian(dates: np.ndarray) -> ww.Contract:
        return ww.Contract(lambda p: p.pay(dates[-1], np.maximum(p.at(dates).mean() - 100, 0)))

    dates, n = dal_peers.WEEKS, 2**18
    price = partial(ww.price, STOCK, clock=dates[-1], points="random", n_threads=1)
    ours, built_in, script = race(
        partial(price, asian(dates), n_paths=n),
        partial(price, ww.Average(ww.Call(100), dates=dates), n_paths=n),
        partial(dal_peers.asian, n // 4),
    )
    work = "Asian `Contract` with 52 fixings, per path"
    cost(work, "our own `Average`", ours / n, built_in / n)
    row(work, "the same script in DAL", ours / n, 4 * script / n)
    years = (asian(np.arange(1, 252 * k + 1) / 252) for k in (1, 10))
    one, ten = race(*(partial(price, each, clock=None, n_paths=256) for each in years), rounds=3)
    cost("a `Contract` with 2,520 dates, on 256 paths", "one with 252", ten, one)


def prepared() -> None:
    import dal_peers

    stocks = ww.BlackScholes(spot=[100] * 3, rate=0.03, vol=0.25, correlation=0.5)
    note, n = ww.Contract(partial(dal_peers.autocall, 100)), 4096
    fresh = partial(ww.price, payoff=note, n_paths=n, n_threads=1)
    pricer = ww.prepare(stocks, note, n_paths=n, n_threads=1)
    moved = replace(stocks, spot=[94, 103, 99], vol=[0.22, 0.3, 0.27])
    ladder = [replace(stocks, spot=[spot] * 3) for spot in np.linspace(79, 119, 21)]
    work = f"a prepared autocallable on {n:,} paths, at"
    row(
        f"{work} other spots and vols",
        "a fresh call",
        *race(partial(pricer.price, moved), partial(fresh, moved), rounds=40),
    )
    other_rate = replace(moved, rate=0.04)
    row(
        f"{work} another rate too",
        "a fresh call",
        *race(partial(pricer.price, other_rate), partial(fresh, other_rate), rounds=40),
    )
    one_call = partial(fresh, stocks, n_paths=len(ladder) * n)
    cost(
        f"{work} {len(ladder)} spots",
        "one call on as many paths in all",
        *race(partial(pricer.price, ladder), one_call, rounds=40),
    )


def american() -> None:
    truth = peers.quantlib_american_by_equation()

    def solve(seed: int, **options: object) -> float:
        return ww.optimal_stopping(*PUT, 1.0, rng=seed, n_threads=1, **options).price.value

    lean = partial(solve, width=0.006)
    times = race(
        partial(solve, 0),
        partial(lean, 0),
        peers.quantlib_american,
        peers.quantlib_american_by_equation,
        rounds=4,
    )
    peer = f"QuantLib `MCAmericanEngine`, error {abs(peers.quantlib_american() - truth):.3f}"
    for name, method, seconds in (
        ("defaults", solve, times[0]),
        ("`width=0.006`", lean, times[1]),
    ):
        error = np.sqrt(np.mean([(method(seed) - truth) ** 2 for seed in range(12)]))
        row(f"American put, {name}, error {error:.4f}", peer, seconds, times[2])
    row(
        "American put, `width=0.006`",
        "QuantLib `QdFpAmericanEngine`, no sampling",
        times[1],
        times[3],
    )


def ratio_row(
    work: str, peer: str, payoff: object, truth: float, settings: list[Callable[[int], float]]
) -> None:
    """The peer's setting that does best against us, each at the same root-mean-square error."""
    results = []
    for bumped in settings:
        error = np.sqrt(np.mean([(bumped(seed) - truth) ** 2 for seed in range(1, 17)]))
        hedge = partial(ww.hedge, STOCK, payoff, 1.0, tol=error, n_threads=1)
        ours = np.sqrt(np.mean([(hedge(rng=seed).ratio.value - truth) ** 2 for seed in range(100)]))
        if ours > 1.3 * error:
            raise RuntimeError(f"{work}: asked for an error of {error}, and got {ours}")
        results.append((*race(hedge, partial(bumped, 1), rounds=4), error))
    ours, theirs, error = min(results, key=lambda result: result[1] / result[0])
    row(f"{work}, error {error / abs(truth):.2%}", peer, ours, theirs)


def ratios() -> None:
    def central(value: Callable[[float], float], bump: float) -> float:
        return (value(100 + bump) - value(100 - bump)) / (2 * bump)

    def no_touch(bump: float, seed: int) -> float:
        return central(lambda spot: peers.no_touch(spot, 100_000, seed), bump)

    def lookback(n_paths: int, steps: int, seed: int) -> float:
        return central(
            lambda spot: peers.numba_lookback(np.random.default_rng(seed), spot, n_paths, steps),
            0.5,
        )

    payoff, truth = ww.KnockOut(ww.Cash(), upper=115), central(peers.no_touch, 1e-3)
    settings = [partial(no_touch, bump) for bump in (1, 2, 4)]
    ratio_row("no-touch ratio", "bumping QuantLib's `MCBarrierEngine`", payoff, truth, settings)
    payoff, truth = ww.Maximum(ww.Call(110)), central(peers.lookback, 1e-3)
    settings = [
        partial(lookback, n, steps) for n, steps in ((4000, 4000), (8000, 2000), (16_000, 1000))
    ]
    ratio_row("lookback ratio", "bumping a Numba loop over the nodes", payoff, truth, settings)


def risk() -> None:
    for work, peer, *jobs in risk_races.costs():
        cost(work, peer, *race(*jobs, rounds=3))


def calibration() -> None:
    print(risk_races.calibration())


def threads() -> None:
    no_touch, skeleton = ww.KnockOut(ww.Cash(), upper=115), ww.Skeleton(1, level=4)
    training = ww.Regression(n_paths=16_384)
    for name, job in {
        "`hedge`": partial(ww.hedge, STOCK, no_touch, skeleton, n_paths=60_000),
        "`optimal_stopping`": partial(ww.optimal_stopping, *PUT, skeleton, estimator=training),
    }.items():
        row(
            f"{name} on two threads",
            "one thread",
            *race(partial(job, n_threads=2), partial(job, n_threads=1)),
        )


def overheads() -> None:
    small = (
        partial(verb, STOCK, ww.Call(100), 1.0, n_paths=256, n_threads=1)
        for verb in (ww.price, ww.hedge)
    )
    price, hedge = race(*small, rounds=500)
    code = "import time, numpy; t = time.perf_counter(); {}; print(time.perf_counter() - t)"
    bare, whole = (
        min(
            float(subprocess.check_output([sys.executable, "-c", code.format(more)]))
            for _ in range(9)
        )
        for more in ("import wienerwalk", "from wienerwalk import *")
    )
    print(f"\nOn 256 paths, `price` takes {duration(price)} and `hedge` {duration(hedge)}.")
    print(f"`import wienerwalk` adds {duration(bare)} to NumPy's import.")
    print(f"Loading every module, which happens on first use, adds {duration(whole)}.")


def show(results: Iterable[races.Race]) -> None:
    ratios = []
    for work, peer, error, ours, theirs in results:
        row(f"{work}, error {error:.1e}", peer, ours, theirs)
        ratios.append(theirs / ours)
    print(f"geometric mean: {statistics.geometric_mean(ratios):.0f}×", file=sys.stderr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="by default, all")
    options = parser.parse_args()
    ww.show_config()
    heading = "\n| {} | peer | wienerwalk | peer's time | speed-up |\n|" + " --- |" * 5
    print(heading.format("work and error"))
    for name, results in {
        "scipy": races.beside_scipy(),
        "dal": races.beside_dal(),
        "greeks": risk_races.autocallable(),
        "quantlib": races.beside_quantlib(),
        "snowball": note_races.beside_numba(),
        "swing": note_races.beside_quantlib(),
        "worst-of": worst_of_races.beside_numba(),
    }.items():
        if name in (options.sections or [name]):
            show(results)
    print(heading.format("work"))
    for section in (
        exit_times,
        asians,
        contracts,
        prepared,
        american,
        ratios,
        risk,
        threads,
        overheads,
        calibration,
    ):
        if not options.sections or section.__name__ in options.sections:
            section()
    print("\n| job | beside | its time | the other's time | times as long |\n|" + " --- |" * 5)
    print(*COSTS, sep="\n")
