from .._base.callables import PointFunction
from .lanes import Stage

class Function(Stage):
    def __init__(self, out: int, function: PointFunction, t: int, x: int) -> None: ...

class System(Stage):
    def __init__(self, out: int, function: object, rows: list[int]) -> None: ...

class Finite(Stage):
    def __init__(self, out: int, function: object, result: int, t: int, x: int) -> None: ...
