"""The base of the models that are given by a drift and a vol: their checks and description."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.callables import PointFunction, is_function
from .._base.checks import Floats
from .._base.curves import check_parameter
from .._base.labels import by_asset, labelled, labels_of
from .._graph.nodes import TIME
from .._graph.program import Program
from .._graph.tracing.formulas import Tracer
from .._graph.tracing.systems import SystemFunction
from .assets import MOST_ASSETS
from .base import Model
from .boundaries import FAR, escapes
from .correlation import Noises, check_correlation
from .description import Description, Dynamics
from .percentages import warn_of_percentages
from .schemes import Coefficient, Euler, Milstein
from .stiffness import drift_rates
from .systems import System

_COEFFICIENTS = frozenset({"drift", "vol", "rate"})


@dataclass(frozen=True, kw_only=True)
class Equations(Model):
    """One stochastic equation or a system, with the arguments that `Diffusion` describes."""

    start: float | ArrayLike
    drift: Any
    vol: Any
    rate: Any = 0.0
    correlation: ArrayLike | None = None
    assets: int | None = None

    _labels = ()  # of a system's components, if they came in a pandas object
    _tames = False  # whether wild steps may be tamed, as on a clock of the library's own choice

    def __post_init__(self) -> None:
        if hasattr(self.start, "__len__") and np.ndim(self.start) > 0:
            self._check_system()
        else:
            self._check_single()
        if not self._random_rate:
            checks.store(self, rate=check_parameter("rate", self.rate))
            warn_of_percentages(self, "rate")

    def _check_single(self) -> None:
        checks.store(self, start=checks.real("start", self.start))
        if (self._functions()[1].constant or 0) < 0:
            raise ValueError(f"vol must be at least 0, but got {self.vol}.")
        if self._random_rate:
            PointFunction("rate", self.rate)
        if self.correlation is not None or self.assets not in (None, 1):
            raise ValueError("correlation and assets are for a system: pass a sequence as start.")

    def _check_system(self) -> None:
        labels, start = labels_of(self.start), checks.array("start", self.start)
        if start.ndim != 1 or not 1 <= (n := len(start)) <= MOST_ASSETS:
            raise ValueError(
                f"start must be a number, or a sequence of 1 to {MOST_ASSETS}, but has shape "
                f"{start.shape}."
            )
        checks.store(self, start=labelled(tuple(start.tolist()), labels), _labels=labels)
        for name in ("drift", "vol"):
            checks.store(self, **{name: by_asset(name, getattr(self, name), labels)})
        if self.assets is not None:
            checks.store(self, assets=checks.whole("assets", self.assets, most=n))
        if (given := self.correlation) is not None:
            by_row = by_asset("correlation", given, labels)
            aligned = by_asset("correlation", by_row, labels, axis=1)
            checks.store(self, correlation=check_correlation(aligned, n))
        vol = self._system().vol.given
        if isinstance(vol, list) and min((v for v in vol if not callable(v)), default=0) < 0:
            raise ValueError(f"vol must be at least 0, but got {checks.brief(self.vol)}.")

    @property
    def _random_rate(self) -> bool:
        return isinstance(self.rate, SystemFunction) or is_function(self.rate)

    def _functions(self) -> tuple[PointFunction, PointFunction]:
        return PointFunction("drift", self.drift), PointFunction("vol", self.vol)

    def _system(self) -> System:
        start: Any = self.start

        def function(name: str, count: int) -> SystemFunction:
            given = getattr(self, name)
            known = isinstance(given, SystemFunction)
            return given if known else SystemFunction(name, given, len(start), count, self._labels)

        drift, vol = (function(name, len(start)) for name in ("drift", "vol"))
        rate = function("rate", 1) if self._random_rate else self.rate
        noises = Noises.of(self.correlation)
        return System(start, drift, vol, rate, noises, self.assets or len(start), self._tames)

    def _traced(self, trace: Tracer, horizon: float) -> Self:
        names = ("drift", "vol", "rate") if self._random_rate else ("drift", "vol")
        if isinstance(self.start, tuple):
            system = self._system()
            traced = {name: getattr(system, name).traced(system.start) for name in names}
            return checks.changed(self, **traced)
        return checks.changed(self, **{name: trace(getattr(self, name)) for name in names})

    def _for_plain_horizon(self, on_dates: bool, greeks: bool) -> Self:
        return checks.changed(self, _tames=True)

    def _describe(self) -> Description:
        is_system, random_rate = isinstance(self.start, tuple), self._random_rate
        fields = self._describe_system() if is_system else self._describe_single()
        rate = 0.0 if random_rate else self.rate
        return Description(name=type(self).__name__, rate=rate, random_rate=random_rate, **fields)

    def _single(self, program: Program, drift: Coefficient, vol: Coefficient) -> Dynamics:
        """Write the steps of a single equation into the program."""
        start, function = float(self.start), self._functions()[1]  # type: ignore[arg-type]
        size = abs(start) + abs(function.at(program.start, start)) or 1.0
        is_wild = self._tames and escapes(function, False, size, program.clock.horizon)
        return Milstein(start, drift, vol, FAR * size if is_wild else None).build(program)

    def _describe_single(self) -> dict[str, Any]:
        """Return the fields of the `Description` that are particular to a single equation."""
        (drift, vol), start = self._functions(), float(self.start)  # type: ignore[arg-type]
        functions = [vol, drift, *([PointFunction("rate", self.rate)] if self._random_rate else [])]

        def build(program: Program) -> Dynamics:
            dynamics = self._single(program, *(partial(program.function, f) for f in (drift, vol)))
            if not self._random_rate:
                return dynamics
            x = dynamics.signals[0].coordinate
            return replace(dynamics, rate=program.function(functions[-1], TIME, x))

        def drifts(t: Floats, x: Floats) -> Floats:
            return drift.on_arrays(t, x[0])[None]

        def stiffness(first: float, last: float) -> float:
            if drift.constant is not None:
                return 0.0
            size = abs(start) + abs(vol.at(first, start)) or 1.0
            return float(np.abs(drift_rates(drifts, [start], [size], first, last)).max())

        def local_vols(asset: int, time: float, values: Floats) -> Floats:
            return vol.on_arrays(np.full(len(values), time), values)

        return {
            "spots": (start,),
            "build": build,
            "vols": lambda time, step: [vol.at(time, start)],
            "moved_to": lambda values: checks.changed(self, start=float(values[0])),
            "order": Milstein.order,
            "stiffness": stiffness,
            "local_vols": local_vols if vol.constant is None else None,
            "differentiated": _COEFFICIENTS,
            "formulas": lambda program, t, x: [program.function(f, t, x) for f in functions],
        }

    def _describe_system(self) -> dict[str, Any]:
        """Return the fields of the `Description` that are particular to a system."""
        system = self._system()
        start, n, mixing = system.start, system.assets, system.noises.mixing
        return {
            "spots": start[:n],
            "build": system.build,
            "vols": lambda time, step: system.vol.at(time, start)[:n],
            "moved_to": lambda values: checks.changed(self, start=(*values.tolist(), *start[n:])),
            "order": Euler.order,
            "formulas": lambda program, t, x: system.formulas(t, x),
            "stiffness": system.stiffness,
            "local_vols": system.local_vols if system.vol.numbers is None else None,
            "several": n > 1 or self.assets is None,
            "labels": self._labels[:n],
            "exchangeable": False,
            "mixing": None if mixing is None else mixing[:n, :n],
            "factors": len(start),
            "observable": n == len(start),
            "differentiated": _COEFFICIENTS | {"start"} | system.noises.differentiated,
        }
