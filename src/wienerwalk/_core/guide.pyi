from .._base.checks import Counts, Flags, Floats

class Guide:
    def __init__(
        self,
        points: Floats,
        levels: Floats,
        rows: Floats,
        pieces: Floats,
        regimes: Counts,
        rebates: Floats,
        rewards: Floats,
        drifts: Floats,
        variances: Floats,
        logarithmic: bool,
    ) -> None: ...
    @property
    def values(self) -> Floats: ...
    def decide(self, regimes: Counts, rows: Counts, zs: Floats) -> Flags: ...
