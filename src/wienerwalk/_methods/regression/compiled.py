"""A problem compiled with the regression's variables, and the polynomials fitted to them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ..._base.clocks import Clock
from ..._base.path_functions import (
    feature_values,
    payoff_values,
    refuse_look_ahead,
    running_values,
)
from ..._core.lanes import BLOCK
from ..._core.snell import MOST_VARIABLES
from ..._graph.nodes import TIME, Node
from ..._graph.program import FLAG, Signal
from ..._run.compiled import Run
from ..._run.paths import CompiledPaths
from ..._run.problems import Problem
from ..._run.recordings import Recording
from .crowds import crowd_of
from .features import default_features
from .martingales import MartingaleIncrements

FIRST_FEATURE = 2  # the field after time and the reward
# A monomial is a pair of these: the constant, and then the recording's fields.
_ONE, _TIME, _REWARD, _LEADING = range(4)
_SQUARED = 3  # the leading features, whose products are monomials too
_MOST_LOADING_TERMS = 48  # shared among the noises, so that many assets stay affordable
_MOST_HEDGED = 64  # assets, when each needs a channel of its own: the envelope has room for 80
_LEADER_TERMS, _PRODUCT_TERMS = 2, 3  # in a crowd's lesser loadings: more only overfit
# Cells are cut along the user's first few features, each this much less than the one before.
_CUT_ALONG, _NEXT_FEATURE = 4, 0.7
# The user's functions are tried on at least this many paths, and up to this many nodes in all.
_FEWEST_TRIED, _MOST_NODES_TRIED = 8, 2**18


class CompiledRegression(CompiledPaths):
    """Also outputs features, channels, and the first step's increments.

    Attributes:
        order: which asset has each rank, if the features and channels go by rank.
        moves: the channels of the step that ended at a node.
        carries, vols, scales: of that step too, unless this is for `stopping`.
        ends: likewise, the values before any drop, if the model has those.
        offered: whether a contract's own terms allow stopping at a node.
    """

    def __init__(self, problem: Problem, clock: Clock, features: Any, stopping: bool) -> None:
        self.user_features, self.stopping = features, stopping
        super().__init__(problem, clock, sampled=True)
        self._arguments = (problem, clock, features, stopping)

    def _more_outputs(self) -> list[Node]:
        values, program = super()._more_outputs(), self.program
        crowd = crowd_of(self) if self.stopping else None
        if crowd is None and self.model.assets > _MOST_HEDGED:
            raise ValueError(
                f"A fitted hedge takes at most {_MOST_HEDGED} assets, not {self.model.assets}. Use "
                "hedge with its default estimator, or the ratio of optimal_stopping."
            )
        if self.user_features is None:
            self._features, self.order = default_features(self, crowd)
        else:
            self._features, self.order = [], []
            self.seen += values
        self.martingale_increments = martingale_increments = (
            MartingaleIncrements.of_crowd(self, crowd)
            if crowd
            else MartingaleIncrements.of(self, self.order, self.stopping)
        )
        increments = (
            martingale_increments.sources
            + martingale_increments.products
            + martingale_increments.cubes
        )
        self.moves = [
            program.last_step(martingale_increment) for martingale_increment in increments
        ]
        ends = [Signal(each.end, each.unit).value for each in self.dynamics.signals]
        self.carries, self.vols, self.scales, self.ends = (
            [] if self.stopping else [program.last_step(node) for node in nodes]
            for nodes in (
                self.dynamics.carry,
                martingale_increments.vols,
                martingale_increments.scales,
                ends * bool(self.model.drops),
            )
        )
        features = [feature.node for feature in self._features]
        self.offered = program.ledger.offered
        traded = [
            *self.carries,
            *self.vols,
            *self.scales,
            *self.ends,
            self.discount,
            self.running,
            self.offered,
        ]
        return values + features + self.order + self.moves + traded + program.first_increments

    @cached_property
    def priorities(self) -> list[float]:
        """One for each feature."""
        if self.user_features is None:
            return [feature.priority for feature in self._features]
        tried = self.record(self.draw(), 0, 0, _FEWEST_TRIED, 1)
        n = feature_values(self.user_features, *tried.whole(self.values)).shape[-1]
        if n > (most := MOST_VARIABLES - FIRST_FEATURE):
            raise ValueError(f"features must number at most {most}, not {n}.")
        return [_NEXT_FEATURE**k if k < _CUT_ALONG else 0.0 for k in range(n)]

    def basis(self, pooled: bool) -> tuple[list[tuple[int, int]], list[int]]:
        """The monomials, and how many of them each channel takes.

        Time is needed only if nodes at different times are `pooled`.
        """
        features = dict(enumerate(self.priorities, _LEADING))
        smooth = [feature for feature, priority in features.items() if priority < FLAG]
        monomials = [(_ONE, _ONE), *((_ONE, f) for f in features), *([(_ONE, _TIME)] * pooled)]
        whole_paths = self.program.whole_paths  # the reward may then be the past's best summary
        monomials += [(_ONE, _REWARD)] * whole_paths
        linear = len(monomials)
        monomials += combinations_with_replacement(smooth[:_SQUARED], 2)
        quadratic = len(monomials)
        monomials += [(_TIME, _LEADING)] * pooled + [(_ONE, _REWARD)] * (not whole_paths)

        martingale_increments, assets = self.martingale_increments, self.model.assets
        if martingale_increments.pooled:
            sizes = [linear] * martingale_increments.pooled
            sizes += [_LEADER_TERMS] * (
                len(martingale_increments.sources) - martingale_increments.pooled
            )
            sizes += [_PRODUCT_TERMS] * len(martingale_increments.products)
            return monomials, [min(size, linear) for size in sizes]
        each = max(2, _MOST_LOADING_TERMS // len(martingale_increments.sources))
        first = quadratic if len(smooth) < _SQUARED else min(linear, each)
        sizes = [first] * assets + [min(first, linear)] * (
            len(martingale_increments.sources) - assets
        )
        sizes += [1 + min(len(features), 2)] * len(martingale_increments.products)
        return monomials, sizes + [1] * len(martingale_increments.cubes)

    def fields(self) -> list[Node]:
        """Those after time and the reward. The user's features are filled in afterwards."""
        features = [feature.node for feature in self._features]
        return (
            features if self.user_features is None else [TIME] * len(self.priorities)
        ) + self.moves

    def record_fields(
        self, run: Run, *where: int, outputs: Sequence[Node] = (), **options: Any
    ) -> Recording:
        """A recording that is laid out as the envelope expects, with other `outputs` at the end."""
        recording = self.record(run, *where, outputs=[*self.fields(), *outputs], **options)
        if self.user_features is not None:
            width, n = recording.lengths.max(), len(self.priorities)
            values = feature_values(self.user_features, *recording.whole(self.values))
            if values.shape[-1] != n:
                raise ValueError(f"features must always number {n}, but gave {values.shape[-1]}.")
            recording.data[:, :width, FIRST_FEATURE : FIRST_FEATURE + n] = values[:, -width:]
        return recording


def require_adapted(compiled: CompiledPaths, *, per_node: bool, features: Any = None) -> None:
    """Refuse a `PathPayoff` or features that look ahead, or a payoff that is not `per_node`.

    Even a contract held to the horizon must not: its value so far is a regression variable.
    """
    values = running_values if per_node else payoff_values
    suspects = [
        ("PathPayoff's f", partial(values, function), node.inputs)
        for node, function in compiled.outputs.path_functions.items()
    ]
    if features is not None:
        suspects.append(("features", partial(feature_values, features), tuple(compiled.values)))
    if suspects:
        n_paths = int(np.clip(_MOST_NODES_TRIED / compiled.capacity(), _FEWEST_TRIED, BLOCK))
        tried = compiled.record(compiled.draw(), 0, 0, n_paths, 1)
        for name, evaluate, inputs in suspects:
            refuse_look_ahead(name, evaluate, *tried.whole(inputs), not compiled.program.on_grid)
