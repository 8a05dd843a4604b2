"""Several walks to the horizon on the same noise, summed into one sample for each path."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._base.layouts import Layout
from ..._base.moments import Moments, Tally
from ..._core import drivers
from ..._core.noise import Noise
from ..._core.sobol import SOBOL_REPLICATES
from ..._graph.lower import indices
from ..._graph.nodes import LIKELIHOOD, Node
from ..._run import costs
from ..._run.compiled import CompiledProblem
from ..._run.recordings import Origin
from ..._run.sampling import BUSY
from .compiled import CompiledDirect
from .points import Points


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
        self, origin: Origin | None, noise: Noise | None, rest: drivers.CoupledWalk | None
    ) -> drivers.CoupledWalk:
        """For the engine, with the walks that follow it."""
        nodes, rows = self.compiled.outputs.nodes, self.compiled.executable.rows
        terms = [
            (column, rows[nodes[x]], rows[nodes[y[0]]] if y else -1)
            for column, _, (x, *y) in self.terms
        ]
        weights = np.array([term.weight for term in self.terms])
        run = self.compiled.draw(origin, noise=noise, **self.options)
        return drivers.CoupledWalk(run.walk, indices(terms), weights, rest)


@dataclass(frozen=True, eq=False)
class CoupledWalks:
    """A sampling task. Its paths start from `origin`, or else from the valuation time.

    Any `points` are for the steps between `times`. If they are shifted, each column has one of the
    `centres`, from which its distance is weighed by the likelihood.
    """

    walks: list[CoupledWalk]
    layout: Layout
    origin: Origin | None = None
    points: Points | None = None
    times: Floats = field(default_factory=lambda: np.empty(0))
    centres: Floats = field(default_factory=lambda: np.empty(0))
    grain = BUSY

    @cached_property
    def cost(self) -> float:
        own = costs.PRODUCT * self.layout.width**2 + (self.points.cost if self.points else 0)
        return own + sum(walk.compiled.cost for walk in self.walks)

    def __call__(self, key: int, first_block: int, n_paths: int, threads: int) -> Tally:
        first = self.walks[0].compiled
        noise = self.points.noise(self.times) if self.points else None
        if first.outputs.hosted:
            samples = self.each_path(noise, key, first_block, n_paths, threads)
            return Tally.of(samples, SOBOL_REPLICATES)
        where = (key, first_block, n_paths, first.threads(threads))
        found = drivers.sample(self._chain(noise), self.layout.width, self.centres, *where)
        return Tally(Moments(n_paths, *found[:2]), *found[2:])

    def _chain(self, noise: Noise | None) -> drivers.CoupledWalk:
        chain = None
        for walk in reversed(self.walks):
            chain = walk.chained(self.origin, noise, chain)
        assert chain is not None
        return chain

    def each_path(
        self, noise: Noise | None, key: int, first_block: int, n_paths: int, threads: int
    ) -> Floats:
        """The samples, shaped (n_paths, columns)."""
        first = self.walks[0].compiled
        if first.outputs.hosted:
            batches = first.batches(first_block, n_paths, 0, threads)
            return np.vstack([self._recorded(noise, key, *each, threads) for each in batches])
        assert not first_block
        where = (key, n_paths, first.threads(threads))
        return drivers.each_path(self._chain(noise), self.layout.width, self.centres, *where).T

    def _recorded(self, noise: Noise | None, *where: int) -> Floats:
        """Those of a payoff that takes whole paths."""
        samples = np.zeros((where[2], self.layout.width))
        for walk in self.walks:
            compiled, nodes = walk.compiled, walk.compiled.outputs.nodes
            run = compiled.draw(self.origin, noise=noise, **walk.options)
            finals = compiled.record(run, *where, finals=nodes).finals
            for column, weight, outputs in walk.terms:
                samples[:, column] += weight * math.prod(finals[nodes[k]] for k in outputs)
        if not self.centres.size:
            return samples
        return np.asarray(self.centres + finals[LIKELIHOOD][:, None] * (samples - self.centres))


@dataclass(frozen=True)
class Branch:
    """A walk, with its share of the price, and its weight in each derivative: on the payoff, or if
    it is `reflected` on the payoff times that factor's first increment."""

    walk: CoupledWalk
    share: float
    slopes: dict[int, float]
    reflected: bool = False
    centre: float = 0.0  # which is first taken from the payoff

    def add(self, layout: Layout, weight: float = 1.0) -> None:
        """Add its part to the "price" and the "derivatives"."""
        compiled = self.walk.compiled
        self.walk.add(layout.column("price"), weight * self.share, compiled.reward)
        for k, slope in self.slopes.items():
            first = [compiled.program.first_increments[k]] if self.reflected else []
            self.walk.add(layout.column("derivatives", k), weight * slope, compiled.reward, *first)
            if self.centre:
                self.walk.add(
                    layout.column("derivatives", k), -weight * slope * self.centre, *first
                )


