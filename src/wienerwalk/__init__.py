"""Prices, Greeks, hedges and optimal stopping by Monte Carlo, each with an error that holds.

Every job takes a model, a payoff and a horizon in years:

>>> import wienerwalk as ww
>>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
>>> round(ww.hedge(stock, ww.Call(100), 1.0, tol=1e-4, rng=0).ratio.value, 2)
0.64
"""

import importlib as _importlib

from ._base import machine as _machine  # noqa: F401  (loads OpenMP, and notes which process did)
from ._base.version import __version__  # noqa: F401

# Modules load on first use, so a host that never calls us pays almost nothing. The stub beside
# this file lists the same names for type checkers.
_NAMES = {
    "_base.checks": "AccuracyWarning",
    "_base.clocks": "Grid Skeleton",
    "_base.curves": "Curve Surface",
    "_base.exit_time": "exit_time",
    "_base.machine": "get_include show_config",
    "_base.results": "Estimate Paths",
    "_methods.estimators": "Nested Quadrature Regression",
    "_models.black_scholes": "BlackScholes",
    "_models.diffusions": "Brownian Diffusion",
    "_models.dividends": "Dividends",
    "_models.fractional": "FractionalBrownian",
    "_models.heston": "Heston",
    "_models.implied.quotes": "ImpliedVols",
    "_models.local_vol": "LocalVol",
    "_models.rough_bergomi": "RoughBergomi",
    "_models.rough_heston": "RoughHeston",
    "_models.scenarios": "Scenarios",
    "_models.volterra": "Volterra",
    "_payoffs.barriers": "KnockIn KnockOut",
    "_payoffs.base": "Cash",
    "_payoffs.baskets": "Basket BestOf WorstOf",
    "_payoffs.contracts": "Contract",
    "_payoffs.running": "Average Maximum Minimum",
    "_payoffs.state": "Call DigitalCall DigitalPut Identity PathPayoff Put StatePayoff",
    "_payoffs.variance": "Variance",
    "_verbs.calculus": "decompose",
    "_verbs.flows": "cash_flows",
    "_verbs.hedging": "hedge",
    "_verbs.preparation": "prepare",
    "_verbs.pricing": "price",
    "_verbs.replication": "replicate",
    "_verbs.sensitivities": "greeks",
    "_verbs.simulation": "simulate",
    "_verbs.stopping": "optimal_stopping",
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name in ("plot", "quantlib"):
        return _importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
