"""Problems on which a shortcut once gave a wrong figure, and the checks that guard each kind."""

import re
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from oracles import SIGMAS, assert_close, assert_mean, black
from scipy.linalg import solve_banded
from scipy.special import ndtr
from scipy.stats import norm

import wienerwalk as ww
from wienerwalk._base.streams import Purpose, subkey
from wienerwalk._graph import operations
from wienerwalk._graph.passes import adjoints, pieces
from wienerwalk._methods.pricing.extrapolation import stalled_changes
from wienerwalk._methods.risk import bumps

STOCK = ww.BlackScholes(spot=100, rate=0, vol=0.2)
SQUARE = ww.StatePayoff(lambda t, x: x * x)


def pair(correlation):
    return ww.BlackScholes(spot=[100, 100], rate=0, vol=0.2, correlation=correlation)


def paid(formula):
    return ww.Contract(lambda path: path.pay(1, formula(path.at(1))))


# Conditioning.


def best_performer(scale):
    def note(path):
        half_way = path.at(0.5) / scale
        path.pay(1, np.sum((half_way == np.max(half_way)) * path.at(1)))

    return ww.Contract(note)


@pytest.mark.parametrize("scale", [1, 7, 100])
def test_conditioning_keeps_a_tie_with_a_maximum(scale, seed):
    model = ww.BlackScholes(spot=[100, 95], rate=0, vol=0.25, correlation=0.5)
    found = ww.price(model, best_performer(scale), n_paths=2**14, rng=seed)
    assert "with conditional Monte Carlo" in found.explain()
    assert_close(found, 95 + black(100, 95, 0.25**2 / 2), power=0.05)  # Margrabe's formula


@pytest.mark.parametrize("cap", [57, 115, 119])
def test_conditioning_keeps_a_tie_with_a_cap(cap, seed):
    found = ww.price(STOCK, paid(lambda s: np.minimum(s, cap) / 100 > cap / 100), rng=seed)
    assert found.value == 0


def test_a_branch_that_is_not_taken_may_be_nan(rng):
    def note(path):
        early = path.at(0.5)
        path.pay(1, np.where(early > 70, np.sqrt(early - 70) * path.at(1), 0))

    found = ww.price(STOCK, ww.Contract(note), n_paths=4096, rng=rng)
    early = 100 * np.exp(0.02**0.5 * rng.standard_normal(400_000) - 0.01)
    assert_mean(np.sqrt(np.maximum(early - 70, 0)) * early, found, power=1)


@pytest.mark.parametrize("scale", [1e-12, 1e-8, 1, 1e8])
def test_theta_does_not_depend_on_the_scale(scale, seed):
    risk = ww.greeks(ww.Brownian(vol=scale), ww.DigitalCall(scale / 10), 1.0, rng=seed)
    assert_close(risk.theta, -0.05 * norm.pdf(0.1), power=1e-5)


def test_conditioning_that_fails_its_check_is_not_used(monkeypatch, seed):
    monkeypatch.setattr(pieces.Term, "exact", property(lambda term: term.value * (1 + 1e-15)))
    monkeypatch.setattr(pieces.Term, "extreme", lambda term, other, sign: term.scaled(1.01))
    model = ww.BlackScholes(spot=[100, 95], rate=0, vol=0.25, correlation=0.5)
    found = ww.price(model, best_performer(1), n_paths=2**14, rng=seed)
    assert re.search("conditional Monte Carlo.*failed its check", found.explain())
    assert_close(found, 95 + black(100, 95, 0.25**2 / 2), power=0.2)


# Bumps.

BEATS = {
    "contract": paid(lambda s: 1.0 * (s[0] > s[1])),
    "ratio": paid(lambda s: 1.0 * (s[0] / s[1] > 1)),
    "argmax": paid(lambda s: 1 - s.argmax()),
    "basket": ww.Basket(ww.DigitalCall(0), [1, -1]),
    "paths": ww.PathPayoff(lambda t, x: 1.0 * (x[:, 1, 0] > x[:, 1, 1]), dates=[1]),
}


@pytest.mark.parametrize(("name", "correlation"), list(product(BEATS, [0.99, 0.999])))
def test_bumps_are_as_narrow_as_a_spread_of_close_assets(name, correlation, seed):
    risk = ww.greeks(pair(correlation), BEATS[name], 1.0, n_paths=4096, rng=seed)
    spread = 0.2 * np.sqrt(2 - 2 * correlation)
    delta = norm.pdf(0) / (100 * spread)
    assert_close(risk.delta, np.array([delta, -delta]), power=delta / 15)
    assert "failed" not in risk.delta.explain()


