import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from oracles import SIGMAS, assert_close, assert_mean
from scipy.integrate import quad

import wienerwalk as ww
from validation.memory import audit
from validation.memory import formulas as right
from wienerwalk._base.clocks import grid_between
from wienerwalk._run.compiled import compile_problem
from wienerwalk._run.problems import Problem

SQUARE = ww.StatePayoff(lambda t, x: x * x)


def power(hurst):
    return right.GammaKernel([(1 / math.gamma(hurst + 0.5), hurst - 0.5, 0)])


def pulled(kernel):
    return ww.Volterra(start=1, kernel=kernel, drift=lambda t, x: -x, vol=0.5)


def by_hand(hurst, eta, rho, xi0):
    """Rough Bergomi."""

    def vol(t, x):
        return [x[0] * np.sqrt(xi0) * np.exp(eta / 2 * x[1] - eta**2 / 4 * t ** (2 * hurst)), 1]

    kernel = [None, lambda u: np.sqrt(2 * hurst) * u ** (hurst - 0.5)]
    return ww.Volterra(start=[100, 0], kernel=kernel, drift=0, vol=vol, correlation=rho, assets=1)


# From the series of Mittag-Leffler's functions.
@pytest.mark.parametrize(
    ("hurst", "mean", "std"),
    [(0.1, 0.413327, 0.587021), (0.3, 0.386949, 0.366601), (0.7, 0.363513, 0.320339)],
)
def test_a_linear_equation_has_its_gaussian_law(hurst, mean, std, seed):
    means, covariances = right.linear_volterra(power(hurst), 1, 0, 1, 0.5, [1.0])
    assert (means.item(), covariances.item()) == pytest.approx((mean, std**2), abs=2e-6)
    found = ww.price(pulled(power(hurst)), [ww.Identity(), SQUARE], 1.0, n_paths=2**15, rng=seed)
    assert_close(found, np.array([mean, mean**2 + std**2]), power=0.007)


@pytest.mark.parametrize(
    "kernel", [power(0.05), power(0.8), right.GammaKernel([(1, -0.3, 4), (2, 0, 1)])]
)
def test_the_nodes_have_their_true_law_however_uneven(kernel, seed):
    dates = [0.5, 0.5001, 0.51, 2.0]
    model, clock = (
        ww.Volterra(start=0, kernel=kernel, drift=0, vol=1),
        grid_between(np.array([0, *dates]), 1),
    )
    paths = ww.simulate(model, clock, n_paths=100_000, rng=seed)
    _, covariances = right.linear_volterra(kernel, 0, 0, 0, 1, dates)
    for mix in np.array([[1, 0, 0, 0], [1, -1, 0, 0], [0, 1, -1, 0], [1, 0, 1, -1]]):
        variance = mix @ covariances @ mix
        assert_mean((paths.values[:, 1:] @ mix) ** 2 / variance, 1, power=0.005)
    mass = right.inverted(lambda s: kernel.transform(s) / s, [2.0]).item()
    assert_mean(paths.values[:, -1] * paths.brownian[:, -1, 0], mass, power=0.03)


# The variance is only roughly right where dates are about as dense as exits.
@pytest.mark.parametrize(("dates", "slack"), [(1, 0.01), (10, 0.01), (100, 0.05)])
@pytest.mark.parametrize("hurst", [0.1, 0.3, 0.8])
def test_a_skeleton_has_the_right_variance_at_a_date(hurst, dates, slack, seed):
    model = ww.Volterra(start=0, kernel=lambda u: u ** (hurst - 0.5), drift=0, vol=1)
    clock = ww.Skeleton(1, level=3, dates=np.linspace(0, 1, dates + 1)[1:])
    found = ww.price(model, 2 * hurst * SQUARE, clock, n_paths=40_000, rng=seed)
    assert_close(found, 1, power=0.008, slack=slack)


def test_decompose_gives_the_projection(seed):
    """With K = exp(-u), the drift of X² adds up to its variance, and the rest has mean 0."""
    model = ww.Volterra(start=0, kernel=lambda u: np.exp(-u), drift=0, vol=1)
    parts = ww.decompose(model, SQUARE, ww.Skeleton(1, level=3), n_paths=2000, rng=seed)
    assert_mean(parts.drift[:, -1], -math.expm1(-2) / 2, power=0.015, slack=0.005)
    assert_mean(parts.martingale[:, -1], 0, power=0.025)


def test_a_steps_cost_grows_like_a_logarithm():
    def cost(steps):
        clock = ww.Grid(1, steps)
        problem = Problem.check(pulled(power(0.1)), ww.Cash(), 1.0, clock=clock)
        return len(compile_problem(problem, clock).executable.kept)

    assert cost(4096) - cost(256) == cost(256) - cost(16) == 4


