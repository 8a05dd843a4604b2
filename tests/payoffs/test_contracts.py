"""Contracts against plain NumPy, closed forms and the built-in payoffs."""

import inspect
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import FunctionType

import numba
import numpy as np
import pytest
from oracles import SIGMAS, assert_close, assert_mean
from scipy.stats import norm
from term_sheets import LAG, MONTHS, QUARTERS, SHEETS, autocall, phoenix

import wienerwalk as ww
from wienerwalk._graph.passes.scripts import Script
from wienerwalk._graph.tracing import traces
from wienerwalk._run.compiled import compile_problem
from wienerwalk._run.problems import Problem

RATE, VOL = 0.05, 0.25
STOCK = ww.BlackScholes(spot=100, rate=RATE, vol=VOL)
TRIO = ww.BlackScholes(spot=[100, 100, 100], rate=0.03, vol=0.25, correlation=0.5)


def simulated(flows, dates, past, now, spot, rng, n=100_000):
    """Samples of the price and its slope, by a wide bump of the spot after the `past` fixings."""
    steps = np.diff(dates[dates > now], prepend=now)
    noise = rng.standard_normal((n, len(steps))) * np.sqrt(steps)
    growth = np.exp(np.cumsum((RATE - VOL**2 / 2) * steps + VOL * noise, axis=1))

    def worth(start):
        due = flows(np.hstack([np.broadcast_to(past, (n, len(past))), start * growth]))
        return sum(math.exp(-RATE * (t - now)) * amounts for t, amounts in due if t >= now)

    return worth(spot), (worth(spot + 0.25) - worth(spot - 0.25)) / 0.5


@pytest.mark.parametrize("running", [False, True])
@pytest.mark.parametrize("name", SHEETS)
def test_term_sheets_agree_with_numpy(name, running, rng):
    contract, flows, dates = SHEETS[name]
    assert len(inspect.getsourcelines(contract)[0]) < 15
    now, spot, past, history = 0.0, 100, [100], None
    if running:  # just after a fixing, so that the phoenix's coupon is fixed and not yet paid
        now, spot, seen = 0.51, 93, dates[dates < 0.51]
        past = [100, *np.interp(seen, [0, 0.25, 0.5], [100, 84, 92])]
        history = ([0, *seen, now], [*past, spot])
    result = ww.hedge(STOCK, ww.Contract(contract), history=history, n_paths=100_000, rng=rng)
    prices, slopes = simulated(flows, dates, past, now, spot, rng)
    assert_mean(prices, result.price, power=0.06)
    assert_mean(slopes, result.ratio, power=0.03)


def test_reference_prices(seed):
    def positive_returns(path):
        fixings = np.array([path.at(k / 12) for k in range(13)])
        path.pay(1, sum(np.maximum(r, 0) for r in np.diff(fixings) / fixings[:-1]))

    for model, f, truth in ((TRIO, autocall, 88.940), (STOCK, positive_returns, 0.3536376)):
        found = ww.price(model, ww.Contract(f), tol=truth * 5e-4, rng=seed)
        assert_close(found, truth, power=truth * 1e-3, slack=truth * 2e-5)


@pytest.mark.parametrize("clock", [1.0, ww.Skeleton(1, level=2)])
def test_readings_are_the_payoffs_themselves(clock, seed):
    """A touch is 0 or 1 on each path, so its square is itself."""
    barrier, low = ww.KnockOut(ww.Cash(), lower=85), ww.Minimum(ww.Identity())
    for payoff, amount in (
        (barrier, lambda path: path.at(1, barrier) ** 2),
        (barrier, lambda path: path.at(1, low) > 85),
        (ww.Identity() - low, lambda path: path.at(1) - path.at(1, low)),
    ):
        contract = ww.Contract(lambda path, amount=amount: path.pay(1, amount(path)))
        own, built_in = (
            ww.price(STOCK, p, clock, n_paths=20_000, rng=seed) for p in (contract, payoff)
        )
        error = own.stderr + built_in.stderr
        assert abs(own.value - built_in.value) <= SIGMAS * error + 1e-9 < 0.06 * own.value


