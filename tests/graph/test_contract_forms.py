"""Each NumPy form that a contract accepts means what it does in NumPy."""

import pickle
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pytest
from oracles import assert_close, assert_mean, black
from scipy.special import erf, erfc, ndtr

import wienerwalk as ww
from wienerwalk._graph.tracing.array_functions import _exchanges
from wienerwalk._run.compiled import compile_problem
from wienerwalk._run.problems import Problem

DATES = [1, 2, 3, 4]
TRIO = ww.BlackScholes(spot=[100, 100, 100], rate=0, vol=0.2)
STOCK = ww.BlackScholes(spot=100, rate=0, vol=0.2)
COUPONS, LEVELS = np.array([0, 1.5, 4, 9]), [85, 100, 120]
MIXED = np.array([1, 10, 100])


def masked(x):
    x[x.min(axis=1) < 90] = 0
    return x[0].sum() + x[:, 1].sum()


def masked_by_column(x):
    x[1:, x[0] < 95] = 7
    x[x.max(axis=1) > 130] = [1, 2, 3]
    return (x @ MIXED).sum()


def himalaya(x):
    alive, total = np.ones_like(x[0]), 0
    for row in x[:3]:
        best = np.argmax(row * alive)
        total += row[best]
        alive[best] = 0
    return total


def in_place(x):
    y = x[0].copy()
    np.multiply(y, 2, out=y, where=x[1] > 100)
    np.clip(y, 90, 200, out=y)
    y.sort()
    kept = low = y[0]
    low += 1
    return y @ MIXED + kept - low


class Schedule:
    coupons = (0, 2, 5, 11)

    def __call__(self, x):
        return self.paid(np.sum(x[0] > 100))

    def paid(self, count):
        return self.coupons[count]