def test_greeks_in_every_argument(seed):
    kernel, terms = power(0.3), {"start": 1.0, "push": 0.2, "pull": 1.0, "vol": 0.5}

    def value(horizon=1.0, **changes):
        mean, variance = right.linear_volterra(kernel, **terms | changes, dates=[horizon])
        return right.normal_call(mean.item(), math.sqrt(variance.item()), 0.5)

    model = ww.Volterra(start=1, kernel=kernel, drift=lambda t, x: 0.2 - x, vol=0.5)
    risk, bump = ww.greeks(model, ww.Call(0.5), 1.0, n_paths=8192, rng=seed), 1e-3
    assert_close(risk.delta, (value(start=1 + bump) - value(start=1 - bump)) / 2e-3, power=0.004)
    assert_close(risk.vega, (value(vol=0.5 + bump) - value(vol=0.5 - bump)) / 2e-3, power=0.006)
    gamma = (value(start=1 + bump) + value(start=1 - bump) - 2 * value()) / bump**2
    assert_close(risk.gamma, gamma, power=0.02)
    assert_close(risk.theta, (value(1 - bump) - value(1 + bump)) / 2e-3, power=0.01)
    assert_close(risk.rho, -value(), power=0.003)


def test_a_smooth_kernel_is_hedged_as_the_markov_process_that_it_makes(seed):
    """With K = 2 exp(-u), X is an Ornstein–Uhlenbeck process about its start."""
    model = ww.Volterra(start=0, kernel=lambda u: 2 * np.exp(-u), drift=0, vol=0.5)
    markov = ww.Diffusion(start=0, drift=lambda t, x: -x, vol=1)
    assert_close(
        ww.hedge(model, ww.Call(0), 1.0, n_paths=8192, rng=seed).ratio, 1 / 2 / math.e, power=0.003
    )
    payoff = ww.KnockOut(ww.Cash(), upper=0.8)
    found, expected = (ww.price(m, payoff, 1.0, tol=0.003, rng=seed) for m in (model, markov))
    assert abs(found.value - expected.value) < SIGMAS * math.hypot(found.stderr, expected.stderr)
    errors = ww.replicate(model, ww.Call(0), ww.Grid(1, 50), n_paths=1000, rng=seed).errors
    assert errors.std() < 0.06  # the payoff's own is 0.38
    best = ww.optimal_stopping(model, ww.Put(0), ww.Grid(1, 4), rng=seed)
    low, high = ww.optimal_stopping(
        markov, ww.Put(0), 1.0, exercise=[0.25, 0.5, 0.75], rng=seed
    ).interval(0.9999)
    assert best.interval(0.9999)[0] < high
    assert low < best.interval(0.9999)[1] < 1.02 * high


def test_rough_bergomi_by_hand_is_the_built_in_one(seed):
    terms = {"hurst": 0.1, "eta": 1.5, "rho": -0.7, "xi0": 0.04}
    models = by_hand(**terms), ww.RoughBergomi(spot=100, rate=0, **terms)
    hedges = [ww.hedge(model, ww.Put(100), 0.5, n_paths=2**15, rng=seed) for model in models]
    for name, power in (("price", 0.05), ("ratio", 0.01)):
        found, expected = (getattr(hedge, name) for hedge in hedges)
        both = ww.Estimate(found.value, math.hypot(found.stderr, expected.stderr), 0)
        assert_close(both, expected.value, power=power)


def test_a_kernel_is_kept_as_it_was_when_the_verb_was_called(seed):
    job = pulled(lambda u: u**-0.2), ww.Call(0.5), ww.Grid(1, 8)
    pricer = ww.prepare(*job, n_paths=4096, rng=seed)
    with ThreadPoolExecutor(2) as pool:
        found = ww.price(*job, n_paths=4096, rng=seed, executor=pool, n_threads=2)
    assert found.value == pricer.price().value
    problem = pickle.loads(pickle.dumps(Problem.check(*job[:2], 1.0, clock=job[2])))
    assert problem.model.kernel.exponent == pytest.approx(-0.2)


def test_no_kernel_is_a_diffusion(seed):
    terms = {"start": 1, "drift": lambda t, x: -x, "vol": lambda t, x: 0.2 * x}
    models = ww.Volterra(kernel=None, **terms), ww.Diffusion(**terms)
    assert len({ww.price(m, SQUARE, 1.0, n_paths=1000, rng=seed).value for m in models}) == 1


