"""Many assets, the nested upper bound, and a bracket of a given width."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.special import ndtr

import wienerwalk as ww
from wienerwalk._base.exercise import Exercise
from wienerwalk._core.drivers import Prober
from wienerwalk._graph.fused import ranks
from wienerwalk._graph.passes.executable import Outputs
from wienerwalk._graph.passes.interpret import AT_ZERO
from wienerwalk._graph.passes.lower import indices
from wienerwalk._graph.program import Program
from wienerwalk._methods.regression import narrowing
from wienerwalk._methods.regression.bounds import by_regression
from wienerwalk._methods.regression.compiled import Regressing, record_fields
from wienerwalk._methods.regression.fit import RegressionFit
from wienerwalk._methods.regression.gaps import Gap, exercise_dates
from wienerwalk._methods.stopping.results import width_of
from wienerwalk._run.compiled import compile_problem
from wienerwalk._run.problems import Problem
from wienerwalk._run.sampling import Budget

SIGMAS = 4.5
STOCK = ww.BlackScholes(spot=36, rate=0.06, vol=0.3)
MAX_CALL = ww.BestOf(ww.Call(100))


def assert_brackets(result, value, width):
    assert result.lower.value - SIGMAS * result.lower.stderr < value
    assert result.upper.value + SIGMAS * result.upper.stderr > value
    assert width_of(result) < width


def exactly(model, payoff, clock, **options):
    return ww.optimal_stopping(
        model, payoff, clock, estimator=ww.Quadrature(), **options
    ).lower.value


def posed(model, payoff, clock, dates=None):
    allowed = Exercise.check(dates, None, clock.horizon)
    problem = Problem.check(model, payoff, clock.horizon, None, allowed.marks, clock=clock)
    return problem, problem.joined(clock), allowed.aligned(problem.dates, problem.start)


def budget(seed, threads=1, executor=None):
    return Budget.check(None, None, seed, threads, executor, False)


def european_max_call(spot, n, correlation):
    """On like assets, for a year: given their common factor, they are independent."""
    rate, vol, (factor, weights) = 0.05, 0.2, np.polynomial.hermite_e.hermegauss(40)
    levels = np.linspace(100, 900, 8001)[:, None]
    centres = np.log(spot) + rate - vol**2 / 2 + vol * np.sqrt(correlation) * factor
    below = ndtr((np.log(levels) - centres) / (vol * np.sqrt(1 - correlation))) ** n
    above = 1 - below @ weights / weights.sum()
    return np.exp(-rate) * (above.sum() - above[0] / 2) * 0.1


@pytest.mark.parametrize("correlation", [None, 0.4])
def test_a_price_on_500_assets(correlation, seed):
    model = ww.BlackScholes(spot=[100] * 500, rate=0.05, vol=0.2, correlation=correlation)
    price = ww.price(model, MAX_CALL, 1.0, n_paths=30_000, rng=seed)
    assert abs(price.value - european_max_call(100, 500, correlation or 0)) < SIGMAS * price.stderr
    assert price.stderr < 0.15


@pytest.mark.parametrize("correlation", [-0.02, 0.7])
def test_equal_correlations_mix_by_choleskys_factor(correlation, seed):
    model = ww.BlackScholes(spot=[1] * 40, rate=0.02, vol=0.2, correlation=correlation)
    paths = ww.simulate(model, ww.Grid(1, 1), n_paths=5, rng=seed)
    mixing = np.linalg.cholesky(np.where(np.eye(40), 1, correlation))
    expected = np.exp(0.2 * paths.brownian[:, -1] @ mixing.T)
    np.testing.assert_allclose(paths.values[:, -1], expected, 1e-12)


def test_equal_correlations_must_be_possible():
    with pytest.raises(ValueError, match="positive semidefinite"):
        ww.BlackScholes(spot=[1] * 40, rate=0, vol=0.2, correlation=-0.03)


@pytest.mark.parametrize("payoff", [lambda n: MAX_CALL, lambda n: ww.Basket(ww.Put(1), [1] * n)])
def test_a_paths_work_is_linear_in_the_assets(payoff):
    def work(n):
        model = ww.BlackScholes(
            spot=[100] * n, rate=0.05, vol=np.linspace(0.1, 0.4, n), correlation=0.3
        )
        problem, clock, _ = posed(model, payoff(n), ww.Grid(1, 2))
        priced, stopped = (
            compile_problem(problem, clock),
            compile_problem(problem, clock, Regressing(None, True)),
        )
        return np.array([priced.cost, stopped.cost, len(stopped.outputs.graph.order)])

    assert (work(160) < 4.1 * work(40)).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_leading_ranks_with_ties(sign, rng):
    program = Program(ww.Grid(1, 1), 1, sampled=False)
    states = [program.state(0) for _ in range(7)]
    for state in states:
        program.update(state, program.previous(state) + program.increments[0])
    order = ranks.leaders(states, sign, 3)
    machine = Outputs(program, order).driven
    values = rng.choice([-np.inf, 0, 1, 2, np.inf], (8, 300))
    rows = indices([machine.rows[rank] for rank in order])
    found = Prober(machine.machine, 0, False, values, np.empty((0, 0)), rows).run(1)
    expected = [sorted(range(7), key=lambda k: -sign * path[k])[:3] for path in values[1:].T]
    np.testing.assert_array_equal(found.T, expected)
    np.testing.assert_array_equal(found, ranks.Order(7, sign, 3).twin(AT_ZERO, *values[1:]))


@pytest.mark.parametrize("payoff", [ww.WorstOf(ww.Put(100)), ww.Basket(ww.Put(0), [2, -1, 0, -1])])
@pytest.mark.parametrize(
    "correlation", [0.6, 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))], ids=["equal", "any"]
)
def test_a_crowds_martingale_increments_have_no_mean(payoff, correlation, seed):
    vols = [0.2, 0.3, ww.Curve([0.5, 1], [0.6, 0.2]), 0.5]
    model = ww.BlackScholes(
        spot=[90, 100, 110, 100],
        rate=0.05,
        vol=vols,
        dividend=[0, 0.1, 0, 0],
        correlation=correlation,
    )
    problem, clock, _ = posed(model, payoff, ww.Grid(1, 2))
    compiled, n = compile_problem(problem, clock, Regressing(None, True)), 50_000
    assert compiled.requested.increments.pooled
    moves = record_fields(compiled, compiled.draw(), seed, 0, n, 1).stack(compiled.requested.moves)[
        :, 1:
    ]
    assert (np.abs(moves.mean(axis=0)) <= SIGMAS * moves.std(axis=0) / np.sqrt(n)).all()


def test_a_max_call_on_many_assets_and_its_ratio(seed):
    """With no dividends it is never stopped early."""
    n, options = 70, {"estimator": ww.Regression(n_paths=8192), "n_paths": 20_000, "rng": seed}
    model = ww.BlackScholes(spot=[100] * n, rate=0.05, vol=0.2, correlation=0.3)
    best = ww.optimal_stopping(model, MAX_CALL, 1.0, exercise=[0.5], **options)
    assert_brackets(best, european_max_call(100, n, 0.3), 0.15)
    ratio = (european_max_call(101, n, 0.3) - european_max_call(99, n, 0.3)) / 2 / n
    scores = (best.ratio.value - ratio) / best.ratio.stderr
    assert np.abs(scores).max() < SIGMAS + 1  # the worst of 70
    assert abs(scores.std() - 1) < SIGMAS / np.sqrt(2 * n)
    assert best.ratio.stderr.max() < ratio / 3


@pytest.mark.long
def test_unlike_assets_against_the_published_interval(seed):
    """Becker, Cheridito and Jentzen, "Deep optimal stopping", JMLR 20 (2019)."""
    model = ww.BlackScholes(spot=[100] * 5, rate=0.05, vol=np.linspace(0.08, 0.4, 5), dividend=0.1)
    dates = np.arange(1, 10) / 3
    best = ww.optimal_stopping(model, MAX_CALL, 3.0, exercise=dates, n_paths=50_000, rng=seed)
    assert 37.940 - SIGMAS * best.lower.stderr < best.lower.value
    assert best.lower.value < 38.014 + SIGMAS * best.lower.stderr
    assert best.upper.value - best.lower.value < 0.05
    far, close = [[100] * 5, [190, 60, 60, 60, 60]], [[100] * 5, [190, 60, 60, 60, 185]]
    assert best.rule.should_stop([0, 1], far)
    assert not best.rule.should_stop([0, 1], close)


def test_a_basket_of_copies_is_one_asset(seed):
    model = ww.BlackScholes(spot=[36] * 40, rate=0.06, vol=0.3, correlation=1)
    basket, clock = ww.Basket(ww.Put(40), [1 / 40] * 40), ww.Grid(1, 6)
    options = {"estimator": ww.Regression(n_paths=8192), "n_paths": 8192, "rng": seed}
    best = ww.optimal_stopping(model, basket, clock, **options)
    assert_brackets(best, exactly(STOCK, ww.Put(40), clock), 0.03)


def test_a_fitted_hedge_refuses_too_many_assets():
    with pytest.raises(ValueError, match="at most 64 assets"):
        ww.replicate(ww.BlackScholes(spot=[100] * 65, rate=0, vol=0.2), MAX_CALL, ww.Grid(1, 2))


@pytest.mark.parametrize(
    ("clock", "features"),
    [(ww.Grid(1, 2), None), (ww.Grid(1, 2), lambda t, x: x), (ww.Skeleton(1, level=1), None)],
    ids=["grid", "own features", "skeleton"],
)
def test_the_gap_makes_up_for_a_poor_rule(clock, features, seed):
    """With one date before the horizon, the nested bound is the value itself, whatever the rule."""
    problem, clock, allowed = posed(STOCK, ww.Put(40), clock, [0.5])
    fit = RegressionFit.train(problem, clock, ww.Regression(features, 2048), allowed, budget(seed))
    fit.envelope.floor = 12.0  # so that it stops far too seldom
    lower = fit.samples(seed, 0, 100_000, 1)[0].lower
    gaps = Gap(fit, exercise_dates(fit, allowed), lower.std(), 1024, 1.0)(seed + 1, 0, 4096, 1)
    gap = gaps.estimate(Gap.layout["gap"], 1.0, clock)
    error = np.hypot(gap.stderr, lower.std() / np.sqrt(len(lower)))
    value = exactly(STOCK, ww.Put(40), ww.Grid(1, 2), exercise=[0.5])
    assert abs(lower.mean() + gap.value - value) < SIGMAS * error + 2 * abs(gaps.mean[1])
    assert gap.value > 2 * SIGMAS * error


def test_a_width_is_reached_with_the_same_bits_anywhere(seed):
    problem, clock, allowed = posed(STOCK, ww.Put(40), ww.Grid(1, 6))
    with ThreadPoolExecutor(2) as pool:
        one, other = (
            by_regression(problem, clock, allowed, ww.Regression(n_paths=1024), each, width=0.004)
            for each in (budget(seed), budget(seed, 3, pool))
        )
    assert_brackets(one, exactly(STOCK, ww.Put(40), clock), 0.004)
    assert one.interval() == other.interval()


def test_a_width_out_of_reach_gives_the_best_within_the_limit(monkeypatch, seed):
    monkeypatch.setattr(narrowing, "_MOST_WORK", 1e9)
    problem, clock, allowed = posed(STOCK, ww.Put(40), ww.Grid(1, 6))
    best = by_regression(problem, clock, allowed, ww.Regression(), budget(seed), width=1e-12)
    assert_brackets(best, exactly(STOCK, ww.Put(40), clock), 0.004)


def test_heavy_tails_leave_a_narrow_bracket(seed):
    model, clock = ww.BlackScholes(spot=100, rate=0.05, vol=1.5, dividend=0.02), ww.Grid(10, 40)
    best = ww.optimal_stopping(model, ww.Call(100), clock, rng=seed)
    assert_brackets(best, exactly(model, ww.Call(100), clock), 5)


def test_bounds_of_zero_from_paths_that_were_never_paid_come_with_a_warning():
    pair = ww.BlackScholes(spot=[100, 100], rate=0.05, vol=0.1, correlation=0.2)
    terms = {"exercise": [0.5, 1.0], "n_paths": 1024, "rng": 0}
    with pytest.warns(UserWarning, match="was paid anything"):
        result = ww.optimal_stopping(pair, ww.BestOf(ww.Call(250)), 1.0, **terms)
    assert result.interval() == (0, 0)
