from .._base.checks import Floats, Rows

class Clock: ...

class Sampler(Clock):
    def __init__(
        self,
        dates: Floats,
        mesh: float,
        factors: int,
        banded: int,
        *,
        burq_jones: bool = False,
        merged: int = 1,
        factor: int = 0,
        reflected: bool = False,
        opening: float = 0,
    ) -> None: ...

class Replay(Clock):
    def __init__(
        self, dates: Floats, factors: int, times: Floats, seen: Floats, targets: Rows, cursor: int
    ) -> None: ...
