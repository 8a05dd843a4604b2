"""Clocks, which set the times at which a path is observed, and the comparison of dates."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .checks import Flags, Floats
from .dates import as_date, check_times, holds_dates, is_date
from .exit_time import SAMPLERS, mean_step
from .precision import SINGLE_ROUNDING, was_single
from .timelines import Timeline

# Dates closer than this share of the horizon differ only by rounding.
_ROUNDING = 1e-9
MOST_NODES = checks.MOST_TIMES

# Within these limits the squares and quotients of times and meshes neither overflow nor underflow.
_SHORTEST = 1e-30  # the least positive horizon, in years
_LONGEST = 1e9  # the greatest horizon, in years
_FINEST_MESH = 1e-31  # a step then lasts about 1e-62 years
_COARSEST_MESH = 1e20  # an exit then takes about 1e40 years
_FINEST_LEVEL = 100  # its mesh, 2^-100, is above the finest
_COARSEST_LEVEL = -60  # its mesh, 2^60, is below the coarsest

_DATES_SHOWN = 4  # a clock's repr lists up to this many dates, and otherwise only counts them


def check_horizon(horizon: object) -> float:
    value = checks.time("horizon", horizon, least=0, most=_LONGEST)
    if 0 < value < _SHORTEST:
        least, shown = checks.told_apart(_SHORTEST, value)
        raise ValueError(f"horizon must be 0 or at least {least}, but got {shown}.")
    return value


def _horizon_or_date(horizon: object) -> Any:
    return as_date("horizon", horizon) if is_date(horizon) else check_horizon(horizon)


def _same(a: Floats, b: Floats, horizon: float) -> Flags:
    """Return which dates differ only by rounding, allowing for any that came as float32."""
    gaps = np.abs(a - b)
    same, near = gaps <= _ROUNDING * horizon, gaps <= SINGLE_ROUNDING * horizon
    if np.count_nonzero(near) == np.count_nonzero(same):
        return same
    single = was_single(a) | was_single(b) | was_single(horizon)
    return same | (single & (gaps <= SINGLE_ROUNDING * np.maximum(a, b)))


def later(time: float, than: float) -> bool:
    """Return whether `time` comes after `than` by more than rounding."""
    return time > than and not _same(np.array(time), np.array(than), time)


def snap(times: ArrayLike, dates: ArrayLike, horizon: float) -> Floats:
    """Return the times, moving each onto any of the sorted `dates` that is within rounding."""
    given, marks = np.asarray(times, np.float64), np.asarray(dates, np.float64)
    if not (marks.size and given.size):
        return given
    nearest = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, given)]
    return np.where(_same(nearest, given, horizon), nearest, given)


def within(name: str, dates: ArrayLike, horizon: float) -> Floats:
    """Return the dates, snapped to 0 and the horizon, or raise an error if any is past it."""
    snapped = snap(dates, (0, horizon), horizon)
    if snapped.size and snapped.max() > horizon:
        end, last = checks.told_apart(horizon, snapped.max())
        raise ValueError(
            f"{name} must not pass the horizon, {end}, but reach {last}. "
            "Drop the late ones, or lengthen the horizon."
        )
    return snapped


def merge(firm: Floats, others: Sequence[float] | Floats, horizon: float) -> Floats:
    """Return the sorted union of two sets of dates.

    Dates that differ only by rounding become one, and a `firm` date is the one that is kept.
    """
    if not len(others):
        return firm
    merged = np.sort(np.concatenate([firm, snap(others, firm, horizon)]))
    return np.compress(np.append(True, ~_same(merged[1:], merged[:-1], horizon)), merged)


def ends(horizon: float) -> Floats:
    """Return time 0 and the horizon, or time 0 alone if the horizon is 0."""
    return np.array([0, horizon] if horizon else [0.0])


@cache
def _cube_exit(factors: int) -> float:
    """Return the mean time that Brownian motion in this many dimensions takes to leave (-1, 1)ⁿ."""
    return mean_step(1.0, factors, math.inf)


@dataclass(frozen=True, init=False, repr=False)
class Clock:
    """A rule for a path's nodes: fixed `dates`, and any time at which B has moved by `mesh`.

    A grid's mesh is infinite.
    """

    horizon: float
    mesh: float
    dates: tuple[float, ...]

    @cached_property
    def _nodes(self) -> Floats:
        """The fixed nodes after time 0, ending with the horizon."""
        return merge(ends(self.horizon), self.dates, self.horizon)[self.horizon > 0 :]


def fixed_nodes(clock: Clock) -> Floats:
    """Return the clock's fixed nodes after time 0, ending with the horizon."""
    return clock._nodes


def joined(clock: Clock, dates: Floats) -> Clock:
    """Return the clock with nodes at exactly these dates too, which run from 0 to the horizon."""
    if len(dates) <= 2 or set(clock._nodes.tolist()).issuperset(dates[1:].tolist()):
        return clock
    return with_nodes(clock, merge(dates, clock.dates, clock.horizon)[1:])


def with_nodes(clock: Clock, nodes: Floats) -> Clock:
    """Return the clock with these as its only fixed nodes after time 0."""
    return checks.changed(clock, dates=tuple(nodes.tolist()), _nodes=nodes)


def count_steps(clock: Clock, factors: int, start: float = 0) -> float:
    """Estimate a path's number of steps from `start` on, if a skeleton watches so many factors."""
    count = float(len(clock._nodes) - clock._nodes.searchsorted(start, side="right"))
    if clock.mesh < math.inf:
        count += (clock.horizon - start) / (clock.mesh**2 * _cube_exit(factors))
    return max(1.0, count)


