"""Sobol points, smoothing and shifts: each against SciPy or a closed form, and then their gains."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from operator import is_not

import numpy as np
import pytest
from oracles import SIGMAS, assert_close
from scipy.special import ndtr, ndtri
from scipy.stats import qmc
from term_sheets import WEEKS, autocall

import wienerwalk as ww
from validation import formulas as right
from validation import prices
from wienerwalk._base.layouts import Layout
from wienerwalk._core.drivers import Recorder
from wienerwalk._core.engine import Walk
from wienerwalk._core.noise import Noise
from wienerwalk._core.sobol import SOBOL_REPLICATES
from wienerwalk._core.steppers import Sampler
from wienerwalk._graph.fused.exponentials import PartialMean, Root
from wienerwalk._graph.graph import Graph
from wienerwalk._graph.nodes import Node, exp
from wienerwalk._graph.passes.executable import Outputs
from wienerwalk._graph.passes.interpret import evaluate
from wienerwalk._graph.passes.lower import indices
from wienerwalk._graph.program import Program
from wienerwalk._methods.pricing.designs import Design
from wienerwalk._methods.pricing.extrapolation import extrapolate
from wienerwalk._methods.pricing.studies import Study
from wienerwalk._methods.pricing.tuning import tune
from wienerwalk._methods.pricing.walks import CoupledWalk, CoupledWalks
from wienerwalk._run.planning import Bias
from wienerwalk._run.problems import Problem
from wienerwalk._run.sampling import Budget

STOCK = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
MARKET = right.Market(0.05, 0.0, 0.2, 1.0)
HARD = ww.Heston(spot=100, rate=0, v0=0.04, theta=0.04, kappa=0.5, vol_of_vol=1, rho=-0.9)
ROUGH = ww.RoughBergomi(spot=1, rate=0, hurst=0.07, eta=1.9, rho=-0.9, xi0=0.235**2)
TRIO = ww.BlackScholes(spot=[100] * 3, rate=0.03, vol=0.25, correlation=0.5)


def call_value(strike, market=MARKET, digital=False):
    mean = math.log(100) + market.drift * market.horizon
    return market.discount * right.Leg(1, strike, digital).on_lognormal(mean, market.spread)


def uniforms(axes, n_paths, key):
    """The engine's own, from as many independent assets on one step."""
    model = ww.BlackScholes(spot=[1] * axes, rate=0, vol=1)
    problem = Problem.check(model, ww.BestOf(ww.Identity()), 1.0, clock=None)
    design = Design.plain(problem, Study(), None, True)
    walk, layout = CoupledWalk(design.first), Layout(price=axes)
    for k, coordinate in enumerate(design.first.coordinates):
        walk.add(k, 1.0, coordinate)
    noise = design.points.noise(design.first.times)
    return ndtr(CoupledWalks([walk], layout).each_path(noise, key, 0, n_paths, 1) + 1 / 2)


def test_each_scramble_fills_the_same_boxes_as_scipys_points(seed):
    """A nested scramble keeps how many leading digits any two points share, on each axis."""
    axes, count = 40, 128
    ours = uniforms(axes, count * SOBOL_REPLICATES, seed).reshape(count, SOBOL_REPLICATES, axes)
    gray = qmc.Sobol(axes, scramble=False).random(count)
    theirs = gray[np.argsort(np.arange(count) ^ np.arange(count) >> 1)]

    def shared(points):
        digits = (points * count).astype(int)
        return np.frexp(digits[:, None] ^ digits)[1]

    for scramble in (0, SOBOL_REPLICATES - 1):
        # A normal in single precision can put a point just across the edge of its box.
        places = ours[:, scramble] * count
        clear = (np.abs(places - places.round()) > 1e-4).all(axis=0)
        assert clear.sum() > axes * 3 / 4
        np.testing.assert_array_equal(shared(ours[:, scramble, clear]), shared(theirs[:, clear]))


