"""The default features: the state variables that the regression sees at a node."""

from ..._graph.fused.ranks import arranged, leaders
from ..._graph.graph import Role
from ..._graph.nodes import Node
from ..._graph.program import FLAG, UNSEEN, Feature, Signal
from ..._payoffs.running import running_extreme, time_average, time_integral
from ..._run.requests import Draft
from .crowds import RUNNER_UP, SECONDARY, WHICH_ASSET, Crowd, heights, standings

_MOST_SMOOTH = 8  # each smooth feature adds terms, and more would leave too few paths to a cell
_MOST_FLAGS = 3  # each flag doubles the number of cells
_MOST_LEADERS = 6  # up to this many unlike assets, each possible leader gets cells of its own
_BESIDE_FORECASTS = 0.7  # a process with memory is its forecasts: its value has only this priority
_DISCOUNT_PRIORITY = 0.2  # the discount factor's, if the rate is random


def default_features(draft: Draft, crowd: Crowd | None = None) -> tuple[list[Feature], list[Node]]:
    """Return the features, with flags last, and which asset has each rank if they go by rank."""
    program = draft.program
    if crowd is not None:
        features, order = [*crowd.features], crowd.order
    elif draft.model.assets > 1 and program.ranking:
        features, order = _by_rank(draft)
    else:
        features, order = _by_asset(draft), []
    undeclared = _undeclared(draft)
    if program.whole_paths and draft.model.assets == 1:
        (x,) = draft.coordinates
        extremes = (running_extreme(program, Signal(x), sign) for sign in (1, -1))
        mean = time_average(program, x, time_integral(program, x))
        features += [Feature(guess, SECONDARY) for guess in (mean, *extremes)]
    features += program.features + undeclared + draft.dynamics.features
    if draft.model.random_rate:  # every gain is in proportion to it
        features.append(Feature(draft.discount, _DISCOUNT_PRIORITY))
    features.sort(key=lambda feature: -feature.priority)
    smooth = [feature for feature in features if UNSEEN < feature.priority < FLAG]
    flags = [feature for feature in features if feature.priority == FLAG]
    return smooth[:_MOST_SMOOTH] + flags[:_MOST_FLAGS], order


def _by_asset(draft: Draft) -> list[Feature]:
    if draft.model.bridged:
        return [Feature(x, 1) for x in heights(draft)]
    if draft.reward is draft.coordinates[0] and draft.model.order is None:
        return []  # the payoff is the noise itself, so only changes matter
    return [Feature(x, _BESIDE_FORECASTS) for x in draft.coordinates]


def _by_rank(draft: Draft) -> tuple[list[Feature], list[Node]]:
    """Return the leader and its leads over the others, and which asset has each rank.

    When the payoff looks at the best or worst asset, one fit to these can serve every order.
    """
    program, n = draft.program, draft.model.assets
    scores = standings(draft)
    order = [program.kept(asset) for asset in leaders(scores, program.ranking, n)]
    leader, *others = arranged(order, scores)
    features = [Feature(leader, 1)]
    features += [Feature(leader - x, RUNNER_UP * SECONDARY**k) for k, x in enumerate(others)]
    if not draft.model.exchangeable:
        features.append(Feature(order[0], FLAG if n <= _MOST_LEADERS else RUNNER_UP))
        if len(others) > 1:
            features.append(Feature(order[1], WHICH_ASSET))
    return features, order


def _undeclared(draft: Draft) -> list[Feature]:
    """Return a feature for each state that the payoff remembers and its own features omit."""
    program = draft.program
    declared = program.graph([feature.node for feature in program.features]).recurrences
    rules = program.graph([draft.reward]).recurrences
    memory = [state for state, rule in rules.items() if rule.role is Role.MEMORY]
    return [Feature(state, 1) for state in memory if state not in declared and state.op.width == 1]
