from .._base.checks import Rows
from .lanes import Stage

class Order(Stage):
    def __init__(self, out: int, sources: Rows, sign: float, ranks: int) -> None: ...

class Arrange(Stage):
    def __init__(self, out: int, order: Rows, sources: Rows) -> None: ...
