"""With a plain horizon, the interval must hold the value of the contract itself."""

import math
from dataclasses import replace

import numpy as np
import pytest
from oracles import SIGMAS, american, assert_close, no_touch

import wienerwalk as ww
from validation.stopping import audit
from wienerwalk._graph import nodes
from wienerwalk._graph.passes.enclose import Form, enclose
from wienerwalk._graph.passes.fields import Field, X
from wienerwalk._methods.finite_differences.walks import Walks
from wienerwalk._run.sampling import Budget, sample_figures

SURE = 1 - 1e-5  # a confidence of 4.4 standard errors


def stock(**changes):
    return ww.BlackScholes(**{"spot": 100, "rate": 0.05, "vol": 0.2} | changes)


PUT, KNOCK_OUT = ww.Put(100), ww.KnockOut(ww.Put(100), lower=95)
# The holder stops at a touch of 90, which is not the peak, and so a regression waits for a node.
TWO_STEPS = ww.DigitalPut(90) + 0.01 * ww.DigitalPut(50)
CLASSIC = stock(spot=36, rate=0.06), ww.Put(40), 1.0
MONTHLY = ww.Curve(np.arange(1, 121) / 12, [0.06] * 120)
REVERTING = ww.Diffusion(start=0, drift=lambda t, x: -20 * x, vol=1, rate=0.05)
# A Heston model that is Black-Scholes in all but name, and so takes the route of two factors.
FLAT_HESTON = ww.Heston(spot=100, rate=0.05, v0=0.04, theta=0.04, kappa=1, vol_of_vol=1e-3, rho=0)


def assert_holds(best, truth, *, width, slack=0.0):
    """`width` is the most that the usual interval may span, as a share of the truth."""
    (low, high), usual = best.interval(SURE), best.interval()
    assert low - slack <= truth <= high + slack
    assert usual[1] - usual[0] < width * truth
    assert abs(best.price.value - truth) <= SIGMAS * best.price.stderr + slack


# Values and ratios from fine finite differences, rounded to five figures.
@pytest.mark.parametrize(
    ("model", "payoff", "horizon", "value", "ratio"),
    [
        (stock(), KNOCK_OUT, 1, 3.8052, -0.2177),
        (stock(), ww.DigitalPut(90), 1, 0.54173, -0.03632),
        (stock(), ww.Call(100) - ww.Call(115), 1, 8.3542, 0.4368),
        (REVERTING, ww.Call(0), 10, 0.38983, None),
        (stock(dividend=0.02, vol=0.001), PUT, 0.5, 0.00061312, -0.3679),
        (stock(vol=1.5), PUT, 10, 82.683, None),
        (stock(rate=0.01659, dividend=0.06562, vol=1.246), ww.Call(19), 7.11, 85.144, 0.93017),
        (stock(vol=0.1, rate=MONTHLY), PUT, 10, 2.92814, None),
        (stock(rate=0.08, vol=ww.Curve([0.05, 2], [0.6, 0.05])), PUT, 2, None, -0.4642),
    ],
)
def test_touches_and_awkward_scales(model, payoff, horizon, value, ratio, seed):
    best = ww.optimal_stopping(model, payoff, horizon, rng=seed)
    assert best.continuous == (model is not REVERTING)
    if value:
        assert_holds(best, value, width=1.5e-3, slack=3e-5 * value)
    if ratio:
        assert_close(best.ratio, ratio, power=1e-3 * abs(ratio), slack=5e-4 * abs(ratio))


@pytest.mark.long
def test_random_problems_against_the_independent_solver(seed):
    outcomes = list(audit.audit(2 + seed, 7, rng=seed))
    assert [str(each) for each in outcomes if set(each.faults) - {"WIDE"}] == []
    assert np.median([each.verdict.width for each in outcomes]) < 1.5e-3


