"""A model, a payoff and a history, checked against each other and against a horizon."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, clocks
from .._base.checks import Floats
from .._base.clocks import MOST_NODES, Clock, Grid, Skeleton, count_steps, ends, merge, snap, within
from .._base.curves import integral, knots
from .._base.dates import refuse_dates
from .._base.exit_time import mean_step
from .._graph.nodes import TIME
from .._graph.passes.breaks import sudden_times, unresolved_share
from .._graph.passes.fields import Field, X
from .._graph.program import Program
from .._graph.tracing.formulas import trace
from .._models.arguments import with_spots
from .._models.base import Model, check_model, describe, for_plain_horizon, traced
from .._models.boundaries import doubt_about_levels
from .._models.dated import in_years
from .._models.description import Description
from .._models.step_tables import NoLongSteps
from .._payoffs.base import Payoff, check_payoff, prepared, traits_of
from .._payoffs.books import Book, check_payoffs, entries_of
from .._payoffs.setting import Setting
from .._payoffs.traits import Traits
from .histories import (
    Path,
    check_path,
    given_history,
    on_dates,
    require_no_past_variance,
    require_observed,
    require_watched,
    split_history,
)

EVE = 1e-7  # the last chance to stop comes this share of the horizon before a sudden change
NEGLIGIBLE = 1e-100  # a loading or a discount factor that is too small to divide by
_MOST_SUDDEN = 4096  # changes of a function with time: with more, it counts as rough throughout
_STAND_IN_VOL = 1e-3  # the share of an asset's value that stands in for a vol of 0
_LEAST_VOL = 1e-100  # a smaller one counts as 0 there, since its powers would underflow
_STEPS_A_PULL = 2  # steps in the time that a drift takes to act: a quarter as many are unstable
_LAST_DIGITS = 1e-15  # the relative rounding error of a double, after a few operations
_MOST_UNRESOLVED = 0.01  # finer clocks and extrapolation make up for a smaller share of variance
_SPARE = 1.1  # a clock at the limit on nodes may still take a problem's own dates


def check_optional_clock(clock: object) -> tuple[Clock | None, float | None]:
    """Check a clock as `check_clock` does, or accept None to leave the horizon to a contract."""
    return (None, None) if clock is None else check_clock(clock)


def check_clock(clock: object) -> tuple[Clock | None, float]:
    """Return the explicit clock, or None for a plain horizon, and the horizon."""
    if isinstance(clock, Clock):
        refuse_dates(
            "clock, or its horizon,",
            (clock.horizon, *(clock.dates if isinstance(clock, Skeleton) else ())),
        )
        return clock, clock.horizon
    if not isinstance(clock, checks.Number | np.ndarray):
        checks.refuse_calendar("clock, as a horizon,", clock, [type(clock)])
        raise TypeError(
            f"clock must be a Skeleton, a Grid or a horizon in years, not {checks.brief(clock)}."
        )
    return None, clocks.check_horizon(clock)


def _deviations(model: Description, time: float) -> Floats:
    """Return each asset's vol in units of its value, with a small stand-in for a vol of 0."""
    vols, sizes = np.abs(model.vols(time, 1.0)), np.abs(model.spots)
    return np.where(vols > _LEAST_VOL, vols, _STAND_IN_VOL * np.where(sizes > 0, sizes, 1))


def _checked_horizon(horizon: float | None, traits: Traits, stopping: bool) -> float:
    if traits.offers and not stopping:
        raise ValueError(
            "payoff is a Contract with offers or choices, so its value depends on those. Pass it "
            "to optimal_stopping, whose result has a .price, a .ratio and a .rule for greeks."
        )
    if horizon is not None:
        return horizon
    if traits.last_date < 0:
        raise TypeError(
            "clock must be a Skeleton, a Grid or a horizon in years. Only with a Contract may it "
            "be left out."
        )
    return clocks.check_horizon(traits.last_date)


