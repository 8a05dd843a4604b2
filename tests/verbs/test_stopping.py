import numpy as np
import pytest
from oracles import SIGMAS, american, assert_close, slope

import wienerwalk as ww

# Strike 40 and rate 0.06. Spot, vol and horizon; the skeleton's own values at levels 2 to 5, by
# independent quadrature; and Longstaff and Schwartz's (2001) table 1, for 50 dates a year.
PUTS = [
    ((36, 0.2, 1), (4.47569, 4.48216, 4.48629, 4.48655), 4.478),
    ((40, 0.4, 2), (6.91329, 6.92121, 6.92293, 6.92331), 6.920),
    ((44, 0.2, 1), (1.10785, 1.11183, 1.11268, 1.11289), 1.110),
]
STOCK, PUT = ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.Put(40)


def assert_brackets(best, truth, gap):
    assert truth - gap < best.lower.value <= truth + SIGMAS * best.lower.stderr + 3e-5
    assert truth + gap > best.upper.value >= truth - SIGMAS * best.upper.stderr - 3e-5


@pytest.mark.parametrize(("case", "levels", "bermudan"), PUTS)
def test_quadrature_matches_the_table(case, levels, bermudan):
    spot, vol, horizon = case
    model = ww.BlackScholes(spot=spot, rate=0.06, vol=vol)
    for level, truth in enumerate(levels, 2):
        best = ww.optimal_stopping(
            model, PUT, ww.Skeleton(horizon, level=level), estimator=ww.Quadrature()
        )
        assert best.lower.value == best.upper.value == pytest.approx(truth, abs=4e-5)
        assert best.lower.stderr == 0


@pytest.mark.long
@pytest.mark.parametrize(("case", "levels", "bermudan"), PUTS)
def test_fifty_dates_a_year(case, levels, bermudan, seed):
    spot, vol, horizon = case
    model, dates = (
        ww.BlackScholes(spot=spot, rate=0.06, vol=vol),
        np.arange(1, 50 * horizon + 1) / 50,
    )
    exact, on_skeleton = (
        ww.optimal_stopping(
            model, PUT, clock, exercise=dates, estimator=ww.Quadrature()
        ).lower.value
        for clock in (horizon, ww.Skeleton(horizon, level=3))
    )
    assert on_skeleton == pytest.approx(exact, abs=1e-4)
    # The published finite differences are good to about 0.003.
    assert exact == pytest.approx(bermudan, abs=3.5e-3)
    for clock in (horizon, ww.Skeleton(horizon, level=4)):
        assert_brackets(
            ww.optimal_stopping(model, PUT, clock, exercise=dates, rng=seed), exact, 0.008
        )


def test_dates_very_close_together(seed):
    clock, dates = ww.Skeleton(1, level=3), [0.3, 0.300001, 0.5, 0.5001, 0.999999]
    exact = ww.optimal_stopping(STOCK, PUT, 1.0, exercise=[0.3, 0.5], estimator=ww.Quadrature())
    best = ww.optimal_stopping(STOCK, PUT, clock, exercise=dates, rng=seed)
    assert_brackets(best, exact.lower.value + 2e-5, 0.004)


def test_regression_brackets_the_skeletons_own_value(seed):
    clock = ww.Skeleton(1, level=4)
    best = ww.optimal_stopping(STOCK, PUT, clock, rng=seed)
    assert_brackets(best, 4.48629, 0.002)
    own = ww.optimal_stopping(STOCK, PUT, clock, estimator=ww.Quadrature()).ratio.value
    assert own == pytest.approx(-0.69681, abs=1e-4)
    assert_close(best.ratio, own, power=1e-3, slack=5e-4)
    assert best.interval()[0] < best.lower.value < best.upper.value < best.interval()[1]


