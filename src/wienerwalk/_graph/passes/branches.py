"""The branches pass: a formula's mean over flags that each hold with a given chance.

The pass follows the formula from date to date. At each flag it splits into a *branch* for each
outcome, weighted by that outcome's chance, and it joins branches again once they remember the same.
So the work is that of the contract's states, as in a Markov chain, and not of its paths.

An amount that the result is linear in, such as a sum of missed coupons, is no part of a state. A
branch carries its weight times that amount, and joined branches add those up.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Container, Hashable, Mapping, Sequence
from typing import NamedTuple

from ..._base.mistakes import Unsupported
from .. import operations as ops
from ..graph import Graph
from ..nodes import Node, constant_value
from .adjoints import jumps
from .ranges import Range, ranges
from .simplify import Nodes
from .timetable import Fixing

_JOINS = (ops.MULTIPLY, ops.MINIMUM, ops.MAXIMUM)  # "and", "and" and "or", between flags
_MOST_STEPS = 60_000  # nodes times branches: more would take seconds to compile, and be slow to run


class Switch(NamedTuple):
    """Flags that change one after another as one quantity rises, independently of other switches.

    Attributes:
        flags: in that order, each with whether it holds above its own level or below.
        chances: for each of them, the chance that the quantity is above its level.
    """

    flags: list[tuple[Node, bool]]
    chances: list[Node]


class _Branch(NamedTuple):
    """One state: its `weight`, the `values` that make it up, and its weight times each amount."""

    weight: Node
    values: dict[Node, Node]
    moments: dict[Node, Node]


def mean_over_branches(formula: Node, switches: Sequence[Switch]) -> Node:
    """Return the formula's mean over the switches, or raise `Unsupported` if that is too long."""
    graph = Graph([formula], {})
    switch_of = _fused(graph, switches)
    dates: dict[Node, float] = {}
    random: dict[Node, list[Node]] = {}  # each node that depends on a flag, and its inputs that do
    for node in graph.order:
        own = node.op.time if type(node.op) is Fixing else 0.0
        dates[node] = max([own, *map(dates.__getitem__, node.inputs)])
        if node in switch_of:
            random[node] = []
        elif inputs := [x for x in node.inputs if x in random]:
            random[node] = inputs
    terms, bounds = _terms(graph, random), ranges(graph)
    is_amount = _amounts(random, terms, bounds)
    order = _soonest([node for node in random if node in is_amount], random, switch_of, dates)
    chain = _Chain(_ceilings(order, terms, bounds))
    reads = Counter(x for node in order for x in random[node])

    total, steps = chain.zero, 0
    for node in [term for term in terms if term not in random] + order:
        if node in switch_of and node not in chain.branches[0].values:
            chain.split(switch_of[node])
        elif node in random and node not in switch_of:
            chain.work_out(node, is_amount[node])
        if node in terms:
            share = chain.mean(node) if node in random else node
            total = chain.add(total, chain.times(chain.nodes.constant(terms[node]), share))
        reads.subtract(random.get(node, ()))
        chain.forget([x for x in (node, *random.get(node, ())) if not reads[x]])
        if (steps := steps + len(chain.branches)) > _MOST_STEPS:
            raise Unsupported("the payoff's triggers lead to too many states", node.place)
    return total


def _fused(graph: Graph, switches: Sequence[Switch]) -> dict[Node, Switch]:
    """Return each flag's switch, with one in place of any two that only their worst or best reads.

    The worst of two independent quantities is above a level with the product of their chances.
    """
    switch_of = {flag: switch for switch in switches for flag, _ in switch.flags}
    readers = {x: node for node in graph.order for x in node.inputs if graph.uses[x] == 1}
    for node in graph.order:
        if node.op not in _JOINS or not all(x in switch_of for x in node.inputs):
            continue
        one, other = (switch_of[x] for x in node.inputs)
        if one is other or len(one.flags) != len(other.flags):
            continue
        flags, is_worst = [], set()
        for (x, x_above), (y, y_above) in zip(one.flags, other.flags, strict=True):
            join = readers.get(x)
            if (
                join is not None
                and join is readers.get(y)
                and join.op in _JOINS
                and x_above == y_above
            ):
                flags.append((join, x_above))
                is_worst.add((join.op is ops.MAXIMUM) != x_above)
        if len(flags) == len(one.flags) and len(is_worst) == 1:
            pairs = zip(one.chances, other.chances, strict=True)
            both = Switch(flags, [p * q if True in is_worst else p + q - p * q for p, q in pairs])
            for flag, _ in (*one.flags, *other.flags):
                del switch_of[flag]
            switch_of.update((flag, both) for flag, _ in flags)
    return switch_of


