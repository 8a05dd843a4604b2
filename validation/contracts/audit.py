"""Audit default prices and Greeks of random contracts on random models.

Each figure is scored by its miss: the library's value less the reference's, over the two errors
added in squares. The audit passes if 95% intervals cover at least 93% of the figures, none misses
by six errors without a warning, at most 2% of the problems warn, none raises an exception, and
none of the library's own checks fails.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import wienerwalk as ww
from validation.contracts.plain import compile_for_library
from validation.contracts.problems import REFERENCE_PATHS, Problem, draw_problem
from validation.contracts.reference import Figure

LEAST_COVERAGE = 0.93
MOST_WARNED = 0.02
GROSS_MISS = 6.0
SUSPICIOUS_MISS = 4.0
FAILED_CHECK = "failed its check"


@dataclass(frozen=True)
class Score:
    """One entry of a price or Greek, beside the reference's."""

    name: str
    ours: float
    our_error: float
    reference: float
    reference_error: float
    size: float
    warned: bool  # whether the library had warned by the time that it gave this figure

    @property
    def miss(self) -> float:
        miss = (self.ours - self.reference) / np.hypot(self.our_error, self.reference_error)
        return float(miss) if np.isfinite([miss, self.our_error]).all() else np.inf

    @property
    def relative_error(self) -> float:
        """The combined error, over the figure or its natural size, whichever is the larger."""
        error = np.hypot(self.our_error, self.reference_error)
        return float(error / max(abs(self.reference), self.size))

    def __str__(self) -> str:
        return (
            f"{self.name}: {self.ours:.7g} ± {self.our_error:.2g} against "
            f"{self.reference:.7g} ± {self.reference_error:.2g}, a miss of {self.miss:.1f}"
        )


@dataclass
class Outcome:
    number: int
    job: str
    family: str
    scores: list[Score] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    failed_checks: list[str] = field(default_factory=list)
    exception: str = ""
    library_seconds: float = 0.0
    seconds: float = 0.0

    @property
    def worst_silent_miss(self) -> float:
        return max((abs(score.miss) for score in self.scores if not score.warned), default=0.0)

    @property
    def suspicious(self) -> bool:
        noted = self.warnings or self.failed_checks or self.exception
        return bool(noted) or self.worst_silent_miss > SUSPICIOUS_MISS

    def describe(self, least_miss: float = SUSPICIOUS_MISS) -> str:
        lines = [f"Problem {self.number} ({self.job}, {self.family}, {self.seconds:.1f} s)"]
        lines += [str(score) for score in self.scores if abs(score.miss) >= least_miss]
        lines += [f"warned: {message}" for message in self.warnings]
        lines += [f"check: {line}" for line in self.failed_checks]
        if self.exception:
            lines.append(f"raised {self.exception}")
        return "\n    ".join(lines)


def ask_library(
    problem: Problem, results: list[Any], settings: dict[str, Any]
) -> Iterator[tuple[str, str, ww.Estimate]]:
    """Yield each figure, with its title and the reference's name for it. Fills `results`."""
    model = eval(problem.model.source, {"ww": ww, "pd": pd})
    contract = ww.Contract(compile_for_library(problem.script.source))
    settings = {"rng": problem.library_seed, "n_threads": 1, "progress": False} | settings
    if problem.job == "price":
        results.append(ww.price(model, contract, **settings))
        yield "price", "price", results[-1]
        return
    if problem.job == "offers":
        best = ww.optimal_stopping(model, contract, **settings)
        results.append(best)
        yield "bracket", "price", best.price
        settings["rule"] = best.rule
    results.append(ww.greeks(model, contract, **settings))
    for name in ("price", *problem.model.greeks):
        yield name, name, getattr(results[-1], name)


def score(title: str, estimate: ww.Estimate, figure: Figure, warned: bool) -> list[Score]:
    values, errors = np.ravel(estimate.value), np.ravel(estimate.stderr)
    entries = zip(values, errors, figure.value, figure.error, strict=True)
    scores = []
    for place, entry in zip(np.ndindex(np.shape(estimate.value)), entries, strict=True):
        if list(place) == sorted(place):  # gamma is symmetric, and each pair counts once
            name = f"{title}{list(place)}" if place else title
            scores.append(Score(name, *map(float, entry), figure.size, warned))
    return scores


def audit(problem: Problem, reference_paths: int = REFERENCE_PATHS, **settings: Any) -> Outcome:
    """Compare the library with the reference on one problem. `settings` go to the library."""
    outcome = Outcome(problem.number, problem.job, problem.model.family)
    began = time.process_time()
    figures = problem.reference(reference_paths)
    asked = time.process_time()
    results: list[Any] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            for title, name, estimate in ask_library(problem, results, settings):
                outcome.scores += score(title, estimate, figures[name], warned=bool(caught))
            for result in results:
                if hasattr(result, "explain"):  # the second release has none
                    lines = result.explain().splitlines()
                    outcome.failed_checks += [line for line in lines if FAILED_CHECK in line]
        except Exception as error:  # every problem is valid, so a refusal is a failure too
            outcome.exception = f"{type(error).__name__}: {error}"
    outcome.warnings = list(dict.fromkeys(str(warning.message) for warning in caught))
    outcome.library_seconds = time.process_time() - asked
    outcome.seconds = time.process_time() - began
    return outcome


