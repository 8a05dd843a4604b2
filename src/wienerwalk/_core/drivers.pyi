from .._base.checks import Counts, Floats, Rows
from .engine import Machine, Walk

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

def pad(nodes: Floats, lengths: Counts, threads: int) -> None: ...
