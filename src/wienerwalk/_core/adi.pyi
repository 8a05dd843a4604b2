from .._base.checks import Floats

class Stepper:
    def __init__(
        self, slope: Floats, bend: Floats, along_variance: Floats, mixed: Floats, variances: Floats
    ) -> None: ...
    def step_back(
        self,
        values: Floats,
        length: float,
        carry: float,
        rate: float,
        damped: bool,
        obstacle: Floats | None = None,
    ) -> None: ...
