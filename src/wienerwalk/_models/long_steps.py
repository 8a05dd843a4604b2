"""A local vol in long steps, by the quantile function of each step's own law.

Given its start x, a log price after a step is an increasing function of one normal draw: its
quantile function. With that function in a table, one asset has its true law on its dates, however
long the steps and however rough the vol. The normal is the asset's own Brownian increment, so
several assets keep a small bias in their dependence alone, and finer clocks couple tightly.

Where the vol varies much within a step's reach, the move is no longer a function of the Brownian
increment alone. The normal is then turned towards an independent one, by the angle that leaves the
price with its true covariance with its own Brownian motion.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._base.checks import Floats
from .._core import quantiles
from .._graph.fused.tables import EvenTable, LookUp
from .._graph.nodes import ARRIVED, Node, as_node, part, sqrt, where
from .._graph.program import Program, Signal
from .description import Gaussian
from .dividends import Dividend
from .schemes import carry_of, price_of
from .step_tables import Law, Tabulator, Vols, kinds_of_step


@dataclass(frozen=True)
class LongStep:
    """The scheme that steps one price by its tables, on a grid.

    Attributes:
        vol, vols: the local vol, as the model holds it and as a function.
        other: the factor of the independent normal, if the step needs one.
    """

    spot: float
    law: Gaussian
    tabulator: Tabulator
    vol: Any
    vols: Vols
    dividend: Dividend
    asset: int
    other: int | None
    order: ClassVar[float] = 1.0

    def build(self, program: Program, noise: Node) -> tuple[Signal, Node]:
        x, (moves, turns) = program.state(0), self._functions(program)
        before, turned = program.previous(x), noise
        if self.other is not None:
            sine = turns(before, noise)
            turned = sqrt(1 - sine * sine) * noise + sine * program.increments[self.other]
        # A hedge's first move takes no time, and so has the vol at the spot.
        first = float(program.midpoints[program.steps > 0][0])
        vol = as_node(self.vols(first, np.array([self.spot]))[0])
        after = before + where(ARRIVED, moves(before, turned), vol * noise)
        carry = carry_of(program, self.law, self.asset)
        return price_of(program, x, after, self.spot, vol, self.dividend, self.asset), carry

    def _functions(self, program: Program) -> list[Callable[[Node, Node], Node]]:
        """Return the functions of x and the noise that the two tables of a `Law` give."""
        ahead, bumps = program.steps > 0, bool(program.columns)
        times = program.midpoints[ahead]
        carries = np.broadcast_to(self.law.carry_after(times), times.shape)
        kinds = kinds_of_step(self.vol, times, program.steps[ahead])
        numbers, choices = dict[Hashable, int](), [0] * int((~ahead).sum())
        steps: list[tuple[float, Floats, list[Law]]] = []
        for time, carry, (row, gap) in zip(times, carries, kinds, strict=True):
            if (key := (row, carry, gap)) not in numbers:
                numbers[key], terms = len(steps), (time, carry, gap, self.other is not None, bumps)
                steps.append((gap, *self.tabulator.laws(self.vol, self.vols, *terms)))
            choices.append(numbers[key])

        def look_up(order: int, kind: int, *inputs: Node) -> Node:
            tables = []
            for gap, starts, laws in steps:
                xs, root = (starts[0] - math.log(self.spot), starts[1] - starts[0]), math.sqrt(gap)
                zs = -quantiles.FARTHEST_NORMAL * root, quantiles.NORMAL_SPACING * root
                tables.append(EvenTable(laws[order][kind], xs, zs))
            detailed = program.columns is not None and not order
            node = Node(LookUp.of(tables, choices, detailed), *inputs)
            return part(node, 0) if detailed else node

        def function(kind: int, *inputs: Node) -> Node:
            node, asset = look_up(0, kind, *inputs), self.asset
            if not bumps:
                return node
            by_vol, by_carry = look_up(1, kind, *inputs), look_up(2, kind, *inputs)
            node = program.shifted(node, "vol", asset, gain=by_vol)
            node = program.shifted(node, "rate", table=self.law.growth, gain=by_carry)
            return program.shifted(node, "dividend", asset, self.law.leak, gain=-by_carry)

        return [partial(function, kind) for kind in range(len(Law._fields))]
