from typing import NamedTuple

from .._base.checks import Counts, Flags, Floats, Marks

MOST_VARIABLES: int

class Outcomes(NamedTuple):
    lower: Floats
    upper: Floats
    going_on: Floats
    moved: Floats

class Envelope:
    floor: float
    def __init__(
        self,
        edges: Floats,
        exercisable: Marks,
        n_variables: int,
        monomials: list[tuple[int, int]],
        sizes: list[int],
        max_cells: int,
        kinked: bool,
    ) -> None: ...
    def span(self, variable: int) -> tuple[Floats, Marks, Floats, Floats]: ...
    def value(self, nodes: Floats, lengths: Counts, least: float, threads: int) -> Outcomes: ...
    def inspect(
        self, nodes: Floats, lengths: Counts, n_loadings: int, threads: int
    ) -> tuple[Flags, Floats]: ...
    def gains(self, nodes: Floats, lengths: Counts, threads: int) -> Floats: ...
