from .._base.checks import Floats, Rows
from .noise import Noise

class Stepper: ...

class Sampler(Stepper):
    def __init__(
        self,
        noise: Noise,
        dates: Floats,
        mesh: float,
        factors: int,
        banded: int,
        *,
        parts: Rows | None = None,
        roots: Floats | None = None,
        swapped: int = -1,
        factor: int = 0,
        reflected: bool = False,
        opening: float = 0,
        nudge: Floats | None = None,
        shares: Floats | None = None,
        push: Floats | None = None,
        directions: Floats | None = None,
    ) -> None: ...

class Replay(Stepper):
    def __init__(self, dates: Floats, times: Floats, seen: Floats, differences: bool) -> None: ...
