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
ROUGH_HESTON = ww.RoughHeston(
    spot=36, rate=0.06, v0=0.04, kappa=0.3, theta=0.04, vol_of_vol=0.4, rho=-0.7, hurst=0.1
)
HESTON = ww.Heston(spot=36, rate=0.06, v0=0.04, kappa=1.5, theta=0.04, vol_of_vol=0.5, rho=-0.7)
QUOTES = ww.ImpliedVols([0.5, 1], [32, 36, 40], [[0.23, 0.2, 0.19], [0.22, 0.2, 0.19]])
SMILE = ww.LocalVol(spot=36, rate=0.06, vol=QUOTES, dividend=ww.Dividends([0.4], cash=1))
SMILES = ww.LocalVol(spot=[36, 37], rate=0.06, vol=[QUOTES] * 2, correlation=0.4)


def decay(lag):
    return np.exp(-lag) * lag**-0.2


KERNEL = ww.Volterra(start=36, kernel=decay, drift=0, vol=7)


@ww.Contract
def note(path):
    for t in (0.5, 1):
        worst = np.min(path.at(t))
        path.end(t, 36 + 2 * t, when=worst >= 36)
    path.pay(1, np.where(worst < 30, worst, 36))


@ww.Contract
def swing(path):
    used = 0
    for t in (0.25, 0.5, 0.75, 1):
        take = path.choose(t, when=used < 2)
        path.pay(t, take * (38 - np.mean(path.at(t))))
        used = used + take


def scenarios():
    paths = ww.simulate(STOCK, ww.Grid(1, 4), n_paths=3000, rng=0)
    return ww.Scenarios(paths.times, paths.values, brownian=paths.brownian)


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
        ww.price(KERNEL, PUT, ww.Grid(1, 20), **few),
        ww.hedge(ROUGH_HESTON, PUT, ww.Grid(1, 8), **few),
        ww.greeks(SMILES, note, **few).delta,
        ww.cash_flows(BASKET, note, **few).values,
        ww.optimal_stopping(BASKET, swing, estimator=SMALL, **few),
    ]


def everything(**options):
    few = {"n_paths": 1000, "rng": 7} | options
    return [
        *sampled(**options),
        ww.simulate(ROUGH, CLOCK, **few),
        ww.replicate(STOCK, PUT, CLOCK, estimator=SMALL, **few),
        ww.decompose(STOCK, PUT, CLOCK, **few),
        ww.optimal_stopping(STOCK, PUT, CLOCK, estimator=ww.Quadrature(), **options),
        ww.greeks(SMILE, note, **options).vega,
        ww.optimal_stopping(SMILE, swing, **options),
        ww.optimal_stopping(HESTON, PUT, 1.0, exercise=[0.5], **options),
        ww.optimal_stopping(scenarios(), PUT, 1.0, **few).upper,
    ]
