from .._base.checks import Floats

RUN_LENGTH: int

def fill_exit_times(
    out: Floats, key: int, first_run: int, burq_jones: bool, threads: int
) -> None: ...
