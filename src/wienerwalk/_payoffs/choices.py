"""Contracts with choices: their terms as a sheet, and what a regression is to see of their paths.

The engine does not run such a contract, since what it pays depends on the choices. It supplies the
fixings, and as features all that the path alone decides.
"""

from collections.abc import Sequence

import numpy as np

from .._base.clocks import snap
from .._graph import operations as ops
from .._graph.graph import Graph, substituted
from .._graph.nodes import ONE, ZERO, Node, part, where
from .._graph.passes.flags import with_flags
from .._graph.passes.scripts import Script
from .._graph.passes.timetable import Entry, Fixing, Kind, Timetable
from .._graph.program import FLAG, Feature, Program
from .._graph.sheets import Decision, Flow, Sheet
from .statements import Act, Terms

PRIORITIES = {Kind.FLAG: FLAG, Kind.NUMBER: 1.0}
"""The priority, as a regression feature, of each kind of value that a contract remembers."""

_UNDERLYING_PRIORITY = 3.0  # of an index of several assets, which matters more than any one of them
_MOST_UNDERLYINGS = 2
_ROUGH = {ops.MAXIMUM, ops.MINIMUM, ops.ABSOLUTE, ops.WHERE, *ops.JUMPING}


def sheet_of(terms: Terms, program: Program) -> Sheet:
    """Return the terms as a sheet on the program's dates. Past choices were answered no."""
    nodes, horizon, start = np.append(0, program.dates), program.clock.horizon, program.start
    side = 1 if program.ledger.weight >= 0 else -1  # one party's loss is the other's gain
    times = snap([choice.time for choice in terms.choices], nodes, horizon).tolist()
    choices = [
        c._replace(time=t, sign=side * c.sign) for c, t in zip(terms.choices, times, strict=True)
    ]
    answers = [Node(Decision(t, -1 - k)) if t >= start else ZERO for k, t in enumerate(times)]
    offers = (answer for answer, choice in zip(answers, choices, strict=True) if choice.ends)
    paid_at = snap([statement.time for statement in terms.statements], nodes, horizon).tolist()
    flows, declined = [], ONE
    for statement, time in zip(terms.statements, paid_at, strict=True):
        amount = where(declined, statement.amount, 0)
        if statement.act is Act.OFFER:
            taken = next(offers)
            amount, declined = where(taken, amount, 0), where(taken, 0, declined)
        if time >= start:
            flows.append(Flow(time, amount, where(declined, statement.running, 0)))

    def leaf(node: Node) -> Node:
        return answers[-1 - node.op.source] if type(node.op) is Decision else node

    return Sheet(flows, choices).rewritten(lambda formulas: substituted(formulas, leaf))


def enter_choices(terms: Terms, program: Program, sources: list[Node], assets: int) -> Graph:
    """Give the program the contract's sheet and its features, and return the sheet's graph."""
    nodes, weight = np.append(0, program.dates), program.ledger.weight
    dates = snap(terms.fixings, nodes, program.clock.horizon).tolist()
    on_dates = dict(zip(terms.fixings, dates, strict=True))

    def leaf(node: Node) -> Node:
        is_fixing = type(op := node.op) is Fixing
        return Node(Fixing(on_dates[op.time], op.source)) if is_fixing else node  # type: ignore[attr-defined]

    sheet = sheet_of(terms, program)
    sheet.flows = [flow._replace(amount=weight * flow.amount) for flow in sheet.flows]
    program.sheet = sheet = sheet.rewritten(
        lambda formulas: with_flags(substituted(formulas, leaf))
    )
    sheet.sources, graph = sources, Graph(sheet.formulas, {})
    _remember(program, graph, sources)
    for index in _underlyings(graph, assets):
        (now,) = _at_this_node([index], sources)
        program.features.append(Feature(now, _UNDERLYING_PRIORITY))
    return graph


def _at_this_node(formulas: Sequence[Node], sources: list[Node]) -> Sequence[Node]:
    return substituted(formulas, lambda x: sources[x.op.source] if type(x.op) is Fixing else x)


def _remember(program: Program, graph: Graph, sources: list[Node]) -> None:
    """Make a feature of each value that the path alone decides, while a later date needs it."""
    known, chosen, needed = dict[Node, float](), set[Node](), dict[Node, float]()
    for node in graph.order:
        known[node] = max([known[x] for x in node.inputs], default=getattr(node.op, "time", 0.0))
        if type(node.op) is Decision or not chosen.isdisjoint(node.inputs):
            chosen.add(node)
            for x in set(node.inputs) - chosen:
                needed[x] = max(needed.get(x, 0.0), known[node])
    needed = {node: known[node] for node in graph.outputs if node not in chosen} | needed
    times = sorted({0.0, *known.values()})
    numbers = {time: k for k, time in enumerate(times)}
    entries = [Entry(numbers[needed[node]], 0, node) for node in graph.order if node in needed]
    timetable = Timetable([entry._replace(added=True) for entry in entries], numbers, 1)
    nodes = np.append(0, program.dates)
    if len(timetable.kinds) == 1:
        return
    days = np.zeros(len(nodes), np.intp)
    days[nodes.searchsorted(times)] = np.arange(len(times))
    starts = _at_this_node(timetable.starts([ZERO]), sources)
    script = Script(timetable, days[1:])
    state = program.fuse(
        program.state(0, script.width), script, *sources, starts=starts, dates=times
    )
    for register, kind in enumerate(timetable.kinds):
        if kind in PRIORITIES:
            program.features.append(Feature(part(state, register), PRIORITIES[kind]))


def _underlyings(graph: Graph, assets: int) -> list[Node]:
    """Return the first few widest smooth formulas of several assets, such as an index."""
    reads: dict[Node, frozenset[Fixing]] = {}
    for node in graph.order:
        op = node.op
        if type(op) is Fixing and op.source < assets:
            reads[node] = frozenset([op])
        elif (
            op not in _ROUGH and not isinstance(op, Fixing) and all(x in reads for x in node.inputs)
        ):
            fixings = frozenset().union(*(reads[x] for x in node.inputs))
            if len({fixing.time for fixing in fixings}) <= 1:
                reads[node] = fixings
    widest = [
        x
        for node in graph.order
        if node not in reads
        for x in node.inputs
        if len(reads.get(x, ())) > 1
    ]
    by_assets = {frozenset(fixing.source for fixing in reads[x]): x for x in reversed(widest)}
    return list(by_assets.values())[:_MOST_UNDERLYINGS]