def coverage(outcomes: Sequence[Outcome]) -> float:
    misses = [score.miss for outcome in outcomes for score in outcome.scores]
    return float(np.mean(np.abs(misses) <= 1.96)) if misses else np.nan


def table(outcomes: Sequence[Outcome]) -> str:
    groups: dict[str, list[Outcome]] = {}
    for family in sorted({outcome.family for outcome in outcomes}):
        groups[family] = [outcome for outcome in outcomes if outcome.family == family]
    for job in sorted({outcome.job for outcome in outcomes}):
        groups[f"job: {job}"] = [outcome for outcome in outcomes if outcome.job == job]
    groups["all"] = list(outcomes)
    rows = {}
    for name, group in groups.items():
        errors = [score.relative_error for outcome in group for score in outcome.scores]
        rows[name] = {
            "problems": len(group),
            "figures": len(errors),
            "covered": f"{coverage(group):.1%}",
            "worst miss": f"{max(outcome.worst_silent_miss for outcome in group):.1f}",
            "over six": sum(outcome.worst_silent_miss > GROSS_MISS for outcome in group),
            "warned": f"{np.mean([bool(outcome.warnings) for outcome in group]):.1%}",
            "raised": sum(bool(outcome.exception) for outcome in group),
            "failed checks": sum(bool(outcome.failed_checks) for outcome in group),
            "median error": f"{np.median(errors or [np.nan]):.1e}",
            "seconds": f"{np.mean([outcome.seconds for outcome in group]):.2f}",
        }
    return pd.DataFrame.from_dict(rows, orient="index").to_string()


def faults(outcomes: Sequence[Outcome]) -> list[str]:
    """Return what must not happen on even one problem, with the numbers of those where it did."""
    found = {
        "A miss of over six errors, with no warning": [
            outcome.number for outcome in outcomes if outcome.worst_silent_miss > GROSS_MISS
        ],
        "An exception": [outcome.number for outcome in outcomes if outcome.exception],
        "A failed check": [outcome.number for outcome in outcomes if outcome.failed_checks],
    }
    return [f"{what}: problems {numbers}." for what, numbers in found.items() if numbers]


def complaints(outcomes: Sequence[Outcome]) -> list[str]:
    """Return each reason why the audit fails."""
    reasons = faults(outcomes)
    if not coverage(outcomes) >= LEAST_COVERAGE:
        reasons.append(f"Intervals cover {coverage(outcomes):.1%}, under {LEAST_COVERAGE:.0%}.")
    warned = [outcome.number for outcome in outcomes if outcome.warnings]
    if len(warned) > MOST_WARNED * len(outcomes):
        reasons.append(f"Over {MOST_WARNED:.0%} warn: problems {warned}.")
    return reasons


def audit_number(seed: int, released_forms: bool, number: int) -> Outcome:
    began = time.process_time()
    problem = draw_problem(seed, number, released_forms)
    try:
        outcome = audit(problem)
    except AssertionError as error:  # which fails the audit, but need not end a long run
        blame = f"in the audit itself, and not in the library: {error}"
        outcome = Outcome(number, problem.job, problem.model.family, exception=blame)
    outcome.seconds = time.process_time() - began
    return outcome


def audit_all(
    seed: int, released_forms: bool, numbers: Sequence[int], processes: int
) -> Iterator[Outcome]:
    work = partial(audit_number, seed, released_forms)
    if processes == 1:
        yield from map(work, numbers)
        return
    with ProcessPoolExecutor(processes) as pool:
        yield from pool.map(work, numbers)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m validation.contracts.audit", description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("count", type=int, nargs="?", default=1000, help="how many problems")
    parser.add_argument("--processes", type=int, default=1, metavar="N")
    parser.add_argument("--first", type=int, default=0, metavar="K", help="start at problem K")
    parser.add_argument("--only", type=int, metavar="K", help="print problem K, and audit it alone")
    parser.add_argument(
        "--released-forms", action="store_true", help="use only the second release's NumPy forms"
    )
    options = parser.parse_args(arguments)
    if options.count < 1:
        parser.error("count must be at least 1")

    if options.only is not None:
        problem = draw_problem(options.seed, options.only, options.released_forms)
        print(problem.listing(), flush=True)
        outcome = audit(problem)
        print("# " + outcome.describe(least_miss=0).replace("\n", "\n# "))
        return 1 if faults([outcome]) else 0

    outcomes = []
    numbers = range(options.first, options.first + options.count)
    for outcome in audit_all(options.seed, options.released_forms, numbers, options.processes):
        outcomes.append(outcome)
        if outcome.suspicious:
            print(outcome.describe(), flush=True)
    reasons = complaints(outcomes)
    print(f"\n{table(outcomes)}\n")
    print("\n".join(reasons) or "The audit passes.")
    return 1 if reasons else 0


if __name__ == "__main__":
    sys.exit(main())
