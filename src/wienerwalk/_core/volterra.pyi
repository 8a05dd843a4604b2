from .._base.checks import Floats, Rows
from .lanes import Stage

class Cholesky(Stage):
    def __init__(self, level: int, forecasts: int, loadings: Floats) -> None: ...

class Pick(Stage):
    def __init__(self, out: int, sources: Rows) -> None: ...

class PowerSums(Stage):
    def __init__(self, sums: int, powers: Floats) -> None: ...

class PowerForecast(Stage):
    def __init__(
        self, out: int, when: int, sums: int, powers: Floats, weights: Floats, hurst: float
    ) -> None: ...

class RoughVariance(Stage):
    def __init__(
        self,
        variance: int,
        noise: int,
        detail: int,
        sums: int,
        rates: Floats,
        weights: Floats,
        xi0: float,
        eta: float,
        hurst: float,
        unexplained: float,
        exits: bool,
    ) -> None: ...
