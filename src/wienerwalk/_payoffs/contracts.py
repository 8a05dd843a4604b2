"""Payoff scripting: term sheets that are written in plain NumPy.

A contract's function is traced once, which gives a formula in the fixings for each cash flow
(`statements.py`). The trace is checked against runs of the function on plain numbers
(`plain_runs.py`). Its formulas are then laid out by date in a `Timetable`, which the engine
evaluates as a path reaches each date. The contract's value is the sum of its discounted flows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import reduce
from typing import Any

import numpy as np

from .._base import checks
from .._base.checks import Floats
from .._base.clocks import later, snap
from .._base.mistakes import FailedCheck, Place, Unsupported, shows_a_place
from .._base.timelines import Timeline
from .._graph.graph import Flat, Graph, flattened, rebuilt, substituted
from .._graph.nodes import (
    ONE,
    TIME,
    ZERO,
    Node,
    as_node,
    equal,
    maximum,
    minimum,
    part,
    total,
    where,
)
from .._graph.passes.adjoints import jumps
from .._graph.passes.ranges import ranges
from .._graph.passes.scripts import Script
from .._graph.passes.simplify import simplify
from .._graph.passes.timetable import Entry, Fixing, Timetable
from .._graph.program import FLAG, UNSEEN, Feature, Program
from .._graph.tracing.ties import tie_proof
from .._graph.tracing.traces import untraceable
from . import summaries
from .base import Payoff, Signals, build, on_sheet, traits_of
from .baskets import note_basket
from .choices import PRIORITIES, enter_choices, sheet_of
from .plain_runs import DiscountedFlows, PlainRun, check_trace, runs_on_numbers
from .setting import Setting
from .sheet_writer import SheetWriter
from .statements import Act, Statement, Terms, Tracing, trace_terms
from .traits import Traits, combined

# The priority of an offer's stake as a regression feature. The stake follows from the other
# features, but has kinks where they have none.
_STAKE_PRIORITY = 0.3
# This stands for the time of the last offer when there is none. No node has a negative time.
_NEVER = -1.0
# Rough nanoseconds to call a contract's function on one path of plain numbers.
_PLAIN_RUN_COST = 15_000
# Rough nanoseconds for each operation within that call.
_PLAIN_OPERATION_COST = 1_000

_Flow = tuple[Statement, float, Node | float]
"""A statement, the time at which it is settled, and its discount factor."""


@dataclass(frozen=True)
class Contract(Payoff):
    """A term sheet: the cash flows that a function states for one path, in NumPy and Python loops.

    The job's `clock` may be left out, and the horizon is then the contract's last date.

    Args:
        f: takes a `Path`, and calls its `at`, `pay`, `end`, `offer` and `choose`. Each call of a
            job traces it, and checks the trace by running it on a few plain paths. So it should
            keep nothing from one run to the next.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> def forward_start(path):
        ...     path.pay(1, np.maximum(path.at(1) - path.at(0.5), 0))
        >>> round(ww.price(stock, ww.Contract(forward_start), tol=1e-3, rng=0).value, 2)
        6.89
    """

    f: Callable[[Any], Any]

    _timeline = None  # type: Timeline | None

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"Contract takes a function f(path), not {checks.brief(self.f)}.")

    def _in_years(self, timeline: Timeline) -> Payoff:
        return checks.changed(self, _timeline=timeline)

    def _prepared(self, setting: Setting) -> Payoff:
        setting = replace(setting, timeline=self._timeline)
        tracing, assets = self._traced(setting), int(np.prod(setting.shape))
        terms, times = tracing.terms, [statement.time for statement in tracing.terms.statements]
        run = PlainRun(self.f, tracing.reads, times, setting.labels, self._timeline)
        if self._timeline is not None:
            _check_span(terms, self._timeline, setting.horizon)
        try:
            n_paths = check_trace(run, tracing, setting)
            note = f"Checked: the contract's trace, against its function on {n_paths} plain paths."
        except FailedCheck as failure:
            if not (terms.choices or tracing.added_conditions):
                note = "Not used: the contract's trace, in place of its function, because "
                note += str(failure)
                return _PlainContract(terms, assets, repr(self), note, run, tracing.operations)
            # Plain runs know nothing of a choice, and their `+` of conditions is no count.
            note = f"The contract's trace was used, though {failure}"
            checks.warn(
                "The contract's function gives other amounts on plain numbers than on traced "
                "values. Write a count as 1 * a + b, keep a level clear of a sum that may round "
                f"to it, and test no value's type. {note}"
            )
        except Unsupported as reason:
            note = f"The contract's trace could not be compared with its function, as {reason}"
        return _TracedContract(_tie_proof(terms, assets), assets, repr(self), note)

    def _traced(self, setting: Setting) -> Tracing:
        """Trace the function. If it fails only on traced values, the error blames the tracing."""
        try:
            return trace_terms(self.f, setting)
        except Exception as error:
            if not shows_a_place(error) and runs_on_numbers(self.f, setting):
                raise untraceable("This line", Place.of_error(error)) from error
            raise


def _check_span(terms: Terms, timeline: Timeline, horizon: float | None) -> None:
    """Refuse a contract that is over, and warn if it watches days from before its first fixing."""
    last = max([*terms.times_of(*Act), *terms.fixings])
    if horizon is None and last < timeline.elapsed:
        raise ValueError(
            f"The contract's last date, {timeline.shown(last)}, is before today, {timeline.today}. "
            "Nothing is left to value."
        )
    always = any(
        not traits.dated and not traits.windows for traits in map(traits_of, terms.readings)
    )
    if always and 0 < terms.fixings[0] <= timeline.elapsed:
        checks.warn(
            "The contract watches the assets at all times, and so from history's first row, on "
            f"{timeline.shown(0.0)}. Its first fixing is on {timeline.shown(terms.fixings[0])}. "
            "Say when the watch begins, with during=(start, end)."
        )


def _tie_proof(terms: Terms, assets: int) -> Terms:
    """Return the terms, rewritten so that a tied comparison gives the same result as in NumPy."""

    def continuous(leaf: Node) -> bool:
        return type(leaf.op) is Fixing and leaf.op.source < assets

    return _with_formulas(terms, tie_proof(terms.formulas, continuous))


def _with_formulas(terms: Terms, formulas: list[Node]) -> Terms:
    """Return the terms with new formulas, given in the order of `Terms.formulas`."""
    parts = zip(terms.statements, formulas[::2], formulas[1::2], strict=True)
    return terms._replace(statements=[Statement._make((*old[:3], *new)) for old, *new in parts])


def _without_formulas(terms: Terms) -> Terms:
    """Return the terms with constants in place of the formulas, which may be too deep to pickle."""
    return _with_formulas(terms, [ZERO, ONE] * len(terms.statements))


class _Output(IntEnum):
    """The running values that a contract's timetable reports at every node."""

    TOTAL = 0  # the discounted sum of the flows that are settled
    STAKE = 1  # what taking the last offer would add to that sum, less what it would skip
    OFFERED = 2  # the time of that offer
    RUNNING = 3  # 0 once nothing more can be settled


