"""Backward induction for notes with no choices."""

import dataclasses
import math
from itertools import zip_longest

import numpy as np
import pytest
import QuantLib as ql
from oracles import assert_close, black, european, no_touch, npv, process, vanilla
from scipy.stats import multivariate_normal, norm

import wienerwalk as ww
from validation.choices import audit, notes
from validation.choices.references import GREEKS, NOTES

STOCK = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
PHOENIX = ww.Contract(notes.phoenix)
AIMS = {"price": 5e-4, "delta": 2e-3, "vega": 2e-3, "gamma": 1e-2, "theta": 1e-2}


@pytest.mark.parametrize("name", NOTES)
def test_reference_notes(name):
    model, note, truths = NOTES[name]
    found = ww.greeks(model, ww.Contract(note))
    assert found.price.n_paths == 0
    for greek, truth in zip_longest(GREEKS, truths):
        figure, aim = getattr(found, greek), AIMS[greek]
        assert figure.stderr < aim * abs(figure.value)
        if truth is not None:
            assert figure.value == pytest.approx(truth, rel=aim / 4)


def test_random_notes_agree_with_an_independent_solver(seed):
    for outcome in (audit.examine(seed, number) for number in range(3)):
        assert (outcome.on_a_mesh, outcome.missed, outcome.complaints) == (True, False, []), outcome


@pytest.mark.parametrize("first", [1 / 365, 1e-5, 0.5])
@pytest.mark.parametrize("level", [100, 100.01, 99.5])
def test_a_trigger_beside_the_spot_on_an_early_date(first, level):
    def both(path):
        path.pay(1, (path.at(first) > level) * (path.at(1) > 110))

    def truth(spot):
        times = np.array([first, 1])
        means = np.log(spot / np.array([level, 110])) + 0.03 * times
        law = multivariate_normal(cov=0.04 * np.minimum.outer(times, times))
        return math.exp(-0.05) * law.cdf(means)

    found, bump = ww.hedge(STOCK, ww.Contract(both)), 0.01 * math.sqrt(first)
    assert found.price.n_paths == 0
    assert_close(found.price, truth(100), power=2e-5)
    delta = (truth(100 + bump) - truth(100 - bump)) / (2 * bump)
    assert_close(found.ratio, delta, power=1e-3 * delta, slack=1e-6 * delta)


def test_a_table_that_is_rougher_than_the_mesh_acts_by_its_harmonic_mean():
    """Over a line from a to b, the mean of 1 / vol² is 1 / ab."""
    spots = np.arange(20, 400, 0.05)
    table = ww.Surface([1], spots, [np.where(np.arange(len(spots)) % 2, 0.1, 0.3)])
    found = ww.price(ww.LocalVol(spot=100, rate=0, vol=table), ww.Put(100), 1.0)
    assert_close(found, black(100, 100, 0.03, -1), power=2e-3, slack=1e-4)


def test_a_rebate_and_a_barrier_agree_with_quantlib():
    smile = ww.LocalVol(spot=100, rate=0.05, vol=ww.Surface([1], [50, 150], [[0.2, 0.2]]))
    option = ql.BarrierOption(ql.Barrier.DownOut, 85, 3, vanilla(100), european(1))
    truth = npv(option, ql.AnalyticBarrierEngine(process(100, 0.05, 0.2)))
    found = ww.price(smile, ww.KnockOut(ww.Call(100), lower=85, rebate=3), 1.0)
    assert found.n_paths == 0
    assert_close(found, truth, power=1e-3)


def test_a_contract_may_read_a_continuous_barrier():
    def coupons(path):
        for t in (0.5, 1):
            path.pay(t, path.at(t, ww.KnockOut(ww.Cash(), upper=115)))

    truth = sum(no_touch(100, 115, 0.05, 0.2, t) for t in (0.5, 1))
    assert_close(ww.price(STOCK, ww.Contract(coupons)), truth, power=1e-4)


def test_a_random_rate_discounts_as_in_vasiceks_model():
    rate = ww.Diffusion(
        start=0.03, drift=lambda t, r: 0.5 * (0.05 - r), vol=0.02, rate=lambda t, r: r
    )
    span = (1 - math.exp(-0.5 * 4)) / 0.5
    exponent = (0.05 - 0.02**2 / 0.5) * (span - 4) - 0.02**2 * span**2 / 2 - span * 0.03
    found = ww.hedge(rate, ww.Cash(), 4.0)
    assert_close(found.price, math.exp(exponent), power=2e-5)
    assert_close(found.ratio, -span * math.exp(exponent), power=1e-3)


