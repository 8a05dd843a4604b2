from collections.abc import Iterable

from .._base.checks import Floats, Rows
from .lanes import Stage
from .steppers import Stepper

class Stages(Stage):
    def __init__(self, stages: Iterable[Stage]) -> None: ...

class OnDates(Stage):
    def __init__(self, stages: list[Stage], fixings: bytes) -> None: ...

class Machine:
    def __init__(
        self,
        steps: list[Stage],
        readouts: list[Stage],
        constants: list[Stage],
        kept: Rows,
        n_rows: int,
        n_uniforms: int,
    ) -> None: ...

class Walk:
    def __init__(self, machine: Machine, stepper: Stepper, states: Floats) -> None: ...
