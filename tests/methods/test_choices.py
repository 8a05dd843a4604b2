"""Contracts with choices. On a mesh, and by regression."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
from oracles import american, assert_close, assert_mean

import wienerwalk as ww
from validation.choices import notes
from validation.choices.references import (
    MONTHS,
    ON_THREE_ASSETS,
    STOPPED,
    WEEKS,
    stock,
    three_assets,
)

STOCK, GAME = stock(100, 0.05, 0.3), ww.Contract(partial(notes.game_put, count=6))
SWING = ww.Contract(partial(notes.swing_put, MONTHS, 100, 3))
SMALL = {"estimator": ww.Regression(n_paths=4096), "n_paths": 4096}


@pytest.mark.parametrize("name", STOPPED)
def test_reference_contracts_are_bracketed(name):
    job, truth = STOPPED[name]
    low, high = ww.optimal_stopping(*job).interval()
    rounding = 10.0 ** -len(truth.split(".")[1]) / 2
    assert low - rounding <= float(truth) <= high + rounding
    assert high - low < 5e-4 * low


def test_the_shout_puts_holder_shouts_only_under_the_strike():
    rule = ww.optimal_stopping(*STOPPED["shout put"][0]).rule
    assert rule.should_stop([0, 1], [100, 60])
    assert not rule.should_stop([0, 1], [100, 100.001])


def test_a_strike_that_grows_is_a_put_in_another_market():
    """Measured in units that grow at 3%, the rate is 3% lower."""
    growing = ww.StatePayoff(lambda t, x: np.maximum(100 * np.exp(0.03 * t) - x, 0))
    best = ww.optimal_stopping(stock(100, 0.08, 0.3), growing, 1.0)
    assert_close(best.price, american(100, 100, 0.05, 0.3, 1), power=2e-3)


def on_a_tree(payoff, steps=8000):
    """A trinomial tree of `STOCK` for a year, which may stop at each step."""
    length = 1 / steps
    gap, drift = 0.3 * math.sqrt(3 * length), 0.005 * length
    up = ((0.09 * length + drift**2) / gap**2 + drift / gap) / 2
    weights = math.exp(-0.05 * length) * np.array([up, 1 - 2 * up + drift / gap, up - drift / gap])
    prices = 100 * np.exp(gap * np.arange(-400, 401))
    values = payoff(1.0, prices)
    for step in reversed(range(steps)):
        values = np.maximum(np.convolve(values, weights, "same"), payoff(step / steps, prices))
    return values[400]


@pytest.mark.parametrize(
    "strike",
    [
        lambda t: np.where(t < 0.5, 110, 100),
        lambda t: 100 + np.floor(16 * t) % 4,
        lambda t: 100 + 10 * (t == 0.5),
        lambda t: 100 + 10 * np.maximum(0, 1 - 730 * abs(t - 0.37)),
        lambda t: 100 + 10 * np.exp(-((2000 * (t - 0.3)) ** 2)),
    ],
)
def test_a_strike_that_steps_or_peaks_briefly(strike):
    def put(t, x):
        return np.maximum(strike(t) - x, 0)

    best = ww.optimal_stopping(STOCK, ww.StatePayoff(put), 1.0)
    assert_close(best.price, on_a_tree(put), power=0.02, slack=2e-3)


def test_a_jump_that_moves_is_left_to_a_regression(seed):
    payoff = ww.StatePayoff(lambda t, x: (x > 110 - 5 * t) * np.maximum(x - 100, 0))
    assert (
        "a jump that moves"
        in ww.optimal_stopping(STOCK, payoff, 1.0, rng=seed, n_paths=256).explain()
    )


@pytest.mark.parametrize(
    ("contract", "width", "options"),
    [
        (partial(notes.swing_put, MONTHS[1::2], 100, 2), 0.02, SMALL),
        (partial(notes.game_put, count=6), 0.04, SMALL),
        *(
            pytest.param(f, width, {}, marks=pytest.mark.long)
            for f, width in zip(ON_THREE_ASSETS.values(), (0.01, 0.02), strict=True)
        ),
    ],
)
def test_a_regression_brackets_a_geometric_mean(contract, width, options, seed):
    three, one = three_assets()
    truth = ww.optimal_stopping(one, ww.Contract(contract))
    on_three = ww.Contract(partial(contract, index=notes.geometric_mean))
    found = ww.optimal_stopping(three, on_three, rng=seed, **options)
    (low, high), (foot, top) = found.interval(0.99999), found.interval()
    assert low < truth.price.value < high
    assert top - foot < width * truth.price.value
    assert_close(found.ratio, truth.ratio.value / 3, power=0.02)


def test_a_swing_under_rough_bergomi_lies_between_its_plain_bounds(seed):
    """It is worth more than the puts on its last two dates, and less than two Bermudans."""

    def last_two(path):
        for t in (0.75, 1):
            path.pay(t, np.maximum(100 - path.at(t), 0))

    rough = ww.RoughBergomi(spot=100, rate=0.05, hurst=0.1, eta=1.5, rho=-0.7, xi0=0.09)
    dates, clock = MONTHS[2::3], ww.Grid(1, 16)
    swing = ww.Contract(partial(notes.swing_put, dates, 100, 2))
    low, high = ww.optimal_stopping(rough, swing, clock, rng=seed, **SMALL).interval()
    puts = ww.Contract(last_two)
    one = ww.optimal_stopping(rough, ww.Put(100), clock, exercise=dates, rng=seed, **SMALL)
    assert ww.price(rough, puts, clock, n_paths=2**15, rng=seed).value < high
    assert low < 2 * one.upper.value
    assert high - low < 0.05 * low


@pytest.mark.parametrize("options", [{}, SMALL])
def test_a_rules_choices_earn_the_value(options, seed):
    best = ww.optimal_stopping(STOCK, SWING, rng=seed, **options)
    rule, times = pickle.loads(pickle.dumps(best.rule)), np.append(0, MONTHS)
    moves = np.random.default_rng(seed).normal(0.005 / 12, 0.3 / math.sqrt(12), (300, 12))
    prices = 100 * np.exp(np.cumsum(moves, axis=1))
    taken = np.array([rule.choices(times, [100, *path]) for path in prices])
    assert taken.sum(axis=1).max() == 3
    # The three last puts are a control variate, whose mean a single call gives.
    gains = np.exp(-0.05 * MONTHS) * (100 - prices)
    puts = sum(ww.price(STOCK, ww.Put(100), t).value for t in MONTHS[-3:])
    assert_mean(
        (taken * gains).sum(axis=1) - gains[:, -3:].clip(0).sum(axis=1),
        best.price.value - puts,
        power=2,
    )
    assert np.array_equal(rule.choices(times[:5], [100, *prices[0, :4]]), taken[0, :4])


@pytest.mark.parametrize("options", [{}, SMALL])
def test_each_party_takes_its_own_offer(options, seed):
    rule = ww.optimal_stopping(STOCK, GAME, rng=seed, **options).rule
    times = [0, 1 / 12]
    assert rule.choices(times, [100, 70]).tolist() == [True, False]
    assert rule.choices(times, [100, 100]).tolist() == [False, True]
    assert rule.choices(times, [100, 125]).tolist() == [False, False]
    assert rule.should_stop(times, [100, 100])
    assert not rule.should_stop(times, [100, 125])


def test_greeks_under_a_regressions_rule_are_the_meshs(seed):
    swing = ww.Contract(partial(notes.swing_put, MONTHS[2::3], 100, 2))
    exact, fitted = (ww.optimal_stopping(STOCK, swing, rng=seed, **x).rule for x in ({}, SMALL))
    truth = ww.greeks(STOCK, swing, rule=exact)
    found = ww.greeks(STOCK, swing, rule=fitted, n_paths=2**13, rng=seed)
    assert_close(found.delta, truth.delta.value, power=0.05)
    assert_close(found.vega, truth.vega.value, power=5)


def test_a_regressions_bits_do_not_depend_on_threads(seed):
    one, two = (ww.optimal_stopping(STOCK, GAME, rng=seed, n_threads=n, **SMALL) for n in (1, 2))
    assert one.interval() == two.interval()


@pytest.mark.parametrize("model", [STOCK, three_assets()[0]])
def test_too_many_states_are_refused_with_the_limit_and_the_line(model):
    def pattern(path):
        code = 0
        for k, t in enumerate(WEEKS[:20]):
            code = code + 2**k * path.choose(t)
        path.pay(1, np.sin(code) * np.sum(path.at(1)))

    with pytest.raises(ValueError, match=r"(?s)over 256 states.*code = code \+"):
        ww.optimal_stopping(model, ww.Contract(pattern))


def test_a_choice_needs_optimal_stopping():
    with pytest.raises(ValueError, match="optimal_stopping"):
        ww.price(STOCK, SWING)


@pytest.mark.parametrize(
    "other",
    [ww.Contract(partial(notes.swing_put, MONTHS, *x)) for x in ((101, 3), (100, 4))]
    + [-1 * SWING],
)
def test_a_rule_is_refused_for_another_contracts_greeks(other):
    with pytest.raises(ValueError, match="another model, payoff"):
        ww.greeks(STOCK, other, rule=ww.optimal_stopping(STOCK, SWING).rule)


def test_the_last_choice_is_made_when_no_time_is_left():
    history = np.append(0, MONTHS), np.linspace(100, 88, 13)
    best = ww.optimal_stopping(STOCK, SWING, history=history)
    assert best.price.value == pytest.approx(12)
    assert ww.greeks(STOCK, SWING, history=history, rule=best.rule).price.value == pytest.approx(12)
    assert best.rule.choices(*history).tolist() == [False] * 11 + [True]


def test_greeks_that_a_mesh_cannot_give_are_refused_with_the_fix():
    ruined = stock(100, 0.03, 0.2, ww.Dividends([0.9], fraction=1))
    with pytest.raises(ValueError, match=r"takes the whole price.*estimator=Regression"):
        ww.greeks(ruined, SWING, rule=ww.optimal_stopping(ruined, SWING).rule)


@pytest.mark.parametrize("options", [{}, SMALL])
@pytest.mark.parametrize(("party", "sign"), [("holder", 1), ("issuer", -1)])
def test_one_partys_offers_are_answered_up_to_the_last_date(options, party, sign, seed):
    def bermudan(path):
        for t in (0.5, 1):
            path.offer(t, sign * (100 - path.at(t)), to=party)

    rule = ww.optimal_stopping(STOCK, ww.Contract(bermudan), rng=seed, **options).rule
    paths = [100, 65, 60], [100, 105, 90], [100, 105, 110]
    answers = [rule.choices([0, 0.5, 1], prices).tolist() for prices in paths]
    assert answers == [[True, False], [False, True], [False, False]]