def test_every_first_derivative_is_the_slope_of_the_price(rng):
    """The note pays late, so that the rate also counts between a fixing and its payment."""

    def late(path):
        notes.phoenix(path)
        path.pay(3.5, 10 * (path.at(2) > 90))

    dates, times = [0.4, 1.4, 2.4], [1, 2.2, 4]
    given = {"vol": np.array(notes.smile(0.25).values), "rate": np.array([0.01, 0.03, 0.02])}
    given |= {"dividend.cash": np.array([2.0, 1, 3]), "dividend.fraction": np.full(3, 0.01)}

    def model(values):
        vol, rate, cash, fraction = values.values()
        return ww.LocalVol(
            spot=100,
            rate=ww.Curve(times, rate),
            vol=dataclasses.replace(notes.smile(0.25), values=vol),
            dividend=ww.Dividends(dates, cash=cash, fraction=fraction),
        )

    slopes = ww.greeks(model(given), ww.Contract(late)).by_parameter
    for name, values in given.items():
        move = 0.01 * values * rng.uniform(0.2, 1, values.shape)
        up, down = (
            ww.price(model(given | {name: values + x}), ww.Contract(late), tol=2e-5)
            for x in (move, -move)
        )
        assert (slopes[name].value * move).sum() == pytest.approx(
            (up.value - down.value) / 2, rel=5e-3
        )


def test_a_running_note_remembers_its_past():
    def whole(path):
        missed = (path.at(0.25) <= 90) + (path.at(0.5) <= 90)
        path.end(0.5, 0, when=path.at(0.5) > 120)
        path.pay(0.75, 1 * (path.at(0.75) > 0))
        path.pay(1, np.where(path.at(1) > 90, 1 + missed, 0))

    found = ww.price(STOCK, ww.Contract(whole), history=([0, 0.25, 0.5, 0.7], [100, 80, 85, 100]))
    truth = 3 * math.exp(-0.015) * norm.cdf((math.log(100 / 90) + 0.009) / math.sqrt(0.012))
    assert found.n_paths == 0
    assert_close(found, truth + math.exp(-0.0025), power=1e-4)


def test_a_list_and_a_prepared_pricer_give_what_single_calls_do():
    book, far = [PHOENIX, ww.Put(90)], dataclasses.replace(notes.PAYING, spot=65)
    pricer = ww.prepare(notes.PAYING, book, 3.0)
    deltas = pricer.greeks(far).delta
    for k, payoff in enumerate(book):
        alone = ww.hedge(far, payoff, 3.0)
        assert_close(alone.price, pricer.price([notes.PAYING, far]).value[1, k], power=2e-2)
        assert_close(alone.ratio, deltas.value[k], power=1e-3)
    assert deltas.n_paths == 0


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"n_paths": 2**14}, "you passed n_paths"),
        ({"points": "random", "tol": 0.1}, 'points="random"'),
        ({"clock": ww.Grid(3, 96), "tol": 0.1}, "you passed a clock"),
    ],
)
def test_a_sample_can_be_asked_for_and_agrees(options, reason, seed):
    solved = ww.price(notes.PAYING, PHOENIX)
    sampled = ww.price(notes.PAYING, PHOENIX, rng=seed, **options)
    assert solved.explain().startswith("Method: backward induction")
    assert reason in sampled.explain()
    assert_close(sampled, solved.value, power=0.3)


def test_a_memory_of_any_number_is_sampled_and_its_line_is_named(seed):
    def forward_start(path):
        path.pay(1, np.maximum(path.at(1) - path.at(0.5), 0))

    found = ww.price(STOCK, ww.Contract(forward_start), tol=0.01, rng=seed)
    assert "remembers the value at 0.5" in found.explain()
    assert_close(found, math.exp(-0.025) * black(100 * math.exp(0.025), 100, 0.02), power=0.01)


@pytest.mark.parametrize(("wave", "years"), [(np.cos, 8.0), (np.sin, 4.0)])
def test_a_seasonal_vol_is_not_read_at_one_phase(wave, years):
    seasonal = ww.LocalVol(spot=100, rate=0, vol=lambda t, s: 0.2 + 0.1 * wave(24 * np.pi * t))
    assert_close(
        ww.price(seasonal, ww.Call(100), years), black(100, 100, 0.045 * years), power=1e-3
    )


@pytest.mark.parametrize("strike", [1e-12, 1e-9])
@pytest.mark.parametrize(
    "model",
    [
        ww.Diffusion(start=1, drift=0, vol=lambda t, x: np.sqrt(np.maximum(x, 0))),
        ww.LocalVol(spot=1, rate=0, vol=lambda t, s: s**-0.5),
    ],
)
def test_paths_that_are_absorbed_do_not_count_as_alive(model, strike, seed):
    """Feller's diffusion is absorbed with the chance exp(-2)."""
    found = ww.price(model, ww.DigitalCall(strike), 1.0, tol=3e-3, rng=seed)
    assert_close(found, 1 - math.exp(-2), power=4e-3)


