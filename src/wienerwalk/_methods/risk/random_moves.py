"""A random direction of the spots and the model's arguments, along which to check an adjoint."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import FailedCheck, Unsupported
from ..._models.arguments import Argument, bumped
from ..._run.compiled import Moves
from ..pricing.compiled import CompiledDirect
from ..pricing.designs import Design
from ..pricing.verification import check_adjoint
from .bumps import CORRELATIONS, Bump, Bumps


class RandomMove(NamedTuple):
    """How far each spot moves, and each value of some arguments, for a step of 1."""

    design: Design
    spots: Floats
    arguments: dict[Argument, Floats]

    @classmethod
    def drawn(
        cls, design: Design, bumps: Bumps, delta: bool, arguments: Iterable[Argument], key: int
    ) -> RandomMove:
        """Each moves by about its scale, to a free side. The spots do if there is a `delta`.

        Correlations stay. Their adjoint moves the noise in another way than a bump does, and so
        agrees with that in the mean alone.
        """
        generator = np.random.default_rng(key)

        def moves(bump: Bump, count: int = 1) -> Floats:
            shares = generator.uniform(1 / 2, 1, count) / math.sqrt(count)
            return (bump.side or 1) * bump.scale * shares

        amounts = {}
        for argument in arguments:
            if argument.name == "vol" and design.direction and not argument.parallel:
                # In proportion, so that the assets still move alike along the line.
                amounts[argument] = np.concatenate([*argument.values.values()]) / 2
            elif argument.name in CORRELATIONS:
                continue
            elif argument.is_table:
                amounts[argument] = moves(bumps.of(argument, *argument.cells[0]), argument.size)
            else:
                own = [moves(bumps.of(argument, *cell)) for cell in argument.cells]
                amounts[argument] = np.concatenate(own)
        spots = np.ravel([moves(bump) for bump in bumps.spots] if delta else [])
        return cls(design, spots, amounts)

    def check(self, key: int, threads: int) -> None:
        """Raise `FailedCheck` unless the design's adjoint agrees with a difference along it."""
        weights = {argument.group: amounts for argument, amounts in self.arguments.items()}
        if self.spots.size:
            weights["delta"] = self.spots
        try:
            check_adjoint(self.design, weights, self._moved, key, threads)
        except FailedCheck:
            raise
        except Unsupported:  # the payoff may no longer be conditioned once the vols have moved
            others = {own: moves for own, moves in self.arguments.items() if own.name != "vol"}
            if self.design.direction is None or len(others) == len(self.arguments):
                raise
            if others or self.spots.size:
                self._replace(arguments=others).check(key, threads)

    def _moved(self, step: float) -> tuple[CompiledDirect, Moves]:
        design, model = self.design, self.design.problem.model
        for argument, amounts in self.arguments.items():
            ends = np.cumsum([len(values) for values in argument.values.values()])
            for asset, own in zip(argument.values, np.split(step * amounts, ends), strict=False):
                place, amount = (slice(None), own) if len(own) > 1 else (0, own.item())
                model = bumped(model, argument, asset, place, amount)
        moves = tuple(enumerate((step * self.spots).tolist()))
        if not self.arguments:
            return design.first, moves
        problem = design.problem.with_model(model)
        return design.variant(problem, design.plan.first.clock, design.direction), moves
