from ._base.checks import AccuracyWarning
from ._base.clocks import Grid, Skeleton
from ._base.curves import Curve, Surface
from ._base.exit_time import exit_time
from ._base.machine import get_include, show_config
from ._base.results import Estimate, Paths
from ._methods.estimators import Nested, Quadrature, Regression
from ._models.black_scholes import BlackScholes
from ._models.diffusions import Brownian, Diffusion
from ._models.dividends import Dividends
from ._models.fractional import FractionalBrownian
from ._models.heston import Heston
from ._models.implied.quotes import ImpliedVols
from ._models.local_vol import LocalVol
from ._models.rough_bergomi import RoughBergomi
from ._models.rough_heston import RoughHeston
from ._models.scenarios import Scenarios
from ._models.volterra import Volterra
from ._payoffs.barriers import KnockIn, KnockOut
from ._payoffs.base import Cash
from ._payoffs.baskets import Basket, BestOf, WorstOf
from ._payoffs.contracts import Contract
from ._payoffs.running import Average, Maximum, Minimum
from ._payoffs.state import (
    Call,
    DigitalCall,
    DigitalPut,
    Identity,
    PathPayoff,
    Put,
    StatePayoff,
)
from ._payoffs.variance import Variance
from ._verbs.calculus import decompose
from ._verbs.flows import cash_flows
from ._verbs.hedging import hedge
from ._verbs.preparation import prepare
from ._verbs.pricing import price
from ._verbs.replication import replicate
from ._verbs.sensitivities import greeks
from ._verbs.simulation import simulate
from ._verbs.stopping import optimal_stopping

__version__: str

__all__ = [
    "AccuracyWarning",
    "Average",
    "Basket",
    "BestOf",
    "BlackScholes",
    "Brownian",
    "Call",
    "Cash",
    "Contract",
    "Curve",
    "Diffusion",
    "DigitalCall",
    "DigitalPut",
    "Dividends",
    "Estimate",
    "FractionalBrownian",
    "Grid",
    "Heston",
    "Identity",
    "ImpliedVols",
    "KnockIn",
    "KnockOut",
    "LocalVol",
    "Maximum",
    "Minimum",
    "Nested",
    "PathPayoff",
    "Paths",
    "Put",
    "Quadrature",
    "Regression",
    "RoughBergomi",
    "RoughHeston",
    "Scenarios",
    "Skeleton",
    "StatePayoff",
    "Surface",
    "Variance",
    "Volterra",
    "WorstOf",
    "cash_flows",
    "decompose",
    "exit_time",
    "get_include",
    "greeks",
    "hedge",
    "optimal_stopping",
    "prepare",
    "price",
    "replicate",
    "show_config",
    "simulate",
]
