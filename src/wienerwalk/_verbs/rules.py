"""Checks that a rule which is passed to a verb was found for that verb's own trade."""

import numpy as np

from .._base import checks
from .._methods.risk.solvers import fingerprint
from .._methods.stopping.rules import Rule, source_of
from .._run.compiled import compile_problem
from .._run.opaque import same_paths
from .._run.planning import grid
from .._run.problems import Problem
from .trades import Trade

_FINGERPRINT_STEPS = 8  # of the grid on which a rule's problem is compared with the given one


def problem_under(rule: Rule, trade: Trade, *, replays: bool = False) -> Problem:
    """Return the trade's problem, or raise `ValueError` unless the rule was found for that."""
    checks.instance("rule", rule, Rule, "the .rule of a result of optimal_stopping")
    solved, clock, *_ = source_of(rule)
    terms = trade.model, trade.payoff, trade.horizon, trade.history
    given = Problem.check(*terms, clock=clock, stopping=True, replays=replays)
    mine, its = given.description, solved.description
    same = given.horizon == solved.horizon and given.start == solved.start
    if same and (mine.replay or its.replay):
        same = bool(mine.replay and its.replay and mine.replay.is_same(its.replay))
    if same:
        nodes = clock if its.replay and clock else grid(solved, _FINGERPRINT_STEPS)
        compiled = (compile_problem(problem, nodes) for problem in (solved, given))
        same = same_paths(*map(fingerprint, compiled))
    if not (same and np.array_equal(mine.spots, its.spots)):
        raise ValueError(
            "rule was found for another model, payoff, horizon or history, or on another today. "
            "Pass the same ones to optimal_stopping and to this job."
        )
    return given
