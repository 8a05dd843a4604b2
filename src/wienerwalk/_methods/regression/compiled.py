"""The request for a regression's variables, and the polynomials that are fitted to them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from ..._base import path_functions
from ..._base.clocks import Clock
from ..._core.lanes import BLOCK
from ..._core.snell import MOST_VARIABLES
from ..._graph.nodes import TIME, Node
from ..._graph.program import FLAG, Feature, Signal
from ..._run.compiled import CompiledProblem, Run, compile_problem
from ..._run.problems import Problem
from ..._run.recordings import Recording
from ..._run.requests import Draft, Rewards
from ..._run.sampling import NODES_AT_ONCE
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
_PRODUCT_TERMS = 3  # monomials in the loading on each product: more only overfit
_CUT_FEATURES = 4  # cells are cut along this many of the user's features, the first ones
_PRIORITY_DECAY = 0.7  # each of those has this share of the priority of the one before
_FEWEST_TRIED = 8  # the user's functions are tried on at least this many paths


class Variables(NamedTuple):
    """The outputs that a regression reads.

    Attributes:
        user_features: each function of the user's, with the fields that it fills.
        fields: the recorded fields after time and the reward: the features, and then the `moves`.
            Time stands in for each of the user's features, which `record_fields` fills in.
        priorities: each feature's. Cells are cut finer along those with a higher one.
        order: which asset has each rank, if the features and martingale increments go by rank.
        moves: the martingale `increments` of the step that ended at a node.
        offered: whether a contract's own terms allow stopping at a node.
        carries, vols, scales: those of the last step. They are empty if this is for stopping.
        ends: likewise, the values before any dividend drop, if the model has drops.
        box: what `covered` needs to know of each step, if it asked for that.
    """

    user_features: list[tuple[Any, slice]]
    fields: list[Node]
    priorities: list[float]
    order: list[Node]
    increments: MartingaleIncrements
    moves: list[Node]
    offered: Node
    carries: list[Node]
    vols: list[Node]
    scales: list[Node]
    ends: list[Node]
    box: list[Node]


CompiledRegression = CompiledProblem[Variables]


@dataclass(frozen=True)
class Regressing:
    """A request for the features, the martingale increments, and the first step's ΔB.

    `features` and `extra_features` are those of `Regression`. Unless the fit is for `stopping`, it
    is for a hedge.
    """

    features: Any
    stopping: bool
    extra_features: Any = None

    def write(self, problem: Problem, clock: Clock) -> tuple[Draft, Variables]:
        draft = Draft(problem, clock, sampled=True)
        draft.pay()
        program, model = draft.program, draft.model
        draft.outputs += program.brownian + draft.values + ([] if self.stopping else draft.variance)
        crowd = crowd_of(draft) if self.stopping else None
        if crowd is None and model.assets > _MOST_HEDGED:
            raise ValueError(
                f"A fitted hedge takes at most {_MOST_HEDGED} assets, not {model.assets}. Use "
                "hedge with its default estimator, or the ratio of optimal_stopping."
            )
        features, order = default_features(draft, crowd) if self.features is None else ([], [])
        user_features: list[tuple[Any, slice]] = []
        for function in filter(None, (self.features, self.extra_features)):
            # Extra features come straight after the leading one, so that they enter the products.
            place = len(features) if user_features else min(len(features), 1)
            stand_ins = _stand_ins(function, problem, clock, len(features))
            features[place:place] = stand_ins
            first = FIRST_FEATURE + place
            user_features.append((function, slice(first, first + len(stand_ins))))
        draft.seen += draft.values if user_features else []
        if crowd:
            increments = MartingaleIncrements.of_crowd(draft, crowd)
        else:
            increments = MartingaleIncrements.of(draft, order, self.stopping)
        all_increments = increments.sources + increments.products + increments.cubes
        moves = [*map(program.last_step, all_increments)]
        ends = [Signal(x.end, x.unit).value for x in draft.dynamics.signals] if model.drops else []
        of_a_step = (draft.dynamics.carry, increments.vols, increments.scales, ends)
        traded = [[] if self.stopping else [*map(program.last_step, nodes)] for nodes in of_a_step]
        fields, offered = [feature.node for feature in features] + moves, program.ledger.offered
        draft.outputs += [*fields, *order, *chain(*traded), draft.discount, draft.running, offered]
        draft.outputs += program.first_increments
        priorities = [feature.priority for feature in features]
        of_the_fit = (user_features, fields, priorities, order, increments, moves, offered)
        return draft, Variables._make([*of_the_fit, *traded, []])


def _stand_ins(function: Any, problem: Problem, clock: Clock, others: int) -> list[Feature]:
    """Return a stand-in for each of the user's features, which a few paths serve to count."""
    plain = compile_problem(problem, clock, Rewards(values=True, seen=True))
    tried = plain.record(plain.draw(), 0, 0, _FEWEST_TRIED, 1)
    n = path_functions.feature_values(function, *tried.whole(plain.values)).shape[-1]
    if n > (most := MOST_VARIABLES - FIRST_FEATURE - others):
        raise ValueError(f"features must number at most {most}, not {n}.")
    ranks = range(bool(others), bool(others) + n)
    return [Feature(TIME, _PRIORITY_DECAY**k if k < _CUT_FEATURES else 0.0) for k in ranks]


