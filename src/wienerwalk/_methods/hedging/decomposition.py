"""A payoff's martingale part and drift along the skeleton, by probing each step's other ends."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._base.checks import TINY, Counts, Floats, finite
from ..._base.exit_time import BAND_POINTS, exit_time, gauss_legendre, killed_density
from ..._graph.nodes import Node
from ..._run import costs
from ..._run.paths import CompiledPaths
from ..._run.probes import Probe
from ..._run.recordings import Recording

_MOMENTS = 6  # within a step, at which the generator is found: the hazard is smooth
_DEVIATIONS = 6  # that a short step to a date may cover
_PROBES = 20  # of a step: both ends at each moment and at the exit, with a share of the dates'
# For each node of a path so far, in all the probes of a function of whole paths.
_PREFIX_COST = 50.0


def decomposition_cost(compiled: CompiledPaths) -> float:
    """Of one path."""
    probe = costs.PROBE + costs.PROBED_ROW * len(compiled.origin.state)
    prefixes = _PREFIX_COST * compiled.steps**2 * len(compiled.outputs.path_functions)
    return _PROBES * (compiled.cost + compiled.steps * probe) + prefixes


def decompose_batch(
    compiled: CompiledPaths, key: int, first_block: int, n_paths: int, threads: int
) -> dict[str, Any]:
    """Fresh paths and their parts, by the names that `Paths` and `Decomposition` give them."""
    factor, where = compiled.program.brownian, (first_block, n_paths, threads)
    drawn = compiled.record(compiled.draw(), key, *where, outputs=factor, padded=True)
    # Follow the same nodes again with nothing between them, as the probes will.
    brownian = drawn.stack(factor)
    paths = compiled.record(
        compiled.follow_brownian(drawn.times, brownian),
        0,
        0,
        n_paths,
        threads,
        outputs=[*factor, *compiled.values],
        states=True,
        padded=True,
        capacity=brownian.shape[1],
    )
    seen = {"times": paths.times.copy(), "brownian": brownian, "lengths": paths.lengths}
    return (
        seen | {"values": paths.stack(compiled.values)} | _Steps(compiled, paths, threads).parts()
    )


class _Steps:
    """Every step of a recording, and what the payoff would have done had it ended otherwise."""

    def __init__(self, compiled: CompiledPaths, paths: Recording, threads: int) -> None:
        self.compiled, self.paths, self.probe = compiled, paths, Probe(compiled, threads)
        # Sorted by node, which is how a PathPayoff must be asked.
        self.node, self.path = np.nonzero(np.diff(paths.times).T > 0)
        self.start, self.end = (
            paths.times[self.path, self.node],
            paths.times[self.path, self.node + 1],
        )
        self.before = finite(paths.rewards)[self.path, self.node]
        self.states = paths.states[self.path, self.node].T
        self.interval = np.searchsorted(compiled.program.dates, self.end)

    def change(self, which: Counts, share: float, moves: Any, landing: bool = False) -> Floats:
        """The payoff's change if these steps ended after this share of their time, at `moves`."""
        compiled, lengths = self.compiled, share * (self.end - self.start)[which]
        ends = self.end[which] if share == 1 else self.start[which] + lengths
        steps = np.stack(np.broadcast_arrays(lengths, ends, moves))
        if len(compiled.program.dates) == 1 and len(which) == len(self.path):
            probed = self.probe.read(self.states, 0, steps, landing)
        else:
            probed, intervals = (
                np.empty((len(self.probe.outputs), len(which))),
                self.interval[which],
            )
            for interval in np.unique(intervals).tolist():
                group = intervals == interval
                states = self.states[:, which[group]]
                probed[:, group] = self.probe.read(states, interval, steps[:, group], landing)
        return np.asarray(self.rewards(probed, which) - self.before[which])

    def rewards(self, probed: Floats, which: Counts) -> Floats:
        if not self.compiled.outputs.hosted:
            return self.probe.rewards(probed)
        nodes, rewards = self.node[which], np.empty(len(which))
        for node in np.unique(nodes).tolist():  # whose pasts have one length
            group = slice(*np.searchsorted(nodes, (node, node + 1)))
            past = partial(self.past, self.path[which][group], node)
            rewards[group] = self.probe.rewards(probed[:, group], past)
        return rewards

    def past(self, paths: Counts, node: int, output: Node) -> Floats:
        return np.asarray(self.paths.of(output)[paths, : node + 1])

    def generator(self, share: float) -> Floats:
        """U, this share of the way through each step."""
        mesh, everything = self.compiled.clock.mesh, np.arange(len(self.path))
        up, down = (self.change(everything, share, side * mesh) for side in (1, -1))
        return (up + down) / (2 * mesh**2)

    def parts(self) -> dict[str, Floats]:
        """The projection, derivative, generator, intensity and drift at the nodes."""
        compiled, paths, mesh = self.compiled, self.paths, self.compiled.clock.mesh
        spans = (self.end - self.start) / mesh**2

        # Gauss's rule for the integral of U·h, scaled so that it is exact for a constant U.
        shares, weights = gauss_legendre(_MOMENTS)
        hazards = weights[:, None] * exit_time.hazard(shares[:, None] * spans) + TINY
        mean = sum(
            h * self.generator(s) for s, h in zip(shares, hazards, strict=True)
        ) / hazards.sum(axis=0)
        drift = -(mesh**2) * np.log(exit_time.sf(spans)) * mean

        moves = np.diff(paths.of(compiled.program.brownian[0]))[self.path, self.node]
        changes = np.diff(paths.rewards)[self.path, self.node]
        (cut,) = np.nonzero(self.end == compiled.program.dates[self.interval])
        if cut.size:
            # A date is known in advance, so the expected change on reaching it is drift too.
            points, weights = gauss_legendre(BAND_POINTS)
            places = (2 * points[:, None] - 1) * np.minimum(1, _DEVIATIONS * np.sqrt(spans[cut]))
            masses = weights[:, None] * killed_density(spans[cut], places)
            outcomes = np.array([self.change(cut, 1, mesh * y, landing=True) for y in places])
            drift[cut] += (masses * outcomes).sum(axis=0) / masses.sum(axis=0)
            changes[cut] -= self.change(cut, 1, 0.0, landing=True)  # what time alone would do

        def spread(per_step: Floats, *, repeat: bool = True) -> Floats:
            out = np.zeros(paths.times.shape)
            out[self.path, self.node + 1] = per_step
            return (
                np.where(paths.times == compiled.problem.horizon, paths.last(out)[:, None], out)
                if repeat
                else out
            )

        return {
            "projection": paths.rewards.copy(),
            "derivative": spread(changes / np.where(moves == 0, np.inf, moves)),
            "generator": spread(self.generator(1)),
            "intensity": spread(exit_time.hazard(spans)),
            "drift": np.cumsum(spread(drift, repeat=False), axis=1),
        }
