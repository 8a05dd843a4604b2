"""The rule that backward induction gives: each choice compares the values of its two answers."""

from functools import cached_property
from typing import Any

import numpy as np

from ..._base.checks import Counts, Flags, Floats
from ..._base.exercise import Exercise
from ..._graph.passes.fences import Fences
from ..._graph.passes.stages import ENDED
from ..._run.compiled import CompiledProblem
from ..._run.recordings import Recording
from ..stopping.rules import ChoosingPolicy, nodes_at
from .dates import Stages, cubic_weights
from .generators import Market
from .induction import Induction
from .layouts import Layout
from .sheets import staged_payoff

_DIGITS = 13  # of an observed value: the rest may have been lost through its logarithm


def layout_of(compiled: CompiledProblem, exercise: Exercise) -> Layout:
    problem = compiled.problem
    dates = None if problem.traits.offers else exercise.dates
    return Layout(Market(problem), staged_payoff(problem, problem.payoff, dates))


class BackwardPolicy(ChoosingPolicy):
    """The choices of one refinement level's solution. After pickling it solves again."""

    def __init__(self, compiled: CompiledProblem, exercise: Exercise, solved: Induction) -> None:
        super().__init__(compiled, exercise, solved.layout.payoff.choices)
        self._refinement, self.solved = solved.refinement, solved

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "solved"}

    @cached_property
    def solved(self) -> Induction:
        return Induction(layout_of(self.compiled, self.exercise), self._refinement)

    def answers(self, paths: Recording, may_end: Flags, threads: int) -> Flags:
        solved, layout, rows = self.solved, self.solved.layout, np.arange(len(paths.times))
        values = _rounded(layout.market.values(paths.of(*self.compiled.coordinates)))
        answers = np.zeros((len(rows), len(self.choices)), bool)
        states = np.zeros(len(rows), np.intp)
        for k, day in enumerate(layout.days):
            if day.time > paths.times.max():
                break
            nodes = nodes_at(paths, day.time)
            now = values[rows, nodes]
            gains: list[Floats | None] = [None] * len(day.transitions)
            if k in solved.after:
                later = cubic_weights(solved.values, solved.kinks, now).times(solved.after[k])
                gains = Stages(day.transitions, layout.discounts[k], now).back(later)[1]
            for transition, stage, gain in zip(day.transitions, day.stages, gains, strict=True):
                running, yes = np.flatnonzero(states != ENDED), np.zeros(len(rows), bool)
                if gain is not None and stage and stage.choice:
                    yes[running] = gain[running, states[running]] > 0
                    yes &= may_end[rows, nodes] | (not stage.choice.ends)
                    answers[:, stage.number] = yes
                places = 1 * yes[running], transition.pieces(now[running]), states[running]
                states[running] = transition.successors[places]
            if layout.payoff.watches and k + 1 < len(layout.days):
                between = (day.time < paths.times) & (paths.times < layout.days[k + 1].time)
                _touch(states, day.fences, np.where(between, values, np.nan))
        return answers


def _rounded(values: Floats) -> Floats:
    units = 10.0 ** (_DIGITS - 1 - np.floor(np.log10(np.abs(values).clip(1e-100))))
    return np.asarray(np.round(values * units) / units)


def _touch(states: Counts, fences: Fences, values: Floats) -> None:
    """Take each path's state past every barrier that its values reach."""
    lowest, highest = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    while True:
        (running,) = np.nonzero(states != ENDED)
        low, high = fences.levels[:, fences.starts.searchsorted(states[running], "right") - 1]
        above = highest[running] >= high
        if not (touches := above | (lowest[running] <= low)).any():
            return
        states[running[touches]] = fences.touched[1 * above[touches], states[running[touches]]]
