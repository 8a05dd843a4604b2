"""Greeks of payoffs that jump, by smoothing and a likelihood ratio, against other methods."""

import math

import numpy as np
import pytest
from oracles import SIGMAS, assert_close
from scipy.stats import norm

import wienerwalk as ww
from validation.choices import notes
from validation.worst_of import audit

GREEKS = ("price", "delta", "gamma", "theta", "vega")
FLAT_SMILE = ww.Surface([1], [50, 150], [[0.2, 0.2]])
STOCK = ww.LocalVol(spot=100, rate=0.03, vol=FLAT_SMILE)


def smooths(estimate):
    return "smoothing of the triggers" in "".join(estimate.explain().splitlines()[:2])


def assert_as_on_a_mesh(model, payoff, horizon=None, *, shares, **options):
    """Each figure's error must be under its entry in `shares` of the mesh's figure."""
    history = options.get("history")
    found, right = (
        ww.greeks(model, payoff, horizon, **options),
        ww.greeks(model, payoff, horizon, history=history),
    )
    assert right.price.n_paths == 0
    assert smooths(found.delta)
    for name, share in zip(GREEKS, shares, strict=True):
        truth = getattr(right, name)
        slack = SIGMAS * truth.stderr
        assert_close(getattr(found, name), truth.value, power=share * abs(truth.value), slack=slack)
    return found


def test_a_phoenix_with_memory_under_a_smile_and_cash_dividends(seed):
    options = {"shares": (5e-4, 0.03, 0.06, 0.1, 0.03), "n_paths": 2**18, "rng": seed}
    found = assert_as_on_a_mesh(notes.PAYING, ww.Contract(notes.phoenix), **options)
    assert "the adjoint of each path" in found.delta.explain()
    assert "likelihood ratio" in found.gamma.explain()


def test_a_count_is_no_harder_than_a_flag(seed):
    options = {"shares": (5e-4, 0.03, 0.1, 0.15, 0.03), "n_paths": 2**17, "rng": seed}
    assert_as_on_a_mesh(notes.FLAT, ww.Contract(notes.counting), **options)


def test_a_seasoned_note(seed):
    history = [0, 0.25, 0.5, 0.6], [100, 65, 80, 90]
    options = {"shares": (1e-3, 0.03, 0.15, 0.2, 0.04), "n_paths": 2**16, "rng": seed}
    assert_as_on_a_mesh(notes.PAYING, ww.Contract(notes.phoenix), history=history, **options)


def test_a_contract_that_reads_a_barrier(seed):
    def note(path):
        alive = ww.KnockOut(ww.Cash(1), lower=80)
        for t in (0.25, 0.5, 0.75):
            path.pay(t, 3 * path.at(t, alive))
            path.end(t, 100, when=path.at(t) > 105)
        path.pay(1, np.where(path.at(1, alive) > 0, 100, np.minimum(path.at(1), 100)))

    model = ww.BlackScholes(spot=100, rate=0.03, vol=0.25, dividend=ww.Dividends([0.4], cash=[3]))
    options = {"shares": (1e-3, 0.03, 0.15, 0.2, 0.03), "n_paths": 2**16, "rng": seed}
    assert_as_on_a_mesh(model, ww.Contract(note), **options)


@pytest.mark.parametrize("number", range(3))
def test_worst_of_notes_agree_with_an_independent_solver(number, seed):
    for figure in audit.examine(seed, number, points=32, n_paths=2**16):
        assert figure.errors < SIGMAS, figure.text
        assert figure.name != "price" or figure.share < 0.003


def test_one_event_in_several_forms_is_one_trigger(seed):
    def never(path):
        x = path.at(1)
        path.pay(1, 100 * ((x > 101) * (np.log(x / 100) < math.log(1.01))) + (x / 101 > 1))

    found = ww.greeks(STOCK, ww.Contract(never), n_paths=2**14, rng=seed)
    d = (math.log(100 / 101) + 0.01) / 0.2
    assert smooths(found.delta)
    assert_close(found.delta, math.exp(-0.03) * norm.pdf(d) / 20, power=1e-3)


@pytest.mark.usefixtures("sampling")
def test_a_tol_narrows_the_steps_until_their_bias_fits(seed):
    found = ww.greeks(STOCK, ww.DigitalCall(101), 1.0, tol=1e-5, rng=seed)
    d = (math.log(100 / 101) + 0.01) / 0.2
    assert_close(found.delta, math.exp(-0.03) * norm.pdf(d) / 20, power=1e-5)


def test_a_hedge_is_smoothed_too(seed):
    found = ww.hedge(notes.PAYING, ww.Contract(notes.phoenix), n_paths=2**16, rng=seed)
    assert smooths(found)
    assert_close(found.ratio, 0.26550, power=0.01)


def target(path):
    paid = 0
    for t in (0.25, 0.5, 0.75, 1):
        paid = paid + np.maximum(path.at(t) - 100, 0)
        path.end(t, 10, when=paid >= 8)


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (target, "often the same one"),
        (lambda path: path.pay(1, np.floor(path.at(1) / 10)), "otherwise than by"),
        (
            lambda path: path.pay(
                1, np.clip(path.at(1), 90, 110) + np.clip(path.at(0.5), 90, 110) >= 220
            ),
            "often tie",
        ),
        (
            lambda path: path.pay(1, np.where(path.at(0.5) > 100, path.at(1), 90) > 95),
            "earlier triggers",
        ),
    ],
)
def test_what_a_smooth_step_would_bias_is_not_smoothed(f, reason):
    found = ww.greeks(STOCK, ww.Contract(f), n_paths=2**11, rng=0).delta
    assert not smooths(found)
    assert reason in found.explain()


