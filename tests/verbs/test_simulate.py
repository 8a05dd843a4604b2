import numpy as np
import pytest
from oracles import assert_mean
from scipy import stats

import wienerwalk as ww


def gaussian(samples, variance):
    return stats.kstest(samples / np.sqrt(variance), "norm").pvalue > 1e-6


def at(paths, field, time):
    return field[np.arange(len(field)), (paths.times == time).argmax(axis=1)]


@pytest.mark.parametrize("sampler", ["strips", "burq-jones"])
@pytest.mark.parametrize("level", [0, 1, 2])
def test_brownian_motion_is_exact_at_dates(level, sampler, seed):
    clock = ww.Skeleton(1.0, level=level, dates=[0.03, 0.4], sampler=sampler)
    paths = ww.simulate(ww.Brownian(), clock, n_paths=150_000, rng=seed)
    early, middle, end = (at(paths, paths.brownian, t) for t in (0.03, 0.4, 1.0))
    assert gaussian(early, 0.03)
    assert gaussian(middle - early, 0.37)
    assert gaussian(end, 1.0)
    assert_mean(middle * (end - middle), 0, power=0.005)


def test_freezing_at_the_last_exit_would_fail_that_test(seed):
    paths = ww.simulate(ww.Brownian(), ww.Skeleton(1.0, level=2), n_paths=50_000, rng=seed)
    assert not gaussian(paths.brownian[np.arange(50_000), paths.lengths - 2], 1.0)


def test_normals_have_the_right_tails(seed):
    paths = ww.simulate(ww.Brownian(), ww.Grid(100, 100), n_paths=60_000, rng=seed)
    draws = np.diff(paths.brownian).ravel()
    counts = np.bincount((stats.norm.cdf(draws) * 500).astype(int).clip(max=499))
    assert stats.chisquare(counts).pvalue > 1e-6
    for z in (3.0, 3.5, 4.0):
        assert (
            stats.binomtest(np.sum(abs(draws) > z), len(draws), 2 * stats.norm.sf(z)).pvalue > 1e-6
        )


def test_layout_of_paths(seed):
    paths = ww.simulate(ww.Brownian(start=2, drift=1, vol=3), ww.Skeleton(2, level=2), rng=seed)
    steps, node = np.diff(paths.times), np.arange(paths.times.shape[1] - 1)
    exits, padding = node < paths.lengths[:, None] - 2, node >= paths.lengths[:, None] - 1
    moves = np.abs(np.diff(paths.brownian))
    assert (paths.times[:, 0] == 0).all()
    assert (paths.times[:, -1] == 2).all()
    assert paths.lengths.max() == paths.times.shape[1]
    assert (moves[exits] == 0.25).all()
    assert (moves[~exits] < 0.25).all()
    assert (steps[~padding] > 0).all()
    assert not steps[padding].any()
    assert not moves[padding].any()
    np.testing.assert_allclose(paths.values, 2 + paths.times + 3 * paths.brownian, atol=1e-12)


@pytest.mark.filterwarnings("ignore:vol=9 looks like")
def test_black_scholes_is_the_exponential_of_its_motion():
    model = ww.BlackScholes(spot=49, rate=0.05, vol=9, dividend=0.01)
    paths = ww.simulate(model, ww.Grid(4, 7), n_paths=2000, rng=0)
    exact = 49 * np.exp((0.04 - 40.5) * paths.times + 9 * paths.brownian)
    np.testing.assert_allclose(paths.values, exact, rtol=1e-12)


def test_dates_that_differ_by_rounding_are_one_node():
    dates = np.cumsum(np.full(10, 0.1))
    assert dates[-1] != 1
    result = ww.price(
        ww.Brownian(), ww.Average(ww.Identity(), dates=dates), ww.Grid(1, 10), n_paths=2
    )
    assert ww.simulate(ww.Brownian(), result.clock, n_paths=1).times.shape == (1, 11)


@pytest.mark.parametrize("clock", [ww.Skeleton(1, level=1), ww.Skeleton(1, level=0), ww.Grid(1, 3)])
def test_joint_law_of_several_factors(clock, seed):
    model = ww.BlackScholes(spot=[1, 1, 1], rate=0, vol=0.2)
    paths = ww.simulate(model, clock, n_paths=100_000, rng=seed)
    end = paths.brownian[:, -1]
    for direction in ([1, 0, 0], [0, 0, 1], [1, 1, 1], [1, -2, 0]):
        assert gaussian(end @ direction, np.dot(direction, direction))
    assert stats.kstest((end**2).sum(axis=1), "chi2", (3,)).pvalue > 1e-6
    assert_mean(end[:, 0] ** 2 * end[:, 1] ** 2, 1, power=0.02)
    for k in range(3):
        assert_mean(paths.brownian[:, 1, k] ** 2 - paths.times[:, 1], 0, power=0.002)


def test_a_step_ends_when_the_first_factor_exits(seed):
    model = ww.BlackScholes(spot=[1] * 20, rate=0, vol=0.2)
    paths = ww.simulate(model, ww.Skeleton(0.8, mesh=1), n_paths=10_000, rng=seed)
    assert ((np.abs(paths.brownian[:, 1]) == 1).sum(axis=1) == 1).all()
    first = stats.kstest(paths.times[:, 1], lambda t: 1 - ww.exit_time.sf(t) ** 20)
    assert first.pvalue > 1e-6
