import numpy as np
import pytest
from oracles import assert_close, assert_mean, black
from scipy import integrate, special

import wienerwalk as ww
from validation.memory import formulas as right
from validation.memory import stopping
from wienerwalk._models.mean_paths import LEFT, mean_path

SQUARE = ww.StatePayoff(lambda t, x: x * x)


@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.5, 0.8, 0.999])
def test_covariance_is_exact_on_a_grid(hurst, seed):
    paths = ww.simulate(
        ww.FractionalBrownian(hurst=hurst), ww.Grid(2, 8), n_paths=100_000, rng=seed
    )
    for i, j in [(1, 1), (8, 8), (3, 4), (1, 8)]:
        s, t = i / 4, j / 4
        truth = (s ** (2 * hurst) + t ** (2 * hurst) - (t - s) ** (2 * hurst)) / 2
        assert_mean(paths.values[:, i] * paths.values[:, j], truth, power=0.02)


def kernel(hurst, t, s):
    """Molchan and Golosov's, in the integral form of Nualart's The Malliavin Calculus, 5.1.3."""
    a = hurst - 0.5
    if a > 0:
        scale = np.sqrt(hurst * 2 * a / special.beta(1 - 2 * a, a))
        return (
            scale * s**-a * integrate.quad(lambda u: u**a, s, t, weight="alg", wvar=(a - 1, 0))[0]
        )
    scale = np.sqrt(2 * hurst / (-2 * a * special.beta(-2 * a, a + 1)))
    tail = integrate.quad(lambda u: u ** (a - 1), s, t, weight="alg", wvar=(a, 0))[0]
    return scale * ((t / s * (t - s)) ** a - a * s**-a * tail)


@pytest.mark.parametrize("hurst", [0.1, 0.3, 0.7, 0.95])
@pytest.mark.parametrize(
    ("clock", "n_paths"),
    [
        (ww.Skeleton(2, level=0), 200_000),
        pytest.param(ww.Skeleton(1, level=3), 400_000, marks=pytest.mark.long),
        (ww.Skeleton(1, level=1, dates=[1e-4, 0.5, 0.999]), 100_000),
        (ww.Skeleton(1, level=1, dates=np.arange(1, 40) / 40), 30_000),
    ],
    ids=repr,
)
def test_the_skeleton_has_the_right_final_variance(hurst, clock, n_paths, seed):
    found = ww.price(ww.FractionalBrownian(hurst=hurst), SQUARE, clock, n_paths=n_paths, rng=seed)
    assert_close(found, clock.horizon ** (2 * hurst), power=6 / np.sqrt(n_paths))


@pytest.mark.parametrize("hurst", [0.1, 0.7, 0.95])
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_the_skeleton_has_the_right_covariances(hurst, seed):
    clock, n = ww.Skeleton(1, level=2, dates=[0.5]), 60_000
    paths = ww.simulate(ww.FractionalBrownian(hurst=hurst), clock, n_paths=n, rng=seed)
    middle, last = (
        paths.values[np.arange(n), (paths.times == 0.5).argmax(axis=1)],
        paths.values[:, -1],
    )
    assert_mean(middle * last, 0.5, power=0.005, slack=0.01)
    with_brownian = integrate.quad(lambda s: kernel(hurst, 1, s), 0, 1)[0]
    assert_mean(paths.brownian[:, -1] * last, with_brownian, power=0.006)


def test_a_steps_mean_path_is_that_of_a_walk_in_the_band():
    """The walk has 40 places on each side, and its mean is found by passes forward and back."""
    places = np.linspace(-1, 1, 81)[1:-1]
    step = (np.eye(79, k=1) + np.eye(79, k=-1) + 2 * np.eye(79)) / 4  # it takes 1 / 3200 of a unit
    for steps, end in [(1280, 78), (6400, 78), (3200, 59), (640, 20)]:
        heights = mean_path(np.log(steps / 3200), places[end])
        for left, height in zip(LEFT[:4], heights, strict=False):
            ahead = np.linalg.matrix_power(step, int(left * steps))[end]
            weights = np.linalg.matrix_power(step, steps - int(left * steps))[39] * ahead
            assert height == pytest.approx(weights @ places / weights.sum(), abs=0.003)


@pytest.mark.parametrize("hurst", [0.1, 0.9])
def test_decompose_gives_the_projection_alone(hurst, seed):
    """What the projection leaves of fBm has some variance, and no covariance with it."""
    job = ww.FractionalBrownian(hurst=hurst), ww.Identity(), ww.Skeleton(1, level=1)
    parts = ww.decompose(*job, n_paths=20_000, rng=seed)
    whole = ww.simulate(job[0], job[2], n_paths=20_000, rng=seed)
    np.testing.assert_allclose(parts.paths.brownian[:, -1], whole.brownian[:, -1])
    projection = parts.projection[:, -1]
    assert_mean((rest := whole.values[:, -1] - projection) * projection, 0, power=0.005)
    assert 0.1 < rest.var() < 0.7


