"""The mean over branches, against a plain sum over every outcome of the flags."""

import itertools
import math

import numpy as np
import pytest

from wienerwalk._base.mistakes import Unsupported
from wienerwalk._graph.graph import Graph
from wienerwalk._graph.nodes import Node, as_node, maximum, minimum, total, where
from wienerwalk._graph.passes.branches import Switch, mean_over_branches
from wienerwalk._graph.passes.interpret import evaluate
from wienerwalk._graph.passes.timetable import Fixing


def a_switch(rng, x, levels):
    above = rng.random(levels) < 0.5
    flags = [(x > k if holds else x < k, bool(holds)) for k, holds in enumerate(above)]
    return Switch(flags, [as_node(chance) for chance in rng.uniform(-0.1, 1.1, levels)])


def a_formula(rng, flags, fixings):
    """Sums, counts, memories and tests of counts, joined at random."""
    conditions, counts, amounts = list(flags), [flags[0] + flags[-1]], [*fixings, as_node(2)]

    def any_of(pool):
        return pool[rng.integers(len(pool))]

    for _ in range(25):
        c, d, n, a, b = map(any_of, (conditions, conditions, counts, amounts, amounts))
        conditions.append(any_of([c * d, maximum(c, d), minimum(c, d), ~c, n > 1, n == 2]))
        counts.append(any_of([n + c, n + 1, where(c, n + 1, 0), n * c, n + -1 * c]))
        amounts.append(
            any_of([a + b, a * c, a * b, where(c, a, b), a / (2 + c), a * n, maximum(a, b)])
        )
    return total(amounts[-6:])


def by_every_outcome(formula, switches, known):
    order, mean = Graph([formula], {}).order, 0.0
    for outcome in itertools.product(*(range(len(switch.flags) + 1) for switch in switches)):
        weight, given = 1.0, dict(known)
        for passed, (flags, nodes) in zip(outcome, switches, strict=True):
            chances = [1, *(node.op.value for node in nodes), 0]
            weight *= chances[passed] - chances[passed + 1]
            given |= {f: np.float64((k < passed) == up) for k, (f, up) in enumerate(flags)}
        mean += weight * evaluate(order, given)[formula]
    return mean


def assert_mean_is_right(formula, switches, known):
    mean = mean_over_branches(formula, switches)
    found = evaluate(Graph([mean], {}).order, known)[mean]
    assert found == pytest.approx(by_every_outcome(formula, switches, known), rel=1e-9, abs=1e-9)


def test_random_formulas(rng):
    for _ in range(60):
        fixings = [Node(Fixing(float(rng.integers(1, 4)), k)) for k in range(4)]
        switches = [a_switch(rng, x, rng.integers(1, 3)) for x in fixings]
        formula = a_formula(rng, [flag for s in switches for flag, _ in s.flags], fixings)
        assert_mean_is_right(formula, switches, dict(zip(fixings, rng.normal(size=4), strict=True)))


def test_worsts_and_bests_of_several_levels(rng):
    for _ in range(60):
        fixings = [Node(Fixing(1.0, k)) for k in range(3)]
        switches = [a_switch(rng, x, 2) for x in fixings]
        joined = []
        for (a, _), (b, _), (c, _) in zip(*(s.flags for s in switches), strict=True):
            join = [maximum, minimum, Node.__mul__][rng.integers(3)]
            joined.append(join(join(a, b), c))
        formula = where(joined[0], 1 + joined[1], 7 * joined[1])
        assert_mean_is_right(formula, switches, dict.fromkeys(fixings, np.float64(0)))


def test_a_count_stops_at_the_level_that_it_is_compared_with():
    fixings = [Node(Fixing(float(k), 0)) for k in range(1, 501)]
    switches = [Switch([(x > 0, True)], [x]) for x in fixings]
    mean = mean_over_branches(total(s.flags[0][0] for s in switches) >= 3, switches)
    order = Graph([mean], {}).order
    binomial = 1 - sum(math.comb(500, k) * 0.01**k * 0.99 ** (500 - k) for k in range(3))
    assert evaluate(order, dict.fromkeys(fixings, np.float64(0.01)))[mean] == pytest.approx(
        binomial
    )
    assert len(order) < 25 * len(fixings)


def test_too_many_states_are_refused():
    fixings = [Node(Fixing(float(k), 0)) for k in range(1, 41)]
    switches = [Switch([(x > 0, True)], [x]) for x in fixings]
    with pytest.raises(Unsupported, match="too many states"):
        mean_over_branches(
            maximum(total(s.flags[0][0] * s.chances[0] for s in switches), 1), switches
        )
