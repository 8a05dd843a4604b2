from .._base.callables import PointFunction
from .._base.checks import Floats, Rows
from .lanes import Stage

class Operation(Stage):
    def __init__(self, out: int, name: str, x: int, y: int, a: float, b: float) -> None: ...

class Piecewise(Stage):
    def __init__(self, out: int, offsets: Floats, slopes: Floats) -> None: ...

class Mean(Stage):
    def __init__(self, out: int, total: int, weight: int, x: int) -> None: ...

class Uniform(Stage):
    def __init__(self, out: int) -> None: ...

class Function(Stage):
    def __init__(self, out: int, function: PointFunction, t: int, x: int) -> None: ...

class Ranking(Stage):
    def __init__(self, out: int, first: int, count: int, sign: float) -> None: ...

class Shocks(Stage):
    def __init__(
        self,
        out: int,
        noises: Rows,
        scales: Rows,
        correlation: Floats,
        order: int,
        pairs: Rows,
        higher: int,
    ) -> None: ...
