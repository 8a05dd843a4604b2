"""Prices on a host's own paths, of which no more can be drawn: the plain mean over them."""

import numpy as np

from ..._base.clocks import Clock
from ..._base.results import Estimate
from ..._base.tallies import Tally
from ..._run.compiled import compile_problem
from ..._run.problems import Problem
from ..._run.sampling import Budget


def count_paths(problem: Problem, budget: Budget, available: int) -> int:
    """Return how many of the paths to value, or raise if the budget needs new ones."""
    name = problem.description.name
    if budget.tol is not None:
        raise ValueError(f"tol needs new paths, and {name} has only its own. Leave tol out.")
    if (budget.n_paths or 0) > available:
        raise ValueError(f"n_paths must be at most the {available:,} that {name} has for this.")
    return budget.n_paths or available


def replayed_prices(problem: Problem, clock: Clock, budget: Budget) -> tuple[Estimate, list[str]]:
    """Return the prices, and the lines that explain them."""
    replay = problem.description.replay
    if (n_paths := count_paths(problem, budget, replay.n_paths)) < replay.n_paths:
        problem = problem.with_model(replay.split(0, 0))  # shuffled, since the rows may be sorted
    compiled, tally = compile_problem(problem, clock), None
    for batch in compiled.batches(0, n_paths, len(compiled.rewards), 1):
        paths = compiled.record(compiled.draw(), 0, *batch, budget.threads, finals=compiled.rewards)
        part = Tally.of(np.column_stack([paths.finals[x] for x in compiled.rewards]), 1, 0)
        tally = tally.merged(part) if tally else part
    assert tally is not None
    figures = tally.mean, np.sqrt(tally.squares / (n_paths - 1) / n_paths)
    value, stderr = (x.reshape(problem.shape)[()] for x in figures)
    return Estimate(value, stderr, n_paths, clock), [
        f"Method: the mean over your own {n_paths:,} paths, on {clock}.",
        "The error is from sampling alone, if they are independent, and leaves out their own bias.",
    ]