@pytest.mark.parametrize(("rate", "dividend", "vol"), [(0.05, 0, 0.2), (0, 0.3, 0.1), (0, 0, 1)])
def test_the_bounds_hold_with_a_wrong_guide(rate, dividend, vol, seed):
    """A one-touch has a closed form. The table is spoilt, and the steps are as wide as can be."""
    model, drift = stock(rate=rate, dividend=dividend, vol=vol), rate - dividend - vol**2 / 2
    root = math.sqrt(drift**2 + 2 * rate * vol**2)  # a drift that stands in for the discounting
    touched = 1 - no_touch(100, 90, 0, vol, 1, dividend=root - vol**2 / 2)
    truth = 0.9 ** ((drift + root) / vol**2) * touched
    table = replace(ww.optimal_stopping(model, ww.DigitalPut(90), 1.0, rng=0).rule._policy.table)
    table.solved.values[:] *= 0.7
    budget = Budget.check(20_000, None, seed, None, None, None)
    figures = sample_figures(Walks(table, 1.0, 1.0), ww.Grid(1, 1), budget, 0, "price")
    lower, upper = figures.estimate("price"), figures.estimate("upper")
    assert_close(lower, truth, power=0.003)  # the rule is still the best, whatever the martingale
    assert truth - SIGMAS * upper.stderr < upper.value < 1.5 * truth


def test_the_upper_bound_covers_the_time_between_nodes(seed):
    truth = ww.optimal_stopping(stock(), TWO_STEPS, 1.0, rng=seed).price.value
    estimator = ww.Regression(n_paths=4096)
    best = ww.optimal_stopping(stock(), TWO_STEPS, 1.0, estimator=estimator, rng=seed)
    at_nodes = ww.optimal_stopping(stock(), TWO_STEPS, best.clock, estimator=ww.Quadrature())
    assert at_nodes.upper.value < 0.98 * truth
    assert best.continuous
    assert_holds(best, truth, width=0.25)


@pytest.mark.long
@pytest.mark.parametrize("model", [stock(), FLAT_HESTON])
@pytest.mark.parametrize(
    ("payoff", "earliest"),
    [
        (KNOCK_OUT, 0),
        (KNOCK_OUT, 0.1),
        (2 * ww.KnockOut(ww.Call(100), lower=90, upper=115), 0),
        (ww.DigitalPut(90), 0),
        (ww.Call(100) - ww.Call(108), 0),
    ],
)
def test_a_regression_stops_at_a_touch(model, payoff, earliest, seed):
    """Waiting for a node would lose from 3% to 40%."""
    truth = ww.optimal_stopping(stock(), payoff, 1.0, earliest=earliest, rng=seed).price.value
    options = {"estimator": ww.Regression(n_paths=4096), "n_paths": 4096, "rng": seed}
    best = ww.optimal_stopping(model, payoff, 1.0, earliest=earliest, **options)
    assert_close(best.lower, truth, power=0.01 * truth, slack=0.01 * truth)
    assert best.interval(SURE)[1] > truth


@pytest.mark.long
def test_an_extreme_in_continuous_time(seed):
    """Stopping early is worthless here, so the value is Goldman, Sosin and Gatto's."""
    payoff, estimator = ww.Identity() - ww.Minimum(ww.Identity()), ww.Regression(n_paths=4096)
    best = ww.optimal_stopping(stock(), payoff, 1.0, estimator=estimator, n_paths=2048, rng=seed)
    assert best.continuous
    assert_holds(best, 17.21680, width=0.04)


def test_a_form_encloses_its_formula(rng):
    def formulas(x):
        hump = nodes.minimum(nodes.maximum(x - 1, 0), 2 - x)
        steps = nodes.where(x > 1.2, x * x, 1 / x) + nodes.floor(3 * x)
        return [hump, steps, nodes.exp(x) * abs(x - 1.5), nodes.log(x) - nodes.sqrt(x), x**1.7]

    centres, places = rng.uniform(0.6, 2.5, (200, 1)), np.linspace(-1, 1, 41)
    for formula in formulas(X):
        form = enclose(formula, {X: Form(X, nodes.as_node(0.3))})
        centre, along, radius = Field([form.centre, form.along, form.radius])(0, centres)
        strays = np.abs(Field([formula])(0, centres + 0.3 * places)[0] - centre - along * places)
        assert (strays <= radius + 1e-12).all()
        assert np.median(radius) <= 4 * np.median(strays.max(axis=1)) + 1e-12


@pytest.mark.parametrize("width", [0.002, 0.0005])
def test_width(width, seed):
    best = ww.optimal_stopping(*CLASSIC, width=width, rng=seed)
    assert best.continuous
    assert_holds(best, 4.48667, width=width / 4.48667, slack=5e-6)


