"""Nested Monte Carlo: inner simulations that start from the nodes of outer paths.

The inner paths estimate the value V = E[payoff | the path so far] at a node. The derivative along a
Brownian factor is then E[ΔV ΔB] / E[ΔT] over a step. `WindowTask` is algorithm S2 of Leão and
Ohashi, "Weak approximations for Wiener functionals" (2013), as docs/method.md describes it.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.checks import Floats
from ..._base.clocks import snap
from ..._base.layouts import Layout
from ..._base.streams import Purpose, subkey
from ..._base.tallies import Tally
from ..._core.lanes import BLOCK
from ..._run import costs
from ..._run.compiled import CompiledProblem
from ..._run.recordings import Origin
from ..._run.sampling import refuse_hopeless, whole_blocks
from ..pricing.walks import CoupledWalk, CoupledWalks, branches

DEFAULT_COST = 2 * costs.SECOND  # by default there are as many costly paths as take this long
_MOST_OUTER_PATHS = 2**16  # the default's cap, however cheap they are
_MOST_COST = 1800 * costs.SECOND  # a longer job is refused, with advice on making it smaller
_PRICE = Layout(price=1)


def inner_cost(path_cost: float, inner: int) -> float:
    return costs.CALL + whole_blocks(inner) * path_cost


def refuse_costly(cost: float, n_paths: int | None) -> int:
    """Return the default number of outer paths, given the cost of one.

    It raises `ValueError` if the job would take over half an hour on one thread.
    """
    default = whole_blocks(DEFAULT_COST / cost, most=_MOST_OUTER_PATHS)
    what = f"Nested simulation on {n_paths or default} outer paths"
    fix = "Lower inner, n_paths or the level, or use the default estimator."
    refuse_hopeless(cost * (n_paths or default), what, fix, limit=_MOST_COST)
    return default


def inner_derivatives(
    compiled: CompiledProblem, origin: Origin, inner: int, key: int, threads: int
) -> Floats:
    """Return the discounted derivative along each asset's factor at a node, by `branches`."""
    layout = Layout(price=1, derivatives=compiled.model.assets)
    hedge_branches = branches(compiled, compiled.model.assets, origin.time)
    for branch in hedge_branches:
        branch.add(layout)
    task = CoupledWalks([branch.walk for branch in hedge_branches], layout, origin)
    return task(key, 0, inner, threads).mean[layout["derivatives"]]


@dataclass(frozen=True)
class WindowTask:
    """The sampling task for algorithm S2, which averages difference quotients over a time window.

    Each node's difference quotient counts until the next node or the window's end. A path with no
    node in the window uses its first. The nodes of one outer path share their inner randomness.
    """

    compiled: CompiledProblem
    inner: int
    window: float
    grain = 1

    @property
    def layout(self) -> Layout:
        return Layout(price=1, derivatives=self.compiled.model.assets)

    @property
    def cost(self) -> float:
        compiled, problem = self.compiled, self.compiled.problem
        nodes = 2 + compiled.steps * self.window / problem.time_left
        share = len(problem.marks) / compiled.steps if self.leap else 1
        return nodes * inner_cost(compiled.cost * min(share, 1), self.inner)

    @property
    def leap(self) -> bool:
        """Whether inner paths can skip the exits without changing their mean."""
        problem = self.compiled.problem
        return self.compiled.model.markov and problem.exact_at_nodes and problem.traits.bridges <= 1

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Tally:
        compiled, problem, prices, derivatives = self.compiled, self.compiled.problem, [], []
        end = float(snap(problem.start + self.window, compiled.program.dates, problem.horizon))
        walk = CoupledWalk(compiled, {"leap": self.leap})
        walk.add(_PRICE.column("price"), 1.0, compiled.reward)
        factors = compiled.program.brownian[: compiled.model.assets]
        for block, count in compiled.batches(first_block, n_paths, len(compiled.origin.state), 1):
            run, batch = compiled.draw(), (key, block, count, threads)
            outer = compiled.record(run, *batch, outputs=factors, states=True, padded=True)
            for path, brownian in enumerate(outer.stack(factors)):
                times = outer.times[path]
                last = max(1, int(np.searchsorted(times, min(end, times[-1]))) - 1)
                inner_key = subkey(key, Purpose.INNER_PATHS, block * BLOCK + path)
                origins = (outer.origin_at(path, node) for node in range(last + 1))
                tasks = (CoupledWalks([walk], _PRICE, origin) for origin in origins)
                values = [task(inner_key, 0, self.inner, threads).mean.item() for task in tasks]
                steps = np.array([compiled.step_after(time) for time in times[:last]])
                moves = np.diff(brownian[: last + 1], axis=0)
                quotients = (np.diff(values) / steps)[:, None] * moves
                spans = np.diff(times[1 : last + 1], append=end) if last > 1 else np.ones(1)
                prices.append(values[0])
                derivatives.append(np.average(quotients, axis=0, weights=spans))
        return Tally.crossed(self.layout.stack(price=prices, derivatives=derivatives))
