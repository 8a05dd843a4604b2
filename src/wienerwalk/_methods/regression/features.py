"""What the regression sees at a node, and the polynomials that it fits to that."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..._base.clocks import Clock
from ..._base.path_functions import feature_values, leaf_values, refuse_look_ahead, running_values
from ..._core import formulas
from ..._core.engine import Walk
from ..._core.lanes import TIME_ROW
from ..._core.snell import MOST_VARIABLES
from ..._graph.program import FLAG, Feature, Signal, held, indices
from ..._payoffs.running import average, extreme
from ..._run.jobs import PathJob, Tape
from ..._run.problems import Problem

_MOST_DEFAULT_FEATURES = 8


class RegressionJob(PathJob):
    """Also computes features, and *channels*: increments whose conditional mean is zero.

    The first channels are the assets' discounted noise, over `size`, so their loadings are hedge
    ratios. When the payoff looks at the best or worst asset, assets go in order of rank, which
    lets one fit serve every order. The rows `order` then say which asset has each rank.
    """

    def __init__(self, problem: Problem, clock: Clock, features: Any, stopping: bool) -> None:
        self.user_features, self.stopping = features, stopping
        super().__init__(problem, clock, sampled=True)
        self._arguments = (problem, clock, features, stopping)

    def _prepare(self) -> None:
        super()._prepare()
        self.order: list[int] = []
        if self.user_features is None:
            features = self._default_features()
            features.sort(key=lambda feature: (feature.priority == FLAG, -feature.priority))
            flags = [feature for feature in features if feature.priority == FLAG][:3]
            features = [f for f in features if f.priority < FLAG][:_MOST_DEFAULT_FEATURES] + flags
            self._feature_rows = [feature.row(self.program.readouts) for feature in features]
            self._priorities = [feature.priority for feature in features]
        else:
            self.seen = self.seen + self.values
        self._add_channels()

    def _default_features(self) -> list[Feature]:
        program, signals = self.program, self.dynamics.signals
        levels = self.levels
        if len(signals) > 1 and program.ranking:
            phase, n = program.readouts, len(signals)
            shifts = [float(np.log(s.unit or 1) - np.log(signals[0].unit or 1)) for s in signals]
            first, ranked = phase.gather(levels, shifts), program.rows(2 * n)
            phase.add(formulas.Ranking(ranked, first, n, program.ranking))
            gaps = [phase.weighted((1, -1), (ranked, ranked + k)) for k in range(1, n)]
            self.order = list(range(ranked + n, ranked + 2 * n))
            features = [Feature(held(ranked), 1.0)]
            features += [Feature(held(gap), 0.99 * 0.45**k) for k, gap in enumerate(gaps)]
            if not self.problem.model._exchangeable:  # then it matters who leads, and who is next
                features.append(Feature(held(self.order[0]), FLAG if n <= 6 else 0.9))
                features += [Feature(held(self.order[1]), 0.4)] * (n > 2)
        else:
            # A model with memory and no price is its forecasts: where it is now matters less.
            lead = 1.0 if self.problem.model._markov or signals[0].unit else 0.7
            if lead < 1 and self.reward.row == levels[0]:
                levels = []  # the payoff is the level itself, so only changes matter
            features = [Feature(held(level), lead) for level in levels]
        if self.reward.leaves and len(signals) == 1:  # guesses at what a PathPayoff remembers
            signal = Signal(signals[0].level)
            statistics = [average(program, signal, None, False)]
            statistics += [extreme(program, signal, None, sign) for sign in (1.0, -1.0)]
            features += [Feature(statistic.level, 0.5) for statistic in statistics]
        return features + program.features + self.dynamics.features

    def _add_channels(self) -> None:
        program, dynamics, model = self.program, self.dynamics, self.problem.model
        steps, readouts, discount = program.watchers, program.readouts, self.discount_row()
        self.size = float(np.abs(model._loadings(program.start, 1.0)).max()) or 1.0
        self.vols = [s.vol(steps) if s.vol else program.constant(1.0) for s in dynamics.signals]
        self.carries = [] if self.stopping else [carry(steps) for carry in dynamics.carry]
        scales = []
        for signal, vol in zip(dynamics.signals, self.vols, strict=True):
            # A readout still holds the last node's value while a step runs, so this is predictable.
            worth = readouts.multiply(discount, signal.value(readouts)) if signal.unit else discount
            scales.append(steps.multiply(worth, vol, 1 / self.size))
        n = len(dynamics.noises)
        for other in dynamics.others:
            scales.append(steps.multiply(discount, other(readouts)))
        scales += scales[:1] * (n - len(scales))
        self.scales = scales
        leading = min(n, 3 if len(dynamics.signals) > 1 else 2)
        pairs = list(combinations_with_replacement(range(leading), 2))
        higher = int(self.stopping)
        count = n + len(pairs) + higher
        first = program.rows(count + 1)
        correlation = np.eye(n) if dynamics.correlation is None else dynamics.correlation
        order = self.order[0] if self.order else -1
        sources = (indices(dynamics.noises), indices(scales), correlation, order)
        steps.add(formulas.Shocks(first, *sources, indices(pairs), higher))
        self.channels, self._channel_counts = (
            list(range(first, first + count)),
            (n, len(pairs), higher),
        )

    @cached_property
    def priorities(self) -> list[float]:
        """One for each feature."""
        if self.user_features is None:
            return self._priorities
        tape = super().tape(self.walk(), 0, 0, 8, 1)
        n = feature_values(self.user_features, *tape.whole(self.values)).shape[2]
        if n > MOST_VARIABLES - 2:
            raise ValueError(f"features must number at most {MOST_VARIABLES - 2}, not {n}.")
        return [0.7**k if k < 4 else 0.0 for k in range(n)]

    def basis(self, pooled: bool) -> tuple[list[tuple[int, int]], list[int]]:
        """The monomials, and how many of them each channel takes.

        A monomial is a pair from 0 (the constant), 1 (time), 2 (the reward), and the features.
        Time is needed only if nodes at different times are `pooled`.
        """
        features = range(3, 3 + len(self.priorities))
        smooth = [
            f for f, priority in zip(features, self.priorities, strict=True) if priority < FLAG
        ]
        monomials = [(0, 0), *((0, f) for f in features), *([(0, 1)] * pooled)]
        linear = len(monomials)
        monomials += combinations_with_replacement(smooth[:3], 2)
        quadratic = len(monomials)
        monomials += [*([(1, 3)] * pooled), (0, 2)]
        if self.reward.leaves:  # the reward may then be the best summary of the past
            monomials.insert(linear, monomials.pop())
            linear, quadratic = linear + 1, quadratic + 1
        sources, pairs, higher = self._channel_counts
        first = quadratic if len(smooth) <= 2 else min(linear, max(2, 48 // sources))
        second = 1 + min(len(features), 2)
        extra = sources - len(self.levels)
        sizes = [first] * (sources - extra) + [min(first, linear)] * extra + [second] * pairs
        return monomials, sizes + [1] * higher

    def fields(self) -> list[int]:
        if self.user_features is None:
            return self._feature_rows + self.channels
        return [TIME_ROW] * len(self.priorities) + self.channels

    def regression_tape(
        self, walk: Walk, *where: int, rows: Sequence[int] = (), **options: Any
    ) -> Tape:
        """A tape laid out as the envelope expects, with any other `rows` at the end."""
        tape = self.tape(walk, *where, rows=[*self.fields(), *rows], **options)
        if self.user_features is not None:
            width, n = tape.lengths.max(), len(self.priorities)
            values = feature_values(self.user_features, *tape.whole(self.values))
            if values.shape[2] != n:
                raise ValueError(f"features must always number {n}, but gave {values.shape[2]}.")
            tape.data[:, :width, 2 : 2 + n] = values[:, -width:]
        return tape


def require_adapted(job: PathJob, *, per_node: bool, features: Any = None) -> None:
    """Refuse a `PathPayoff` or features that look ahead, or a payoff that is not `per_node`.

    Even a contract held to the horizon must not: its value so far is a regression variable.
    """
    values = running_values if per_node else leaf_values
    tests = [
        ("PathPayoff's f", partial(values, leaf.function), leaf.signals)
        for leaf in job.reward.leaves
    ]
    if features is not None:
        tests.append(("features", partial(feature_values, features), tuple(job.values)))
    if tests:
        tape = job.tape(job.walk(), 0, 0, int(np.clip(2**18 / job.capacity(), 8, 256)), 1)
        for name, evaluate, rows in tests:
            refuse_look_ahead(name, evaluate, *tape.whole(rows), not job.program.on_grid)