FORMS = [
    masked,
    masked_by_column,
    himalaya,
    in_place,
    Schedule(),
    partial(lambda table, x: table[x[0].argmax()], COUPONS),
    lambda x: -np.diff(np.cumprod(x[:, 0] < 110)).sum(),
    lambda x: np.minimum(np.nan_to_num(1 / np.maximum(x[0, 0] - 100, 0), posinf=0), 5),
    lambda x: np.nan_to_num(np.sqrt(x[0] - 100), nan=-1).sum(),
    lambda x: (np.clip(x / 100 - 1, 0, 0.5) // 0.1).sum(),
    lambda x: (np.clip(x / 100 - 1, -0.3, 0.3) % -0.1).sum() + (x % 7).sum(),
    lambda x: np.round(x[0], -1) @ MIXED + x[1].round(1).sum(),
    lambda x: x[1][np.argmin(x[0])] + x[2, x[1].argmax()],
    lambda x: x[:, np.argmin(x[0])].sum() + x.argmax() + x.ravel()[np.argmin(x)],
    lambda x: x.argmin(axis=1) @ COUPONS + x.argmax(axis=0, keepdims=True).sum(),
    lambda x: x[np.argmax(x[:, 0] > 100), np.argmin(x[0])],
    lambda x: x[1][np.argsort(x[0])] @ MIXED + x[2][x[0].argsort()[::-1][:2]].sum(),
    lambda x: np.argsort(np.minimum(x[0], 100), kind="stable") @ MIXED,
    lambda x: np.take_along_axis(x, np.argsort(x, axis=0), axis=0)[1] @ MIXED,
    lambda x: x[np.arange(4), x.argmin(axis=1)] @ COUPONS,
    lambda x: x[np.sum(x[0] > 100), 0] + x[-1 - np.sum(x[0] > 100), 1],
    lambda x: COUPONS[np.sum(x[0] > 100)] + [3, 1, 4, 1][np.count_nonzero(x[1] > 90)],
    lambda x: COUPONS[(x > 100).sum(axis=1)].sum() + np.outer(COUPONS, MIXED)[1, x[0].argmin()],
    lambda x: COUPONS[np.clip(x[0, 0] // 40, 0, 3).astype(int)],
    lambda x: np.take(COUPONS, (x[0] > 100).sum()) + np.choose(x[0].argmin(), [x[1, 0], 2, 5]),
    lambda x: COUPONS.take((x > 100).sum(), mode="clip") + x.take(x[0].argmax(), axis=1).sum(),
    lambda x: COUPONS[np.searchsorted(LEVELS, np.clip(x[0], 85, 120))] @ MIXED,
    lambda x: np.array(LEVELS).searchsorted(np.clip(x[0, 0], 85, 120), side="right"),
    lambda x: np.digitize(np.clip(x[0], 85, 120), LEVELS) @ MIXED,
    lambda x: np.digitize(np.clip(x[0], 85, 120), LEVELS[::-1], right=True) @ MIXED,
    lambda x: np.percentile(x, 30) + np.percentile(x, [10, 75], axis=0)[1] @ MIXED,
    lambda x: np.quantile(x, 0.6, axis=1, method="lower") @ COUPONS,
    lambda x: np.median(x) + np.median(x, axis=1) @ COUPONS + np.sort(x, axis=0)[2] @ MIXED,
    lambda x: np.fmax(x[0], 100).sum() + np.fmin(np.log(x[1] - 100), 2).sum(),
    lambda x: np.isclose(x[0], x[0].max(), rtol=0.05) @ MIXED,
    lambda x: np.maximum.reduce([x[0, 0], x[1, 1], 100]) + np.minimum.reduce([x[0], x[1]])[0],
    lambda x: np.max([x[0, 0] - 100, 0]) + (np.array([x[0, 0], x[0, 1]]) > 100).sum(),
    lambda x: np.sum(x, where=x > 100) + x.min(where=x > 100, initial=500),
    lambda x: x.mean(where=x >= x[0, 0]) + np.prod(x[0] / 100, where=x[1] < 100),
    lambda x: np.sum(COUPONS, where=x[:, 0] > 100) + np.all(x[0] > 95, where=x[1] > 100),
    lambda x: np.average(x[0], weights=x[1]) + np.average(x, 0, weights=x[:, 0]) @ MIXED,
    lambda x: ndtr(x[0] / 20 - 5) @ MIXED + erf(x[1, 0] / 20 - 5) + erfc(x[1, 1] / 50),
    lambda x: x[0, 0] * np.ones_like(x[0, 1]) + np.full_like(x[0], 2) @ x[1],
    lambda x: np.sum(np.zeros_like(x[0] > 0) | (x[1] > 100) & ~np.zeros_like(x[0], dtype=bool)),
    lambda x: np.polyval([1, 2, 3], x[0, 0]),
    lambda x: (x > 100).mean() + np.std(x) + x.var(axis=0) @ MIXED,
]


@pytest.mark.parametrize("form", FORMS)
def test_the_engine_gives_what_numpy_does(form):
    contract = ww.Contract(lambda path: path.pay(4, form(path.at(DATES))))
    clock = ww.Grid(4, 4)
    problem = Problem.check(TRIO, contract, 4, clock=clock)
    assert "Checked" in problem.traits.notes[0]
    compiled = compile_problem(problem, clock)
    paths = compiled.record(compiled.draw(), 0, 0, 200, 1, outputs=compiled.coordinates)
    with np.errstate(all="ignore"):
        expected = [form(100 * np.exp(x[1:])) for x in paths.stack(compiled.coordinates)]
    assert np.ptp(expected) > 0
    assert paths.rewards[:, -1] == pytest.approx(expected, rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("count", range(1, 20))
def test_the_sorting_network_sorts(count, rng):
    rows = rng.permuted(np.tile(np.arange(count), (200, 1)), axis=1)
    for i, j in _exchanges(count):
        rows[:, [i, j]] = np.sort(rows[:, [i, j]])
    assert (rows == np.arange(count)).all()


def test_a_median_of_ten_times_the_dates_takes_far_fewer_than_a_hundred_times_the_work():
    assert len([*_exchanges(250)]) < 30 * len([*_exchanges(25)])


def paid(formula, model=STOCK, **terms):
    return ww.price(model, ww.Contract(lambda path: path.pay(1, formula(path.at(1)))), **terms)


def test_a_tie_with_a_cap_survives_the_functions_of_both(seed):
    caps = np.linspace(1.05, 1.4, 60)  # NumPy and the C library round some of these differently
    forms = [
        lambda s: np.log(np.minimum(s / 100, caps)) >= np.log(caps),
        lambda s: np.exp(np.minimum(s / 100, caps)) == np.exp(caps),
        lambda s: np.tanh(np.minimum(s, 100 * caps) / 100) >= np.tanh(100 * caps / 100),
    ]
    terms = {"n_paths": 512, "rng": seed}
    plain = paid(lambda s: np.sum(s / 100 >= caps), **terms)
    assert plain.value > 4
    for form in forms:
        assert paid(lambda s: form(s).sum(), **terms).value == plain.value  # noqa: B023
    state = ww.StatePayoff(
        lambda t, s: sum(np.exp(np.minimum(s / 100, c)) >= np.exp(c) for c in caps)
    )
    assert ww.price(STOCK, state, 1.0, **terms).value == pytest.approx(plain.value)
    one = paid(lambda s: np.log(np.minimum(s / 100, 1.2)) >= np.log(1.2), tol=1e-4, rng=seed)
    assert_close(one, ndtr(-np.log(1.2) / 0.2 - 0.1), power=1e-4)


def test_a_sum_of_conditions_is_a_count_to_look_up(seed):
    found = paid(lambda s: COUPONS[(s > 100) + (s > 0)], tol=0.01, rng=seed)
    assert_close(found, 1.5 + 2.5 * ndtr(-0.1), power=0.01)


def test_a_decimal_is_a_number(seed):
    found = paid(lambda s: Decimal("1.5") * np.maximum(s - Decimal(100), 0), tol=1e-4, rng=seed)
    assert_close(found, 1.5 * black(100, 100, 0.04), power=1e-4)


def test_an_index_beyond_its_table_is_an_error():
    with pytest.raises(ValueError, match="not finite"):
        paid(lambda s: COUPONS[:3][np.sum(s > 100)], TRIO, n_paths=256)


def test_a_look_up_in_a_function_with_no_source_shows_the_fix():
    with pytest.raises(TypeError, match=r"np.choose\(index, table\)"):
        paid(eval("lambda s: [1, 2][1 * (s > 100)]"))


SPOTS, WEIGHTS = pd.Series({"A": 100, "B": 50}), pd.Series({"B": 1, "A": 0})
STILL = [
    ww.BlackScholes(spot=SPOTS, rate=0, vol=0),
    ww.Diffusion(start=SPOTS, drift=0, vol=0),
]


@pytest.mark.parametrize("model", STILL, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize(
    "formula",
    [
        lambda s: s["B"],
        lambda s: (2 * s)[["B", "A"]][0] / 2,
        lambda s: np.stack([s, s])[:, "B"].mean(),
        lambda s: s.dot(WEIGHTS),
        lambda s: np.dot(WEIGHTS, s),
        lambda s: np.average(s, weights=WEIGHTS),
        lambda s: s[WEIGHTS > 0].sum(),
        lambda s: s.sum(where=WEIGHTS > 0),
        lambda s: np.stack([s, WEIGHTS]).prod(axis=0).sum(),
        lambda s: WEIGHTS.sort_index() @ s,
        lambda s: 50 * WEIGHTS[s.argmin()],
    ],
)
def test_labels_pick_the_right_asset(formula, model):
    assert paid(formula, model, n_paths=2).value == 50


@pytest.mark.parametrize(
    ("formula", "fix"),
    [
        (lambda s: WEIGHTS @ s, "values @ weights"),
        (lambda s: WEIGHTS.dot(s), "values @ weights"),
        (lambda s: WEIGHTS.mul(s).sum(), "values @ weights"),
        (lambda s: s[::-1]["B"], "label first"),
        (lambda s: np.sort(s)["B"], "label first"),
        (lambda s: s["C"], "They are"),
    ],
)
def test_labels_that_would_pick_the_wrong_asset_are_refused(formula, fix):
    with pytest.raises((TypeError, ValueError), match=fix):
        paid(formula, STILL[0])


def test_a_labelled_diffusion_pairs_by_label(seed):
    basket = ww.Basket(ww.Identity(), WEIGHTS)
    assert ww.price(STILL[1], basket, 1.0, n_paths=2).value == 50
    history = pd.DataFrame({"B": [50, 40], "A": [100, 90]}, index=[0, 0.5])
    assert ww.price(STILL[1], basket, 1.0, history=history, n_paths=2).value == 40
    for vol in (lambda t, x: x * WEIGHTS / 5, lambda t, x: 10 * WEIGHTS, lambda t, x: [0, x["B"]]):
        values = ww.simulate(ww.Diffusion(start=SPOTS, drift=0, vol=vol), ww.Grid(1, 1), rng=seed)
        assert list(values.values[:, -1].std(axis=0) > 5) == [False, True]
    with pytest.raises(TypeError, match="values @ weights"):
        ww.simulate(ww.Diffusion(start=SPOTS, drift=0, vol=lambda t, x: [WEIGHTS @ x, 0]), 1.0)


def two_faced(path):
    """Its trace pays nothing for the call, since a traced value is no float."""
    value = path.at(0.5)
    path.pay(0.25, 1)
    path.end(0.75, max(value - 100, 0) if isinstance(value, float) else 0, when=value > 0)
    path.pay(1, 1000)


def test_a_trace_that_fails_its_check_gives_way_to_the_function_itself(seed):
    model, contract = ww.BlackScholes(spot=100, rate=0.1, vol=0.2), ww.Contract(two_faced)
    call = np.exp(-0.075) * black(100 * np.exp(0.05), 100, 0.02)
    found = ww.greeks(model, contract, n_paths=1024, rng=seed)
    assert_close(found.price, call + np.exp(-0.025), power=0.5)
    assert_close(found.delta, np.exp(-0.025) * ndtr(0.06 / 0.02**0.5), power=0.01)
    assert "failed its check" in found.explain()
    assert "path.end(0.75" in found.explain()
    assert pickle.loads(pickle.dumps(found)).price == found.price
    late = ww.price(model, contract, history=([0, 0.5, 0.6], [100, 110, 90]), n_paths=2)
    assert late.value == pytest.approx(10 * np.exp(-0.015))


def test_with_offers_such_a_trace_warns(seed):
    def offered(path):
        path.offer(0.2, 1)
        two_faced(path)

    with pytest.warns(ww.AccuracyWarning, match="other amounts on plain numbers"):
        ww.optimal_stopping(STOCK, ww.Contract(offered), n_paths=512, rng=seed)


def test_a_function_that_cannot_be_run_again_keeps_its_trace(rng):
    strikes = iter([100])
    once = paid(lambda s: np.maximum(s - next(strikes), 0), n_paths=4096, rng=rng)
    assert_close(once, black(100, 100, 0.04), power=0.01)
    assert "could not be compared" in once.explain()
    assert "could not be compared" in paid(lambda s: s + rng.random(), n_paths=2).explain()


def test_a_function_that_changes_its_terms_keeps_its_first_trace(rng):
    strike = np.array([1.0])

    def call(s):
        strike[:] *= 100
        return np.maximum(s - strike[0], 0)

    assert_close(paid(call, n_paths=4096, rng=rng), black(100, 100, 0.04), power=0.01)


@pytest.mark.parametrize("count", [np.sum, lambda tests: np.array(tests).sum(), sum])
def test_a_list_of_conditions_is_counted(count, rng):
    found = paid(lambda s: count([s[0] > 100, s[1] > 100]), TRIO, n_paths=4096, rng=rng)
    assert_close(found, 2 * ndtr(-0.1), power=0.02)
    assert "Checked: the contract's trace" in found.explain()


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_table_with_keys_is_looked_up_by_key(kind, rng):
    table, up = kind({3: 10.0, 1: 0.0, 2: 4.0}), ndtr(-0.1)
    found = paid(lambda s: table[1 + (s[0] > 100) + (s[1] > 100)], TRIO, n_paths=4096, rng=rng)
    assert_close(found, 10 * up**2 + 8 * up * (1 - up), power=0.1)
    assert "Checked: the contract's trace" in found.explain()


@pytest.mark.parametrize(
    "formula",
    [
        lambda s: s[WEIGHTS.index] @ WEIGHTS,
        lambda s: np.dot(WEIGHTS, s[::-1]),
        lambda s: np.array([s, s]).mean(axis=0) @ WEIGHTS,
    ],
)
def test_weights_are_not_paired_with_the_wrong_assets(formula):
    with pytest.raises(TypeError, match="order"):
        paid(formula, ww.BlackScholes(spot=SPOTS, rate=0, vol=0.2))


def test_a_table_has_its_rows_paired_by_label(rng):
    model = ww.BlackScholes(spot=SPOTS, rate=0, vol=0.2)
    found = paid(lambda s: (s @ WEIGHTS.to_frame("basket")).sum(), model, n_paths=4096, rng=rng)
    assert_close(found, 50, power=0.1)


def test_a_mask_over_dates(rng):
    def note(path):
        x = path.at([1, 2, 3])
        x[x.min(axis=1) < 90] = 0
        path.pay(3, x[0].sum())

    first = 100 * np.exp(0.2 * rng.standard_normal((400_000, 3)) - 0.02)
    found = ww.price(TRIO, ww.Contract(note), n_paths=2**14, rng=rng)
    assert_mean(first.sum(axis=1) * (first.min(axis=1) >= 90), found, power=1)
