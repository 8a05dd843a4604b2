from .._base.checks import Floats, Rows
from .clocks import Clock
from .lanes import Stage

class Machine:
    def __init__(
        self,
        dynamics: list[Stage],
        watchers: list[Stage],
        readouts: list[Stage],
        kept: Rows,
        n_rows: int,
        factors: int,
    ) -> None: ...

class Walk:
    def __init__(
        self, machine: Machine, clock: Clock, state: Floats, from_zero: bool = False
    ) -> None: ...