def test_scrambles_are_uniform_and_independent(seed):
    firsts = np.array([uniforms(3, 256, 100 * seed + k)[: 2 * SOBOL_REPLICATES] for k in range(40)])
    normals = ndtri(firsts.reshape(40, 2, SOBOL_REPLICATES, 3)[:, 0])
    columns = np.column_stack([normals.reshape(-1, 3), np.roll(normals, 1, axis=1).reshape(-1, 3)])
    bound = SIGMAS / math.sqrt(len(columns))
    assert np.abs(columns.mean(axis=0)).max() < bound
    assert np.abs(np.cov(columns.T) - np.eye(6)).max() < math.sqrt(2) * bound


@pytest.mark.parametrize("random", [False, True])
def test_roots_and_partial_means_equal_their_twins(random, rng):
    """Through the engine, on sums of up to six terms with loadings of both signs."""
    for _ in range(20):
        loadings = np.sort(rng.uniform(-2, 2, rng.integers(2, 7)))
        terms = (
            tuple(np.sign(loadings) * rng.uniform(0.1, 9, len(loadings))),
            tuple(loadings),
            random,
        )
        program = Program(ww.Grid(1, 1), 2 + 2 * len(loadings), sampled=False)
        low, high, *others = program.brownian
        inputs = [exp(each / 4) for each in others[: len(loadings) * (1 + random)]]
        outputs = [Node(Root(*terms), 3 * low, *inputs)]
        for ends in ((low, high), (low, None), (None, high), (None, None)):
            op = PartialMean(*terms, *(end is not None for end in ends))
            outputs.append(Node(op, *filter(partial(is_not, None), ends), *inputs))
        machine = Outputs(program, outputs + program.brownian).driven
        stepper = Sampler(Noise(), program.dates, math.inf, len(program.brownian), 1)
        walk, found = (
            Walk(machine.machine, stepper, machine.start()),
            np.empty((50, len(machine.rows))),
        )
        fields = indices(list(machine.rows.values()))
        Recorder(
            walk, indices([0]), fields, np.empty((50, 2, 1)), found, np.zeros(50, np.intp)
        ).run(rng.integers(2**32), 0, 1)
        drawn = dict(zip(program.brownian, found.T[len(outputs) :], strict=True))
        twins = evaluate(Graph(outputs, {}).order, drawn)
        np.testing.assert_allclose(found.T[: len(outputs)], [twins[n] for n in outputs], 1e-8, 1e-8)


@pytest.mark.parametrize(
    "model", [HARD, ROUGH, replace(HARD, kappa=20, v0=0.3, rho=0.5), replace(HARD, vol_of_vol=0.1)]
)
def test_the_controls_of_a_conditioned_price_have_their_stated_means(model, seed):
    problem = Problem.check(model, ww.Call(model.spot), 2.0, clock=None)
    budget = Budget.check(2**16, None, seed, 1, None, False)
    level = tune(Design.plain(problem, Study(), ww.Grid(2, 8), True), budget, 0, {}).design.level(
        0, seed
    )
    tally = level.task(seed, 0, 2**16, 1)
    errors = np.sqrt(tally.squares[1:]) / tally.n
    assert len(errors) == 7
    assert errors.max() < 0.02
    assert np.all(np.abs(tally.mean[1:] - level.means) < SIGMAS * errors)


@pytest.mark.parametrize("history", [None, ([0, 0.2, 0.5], [100, 130, 110])])
@pytest.mark.parametrize("sobol", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        STOCK,
        HARD,
        ww.LocalVol(spot=100, rate=0.05, vol=lambda t, s: 2 / np.sqrt(s)),
        ww.Diffusion(start=100, drift=lambda t, x: 100 - x, vol=20, rate=0.1),
    ],
)
def test_every_control_has_its_stated_mean(model, sobol, history, seed):
    problem = Problem.check(model, ww.Average(ww.Call(100)), 2.0, history, clock=None)
    level = Design.plain(problem, Study(), ww.Grid(2, 8), sobol).level(0, seed)
    tally = level.task(seed, 0, 2**16, 1)
    errors = np.sqrt(tally.squares[1:]) / tally.n
    assert errors.size
    assert np.all(np.abs(tally.mean[1:] - level.means) < SIGMAS * errors)


