from .lanes import Stage

EDGE: float
NO_ROOM: float
QUANTILE_ERROR: float
MOST_ROUNDS: int

class Integral(Stage):
    def __init__(self, out: int, x: int, vol: int, flat_vol: float, exponential: bool) -> None: ...

class Extreme(Stage):
    def __init__(
        self, record: int, last: int, x: int, vol: int, uniform: int, sign: float
    ) -> None: ...

class Barrier(Stage):
    def __init__(
        self, alive: int, last: int, x: int, vol: int, uniforms: list[int], low: float, high: float
    ) -> None: ...