def test_an_amount_that_is_undefined_beyond_its_trigger(seed):
    def root(path):
        with np.errstate(invalid="ignore"):
            path.pay(1, np.where(path.at(1) > 100, 1 + np.sqrt(path.at(1) - 100), 0))

    found = ww.greeks(STOCK, ww.Contract(root), n_paths=2**14, rng=seed).delta
    z = (np.arange(10**5) + 0.5) / 10**4 - 0.05
    amounts = 1 + np.sqrt(100 * np.exp(0.01 + 0.2 * z) - 100)
    assert_close(found, math.exp(-0.03) * (amounts * z * norm.pdf(z)).sum() / 2e5, power=0.01)


def test_bumps_keep_clear_of_a_barrier_on_the_worst_asset(seed):
    survives = ww.KnockOut(ww.Cash(), lower=99.8)
    one, other = (
        ww.greeks(ww.BlackScholes(spot=100, rate=0, vol=vol), survives, 1.0, rng=seed)
        for vol in (0.2, 0.35)
    )
    pair = ww.BlackScholes(spot=[100, 100], rate=0, vol=[0.2, 0.35])
    found = ww.greeks(pair, ww.WorstOf(survives), 1.0, n_paths=30_000, rng=seed)
    for figure, product in (
        (found.delta[0], one.delta.value * other.price.value),
        (found.gamma[0, 1], one.delta.value * other.delta.value),
    ):
        assert abs(figure.value - product) < 5 * figure.stderr + 1e-3 * product


def test_gamma_of_two_triggers_on_assets_that_move_as_one(seed):
    def between(path):
        path.pay(1, 1.0 * (path.at(1)[0] > 100) * (path.at(1)[1] < 100))

    twins = ww.BlackScholes(spot=[100, 100], rate=0, vol=[0.2, 0.3], correlation=1)
    gamma = ww.greeks(twins, ww.Contract(between), n_paths=20_000, rng=seed).gamma
    truth = np.diag([-9.924e-5, 6.575e-5])  # that of N(d₁) - N(d₂), a spread of two digitals
    assert np.all(np.abs(gamma.value - truth) < 5 * gamma.stderr)


def test_an_amount_that_is_not_finite_beyond_its_trigger(seed):
    def guarded(path):
        path.pay(1, np.where(path.at(1) > 100, np.log(path.at(1) - 99), 0) * (path.at(0.5) > 90))

    stock = ww.BlackScholes(spot=100, rate=0.03, vol=0.2)
    sampled = ww.greeks(stock, ww.Contract(guarded), n_paths=30_000, rng=seed).gamma
    on_a_mesh = ww.greeks(stock, ww.Contract(guarded)).gamma
    assert abs(sampled.value - on_a_mesh.value) < 5 * np.hypot(sampled.stderr, on_a_mesh.stderr)


def test_a_trigger_on_a_very_skewed_price_has_no_bias_beyond_its_error(seed):
    vol, level, horizon = 2.0, 0.26, 1.9

    def touched(spot):
        distance, drift, std = math.log(level / spot), -(vol**2) / 2 * horizon, vol * horizon**0.5
        return norm.cdf((distance - drift) / std) + spot / level * norm.cdf(
            (distance + drift) / std
        )

    truth = (touched(100.01) - touched(99.99)) / 0.02
    job = ww.BlackScholes(spot=100, rate=0, vol=vol), ww.Minimum(ww.DigitalPut(level)), horizon
    ratios = [ww.hedge(*job, n_paths=25_000, rng=seed + k).ratio for k in range(40)]
    assert abs(np.mean([(ratio.value - truth) / ratio.stderr for ratio in ratios])) < 1


@pytest.mark.parametrize("draw", range(3))
def test_the_noise_of_touches_does_not_hide_a_smooth_steps_bias(draw, seed):
    stock = ww.BlackScholes(spot=100, rate=0.08, vol=1.4)
    option = ww.KnockOut(ww.DigitalCall(7.5), upper=100.5)
    note = ww.Contract(lambda path: path.pay(2, path.at(2, option)))
    on_a_mesh = ww.greeks(stock, note).delta
    assert not on_a_mesh.n_paths
    sampled = ww.greeks(stock, note, n_paths=16_384, rng=[seed, draw]).delta
    assert_close(sampled, on_a_mesh.value, power=2e-4)


@pytest.mark.parametrize("draw", range(3))
@pytest.mark.filterwarnings("ignore:The clocks converge slowly")
def test_a_trigger_on_an_extreme_beside_the_spot(draw, seed):
    stock = ww.BlackScholes(spot=100, rate=0, vol=0.5)
    ratio = ww.greeks(stock, ww.KnockOut(ww.Cash(), lower=99.5), 10, rng=seed).delta.value
    payoff = ww.Minimum(ww.DigitalCall(99.5))
    found = ww.hedge(stock, payoff, 10, tol=0.04 * ratio, rng=[seed, draw]).ratio
    assert_close(found, ratio, power=ratio / 2)  # a smooth step was 30% low, and sure to 3%
