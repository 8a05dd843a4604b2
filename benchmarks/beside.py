"""Time our side of compare.py's rows beside another build of wienerwalk, in one run.

    python benchmarks/beside.py FOLDER [ROW ...]

FOLDER holds the other build's package, as `pip install --no-deps --target FOLDER` leaves it. Each
build has a process of its own. They take turns, and the ratio is the median over those, since a
shared machine's speed drifts.
"""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection

SECONDS_A_ROW, SECONDS_A_TURN = 8.0, 0.03


def rows() -> dict[str, Callable[[], object]]:
    import numba
    import numpy as np

    import wienerwalk as ww

    stock, call = ww.BlackScholes(spot=100, rate=0.05, vol=0.2), ww.Call(100)
    put = (ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.Put(40))
    no_touch, skeleton = ww.KnockOut(ww.Cash(), upper=115), ww.Skeleton(1, level=4)
    price, hedge, stop = (
        partial(verb, n_threads=1, rng=0) for verb in (ww.price, ww.hedge, ww.optimal_stopping)
    )
    asian, few = ww.Average(call, dates=np.arange(1, 121) / 120), ww.Regression(n_paths=1024)
    training = ww.Regression(n_paths=16_384)
    compiled = numba.cfunc("float64(float64, float64)")(lambda t, x: 0.8 * max(x, 0.0) ** 0.7)

    def cev(vol: object) -> Callable[[], object]:
        model = ww.Diffusion(start=100, drift=0, vol=vol)
        return partial(price, model, call, ww.Grid(1, 100), n_paths=10_000)

    return {
        "exit times": partial(ww.exit_time.rvs, out=np.empty(2**18), rng=0, n_threads=1),
        "Asian": partial(price, stock, asian, 1.0, n_paths=100_000),
        "skeleton Asian": partial(price, stock, ww.Average(call), skeleton, n_paths=50_000),
        "American put": partial(stop, *put, 1.0),
        "lean American put": partial(stop, *put, 1.0, estimator=few, n_paths=512),
        "no-touch ratio": partial(hedge, stock, no_touch, 1.0, tol=2.4e-4),
        "lookback ratio": partial(hedge, stock, ww.Maximum(ww.Call(110)), 1.0, tol=0.012),
        "hedge, two threads": partial(
            hedge, stock, no_touch, skeleton, n_paths=60_000, n_threads=2
        ),
        "stopping, two threads": partial(stop, *put, skeleton, estimator=training, n_threads=2),
        "small price": partial(price, stock, call, 1.0, n_paths=256),
        "small hedge": partial(hedge, stock, call, 1.0, n_paths=256),
        "CEV by NumPy": cev(lambda t, x: 0.8 * np.maximum(x, 0) ** 0.7),
        "CEV by Numba": cev(compiled),
    }


def serve(folder: str | None, line: Connection) -> None:
    """Answers each row's name with its best time in one turn."""
    sys.path[:0] = [folder] if folder else []
    jobs = rows()
    line.send(list(jobs))
    while name := line.recv():
        times: list[float] = []
        while sum(times) < SECONDS_A_TURN:
            start = time.perf_counter()
            jobs[name]()
            times.append(time.perf_counter() - start)
        line.send(min(times))


if __name__ == "__main__":
    lines = []
    for folder in (None, sys.argv[1]):
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("spawn").Process(target=serve, args=(folder, theirs)).start()
        lines.append(ours)
    names = min(line.recv() for line in lines)
    print("| row | this build, ms | the other, ms | ratio |\n| --- | --- | --- | --- |")
    for name in sys.argv[2:] or names:
        turns, end = [], time.monotonic() + SECONDS_A_ROW
        while time.monotonic() < end:
            turns.append([line.send(name) or line.recv() for line in lines])
        this, other = (1e3 * min(times) for times in zip(*turns, strict=True))
        ratio = statistics.median(ours / theirs for ours, theirs in turns)
        print(f"| {name} | {this:.3g} | {other:.3g} | {ratio:.2f} |", flush=True)
    for line in lines:
        line.send("")