class _TracedContract(Payoff):
    """A contract that holds its traced formulas in place of its function.

    It can therefore be pickled even if the function cannot.
    """

    def __init__(self, terms: Terms, assets: int, text: str, note: str) -> None:
        self.terms, self.assets, self.text, self.note = terms, assets, text, note
        self._timetables: dict[bytes, Timetable] = {}  # shared by all clocks of a problem
        self._own_traits = self._find_traits()

    def __repr__(self) -> str:
        return self.text

    def __reduce__(self) -> tuple[Any, ...]:
        rest, flat = _without_formulas(self.terms), flattened(self.terms.formulas)
        return _unpickled, (rest, flat, self.assets, self.text, self.note)

    def _traits(self) -> Traits:
        return self._own_traits

    def _ends_by_itself(self) -> bool:
        return True

    def _running(self) -> Payoff | None:
        statements, before, last = [], ONE, self._own_traits.last_date
        for statement in self.terms.statements:
            if statement.act is Act.END:
                statements.append(statement._replace(amount=before - statement.running))
                before = statement.running
        return _Running(
            self.with_statements([*statements, Statement(Act.PAY, last, last, before, before)])
        )

    def with_statements(self, statements: list[Statement]) -> _TracedContract:
        terms = self.terms._replace(statements=statements, choices=[])
        return _TracedContract(terms, self.assets, self.text, self.note)

    def _find_traits(self) -> Traits:
        (statements, readings, fixings, choices), issuer = self.terms, self.terms.issuer
        read_traits = [traits_of(reading) for reading in readings]
        inner = combined([Traits(), *read_traits])
        graph = Graph([statement.amount for statement in statements], {})
        offers, payments = tuple(sorted({c.time for c in choices})), self.terms.times_of(*Act)
        barriers = inner.barriers
        if watchers := {self.assets + k for k, traits in enumerate(read_traits) if traits.bridges}:
            barriers += tuple(set(summaries.levels(simplify(graph)[0], watchers)))
        may_jump = inner.jumps or bool(inner.barriers)
        signs = ranges(graph) if offers and not issuer else None
        of_variance = {self.assets + k for k, traits in enumerate(read_traits) if traits.ahead >= 0}
        leaves = (node.op for node in graph.order if of_variance)
        variance_dates = [
            op.time for op in leaves if type(op) is Fixing and op.source in of_variance
        ]
        return replace(
            inner,
            variance_dates=(*inner.variance_dates, *variance_dates),
            dates=inner.dates + fixings,
            payments=payments,
            knocks=(),
            knocks_between=False,
            offers=offers,
            choices=tuple(choice.time for choice in choices),
            chooses=not self.terms.only_stops,
            issuer=issuer,
            flows=True,
            last_date=max(
                *payments, *offers, *fixings, *inner.dates, *np.ravel(inner.windows), 0.0
            ),
            hits=bool(inner.barriers),
            jumps=may_jump or any(jumps(node.op) for node in graph.order),
            cliffs=(),
            notes=(self.note,),
            barriers=barriers,
            bridges=sum(traits.bridges for traits in read_traits),
            nonnegative=signs is not None and all(signs[node].low >= 0 for node in graph.outputs),
        )

    def _sources(self, program: Program, signals: Signals) -> list[Node]:
        """Return the nodes that the fixings read, followed by the present value of 1 paid now."""
        sources = [signal.value for signal in signals]
        program.reading = True
        sources += [build(reading, program, signals) for reading in self.terms.readings]
        program.reading = False
        return [*sources, program.ledger.gate * program.ledger.discount]

    def _on_sheet(self, writer: SheetWriter, time: float) -> Node:
        program, terms = writer.program, self.terms
        dates = dict(zip(terms.fixings, writer.snapped(terms.fixings), strict=True))
        readings: dict[Fixing, Node] = {}

        def leaf(node: Node) -> Node:
            if type(op := node.op) is not Fixing:
                return node
            if op.source == 0:
                return writer.fixing(dates[op.time])
            if op not in readings:
                readings[op] = on_sheet(terms.readings[op.source - 1], writer, dates[op.time])
            return readings[op]

        program.reading = True
        sheet = sheet_of(terms, program).rewritten(lambda nodes: substituted(nodes, leaf))
        program.reading = False
        writer.contracts += 1
        writer.sheet.choices += sheet.choices
        for flow in sheet.flows:
            writer.pay(*flow)
        return ZERO

    def _build(self, program: Program, signals: Signals) -> Node:
        if self._own_traits.chooses or program.wants_sheet:
            graph = enter_choices(self.terms, program, self._sources(program, signals), self.assets)
            if self.assets > 1:
                self._note_summaries(program, signals, graph)
            return ZERO
        ledger, nodes = program.ledger, np.append(0, program.dates)
        timetable, times = self._timetable(program, nodes)
        days = np.zeros(len(nodes), np.intp)
        days[nodes.searchsorted(times)] = np.arange(len(times))
        sources = self._sources(program, signals)

        def at_time_zero(leaf: Node) -> Node:
            return sources[leaf.op.source] if type(leaf.op) is Fixing else leaf

        starts = substituted(timetable.starts([ZERO, ZERO, as_node(_NEVER), ONE]), at_time_zero)
        script = Script(timetable, days[1:])
        state = program.state(0, script.width)
        program.fuse(state, script, *sources, starts=starts, dates=times.tolist())
        paid, stake, offered, running = (part(state, output) for output in _Output)

        ends = bool(self.terms.times_of(Act.END))
        program.features += [Feature(running, FLAG if ends else UNSEEN), Feature(paid, UNSEEN)]
        ledger.running = running if ends else ONE
        for register, kind in enumerate(timetable.kinds):
            if kind in PRIORITIES:
                program.features.append(Feature(part(state, register), PRIORITIES[kind]))
        if self._own_traits.offers:
            ledger.offered, ledger.last_stake = equal(TIME, offered), stake
            paid = paid + (stake := stake * ledger.offered)
            program.features.append(Feature(stake, _STAKE_PRIORITY))
        if self.assets > 1 and program.sampled:  # touches are sampled for a regression
            self._note_summaries(program, signals, timetable.graph)
        ledger.enter(paid)
        return ZERO

    def _note_summaries(self, program: Program, signals: Signals, graph: Graph) -> None:
        """Tell the regression of any best-of, worst-of or basket that the formulas contain."""
        forms = summaries.linear_forms(graph)
        if not program.ranking and (race := summaries.race(graph, forms, self.assets)):
            program.ranking, program.handicaps = race
        if weights := summaries.basket(forms, self.assets):
            note_basket(program, signals, weights)

    def _timetable(self, program: Program, nodes: Floats) -> tuple[Timetable, Floats]:
        """Return the contract's timetable on these nodes, and the time of each of its days."""
        ledger, horizon, statements = program.ledger, program.clock.horizon, self.terms.statements
        paid = snap([statement.time for statement in statements], nodes, horizon)
        known = snap([statement.known for statement in statements], nodes, horizon)
        due = paid >= ledger.start
        offers = due & [statement.act is Act.OFFER for statement in statements]
        if ledger.discount_from is not None and ledger.gate is ONE:
            # A flow counts as soon as it is settled, so its own date needs no node.
            settled = np.maximum(known, np.maximum.accumulate(np.where(offers, paid, 0)))
            discounts = ledger.discount_from(paid)
        else:
            settled, discounts = paid, np.full(len(paid), np.nan)
            if (np.maximum.accumulate(paid * due) > paid)[offers].any():
                raise ValueError(
                    "With a random rate, a payment that is stated before an offer must not be due "
                    "after it, since its worth would not be known then. Move one of the two."
                )
        fixing_times = np.concatenate([[0], self.terms.fixings])
        snapped = snap(fixing_times, nodes, horizon)
        times = np.union1d(snapped, settled[due])
        if (key := np.concatenate([times, due, discounts]).tobytes()) not in self._timetables:
            days = times.searchsorted(snapped).tolist()
            dates = dict(zip(fixing_times.tolist(), days, strict=True))
            dates.update(zip(times.tolist(), range(len(times)), strict=True))
            discount_source, flows = self.assets + len(self.terms.readings), []
            for k in np.flatnonzero(due):
                time, discount = float(settled[k]), float(discounts[k])
                factor = Node(Fixing(time, discount_source)) if np.isnan(discount) else discount
                flows.append((statements[k], time, factor))
            entries = _entries(flows, dates, horizon, minimum if self.terms.issuer else maximum)
            self._timetables[key] = Timetable(entries, dates, len(_Output))
        return self._timetables[key], times