def test_the_gamma_of_a_spread_of_close_assets(seed):
    risk = ww.greeks(pair(0.9999), ww.Basket(ww.Call(0), [1, -1]), 1.0, n_paths=4096, rng=seed)
    assert_close(risk.gamma, 1.41047 * np.array([[1, -1], [-1, 1]]), power=0.005, slack=1e-5)


def test_bumps_are_narrow_where_tests_of_close_assets_are_joined(seed):
    """All three end above a level. Each has a third of the delta, where wide bumps show a half."""
    level, own = 100 * np.exp(-0.22), 0.01  # one deviation down; and each one's own share of noise
    model = ww.BlackScholes(spot=[100] * 3, rate=0, vol=0.2, correlation=1 - own**2)
    all_above = paid(lambda s: (s[0] > level) & (s[1] > level) & (s[2] > level))
    risk = ww.greeks(model, all_above, ww.Grid(1, 1), points="random", n_paths=2**22, rng=seed)
    assert_close(risk.delta, norm.pdf(1) / 20 / 3, power=2.5e-4, slack=5e-5)


def test_a_figure_of_zero_fails_no_check():
    moves = ww.Contract(lambda path: path.pay(1, 430 * abs(path.at(1) - path.at(0.6667))))
    for seed in range(4):
        risk = ww.greeks(ww.Brownian(drift=9.8e-5, vol=6.7e-4), moves, n_paths=4096, rng=seed)
        assert abs(risk.theta.value) < 1e-6
        assert "failed" not in risk.explain()


def test_a_basket_of_close_assets_keeps_its_wide_bumps(seed):
    model = ww.LocalVol(spot=[100, 100], rate=0, vol=0.2, correlation=0.9999)
    risk = ww.greeks(model, paid(lambda s: s.mean() > 100), ww.Grid(1, 1), n_paths=2**14, rng=seed)
    assert_close(risk.delta, np.full(2, norm.pdf(0.1) / 40), power=4e-4)


def test_bumps_that_fail_their_check_are_narrowed(monkeypatch, seed):
    monkeypatch.setattr(bumps, "shares_read", lambda compiled: np.ones(2))
    delta = ww.greeks(pair(0.9999), BEATS["paths"], 1.0, n_paths=4096, rng=seed).delta
    assert re.search("size of bump.*failed its check", delta.explain())
    assert_close(delta, np.array([1.41047, -1.41047]), power=0.15)


def test_rounding_fails_no_check(seed):
    gamma = ww.greeks(ww.Brownian(start=1e9, vol=1e-3), ww.Call(1e9), 1.0, rng=seed).gamma
    assert_close(gamma, norm.pdf(0) / 1e-3, power=2)
    assert "failed" not in gamma.explain()


def test_a_gamma_of_exactly_zero():
    model = ww.Diffusion(start=-75, drift=lambda t, x: -1.5 * x, vol=140, rate=0.048)
    both = ww.Contract(lambda path: path.pay(1, path.at(0.55) + path.at(1)))
    assert abs(ww.greeks(model, both, n_paths=2048, rng=0).gamma.value) < 1e-12


# Adjoints.


def tethered():
    """The model that the manual adds."""
    page = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text(encoding="utf-8")
    (code,) = (block for block in page.split("```") if "class Tethered" in block)
    exec(code.removeprefix("python").partition("\nmodel = ")[0], names := {"__name__": __name__})
    return names["Tethered"]


@pytest.mark.parametrize("claimed", [set(), {"vol", "pull"}])
def test_an_argument_that_a_model_does_not_differentiate_is_bumped(claimed, seed):
    @dataclass(frozen=True, kw_only=True)
    class Claiming(tethered()):
        def _describe(self):
            return replace(super()._describe(), differentiated=frozenset(claimed))

    risk = ww.greeks(Claiming(start=0, pull=2, vol=1), ww.Call(0), 1.0, n_paths=4096, rng=seed)
    found = risk.by_parameter["pull"]
    call = lambda x: np.maximum(x, 0)  # noqa: E731
    up, down = (backwards(call, 1, lambda x, p=p: -p * np.tanh(x), 0, 6, 0) for p in (2.01, 1.99))
    assert_close(found, (up - down) / 0.02, power=0.004)
    assert ("failed its check" in risk.price.explain()) == bool(claimed)


