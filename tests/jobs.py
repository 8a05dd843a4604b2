"""One small job for each kind of work, for the tests that compare runs bit for bit."""

import numpy as np

import wienerwalk as ww

STOCK, PUT = ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.Put(40)
ROUGH = ww.RoughBergomi(spot=36, rate=0.06, hurst=0.1, eta=1.5, rho=-0.7, xi0=0.04)
BASKET = ww.BlackScholes(spot=[36] * 3, rate=0.06, vol=0.2, correlation=0.3)
FBM, CLOCK, SMALL = (
    ww.FractionalBrownian(hurst=0.45),
    ww.Skeleton(1, level=2),
    ww.Regression(n_paths=3000),
)


def drawdown(times, values):
    return np.maximum.accumulate(values, axis=1) - values


def sampled(**options):
    """From the verbs that take an executor."""
    options = {"rng": 7} | options
    few = {"n_paths": 3000} | options
    return [
        ww.price(STOCK, ww.Average(PUT), 1.0, tol=1e-3, **options),
        ww.price(FBM, ww.Maximum(ww.Identity()), ww.Grid(1, 300), **few),
        ww.hedge(STOCK, ww.KnockOut(ww.Minimum(PUT), lower=25, upper=45), CLOCK, **few),
        ww.hedge(BASKET, ww.WorstOf(PUT), CLOCK, **few),
        ww.hedge(ROUGH, ww.PathPayoff(drawdown), CLOCK, **few),
        ww.hedge(STOCK, PUT, CLOCK, estimator=ww.Nested(600), window=0.1, n_paths=20, **options),
        ww.optimal_stopping(STOCK, PUT, CLOCK, estimator=SMALL, **few),
        ww.optimal_stopping(FBM, ww.Identity(), CLOCK, estimator=SMALL, **few),
        ww.greeks(BASKET, [ww.WorstOf(PUT), ww.BestOf(PUT)], 1.0, **few).vega,
    ]


def everything(**options):
    few = {"n_paths": 1000, "rng": 7} | options
    return [
        *sampled(**options),
        ww.simulate(ROUGH, CLOCK, **few),
        ww.replicate(STOCK, PUT, CLOCK, estimator=SMALL, **few),
        ww.decompose(STOCK, PUT, CLOCK, **few),
        ww.optimal_stopping(STOCK, PUT, CLOCK, estimator=ww.Quadrature(), **options),
    ]