@pytest.mark.parametrize("clock", [ww.Skeleton(1, level=2), ww.Grid(1, 8)], ids=repr)
def test_a_rule_earns_its_lower_bound_on_simulated_paths(clock, seed):
    model, few = ww.FractionalBrownian(hurst=0.2), ww.Regression(n_paths=4096)
    best = ww.optimal_stopping(model, ww.Identity(), clock, estimator=few, n_paths=8192, rng=seed)
    paths = ww.simulate(model, clock, n_paths=20_000, rng=seed + 1)
    nodes = (paths.times >= best.rule.stop_times(paths)[:, None]).argmax(axis=1)
    assert_mean(paths.values[np.arange(20_000), nodes], best.lower, power=0.01)


SEEN = ([0, 0.5, 1], [0, 0.3, 0.8])


def test_it_goes_on_given_a_history(seed):
    model = ww.FractionalBrownian(hurst=0.7)
    (mean,), ((variance,),) = right.fbm_given(0.7, SEEN[0][1:], SEEN[1][1:], [2])
    call = right.normal_call(mean, np.sqrt(variance), 1)
    assert call == pytest.approx(0.418195, abs=1e-6)
    for clock in (2.0, ww.Grid(2, 7)):
        assert_close(
            ww.price(model, ww.Call(1), clock, history=SEEN, rng=seed, n_paths=8192),
            call,
            power=2e-3,
        )
    average = ww.Average(ww.Identity(), dates=[0.5, 1, 2])
    found = ww.price(model, average, 2.0, history=SEEN, n_paths=8192, rng=seed)
    assert_close(found, (0.3 + 0.8 + mean) / 3, power=1e-3)


def test_a_rule_goes_on_given_a_history(seed):
    """With one date to stop on, it is right to stop just where the forecast is the lower."""
    model, clock = ww.FractionalBrownian(hurst=0.3), ww.Grid(2, 4)
    terms = {"history": SEEN, "exercise": [1.5], "rng": seed}
    rule = ww.optimal_stopping(model, ww.Identity(), clock, **terms).rule
    for value in (-1.0, 0.1, 0.9, 2.0):
        (forecast,), _ = right.fbm_given(0.3, [0.5, 1, 1.5], [0.3, 0.8, value], [2])
        assert rule.should_stop([*SEEN[0], 1.5], [*SEEN[1], value]) == (forecast < value)
    with pytest.raises(ValueError, match="with the rule's history"):
        rule.should_stop([0, 0.5, 1, 1.5], [0, 0.2, 0.8, 1])


@pytest.mark.parametrize(
    ("history", "clock", "words"),
    [(([0, 1], [1, 2]), 2.0, "start from 0"), (SEEN, ww.Skeleton(2, level=2), "Use a Grid")],
)
def test_a_history_that_it_cannot_take_is_refused(history, clock, words):
    with pytest.raises(ValueError, match=words):
        ww.price(ww.FractionalBrownian(hurst=0.7), ww.Call(1), clock, history=history)


@pytest.mark.parametrize(("hurst", "std"), [(0.3, 0.27410), (0.7, 0.23121)])
def test_it_drives_an_ornstein_uhlenbeck_process(hurst, std, seed):
    assert right.fractional_ou_variance(hurst, 2, 0.5, 1) == pytest.approx(std**2, rel=1e-4)
    model = ww.Diffusion(start=1, drift=lambda t, x: -2 * x, vol=0.5, hurst=hurst)
    risk = ww.greeks(model, ww.Call(np.exp(-2)), 1.0, n_paths=8192, rng=seed)
    assert_close(risk.price, std / np.sqrt(2 * np.pi), power=1e-3)
    assert_close(risk.delta, np.exp(-2) / 2, power=2e-3)
    assert_close(risk.vega, 2 * std / np.sqrt(2 * np.pi), power=3e-3)


def test_youngs_integral_has_no_ito_term(seed):
    model = ww.Diffusion(start=1, drift=0, vol=lambda t, x: x / 2, hurst=0.55)
    risk = ww.greeks(model, ww.Identity(), 2.0, n_paths=8192, rng=seed)
    assert_close(risk.price, mean := np.exp(2**1.1 / 8), power=5e-3)
    assert_close(risk.by_parameter["hurst"], mean * 2**1.1 / 4 * np.log(2), power=0.04)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"vol": lambda t, x: 1 + x * x, "hurst": 0.3}, "not on the state"),
        ({"vol": 1, "hurst": 1}, "hurst"),
        ({"vol": 1, "hurst": 0.3, "start": [0, 0]}, "use Volterra"),
    ],
)
def test_an_equation_with_no_meaning_is_refused(terms, words):
    with pytest.raises(ValueError, match=words):
        ww.Diffusion(**{"start": 0, "drift": 0} | terms)