def _soonest(
    order: list[Node],
    random: Mapping[Node, list[Node]],
    switch_of: Mapping[Node, Switch],
    dates: Mapping[Node, float],
) -> list[Node]:
    """Return the nodes with the switches in order of date, and each other as soon as it can be."""
    turns: dict[int, int] = {}
    for flag in sorted(filter(switch_of.__contains__, order), key=dates.__getitem__):
        turns.setdefault(id(switch_of[flag]), len(turns))
    turn_of: dict[Node, int] = {}
    for node in order:
        own = [turns[id(switch_of[node])]] if node in switch_of else []
        turn_of[node] = max(own + [turn_of[source] for source in random[node]])
    return sorted(order, key=turn_of.__getitem__)


def _terms(graph: Graph, random: Container[Node]) -> dict[Node, float]:
    """Return the graph's output as a sum: each term, and its coefficient."""
    coefficients, terms = defaultdict(float, {graph.outputs[0]: 1.0}), {}
    for node in reversed(graph.order):
        if node not in coefficients:
            continue
        factor = constant_value(node.inputs[0]) if node.op is ops.MULTIPLY else None
        if node in random and node.op is ops.ADD:
            for source in node.inputs:
                coefficients[source] += coefficients[node]
        elif node in random and factor is not None:
            coefficients[node.inputs[1]] += factor * coefficients[node]
        else:
            terms[node] = coefficients[node]
    return terms


def _amounts(
    random: Mapping[Node, list[Node]], terms: Container[Node], bounds: Mapping[Node, Range]
) -> dict[Node, bool]:
    """Return, for each random node that the terms need, whether they are linear in it."""
    is_amount = {node: True for node in random if node in terms}
    for node in reversed([*random]):
        if node not in is_amount:
            continue
        linear: Sequence[int] = ()  # the places of the inputs in which the node is linear
        if not random[node]:
            pass  # it is a flag
        elif node.op is ops.ADD:
            linear = (0, 1)
        elif node.op is ops.WHERE:
            linear = (1, 2)
        elif node.op is ops.DIVIDE:
            linear = (0,)
        elif node.op is ops.MULTIPLY:
            first, second = node.inputs
            is_factor = second not in random or (first in random and bounds[second].flag)
            linear = (0,) if is_factor else (1,)
        is_amount[node] &= bool(linear)
        for place, source in enumerate(node.inputs):
            if source in random:
                is_linear = is_amount[node] and place in linear
                is_amount[source] = is_amount.get(source, True) and is_linear
    return is_amount


def _ceilings(
    order: Sequence[Node], terms: Container[Node], bounds: Mapping[Node, Range]
) -> dict[Node, float]:
    """Return, for each count that is only compared with levels, a value beyond all of those.

    A count that has reached it stays there, since higher ones would have the same future.
    """
    ceilings = {node: math.inf for node in order if node in terms}
    for node in reversed(order):
        own, levels = ceilings.get(node, math.inf), [*map(constant_value, node.inputs)]
        for place, source in enumerate(node.inputs):
            other, ceiling = bounds[node.inputs[place - 1]], math.inf
            level = levels[place - 1]
            if node.op in (ops.LESS, ops.LESS_EQUAL, ops.EQUAL) and level is not None:
                ceiling = abs(level) + 1
            elif (
                (node.op is ops.ADD and other.low >= 0)
                or (node.op is ops.MULTIPLY and other.flag)
                or (node.op is ops.WHERE and place > 0)
            ):
                ceiling = own
            ceilings[source] = max(ceilings.get(source, 0.0), ceiling)
    return ceilings


