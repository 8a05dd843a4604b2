from .._base.checks import Floats, Rows
from .lanes import Stage

class Primitive(Stage):
    def __init__(
        self, name: str, out: int, rows: list[int], a: float | Floats, b: float | Floats
    ) -> None: ...

class Interpolate(Stage):
    def __init__(
        self, out: int, x: int, points: Floats, values: Floats, left: float, right: float
    ) -> None: ...

class Smile(Interpolate):
    def __init__(
        self, out: int, x: int, points: Floats, table: Floats, choices: Rows, detailed: bool
    ) -> None: ...

class Drop(Stage):
    def __init__(self, out: int, x: int, kept: Floats, cash: Floats, least: float) -> None: ...

class FirstStep(Stage):
    def __init__(self, out: int, x: int) -> None: ...
