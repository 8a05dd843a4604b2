NAMES: tuple[str, ...]
AVAILABLE: tuple[str, ...]
ACTIVE: str
OPENMP: int

def max_threads() -> int: ...
