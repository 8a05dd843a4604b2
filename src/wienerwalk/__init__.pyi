from ._calculus import decompose
from ._clocks import Grid, Skeleton
from ._estimators import Nested, Quadrature, Regression
from ._exit_time import exit_time
from ._hedging import hedge
from ._machine import get_include, show_config
from ._models.base import Curve
from ._models.diffusions import BlackScholes, Brownian, Diffusion
from ._models.fractional import FractionalBrownian
from ._models.volatility import Heston, RoughBergomi
from ._payoffs.baskets import Basket, BestOf, WorstOf
from ._payoffs.running import Average, KnockIn, KnockOut, Maximum, Minimum
from ._payoffs.state import (
    Call,
    Cash,
    DigitalCall,
    DigitalPut,
    Identity,
    PathPayoff,
    Put,
    StatePayoff,
)
from ._pricing import price
from ._replication import replicate
from ._results import Estimate, Paths
from ._simulation import simulate
from ._stopping import optimal_stopping

__version__: str

__all__ = [
    "Average",
    "Basket",
    "BestOf",
    "BlackScholes",
    "Brownian",
    "Call",
    "Cash",
    "Curve",
    "Diffusion",
    "DigitalCall",
    "DigitalPut",
    "Estimate",
    "FractionalBrownian",
    "Grid",
    "Heston",
    "Identity",
    "KnockIn",
    "KnockOut",
    "Maximum",
    "Minimum",
    "Nested",
    "PathPayoff",
    "Paths",
    "Put",
    "Quadrature",
    "Regression",
    "RoughBergomi",
    "Skeleton",
    "StatePayoff",
    "WorstOf",
    "decompose",
    "exit_time",
    "get_include",
    "hedge",
    "optimal_stopping",
    "price",
    "replicate",
    "show_config",
    "simulate",
]