@pytest.mark.parametrize("digital", [False, True])
@pytest.mark.parametrize("strike", [60, 100, 210, 400])
def test_a_european_is_integrated_exactly(strike, digital, rng):
    payoff = (ww.DigitalCall if digital else ww.Call)(strike)
    found = ww.price(STOCK, payoff, 1, rng=rng)
    assert found.value == pytest.approx(call_value(strike, digital=digital), rel=1e-9, abs=0)


def test_a_lucky_pilot_does_not_end_the_run(rng):
    untraced = ww.PathPayoff(lambda _, x: np.maximum(x[:, -1] - 210, 0), dates=[1])
    for payoff in (ww.Call(210), untraced):
        for _ in range(10):
            found = ww.price(STOCK, payoff, 1, tol=5e-4, rng=rng)
            assert_close(found, call_value(210), power=5e-4)


def test_a_heavy_tail_is_not_left_out(rng):
    wild, market = ww.BlackScholes(spot=100, rate=0.05, vol=1.5), right.Market(0.05, 0, 1.5, 10)
    untraced = ww.PathPayoff(lambda _, x: np.maximum(x[:, -1] - 100, 0), dates=[10])
    for payoff in (ww.Call(100), untraced):
        assert_close(
            ww.price(wild, payoff, 10, n_paths=2**15, rng=rng), call_value(100, market), power=1
        )


def test_a_heavy_tailed_control_does_not_bias_a_bounded_payoff(rng):
    wild, payoff = ww.BlackScholes(spot=100, rate=0, vol=1.6), ww.KnockOut(ww.Cash(), lower=96)
    distance = math.log(100 / 96) / 1.6
    survival = ndtr(distance - 0.8) - ndtr(-distance - 0.8) * 100 / 96
    misses = [ww.price(wild, payoff, 1, n_paths=1024, rng=rng).value - survival for _ in range(150)]
    assert abs(np.mean(misses)) < SIGMAS * np.std(misses) / math.sqrt(len(misses))


def test_a_rare_payoff_that_cannot_be_smoothed_has_its_whole_ratio(rng):
    """The reflection of a shifted sample pays where no path goes, and once halved this."""
    untraced = ww.PathPayoff(lambda _, x: x[:, -1] > 230, dates=[0.5, 1])
    truth = right.slope(lambda s: call_value(230 * 100 / s, digital=True), 100, 0.01)
    assert_close(
        ww.hedge(STOCK, untraced, 1, n_paths=2**14, rng=rng).ratio, truth, power=truth / 20
    )


def test_a_kink_that_no_path_reaches_is_within_the_ratios_error(rng):
    calm, market = ww.BlackScholes(spot=100, rate=0.05, vol=0.0135), MARKET._replace(vol=0.0135)
    truth = right.slope(lambda s: call_value(1e4 / s, market) * s / 100, 100, 0.001)
    assert_close(ww.hedge(calm, ww.Call(100), 1, tol=5e-3, rng=rng).ratio, truth, power=5e-3)


def test_both_tails_of_a_rare_payoff_count(rng):
    untraced = ww.PathPayoff(lambda _, x: (x[:, -1] > 240) | (x[:, -1] < 45), dates=[1])
    truth = call_value(240, digital=True) + MARKET.discount - call_value(45, digital=True)
    assert_close(ww.price(STOCK, untraced, 1, n_paths=2**16, rng=rng), truth, power=truth / 20)


FLAT = ww.LocalVol(spot=100, rate=0.05, vol=lambda t, x: 0.2 + 0 * x)  # which is never smoothed


