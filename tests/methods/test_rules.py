import dataclasses
import pickle

import numpy as np
import pytest
from oracles import assert_mean

import wienerwalk as ww


def drawdown(times, values):
    return np.maximum.accumulate(values, axis=1) - values


STOCK, FBM = ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.FractionalBrownian(hurst=0.25)
HESTON = ww.Heston(spot=36, rate=0.06, v0=0.04, kappa=2, theta=0.04, vol_of_vol=0.3, rho=-0.5)
ROUGH = ww.RoughBergomi(spot=36, rate=0.06, hurst=0.1, eta=1.5, rho=-0.7, xi0=0.04)
SKELETON, GRID, PUT = ww.Skeleton(1, level=2), ww.Grid(1, 12), ww.Put(40)
SMALL = ww.Regression(n_paths=8192)
CASES = {
    "skeleton": (STOCK, PUT, SKELETON, {}),
    "grid": (STOCK, PUT, GRID, {}),
    "bermudan": (STOCK, PUT, SKELETON, {"exercise": [0.3, 0.6]}),
    "quadrature": (STOCK, PUT, SKELETON, {"estimator": ww.Quadrature()}),
    "fixings": (STOCK, ww.Average(PUT, dates=[0.25, 0.5, 1]), SKELETON, {"estimator": SMALL}),
    "path payoff": (STOCK, ww.PathPayoff(drawdown), GRID, {"estimator": SMALL}),
    "fbm": (FBM, ww.Identity(), GRID, {"estimator": SMALL}),
    "fbm skeleton": (FBM, ww.Identity(), SKELETON, {"estimator": SMALL}),
    "heston": (HESTON, PUT, SKELETON, {"estimator": SMALL}),
    "rough": (ROUGH, PUT, GRID, {"estimator": SMALL}),
}


def fitted(name, seed):
    model, payoff, clock, options = CASES[name]
    best = ww.optimal_stopping(model, payoff, clock, n_paths=20_000, rng=seed, **options)
    return best, ww.simulate(model, best.clock, n_paths=20_000, rng=seed + 1)


@pytest.mark.parametrize("name", CASES)
def test_the_rule_earns_the_lower_bound(name, seed):
    best, paths = fitted(name, seed)
    stops = pickle.loads(pickle.dumps(best)).rule.stop_times(paths)
    at_stop = np.arange(len(stops)), (paths.times == stops[:, None]).argmax(axis=1)
    values = paths.values[at_stop]
    if name.startswith("fbm"):
        rewards = values
    elif name == "path payoff":
        rewards = np.exp(-0.06 * stops) * (np.maximum.accumulate(paths.values, 1)[at_stop] - values)
    elif name == "fixings":
        fixed = np.isin(paths.times, [0.25, 0.5, 1]) & (np.diff(paths.times, prepend=0) > 0)
        count, total = (np.cumsum(x, axis=1)[at_stop] for x in (fixed, fixed * paths.values))
        mean = np.where(count > 0, total / count.clip(1), values)
        rewards = np.exp(-0.06 * stops) * (40 - mean).clip(0)
    else:
        rewards = np.exp(-0.06 * stops) * (40 - values).clip(0)
    assert 0.05 < np.mean(stops < 1) < 1
    assert_mean(rewards, best.lower, power=0.025 * best.lower.value)
    if name == "bermudan":
        assert set(stops) == {0.3, 0.6, 1}


@pytest.mark.parametrize("name", CASES)
def test_a_rule_never_looks_ahead(name, seed):
    best, paths = fitted(name, seed)
    future = paths.times > 0.5
    changed = dataclasses.replace(
        paths,
        values=np.where(future, 1.5 * paths.values, paths.values),
        brownian=(paths.brownian.T + future.T).T,
    )
    if name == "rough":  # its values must be what its model makes of B
        with pytest.raises(ValueError, match="Simulate that very model"):
            best.rule.stop_times(changed)
        compiled = best.rule._compiled
        run = compiled.follow_brownian(changed.times, np.atleast_3d(changed.brownian))
        options = {"outputs": compiled.values, "capacity": paths.times.shape[1], "padded": True}
        values = compiled.record(run, 0, 0, len(paths.times), 1, **options).of(*compiled.values)
        changed = dataclasses.replace(changed, values=values)
    before, after = best.rule.stop_times(paths), best.rule.stop_times(changed)
    np.testing.assert_array_equal(np.minimum(before, 0.5 + 1e-15), np.minimum(after, 0.5 + 1e-15))
    assert (before != after).any()


@pytest.mark.parametrize("change", [{"spot": 300}, {"v0": 0.09}, {"rate": 0.05}])
def test_a_rule_refuses_the_paths_of_another_model_that_it_cannot_read(change, seed):
    rule = ww.optimal_stopping(HESTON, PUT, GRID, estimator=ww.Regression(n_paths=512)).rule
    paths = ww.simulate(dataclasses.replace(HESTON, **change), GRID, n_paths=100, rng=seed)
    with pytest.raises(ValueError, match="not what this rule's Heston makes"):
        rule.stop_times(dataclasses.replace(paths, variance=None))


def test_a_rule_reads_the_prices_and_variances_of_another_model(seed):
    rule = ww.optimal_stopping(HESTON, PUT, GRID, estimator=SMALL, rng=seed).rule
    paths = ww.simulate(dataclasses.replace(HESTON, spot=45), GRID, n_paths=1000, rng=seed)
    stops = rule.stop_times(paths)
    stopped_early = paths.values[paths.times == stops[:, None]][stops < 1]
    assert len(stopped_early) > 20
    assert stopped_early.max() < 40


