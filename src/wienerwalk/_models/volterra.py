"""Stochastic Volterra equations, X = start + ∫ K(t - s) (drift ds + vol dW), with any kernel K.

Each step freezes the drift and the vol, as Euler's does, and `convolutions` integrates the moves
against the kernel. A component changes by as much as its integral does, so a move of its spot
lasts, as a change of `start` would.

The first factors make the components' noises. After them comes one more for each component that has
a kernel, for the detail within a step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from .._base import checks
from .._base.labels import by_asset
from .._graph.nodes import ONE, STEP_LENGTH, Node
from .._graph.program import Feature, Program, Signal
from .._graph.tracing.formulas import Tracer
from .convolutions import Integrator, rough_order
from .correlation import Noises
from .description import Description, Dynamics
from .equations import Equations
from .fractional_noise import LOOK_AHEADS
from .kernels import Kernel
from .schemes import Coefficient, Euler, coefficient_at
from .systems import HIDDEN_PRIORITY

_FIRST_HORIZON = 2.0**-10  # a kernel is checked up to this lag before any horizon is known
_LATER = 0.1  # a hidden component counts by its forecast for this share of the time left ahead


@dataclass(frozen=True, kw_only=True)
class Volterra(Equations):
    """A process with memory, X = start + ∫ K(t - s) (drift(s, X) ds + vol(s, X) dB), or a system.

    Its other arguments are those of `Diffusion`. It takes no `history`, so theta is minus the
    derivative in the horizon.

    Args:
        kernel: K, a NumPy function of the lag, which may be infinite at 0; or for a system one for
            each component. `None` is 1. It must be square-integrable, and near to a sum of
            decaying exponentials. So it may not jump, kink, keep oscillating or grow exponentially.

    Examples:
        >>> rough = ww.Volterra(start=0, kernel=lambda u: u**-0.25, drift=0, vol=1)
        >>> square = ww.StatePayoff(lambda t, x: x * x)
        >>> round(ww.price(rough, square, 1.0, tol=2e-3, rng=0).value, 1)
        2.0
    """

    kernel: Any

    _watched = False  # whether the payoff looks at the path between its dates

    def __post_init__(self) -> None:
        super().__post_init__()
        given = by_asset("kernel", self.kernel, self._labels)
        if isinstance(self.start, tuple):
            given = tuple(given) if np.iterable(given) else (given,) * len(self.start)
            if len(given) != len(self.start):
                raise ValueError(
                    f"kernel must have an entry for each of the {len(self.start)} components, but "
                    f"has {len(given)}. Write None for a component with no memory."
                )
        checks.store(self, kernel=given)
        self._tabulated(_FIRST_HORIZON)

    def _tabulated(self, horizon: float) -> dict[int, Kernel]:
        """Return the kernel of each component that has one, checked, as a table to this horizon."""
        several, kernels = isinstance(self.start, tuple), {}
        for k, given in enumerate(self.kernel if several else [self.kernel]):
            name = f"kernel[{k}]" if several else "kernel"
            if isinstance(given, Kernel):
                kernels[k] = given
            elif callable(given):
                kernels[k] = Kernel(given, horizon, name)
                kernels[k].require_square_integrable(strictly=horizon != _FIRST_HORIZON)
            elif given is not None:
                raise TypeError(
                    f"{name} must be a function of the lag, such as lambda u: u**-0.4, or None for "
                    f"1, not {checks.brief(given)}."
                )
        return kernels

    def _traced(self, trace: Tracer, horizon: float) -> Self:
        kernels, traced = self._tabulated(horizon), super()._traced(trace, horizon)
        if not isinstance(self.start, tuple):
            return checks.changed(traced, kernel=kernels.get(0))
        return checks.changed(traced, kernel=tuple(map(kernels.get, range(len(self.start)))))

    def _for_plain_horizon(self, on_dates: bool, greeks: bool) -> Self:
        return checks.changed(self, _watched=not on_dates, _tames=True)

    def _describe(self) -> Description:
        markov, kernels = super()._describe(), self._tabulated(_FIRST_HORIZON)
        if not kernels:
            return markov
        of_assets = {k: kernel for k, kernel in kernels.items() if k < markov.assets}
        rough = {kernel.regularity for kernel in of_assets.values()} - {1 / 2}

        def vols(time: float, step: float) -> list[float]:
            pairs = enumerate(markov.vols(time, step))
            return [vol * of_assets[k].over(step) if k in of_assets else vol for k, vol in pairs]

        def stiffness(first: float, last: float) -> float:
            """A drift acts within the time over which the kernel's mass is the Markov one's."""
            rate = markov.stiffness(first, last)
            rates = [1 / kernel.step_with_mass(1 / rate) for kernel in kernels.values() if rate]
            return max([rate * (len(kernels) < markov.factors), *rates])

        # A path is near to a Brownian bridge only while its kernel is near to where it starts.
        paces = [1 / kernel.steady_for() for kernel in of_assets.values() if self._watched]
        # A reverse pass sees the correlation of the noises, but not that of their details.
        bumped = {"correlation"} if len(kernels) > 1 else set()
        return replace(
            markov,
            build=self._build if isinstance(self.start, tuple) else markov.build,
            vols=vols,
            order=rough_order(min(kernel.regularity for kernel in kernels.values())),
            moved_to=None,
            stiffness=stiffness,
            pace=max([markov.pace, *paces]),
            factors=markov.factors + len(kernels),
            unwatched=len(kernels),
            markov=False,
            observable=False,
            local_vols=None if of_assets else markov.local_vols,
            regularity=min(rough, default=1 / 2),
            differentiated=markov.differentiated - bumped,
            refitted=self._refitted,
        )

    def _refitted(self) -> Self:
        """Return the traced model with another sum of exponentials for each kernel."""
        if isinstance(self.kernel, Kernel):
            return checks.changed(self, kernel=self.kernel.with_another_fit())
        return checks.changed(self, kernel=tuple(k and k.with_another_fit() for k in self.kernel))

    def _build(self, program: Program) -> Dynamics:
        system = self._system()
        memory = _Memory(program, self._tabulated(program.clock.horizon), system.noises)
        scheme = system.scheme(program.clock.horizon)
        tamed = {k: size for k, size in scheme.tamed.items() if k not in memory.integrators}
        capped = {k: size for k, size in scheme.capped.items() if k not in memory.integrators}
        scheme = replace(scheme, tamed=tamed, capped=capped, memories=memory.steps)
        return memory.added_to(system.build(program, scheme))

    def _single(self, program: Program, drift: Coefficient, vol: Coefficient) -> Dynamics:
        if self.kernel is None:
            return super()._single(program, drift, vol)

        def listed(coefficient: Coefficient) -> Callable[..., list[Node]]:
            return lambda t, x: [coefficient_at(coefficient, t, x[0])]

        memory = _Memory(program, self._tabulated(program.clock.horizon), Noises.of(None))
        scheme = Euler([self.start], listed(drift), listed(vol), {}, False, memory.steps)  # type: ignore[list-item]
        (x,), carry, (step_vol,) = scheme.build(program, program.increments[:1])
        signal, noises = Signal(x, vol=step_vol), tuple(program.increments)
        return memory.added_to(Dynamics((signal,), tuple(carry), noises))


class _Memory:
    """The integrals of the components that have kernels, in one program."""

    def __init__(self, program: Program, kernels: dict[int, Kernel], noises: Noises) -> None:
        self._program, self._noises = program, noises
        self.integrators = {
            k: Integrator(kernel, program, whole_at_dates=True) for k, kernel in kernels.items()
        }
        self.steps = {k: partial(self._step, k) for k in kernels}
        self._written: dict[int, tuple[Node, Node, list[Node]]] = {}

    @cached_property
    def _details(self) -> dict[int, Node]:
        """Each component's detail, correlated as its noise is, and as far as the kernels agree."""
        integrators, correlation = self.integrators, self._noises.correlation
        increments = self._program.increments[-len(integrators) :]
        if correlation is not None and len(integrators) > 1:
            alike = [
                [a.kernel.detail_correlation(b.kernel, a.mean_step) for b in integrators.values()]
                for a in integrators.values()
            ]
            matrix = correlation[np.ix_([*integrators], [*integrators])] * alike
            np.fill_diagonal(matrix, 1)
            increments = Noises.of(matrix).mixed(increments)
        return dict(zip(integrators, increments, strict=True))

    def _step(self, k: int, move: Node, vol: Node) -> Node:
        """Return a component's change over a step, given its move if it had no kernel."""
        integral, sums = self.integrators[k].of(move, vol * self._details[k])
        self._written[k] = integral, vol, sums
        return integral - self._program.previous(integral)

    def added_to(self, markov: Dynamics) -> Dynamics:
        """Return the dynamics, with what the kernels change in its signals, drifts and features."""
        program, assets = self._program, len(markov.signals)
        signals, carry, features = list(markov.signals), list(markov.carry), list(markov.features)
        details = []
        for k, (integral, vol, sums) in self._written.items():
            integrator = self.integrators[k]
            if k >= assets:  # its value of the moment says little, beside what is expected of it
                x = markov.features[k - assets].node
                soon, later = (x + integrator.forecast(sums, a) - integral for a in (0, _LATER))
                features[k - assets] = Feature(later, HIDDEN_PRIORITY)
                features += [Feature(soon, 0), Feature(x, 0)]
                details.append(markov.others[k - assets])
                continue
            for share, priority in LOOK_AHEADS:
                features.append(Feature(integrator.forecast(sums, share) - integral, priority))
            loading = vol * integrator.on_move
            noise = loading * markov.noises[k] + vol * integrator.on_detail * self._details[k]
            carry[k] = (integral - program.previous(integral) - noise) / (STEP_LENGTH + checks.TINY)
            signals[k] = Signal(
                signals[k].coordinate, vol=loading if integrator.kernel.at_once else None
            )
            details.append(ONE)
        others = (*markov.others, *details)
        return replace(
            markov, signals=tuple(signals), carry=tuple(carry), features=features, others=others
        )
