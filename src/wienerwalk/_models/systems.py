"""Several components, each with a drift and a vol that may depend on all of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import Floats
from .._base.curves import Parameter
from .._graph.nodes import TIME, Node
from .._graph.program import Feature, Program, Signal
from .._graph.tracing.systems import SystemFunction
from .boundaries import FAR, OUTGROWTH
from .correlation import Noises
from .description import Dynamics
from .schemes import Euler
from .stiffness import drift_rates

HIDDEN_PRIORITY = 0.5  # for the regression, of a component that payoffs do not see
# A rotation needs this many times the steps of a pull as quick, since its errors never die away.
_ROTATION_FACTOR = 4
_MOST_EULER_TURN = 2.0  # radians in the horizon: a drift that turns by more needs Heun's method


@dataclass(frozen=True)
class System:
    """A system of stochastic differential equations, whose first `assets` components are traded.

    Their noises are made of as many of the first factors, so the derivatives along those give the
    hedge of minimum variance.
    """

    start: tuple[float, ...]
    drift: SystemFunction
    vol: SystemFunction
    rate: Parameter | SystemFunction
    noises: Noises
    assets: int
    caps: bool = False  # whether a vol that other components multiply is capped

    def _sizes(self) -> Floats:
        """Return a typical size for each component."""
        sizes = np.abs(self.start) + np.abs(self.vol.at(0.0, self.start))
        return np.where(sizes > 0, sizes, 1)

    def _vols_at(self, values: Floats) -> Floats:
        """Return the size of each vol k, with component k alone moved to `values[k]`."""
        points = np.tile(np.array(self.start)[:, None], len(values) + 1)
        np.fill_diagonal(points, values)
        with np.errstate(all="ignore"):
            return np.abs(self.vol.on_arrays(np.zeros(len(values) + 1), points).diagonal())

    def _outgrown(self) -> dict[int, float]:
        """Return the components that their vols outgrow, each with a size that is far out."""
        far = FAR * self._sizes()
        near = np.fmax(self._vols_at(far), self._vols_at(-far))
        further = np.fmax(self._vols_at(far * FAR), self._vols_at(-far * FAR)) / FAR
        return {int(k): float(far[k]) for k in np.flatnonzero(further > OUTGROWTH * near)}

    def _multiplied(self) -> dict[int, float]:
        """Return the components whose vols are in proportion to them and grow with the others."""
        far = FAR * self._sizes()
        in_proportion = self._vols_at(far * FAR) * OUTGROWTH > FAR * self._vols_at(far)
        with np.errstate(all="ignore"):
            near, further = np.abs(self.vol.on_arrays(np.zeros(2), np.outer(far, [1, FAR]))).T
        multiplied = np.flatnonzero(in_proportion & (further > OUTGROWTH * FAR * near))
        return {int(k): float(far[k]) for k in multiplied}

    def _rates(self, first: float, last: float) -> Any:
        """Return the eigenvalues of the drift's Jacobian, at times from `first` to `last`."""
        if self.drift.numbers is not None:
            return np.zeros(1)
        return drift_rates(self.drift.on_arrays, self.start, self._sizes(), first, last)

    def stiffness(self, first: float, last: float) -> float:
        rates = self._rates(first, last)
        return float(np.maximum(np.abs(rates), _ROTATION_FACTOR * np.abs(rates.imag)).max())

    def local_vols(self, asset: int, time: float, values: Floats) -> Floats:
        """Return an asset's vol at these values, with the other components at their start."""
        points = np.tile(np.array(self.start)[:, None], len(values))
        points[asset] = values
        return np.asarray(self.vol.on_arrays(np.full(len(values), time), points)[asset])

    def formulas(self, t: Node, first: Node) -> list[Node]:
        """Return the vols, the drifts and any rate, as all the components move with the first."""
        x = [first + (start - self.start[0]) for start in self.start]
        functions = [f for f in (self.vol, self.drift, self.rate) if isinstance(f, SystemFunction)]
        return [node for function in functions for node in function.on(t, x)]

    def scheme(self, horizon: float) -> Euler:
        turns = np.abs(self._rates(0.0, horizon).imag).max() * horizon > _MOST_EULER_TURN
        tamed, multiplied = self._outgrown(), self._multiplied() if self.caps else {}
        capped = {k: size for k, size in multiplied.items() if k not in tamed}
        return Euler(self.start, self.drift.on, self.vol.on, tamed, turns, capped=capped)

    def build(self, program: Program, scheme: Euler | None = None) -> Dynamics:
        n, noises = self.assets, self.noises.built(program, len(self.start))
        x, drifts, vols = (scheme or self.scheme(program.clock.horizon)).build(program, noises)
        correlation = None
        if self.noises.correlation is not None:  # the other factors are independent of the assets'
            correlation = np.eye(len(program.increments))
            correlation[:n, :n] = self.noises.correlation[:n, :n]
        sizes = np.abs(self.vol.at(0.0, self.start)).tolist()
        relative = [v / (size or 1) for v, size in zip(self.vol.on(TIME, x), sizes, strict=True)]
        signals = tuple(Signal(state, vol=vol) for state, vol in zip(x[:n], vols, strict=False))
        carry, drivers = tuple(drifts[:n]), (*noises[:n], *program.increments[n:])
        features = [Feature(state, HIDDEN_PRIORITY) for state in x[n:]]
        rate = self.rate.on(TIME, x)[0] if isinstance(self.rate, SystemFunction) else None
        return Dynamics(signals, carry, drivers, correlation, features, tuple(relative[n:]), rate)
