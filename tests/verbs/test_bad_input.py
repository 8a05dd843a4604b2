import numpy as np
import pandas as pd
import pytest
from oracles import PAPER

import wienerwalk as ww

CALL, NAN = ww.Call(50), float("nan")
FBM, PAIR = ww.FractionalBrownian(hurst=0.3), ww.BlackScholes(spot=[1, 2], rate=0, vol=0.2)
DATED = pd.Series([1.0, 2.0], index=pd.to_datetime(["2024-01-01", "2024-02-01"]))


def stock(**changes):
    return ww.BlackScholes(**{"spot": 49, "rate": 0.05, "vol": 0.2} | changes)


def price(model=PAPER, payoff=CALL, clock=1.0, **options):
    return ww.price(model, payoff, clock, **options)


def stop(**options):
    return ww.optimal_stopping(PAPER, CALL, 1.0, **options)


CASES = [
    ("spot must be a finite", lambda: stock(spot=NAN)),
    ("spot must be greater than 0", lambda: stock(spot=0)),
    ("vol must be at least 0", lambda: stock(vol=-0.2)),
    ("vol must be at least 0", lambda: stock(vol=ww.Curve([1, 2], [0.2, -0.1]))),
    ("rate must be a number", lambda: stock(rate="5%")),
    ("one entry for each asset", lambda: stock(spot=[1, 2], vol=[1, 2, 3])),
    ("spot must have 1 to 500", lambda: stock(spot=[1] * 501)),
    ("correlation must be symmetric", lambda: stock(spot=[1, 1], correlation=[[1, 0.2], [0, 1]])),
    ("correlation must be positive", lambda: stock(spot=[1, 1, 1], correlation=-0.9)),
    ("correlation must be a 2 by 2", lambda: stock(spot=[1, 1], correlation=np.eye(3))),
    ("values must have one entry", lambda: ww.Curve([1, 2], [0.1])),
    ("hurst must be less than 1", lambda: ww.FractionalBrownian(hurst=1)),
    ("hurst must be greater than 0", lambda: ww.FractionalBrownian(hurst=0)),
    (
        "rho must be at most 1",
        lambda: ww.Heston(spot=1, rate=0, v0=1, kappa=1, theta=1, vol_of_vol=1, rho=2),
    ),
    ("drift must be a function", lambda: ww.Diffusion(start=1, drift="x", vol=1)),
    ("strike must be a finite", lambda: ww.Call(NAN)),
    ("needs a barrier", lambda: ww.KnockOut(CALL)),
    ("lower must be below upper", lambda: ww.KnockIn(CALL, lower=2, upper=1)),
    ("payoff must be a payoff", lambda: ww.Average(lambda x: x)),
    ("dates must be strictly increasing", lambda: ww.Average(CALL, dates=[0.5, 0.2])),
    ("dates must not pass the horizon", lambda: price(payoff=ww.Average(CALL, dates=[2]))),
    ("inside BestOf", lambda: price(PAIR)),
    ("weights must have one entry", lambda: price(PAIR, ww.Basket(CALL, [1]))),
    ("exactly one of level and mesh", lambda: ww.Skeleton(1, level=3, mesh=0.1)),
    ("level must be a whole", lambda: ww.Skeleton(1, level=2.5)),
    ("mesh must be greater than 0", lambda: ww.Skeleton(1, mesh=0)),
    ("dates must be strictly increasing", lambda: ww.Skeleton(1, level=2, dates=[0.5, 0.2])),
    ("sampler must be", lambda: ww.Skeleton(1, level=2, sampler="euler")),
    ("steps must be at least 1", lambda: ww.Grid(1, 0)),
    ("horizon must be at least 0", lambda: price(clock=-1)),
    ("clock must be a Skeleton", lambda: price(clock="1y")),
    ("model must be a model", lambda: price(CALL, PAPER)),
    ("Lower the level", lambda: price(clock=ww.Skeleton(1, level=30))),
    ("Lower n_paths", lambda: ww.simulate(PAPER, ww.Skeleton(1, level=8), n_paths=10**9)),
    ("Lower Regression's n_paths", lambda: stop(estimator=ww.Regression(n_paths=10**10))),
    ("4096 steps .* Use fewer", lambda: ww.simulate(FBM, ww.Grid(1, 100_000))),
    ("Lower n_paths", lambda: price(n_paths=10**15)),
    ("Raise tol", lambda: price(tol=1e-12)),
    ("n_paths or tol", lambda: price(n_paths=10, tol=0.1)),
    ("n_paths must be at least 2", lambda: price(n_paths=1)),
    ("tol must be greater than 0", lambda: price(tol=0)),
    ("width must be greater than 0", lambda: stop(width=0)),
    ("only one of width, n_paths and tol", lambda: stop(width=0.1, n_paths=10)),
    ("only one of width, n_paths and tol", lambda: stop(width=0.1, tol=0.1)),
    ("rng must be", lambda: price(rng=-1)),
    ("n_threads must be at least 1", lambda: price(n_threads=0)),
    ("executor must be", lambda: price(executor=4)),
    ("progress must be", lambda: price(progress="yes")),
    ("not finite", lambda: price(stock(rate=900), clock=2.0)),
    ("geometric Average", lambda: price(ww.Brownian(), ww.Average(CALL, geometric=True))),
    ("history times must start at 0", lambda: price(history=([0.1, 0.2], [1, 2]))),
    ("history times must not pass", lambda: price(history=([0, 2], [1, 2]))),
    ("history values must have shape", lambda: price(history=([0, 0.2], [1]))),
    ("history values must be positive", lambda: price(history=([0, 0.2], [-1, 2]))),
    ("history values must hold finite", lambda: price(history=([0, 0.2], [NAN, 2]))),
    ("history times must hold plain numbers", lambda: price(history=DATED)),
    (
        "no observation at 0.1",
        lambda: price(payoff=ww.Average(CALL, dates=[0.1, 1]), history=([0, 0.2], [1, 2])),
    ),
    ("must start from 0", lambda: price(FBM, history=([0, 0.2], [1, 1]))),
    ("window belongs", lambda: ww.hedge(PAPER, CALL, 1.0, window=0.02)),
    ("window must be at most", lambda: ww.hedge(PAPER, CALL, 1.0, window=2, estimator=ww.Nested())),
    ("estimator must be", lambda: stop(estimator=ww.Nested)),
    ("exercise dates must be strictly", lambda: stop(exercise=[0.5, 0.1])),
    ("earliest must not pass", lambda: stop(earliest=3)),
    ("confidence must be less than 1", lambda: price(n_paths=9).interval(95)),
    ("method must be", lambda: ww.exit_time.rvs(3, method="x")),
    ("out must be", lambda: ww.exit_time.rvs(3, out=np.empty(6)[::2])),
    ("q must hold probabilities", lambda: ww.exit_time.ppf(2)),
    ("t must not hold NaN", lambda: ww.exit_time.pdf(NAN)),
]


@pytest.mark.parametrize(("message", "call"), CASES, ids=[message for message, _ in CASES])
@pytest.mark.filterwarnings("ignore:rate=900 looks like")
def test_the_error_names_the_argument(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
