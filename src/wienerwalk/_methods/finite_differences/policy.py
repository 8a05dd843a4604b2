"""Applies a value table's stopping rule to observed paths."""

import itertools

import numpy as np

from ..._base.checks import Counts, Flags, Floats
from ..._base.mistakes import Unsupported
from ..._run.recordings import Recording
from ..stopping.rules import Policy
from .motions import TRUSTED
from .regimes import Regime
from .tables import OneFactorContract, ValueTable

# The refinement level of a second table, for paths that leave the first: good to a few in 10,000.
_STRAYS_REFINEMENT = 1
_AT_A_LEVEL = 1e-3  # a distance within which an observed value touches a barrier or a cap
_BESIDE = 1e-9  # and the one at which a reward's limit there is read


class TablePolicy(Policy):
    """The stopping rule that a value table gives.

    A path that has passed a barrier since its last node has touched it, and stops if the holder
    would have stopped there.
    """

    def __init__(self, table: ValueTable) -> None:
        super().__init__(table.contract.compiled, table.contract.exercise)
        self.table = table

    def decide(self, paths: Recording, asked: Flags, threads: int) -> Flags:
        contract, x = self.table.contract, paths.of(*self.compiled.coordinates)
        asked = asked & (paths.times >= contract.motion.dates[0])
        stops = _decide(self.table, paths.times, x, asked)
        low, high = self.table.reach(TRUSTED)
        travel = self.table.shift(paths.times)
        strays = asked & ~((low <= x - travel) & (x - travel <= high))
        if strays.any():  # they get a table that reaches them
            try:
                extremes = x[strays].min(), x[strays].max()
                wider = OneFactorContract(self.compiled, self.exercise, extremes)
                again = _decide(ValueTable(wider, _STRAYS_REFINEMENT), paths.times, x, strays)
                stops[strays] = again[strays]
            except Unsupported:
                raise ValueError(
                    "The path's values go where this rule's model cannot be followed. Pass values "
                    "that the model can reach."
                ) from None
        return stops


def _decide(table: ValueTable, times: Floats, x: Floats, asked: Flags) -> Flags:
    """Return whether the table stops at each node that is `asked`, shaped (paths, nodes)."""
    contract, stops = table.contract, np.zeros(x.shape, bool)
    after = _regimes(contract, times, x)
    before = np.column_stack([np.full(len(x), len(contract.regimes) - 1), after[:, :-1]])
    stops[asked] = table.stops(after[asked], times[asked], x[asked])
    if contract.exercise.dates is not None:
        return stops

    levels, distance = contract.regimes.levels, contract.motion.distance
    periods = contract.regimes.changes.searchsorted(times, side="right")
    for period, regimes in enumerate(contract.regimes.periods):
        for number, regime in enumerate(regimes):
            in_regime = asked & (before == number) & (periods == period)
            node_times, places = times[in_regime], x[in_regime]
            # A node counts as at a level if it is past the regime's edge there, or is close to it
            # on a side where the reward is about what the touch pays.
            for level in levels[(regime.low <= levels) & (levels <= regime.high)]:
                near = np.abs(distance(places) - distance(level)) <= _AT_A_LEVEL
                near &= _no_worse(contract, regime, level, node_times, places)
                near |= (level == regime.low) & (places <= level)
                near |= (level == regime.high) & (places >= level)
                near[near] = table.stops(number, node_times[near], np.full(near.sum(), level))
                stops[in_regime] |= near
    return stops


def _no_worse(
    contract: OneFactorContract, regime: Regime, level: float, times: Floats, x: Floats
) -> Flags:
    """Return whether x is on a side of the level where the reward's limit is the higher one."""
    motion = contract.motion
    sides = motion.coordinate(motion.distance(np.array(level)) + np.c_[[-_BESIDE, _BESIDE]])
    limits = regime.field(times, sides)[0]
    below, above = np.isclose(limits, limits.max(axis=0))
    return np.asarray(np.where(x < level, below, above))


def _regimes(contract: OneFactorContract, times: Floats, x: Floats) -> Counts:
    """Return the number of the regime that each path is in after each node.

    Paths begin in the present regime, which already accounts for any history.
    """
    numbers = np.full(x.shape, len(contract.regimes) - 1)
    spans = itertools.pairwise([contract.motion.dates[0], *contract.regimes.changes, np.inf])
    for (begins, ends), regimes in zip(spans, contract.regimes.periods, strict=True):
        watched = (begins <= times) & (times <= ends)
        lowest = np.minimum.accumulate(np.where(watched, x, np.inf), axis=1)
        highest = np.maximum.accumulate(np.where(watched, x, -np.inf), axis=1)
        for number, regime in reversed(list(enumerate(regimes))):
            if regime.below >= 0:
                numbers[(numbers == number) & (lowest <= regime.low)] = regime.below
            if regime.above >= 0:
                numbers[(numbers == number) & (highest >= regime.high)] = regime.above
    return numbers
