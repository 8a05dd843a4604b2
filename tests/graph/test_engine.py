"""Over random nestings of every payoff on every model, the engine does what the graph says."""

import math

import nestings
import numpy as np
import pytest
from interpreter import interpret

import wienerwalk as ww
from wienerwalk._core import drivers, lanes, watchers
from wienerwalk._graph.fused.watchers import Extreme
from wienerwalk._graph.operations import Step
from wienerwalk._graph.passes.lower import indices
from wienerwalk._methods.pricing.requests import Sampling
from wienerwalk._methods.regression.compiled import Regressing
from wienerwalk._run.compiled import compile_problem
from wienerwalk._run.problems import Problem

N_PATHS = 3 * lanes.BLOCK  # so that each of three threads starts on a fresh workspace
N_INTERPRETED = 40
CASES = 30


def cases(name, seed):
    for case in range(CASES):
        rng = np.random.default_rng([seed, case, *name.encode()])
        model = nestings.MODELS[name](rng)
        payoff, clock = nestings.payoff(rng, model, rng.integers(1, 5)), nestings.clock(rng)
        yield rng, model, payoff, clock


def record(compiled, rows, threads, **options):
    """The engine's own rows at every node, and 0 after a path's last."""
    data, lengths = (
        np.zeros((N_PATHS, 4 * compiled.capacity(), len(rows))),
        np.zeros(N_PATHS, np.intp),
    )
    walk, ends = compiled.draw(**options).walk, np.empty((N_PATHS, 0))
    drivers.Recorder(walk, indices(rows), indices([]), data, ends, lengths).run(7, 0, threads)
    return data[:, : lengths.max()], lengths


def steps_taken(compiled, opening=0.0, **options):
    """The noise that the engine drew, as the interpreter takes it."""
    sides, dates = compiled.executable.lowered.uniforms, compiled.program.dates
    factors = range(lanes.INCREMENT_ROWS, lanes.INCREMENT_ROWS + compiled.model.factors)
    rows = [lanes.TIME_ROW, lanes.DT_ROW, *sides.values(), *factors]
    data, _ = record(compiled, rows, 1, opening=opening, **options)
    for node in range(1, data.shape[1]):
        time, length, *noise = data[:N_INTERPRETED, node].T
        interval, opens = dates.searchsorted(time), bool(opening) and node == 1
        yield Step(
            time,
            length,
            interval,
            arrived=1.0 * (dates[interval] == time),
            increments=np.array(noise[len(sides) :]),
            uniforms=dict(zip(sides, noise, strict=False)),
            mesh=opening if opens else compiled.clock.mesh,
            first=node == 1,
            opening=opens,
        )


@pytest.mark.parametrize("name", nestings.MODELS)
def test_the_engine_equals_the_interpreter(name, seed):
    for rng, model, payoff, clock in cases(name, seed):
        payoff = nestings.with_flows(rng, model, payoff) if rng.random() < 0.4 else payoff
        problem = Problem.check(model, payoff, clock.horizon, clock=clock)
        if rng.random() < 0.5:
            compiled, options = (
                compile_problem(problem, clock, Regressing(None, rng.random() < 0.5)),
                {},
            )
        else:
            compiled = compile_problem(problem, clock, Sampling(True, True))
            options = {"opening": rng.choice([0, 0.1]), "reflected": rng.random() < 0.5}
        graph = compiled.outputs.graph  # as it was written, before any pass
        rows = [compiled.executable.rows[output] for output in graph.outputs]
        (one, lengths), (three, _) = (record(compiled, rows, n, **options) for n in (1, 3))
        note = f"{payoff!r} on {model!r} and {clock!r}"
        assert np.isfinite(one).all(), note
        assert one.tobytes() == three.tobytes(), note

        expected = interpret(graph, steps_taken(compiled, **options), N_INTERPRETED)
        real = np.arange(one.shape[1]) < lengths[:N_INTERPRETED, None]
        banded = clock.mesh < math.inf or options.get("opening")
        peaks = banded and any(type(rule.fused) is Extreme for rule in graph.recurrences.values())
        # Where a peak in a band is only just found closely enough, one of the two may go on.
        error = watchers.QUANTILE_ERROR if peaks else 1e-7
        np.testing.assert_allclose(
            one[:N_INTERPRETED][real], expected[real], error, error, err_msg=note
        )


