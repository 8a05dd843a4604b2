"""The verb `cash_flows`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.accounts import notes_of
from .._base.axes import Axis
from .._base.checks import TINY, Floats
from .._base.clocks import Clock, Grid
from .._base.dates import Time
from .._base.results import Estimate, explained
from .._methods.flows.columns import flow_times, layout_for
from .._methods.flows.results import CashFlows, figures_of
from .._methods.flows.schedules import Parts, in_parts
from .._methods.flows.stopped import StoppedFlows
from .._methods.pricing.replays import count_paths, replayed_prices
from .._methods.pricing.valuation import value
from .._methods.stopping.rules import Rule, policy_of, source_of
from .._models.base import Model
from .._payoffs.base import Payoff
from .._run.costs import SECOND
from .._run.problems import Problem
from .._run.sampling import Budget, sample_figures, whole_blocks
from .records import logged
from .rules import problem_under
from .trades import Trade

if TYPE_CHECKING:
    from concurrent.futures import Executor

_WORK_UNDER_A_RULE = 3 * SECOND  # by default, since such paths are costly
_MOST_UNDER_A_RULE = 2**18  # paths, by default
_CHANCE = 3.0  # standard errors, within which a price under a rule may differ from the rule's own


@logged
def cash_flows(
    model: Model,
    payoff: Payoff,
    clock: Clock | Time | None = None,
    *,
    rule: Rule | None = None,
    history: Any = None,
    today: Any = None,
    n_paths: int | None = None,
    tol: float | None = None,
    points: str = "auto",
    rng: Any = None,
    n_threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> CashFlows:
    """What a payoff is expected to pay on each date, what that is worth, and when it ends.

    It always samples. Its other arguments are those of `price`, for one payoff.

    Args:
        rule: from `optimal_stopping` on the same model, payoff, horizon and history. The flows are
            then those of the contract as that rule stops it, on the rule's own clock.
        tol: the standard error to reach on every figure, or under a rule on the price.

    Returns:
        The figures for each date, the price and the expected life.

    Examples:
        >>> def autocall(path):
        ...     path.end(0.5, 104, when=path.at(0.5) > 100)
        ...     path.pay(1, np.minimum(path.at(1), 108))
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> flows = ww.cash_flows(stock, ww.Contract(autocall), rng=0)
        >>> flows.times, flows.ends.value.round(2)
        (array([0.5, 1. ]), array([0.54, 0.46]))
    """
    trade = Trade(model, payoff, clock, history, today)
    budget = Budget.check(n_paths, tol, rng, n_threads, executor, progress, points=points)
    if rule is None:
        problem = trade.problem(bridged=True, floating=True, replays=True)
        problem.warn_of(trade.clock)
        times, columns, lines = _held(problem, trade.clock, trade.replayed_clock(problem), budget)
    else:
        problem = problem_under(rule, trade, replays=True)
        times, columns, lines = _under(rule, budget)
    shown, timeline = trade.presentation(problem), trade.timeline
    labels = tuple(map(timeline.label if timeline else float, times.tolist()))
    lines += notes_of(problem.traits.notes)
    figures = {
        name: shown.figure(explained(x, *lines), (Axis.of("time", labels),)[: np.ndim(x.value)])
        for name, x in figures_of(columns, times).items()
    }
    years = np.array([*map(timeline.from_today, times.tolist())]) if timeline else times
    result = CashFlows(years, clock=shown.clock(columns.clock), _labels=labels, **figures)
    return explained(result, *lines, *shown.lines())


def _held(
    problem: Problem, explicit: Clock | None, given: Clock | None, budget: Budget
) -> tuple[Floats, Estimate, list[str]]:
    """Return the times, the columns and the lines that explain them, for a payoff with no rule."""
    clock = given or explicit
    nodes = problem.times_on(clock) if isinstance(clock, Grid) else None
    times = flow_times(problem, nodes, np.empty(0))
    if given is not None:
        return times, *replayed_prices(in_parts(problem, times), given, budget)
    valuation = value(in_parts(problem, times), explicit, budget, Parts())
    return times, valuation.estimate("price"), valuation.account({"price": "the figures"})


def _under(rule: Rule, budget: Budget) -> tuple[Floats, Estimate, list[str]]:
    """Return the same under a rule."""
    policy, source = policy_of(rule), source_of(rule)
    compiled, replay = policy.compiled, policy.compiled.model.replay
    nodes = compiled.times if compiled.program.on_grid else None
    stops = policy.exercise.dates
    if stops is None and source.clock is not None:
        stops = nodes
    times = flow_times(source.problem, nodes, stops)
    task = StoppedFlows(policy, times, source.clock is None)
    if replay is not None:
        n_paths = count_paths(compiled.problem, budget, replay.n_paths)
        budget = replace(budget, n_paths=n_paths, key=replay.key, executor=None)
    default = whole_blocks(_WORK_UNDER_A_RULE / task.cost, most=_MOST_UNDER_A_RULE)
    tally = sample_figures(task, compiled.clock, budget, default, "price").tally
    errors = np.sqrt(tally.squares / (tally.n - 1) / tally.n)
    lines = [f"Method: the rule, along {tally.n:,} independent paths on {compiled.clock}."]
    assert source.price is not None
    gap = abs(tally.mean[0] - source.price.value)
    if gap > _CHANCE * np.hypot(errors[0], source.price.stderr):
        layout, sizes = layout_for(times), np.abs(tally.mean)
        share = gap / max(sizes[layout["values"]].sum(), gap, TINY)
        errors = np.hypot(errors, np.append(gap, share * sizes[1:]))
        lines.append(
            f"The errors allow for that clock, whose price is {gap:.2g} from the rule's own."
        )
    return times, Estimate(tally.mean, errors, tally.n, compiled.clock), lines
