"""Builds a problem's discount factor, exp(-∫ r dt) from the valuation time, as graph nodes."""

from .._base.curves import Curve, integral, value_after
from .._graph.graph import Role
from .._graph.ledger import Ledger
from .._graph.nodes import STEP_LENGTH, TIME, Node, as_node, exp, schedule, where
from .._graph.program import Program
from .._models.description import Dynamics
from .problems import Problem


def open_ledger(problem: Problem, program: Program, dynamics: Dynamics) -> Ledger:
    """Return a ledger with the problem's discount and no cash flows yet.

    A random short rate is integrated by the trapezoidal rule.
    """
    problem = problem.discounted_as or problem
    rate, start, short_rate = problem.description.rate, problem.start, dynamics.rate
    if dynamics.discount is not None:
        return Ledger(start, dynamics.discount)
    if short_rate is not None:
        program.role = Role.RECORD
        return _accrued(program, (program.previous(short_rate) + short_rate) * (1 / 2), None)
    if problem.floating:
        return _accrued(program, schedule(value_after(rate, program.midpoints)), rate)
    if rate == 0:
        return Ledger(start, discount_from=problem.discount)
    if not isinstance(rate, Curve):
        return Ledger(start, exp(rate * start + -rate * TIME), as_node(rate), problem.discount)
    rates, dates = value_after(rate, program.midpoints), program.dates
    offsets = integral(rate, start) - integral(rate, dates) + rates * dates
    discount = exp(schedule(offsets) + schedule(-rates) * TIME)
    return Ledger(start, discount, schedule(rates), problem.discount)


def _accrued(program: Program, rate: Node, table: object) -> Ledger:
    """Return a ledger whose discount accrues step by step.

    Its exponent is a state with the role of a record, so that it also follows observed paths.
    """
    program.role = Role.RECORD
    rate, exponent = program.shifted(rate, "rate", table=table), program.state(0)
    accrued = where(program.start < TIME, rate * STEP_LENGTH, 0)
    program.update(exponent, program.previous(exponent) - accrued, idles=True)
    return Ledger(program.start, exp(exponent), rate, exponent=exponent)
