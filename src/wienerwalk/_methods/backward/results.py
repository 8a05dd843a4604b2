"""The results of backward induction, for each verb that it serves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from ..._base.accounts import Needless
from ..._base.clocks import Clock
from ..._base.exercise import Exercise
from ..._base.mistakes import Unsupported
from ..._base.results import Estimate
from ..._models import arguments
from ..._payoffs.base import traits_of
from ..._run.compiled import compile_problem
from ..._run.costs import SECOND
from ..._run.planning import grid
from ..._run.problems import Problem
from ..._run.sampling import Budget
from ..finite_differences.bracket import ERRORS_ALLOWED, far_from_the_spot
from ..hedging.ratios import exact, payoff_now, shaped
from ..stopping.results import Stopping, for_the_holder
from ..stopping.rules import Rule
from .generators import ARGUMENTS, Market
from .layouts import Layout
from .refinement import GREEKS, Goal, Solution, refined
from .rules import BackwardPolicy
from .sheets import staged_payoff

METHOD = "backward induction on a mesh, over the states that the payoff remembers"

_MOST_ENTRIES = 100  # each payoff of a list is solved alone, so more are quicker on shared paths
_OF_WIDTH = 0.99  # the share of a requested width to aim at
_WORK_FOR_CHOICES = 40 * SECOND  # the most, since a regression would take far longer


@dataclass(frozen=True, eq=False)
class Solved:
    """The solutions for a problem's payoffs, of which there is one unless it has a list."""

    problem: Problem
    solutions: Sequence[Solution]

    @property
    def levels(self) -> int:
        return 1 + max(solution.finest.refinement for solution in self.solutions)

    @cached_property
    def clock(self) -> Clock:
        """A grid with about as many steps as the finest mesh has."""
        steps = max(solution.finest.n_steps for solution in self.solutions)
        return self.problem.joined(grid(self.problem, steps))

    def estimate(self, name: str, shape: tuple[int, ...] = ()) -> Estimate:
        """Return a group of figures, in which each payoff's have this shape."""
        parts = [(solution.values[name], solution.errors[name]) for solution in self.solutions]
        value, error = np.swapaxes(parts, 0, 1).reshape(2, *self.problem.shape, *shape)
        return Estimate(value, error, 0, self.clock)

    def account(self) -> list[str]:
        finest = max((solution.finest for solution in self.solutions), key=attrgetter("n_steps"))
        states = finest.layout.most_states
        return [
            f"Method: {METHOD}, with no sampling.",
            f"The finest mesh has {len(finest.values):,} points, {finest.n_steps:,} steps and "
            f"up to {states:,} {'state' if states == 1 else 'states'} on a date.",
            f"Errors: all bias, measured by Richardson's extrapolation as the mesh was halved "
            f"{finest.refinement} times.",
        ]


def solved(
    problem: Problem, explicit: Clock | None, budget: Budget, aim: Callable[[Problem], Goal]
) -> Solved:
    """Solve a problem with no choices, or raise `Unsupported` if sampling must or should do it."""
    _require_one_factor(problem)
    if explicit or budget.n_paths or not budget.sobol:
        asked = "a clock" if explicit else "n_paths" if budget.n_paths else 'points="random"'
        raise Unsupported(f"you passed {asked}, which asks for a sample")
    if not problem.time_left:
        raise Needless("no time is left")
    fixings = problem.fixings[problem.start < problem.fixings]
    fixed_before = problem.traits.hits or (fixings < problem.horizon).any()
    if problem.description.gaussian and len(problem.marks) == 2 and not fixed_before:
        raise Needless("one exact step reaches the only date")
    if len(problem.entries) > _MOST_ENTRIES:
        raise Unsupported(f"a list of over {_MOST_ENTRIES} payoffs is quicker on shared paths")
    result = _solved(problem, goal := replace(aim(problem), tol=budget.tol))
    for solution in result.solutions:
        if budget.tol and solution.errors[goal.names[-1]].max() > budget.tol:
            raise Unsupported("no mesh that is quick enough reaches tol")
        if not solution.scale:
            raise Unsupported("nothing is paid within the mesh")
    return result


def _require_one_factor(problem: Problem) -> None:
    if problem.description.factors > 1 or not problem.description.markov:
        raise Unsupported("the model's state is more than one number")


def _solved(problem: Problem, goal: Goal, exercise: Exercise | None = None) -> Solved:
    dates = None if exercise is None or problem.traits.offers else exercise.dates
    with far_from_the_spot():
        payoffs = [staged_payoff(problem, entry, dates) for entry in problem.entries]
        market = Market(problem)
        layouts = [Layout(market, payoff) for payoff in payoffs]
        signs = (traits_of(entry).nonnegative for entry in problem.entries)
        goal = replace(goal, most_work=goal.most_work / len(layouts))
        return Solved(
            problem, [refined(x, goal, sign) for x, sign in zip(layouts, signs, strict=True)]
        )


def for_price(problem: Problem) -> Goal:
    return Goal(("price",))


def for_hedge(problem: Problem) -> Goal:
    return Goal(("price", "delta"))


def for_greeks(problem: Problem) -> Goal:
    """Return the goal of all the Greeks, or raise `Unsupported` if a mesh cannot give them."""
    model = problem.description
    parallel = (arguments.parallel(problem.model, name, 1) for name in ("vol", "rate"))
    every = [*arguments.arguments_of(problem.model, 1).values(), *filter(None, parallel)]
    if others := [a.name for a in every if a.name not in ARGUMENTS & model.differentiated]:
        raise Unsupported(f"it has no derivative in {', '.join(others)}")
    if any(1 in dividends.fraction for dividends in model.drops):
        raise Unsupported("a dividend takes the whole price")
    by_group = {argument.group: argument for argument in every}
    return Goal((*GREEKS[2:], *GREEKS[:2]), arguments=[*by_group.values()])


def greeks_under(policy: BackwardPolicy, tol: float | None) -> Solved:
    """Solve a contract with choices again, with the forward pass."""
    problem = policy.compiled.problem
    goal = replace(for_greeks(problem), tol=tol, most_work=_WORK_FOR_CHOICES)
    return _solved(problem, goal, policy.exercise)


def with_choices(
    problem: Problem, clock: Clock, allowed: Exercise, width: float | None
) -> Stopping:
    """Bracket a contract with choices or exercise dates by its value and its measured error."""
    _require_one_factor(problem)
    if allowed.dates is None:
        raise Unsupported("the holder may stop at any time")
    tol = width and _OF_WIDTH * width / (2 * ERRORS_ALLOWED)
    found = _solved(problem, Goal(("delta", "price"), tol, (), _WORK_FOR_CHOICES), allowed)
    (solution,), compiled = found.solutions, compile_problem(problem, clock)
    value = solution.values["price"].item()
    allowance = ERRORS_ALLOWED * solution.errors["price"].item()
    lower, upper = (Estimate(value + side * allowance, 0.0, 0, compiled.clock) for side in (-1, 1))
    policy = BackwardPolicy(compiled, allowed, solution.finest)
    slope, error = (shaped(problem, each["delta"]) for each in (solution.values, solution.errors))
    ratio = Estimate(slope, error, 0, compiled.clock)
    if not problem.traits.offers and policy.stops_at_once():
        ratio = exact(problem, payoff_now(compiled)[1], compiled.clock)
    result = Stopping(lower, upper, ratio, Rule(policy, compiled.clock), compiled.clock)
    return for_the_holder(result) if problem.traits.issuer else result
