from .._base.checks import Marks
from .lanes import Stage

class Integral(Stage):
    def __init__(
        self, total: int, x: int, last: int, vol: int, flat_vol: float, exponential: bool
    ) -> None: ...

class DatedSum(Stage):
    def __init__(self, out: int, x: int, fixings: Marks) -> None: ...

class DatedExtreme(Stage):
    def __init__(self, out: int, x: int, fixings: Marks, seen: int, sign: float) -> None: ...

class DatedBarrier(Stage):
    def __init__(self, out: int, x: int, fixings: Marks, low: float, high: float) -> None: ...

class Extreme(Stage):
    def __init__(
        self, record: int, x: int, last: int, vol: int, uniform: int, sign: float
    ) -> None: ...

class Barrier(Stage):
    def __init__(
        self,
        alive: int,
        x: int,
        last: int,
        vol: int,
        uniforms: tuple[int, int] | None,
        low: float,
        high: float,
    ) -> None: ...
