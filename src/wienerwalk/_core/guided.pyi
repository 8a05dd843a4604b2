from typing import NamedTuple

from .._base.checks import Floats
from .guide import Guide

class Outcomes(NamedTuple):
    lower: Floats
    upper: Floats
    paid: Floats
    steps: Floats
    coarse: Floats

def walk(
    guide: Guide,
    start: float,
    regime: int,
    error: float,
    scale: float,
    widest: float,
    nonnegative: bool,
    key: int,
    first_path: int,
    n_paths: int,
    threads: int,
) -> Outcomes: ...