def test_hurst_one_half_is_brownian_motion():
    paths = ww.simulate(
        ww.FractionalBrownian(hurst=0.5), ww.Skeleton(1, level=3), n_paths=50, rng=0
    )
    np.testing.assert_allclose(paths.values, paths.brownian, atol=1e-8)


def test_prices_with_a_plain_horizon(seed):
    model = ww.FractionalBrownian(hurst=0.2)
    call = ww.price(model, ww.Call(0), 3.0, tol=5e-4, rng=seed)
    assert_close(call, 3**0.2 / np.sqrt(2 * np.pi), power=5e-4)
    mean = ww.price(model, ww.Average(ww.Call(0)), 1.0, tol=1e-3, rng=seed)
    assert_close(mean, np.sqrt(1 / 2.4 / (2 * np.pi)), power=1e-3)


def test_the_maximum_is_extrapolated(seed):
    """The figure is from exact samples on up to 32,768 steps, and is good to 0.001."""
    found = ww.price(ww.FractionalBrownian(hurst=0.3), ww.Maximum(ww.Identity()), 1.0, rng=seed)
    assert_close(found, 1.302, power=0.013, slack=0.002)


@pytest.mark.parametrize("hurst", [0.1, 0.7])
def test_a_bermudans_holder_sees_the_whole_past(hurst, seed):
    """The value is that of a call on the forecast change, which these dates all but settle."""
    seen = np.append(1 - np.geomspace(0.999, 1e-9 if hurst < 0.5 else 1e-4, 400), 1)
    ((with_past,),), ((at_one,),) = (
        right.fbm_given(hurst, t, 0 * t, [2])[1] for t in (seen, seen[-1:])
    )
    forecast = at_one - with_past + (2 ** (2 * hurst - 1) - 1) ** 2
    model = ww.FractionalBrownian(hurst=hurst)
    best = ww.optimal_stopping(model, ww.Identity(), 2.0, exercise=[1], rng=seed)
    for figure in (best.lower, best.price):
        assert_close(figure, np.sqrt(forecast / (2 * np.pi)), power=1e-3, slack=3e-4)


@pytest.mark.long
@pytest.mark.parametrize(("hurst", "limit", "power"), [(0.7, 0.222, 0.005), (0.3, 0.53, 0.03)])
def test_stopping_at_any_time_is_extrapolated(hurst, limit, power, seed):
    best = ww.optimal_stopping(ww.FractionalBrownian(hurst=hurst), ww.Identity(), 1.0, rng=seed)
    assert_close(best.price, limit, power=power * limit)
    low, high = best.interval()
    assert low == best.lower.interval()[0]
    assert high == pytest.approx(best.price.interval()[1], abs=5e-4)


@pytest.mark.parametrize("hurst", [0.25, 0.75])
def test_coarse_grids_predict_a_finer_one(hurst, seed, monkeypatch):
    monkeypatch.setattr(stopping, "FINER", 2)
    predicted, found = stopping.prediction(hurst, ww.Identity(), 64, seed)
    assert_close(predicted, found.value, power=0.02 * found.value)


# Becker, Cheridito and Jentzen, "Deep optimal stopping", JMLR 20 (2019).
@pytest.mark.long
@pytest.mark.parametrize(
    ("hurst", "lower", "upper"),
    [
        (0.1, 1.048, 1.049),
        (0.3, 0.369, 0.370),
        (0.5, 0, 0.005),
        (0.7, 0.206, 0.207),
        (0.9, 0.336, 0.339),
    ],
)
def test_stopping_matches_published_bounds(hurst, lower, upper, seed):
    model = ww.FractionalBrownian(hurst=hurst)
    best = ww.optimal_stopping(model, ww.Identity(), ww.Grid(1, 100), n_paths=10_000, rng=seed)
    assert lower - 0.002 < best.lower.value <= best.upper.value < max(1.01 * upper, 0.005)


@pytest.mark.long
def test_stopping_on_the_skeleton(seed):
    model, clock = ww.FractionalBrownian(hurst=0.7), ww.Skeleton(1, level=4)
    estimator = ww.Regression(n_paths=8192)
    best = ww.optimal_stopping(
        model, ww.Identity(), clock, estimator=estimator, n_paths=8192, rng=seed
    )
    # Stopping at any time is worth 0.222 ± 0.001, and these nodes come within 2% of that.
    assert 0.98 * 0.222 < best.lower.value <= best.upper.value < 0.223


def test_stopping_any_function_of_fbm(seed):
    """At H = 1/2 a convex function is best left to the end, and its value is known."""
    payoff = ww.StatePayoff(lambda t, x: np.maximum(np.exp(x) - 1, 0))
    model = ww.FractionalBrownian(hurst=0.5)
    best = ww.optimal_stopping(model, payoff, ww.Grid(0.25, 20), n_paths=20_000, rng=seed)
    assert_close(best.lower, black(np.exp(0.125), 1, 0.25), power=5e-4, slack=5e-4)
