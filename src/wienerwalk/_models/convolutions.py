"""Writes a Volterra integral ∫ K(t - s) dZ(s) into a program, from the valuation time on.

A step's increment of W does not settle the integral, since the kernel varies within the step. A
second Brownian factor, the *detail*, supplies the rest. On a grid the detail is the innovation of a
Kalman filter on the kernel's lift. So with a constant vol, W and the integral have their true joint
law at the nodes, however uneven the steps are. On a skeleton the detail is a white noise, with the
variance that would be missing if all the earlier steps had the mean length.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.checks import TINY, Floats
from .._base.clocks import count_steps
from .._base.exit_time import gauss_legendre
from .._core.volterra import kalman_filter
from .._graph.fused.volterra import Convolution
from .._graph.nodes import (
    ARRIVED,
    STEP_LENGTH,
    Node,
    interp,
    log,
    part,
    schedule,
    sqrt,
    total,
    where,
)
from .._graph.program import Program
from .exit_variance import missing_at_dates
from .kernels import Kernel, Lift, mean_decay

_SHORT_EXIT = 1 / 4  # a skeleton's lift resolves a step of this share of the mean length
_LENGTHS = 2.0 ** np.arange(-16, 5, 1 / 2)  # the multiples of that mean at which tables are made
_NEGLIGIBLE_TERM = 1e-6  # a forecast leaves out the terms below this share of the largest


@dataclass(frozen=True, eq=False)
class Integrator:
    """A kernel on one program's clock, which integrates moves against it.

    Attributes:
        whole_at_dates: whether, on a skeleton, the detail at a date also makes up for the steps
            not being Gaussian.
    """

    kernel: Kernel
    program: Program
    whole_at_dates: bool = False

    @cached_property
    def mean_step(self) -> float:
        program = self.program
        steps = count_steps(program.clock, program.banded, program.start)
        return (program.clock.horizon - program.start) / steps or self.kernel.horizon

    @cached_property
    def lift(self) -> Lift:
        steps = self.program.steps
        shortest = steps[steps > 0].min(initial=self.mean_step)
        return self.kernel.lifted(
            shortest if self.program.on_grid else _SHORT_EXIT * self.mean_step
        )

    @cached_property
    def _filter(self) -> tuple[Floats, Floats]:
        return kalman_filter(*self.lift, self.program.steps)

    def _by_length(self, values: Floats) -> Node:
        """Return a skeleton step's entry in a table over `_LENGTHS`."""
        return interp(log(STEP_LENGTH + TINY), np.log(self.mean_step * _LENGTHS), values)

    @cached_property
    def on_move(self) -> Node:
        """The integral's loading on the step's move, which is the kernel's mean over the step."""
        lengths = self.program.steps if self.program.on_grid else self.mean_step * _LENGTHS
        means = (mean_decay(np.outer(lengths, self.lift.rates)) * self.lift.weights).sum(axis=1)
        return schedule(means) if self.program.on_grid else self._by_length(means)

    @cached_property
    def on_detail(self) -> Node:
        """The integral's loading on the step's detail."""
        rates, weights, white = self.lift
        if self.program.on_grid:
            table, whites = self._filter
            return schedule((table[:, :, 2] * weights).sum(axis=1) + whites)
        # The first rate is 0, and leaves no detail. The last length is that of the earlier steps.
        lengths, weights = self.mean_step * np.append(_LENGTHS, 1), weights[1:]
        lifetimes = np.outer(lengths, rates[1:])
        pairs, means = lifetimes[:, :, None] + lifetimes[:, None], mean_decay(lifetimes)
        added = lengths[:, None, None] * (mean_decay(pairs) - means[:, :, None] * means[:, None])
        hidden = added + np.exp(-pairs) * added[-1] / -np.expm1(-pairs[-1])
        variances = (np.einsum("sij,i,j->s", hidden, weights, weights) + white).clip(0)[:-1]
        std = self._by_length(np.sqrt(variances))
        if self.whole_at_dates:
            std = where(ARRIVED, self._by_length(np.sqrt(variances + self._more(variances))), std)
        return std / sqrt(STEP_LENGTH + TINY)

    def _more(self, variances: Floats) -> float:
        """Return what a detail of these variances, by a step's length, still lacks at a date."""
        program = self.program
        span = program.clock.horizon - program.start or self.mean_step
        dates = max(int((program.dates > program.start).sum()), 1)
        missing, lengths, chances = missing_at_dates(
            self.lift, program.clock.mesh, program.banded, span, dates
        )
        drawn = np.interp(np.log(lengths), np.log(self.mean_step * _LENGTHS), variances)
        return max(missing - float((chances * drawn).sum()), 0.0)

    def of(self, move: Node, detail: Node) -> tuple[Node, list[Node]]:
        """Return the integral of the moves, and the sum for each of the lift's rates.

        The detail must be scaled by the same vol as the move.
        """
        rates, weights, _ = self.lift
        if self.program.on_grid:
            (table, whites), weights = self._filter, np.tile(weights, (len(self.program.steps), 1))
        else:
            table, whites, weights = np.empty((0, 0, 3)), np.ones(1), weights[None]
            detail = self.on_detail * detail
        step = Convolution(rates, weights, whites, table, self.kernel.at_once)
        state = self.program.fuse(self.program.state(0, step.width), step, move, detail)
        integral, *sums = (part(state, row) for row in range(step.width))
        return integral, sums

    def lagged(self, sums: list[Node], kernel: Callable[[Floats], Floats]) -> Node:
        """Return the integral of the same moves against another kernel, which is no rougher."""
        weights = Kernel(kernel, self.kernel.horizon).weights_at(self.lift.rates)
        return weighted_by_interval(weights[None], sums)

    def forecast(self, sums: list[Node], share: float) -> Node:
        """Return what the moves so far add to the integral a step and this share of the time left
        from now.
        """
        program, (rates, weights, _) = self.program, self.lift
        left = program.clock.horizon - (program.dates if program.on_grid else program.start)
        lags = np.reshape(share * left + self.mean_step, (-1, 1))
        return weighted_by_interval(weights * np.exp(-rates * lags), sums)


def lags_ahead(span: float, points: int = 8) -> tuple[Floats, Floats]:
    """Return lags and their widths, to integrate over a span what is singular at its start."""
    shares, weights = gauss_legendre(points)
    return span * shares**3, span * 3 * shares**2 * weights


def rough_order(hurst: float) -> float:
    """Return the weak order of a scheme that freezes, over each step, a vol with this Hurst index.

    See Gassiat, "Weak error rates of numerical schemes for rough volatility" (2023).
    """
    return min(1.0, 3 * hurst + 1 / 2)


def weighted_by_interval(weights: Floats, terms: list[Node]) -> Node:
    """Return the sum of the terms that matter. A row of weights is for one interval, or for all."""
    sizes = np.abs(weights).max(axis=0)
    kept = np.flatnonzero(sizes > _NEGLIGIBLE_TERM * sizes.max())
    return total(schedule(weights[:, j].copy()) * terms[j] for j in kept)