@pytest.mark.long
def test_a_barrier_that_only_the_drift_reaches(seed):
    """It is 200 standard deviations away, and no mesh resolves it. The errors must own up to that.

    The figures are the audit solver's.
    """
    payoff, terms = (
        ww.KnockIn(ww.Put(1.049328), upper=1.043549),
        {"drift": 0.08786, "vol": 0.001399},
    )
    best = ww.optimal_stopping(ww.Brownian(**terms), payoff, 11.92, rng=seed)
    assert_holds(best, 0.0045205, width=0.1, slack=5e-6)
    assert_close(best.ratio, 0.3535, power=0.5)
    with pytest.warns(UserWarning, match="have not converged"):
        ww.optimal_stopping(ww.Diffusion(start=0, **terms), payoff, 11.92)


@pytest.mark.long
@pytest.mark.parametrize("vol", [1e-279, 3e-7])
def test_next_to_no_noise(vol):
    model, payoff = ww.Brownian(start=1, drift=0.125, vol=vol), ww.KnockIn(ww.Call(1), upper=1)
    best = ww.optimal_stopping(model, payoff, 1.0, n_paths=64, rng=0)
    assert best.price.value == pytest.approx(0.125, rel=0.01)


def test_a_width_out_of_reach_warns():
    with pytest.warns(UserWarning, match="width=1e-12 was not reached"):
        best = ww.optimal_stopping(*CLASSIC, estimator=ww.Quadrature(), width=1e-12)
    assert_holds(best, 4.48667, width=1e-3)


@pytest.mark.parametrize(
    ("model", "clock", "terms", "continuous"),
    [
        (stock(), ww.Grid(1, 4), {}, False),
        (stock(), ww.Grid(1, 4), {"exercise": [0.5]}, True),
        (stock(), 1.0, {"exercise": [0.5]}, True),
        (stock(spot=[100, 90]), 1.0, {"exercise": [0.5]}, True),
        (stock(spot=[100, 90]), 1.0, {}, False),
        (FLAT_HESTON, 1.0, {"exercise": [0.5]}, False),
    ],
)
def test_continuous_says_when_no_clock_is_in_the_way(model, clock, terms, continuous):
    payoff = ww.WorstOf(PUT) if np.ndim(model.spot) else PUT
    options = {"estimator": ww.Regression(n_paths=256), "n_paths": 256, "rng": 0}
    assert ww.optimal_stopping(model, payoff, clock, **options, **terms).continuous is continuous


@pytest.mark.parametrize(
    ("model", "estimator"), [(FLAT_HESTON, ww.Regression(n_paths=8192)), (stock(), ww.Quadrature())]
)
def test_the_interval_includes_the_error_of_the_clock(model, estimator, seed):
    truth = ww.optimal_stopping(stock(), TWO_STEPS, 1.0, rng=seed).price.value
    best = ww.optimal_stopping(model, TWO_STEPS, 1.0, estimator=estimator, n_paths=8192, rng=seed)
    assert best.upper.value < 0.99 * truth
    assert_holds(best, truth, width=0.3)


def test_heston_where_feller_fails(seed):
    """Finite differences in two dimensions give 4.023, to within 0.006."""
    model = ww.Heston(spot=100, rate=0.03, v0=0.04, theta=0.04, kappa=0.5, vol_of_vol=1, rho=-0.9)
    options = {"estimator": ww.Regression(n_paths=16_384), "n_paths": 16_384, "rng": seed}
    assert_holds(ww.optimal_stopping(model, PUT, 1.0, **options), 4.023, width=0.06, slack=0.006)


def test_history_and_a_first_date(seed):
    running = ww.optimal_stopping(stock(), KNOCK_OUT, 1.5, history=([0, 0.5], [120, 100]), rng=seed)
    assert_holds(running, 3.8052, width=1.5e-3, slack=1e-4)
    history = ([0, 0.2, 0.5], [120, 94, 100])
    assert ww.optimal_stopping(stock(), KNOCK_OUT, 1.5, history=history).interval()[1] < 1e-9
    deferred = ww.optimal_stopping(stock(spot=70), PUT, 1.0, earliest=0.5, rng=seed)
    spots = 70 * np.exp(
        0.015 + 0.2 * math.sqrt(0.5) * (rule := np.polynomial.hermite_e.hermegauss(40))[0]
    )
    later = np.average([american(spot, 100, 0.05, 0.2, 0.5) for spot in spots], weights=rule[1])
    assert_holds(deferred, math.exp(-0.025) * later, width=1.5e-3, slack=2e-3)


