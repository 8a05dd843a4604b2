from .._base.checks import Counts, Floats

class Sparse:
    def __init__(self, starts: Counts, columns: Counts, weights: Floats, width: int) -> None: ...
    def times(self, values: Floats) -> Floats: ...
    def transposed_times(self, density: Floats) -> Floats: ...

class Gather:
    def __init__(
        self,
        successors: Counts,
        pieces: Counts,
        flows: Floats,
        sign: float,
        widths: Floats,
        inverse_weights: Floats,
    ) -> None: ...
    def back(self, later: Floats) -> tuple[Floats, Floats | None]: ...
    def forward(
        self, density: Floats, gains: Floats | None, n_later: int
    ) -> tuple[Floats, Floats]: ...
