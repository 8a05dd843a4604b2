"""Trains the fits of `choices`, from the last date back, and brackets the value with them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.checks import Flags, Floats
from ..._base.clocks import Clock, Grid
from ..._base.exercise import Exercise
from ..._base.machine import require_memory
from ..._base.results import Estimate
from ..._base.streams import Purpose, subkey
from ..._core.lanes import BLOCK
from ..._core.snell import Envelope
from ..._graph.passes.stages import TooManyStates
from ..._run.compiled import DOUBLE, Run, compile_problem
from ..._run.costs import SECOND
from ..._run.problems import Problem
from ..._run.progress import Progress
from ..._run.recordings import Recording
from ..._run.sampling import Budget, refuse_hopeless, whole_blocks
from ..estimators import Regression
from ..hedging.ratios import exact
from ..stopping.results import Stopping, width_of
from ..stopping.rules import ChoosingPolicy, Rule
from .bounds import sample_bounds, with_inner_nodes
from .choices import (
    ChoiceFit,
    Choosing,
    Fits,
    Game,
    answered,
    between,
    fitted_values,
    recorded,
    taken_back,
)
from .compiled import CompiledRegression, require_adapted
from .training import FITTED_WEIGHT, TRAINING_PASSES, Trainer

_DEFAULT_PATHS = 2**16  # for training, unless that would take too much work or memory
_FEWEST_PATHS = 2**12
_DEFAULT_WORK = 12 * SECOND  # for training, and about half as much again for the fresh paths
_MOST_BYTES = 1e9  # of the training paths, by default
_VALUES_OF_A_BRANCH = 6  # on a path, in one state and stage: two flows and a successor, twice
_PILOT = 4 * BLOCK  # paths that count the states, and that fit the hedge's control variate
_EFFORTS = (1, 2, 4)  # for a width: multiples of the paths and nodes, which are tried in turn


class ChoicePolicy(ChoosingPolicy):
    """The rule of a regression's fits."""

    def __init__(self, fit: ChoiceFit, exercise: Exercise) -> None:
        super().__init__(fit.compiled, exercise, fit.game.choices)
        self.fit = fit

    def record(self, run: Run, *batch: int, **options: Any) -> Recording:
        return recorded(self.fit.compiled, run, *batch, **options)

    def answers(self, paths: Recording, may_end: Flags, threads: int) -> Flags:
        return self.fit.answers(paths, may_end, threads)


def by_choosing(
    problem: Problem,
    clock: Clock,
    allowed: Exercise,
    estimator: Regression,
    budget: Budget,
    width: float | None = None,
) -> Stopping:
    """Return both bounds for a contract with choices, and a rule."""
    if not isinstance(clock, Grid):
        raise ValueError(
            "clock must be a Grid, or be left out, for a Contract with path.choose or with offers "
            "to both parties: its choices are on dates, where a Skeleton gains nothing."
        )
    for effort in _EFFORTS if width else _EFFORTS[:1]:
        fine_clock, _ = with_inner_nodes(problem, clock, allowed, effort)
        request = Choosing(estimator.features, True, estimator.extra_features)
        try:
            fit = _trained(compile_problem(problem, fine_clock, request), estimator, budget, effort)
            result = sample_bounds(fit, ChoicePolicy(fit, allowed), clock, budget)
        except TooManyStates as refusal:
            raise ValueError(
                f"The contract remembers too much of its choices: {refusal}\nPay each amount when "
                "it is chosen, and remember counts, in lots that are as large as they may be."
            ) from None
        if width is None or width_of(result) <= width:
            break
    return result


def with_no_time_left(problem: Problem, clock: Clock, allowed: Exercise) -> Stopping:
    """Return the value of a contract whose only choices are made now. What they pay is fixed."""
    compiled = compile_problem(problem, clock, Choosing(None, True, None))
    fit, paths = ChoiceFit(compiled, [], 0.0, 0), recorded(compiled, compiled.draw(), 0, 0, 1, 1)
    (date,) = fit.game.dates(compiled, paths)
    nothing = np.zeros((len(date.states), 1))
    value = taken_back(date, answered(date, nothing), nothing).item()
    paid, rule = Estimate(value, 0.0, 0, clock), Rule(ChoicePolicy(fit, allowed), clock)
    ratio = exact(problem, np.zeros(problem.description.assets), clock)
    return Stopping(paid, paid, ratio, rule, clock, continuous=True)


