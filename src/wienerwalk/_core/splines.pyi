from .._base.checks import Floats
from .lanes import Stage

class Spline(Stage):
    def __init__(self, out: int, x: int, y: int, coefficients: Floats, slope: int) -> None: ...
