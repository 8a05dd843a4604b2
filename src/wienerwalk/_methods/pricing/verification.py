"""Checks of a valuation's shortcuts against plainer ways to the same figures, on the same problem.

Each check takes a small share of the valuation's work, and so catches only gross faults: an adjoint
that misses an argument, bumps that are wider than the payoff's features, or clocks that all agree
because none is fine enough to see something.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from ..._base.checks import TINY, Floats
from ..._base.clocks import count_steps
from ..._base.layouts import Layout
from ..._base.mistakes import FailedCheck, Unsupported
from ..._base.streams import Purpose, subkey
from ..._core.lanes import BLOCK
from ..._models.base import Model
from ..._models.roughness import Roughness
from ..._run.compiled import Moves
from ..._run.planning import Resolution, grid
from .designs import Design
from .levels import Level
from .multilevel import Multilevel
from .requests import CompiledSampling
from .walks import CoupledWalk, CoupledWalks, coupling

Allowances = dict[str, Floats]
"""For each group of figures, a further error that a check has measured."""

_SHARE_OF_WORK = 0.05  # the share of the valuation's work that one check may take
_SIGMAS = 6  # two figures may differ by this many standard errors by chance
_NEGLIGIBLE_GAP = 0.01  # a gap below this share of a group's largest figure is no gross fault

# An adjoint is compared with a difference over the first of these shares of each argument's scale.
# A path may happen to cross a kink within that step, so the check fails only if both steps fail.
_ADJOINT_STEPS = (1e-5, 1e-8)
_ADJOINT_AGREEMENT = 2e-3  # the two may differ by this share of the derivatives' sizes
# A pathwise derivative over one scale is usually about the payoff's size. If its standard deviation
# is this many times that, the paths are chaotic.
_CHAOTIC_RATIO = 100
_ROUNDING = 1e-11  # the least relative rounding error that a price is taken to have

NARROWER = 8  # bumps are checked against ones this many times smaller

# These are in standard deviations over paths. A gap of one is taken to bias a derivative by this
# many, as it would if it varied over the width of a smooth step.
_BIAS_PER_GAP = 1 / 3
# A mean gap may be 0 by symmetry, as for a digital at the money. The bias is then about the fourth
# power of the width, times these shares of a derivative's standard deviation and of itself.
_USUAL_BIAS_IN_STDS = 0.003
_USUAL_BIAS_SHARE = 0.015
_MOST_HIDDEN_GAP = 0.06  # of the price, for each square of the width

# The far finer clock's first two counts are primes, so that its nodes keep time with no cycle.
_FINE_STEPS_A_YEAR = 367  # about a step a day
_FINE_STEPS = 2053  # the fewest in all, however short the horizon
_FINE_STEPS_WITH_MEMORY = 512  # fewer for a rough model, whose steps cost more as they multiply
_MOST_FINE_STEPS = 2**14  # this limits the cost over a long horizon
# The levels' standard deviations should only fall. One that is this many times the largest before
# it shows something that the coarser clocks missed.
_UNFORESEEN_STD_RATIO = 8

_LAST_COARSE_LEVEL = 2  # the last of the levels that every extrapolation has, and mostly rests on
# An error of some share in the vol is taken to move a price by at least this times that share of
# the payoff's standard deviation, even if its net vega is 0.
_LEAST_EFFECT = 0.2
# A derivative is taken to be off by at least this many times that share of itself, since a harmonic
# mean also rises faster with the vol than the vol does.
_EFFECT_ON_DERIVATIVES = 2


def check_adjoint(
    design: Design,
    direction: Mapping[str, Floats],
    moved: Callable[[float], tuple[CompiledSampling, Moves]],
    key: int,
    threads: int,
) -> None:
    """Raise `FailedCheck` unless the adjoint matches a finite difference on one block of paths.

    Both are taken along `direction`, which has a weight for each column of some groups. Given a
    step along it, `moved` returns the compiled problem after that step, and the moves of its spots.
    Raise `Unsupported` if the paths are so chaotic that pathwise derivatives are of no use.
    """
    task, count = design.level(0, key).task, len(design.problem.entries)
    rounding = max(_ROUNDING, design.problem.rounding)
    for attempt, step in enumerate(_ADJOINT_STEPS):
        walks = []
        for weight, (compiled, moves) in ((1 / step, moved(step)), (-1 / step, (design.first, ()))):
            options = coupling(compiled, task.times) | {"nudge": np.zeros(compiled.model.factors)}
            walks.append(walk := CoupledWalk(compiled, options, moves))
            for entry, reward in enumerate(compiled.rewards):
                walk.add(entry, weight, reward)
        centres = np.zeros(count if task.centres.size else 0)
        plain = CoupledWalks(walks, Layout(price=count), None, task.points, task.times, centres)
        differences, sample = (sampler(key, attempt, BLOCK, threads) for sampler in (plain, task))

        def along(columns: Floats, weigh: Callable[[Floats], Floats] = np.abs) -> Floats:
            rows = (columns[task.layout[n]].reshape(count, -1) * w for n, w in direction.items())
            return np.asarray(sum(weigh(row).sum(axis=1) for row in rows))

        slopes, prices = along(sample.mean, np.asarray), task.layout["price"]
        sizes = np.abs(sample.mean[prices]) + np.sqrt(sample.squares[prices] / BLOCK)
        stds = np.sqrt(differences.squares / BLOCK)
        if design.direction is None and (stds > _CHAOTIC_RATIO * sizes).any():
            raise Unsupported("nearby paths soon part, so that the derivative along each is wild")
        allowed = _ADJOINT_AGREEMENT * (along(sample.mean) + stds) + rounding * sizes / step
        if not (wrong := np.flatnonzero(np.abs(slopes - differences.mean) > allowed)).size:
            return
    raise FailedCheck(
        f"along a random direction of the arguments it gives {slopes[wrong[0]]:.6g}, and a "
        f"difference on the same paths {differences.mean[wrong[0]]:.6g}"
    )


def _sampled(multilevel: Multilevel, level: Level, share: float = _SHARE_OF_WORK) -> Level:
    """Return the level, grown to at most this share of the estimator's work, or to one block."""
    blocks = share * multilevel.work / level.cost / BLOCK
    multilevel.grow(level, BLOCK * 2 ** int(math.log2(max(blocks, 1))))
    return level