def _trained(
    compiled: CompiledRegression, estimator: Regression, budget: Budget, effort: int
) -> ChoiceFit:
    functions = [function for function, _ in compiled.requested.user_features]
    require_adapted(compiled, per_node=True, features=functions)
    trainer, threads = Trainer(compiled, None, None, pools=False), budget.threads
    fit, pilot_key = ChoiceFit(compiled, [], 0.0, 0), subkey(budget.key, Purpose.TRAINING_PILOT)
    pilot_paths = recorded(compiled, compiled.draw(), pilot_key, 0, _PILOT, threads)
    dates = [*fit.game.dates(compiled, pilot_paths)]
    steps = np.diff(compiled.times.searchsorted([date.time for date in dates]))
    states = np.array([len(date.states) for date in dates])
    cost = compiled.cost + trainer.node_cost * float((steps * states[:-1]).sum())
    branches = sum(step.flows[0, :, 0].size for date in dates for step in date.steps)
    recorded_values = len(compiled.times) * len(compiled.outputs.nodes)
    path_bytes = DOUBLE * (recorded_values + _VALUES_OF_A_BRANCH * branches)
    affordable = min(_DEFAULT_WORK / TRAINING_PASSES / cost, _DEFAULT_PATHS)
    n_paths = estimator.n_paths or whole_blocks(
        effort * affordable, _FEWEST_PATHS, effort * _MOST_BYTES / path_bytes
    )
    what = f"Training on {n_paths} paths with {states.max()} states"
    fix = "Lower Regression's n_paths."
    require_memory(n_paths * path_bytes, what, fix)
    refuse_hopeless(TRAINING_PASSES * n_paths * cost, what, fix)
    key = subkey(budget.key, Purpose.TRAINING)
    paths = recorded(compiled, compiled.draw(), key, 0, n_paths, threads)
    fits, today = _induction(trainer, fit.game, paths, budget)
    fresh = whole_blocks(effort * max(affordable / 2, _FEWEST_PATHS))
    fit = replace(fit, envelope=fits, cost=cost, default_paths=fresh, trained=n_paths, today=today)
    pilot, moves = fit.samples(pilot_key, 0, _PILOT, threads)
    return fit.with_control(pilot.moved, moves)


def _induction(
    trainer: Trainer, game: Game, paths: Recording, budget: Budget
) -> tuple[Fits, list[Flags]]:
    """Return the fits, and the answers at the valuation time."""
    compiled, threads, n_paths = trainer.compiled, budget.threads, len(paths.times)
    dates, fits = [*game.dates(compiled, paths)], Fits()
    earned: Floats = np.zeros((len(dates[-1].states), n_paths))
    fitted = earned
    with Progress(budget.progress, len(dates), "training dates") as progress:
        for k, date in reversed([*enumerate(dates)]):
            if k + 1 < len(dates):
                nodes = between(paths, date.time, dates[k + 1].time, len(compiled.requested.fields))
                fits.insert(0, {})
                for number, state in enumerate(date.states):
                    fits[0][state], earned[number] = _fitted(
                        trainer, nodes, earned[number], threads
                    )
                fitted = fitted_values(fits[0], date.states, nodes, threads)
                earned += FITTED_WEIGHT * (fitted - earned)
            answers = answered(date, fitted)
            earned = taken_back(date, answers, earned)
            progress.advance(1)
    return fits, [answer[:, :1] for answer in answers]


def _fitted(
    trainer: Trainer, nodes: Floats, later: Floats, threads: int
) -> tuple[Envelope, Floats]:
    """Fit one state's value over one interval. Return that, and what each path earns, less M."""
    lengths, edges = np.full(len(nodes), nodes.shape[1], np.intp), nodes[0, :-1, 0].copy()
    nodes[:, -1, 1] = later
    envelope, induction = trainer.started(edges, np.zeros(len(edges), bool), len(nodes), threads)
    induction.add(nodes, lengths)
    induction.run(lambda: None)
    return envelope, envelope.value(nodes, lengths, 0, threads).going_on