def test_the_engine_equals_the_interpreter_in_long_steps():
    rough = ww.Surface([0.2, 1], np.arange(0.9, 1.1, 0.05), [[0.1, 0.4] * 2 + [0.2], [0.3] * 5])
    model = ww.LocalVol(spot=[1, 1.1], rate=0.02, vol=[rough, 0.2], correlation=0.5)
    problem = Problem.check(model, ww.WorstOf(ww.Put(1)), 1.0, clock=None).in_long_steps
    compiled = compile_problem(problem, ww.Grid(1.0, 5), Sampling(True, True))
    assert compiled.model.factors == 3
    graph = compiled.outputs.graph
    found, _ = record(compiled, [compiled.executable.rows[x] for x in graph.outputs], 1)
    expected = interpret(graph, steps_taken(compiled), N_INTERPRETED)
    np.testing.assert_allclose(found[:N_INTERPRETED], expected, 1e-9, 1e-12)


@pytest.mark.parametrize("name", nestings.MODELS)
def test_a_graph_means_what_its_payoff_says(name, seed):
    """On paths that are followed with straight lines between their nodes, by B and by value."""
    for _, model, payoff, clock in cases(name, seed):
        compiled = compile_problem(
            Problem.check(model, payoff, 0.5, clock=clock), clock, Regressing(None, True)
        )
        outputs = [*compiled.program.brownian, *compiled.values]
        drawn = compiled.record(compiled.draw(), 3, 0, 20, 1, outputs=outputs, padded=True)
        width = drawn.lengths.max()
        times, values = drawn.times[:, :width], drawn.stack(compiled.values)[:, :width]
        seen = values if compiled.model.several else values[:, :, 0]
        expected = nestings.by_hand(payoff, times, seen) * nestings.discount(model, times)
        brownian = drawn.stack(compiled.program.brownian)[:, :width]
        runs = [compiled.follow_values(times, values), compiled.follow_brownian(times, brownian)]
        if compiled.model.fractional and clock.mesh < math.inf:  # B then gives the projection alone
            runs[1:] = [compiled.follow_both(times, brownian, values)]
        for run in runs[: 1 if compiled.model.drops else 2]:  # B also shows a price before its drop
            found = compiled.record(run, 0, 0, 20, 1, padded=True, capacity=width).rewards
            np.testing.assert_allclose(found, expected, 1e-7, 1e-7, err_msg=f"{payoff!r} {model!r}")


@pytest.mark.parametrize("name", sorted(nestings.MODELS.keys() - {"fbm", "volterra", "fractional"}))
def test_a_history_leaves_the_payoff_where_its_path_does(name, seed):
    for rng, model, payoff, _ in cases(name, seed):
        times = np.union1d([*nestings.DATES, 0.33], rng.uniform(0, 0.5, 3))
        shape = (len(times), *nestings.assets_of(model))
        values = np.exp(rng.normal(0, 0.1, shape))
        found = ww.price(model, payoff, 0.5, history=(times, values), n_paths=2)
        expected = nestings.by_hand(payoff, times[None], values[None])[0, -1]
        assert found.value == pytest.approx(expected, abs=1e-9), payoff


def test_a_workspace_starts_as_nan():
    """Which makes the tests above fail on any read before a write."""
    model, clock = ww.Brownian(), ww.Grid(1, 1)
    compiled = compile_problem(
        Problem.check(model, ww.Cash(), 1.0, clock=clock), clock, Sampling(True, True)
    )
    data, _ = record(compiled, [lanes.DT_ROW, lanes.UNIFORM_ROWS], 1)
    assert np.isnan(data[: lanes.BLOCK, 0]).all()
