"""Redraw the pictures in docs/figures."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

import wienerwalk as ww
from wienerwalk import plot


def save(ax: Axes, name: str, title: str) -> None:
    ax.set_title(title)
    ax.figure.savefig(Path(__file__).parent / "figures" / f"{name}.png", dpi=90)


stock, weeks = ww.BlackScholes(spot=49, rate=0.05, vol=0.2), 0.3846
paths = ww.simulate(ww.Brownian(), ww.Skeleton(1, level=3), n_paths=1, rng=1)
save(plot.skeleton(paths), "skeleton", "The skeleton at level 3")

clock, nested = ww.Skeleton(weeks, level=4), {"estimator": ww.Nested(1024), "window": 0.02}
ax = plot.convergence(stock, ww.Call(50), clock, exact=0.5216, n_paths=1000, rng=0, **nested)
save(ax, "convergence", "The paper's nested estimate of a call's ratio")

hedged = ww.replicate(stock, ww.Call(50), clock, n_paths=12, rng=0)
save(
    plot.replication(hedged, int(hedged.portfolio[:, -1].argmax())),
    "replication",
    "Replicating a call at level 4",
)

put = ww.optimal_stopping(ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.Put(40), 1.0, rng=0)
save(plot.exercise_region(put, rng=1), "exercise", "An American put struck at 40")

parts = ww.decompose(
    ww.Brownian(), ww.Call(0) + ww.Put(0), ww.Skeleton(1, level=5), n_paths=2, rng=0
)
save(plot.decomposition(parts), "decomposition", "|B| is a martingale plus local time")

rough = ww.RoughBergomi(spot=100, rate=0.05, hurst=0.07, eta=1.9, rho=-0.9, xi0=0.09)
put = ww.optimal_stopping(rough, ww.Put(110), ww.Grid(1, 24), rng=0)
save(
    plot.exercise_region(put, rng=1),
    "rough",
    "A put struck at 110 with 24 dates, under rough Bergomi",
)

ax, counts = plt.subplots(figsize=(7, 4), layout="constrained")[1], [4, 8, 16, 32, 64, 128, 256]
for hurst, colour in ((0.3, "C0"), (0.7, "C1")):
    job = ww.FractionalBrownian(hurst=hurst), ww.Identity()
    values = [ww.optimal_stopping(*job, ww.Grid(1, n), rng=0).price.value for n in counts]
    ax.semilogx(counts, values, "o-", base=2, color=colour, label=f"H = {hurst}, on even dates")
    limit = ww.optimal_stopping(*job, 1.0, rng=0).price.interval()
    ax.axhspan(*limit, color=colour, alpha=0.4, label="at any time: the 95% interval of .price")
ax.set(xlabel="dates in the year", ylabel="value", xticks=counts, xticklabels=counts, ylim=0)
ax.legend(loc="lower right", ncols=2, fontsize="small")
save(ax, "memory", "Stopping fractional Brownian motion")


def autocall(path):
    for t in (0.5, 1, 1.5, 2, 2.5, 3):
        path.pay(t, 4 * (path.at(t) >= 80))
        path.end(t, 100, when=path.at(t) >= 100)
    path.pay(3, np.where(path.at(3) >= 60, 100, path.at(3)))


index = ww.BlackScholes(spot=90, rate=0.03, vol=0.25)
save(
    plot.cash_flows(ww.cash_flows(index, ww.Contract(autocall), rng=0)), "flows", "An autocallable"
)