def test_each_of_two_rare_regions_counts(rng):
    def legs(path):
        path.pay(0.5, path.at(0.5) < 55)
        path.pay(1, path.at(1) > 230)

    half = MARKET._replace(horizon=0.5)
    truth = half.discount - call_value(55, half, True) + call_value(230, digital=True)
    found = ww.price(FLAT, ww.Contract(legs), n_paths=20_000, rng=rng)
    assert_close(found, truth, power=truth / 50)


@pytest.mark.parametrize("budget", [{"tol": 3e-3}, {"n_paths": 2000}])
@pytest.mark.parametrize("model", [STOCK, FLAT])
@pytest.mark.usefixtures("sampling")
def test_a_rare_leg_counts_beside_an_ordinary_one(model, budget, rng):
    truth = call_value(100, digital=True) + 1e4 * (MARKET.discount - call_value(44, digital=True))
    found = ww.price(model, ww.DigitalCall(100) + 1e4 * ww.DigitalPut(44), 1, rng=rng, **budget)
    assert_close(found, truth, power=0.03)


def test_a_rare_leg_on_the_last_of_several_assets_counts(rng):
    def legs(path):
        far = np.tanh(path.at(1)[5] / 240 - 1) > 0  # which cannot be smoothed
        path.pay(1, np.maximum(path.at(1)[0] - 100, 0) + 1e5 * far)

    six = ww.BlackScholes(spot=[100] * 6, rate=0.05, vol=0.2)
    truth = call_value(100) + 1e5 * call_value(240, digital=True)
    assert_close(ww.price(six, ww.Contract(legs), tol=0.1, rng=rng), truth, power=0.1)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The payoff rests on rare")  # it must be right all the same
def test_a_rare_touch_by_any_of_many_assets_counts(rng):
    many = ww.BlackScholes(spot=[100] * 10, rate=0.05, vol=0.2)
    found = ww.price(many, ww.WorstOf(ww.KnockIn(ww.Cash(), lower=40)), 1, n_paths=2**15, rng=rng)
    truth = MARKET.discount * (1 - (no_touch(100, 40, 0.2, -1) / MARKET.discount) ** 10)
    assert_close(found, truth, power=truth / 8)


def test_a_rare_legs_ratio_is_not_certainly_zero(rng):
    def legs(path):
        path.pay(1, np.maximum(path.at(1)[0] - 240, 0) + np.maximum(100 - path.at(1)[1], 0))

    pair = ww.BlackScholes(spot=[100, 100], rate=0.05, vol=0.2)
    found = ww.hedge(pair, ww.Contract(legs), n_paths=1000, rng=rng).ratio
    truth = right.slope(lambda s: call_value(24_000 / s) * s / 100, 100, 0.01)
    assert_close(ww.Estimate(found.value[0], found.stderr[0], 1), truth, power=2e-3)


def test_a_sample_that_saw_nothing_warns(rng):
    with pytest.warns(UserWarning, match="rare events"):
        ww.price(STOCK, ww.DigitalCall(400), 1, n_paths=10_000, points="random", rng=rng)


@pytest.mark.parametrize("points", ["auto", "random"])
def test_a_barrier_that_is_out_of_reach_draws_no_warning(points, rng):
    far = ww.KnockOut(ww.Cash(), lower=15)
    found = ww.price(STOCK, far, 1, n_paths=4096, points=points, rng=rng)
    assert found.value == pytest.approx(MARKET.discount, rel=1e-12)


@pytest.mark.parametrize(
    ("vol", "payoff", "truth", "tol"),
    [
        (lambda t, x: np.where(x < 100, 0.2, 0.3) * x, ww.Put(100), 9.5507, 0.06),
        (
            lambda t, x: np.where((t >= 29 / 365) & (t < 30 / 365), 1.5, 0.2) * x,
            ww.Call(100),
            8.5451,
            0.01,
        ),
    ],
)
@pytest.mark.usefixtures("each_method")
def test_a_jump_or_a_spike_in_a_vol_is_seen(vol, payoff, truth, tol, rng):
    found = ww.price(ww.Diffusion(start=100, drift=0, vol=vol), payoff, 1, tol=tol, rng=rng)
    assert_close(found, truth, power=tol)


