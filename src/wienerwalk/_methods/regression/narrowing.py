"""Decides how much to spend on a bracket, and whether on its rule, martingale or samples."""

from collections.abc import Callable
from typing import NamedTuple

from ..._base.machine import NotEnoughMemory
from ..._run.costs import SECOND
from ..._run.sampling import whole_blocks
from .brackets import AIM, SMALL_PART, Bracket

_DEFAULT_WIDTH = 1e-3  # with no width given, the aim is this share of the value
_DEFAULT_SHARE = 1 / 3  # the extra work for that aim is at most this share of the work so far
_WORK_FOR_SEVERAL = 1.5 * SECOND  # several assets train quickly, and may always take this much
_CONTRACT_WIDTH = 5e-4  # a contract's aim is narrower, since its value is often mostly principal
_WORK_FOR_CONTRACTS = 15 * SECOND  # its many fixings make even a short nested run take seconds
_WORTHWHILE = 0.8  # more work or a larger fit must promise to cut the width or work to this share
_MOST_WORK = 150 * SECOND  # the limit for a given width: a few minutes on one thread
_TRAINING_SHARE = 1 / 3  # another fit may take this share of the work left, or of the samples'
_GROWTH = 4  # the next fit has this many times the paths or nodes, if memory allows
_LEAST_GROWTH = 1.5  # if memory allows less growth than this, no larger fit is tried


class Effort(NamedTuple):
    """The size of a fit: its training paths (None for the default), and a factor on its nodes."""

    paths: int | None
    nodes: int = 1


def by_default(bracket: Bracket) -> Bracket:
    """Narrow the bracket as far as a little more work allows, and return it.

    That work is a share of the work so far. Contracts and several assets get allowances of their
    own, unless the user has sized the fresh sample.
    """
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
    """Return a bracket that reaches the width, or else the narrowest within the limits.

    `start` trains a fit and begins its bracket. Larger fits are tried while they pay, and the rest
    of the work goes on samples. The training paths may grow only if `paths` is None, and the nodes
    only if `may_refine` is true.
    """
    effort, limit = Effort(paths), _MOST_WORK  # the work of discarded fits comes off the limit
    best = start(effort)
    best.try_nesting(width, limit - best.spent)
    while best.width > width:
        plan = best.plan(width, limit - best.spent)
        larger, growth = _larger(best, effort, width, paths is None, may_refine)
        work = growth * best.training
        pays = plan.width > width or work < _TRAINING_SHARE * plan.work
        if growth < _LEAST_GROWTH or not pays or work > _TRAINING_SHARE * (limit - best.spent):
            break
        try:
            rival = start(larger)
        except NotEnoughMemory:
            break
        rival.try_nesting(width, limit - best.spent - rival.spent)
        work_left = limit - best.spent - rival.spent
        work_ratio = _outlay(rival, width, work_left) / _outlay(best, width, work_left)
        if work_ratio < 1:
            best, rival, effort = rival, best, larger
        limit -= rival.spent
        if work_ratio > _WORTHWHILE:
            break
    while best.width > width:
        plan, spent_before = best.plan(width, limit - best.spent), best.spent
        if plan.width > max(width, AIM * best.width):  # it would not even come noticeably nearer
            break
        best.follow(plan)
        if best.spent == spent_before:
            break
    return best


def _larger(
    bracket: Bracket, effort: Effort, width: float, may_grow: bool, may_refine: bool
) -> tuple[Effort, float]:
    """Return the next effort to try, and the factor by which it grows the training.

    It has more paths if the rule is the limit, and otherwise more nodes for the martingale.
    """
    fit, rule_gap = bracket.fit, bracket.rule_gap
    room = min(_GROWTH, fit.most_trained / fit.trained)
    rule_limits = rule_gap is not None and rule_gap > SMALL_PART * width
    if may_refine and not (may_grow and rule_limits) and int(room) > 1:
        return Effort(fit.trained, effort.nodes * int(room)), int(room)
    return Effort(whole_blocks(room * fit.trained), effort.nodes), room if may_grow else 1


def _outlay(bracket: Bracket, width: float, most_work: float) -> float:
    """Return the work that is still needed for the width, plus 1 so that it can be a divisor.

    Beyond `most_work`, it is taken to grow like 1/width², as a sample's would.
    """
    if bracket.width <= width:
        return 1.0
    plan = bracket.plan(width, most_work)
    return 1 + (plan.work if plan.width <= width else max(most_work, 1) * (plan.width / width) ** 2)