@dataclass(frozen=True, eq=False)
class Problem:
    """What is to be valued, whatever the clock.

    Attributes:
        model: the model, with the history's last values as its spot.
        payoff: the payoff. Its functions, like the model's, are traced where they can be. So a
            problem pickles even if they do not, and keeps what they meant when the verb was called.
        fixings: the payoff's dates.
        dates: every date that must be a node, from 0 to the horizon.
        history: the observed times and values, or None.
        floating: whether the discount is a state, and each flow waits for its own date. The rate
            can then change, and leave the payoff's formulas as they are.
        like: for a model that was bumped, the model whose scales and symmetry it is to keep.
        discounted_as: for a problem that was moved, the problem whose discount it is to keep.
        fixed_at: if the spots have just moved, what they were. The payoff keeps all that it had
            fixed by then, and the graph is that of the problem before the move.
    """

    model: Model
    payoff: Payoff
    traits: Traits
    horizon: float
    fixings: Floats
    dates: Floats
    history: Path | None
    floating: bool = False
    like: Model | None = None
    discounted_as: Problem | None = None
    fixed_at: tuple[float, ...] | None = None
    unmoved = None  # the problem that `with_spots` made this one from

    @classmethod
    def check(
        cls,
        model: object,
        payoff: object,
        horizon: float | None,
        history: Any = None,
        dates: Any = (),
        *,
        clock: Clock | None,
        stopping: bool = False,
        bridged: bool = False,
        floating: bool = False,
        lists: bool = False,
        replays: bool = False,
    ) -> Problem:
        """Check a verb's arguments against each other, and return their problem.

        `clock` is the explicit clock, if there is one. A contract may have offers only for
        `stopping`. With `bridged`, a plain horizon follows combinations of assets between its
        nodes. With `lists`, the payoff may be a list of payoffs. With `replays`, the model may be
        a set of given paths.
        """
        model, payoff = check_model(model), (check_payoffs if lists else check_payoff)(payoff)
        model = in_years(model, None)
        given = describe(model)
        if given.replay is not None and not replays:
            raise ValueError(
                f"This job needs new paths, and {given.name} has only those that it was given. It "
                "serves price, cash_flows and optimal_stopping. For a Greek, price bumped paths."
            )
        bridged = bridged and given.replay is None
        if history is not None:
            history = check_path("history", *split_history(history), given)
        tracer = partial(trace, horizon=horizon or 1.0, typical=given.spots[0])
        seen = history or (np.zeros(1), np.array([given.spots]))
        setting = Setting(tracer, horizon, given.shape, given.labels, seen, bridged and not clock)
        setting = replace(setting, vols=partial(_deviations, given, 0.0), positive=given.positive)
        payoff = prepared(payoff, setting)
        traits = traits_of(payoff)
        if traits.ahead >= 0 and not given.has_variance:
            raise ValueError(
                f"Variance needs a stochastic volatility model, and {given.name} has no variance "
                "of its own. For a realised variance, sum squared returns in a Contract."
            )
        if given.drops and traits.barriers:  # a price may drop past one, with no bridge after it
            traits = replace(traits, jumps=True)
        horizon = _checked_horizon(horizon, traits, stopping)

        fixings = within("The payoff's dates", traits.dates, horizon)
        windows = within("The payoff's windows", traits.windows, horizon)
        marks = merge(ends(horizon), np.concatenate([fixings, dates, traits.offers]), horizon)
        fixings = snap(fixings, marks, horizon)
        if horizon and not snap(given.drop_times, ends(horizon), horizon).all():
            raise ValueError(
                f"The dividend at {min(given.drop_times):g} cannot be told from time 0. Take it "
                "out of spot if it has been paid, or else give it a later time."
            )
        changes = [*knots(given.rate, *given.curves), *given.drop_times, *traits.knots]
        payments = traits.payments if given.random_rate or floating else ()
        changes += [*windows.flat, *payments]
        changes = [time for time in changes if time < horizon]
        on_its_dates = (bridged or stopping) and traits.dated and traits.ahead < 0
        final = model if clock else for_plain_horizon(model, on_its_dates, greeks=floating)
        if history is not None:
            history = on_dates("history", history, merge(marks, changes, horizon), horizon)
            final = given_history(describe(final), history)
            require_observed("history", history[0][None], fixings)
            require_no_past_variance(history[0][-1], traits, horizon)
            require_watched(history[0], snap(windows, history[0], horizon).reshape(-1, 2))
            marks = merge(marks, history[0][-1:], horizon)
        marks = merge(marks, changes, horizon)
        final = traced(final, tracer, horizon or 1.0)
        problem = cls(final, payoff, traits, horizon, fixings, marks, history, floating)
        if problem.model is model:
            checks.store(problem, description=given)
        if clock is None and problem.time_left and (field := problem.formulas) is not None:
            sudden = sudden_times(field, problem.start, horizon, [problem.description.spots[0]])
            if len(sudden) <= _MOST_SUDDEN:
                checks.store(problem, dates=merge(marks, sudden, horizon))
        return problem

    @cached_property
    def formulas(self) -> Field | None:
        """The user's functions in the model, as a field over (t, x), or None if it has none."""
        if (formulas := self.description.formulas) is None:
            return None
        nodes = formulas(Program(Grid(1, 1), 0, sampled=False), TIME, X)
        return Field.of(nodes, {X: X}.get)

    @cached_property
    def description(self) -> Description:
        described = describe(self.model)
        if self.fixed_at is not None:
            unmoved = with_spots(self.model, self.fixed_at)
            described = replace(described, build=lambda program: describe(unmoved).build(program))
        if self.like is None:
            return described
        like = describe(self.like)
        kept = {name: getattr(like, name) for name in ("vols", "exchangeable", "likeness")}
        return replace(described, **kept)

    @property
    def entries(self) -> tuple[Payoff, ...]:
        """The payoffs of a list, or else the one payoff, as a tuple."""
        return entries_of(self.payoff)

    @property
    def numbers(self) -> range:
        return range(len(self.entries))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the price."""
        return (len(self.entries),) if isinstance(self.payoff, Book) else ()

    def only(self, numbers: Sequence[int]) -> Problem:
        """Return the problem with only these entries of its list of payoffs, but all its dates."""
        if len(numbers) == len(self.entries):
            return self
        payoff = Book(tuple(self.entries[k] for k in numbers))
        traits = traits_of(payoff)
        drops_past = bool(self.description.drops and traits.barriers)
        traits = replace(traits, jumps=traits.jumps or drops_past)
        return checks.changed(self, payoff=payoff, traits=traits)

    def with_model(self, model: Model) -> Problem:
        """Return the problem with another model, which must differ only in its numbers."""
        return replace(self, model=model)

    @cached_property
    def in_long_steps(self) -> Problem:
        """The problem with its model stepped from date to date. It may raise `NoLongSteps`."""
        assert self.description.in_long_steps is not None
        if not self.traits.dated:
            raise NoLongSteps("the payoff watches the assets between its dates")
        if self.formulas is not None and not self.formulas.steady:
            raise NoLongSteps("the vol is a function of time, and no Surface")
        if self.unmoved is not None:
            unmoved, spots = self.unmoved.in_long_steps, self.description.spots
            ranges = unmoved.description.long_steps
            if all(low <= spot <= high for spot, (low, high) in zip(spots, ranges, strict=True)):
                return unmoved.with_spots(spots)
        return self.with_model(self.description.in_long_steps(self.marks))

    def with_spots(self, spots: tuple[float, ...]) -> Problem:
        """Return the problem an instant after the assets have jumped to these values."""
        if spots == (before := self.description.spots):
            return self
        moved = replace(self, model=with_spots(self.model, spots), fixed_at=before)
        checks.store(moved, unmoved=self, formulas=self.formulas)
        return moved

    def later(self, delay: float) -> Problem:
        """Return the problem once `delay` has passed with the assets standing still.

        The delay must end before the next date.
        """
        spots, added = self.description.spots, [self.start + delay]
        times, values = self.history or (np.zeros(1), np.array([self.fixed_at or spots]))
        if self.fixed_at is not None:  # the jump comes first
            added.insert(0, math.nextafter(self.start + EVE * delay, math.inf))
        history = np.append(times, added), np.vstack([values, *[spots] * len(added)])
        dates = np.union1d(self.dates, added[-1:])
        return replace(self, history=history, dates=dates, fixed_at=None)

    @cached_property
    def deviations(self) -> Floats:
        """Each asset's standard deviation per root of time, kept above 0 to serve as a scale."""
        return _deviations(self.description, self.start)

    @property
    def coordinate_deviations(self) -> Floats:
        """The same for each asset's coordinate, which for a price is its logarithm."""
        return self.deviations / (self.description.spots if self.description.positive else 1.0)

    @property
    def rounding(self) -> float:
        """The share of an asset's deviation that is lost in the last digits of its spot."""
        return float(_LAST_DIGITS * np.abs(self.description.spots / self.deviations).max())

    @cached_property
    def stable_steps(self) -> float:
        """The fewest steps in which the model's scheme follows its drift."""
        return _STEPS_A_PULL * self.description.stiffness(self.start, self.horizon) * self.time_left

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def start(self) -> float:
        return 0.0 if self.history is None else float(self.history[0][-1])

    @property
    def time_left(self) -> float:
        return self.horizon - self.start

    @cached_property
    def marks(self) -> Floats:
        """The start, and the dates after it."""
        return self.dates[self.dates >= self.start]

    @property
    def jumps(self) -> list[float]:
        """The times at which the payoff may change all at once."""
        traits, drops = self.traits, self.description.drop_times
        return [*self.fixings, *traits.knots, *np.ravel(traits.windows), *drops]

    @property
    def exact_at_nodes(self) -> bool:
        """Whether the payoff has its true law at the nodes of any grid."""
        model, traits = self.description, self.traits
        bridged = model.bridged or not traits.bridges
        return bridged and not (model.order or traits.averages or traits.nodes_only)

    def discount(self, t: Any) -> Floats:
        """Return the discount factor from t back to the start, or 1 if the rate is random."""
        rate = self.description.rate
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(integral(rate, self.start) - integral(rate, t)))

    def final_discount(self, ends: list[float] | None = None) -> Any:
        """Return the discount factor to the horizon or to each of the `ends`, kept above 0."""
        return np.maximum(self.discount(np.maximum(ends or self.horizon, self.start)), NEGLIGIBLE)

    def barrier_gaps(self, step: float = 1.0) -> list[float]:
        """Return how far B must move, up or down, to take the asset to each barrier."""
        model, barriers, spot = self.description, self.traits.barriers, self.description.spots[0]
        if model.positive:
            gaps = [spot * (math.log(level) - math.log(spot)) for level in barriers if level > 0]
        else:
            gaps = [level - spot for level in barriers]
        vol = abs(model.vols(self.start, step)[0]) if gaps else 0
        return [gap / vol for gap in gaps] if vol else []

    def step_after(self, clock: Clock, time: float, opening: float = 0) -> float:
        """Return the mean length of the step from this time. The clock must have all the dates."""
        dates = clocks.fixed_nodes(clock)
        limit = float(dates[dates.searchsorted(time, side="right")]) - time
        if opening:
            return mean_step(opening, 1, limit)
        return mean_step(clock.mesh, self.description.banded, limit)

    def with_eves(self, times: ArrayLike, earliest: float) -> Problem:
        """Return the problem with a node just before each of these times, as a chance to stop."""
        eves = np.asarray(times, np.float64)
        eves = eves[snap(eves, self.dates, self.horizon) <= self.horizon] - EVE * self.horizon
        eves = eves[eves > earliest]
        return replace(self, dates=merge(self.dates, eves, self.horizon)) if eves.size else self

    def times_on(self, clock: Clock) -> Floats:
        """Return the start, and the clock's fixed nodes after it."""
        dates = clocks.fixed_nodes(self.joined(clock))
        return np.append(self.start, dates[dates > self.start])

    def warn_of(self, clock: Clock | None) -> None:
        """Warn if the model misses its quotes, or no clock can follow it.

        A verb calls this once, with the clock that it was given.
        """
        for doubt in self.description.doubts:
            checks.warn(doubt)
        self.warn_of_levels()
        if clock is None and self.time_left and self.formulas is not None:
            share = unresolved_share(self.formulas, self.marks, self.description.spots[0])
            if share > _MOST_UNRESOLVED:
                checks.warn(
                    f"vol grows so fast just before a date that about {share:.0%} of the variance "
                    "comes within an instant, which no clock resolves. The figures may be off by "
                    "more than their errors. Cap vol, or change time so that it is bounded."
                )

    def warn_of_levels(self) -> None:
        """Warn if a barrier or a jump lies where the model's vol vanishes."""
        # A contract's barriers include the levels of its tests, such as 0 for a chance of survival.
        barriers = () if self.traits.payments else self.traits.barriers
        model, levels = self.description, (*self.traits.cliffs, *barriers)
        if doubt := doubt_about_levels(model, self.formulas, levels, self.start, self.time_left):
            checks.warn(doubt)

    def joined(self, clock: Clock) -> Clock:
        """Return the clock with this problem's dates, or raise if its paths would be too long."""
        clock = clocks.joined(clock, self.dates)
        if (nodes := count_steps(clock, self.description.banded, self.start)) > _SPARE * MOST_NODES:
            raise ValueError(
                f"With mesh={clock.mesh:.3g} a path has about {nodes:.3g} nodes, so the job could "
                f"never finish; the limit is {MOST_NODES:,}. Lower the level or raise the mesh."
            )
        return clock
