"""The passes, on graphs written by hand."""

import numpy as np
import pytest
from oracles import assert_close

import wienerwalk as ww
from wienerwalk._graph import operations
from wienerwalk._graph.graph import FaultyGraph, Role
from wienerwalk._graph.nodes import STEP_LENGTH, TIME, as_node
from wienerwalk._graph.passes import lower
from wienerwalk._graph.passes.executable import Outputs
from wienerwalk._graph.program import Program, Signal
from wienerwalk._models.description import Description
from wienerwalk._payoffs.running import Statistic
from wienerwalk._run.compiled import compile_problem
from wienerwalk._run.problems import Problem

GRID, STOCK = ww.Grid(1, 4), ww.BlackScholes(spot=100, rate=0.05, vol=0.2)


def walk(program):
    x = program.state(0)
    program.update(x, program.previous(x) + program.increments[0])
    return x


def never_written(program):
    return program.state(0) + 1


def reads_itself(program):
    x = program.state(0)
    program.update(x, x + STEP_LENGTH)
    return x


def read_each_other(program):
    x, y = program.state(0), program.state(0)
    program.update(x, y + 1)
    program.update(y, 2 * x)
    return x


def starts_from_a_step(program):
    x = program.state(program.increments[0])
    program.update(x, 1)
    return x


def remembers_a_path_function(program):
    x = program.state(0)
    program.update(x, program.path_function(np.maximum, walk(program)))
    return x


def mixes_dates_and_steps(program):
    x, total = walk(program), program.state(0)
    program.update(total, program.previous(total) + (x - program.previous(x)) ** 2, dates=[0.5])
    return total


def updated_twice(program):
    program.update(walk(program), 1)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (never_written, "never written"),
        (reads_itself, "looks ahead"),
        (read_each_other, "looks ahead"),
        (lambda program: walk(program) * STEP_LENGTH, "first node"),
        (lambda program: program.previous(walk(program)), "first node"),
        (lambda program: program.uniform(1), "first node"),
        (starts_from_a_step, "before time 0"),
        (remembers_a_path_function, "not a state"),
        (mixes_dates_and_steps, "last date"),
        (updated_twice, "only once"),
        (lambda program: program.fixings([0.3]), "Traits.dates"),
    ],
)
def test_a_faulty_graph_is_refused(output, message):
    program = Program(GRID, 1, sampled=False)
    with pytest.raises(FaultyGraph, match=message):
        Outputs(program, [output(program)])


@pytest.mark.parametrize(
    ("stage", "fault"),
    [
        ("select_readouts", lambda code: code[1:]),
        ("select_readouts", lambda code: code[::-1]),
        ("select_steps", lambda code: code[::-1]),
        ("_keep_previous", lambda code: [each for each in code if each.op is not lower.COPY]),
    ],
)
def test_lowering_refuses_a_read_before_its_write(stage, fault, monkeypatch):
    sound = getattr(lower, stage)
    monkeypatch.setattr(lower, stage, lambda given: fault(sound(given)))
    with pytest.raises(FaultyGraph, match="is read"):
        ww.price(STOCK, ww.KnockOut(ww.Average(ww.Put(100)), upper=120), GRID)


def test_states_may_swap_their_previous_values():
    class Swap(type(ww.Identity())):
        def _traits(self):
            return ww.PathPayoff(print)._traits()

        def _build(self, program, signals):
            a, b = program.state(1), program.state(0)
            program.update(a, program.previous(b), idles=True)
            program.update(b, program.previous(a) + program.previous(b), idles=True)
            return b

    assert ww.price(ww.Brownian(), Swap(), ww.Grid(1, 10), n_paths=2).value == 55


def compiled(payoff, model=STOCK):
    return compile_problem(Problem.check(model, payoff, 1.0, clock=GRID), GRID).executable


def test_payoffs_share_their_work():
    def graph(strikes):
        ladder = sum(
            ww.KnockOut(ww.Average(ww.Call(k), dates=[0.5, 1]), upper=130) for k in strikes
        )
        return compiled(ladder).graph

    for each in (graph([100]), graph(range(80, 120))):
        assert sum(rule.role is Role.MEMORY for rule in each.recurrences.values()) == 3
        assert sum(node.op is operations.EXP for node in each.order) == 2  # the value, the discount


def test_assets_that_move_alike_stay_apart():
    twins = ww.BlackScholes(spot=[100, 100], rate=0, vol=0.2, correlation=1)
    history = ([0, 1], [[100, 100], [90, 120]])
    ratios = ww.hedge(twins, ww.Basket(ww.Identity(), [1, 2]), 1, history=history).ratio.value
    assert ratios.tolist() == [1, 2]


def test_rows_are_used_again():
    def rows(count):
        lowered = compiled(sum(k * ww.Call(k) for k in range(2, count))).lowered
        return max(lowered.outputs)

    assert rows(1000) == rows(10)


def test_constants_are_worked_out_once():
    program = Program(GRID, 1, sampled=False)
    outputs = Outputs(program, [TIME * np.exp(as_node(2) * 0) + np.where(as_node(1) > 2, TIME, 0)])
    assert outputs.driven.graph.outputs == (TIME,)


def test_a_model_must_be_gaussian_to_count_as_exact():
    with pytest.raises(FaultyGraph, match="order=1"):
        Description(name="Own", spots=(0.0,), build=print, vols=print, order=None)


def test_a_statistic_may_jump_unless_it_says_otherwise(seed):
    class Count(Statistic):
        def _statistic(self, program, signal):
            count = program.state(0)
            program.update(count, program.previous(count) + (signal.value > 0), dates=self.dates)
            return Signal(count)

    ratio = ww.hedge(
        ww.Brownian(), Count(ww.Identity(), dates=[0.25, 1]), 1, tol=3e-3, rng=seed
    ).ratio
    assert_close(ratio, 3 / np.sqrt(2 * np.pi), power=3e-3)