@dataclass(frozen=True)
class _Running(Payoff):
    """Whether a contract goes on, given one that pays 1 at its `endings`.

    The endings before the valuation time always count, and later ones from its ledger's start on.
    """

    endings: _TracedContract

    def _traits(self) -> Traits:
        return replace(traits_of(self.endings), flows=False)

    def _build(self, program: Program, signals: Signals) -> Node:
        # A history need not have a past ending's own date, but has the one on which it was settled.
        statements = self.endings.terms.statements
        past = [x._replace(time=x.known) for x in statements if later(program.start, x.time)]
        with program.undiscounted(program.ledger.start) as to_come:
            build(self.endings, program, signals)
        with program.undiscounted(0.0) as before:
            if past:
                build(self.endings.with_statements(past), program, signals)
        return 1 - total(to_come.totals + before.totals)


class _PlainContract(_TracedContract):
    """A contract whose trace failed its check, so that its function is run on every path.

    The trace still supplies the dates, and the payoffs that the function reads.
    """

    def __init__(
        self, terms: Terms, assets: int, text: str, note: str, run: PlainRun, operations: int
    ) -> None:
        self.run, self.operations = run, operations
        super().__init__(terms, assets, text, note)

    def __reduce__(self) -> tuple[Any, ...]:
        terms = _without_formulas(self.terms)
        return type(self), (terms, self.assets, self.text, self.note, self.run, self.operations)

    def _find_traits(self) -> Traits:
        traits = super()._find_traits()
        return replace(traits, knots=traits.knots + traits.payments, whole_paths=True, jumps=True)

    def _on_sheet(self, writer: SheetWriter, time: float) -> Node:
        raise Unsupported("the contract's trace failed its check")

    def _running(self) -> Payoff | None:
        raise ValueError(f"The contract's flows cannot be told apart by date. {self.note}")

    def _build(self, program: Program, signals: Signals) -> Node:
        times = [*self.terms.fixings, *self.run.times]
        nodes = snap(times, np.append(0, program.dates), program.clock.horizon).tolist()
        node_of = dict(zip(times, nodes, strict=True))
        flows = DiscountedFlows(self.run, program.ledger.start, node_of)
        program.ledger.enter(program.path_function(flows, *self._sources(program, signals)))
        program.python_cost += _PLAIN_RUN_COST + _PLAIN_OPERATION_COST * self.operations
        return ZERO