@pytest.mark.parametrize("assets", [1, 3])
def test_an_adjoint_that_fails_its_check_is_not_used(assets, monkeypatch, seed):
    wrong = lambda node, adjoint: [1.1 * adjoint * node]  # noqa: E731
    monkeypatch.setitem(adjoints.RULES, operations.EXP, wrong)
    model = ww.LocalVol(spot=[100] * assets, rate=0, vol=0.2)
    payoff, terms = paid(lambda s: np.maximum(s - 100, 0).sum()), {"n_paths": 2048, "rng": seed}
    found = ww.greeks(model, payoff, **terms).delta
    if assets > 1:
        found = ww.hedge(model, payoff, **terms).ratio
    assert re.search("adjoint.*failed its check", found.explain())
    assert_close(found, np.full(assets, ndtr(0.1)), power=0.011)


def test_greeks_of_a_correlated_system_with_one_asset(seed):
    def sabr(beta):
        def vol(t, x):
            return [x[1] * np.maximum(x[0], 0) ** beta, 0.4 * x[1]]

        return ww.Diffusion(start=[100, 0.2], drift=0, vol=vol, correlation=-0.5, assets=1)

    risk = ww.greeks(sabr(1), ww.Call(100), 1.0, n_paths=4096, rng=seed)

    def hagan(spot=100, alpha=0.2, rho=-0.5):
        """Hagan, Kumar, Lesniewski and Woodward's implied vol (2002), for a beta of 1."""
        z = 0.4 / alpha * np.log(spot / 100)
        vol = alpha * (1 - rho * z / 2) * (1 + rho * 0.1 * alpha + (2 - 3 * rho**2) * 0.16 / 24)
        return black(spot, 100, vol**2)

    assert_close(risk.delta, (hagan(100.01) - hagan(99.99)) / 0.02, power=0.01, slack=0.002)
    by_rho = (hagan(rho=-0.49) - hagan(rho=-0.51)) / 0.02
    found = risk.by_parameter["correlation"]
    assert_close(found, by_rho * (1 - np.eye(2)), power=0.15, slack=0.02)


# Rules.


def test_no_two_purposes_share_a_key():
    numbers = [(), *((k,) for k in range(20)), *product(range(4), repeat=2)]
    keys = [subkey(key, purpose, *own) for key, purpose, own in product((0, 1), Purpose, numbers)]
    assert len({*keys, 0, 1}) == len(keys) + 2


def callable_note(path):
    for t in (0.25, 0.5, 0.75, 1):
        path.pay(t, 1.1 * (path.at(t) >= 92))
        if t < 1:
            path.offer(t, 100, to="issuer")
    path.pay(1, np.where(path.at(1) < 81, path.at(1), 100))


