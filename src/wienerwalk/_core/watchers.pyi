from .lanes import Stage

EDGE: float
NO_ROOM: float
QUANTILE_ERROR: float
MOST_ROUNDS: int

class Integral(Stage):
    def __init__(self, out: int, x: int, vol: int, flat_vol: float, exponential: bool) -> None: ...

class Extreme(Stage):
    def __init__(
        self,
        record: int,
        last: int,
        x: int,
        after: int,
        vol: int,
        uniform: int,
        sign: float,
        watched: bytes,
        opens: float,
    ) -> None: ...