@pytest.mark.parametrize(
    ("kernel", "error", "words"),
    [
        (lambda u: u**-0.5, ValueError, "not square-integrable.*-0.5"),
        (lambda u: 1.0 * (u < 0.5), ValueError, "cannot be fitted.*near the lag 0.[45]"),
        (lambda u: np.cos(40 * u), ValueError, "cannot be fitted"),
        (lambda u: u**-0.5 / (1 - np.log(u)), ValueError, "not like any one power"),
        (lambda u: np.sqrt(0.5 - u), ValueError, "must be finite"),
        (lambda u: np.ones(3), ValueError, "elementwise"),
        (0.1, TypeError, "function of the lag"),
    ],
)
def test_a_bad_kernel_is_refused_with_the_reason(kernel, error, words):
    with pytest.raises(error, match=f"kernel.*{words}"):
        ww.price(pulled(kernel), ww.Cash() + ww.Identity(), 1.0, n_paths=256)


def test_a_system_needs_a_kernel_for_each_component():
    with pytest.raises(ValueError, match="each of the 3 components"):
        ww.Volterra(start=[0, 0, 0], kernel=[None, np.sqrt], drift=0, vol=1)


def test_a_slice_of_the_audit(seed):
    runs = [audit.run(seed, number) for number in range(2 * len(audit.FAMILIES))]
    assert [run.text for run in runs if abs(run.errors) > SIGMAS or run.warned] == []


@pytest.mark.filterwarnings("ignore:The price barely settles")  # it may, at the finest clock
def test_an_extreme_follows_the_fast_part_of_a_kernel(seed):
    """Exact paths of B + 3 OU on 2^17 steps, with a continuity correction, give 0.8505 ± 0.0003."""
    model = ww.Volterra(start=0, kernel=lambda u: 1 + 3 * np.exp(-1e4 * u), drift=0, vol=1)
    found = ww.price(model, ww.Maximum(ww.Identity()), 1.0, rng=seed)
    # The error allows for slow convergence, so the value is also held well clear of B's own 0.798.
    assert_close(found, 0.8505, power=0.05)
    assert found.value == pytest.approx(0.8505, abs=0.02)
    assert found.clock.steps > 4096


@pytest.mark.parametrize("exponent", [-0.3, 0.3])
@pytest.mark.parametrize("vol", [0.02, 30])
def test_stopping_on_two_dates_has_its_closed_form(exponent, vol, seed):
    """At time ½, stopping gains X less its expected final value, which is Gaussian with mean 0."""
    model = ww.Volterra(start=0, kernel=lambda u: u**exponent, drift=0, vol=vol)
    variance = quad(lambda u: (u**exponent - (u + 0.5) ** exponent) ** 2, 0, 0.5)[0]
    truth = vol * math.sqrt(variance / (2 * math.pi))
    best = ww.optimal_stopping(model, ww.Identity(), ww.Grid(1, 2), rng=seed)
    for bound in (best.lower, best.upper):
        assert_close(bound, truth, power=0.004 * truth, slack=0.001 * truth)


@pytest.mark.parametrize(
    "model",
    [
        ww.Volterra(start=0, kernel=lambda u: u**-0.3, drift=lambda t, x: -x, vol=0.5),
        ww.Diffusion(start=0, drift=0, vol=0.02, hurst=0.2),
        ww.Diffusion(start=0, drift=0, vol=lambda t, x: 0.02 + t, hurst=0.2),
    ],
)
def test_the_lower_bound_is_what_the_rule_earns(model, seed):
    best = ww.optimal_stopping(model, ww.Identity(), ww.Grid(1, 8), rng=seed)
    paths = ww.simulate(model, best.clock, n_paths=200_000, rng=seed + 1)
    nodes = np.rint(8 * best.rule.stop_times(paths)).astype(int)
    earned = np.take_along_axis(paths.values, nodes[:, None], axis=1).ravel()
    assert_mean(earned, best.lower, power=0.01 * best.lower.value)


@pytest.mark.filterwarnings("ignore:The derivative barely settles")  # each clock has its own fit
def test_the_error_includes_what_the_fit_to_a_kernel_misses(seed):
    spring = ww.Volterra(start=1, kernel=lambda u: u, drift=lambda t, x: -100 * x, vol=0.01)
    assert_close(ww.price(spring, ww.Identity(), 1.0, rng=seed), np.cos(10), power=0.005)
    with pytest.warns(ww.AccuracyWarning, match="fit to the kernel"):
        ww.price(spring, ww.Identity(), 1.0, tol=3e-5, rng=seed)
    damped = ww.Volterra(start=0, kernel=lambda u: np.exp(-2 * u) * np.cos(4 * u), drift=0, vol=1)
    ratio = ww.hedge(damped, ww.Identity(), 3.0, rng=seed).ratio
    assert_close(ratio, np.exp(-6) * np.cos(12), power=0.005)
