"""Each adjoint against differences of its NumPy twin, and whole reverse passes path by path."""

import math

import nestings
import numpy as np
import pytest

import wienerwalk as ww
from wienerwalk._base.callables import PointFunction
from wienerwalk._base.layouts import Layout
from wienerwalk._base.mistakes import Unsupported
from wienerwalk._graph import operations as ops
from wienerwalk._graph.calls import Call, Finite
from wienerwalk._graph.fused.exponentials import PartialMean, Root
from wienerwalk._graph.fused.prices import Drop, Smile
from wienerwalk._graph.fused.splines import Spline
from wienerwalk._graph.fused.tables import EvenTable, LookUp
from wienerwalk._graph.fused.watchers import Barrier, Extreme, Integral, Interest, Levels, Survival
from wienerwalk._graph.graph import Graph
from wienerwalk._graph.nodes import Node, part
from wienerwalk._graph.passes.adjoints import RULES, Reverse, spelled
from wienerwalk._graph.passes.interpret import evaluate
from wienerwalk._graph.shifts import Geared
from wienerwalk._methods.pricing.adjoints import AdjointWalk, Differentiated
from wienerwalk._methods.pricing.requests import Sampling
from wienerwalk._methods.pricing.walks import CoupledWalk, CoupledWalks
from wienerwalk._models.arguments import arguments_of, bumped, parallel
from wienerwalk._run.compiled import compile_problem
from wienerwalk._run.problems import Problem

N = 64
ANY, POSITIVE, SMALL, VOL, SHARE = (-2, 2), (0.2, 3), (-0.15, 0.15), (0.1, 0.5), (0.05, 0.95)
ONE_SIDE, TWO_SIDES = Levels((-0.1,), (math.inf,)), Levels((-0.12,), (0.2,))
POINTS, TABLE = np.array([-1, -0.2, 0.1, 1.5]), np.array([[1, 3, 2, 2.5], [0, 1, 4, -1]])
WAVES = np.outer(np.sin(np.arange(7)), np.cos(np.arange(6)))
TERMS = (2.0, 0.5, -1.0), (0.6, 0.3, -0.2)
BRIDGE = [SMALL, SMALL, 1, VOL]  # a number stands for that earlier input again
UNARY = (ops.ABSOLUTE, ops.EXP, ops.SIN, ops.COS, ops.TANH, ops.LIBM_EXP, ops.LIBM_SIN)
OPERATIONS = [
    *((op, [ANY]) for op in UNARY),
    *((op, [POSITIVE]) for op in (ops.SQRT, ops.LOG, ops.LIBM_LOG)),
    *((op, [ANY, ANY]) for op in (ops.ADD, ops.MULTIPLY, ops.MAXIMUM, ops.MINIMUM)),
    (ops.DIVIDE, [ANY, POSITIVE]),
    (ops.POWER, [POSITIVE, ANY]),
    (ops.WHERE, ["flag", ANY, ANY]),
    (Geared(1.0), [ANY]),
    (ops.SmoothStep(1.3), [ANY]),
    (Finite(None), [ANY, "uniform", "uniform"]),
    (ops.Interpolate(POINTS, TABLE[0], 1, 2.5), [ANY]),
    (Smile(POINTS, TABLE, np.array([1, 0]), True), [ANY]),
    (Spline(WAVES), [(1, 5), (1, 4)]),
    (LookUp.of([EvenTable(WAVES, (-1.5, 0.5), (-1, 0.4))] * 2, [1, 0], True), [ANY, ANY]),
    (Drop(np.array([0.97, 1]), np.array([0.3, 0])), [ANY]),
    (Root(*TERMS, False), [(-3, -1)] + [POSITIVE] * 3),
    (Root(*TERMS, True), [(-3, -1)] + [POSITIVE] * 6),
    (PartialMean(*TERMS, False, True, False), [ANY] * 4),
    (PartialMean(*TERMS, True, False, True), [ANY] * 4 + [POSITIVE] * 3),
    (PartialMean(*TERMS, True, True, True), [ANY] * 5 + [POSITIVE] * 3),
    (Survival(Barrier(ONE_SIDE, True)), [(-0.09, 0.1), *BRIDGE[1:]]),
    (Interest(TWO_SIDES), [(-0.1, 0.1), SMALL, VOL, SHARE, SMALL] + ["uniform"] * 3),
    (Barrier(TWO_SIDES, True), [SHARE, (-0.1, 0.1), SMALL, 2, VOL]),
    (Integral(0.0, False), [ANY] * 3),
    (Extreme(1.0, True), [SMALL, SMALL, SMALL, 2, VOL, "uniform"]),
    (Extreme(-1.0, True, b"\0\1", 0.1), [SMALL] * 4 + [VOL, "uniform"]),
]