def _gaps(
    multilevel: Multilevel, name: str, other: Floats, error: Floats, clock_bias: Floats
) -> Floats:
    """Return the distance of `other` from the estimator's figures, or 0 where it is excusable.

    A distance is excused by sampling error, by `clock_bias`, or by being negligible.
    """
    value, own_error = multilevel.total(name).figure
    distance, negligible = np.abs(other - value), _NEGLIGIBLE_GAP * np.abs(value).max()
    allowed = _SIGMAS * np.hypot(error, own_error) + clock_bias + negligible
    return np.where(distance > allowed, distance, 0.0)


def gaps_to_smaller_bumps(multilevel: Multilevel, key: int) -> Allowances:
    """Return how far the derivatives move with far smaller bumps, or 0 where they agree."""
    design, first, plan = multilevel.design, multilevel.first, multilevel.design.plan
    number = last = len(multilevel.levels) - 1
    most_work = 2 * _SHARE_OF_WORK * multilevel.work
    while number and multilevel.levels[number].cost * BLOCK > most_work:
        number -= 1
    small = Resolution(plan.resolution(number).clock, plan.resolution(last).nudge / NARROWER)
    level = _sampled(multilevel, design.sample_of(small, None, subkey(key, Purpose.CHECK, 1)))
    # Fewer paths then straddle a kink or a jump, and each counts for more.
    growth = (plan.first.nudge / small.nudge) ** max(design.study.sharpness(design), 1)
    allowances = {}
    for name in design.study.sizes:
        value, error = level.figure(name, first.outlier(name) * growth)
        error = np.maximum(error, design.study.least_error(name, design, first) * growth)
        clock_bias = multilevel.moves_after(name, max(number - 1, 0)) if plan.steps else 0 * value
        allowances[name] = _gaps(multilevel, name, value, error, clock_bias)
    return allowances


def effects_of_smoothing(multilevel: Multilevel) -> Allowances:
    """Return how far each derivative may be off because the triggers are smoothed.

    A derivative's bias is the derivative of the mean gap. Both the gap and the derivative's noise
    come from the paths near a level, so their standard deviations give the one the other's units.

    Where a barrier counts by its chance of survival, the gap has the noise of the true touches too.
    A gap that this hides may then move a derivative by as large a share as it does the price.
    """
    first, study = multilevel.first, multilevel.design.study
    gaps = np.abs(first.figure("gap").value) / np.maximum(first.path_std("gap"), TINY)
    effects, usual = {}, study.width**4 * (first.path_std("gap") > 0)
    hidden = first.figure("gap").error / np.maximum(np.abs(first.figure("price").value), TINY)
    hidden = np.minimum(hidden, _MOST_HIDDEN_GAP * study.width**2)
    hidden *= bool(multilevel.design.problem.traits.bridges)
    for name, size in study.sizes.items():
        stds, values = first.path_std(name), first.figure(name).value
        least = usual.repeat(size) * np.hypot(
            _USUAL_BIAS_IN_STDS * stds, _USUAL_BIAS_SHARE * values
        )
        least = np.maximum(least, hidden.repeat(size) * np.abs(values))
        effects[name] = np.hypot(_BIAS_PER_GAP * gaps.repeat(size) * stds, least)
    return effects


