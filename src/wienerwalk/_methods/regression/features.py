"""What the regression sees at a node, by default."""

from __future__ import annotations

from ..._graph.fused.ranks import arranged, leaders
from ..._graph.graph import Role
from ..._graph.nodes import Node
from ..._graph.program import FLAG, UNSEEN, Feature, Signal
from ..._payoffs.running import running_extreme, time_average, time_integral
from ..._run.compiled import CompiledProblem
from .crowds import Crowd, heights, standings

# More would leave too few paths to a cell: each flag doubles the cells, and each other adds terms.
_MOST_SMOOTH, _MOST_FLAGS = 8, 3
# Priorities, beside 1 for an asset's coordinate. The leader's lead comes just after the leader, and
# each later rank's gap counts for under half of the one before.
_FIRST_GAP, _NEXT_GAP = 0.99, 0.45
# Unlike assets get a cell for each leader, up to this many. Then who leads, and who is next.
_MOST_LEADERS, _WHO_LEADS, _WHO_FOLLOWS = 6, 0.9, 0.4
_BESIDE_FORECASTS = 0.7  # a process with memory is its forecasts: where it is now matters less
_DISCOUNT_PRIORITY = 0.2
GUESS = 0.5  # at what a function of whole paths remembers


def default_features(
    compiled: CompiledProblem, crowd: Crowd | None = None
) -> tuple[list[Feature], list[Node]]:
    """The features, with flags last. If they go by rank, also which asset has each rank."""
    program = compiled.program
    if crowd is not None:
        features, order = [*crowd.features], crowd.order
    elif compiled.model.assets > 1 and program.ranking:
        features, order = _by_rank(compiled)
    else:
        features, order = _by_asset(compiled), []
    undeclared = _undeclared(compiled)
    if program.whole_paths and compiled.model.assets == 1:
        (x,) = compiled.coordinates
        extremes = (running_extreme(program, Signal(x), sign) for sign in (1, -1))
        mean = time_average(program, x, time_integral(program, x))
        features += [Feature(guess, GUESS) for guess in (mean, *extremes)]
    features += program.features + undeclared + compiled.dynamics.features
    if compiled.model.random_rate:  # every gain is in proportion to it
        features.append(Feature(compiled.discount, _DISCOUNT_PRIORITY))
    features.sort(key=lambda feature: -feature.priority)
    smooth = [feature for feature in features if UNSEEN < feature.priority < FLAG]
    flags = [feature for feature in features if feature.priority == FLAG]
    return smooth[:_MOST_SMOOTH] + flags[:_MOST_FLAGS], order


def _by_asset(compiled: CompiledProblem) -> list[Feature]:
    if compiled.model.markov or compiled.model.positive:
        return [Feature(x, 1) for x in heights(compiled)]
    if compiled.reward is compiled.coordinates[0]:
        return []  # the payoff is the value itself, so only changes matter
    return [Feature(x, _BESIDE_FORECASTS) for x in compiled.coordinates]


def _by_rank(compiled: CompiledProblem) -> tuple[list[Feature], list[Node]]:
    """When the payoff looks at the best or worst asset, one fit can serve every order."""
    program, n = compiled.program, compiled.model.assets
    sizes = standings(compiled)
    order = [program.kept(each) for each in leaders(sizes, program.ranking, n)]
    leader, *others = arranged(order, sizes)
    features = [Feature(leader, 1)]
    features += [Feature(leader - x, _FIRST_GAP * _NEXT_GAP**k) for k, x in enumerate(others)]
    if not compiled.model.exchangeable:
        features.append(Feature(order[0], FLAG if n <= _MOST_LEADERS else _WHO_LEADS))
        features += [Feature(order[1], _WHO_FOLLOWS)] * (len(others) > 1)
    return features, order


def _undeclared(compiled: CompiledProblem) -> list[Feature]:
    """The states that the payoff remembers, and that no feature of its own speaks for."""
    program = compiled.program
    declared = program.graph([feature.node for feature in program.features]).recurrences
    return [
        Feature(state, 1)
        for state, rule in program.graph([compiled.reward]).recurrences.items()
        if rule.role is Role.MEMORY and state not in declared and state.op.width == 1
    ]