def _describe(dates: tuple[float, ...]) -> str:
    return repr(dates) if len(dates) <= _DATES_SHOWN else f"<{len(dates)} dates>"


@dataclass(frozen=True, init=False, repr=False)
class Skeleton(Clock):
    """A clock with a node whenever the Brownian motion B has moved by `mesh`.

    This is the paper's A^k, except that B is exact at dates and at the horizon too. A path has
    about horizon / mesh² nodes. With several factors, a step ends when the first of them has
    moved by the mesh.

    Args:
        horizon: in years, or a date for a job that is given `today`.
        level: sets the mesh to 2^-level. Give this or `mesh`.
        mesh: the move of B that ends a step.
        dates: times that are to be nodes too, besides those of the model and the payoff.
        sampler: of the steps' lengths: "strips", or "burq-jones" for the paper's. Both are exact.

    Examples:
        >>> ww.Skeleton(1.0, level=4).mesh
        0.0625
    """

    level: int | None
    sampler: str

    def __init__(
        self,
        horizon: float,
        *,
        level: int | None = None,
        mesh: float | None = None,
        dates: ArrayLike = (),
        sampler: str = "strips",
    ) -> None:
        if (level is None) == (mesh is None):
            raise ValueError(
                "Pass exactly one of level and mesh, as in Skeleton(1.0, level=4): "
                "the mesh is 2**-level."
            )
        horizon = _horizon_or_date(horizon)
        if level is not None:
            level = checks.whole("level", level, least=_COARSEST_LEVEL, most=_FINEST_LEVEL)
            mesh = 2.0**-level
        dates = check_times("dates", dates, may_be_empty=True)
        if not holds_dates((horizon, *dates)):
            within("dates", dates, horizon)
        mesh = checks.real("mesh", mesh, above=0, least=_FINEST_MESH, most=_COARSEST_MESH)
        sampler = checks.choice("sampler", sampler, SAMPLERS)
        checks.store(self, horizon=horizon, mesh=mesh, dates=dates, level=level, sampler=sampler)

    def __repr__(self) -> str:
        size = f"mesh={self.mesh:.6g}" if self.level is None else f"level={self.level}"
        dates = f", dates={_describe(self.dates)}" if self.dates else ""
        sampler = f", sampler={self.sampler!r}" if self.sampler != "strips" else ""
        return f"Skeleton({self.horizon}, {size}{dates}{sampler})"


@dataclass(frozen=True, init=False, repr=False)
class Grid(Clock):
    """A clock with even steps.

    The model's and the payoff's dates join it, and a result's clock has them all as `dates`.

    Args:
        horizon: in years, or a date for a job that is given `today`.
        steps: how many.

    Examples:
        >>> ww.Grid(1.0, 4).dates
        (0.25, 0.5, 0.75, 1.0)
    """

    steps: int

    def __init__(self, horizon: float, steps: int) -> None:
        horizon = _horizon_or_date(horizon)
        steps = checks.whole("steps", steps, most=MOST_NODES)
        if isinstance(horizon, datetime.date):  # it is laid out once today is known
            checks.store(self, horizon=horizon, mesh=math.inf, steps=steps, dates=())
        else:
            self._lay_out(np.arange(1, steps + 1) / steps * horizon, steps)

    def _lay_out(self, dates: Floats, steps: int) -> None:
        checks.store(self, horizon=float(dates[-1]), mesh=math.inf, steps=steps)
        checks.store(self, dates=tuple(dates.tolist()), _nodes=dates if dates[-1] else dates[:1])

    def __repr__(self) -> str:
        if isinstance(self.horizon, datetime.date):
            return f"Grid({self.horizon}, {self.steps})"
        even = np.arange(1, self.steps + 1) / self.steps * self.horizon
        if len(self.dates) == self.steps and (abs(self._nodes - even) <= _ROUNDING * even).all():
            return f"Grid({self.horizon}, {self.steps})"
        return f"Grid({self.horizon}, {self.steps}, with dates {_describe(self.dates)})"


def grid_between(marks: Floats, parts: ArrayLike) -> Grid:
    """Return the grid that cuts each gap between the `marks` into its number of equal `parts`."""
    places = np.zeros(len(marks), np.intp)
    places[1:] = parts
    places = places.cumsum()
    dates = np.interp(np.arange(places[-1] + 1), places, marks)
    dates[places] = marks
    grid = Grid.__new__(Grid)
    grid._lay_out(dates[dates > 0], int(places[-1]))
    return grid


def clock_in_years(clock: Clock, timeline: Timeline) -> Clock:
    """Return a clock that counts from today in the engine's times."""
    if isinstance(clock, Grid) and isinstance(clock.horizon, datetime.date):
        clock = Grid(timeline.from_today(timeline.horizon(clock.horizon)), clock.steps)
    horizon = check_horizon(timeline.horizon(clock.horizon))
    if holds_dates(clock.dates):
        dates = np.array([timeline.time("dates", date) for date in clock.dates])
    else:
        dates = np.add(clock.dates, timeline.elapsed)
    return _with_times(clock, horizon, within("dates", dates[dates >= timeline.elapsed], horizon))


def clock_from_today(clock: Clock, timeline: Timeline) -> Clock:
    """Return a clock in the engine's times as one that counts from today."""
    dates = [timeline.from_today(date) for date in clock.dates if date > timeline.elapsed]
    return _with_times(clock, timeline.from_today(clock.horizon), np.array(dates))


def _with_times(clock: Clock, horizon: float, dates: Floats) -> Clock:
    nodes = merge(ends(horizon), dates, horizon)[horizon > 0 :]
    return checks.changed(clock, horizon=horizon, dates=tuple(dates.tolist()), _nodes=nodes)
