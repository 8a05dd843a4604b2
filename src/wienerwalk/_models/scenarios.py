"""A model that is a host's own paths.

The engine follows those paths, as it follows a history. So each of their values is a state, and so
are any discount factor and any Brownian motions. The steps that are written for those states serve
only to keep them apart, and never run for a result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .._base import checks
from .._base.checks import Counts, Floats
from .._base.clocks import Grid, grid_between, snap
from .._base.curves import Curve, Parameter
from .._base.dates import as_time, holds_dates, refuse_dates
from .._base.timelines import Timeline
from .._graph.nodes import ZERO, Node, exp
from .._graph.program import Program, Signal
from .base import Model
from .description import Description, Dynamics
from .scenario_checks import check_brownian, check_discounts, check_labels, check_values

_SAMPLED = 1024  # paths, from which the values' scale is read


class _Pools(NamedTuple):
    """The rows that are `valued`, for draws with this `key`, and those that any other draw gets."""

    key: int
    valued: Counts
    training: Counts


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Scenarios(Model):
    """Your own independent paths, under the pricing measure.

    It serves `price`, `cash_flows` and `optimal_stopping`. The horizon and a payoff's dates must be
    among its times, and a payoff sees those times alone. A rule is trained on a random half of the
    paths, and valued on the rest. The arrays are not copied, so leave them unchanged.

    Args:
        times: increasing from 0, shaped (n_times,); or dates from `today` on.
        values: shaped (n_paths, n_times), with a last axis for several assets. All start alike.
        discounts: the discount factors back to time 0, shaped (n_times,) or (n_paths, n_times).
        brownian: the independent standard Brownian motions that drove the paths, from 0, with a
            last axis for several. They give a tight upper bound, which is loose without them.

    Examples:
        >>> stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
        >>> paths = ww.simulate(stock, ww.Grid(1, 10), n_paths=50_000, rng=0)
        >>> times, discounts = paths.times[0], np.exp(-0.05 * paths.times[0])
        >>> own = ww.Scenarios(times, paths.values, discounts=discounts, brownian=paths.brownian)
        >>> round(ww.optimal_stopping(own, ww.Put(100), 1.0, rng=0).price.value, 1)
        6.0
    """

    times: Any
    values: Any
    discounts: Any
    brownian: Any

    _pools = None  # type: _Pools | None

    def __init__(
        self, times: Any, values: Any, *, discounts: Any = None, brownian: Any = None
    ) -> None:
        times = _check_times(times)
        for name, table in (("values", values), ("discounts", discounts), ("brownian", brownian)):
            check_labels(name, table, times)
        values = check_values(values, len(times))
        if discounts is not None:
            discounts = check_discounts(discounts, values.shape[:2])
        if brownian is not None:
            brownian = check_brownian(brownian, values, None if holds_dates(times) else times)
        checks.store(self, times=times, values=values, discounts=discounts, brownian=brownian)

    def __repr__(self) -> str:
        return f"Scenarios(<{len(self.values):,} paths on {len(self.times):,} times>)"

    def _moved(self, timeline: Timeline | None) -> Self:
        if timeline is None:
            refuse_dates("times", self.times)
            return self
        times = np.array(timeline.times("times", self.times))
        if times[0] != timeline.elapsed or not np.diff(times).all():
            raise ValueError(
                f"times must increase from today, {timeline.today}. Add today's values."
            )
        if self.brownian is not None and holds_dates(self.times):
            check_brownian(self.brownian, self.values, times)
        return checks.changed(self, times=times)

    def _given(self, times: Floats, values: Floats) -> Self:
        if times[-1] != self.times[0]:
            raise ValueError("Scenarios start today, so pass today= and a history by dates.")
        return self

    def _rate(self) -> Parameter:
        if self.discounts is None or self.discounts.ndim > 1:
            return 0.0
        return Curve(self.times[1:], -np.diff(np.log(self.discounts)) / np.diff(self.times))

    def _describe(self) -> Description:
        values = np.atleast_3d(self.values[:_SAMPLED]).astype(np.float64)
        spots = tuple(values[0, 0].tolist())
        vols = (values[:, -1].std(axis=0) / math.sqrt(self.times[-1] - self.times[0])).tolist()
        is_random = self.discounts is not None and self.discounts.ndim > 1
        motions = 0 if self.brownian is None else np.atleast_3d(self.brownian).shape[2]

        def build(program: Program) -> Dynamics:
            states = [program.state(start) for start in (*spots, *[0.0] * (motions + is_random))]
            for state, increment in zip(states, program.increments, strict=True):
                program.update(state, program.previous(state) + increment, idles=True)
            assets, others = states[: len(spots)], states[len(spots) :]
            noises: list[Node] = [b - program.previous(b) for b in others[:motions]]
            return Dynamics(
                signals=tuple(map(Signal, assets)),
                carry=(ZERO,) * len(spots),
                noises=tuple(noises or [ZERO] * len(spots)),
                correlation=None if noises else np.zeros((len(spots), len(spots))),
                discount=exp(others[-1]) if is_random else None,
                followed=tuple(map(Signal, others)),
            )

        return Description(
            name=type(self).__name__,
            spots=spots,
            build=build,
            vols=lambda time, step: vols,
            order=1.0,
            given=self._given,
            rate=self._rate(),
            random_rate=is_random,
            several=self.values.ndim > 2,
            exchangeable=False,
            factors=len(spots) + motions + is_random,
            markov=False,
            observable=not is_random,
            replay=Replay(self, self._pools),
        )


@dataclass(frozen=True, eq=False)
class Replay:
    """The paths of some `Scenarios`, as the rest of the library reads them."""

    model: Scenarios
    pools: _Pools | None

    @property
    def times(self) -> Floats:
        return np.asarray(self.model.times)

    @property
    def key(self) -> int:
        """The key of the paths that results are valued on."""
        return 0 if self.pools is None else self.pools.key

    @property
    def n_paths(self) -> int:
        """The number of those paths."""
        return len(self.model.values if self.pools is None else self.pools.valued)

    def split(self, key: int, n_training: int) -> Scenarios:
        """Return the model with this many paths, drawn at random, set aside for training.

        The rest come in a random order, so that the first few of them are a fair sample too.
        """
        order = np.random.default_rng(key).permutation(len(self.model.values))
        pools = _Pools(key, order[n_training:], order[:n_training])
        return checks.changed(self.model, _pools=pools)

    def is_same(self, other: Replay) -> bool:
        pairs = (
            (getattr(x.model, name) for x in (self, other)) for name in ("values", "discounts")
        )
        return all(mine is theirs or np.array_equal(mine, theirs) for mine, theirs in pairs)

    def rows(self, key: int, first: int, n_paths: int, n_times: int) -> Floats:
        """Return some paths' states, shaped (n_paths, n_times, states). Training paths go round."""
        model, rows = self.model, np.arange(first, first + n_paths)
        if (pools := self.pools) is not None:
            rows = (pools.valued if key == pools.key else pools.training).take(rows, mode="wrap")
        rows = rows % len(model.values)
        parts = [
            np.atleast_3d(x[rows, :n_times])
            for x in (model.values, model.brownian)
            if x is not None
        ]
        if model.discounts is not None and model.discounts.ndim > 1:
            parts.append(np.log(model.discounts[rows, :n_times, None], dtype=np.float64))
        return np.concatenate(parts, axis=2, dtype=np.float64)

    def clock(self, dates: Floats, horizon: float, shown: Any) -> Grid:
        """Return the grid of its times to the horizon, which must have all the `dates`."""
        times = snap(self.times, dates, horizon)
        for date in np.setdiff1d(dates[dates >= times[0]], times)[::-1]:
            what = "The horizon" if date == horizon else "A date of the payoff"
            raise ValueError(
                f"{what}, {shown(date)}, is not among the times of these Scenarios. Simulate them "
                "with that time too."
            )
        return grid_between(times[times <= horizon], 1) if horizon > times[0] else Grid(horizon, 1)


def _check_times(given: Any) -> Any:
    if getattr(given, "ndim", 1) == 2 and len(given):
        if (given != given[0]).any():
            raise ValueError(
                "times must be one row, which all the paths share. Simulate on a Grid."
            )
        given = given[0]
    if holds_dates(given):
        return tuple(as_time("times", time) for time in given)
    times = np.array(checks.times("times", given))
    if times[0] != 0 or len(times) < 2:
        raise ValueError(
            f"times must start at 0 and have a later time, but got {checks.brief(given)}. Put 0 "
            "first, and today's values in each path."
        )
    return times
