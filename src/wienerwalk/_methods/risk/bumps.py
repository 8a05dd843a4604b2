"""Greeks by finite differences (bump and revalue): each bump's size, side and weights.

With a step h, the differences are all of second order:

    central      V'  ≈ (V(h) - V(-h)) / 2h
                 V'' ≈ (V(h) - 2V(0) + V(-h)) / h²
    one-sided    V'  ≈ (-3V(0) + 4V(h) - V(2h)) / 2h
                 V'' ≈ (2V(0) - 5V(h) + 4V(2h) - V(3h)) / h²

One-sided ones serve beside a barrier, a running extreme or a parameter's bound, and for time.

Every bump is a *share* of the *scale* over which the value is smooth in the bumped quantity. Shares
shrink from level to level, and Richardson extrapolation removes their bias along with the time
step's. So a poor scale costs precision, and the reported error shows that.

See Glasserman, Monte Carlo Methods in Financial Engineering (2004), section 7.1.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._base.checks import LARGEST, TINY, Floats
from ..._base.clocks import Clock, fixed_nodes, snap, with_nodes
from ..._graph.fused.watchers import Barrier, Extreme, Survival
from ..._graph.graph import Graph
from ..._graph.nodes import Node
from ..._graph.passes.interpret import evaluate
from ..._models.arguments import Argument, bumped, component_vols
from ..._models.base import domain_of
from ..._run.compiled import CompiledProblem, Moves
from ..._run.planning import smooth_reach
from ..._run.problems import Problem
from .spreads import shares_read

LARGEST_SHARE = 0.35  # of its scale: the size of the widest bump
_TIE = 1e-9  # of a spot's scale: an extreme or a barrier that is nearer counts as at the spot
_MOST_OF_A_PRICE = 0.8  # the largest scale, so that no bump takes a price to 0
_INSTANT_DELAY = 1e-6  # of time's scale: after this delay, what is due just now has been paid
_MOST_RATE_TIMES_TIME = 0.1  # the cap on a rate's scale times the time left
_MOST_OF_LOCAL_VOL = 1.0  # the most that a scale changes the logarithm of a fitted local vol by
_NEAR_A_BOUND = 1e-3  # an argument that is this near to one is bumped away from it alone
_SCALE_AT_ZERO = 0.01  # for an argument that is 0, and so has no size of its own

# Second-order differences, as weights on multiples of a step: central, and then to one side.
_FIRST_DIFFERENCES = ({-1: -1 / 2, 1: 1 / 2}, {0: -3 / 2, 1: 2.0, 2: -1 / 2})
_SECOND_DIFFERENCES = ({-1: 1.0, 0: -2.0, 1: 1.0}, {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0})


class Bump(NamedTuple):
    """A Bump is the scale and the side of a finite difference in one quantity.

    The difference is central if `side` is 0. If it is 1 or -1, the difference goes up or down
    alone, in steps of half the size.
    """

    scale: float
    side: int = 0

    def weights(self, share: float, order: int = 1) -> dict[float, float]:
        """Return each bump amount with the weight on its value, for a derivative of this order."""
        step = share * self.scale * (self.side / 2 or 1)
        stencil = (_FIRST_DIFFERENCES, _SECOND_DIFFERENCES)[order - 1][abs(self.side)]
        return {multiple * step: weight / step**order for multiple, weight in stencil.items()}


class Move(NamedTuple):
    """A Move is one bumped scenario. The default, `Move()`, changes nothing.

    It moves some `spots`; or one `cell` of a model `argument`, by an `amount`; or the valuation
    time, by a `delay`.
    """

    spots: Moves = ()
    argument: Argument | None = None
    cell: tuple[int, int] = (0, 0)
    amount: float = 0.0
    delay: float = 0.0

    def problem(self, base: Problem) -> Problem:
        """Return the bumped problem. Its spots are unmoved, since the paths apply that move."""
        if self.delay:
            return base.later(self.delay)
        if self.argument is None:
            return base
        return base.with_model(bumped(base.model, self.argument, *self.cell, self.amount))

    def times(self, base: Problem, times: Floats) -> Floats:
        """Return the times, with those before the next date compressed to fit after the delay."""
        start, end = base.marks[:2]
        closed = np.interp(times, (start, end), (start + self.delay, end))
        return np.where((start <= times) & (times < end), closed, times) if self.delay else times

    def clock(self, base: Problem, clock: Clock) -> Clock:
        """Return the clock with its nodes moved as `times` moves them."""
        if not self.delay:
            return clock
        nodes = np.append(0, fixed_nodes(base.joined(clock)))
        moved = self.times(base, nodes[nodes >= base.start])
        return with_nodes(clock, np.concatenate([nodes[nodes <= base.start][1:], moved]))


class Stencil(defaultdict[Move, dict[tuple[str, int], float]]):
    """A Stencil maps each move to the weights that its price has in the finite differences.

    The weights are keyed by a group's name, such as "delta", and an index in that group.
    """

    def __init__(self) -> None:
        super().__init__(dict)

    def add(self, move: Move, name: str, index: int, weight: float) -> None:
        self[move][name, index] = self[move].get((name, index), 0.0) + weight


def of_spots(*moves: tuple[int, float]) -> Move:
    """Return the move of these (asset, amount) pairs, without those whose amount is 0."""
    return Move(tuple((asset, amount) for asset, amount in moves if amount))


class Bumps:
    """Bumps chooses every bump for one problem, whose holder may stop on the `exercise_dates`.

    Attributes:
        spots: the bump of each asset's spot.
        shares: for each asset, the share of its standard deviation over which the value is smooth.
        at_extremes: the assets that stand at a running extreme, where gamma may jump.
    """

    def __init__(self, compiled: CompiledProblem, exercise_dates: Sequence[float] = ()) -> None:
        self.compiled, self._problem, problem = compiled, compiled.problem, compiled.problem
        model, self._reach = problem.description, smooth_reach(problem, exercise_dates)
        self.shares = shares_read(compiled)
        scales = self._reach * problem.deviations * self.shares
        if model.positive:
            scales = np.minimum(scales, _MOST_OF_A_PRICE * np.array(model.spots))
        fences = _Fences(compiled)
        self.spots = [fences.bump(asset, scale) for asset, scale in enumerate(scales.tolist())]
        self.at_extremes = [k for k, scale in enumerate(scales) if fences.ties(k, scale)]
        vols = component_vols(problem.model, model, problem.start)
        self._vols = np.append(problem.deviations, np.where(vols > 0, vols, 1)[model.assets :])

    @property
    def time(self) -> Bump:
        """The forward bump of the valuation time, whose scale ends by the next date or payment."""
        problem = self._problem
        model = problem.description
        carries = [law.carry_after(problem.start) for law in model.likeness or ()] or 0
        drift = float(np.max(np.abs(np.multiply(carries, model.spots)) / problem.deviations))
        drift = max(drift, model.drift_in_noise(problem.start), TINY)
        payments = snap(problem.traits.payments, problem.dates, problem.horizon)
        next_date = payments[payments > problem.start].min(initial=problem.marks[1])
        soon = min(next_date - problem.start, self._reach**2, self._reach / drift)
        return Bump(soon, side=1)

    def of(self, argument: Argument, asset: int, index: int) -> Bump:
        """Return the bump for one value of a model's argument."""
        bump = self._by_itself(argument, asset, index)
        for fitted, (_, rows) in argument.responses.items():
            if argument.name == "rate" or fitted == asset:
                reach = _MOST_OF_LOCAL_VOL / max(np.abs(rows).max(), TINY)
                bump = bump._replace(scale=min(bump.scale, reach))
        return bump

    def _by_itself(self, argument: Argument, asset: int, index: int) -> Bump:
        model, name = self._problem.description, argument.name
        value, root = float(argument.values[asset][index]), math.sqrt(self._problem.time_left)
        sizes = np.array(model.spots) if model.positive else np.ones(len(self._vols))
        vol = float(self._vols[asset] / sizes[asset])
        share = float(self.shares[asset]) if asset < model.assets else 1.0
        if name == "rate":
            least = float((self._vols / sizes).min()) if model.positive else math.inf
            return Bump(min(least / root / 2, _MOST_RATE_TIMES_TIME / root**2))
        if name in ("dividend", "drift"):
            return Bump(share * vol / root / 2)
        if name == "start":  # of a component that may have to keep its sign
            return Bump(min(vol * root, abs(value) or math.inf) / 2)
        if name == "correlation":
            return Bump(_room(argument, index) / 2)
        domain = domain_of(self._problem.model, name)
        if domain.bounds is not None:
            below, above = value - domain.bounds[0], domain.bounds[1] - value
            if min(below, above) > _NEAR_A_BOUND:
                return Bump(min(below, above) / 2)
            return Bump(max(domain.least_scale, _NEAR_A_BOUND), side=1 if below < above else -1)
        if name == "fraction" and 1 - value < _NEAR_A_BOUND:
            return Bump(max(1 - value, _NEAR_A_BOUND), side=-1)
        if name in ("cash", "fraction"):
            room = sizes[asset] if name == "cash" else 1 - value
            scale = min(share * vol * root, 1.0) / 2 * room
        elif argument.parallel:
            scale = share * vol / 2
        else:
            typical = max(abs(value), float(argument.values[asset].max()) / 10)
            scale = share * typical / 2 if typical > 1 / LARGEST else _SCALE_AT_ZERO
            scale = max(scale, domain.least_scale)
        return Bump(max(scale, TINY), side=int(value < LARGEST_SHARE * scale))

    def delta(self, stencil: Stencil, share: float) -> None:
        """Add the first difference in each spot to the stencil."""
        for asset, bump in enumerate(self.spots):
            for amount, weight in bump.weights(share).items():
                stencil.add(of_spots((asset, amount)), "delta", asset, weight)

    def slopes(self, stencil: Stencil, share: float, argument: Argument) -> None:
        """Add the first difference in each of the argument's values to the stencil."""
        for place, cell in enumerate(argument.cells):
            for amount, weight in self.of(argument, *cell).weights(share).items():
                move = Move((), argument, cell, amount) if amount else Move()
                stencil.add(move, argument.group, place, weight)

    def gamma(self, stencil: Stencil, share: float) -> None:
        """Add the second differences of prices to the stencil, for every pair of spots."""
        count = len(self.spots)
        for i, bump in enumerate(self.spots):
            for amount, weight in bump.weights(share, 2).items():
                stencil.add(of_spots((i, amount)), "gamma", i * count + i, weight)
            for j, other in enumerate(self.spots[:i]):
                corners = product(bump.weights(share).items(), other.weights(share).items())
                for (a, x), (b, y) in corners:
                    for place in (i * count + j, j * count + i):
                        stencil.add(of_spots((j, b), (i, a)), "gamma", place, x * y)

    def theta(self, stencil: Stencil, share: float) -> None:
        """Add the forward difference in the valuation time to the stencil.

        It starts an instant from now, and the second difference takes it back by that instant.
        """
        weights, instant = self.time.weights(share), _INSTANT_DELAY * self.time.scale
        for (amount, weight), bend in zip(weights.items(), (1, -2, 1), strict=True):
            weight -= instant * bend / (max(weights) / 2) ** 2
            stencil.add(Move(delay=amount + instant), "theta", 0, weight)