def _entries(
    flows: list[_Flow], dates: dict[float, int], horizon: float, better: Callable[..., Node]
) -> list[Entry]:
    """Return the timetable's entries, which set the values in `_Output`.

    `better` picks the amount that the party with the offers prefers.
    """
    sums: dict[float, Node] = {}
    choices: dict[float, list[Node]] = {}
    offered: dict[float, Node] = {}
    running: dict[float, Node] = {}
    latest = 0.0
    for statement, time, discount in flows:
        so_far, latest = sums.get(time, ZERO) + statement.amount * discount, max(latest, time)
        if statement.act is Act.OFFER:
            choices.setdefault(time, []).append(so_far)
            offered.setdefault(time, where(statement.running, time, _NEVER))
        else:
            sums[time] = so_far
        running[latest] = statement.running
    entries = []
    if horizon in choices:  # the last choice needs no forecast, so the better amount is paid
        declined = sums.get(horizon, ZERO)
        sums[horizon] = reduce(better, choices.pop(horizon), declined)
        entries.append(Entry(dates[horizon], _Output.STAKE, sums[horizon] - declined))

    entries += [Entry(dates[time], _Output.TOTAL, node, added=True) for time, node in sums.items()]
    for time, nodes in choices.items():
        stake = reduce(better, nodes) - sums.get(time, ZERO)
        entries.append(Entry(dates[time], _Output.STAKE, stake))
        entries.append(Entry(dates[time], _Output.OFFERED, offered[time]))
    shown = ONE
    for time, node in running.items():
        if node is not shown:
            entries.append(Entry(dates[time], _Output.RUNNING, shown := node))
    return entries


def _unpickled(rest: Terms, flat: Flat, *others: Any) -> _TracedContract:
    return _TracedContract(_with_formulas(rest, rebuilt(flat)), *others)