@pytest.mark.parametrize(
    ("sign", "spot", "rate", "dividend", "vol", "horizon"),
    [
        (-1, 33.2, 0.06, 0, 0.2, 1),  # just above the exercise boundary
        (-1, 40, 0.06, 0, 0.1, 3),
        (-1, 50, 0.03, 0.01, 0.6, 1),
        (-1, 41, 0.05, 0, 0.3, 1 / 36),
        (1, 44, 0.03, 0.07, 0.25, 2),
        (1, 32, 0.05, 0.04, 0.5, 0.5),
    ],
)
def test_against_quantlib(sign, spot, rate, dividend, vol, horizon, seed):
    def truth(s):
        return american(s, 40, rate, vol, horizon, dividend, sign)

    model = ww.BlackScholes(spot=spot, rate=rate, vol=vol, dividend=dividend)
    best = ww.optimal_stopping(model, PUT if sign < 0 else ww.Call(40), horizon, rng=seed)
    value = truth(spot)
    assert best.lower.value == pytest.approx(value, rel=1e-3, abs=0.002)
    assert best.upper.value - best.lower.value < max(3e-3 * value, 0.008)
    assert best.ratio.value == pytest.approx(slope(truth, spot), abs=0.005)


@pytest.mark.long
def test_american_asian(seed):
    """Longstaff and Schwartz (2001), table 3: finite differences, good to about 0.03."""
    model, payoff = ww.BlackScholes(spot=1, rate=0.06, vol=0.2), ww.Average(ww.Call(100))
    history = ([0, 0.25], [100, 100])
    best = ww.optimal_stopping(
        model, payoff, 2.25, history=history, earliest=0.5, n_paths=8192, rng=seed
    )
    assert best.lower.value == pytest.approx(8.658, abs=0.05)
    assert best.upper.value - best.lower.value < 0.03


@pytest.mark.parametrize("clock", [ww.Skeleton(1, level=3), ww.Grid(1, 5)])
@pytest.mark.parametrize("terms", [{"earliest": 0.6}, {"exercise": [0.3, 0.5]}, {}])
def test_restricted_exercise(clock, terms, seed):
    model = ww.BlackScholes(spot=33, rate=0.06, vol=0.2)
    exact = ww.optimal_stopping(model, PUT, clock, estimator=ww.Quadrature(), **terms)
    best = ww.optimal_stopping(model, PUT, clock, rng=seed, **terms)
    assert_brackets(best, exact.lower.value, 0.01)
    assert (best.lower.value < 6.9) == bool(terms)  # stopping at once would pay 7


@pytest.mark.parametrize("unit", [1e-2 / 36, 1e6 / 36, 1e-20])
def test_units_do_not_matter(unit, seed):
    model = ww.BlackScholes(spot=36 * unit, rate=0.06, vol=0.2)
    best = ww.optimal_stopping(model, ww.Put(40 * unit), ww.Skeleton(1, level=3), rng=seed)
    assert best.lower.value / unit == pytest.approx(4.48216, abs=0.002)
    assert best.upper.value / unit == pytest.approx(4.48216, abs=0.005)


@pytest.mark.long
def test_an_offset_does_not_matter(seed):
    def bounds(start):
        model = ww.Brownian(start=start, drift=0.3)
        best = ww.optimal_stopping(model, ww.Put(start), ww.Skeleton(1, level=3), rng=seed)
        return best.lower.value, best.upper.value

    assert bounds(1e8) == pytest.approx(bounds(0), abs=5e-4)


@pytest.mark.parametrize("n_paths", [1, 3, 50, 400])
def test_few_training_paths_still_give_bounds(n_paths, seed):
    estimator = ww.Regression(n_paths=n_paths)
    best = ww.optimal_stopping(STOCK, PUT, ww.Skeleton(1, level=3), estimator=estimator, rng=seed)
    assert_brackets(best, 4.48216, {50: 1, 400: 0.3}.get(n_paths, 8))


@pytest.mark.parametrize("n_paths", [30, 100, 300])
def test_few_paths_on_a_fine_clock_stay_stable(n_paths, seed):
    options = {"estimator": ww.Regression(n_paths=n_paths), "n_paths": 256, "rng": seed}
    assert ww.optimal_stopping(STOCK, PUT, ww.Skeleton(1, level=6), **options).upper.value < 6


