from .._base.checks import Floats, Rows
from .lanes import Stage

class Forecasts(Stage):
    def __init__(self, out: int, noise: int, loadings: Floats) -> None: ...

class Pick(Stage):
    def __init__(self, out: int, first: int, choices: Rows) -> None: ...

class PowerSums(Stage):
    def __init__(
        self, sums: int, time: int, heights: Rows, powers: Floats, left: Floats
    ) -> None: ...

class PowerForecast(Stage):
    def __init__(
        self,
        out: int,
        sums: int,
        time: int,
        when: int,
        powers: Floats,
        weights: Floats,
        hurst: float,
    ) -> None: ...

class Convolution(Stage):
    def __init__(
        self,
        out: int,
        move: int,
        detail: int,
        rates: Floats,
        weights: Floats,
        whites: Floats,
        table: Floats,
        at_once: float,
    ) -> None: ...

def kalman_filter(
    rates: Floats, weights: Floats, white: float, steps: Floats
) -> tuple[Floats, Floats]: ...