class _Chain:
    """The branches, as far as the formula has been followed."""

    def __init__(self, ceilings: Mapping[Node, float]) -> None:
        self.nodes, self._ceilings = Nodes(), ceilings
        self.zero, self._one = self.nodes.constant(0.0), self.nodes.constant(1.0)
        self.branches = [_Branch(self._one, {}, {})]

    def add(self, x: Node, y: Node) -> Node:
        return self.nodes.apply(ops.ADD, x, y)

    def times(self, x: Node, y: Node) -> Node:
        return (
            self.zero if x is self.zero or y is self.zero else self.nodes.apply(ops.MULTIPLY, x, y)
        )

    def _value(self, branch: _Branch, node: Node) -> Node:
        return (
            self.nodes.leaf(node)
            if type(node.op) is ops.Constant
            else branch.values.get(node, node)
        )

    def _moment(self, branch: _Branch, node: Node) -> Node:
        if node in branch.moments:
            return branch.moments[node]
        return self.times(branch.weight, self._value(branch, node))

    def mean(self, node: Node) -> Node:
        total = self.zero
        for branch in self.branches:
            total = self.add(total, self._moment(branch, node))
        return total

    def split(self, switch: Switch) -> None:
        """Replace each branch by one for each number of levels that the quantity may be above."""
        minus_one, branches = self.nodes.constant(-1.0), []
        chances = [self._one, *switch.chances, self.zero]
        for passed in range(len(chances) - 1):
            chance = self.add(chances[passed], self.times(minus_one, chances[passed + 1]))
            flags = {
                flag: self._one if (k < passed) == holds_above else self.zero
                for k, (flag, holds_above) in enumerate(switch.flags)
            }
            for weight, values, moments in self.branches:
                shares = {node: self.times(chance, moment) for node, moment in moments.items()}
                branches.append(_Branch(self.times(chance, weight), values | flags, shares))
        self.branches = branches

    def work_out(self, node: Node, is_amount: bool) -> None:
        for branch in self.branches:
            if is_amount:
                branch.moments[node] = self._amount(branch, node)
            else:
                branch.values[node] = self._exactly(branch, node)

    def _exactly(self, branch: _Branch, node: Node) -> Node:
        inputs = [self._value(branch, source) for source in node.inputs]
        if node.op is ops.MULTIPLY:
            value = self.times(*inputs)
        else:
            value = self.nodes.apply(node.op, *inputs, place=node.place)
        if (number := constant_value(value)) is not None:
            return self.nodes.constant(min(number, self._ceilings.get(node, math.inf)))
        if jumps(node.op):
            raise Unsupported("a trigger reads an amount that earlier triggers decide", node.place)
        return value

    def _amount(self, branch: _Branch, node: Node) -> Node:
        first, second, *_ = node.inputs
        if node.op is ops.ADD:
            return self.add(self._moment(branch, first), self._moment(branch, second))
        if node.op is ops.WHERE:
            choices = (self._moment(branch, source) for source in node.inputs[1:])
            return self.nodes.apply(ops.WHERE, self._value(branch, first), *choices)
        if node.op is ops.MULTIPLY and second in branch.moments:
            first, second = second, first
        moment, factor = self._moment(branch, first), self._value(branch, second)
        if node.op is ops.MULTIPLY or moment is self.zero:
            return self.times(moment, factor)
        return self.nodes.apply(ops.DIVIDE, moment, factor)

    def forget(self, spent: Sequence[Node]) -> None:
        """Drop the nodes that nothing more reads, and join the branches that are then alike."""
        shrinks = any(node in self.branches[0].values for node in spent)
        for branch in self.branches:
            for node in spent:
                branch.values.pop(node, None)
                branch.moments.pop(node, None)
        if not shrinks:
            return
        joined: dict[Hashable, _Branch] = {}
        for branch in self.branches:
            state = tuple(map(id, branch.values.values()))
            if (twin := joined.get(state)) is not None:
                moments = {k: self.add(x, branch.moments[k]) for k, x in twin.moments.items()}
                branch = _Branch(self.add(twin.weight, branch.weight), twin.values, moments)
            joined[state] = branch
        self.branches = list(joined.values())
        if len(joined) == 1:
            self.branches = [self.branches[0]._replace(weight=self._one)]
