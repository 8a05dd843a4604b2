from .._base.checks import Floats, Rows
from .engine import Machine
from .lanes import Stage

class Tape(Stage):
    def __init__(self, rows: Rows) -> None: ...

class Sweep:
    def __init__(
        self,
        machine: Machine,
        first_row: int,
        n_steps: int,
        n_taped: int,
        seeds: Rows,
        late: Rows,
        weight: float,
    ) -> None: ...

class Credit(Stage):
    def __init__(self, x: int, columns: Rows) -> None: ...

class SplitCredit(Credit):
    def __init__(self, x: int, place: int, columns: Rows, count: int) -> None: ...

class PairCredit(Stage):
    def __init__(self, xs: Rows, ys: Rows, first: int) -> None: ...

class SteadyPairCredit(Stage):
    def __init__(self, xs: Rows, ys: Floats, first: int) -> None: ...
