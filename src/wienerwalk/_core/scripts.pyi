from collections.abc import Sequence

from .._base.checks import Rows
from .lanes import Stage

class Script(Stage):
    def __init__(
        self, stages: Sequence[Stage], days: Rows, written: Rows, ends: Rows, spare: int
    ) -> None: ...
