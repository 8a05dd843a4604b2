from .._base.checks import Floats
from .lanes import Stage

class Linear(Stage):
    def __init__(self, level: int, noise: int, drifts: Floats, vols: Floats) -> None: ...

class Milstein(Stage):
    def __init__(
        self,
        stages: tuple[Stage, Stage, Stage],
        level: int,
        drift: int,
        vol: int,
        nudged: int,
        nudged_vol: int,
        nudge: float,
    ) -> None: ...

class LogPrice(Stage):
    def __init__(self, level: int, variance: int, vol: int, carry: Floats) -> None: ...

class SquareRoot(Stage):
    def __init__(
        self, variance: int, vol: int, noise: int, kappa: float, theta: float, vol_of_vol: float
    ) -> None: ...
