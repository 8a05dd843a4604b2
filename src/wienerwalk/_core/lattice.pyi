from .._base.checks import Floats

class Sweep:
    def __init__(
        self, weights: Floats, decay: float, reach: int, recent: Floats, tail: Floats, value: Floats
    ) -> None: ...
    def run(self, continuation: Floats, rewards: Floats) -> None: ...
