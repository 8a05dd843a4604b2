import numpy as np
import pytest
from oracles import assert_close, assert_mean, black
from scipy import integrate, special

import wienerwalk as ww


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


@pytest.mark.parametrize("hurst", [0.1, 0.35, 0.7, 0.9])
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.filterwarnings("ignore:FractionalBrownian loses")
def test_running_sums_match_the_direct_sum(hurst, seed):
    paths = ww.simulate(
        ww.FractionalBrownian(hurst=hurst), ww.Skeleton(1.5, level=2), n_paths=1, rng=seed
    )
    times, moves = paths.times[0], np.diff(paths.brownian[0])
    for n in (1, len(moves) // 2, len(moves) - 1):
        masses = [
            integrate.quad(
                lambda s, t=times[n]: kernel(hurst, t, s), *times[k : k + 2], epsrel=1e-6
            )[0]
            for k in range(n)
        ]
        direct = np.sum(masses / np.diff(times)[:n] * moves[:n])
        assert paths.values[0, n] == pytest.approx(direct, abs=5e-4)


@pytest.mark.parametrize("hurst", [0.4, 0.7])
def test_the_skeleton_has_nearly_the_right_covariance(hurst, seed):
    clock = ww.Skeleton(1, level=4, dates=[0.5])
    paths = ww.simulate(ww.FractionalBrownian(hurst=hurst), clock, n_paths=20_000, rng=seed)
    middle = paths.values[np.arange(20_000), (paths.times == 0.5).argmax(axis=1)]
    assert_mean(paths.values[:, -1] ** 2, 1, power=0.011, slack=0.02)
    assert_mean(middle * paths.values[:, -1], 0.5, power=0.007, slack=0.01)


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
    with pytest.warns(UserWarning, match="no clock converges"):
        ww.price(model, ww.Maximum(ww.Identity()), 1.0, n_paths=100)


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
    assert 0.213 < best.lower.value <= best.upper.value < 0.22


def test_stopping_any_function_of_fbm(seed):
    """At H = 1/2 a convex function is best left to the end, and its value is known."""
    payoff = ww.StatePayoff(lambda t, x: np.maximum(np.exp(x) - 1, 0))
    model = ww.FractionalBrownian(hurst=0.5)
    best = ww.optimal_stopping(model, payoff, ww.Grid(0.25, 20), n_paths=20_000, rng=seed)
    assert_close(best.lower, black(np.exp(0.125), 1, 0.25), power=5e-4, slack=5e-4)
