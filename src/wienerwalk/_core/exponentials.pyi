from .._base.checks import Floats, Rows
from .lanes import Stage

REACH: float

class Root(Stage):
    def __init__(
        self, out: int, rest: int, rows: Rows, scales: Floats, loadings: Floats, spreads: Rows
    ) -> None: ...

class PartialMean(Stage):
    def __init__(
        self,
        out: int,
        low: int,
        high: int,
        rows: Rows,
        scales: Floats,
        loadings: Floats,
        spreads: Rows,
    ) -> None: ...