def test_a_date_hidden_in_a_path_payoff_is_within_the_error(rng):
    def forward_start(times, values):
        fixed = values[np.arange(len(values)), (times <= 0.945).sum(axis=1) - 1]
        return np.maximum(values[:, -1] - fixed, 0)

    found = ww.price(STOCK, ww.PathPayoff(forward_start), 1, tol=0.03, rng=rng)
    assert_close(found, 2.0090, power=0.03)


def no_touch(spot, barrier, vol, side):
    anything = right.Leg(1, 1e-9, True)
    return right.knock_out(MARKET._replace(vol=vol), anything, barrier, side, spot)


def test_replicate_starts_with_the_true_ratio_beside_a_barrier(rng):
    lean = ww.Regression(n_paths=2048)
    found = ww.replicate(
        STOCK, ww.KnockOut(ww.Cash(), upper=100.5), 1, estimator=lean, n_paths=64, rng=rng
    )
    value = partial(no_touch, barrier=100.5, vol=0.2, side=1)
    assert found.ratios[:, 0] == pytest.approx(right.slope(value, 100, 0.01), rel=0.005)
    assert_close(found.price, value(100), power=1e-4)


@pytest.mark.long
def test_the_worst_of_two_no_touches_has_its_ratio_beside_a_barrier(rng):
    pair = ww.BlackScholes(spot=[100, 130], rate=0.05, vol=[0.2, 0.3])
    found = ww.hedge(
        pair, ww.WorstOf(ww.KnockOut(ww.Cash(), lower=99.8)), 1, tol=7e-4, rng=rng
    ).ratio
    slope = right.slope(partial(no_touch, barrier=99.8, vol=0.2, side=-1), 100, 0.01)
    truth = slope * no_touch(130, 99.8, 0.3, -1) / MARKET.discount
    assert_close(ww.Estimate(found.value[0], found.stderr[0], 1), truth, power=truth / 35)


@pytest.mark.parametrize("order", [0.3, 0.5, 1, 2])
@pytest.mark.parametrize("coupled", [True, False])
def test_the_limit_is_within_its_error_whatever_the_order(order, coupled, rng):
    sizes, noise = 2.0 ** -np.arange(7), 1e-3
    values = 5 + sizes[:-1, None] ** order
    values = np.diff(values, axis=0, prepend=0) if coupled else values
    values = values + noise * rng.standard_normal((6, 100))
    found = extrapolate(
        Bias((1.0,), False, False), tuple(sizes), values, noise + 0 * values, coupled
    )
    assert np.mean(np.abs(found.value - 5) < 1.96 * np.sqrt(found.variance)) > 0.8
    assert np.sqrt(found.variance).mean() < max(sizes[-2] ** order, 5 * noise)


@pytest.mark.parametrize("order", [0.25, 0.35, 0.6, 0.65, 0.75])
def test_precise_changes_do_not_make_the_nearest_tried_order_look_certain(order, rng):
    sizes, noise = 2.0 ** -np.arange(11), 1e-4
    values = 5 + sizes[:-1, None] ** order + noise * rng.standard_normal((10, 200))
    found = extrapolate(Bias((1.0,), False, False), tuple(sizes), values, noise + 0 * values, False)
    assert np.mean((found.value - 5) ** 2 / found.variance) < 2**2
    assert np.sqrt(found.variance).mean() < sizes[-2] ** order / 3