def test_a_barrier_that_a_contract_compares_with_sizes_the_hedge(seed):
    def near(path):
        path.pay(1, path.at(1, ww.Minimum(ww.Identity())) / path.at(0) > 0.995)

    truth = ww.optimal_stopping(STOCK, ww.KnockOut(ww.Cash(), lower=99.5), 1, earliest=1).ratio
    found = ww.hedge(STOCK, ww.Contract(near), tol=1e-3, rng=seed).ratio
    assert_close(found, truth.value, power=0.04 * truth.value)


def test_arithmetic_and_barriers_around_contracts(seed):
    coupons = ww.Contract(lambda path: [path.pay(t, 1) for t in QUARTERS] and None)
    worth = np.exp(-RATE * QUARTERS)
    found = ww.price(STOCK, 3 - 2 * coupons + coupons / 4, n_paths=2)
    assert (found.value, found.stderr) == (pytest.approx(3 * worth[-1] - 1.75 * worth.sum()), 0)

    options = {"n_paths": 40_000, "rng": seed}
    each = [ww.price(STOCK, ww.KnockOut(ww.Cash(), upper=120), t, **options) for t in QUARTERS]
    gated = ww.price(STOCK, ww.KnockOut(coupons, upper=120), **options)
    error = gated.stderr + sum(part.stderr for part in each)
    assert abs(gated.value - sum(part.value for part in each)) <= SIGMAS * error < 0.06


def test_past_flows_drop_out_and_ties_in_a_history_are_exact():
    def note(path):
        path.pay(0, 7)
        path.pay(0.5, path.at(0.25))
        path.end(0.6, 1000, when=path.at(0.25) <= 70.7)
        path.pay(1, 1)

    def worth(times, seen):
        return ww.price(STOCK, ww.Contract(note), history=(times, seen), n_paths=2).value

    for spot in np.linspace(60, 140, 20):  # whose logarithms round both ways
        assert worth([0, 0.25, 0.55], [100, 70.7, spot]) == pytest.approx(1000 * math.exp(-0.0025))
    assert worth([0, 0.25, 0.5], [100, 80, 90]) == pytest.approx(80 + math.exp(-0.025))
    assert worth([0, 0.25, 0.7], [100, 70.7, 90]) == 0
    with pytest.raises(ValueError, match=r"no observation at 0.25"):
        worth([0, 0.5], [100, 90])


@pytest.mark.long
def test_a_contract_is_replicated_until_it_ends(seed):
    result = ww.replicate(STOCK, ww.Contract(phoenix), n_paths=2000, rng=seed)
    paid, times = result.portfolio[:, -1] - result.errors, result.paths.times
    assert_mean(paid, result.price, power=0.5)
    assert result.errors.std() < paid.std() / 3
    called = result.paths.values[times == 0.25] >= 102
    assert not result.ratios[called[:, None] & (times >= 0.25)].any()
    assert result.clock.horizon == 1 + LAG


def test_a_lambda_reaches_an_executor_with_the_same_bits():
    contract = ww.Contract(lambda path: phoenix(path))
    problem = Problem.check(TRIO, contract, None, clock=None)
    assert repr(pickle.loads(pickle.dumps(problem)).payoff) == repr(contract)

    class Copying(ThreadPoolExecutor):
        def submit(self, *job):
            return super().submit(*pickle.loads(pickle.dumps(job)))

    with Copying(2) as pool:
        farmed = ww.hedge(TRIO, contract, n_paths=3000, rng=1, executor=pool)
    assert farmed == ww.hedge(TRIO, contract, n_paths=3000, rng=1, n_threads=1)