def test_a_vol_that_drops_to_nothing_stops_the_price_at_that_level(seed):
    stopped = ww.Diffusion(start=1, drift=0, vol=lambda t, x: 1.0 * (x > 0))
    truth = norm.pdf(0) - norm.pdf(2) + 2 * norm.cdf(-2)  # by reflection
    assert_close(ww.price(stopped, ww.Put(1), 1.0, tol=2e-3, rng=seed), truth, power=2e-3)


@pytest.mark.parametrize(
    "shape",
    [
        lambda z: np.maximum(1 - z * z, 0),
        lambda z: np.exp(-z * z),
        lambda z: 1 / (1 + z * z) ** 2,
        lambda z: np.tanh(z + 1) - np.tanh(z - 1),
    ],
)
@pytest.mark.parametrize("width", [0.02, 0.0004])
def test_flow_that_is_narrower_than_any_cell(shape, width):
    def note(path):
        path.pay(1, shape((path.at(1) - 103.37) / width) / width * (path.at(0.5) > 1))

    z = np.linspace(-60, 60, 120_001)
    density = norm.pdf(np.log(1.0337 + width * z / 100), 0.03, 0.2) / (103.37 + width * z)
    truth = math.exp(-0.05) * (shape(z) * density).sum() * (z[1] - z[0])
    found = ww.price(STOCK, ww.Contract(note))
    assert found.n_paths == 0
    assert found.value == pytest.approx(truth, rel=3e-4)


def signs_and_chances(n):
    """Each pattern of rises in n steps of a Brownian motion, by its place above or below 0."""
    paths = np.random.default_rng(0).standard_normal((2_000_000, n)).cumsum(axis=1) > 0
    patterns, counts = np.unique(paths @ 2 ** np.arange(n), return_counts=True)
    return (patterns[:, None] >> np.arange(n)) & 1, counts / len(paths)


@pytest.mark.parametrize(
    "amount",
    [
        lambda up: 1.0 * (sum(u * w for u, w in zip(up, [0.1, 0.2, 0.3] * 2, strict=True)) > 0.6),
        lambda up: np.maximum(np.where(up[0], -1e12, 0) + up[1] + 2 * up[2] + 4 * up[3], up[5]),
    ],
    ids=["sums that round to a level", "a huge sentinel"],
)
def test_states_that_a_contract_tells_apart_are_not_merged(amount):
    def note(path):
        path.pay(6, amount([1.0 * (path.at(t) > 0) for t in range(1, 7)]))

    patterns, chances = signs_and_chances(6)
    amounts = np.array([amount(1.0 * up) for up in patterns])
    mean = chances @ amounts
    error = math.sqrt(chances @ (amounts - mean) ** 2 / 2_000_000)
    found = ww.price(ww.Brownian(), ww.Contract(note))
    assert found.n_paths == 0
    assert abs(found.value - mean) < 4.5 * error


def convertible(path):
    path.pay(0, 3)
    path.pay(0.5, 5)
    path.pay(1, 5 + np.minimum(path.at(1), 100))


def called_with_a_lag(path):
    path.end(0.3, 105, when=path.at(0.25) > 100)
    path.pay(0.5, path.at(0.5) > 100)
    path.pay(1, path.at(1))


def callable_with_coupons(path):
    path.pay(0.5, 5)
    path.offer(0.5, 1000, to="issuer")
    path.pay(1, 5 + np.minimum(path.at(1), 100))


@pytest.mark.parametrize("function", [convertible, callable_with_coupons])
def test_theta_has_the_interest_on_flows_that_are_certain(function):
    job = ww.BlackScholes(spot=100, rate=0.05, vol=0.2), ww.Contract(function)
    rule = ww.optimal_stopping(*job).rule if function is callable_with_coupons else None

    def worth(time):
        left = 1 - time
        call = math.exp(-0.05 * left) * black(100 * math.exp(0.05 * left), 100, 0.04 * left)
        return 5 * math.exp(-0.05 * (0.5 - time)) + 5 * math.exp(-0.05 * left) + 100 - call

    theta = ww.greeks(*job, rule=rule).theta
    assert not theta.n_paths
    assert_close(theta, (worth(1e-4) - worth(-1e-4)) / 2e-4, power=0.01)


def test_a_note_that_has_been_called_but_not_yet_paid_has_a_theta():
    stock = ww.BlackScholes(spot=100, rate=0.05, vol=0.2)
    history = [0, 0.25, 0.28], [100, 110, 90]
    theta = ww.greeks(stock, ww.Contract(called_with_a_lag), history=history).theta
    assert theta.value == pytest.approx(0.05 * 105 * math.exp(-0.05 * 0.02))
