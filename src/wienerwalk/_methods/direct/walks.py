"""Several walks to the horizon on the same noise, summed into one sample for each path."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._base.layouts import Layout
from ..._base.moments import Moments
from ..._core import drivers
from ..._graph.lower import indices
from ..._graph.nodes import Node
from ..._run import costs
from ..._run.compiled import CompiledProblem
from ..._run.planning import Resolution
from ..._run.recordings import Origin
from ..._run.sampling import BUSY


class Term(NamedTuple):
    """Adds to a column its weight times the product of one or two outputs at the horizon.

    They are given by their places, since a worker compiles the problem into nodes of its own.
    """

    column: int
    weight: float
    outputs: list[int]


@dataclass(frozen=True)
class CoupledWalk:
    """One walk, with the `options` of `CompiledProblem.draw`, and what it adds to the sample."""

    compiled: CompiledProblem
    options: dict[str, Any] = field(default_factory=dict)
    terms: list[Term] = field(default_factory=list)

    def add(self, column: int, weight: float, *outputs: Node) -> None:
        self.terms.append(Term(column, weight, [self.compiled.outputs.places[n] for n in outputs]))

    def chained(
        self, origin: Origin | None, rest: drivers.CoupledWalk | None
    ) -> drivers.CoupledWalk:
        """For the engine, with the walks that follow it."""
        nodes, rows = self.compiled.outputs.nodes, self.compiled.executable.rows
        terms = [
            (column, rows[nodes[x]], rows[nodes[y[0]]] if y else -1)
            for column, _, (x, *y) in self.terms
        ]
        weights = np.array([term.weight for term in self.terms])
        run = self.compiled.draw(origin, **self.options)
        return drivers.CoupledWalk(run.walk, indices(terms), weights, rest)


@dataclass(frozen=True)
class CoupledWalks:
    """A sampling task. Its paths start from `origin`, or else from the valuation time."""

    walks: list[CoupledWalk]
    layout: Layout
    origin: Origin | None = None
    grain = BUSY

    @cached_property
    def cost(self) -> float:
        return sum(walk.compiled.cost for walk in self.walks) + costs.PRODUCT * self.layout.width**2

    @property
    def replicate(self) -> int:
        return self.walks[0].compiled.noise.replicate

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Moments:
        first = self.walks[0].compiled
        if first.outputs.hosted:
            batches = first.batches(first_block, n_paths, 0, threads)
            return Moments.of(np.vstack([self._recorded(key, *b, threads) for b in batches]))
        chain = None
        for walk in reversed(self.walks):
            chain = walk.chained(self.origin, chain)
        assert chain is not None
        where = (key, first_block, n_paths, first.threads(threads))
        return Moments(n_paths, *drivers.sample(chain, self.layout.width, *where))

    def _recorded(self, key: int, first_block: int, n_paths: int, threads: int) -> Floats:
        """The samples of a payoff that takes whole paths."""
        samples = np.zeros((n_paths, self.layout.width))
        for walk in self.walks:
            compiled, nodes = walk.compiled, walk.compiled.outputs.nodes
            run = compiled.draw(self.origin, **walk.options)
            finals = compiled.record(run, key, first_block, n_paths, threads, finals=nodes).finals
            for column, weight, outputs in walk.terms:
                samples[:, column] += weight * math.prod(finals[nodes[k]] for k in outputs)
        return samples


@dataclass(frozen=True)
class Branch:
    """A walk, with its share of the price, and its weight on the payoff times each first ΔBᵢ."""

    walk: CoupledWalk
    share: float
    slopes: dict[int, float]

    def add(self, layout: Layout, price: str, derivatives: str, weight: float = 1.0) -> None:
        """Add its part to these two groups of columns."""
        compiled = self.walk.compiled
        self.walk.add(layout.column(price), weight * self.share, compiled.reward)
        for k, slope in self.slopes.items():
            first, column = compiled.program.first_increments[k], layout.column(derivatives, k)
            self.walk.add(column, weight * slope, compiled.reward, first)


def branches(
    compiled: CompiledProblem, resolution: Resolution, factors: int, time: float
) -> list[Branch]:
    """The walks that give the price and the derivatives along the first `factors`, from this time.

    The derivative along factor i is E[ΔV ΔBᵢ] / E[ΔT] over the first step. Each path is paired
    with its reflection in that step, and the two share all later randomness.
    """
    options = {"merged": resolution.merged, "opening": resolution.opening}
    if not factors:
        return [Branch(CoupledWalk(compiled, options), 1.0, {})]
    slope = 1 / (2 * compiled.step_after(time, resolution.opening))
    each = [({"factor": i, "reflected": True}, {i: slope}) for i in range(factors)]
    if resolution.opening:
        each = [({"factor": i}, {i: slope}) for i in range(factors)] + each
    else:  # one unreflected walk serves every factor
        each.insert(0, ({}, dict.fromkeys(range(factors), slope)))
    return [
        Branch(CoupledWalk(compiled, options | extra), 1 / len(each), slopes)
        for extra, slopes in each
    ]


class CompiledHedge(CompiledProblem):
    """Also outputs the first step's increments."""

    def _more_outputs(self) -> list[Node]:
        return list(self.program.first_increments)
