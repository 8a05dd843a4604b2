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

FIRST_FEATURE = 2  # the index of the recorded field that follows time and the reward
# A monomial is the product of two variables. They are numbered from the constant, through the
# recording's fields: time, the reward, the leading feature, and so on.
_ONE, _TIME, _REWARD, _LEADING = range(4)
_QUADRATIC_FEATURES = 3  # the products of this many leading features are monomials too
_MOST_LOADING_TERMS = 48  # shared among the noises, so that many assets stay affordable
_MOST_HEDGED = 64  # assets with a martingale increment each: the envelope has room for 80 in all
_LEADER_TERMS = 2  # monomials in the loading on each of a crowd's leaders: more only overfit
_PRODUCT_TERMS = 3  # monomials in the loading on each of a crowd's products: more only overfit
_CUT_FEATURES = 4  # cells are cut along this many of the user's features, the first ones
_PRIORITY_DECAY = 0.7  # each of those has this share of the priority of the one before
_FEWEST_TRIED = 8  # the user's functions are tried on at least this many paths
_MOST_NODES_TRIED = 2**18  # more paths are tried only up to this many nodes in all


class CompiledRegression(CompiledPaths):
    """A compiled problem that also outputs what a regression needs.

    That is the features, the martingale increments, and the first step's ΔB.

    Attributes:
        order: which asset has each rank, if the features and martingale increments go by rank.
        moves: the martingale increments of the step that ended at a node.
        carries, vols, scales: those of the same step. They are empty if this is for `stopping`.
        ends: likewise, the values before any dividend drop, if the model has drops.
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
        self.martingale_increments = increments = (
            MartingaleIncrements.of_crowd(self, crowd)
            if crowd
            else MartingaleIncrements.of(self, self.order, self.stopping)
        )
        moves = increments.sources + increments.products + increments.cubes
        self.moves = [program.last_step(move) for move in moves]
        ends = [Signal(signal.end, signal.unit).value for signal in self.dynamics.signals]
        self.carries, self.vols, self.scales, self.ends = (
            [] if self.stopping else [program.last_step(node) for node in nodes]
            for nodes in (
                self.dynamics.carry,
                increments.vols,
                increments.scales,
                ends if self.model.drops else [],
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
        """Each feature's priority: cells are cut finer along those with a higher one."""
        if self.user_features is None:
            return [feature.priority for feature in self._features]
        tried = self.record(self.draw(), 0, 0, _FEWEST_TRIED, 1)
        n = feature_values(self.user_features, *tried.whole(self.values)).shape[-1]
        if n > (most := MOST_VARIABLES - FIRST_FEATURE):
            raise ValueError(f"features must number at most {most}, not {n}.")
        return [_PRIORITY_DECAY**k if k < _CUT_FEATURES else 0.0 for k in range(n)]

    def basis(self, pooled: bool) -> tuple[list[tuple[int, int]], list[int]]:
        """Return the monomials, and how many of the first ones each increment's loading uses.

        Time is a variable only if nodes at different times are `pooled` in one time bucket.
        """
        features = dict(enumerate(self.priorities, _LEADING))
        smooth = [feature for feature, priority in features.items() if priority < FLAG]
        monomials = [(_ONE, _ONE), *((_ONE, feature) for feature in features)]
        if pooled:
            monomials.append((_ONE, _TIME))
        if self.program.whole_paths:  # the reward may then be the past's best summary
            monomials.append((_ONE, _REWARD))
        n_linear = len(monomials)
        monomials += combinations_with_replacement(smooth[:_QUADRATIC_FEATURES], 2)
        n_quadratic = len(monomials)
        if pooled:
            monomials.append((_TIME, _LEADING))
        if not self.program.whole_paths:
            monomials.append((_ONE, _REWARD))

        increments, assets = self.martingale_increments, self.model.assets
        if increments.pooled:
            sizes = [n_linear] * increments.pooled
            sizes += [_LEADER_TERMS] * (len(increments.sources) - increments.pooled)
            sizes += [_PRODUCT_TERMS] * len(increments.products)
            return monomials, [min(size, n_linear) for size in sizes]
        terms_per_source = max(2, _MOST_LOADING_TERMS // len(increments.sources))
        asset_terms = (
            n_quadratic if len(smooth) < _QUADRATIC_FEATURES else min(n_linear, terms_per_source)
        )
        sizes = [asset_terms] * assets + [min(asset_terms, n_linear)] * (
            len(increments.sources) - assets
        )
        sizes += [1 + min(len(features), 2)] * len(increments.products)
        return monomials, sizes + [1] * len(increments.cubes)

    def fields(self) -> list[Node]:
        """Return the fields that follow time and the reward: features, then increments.

        Time stands in for each of the user's features, which `record_fields` fills in afterwards.
        """
        features = [feature.node for feature in self._features]
        return (
            features if self.user_features is None else [TIME] * len(self.priorities)
        ) + self.moves

    def record_fields(
        self, run: Run, *batch: int, outputs: Sequence[Node] = (), **options: Any
    ) -> Recording:
        """Record paths in the layout that the envelope expects, with other `outputs` last."""
        recording = self.record(run, *batch, outputs=[*self.fields(), *outputs], **options)
        if self.user_features is not None:
            width, n_features = recording.lengths.max(), len(self.priorities)
            values = feature_values(self.user_features, *recording.whole(self.values))
            if values.shape[-1] != n_features:
                raise ValueError(
                    f"features must always number {n_features}, but gave {values.shape[-1]}."
                )
            recording.data[:, :width, FIRST_FEATURE : FIRST_FEATURE + n_features] = values[
                :, -width:
            ]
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
