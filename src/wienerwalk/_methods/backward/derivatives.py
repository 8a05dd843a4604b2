"""The forward pass, which gives a price's derivatives in all the model's arguments at once.

With the answers to its choices fixed, backward induction is linear. So its transpose takes the
discounted density forwards, and the two together give the derivative in every coefficient.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._base.curves import Curve
from ..._models.arguments import Argument, local_vols_of, table_of
from ..._models.dividends import numbers_on
from .dates import Stages
from .induction import Induction
from .states import Day

_OF_DIVIDENDS = ("cash", "fraction")


class _Delayed(NamedTuple):
    """A flow that is settled on one date and paid on a later one, with its present value."""

    settled: float
    paid: float
    worth: float


def derivatives(solved: Induction, arguments: Sequence[Argument]) -> list[Floats]:
    """Return the derivatives in each argument's values, from an induction that `keeps`."""
    if not arguments:
        return []
    in_rates, in_dividends, delayed = _forward(solved)
    market, slopes = solved.layout.market, solved.chain.slopes(in_rates)
    found: list[Floats] = []
    for argument in arguments:
        if argument.name == "vol" and argument.fits:  # quotes act through the fit alone
            found.append(np.zeros(argument.size))
            continue
        if argument.name in _OF_DIVIDENDS:
            (dividends,) = market.problem.description.drops
            numbers = numbers_on(dividends, market.motion.dates)[1:]
            by_day = in_dividends[_OF_DIVIDENDS.index(argument.name), 1:]
            found.append(np.bincount(numbers + 1, by_day, argument.size + 1)[1:].astype(float))
            continue
        found.append(solved.chain.by_argument(slopes, argument))
        if argument.name == "rate":
            table = None if argument.parallel else table_of(market.problem.model, "rate")
            edges = np.array([0, *(table.times[:-1] if isinstance(table, Curve) else ()), np.inf])
            settled, paid, worths = np.reshape(delayed, (-1, 3)).T[:, :, None]
            found[-1] -= (worths * np.diff(edges.clip(settled, paid))).sum(axis=0)
    for argument, direct in zip(arguments, found, strict=True):
        if argument.fits:
            in_local_vols = solved.chain.by_argument(slopes, local_vols_of(argument.fits))
            direct += np.einsum("vc,c", argument.through_fit(0)[1], in_local_vols)
    return found


def _forward(solved: Induction) -> tuple[Floats, Floats, list[_Delayed]]:
    """Return the derivatives in the chain's rates and in the dividends, and the late flows."""
    days, dividends = solved.layout.days, solved.layout.market.dividends
    in_rates, in_dividends = np.zeros(solved.chain.rates.shape), np.zeros((2, len(days)))
    density: Floats = np.zeros(solved.after[0].shape)
    density[solved.chain.centre], answers = solved.today.forward(
        np.ones((1, 1)), solved.gains_today
    )
    delayed = [*_delayed(days[0], solved.today, answers)]
    for k, day in enumerate(days[1:], 1):
        values, gains = solved.before(k, solved.after[k])
        deltas = np.gradient(values, solved.values, axis=0) if day.time in dividends else None
        stepper, (rates, steps, length) = solved.stepper(k - 1), solved.interval(k - 1)
        tape, slopes = np.empty((2 * steps, *values.shape)), np.zeros(rates.shape)
        stepper.back(values, rates, steps, length, tape)
        stepper.forward(density, rates, steps, length, tape, slopes)
        in_rates[:, solved.rows[k - 1]] += slopes
        if deltas is not None:  # more cash acts as a lower price before the dividend would
            by_point = (density * deltas).sum(axis=1) / -dividends[day.time][0]
            in_dividends[:, k] = by_point.sum(), (by_point * solved.values).sum()
        if (date := solved.date(k)) is not None:
            samples, stages = date
            density, answers = stages.forward(samples.to_mesh.transposed_times(density), gains)
            density = samples.from_mesh.transposed_times(density)
            delayed += _delayed(day, stages, answers)
    return in_rates, in_dividends, delayed


def _delayed(day: Day, stages: Stages, densities: list[Floats]) -> Iterator[_Delayed]:
    for stage, flows, density in zip(day.stages, stages.flows, densities, strict=True):
        for time, flow in zip(stage.paid_at if stage else (), flows, strict=False):
            if time > day.time:
                yield _Delayed(day.time, time, float((flow * density).sum()))
