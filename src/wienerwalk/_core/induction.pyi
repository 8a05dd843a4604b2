from collections.abc import Callable

from .._base.checks import Counts, Floats
from .snell import Envelope

class Induction:
    def __init__(
        self,
        envelope: Envelope,
        priorities: Floats,
        guides: Counts,
        n_paths: int,
        rows_per_cell: int,
        trust: float,
        threads: int,
    ) -> None: ...
    def add(self, tape: Floats, lengths: Counts) -> None: ...
    def run(self, tick: Callable[[], None]) -> None: ...