@pytest.mark.parametrize(
    ("verb", "model", "payoff", "clock", "gain"),
    [
        (ww.price, STOCK, ww.Average(ww.Call(100) - ww.Call(110), dates=WEEKS), 1, 300),
        (ww.hedge, STOCK, ww.Average(ww.DigitalCall(100), dates=WEEKS), 1, 100),
        (ww.price, STOCK, ww.Maximum(ww.Call(100), dates=WEEKS), 1, 2),
        (ww.price, STOCK, ww.KnockOut(ww.Call(100), upper=130, dates=WEEKS), 1, 5),
        (ww.price, TRIO, ww.Basket(ww.Put(100), [1, 0.5, -0.5]), 1, 10),
        (ww.price, TRIO, ww.Contract(autocall), None, 3),
        (ww.hedge, TRIO, ww.Contract(autocall), None, 1.5),
        (ww.price, HARD, ww.Call(100), ww.Grid(10, 40), 5),
        (ww.price, HARD, ww.Average(ww.Put(100), dates=[1, 2, 3]), ww.Grid(3, 12), 1.5),
        (ww.price, ROUGH, ww.Put(0.84), ww.Grid(0.25, 32), 3),
    ],
)
def test_smoothing_keeps_the_answer_and_cuts_the_error(verb, model, payoff, clock, gain, rng):
    def figure(**options):
        found = verb(model, payoff, clock, rng=rng, **options)
        return getattr(found, "ratio", found)

    ours, plain = figure(n_paths=2**14), figure(n_paths=2**18, points="random")
    assert np.all(np.abs(ours.value - plain.value) < SIGMAS * np.hypot(ours.stderr, plain.stderr))
    assert np.all(gain * ours.stderr < 4 * plain.stderr)


def test_controls_that_two_clocks_share_do_not_bias_their_difference(rng):
    terms = {"kappa": 2.4, "theta": 0.1, "vol_of_vol": 0.18, "rho": -0.56}
    model = ww.Heston(spot=100, rate=0, v0=0.05, **terms)
    for horizon in rng.uniform(0.15, 0.3, 5):
        found = ww.price(model, ww.Call(90), horizon, n_paths=40_000, rng=rng)
        assert_close(found, right.heston_call(terms, horizon, 90, 100, 0.05), power=4e-4)


def test_a_level_that_few_paths_carry_is_not_trusted(rng):
    """Between two clocks, a kink changes the few paths that are near it."""
    truth = MARKET.discount * right.Leg(-1, 98, False).on_lognormal(
        math.log(100) + 0.015, 0.2 / 3**0.5
    )
    put = ww.Average(ww.Put(98), geometric=True)
    found = [ww.price(STOCK, put, 1, tol=4e-3, rng=rng) for _ in range(40)]
    assert max(abs(each.value - truth) / each.stderr for each in found) < 5


def test_hard_heston_is_right_to_a_quarter_of_a_per_cent(rng):
    assert_close(ww.price(HARD, ww.Call(100), 10, tol=0.03, rng=rng), 13.084670, power=0.03)


@pytest.mark.parametrize(
    ("model", "payoff", "tol"),
    [
        (STOCK, ww.Average(ww.Call(100)), 1e-4),
        (STOCK, ww.Maximum(ww.DigitalCall(200), dates=WEEKS), 2e-6),
        (HARD, ww.Call(100), 0.01),
    ],
)
def test_bits_do_not_depend_on_threads_or_executors(model, payoff, tol):
    price = partial(ww.price, model, payoff, 1, tol=tol, rng=3)
    with ThreadPoolExecutor(2) as pool:
        results = [price(n_threads=1), price(n_threads=3), price(executor=pool)]
    assert len({(each.value, each.stderr) for each in results}) == 1


def test_points_must_be_one_of_the_two():
    with pytest.raises(ValueError, match=r"points.*'auto'.*'random'"):
        ww.price(STOCK, ww.Call(100), 1, points="sobol")


@pytest.mark.long
def test_a_slice_of_the_audit(seed):
    families = prices.FAMILIES
    runs = [prices.run(seed, k) for k in range(90) if k < 18 or k % len(families) < 7]
    assert max(abs(each.errors) for each in runs if not each.warned) < 6
    assert np.mean([abs(each.errors) < 1.96 for each in runs]) > 0.8
