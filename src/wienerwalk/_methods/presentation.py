"""Puts the user's own names and times on a result."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from .._base import checks
from .._base.axes import Axes, Axis
from .._base.clocks import Clock, clock_from_today
from .._base.results import Estimate, R, explained
from .._base.timelines import Timeline
from .._models.arguments import arguments_of
from .._models.base import Model
from .._models.buckets import axes_of_argument, with_past_buckets, without_functions
from .._run.problems import Problem


@dataclass(frozen=True, eq=False)
class Presentation:
    """What the results of one call are labelled by.

    Attributes:
        leading: the axes that every figure has: for any list of models, and then of payoffs.
        asset: that of the assets, if there are several.
        model: as the user gave it, but without its functions, which may not pickle.
        notes: on its fit to any quotes.
    """

    leading: Axes
    asset: Axes
    timeline: Timeline | None
    model: Model
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls, problem: Problem, names: tuple[Hashable, ...], timeline: Timeline | None, model: Model
    ) -> Presentation:
        described = problem.description
        payoffs = Axis.of("payoff", names or problem.numbers)
        assets = Axis.of("asset", described.labels or range(described.assets))
        leading, asset = (payoffs,) if problem.shape else (), (assets,) if described.shape else ()
        return cls(leading, asset, timeline, without_functions(model), described.notes)

    @property
    def names(self) -> list[str]:
        """A heading for each payoff under each model if either has names, and else none."""
        if all(isinstance(x[0], int) for axis in self.leading for x in axis.labels if x):
            return []
        rows = product(*(axis.labels for axis in self.leading))
        return [", ".join(str(label[0]) for label in row if label) for row in rows]

    def for_models(self, names: Iterable[Hashable]) -> Presentation:
        return replace(self, leading=(Axis.of("model", names), *self.leading))

    def clock(self, clock: Any) -> Any:
        is_moved = isinstance(clock, Clock) and self.timeline and self.timeline.elapsed
        return clock_from_today(clock, self.timeline) if is_moved and self.timeline else clock

    def lines(self) -> list[str]:
        """Return what `explain` must add about the quotes and the times."""
        if (timeline := self.timeline) is None:
            return [*self.notes]
        count = "Actual/365" if timeline.day_count is None else "the model's own day counter"
        lines = [*self.notes, f"Today is {timeline.today}, and dates count by {count}."]
        if timeline.elapsed:
            start = f"history's first row, on {timeline.shown(0.0)}"
            lines.append(f"Times above count from {start}, so that today is {timeline.elapsed:g}.")
        return lines

    def figure(self, figure: Estimate, axes: Axes | None = None) -> Estimate:
        """Return an estimate with labels: by default, those of the assets on any further axes."""
        if axes is None:
            further = np.ndim(figure.value) - len(self.leading)
            others = tuple(axis._replace(names=("other asset",)) for axis in self.asset)
            axes = (*self.asset, *others)[:further]
        axes = (*self.leading, *axes)
        fits = math.prod(len(axis.labels) for axis in axes) == np.size(figure.value)
        shown = checks.changed(figure, clock=self.clock(figure.clock), _axes=axes if fits else ())
        return explained(shown, figure.explain(), *self.lines())

    def by_parameter(self, name: str, figure: Estimate) -> Estimate:
        """Return the derivatives in an argument, shaped and labelled as the user gave that."""
        assets = self.asset[0].labels if self.asset else ((0,),)
        if (argument := arguments_of(self.model, len(assets)).get(name)) is None:
            return self.figure(figure)
        if self.timeline is not None:
            figure = with_past_buckets(
                figure, self.model, argument, self.timeline, len(self.leading)
            )
        return self.figure(figure, axes_of_argument(self.model, argument, self.asset))

    def result(self, result: R) -> R:
        """Return a result with labels on each of its estimates."""
        if isinstance(result, Estimate):
            return self.figure(result)  # type: ignore[return-value]
        members = {k: self.figure(x) for k, x in vars(result).items() if isinstance(x, Estimate)}
        shown = checks.changed(result, clock=self.clock(vars(result)["clock"]), **members)
        return explained(shown, result.explain(), *self.lines())