def branches(
    compiled: CompiledProblem, factors: int, time: float, /, nudge: float = 0.0, **options: Any
) -> list[Branch]:
    """The walks that give the price and the derivatives along the first `factors`, from this time.

    The derivative along factor i is E[ΔV ΔBᵢ] / E[ΔT] over the first step. Each path is paired
    with its reflection in that step, and the two share all later randomness. With a `nudge`, the
    first step is instead one of just that size, up and down, in no time.
    """
    if not factors:
        return [Branch(CoupledWalk(compiled, options), 1.0, {})]
    if nudge:
        assert isinstance(compiled, CompiledDirect)
        return [
            Branch(
                CoupledWalk(compiled, options | {"nudge": move * axis}),
                1 / (2 * factors),
                {i: 1 / (2 * move)},
            )
            for i, axis in enumerate(compiled.axes)
            for move in (nudge, -nudge)
        ]
    slope = 1 / (2 * compiled.step_after(time))
    each = [({"factor": i, "reflected": True}, {i: slope}) for i in range(factors)]
    each.insert(0, ({}, dict.fromkeys(range(factors), slope)))  # which serves every factor
    return [
        Branch(CoupledWalk(compiled, options | extra), 1 / len(each), slopes, reflected=True)
        for extra, slopes in each
    ]


def lone_branch(compiled: CompiledDirect, factors: int, centre: float, /, **options: Any) -> Branch:
    """The same derivatives with no reflection, for a sample that is shifted away from its own."""
    slopes = dict.fromkeys(range(factors), 1 / compiled.step_after(compiled.problem.start))
    return Branch(CoupledWalk(compiled, options), 1.0, slopes, True, centre)


def coupling(compiled: CompiledDirect, times: Floats) -> dict[str, Any]:
    """The options that make its steps from the noise of those between these times."""
    options: dict[str, Any] = {"factors": compiled.drawn}
    if len(times) > len(compiled.times):
        parts = times.searchsorted(np.append(0, compiled.program.dates))
        lengths = np.diff(compiled.times)[compiled.times.searchsorted(times[1:]) - 1]
        options |= {"parts": indices(parts), "roots": np.sqrt(np.diff(times) / lengths)}
    return options


def rewards_at(
    compiled: CompiledDirect, points: Points, axes: Floats, period: int, key: int, threads: int
) -> Floats:
    """On the paths with these values along the points' axes. See `Points.given`."""
    options = coupling(compiled, compiled.times)
    if compiled.hedge and not compiled.outputs.hosted:
        options["nudge"] = np.zeros(compiled.model.factors)
    walk, layout = CoupledWalk(compiled, options), Layout(price=1)
    walk.add(layout.column("price"), 1.0, compiled.reward)
    noise = points.given(compiled.times, axes, period)
    return CoupledWalks([walk], layout).each_path(noise, key, 0, axes.shape[1], threads)[:, 0]
