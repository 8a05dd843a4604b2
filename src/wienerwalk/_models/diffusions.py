"""Values that one Brownian motion drives, and that describe the state completely."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

from .._base import checks
from .._base.callables import PointFunction
from .._base.curves import Parameter, check_parameter
from .._graph.program import Program
from .._graph.tracing import Tracer
from .base import Model
from .description import Description, Dynamics, Gaussian
from .percentages import warn_of_percentages
from .schemes import Exact, Milstein


@dataclass(frozen=True, kw_only=True)
class Brownian(Model):
    """X = start + drift t + vol B, exact at every node. Nothing is discounted."""

    start: float = 0.0
    drift: float = 0.0
    vol: float = 1.0

    def __post_init__(self) -> None:
        checks.store(
            self,
            start=checks.real("start", self.start),
            drift=checks.real("drift", self.drift),
            vol=checks.real("vol", self.vol, least=0),
        )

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
        )


@dataclass(frozen=True, kw_only=True)
class Diffusion(Model):
    """dX = drift(t, X) dt + vol(t, X) dB, with payoffs discounted at `rate`.

    `drift` and `vol` are numbers, elementwise NumPy callables, or compiled functions with the
    signature `double (double, double)`. Ordinary NumPy formulas are traced, and then run on all
    threads, as compiled ones do. Steps include Milstein's term in ΔB² - ΔT, so both the error along
    a path and the bias fall like the step's length, mesh².
    """

    start: float
    drift: Any
    vol: Any
    rate: Parameter = 0.0

    def __post_init__(self) -> None:
        checks.store(
            self, start=checks.real("start", self.start), rate=check_parameter("rate", self.rate)
        )
        if (self._functions()[1].constant or 0) < 0:
            raise ValueError(f"vol must be at least 0, but got {self.vol}.")
        warn_of_percentages(self, "rate")

    def _functions(self) -> tuple[PointFunction, PointFunction]:
        return PointFunction("drift", self.drift), PointFunction("vol", self.vol)

    def _traced(self, trace: Tracer) -> Self:
        return checks.changed(self, drift=trace(self.drift), vol=trace(self.vol))

    def _describe(self) -> Description:
        drift, vol = self._functions()

        def build(program: Program) -> Dynamics:
            return Milstein(
                self.start,
                lambda t, x: program.function(drift, t, x),
                lambda t, x: program.function(vol, t, x),
            ).build(program)

        return Description(
            name=type(self).__name__,
            spots=(self.start,),
            build=build,
            vols=lambda time, step: [vol.at(time, self.start)],
            moved_to=lambda values: checks.changed(self, start=float(values[0])),
            rate=self.rate,
            order=Milstein.order,
        )