def test_no_path_in_the_money():
    best = ww.optimal_stopping(STOCK, ww.Put(1), 1.0, rng=0)
    assert (best.lower.value, best.upper.value, best.ratio.value) == (0, 0, 0)


@pytest.mark.parametrize(
    "features",
    [
        lambda t, x: x,
        lambda t, x: np.stack([x, 2 * x, x + 1, 0 * x], axis=-1),
        lambda t, x: [1e-9 * np.log(x), t],
        [lambda t, x: x, lambda t, x: x**2],
    ],
)
def test_own_features_even_collinear_ones(features, seed):
    estimator = ww.Regression(features=features, n_paths=8192)
    best = ww.optimal_stopping(
        STOCK, PUT, ww.Skeleton(1, level=3), estimator=estimator, n_paths=8192, rng=seed
    )
    assert_brackets(best, 4.48216, 0.01)


def test_own_features_replace_the_defaults(seed):
    blind = ww.Regression(features=lambda t, x: 0 * x)
    best = ww.optimal_stopping(STOCK, PUT, ww.Skeleton(1, level=3), estimator=blind, rng=seed)
    assert best.upper.value > 4.6


@pytest.mark.long
@pytest.mark.parametrize(
    ("payoff", "ratio"),
    [
        (ww.KnockOut(ww.Call(100), lower=99.5), 1.389),
        (ww.Identity() - ww.Minimum(ww.Identity()), 0.1722),
    ],
)
def test_the_hedge_beside_a_barrier_or_an_extreme(payoff, ratio, seed):
    """Stopping early is worthless here, so the ratios are the European closed forms."""
    model, estimator = ww.BlackScholes(spot=100, rate=0.05, vol=0.2), ww.Regression(n_paths=8192)
    best = ww.optimal_stopping(model, payoff, 1.0, estimator=estimator, n_paths=16_384, rng=seed)
    assert_close(best.ratio, ratio, power=0.04 * ratio, slack=0.01 * ratio)


def test_nested_rule(seed):
    estimator, dates = ww.Nested(inner=256), [0.25, 0.5, 0.75]
    clock = ww.Skeleton(1, level=2)
    exact = ww.optimal_stopping(
        STOCK, PUT, clock, exercise=dates, estimator=ww.Quadrature()
    ).lower.value
    best = ww.optimal_stopping(
        STOCK, PUT, clock, exercise=dates, estimator=estimator, n_paths=400, rng=seed
    )
    assert best.lower.n_paths == 400
    assert_close(best.lower, exact, power=0.005, slack=0.001)


def test_nested_refuses_a_hopeless_job():
    with pytest.raises(ValueError, match="Lower inner"):
        ww.optimal_stopping(STOCK, PUT, ww.Skeleton(1, level=6), estimator=ww.Nested())


def test_tol_is_about_the_lower_bound(seed):
    best = ww.optimal_stopping(STOCK, PUT, ww.Skeleton(1, level=2), tol=1e-4, rng=seed)
    assert 5e-5 < best.lower.stderr <= 1e-4


def test_a_curve_that_adds_exercise_dates_to_a_grid_warns(seed):
    months = np.arange(1, 13) / 12
    stock = ww.BlackScholes(spot=80, rate=ww.Curve(months, 0.05 + months / 100), vol=0.3)
    job, terms = (stock, ww.Put(95)), {"n_paths": 4096, "rng": seed}
    with pytest.warns(ww.AccuracyWarning, match="10 of them.*exercise="):
        monthly = ww.optimal_stopping(*job, ww.Grid(1, 2), **terms)
    half_yearly = ww.optimal_stopping(*job, ww.Grid(1, 2), exercise=[0, 0.5], **terms)
    assert half_yearly.interval()[1] < monthly.interval()[0]
    ww.optimal_stopping(*job, ww.Grid(1, 24), **terms)  # which has every knot already