def positive(x):
    return np.maximum(x, 0)


def bonus_on_dates(t, x):
    return positive(100 - x) + 5 * np.isin(t, [0.1, 0.2, 0.3])


def narrow_range(t, x):
    return 1.0 * (np.abs(np.asarray(x) - 115.025) < 0.025)


def spiked(width):
    def vol(t, x):
        return np.sqrt(400 + 200**2 * np.exp(-(((t - 0.55) / width) ** 2)))

    variance = 400 + 200**2 * width * math.sqrt(math.pi)
    return (
        ww.Diffusion(start=100, drift=0, vol=vol),
        PUT,
        {},
        math.sqrt(variance / 2 / math.pi),
        -0.5,
    )


PAYING = stock(vol=0.25, dividend=0.02)
BOUNDED = ww.Diffusion(start=0.3, drift=0, vol=lambda t, x: 2**1.5 * x * (1 - x), rate=0.1)
MONTHS, SMALL = np.arange(1, 13) / 12, {"estimator": ww.Regression(n_paths=8192)}


# Values and ratios from separate implicit finite differences, or Bachelier's formula.
@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "payoff", "terms", "value", "ratio"),
    [
        (PAYING, ww.StatePayoff(bonus_on_dates), {"exercise": [0.1, 0.2, 0.3]}, 10.215, None),
        (PAYING, ww.StatePayoff(narrow_range), {}, 0.5646, 0.02741),
        (PAYING, ww.StatePayoff(lambda t, x: np.exp(-4 * (x - 115) ** 2)), {}, 0.5647, 0.0274),
        (PAYING, ww.StatePayoff(lambda t, x: np.floor(positive(x - 100) / 10)), {}, None, 0.0582),
        (PAYING, ww.KnockOut(PUT, lower=85, dates=MONTHS), SMALL, 8.390, -0.4006),
        (stock(vol=0.02), PUT, SMALL, None, -0.3672),
        (BOUNDED, ww.Call(0.5), {}, 0.10722, None),
        spiked(0.01),
        spiked(0.0001),
    ],
)
def test_features_that_are_easy_to_miss(model, payoff, terms, value, ratio, seed):
    best = ww.optimal_stopping(model, payoff, 1.0, rng=seed, **terms)
    if value:
        assert_holds(
            best, value, width=0.25, slack=1e-4 * value * (model is PAYING or model is BOUNDED)
        )
        assert best.lower.value > 0.99 * value
    if ratio:
        assert_close(best.ratio, ratio, power=0.15 * abs(ratio), slack=0.005 * abs(ratio))


def test_a_function_that_cannot_be_traced(seed):
    def capped(t, x):
        return np.array([min(max(each - 100, 0), 15) for each in x.ravel()]).reshape(x.shape)

    best = ww.optimal_stopping(stock(), ww.StatePayoff(capped), 1.0, rng=seed)
    assert best.continuous
    assert_holds(best, 8.3542, width=1.5e-3, slack=2e-4)


def test_greeks_keep_a_lattices_rule_if_the_payoff_objects_to_a_tables_mesh(seed):
    def put(t, x):
        if np.asarray(x, float).max() > 550:  # beyond the lattice, and within a table's mesh
            raise ValueError("No such price.")
        return np.maximum(100 - x, 0)

    terms = ww.BlackScholes(spot=100, rate=0.05, vol=0.2), ww.StatePayoff(put), 1.0
    best = ww.optimal_stopping(*terms, estimator=ww.Quadrature(), exercise=[0.5])
    found = ww.greeks(*terms, rule=best.rule, n_paths=2**14, rng=seed)
    assert found.price.stderr < 0.1
    assert abs(found.price.value - best.lower.value) < SIGMAS * found.price.stderr
