"""How much to spend on a bracket, and on which of its rule, its martingale and its samples."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..._base.machine import NotEnoughMemory
from ..._run.costs import SECOND
from ..._run.sampling import whole_blocks
from .brackets import Bracket

# With no width given, more is spent to reach this share of the value: at most the next share of
# the work so far. Several assets train quickly on their few steps, and may always take the last.
_DEFAULT_WIDTH, _DEFAULT_SHARE, _WORK_FOR_SEVERAL = 1e-3, 1 / 3, 1.5 * SECOND
# A contract's value is often mostly principal, and its many fixings make even a short run of the
# nested bound take seconds. So it has a width and work of its own.
_CONTRACT_WIDTH, _WORK_FOR_CONTRACTS = 5e-4, 15 * SECOND
_WORTHWHILE = 0.8  # more work or a larger fit must promise to cut the width or the work to this
_NOTICEABLE = 0.95  # of the width: the same for a last round of samples that cannot reach the goal
_MOST_WORK = 150 * SECOND  # for a given width: a few minutes on one thread
_TRAINING_SHARE = 1 / 3  # of the work that is left, that another fit may take
_GROWTH, _LEAST_GROWTH = 4, 1.5  # of a fit's paths or nodes, unless memory allows only the second
_PAYBACK = 3  # a larger fit is tried if the samples would cost this many times its training
_RULE_SHARE = 1 / 4  # of the width: a rule whose own gap is less is not the limit


class Effort(NamedTuple):
    """A fit's training paths, or None for the default, and a multiple of its usual inner nodes."""

    paths: int | None
    nodes: int = 1


def by_default(bracket: Bracket) -> Bracket:
    """Narrowed as far as a little more work allows. If the user has sized the fresh sample, that
    work is in proportion to it."""
    width, work = _DEFAULT_WIDTH * abs(bracket.lower.value), _DEFAULT_SHARE * bracket.spent
    several = bracket.fit.compiled.model.assets > 1
    if bracket.fit.compiled.problem.traits.offers and not bracket.sized:
        width, work = _CONTRACT_WIDTH * abs(bracket.lower.value), _WORK_FOR_CONTRACTS
    elif several and not bracket.sized:
        work = max(work, _WORK_FOR_SEVERAL)
    if bracket.width > width:
        limit = bracket.spent + work
        bracket.try_nesting(width, work)
        plan = bracket.plan(width, limit - bracket.spent)
        if (several or plan.inner) and plan.width <= max(width, _WORTHWHILE * bracket.width):
            bracket.follow(plan)
    return bracket


def to_width(
    start: Callable[[Effort], Bracket], width: float, paths: int | None, may_refine: bool
) -> Bracket:
    """The bracket that reaches the width, or else the narrowest within the limits.

    `start` trains a fit and begins its bracket. Only if `paths` is None may their number grow, and
    only if it `may_refine` may that of the nodes.
    """
    effort, limit = Effort(paths), _MOST_WORK  # less what went on fits that were given up
    best = start(effort)
    best.try_nesting(width, limit - best.spent)
    while best.width > width:
        plan = best.plan(width, limit - best.spent)
        larger, growth = _larger(best, effort, width, paths is None, may_refine)
        work = growth * best.training
        pays = plan.width > width or plan.work > _PAYBACK * work
        if growth < _LEAST_GROWTH or not pays or work > _TRAINING_SHARE * (limit - best.spent):
            break
        try:
            rival = start(larger)
        except NotEnoughMemory:
            break
        rival.try_nesting(width, limit - best.spent - rival.spent)
        left = limit - best.spent - rival.spent
        promise = _outlay(rival, width, left) / _outlay(best, width, left)
        if promise < 1:
            best, rival, effort = rival, best, larger
        limit -= rival.spent
        if promise > _WORTHWHILE:
            break
    while best.width > width:
        plan, before = best.plan(width, limit - best.spent), best.spent
        if plan.width > max(width, _NOTICEABLE * best.width):
            break
        best.follow(plan)
        if best.spent == before:
            break
    return best


def _larger(
    bracket: Bracket, effort: Effort, width: float, may_grow: bool, may_refine: bool
) -> tuple[Effort, float]:
    """More paths if the rule is the limit, and else more nodes for the martingale; and by what
    factor that grows the training."""
    fit, rule_gap = bracket.fit, bracket.rule_gap
    room = min(_GROWTH, fit.most_trained / fit.trained)
    rule_limits = rule_gap is not None and rule_gap > _RULE_SHARE * width
    if may_refine and not (may_grow and rule_limits) and int(room) > 1:
        return Effort(fit.trained, effort.nodes * int(room)), int(room)
    return Effort(whole_blocks(room * fit.trained), effort.nodes), room if may_grow else 1


def _outlay(bracket: Bracket, width: float, most_work: float) -> float:
    """The work that is still needed for the width. Beyond the limit, it is taken to grow as a
    sample's would."""
    if bracket.width <= width:
        return 1.0
    plan = bracket.plan(width, most_work)
    return 1 + (plan.work if plan.width <= width else max(most_work, 1) * (plan.width / width) ** 2)
