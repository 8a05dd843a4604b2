from .._base.checks import Counts, Floats

class Steps:
    def __init__(self, groups: Counts, touched: Counts, rebates: Floats, n_points: int) -> None: ...
    def back(
        self, values: Floats, rates: Floats, steps: int, length: float, tape: Floats | None = None
    ) -> None: ...
    def forward(
        self,
        density: Floats,
        rates: Floats,
        steps: int,
        length: float,
        tape: Floats,
        slopes: Floats,
    ) -> None: ...
