"""Hold wienerwalk's defaults to an independent solver, on random problems.

    python -m validation.stopping.audit SEED COUNT [--first K] [--threads N]

It prints each problem that misses, warns, raises or is wide, as a call that reproduces it, and then
the counts. To audit another verb, add a `Family` to `FAMILIES`.
"""

from __future__ import annotations

import argparse
import hashlib
import json
import os
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import wienerwalk as ww
from validation.stopping import catalogue, problems, scheme, solver, terms
from validation.stopping.solver import Answer

CONFIDENCE = 0.9999  # of the interval that must hold the value: 300 right ones rarely miss at all
RATIO_ERRORS, RATIO_SHARE = 4, 0.005  # a ratio may be off by these standard errors plus this share
WIDE = 0.01  # a 95% interval wider than this share of the value is listed
_ROUNDING = 1e-9  # a ratio this near is right, as where both are 0


@dataclass(frozen=True)
class Verdict:
    """How a result compares with the solver's answer. `width` is the 95% interval's, over that."""

    missed: bool = False
    ratio_off: bool = False
    width: float = np.inf
    figures: str = ""


@dataclass(frozen=True)
class Outcome:
    """Problem `index` of a seed. `call` is the source text that was run."""

    index: int
    call: str
    verdict: Verdict
    seconds: float
    warned: tuple[str, ...] = ()
    raised: str = ""

    @property
    def silent_miss(self) -> bool:
        return self.verdict.missed and not self.warned

    @property
    def faults(self) -> list[str]:
        found = {
            "MISS": self.verdict.missed,
            "RATIO": self.verdict.ratio_off,
            "WARNED": self.warned,
            "RAISED": self.raised,
            "WIDE": self.verdict.width > WIDE and not self.raised,
        }
        return [name for name, present in found.items() if present]

    def __str__(self) -> str:
        notes = "; ".join(filter(None, [self.verdict.figures, self.raised, *self.warned]))
        return f"{self.index} {' '.join(self.faults)}: {notes}; {self.seconds:.1f} s: {self.call}"


@dataclass(frozen=True)
class Family:
    """Problems for one verb. The repr of `draw(seed, k)` is the source text of its arguments."""

    verb: str
    draw: Callable[[int, int], Any]
    solve: Callable[[Any], Answer]
    judge: Callable[[Any, Answer], Verdict]


def _judge_stopping(result: Any, truth: Answer) -> Verdict:
    (low, high), usual, ratio = result.interval(CONFIDENCE), result.interval(), result.ratio
    allowance = RATIO_ERRORS * ratio.stderr + RATIO_SHARE * abs(truth.ratio) + truth.ratio_error
    width = (usual[1] - usual[0]) / truth.value
    return Verdict(
        missed=not low - truth.value_error <= truth.value <= high + truth.value_error,
        ratio_off=not abs(ratio.value - truth.ratio) <= allowance + _ROUNDING,
        width=width,
        figures=f"[{low:.7g}, {high:.7g}] for {truth.value:.7g} ± {truth.value_error:.1g}, "
        f"width {width:.2%}, ratio {ratio} for {truth.ratio:.5g} ± {truth.ratio_error:.1g}",
    )


FAMILIES = {
    "stopping": Family(
        "optimal_stopping",
        problems.stopping_problem,
        lambda problem: solver.solve(problem.market, problem.contract),
        _judge_stopping,
    ),
}


def answer(family: Family, problem: Any) -> Answer:
    """The solver's, from the temporary folder if this very code has solved the problem before."""
    modules = (catalogue, problems, scheme, solver, terms)
    sources = (Path(module.__file__ or "").read_bytes() for module in modules)
    code = hashlib.sha256(b"".join(sources)).hexdigest()[:16]
    user = os.getuid() if hasattr(os, "getuid") else ""
    cache = Path(tempfile.gettempdir(), f"wienerwalk-audit{user}-{code}.jsonl")
    key = hashlib.sha256(f"{family.verb}({problem!r})".encode()).hexdigest()
    with cache.open("a+") as file:
        file.seek(0)
        for line in file:
            if line.startswith(f'["{key}"') and line.endswith("]\n"):
                return Answer(*json.loads(line)[1:])
        solved = family.solve(problem)
        file.write(json.dumps([key, *solved]) + "\n")
    return solved


def examine(family: Family, seed: int, index: int, **options: Any) -> Outcome:
    problem = family.draw(seed, index)
    truth = answer(family, problem)
    keywords = "".join(f", {k}={v!r}" for k, v in ({"rng": index} | options).items())
    outcome = Outcome(index, f"ww.{family.verb}({problem!r}{keywords})", Verdict(), 0.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        try:
            verdict = family.judge(eval(outcome.call, {"ww": ww, "np": np}), truth)
            outcome = replace(outcome, verdict=verdict)
        except Exception as error:
            outcome = replace(outcome, raised=repr(error))
        seconds = time.perf_counter() - start
    return replace(outcome, seconds=seconds, warned=tuple(str(each.message) for each in caught))


def audit(
    seed: int, count: int, *, first: int = 0, family: str = "stopping", **options: Any
) -> Iterator[Outcome]:
    """The outcomes of `count` problems from the `first`. `options`, such as `rng`, go to the verb.

    A test can assert that none of a small slice has `faults`.
    """
    for index in range(first, first + count):
        yield examine(FAMILIES[family], seed, index, **options)


def summary(outcomes: Sequence[Outcome]) -> str:
    """A problem that raised counts as infinitely wide."""
    widths = [each.verdict.width for each in outcomes]
    median, high = np.quantile(widths, [0.5, 0.95], method="inverted_cdf")
    seconds = [each.seconds for each in outcomes]
    rows = {
        "problems": len(outcomes),
        "silent misses": sum(each.silent_miss for each in outcomes),
        "misses with a warning": sum(e.verdict.missed and not e.silent_miss for e in outcomes),
        "ratios off": sum(each.verdict.ratio_off for each in outcomes),
        "warnings": sum(bool(each.warned) for each in outcomes),
        "exceptions": sum(bool(each.raised) for each in outcomes),
        "width over value": f"median {median:.3%}, 95th percentile {high:.3%}",
        "seconds": f"median {np.median(seconds):.2f}, largest {max(seconds):.1f}",
    }
    return "\n".join(f"{name}: {figure}" for name, figure in rows.items())


def main() -> None:
    parser = argparse.ArgumentParser(description="Audit wienerwalk on random problems.")
    parser.add_argument("seed", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the index of the first problem")
    parser.add_argument("--family", choices=FAMILIES, default="stopping")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--all", action="store_true", help="print the right ones too")
    given = parser.parse_args()
    if given.count < 1 or min(given.seed, given.first) < 0:
        parser.error("count must be at least 1, and seed and --first at least 0")
    options = {"n_threads": given.threads} if given.threads else {}
    outcomes = []
    for each in audit(given.seed, given.count, first=given.first, family=given.family, **options):
        outcomes.append(each)
        if each.faults or given.all:
            print(each, flush=True)
    print(summary(outcomes))


if __name__ == "__main__":
    main()
