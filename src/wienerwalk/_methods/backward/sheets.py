"""States a problem on one asset as stages, and as barriers that are watched between them."""

from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import Unsupported
from ..._graph.calls import Call
from ..._graph.nodes import ONE, Node, where
from ..._graph.passes.flags import with_flags
from ..._graph.passes.stages import Stage, staged
from ..._graph.program import Program
from ..._graph.sheets import Choice, Decision
from ..._payoffs.base import Payoff, on_sheet
from ..._payoffs.sheet_writer import SheetWriter, Watch
from ..._run.planning import grid
from ..._run.problems import Problem


class StagedPayoff(NamedTuple):
    """All that backward induction knows of a payoff.

    Attributes:
        dates: those that cut time into the intervals of the `watches`' levels.
    """

    stages: list[Stage]
    choices: list[Choice]
    watches: list[Watch]
    dates: Floats


def staged_payoff(problem: Problem, payoff: Payoff, exercise: Floats | None = None) -> StagedPayoff:
    """Return one of the problem's payoffs in stages, or raise `Unsupported`.

    With `exercise` dates, the holder may take the payoff on any one of those.
    """
    spots = problem.fixed_at or problem.description.spots
    times, values = problem.history or (np.zeros(1), np.array([spots]))
    program = Program(problem.joined(grid(problem, 1)), 1, sampled=False, start=problem.start)
    writer = SheetWriter(program, (times, values[:, 0]))
    if exercise is None:
        writer.pay(problem.horizon, on_sheet(payoff, writer, problem.horizon), ONE)
    else:
        _offer_on(exercise[exercise < problem.horizon].tolist(), payoff, writer, problem)
    sheet = writer.sheet.rewritten(with_flags)
    if exercise is None:
        last, *earlier = reversed(sheet.flows)
        is_alone = writer.contracts == 1 and getattr(last.amount.op, "value", None) == 0
        pays_besides = any(flow.running is None for flow in earlier)
        if pays_besides or not is_alone or any(watch.rebate for watch in writer.watches):
            sheet.flows = [flow._replace(running=None) for flow in sheet.flows]
    stages = staged(sheet, problem.start, False, not problem.description.random_rate)
    if exercise is None and any(type(op) is Call for stage in stages for op, _ in stage.code):
        raise Unsupported("the payoff's function cannot be traced, and so may jump anywhere")
    return StagedPayoff(stages, sheet.choices, writer.watches, program.dates)


def _offer_on(dates: list[float], payoff: Payoff, writer: SheetWriter, problem: Problem) -> None:
    """Enter an offer of the payoff on each date, and the payoff itself if none is taken."""
    if problem.traits.flows:
        raise Unsupported("the payoff has cash flows before it is stopped")
    declined = ONE
    for number, time in enumerate(dates):
        taken = Node(Decision(time, -1 - number))
        amount = where(declined, where(taken, on_sheet(payoff, writer, time), 0), 0)
        writer.sheet.choices.append(Choice(time, 1.0, True))
        writer.pay(time, amount, declined := where(taken, 0, declined))
    last = on_sheet(payoff, writer, problem.horizon)
    writer.pay(problem.horizon, where(declined, last, 0), declined)
