from .._base.checks import Counts, Floats, Rows
from .engine import Machine, Walk

class CoupledWalk:
    def __init__(
        self, walk: Walk, terms: Rows, weights: Floats, next: CoupledWalk | None
    ) -> None: ...

class Recorder:
    def __init__(
        self, walk: Walk, fields: Rows, finals: Rows, nodes: Floats, ends: Floats, lengths: Counts
    ) -> None: ...
    def run(self, key: int, first_block: int, threads: int) -> None: ...

class Prober:
    def __init__(
        self,
        machine: Machine,
        interval: int,
        landing: bool,
        states: Floats,
        steps: Floats,
        outputs: Rows,
    ) -> None: ...
    def run(self, threads: int) -> Floats: ...

def sample(
    walks: CoupledWalk,
    n_columns: int,
    centres: Floats,
    key: int,
    first_block: int,
    n_paths: int,
    threads: int,
) -> tuple[Floats, Floats, Floats, Floats]: ...
def each_path(
    walks: CoupledWalk, n_columns: int, centres: Floats, key: int, n_paths: int, threads: int
) -> Floats: ...
def pad(nodes: Floats, lengths: Counts, threads: int) -> None: ...