def _room(correlation: Argument, pair: int) -> float:
    """Return how far one pair's correlation can move each way before the matrix is singular."""
    matrix = np.eye(correlation.shape[0])
    rows, columns = np.tril_indices(correlation.shape[0], -1)
    matrix[rows, columns] = matrix[columns, rows] = correlation.values[0]
    inverse, i, j = np.linalg.inv(matrix), rows[pair], columns[pair]
    return float(1 / (math.sqrt(abs(inverse[i, i] * inverse[j, j])) + abs(inverse[i, j])))


class _Fence(NamedTuple):
    """A fence is the range from `low` to `high` in which a `watched` quantity must stay.

    It comes from a running extreme if `record` is true, and otherwise from a barrier.
    """

    watched: Node
    low: float
    high: float
    record: bool


class _Fences:
    """The fences are the barriers and running extremes now watched, which no bump may cross."""

    def __init__(self, compiled: CompiledProblem) -> None:
        self._compiled, self._places = compiled, compiled.executable.lowered.places
        interval = int(compiled.program.dates.searchsorted(compiled.problem.start, "right"))
        self._fences: list[_Fence] = []
        for state, rule in compiled.executable.graph.recurrences.items():
            op, (now, *_) = rule.fused, compiled.rows_now(state)
            if type(op) is Barrier and now > 0:
                low, high = op.levels.during(interval)
                self._fences.append(_Fence(rule.inputs[2], low, high, record=False))
            elif type(op) is Extreme and (not op.watched or op.watched[interval]):
                bounds = (-math.inf, now) if op.sign > 0 else (now, math.inf)
                self._fences.append(_Fence(rule.inputs[2], bounds[0], bounds[1], record=True))
        for (
            node
        ) in compiled.executable.graph.order:  # a barrier that watches each of several assets
            if type(node.op) is Survival:
                low, high = node.op.barrier.levels.during(interval)
                self._fences.append(_Fence(node.inputs[2], low, high, record=False))
        self._order = Graph([fence.watched for fence in self._fences], {}).order

    def _crosses(self, asset: int, amount: float, records_only: bool = False) -> bool:
        """Return whether this move of a spot changes a watched quantity to beyond its fence."""
        if not self._fences:
            return False
        before, after = self._watched(()), self._watched(((asset, amount),))
        return any(
            not low <= after[watched] <= high and abs(after[watched] - before[watched]) > 0
            for watched, low, high, record in self._fences
            if record or not records_only
        )

    def _watched(self, moves: Moves) -> dict[Node, Floats]:
        """Return the values of the watched quantities after these moves of the spots."""
        state, places = self._compiled.moved_origin(moves).state, self._places
        rows = {n: state[places[n] :][: n.op.width].squeeze() for n in self._order if n in places}
        return evaluate(self._order, rows)

    def bump(self, asset: int, scale: float) -> Bump:
        """Return the widest bump that crosses no fence, halving the scale until one fits.

        If none does, return a central bump at the full scale.
        """
        narrowed = scale
        while narrowed > _TIE * scale:
            reach = LARGEST_SHARE * narrowed
            up, down = (self._crosses(asset, side * reach) for side in (1, -1))
            side = down - up
            if not (up and down) and not self._crosses(asset, side * reach * 3 / 2):
                return Bump(narrowed, side)
            narrowed /= 2
        return Bump(scale)

    def ties(self, asset: int, scale: float) -> bool:
        """Return whether the asset stands at a running extreme."""
        return any(self._crosses(asset, side * _TIE * scale, True) for side in (1, -1))