HESTON = ww.Heston(spot=100, rate=0.05, v0=0.04, kappa=1.5, theta=0.04, vol_of_vol=0.7, rho=-0.7)
# The right answers are from finite differences on two meshes. Each has the most for its error.
RULED = {
    "callable": (
        (
            ww.BlackScholes(spot=100, rate=0.04, vol=0.17, dividend=0.017),
            ww.Contract(callable_note),
        ),
        {},
        {"rho": (-49.120, 2.5)},
    ),
    "put": (
        (ww.BlackScholes(spot=84, rate=0.06, vol=0.2), ww.Put(100), 1.0),
        {"estimator": ww.Regression()},
        {"vega": (8.12, 1.2), "rho": (-8.76, 1.2)},
    ),
    "heston": (
        (HESTON, ww.Put(100), 1.0),
        {"exercise": [0.25, 0.5, 0.75]},
        {"gamma": (0.02312, 0.004)},
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", RULED)
def test_greeks_under_a_fitted_rule(name, seed):
    job, terms, right = RULED[name]
    risk = ww.greeks(*job, rule=ww.optimal_stopping(*job, rng=seed, **terms).rule, rng=seed)
    for member, (truth, power) in right.items():
        assert_close(getattr(risk, member), truth, power=power)


def test_a_rate_does_not_flip_a_fitted_rule(seed):
    job = (*RULED["callable"][0], ww.Grid(1, 4))
    best = ww.optimal_stopping(*job, estimator=ww.Regression(n_paths=8192), rng=seed)
    assert_close(ww.greeks(*job, rule=best.rule, n_paths=2**14, rng=seed).rho, -49.120, power=1.5)


def test_a_bermudan_holder_of_fbm_sees_the_whole_past(seed):
    terms = {"exercise": [1], "estimator": ww.Regression(n_paths=8192), "n_paths": 4096}
    best = ww.optimal_stopping(
        ww.FractionalBrownian(hurst=0.1), ww.Identity(), 2, rng=seed, **terms
    )
    low, high = best.interval(0.9999)
    assert not best.continuous
    assert 0.2 < low < 0.22627 < high  # Gripenberg and Norros's prediction (1996) gives that


# Clocks.


def backwards(payoff, vol, drift, rate, reach, start):
    """The value over a year, by Crank and Nicolson's scheme, within this reach of the start."""
    x = start + np.linspace(-reach, reach, 25_601)
    gap, steps = x[1] - x[0], 200
    spread, pull = (vol(x) if callable(vol) else vol) ** 2 / (2 * gap**2), drift(x) / (2 * gap)
    bands = np.array(
        [np.roll(spread + pull, 1), -2 * spread - rate + 0 * x, np.roll(spread - pull, -1)]
    )
    bands[0, :2] = bands[2, -2:] = bands[1, [0, -1]] = 0
    values = payoff(x)
    for step in range(steps):
        implicit = 1 if step < 4 else 1 / 2  # the first steps damp the kink
        solved = solve_banded((1, 1), np.eye(3)[:, 1:2] - implicit / steps * bands, values)
        values = (solved - (1 - implicit) * values) / implicit
    return values[len(x) // 2]


def rough_market(low, high, gap):
    spots = np.arange(80, 120.01, gap)
    vols = np.where(np.arange(len(spots)) % 2, high, low)
    truth = backwards(
        lambda s: np.maximum(100 - s, 0),
        lambda s: s * np.interp(s, spots, vols),
        lambda s: 0.02 * s,
        0.02,
        80,
        100,
    )
    return ww.Surface([1], spots, [vols]), truth


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("low", [0.1, 0.17])
def test_long_steps_are_right_on_a_rough_vol(low, as_function, seed):
    table, truth = rough_market(low, 0.4 - low, 0.25)
    vol = (lambda t, s: np.interp(s, table.spots, table.values[0])) if as_function else table
    model = ww.LocalVol(spot=100, rate=0.02, vol=vol)
    found = ww.price(model, ww.Put(100), 1, n_paths=2**14, rng=seed)
    assert "long steps" in found.explain().splitlines()[0]
    assert_close(found, truth, power=0.01, slack=0.003)  # for the error of `truth`


# A barrier that no path reaches makes the paths take Euler's steps.
WATCHED_PUT = ww.KnockOut(ww.Put(100), lower=1)


@pytest.mark.parametrize("as_function", [False, True])
def test_a_very_rough_vol_warns_and_its_error_holds(as_function, seed):
    table, truth = rough_market(0.1, 0.3, 0.25)
    assert truth == pytest.approx(5.852, abs=0.01)
    vol = (lambda t, s: np.interp(s, table.spots, table.values[0])) if as_function else table
    with pytest.warns(ww.AccuracyWarning, match="Smooth vol"):
        found = ww.price(ww.LocalVol(spot=100, rate=0.02, vol=vol), WATCHED_PUT, 1, n_paths=4096)
    assert abs(found.value - truth) < 2.5 * found.stderr < 4


def test_the_error_of_a_noisy_table_holds(seed):
    table, truth = rough_market(0.17, 0.23, 0.25)
    model = ww.LocalVol(spot=100, rate=0.02, vol=table)
    found = ww.price(model, WATCHED_PUT, 1.0, n_paths=2**14, rng=seed)
    assert found.value - truth > 0.04  # which the sample's own error would not cover
    assert_close(found, truth, power=0.15)
    assert "vol varies within a step" in found.explain()


@pytest.mark.usefixtures("sampling")
def test_a_tol_leaves_room_for_a_noisy_table_or_warns(seed):
    table, truth = rough_market(0.19, 0.21, 0.25)
    job = (ww.LocalVol(spot=100, rate=0.02, vol=table), WATCHED_PUT, 1.0)
    assert_close(ww.price(*job, tol=0.02, rng=seed), truth, power=0.02)
    with pytest.warns(ww.AccuracyWarning, match="Smooth vol"):
        assert ww.price(*job, tol=0.008, rng=seed).stderr > 0.008


@pytest.mark.long
def test_the_interval_of_a_rough_table_holds(seed):
    table, truth = rough_market(0.1, 0.3, 0.25)
    job = (ww.LocalVol(spot=100, rate=0.02, vol=table), ww.Put(100), 1.0)
    with pytest.warns(ww.AccuracyWarning, match="Smooth vol"):
        fitted = ww.optimal_stopping(*job, earliest=1, estimator=ww.Regression(), rng=seed)
    for best in (fitted, ww.optimal_stopping(*job, earliest=1)):
        assert best.interval()[0] < truth < best.interval()[1]


@pytest.mark.filterwarnings("ignore:The (price|value) barely settles")
@pytest.mark.filterwarnings("ignore:The clocks converge")
@pytest.mark.parametrize(
    "verb", [ww.price, pytest.param(ww.optimal_stopping, marks=pytest.mark.long)]
)
def test_a_vol_that_no_clock_resolves_warns(verb):
    model = ww.Diffusion(start=0, drift=0, vol=lambda t, x: 0.1**0.5 * (1 - t) ** -0.45)
    with pytest.warns(ww.AccuracyWarning, match="within an instant"):
        verb(model, ww.Call(0), 1.0, n_paths=256)


@pytest.mark.long
def test_changes_that_grow_at_first_and_then_shrink_have_not_stalled():
    """These are the changes in a continuous Asian's theta, and then ones that do stall."""
    changes = np.array([[0.0066, 0.0275, 0.0185, 0.0103], [0.0275, 0.0262, 0.0251, 0.0238]]).T
    to_come = stalled_changes(changes, np.full(changes.shape, 2e-4))
    assert to_come[0] == 0
    assert to_come[1] > 0.1


def test_changes_that_barely_shrink_warn(seed):
    product = ww.PathPayoff(lambda t, x: np.prod(1 + 0.5 * np.diff(x), axis=1))
    with pytest.warns(ww.AccuracyWarning, match="barely settles"):
        found = ww.price(ww.FractionalBrownian(hurst=0.55), product, 1.0, rng=seed)
    assert abs(found.value - np.exp(1 / 8)) < SIGMAS * found.stderr


@pytest.mark.parametrize("rest", [0, 1, 100])
def test_a_date_that_a_path_payoff_hides_warns(rest, seed):
    def early_call(times, values):
        week = values[:, np.abs(times[0] - 1 / 52).argmin()]
        return np.maximum(week - 100, 0) + rest * values[:, -1] / 100

    with pytest.warns(ww.AccuracyWarning, match="dates="):
        found = ww.price(STOCK, ww.PathPayoff(early_call), 5.0, n_paths=1024, rng=seed)
    assert abs(found.value - rest - black(100, 100, 0.04 / 52)) < 2 * found.stderr


def test_a_hidden_date_that_only_the_last_level_sees_is_within_the_error(seed):
    def forward_start(times, values):
        return np.maximum(values[:, -1] - values[:, np.abs(times[0] - 1 / 52).argmin()], 0)

    with pytest.warns(ww.AccuracyWarning, match="dates="):
        found = ww.price(STOCK, ww.PathPayoff(forward_start), 5.0, rng=seed)
    assert abs(found.value - black(100, 100, 0.04 * (5 - 1 / 52))) < SIGMAS * found.stderr


def cycle(t, x):
    return np.cos(2 * np.pi * 64 * t)


@pytest.mark.parametrize(
    ("terms", "truth"),
    [
        ({"drift": cycle, "vol": 1}, 1),
        ({"drift": 0, "vol": lambda t, x: 1 + cycle(t, x) / 2}, 1.125),
        ({"drift": 0, "vol": 1, "rate": lambda t, x: 0.5 + cycle(t, x) / 2}, np.exp(-0.5)),
    ],
)
def test_a_cycle_that_keeps_time_with_the_clocks_warns(terms, truth, seed):
    with pytest.warns(ww.AccuracyWarning):
        found = ww.price(ww.Diffusion(start=0, **terms), SQUARE, 1.0, n_paths=4096, rng=seed)
    assert abs(found.value - truth) < SIGMAS * found.stderr


@pytest.mark.parametrize(
    "terms",
    [
        {"start": 0, "drift": lambda t, x: -52 * x, "vol": 104**0.5},
        {"start": 0, "drift": lambda t, x: -600 * x, "vol": 1200**0.5},
        {"start": 0, "drift": lambda t, x: -100 * t * x, "vol": lambda t, x: np.sqrt(200 * t)},
        {"start": 0, "drift": lambda t, x: -400 * (t > 0.9) * x, "vol": 800**0.5},
        {"start": [0, 0], "drift": lambda t, x: [40 * x[1], -40 * x[0]], "vol": 1, "assets": 1},
    ],
)
def test_a_stiff_drift_gets_steps_that_follow_it(terms, seed):
    found = ww.price(ww.Diffusion(**terms), SQUARE, 1.0, n_paths=4096, rng=seed)
    assert_close(found, 1, power=0.06)


@pytest.mark.usefixtures("sampling")
def test_a_drift_too_stiff_for_any_clock_is_refused():
    with pytest.raises(ValueError, match="drift acts so quickly"):
        ww.price(ww.Diffusion(start=0, drift=lambda t, x: -1e7 * x, vol=1), SQUARE, 1.0)