def test_work_and_memory_are_those_of_each_dates_own_statements():
    def daily(days):
        def contract(path):
            first, total = path.at(1 / 252), 0
            for day in range(2, days + 1):
                total += np.maximum(path.at(day / 252) - first * 1.0001**day, 0)
            path.pay(days / 252, total)

        problem = Problem.check(STOCK, ww.Contract(contract), None, clock=None)
        graph = compile_problem(problem, ww.Grid(problem.horizon, 1)).executable.graph
        (script,) = (r.fused for r in graph.recurrences.values() if type(r.fused) is Script)
        return script.width, max(len(day.orders) for day in script.timetable.days)

    assert daily(25) == daily(2520)


FORMULAS = [
    lambda x: np.sort(x[-1])[1] + np.median(x) + np.ptp(x[0]),
    lambda x: np.maximum.accumulate(x[:, 0]).sum() + np.cumsum(x, axis=0)[1, 2],
    lambda x: x.std() + np.var(x[:, 1], ddof=1) + np.prod(x[0] / 100),
    lambda x: x[1] @ [1, -2, 0.5] + np.dot([1, 2, 3], x[2]) + np.average(x[0], weights=[1, 2, 3]),
    lambda x: np.count_nonzero(x > 100) + (x > 95).all() + 2 * np.any(x[1] < 90) + 0.0,
    lambda x: np.select([x[0] > 110, x[0] > 90], [1, x[1]], 3).sum() + np.round(x[2, 2], 1),
    lambda x: np.stack([x[0, 0], x[1, 1], 100]).max() + np.concatenate([x[0], x[1]]).min(),
    lambda x: x[0, 0] // 7 + x[0, 1] % 3 + np.log1p(x[0, 2]) + abs(-x[1, 0]) ** 0.3,
    lambda x: (x / 3).astype(int).sum() + np.interp(x[1], [90, 110], [0, 1]).mean(),
    lambda x: np.mean([np.log(row) for row in x]) + np.log(np.array([x[0, 0], x[1, 1]])).sum(),
    lambda x: x.clip(95, 105).T[0].sum() + np.where((x[0] > 99) ^ ~(x[1] > 99), x[2], 0).sum(),
    lambda x: (x.__setitem__(x < 100, 0), x.__iadd__(1), x.max(axis=1).mean())[-1],
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_ordinary_numpy_means_what_it_does_on_numbers(formula, seed):
    dates, clock = [0.5, 1, 2], ww.Grid(2, 4)
    model = ww.BlackScholes(spot=[100, 100, 100], rate=0, vol=0.1)
    contract = ww.Contract(lambda path: path.pay(2, formula(path.at(dates))))
    fixings = ww.simulate(model, clock, n_paths=50, rng=seed).values[:, [1, 2, 4]]
    found = ww.price(model, contract, clock, n_paths=50, rng=seed)
    assert found.value == pytest.approx(np.mean([formula(x) for x in fixings]), rel=1e-9)


def test_adding_into_an_array_of_floats():
    def total(path):
        sums = np.zeros(3)
        sums += path.at(0)
        path.pay(0, sums.sum())

    assert ww.price(TRIO, ww.Contract(total), n_paths=2).value == 300


def steers(path):
    if path.at(1) > 100:
        path.pay(1, 1)


def aliased(path):
    sums = other = np.zeros(1)
    sums += path.at(1)
    path.pay(1, other[0])


def out_of_order(path):
    path.end(1, 1, when=path.at(1) > 100)
    path.pay(0.5, 1)


def late_coupon(path):
    path.pay(1, path.at(1))
    path.offer(0.5, 1)


def nobody(path):
    path.pay(1, path.choose(0.75, by="bank"))


def foresight(path):
    path.pay(1, path.choose(0.5, when=path.at(0.75) > 100))


def endless(path):
    while True:
        path.pay(1, 1)


floor = numba.vectorize(["float64(float64)"])(FunctionType((lambda x: x / 2).__code__, {}, "floor"))

MISTAKES = [
    (steers, "np.where", "if path.at"),
    (lambda path: path.pay(1, max(path.at(1), 0)), "np.maximum", "max(path"),
    (lambda path: path.pay(1, sorted([path.at(1), path.at(0.5)])[0]), "np.stack", "sorted(["),
    (lambda path: path.pay(1, np.minimum(*path.at([0.2, 0.5, 1]))), r"np.min\(", "minimum(*"),
    (lambda path: path.pay(1, np.logical_or(*(path.at([0, 0.5, 1]) > 1))), r"np.min\(", "_or(*"),
    (lambda path: path.pay(1, (x := path.at([0.5, 1]))[x > 9].sum()), "where=mask", "[x > 9]"),
    (lambda path: path.pay(1, [1, 2][path.at(1) / 100]), r"astype\(int\)", "[1, 2]["),
    (lambda path: path.pay(1, path.at([1])["A"]), "pandas Series", '["A"]'),
    (lambda path: path.pay(1, norm.cdf(path.at(1))), "ndtr", "norm.cdf"),
    (lambda path: path.pay(1, floor(path.at(1))), "floor cannot be traced", "floor(path"),
    (lambda path: path.pay(1, math.exp(path.at(1))), "np.exp", "math.exp"),
    (lambda path: path.pay(1, np.arctan(path.at(1))), "arctan cannot be traced", "np.arctan"),
    (lambda path: path.pay(0.5, path.at(1)), "amount looks ahead", "pay(0.5"),
    (lambda path: path.end(0.5, 1, when=path.at(1) > 0), "condition looks ahead", "end(0.5"),
    (lambda path: path.pay(1.5, 1), "past the horizon", "pay(1.5"),
    (lambda path: path.pay(-1, 1), "at least 0", "pay(-1"),
    (lambda path: path.pay(1, path.at([0.5, 1])), "one number", "at([0.5"),
    (lambda path: path.pay(1, "1"), "real numbers", '"1"'),
    (lambda path: path.offer(1, 1, to="bank"), "'holder' or 'issuer'", "bank"),
    (lambda path: path.at(1, ww.PathPayoff(np.add)), "cannot read", "np.add"),
    (lambda path: None, "pays nothing", "path: None"),
    (lambda path: path.at(1), "returns a value", "path.at(1)"),
    (aliased, "total = total", "other[0]"),
    (out_of_order, "order of their dates", "pay(0.5"),
    (late_coupon, "would not skip", "offer(0.5"),
    (nobody, "by must be 'holder' or 'issuer'", "choose(0.75"),
    (foresight, "looks ahead", "choose(0.5"),
    (endless, "limit of 1,000 operations", "pay(1, 1)"),
]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # NumPy's own, of a third argument
@pytest.mark.parametrize(("f", "fix", "source"), MISTAKES)
def test_a_mistake_points_at_its_line_and_shows_the_fix(f, fix, source, monkeypatch):
    monkeypatch.setattr(traces, "MOST_OPERATIONS", 1000)
    with pytest.raises((TypeError, ValueError), match=fix) as caught:
        ww.price(STOCK, ww.Contract(f), 1.0)
    *_, place, line = str(caught.value).splitlines()
    assert __file__ in place
    assert source in line


def bermudan(path):
    for t in MONTHS:
        path.offer(t, np.maximum(40 - path.at(t), 0))


def callable_bond(path):
    for t in QUARTERS:
        path.pay(t + LAG, np.where(path.at(t) > 36, 3, 0.2))
        path.offer(t, 100, to="issuer")
    path.pay(1.25, 100)


PUT_STOCK, FEW = ww.BlackScholes(spot=36, rate=0.06, vol=0.2), ww.Regression(n_paths=4096)


def assert_brackets(result, truth, width):
    low, high = result.interval(0.99999)
    assert low <= truth <= high < low + width


def test_offers_to_the_holder_and_their_mirror_image(seed):
    truth = ww.optimal_stopping(
        PUT_STOCK, ww.Put(40), 1, exercise=MONTHS, estimator=ww.Quadrature()
    )
    for factor in (1, -2):
        contract = factor * ww.Contract(bermudan)
        best = ww.optimal_stopping(PUT_STOCK, contract, estimator=FEW, n_paths=4096, rng=seed)
        assert_brackets(best, factor * truth.lower.value, 0.05)
        assert_close(best.ratio, factor * truth.ratio.value, power=0.03, slack=0.01)
        assert best.continuous
        assert best.rule.should_stop([0, 1 / 12], [36, 30])
        assert not best.rule.should_stop([0, 1 / 12], [36, 39])


def test_an_issuers_call_against_a_backward_induction(seed):
    x = np.linspace(-1.2, 1.2, 2400) + 0.0  # of the price's logarithm, with 0 between two points
    moves = np.exp(-((x - x[:, None] - 0.04 / 4) ** 2) / (2 * 0.04 / 4))
    step = moves / moves.sum(axis=1, keepdims=True) * math.exp(-0.06 / 4)
    coupon, value = np.where(x > 0, 3, 0.2) * math.exp(-0.06 * LAG), 100 * math.exp(-0.06 / 4)
    for _ in QUARTERS:
        value = step @ (coupon + np.minimum(value, 100))
    options = {"estimator": FEW, "n_paths": 8192, "rng": seed}
    best = ww.optimal_stopping(PUT_STOCK, ww.Contract(callable_bond), **options)
    assert_brackets(best, np.interp(0, x, value), 0.15)
    assert best.rule.should_stop([0, 0.25], [36, 42])
    assert not best.rule.should_stop([0, 0.25], [36, 32])


def test_an_ended_contract_has_no_offers_and_a_rule_keeps_its_fixings(seed):
    def note(path):
        path.end(0.25, 5, when=path.at(0.25) > path.at(0))
        path.offer(0.5, 10)
        path.pay(1, 1)

    best = ww.optimal_stopping(STOCK, ww.Contract(note), estimator=FEW, n_paths=1024, rng=seed)
    paths = ww.simulate(STOCK, best.clock, n_paths=200, rng=seed)
    ended = paths.values[paths.times == 0.25] > 100
    assert (best.rule.stop_times(paths) == np.where(ended, 1, 0.5)).all()
    with pytest.raises(ValueError, match="as it was fixed at 0"):
        best.rule.should_stop([0, 0.25, 0.5], [90, 80, 80])
    for now, truth in ((0.5, 10), (0.6, math.exp(-0.02))):  # on the offer's date, and after it
        history = ([0, 0.25, now], [100, 90, 95])
        late = ww.optimal_stopping(STOCK, ww.Contract(note), history=history, estimator=FEW)
        assert late.interval() == pytest.approx((truth, truth))


def test_offers_go_to_optimal_stopping_alone():
    offers, plain = ww.Contract(bermudan), ww.Contract(phoenix)
    for call, message in (
        (lambda: ww.price(STOCK, offers), "optimal_stopping"),
        (lambda: ww.replicate(STOCK, offers), "optimal_stopping"),
        (lambda: ww.optimal_stopping(STOCK, plain), "price or hedge"),
        (lambda: ww.optimal_stopping(STOCK, offers, exercise=[0.5]), "its own offers"),
        (lambda: ww.optimal_stopping(STOCK, offers + plain), "part of a sum"),
        (lambda: ww.optimal_stopping(STOCK, ww.KnockOut(offers, lower=1)), "inside KnockOut"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="Only with a Contract"):
        ww.price(STOCK, ww.Call(100))


STILL = ww.BlackScholes(spot=100, rate=0, vol=0.2)
PAIR = ww.BlackScholes(spot=[100, 100], rate=0, vol=0.2)


def test_a_past_fixing_exactly_on_a_level_counts_whatever_the_spot():
    def called(path):
        path.end(0.25, 105, when=path.at(0.25, ww.WorstOf(ww.Identity())) >= level)
        path.pay(1, 100)

    def new_high(path):
        path.pay(1, 1.0 * (path.at(0.5, ww.Maximum(ww.Identity())) > path.at(0.25)))

    def seen(_, values):
        return values[:, 1] == level

    times, price = [0, 0.25, 0.5], partial(ww.price, n_paths=2)
    for level, spot in np.random.default_rng(0).uniform([100, 20], [300, 99], (40, 2)).round(2):
        pair, up = [[100, 100], [level, 400], [spot, 400]], (times, [100, level, spot])
        assert price(PAIR, ww.Contract(called), history=(times, pair)).value == 0
        assert price(STILL, ww.Contract(new_high), history=up).value == 0
        assert price(STILL, ww.PathPayoff(seen, dates=[0.25]), 1, history=up).value == 1
        down = (times, [100, spot, level])
        assert price(STILL, ww.Minimum(ww.DigitalPut(spot)), 1, history=down).value == 1


def into_floats(path):
    ratios = np.empty(2)
    np.divide(path.at(1), [100, 90], out=ratios)
    path.pay(1, ratios.min() > 0.7)


def into_rows(path):
    totals = np.zeros((1, 2))
    for row in totals:
        row += path.at(1)
    path.pay(1, np.all(totals > 50))


def into_an_alias(path):
    total = alias = np.zeros(2)
    total += path.at(1)
    path.pay(1, np.nansum(alias))


@pytest.mark.parametrize("function", [into_floats, into_rows, into_an_alias])
def test_writing_into_an_array_of_numbers_is_refused(function):
    with pytest.raises(TypeError, match=r"total = total \+ value"):
        ww.price(PAIR, ww.Contract(function))


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: np.diff(x > 100).sum(),
        lambda x: np.diff(np.where(x > 100, 1, 0), prepend=0).sum(),
        lambda x: np.diff(x > 100, 2, append=True).sum(),
        lambda x: np.sum(x > 100, dtype=bool),
        lambda x: np.sum(x / 7, dtype=int),
        lambda x: np.sort(x.reshape(2, -1), axis=None)[1],
    ],
)
def test_conditions_and_casts_mean_what_they_do_in_numpy(formula):
    times, values = np.arange(7) / 6, np.array([100, 104, 93, 91, 108, 111, 97.0])
    contract = ww.Contract(lambda path: path.pay(1, formula(path.at(times[1:]))))
    assert ww.price(STILL, contract, history=(times, values)).value == formula(values[1:])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda x: (x > 100).sum() & 1, "combine conditions"),
        (np.unique, "np.unique, whose result has a size"),
        (np.nanmean, "np.nanmean cannot be traced"),
    ],
)
def test_what_would_mean_something_else_is_refused(formula, message):
    with pytest.raises(TypeError, match=message):
        ww.price(PAIR, ww.Contract(lambda path: path.pay(1, formula(path.at(1)))))


