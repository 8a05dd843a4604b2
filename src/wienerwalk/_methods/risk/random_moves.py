"""The directional-derivative check of an adjoint, along a random move of all its inputs.

For a direction d in the spots and the model's arguments, the adjoint's gradient times d must match
a finite difference along d on the same paths. So one difference checks all the derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..._base.checks import Floats
from ..._base.mistakes import FailedCheck, Unsupported
from ..._models.arguments import Argument, bumped
from ..._models.base import domain_of
from ..._run.compiled import Moves
from ..pricing.designs import Design
from ..pricing.requests import CompiledSampling
from ..pricing.verification import check_adjoint
from .bumps import Bump, Bumps


class RandomMove(NamedTuple):
    """A RandomMove holds how far each spot and each value of some arguments moves per unit step."""

    design: Design
    spots: Floats
    arguments: dict[Argument, Floats]

    @classmethod
    def drawn(
        cls, design: Design, bumps: Bumps, delta: bool, arguments: Iterable[Argument], key: int
    ) -> RandomMove:
        """Draw a move of each input by about its bump's scale, to a side that is free.

        The spots move only if `delta` is true. Correlations do not move: their adjoint moves the
        noise in another way than a bump does, and so agrees with a bump in the mean alone.
        """
        generator = np.random.default_rng(key)

        def moves(bump: Bump, count: int = 1) -> Floats:
            shares = generator.uniform(1 / 2, 1, count) / math.sqrt(count)
            return (bump.side or 1) * bump.scale * shares

        amounts = {}
        for argument in arguments:
            if argument.name == "vol" and design.direction and not argument.parallel:
                # In proportion, so that the assets still move alike in the conditioning direction.
                amounts[argument] = np.concatenate([*argument.values.values()]) / 2
            elif domain_of(design.problem.model, argument.name).is_correlation:
                continue
            elif argument.is_table:
                amounts[argument] = moves(bumps.of(argument, *argument.cells[0]), argument.size)
            else:
                by_cell = [moves(bumps.of(argument, *cell)) for cell in argument.cells]
                amounts[argument] = np.concatenate(by_cell)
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
            others = {moved: by for moved, by in self.arguments.items() if moved.name != "vol"}
            if self.design.direction is None or len(others) == len(self.arguments):
                raise
            if others or self.spots.size:
                self._replace(arguments=others).check(key, threads)

    def _moved(self, step: float) -> tuple[CompiledSampling, Moves]:
        """Return the compiled problem and the spots' moves after a step of this size."""
        design, model = self.design, self.design.problem.model
        for argument, amounts in self.arguments.items():
            ends = np.cumsum([len(values) for values in argument.values.values()])
            by_asset = np.split(step * amounts, ends)
            for asset, changes in zip(argument.values, by_asset, strict=False):
                place, amount = (slice(None), changes) if len(changes) > 1 else (0, changes.item())
                model = bumped(model, argument, asset, place, amount)
        moves = tuple(enumerate((step * self.spots).tolist()))
        if not self.arguments:
            return design.first, moves
        problem = design.problem.with_model(model)
        return design.variant(problem, design.plan.first.clock, design.direction), moves
