from .._base.checks import Floats, Marks, Rows
from .engine import Walk
from .sweeps import Sweep

class CoupledWalk:
    n_rows: int
    def __init__(self, walk: Walk, sweep: Sweep | None, terms: Rows, weights: Floats) -> None: ...

class Sample:
    def __init__(
        self, walks: list[CoupledWalk], width: int, controls: int, centres: Floats, folded: Marks
    ) -> None: ...
    def sums(
        self, key: int, first_block: int, n_paths: int, threads: int
    ) -> tuple[Floats, Floats, Floats, Floats, Floats]: ...
    def each_path(self, key: int, n_paths: int, threads: int) -> Floats: ...