def gaps_to_a_finer_clock(multilevel: Multilevel, key: int) -> Floats:
    """Return how far each price moves on a far finer clock than the last, or 0 if it agrees.

    A function of whole paths may look at a moment that every clock so far takes for another, and a
    model's function may have a cycle that they all meet in the same phase.
    """
    design, problem = multilevel.design, multilevel.design.problem
    last = design.plan.resolution(len(multilevel.levels) - 1)
    steps = min(max(_FINE_STEPS, _FINE_STEPS_A_YEAR * problem.time_left), _MOST_FINE_STEPS)
    steps = _FINE_STEPS_WITH_MEMORY if problem.description.fractional else steps
    if steps <= 2 * count_steps(last.clock, 1, problem.start):
        return np.zeros(1)
    fine = last._replace(clock=grid(problem, steps))
    level = _sampled(multilevel, design.sample_of(fine, last, subkey(key, Purpose.CHECK, 2)))
    (change, error), (value, own_error) = level.figure("price"), multilevel.total("price").figure
    remaining = 2 * multilevel.moves_after("price", len(multilevel.levels) - 2)
    gaps = _gaps(multilevel, "price", value + change, error, remaining)
    # Extrapolation rests on the coarse levels, and is void if a finer one sees what they did not.
    stds = np.array([sample.path_std("price") for sample in (*multilevel.levels[1:], level)])
    foreseen = np.maximum(_UNFORESEEN_STD_RATIO * np.maximum.accumulate(stds)[:-1], own_error)
    void = (stds[1:] > foreseen).any(axis=0) | (own_error == 0)
    changes, errors = multilevel.changes("price")
    distance = multilevel.first.figure("price").value + changes.sum(axis=0) + change - value
    return np.where(void, np.sqrt(distance**2 + error**2 + (errors**2).sum(axis=0)), gaps)


def _moves_under(multilevel: Multilevel, model: Model, key: int) -> Allowances:
    """Return how far each figure moves on the first clock's paths, under another model."""
    design = multilevel.design
    other = replace(design, problem=design.problem.with_model(model), made={})
    before, after = design.level(0, key), other.level(0, key)
    multilevel.grow(after, _sampled(multilevel, before, _SHARE_OF_WORK / 2).n_paths)
    names = design.study.all_sizes
    return {name: np.abs(after.figure(name).value - before.figure(name).value) for name in names}


def effects_of_the_fit(multilevel: Multilevel, key: int) -> Allowances:
    """Return how far each figure moves if the kernels are fitted afresh."""
    refitted = multilevel.design.problem.description.refitted
    assert refitted is not None
    return _moves_under(multilevel, refitted(), subkey(key, Purpose.CHECK, 4))


def _roughness(multilevel: Multilevel, number: int) -> Roughness:
    """Return the roughness of the local vol, as this level's clock sees it."""
    problem, clock = multilevel.design.problem, multilevel.design.plan.resolution(number).clock
    steps = count_steps(clock, 1, problem.start)
    return Roughness.of(problem.description, problem.start, problem.time_left, steps)


def roughness_of(multilevel: Multilevel) -> Roughness | None:
    """Return how much of the vol's effect lies in features that the coarse clocks step over.

    Return None if the model has no local vol, or if the effect is small beside the price's error.
    """
    if multilevel.design.problem.description.local_vols is None:
        return None
    rough = _roughness(multilevel, _LAST_COARSE_LEVEL)
    effects = rough.shares.max() * multilevel.first.path_std("price")
    return rough if (effects > multilevel.total("price").figure.error / 2).any() else None


def effects_at_the_spots(multilevel: Multilevel) -> Allowances:
    """Return how far gamma and theta may be off, if a vol at its very spot stands out."""
    study = multilevel.design.study
    names = [name for name in study.sizes if name in study.local]
    if not (names and (rough := _roughness(multilevel, _LAST_COARSE_LEVEL)).is_material):
        return {}
    return {
        name: rough.at_the_spots * np.abs(multilevel.total(name).figure.value) for name in names
    }


def effects_of_roughness(multilevel: Multilevel, rough: Roughness, key: int) -> Allowances:
    """Return how far each figure may be off, judged by how it moves when the vols are raised.

    A finer clock sees more of the vol's features, but the extrapolation trusts the coarse ones. So
    a finer clock lowers the allowance only after counting the noise of all the levels up to it, and
    its distance from the limit.
    """
    design, share = multilevel.design, float(rough.shares.max())
    moves = _moves_under(
        multilevel, rough.raised(design.problem.model), subkey(key, Purpose.CHECK, 3)
    )
    finer = range(_LAST_COARSE_LEVEL + 1, len(multilevel.levels))
    unseen = {number: _roughness(multilevel, number).shares.max() / share for number in finer}
    allowances: Allowances = {}
    for name in design.study.all_sizes:
        limit, (changes, errors) = multilevel.total(name).figure.value, multilevel.changes(name)
        effect = moves[name] * rough.of_the_raise
        if name == "price":
            effect = np.maximum(effect, _LEAST_EFFECT * share * multilevel.first.path_std(name))
        else:
            effect = np.maximum(effect, _EFFECT_ON_DERIVATIVES * share * np.abs(limit))
        allowances[name] = effect
        for number, part in unseen.items():
            distance = multilevel.first.figure(name).value + changes[:number].sum(axis=0) - limit
            variance = (part * effect) ** 2 + distance**2 + (errors[:number] ** 2).sum(axis=0)
            allowances[name] = np.minimum(allowances[name], np.sqrt(variance))
        if name in design.study.local and rough.is_material:
            allowances[name] = allowances[name] + rough.at_the_spots * np.abs(limit)
    return allowances
