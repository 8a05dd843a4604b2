from .._base.checks import Counts, Floats

def upper_bounds(
    boxes: Floats, loadings: Floats, lengths: Counts, mesh: float, least: float, threads: int
) -> Floats: ...