def a_step(rng):
    length = rng.uniform(0.05, 0.3, N)
    time, interval = length + rng.uniform(0, 0.3, N), rng.integers(2, size=N)
    return ops.Step(time, length, interval, np.ones(N), np.zeros((1, N)), {}, math.inf)


def test_every_rule_is_among_the_cases():
    tested = {op if isinstance(op, ops.Pointwise) else type(op) for op, _ in OPERATIONS}
    assert RULES.keys() <= tested


@pytest.mark.parametrize(("op", "ranges"), OPERATIONS, ids=lambda x: getattr(x, "name", ""))
def test_an_adjoint_is_the_slope_of_its_twin(op, ranges, rng):
    inputs, known, step = [], {}, a_step(rng)
    for each in ranges:
        inputs.append(inputs[each] if isinstance(each, int) else Node(ops.Operation()))
        drawn = rng.uniform(*each, N) if isinstance(each, tuple) else rng.uniform(*SHARE, N)
        known.setdefault(inputs[-1], drawn.round() if each == "flag" else drawn)
    active = {x for x, each in zip(inputs, ranges, strict=True) if isinstance(each, tuple)}
    fused = isinstance(op, ops.Fused)
    if fused:
        results = spelled(op, inputs[: op.width], inputs[op.width :])
    else:
        results = [part(Node(op, *inputs), 0) if op.width > 1 else Node(op, *inputs)]
    weights = rng.normal(size=(len(results), N))

    def twin(values):
        given = [values[x] for x in inputs]
        given = [np.squeeze(given[: op.width]), *given[op.width :]] if fused else given
        with np.errstate(all="ignore"):
            return (weights * np.atleast_2d(op.twin(step, *given))[: len(results)]).sum(axis=0)

    order = Graph(results, {}).order
    for node in order:
        active |= {node} if active.intersection(node.inputs) else set()
    reverse, seeds = Reverse(active), [Node(ops.Operation()) for _ in results]
    for result, seed in zip(results, seeds, strict=True):
        reverse.add(result, seed)
    for node in reversed(order):
        reverse.through(node)
    for x in active.intersection(inputs):
        adjoint, given = reverse.found[x, 0], known | dict(zip(seeds, weights, strict=True))
        found = evaluate(Graph([adjoint], {}).order, given, step)[adjoint]
        up, down = (twin(known | {x: known[x] + side * 1e-6}) for side in (1, -1))
        assert np.abs(up - down).max() > 1e-9
        np.testing.assert_allclose(found, (up - down) / 2e-6, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "op",
    [
        ops.LESS,
        ops.FLOOR,
        ops.WHERE,
        ops.Interpolate(POINTS, TABLE[0], 0, 2.5),
        ops.Interpolate(np.array([0.0, 1, 1, 2]), TABLE[0], 1, 2.5),
        Call(PointFunction("f", np.add)),
        Survival(Barrier(ONE_SIDE, True)),  # with uniforms, which sample it
    ],
)
def test_what_may_jump_has_no_adjoint(op):
    inputs = [Node(ops.Operation()) for _ in range(6)]
    reverse = Reverse({*inputs, node := Node(op, *inputs)})
    reverse.add(node, inputs[0])
    with pytest.raises(Unsupported):
        reverse.through(node)


def rewards(problem, clock, moves=()):
    compiled = compile_problem(problem, clock, Sampling(True, False))
    walk = CoupledWalk(compiled, {"nudge": np.zeros(compiled.model.factors)}, moves)
    walk.add(0, 1.0, compiled.reward)
    return CoupledWalks([walk], Layout(price=1)).each_path(None, 5, 0, N, 1)[:, 0]


def note(path):
    total = np.sum(path.at(0))
    for t in nestings.DATES[1:]:
        total = np.maximum(total / 2, np.min(path.at(t))) + np.interp(total, [0, 1, 3], [0, 2, 1])
        path.pay(min(t + 0.03, nestings.HORIZON), total * np.max(path.at(0.1)))


def system(rng):
    """One whose vols need no taming, which would make its steps jump."""
    vol, rate = (lambda t, x: [x[2] * x[0], 0.1, 0.2 * x[2]]), (lambda t, x: x[2] / 10)
    drift = [[0.1, 0, -0.1], lambda t, x: [np.tanh(x[1] - x[0]), t / 10, 0.2 - x[2]]][
        rng.integers(2)
    ]
    terms = {"rate": rate, "correlation": 0.4, "assets": rng.integers(1, 3)}
    return ww.Diffusion(start=[1, 1.1, 0.3], drift=drift, vol=vol, **terms)


