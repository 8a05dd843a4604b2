from .._base.checks import Floats
from .lanes import Stage

class Barrier(Stage):
    def __init__(
        self,
        alive: int,
        last: int,
        x: int,
        after: int,
        vol: int,
        uniforms: list[int],
        lows: Floats,
        highs: Floats,
    ) -> None: ...

class Interest(Stage):
    def __init__(
        self,
        out: int,
        last: int,
        x: int,
        vol: int,
        alive: int,
        rate: int,
        uniforms: list[int],
        lows: Floats,
        highs: Floats,
    ) -> None: ...