@pytest.mark.parametrize("name", list(CASES)[:7])
def test_should_stop_agrees_with_stop_times(name, seed):
    best, paths = fitted(name, seed)
    for times, values, stop in zip(
        paths.times[:8], paths.values, best.rule.stop_times(paths), strict=False
    ):
        for n in range(np.argmax(times == stop) + 1):
            assert best.rule.should_stop(times[: n + 1], values[: n + 1]) == (times[n] == stop)


@pytest.mark.parametrize("clock", [SKELETON, GRID])
@pytest.mark.parametrize("model", [HESTON, ROUGH, FBM])
def test_a_rule_recovers_the_values_of_the_paths_that_it_follows(model, clock):
    seen = []

    def spy(times, values):
        seen.append(values.copy())
        return values

    best = ww.optimal_stopping(model, ww.PathPayoff(spy), clock, estimator=ww.Regression(n_paths=9))
    paths = ww.simulate(model, best.clock, n_paths=50, rng=0)
    best.rule.stop_times(paths)
    np.testing.assert_allclose(seen[-1], paths.values, rtol=1e-7, atol=1e-7)


def test_should_stop_at_any_observed_time(seed):
    rule = ww.optimal_stopping(STOCK, PUT, 1.0, rng=seed).rule
    assert rule.should_stop([0, 0.123, 0.4321], [36, 35, 32])
    assert not rule.should_stop([0, 0.123, 0.4321], [36, 35, 37])
    assert not rule.should_stop([0, 0.4321], [36, 90])
    # Off the lattice that the training paths kept to, and far from anywhere that they had been.
    assert all(
        rule.should_stop([0, t], [36, x]) for t in (0.02, 0.4) for x in np.arange(20, 32, 0.3)
    )


@pytest.mark.parametrize("clock", [1.0, ww.Skeleton(1, level=3), ww.Grid(1, 50)])
def test_a_rule_answers_far_from_where_its_paths_went(clock, seed):
    """The exercise boundary is at 32.9 now and at 34 half way, by QuantLib's integral equation."""
    model = ww.BlackScholes(spot=50, rate=0.06, vol=0.2)
    estimator = None if clock == 1.0 else SMALL
    rule = ww.optimal_stopping(model, PUT, clock, estimator=estimator, n_paths=2, rng=seed).rule
    assert rule.should_stop([0, 0.5], [50, 28])
    assert rule.should_stop([0, 0.5], [50, 0.01])
    assert rule.should_stop([0], [30])
    assert not rule.should_stop([0], [36])
    assert not rule.should_stop([0], [500])
    crash = ww.simulate(model, rule._clock, n_paths=20, rng=seed)
    crash = dataclasses.replace(crash, values=np.where(crash.times > 0.5, 20, 50))
    first = np.where(crash.times > 0.5, crash.times, 1).min(axis=1)
    np.testing.assert_array_equal(rule.stop_times(crash), first)


@pytest.mark.parametrize(
    ("payoff", "short", "level", "past"),
    [
        (ww.KnockOut(ww.Put(100), lower=95), 95.3, 95, 94),
        (ww.DigitalPut(90), 90.3, 89.999, 89),
        (ww.Call(100) - ww.Call(115), 114.7, 115, 116),
    ],
)
def test_a_rule_stops_at_a_touch(payoff, short, level, past):
    model = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
    rule = pickle.loads(pickle.dumps(ww.optimal_stopping(model, payoff, 1.0, rng=0))).rule
    assert [rule.should_stop([0, 0.3], [100, x]) for x in (short, level, past)] == [0, 1, 1]


def test_the_rule_of_a_plain_horizon_earns_its_bound_on_finely_observed_paths(seed):
    best = ww.optimal_stopping(STOCK, PUT, 1.0, rng=seed)
    paths = ww.simulate(STOCK, ww.Grid(1, 200), n_paths=20_000, rng=seed + 1)
    stops = best.rule.stop_times(paths)
    values = paths.values[np.arange(len(stops)), np.rint(200 * stops).astype(int)]
    # The stock is a martingale, and takes out most of the noise.
    earned = np.exp(-0.06 * stops) * ((40 - values).clip(0) + 0.6 * values) - 0.6 * 36
    assert_mean(earned, best.lower, power=0.015, slack=0.004)


def test_a_nested_rule_never_looks_ahead(seed):
    best = ww.optimal_stopping(
        STOCK, PUT, ww.Grid(1, 4), estimator=ww.Nested(64), n_paths=8, rng=seed
    )
    paths = ww.simulate(STOCK, best.clock, n_paths=60, rng=seed)
    changed = dataclasses.replace(paths, values=np.where(paths.times > 0.5, 20, paths.values))
    before, after = best.rule.stop_times(paths), best.rule.stop_times(changed)
    np.testing.assert_array_equal(np.where(before <= 0.5, before, 0.75), after)


def test_rules_refuse_paths_that_they_cannot_follow():
    bermudan, fbm, heston = (fitted(name, 0)[0].rule for name in ("bermudan", "fbm", "heston"))
    with pytest.raises(ValueError, match=r"no observation at 0\.3"):
        bermudan.stop_times(ww.simulate(STOCK, SKELETON, n_paths=5))
    with pytest.raises(ValueError, match="horizon"):
        bermudan.stop_times(ww.simulate(STOCK, ww.Grid(2, 20), n_paths=5))
    with pytest.raises(ValueError, match=r"dates of the rule's \.clock"):
        fbm.should_stop([0, 0.1], [0, 1])
    with pytest.raises(ValueError, match="do not reveal"):
        heston.should_stop([0, 0.1], [36, 30])