@pytest.mark.parametrize(
    "formula", [lambda x, w: x @ w, lambda x, w: np.sum(w * x), lambda x, w: np.dot(x, w)]
)
def test_a_series_follows_the_labels_of_the_spots(formula):
    pd = pytest.importorskip("pandas")
    model = ww.BlackScholes(spot=pd.Series([100, 50], ["A", "B"]), rate=0, vol=0)
    weights = pd.Series([50, 100], ["B", "A"])
    contract = ww.Contract(lambda path: path.pay(1, formula(path.at(1), weights)))
    assert ww.price(model, contract, n_paths=2).value == pytest.approx(12_500)


@pytest.mark.parametrize("horizon", [None, 1.0])
@pytest.mark.usefixtures("each_method")
def test_a_step_on_a_contracts_last_date_counts_on_any_horizon(horizon):
    barrier = {"lower": ww.Curve([0.5, 1], [80, 95])}
    read = ww.Contract(lambda path: path.pay(0.5, path.at(0.5, ww.KnockOut(ww.Cash(), **barrier))))
    wrapped = ww.KnockOut(ww.Contract(lambda path: path.pay(0.5, 1)), **barrier)
    both = ww.price(STILL, ww.KnockOut(ww.DigitalCall(95), lower=80), 0.5, tol=1e-4)
    for contract in (read, wrapped):
        assert_close(
            ww.price(STILL, contract, horizon, tol=1e-3), both.value, power=1e-3, slack=5e-4
        )
