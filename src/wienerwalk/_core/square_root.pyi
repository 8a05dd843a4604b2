from .lanes import Stage

class SquareRootStep(Stage):
    def __init__(
        self,
        out: int,
        before: int,
        noise: int,
        other: int,
        kappa: float,
        theta: float,
        vol_of_vol: float,
        rho: float,
        tilts: tuple[float, ...],
        switch: float,
    ) -> None: ...
