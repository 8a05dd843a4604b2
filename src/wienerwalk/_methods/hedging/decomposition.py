"""The Doob-Meyer decomposition of a payoff along the skeleton: a martingale plus a drift.

The skeleton steps whenever B has moved by one mesh ε. Let X be the payoff on the skeleton's path so
far. Over a step, the derivative is ΔX / ΔB. At any moment within it, the generator is

    U = (ΔX if B exits upwards now + ΔX if it exits downwards now) / (2 ε²).

The drift is ∫ U h dt, where the intensity h is the hazard rate of the exit time from a unit band,
at the step's age over ε². U is found by *probing*: evaluating the payoff at ends that the step did
not have. The source is Leão and Ohashi, "Weak approximations for Wiener functionals" (2013).
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._base.checks import TINY, Counts, Floats, finite
from ..._base.exit_time import BAND_POINTS, exit_time, gauss_legendre, killed_density
from ..._graph.nodes import Node
from ..._run import costs
from ..._run.compiled import CompiledProblem
from ..._run.paths import path_arrays
from ..._run.probes import Probe
from ..._run.recordings import Recording

_QUADRATURE_TIMES = 6  # for ∫ U h dt over a step: few are enough, since the hazard rate is smooth
_MOST_DEVIATIONS = 6  # a short step to a date is integrated over this many standard deviations
# A step is probed at both ends at each quadrature time and at the exit, and more often at a date.
_PROBES_A_STEP = 20
# The cost of each earlier node of a path, over all of a step's probes of a function of whole paths.
_PREFIX_COST = 50.0


def decomposition_cost(compiled: CompiledProblem) -> float:
    """Return the estimated cost of decomposing one path."""
    probe = costs.PROBE + costs.PROBED_ROW * len(compiled.origin.state)
    prefixes = _PREFIX_COST * compiled.steps**2 * len(compiled.outputs.path_functions)
    return _PROBES_A_STEP * (compiled.cost + compiled.steps * probe) + prefixes


def decompose_batch(
    compiled: CompiledProblem, key: int, first_block: int, n_paths: int, threads: int
) -> dict[str, Any]:
    """Return fresh paths and their parts, under the names that `Paths` and `Decomposition` use."""
    factor, batch = compiled.program.brownian, (first_block, n_paths, threads)
    drawn = compiled.record(compiled.draw(), key, *batch, outputs=factor, padded=True)
    # Follow the same nodes again with nothing between them, as the probes will.
    brownian = drawn.stack(factor)
    brownian[:, :, 1:] = 0  # any further factor stands for what happens within the steps
    run, outputs = compiled.follow_brownian(drawn.times, brownian), [*factor, *compiled.values]
    options: Any = {"states": True, "padded": True, "capacity": brownian.shape[1]}
    paths = compiled.record(run, 0, 0, n_paths, threads, outputs=outputs, **options)
    parts = _Steps(compiled, paths, threads).parts()
    return path_arrays(compiled, paths) | parts | {"brownian": brownian}


class _Steps:
    """The steps of a recording, with what the payoff would have done had each ended otherwise."""

    def __init__(self, compiled: CompiledProblem, paths: Recording, threads: int) -> None:
        self.compiled, self.paths, self.probe = compiled, paths, Probe(compiled, threads)
        # Sorted by node, which is how a PathPayoff must be asked.
        self.node, self.path = np.nonzero(np.diff(paths.times).T > 0)
        self.start = paths.times[self.path, self.node]
        self.end = paths.times[self.path, self.node + 1]
        self.before = finite(paths.rewards)[self.path, self.node]
        self.states = paths.states[self.path, self.node].T
        self.interval = np.searchsorted(compiled.program.dates, self.end)

    def change(self, which: Counts, share: float, moves: Any, landing: bool = False) -> Floats:
        """Return the payoff's change had these steps ended at `moves`, in `share` of their time."""
        compiled, lengths = self.compiled, share * (self.end - self.start)[which]
        ends = self.end[which] if share == 1 else self.start[which] + lengths
        within = [0.0] * compiled.model.unwatched
        steps = np.stack(np.broadcast_arrays(lengths, ends, moves, *within))
        if len(compiled.program.dates) == 1 and len(which) == len(self.path):
            probed = self.probe.read(self.states, 0, steps, landing)
        else:
            probed = np.empty((len(self.probe.outputs), len(which)))
            intervals = self.interval[which]
            for interval in np.unique(intervals).tolist():
                group = intervals == interval
                states = self.states[:, which[group]]
                probed[:, group] = self.probe.read(states, interval, steps[:, group], landing)
        return np.asarray(self.rewards(probed, which) - self.before[which])

    def rewards(self, probed: Floats, which: Counts) -> Floats:
        if not self.compiled.outputs.hosted:
            return self.probe.rewards(probed)
        nodes, rewards = self.node[which], np.empty(len(which))
        for node in np.unique(nodes).tolist():  # the pasts in a group have one length
            group = slice(*np.searchsorted(nodes, (node, node + 1)))
            past = partial(self.past, self.path[which][group], node)
            rewards[group] = self.probe.rewards(probed[:, group], past)
        return rewards

    def past(self, paths: Counts, node: int, output: Node) -> Floats:
        return np.asarray(self.paths.of(output)[paths, : node + 1])

    def generator(self, share: float) -> Floats:
        """Return the generator U, this share of the way through each step."""
        mesh, everything = self.compiled.clock.mesh, np.arange(len(self.path))
        up, down = (self.change(everything, share, side * mesh) for side in (1, -1))
        return (up + down) / (2 * mesh**2)

    def parts(self) -> dict[str, Floats]:
        """Return the projection, derivative, generator, intensity and drift at the nodes."""
        compiled, paths, mesh = self.compiled, self.paths, self.compiled.clock.mesh
        spans = (self.end - self.start) / mesh**2

        # Gauss's rule for the integral of U·h, scaled so that it is exact for a constant U.
        shares, weights = gauss_legendre(_QUADRATURE_TIMES)
        hazards = weights[:, None] * exit_time.hazard(shares[:, None] * spans) + TINY
        total = sum(h * self.generator(s) for s, h in zip(shares, hazards, strict=True))
        mean = total / hazards.sum(axis=0)
        drift = -(mesh**2) * np.log(exit_time.sf(spans)) * mean

        moves = np.diff(paths.of(compiled.program.brownian[0]))[self.path, self.node]
        changes = np.diff(paths.rewards)[self.path, self.node]
        (cut,) = np.nonzero(self.end == compiled.program.dates[self.interval])
        if cut.size:
            # A date is known in advance, so the expected change on reaching it is drift too.
            points, weights = gauss_legendre(BAND_POINTS)
            reach = np.minimum(1, _MOST_DEVIATIONS * np.sqrt(spans[cut]))
            places = (2 * points[:, None] - 1) * reach
            masses = weights[:, None] * killed_density(spans[cut], places)
            outcomes = np.array([self.change(cut, 1, mesh * y, landing=True) for y in places])
            drift[cut] += (masses * outcomes).sum(axis=0) / masses.sum(axis=0)
            changes[cut] -= self.change(cut, 1, 0.0, landing=True)  # what time alone would do

        def at_nodes(per_step: Floats, *, repeat: bool = True) -> Floats:
            """Put each step's value at its end node. With `repeat`, the last fills the padding."""
            out = np.zeros(paths.times.shape)
            out[self.path, self.node + 1] = per_step
            padding = repeat & (paths.times == compiled.problem.horizon)
            return np.where(padding, paths.last(out)[:, None], out)

        return {
            "projection": paths.rewards.copy(),
            "derivative": at_nodes(changes / np.where(moves == 0, np.inf, moves)),
            "generator": at_nodes(self.generator(1)),
            "intensity": at_nodes(exit_time.hazard(spans)),
            "drift": np.cumsum(at_nodes(drift, repeat=False), axis=1),
        }
