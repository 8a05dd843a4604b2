from .._base.checks import Floats, Rows
from .lanes import Stage

class Forecasts(Stage):
    def __init__(self, out: int, noise: int, loadings: Floats) -> None: ...

class Pick(Stage):
    def __init__(self, out: int, first: int, choices: Rows) -> None: ...

class PowerSums(Stage):
    def __init__(self, sums: int, noise: int, powers: Floats) -> None: ...

class PowerForecast(Stage):
    def __init__(
        self, out: int, when: int, sums: int, powers: Floats, weights: Floats, hurst: float
    ) -> None: ...

class RoughVariance(Stage):
    def __init__(
        self,
        out: int,
        noise: int,
        detail: int,
        rates: Floats,
        weights: Floats,
        xi0: float,
        eta: float,
        hurst: float,
        unexplained: float,
        exits: bool,
        start: float,
    ) -> None: ...
