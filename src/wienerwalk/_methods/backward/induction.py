"""Backward induction on one mesh.

Between dates every state's value V solves the pricing equation

    ∂V/∂t + b ∂V/∂S + a/2 ∂²V/∂S² = r V,

and on a date it becomes the date's flow plus the value of the state that follows. A choice takes
the better answer for its party.
"""

from collections.abc import Hashable

import numpy as np

from ..._base.checks import Flags, Floats
from ..._base.mistakes import Unsupported
from ..._core.diffusion import Steps
from .dates import Samples, Stages
from .generators import Chain
from .layouts import Layout

_CURVE_SAMPLES = 256  # at which a flow that bends is integrated, at refinement level 0
_NEAR = 5.0  # the standard deviations that those cover
_APPROACH = (1e-8, 0.1)  # in deviations: more samples close in on each break, between these
_APPROACH_SAMPLES = 32  # on each side of it, at refinement level 0
_LEAST_CELL = 1e-9  # of the asset's value: a finer mesh would be blurred by rounding
_NO_DROP = (1.0, 0.0)


class Induction:
    """The solution on the mesh of one refinement level.

    Attributes:
        values: the asset's, at the points.
        kinks: the points that are barriers.
        rows: those of the chain's times that belong to each interval between two days.
        after: for each day, the values at the points just after it, shaped (points, states). They
            are kept for the first day, for those with choices, and for all if `keeps`.
        today: the first day's stages, at the spot alone, since what they fix stays fixed.
        figures: the price, delta, gamma and theta.
        spread: the range of the values within a standard deviation of the spot.
    """

    def __init__(self, layout: Layout, refinement: int, keeps: bool = False) -> None:
        market, self.layout, self.refinement = layout.market, layout, refinement
        points, self._steps = layout.points(refinement), layout.steps << refinement
        self.values, self.n_steps = market.values(points), int(self._steps.sum())
        if (np.diff(self.values) <= _LEAST_CELL * np.abs(self.values[1:])).any():
            raise Unsupported("the mesh would be finer than rounding")
        self.kinks = points.searchsorted(layout.barriers)
        times, self.rows = self._coefficient_times()
        self.chain = Chain(market, points, times, refinement)
        self._steppers, self._samples = dict[int, Steps](), dict[Hashable, Samples]()
        self._last_date: dict[Hashable, tuple[Samples, Stages]] = {}
        self.after: dict[int, Floats] = {}
        values = np.zeros((len(points), layout.days[-1].fences.starts[-1]))
        for k, day in reversed([*enumerate(layout.days)]):
            if k < len(layout.gaps):
                self.stepper(k).back(values, *self.interval(k))
            if keeps or not k or any(stage and stage.choice for stage in day.stages):
                self.after[k] = values.copy()
            values = self.before(k, values)[0] if k else values
        self._read_today(np.abs(market.motion.distance(points)) <= 1)

    @property
    def cell_at_spot(self) -> float:
        return float(np.diff(self.values[self.chain.centre - 1 :][:3]).min())

    def _coefficient_times(self) -> tuple[Floats, list[slice]]:
        """Return the times at which the chain is needed, and each interval's rows of them."""
        market, gaps = self.layout.market, self.layout.gaps
        starts = market.motion.dates[:-1]
        if market.field.steady:
            periods = market.changes.searchsorted(starts + gaps / 2)
            _, firsts, rows = np.unique(periods, return_index=True, return_inverse=True)
            return starts[firsts], [slice(row, row + 1) for row in rows.tolist()]
        times = [starts[:1]]
        for start, gap, count in zip(starts, gaps, self._steps, strict=True):
            times.append(start + gap * (np.arange(count) + 1 / 2) / count)
        ends = 1 + self._steps.cumsum()
        return np.concatenate(times), [*map(slice, ends - self._steps, ends)]

    def interval(self, k: int) -> tuple[Floats, int, float]:
        """Return the chain's rates after the k-th day, and the steps' number and length."""
        rates = np.ascontiguousarray(self.chain.rates[:, self.rows[k]])
        return rates, self._steps[k], self.layout.gaps[k] / self._steps[k]

    def stepper(self, k: int) -> Steps:
        """Return what takes the steps from the k-th day to the next, within that day's fences."""
        fences = self.layout.days[k].fences
        if id(fences) not in self._steppers:
            edges = ((self.values[1:] + self.values[:-1]) / 2).searchsorted(fences.levels)
            groups = np.column_stack([fences.starts[:-1], fences.starts[1:], *edges])
            rebates = np.ascontiguousarray(fences.rebates)
            self._steppers[id(fences)] = Steps(groups, fences.touched, rebates, len(self.values))
        return self._steppers[id(fences)]

    def date(self, k: int) -> tuple[Samples, Stages] | None:
        """Return the k-th day's work on this mesh, if it has any. Like days share theirs."""
        day, market, discounts = self.layout.days[k], self.layout.market, self.layout.discounts[k]
        if not day.transitions and day.time not in market.dividends:
            return None
        drop = market.dividends.get(day.time, _NO_DROP)
        if (key := (drop, discounts, *day.transitions)) not in self._last_date:
            breaks = np.unique(np.concatenate([[], *(t.breaks for t in day.transitions)]))
            curved = any(transition.curved for transition in day.transitions)
            if (place := (drop, curved, breaks.tobytes())) not in self._samples:
                others = self._curve_samples(breaks) if curved else breaks[:0]
                self._samples[place] = Samples(self.values, self.kinks, breaks, others, drop)
            samples = self._samples[place]
            stages = Stages(day.transitions, discounts, samples.after, samples)
            self._last_date = {key: (samples, stages)}
        return self._last_date[key]

    def _curve_samples(self, breaks: Floats) -> Floats:
        """Return the values at which flows that bend are integrated."""
        market, problem = self.layout.market, self.layout.market.problem
        even = market.values(market.evenly(_CURVE_SAMPLES << self.refinement, _NEAR))
        distances = np.geomspace(*_APPROACH, (_APPROACH_SAMPLES << self.refinement) + 1)
        distances *= problem.deviations[0] * np.sqrt(problem.time_left)
        return np.append(even, breaks[:, None] + np.append(-distances, distances))

    def before(self, k: int, after: Floats) -> tuple[Floats, list[Floats | None]]:
        """Return the values just before the k-th day, and what a yes gains in each choice."""
        if (date := self.date(k)) is None:
            return after.copy(), []
        samples, stages = date
        values, gains = stages.back(samples.from_mesh.times(after))
        return samples.to_mesh.times(values), gains

    def _owed(self, answering: list[Floats]) -> float:
        """Return the present value of the flows that are certain today, but are paid later."""
        owed, today = 0.0, self.layout.days[0]
        for stage, flows, density in zip(today.stages, self.today.flows, answering, strict=True):
            for time, flow in zip(stage.paid_at if stage else (), flows, strict=False):
                if time > today.time:
                    owed += float((density * flow).sum())
        return owed

    def _read_today(self, near: Flags) -> None:
        layout, j = self.layout, self.chain.centre
        spot = np.array([layout.market.spot])
        self.today = Stages(layout.days[0].transitions, layout.discounts[0], spot)
        price, self.gains_today = self.today.back(self.after[0][j : j + 1])
        density, answering = self.today.forward(np.ones((1, 1)), self.gains_today)
        values = (self.after[0] * density).sum(axis=1)
        self.figures = np.append(price, self.chain.at_the_spot(values, self._owed(answering))[1:])
        self.spread = float(np.ptp(values[near]))
        if not np.isfinite(self.figures).all():
            raise Unsupported("the values on the mesh are not finite")