def basis(compiled: CompiledRegression, pooled: bool) -> tuple[list[tuple[int, int]], list[int]]:
    """Return the monomials, and how many of the first ones each increment's loading uses.

    Time is a variable only if nodes at different times are `pooled` in one time bucket.
    """
    features = dict(enumerate(compiled.requested.priorities, _LEADING))
    smooth = [feature for feature, priority in features.items() if priority < FLAG]
    monomials = [(_ONE, _ONE), *((_ONE, feature) for feature in features)]
    if pooled:
        monomials.append((_ONE, _TIME))
    if compiled.program.whole_paths:  # the reward may then be the past's best summary
        monomials.append((_ONE, _REWARD))
    n_linear = len(monomials)
    monomials += combinations_with_replacement(smooth[:_QUADRATIC_FEATURES], 2)
    n_quadratic = len(monomials)
    if pooled:
        monomials.append((_TIME, _LEADING))
    if not compiled.program.whole_paths:
        monomials.append((_ONE, _REWARD))

    increments, assets = compiled.requested.increments, compiled.model.assets
    if increments.pooled:
        sizes = [n_linear] * increments.pooled
        sizes += [_LEADER_TERMS] * (len(increments.sources) - increments.pooled)
        sizes += [_PRODUCT_TERMS] * len(increments.products)
        return monomials, [min(size, n_linear) for size in sizes]
    terms_per_source = max(2, _MOST_LOADING_TERMS // len(increments.sources))
    few_features = len(smooth) < _QUADRATIC_FEATURES
    asset_terms = n_quadratic if few_features else min(n_linear, terms_per_source)
    sizes = [asset_terms] * assets
    sizes += [min(asset_terms, n_linear)] * (len(increments.sources) - assets)
    sizes += [min(_PRODUCT_TERMS, 1 + len(features))] * len(increments.products)
    return monomials, sizes + [1] * len(increments.cubes)


def record_fields(
    compiled: CompiledRegression,
    run: Run,
    *batch: int,
    outputs: Sequence[Node] = (),
    **options: Any,
) -> Recording:
    """Record paths in the layout that the envelope expects, with other `outputs` last."""
    variables = compiled.requested
    recording = compiled.record(run, *batch, outputs=[*variables.fields, *outputs], **options)
    for function, fields in variables.user_features:
        width, count = recording.lengths.max(), fields.stop - fields.start
        values = path_functions.feature_values(function, *recording.whole(compiled.values))
        if values.shape[-1] != count:
            raise ValueError(f"features must always number {count}, but gave {values.shape[-1]}.")
        recording.data[:, :width, fields] = values[:, -width:]
    return recording


def require_adapted(compiled: CompiledProblem, *, per_node: bool, features: Any = ()) -> None:
    """Refuse a `PathPayoff` or features that look ahead, or a payoff that is not `per_node`.

    Even a contract held to the horizon must not: its value so far is a regression variable.
    """
    values = path_functions.running_values if per_node else path_functions.payoff_values
    functions = compiled.outputs.path_functions.items()
    suspects = [("PathPayoff's f", partial(values, f), node.inputs) for node, f in functions]
    for function in features:
        of_features = partial(path_functions.feature_values, function)
        suspects.append(("features", of_features, tuple(compiled.values)))
    if suspects:
        n_paths = int(np.clip(NODES_AT_ONCE / compiled.capacity(), _FEWEST_TRIED, BLOCK))
        tried = compiled.record(compiled.draw(), 0, 0, n_paths, 1)
        for name, evaluate, inputs in suspects:
            whole = tried.whole(inputs)
            path_functions.refuse_look_ahead(name, evaluate, *whole, not compiled.program.on_grid)
