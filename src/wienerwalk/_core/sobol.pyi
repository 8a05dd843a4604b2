from typing import Any

from .._base.checks import Floats, Rows
from .noise import Noise

SOBOL_AXES: int
SOBOL_REPLICATES: int

class Sobol(Noise):
    def __init__(
        self,
        factors: int,
        n_rows: int,
        rows: Rows,
        shares: Floats,
        shifts: Floats,
        scales: Floats,
        mixes: Rows,
        sources: Rows,
        weights: Floats,
        legs: Floats,
    ) -> None: ...

class Given(Sobol):
    def __init__(self, given: Floats, period: int, *layout: Any) -> None: ...
