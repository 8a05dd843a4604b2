"""Evaluates the reward in given states, which need not lie on any path."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._base.checks import Floats
from .._core import drivers
from .._graph.nodes import TIME, Node
from .._graph.passes.lower import indices
from .compiled import CompiledProblem
from .recordings import times_and_values


class Probe:
    """An evaluator of the reward in given states.

    `read` runs the engine to get the `outputs`, and `rewards` turns those into rewards.
    """

    def __init__(self, compiled: CompiledProblem, threads: int = 1) -> None:
        self.compiled, self.threads = compiled, compiled.threads(threads)
        hosted = compiled.outputs.hosted
        self.outputs = [TIME, *compiled.outputs.feeds] if hosted else [compiled.reward]

    def read(
        self, states: Floats, interval: int, steps: Floats | None = None, landing: bool = False
    ) -> Floats:
        """Return the outputs in each of the `states`, after any `steps` from them.

        `states` is shaped (kept rows, n). `steps` has rows of the steps' lengths, of their ends,
        and of each factor's increments.
        """
        steps, executable = np.empty((0, 0)) if steps is None else steps, self.compiled.executable
        rows = indices([executable.rows[output] for output in self.outputs])
        prober = drivers.Prober(executable.machine, interval, landing, states, steps, rows)
        return prober.run(self.threads)

    def rewards(self, probed: Floats, past: Callable[[Node], Floats] | None = None) -> Floats:
        """Return the rewards, given what `read` returned.

        `past` gives an output's earlier values, with a row for each state or one for all. It is
        needed only if the payoff takes whole paths.
        """
        now = dict(zip(self.outputs, probed, strict=True))
        if not self.compiled.outputs.hosted:
            return np.asarray(now[self.compiled.reward])
        assert past is not None

        def whole(inputs: Sequence[Node]) -> tuple[Floats, Floats]:
            out = np.empty((1 + len(inputs), probed.shape[1], past(TIME).shape[-1] + 1))
            for field, output in zip(out, (TIME, *inputs), strict=True):
                field[:, :-1], field[:, -1] = past(output), now[output]
            return times_and_values(out)

        return self.compiled.assemble(now, whole, -1)[self.compiled.reward]
