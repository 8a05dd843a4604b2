"""A payoff's conditional mean as formulas of fixings, and how those are written into a graph.

`conditioning` derives the formulas.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.checks import Floats
from ..._graph.calls import Call
from ..._graph.graph import Flat, Graph, Role, flattened, rebuilt, substituted
from ..._graph.nodes import STEP_LENGTH, ZERO, Node, as_node, maximum, part, schedule
from ..._graph.passes.adjoints import jumps
from ..._graph.passes.partial_means import mean_of
from ..._graph.passes.pieces import Pieces
from ..._graph.passes.scripts import Script
from ..._graph.passes.timetable import Entry, Fixing, Timetable
from ..._graph.program import Program
from ..._graph.shifts import Geared
from ..._run.requests import Draft
from .directions import ConditioningDirection

# A central difference along the conditioning direction steps this many standard deviations. Its
# square is a bias, and its inverse magnifies rounding.
_DIRECTION_BUMP = 1e-4
# Of a price's logarithm. The price is then as good as 0, and with much more its mean overflows.
_LARGEST_VARIANCE = 600.0
# Stands for the standard deviation along the direction. It is known at time 0, and so is no input.
_STD = Node(Fixing(0.0, 0))


class FixingSource(IntEnum):
    """The kind of quantity that a conditional mean's fixing reads.

    A `Fixing.source` is this value times the number of assets, plus the asset's index.
    """

    COORDINATE = 0
    NUDGED = 1  # the coordinate just after a nudge
    DISCOUNT = 2  # the discount's exponent, if that is a state
    VARIANCE = 3  # the variance so far of the noise that is withheld from the only asset
    BROWNIAN = 4  # the Brownian factor that drives that noise


class ConditionalMeans:
    """The rewards' and controls' means along a conditioning direction, as formulas of fixings.

    Attributes:
        formulas: those of `count` rewards, and then those of the controls.
        whole: whether they integrate out all of the price's own noise. Its factor is then not
            drawn.
        std: the standard deviation along the direction, which only `rescaled` formulas read.
        pieces: what the formulas are the means of, if they are to be `rescaled`.
    """

    def __init__(
        self, formulas: Sequence[Node], count: int, horizon: float, whole: bool, std: float = 1.0
    ) -> None:
        self.formulas, self.count, self.horizon, self.whole = formulas, count, horizon, whole
        self.std, self.pieces = std, list[Pieces]()
        order = Graph(formulas, {}).order
        self.jumps = any(jumps(node.op) or type(node.op) is Call for node in order)
        self.fixings = [node.op for node in order if type(node.op) is Fixing]
        self.times = np.array(sorted({0.0, *(fixing.time for fixing in self.fixings), horizon}))
        self._singles: dict[int, ConditionalMeans] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        formulas = flattened(self.formulas)
        return _unpickled, (formulas, self.count, self.horizon, self.whole, self.std)

    def rescaled(self, factor: float) -> ConditionalMeans:
        """Return the means if every loading were this many times as large.

        That is the same as a direction with this standard deviation, so the pieces stay.
        """
        rescaled = object.__new__(ConditionalMeans)
        vars(rescaled).update(vars(self._of_any_std), std=factor, _singles={})
        rescaled.timetable = self._of_any_std.timetable
        return rescaled

    @cached_property
    def _of_any_std(self) -> ConditionalMeans:
        formulas = [mean_of(pieces, None, _STD) for pieces in self.pieces]
        return ConditionalMeans(formulas, self.count, self.horizon, self.whole)

    @cached_property
    def timetable(self) -> Timetable:
        last = len(self.times) - 1
        entries = [Entry(last, k, node) for k, node in enumerate(self.formulas)]
        days = {t: k for k, t in enumerate(self.times.tolist())}
        return Timetable(entries, days, len(entries), clears=False)

    def only(self, entry: int) -> ConditionalMeans:
        if self.count > 1 and entry not in self._singles:
            formulas = [self.formulas[entry]]
            self._singles[entry] = ConditionalMeans(formulas, 1, self.horizon, self.whole, self.std)
        return self._singles.get(entry, self)


def _unpickled(formulas: Flat, *rest: Any) -> ConditionalMeans:
    return ConditionalMeans(rebuilt(formulas), *rest)


def write_means(
    draft: Draft, means: ConditionalMeans, direction: ConditioningDirection
) -> list[Node]:
    """Write the conditional means into the draft, and return a node for each of their formulas.

    Let u be the standard normal along the conditioning direction. Gaussian assets' loadings on u
    depend on their vols and correlation, but the formulas hold them as plain numbers, which a
    reverse pass cannot see. A change in a loading adds u times that change to a fixing, and
    E[u f(u)] = E[f'(u)] by Stein's lemma. So for derivatives in those arguments, each formula is
    averaged over a small step to each side along the direction. There a loading's change counts by
    the inverse of that step, with opposite signs on the two sides.
    """
    draft.follows_history = False  # since the history is in the formulas already
    slots, coordinates = draft.program.columns or (), draft.coordinates
    if draft.model.withholds or all(slot.name not in ("vol", "correlation") for slot in slots):
        return _means_at(draft, means, coordinates)
    geared = [Node(Geared(_DIRECTION_BUMP**-2), node) for node in _loadings(draft, direction)]
    pairs = [(x, _DIRECTION_BUMP * node) for x, node in zip(coordinates, geared, strict=True)]
    ups = _means_at(draft, means, [x + offset for x, offset in pairs])
    downs = _means_at(draft, means, [x - offset for x, offset in pairs])
    return [(up + down) * (1 / 2) for up, down in zip(ups, downs, strict=True)]


def _means_at(draft: Draft, means: ConditionalMeans, coordinates: Sequence[Node]) -> list[Node]:
    """Return the formulas' values if the assets had these coordinates."""
    program, withheld = draft.program, draft.dynamics.withheld
    sources_read = {fixing.source for fixing in means.fixings}
    if withheld is not None:  # whose variance, and so its share of the drift, stops at a cap
        excess = maximum(withheld.variance - _LARGEST_VARIANCE, 0)
        coordinates = [x + excess * (1 / 2) for x in coordinates]
        withheld = withheld._replace(variance=withheld.variance - excess)
    sources = list(coordinates)
    for source, x in enumerate(draft.coordinates, FixingSource.NUDGED * len(coordinates)):
        sources.append(program.first_step(x) if source in sources_read else ZERO)
    sources.append(ZERO if program.ledger.exponent is None else program.ledger.exponent)
    if withheld is not None:
        sources += [withheld.variance, ZERO if means.whole else withheld.brownian]
    return scripted(program, means, sources)


def scripted(program: Program, means: ConditionalMeans, sources: Sequence[Node]) -> list[Node]:
    """Write the formulas into the program, given what their fixings read, and return them."""
    days = np.zeros(len(program.dates), np.intp)
    days[program.dates.searchsorted(means.times[1:])] = np.arange(1, len(means.times))
    script = Script(means.timetable, days)
    state = program.state(0, script.width)
    starts = means.timetable.starts([ZERO] * len(means.formulas))
    starts = substituted(starts, lambda leaf: as_node(means.std) if leaf.op == _STD.op else leaf)
    program.fuse(state, script, *sources, starts=starts, dates=means.times.tolist())
    return [part(state, k) for k in range(len(means.formulas))]


def _loadings(draft: Draft, direction: ConditioningDirection) -> list[Node]:
    """Return a state for each asset: its coordinate's loading on u so far."""
    program, mixing = draft.program, draft.model.mixing
    nodes = np.append(0, program.dates)
    rates = np.diff(direction.moved(nodes), axis=0) / np.diff(nodes)[:, None]
    mixed = rates if mixing is None else np.einsum("ik,sk->si", mixing, rates)

    def duals() -> Floats:
        assert mixing is not None
        return np.linalg.solve(mixing.T, rates.T).T.copy()

    noises = program.correlated([schedule(column.copy()) for column in mixed.T], duals)
    role, program.role = program.role, Role.MODEL
    loadings = [program.state(0) for _ in noises]
    for loading, signal, noise in zip(loadings, draft.dynamics.signals, noises, strict=True):
        assert signal.vol is not None
        update = program.previous(loading) + signal.vol * noise * STEP_LENGTH
        program.update(loading, update, idles=True)
    program.role = role
    return loadings
