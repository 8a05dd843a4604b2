"""DAL's side of the comparisons in compare.py. Its dates are days, on an Actual/365 count."""

import os
import time
from typing import Any

import numpy as np

os.environ["DAL_NUM_THREADS"] = "1"
import dal

TODAY = dal.Date_(2024, 1, 2)
dal.EvaluationDate_Set(TODAY)
DAYS, QUARTER_DAYS = [7 * k for k in range(1, 53)], [round(365 * k / 4) for k in range(1, 9)]
WEEKS = np.array(DAYS) / 365
STOCK = dal.BSModelData_New(100.0, 0.2, 0.05, 0.0)


def timed(
    days: list[int], events: list[str], model: Any, n: int, points: str
) -> tuple[float, float]:
    start = time.perf_counter()
    product = dal.Product_New([TODAY.AddDays(day) for day in days], events)
    value = dal.MonteCarlo_Value(product, model, n, points, points == "sobol", False, 0.01, True)
    return value["PV"], time.perf_counter() - start


def on_the_average(payoff: str, days: list[int], n_paths: int, points: str) -> tuple[float, float]:
    events = ["total = spot()"] + ["total = total + spot()"] * (len(days) - 1)
    events[-1] += f" option pays {payoff.format(f'total / {len(days)}')}"
    return timed(days, events, STOCK, n_paths, points)


def asian(n_paths: int) -> tuple[float, float]:
    return on_the_average("MAX({} - 100, 0)", DAYS, n_paths, "mrg32")


def asian_spread(every: int, strike: float) -> tuple[float, float]:
    """It fixes `every` so many weeks, and takes about as long whatever that is."""
    days = DAYS[every - 1 :: every]
    return on_the_average(f"MIN(MAX({{}} - {strike}, 0), 10)", days, every * 2**19, "sobol")


def autocall(strike: float, path: Any) -> None:
    """Our form of the next."""
    for k, day in enumerate(QUARTER_DAYS, start=1):
        worst = np.min(path.at(day / 365) / strike)
        path.end(day / 365, 100 + 2 * k, when=worst >= 1)
    path.pay(day / 365, np.where(worst < 0.7, 100 * worst, 100))


def _autocallable(strike: float) -> tuple[list[str], Any]:
    names = [f"EQ[{name}]" for name in "ABC"]
    correlations = dal.DoubleMatrix_((0.5 + 0.5 * np.eye(3)).tolist())
    model = dal.CorrelatedBSModelData_New(
        names, [100.0] * 3, [0.25] * 3, [0.0] * 3, 0.03, correlations
    )
    worst = f"worst = MIN({', '.join(f'FIX({name})' for name in names)}) / {strike}"
    events = [
        f"{worst} IF alive = 1 AND worst >= 1 THEN note pays {100 + 2 * k} alive = 0 END"
        for k in range(1, len(QUARTER_DAYS) + 1)
    ]
    events[0] = "alive = 1 " + events[0]
    events[-1] += (
        " IF worst < 0.7 THEN note pays alive * 100 * worst ELSE note pays alive * 100 END"
    )
    return events, model


def autocallable(strike: float) -> tuple[float, float]:
    return timed(QUARTER_DAYS, *_autocallable(strike), 2**20, "sobol")


def autocallable_risk(strike: float, smoothing: float) -> tuple[dict[str, float], float]:
    """By its adjoint, with each condition blurred over this width."""
    events, model = _autocallable(strike)
    start = time.perf_counter()
    product = dal.Product_New([TODAY.AddDays(day) for day in QUARTER_DAYS], events)
    found = dal.MonteCarlo_Value(product, model, 2**18, "sobol", True, True, smoothing, True)
    return dict(found), time.perf_counter() - start
