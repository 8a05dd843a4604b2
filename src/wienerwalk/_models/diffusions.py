"""Values that are given by their own drifts and vols."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._base import checks
from .._graph.program import Program
from .._graph.tracing.formulas import sample_points
from . import fractional_noise
from .base import HURST, Domain, Model, check_hurst
from .description import Description, Dynamics, Gaussian
from .equations import Equations
from .schemes import Coefficient, Exact, Young

_TOO_ROUGH = (
    "With hurst under 0.5, vol may depend on time but not on the state, since the integral would "
    "have no one meaning. Transform X so that its vol is constant, or use Volterra."
)


@dataclass(frozen=True, kw_only=True)
class Brownian(Model):
    """X = start + drift t + vol B, exact at every node. Nothing is discounted.

    Args:
        start: X at time 0.
        drift: a number, for each year.
        vol: a number, for each root of a year.

    Examples:
        >>> round(ww.price(ww.Brownian(), ww.Call(0), 1.0, rng=0).value, 4)
        0.3989
    """

    start: float = 0.0
    drift: float = 0.0
    vol: float = 1.0

    def __post_init__(self) -> None:
        start, drift = checks.real("start", self.start), checks.real("drift", self.drift)
        checks.store(self, start=start, drift=drift, vol=checks.real("vol", self.vol, least=0))

    def _describe(self) -> Description:
        law = Gaussian(self.drift, 0.0, self.vol, logarithmic=False)

        def build(program: Program) -> Dynamics:
            signal, carry = Exact(law, self.start).build(program, *program.increments)
            return Dynamics((signal,), (carry,), tuple(program.increments))

        return Description(
            name=type(self).__name__,
            spots=(self.start,),
            build=build,
            vols=lambda time, step: [self.vol],
            moved_to=lambda values: checks.changed(self, start=float(values[0])),
            order=Exact.order,
            drift_in_noise=lambda time: abs(self.drift) / self.vol if self.vol else 0.0,
            laws=(law,),
            differentiated=frozenset({"drift", "vol"}),
        )


@dataclass(frozen=True, kw_only=True)
class Diffusion(Equations):
    """Any diffusion, dX = drift(t, X) dt + vol(t, X) dB, or a system of them.

    Functions are elementwise in NumPy, or compiled with the signature `double (double, double)`.
    A system's get `x[0]`, `x[1]` and so on, and its `drift` and `vol` return a sequence.

    Args:
        start: X at time 0. A sequence shaped (n,) makes a system dXᵢ = driftᵢ dt + volᵢ dWᵢ.
        drift: a number or a function of (t, x).
        vol: the same. It is absolute, and not a share of X.
        rate: at which payoffs are discounted: a number, a `Curve`, or such a function too.
        correlation: of a system's noises, as in `BlackScholes`.
        assets: how many of a system's components, the first ones, payoffs see: by default all. If
            there are others, `hedge` gives the ratios of minimum variance, and with a `history`
            their `start` is their value at its last point.
        hurst: for one equation, makes B a fractional Brownian motion. Under ½, `vol` may not depend
            on X. Over ½, the integral is Young's, and so has no Itô term.

    Examples:
        >>> pulled = ww.Diffusion(start=1, drift=lambda t, x: -x, vol=0.1)
        >>> round(ww.price(pulled, ww.Identity(), 1.0, tol=1e-3, rng=0).value, 2)
        0.37
    """

    hurst: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hurst is None:
            return
        checks.store(self, hurst=check_hurst(self.hurst, below=1))
        if isinstance(self.start, tuple):
            raise ValueError("hurst is for one equation. For a system with memory, use Volterra.")
        if self.hurst < 1 / 2 and self._vol_reads_the_state(1.0):
            raise ValueError(_TOO_ROUGH)
        if self.hurst == 1 / 2 and self._vol_reads_the_state(1.0):
            checks.store(self, hurst=None)  # it is Itô's equation, which no other hurst comes near

    @property
    def _domains(self) -> Mapping[str, Domain]:  # type: ignore[override]
        is_young = self.hurst is not None and self._vol_reads_the_state(1.0)
        return {"hurst": Domain(bounds=(1 / 2, 1)) if is_young else HURST}

    def _vol_reads_the_state(self, horizon: float) -> bool:
        vol, start = self._functions()[1], float(self.start)  # type: ignore[arg-type]
        if vol.constant is not None:
            return False
        times, values = sample_points(horizon, start)
        with np.errstate(all="ignore"):
            moved, still = (vol.on_arrays(times, x) for x in (values, np.full(len(times), start)))
        return not np.array_equal(moved, still, equal_nan=True)

    def _describe(self) -> Description:
        description, hurst = super()._describe(), self.hurst
        if hurst is None or hurst == 1 / 2:
            return description

        def vols(time: float, step: float) -> list[float]:
            return [vol * step ** (hurst - 1 / 2) for vol in description.vols(time, step)]

        fields = fractional_noise.described(hurst)
        return replace(description, vols=vols, moved_to=None, local_vols=None, **fields)

    def _single(self, program: Program, drift: Coefficient, vol: Coefficient) -> Dynamics:
        if self.hurst in (None, 1 / 2):
            return super()._single(program, drift, vol)
        assert self.hurst is not None
        if self.hurst < 1 / 2 and self._vol_reads_the_state(program.clock.horizon):
            raise ValueError(_TOO_ROUGH)
        noise, features = fractional_noise.build(program, self.hurst)
        dynamics = Young(float(self.start), drift, vol).build(program, noise)  # type: ignore[arg-type]
        return replace(dynamics, features=features)