MODELS = {name: make for name, make in nestings.MODELS.items() if name != "fbm"} | {
    "system": system
}


def a_smooth_case(name, rng):
    """One that has an adjoint, with its arguments and their columns after the assets' own."""
    for _ in range(100):
        model, clock = MODELS[name](rng), ww.Grid(nestings.HORIZON, rng.integers(1, 9))
        payoff = nestings.payoff(rng, model, rng.integers(1, 4))
        if rng.random() < 0.4:
            rebated = ww.WorstOf(ww.KnockOut(ww.Cash(), lower=0.85, rebate=2))
            payoff += [ww.Contract(note), rebated][rng.integers(2)]
        shape, history = nestings.assets_of(model), None
        if name not in ("volterra", "fractional") and rng.random() < 0.3:
            history = [0, 0.1, 0.13], np.exp(rng.normal(0, 0.03, (3, *shape)))
        problem = Problem.check(model, payoff, 0.5, history, clock=clock, floating=True)
        own, assets = problem.description, problem.description.assets
        found = [*arguments_of(problem.model, assets).values()]
        found += filter(None, (parallel(problem.model, k, assets) for k in ("vol", "rate")))
        # A correlation's adjoint turns the noise too, and so agrees only in the mean.
        found = {a.group: a for a in found if a.name not in ("correlation", "rho")}
        found = [each for each in found.values() if each.is_differentiated(own)]
        layout = Layout(delta=assets, **{each.group: each.size for each in found})
        columns = {k: v for a in found for k, v in a.columns(layout.column(a.group)).items()}
        compiled = compile_problem(problem, clock, Sampling(True, columns=columns))
        try:
            if compiled.random:
                return Differentiated(compiled), found, layout
        except Unsupported:
            continue
    raise AssertionError("No case had an adjoint.")


def has_opposite_extremes(payoff):
    """Two kinks in series at the start, where the chain rule gives neither side's slope."""
    return "Maximum" in repr(payoff) and "Minimum" in repr(payoff)


@pytest.mark.parametrize(("outer", "inner"), [(ww.Maximum, ww.Minimum), (ww.Minimum, ww.Maximum)])
def test_an_extreme_of_the_opposite_extreme_is_fixed_at_the_start(outer, inner, seed):
    stock = ww.BlackScholes(spot=1, rate=0.02, vol=0.2)
    risk = ww.greeks(stock, outer(inner(ww.Put(1.04))), 0.5, n_paths=4096, rng=seed)
    assert risk.delta.value == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_a_reverse_pass_is_each_paths_own_slope(name, seed):
    for case in range(8):
        passes, arguments, layout = a_smooth_case(name, np.random.default_rng([seed, case]))
        compiled = passes.compiled
        problem, clock, assets = compiled.problem, compiled.clock, compiled.model.assets
        walk = AdjointWalk(compiled, passes=passes)
        for asset in range(assets):
            walk.add_slope(asset, 1.0, asset)
        found = CoupledWalks([walk], layout).each_path(None, 5, 0, N, 1)

        def moved(step, problem=problem, clock=clock, assets=assets, arguments=arguments):
            columns = [rewards(problem, clock, ((asset, step),)) for asset in range(assets)]
            for argument in arguments:
                models = (bumped(problem.model, argument, *cell, step) for cell in argument.cells)
                columns += [rewards(problem.with_model(model), clock) for model in models]
            return np.column_stack(columns)

        up, level, down = map(moved, (1e-7, 0, -1e-7))
        sides = np.array([up - level, level - down]) / 1e-7  # which differ if the start is a kink
        for column in passes.adjoint.folded:  # which has sums of every 32nd path
            found[32:, column] = found[:32, column]
            sides[:, :, column] += np.roll(sides[:, :, column], 32, axis=1)
        agree = np.isclose(found, sides, rtol=1e-4, atol=1e-5).any(axis=0)
        if (spots := problem.description.spots)[1:] and len(set(spots)) == 1:
            # Where assets tie, a path's slope may mix the two sides of the kink.
            agree[:, :assets] |= ~np.isclose(*sides[:, :, :assets], rtol=1e-3, atol=1e-4)
        if not agree[:, :assets].all() and has_opposite_extremes(problem.payoff):
            risk = ww.greeks(problem.model, problem.payoff, clock, history=problem.history, rng=5)
            if "failed its check" in risk.explain():  # so users get bumps
                agree = agree[:, assets:]
        assert agree.all(axis=1).sum() >= N - 2, (problem.model, problem.payoff)  # one may kink
