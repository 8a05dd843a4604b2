from .._base.checks import Floats
from .lanes import Stage

CHAIN_REACH: int
NORMAL_SPACING: float
FARTHEST_NORMAL: float

def tabulate(
    chain: Floats, steps: int, starts: Floats, growth: float
) -> tuple[Floats, Floats, float]: ...
def mean_along(chain: Floats, steps: int, values: Floats) -> Floats: ...

class LookUp(Stage):
    def __init__(
        self, out: int, x: int, z: int, values: Floats, layouts: Floats, detailed: bool
    ) -> None: ...
