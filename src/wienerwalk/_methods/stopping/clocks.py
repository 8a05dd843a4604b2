"""The ever finer clocks from which a stopping value is extrapolated, and their bias's orders."""

import math
from typing import NamedTuple

import numpy as np

from ..._base import clocks
from ..._base.clocks import Clock, Grid, Skeleton, count_steps, grid_between
from ..._run.planning import Bias, bias_orders, grid, multiples, stable_steps
from ..._run.problems import Problem

_FACTOR = 4  # in steps: a change then stands well out of the noise, and costs little
_COARSEST_ROUGH = 4  # steps: the value of stopping fBm follows its powers even from so few


class Resolutions(NamedTuple):
    """Clocks that each have `factor` times the steps of the last, and what is known of their bias.

    Attributes:
        slow: whether the holder may stop at any time on a path with no bridge.
    """

    clocks: list[Clock]
    factor: int
    bias: Bias
    slow: bool

    @property
    def fastest(self) -> float:
        """The least share of the error that the next clock can leave."""
        return float(self.factor ** -min(self.bias.orders[0], 1))


def resolutions(problem: Problem, clock: Clock, on_dates: bool = False) -> Resolutions:
    """Return three or more clocks, of which the last is about as fine as `clock`, or finer.

    Even the coarsest has every date, and is stable. So dense dates or a stiff drift take a smaller
    factor, and may take more steps. A slow bias takes every doubling that there is room for.
    """
    model, steps = problem.description, count_steps(clock, 1, problem.start)
    slow = not (model.bridged or (on_dates and problem.traits.dated))
    stable, count = stable_steps(problem), 3
    fewest = max(len(problem.marks) - 1, 2 * stable)
    factor = _FACTOR if fewest * _FACTOR**2 <= 2 * steps and not slow else 2
    if slow:
        count = max(count, 1 + int(math.log2(steps / max(fewest, _COARSEST_ROUGH))))
    if isinstance(clock, Grid):
        coarsest: Clock = grid(problem, max(steps / factor ** (count - 1), stable))
    else:
        coarsest = finer(problem, clock, max(factor ** (1 - count), stable / steps))
    sequence = [coarsest, *(finer(problem, coarsest, factor**k) for k in range(1, count))]
    if model.fractional and not slow:
        sequence = [_graded(problem, even) for even in sequence]
    return Resolutions(sequence, factor, _bias(problem, slow), slow)


def _bias(problem: Problem, slow: bool) -> Bias:
    """Return what is known of the bias from stopping at the nodes alone.

    Waiting for a node costs in proportion to the step, but a path with no bridge can move by h^H
    meanwhile. Where fBm is smooth, its first step also hides a share h^(2 - 2H) of its trend.
    """
    model = problem.description
    if slow:
        hidden = 2 - 2 * model.regularity if model.fractional else math.inf
        return Bias(multiples(min(model.regularity, hidden)), False, False)
    if not (orders := bias_orders(problem, hedging=False, jumps=False)) and model.fractional:
        return Bias((2.0, 3.0), True, False)  # only what the graded nodes fail to tell is left
    return Bias(orders if orders and orders[0] < 1 else (1.0,), False, False)


def _graded(problem: Problem, even: Clock) -> Grid:
    """Return the grid with its nodes drawn towards the problem's dates.

    A holder sees fBm's whole past, and its last moments tell most about its future. A last step of
    h leaves out a share h^(H + ½) of the value, which this grading turns into a second order.
    """
    marks, power = problem.marks, max(2 / (problem.description.regularity + 1 / 2), 2)
    numbers = np.arange(len(marks))
    gaps, shares = np.divmod(np.interp(problem.times_on(even), marks, numbers), 1)
    graded = np.interp(gaps + (1 - np.cos(np.pi / 2 * shares) ** power), numbers, marks)
    return grid_between(graded, 1)


def finer(problem: Problem, clock: Clock, factor: float) -> Clock:
    """Return a clock with `factor` times the steps. For a grid, `factor` must be whole."""
    if isinstance(clock, Grid):
        nodes = np.append(0, clocks.fixed_nodes(clock))
        return grid_between(nodes[nodes >= problem.start], int(factor))
    return Skeleton(problem.horizon, mesh=clock.mesh / math.sqrt(factor))
